"""Reader for the hexadecimal SD card files of the OpenBCI Cyton, equivalent to the parser of the OpenBCI GUI."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data import limits
from eegjax.data.options import ReadOptions
from eegjax.data.readers import clock
from eegjax.data.readers.headers import read_first_bytes
from eegjax.data.readers.text_files import detect_encoding, open_text
from eegjax.data.recording import Note, Recording

_ROW = re.compile(r"([0-9A-F]{2})((?:,[0-9A-F]{6}){8}(?:(?:,[0-9A-F]{6}){8})?)(?:,[0-9A-F]{0,4})*")
_NORMALIZATION_TABLE = str.maketrans(";\t", ",,", '" \r\n\0')
_GAIN = 24
_MICROVOLTS_PER_COUNT = 4.5e6 / (2**23 - 1) / _GAIN
_RATES = (250, 500, 1000, 2000, 4000, 8000, 16000)
_MAX_LINE_LENGTH = 4096
"""Limits `readline`, because the unused blocks of the card contain no line break."""


def _normalize_line(line: str) -> str:
    return line.upper().translate(_NORMALIZATION_TABLE)


def _count_channels(path: Path) -> int:
    """Return the channel count of the first rows of `path`, or 0 if they are not in the SD card format."""
    lines = read_first_bytes(path, 2**14).decode("ascii", "ignore").splitlines()
    rows = [match for line in lines if (match := _ROW.fullmatch(_normalize_line(line)))]
    # Rows without a digit from A to F could be decimal numbers.
    if not any(re.search("[A-F]", row[0]) for row in rows):
        return 0
    return Counter(row[2].count(",") for row in rows).most_common(1)[0][0]


def is_sd_file(path: Path) -> bool:
    return _count_channels(path) > 0


def read_sd_file(path: Path, options: ReadOptions) -> Recording:
    options.refuse(("labels", "time_column", "time_unit"), "an SD card file has no markers or timestamps")
    count, content, restarts, n_skipped, header_rate, previous = _count_channels(path), bytearray(), [], 0, None, ""
    with open_text(path, detect_encoding(path, options.encoding)) as stream:
        for line in map(_normalize_line, iter(lambda: stream.readline(_MAX_LINE_LENGTH), "")):
            if (row := _ROW.fullmatch(line)) and row[2].count(",") == count:
                content += bytes.fromhex(row[1] + row[2].replace(",", ""))
            elif line.startswith("%TOTALTIME"):
                break  # Data after the footer belongs to earlier recordings.
            elif line.startswith("%START"):
                restarts.append(len(content) // (1 + 3 * count))
            elif previous.startswith("%SAMPLINGFREQ") and re.fullmatch("[0-9A-F]+,*", line):
                header_rate = int(line.rstrip(","), 16)
            elif re.search("[0-9A-F]{2},[0-9A-F]", line) and not line.startswith("%"):
                n_skipped += 1
            previous = line or previous
    rows = np.frombuffer(content, np.uint8).reshape(-1, 1 + 3 * count)
    limits.check_shape("The signal", (count, len(rows)))
    if len(rows) < 2:
        raise InputError(f"The file must have at least 2 rows of samples; got {len(rows)}.")
    signal = np.empty((count, len(rows)), np.float32)
    for channel in range(count):
        high, middle, low = rows[:, 1 + 3 * channel : 4 + 3 * channel].T
        signal[channel] = (65536.0 * high.view(np.int8) + 256.0 * middle + low) * _MICROVOLTS_PER_COUNT

    sfreq = float(header_rate) if header_rate in _RATES else options.sfreq or options.default_sfreq
    recording = Recording(signal, sfreq)
    recording.unit, recording.breaks = "uV", tuple(index for index in restarts if 0 < index < len(rows))
    recording.notes.append(Note(f"SD card files store no gain; OpenBCI's default of {_GAIN} was assumed."))
    if recording.sfreq is None:
        recording.sfreq = float(_RATES[0])
        recording.notes.append(Note(f"The file has no sampling rate; {_RATES[0]} Hz was assumed (see data.sfreq)."))
    if n_skipped:
        recording.notes.append(Note("line(s) are truncated or corrupt and were skipped.", n_skipped))
    if recording.breaks:
        text = "pause(s) are marked. Onsets in an event table exclude the pauses."
        recording.notes.append(Note(text, len(recording.breaks)))
    counter = rows[:, 0].astype(np.int64)
    for index in recording.breaks:
        counter[index:] += counter[index - 1] + 1 - counter[index]  # A counter reset is not a sample loss.
    clock.set_clock_from_counter(recording, counter % 256, options.sfreq or recording.sfreq)
    return recording
