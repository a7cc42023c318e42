"""Augmentations that flip, scale, shift or mask the waveform."""

from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eegjax.augment.contract import Batch, Key, Span, TracedNumber, augmentation
from eegjax.augment.crops import slice_windows
from eegjax.core import random
from eegjax.core.options import Number, Positive


@augmentation
def time_reverse(key: Key, x: Batch) -> Batch:
    """Reverse every trial in time, which keeps its power spectrum. In a policy, `probability` selects the trials.

    Args:
        key: One random key. It is unused.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax
        >>> from eegjax import augment
        >>> augment.time_reverse(jax.random.key(0), [[1, 2, 3]]).tolist()
        [[3.0, 2.0, 1.0]]

    References:
        - Rommel et al. 2022, "CADDA: class-wise automatic differentiable data augmentation for EEG signals".
    """
    return x[..., ::-1]


@augmentation
def sign_flip(key: Key, x: Batch) -> Batch:
    """Negate every trial, which keeps its spectrum and covariance. In a policy, `probability` selects the trials.

    Args:
        key: One random key. It is unused.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax
        >>> from eegjax import augment
        >>> augment.sign_flip(jax.random.key(0), [[1, -2, 3]]).tolist()
        [[-1.0, 2.0, -3.0]]

    References:
        - Rommel et al. 2022, "CADDA: class-wise automatic differentiable data augmentation for EEG signals".
    """
    return -x


@augmentation
def amplitude_scale(
    key: Key, x: Batch, *, max_db: Annotated[float | Array, TracedNumber(0, 120)] = 6.0, per_channel: bool = True
) -> Batch:
    """Multiply by a random gain: `x · 10^(d / 20)`, with `d` uniform within `±max_db`.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        max_db: The largest change in decibels, up to 120. 6 is a factor of 2, and 0 is the identity.
        per_channel: Whether each channel has an independent gain. One gain per trial keeps its spatial pattern.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> gains = np.asarray(augment.amplitude_scale(jax.random.key(0), np.ones((100, 8, 1)), max_db=6.0))
        >>> print(f"{gains.min():.1f} to {gains.max():.1f}")
        0.5 to 2.0
    """
    decibels = max_db * random.sample_symmetric(key, (len(x), x.shape[1] if per_channel else 1, 1))
    return x * jnp.exp(decibels * (np.log(10) / 20))


@augmentation
def time_shift(key: Key, x: Batch, *, sfreq: Positive, max_shift: Span = 0.1) -> Batch:
    """Delay or advance all channels of a trial by one random number of samples.

    The length is kept: the gap at the edge is filled by reflection.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        sfreq: The sampling rate in hertz.
        max_shift: The longest shift in seconds, in either direction, up to the trial length. 0 is the identity.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> x = np.zeros((64, 1, 100))
        >>> x[..., 50] = 1
        >>> new = augment.time_shift(jax.random.key(0), x, sfreq=100, max_shift=0.02)
        >>> np.unique(np.asarray(new).argmax(axis=-1)).tolist()
        [48, 49, 50, 51, 52]
    """
    last = x.shape[-1] - 1
    max_lag = jnp.minimum(jnp.round(max_shift * sfreq), last).astype(jnp.int32)
    shifts = random.integers(key, (len(x),), 2 * max_lag + 1) - max_lag
    padded = jnp.concatenate([x[..., :0:-1], x, x[..., -2::-1]], axis=-1)
    return slice_windows(padded, last + shifts, last + 1)


@augmentation
def smooth_time_mask(key: Key, x: Batch, *, sfreq: Positive, duration: Span = 0.2) -> Batch:
    """Fade all channels to 0 over one random interval of each trial.

    Each of the two fades is a raised cosine, a quarter of the interval long.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        sfreq: The sampling rate in hertz.
        duration: The interval in seconds, at half gain and at most the trial's length. 0 is the identity.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> gain = augment.smooth_time_mask(jax.random.key(0), np.ones((1, 100)), sfreq=100, duration=0.2)
        >>> int(np.sum(np.asarray(gain) < 0.5))  # samples
        20

    References:
        - Mohsenvand, Izadi and Maes 2020, "Contrastive representation learning for electroencephalogram
          classification". It masks an interval; the smooth edges follow braindecode's `SmoothTimeMask`.
    """
    n_times, length = x.shape[-1], duration * sfreq
    centre = length / 2 + (n_times - length) * random.uniform(key, (len(x), 1, 1))
    distance = jnp.abs(jnp.arange(n_times) + 0.5 - centre) / jnp.where(length > 0, length, 1)
    gain = random.sin_2pi(jnp.clip(4 * distance - 1.5, 0, 1) / 4) ** 2
    return x * jnp.where(length > 0, gain, 1)


@augmentation
def mask_segments(
    key: Key,
    x: Batch,
    *,
    sfreq: Positive,
    duration: Span = 0.1,
    n_segments: Annotated[int, Number(1, 100, integer=True)] = 2,
) -> Batch:
    """Set all channels to 0 in several random intervals of each trial, with hard edges.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        sfreq: The sampling rate in hertz.
        duration: Each interval in seconds, at most the trial's length. 0 is the identity.
        n_segments: The number of intervals, from 1 to 100. They may overlap.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> new = augment.mask_segments(jax.random.key(0), np.ones((32, 1, 100)), sfreq=100, duration=0.1)
        >>> int(np.sum(np.asarray(new) == 0, axis=-1).max())  # two intervals of 10 samples
        20
    """
    n_times, length = x.shape[-1], jnp.round(duration * sfreq).astype(jnp.int32)
    offset = jnp.arange(n_times) - random.integers(key, (len(x), n_segments, 1), n_times - length + 1)
    return jnp.where(((offset >= 0) & (offset < length)).any(axis=1, keepdims=True), 0, x)
