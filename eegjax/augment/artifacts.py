"""Simulated electrode and amplifier artifacts.

Amplitudes are multiples of `spread`, the median over trials and channels of a channel's SD. An electrode artifact
affects one channel in eight, at least one, drawn independently for each trial.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eegjax.augment.contract import ArrayOption, Batch, Key, Strength, augmentation
from eegjax.augment.montage import PositionsOption, get_all_directions
from eegjax.augment.noise import compute_channel_sd, draw_coloured_noise
from eegjax.augment.spatial import compute_ranks, pick_electrodes
from eegjax.core import random
from eegjax.core.errors import InputError
from eegjax.core.options import Names, Positive

_MUSCLE_BAND = (15.0, 100.0)
_EYE_DIRECTION = np.array([0.0, np.cos(np.radians(20)), -np.sin(np.radians(20))])
_N_PAIRINGS = 16


def count_affected_electrodes(n_channels: int) -> int:
    return max(1, n_channels // 8)


def resolve_spread(x: Batch, spread: Any = None) -> Array:
    """Return `spread`, or if it is None, the median channel SD of `x`."""
    if np.ndim(spread):
        raise InputError(f"spread must be a scalar; got shape {np.shape(spread)}.")
    return jnp.median(compute_channel_sd(x)) if spread is None else spread


def _draw_electrode_mask(key: Key, x: Batch) -> Float[Array, "trials channels 1"]:
    return pick_electrodes(key, x.shape, count_affected_electrodes(x.shape[1]))


def _draw_interval(key: Key, x: Batch, length: float | Array, rows: int = 1) -> Float[Array, "trials rows times"]:
    """Draw an interval of `length` samples, inside the trial if it fits; return each sample's offset from its start."""
    start = jnp.floor((x.shape[-1] - length + 1) * random.uniform(key, (len(x), rows, 1), stream=1))
    return jnp.arange(x.shape[-1]) - start


