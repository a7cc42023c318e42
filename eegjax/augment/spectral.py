"""Augmentations that act on the spectrum."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eegjax.augment.contract import Batch, Key, Rate, SignedStrength, Strength, augmentation
from eegjax.augment.noise import compute_channel_sd
from eegjax.core import random
from eegjax.core.errors import InputError
from eegjax.core.options import Count, NonNegative, Positive, check_below_nyquist
from eegjax.signal import fourier

_CPU_CACHE_VALUES = 2**18
_DEFAULT_BANDSTOP_FMAX = 40.0


def _choose_block_size(x: Batch) -> int:
    """Return the trials per block. On a CPU: the most that fit the cache and divide `len(x)`, for one loop body."""
    if jax.default_backend() != "cpu":
        return len(x)
    limit = max(1, _CPU_CACHE_VALUES // (x.shape[1] * x.shape[2]))
    return max(size for size in range(1, limit + 1) if len(x) % size == 0)


@augmentation
def amplitude_perturbation(
    key: Key,
    x: Batch,
    sigma: Strength = 0.001,
    mean: SignedStrength = 0.0,
    window: Count = 256,
    *,
    relative: bool = False,
) -> Batch:
    """Add Gaussian noise to the amplitudes of the short-time Fourier transform, and keep its phases.

    The result is `istft((|Z| + p) · Z / |Z|)`, with `Z = stft(x)` and `p ~ N(mean, sigma²)` in each bin. `Z` is scaled
    as by `scipy.signal.stft`: a sine of amplitude A has `|Z| = A / 2`. The paper states no unit, scaling or window.

    In a config or a policy, `window` is in seconds, and without `sigma` and `mean` the noise is relative, at 0.5.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        sigma: The SD of `p`, in the unit of `x` unless `relative`. The default is the paper's best.
        mean: The mean of `p`, in the same unit. With both at 0, `x` is unchanged.
        window: The Hann window's length in samples, limited to the trial's. Frames overlap by half.
        relative: Whether `sigma` and `mean` are multiples of the RMS of `|Z|` that a channel of this SD has.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> key, x = jax.random.key(0), np.random.default_rng(0).normal(size=(2, 3, 256))
        >>> volts = augment.amplitude_perturbation(key, 1e-6 * x, sigma=0.5, window=64, relative=True)
        >>> microvolts = augment.amplitude_perturbation(key, x, sigma=0.5, window=64, relative=True)
        >>> np.allclose(1e6 * volts, microvolts, atol=1e-3), np.allclose(microvolts, x, atol=0.1)
        (True, False)

    References:
        - Zhang, Lei and Li 2018, "An amplitudes-perturbation data augmentation method in convolutional neural networks
          for EEG decoding".
    """
    window = min(window, x.shape[-1])

    def perturb_trial(index: Array, trial: Array) -> Array:
        # 1. STFT: Z = A exp(iφ).
        spectrum = fourier.compute_grouped_stft(trial, window)
        # 2. Add Gaussian noise p to the amplitudes, and keep the phases: Z' = (A + p) exp(iφ) = Z + p exp(iφ).
        noise = [mean + sigma * _draw_stft_noise(random.derive_key(key, index), z, window) for z in spectrum]
        spectrum_change = [fourier.scale_phasors(z, p) for z, p in zip(spectrum, noise, strict=True)]
        # 3. Inverse STFT. It is linear, so x' = x + istft(p exp(iφ)), which is exactly x for p = 0.
        change = fourier.invert_grouped_stft(spectrum_change, x.shape[-1], window)
        return trial + (_compute_stft_rms(trial, window) * change if relative else change)

    return jax.lax.map(lambda item: perturb_trial(*item), (jnp.arange(len(x)), x), batch_size=_choose_block_size(x))


def _draw_stft_noise(key: Key, group: fourier.BinGroup, window: int) -> Array:
    """Return `random.normal(key, (channels, frames, all bins))[..., group.bins]`, drawing only those bins."""
    frames = jnp.arange(math.prod(group.parts.shape[:2]), dtype=jnp.uint32).reshape(*group.parts.shape[:2], 1)
    return random.sample_normal_at(key, frames * (window // 2 + 1) + group.bins.astype(np.uint32))


def _compute_stft_rms(trial: Array, window: int) -> Array:
    """Return the RMS of `|Z|` that the SD of each channel of `trial` implies."""
    taper = fourier.build_hann_window(window)
    return float(np.linalg.norm(taper) / taper.sum()) * compute_channel_sd(trial)


def _get_complex_bin_mask(n_times: int) -> np.ndarray:
    """Return a mask of the real FFT's bins other than 0 Hz and Nyquist, which must stay real."""
    bins = np.arange(n_times // 2 + 1)
    return (bins > 0) & (2 * bins < n_times)


@augmentation
def fourier_surrogate(key: Key, x: Batch, *, magnitude: Rate = 1.0, per_channel: bool = False) -> Batch:
    """Rotate each frequency's phase by a uniform angle within `±π · magnitude`, and keep the power spectrum.

    It preserves class information in band power, and destroys that in an ERP waveform, such as the P300.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        magnitude: From 0, the identity, to 1, which makes the phases uniformly random.
        per_channel: Whether the angles are independent between channels. Shared angles keep the channels' covariance.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> x = np.random.default_rng(0).normal(size=(3, 128))
        >>> new = augment.fourier_surrogate(jax.random.key(0), x)
        >>> np.allclose(np.abs(np.fft.rfft(new)), np.abs(np.fft.rfft(x)), atol=1e-3), np.allclose(new, x, atol=1)
        (True, False)

    References:
        - Schwabedal et al. 2018, "Addressing class imbalance in classification problems of noisy signals by using
          Fourier transform surrogates".
    """
    n_trials, n_channels, n_times = x.shape
    shape = (n_trials, n_channels if per_channel else 1, n_times // 2 + 1)
    cycles = magnitude / 2 * random.sample_symmetric(key, shape) * _get_complex_bin_mask(n_times)
    return jnp.fft.irfft(jnp.fft.rfft(x) * jax.lax.complex(random.cos_2pi(cycles), random.sin_2pi(cycles)), n_times)


@augmentation
def frequency_shift(key: Key, x: Batch, *, sfreq: Positive, max_shift: Strength = 2.0) -> Batch:
    """Shift all frequencies of a trial by one random amount `Δ`: `Re(analytic(x) · exp(2πi Δ t))`.

    Each channel's DC offset is preserved. SSVEP labels, which depend on exact frequencies, may become invalid.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        sfreq: The sampling rate in hertz.
        max_shift: `Δ` is uniform within plus and minus this many hertz. 0 is the identity.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> x = np.tile(np.sin(2 * np.pi * 10 * np.arange(128) / 128), (64, 1, 1))  # one second of 10 Hz
        >>> new = augment.frequency_shift(jax.random.key(0), x, sfreq=128, max_shift=2.0)
        >>> np.unique(np.abs(np.fft.rfft(new)).argmax(axis=-1)).tolist()  # the peaks, in hertz
        [8, 9, 10, 11, 12]

    References:
        - Rommel et al. 2022, "CADDA: class-wise automatic differentiable data augmentation for EEG signals".
    """
    n_times = x.shape[-1]
    offset = x.mean(axis=-1, keepdims=True)
    quadrature = jnp.fft.irfft(jnp.fft.rfft(x) * (-1j * _get_complex_bin_mask(n_times)).astype(np.complex64), n_times)
    cycles = max_shift * random.sample_symmetric(key, (len(x), 1, 1)) * jnp.arange(n_times) / sfreq
    return offset + (x - offset) * random.cos_2pi(cycles) - quadrature * random.sin_2pi(cycles)


@augmentation
def bandstop(
    key: Key,
    x: Batch,
    *,
    sfreq: Positive,
    bandwidth: Strength = 2.0,
    fmin: NonNegative = 1.0,
    fmax: Positive | None = None,
) -> Batch:
    """Remove one random band of frequencies from all channels of a trial.

    The trial's FFT is multiplied by a gain that is 0 in the band, and returns to 1 along a raised cosine half a
    bandwidth wide on each side. The offset is kept.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        sfreq: The sampling rate in hertz.
        bandwidth: The width of the stop band in hertz. 0 is the identity.
        fmin: The lowest centre in hertz. The centre is uniform from `fmin` to `fmax`.
        fmax: The highest centre in hertz. By default 40, or half the sampling rate if that is lower.

    Returns:
        A float32 array of the shape of `x`.

    Raises:
        InputError: If a given `fmax` is not below half the sampling rate, or `fmin` is above `fmax`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> alpha, beta = (np.sin(2 * np.pi * freq * np.arange(128) / 128) for freq in (10, 20))
        >>> new = augment.bandstop(jax.random.key(0), [alpha + beta], sfreq=128, fmin=9.5, fmax=10.5)
        >>> np.allclose(new, beta, atol=1e-4)
        True
    """
    if fmax is None:
        fmax = min(_DEFAULT_BANDSTOP_FMAX, sfreq / 2)
    else:
        check_below_nyquist("fmax of bandstop", fmax, sfreq)
    if fmin > fmax:
        raise InputError(f"fmin of bandstop must be at most fmax={fmax:g}; got {fmin:g}.")
    freqs = np.fft.rfftfreq(x.shape[-1], 1 / sfreq).astype(np.float32)
    distance = jnp.abs(freqs - (fmin + (fmax - fmin) * random.uniform(key, (len(x), 1, 1))))
    ramp = jnp.clip(2 * distance / jnp.where(bandwidth > 0, bandwidth, 1) - 1, 0, 1)
    gain = jnp.where((bandwidth > 0) & (freqs > 0), random.sin_2pi(ramp / 4) ** 2, 1)
    return jnp.fft.irfft(jnp.fft.rfft(x) * gain, x.shape[-1])
