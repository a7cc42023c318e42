"""Detection of the time and marker rows of a continuous array, as written by g.tec's Simulink models."""

import dataclasses
import re

import numpy as np

from eegjax.core.errors import OptionError
from eegjax.data.names import format_list
from eegjax.data.options import ReadOptions
from eegjax.data.readers import boards, clock, triggers
from eegjax.data.readers.flashes import set_flashes
from eegjax.data.readers.markers import is_marker_channel
from eegjax.data.recording import Note, Recording
from eegjax.data.sensors import COUNTER_OR_CLOCK, TRIGGER, find_non_eeg_columns


def extract_auxiliary_rows(recording: Recording, rows: np.ndarray, options: ReadOptions, has_labels: bool) -> None:
    """Remove a leading time row and trailing marker rows from `recording`. `rows` is the signal in its stored dtype."""
    names = recording.ch_names or (options.ch_names if len(options.ch_names or ()) == len(rows) else None)
    if not names and (names := assign_channel_names(recording, rows)) and "Timestamp" in names:
        if rows.dtype == np.float64:
            clock.set_clock(recording, rows[names.index("Timestamp")], options.sfreq)
        boards.resolve_brainflow_board(recording, names, options)
    if names:
        if not has_labels:
            if 1 <= (number := parse_row_number(options.labels or "")) <= len(names) and options.labels not in names:
                options = dataclasses.replace(options, labels=names[number - 1])
            trigger_rows = triggers.find_trigger_channels(names, [False] * len(names), options)
            recording.auxiliary |= {names[row]: TRIGGER for row in trigger_rows}
            triggers.add_triggers(recording, {names[row]: rows[row] for row in trigger_rows}, options)
        return
    row_names = [f"row {index + 1}" for index in range(len(rows))]
    first, end = int(len(rows) > 1 and _is_clock(rows[0])), len(rows)
    while end > first + 1 and is_marker_channel(rows[end - 1]):
        end -= 1
    markers = list(range(end, len(rows)))
    if not has_labels and options.labels:
        if not (number := parse_row_number(options.labels)):
            raise OptionError(f"labels={options.labels!r} requires ch_names for all {len(rows)} rows.", "labels")
        markers = [number - 1]
    if first:
        recording.excluded_channels[row_names[0]] = COUNTER_OR_CLOCK
        step = float(rows[0][1] - rows[0][0])
        if recording.sfreq is None and 20 <= 1 / step <= 40_000:
            clock.set_clock(recording, rows[0].astype(float), None)
    if not has_labels and markers:
        _set_events(recording, {row_names[row]: rows[row] for row in markers}, options)
    dropped = sorted({*range(end, len(rows)), *markers})
    recording.excluded_channels |= {row_names[row]: TRIGGER for row in dropped}
    if first or dropped:
        recording.signal = np.delete(recording.signal, [*range(first), *dropped], axis=0)


def assign_channel_names(recording: Recording, rows: np.ndarray) -> tuple[str, ...] | None:
    """Set the channel names of an unnamed `recording` if `rows` matches the layout of a known device."""
    if layout := boards.infer_channel_names(rows):
        device, recording.ch_names = layout
        recording.auxiliary |= find_non_eeg_columns(recording.ch_names)
        recording.unit = recording.unit or "uV"
        recording.notes.append(Note(f"The data has no channel names and was read in the layout of {device}."))
    return recording.ch_names


def parse_row_number(text: str) -> int:
    """Return the number in a `text` such as "10" or "row 10", or 0 for any other text."""
    match = re.fullmatch(r"(?i)(?:row|column)? ?(\d+)", text)
    return int(match[1]) if match else 0


def _is_clock(row: np.ndarray) -> bool:
    steps = np.diff(row.astype(float))
    return len(steps) > 16 and bool((steps > 0).all()) and np.mean(np.abs(steps / np.median(steps) - 1) < 0.5) > 0.95


def _set_events(recording: Recording, rows: dict[str, np.ndarray], options: ReadOptions) -> None:
    if len(rows) == 2 and set_flashes(recording, *map(np.nan_to_num, rows.values())):
        recording.notes.append(Note(f"{format_list(rows)} were read as the stimulus code and the target flag."))
    else:
        triggers.add_triggers(recording, rows, options)
