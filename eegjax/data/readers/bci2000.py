"""BCI2000 .dat reader. MNE reads the samples; gains, channel names and most states, which it skips, are parsed here."""

import dataclasses
import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data import limits
from eegjax.data.options import MICROVOLTS_PER, ReadOptions, normalize_unit
from eegjax.data.readers import flashes
from eegjax.data.readers.errors import make_choice_error
from eegjax.data.readers.headers import check_size
from eegjax.data.recording import Events, Recording

_SAMPLE_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_CLASS_STATES = ("StimulusCode", "TargetCode")
_FREQUENCY_UNIT_SCALES = {"": 1.0, "hz": 1.0, "khz": 1e3}


def read_bci2000(path: Path, options: ReadOptions) -> Recording:
    import mne

    with path.open("rb") as stream:
        sizes = dict(re.findall(r"(\w+)=\s*(\S+)", stream.readline(256).decode("latin-1")))
        if not {"HeaderLen", "SourceCh", "StatevectorLen"} <= sizes.keys():
            raise InputError("The file is truncated: line 1 must define HeaderLen, SourceCh and StatevectorLen.")
        header_bytes, n_channels, state_bytes = (int(sizes[key]) for key in ("HeaderLen", "SourceCh", "StatevectorLen"))
        limits.check_count("channels", n_channels, limits.MAX_CHANNELS)
        dtype = np.dtype(_SAMPLE_TYPES[sizes.get("DataFormat", "int16")])
        frame_bytes = n_channels * dtype.itemsize + state_bytes
        n_times = max(1, -(-(path.stat().st_size - header_bytes) // frame_bytes))
        check_size(path, header_bytes + n_times * frame_bytes)
        limits.check_shape("The signal", (n_channels, n_times))
        header = stream.read(header_bytes - stream.tell()).decode("latin-1")

    raw = mne.io.read_raw_bci2k(path, preload=True, verbose="error")
    names = [unquote(name) for name in _parse_list_parameter(header, "ChannelNames")]
    recording = Recording(np.empty((n_channels, n_times), np.float32), _parse_sampling_rate(header))
    recording.ch_names = tuple(names) if len(names) == n_channels else None
    frames = np.memmap(path, np.uint8, "r", header_bytes, (n_times, frame_bytes))
    gains, offsets = (_parse_list_parameter(header, name)[:n_channels] for name in ("SourceChGain", "SourceChOffset"))
    scales = [_parse_microvolts(gain) for gain in gains]
    recording.unit = "uV" if len(scales) == n_channels and all(scales) else None
    stored = np.array(frames[:256, : frame_bytes - state_bytes]).view(dtype).T
    # A future MNE version may apply the gains, which must not be applied twice.
    is_unscaled = np.allclose(raw.get_data(range(n_channels), stop=stored.shape[1]), stored, equal_nan=True)
    for row in range(n_channels):
        offset = _parse_microvolts(offsets[row]) if len(offsets) == n_channels and is_unscaled else 0.0
        gain = 1e6 if not is_unscaled else scales[row] if recording.unit else 1.0
        recording.signal[row] = (raw.get_data([row])[0] - offset) * gain
    _set_events(recording, header, np.array(frames[:, frame_bytes - state_bytes :]), options)
    return recording


def _parse_sampling_rate(header: str) -> float:
    """Return SamplingRate in Hz. MNE ignores the unit prefix in "1.2kHz"."""
    match = re.search(r"\sSamplingRate=\s*([\d.]+(?:[eE][-+]?\d+)?)(?:%20| (?=k?Hz))?(\S*)", header)
    if not match or match[2].lower() not in _FREQUENCY_UNIT_SCALES:
        raise InputError(f"SamplingRate must be a number in Hz or kHz; got {match and match[0].split()[-1]!r}.")
    return round(float(match[1]) * _FREQUENCY_UNIT_SCALES[match[2].lower()], 9)


def _parse_list_parameter(header: str, name: str) -> list[str]:
    """Return the entries of the list parameter `name`, which start after their count or their labels in braces."""
    if not (match := re.search(rf"\s{name}=\s*(?:(\d+)|\{{([^}}]*)\}})([^\r\n]*)", header)):
        return []
    return match[3].split()[: int(match[1]) if match[1] else len(match[2].split())]


def _parse_microvolts(text: str) -> float:
    """Convert a number with an optional unit, such as "0.1muV", to microvolts. Return 0 for "auto"."""
    match = re.fullmatch(r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)(\w*)", text)
    return float(match[1]) * MICROVOLTS_PER[normalize_unit(match[2]) or "uV"] if match else 0.0


def _set_events(recording: Recording, header: str, vectors: np.ndarray, options: ReadOptions) -> None:
    rows = re.findall(r"(?m)^(\w+) (\d+) \d+ (\d+) (\d+)\s*$", header.partition("[ Parameter")[0])
    bit_fields = {name: (8 * int(byte) + int(bit), int(width)) for name, width, byte, bit in rows}

    def decode_state(name: str) -> np.ndarray:
        first_bit, width = bit_fields.get(name, (0, 0))
        values = np.zeros(len(vectors), np.int64)
        for bit in range(min(width, 62)):
            values |= ((vectors[:, (first_bit + bit) // 8] >> (first_bit + bit) % 8) & 1).astype(np.int64) << bit
        return values

    name = next((name for name in _CLASS_STATES if decode_state(name).any()), _CLASS_STATES[0])
    if options.labels and not (name := {key.casefold(): key for key in bit_fields}.get(options.labels.casefold(), "")):
        raise make_choice_error("labels", options.labels, "BCI2000 state", bit_fields, 40)
    is_speller = flashes.find_speller_states(bit_fields, options)
    if is_speller and flashes.set_from_states(recording, *map(decode_state, flashes.STATES)):
        return
    codes = decode_state(name)
    starts = np.flatnonzero(np.diff(codes, prepend=0))
    lengths, is_active = np.diff(starts, append=len(codes)), codes[starts] != 0
    events = Events.from_labels(codes[starts][is_active], starts[is_active], lengths[is_active])
    if name == "StimulusCode" and flashes.set_flashes(recording, *map(decode_state, flashes.STATES)):
        events = dataclasses.replace(events, code=recording.events.code, letter=recording.events.letter)
    recording.events, recording.aliases = events, {}
