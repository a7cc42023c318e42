"""Reader for the XDF format of Lab Streaming Layer, based on pyxdf."""

import logging
import os
import re
import shutil
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.core.errors import InputError, OptionError
from eegjax.data import limits
from eegjax.data.names import default_channel_names, format_list
from eegjax.data.options import ReadOptions, normalize_unit
from eegjax.data.readers import clock, triggers
from eegjax.data.readers.array_rows import assign_channel_names
from eegjax.data.readers.errors import make_choice_error
from eegjax.data.recording import Events, Note, Recording
from eegjax.data.sensors import TRIGGER

_SAMPLES_CHUNK = 3
_MAX_MARKER_ADVANCE = 2.0
"""The seconds by which a marker may precede the EEG, so that its trial can still overlap the signal."""
_MARKER_NAME = re.compile("marker|trig|event|stim", re.IGNORECASE)
type Header = dict[str, Any]


def read_xdf(path: Path, options: ReadOptions) -> Recording:
    counts, valid_bytes = _count_samples(path)
    if not (lost_bytes := path.stat().st_size - valid_bytes):
        return _read_streams(path, counts, options)
    # pyxdf would fill the rest of a truncated chunk with uninitialized memory.
    with tempfile.TemporaryDirectory() as directory:
        copy = shutil.copyfile(path, Path(directory) / "a.xdf")
        os.truncate(copy, valid_bytes)
        text = f"The file is truncated (e.g. by an interrupted recorder); its last {lost_bytes:,} bytes are invalid."
        try:
            recording = _read_streams(copy, counts, options)
        except InputError as error:
            error.args = (f"{text} {error}",)
            raise
    seconds = recording.signal.shape[-1] / (recording.sfreq or 1)
    recording.notes.append(Note(f"{text} The preceding {seconds:.1f} s were read."))
    recording.missing_labels = recording.missing_labels or f"{text} The valid part has no events."
    return recording


def _read_streams(path: Path, counts: Counter[int], options: ReadOptions) -> Recording:
    import pyxdf

    logging.getLogger("pyxdf").setLevel(logging.CRITICAL)
    # A restarted program leaves an empty stream with the same name.
    headers = [header for header in pyxdf.resolve_streams(str(path)) if counts[header["stream_id"]]]
    for header in headers:
        limits.check_count("channels", header["channel_count"], limits.MAX_CHANNELS)
    signal = _select_signal_stream(headers, options)
    other_streams = [header for header in headers if header is not signal]
    candidates = [header for header in other_streams if _is_marker_stream(header)]
    if options.labels:
        markers = _match_streams(other_streams, options.labels)
    else:
        markers = [header for header in candidates if "marker" in (header["type"] or "").lower()] or candidates
    # Dejittering would spread a sample loss over the entire stream, and space markers evenly if they have a rate.
    stream_ids = [header["stream_id"] for header in (signal, *markers)]
    streams, _ = pyxdf.load_xdf(str(path), select_streams=stream_ids, dejitter_timestamps=False)
    by_id = {stream["info"]["stream_id"]: stream for stream in streams}

    stream, sfreq = by_id[signal["stream_id"]], signal["nominal_srate"]
    if len(stream["time_stamps"]) < 2:
        raise InputError(f"Stream {_format_streams([signal])} must have at least 2 samples.")
    recording = Recording(np.require(stream["time_series"].T, np.float32, ["C", "W"]), sfreq)
    is_trigger = _set_channel_metadata(recording, stream["info"])
    if recording.ch_names is None and len(options.ch_names or ()) != len(recording.signal):
        assign_channel_names(recording, stream["time_series"].T)
    timestamps = clock.set_clock(recording, np.asarray(stream["time_stamps"]), sfreq)
    pairs = [(header, by_id[header["stream_id"]]) for header in markers]
    aligned = [pair for pair in pairs if _check_marker_clock(*pair, timestamps, recording)]
    events = [event for pair in aligned for event in _read_markers(*pair, recording, options)]
    events.sort(key=lambda event: event[0])
    onsets = clock.find_nearest_samples(timestamps, np.array([time for time, _ in events]), sfreq)
    recording.events = Events.from_labels(np.array([label for _, label in events], dtype=object), onsets)
    if not (options.labels and markers):
        names = recording.ch_names or default_channel_names(len(recording.signal))
        try:
            rows = triggers.find_trigger_channels(names, is_trigger, options)
        except InputError as error:
            raise OptionError(f"{error} Allowed streams: {_format_streams(other_streams)}.", "labels") from None
        recording.auxiliary |= {names[row]: TRIGGER for row in rows}
        triggers.add_triggers(recording, {names[row]: stream["time_series"][:, row] for row in rows}, options)
    if (unused := [header for header in candidates if header not in markers]) and not options.labels:
        text = f"The events are from {_format_streams(markers)}; data.labels can select {_format_streams(unused)}."
        recording.notes.append(Note(text))
    return recording


