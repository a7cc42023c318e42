"""Robustness to artifacts in the test trials: baseline, artifact augmentation, artifact repair, and both combined.

    python launch.py --config=configs/robustness.py --config.data.path=PATH --workdir=runs/robustness \
        --config.data.tmin=0 --config.data.tmax=4

Without a path it runs on simulated motor imagery. Add --config.model=eegnet to test a network. Training uses the seven
standard artifact kinds, and testing adds four unseen kinds. docs/report.md explains the results.
"""

from ml_collections import ConfigDict

import eegjax


def get_config() -> ConfigDict:
    config = eegjax.load_config("custom")
    config.title = "What survives a real session"
    config.data.dataset = "simulated"
    config.data.dataset_options = {"paradigm": "imagery", "n_subjects": 6, "effect": 2.0}
    config.num_seeds = 1
    config.explain = []
    config.faults.strengths = [0.5, 1.0, 2.0]
    config.faults.most_trials = 500
    config.faults.most_seeds = 10
    config.faults.headline = True
    config.guard = False
    config.arms = [
        {"name": "none"},
        {"name": "augmented", "augment": ["session_faults"]},
        {"name": "guarded", "guard": True},
        {"name": "both", "augment": ["session_faults"], "guard": True, "baseline": "guarded"},
    ]
    return config
