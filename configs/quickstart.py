"""A first study: simulated motor imagery with two training trials per class. No download; under a minute.

    python launch.py --config=configs/quickstart.py --workdir=runs/quickstart

A mirrored left-hand trial serves as a right-hand trial, which doubles the training set. The scores demonstrate
eegjax, and do not apply to real EEG.
"""

from ml_collections import ConfigDict

import eegjax


def get_config() -> ConfigDict:
    config = eegjax.default_config()
    config.title = "Quickstart"
    config.data.dataset = "simulated"
    config.data.dataset_options = {"paradigm": "imagery", "n_subjects": 20, "n_sessions": 1, "effect": 2.0}
    config.data.fmin = 7.0
    config.data.fmax = 30.0
    config.protocol.name = "holdout"
    config.protocol.test_fraction = 0.93
    config.reference.paradigm = "imagery"
    config.model = "single"
    config.preprocess = ["whiten"]
    config.train.steps = 150
    config.train.batch_size = 32
    config.num_seeds = 1
    # For speed: eight trials with artifacts for each of the twenty subjects, and no permutation importance.
    config.faults.most_trials = 8
    config.explain = []
    config.arms = [
        {"name": "none"},
        {"name": "mirror", "augment": [{"name": "channel_symmetry", "probability": 1.0}], "train": {"copies": 1}},
        {"name": "perturbation", "augment": ["amplitude_perturbation"]},
        {"name": "crops+surrogates", "augment": ["random_crop", "fourier_surrogate"]},
    ]
    return config
