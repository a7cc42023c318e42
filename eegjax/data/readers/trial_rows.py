"""Reader for tables with one row per trial and electrode and one column per sample, as used by EEG-GAN."""

import re
from collections import Counter

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data.names import format_list
from eegjax.data.options import ReadOptions
from eegjax.data.readers.column_roles import find_group_columns, normalize_name, resolve_column
from eegjax.data.readers.columns import read_columns
from eegjax.data.readers.table import Table
from eegjax.data.recording import GROUPS, Events, Recording

_MIN_SAMPLE_COLUMNS = 12
"""Exceeds the number of electrodes named T1, T2, ..., which match the same pattern."""


def find_sample_columns(names: list[str]) -> list[int]:
    """Return the indices of the columns Time1, Time2, ... in numeric order, or [] if the table has another layout."""
    matches = (re.fullmatch(r"(?i)(?:time|sample|t)[ _]?(\d+)", name) for name in names)
    numbers = {index: int(match[1]) for index, match in enumerate(matches) if match}
    is_series = len(numbers) >= _MIN_SAMPLE_COLUMNS and 2 * len(numbers) > len(names)
    return sorted(numbers, key=numbers.__getitem__) if is_series else []


def read_trial_rows(table: Table, names: list[str], options: ReadOptions) -> Recording:
    options.refuse(("time_column", "time_unit"), "the table has one column per sample")
    samples, groups = find_sample_columns(names), find_group_columns(names)

    def find_column(pattern: str) -> int | None:
        return next((index for index, name in enumerate(names) if re.fullmatch(pattern, normalize_name(name))), None)

    electrode = find_column("(electrode|channel|ch|sensor)( name| id)?")
    default_label = find_column("condition|label|class|target|y")
    label = resolve_column(names, options.labels, "labels") if options.labels else default_label
    keys = sorted({*groups.values(), *([] if label is None else [label])})
    columns = read_columns(table, names, samples, None, [*keys, *([] if electrode is None else [electrode])])
    n_rows = columns.signal.shape[1]
    if columns.is_truncated or not n_rows:
        raise InputError("The file is truncated: its last row is incomplete. Complete or delete that trial.")
    channel, ch_names = (np.zeros(n_rows, int), np.array(["1"])) if electrode is None else columns.texts[electrode]

    # Without a trial column, each repeated row of an electrode belongs to the next trial.
    trials: dict[tuple[int, ...], int] = {}
    occurrences: Counter[tuple[int, ...]] = Counter()
    trial = np.empty(n_rows, int)
    row_keys = zip(*(columns.texts[key][0].tolist() for key in keys), channel.tolist(), strict=True)
    for row, row_key in enumerate(row_keys):
        occurrences[row_key] += 1
        trial[row] = trials.setdefault((*row_key[:-1], occurrences[row_key]), len(trials))
    if len(trials) * len(ch_names) != n_rows:
        row = int(np.argmax(np.bincount(trial)[trial] < len(ch_names)))
        raise InputError(f"The trial in data row {row + 1} lacks one of the electrodes {format_list(ch_names)}.")
    signal = np.empty((len(trials), len(ch_names), len(samples)), np.float32)
    signal[trial, channel] = columns.signal.T
    first_rows = np.unique(trial, return_index=True)[1]
    trial_groups = {group: columns.get_labels(groups[group], first_rows) for group in GROUPS if group in groups}
    labels = [""] * len(trials) if label is None else columns.get_labels(label, first_rows)
    channels = tuple(f"ch{name}" if name.isdecimal() else name for name in ch_names.tolist())
    return Recording(signal, None, channels, Events.from_labels(labels, **trial_groups), notes=table.get_notes(options))
