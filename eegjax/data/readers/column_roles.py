"""Detection of the time, marker, subject and session columns of a table."""

import re
from collections.abc import Collection

import numpy as np

from eegjax.data.options import ReadOptions
from eegjax.data.readers.columns import TIME_OF_DAY
from eegjax.data.readers.errors import make_choice_error
from eegjax.data.readers.table import MIN_SAMPLES, Table
from eegjax.data.sensors import find_non_eeg_columns

_TIME_NAME = re.compile(
    r"((lsl|unix|original|elapsed|date) ?)?(time ?(stamp)?s?|t|zeit|temps|tiempo|sec(ond)?s?|ms|millis)( .*)?|time.*"
)
# In descending priority: a marker column takes precedence over a label column.
_MARKER_NAMES = [
    re.compile(rf"({alternatives})s? ?(channel|id|code|value|value ?int|type|name|\d*)")
    for alternatives in (
        "marker",
        "trigger|trig|trg|event|stim|stimulus|stimuli|sti",
        "label|class|condition|target|cue|annotation|y",
        "element",
        "(eeg )?marker ?hardware",
    )
]
_GROUP_NAMES = {"subject": "subject|participant", "session": "session", "run": "run|block", "trial": "trial|epoch"}


def normalize_name(name: str) -> str:
    """Convert a column name to lower-case words separated by spaces."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def is_time_name(name: str) -> bool:
    return _TIME_NAME.fullmatch(normalize_name(name)) is not None


def resolve_column(names: list[str], requested: str, option: str) -> int:
    """Return the index of the column `requested`, a name or a 1-based number. `option` is named in the error."""
    for normalize in (str, str.casefold, normalize_name):
        if (key := normalize(requested)) in (keys := [normalize(name) for name in names]):
            return keys.index(key)
    if (number := re.fullmatch(r"(?:column )?(\d+)", requested)) and 1 <= int(number[1]) <= len(names):
        return int(number[1]) - 1
    raise make_choice_error(option, requested, "column", names, 40)


def find_group_columns(names: list[str], ignored: Collection[int] = ()) -> dict[str, int]:
    return {
        group: index
        for group, alternatives in _GROUP_NAMES.items()
        for index, name in enumerate(names)
        if index not in ignored and re.fullmatch(rf"({alternatives}) ?(id|no|nr|number|index)?", normalize_name(name))
    }


def _match_times_of_day(table: Table, column: int) -> list[bool]:
    return [bool(TIME_OF_DAY.search(row[column])) for row in table.head[:9]]


def find_time_column(table: Table, names: list[str], options: ReadOptions, ignored: Collection[int]) -> int | None:
    if options.time_column:
        is_disabled = options.time_column.lower() == "none"
        return None if is_disabled else resolve_column(names, options.time_column, "time_column")
    named = [index for index, name in enumerate(names) if is_time_name(name) and index not in ignored]
    named.sort(key=lambda index: "offset" in normalize_name(names[index]))
    numeric = [index for index in named if table.is_numeric(index)]
    time_of_day_columns = [index for index in range(table.width) if all(_match_times_of_day(table, index))]
    if numeric or (time_of_day_columns and (named or not table.preamble)):
        return (numeric + time_of_day_columns)[0]
    has_enough_data = len(table.head) >= MIN_SAMPLES and table.width > 1
    if table.is_numeric(0) and has_enough_data and not find_non_eeg_columns(names[:1]):
        steps = np.diff([table.parse_cell(row[0], table.first_line + n, names[0]) for n, row in enumerate(table.head)])
        step = np.median(steps)
        if step > 0 and step != 1 and np.mean(np.abs(steps - step) < 0.5 * step) > 0.95:
            return 0
    return None


def find_marker_columns(table: Table, names: list[str], options: ReadOptions, assigned: set[int | None]) -> list[int]:
    if options.labels:
        return [resolve_column(names, options.labels, "labels")]
    candidates = [index for index in range(table.width) if index not in assigned]
    auxiliary = find_non_eeg_columns(names)
    if "x" in map(normalize_name, names):
        candidates = [i for i in candidates if normalize_name(names[i]) != "y"]  # With x, y is an axis, not a label.

    def is_signal(index: int) -> bool:
        return table.is_numeric(index) and len({row[index] for row in table.head}) > max(len(table.head) // 2, 8)

    keys = {index: normalize_name(names[index]) for index in candidates}
    named = [i for pattern in _MARKER_NAMES for i in candidates if pattern.fullmatch(keys[i]) and not is_signal(i)]
    text_columns = [index for index in candidates if not table.is_numeric(index) and names[index] not in auxiliary]
    return named or [index for index in text_columns if not any(_match_times_of_day(table, index))]
