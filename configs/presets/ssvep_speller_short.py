"""Synthetic SSVEP on a speller's first 0.75 s, where the baseline classifier is below ceiling.

python launch.py --config=presets/ssvep_speller_short --config.data.path=$EEGJAX_TEST_DATA/ssvep_jfpm
"""

from ml_collections import ConfigDict

import eegjax


def get_config() -> ConfigDict:
    config = eegjax.load_config("presets/ssvep_speller")
    config.title = "Synthetic SSVEP, on a speller's first 0.75 s"
    config.data.tmin = 0.0
    config.data.tmax = 0.75
    return config
