"""Augmentations that shorten the trial, and their fixed test-time crops."""

import math
from typing import Annotated

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from eegjax.augment.contract import Batch, Key, augmentation
from eegjax.core import random
from eegjax.core.errors import InputError
from eegjax.core.options import Count, Number, Positive, to_samples
from eegjax.frontend.windows import MAX_VIEWS, Views, make_even_indices

type Crops = Float[Array, "trials channels cropped_times"]
type ViewCount = Annotated[int, Number(1, MAX_VIEWS, integer=True)]
type Fraction = Annotated[float, Number(0, 1, above_low=True)]
_MAX_DEFAULT_VIEWS = 16


def _resolve_crop_length(
    name: str, n_times: int, sfreq: float, duration: float | None, fraction: float | None, default: float
) -> int:
    if duration is None:
        return max(1, round((fraction or default) * n_times))
    if fraction is not None:
        raise InputError(f"{name} takes duration or fraction, not both; got {duration=:g} and {fraction=:g}.")
    return to_samples(f"duration of {name}", duration, sfreq, n_times)


def _crop_trials(x: Batch, starts: Int[Array, " trials"], views: Views) -> Crops:
    span = ((views.length or x.shape[-1]) - 1) * views.step + 1
    return slice_windows(x, starts, span)[..., :: views.step]


def slice_windows(x: Array, starts: Array, length: int) -> Array:
    """Return `x[i, ..., starts[i] : starts[i] + length]`. On a TPU, a gather would slice each sample separately."""
    return jax.vmap(lambda trial, start: jax.lax.dynamic_slice_in_dim(trial, start, length, axis=-1))(x, starts)


def _crop_randomly(key: Key, x: Batch, views: Views) -> Crops:
    return _crop_trials(x, random.integers(key, (len(x),), x.shape[-1] - (views.length or 0) + 1), views)


def _crop_cyclically(key: Key, x: Batch, views: Views, copy: int | Array) -> Crops:
    """Return a random one of `views` for each trial, advanced cyclically by `copy`."""
    view_index = (random.integers(key, (len(x),), len(views)) + copy) % len(views)
    return _crop_trials(x, jnp.asarray(views.starts)[view_index], views)


def build_random_crop_views(
    n_times: int, *, sfreq: float, duration: float | None, fraction: float | None, n_views: int | None
) -> Views:
    length = _resolve_crop_length("random_crop", n_times, sfreq, duration, fraction, default=0.5)
    n_overlapping = 1 + math.ceil(4 * (n_times - length) / length)  # Consecutive windows overlap by 75%.
    return Views(make_even_indices(n_times - length, n_views or min(n_overlapping, _MAX_DEFAULT_VIEWS)), length)


@augmentation
def random_crop(
    key: Key,
    x: Batch,
    *,
    sfreq: Positive,
    duration: Positive | None = None,
    fraction: Fraction | None = None,
    n_views: ViewCount | None = None,
) -> Crops:
    """Crop one window from each trial, at a uniformly drawn start.

    The decoder then takes shorter input. At test time its probabilities are averaged over `Policy.views`.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        sfreq: The sampling rate in hertz.
        duration: The window's length in seconds.
        fraction: The length as a fraction of the trial, instead of `duration`. With neither, it is 0.5.
        n_views: The number of evenly spaced test-time crops, up to 64. By default, enough for a 75% overlap, up to 16.

    Returns:
        A float32 array like `x`, with the window's samples on the last axis.

    Raises:
        InputError: If `duration` and `fraction` are both set, or `duration` is longer than the trial.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> augment.random_crop(jax.random.key(0), np.zeros((8, 3, 400)), sfreq=100, duration=1.5).shape
        (8, 3, 150)
    """
    views = build_random_crop_views(x.shape[-1], sfreq=sfreq, duration=duration, fraction=fraction, n_views=n_views)
    return _crop_randomly(key, x, views)


def build_random_windows_views(
    n_times: int, *, sfreq: float, duration: float | None, fraction: float | None, n_views: int
) -> Views:
    length = _resolve_crop_length("random_windows", n_times, sfreq, duration, fraction, default=0.3)
    return Views(make_even_indices(n_times - length, n_views), length, vote=True)


