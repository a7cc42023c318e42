"""Augmentations that combine trials of one batch."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eegjax.augment.contract import Batch, Key, Labels, Strength, augmentation
from eegjax.core import random
from eegjax.core.errors import InputError
from eegjax.core.options import Count


@augmentation
def segment_recombination(key: Key, x: Batch, y: Labels, *, n_segments: Count = 8) -> tuple[Batch, Labels]:
    """Split the trials into segments, and replace each by the same interval of a random trial of the same class.

    The donors are drawn from the batch with replacement, and include the trial itself. Boundaries are not smoothed.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)`, in any unit.
        y: One-hot or soft labels `(trials, classes)`. The class of a soft label is its argmax.
        n_segments: The number of segments, of equal length to within a sample.

    Returns:
        The new trials and the mean of their donors' labels, float32 and of the shapes of `x` and `y`.

    Raises:
        InputError: If there are more segments than samples.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> x = np.array([1, 2, 7, 8])[:, None, None] * np.ones((1, 16))
        >>> new, _ = augment.segment_recombination(jax.random.key(0), x, np.eye(2)[[0, 0, 1, 1]], n_segments=16)
        >>> [np.unique(trial).tolist() for trial in np.asarray(new, int)]  # the classes never mix
        [[1, 2], [1, 2], [7, 8], [7, 8]]

    References:
        - Lotte 2015, "Signal processing approaches to minimize or suppress calibration time in oscillatory
          activity-based brain-computer interfaces".
    """
    n_times = x.shape[-1]
    if n_segments > n_times:
        raise InputError(f"n_segments of segment_recombination must be at most {n_times} (samples); got {n_segments}.")
    label = y.argmax(axis=-1)
    is_class = label[:, None] == jnp.arange(y.shape[-1])
    class_sizes = is_class.sum(axis=0)
    class_start = (label[:, None] < jnp.arange(y.shape[-1])).sum(axis=0)
    sorted_index = class_start[label, None] + random.integers(key, (len(x), n_segments), class_sizes[label, None])
    donors = jnp.argsort(label)[sorted_index]
    starts = np.arange(n_segments) * n_times // n_segments

    def write_segment(result: Batch, item: tuple[Array, Array]) -> tuple[Batch, None]:
        # Every segment has the length of the last one; the next segment overwrites any surplus sample.
        start, donor = item
        segment = jax.lax.dynamic_slice_in_dim(x, start, n_times - int(starts[-1]), axis=-1)[donor]
        return jax.lax.dynamic_update_slice_in_dim(result, segment, start, axis=-1), None

    recombined, _ = jax.lax.scan(write_segment, jnp.zeros_like(x), (jnp.asarray(starts), donors.T))
    return recombined, y + (y[donors] - y[:, None]).mean(axis=1)


@augmentation
def mixup(key: Key, x: Batch, y: Labels, *, alpha: Strength = 0.4) -> tuple[Batch, Labels]:
    """Interpolate each trial and its label with another of any class: `(1 - w) x + w x'`.

    `w` is the smaller of `b` and `1 - b`, for `b ~ Beta(alpha, alpha)`, so the original trial has the larger weight.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)`, in any unit.
        y: One-hot or soft labels `(trials, classes)`.
        alpha: 0 is the identity, 1 makes `w` uniform on [0, 0.5], and larger values concentrate it near 0.5.

    Returns:
        The new trials and their soft labels, float32 and of the shapes of `x` and `y`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> x, y = augment.mixup(jax.random.key(0), [[[0.0]], [[10.0]]], np.eye(2), alpha=1.0)
        >>> np.allclose(np.ravel(x), 10 * np.asarray(y)[:, 1])  # the labels are the mixing weights
        True

    References:
        - Zhang et al. 2018, "mixup: beyond empirical risk minimization".
    """
    n_trials = len(x)
    beta = random.sample_symmetric_beta(key, (n_trials, 1), alpha)
    weight = jnp.minimum(beta, 1 - beta)
    partner = (jnp.arange(n_trials) + 1 + random.integers(key, (n_trials,), n_trials - 1, stream=2)) % n_trials
    return x + weight[..., None] * (x[partner] - x), y + weight * (y[partner] - y)
