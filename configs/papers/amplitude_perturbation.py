"""Zhang, Lei and Li, "An amplitudes-perturbation data augmentation method in convolutional neural networks for EEG
decoding": six sigmas against no augmentation, on BCI Competition IV 2a, from session T to session E.

    python launch.py --config=configs/papers/amplitude_perturbation.py --workdir=runs/amplitude_perturbation

Add --config.data.path=PATH for your own data. Published: 74.0% without, 76.3% at sigma 0.001.
docs/papers.md lists the departures, and what we measured.
"""

from ml_collections import ConfigDict

import eegjax

SIGMAS = (0.0001, 0.0005, 0.001, 0.002, 0.005, 0.01)


def get_config() -> ConfigDict:
    config = eegjax.default_config()
    config.title = "Amplitude perturbation (Zhang, Lei and Li)"
    config.guard = config.faults.enabled = False  # The paper has neither.
    config.data.dataset = "bci_iv_2a"
    config.data.tmin = -0.5
    config.data.tmax = 4.0
    config.data.fmax = 38.0
    # The paper gives sigma no unit. Here it is in standard deviations of the training signal.
    config.preprocess = ["standardize"]
    config.model = "amplitude_convnet"
    config.train.steps = 2000
    config.train.batch_size = 64
    config.train.optimizer = "adam"
    config.train.learning_rate = 1e-3
    config.train.schedule = "constant"
    config.train.weight_decay = 0.0
    # The paper holds out 20% for no stated purpose. Here that split selects the best weights, without early stopping.
    config.train.validation_fraction = 0.2
    config.train.validate_every = 50
    config.train.patience = 1000
    # The paper makes one perturbed copy per trial, and states no STFT window. The default here is up to 1 s.
    config.arms = [{"name": "none"}, *eegjax.sweep("amplitude_perturbation", "sigma", SIGMAS, train={"copies": 1})]
    return config
