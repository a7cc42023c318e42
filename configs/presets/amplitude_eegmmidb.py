"""Amplitude perturbation on pooled motor imagery that retains the slow potentials that the paper's network uses.

    python launch.py --config=presets/amplitude_eegmmidb --config.data.path=$EEGJAX_TEST_DATA/eegmmidb_trials

The cue appears on the left or right of the screen, so those potentials may come from eye movements.
"""

from ml_collections import ConfigDict

import eegjax


def get_config() -> ConfigDict:
    config = eegjax.load_config("papers/amplitude_perturbation")
    config.title = "Amplitude perturbation, on PhysioNet's imagery"
    config.data.dataset = config.data.tmin = config.data.tmax = None
    config.data.max_sfreq = 80.0
    config.protocol.name = "pooled"
    config.reference.paradigm = "imagery"
    config.train.steps = 600
    return config
