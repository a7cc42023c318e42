"""Augmentations that add noise."""

from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegjax.augment.contract import Batch, Key, Strength, augmentation
from eegjax.core import random
from eegjax.core.options import Number


def compute_channel_sd(x: Float[Array, "... times"]) -> Float[Array, "... 1"]:
    """Return the SD of each row. Subtracting the first sample makes it exactly 0 for a constant row."""
    return jnp.std(x - x[..., :1], axis=-1, keepdims=True)


def draw_coloured_noise(key: Key, shape: tuple[int, ...], gain: Float[np.ndarray, " frequencies"]) -> Array:
    """Draw unit-variance Gaussian noise with the amplitudes `gain` over the real FFT's bins; zeros if all are 0."""
    if not gain.any():
        return jnp.zeros(shape)
    gain = gain / np.linalg.norm(np.fft.irfft(gain, shape[-1]))
    return jnp.fft.irfft(jnp.fft.rfft(random.normal(key, shape)) * gain.astype(np.float32), shape[-1])


@augmentation
def gaussian_noise(key: Key, x: Batch, *, sigma: Strength = 0.2, relative: bool = True) -> Batch:
    """Add white Gaussian noise: `x + sigma · n`, with an independent standard normal `n` for each sample.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        sigma: The noise's SD. 0 is the identity.
        relative: Whether `sigma` is a multiple of each channel's SD in that trial. Otherwise it is in the unit of `x`.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> x = np.random.default_rng(0).normal(scale=50, size=(8, 4, 500))
        >>> noisy = augment.gaussian_noise(jax.random.key(0), x, sigma=0.2)
        >>> round(float(np.std(noisy - x)))  # a fifth of 50
        10

    References:
        - Wang et al. 2018, "Data augmentation for EEG-based emotion recognition with deep convolutional neural
          networks".
    """
    return x + (sigma * compute_channel_sd(x) if relative else sigma) * random.normal(key, x.shape)


@augmentation
def pink_noise(
    key: Key, x: Batch, *, sigma: Strength = 0.2, relative: bool = True, exponent: Annotated[float, Number(0, 4)] = 1.0
) -> Batch:
    """Add Gaussian noise whose power falls as `1 / f^exponent`, as that of background EEG does.

    The noise is independent between channels, and has a mean of 0 over the trial.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        sigma: The noise's SD. 0 is the identity.
        relative: Whether `sigma` is a multiple of each channel's SD in that trial. Otherwise it is in the unit of `x`.
        exponent: From 0 to 4. 0 is white noise, 1 pink and 2 brown.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> noise = augment.pink_noise(jax.random.key(0), np.zeros((256, 8, 64)), sigma=1.0, relative=False)
        >>> power = np.mean(np.abs(np.fft.rfft(noise)) ** 2, axis=(0, 1))
        >>> round(float(power[5] / power[20]))  # a quarter of the frequency has four times the power
        4
    """
    noise = draw_coloured_noise(key, x.shape, np.append(0.0, np.arange(1, x.shape[-1] // 2 + 1) ** (-exponent / 2)))
    return x + (sigma * compute_channel_sd(x) if relative else sigma) * noise


@augmentation
def mu_sigma(key: Key, x: Batch, *, sigma: Strength = 1.0, copy: int | Array = 0) -> Batch:
    """Add or subtract white Gaussian noise with the signal's SD: `x ± sigma · SD(x) · n`.

    The SD is that of each channel in that trial. `append_copies` with two copies gives the paper's pair of trials.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        sigma: The noise's SD as a multiple of the channel's. 0 is the identity, and 1 is the paper's.
        copy: The index of this copy. Under one key, an even one adds noise and the next subtracts the same noise.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> x = np.random.default_rng(0).normal(size=(2, 3, 100))
        >>> plus, minus = (augment.mu_sigma(jax.random.key(0), x, copy=copy) for copy in (0, 1))
        >>> np.allclose((plus + minus) / 2, x, atol=1e-5)
        True

    References:
        - Khoyani, Kaur, Amini and Sadreazami, "Motor imagery brain activity recognition through data augmentation using
          DC-GANs and Mu-Sigma".
    """
    sign = 1 - 2 * (copy % 2)
    return x + sign * sigma * compute_channel_sd(x) * random.normal(random.derive_key(key, copy // 2), x.shape)
