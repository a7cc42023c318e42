"""Conversion of FieldTrip trial structs to variables with standard names."""

import re
from typing import Any

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data.names import to_text_array
from eegjax.data.options import ReadOptions
from eegjax.data.readers.errors import make_choice_error
from eegjax.data.recording import Note


def is_fieldtrip(value: Any) -> bool:
    return isinstance(value, dict) and {"trial", "label", "time"} <= value.keys()


def extract_variables(struct: dict[str, Any], options: ReadOptions, notes: list[Note]) -> dict[str, np.ndarray]:
    """Return the signal, channel names, rate and labels. `hdr`, `elec` and `cfg` describe earlier processing steps."""
    names, trials, times = to_text_array(struct["label"]), struct["trial"], struct["time"]
    if isinstance(trials, list):
        trials, times = _crop_trials([np.reshape(trial, (len(names), -1)) for trial in trials], times, notes)
    elif np.ndim(trials) < 3:
        trials = np.reshape(trials, (len(names), -1))
    times = np.ravel(times)
    variables = {"x": np.asarray(trials), "ch_names": names, "tmin": np.asarray(times[0])}
    variables["fsample"] = np.asarray(struct.get("fsample", round((len(times) - 1) / (times[-1] - times[0]), 4)))
    if "trialinfo" in struct and np.ndim(trials) == 3 and np.size(struct["trialinfo"]):
        table = np.asarray(struct["trialinfo"])
        if table.size % len(trials) or table.dtype.kind not in "fiuU":
            raise InputError(f"trialinfo must be a matrix with {len(trials)} rows. Convert it with table2array.")
        table = table.reshape(len(trials), -1)
        if not options.labels:
            variables["y"] = table[:, _find_class_column(table, notes)]
        elif match := re.fullmatch(r"(?:(?:\w+\.)?trialinfo\W*)?(\d+)\)?|(?:\w+\.)?trialinfo", options.labels):
            column = int(match[1]) - 1 if match[1] else _find_class_column(table, notes)
            if not 0 <= column < table.shape[1]:
                raise make_choice_error("labels", options.labels, "trialinfo column", range(1, table.shape[1] + 1))
            variables[options.labels] = table[:, column]
    return variables


def _crop_trials(trials: list[np.ndarray], times: list[Any], notes: list[Note]) -> tuple[np.ndarray, np.ndarray]:
    if len({trial.shape for trial in trials}) == 1 and len({float(np.ravel(time)[0]) > 0 for time in times}) > 1:
        return np.stack(trials), times[0]  # Segments of one recording, with times relative to its start.
    start, step = max(time[0] for time in times), times[0][1] - times[0][0]
    offsets = [round((start - time[0]) / step) for time in times]
    length = min(trial.shape[1] - offset for trial, offset in zip(trials, offsets, strict=True))
    if length < 2:
        offsets, length = [0] * len(trials), min(trial.shape[1] for trial in trials)
    if any(trial.shape[1] != length for trial in trials):
        notes.append(Note(f"The trials differ in time span and were cropped to their {length} common samples."))
    cropped = [trial[:, offset : offset + length] for trial, offset in zip(trials, offsets, strict=True)]
    return np.stack(cropped), times[0][offsets[0] : offsets[0] + length]


def _find_class_column(table: np.ndarray, notes: list[Note]) -> int:
    """Return the first column of repeating integers. Other columns contain reaction times or trial numbers."""
    if table.shape[1] == 1:
        return 0
    is_integer = [table.dtype.kind == "U" or (np.nan_to_num(column) % 1 == 0).all() for column in table.T]
    counts = [len(np.unique(column)) if is_valid else 0 for column, is_valid in zip(table.T, is_integer, strict=True)]
    candidates = [index for index, count in enumerate(counts) if 1 < count <= max(len(table) / 2, 2)]
    if not (candidates := candidates or [index for index, count in enumerate(counts) if count == 1]):
        raise InputError("No trialinfo column has repeating integers. Set the column, as in --config.data.labels=2.")
    notes.append(Note(f"The classes are from trialinfo column {candidates[0] + 1} (see data.labels)."))
    return candidates[0]
