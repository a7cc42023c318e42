"""Descriptions of a generator's architecture and loss for a methods section. The name alone can be misleading."""

from eegjax.generative.conditional import ConditionalGaussian
from eegjax.generative.cross_spectrum import CrossSpectrum
from eegjax.generative.diffusion import Diffusion
from eegjax.generative.gan import Gan
from eegjax.generative.method import Method
from eegjax.generative.neural import LatentModel, NeuralMethod
from eegjax.generative.vae import Vae, VaeGan

_LAYERS = {
    "spectral": "a spectral network that shapes noise, with no convolution",
    "ssvep": "a dense layer and three transposed convolutions in time (Nik Aznan et al.)",
    "dcgan": "a dense layer and three transposed convolutions in time, of stride 2",
    "wavelet": "a dense layer and two transposed convolutions over frequency and time",
    "temporal_spatial": "a dense layer and transposed convolutions across channels and in time",
}
_CONSTRAINTS = {"none": "", "clip": " with clipped weights", "penalty": " with a gradient penalty"}


def describe_design(method: Method) -> dict[str, str]:
    return {"architecture": _describe_architecture(method), "loss": _describe_loss(method)}


def _describe_architecture(method: Method) -> str:
    if isinstance(method, CrossSpectrum):
        return "Gaussian signals with each class's cross-spectrum, with no network"
    if isinstance(method, ConditionalGaussian):
        return "Gaussian signals around each class's mean response, with no network"
    if not isinstance(method, NeuralMethod):
        return f"your own {type(method).__name__}"
    if isinstance(method, Diffusion):
        parts = ["a bank of Wiener filters whose gains a network sets, with no convolution"]
    elif isinstance(method, LatentModel) and method.architecture != "spectral":
        parts = [_LAYERS[method.architecture]]
        if method.focus:
            parts.append(f"on up to {method.focus} frequencies of the whitened trials, plus noise")
    else:
        parts = [_LAYERS["spectral"]]
    return ", ".join(parts + ["one for each class"] * method.per_class)


def _describe_loss(method: Method) -> str:
    if isinstance(method, Gan):
        name = "the non-saturating logistic GAN loss" if method.loss == "logistic" else "the Wasserstein loss"
        return name + _CONSTRAINTS[method.constraint]
    if isinstance(method, Vae):
        bound = "the evidence lower bound"
        if method.kl_weight != 1:
            bound += f", with the KL term weighted by {method.kl_weight:g}"
        return bound + ", and a logistic GAN loss" * isinstance(method, VaeGan)
    if isinstance(method, Diffusion):
        return "the squared error of a diffusion's velocity"
    return "none (fitted in closed form)" if isinstance(method, CrossSpectrum | ConditionalGaussian) else "your own"
