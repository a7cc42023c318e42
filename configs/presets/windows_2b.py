"""Networks on random windows, on BCI Competition IV 2b, from three sessions to the last two.

python launch.py --config=presets/windows_2b --config.data.path=$EEGJAX_TEST_DATA/bci_iv_2b
"""

from ml_collections import ConfigDict

import eegjax

# The paper's weight decay stops a recurrent network from learning band power, which takes hundreds of steps at chance.
RETUNED = {"batch_size": 20, "learning_rate": 1e-3, "weight_decay": 0.0, "validation_fraction": 0.0}
SHORT_WINDOWS = {"name": "random_windows", "duration": 0.4, "n_views": 30}


def get_config() -> ConfigDict:
    config = eegjax.load_config("papers/windowed_networks")
    config.title = "Four networks on random windows, on BCI Competition IV 2b"
    config.data.dataset = config.data.sessions = config.data.tmin = config.data.tmax = None
    config.data.default_sfreq = 250.0
    config.data.max_sfreq = 62.5  # The rate after the paper's wavelet reduction. These files end at 25 Hz.
    config.protocol.name = "sessions"
    config.protocol.test_sessions = 2
    config.reference.paradigm = "imagery"
    config.num_seeds = 1
    config.train.steps = 1200
    for arm in config.arms:
        if arm["name"] in ("rnn", "lstm"):
            arm["preprocess"] = config.preprocess
    config.arms += [
        {"name": f"{model}_retuned", "model": model, "baseline": model, "augment": [SHORT_WINDOWS], "train": RETUNED}
        for model in ("rnn", "lstm")
    ]
    return config
