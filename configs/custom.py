"""A study of your data: the best single decoder, without augmentation and with three suitable augmentations.

    python launch.py --config=configs/custom.py --config.data.path=PATH --workdir=runs/mine \
        --config.data.tmin=0 --config.data.tmax=4

Each fold's training trials select the paradigm, band, window and decoder, unless you name one: --config.model=eegnet.
With several sessions it tests on the last; with one it cross-validates. docs/results.md shows what to expect.
"""

from ml_collections import ConfigDict

import eegjax

NAMED = "named network"
ONE_COPY = {"copies": 1}


def get_config() -> ConfigDict:
    config = eegjax.default_config()
    config.data.fmin = 1.0
    config.data.fmax = "auto"
    config.data.max_sfreq = "auto"
    config.model = "single"
    config.preprocess = ["whiten"]
    config.train.steps = 500
    config.train.batch_size = 32
    # An arm runs if its `suits` include the detected paradigm and decoder type, or if a flag names it.
    config.arms = [
        {"name": "none"},
        {"name": "perturbation", "augment": ["amplitude_perturbation"], "suits": ["imagery", "ssvep", NAMED]},
        {"name": "recombination", "augment": ["segment_recombination"], "suits": ["imagery", "p300", NAMED]},
        {
            "name": "crops+surrogates",
            "augment": ["random_crop", "fourier_surrogate"],
            "suits": ["imagery network", "ssvep network", NAMED],
        },
        {
            "name": "long_crops",
            "augment": [{"name": "random_crop", "fraction": 0.75}],
            "suits": ["imagery classical", "ssvep classical"],
        },
        {"name": "surrogates", "augment": ["fourier_surrogate"], "suits": ["ssvep"]},
        {"name": "same", "augment": ["same"], "train": ONE_COPY, "suits": ["speller"]},
        {"name": "ms_same", "augment": ["ms_same"], "train": ONE_COPY, "suits": ["speller"]},
        {"name": "phase_locked_shift", "augment": ["phase_locked_shift"], "train": ONE_COPY, "suits": ["speller"]},
        {"name": "noise_swap", "augment": ["noise_swap"], "suits": ["p300"]},
        {"name": "class_average", "augment": ["class_average"], "suits": ["p300"]},
    ]
    return config