@augmentation
def random_windows(
    key: Key,
    x: Batch,
    *,
    sfreq: Positive,
    duration: Positive | None = None,
    fraction: Fraction | None = None,
    n_views: ViewCount = 30,
) -> Crops:
    """Crop one window from each trial as `random_crop` does, and combine test-time crops by majority vote.

    The defaults are the paper's: 30 windows of 300 samples in 1000. Test-time crops are evenly spaced, not random.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        sfreq: The sampling rate in hertz.
        duration: The window's length in seconds.
        fraction: The length as a fraction of the trial, instead of `duration`. With neither, it is 0.3.
        n_views: The number of test-time crops, up to 64.

    Returns:
        A float32 array like `x`, with the window's samples on the last axis.

    Raises:
        InputError: If `duration` and `fraction` are both set, or `duration` is longer than the trial.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> augment.random_windows(jax.random.key(0), np.zeros((8, 3, 1000)), sfreq=250).shape
        (8, 3, 300)

    References:
        - Gu, Gu and Jin, "EEG signals classification using neural networks".
    """
    views = build_random_windows_views(x.shape[-1], sfreq=sfreq, duration=duration, fraction=fraction, n_views=n_views)
    return _crop_randomly(key, x, views)


def build_sequential_crop_views(
    n_times: int, *, sfreq: float, duration: float | None, fraction: float | None, stride: float | None
) -> Views:
    length = _resolve_crop_length("sequential_crop", n_times, sfreq, duration, fraction, default=0.6)
    if stride is None:
        return Views(make_even_indices(n_times - length, 5), length)
    hop = to_samples("stride of sequential_crop", stride, sfreq, n_times)
    return Views(tuple(range(0, n_times - length + 1, hop)), length)


@augmentation
def sequential_crop(
    key: Key,
    x: Batch,
    *,
    sfreq: Positive,
    duration: Positive | None = None,
    fraction: Fraction | None = None,
    stride: Positive | None = None,
    copy: int | Array = 0,
) -> Crops:
    """Crop from each trial a random one of a fixed sequence of windows.

    At test time the probabilities are averaged over all of them.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        sfreq: The sampling rate in hertz.
        duration: The window's length in seconds.
        fraction: The length as a fraction of the trial, instead of `duration`. With neither, it is 0.6.
        stride: Seconds from one window's start to the next. By default five windows span the trial.
        copy: The index of this copy. Under one key, each further copy takes the next window.

    Returns:
        A float32 array like `x`, with the window's samples on the last axis.

    Raises:
        InputError: If `duration` and `fraction` are both set, or `duration` or `stride` is longer than the trial.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> key, x = jax.random.key(0), np.arange(100)[None]
        >>> sorted(augment.sequential_crop(key, x, sfreq=100, copy=copy).tolist()[0][0] for copy in range(5))
        [0.0, 10.0, 20.0, 30.0, 40.0]

    References:
        - Kabra, Truong and Chang, "Improving motor imagery classification using generative models and artificial EEG
          signals".
    """
    views = build_sequential_crop_views(x.shape[-1], sfreq=sfreq, duration=duration, fraction=fraction, stride=stride)
    return _crop_cyclically(key, x, views, copy)


def build_subsample_views(n_times: int, *, factor: int) -> Views:
    if factor > n_times:
        raise InputError(f"factor of subsample must be at most the trial's {n_times} samples; got {factor}.")
    return Views(tuple(range(factor)), n_times // factor, step=factor)


@augmentation
def subsample(key: Key, x: Batch, *, factor: Count = 5, copy: int | Array = 0) -> Crops:
    """Keep every `factor`-th sample of each trial, from a random offset.

    No anti-aliasing filter is applied. At test time the probabilities are averaged over all offsets.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        factor: The decimation factor. The default is the paper's.
        copy: The index of this copy. Under one key, each further copy takes the next offset.

    Returns:
        A float32 array like `x`, with `times // factor` samples.

    Raises:
        InputError: If `factor` is above the number of samples.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> key, x = jax.random.key(0), np.arange(6)[None]
        >>> sorted(augment.subsample(key, x, factor=2, copy=copy).tolist() for copy in range(2))
        [[[0.0, 2.0, 4.0]], [[1.0, 3.0, 5.0]]]

    References:
        - Kabra, Truong and Chang, "Improving motor imagery classification using generative models and artificial EEG
          signals".
    """
    return _crop_cyclically(key, x, build_subsample_views(x.shape[-1], factor=factor), copy)
