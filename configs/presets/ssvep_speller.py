"""Synthetic SSVEP on a phase-locked speller, from four blocks to the last.

    python launch.py --config=presets/ssvep_speller --config.data.path=$EEGJAX_TEST_DATA/ssvep_jfpm

The paper's classifier uses the time-domain waveform, so the trials of a class must have the same phase.
"""

from ml_collections import ConfigDict

import eegjax

FREQUENCIES_HZ = (9.25, 11.25, 13.25, 9.75, 11.75, 13.75, 10.25, 12.25, 14.25, 10.75, 12.75, 14.75)


def get_config() -> ConfigDict:
    config = eegjax.load_config("papers/ssvep_synthesis")
    config.title = "Synthetic SSVEP, on a speller of twelve targets"
    config.data.dataset = config.data.tmin = config.data.tmax = None
    config.protocol.name = "sessions"
    config.reference.paradigm = "ssvep"
    config.reference.frequencies = {str(label): frequency for label, frequency in enumerate(FREQUENCIES_HZ)}
    config.num_seeds = 1
    # Not in the paper: augmentation without a generator, by shifts of whole stimulus periods.
    config.arms += [{"name": "shifts", "augment": ["phase_locked_shift"]}]
    return config
