"""Calibration size, from one trial per class: baseline, augmentation, transfer learning, and both combined.

    python launch.py --config=configs/calibration.py --config.data.path=SUBJECTS_DIRECTORY --workdir=runs/short \
        --config.data.tmin=0 --config.data.tmax=4

For SSVEP, add --frequencies=LABEL=HZ,LABEL=HZ. A subject takes a few minutes on one core, and
--config.calibration.rotations=1 about half of that. Without a path it runs on five simulated subjects, whose scores
do not apply to real EEG. docs/calibration.md explains the report.
"""

from ml_collections import ConfigDict

import eegjax
from eegjax.decoding.auto.fit import POPULATION_STEPS


def get_config() -> ConfigDict:
    config = eegjax.default_config()
    config.title = "How short can the calibration be?"
    config.data.dataset = "simulated"
    config.data.dataset_options = {"paradigm": "imagery", "n_subjects": 5, "n_trials": 32, "effect": 2.0}
    config.calibration.enabled = True
    config.num_seeds = 1
    config.explain = []
    config.tensorboard = False
    config.train.steps = POPULATION_STEPS
    config.model = {"name": "auto", "quick": True, "augment": False}
    augmented = config.model | {"augment": True}
    config.arms = [
        {"name": "none"},
        {"name": "augmented", "model": augmented},
        {"name": "others", "pretrain": "others"},
        {"name": "both", "model": augmented, "pretrain": "others"},
    ]
    return config
