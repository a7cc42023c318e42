"""Zhang, Lei and Li's second experiment: amplitude perturbation on P300 trials.

    python launch.py --config=configs/papers/amplitude_p300.py --config.data.path=PATH

Its recordings are private. The scorecard in docs/papers.md uses BNCI 2015-003. Published: an AUC of 0.91 without, and
0.93 with it.
"""

from ml_collections import ConfigDict

import eegjax


def get_config() -> ConfigDict:
    config = eegjax.load_config("papers/amplitude_perturbation")
    config.title = "Amplitude perturbation on P300 trials (Zhang, Lei and Li)"
    config.data.dataset = None
    config.data.tmin = 0.0
    config.data.tmax = 0.8
    config.data.fmin = 1.0
    config.data.fmax = 30.0
    config.data.max_sfreq = 128.0
    config.metric = "auc"
    config.reference.paradigm = "p300"
    config.train.steps = 1000
    return config
