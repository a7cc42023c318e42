"""Gu, Gu and Jin, "EEG Signals Classification Using Neural Networks": four networks, five window sizes and pooled
subjects, on the T sessions of BCI Competition IV 2a.

    python launch.py --config=configs/papers/windowed_networks.py --workdir=runs/windowed_networks

Add --config.data.path=PATH for your own data. Published: 18% to 50% over subjects and networks.
docs/papers.md lists the departures, and what we measured.
"""

from typing import Any

from ml_collections import ConfigDict

import eegjax

WINDOW_SECONDS = (0.4, 0.8, 1.2, 1.6, 2.0)
WINDOWS = {"name": "random_windows", "duration": 1.2, "n_views": 30}
THIRTY_COPIES = {"copies": 30}


def build_recurrent_arm(model: str) -> dict[str, Any]:
    train = {"batch_size": 20, "validation_fraction": 20 / 238, "validate_every": 11}
    return {"name": model, "model": model, "preprocess": ["wavelet_reduction", "pca", "standardize"], "train": train}


def get_config() -> ConfigDict:
    config = eegjax.default_config()
    config.title = "Four networks on random windows (Gu, Gu and Jin)"
    config.guard = config.faults.enabled = False  # The paper has neither.
    config.data.dataset = "bci_iv_2a"
    config.data.sessions = "1T"
    config.data.tmin = 0.0
    config.data.tmax = 4.0
    config.data.nan = "drop"
    config.protocol.name = "holdout"
    config.protocol.test_fraction = 50 / 288
    # Ten components, fitted on the training trials. The arm trial_pca fits them per trial, as the paper does.
    config.preprocess = ["pca", "standardize"]
    config.model = "window_cnn"
    config.train.steps = 2350  # The CNN's 50 epochs.
    config.train.batch_size = 120
    config.train.optimizer = "adam"
    config.train.learning_rate = 1e-4
    config.train.schedule = "constant"
    config.train.weight_decay = 0.02
    config.train.validation_fraction = 50 / 238
    config.train.validate_every = 47
    config.train.patience = 5
    windowed = {"augment": [WINDOWS], "train": THIRTY_COPIES, "baseline": "duration=1.2"}
    config.arms = [
        {"name": "none"},
        *eegjax.sweep(WINDOWS, "duration", WINDOW_SECONDS, train=THIRTY_COPIES),
        {"name": "trial_pca", **windowed, "preprocess": ["trial_pca", "standardize"]},
        {"name": "pooled", **windowed, "train_on": "pooled"},
        {"name": "fcnet", "model": "fcnet", "train": {"learning_rate": 1e-3}},
        {"name": "fcnet+windows", "model": "fcnet", **windowed}
        | {"train": {"learning_rate": 1e-3, **THIRTY_COPIES}, "baseline": "fcnet"},
        build_recurrent_arm("rnn"),
        build_recurrent_arm("lstm") | {"baseline": "rnn"},
    ]
    return config
