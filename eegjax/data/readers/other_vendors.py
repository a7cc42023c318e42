"""Readers for Neuroscan, ANT, EGI, Neuroelectrics and other MNE formats, with the validation that MNE omits."""

import re
import struct
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data import limits
from eegjax.data.options import ReadOptions
from eegjax.data.readers import ant
from eegjax.data.readers.headers import check_size, read_first_bytes
from eegjax.data.readers.vendor import from_mne
from eegjax.data.recording import Note, Recording

_CNT_HEADER, _CNT_CHANNEL = 900, 75
_EGI_HEADER = 36
_EGI_SAMPLE_BYTES = {2: 2, 4: 4, 6: 8}
_NEDF_HEADER = 10240


def read_cnt(path: Path, options: ReadOptions) -> Recording:
    """Read a Neuroscan or ANT file. The two unrelated formats share the extension .cnt."""
    import mne

    start = read_first_bytes(path, _CNT_HEADER)
    if start.startswith(ant.SIGNATURES):
        return ant.read_ant(path, start, options)
    if not start.startswith(b"Version") and not (len(start) == _CNT_HEADER and _is_neuroscan_header(path, start)):
        raise InputError(f"The file is truncated, or not Neuroscan or ANT: unknown signature {start[:8]!r}.")
    check_size(path, _CNT_HEADER)
    (count,), (n_times, table) = struct.unpack_from("<H", start, 370), struct.unpack_from("<i18xI", start, 864)
    limits.check_count("channels", count, limits.MAX_CHANNELS)
    first = _CNT_HEADER + _CNT_CHANNEL * count
    check_size(path, max(table, first) + 9)
    with path.open("rb") as stream:
        stream.seek(table + 1)
        check_size(path, table + 9 + int.from_bytes(stream.read(4), "little"))
        stream.seek(first)
        n_frames = min(2000, (table - first) // (4 * count))
        int16_values = np.frombuffer(stream.read(n_frames * 4 * count), "<i2")
    matching_widths = [width for width in (2, 4) if n_times * count * width == table - first]
    width = matching_widths[0] if matching_widths else _infer_sample_width(int16_values, count)
    raw = mne.io.read_raw_cnt(path, data_format=f"int{8 * width}", recompute_n_samples=True, verbose="error")
    recording = from_mne(raw, options, "uV")
    recording.positions = None  # The header contains screen coordinates, not head coordinates.
    if not matching_widths:
        recording.notes.append(Note(f"The header has no sample width; {8 * width} bits were inferred from the data."))
    return recording


def _is_neuroscan_header(path: Path, start: bytes) -> bool:
    count, table = int.from_bytes(start[370:372], "little"), int.from_bytes(start[886:890], "little")
    return 0 < count <= limits.MAX_CHANNELS and _CNT_HEADER + _CNT_CHANNEL * count < table <= path.stat().st_size


def _infer_sample_width(int16_values: np.ndarray, count: int) -> int:
    """Return 2 or 4 bytes per sample. The upper halves of 32-bit samples vary far less than 16-bit samples do."""
    lower, upper = np.abs(np.diff(int16_values.reshape(-1, count, 2).astype(float), axis=0)).reshape(-1, 2).T
    return 4 if 10 * np.median(upper) < np.median(lower) else 2


def read_egi(path: Path, options: ReadOptions) -> Recording:
    """Read a continuous recording in EGI's simple binary format."""
    import mne

    start = read_first_bytes(path, _EGI_HEADER)
    version = int.from_bytes(start[:4], "big")
    if version not in range(2, 8):
        raise InputError(f"The file is not EGI simple binary: expected a version from 2 to 7, got {version}.")
    if version % 2:
        raise InputError(f"Segmented EGI (version {version}) is unsupported. Export continuous data from Net Station.")
    check_size(path, _EGI_HEADER)
    count, _, bits, span, n_times, n_events = struct.unpack_from(">hhhhih", start, 22)
    limits.check_shape("The signal", (count + n_events, n_times))
    check_size(path, _EGI_HEADER + 4 * n_events + n_times * (count + n_events) * _EGI_SAMPLE_BYTES[version])
    raw = mne.io.read_raw_egi(path, verbose="error")
    # MNE creates one annotation per sample of a pulse; keep only the first.
    onsets = np.rint(raw.annotations.onset * raw.info["sfreq"])
    pulses = list(zip(raw.annotations.description, onsets, strict=True))
    present = set(pulses)
    raw.annotations.delete([index for index, (name, sample) in enumerate(pulses) if (name, sample - 1) in present])
    # If the file contains ADC counts, MNE scales them to microvolts but labels them as volts.
    return from_mne(raw, options, "uV", 1.0 if bits and span else None)


def read_nedf(path: Path, options: ReadOptions) -> Recording:
    import mne

    header = read_first_bytes(path, _NEDF_HEADER)
    if b"<nedf" not in header[:512].lower():
        raise InputError("The file is truncated or not Neuroelectrics: expected '<nedf' in the first 512 bytes.")
    check_size(path, _NEDF_HEADER)
    raw = mne.io.read_raw_nedf(path, verbose="error")
    # Each block is one reading of the accelerometer, then five samples with their triggers.
    motion = re.search(rb"<(NumberOfChannelsOfAccelerometer)>\s*(\d+)\s*</\1>", header)
    motion_bytes, n_blocks = 2 * int(motion[2]) if motion else 0, -(-raw.n_times // 5)
    sample_bytes = 3 * (len(raw.ch_names) - 1) * (3 if b"<STIMSettings" in header else 1)
    sample_bytes += 4 if b"<NEDFversion>" in header else 1
    check_size(path, _NEDF_HEADER + n_blocks * motion_bytes + raw.n_times * sample_bytes)
    if motion_bytes:
        return _preload_recording(raw, options)
    # MNE fails without accelerometer channels, so it reads a copy with one zero-filled channel.
    blocks = np.fromfile(path, np.uint8, raw.n_times * sample_bytes, offset=_NEDF_HEADER)
    blocks.resize((n_blocks, 5 * sample_bytes))
    declaration = rb"<NumberOfChannelsOfAccelerometer>1</NumberOfChannelsOfAccelerometer>"
    header = re.sub(rb"(?i)<nedf\b[^>]*>", rb"\g<0>" + declaration, header, count=1)[:_NEDF_HEADER]
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "a.nedf").write_bytes(header + np.pad(blocks, ((0, 0), (2, 0))).tobytes())
        return _preload_recording(mne.io.read_raw_nedf(Path(directory, "a.nedf"), verbose="error"), options)


def read_with_mne(path: Path, options: ReadOptions) -> Recording:
    """Read `path` with the MNE reader for its extension."""
    import mne

    # Nicolet files do not store channel types.
    settings: dict[str, Any] = {"ch_type": "eeg"} if path.suffix.lower() == ".data" else {}
    try:
        with mne.use_log_level("error"):  # Some readers ignore `verbose`.
            raw = mne.io.read_raw(path, **settings)
    except ValueError as error:
        if "Unsupported file type" not in str(error):
            raise
        raise UnknownFormatError from None
    return _preload_recording(raw, options)


class UnknownFormatError(InputError):
    """Neither eegjax nor MNE has a reader for the file."""


def _preload_recording(raw: Any, options: ReadOptions) -> Recording:
    # Load all samples at once: some MNE readers misalign a range that starts inside a record.
    limits.check_shape("The signal", (len(raw.ch_names), raw.n_times))
    return from_mne(raw.load_data(verbose="error"), options, "uV")
