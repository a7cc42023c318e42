"""The `auto` decoder, which selects its models and preprocessing, against a baseline EEGNet.

    python launch.py --config=configs/auto.py --config.data.path=PATH --workdir=runs/auto \
        --config.data.tmin=0 --config.data.tmax=4

Paradigm options are optional: --config.arms.auto.model.frequencies=13,17,21. docs/results.md has scores.
"""

from ml_collections import ConfigDict

import eegjax


def get_config() -> ConfigDict:
    config = eegjax.load_config("custom")
    config.title = "The automatic decoder"
    config.model = "eegnet"
    config.num_seeds = 1
    # Reading only removes drift, so that `auto` selects its band. EEGNet gets custom.py's band from `preprocess`.
    config.data.fmax = None
    config.data.max_sfreq = None
    config.preprocess = [{"name": "resample", "sfreq": 128.0}, {"name": "bandpass", "fmax": 45.0}, "whiten"]
    config.arms = [{"name": "none"}, {"name": "auto", "model": "auto"}]
    return config
