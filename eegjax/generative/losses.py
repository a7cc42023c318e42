"""The generators' losses, as pure functions."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

type GanLoss = Literal["logistic", "wasserstein"]
type Scores = Float[Array, "trials patches"]


def critic_loss(kind: GanLoss, real: Scores, fake: Scores) -> Float[Array, ""]:
    """Compute the loss that trains a critic to score real trials above synthetic ones.

    It is `-log sigmoid(real) - log(1 - sigmoid(fake))` for "logistic", and `fake - real` for "wasserstein".

    Args:
        kind: "logistic" or "wasserstein".
        real: The critic's raw scores of real trials, `(trials, patches)`.
        fake: The raw scores of synthetic trials.

    Returns:
        The mean over trials and patches.

    References:
        Goodfellow et al. 2014, "Generative adversarial nets". Arjovsky, Chintala and Bottou 2017, "Wasserstein GAN".
    """
    if kind == "logistic":
        return jnp.mean(jax.nn.softplus(-real)) + jnp.mean(jax.nn.softplus(fake))
    return jnp.mean(fake) - jnp.mean(real)


def generator_loss(kind: GanLoss, fake: Scores) -> Float[Array, ""]:
    """Compute the loss that trains a generator to raise the critic's scores.

    It is `-log sigmoid(fake)` for "logistic", which does not saturate for a confident critic, and otherwise `-fake`.

    Args:
        kind: "logistic" or "wasserstein", as in `critic_loss`.
        fake: The critic's raw scores of synthetic trials, `(trials, patches)`.

    Returns:
        The mean over trials and patches.
    """
    return jnp.mean(jax.nn.softplus(-fake) if kind == "logistic" else -fake)


def gradient_penalty(
    critic: Callable[[Array], Float[Array, " trials"]],
    real: Float[Array, "trials ..."],
    fake: Float[Array, "trials ..."],
    share: Float[Array, " trials"],
) -> Float[Array, ""]:
    """Compute the penalty on the critic's gradient norm at interpolations of real and synthetic trials.

    It is `(|grad critic(x)| - 1) ** 2` at `x = share * real + (1 - share) * fake`.

    Args:
        critic: Returns one score per trial. It must not depend on the other trials, which excludes batch norm.
        real: `(trials, ...)`.
        fake: Of the same shape.
        share: The interpolation weights `(trials,)`, sampled uniformly from 0 to 1.

    Returns:
        The mean over trials.

    References:
        Gulrajani et al. 2017, "Improved training of Wasserstein GANs".

    Examples:
        >>> import jax.numpy as jnp
        >>> from eegjax.generative import gradient_penalty
        >>> real, fake = jnp.ones((2, 9)), jnp.zeros((2, 9))
        >>> float(gradient_penalty(lambda x: x.sum(axis=1), real, fake, jnp.array([0.2, 0.7])))  # The norm is 3.
        4.0
    """
    share = share.reshape(-1, *[1] * (real.ndim - 1))
    gradients = jax.grad(lambda x: critic(x).sum())(share * real + (1 - share) * fake)
    norms = jnp.sqrt(jnp.sum(gradients.reshape(len(real), -1) ** 2, axis=1) + 1e-12)
    return jnp.mean((norms - 1) ** 2)


def kl_from_standard_normal(
    mean: Float[Array, "trials latent"], log_variance: Float[Array, "trials latent"]
) -> Float[Array, " trials"]:
    """Compute the Kullback-Leibler divergence of a VAE's Gaussian posterior from the standard normal.

    It is the sum of `(mean ** 2 + variance - 1 - log(variance)) / 2` over the latent vector.

    Args:
        mean: `(trials, latent)`.
        log_variance: Of the same shape, as natural logarithms.

    Returns:
        Each trial's divergence in nats, `(trials,)`.

    References:
        Kingma and Welling 2013, "Auto-encoding variational Bayes".
    """
    return jnp.sum(mean**2 + jnp.exp(log_variance) - 1 - log_variance, axis=-1) / 2
