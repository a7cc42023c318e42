"""Resolution of a recording's sampling rate, channels and unit, and checks for corrupt or misread signals."""

import re

import numpy as np

from eegjax.core.errors import InputError, OptionError
from eegjax.data import limits
from eegjax.data import names as naming
from eegjax.data.montages import locate_channels, select_positions
from eegjax.data.names import clean_channel_names, format_list, to_channel_key
from eegjax.data.options import MICROVOLTS_PER, ReadOptions, parse_positive_number
from eegjax.data.recording import Note, Recording
from eegjax.data.sensors import find_non_eeg_channels

_NUMBERED_CHANNEL = re.compile(r"(eeg|exg)?[ _.-]*(e|ch|chan|channel|electrode)?[ _.-]*\d+", re.IGNORECASE)


def prepare_recording(recording: Recording, options: ReadOptions) -> float:
    """Resolve the sampling rate, select the channels and convert to microvolts, in place. Return the rate."""
    n_channels = recording.signal.shape[-2]
    limits.check_count("channels", n_channels, limits.MAX_CHANNELS)
    if recording.signal.size == 0:
        raise InputError("The recording contains no samples.")
    if options.sfreq is None and recording.sfreq is None:
        raise InputError("The file does not state its sampling rate. Set it in hertz with --config.data.sfreq.")
    sfreq = options.sfreq or parse_positive_number("The file's sampling rate", recording.sfreq)
    limits.check_count("samples per second", sfreq, limits.MAX_SFREQ)
    if recording.sfreq and not np.isclose(recording.sfreq, sfreq, rtol=0.01):
        recording.notes.append(Note(f"sfreq={sfreq:g} overrides the {recording.sfreq:g} Hz that the file gives."))
    recording.sfreq = sfreq

    names = _resolve_channel_names(recording, options)
    auxiliary = dict(zip(clean_channel_names(recording.auxiliary), recording.auxiliary.values(), strict=True))
    reasons = find_non_eeg_channels(names) | auxiliary
    if options.ch_names and recording.ch_names is not None:
        names = _rename_electrodes(names, reasons, options.ch_names)
        reasons = find_non_eeg_channels(names) | auxiliary
    if options.channels:
        indices = naming.find_channel_indices(names, options.channels)
    elif not (indices := [index for index, name in enumerate(names) if name not in reasons]):
        channel_list = format_list(names)
        raise InputError(f"None of the channels {channel_list} has an electrode name. Set --config.data.channels.")
    selected = {names[index] for index in indices}
    exclusions = {name: reasons.get(name, "not in data.channels") for name in names if name not in selected}
    recording.excluded_channels |= exclusions
    recording.notes += _describe_exclusions(recording.excluded_channels)
    recording.signal = _select_channels(recording.signal, indices)
    recording.ch_names = tuple(names[index] for index in indices)
    if options.montage:
        recording.positions = locate_channels(recording.ch_names, options.montage)
        if unlocated := [name for name in recording.ch_names if to_channel_key(name) not in recording.positions]:
            recording.notes.append(Note(f"The montage {options.montage} has no position for {format_list(unlocated)}."))
    recording.positions = select_positions(recording.ch_names, recording.positions)

    if unit := options.unit or recording.unit:
        if unit != "uV":
            recording.signal *= np.float32(MICROVOLTS_PER[unit])
        recording.unit = "uV"
    return sfreq


def _resolve_channel_names(recording: Recording, options: ReadOptions) -> tuple[str, ...]:
    count = recording.signal.shape[-2]
    if recording.ch_names is not None:
        return clean_channel_names(recording.ch_names)
    if options.ch_names and len(options.ch_names) != count:
        raise OptionError(f"ch_names has {len(options.ch_names)} names, but the file has {count} channels.", "ch_names")
    return clean_channel_names(options.ch_names or naming.default_channel_names(count))


