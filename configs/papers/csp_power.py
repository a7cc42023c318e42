"""Our interpretation of Khoyani et al.: the networks get each CSP component's power over time, not its samples.

    python launch.py --config=configs/papers/csp_power.py --workdir=runs/csp_power \
        --config.data.dataset=bci_iii_iva --config.data.path=DOWNLOAD_DIRECTORY

The paper calls its CSP's output features of both time and frequency, and says no more. papers/csp_mu_sigma_gan is
the literal interpretation; this config reuses its filters, networks, training and arms. docs/papers.md has the scores.
"""

from ml_collections import ConfigDict

import eegjax

POWER_SFREQ = 10.0


def get_config() -> ConfigDict:
    config = eegjax.load_config("papers/csp_mu_sigma_gan")
    config.title = "CSP's power over time, with mu-sigma and a DC-GAN (our reading of Khoyani et al.)"
    # Low and high mu, low and high beta. In a single band, the moving average would suppress all but the lowest.
    power = {"name": "power", "edges": [7.0, 10.0, 14.0, 20.0, 30.0], "duration": 1.0, "sfreq": POWER_SFREQ}
    config.preprocess += [power, "standardize"]
    for arm in config.arms:
        if arm["model"] == "csp_cnn":  # The kernels retain their length in samples.
            arm["model"] = {"name": "csp_cnn", "kernels": [4 / POWER_SFREQ, 8 / POWER_SFREQ]}
        if "synthetic" in arm:  # A row's mean carries the class, and `focus` would remove it.
            arm["synthetic"] = arm["synthetic"] | {"generator": {"name": "csp_dcgan", "focus": 0}}
    return config
