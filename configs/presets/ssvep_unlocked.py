"""The SSVEP paper's classifier on SSVEP that is not phase-locked, from a subject's earlier sessions to the last.

    python launch.py --config=presets/ssvep_unlocked --config.data.path=$EEGJAX_TEST_DATA/ssvep_exo

It uses the time-domain waveform, so its training set must contain each class at every phase.
"""

from ml_collections import ConfigDict

import eegjax


def get_config() -> ConfigDict:
    config = eegjax.load_config("papers/ssvep_synthesis")
    config.title = "SCU on SSVEP Exoskeleton"
    config.data.dataset = None
    config.reference.paradigm = "ssvep"
    config.num_seeds = 1
    config.arms = [
        {"name": "none"},
        {"name": "every_phase", "preprocess": ["whiten"], "augment": [{"name": "random_crop", "duration": 1.0}]},
    ]
    return config
