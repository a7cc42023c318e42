"""Addition of artifacts from a user's recording to trials."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from eegjax.augment.artifacts import resolve_spread
from eegjax.augment.contract import ArrayOption, Batch, Key, Strength, augmentation, check_name_count
from eegjax.augment.crops import slice_windows
from eegjax.core import random
from eegjax.core.errors import InputError
from eegjax.core.options import Names, Positive, validate_value
from eegjax.data.filtering import resample_trials
from eegjax.data.names import default_channel_names
from eegjax.data.options import ReadOptions
from eegjax.data.readers import read_file
from eegjax.data.trials import Trials
from eegjax.frontend.montage import Positions, build_interpolation

_NAME = "recorded_artefacts"
_FADE_SECONDS = 0.05
"""The fade at each end of a segment that is shorter than the trial."""
_MAX_VALUES = 2**25


def load_artefacts(
    recording: Any,
    *,
    sfreq: float,
    n_channels: int,
    ch_names: Sequence[str] | None = None,
    positions: Positions = None,
    recording_sfreq: float | None = None,
    recording_channels: Sequence[str] | None = None,
) -> Float[np.ndarray, "segments channels times"]:
    """Convert a recording of artifacts to the sampling rate and channels of the trials, for `recorded_artefacts`.

    A channel is matched by name, else by position, else interpolated by spherical splines. If either side has no names,
    the channel counts must be equal, and channels are matched by index.

    Args:
        recording: The path of any file that eegjax reads, `Trials`, or an array `(channels, times)` or
            `(segments, channels, times)`. Its unit does not matter.
        sfreq: The trials' sampling rate in hertz.
        n_channels: The number of channels in a trial.
        ch_names: Their names.
        positions: Their `(x, y, z)` by name, as in `Trials.positions`.
        recording_sfreq: The recording's rate, if the file has none. For an array, the trials' rate by default.
        recording_channels: The recording's channel names, overriding those in the file.

    Returns:
        Float32 `(segments, channels, times)`, without offsets. A continuous recording is one segment.

    Raises:
        InputError: If the recording cannot be read, is flat or not finite, or its channels cannot be matched.
    """
    if isinstance(recording, str | os.PathLike):
        path = Path(recording).expanduser()
        if not path.exists():
            raise InputError(f"The recording of {_NAME}, {path}, does not exist.")
        signal, rate, names, source_positions = _read_recording(path.resolve(), path.stat().st_mtime_ns)
    elif isinstance(recording, Trials):
        signal, rate, names, source_positions = recording.x, recording.sfreq, recording.ch_names, recording.positions
    else:
        signal, rate, names, source_positions = recording, recording_sfreq or sfreq, None, None
    signal = validate_value(f"recording of {_NAME}", ArrayOption, signal)
    if signal.ndim not in (2, 3) or not 0 < signal.size <= _MAX_VALUES:
        raise InputError(
            f"recording of {_NAME} must be (channels, times) or (segments, channels, times), with at most "
            f"{_MAX_VALUES:,} values; got shape {signal.shape}."
        )
    if recording_sfreq is None and rate is None:
        raise InputError(f"recording_sfreq of {_NAME} is required, because {recording} has no sampling rate.")
    rate = validate_value(f"recording_sfreq of {_NAME}", Positive, rate if recording_sfreq is None else recording_sfreq)
    signal = signal.reshape(-1, *signal.shape[-2:])
    if recording_channels is not None:
        names = validate_value(f"recording_channels of {_NAME}", Names, recording_channels)
        check_name_count(f"recording_channels of {_NAME}", names, signal.shape[1])
    if not np.ptp(signal, axis=-1).any():
        raise InputError(f"recording of {_NAME} must vary over time; got only flat channels.")
    if ch_names is not None:
        check_name_count(f"ch_names of {_NAME}", ch_names, n_channels)
    signal = signal - signal.mean(axis=-1, keepdims=True, dtype=float)
    if names and ch_names and all(list(side) != list(default_channel_names(len(side))) for side in (names, ch_names)):
        signal = build_interpolation(names, ch_names, source_positions, positions)[0] @ signal
    elif signal.shape[1] != n_channels:
        raise InputError(
            f"{_NAME} cannot match the recording's {signal.shape[1]} channels to the trials' {n_channels} without the "
            "names of both. Pass ch_names and recording_channels, and use no preprocessing that mixes channels."
        )
    return resample_trials(signal.astype(np.float32), rate, sfreq)


@functools.lru_cache(maxsize=2)
def _read_recording(path: Path, mtime_ns: int) -> tuple[np.ndarray, float | None, Sequence[str] | None, Positions]:
    """Read `path`, cached because a study builds a policy per run. `mtime_ns` invalidates the cache after an edit."""
    try:
        raw = read_file(path, ReadOptions())
    except InputError as error:
        raise InputError(f"{_NAME} cannot read {path}: {error}") from error
    if not raw.ch_names:
        return raw.signal, raw.sfreq, None, None
    rows = [row for row, name in enumerate(raw.ch_names) if name not in raw.auxiliary]
    return raw.signal[..., rows, :], raw.sfreq, [raw.ch_names[row] for row in rows], raw.positions


@augmentation
def recorded_artefacts(
    key: Key,
    x: Batch,
    *,
    sfreq: Positive,
    recording: ArrayOption,
    strength: Strength = 1.0,
    spread: ArrayOption | None = None,
) -> Batch:
    """Add a random window of a recording of artifacts, such as blinks and jaw clenches, to each trial.

    The window is detrended, and scaled to an SD of 5 times `spread` at its strongest channel. A segment that is shorter
    than the trial is added at a random time, with a fade in and out.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        sfreq: The sampling rate in hertz.
        recording: `(segments, channels, times)` at the rate and electrodes of `x`, as from `load_artefacts`. In a
            policy, anything that function takes, with its options `recording_sfreq` and `recording_channels`.
        strength: Multiplies the artifact. 0 is the identity.
        spread: The amplitude unit. By default, the median over trials and channels of a channel's SD in `x`.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> raw = np.random.default_rng(0).normal(size=(3, 5000)) * [[900], [0], [0]]  # only Fz has artifacts
        >>> segments = augment.load_artefacts(
        ...     raw, recording_sfreq=500, recording_channels=["Fz", "Cz", "Pz"], sfreq=125, n_channels=2,
        ...     ch_names=["Pz", "Fz"],
        ... )
        >>> x = np.zeros((2, 250))
        >>> new = augment.recorded_artefacts(jax.random.key(0), x, sfreq=125, recording=segments, spread=1)
        >>> np.asarray(new).std(axis=-1).round().tolist()
        [0.0, 5.0]
    """
    n_trials, n_channels, n_times = x.shape
    if recording.ndim != 3 or recording.shape[1] != n_channels or recording.shape[2] < 2:
        raise InputError(
            f"recording of {_NAME} must be (segments, {n_channels} channels, times), as from load_artefacts; "
            f"got shape {recording.shape}."
        )
    length = min(n_times, recording.shape[-1])
    segments = random.integers(key, (n_trials,), len(recording))
    starts = random.integers(key, (n_trials,), recording.shape[-1] - length + 1, stream=1)
    extract = jax.vmap(lambda row, start: jax.lax.dynamic_slice(recording, (row, 0, start), (1, n_channels, length))[0])
    artifact = extract(segments, starts)
    tolerance = 1e-5 * jnp.abs(artifact).max(axis=(1, 2), keepdims=True)
    trend = np.linalg.qr(np.vander(np.linspace(-1, 1, length), 2))[0].astype(np.float32)
    artifact -= artifact @ trend @ trend.T
    if length < n_times:
        edge_distance = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
        artifact *= np.minimum(edge_distance / (_FADE_SECONDS * sfreq), 1).astype(np.float32)
    max_sd = artifact.std(axis=-1, keepdims=True).max(axis=1, keepdims=True)
    # The residual of a flat window is rounding error, which must not be amplified.
    artifact = jnp.where(max_sd > tolerance, artifact / max_sd, 0)
    if length < n_times:
        padded = jnp.pad(artifact, ((0, 0), (0, 0), (n_times - length, n_times - length)))
        artifact = slice_windows(padded, random.integers(key, (n_trials,), n_times - length + 1, stream=2), n_times)
    return x + 5 * strength * resolve_spread(x, spread) * artifact
