"""The continuous Morlet transform in JAX."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

_WAVELET_SIGMAS = 5


def morlet_transform(
    x: Float[ArrayLike, "... times"],
    *,
    sfreq: float,
    freqs: Sequence[float] | np.ndarray,
    n_cycles: float | Sequence[float] | np.ndarray = 7.0,
) -> Complex[Array, "... freqs times"]:
    """Convolve with the Morlet wavelets `exp(2πi f t - t² / 2s²)`, where `s = n_cycles / 2πf`.

    The wavelets have zero mean and a norm of √2, and the signal is 0 beyond its ends, as in MNE's `tfr_array_morlet`. A
    wavelet may be longer than the signal. Works under `jit`, `vmap` and `grad` in `x`.

    Args:
        x: Real signals `(..., times)`.
        sfreq: The sampling rate in hertz.
        freqs: The wavelets' frequencies `f` in hertz.
        n_cycles: One number, or one for each frequency. More cycles resolve frequency better and time worse.

    Returns:
        Complex coefficients `(..., freqs, times)`.
    """
    from scipy.fft import next_fast_len

    x = jnp.asarray(x, jnp.float32)
    n_times = x.shape[-1]
    frequency = np.asarray(freqs, dtype=float)[:, None]
    width = np.asarray(n_cycles, dtype=float).reshape(-1, 1) / (2 * np.pi * frequency)
    full_radius = math.ceil(_WAVELET_SIGMAS * width.max() * sfreq)
    t = np.arange(-full_radius, full_radius + 1) / sfreq
    carrier = np.exp(2j * np.pi * frequency * t) - np.exp(-2 * (np.pi * frequency * width) ** 2)
    wavelets = carrier * np.exp(-(t**2) / (2 * width**2)) * (np.abs(t) < _WAVELET_SIGMAS * width)
    wavelets *= np.sqrt(2) / np.linalg.norm(wavelets, axis=-1, keepdims=True)
    radius = min(full_radius, n_times - 1)
    n_fft = next_fast_len(n_times + radius)
    responses = np.fft.fft(wavelets[:, full_radius - radius : full_radius + radius + 1], max(n_fft, 2 * radius + 1))
    spectrum = jnp.fft.fft(x, responses.shape[-1])[..., None, :] * responses.astype(np.complex64)
    return jnp.fft.ifft(spectrum)[..., radius : radius + n_times]


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4, 5))
def compute_scalograms(
    rows: Array, sfreq: float, freqs: tuple[float, ...], n_cycles: float, output: str, step: int
) -> Array:
    z = morlet_transform(rows, sfreq=sfreq, freqs=freqs, n_cycles=n_cycles)[..., ::step]
    if output == "real":
        return z.real
    power = z.real**2 + z.imag**2
    return power if output == "power" else jnp.sqrt(power)
