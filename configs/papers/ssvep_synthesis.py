"""Nik Aznan et al., "Simulating Brain Signals: Creating Synthetic EEG Data via Neural-Based Generative Models for
Improved SSVEP Classification": a DCGAN, a WGAN-GP and a VAE, for mixing, pre-training and transfer across subjects.

    python launch.py --config=configs/papers/ssvep_synthesis.py --workdir=runs/ssvep_synthesis

Its recordings are private, so this uses SSVEP Exoskeleton. Add --config.data.path=PATH for your own data.
Published: transfer from 0.45 to 0.82 with the VAE. docs/papers.md lists the departures, and what we measured.
"""

from ml_collections import ConfigDict

import eegjax

GENERATORS = {"dcgan": "ssvep_dcgan", "wgan": "ssvep_wgan_gp", "vae": "ssvep_vae"}
# Of the counts that the paper sweeps, its text states only 500.
PRETRAINING_COUNTS = (100, 500, 1000)


def get_config() -> ConfigDict:
    config = eegjax.default_config()
    config.title = "Synthetic SSVEP (Nik Aznan et al.)"
    config.guard = config.faults.enabled = False  # The paper has neither.
    config.data.dataset = "ssvep_exo"
    config.data.tmin = 1.0
    config.data.tmax = 4.0
    config.data.fmin = 9.0
    config.data.fmax = 60.0
    config.data.notch = 50.0
    config.preprocess = ["rereference", {"name": "minmax", "signed": False}]
    config.model = "scu"
    config.num_seeds = 5
    # The paper states no training settings for the classifier.
    config.train.steps = 600
    config.train.batch_size = 32
    config.train.optimizer = "adam"
    config.train.learning_rate = 1e-3
    config.train.schedule = "constant"
    config.train.weight_decay = 0.0
    # transfer_real is the control that the paper lacks: the generators' own training trials, used directly.
    config.arms = [
        {"name": "none"},
        {"name": "transfer_none", "train_on": "next_subject", "baseline": None},
        {"name": "transfer_real", "train_on": "next_subject", "baseline": "transfer_none", "pretrain": "own"},
    ]
    for name, generator in GENERATORS.items():
        pretraining = {"generator": generator, "use": "pretrain"}
        config.arms += [
            {"name": f"mix_{name}", "synthetic": {"generator": generator, "count": 30}},
            *(
                {"name": f"pretrain_{name}={count}", "synthetic": pretraining | {"count": count}}
                | {"sweep": f"trials a class from the {name}", "sweep_value": count}
                for count in PRETRAINING_COUNTS
            ),
            {"name": f"transfer_{name}", "train_on": "next_subject", "baseline": "transfer_real"}
            | {"synthetic": pretraining | {"count": 500, "source": "own"}},
        ]
    return config
