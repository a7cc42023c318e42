"""The table of generators, and construction of a `Method` from a spec."""

import dataclasses
from typing import Any

from eegjax.core.errors import InputError, make_name_error
from eegjax.core.options import get_field_types, validate_fields
from eegjax.core.specs import Spec, parse_spec
from eegjax.core.user_code import import_user_code, is_user_code
from eegjax.generative.conditional import ConditionalGaussian
from eegjax.generative.cross_spectrum import CrossSpectrum
from eegjax.generative.diffusion import Diffusion
from eegjax.generative.gan import Gan
from eegjax.generative.method import Method
from eegjax.generative.papers import csp_dcgan, cwt_wgan, ssvep_synthesis
from eegjax.generative.vae import Vae, VaeGan

BASELINE = "cross_spectrum"

_CONV_GAN = Gan(
    architecture="dcgan", latent=100, per_class=True, focus=40, fmax=48.0, noise=0.8,
    loss="logistic", constraint="none", instance_noise=1.0, shrinkage=0.0,
    learning_rate=2e-4, beta1=0.5, beta2=0.999, annealing=0.9, critic_rate=1.0, gain=6.0, critic_gain=10.0,
    steps=700, batch_size=8, critic_steps=1, averaging=0.98,
)  # fmt: skip
_CONV_VAE = Vae(
    architecture="dcgan", latent=64, per_class=True, focus=48, fmax=48.0, noise=0.6,
    kl_weight=1.0, kl_warmup=0.5, fitted_prior=True, shrinkage=0.0,
    learning_rate=1e-3, beta1=0.9, beta2=0.999, annealing=0.9, gain=1.0, critic_gain=1.0,
    steps=600, batch_size=8, averaging=0.98,
)  # fmt: skip

_SPECTRAL: dict[str, Method] = {
    "spectral_gan": Gan(),
    "spectral_wgan": Gan(loss="wasserstein", constraint="clip"),
    "spectral_wgan_gp": Gan(loss="wasserstein", constraint="penalty"),
    "spectral_vae": Vae(),
    "spectral_vae_gan": VaeGan(),
    "spectral_diffusion": Diffusion(),
}
ALIASES = {"dcgan": "spectral_gan"} | {name.removeprefix("spectral_"): name for name in list(_SPECTRAL)[1:]}
"""Short names that identify the loss and not the network: "dcgan" has no convolution."""

GENERATORS: dict[str, Method] = {
    **_SPECTRAL,
    **{alias: _SPECTRAL[name] for alias, name in ALIASES.items()},
    BASELINE: CrossSpectrum(),
    "population": ConditionalGaussian(),
    "conv_gan": _CONV_GAN,
    "conv_vae": _CONV_VAE,
    "ssvep_dcgan": ssvep_synthesis.DCGAN,
    "ssvep_wgan_gp": ssvep_synthesis.WGAN_GP,
    "ssvep_vae": ssvep_synthesis.VAE,
    "csp_dcgan": csp_dcgan.DCGAN,
    "wavelet_dcgan": cwt_wgan.DCGAN,
    "wavelet_wgan": cwt_wgan.WGAN,
    "wavelet_wgan_gp": cwt_wgan.WGAN_GP,
    "cnn_vae": cwt_wgan.VAE,
}


def build_method(spec: Spec, *, stored: bool = False) -> Method:
    """Return the `Method` that `spec` names, from `GENERATORS` or user code, with the options of `spec` applied.

    A `stored` spec lists all options of its release. An option added later takes the class default, which disables it.
    """
    name, options = parse_spec("generator", spec)
    method: Any
    if is_user_code(name):
        method = import_user_code(name)
        if not (dataclasses.is_dataclass(method) and not isinstance(method, type) and hasattr(method, "sample")):
            raise InputError(f"The generator {name!r} must be a dataclass implementing Method; got {method!r}.")
    elif isinstance(name, str) and name in GENERATORS:
        method = type(GENERATORS[name])() if stored else GENERATORS[name]
    else:
        raise make_name_error("generator", name, GENERATORS)
    return dataclasses.replace(method, **validate_fields("generator", name, get_field_types(method), options))
