"""Events and labels from a separate file: a table (including BIDS events.tsv), an array, or an MNE -eve.fif file."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data import limits
from eegjax.data.names import format_list
from eegjax.data.options import ReadOptions
from eegjax.data.readers import bids, clock, edf_annotations, workbooks
from eegjax.data.readers.array_files import flatten_structs, load_mat, load_npy, load_npz
from eegjax.data.readers.arrays import find_role
from eegjax.data.readers.column_roles import normalize_name, resolve_column
from eegjax.data.readers.errors import make_choice_error, translate_errors
from eegjax.data.readers.headers import read_edf_header
from eegjax.data.readers.sidecars import EVENT_TABLE_EXTENSIONS, find_events_sidecar, find_sibling
from eegjax.data.readers.table import Table
from eegjax.data.readers.vendor import set_annotations
from eegjax.data.recording import Events, Note, Recording

_ONSET_NAMES = ("onsets?( .*)?", "(event |start )?(time ?(stamp)?s?|t|sec(ond)?s?|ms)( .*)?", "start( .*)?",
                "samples?( .*)?", "(latency|pos|position)( .*)?")  # fmt: skip
_LABEL_NAMES = ("trial type", "labels?", "class(es)?", "condition", "(event|marker)s?( type| name| id| code)?",
                "description", "annotation", "type", "value", "code", "trigger", "stim(ulus)?", "y")  # fmt: skip


@contextlib.contextmanager
def _prefix_errors(file: Path) -> Iterator[None]:
    try:
        with translate_errors(file.suffix):
            if not file.is_file():
                raise InputError("The file does not exist.")
            yield
    except InputError as error:
        raise InputError(f"events_file {file.name}: {error}") from error


def _find_events_file(path: Path, options: ReadOptions) -> Path | None:
    if options.events_file:
        return Path(options.events_file).expanduser()
    return bids.find_sidecar(path, "events") or find_events_sidecar(path)


def find_event_table(path: Path, options: ReadOptions) -> Path | None:
    """Return the events file of the recording at `path` if it is a table, otherwise None."""
    file = _find_events_file(path, options)
    return file if file and file.suffix.lower() in EVENT_TABLE_EXTENSIONS else None


def has_sidecar_labels(path: Path, options: ReadOptions) -> bool:
    """Return whether `options.labels` refers to the events file and not to the recording at `path`."""
    if not options.labels or options.events_file:
        return bool(options.labels)
    if (file := find_event_table(path, options)) is None:
        return False
    with _prefix_errors(file), workbooks.open_event_table(file, options) as table:
        return normalize_name(options.labels) in map(normalize_name, table.header or ())


def _load_array(file: Path, options: ReadOptions) -> np.ndarray:
    if file.suffix.lower() == ".npy":
        options.refuse(("labels",), "the file is a single array")
        return load_npy(file)
    if file.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"Expected .csv, .tsv, .txt, .xlsx, .edf, .npy, .npz, .mat or -eve.fif; got {file.suffix!r}.")
    arrays = load_npz(file) if file.suffix.lower() == ".npz" else dict(flatten_structs(load_mat(file)))
    if options.labels and options.labels not in arrays:
        raise make_choice_error("labels", options.labels, "variable", arrays)
    if (name := options.labels or find_role(arrays, "labels") or (min(arrays) if len(arrays) == 1 else None)) is None:
        raise InputError(f"No label variable was found; set --config.data.labels to one of: {format_list(arrays)}.")
    return arrays[name]


def add_sidecar_labels(path: Path, variables: dict[str, np.ndarray], options: ReadOptions) -> dict[str, np.ndarray]:
    """Return `variables` with the labels of the sidecar file as `y`. The label count identifies the trial axis."""
    has_labels = options.labels in variables if options.labels else find_role(variables, "labels")
    if has_labels and not options.events_file:
        return variables
    file = _find_events_file(path, options) or find_sibling(path, [f"{path.stem}{mark}labels.mat" for mark in "_-"])
    is_epoched = any(array.ndim >= 3 for array in variables.values()) or "trials" in (options.axes or ())
    if file is None or not is_epoched:
        return variables
    return {**variables, options.labels or "y": _read_trial_labels(file, options)}


def _read_trial_labels(file: Path, options: ReadOptions) -> np.ndarray:
    """Read one label per trial from `file`, for epoched data."""
    with _prefix_errors(file):
        options.refuse(("onset_unit",), "the data is already epoched")
        if file.suffix.lower() not in EVENT_TABLE_EXTENSIONS:
            return _load_array(file, options)
        with workbooks.open_event_table(file, options) as table:
            rows = [cells for _, cells in _read_rows(table)]
        column = _find_label_column(table, rows, options, set(), [])
        labels = np.array([table.parse_label(row[column]) for row in rows])
        if table.width == 1 and table.header and not table.is_numeric(0) and table.header[0] in labels:
            labels = np.append(table.header[0], labels)  # The first row is a label, not a header.
        return labels


def attach_events(path: Path, recording: Recording, options: ReadOptions) -> None:
    """Replace the events of `recording` with those of its events file, if there is one."""
    if (file := _find_events_file(path, options)) is None or (options.labels and not has_sidecar_labels(path, options)):
        return
    if recording.is_epoched:
        # The array readers have already loaded their labels.
        if (options.events_file or options.labels) and path.suffix.lower() not in (".npz", ".npy", ".mat"):
            labels = Events.from_labels(_read_trial_labels(file, options)).label
            if len(labels) != len(recording.signal):
                raise InputError(f"Expected {len(recording.signal)} labels in {file.name}; got {len(labels)}.")
            recording.events, recording.aliases = dataclasses.replace(recording.events, label=labels), {}
        return
    # The competition readers have already loaded their label files.
    if recording.defaults and file.suffix.lower() == ".mat":
        return
    if len(recording.events) and not options.events_file and not path.name.lower().startswith("sub-"):
        recording.notes.append(Note("The events of the sidecar file replace those stored in the recording."))
    with _prefix_errors(file):
        if file.suffix.lower() in EVENT_TABLE_EXTENSIONS:
            with workbooks.open_event_table(file, options) as table:
                set_annotations(recording, _parse_event_table(table, recording, options), options)
            return
        if file.suffix.lower() in (".edf", ".bdf"):
            options.refuse(("labels",), "each annotation has a single description")
            set_annotations(recording, _read_edf_events(file, path, recording, options), options)
            return
        if file.name.lower().endswith((".fif", ".fif.gz", ".eve")):
            import mne

            options.refuse(("labels",), "each MNE event has a single code")
            rows = mne.read_events(file, verbose="error")
        else:
            rows = _load_array(file, options)
        if rows.ndim != 2 or rows.shape[1] not in (2, 3):
            raise InputError(f"Events of a continuous signal must be rows of (sample, label); got shape {rows.shape}.")
        first_index = recording.first_sample + (file.suffix.lower() == ".mat")
        recording.events = Events.from_labels(rows[:, -1], rows[:, 0].astype(float) - first_index)


def _read_edf_events(file: Path, path: Path, recording: Recording, options: ReadOptions) -> Events:
    if (sfreq := options.sfreq or recording.sfreq) is None:
        return Events.from_labels()  # The caller reports the missing sampling rate.
    annotations = edf_annotations.read_annotations(file, read_edf_header(file), options)
    if not len(annotations):
        raise InputError("The file must contain at least one annotation; got 0.")
    seconds = annotations.onset
    start = edf_annotations.read_start_time(path) if path.suffix.lower() in (".edf", ".bdf") else None
    events_start = edf_annotations.read_start_time(file)
    shift = (events_start - start).total_seconds() if start and events_start else 0.0
    # A shift longer than the recording indicates an anonymized date and is ignored.
    if 0 < abs(shift) < recording.signal.shape[-1] / sfreq:
        recording.notes.append(Note(f"The events were shifted by {shift:g} s, the start offset of their file."))
        seconds = seconds + shift
    onsets = _convert_to_samples(seconds, recording, sfreq)
    return Events.from_labels(annotations.description.tolist(), onsets, annotations.duration * sfreq)


def _read_rows(table: Table) -> list[tuple[int, list[str]]]:
    rows: list[tuple[int, list[str]]] = []
    for number, line in table.read_lines():
        limits.check_count("events", len(rows), limits.MAX_EVENTS)
        cells = table.parse_row(number, line)
        if not line.endswith("\n"):
            # Unlike a lost sample, a lost event or a truncated label would change the results.
            previous = {row[-1] for _, row in rows}
            is_new_label = cells is not None and not table.is_numeric(table.width - 1) and cells[-1] not in previous
            if cells is None or (is_new_label and any(text.startswith(cells[-1]) for text in previous)):
                raise InputError(f"The last line is truncated: {line[:80]!r}. Complete or delete it.")
        if cells is not None and (cells != table.header or table.width == 1):
            rows.append((number, cells))
    return rows


def _match_names(names: list[str], patterns: tuple[str, ...]) -> list[int]:
    return [i for pattern in patterns for i, name in enumerate(names) if re.fullmatch(pattern, normalize_name(name))]


def _find_label_column(
    table: Table, rows: list[list[str]], options: ReadOptions, assigned: set[int], notes: list[Note]
) -> int:
    names = table.header or [f"column {index + 1}" for index in range(table.width)]
    if options.labels:
        return resolve_column(names, options.labels, "labels")
    nonempty = [i for i in range(table.width) if i not in assigned and any(table.parse_label(row[i]) for row in rows)]
    if named := [index for index in _match_names(names, _LABEL_NAMES) if index in nonempty]:
        values = {index: {table.parse_label(row[index]) for row in rows} - {""} for index in named}
        # A constant column, such as "stimulus", or a row counter does not distinguish classes.
        informative = [index for index in named if 1 < len(values[index]) <= max(len(rows) / 2, 3)]
        if len(values[named[0]]) > 1 or not informative or values[named[0]] & set(options.events or ()):
            return named[0]
        notes.append(Note(f"{names[named[0]]!r} is constant, so the labels are from {names[informative[0]]!r}."))
        return informative[0]
    if len(nonempty) == 1 or (nonempty and table.header is None):
        return nonempty[-1]
    raise InputError(f"The label column is ambiguous; set --config.data.labels to one of: {format_list(names)}.")


def _parse_event_table(table: Table, recording: Recording, options: ReadOptions) -> Events:
    sfreq = options.sfreq or recording.sfreq
    if sfreq is None:
        return Events.from_labels()  # The caller reports the missing sampling rate.
    numbered_rows = _read_rows(table)
    recording.notes += table.get_notes(options)
    rows, names = [cells for _, cells in numbered_rows], table.header or [""] * table.width
    onset = next(iter(_match_names(names, _ONSET_NAMES)), 0 if table.width > 1 and table.is_numeric(0) else None)
    if onset is None:
        raise InputError(f"Expected an onset column named onset, time or sample; got {format_list(names)}.")
    duration = next(iter(_match_names(names, ("duration( .*)?",))), None)
    assigned = {onset} if duration is None else {onset, duration}
    label = _find_label_column(table, rows, options, assigned, recording.notes)

    def parse_column(column: int) -> np.ndarray:
        return np.array([table.parse_cell(cells[column], number, names[column]) for number, cells in numbered_rows])

    onsets, labels = parse_column(onset), np.array([table.parse_label(row[label]) for row in rows], dtype=str)
    if count := int(np.isnan(onsets).sum()):
        recording.notes.append(Note("event(s) have no onset and were dropped.", count))
    is_bids = bids.find_sidecar(table.path, "events") == table.path.absolute()
    unit = options.onset_unit or clock.parse_time_unit(names[onset]) or ("s" if is_bids else None)
    if unit == "samples":
        samples, scale = onsets, 1 / sfreq
    else:
        scale = clock.SECONDS_PER[unit] if unit else _infer_onset_scale(onsets, recording, sfreq, names[onset])
        samples = _convert_to_samples(onsets * scale, recording, sfreq)
    n_times = recording.signal.shape[-1]
    if not is_bids and np.mean((samples < 0) | (samples >= n_times)) > 0.5:
        raise InputError(
            f"Most onsets ({np.nanmin(onsets):g} to {np.nanmax(onsets):g}) are outside the {n_times / sfreq:g} s "
            "recording. Set --config.data.onset_unit to s, ms, us or samples."
        )
    durations = 0.0
    if duration is not None:
        duration_unit = clock.parse_time_unit(names[duration]) or ""
        durations = parse_column(duration) * sfreq * clock.SECONDS_PER.get(duration_unit, scale)
    if values := [index for index in _match_names(names, ("value",)) if index != label]:
        pairs = {(table.parse_label(row[values[0]]), text) for row, text in zip(rows, labels.tolist(), strict=True)}
        if len(pairs) == len(dict(pairs)) == len({text for _, text in pairs}):
            recording.aliases = dict(pairs)
    return Events.from_labels(labels, samples, durations).select(~np.isnan(onsets))


def _convert_to_samples(seconds: np.ndarray, recording: Recording, sfreq: float) -> np.ndarray:
    """Convert `seconds` to sample indices: on the recording's clock if most are in its range, else from its start."""
    timestamps = recording.clock
    if timestamps is None:
        return seconds * sfreq
    is_on_clock = np.mean((seconds >= timestamps[0]) & (seconds <= timestamps[-1])) > 0.5
    return clock.find_nearest_samples(timestamps, np.nan_to_num(seconds) + (0 if is_on_clock else timestamps[0]), sfreq)


def _infer_onset_scale(onsets: np.ndarray, recording: Recording, sfreq: float, name: str) -> float:
    """Return the seconds per onset unit: 1 if `onsets` fit as seconds, else the time column's unit, never samples."""
    if re.match("latency|pos", normalize_name(name)):
        raise InputError(f"Column {name!r} has no unit; set --config.data.onset_unit to s, ms, us or samples.")
    samples = _convert_to_samples(onsets, recording, sfreq)
    fits_seconds = np.mean((samples >= 0) & (samples < recording.signal.shape[-1])) > 0.5
    return 1.0 if fits_seconds else recording.clock_unit
