"""Augmentations for time-locked responses, based on class means. The class of a soft label is its argmax."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.augment.contract import ArrayOption, Batch, Key, Labels, Rate, augmentation
from eegjax.core import random
from eegjax.core.errors import InputError
from eegjax.core.options import Positive, Size


def compute_class_means(x: Batch, y: Labels) -> tuple[Float[Array, "classes channels times"], Float[Array, " classes"]]:
    """Return each class's mean and trial count in the batch; zeros for an absent class."""
    one_hot = jax.nn.one_hot(y.argmax(axis=-1), y.shape[-1], dtype=jnp.float32)
    sizes = one_hot.sum(axis=0)
    return jnp.tensordot((one_hot / jnp.maximum(sizes, 1)).T, x, axes=1), sizes


@augmentation
def class_average(key: Key, x: Batch, y: Labels, *, n_others: Size = 1, magnitude: Rate = 1.0) -> tuple[Batch, Labels]:
    """Average each trial with others of its class, which keeps a time-locked response and lowers the noise.

    The only trial of a class is unchanged.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)`, in any unit.
        y: One-hot or soft labels `(trials, classes)`. The class of a soft label is its argmax.
        n_others: The number of other trials drawn from the batch, with replacement.
        magnitude: The interpolation weight, from 0 (the trial) to 1 (the average).

    Returns:
        The new trials and their labels, averaged identically: float32 and of the shapes of `x` and `y`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> x = np.reshape([0, 2, 10, 20], (4, 1, 1))
        >>> new, _ = augment.class_average(jax.random.key(0), x, np.eye(2)[[0, 0, 1, 1]])
        >>> np.ravel(new).tolist()
        [1.0, 1.0, 15.0, 15.0]
    """
    label, sizes = y.argmax(axis=-1), compute_class_means(x, y)[1].astype(jnp.int32)
    order, start, size = jnp.argsort(label), (sizes.cumsum() - sizes)[label, None], sizes[label, None]
    offsets = 1 + random.integers(key, (len(x), n_others), jnp.maximum(size - 1, 1))
    partners = order[start + (jnp.argsort(order)[:, None] - start + offsets) % size]
    weight = magnitude * n_others / (n_others + 1)
    return x + weight * (x[partners].mean(axis=1) - x), y + weight * (y[partners].mean(axis=1) - y)


@augmentation
def noise_swap(key: Key, x: Batch, y: Labels) -> tuple[Batch, Labels]:
    """Replace each trial's residual by that of a random trial `x'`: `mean(class of x) + x' - mean(class of x')`.

    The means are those of the batch, and `x'` has any class, so a rare class gets the residuals of the common ones. The
    only trial of a class is never a donor; without donors, `x` is unchanged. It suits time-locked responses.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)`, in any unit.
        y: One-hot or soft labels `(trials, classes)`. The class of a soft label is its argmax.

    Returns:
        The new trials, float32 and of the shape of `x`, and `y` unchanged.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> x = np.reshape([-1, 1, 100], (3, 1, 1))
        >>> new, _ = augment.noise_swap(jax.random.key(0), x, np.eye(2)[[0, 0, 1]])
        >>> abs(np.ravel(new)[2].item() - 100)  # the only trial of class 1 gets a residual of class 0
        1.0
    """
    label, (means, sizes) = y.argmax(axis=-1), compute_class_means(x, y)
    is_single = sizes[label] < 2
    donors = jnp.argsort(is_single)[random.integers(key, (len(x),), jnp.maximum((~is_single).sum(), 1))]
    return means[label] + (x - means[label])[donors], y


def map_onto(
    x: Float[Array, "*trials sources times"], targets: Float[Array, "*trials channels times"], ridge: float = 1e-4
) -> Float[Array, "*trials channels times"]:
    """Map each trial's channels `X` to its target `T` by least squares: `T X' (X X' + ridge)^-1 X`.

    It transfers trials of another subject or montage to the target subject's templates. Both are centred for the fit.

    Args:
        x: Trials `(..., sources, times)` of any montage and unit.
        targets: A template `(..., channels, times)` for each trial, of the same length. Its channels' offsets are kept.
        ridge: The regularisation for flat or linearly dependent channels, as a fraction of the mean channel power.

    Returns:
        Float32 trials `(..., channels, times)`, in the unit of `targets`.

    Raises:
        InputError: If the lengths differ.

    Examples:
        >>> import numpy as np
        >>> from eegjax import augment
        >>> x = np.random.default_rng(0).normal(size=(3, 100))
        >>> target = np.array([[2, 0, 1], [0, -1, 0]]) @ x
        >>> np.allclose(augment.map_onto(x, target), target, atol=0.01)
        True

    References:
        - Chiang et al. 2021, "Boosting template-based SSVEP decoding by cross-domain transfer learning".
    """
    x, targets = jnp.asarray(x, jnp.float32), jnp.asarray(targets, jnp.float32)
    if min(x.ndim, targets.ndim) < 2 or x.shape[-1] != targets.shape[-1]:
        raise InputError(f"x and targets must be (..., channels, times) of one length; got {x.shape}, {targets.shape}.")
    x, offsets = x - x.mean(axis=-1, keepdims=True), targets.mean(axis=-1, keepdims=True)
    x = x / (x.std(axis=(-2, -1), keepdims=True) + 1e-30)
    scatter = x @ x.mT + ridge * x.shape[-1] * jnp.eye(x.shape[-2])
    return jnp.linalg.solve(scatter, x @ (targets - offsets).mT).mT @ x + offsets


@augmentation
def least_squares_transfer(
    key: Key, x: Batch, y: Labels, *, target_means: ArrayOption | None = None, ridge: Positive = 1e-4
) -> tuple[Batch, Labels]:
    """Map each trial's channels `X` to its class template `T` by least squares: `T X' (X X' + ridge)^-1 X`.

    `map_onto` does so from another montage. In a policy, `probability` selects the trials.

    Args:
        key: One random key. It is unused.
        x: A batch `(trials, channels, times)`, such as source subjects' trials.
        y: One-hot or soft labels `(trials, classes)`. The class of a soft label is its argmax.
        target_means: The templates `(classes, channels, times)`. By default the class means of `x`.
        ridge: The regularisation for flat or linearly dependent channels, as a fraction of the mean channel power.

    Returns:
        The new trials, float32 and in the unit of the templates, and `y` unchanged.

    Raises:
        InputError: If `target_means` has another shape.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> templates = np.random.default_rng(0).normal(size=(2, 3, 100))
        >>> source = 5 * templates[:, ::-1]  # the same responses, stronger and on other channels
        >>> new, _ = augment.least_squares_transfer(jax.random.key(0), source, np.eye(2), target_means=templates)
        >>> np.allclose(new, templates, atol=0.01)
        True

    References:
        - Chiang et al. 2021, "Boosting template-based SSVEP decoding by cross-domain transfer learning".
    """
    targets = compute_class_means(x, y)[0] if target_means is None else jnp.asarray(target_means)
    if targets.shape != (expected := (y.shape[1], *x.shape[1:])):
        raise InputError(
            f"target_means of least_squares_transfer must be (classes, channels, times) = {expected}; "
            f"got {targets.shape}. For another montage, use map_onto."
        )
    return map_onto(x, targets[y.argmax(axis=-1)], ridge), y
