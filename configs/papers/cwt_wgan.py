"""Kabra, Truong and Chang, "Improving motor imagery classification using generative models and artificial EEG
signals": three kinds of cropping, and a CNN on wavelet images with GAN-made images, on BCI Competition IV 2a.

    python launch.py --config=configs/papers/cwt_wgan.py --workdir=runs/cwt_wgan

Add --config.data.path=PATH for your own data. Published: 60% baseline, 68% with sequential crops; on wavelet
images 35% baseline, 41% with 25% GAN images. docs/papers.md lists the departures, and what we measured.
"""

from typing import Any

from ml_collections import ConfigDict

import eegjax

# On a montage without these channels, the images are made of the channels that it has.
IMAGES = [
    {"name": "pick_channels", "channels": ["Fz", "C3", "Cz", "C4", "Pz"], "required": False},
    # A wavelet's magnitude changes slowly, so a rate of 25 Hz loses no information.
    {"name": "cwt", "fmin": 1.0, "fmax": 20.0, "n_freqs": 20, "sfreq": 25.0},
    {"name": "minmax", "per_channel": False, "signed": False},
]
SYNTHETIC_PERCENTS = (25, 50, 100)  # Of 100 trials per class.


def build_image_arm(name: str, generator: str | None = None, count: int = 25) -> dict[str, Any]:
    arm = {"name": name, "model": "wavelet_cnn", "preprocess": IMAGES}
    if generator is None:
        return arm
    return arm | {"baseline": "cwt", "synthetic": {"generator": generator, "space": "features", "count": count}}


def get_config() -> ConfigDict:
    config = eegjax.default_config()
    config.title = "Cropping, wavelet images and a WGAN-GP (Kabra, Truong and Chang)"
    config.guard = config.faults.enabled = False  # The paper has neither.
    config.data.dataset = "bci_iv_2a"
    config.data.sessions = "1T"
    config.data.tmin = 0.0
    config.data.tmax = 4.0
    config.data.nan = "drop"
    # Per subject, as for the paper's GAN. Its table of crops pools subjects: --config.protocol.name=pooled.
    config.protocol.name = "holdout"
    config.protocol.test_fraction = 443 / 2558
    config.preprocess = ["standardize"]
    config.model = "shallow_dense"
    # The paper states only 30 epochs. With five crops of each of 238 trials, that is about 560 steps.
    config.train.steps = 560
    config.train.batch_size = 64
    config.train.optimizer = "adam"
    config.train.learning_rate = 1e-3
    config.train.schedule = "constant"
    config.train.weight_decay = 0.0
    crops = {"subsample": {"factor": 5}, "random_crop": {"fraction": 0.6}, "sequential_crop": {"fraction": 0.6}}
    config.arms = [
        {"name": "none"},
        *(
            {"name": name, "augment": {"name": name, **options}, "train": {"copies": 5}}
            for name, options in crops.items()
        ),
        {"name": "vae", "synthetic": {"generator": "cnn_vae", "count": 25}},
        build_image_arm("cwt"),
        *(
            build_image_arm(f"wgan_gp={count}pct", "wavelet_wgan_gp", count)
            | {"sweep": "% mixed in", "sweep_value": count}
            for count in SYNTHETIC_PERCENTS
        ),
        build_image_arm("dcgan", "wavelet_dcgan"),
        build_image_arm("wgan", "wavelet_wgan"),
    ]
    return config