def _format_streams(headers: list[Header]) -> str:
    """Format the stream names for a message, adding the stream ID to duplicate names."""
    counts = Counter(header["name"] for header in headers)
    names = (f"{h['name']} (number {h['stream_id']})" if counts[h["name"]] > 1 else h["name"] for h in headers)
    return format_list(names)


def _match_streams(headers: list[Header], name: str) -> list[Header]:
    return [h for h in headers if name.casefold() in ((h["name"] or "").casefold(), str(h["stream_id"]))]


def _is_regular(header: Header) -> bool:
    return header["nominal_srate"] > 0 and header["channel_format"] != "string"


def _is_marker_stream(header: Header) -> bool:
    """Return whether `header` describes a marker stream. Many programs declare a rate for irregular markers."""
    is_named = header["channel_count"] == 1 and _MARKER_NAME.search(header["name"] or "")
    return not _is_regular(header) or bool(is_named or _MARKER_NAME.search(header["type"] or ""))


def _select_signal_stream(headers: list[Header], options: ReadOptions) -> Header:
    regular = [header for header in headers if _is_regular(header)]
    if options.signal:
        if not (matches := _match_streams(regular, options.signal)):
            raise make_choice_error("signal", options.signal, "regular stream", _format_streams(regular).split(", "))
    else:
        matches = [header for header in regular if "eeg" in (header["type"] or "").lower()]
        matches = [header for header in matches or regular if not _is_marker_stream(header)] or matches
    if len(matches) != 1:
        raise InputError(f"signal is ambiguous; set --config.data.signal to one of: {_format_streams(regular)}.")
    return matches[0]


def _check_marker_clock(header: Header, stream: Any, timestamps: np.ndarray, recording: Recording) -> bool:
    """Return whether `stream` is empty or has a marker within `timestamps`. If not, add a note to `recording`."""
    times, first, last = np.asarray(stream["time_stamps"]), timestamps.min(), timestamps.max()
    if not times.size or ((times > first - _MAX_MARKER_ADVANCE) & (times <= last)).any():
        return True
    recording.missing_labels = (
        f"The markers of {_format_streams([header])} span {times.min():.1f} to {times.max():.1f} s and the EEG "
        f"{first:.1f} to {last:.1f} s, which indicates different clocks. Timestamp both with LSL's local_clock(), "
        "or pass onsets in seconds from the first sample as --config.data.events_file."
    )
    recording.notes.append(Note(recording.missing_labels))
    return False


def _select_marker_field(header: Header, stream: Any, recording: Recording) -> int:
    """Return the index of the class field of multi-field markers, such as Emotiv's (time, value, time)."""
    if (count := header["channel_count"]) == 1 or not len(stream["time_series"]):
        return 0
    names, columns = _get_channel_field(stream["info"], "label", count), np.array(stream["time_series"]).T

    def is_time_field(index: int) -> bool:
        try:
            numbers = columns[index].astype(float)
        except ValueError:
            return False
        return bool(numbers.min() > 1e8 or (len(numbers) > 2 and (np.diff(numbers) > 0).all()))

    def rank_field(index: int) -> tuple[bool, ...]:
        name = names[index].casefold()
        is_named = bool(re.search("value|code|label|class", name))
        return bool(re.search("time|duration", name)), not is_named, is_time_field(index), len(set(columns[index])) == 1

    best = min(range(count), key=rank_field)
    field = names[best] or f"field {best + 1}"
    text = f"The markers of {_format_streams([header])} have {count} fields; the events are from {field}."
    recording.notes.append(Note(text))
    return best


