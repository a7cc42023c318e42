"""Hyperband over the network, its training and the augmentation's strength, on inner validation only.

    python launch.py --config=configs/search.py --config.data.path=PATH --workdir=runs/search \
        --config.data.tmin=0 --config.data.tmax=4

The baseline is searched too, so that the score difference measures the augmentation and not the search.
"""

from ml_collections import ConfigDict

import eegjax

NETWORK = {
    "model": ["eegnet", "shallow_convnet"],
    "train.learning_rate": {"low": 5e-4, "high": 1e-2, "log": True},
    "train.weight_decay": {"low": 1e-4, "high": 1.0, "log": True},
}
AUGMENTATION = {
    "augment.fourier_surrogate.probability": {"low": 0.0, "high": 1.0},
    "augment.gaussian_noise.sigma": {"low": 0.01, "high": 1.0, "log": True},
}


def get_config() -> ConfigDict:
    config = eegjax.load_config("custom")
    config.title = "Hyperband search"
    config.model = "eegnet"
    config.num_seeds = 1
    config.arms = [
        {"name": "none", "search": {"space": NETWORK, "trials": 15}},
        {
            "name": "augmented",
            "augment": ["random_crop", "fourier_surrogate", "gaussian_noise"],
            "search": {"space": NETWORK | AUGMENTATION, "trials": 15},
        },
    ]
    return config
