"""Synthetic trials mixed in, used for pre-training or used alone, compared with conventional augmentation.

    python launch.py --config=configs/generators.py --config.data.path=PATH --workdir=runs/generators \
        --config.data.tmin=0 --config.data.tmax=4

The report evaluates each generator, and models/ stores them for --mode=generate. docs/results.md shows what to expect.
"""

from ml_collections import ConfigDict

import eegjax

GENERATOR = "wgan_gp"


def get_config() -> ConfigDict:
    config = eegjax.load_config("custom")
    config.title = "Synthetic trials"
    config.model = "eegnet"
    config.num_seeds = 1
    pretraining = {"generator": GENERATOR, "use": "pretrain", "count": 200}
    config.arms = [
        {"name": "none"},
        {"name": "crops+surrogates", "augment": ["random_crop", "fourier_surrogate"]},
        {"name": "mix", "synthetic": {"generator": GENERATOR, "ratio": 1.0}},
        {"name": "pretrain", "synthetic": pretraining},
        {"name": "alone", "synthetic": {"generator": GENERATOR, "use": "alone", "count": 200}},
        {"name": "alone_cross_spectrum", "synthetic": {"generator": "cross_spectrum", "use": "alone", "count": 200}},
        {"name": "transfer_none", "train_on": "next_subject", "baseline": None},
        {"name": "transfer_real", "train_on": "next_subject", "baseline": "transfer_none", "pretrain": "own"},
        {"name": "transfer_synthetic", "train_on": "next_subject", "baseline": "transfer_real"}
        | {"synthetic": pretraining | {"source": "own"}},
    ]
    return config
