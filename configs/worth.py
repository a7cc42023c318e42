"""The equivalent sample size of an augmentation: the same study on 25%, 50%, 75% and 100% of the training trials.

    python launch.py --config=configs/worth.py --config.data.path=PATH --workdir=runs/worth \
        --config.data.tmin=0 --config.data.tmax=4

Choose the augmentation with --config.arms=none,segment_recombination, and sizes with --config.train_sizes=20,40,80.
"""

from ml_collections import ConfigDict

import eegjax


def get_config() -> ConfigDict:
    config = eegjax.load_config("custom")
    config.title = "What the augmentation is worth"
    config.model = "eegnet"
    config.train_sizes = [0.25, 0.5, 0.75]
    config.arms = [{"name": "none"}, {"name": "crops+surrogates", "augment": ["random_crop", "fourier_surrogate"]}]
    return config
