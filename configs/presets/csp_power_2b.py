"""Our interpretation of the CSP paper, with the components' power over time, on the data and split of presets/csp_2b.

python launch.py --config=presets/csp_power_2b --config.data.path=$EEGJAX_TEST_DATA/bci_iv_2b
"""

from ml_collections import ConfigDict

import eegjax


def get_config() -> ConfigDict:
    config, power_config = eegjax.load_config("presets/csp_2b"), eegjax.load_config("papers/csp_power")
    config.title = "CSP's power over time, with mu-sigma and a DC-GAN, on BCI Competition IV 2b"
    config.preprocess, config.arms = power_config.preprocess, power_config.arms
    config.num_seeds = 3
    return config
