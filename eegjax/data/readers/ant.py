"""ANT Neuro .cnt reader, based on antio. MNE's reader queries the date of birth, which crashes Python if unset."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data import limits
from eegjax.data.options import MICROVOLTS_PER, ReadOptions, normalize_unit
from eegjax.data.readers.headers import check_size
from eegjax.data.readers.vendor import set_annotations
from eegjax.data.recording import Events, Recording

SIGNATURES = (b"RIFF", b"RF64")
_BLOCK_VALUES = 2**20


def read_ant(path: Path, start: bytes, options: ReadOptions) -> Recording:
    options.refuse(("labels",), "the only events in an ANT file are its triggers")
    # antio does not validate the sizes in the file.
    size_end = 8 if start.startswith(b"RIFF") else 12
    check_size(path, max(int.from_bytes(start[4:size_end], "little"), 64) + size_end)
    if start[size_end : size_end + 3] != b"CNT":
        raise InputError(f"The file is not Neuroscan or ANT: expected the RIFF type 'CNT' in {start[:16]!r}.")
    try:
        from antio import libeep, parser
    except ImportError as error:
        raise InputError(
            "ANT files require an additional package: pip install antio. If it has no build for your platform, export "
            "the recording as BrainVision or EDF."
        ) from error

    file = libeep.InputCNT(libeep.pyeep.read(str(path)))  # antio.read_cnt rejects an upper-case extension.
    names, units, *_ = parser.read_info(file)
    count, n_times = len(names), file.get_sample_count()
    limits.check_count("channels", count, limits.MAX_CHANNELS)
    limits.check_shape("The signal", (count, n_times))
    recording = Recording(np.empty((count, n_times), np.float32), float(file.get_sample_frequency()), tuple(names))
    gains = np.array([MICROVOLTS_PER[normalize_unit(unit) or "uV"] for unit in units])[:, None]
    step = _BLOCK_VALUES // count
    for first in range(0, n_times, step):
        recording.signal[:, first : first + step] = parser.read_data(file, first, min(first + step, n_times)) * gains
    recording.unit = "uV" if any(map(normalize_unit, units)) else None
    for name, unit in zip(names, units, strict=True):
        if re.fullmatch(r"BIP\d+", name):
            recording.auxiliary[name] = "a bipolar input, usually for the eyes or muscles"
        elif recording.unit and unit and not normalize_unit(unit):
            recording.auxiliary[name] = f"measured in {unit}"
    _set_events(recording, parser.read_triggers(file), options)
    return recording


def _set_events(recording: Recording, triggers: tuple[Any, ...], options: ReadOptions) -> None:
    onsets, durations, labels, _, disconnected = triggers
    set_annotations(recording, Events.from_labels(labels, onsets, durations), options)
    for start in disconnected["start"]:
        stop = min((stop for stop in disconnected["stop"] if stop >= start), default=recording.signal.shape[1])
        recording.breaks += (start, stop)
        recording.bad_spans += ((start, max(stop, start + 1)),)