@augmentation
def loose_electrode(
    key: Key,
    x: Batch,
    *,
    sfreq: Positive,
    strength: Strength = 1.0,
    mains: Positive = 50.0,
    spread: ArrayOption | None = None,
) -> Batch:
    """Simulate a loose electrode: scale its signal by 0.3, and add 1/f noise of SD 5 and line noise of amplitude 5.

    Amplitudes are multiples of `spread`. One channel in eight, at least one, is drawn independently for each trial.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        sfreq: The sampling rate in hertz.
        strength: Multiplies both noises; the signal is scaled by `0.3 ** strength`. 0 is the identity.
        mains: The line frequency in hertz. Above half the sampling rate, no line noise is added.
        spread: The amplitude unit. By default, the median over trials and channels of a channel's SD in `x`.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> x = np.random.default_rng(0).normal(size=(4, 16, 500))
        >>> new = augment.loose_electrode(jax.random.key(0), x, sfreq=250)
        >>> (np.std(new, axis=-1) > 3).sum(axis=1).tolist()  # two of 16 channels in each trial
        [2, 2, 2, 2]
    """
    n_times = x.shape[-1]
    amplitudes = np.append(0.0, np.arange(1, n_times // 2 + 1) ** -0.5)
    noise = draw_coloured_noise(random.derive_key(key, 0), x.shape, amplitudes)
    noise /= jnp.maximum(noise.std(axis=-1, keepdims=True), 1e-6)
    if mains <= sfreq / 2:
        noise += random.sin_2pi(np.arange(n_times) * mains / sfreq % 1 + random.uniform(key, (*x.shape[:2], 1), 1))
    corrupted = 0.3**strength * x + 5 * strength * resolve_spread(x, spread) * noise
    return jnp.where(_draw_electrode_mask(key, x), corrupted, x)


@augmentation
def electrode_pop(
    key: Key, x: Batch, *, sfreq: Positive, strength: Strength = 1.0, spread: ArrayOption | None = None
) -> Batch:
    """Simulate an electrode pop: add a step of ±20 at a random time, which decays with a time constant of 0.2 s.

    Amplitudes are multiples of `spread`. One channel in eight, at least one, is drawn independently for each trial.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        sfreq: The sampling rate in hertz.
        strength: Multiplies the step. 0 is the identity.
        spread: The amplitude unit. By default, the median over trials and channels of a channel's SD in `x`.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> new = augment.electrode_pop(jax.random.key(0), np.zeros((3, 500)), sfreq=250, spread=2.0)
        >>> sorted(np.abs(new).max(axis=-1).tolist())
        [0.0, 0.0, 40.0]
    """
    offset = _draw_interval(key, x, 1, x.shape[1])
    sign = jnp.sign(random.sample_symmetric(key, (*x.shape[:2], 1), stream=2))
    height = 20 * strength * resolve_spread(x, spread) * sign
    decay = jnp.where(offset >= 0, jnp.exp(-jnp.abs(offset) / (0.2 * sfreq)), 0)
    return x + _draw_electrode_mask(key, x) * height * decay


@augmentation
def muscle_burst(
    key: Key,
    x: Batch,
    *,
    sfreq: Positive,
    strength: Strength = 1.0,
    ch_names: Names | None = None,
    positions: PositionsOption | None = None,
    spread: ArrayOption | None = None,
) -> Batch:
    """Simulate jaw or neck EMG: two sources at the edge of the cap add 15 to 100 Hz noise for 40% of the trial.

    Each has an SD of 5 times `spread` at the nearest channel, and a channel's weight is `exp(2 cos angle)`. The band
    ends at half the sampling rate at most, and starts at a quarter of it at most.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        sfreq: The sampling rate in hertz.
        strength: Multiplies the noise. 0 is the identity.
        ch_names: The name of each channel. Channels without a known position are arranged on a ring, by index.
        positions: `(x, y, z)` by channel name, as in `Trials.positions`.
        spread: The amplitude unit. By default, the median over trials and channels of a channel's SD in `x`.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> new = augment.muscle_burst(jax.random.key(0), np.zeros((8, 500)), sfreq=250, spread=1.0)
        >>> int(np.count_nonzero(new[0])) / 500
        0.4
    """
    n_trials, n_channels, n_times = x.shape
    freqs, length = np.fft.rfftfreq(n_times, 1 / sfreq), max(1, round(0.4 * n_times))
    band = (freqs >= min(_MUSCLE_BAND[0], sfreq / 4)) & (freqs <= _MUSCLE_BAND[1])
    offset = _draw_interval(key, x, length)
    sources = draw_coloured_noise(random.derive_key(key, 0), (n_trials, 2, n_times), band)
    sources *= (offset >= 0) & (offset < length)
    sources /= jnp.maximum(jnp.sqrt(jnp.sum(sources**2, axis=-1, keepdims=True) / length), 1e-6)
    azimuth = random.uniform(key, (n_trials, 1, 2))
    right, front, _ = get_all_directions(n_channels, ch_names, positions).T[..., None]
    cosines = right * random.cos_2pi(azimuth) + front * random.sin_2pi(azimuth)
    weights = jnp.exp(2 * (cosines - cosines.max(axis=1, keepdims=True)))
    return x + 5 * strength * resolve_spread(x, spread) * weights @ sources


@augmentation
def eye_blink(
    key: Key,
    x: Batch,
    *,
    sfreq: Positive,
    strength: Strength = 1.0,
    ch_names: Names | None = None,
    positions: PositionsOption | None = None,
    spread: ArrayOption | None = None,
) -> Batch:
    """Add a blink: a positive pulse of 0.25 to 0.5 s at a random time, of height 10 at the channel nearest the eyes.

    A channel's weight is `exp(3 cos angle)`, by its angle from the eyes. Amplitudes are multiples of `spread`.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        sfreq: The sampling rate in hertz.
        strength: Multiplies the pulse. 0 is the identity.
        ch_names: The name of each channel. Channels without a known position are arranged on a ring, by index.
        positions: `(x, y, z)` by channel name, as in `Trials.positions`.
        spread: The amplitude unit. By default, the median over trials and channels of a channel's SD in `x`.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> names = ["Fpz", "Cz", "Oz"]
        >>> new = augment.eye_blink(jax.random.key(0), np.zeros((3, 500)), sfreq=250, ch_names=names, spread=1.0)
        >>> np.max(new, axis=-1).round().tolist()
        [10.0, 0.0, 0.0]
    """
    length = sfreq * (0.25 + 0.25 * random.uniform(key, (len(x), 1, 1)))
    pulse = random.sin_2pi(jnp.clip(_draw_interval(key, x, length) / length, 0, 1) / 2) ** 2
    cosines = get_all_directions(x.shape[1], ch_names, positions) @ _EYE_DIRECTION
    return x + 10 * strength * resolve_spread(x, spread) * np.exp(3 * (cosines - cosines.max()))[:, None] * pulse


def _build_pairings(points: Float[np.ndarray, "channels 3"]) -> Int[np.ndarray, "pairings channels"]:
    """Randomly pair channels with one of their two nearest neighbours. An unpaired channel maps to itself."""
    rng, partners = np.random.default_rng(0), np.tile(np.arange(len(points)), (_N_PAIRINGS, 1))
    nearest = np.argsort(-points @ points.T + 3 * np.eye(len(points)), axis=1)[:, :2]
    for partner in partners:
        for channel in rng.permutation(len(points)):
            neighbour = rng.choice(nearest[channel])
            if partner[channel] == channel and partner[neighbour] == neighbour:
                partner[channel], partner[neighbour] = neighbour, channel
    return partners


@augmentation
def bridged_electrodes(
    key: Key,
    x: Batch,
    *,
    strength: Strength = 1.0,
    ch_names: Names | None = None,
    positions: PositionsOption | None = None,
) -> Batch:
    """Simulate a gel bridge between an electrode and a neighbour: replace both signals by their mean.

    One channel in eight, at least one, is drawn independently for each trial.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        strength: Multiplies the number of bridges. A fraction of one averages partially. 0 is the identity.
        ch_names: The name of each channel. Channels without a known position are arranged on a ring, by index.
        positions: `(x, y, z)` by channel name, as in `Trials.positions`.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> augment.bridged_electrodes(jax.random.key(0), [[1, 2], [3, 6]]).tolist()
        [[2.0, 4.0], [2.0, 4.0]]
    """
    channel = jnp.arange(x.shape[1])
    pairings = jnp.asarray(_build_pairings(get_all_directions(x.shape[1], ch_names, positions)))
    partner = pairings[random.integers(key, (len(x),), _N_PAIRINGS, stream=1)]
    rank = compute_ranks(jnp.where(channel < partner, random.uniform(key, x.shape[:2]), 2))
    rank = jnp.take_along_axis(rank, jnp.minimum(channel, partner), axis=1)
    weight = jnp.clip(strength * count_affected_electrodes(x.shape[1]) - rank, 0, 1)[..., None] / 2
    return (1 - weight) * x + weight * jnp.take_along_axis(x, partner[..., None], axis=1)


@augmentation
def amplifier_limit(key: Key, x: Batch, *, strength: Strength = 1.0, spread: ArrayOption | None = None) -> Batch:
    """Simulate amplifier saturation: hold an electrode 15 above or below its mean for 30% of the trial.

    The ramps into and out of saturation each last a quarter of that time. Amplitudes are multiples of `spread`.
    One channel in eight, at least one, is drawn independently for each trial.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        strength: Multiplies the duration of the saturation. 0 is the identity.
        spread: The amplitude unit. By default, the median over trials and channels of a channel's SD in `x`.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> new = augment.amplifier_limit(jax.random.key(0), np.zeros((1, 100)), spread=1.0)
        >>> round(float(np.mean(np.abs(new) == 15)), 1)
        0.3
    """
    length = jnp.maximum(0.3 * strength * x.shape[-1], 1e-6)
    centre_distance = jnp.abs((_draw_interval(key, x, length, x.shape[1]) + 0.5) / length - 0.5)
    weight = _draw_electrode_mask(key, x) * jnp.clip(3 - 4 * centre_distance, 0, 1)
    sign = jnp.sign(random.sample_symmetric(key, (*x.shape[:2], 1), stream=2))
    return (1 - weight) * x + weight * (x.mean(axis=-1, keepdims=True) + 15 * sign * resolve_spread(x, spread))


@augmentation
def lost_samples(key: Key, x: Batch, *, strength: Strength = 1.0) -> Batch:
    """Simulate two lost packets, each 5% of the trial long. All channels hold their last value during a gap.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        strength: Multiplies the gaps' length. They may overlap. 0 is the identity.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> new = augment.lost_samples(jax.random.key(0), np.arange(200)[None])
        >>> int(np.sum(np.diff(new) == 0))
        20
    """
    length = jnp.minimum(jnp.ceil(0.05 * strength * x.shape[-1] - 1e-3), x.shape[-1] - 1)
    for gap in range(2):
        offset = _draw_interval(random.derive_key(key, gap), x, length + 1)
        x = jnp.where((offset > 0) & (offset <= length), jnp.sum(x * (offset == 0), axis=-1, keepdims=True), x)
    return x
