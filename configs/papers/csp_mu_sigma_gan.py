"""Khoyani et al., "Motor Imagery Brain Activity Recognition through Data Augmentation using DC-GANs and Mu-Sigma":
four networks on CSP components, each unaugmented, with mu-sigma and with a DC-GAN, on BCI Competition III IVa.

    python launch.py --config=configs/papers/csp_mu_sigma_gan.py --workdir=runs/csp_mu_sigma_gan \
        --config.data.dataset=bci_iii_iva --config.data.path=DOWNLOAD_DIRECTORY

Give --config.data.path alone for your own data. Published: 84% to 95%; expect less, since CSP is fitted on the
training trials only. docs/papers.md lists the departures, and what we measured. papers/csp_power gives the networks
the components' power, which works better.
"""

from ml_collections import ConfigDict

import eegjax

NETWORKS = {"mlp": "csp_mlp", "cnn": "csp_cnn", "rnn": "stacked_rnn", "lstm": "stacked_lstm"}


def get_config() -> ConfigDict:
    config = eegjax.default_config()
    config.title = "CSP with mu-sigma and a DC-GAN (Khoyani et al.)"
    config.guard = config.faults.enabled = False  # The paper has neither.
    config.data.dataset = "bci_iii_iva"
    # The paper states 201 samples, but not their onset.
    config.data.tmin = 0.5
    config.data.tmax = 2.51
    config.data.max_sfreq = 100.0
    config.preprocess = [
        {"name": "bandpass", "fmin": 7.0, "fmax": 30.0, "order": 5},
        {"name": "moving_average", "duration": 0.1},
        "csp",
    ]
    config.model = NETWORKS["mlp"]
    # The paper states no training settings. These are Keras's defaults.
    config.train.steps = 500
    config.train.batch_size = 32
    config.train.optimizer = "adam"
    config.train.learning_rate = 1e-3
    config.train.schedule = "constant"
    config.train.weight_decay = 0.0
    gan = {"generator": "csp_dcgan", "space": "features", "ratio": 1.0}
    config.arms = []
    for name, model in NETWORKS.items():
        baseline = "none" if model == config.model else name
        config.arms += [
            {"name": baseline, "model": model},
            {
                "name": f"{name}+mu_sigma",
                "model": model,
                "baseline": baseline,
                "augment": "mu_sigma",
                "train": {"copies": 2},
            },
            {"name": f"{name}+gan", "model": model, "baseline": baseline, "synthetic": gan},
        ]
    return config