def _read_markers(header: Header, stream: Any, recording: Recording, options: ReadOptions) -> list[tuple[float, Any]]:
    field = _select_marker_field(header, stream, recording)
    times, values = np.asarray(stream["time_stamps"]), [sample[field] for sample in stream["time_series"]]
    # A stream sampled at its nominal rate is a trigger channel, not one event per sample.
    is_line = _is_regular(header) and len(times) > 16 and np.median(np.diff(times)) * header["nominal_srate"] < 1.5
    if is_line and np.mean(np.diff(values) == 0) > 0.5 and header["nominal_srate"] >= 20:
        codes = np.rint(np.nan_to_num(values)).astype(np.int64)
        events, _ = triggers.decode_port_events(codes, options, recording.notes)
        times, values = times[events.onset], events.label.tolist()
    return list(zip(times.tolist(), values, strict=True))


def _get_channel_field(info: dict[str, Any], name: str, count: int) -> list[str]:
    """Return the field `name` of each of the `count` channels in the stream description, or "" if it is missing."""
    try:
        channels = info["desc"][0]["channels"][0]["channel"]
    except (TypeError, KeyError, IndexError):
        channels = []
    channels = channels if len(channels) == count else [{}] * count
    return [((channel or {}).get(name) or [""])[0] or "" for channel in channels]


def _set_channel_metadata(recording: Recording, info: dict[str, Any]) -> list[bool]:
    """Set the channel names, types and unit from `info`. Return whether each channel has a trigger type."""
    names, types, symbols = (_get_channel_field(info, key, len(recording.signal)) for key in ("label", "type", "unit"))
    recording.ch_names = tuple(names) if all(names) else None
    is_eeg = [kind.lower() in ("", "eeg", "exg") for kind in types]
    if recording.ch_names and any(is_eeg):
        typed = zip(recording.ch_names, types, is_eeg, strict=True)
        recording.auxiliary = {name: f"of the type {kind}" for name, kind, eeg in typed if not eeg}
    units = {normalize_unit(unit) for unit, eeg in zip(symbols, is_eeg, strict=True) if eeg}
    recording.unit = units.pop() if len(units) == 1 else None
    return [bool(_MARKER_NAME.search(kind)) for kind in types]


def _count_samples(path: Path) -> tuple[Counter[int], int]:
    """Return the sample count of each stream, and the byte offset of the end of the last complete chunk.

    The chunks are validated because pyxdf skips unparsable data and allocates memory for any declared count.
    """
    limits.check_count("bytes", size := path.stat().st_size, 4 * limits.MAX_VALUES)
    counts: Counter[int] = Counter()
    with path.open("rb") as stream:
        if stream.read(4) != b"XDF:":
            raise InputError("The file is not XDF: it must start with the signature 'XDF:'.")
        while width := stream.read(1):
            valid_bytes = stream.tell() - 1
            # A power failure leaves zeros instead of the last blocks.
            if not width[0] and not any(block.strip(b"\0") for block in iter(lambda: stream.read(2**20), b"")):
                return counts, valid_bytes
            if width[0] not in (1, 4, 8):
                raise InputError(f"Corrupt chunk at byte {valid_bytes + 1:,}: expected 1, 4 or 8, got {width[0]}.")
            end = stream.tell() + width[0]
            length = int.from_bytes(stream.read(width[0]), "little")
            if end + length > size:
                return counts, valid_bytes
            start = stream.read(15)
            if int.from_bytes(start[:2], "little") == _SAMPLES_CHUNK and length > 7:
                if (count := int.from_bytes(start[7 : 7 + start[6]], "little")) > length:
                    raise InputError(f"Corrupt chunk at byte {end:,}: {count:,} samples exceed its {length:,} bytes.")
                counts[int.from_bytes(start[2:6], "little")] += count
            stream.seek(end + length)
    return counts, size