def _rename_electrodes(names: tuple[str, ...], non_eeg: dict[str, str], new_names: tuple[str, ...]) -> tuple[str, ...]:
    if set(map(to_channel_key, new_names)) <= set(map(to_channel_key, names)):
        return names
    electrodes = [name for name in names if name not in non_eeg]
    if not all(_NUMBERED_CHANNEL.fullmatch(name) for name in electrodes):
        raise OptionError(
            "ch_names applies only to unnamed or numbered channels, but the file names its channels "
            f"({format_list(names)}). Omit --config.data.ch_names, or select channels with --config.data.channels.",
            "ch_names",
        )
    if len(new_names) not in (len(electrodes), len(names)):
        raise OptionError(f"ch_names has {len(new_names)} names for {len(electrodes)} electrodes.", "ch_names")
    renames = dict(zip(electrodes if len(new_names) == len(electrodes) else names, new_names, strict=True))
    return clean_channel_names(renames.get(name, name) for name in names)


def _describe_exclusions(exclusions: dict[str, str]) -> list[Note]:
    by_reason: dict[str, list[str]] = {}
    for name, reason in exclusions.items():
        by_reason.setdefault(reason, []).append(name)
    channel_lists = {reason: format_list(names, limits.MAX_CHANNELS) for reason, names in by_reason.items()}
    return [Note(f"Left out ({reason}): {channel_list}.") for reason, channel_list in channel_lists.items()]


def _select_channels(signal: np.ndarray, indices: list[int]) -> np.ndarray:
    if signal.ndim == 3 or indices != sorted(indices):
        is_identity = indices == list(range(signal.shape[-2]))
        return np.ascontiguousarray(signal) if is_identity else np.take(signal, indices, axis=-2)
    # Compacting the rows in place avoids a copy of a long recording.
    for row, source in enumerate(indices):
        if row != source:
            signal[row] = signal[source]
    return signal[: len(indices)]


PLAUSIBLE_MICROVOLTS = (0.1, 2000.0)
"""Generous bounds on the median standard deviation of one second of scalp EEG."""
_SATURATED_FRACTION = 0.01


def diagnose_signal(recording: Recording) -> list[Note]:
    """Return warnings about flat, saturated and NaN channels, and about amplitudes that contradict the unit."""
    problems: dict[str, list[str]] = {}
    amplitudes = []
    for index, name in enumerate(recording.ch_names or ()):
        values = recording.signal[..., index, :].ravel()
        if not (finite := np.isfinite(values)).all():
            problems.setdefault("Channels with NaN or missing values", []).append(name)
            values = values[finite]
        if not values.size:
            continue
        low, high = values.min(), values.max()
        if low == high:
            problems.setdefault("Flat channels", []).append(name)
            continue
        is_saturated = (values[1:] == values[:-1]) & ((values[1:] == low) | (values[1:] == high))
        if np.count_nonzero(is_saturated) > max(_SATURATED_FRACTION * values.size, 3):
            problems.setdefault("Saturated channels (stuck at an extreme for over 1% of the time)", []).append(name)
        amplitudes.append(_estimate_amplitude(values, min(round(recording.sfreq or 0), recording.signal.shape[-1])))

    notes = [Note(f"{problem}: {format_list(names)}.") for problem, names in problems.items()]
    if recording.unit and amplitudes:
        amplitude, (lowest, highest) = np.median(amplitudes), PLAUSIBLE_MICROVOLTS
        if not lowest <= amplitude <= highest:
            bound = f"below {lowest:g}" if amplitude < lowest else f"above {highest:g}"
            text = f"The amplitudes are implausible for EEG: typically {bound} uV. If the unit is wrong, set data.unit."
            notes.append(Note(text))
    return notes


def _estimate_amplitude(values: np.ndarray, window_length: int) -> float:
    """Return the median SD of about 100 windows, which is robust to offsets, drift and rare artifacts."""
    length = min(max(window_length, 2), values.size)
    windows = values[: values.size // length * length].reshape(-1, length)
    return float(np.median(windows[:: max(1, len(windows) // 100)].std(axis=1, dtype=np.float64)))
