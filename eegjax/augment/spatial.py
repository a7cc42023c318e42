"""Augmentations that drop, move or mix channels."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eegjax.augment import montage as geometry
from eegjax.augment.contract import Batch, Key, Labels, Rate, TracedNumber, augmentation, check_name_count
from eegjax.augment.crops import slice_windows
from eegjax.augment.montage import PositionsOption, find_mirror_channels, find_mirror_classes
from eegjax.core import random
from eegjax.core.errors import InputError
from eegjax.core.options import Count, Names, NonNegative, Number, Positive, to_samples
from eegjax.frontend.montage import N_HARMONICS, compute_spline_weights


def _take_channels(x: Batch, source: Int[Array, "trials channels"]) -> Batch:
    return jnp.take_along_axis(x, source[..., None], axis=1, mode="promise_in_bounds")


def _validate_pairs(label: str, value: Any) -> list[list[str]]:
    if not isinstance(value, list | tuple) or not all(isinstance(p, list | tuple) and len(p) == 2 for p in value):
        raise InputError(f"{label} must be a list of pairs of class names, such as [['1', '2']]; got {value!r}.")
    return [[str(name) for name in pair] for pair in value]


def compute_ranks(scores: Float[Array, "trials channels"]) -> Int[Array, "trials channels"]:
    """Return each channel's rank by ascending score. Comparing all pairs is faster than XLA's sort."""
    row, column = scores[:, :, None], scores[:, None, :]
    return jnp.sum((column < row) | ((column == row) & np.tri(scores.shape[1], k=-1, dtype=bool)), axis=-1)


def pick_electrodes(key: Key, shape: Sequence[int], count: float | Array) -> Float[Array, "trials channels 1"]:
    """Return a mask that is 1 for `count` random channels per trial. One more gets the fractional part of `count`."""
    count = jnp.where(jnp.abs(count - jnp.round(count)) < 1e-3, jnp.round(count), count)
    return jnp.clip(count - compute_ranks(random.uniform(key, tuple(shape[:2]))), 0, 1)[..., None]


@augmentation
def channel_dropout(key: Key, x: Batch, *, rate: Rate = 0.2, exact: bool = False) -> Batch:
    """Set random channels of each trial to 0, as if their electrodes had failed. The others keep their scale.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        rate: Each channel's probability of being dropped, from 0 to 1.
        exact: Whether every trial loses exactly that fraction of its channels. A fractional channel disconnects during
            the trial: it is set to its mean for that fraction of the samples.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> new = augment.channel_dropout(jax.random.key(0), np.ones((100, 32, 4)), rate=0.2)
        >>> round(float(np.mean(np.asarray(new) == 0)), 1)
        0.2

    References:
        - Saeed et al. 2020, "Learning from heterogeneous EEG signals with differentiable channel reordering".
    """
    if not exact:
        return jnp.where(random.uniform(key, (*x.shape[:2], 1)) < rate, 0, x)
    mask = pick_electrodes(key, x.shape, rate * x.shape[1])
    is_disconnected = jnp.arange(x.shape[-1]) >= (1 - mask) * x.shape[-1]
    return jnp.where(mask == 1, 0, jnp.where(is_disconnected, x.mean(axis=-1, keepdims=True), x))


@augmentation
def channel_shuffle(key: Key, x: Batch, *, rate: Rate = 0.2) -> Batch:
    """Select random channels of each trial, and permute them among themselves.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        rate: Each channel's probability of being selected, from 0 to 1. A selected channel may keep its index.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> order = np.ravel(augment.channel_shuffle(jax.random.key(0), np.arange(8)[:, None], rate=1.0)).tolist()
        >>> order == list(range(8)), sorted(order) == list(range(8))
        (False, True)

    References:
        - Saeed et al. 2020, "Learning from heterogeneous EEG signals with differentiable channel reordering".
    """
    is_selected = random.uniform(key, x.shape[:2]) < rate
    order = jnp.argsort(jnp.where(is_selected, random.uniform(key, x.shape[:2], stream=1), 2))
    replacement = jnp.take_along_axis(order, jnp.maximum(is_selected.cumsum(axis=1) - 1, 0), axis=1)
    return _take_channels(x, jnp.where(is_selected, replacement, jnp.arange(x.shape[1])))


@augmentation
def channel_rereference(key: Key, x: Batch) -> Batch:
    """Re-reference each trial to a random channel `r`: `x[c] - x[r]`.

    Row `r`, which would be flat, becomes the old reference, `-x[r]`. In a policy, `probability` selects the trials.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, with all channels on one scale.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> new = augment.channel_rereference(jax.random.key(0), np.tile([[1], [10]], (16, 1, 1)))
        >>> np.unique(np.asarray(new)[..., 0], axis=0).tolist()  # the reference is channel 1 or channel 0
        [[-9.0, -10.0], [-1.0, 9.0]]
    """
    reference = random.integers(key, (len(x), 1), x.shape[1])
    return jnp.where((jnp.arange(x.shape[1]) == reference)[..., None], 0, x) - _take_channels(x, reference)


@augmentation
def channel_symmetry(
    key: Key,
    x: Batch,
    y: Labels,
    *,
    ch_names: Names,
    class_names: Names,
    swap: Annotated[Sequence[Sequence[str]], _validate_pairs] | None = None,
    montage: str | None = None,
    positions: PositionsOption | None = None,
) -> tuple[Batch, Labels]:
    """Exchange the hemispheres (C3 with C4, and so on), and with them the left and right classes.

    Channels are paired by their 10-20 names, or by position if the names are not 10-20, as with BioSemi's A1 to D32.
    Midline channels are unchanged. In a policy, `probability` selects the trials.

    Args:
        key: One random key. It is unused.
        x: A batch `(trials, channels, times)`, in any unit.
        y: One-hot or soft labels `(trials, classes)`.
        ch_names: The name of each channel of `x`.
        class_names: The label of each column of `y`.
        swap: Pairs of class names to exchange, such as `[["1", "2"]]`; `[]` keeps every label. By default the
            classes are paired by "left" and "right" in their names.
        montage: The name of one of MNE's montages, such as "biosemi128", for the channel positions.
        positions: `(x, y, z)` by channel name, as in `Trials.positions`. A `montage` takes precedence.

    Returns:
        The mirrored trials and their labels, float32 and of the shapes of `x` and `y`.

    Raises:
        InputError: If a lateral channel has no mirror image, no channel has one, or the classes cannot be paired.

    Examples:
        >>> import jax
        >>> from eegjax import augment
        >>> names = {"ch_names": ["C3", "Cz", "C4"], "class_names": ["left", "right"]}
        >>> x, y = augment.channel_symmetry(jax.random.key(0), [[[3], [0], [4]]], [[1, 0]], **names)
        >>> x.tolist(), y.tolist()
        ([[[4.0], [0.0], [3.0]]], [[0.0, 1.0]])

    References:
        - Wang et al. 2024, "Channel reflection: knowledge-driven data augmentation for EEG-based brain-computer
          interfaces".
    """
    check_name_count("ch_names of channel_symmetry", ch_names, x.shape[1])
    check_name_count("class_names of channel_symmetry", class_names, y.shape[1])
    channels = find_mirror_channels(ch_names, positions, montage)
    classes = find_mirror_classes(class_names, swap)
    return _take_channels(x, jnp.broadcast_to(np.array(channels), x.shape[:2])), y[:, np.array(classes)]


def rotate_sensors(key: Key, x: Batch, directions: Mapping[int, np.ndarray], cycles: Float[Array, " trials"]) -> Batch:
    """Rotate each trial's electrodes at `directions` by `cycles` (1 is 360°) about a uniformly random axis."""
    rows, points = np.array(list(directions)), np.array(list(directions.values()))
    axes = random.normal(random.derive_key(key, 0), (len(x), 1, 3))
    axes /= jnp.linalg.norm(axes, axis=-1, keepdims=True)
    tangents = jnp.cross(axes, points)
    angle = cycles[:, None, None]
    shift = random.sin_2pi(angle) * tangents + 2 * random.sin_2pi(angle / 2) ** 2 * jnp.cross(axes, tangents)
    cosines, delta = (points @ points.T).astype(np.float32), shift @ points.T
    series = jnp.asarray(geometry.compute_spline_series())

    # Legendre's recurrence on P(cosines + delta) - P(cosines), since the large spline weights would amplify the
    # rounding error of a subtraction. The suffixes 1 and 2 denote the degrees n - 1 and n - 2.
    def add_degree(n: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        p2, p1, diff2, diff1, change = state
        diff = ((2 * n - 1) * ((cosines + delta) * diff1 + delta * p1) - (n - 1) * diff2) / n
        return p1, ((2 * n - 1) * cosines * p1 - (n - 1) * p2) / n, diff1, diff, change + series[n] * diff

    initial = np.ones_like(cosines), cosines, jnp.zeros_like(delta), delta, series[1] * delta
    change = jax.lax.fori_loop(2, N_HARMONICS + 1, add_degree, initial)[-1]
    return x.at[:, rows].add(change @ compute_spline_weights(points)[:-1] @ x[:, rows])


@augmentation
def sensor_rotation(
    key: Key,
    x: Batch,
    *,
    ch_names: Names,
    axis: Literal["x", "y", "z", "any"] = "z",
    max_degrees: Annotated[float | Array, TracedNumber(0, 180)] = 15.0,
    montage: str | None = None,
    positions: PositionsOption | None = None,
) -> Batch:
    """Interpolate what the cap would have recorded if it had been rotated by a random angle θ.

    The result is `x + (M(θ) - M(0)) x`, where `M` interpolates by spherical splines. Positions come from `montage`,
    else `positions`, else the 10-20 names. A channel without a position is unchanged.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        ch_names: The name of each channel of `x`.
        axis: The rotation axis: "x" (ear to ear), "y" (towards the nose), "z" (upwards) or "any" (random per trial).
        max_degrees: θ is uniform within plus and minus this angle, up to 180. 0 is the identity.
        montage: The name of one of MNE's montages, such as "biosemi128".
        positions: `(x, y, z)` by channel name, as in `Trials.positions`.

    Returns:
        A float32 array of the shape of `x`.

    Raises:
        InputError: If fewer than three channels have a known position.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> names, x = ["Fz", "C3", "C4", "Pz"], [[0], [1], [0], [0]]
        >>> new = np.ravel(augment.sensor_rotation(jax.random.key(0), x, ch_names=names, max_degrees=15.0))
        >>> names[new.argmax()], np.allclose(new, np.ravel(x))  # the peak stays at C3, and leaks to neighbours
        ('C3', False)

    References:
        - Krell and Kim 2017, "Rotational data augmentation for electroencephalographic data".
        - Perrin et al. 1989, "Spherical splines for scalp potential and current density mapping".
    """
    check_name_count("ch_names of sensor_rotation", ch_names, x.shape[1])
    cycles = max_degrees / 360 * random.sample_symmetric(key, (len(x), 1))
    if axis == "any":
        return rotate_sensors(key, x, geometry.get_rotation_directions(ch_names, montage, positions), cycles[:, 0])
    cycles *= np.arange(1, N_HARMONICS + 1, dtype=np.float32)
    terms = jnp.concatenate([-2 * random.sin_2pi(cycles / 2) ** 2, random.sin_2pi(cycles)], axis=1)
    series = geometry.compute_rotation_series(tuple(ch_names), axis, montage, positions)
    return x + jnp.tensordot(terms, series, axes=1) @ x


@augmentation
def band_rotation(
    key: Key,
    x: Batch,
    *,
    sfreq: Positive,
    n_bands: Count = 1,
    max_offset: Annotated[int, Number(0, 1024, integer=True)] = 1,
    max_jitter: NonNegative = 0.0,
) -> Batch:
    """Roll each ring of electrodes by a few positions, to simulate a rotated headband or wristband.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`. The channels are ordered by ring.
        sfreq: The sampling rate in hertz.
        n_bands: The number of equally sized rings. Each is rolled independently.
        max_offset: The largest roll in either direction, in electrodes.
        max_jitter: Each ring after the first is also rolled in time, by up to this many seconds in either direction.

    Returns:
        A float32 array of the shape of `x`.

    Raises:
        InputError: If `n_bands` does not divide the channels, or `max_jitter` is longer than the trial.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> x = np.tile(np.arange(4)[:, None], (32, 1, 1))
        >>> new = augment.band_rotation(jax.random.key(0), x, sfreq=100, max_offset=1)
        >>> np.unique(np.asarray(new, int)[..., 0], axis=0).tolist()
        [[0, 1, 2, 3], [1, 2, 3, 0], [3, 0, 1, 2]]

    References:
        - Sivakumar et al. 2024, "emg2qwerty: a large dataset with baselines for touch typing using surface
          electromyography".
    """
    n_trials, n_channels, n_times = x.shape
    if n_channels % n_bands:
        raise InputError(f"n_bands of band_rotation must divide the {n_channels} channels; got {n_bands}.")
    size = n_channels // n_bands
    offset = random.integers(key, (n_trials, n_bands, 1), 2 * max_offset + 1) - max_offset
    source = size * jnp.arange(n_bands)[:, None] + (jnp.arange(size) - offset) % size
    x = _take_channels(x, source.reshape(n_trials, n_channels))
    max_delay = to_samples("max_jitter of band_rotation", max_jitter, sfreq, n_times, minimum=0)
    if not max_delay:
        return x
    delay = (random.integers(key, (n_trials, n_bands, 1, 1), 2 * max_delay + 1, stream=1) - max_delay).at[:, 0].set(0)
    tiled = jnp.tile(x.reshape(-1, size, n_times), 2)
    return slice_windows(tiled, -delay.ravel() % n_times, n_times).reshape(x.shape)
