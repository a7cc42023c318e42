"""Extraction of events from the rows of a text recording."""

import dataclasses
import re

import numpy as np

from eegjax.data.names import format_list
from eegjax.data.options import ReadOptions
from eegjax.data.readers import clock, flashes
from eegjax.data.readers.column_roles import normalize_name
from eegjax.data.readers.columns import Columns
from eegjax.data.readers.markers import extract_marker_events
from eegjax.data.readers.table import Table, parse_number
from eegjax.data.readers.triggers import add_triggers, decode_port_events
from eegjax.data.readers.vendor import set_annotations
from eegjax.data.recording import Events, Note, Recording

_TRIGGER_NAME = re.compile(r"(trigger|trig|trg|stim|sti|status) ?(channel|code|value|\d*)")


def extract_event_rows(columns: Columns, markers: list[int]) -> dict[int, Events]:
    """Remove the marker-only rows, as written by Mind Monitor, and return their events by column index."""
    is_empty = np.isnan(columns.signal[0])
    for row in columns.signal[1:]:
        is_empty &= np.isnan(row)
    marked = {i: is_empty & ~np.isin(columns.texts[i][1], ("", "0"))[columns.texts[i][0]] for i in markers}
    is_event = np.any([np.zeros_like(is_empty), *marked.values()], axis=0)
    # If markers share rows with samples, a marked row without samples is missing data.
    has_inline_markers = any((columns.texts[i][1] != "")[columns.texts[i][0][~is_empty]].any() for i in markers)
    if not is_event.any() or has_inline_markers:
        return {}
    samples = np.cumsum(~is_event)
    events = {i: Events.from_labels(columns.get_labels(i, rows), samples[rows]) for i, rows in marked.items()}
    columns.signal = np.ascontiguousarray(columns.signal[:, ~is_event])
    columns.times = columns.times[~is_event] if columns.times.size else columns.times
    columns.texts = {index: (codes[~is_event], texts) for index, (codes, texts) in columns.texts.items()}
    return events


def set_events(
    recording: Recording,
    columns: Columns,
    names: list[str],
    markers: list[int],
    groups: dict[str, int],
    row_events: dict[int, Events],
    options: ReadOptions,
) -> list[int]:
    """Set the events and breaks of `recording`, and return the indices of the columns that supplied the events."""
    changes = {group: np.flatnonzero(np.diff(columns.texts[index][0])) + 1 for group, index in groups.items()}
    # Rows of different subjects, sessions or runs are not contiguous in time.
    recording.breaks = tuple(int(row) for group, rows in changes.items() if group != "trial" for row in rows)
    nonempty = [index for index in markers if set(columns.texts[index][1].tolist()) - {"", "0"}]
    if not (candidates := nonempty or markers):
        return []
    used = candidates[:1]
    codes, texts = columns.texts[used[0]]
    trial_starts, steps = changes.get("trial"), np.flatnonzero(np.diff(codes)) + 1
    if trial_starts is not None and (set(texts.tolist()) == {""} or not np.isin(steps, trial_starts).all()):
        trial_starts = None  # The markers are pulses within trials, not per-row labels.
    ports = {i: port for i in nonempty if (port := _parse_trigger_column(names[i], *columns.texts[i])) is not None}
    if row_events:
        set_annotations(recording, row_events[used[0]], options)
    elif used[0] not in ports or groups or "0" in (options.events or ()):
        recording.events = extract_marker_events(codes, texts, options, recording.notes, trial_starts, recording.breaks)
    elif len(ports) == 1:
        recording.events, recording.aliases = decode_port_events(ports[used[0]], options, recording.notes)
    else:
        used = list(ports)
        add_triggers(recording, {names[index]: port for index, port in ports.items()}, options)
    if alternatives := [names[index] for index in candidates if index not in used]:
        text = f"The events are from {names[used[0]]!r}; data.labels can select {format_list(alternatives)} instead."
        recording.notes.append(Note(text))
    rows = np.minimum(recording.events.onset, len(codes) - 1)
    event_groups = {g: columns.get_labels(i, rows) for g, i in groups.items() if g != "trial"}
    recording.events = dataclasses.replace(recording.events, **event_groups)
    if trial_starts is not None:
        recording.breaks += tuple(trial_starts.tolist())
    return used


def find_speller_columns(names: list[str], options: ReadOptions) -> list[int]:
    return [names.index(name) for name in flashes.find_speller_states(names, options)]


def set_speller_events(recording: Recording, columns: Columns, states: list[int]) -> None:
    texts = [columns.texts[index] for index in states]
    values = [np.array([parse_number(text, ".") or 0 for text in levels.tolist()])[codes] for codes, levels in texts]
    flashes.set_from_states(recording, *values)


def _parse_trigger_column(name: str, codes: np.ndarray, texts: np.ndarray) -> np.ndarray | None:
    """Return the integer codes of a hardware trigger column, or None for any other column."""
    are_integers = all(re.fullmatch(r"0|[1-9]\d{0,9}", text) for text in texts.tolist())
    return texts.astype(np.int64)[codes] if are_integers and _TRIGGER_NAME.fullmatch(normalize_name(name)) else None


def find_event_time_columns(names: list[str], markers: list[int]) -> list[int]:
    """Return the indices of OpenViBE's `Event Date` and `Event Duration` if `Event Id` is the marker column."""
    keys = [normalize_name(name) for name in names]
    if not markers or keys[markers[0]] != "event id" or "event date" not in keys:
        return []
    return [keys.index(name) for name in ("event date", "event duration") if name in keys]


def set_openvibe_events(
    recording: Recording, table: Table, columns: Columns, id_column: int, time_columns: list[int], options: ReadOptions
) -> None:
    """Set the events from OpenViBE cells such as "769:781", in which each event has a separate time and duration."""
    sfreq = options.sfreq or recording.sfreq or 0.0
    codes, texts = columns.texts[id_column]
    labels, rows, numbers = [], [], []
    for row in np.flatnonzero(~np.isin(texts, ("", "0"))[codes]).tolist():
        cells = [str(columns.get_labels(column, row)).split(":") for column in (id_column, *time_columns)]
        for index, label in enumerate(cells[0]):
            labels.append(table.parse_label(label.strip()))
            rows.append(row)
            numbers.append([parse_number("".join(cell[index : index + 1]), table.decimal) for cell in cells[1:]])
    dates, *durations = np.array(numbers, float).reshape(-1, len(time_columns)).T
    onsets = np.array(rows, float)
    if recording.clock is not None and rows:
        # A row lists the events of its entire buffer. A time over 2 s from the row's is on a different clock.
        is_on_clock = np.abs(dates - recording.clock[rows]) < 2
        onsets[is_on_clock] = clock.find_nearest_samples(recording.clock, dates[is_on_clock], sfreq)
    recording.events = Events.from_labels(labels, onsets, durations[0] * sfreq if durations else 0)
