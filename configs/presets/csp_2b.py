"""CSP with mu-sigma and a DC-GAN, on BCI Competition IV 2b, from three sessions to the last two.

python launch.py --config=presets/csp_2b --config.data.path=$EEGJAX_TEST_DATA/bci_iv_2b
"""

from ml_collections import ConfigDict

import eegjax


def get_config() -> ConfigDict:
    config = eegjax.load_config("papers/csp_mu_sigma_gan")
    config.title = "CSP with mu-sigma and a DC-GAN, on BCI Competition IV 2b"
    config.data.dataset = None
    config.data.default_sfreq = 250.0
    config.protocol.name = "sessions"
    config.protocol.test_sessions = 2
    config.reference.paradigm = "imagery"
    config.num_seeds = 1
    config.train.steps = 1000
    # Not in the paper: tests whether the RNN learns from shorter sequences.
    windows = {"name": "random_windows", "duration": 0.25, "n_views": 30}
    config.arms += [{"name": "rnn+windows", "model": "stacked_rnn", "augment": [windows], "baseline": "rnn"}]
    return config
