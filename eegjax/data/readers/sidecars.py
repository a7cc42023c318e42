"""Lookup of sidecar files in the directory of a recording."""

import functools
import itertools
import re
import string
from collections.abc import Iterable
from pathlib import Path

from eegjax.core.errors import InputError
from eegjax.data.entities import strip_file_suffixes
from eegjax.data.readers.edf_annotations import ANNOTATION_LABELS
from eegjax.data.readers.headers import read_edf_header

_EVENT_SUFFIXES = ("events", "event", "markers", "marker", "triggers", "labels", "label", "annotations")
TABLE_EXTENSIONS = (".csv", ".tsv", ".txt")
EVENT_TABLE_EXTENSIONS = (*TABLE_EXTENSIONS, ".xlsx")


def find_sibling(path: Path, names: Iterable[str]) -> Path | None:
    """Return the first of `names` that exists in the directory of `path`, ignoring case, or None."""
    directory = path.parent
    index = _index_directory(directory.absolute(), directory.stat().st_mtime_ns)
    for name in names:
        file = directory / name if (directory / name).is_file() else directory / index.get(name.casefold(), name)
        if file.is_file() and file != path:
            return file
    return None


@functools.lru_cache(maxsize=8)
def _index_directory(directory: Path, _mtime_ns: int) -> dict[str, str]:
    return {file.name.casefold(): file.name for file in directory.iterdir()}


def find_events_sidecar(path: Path) -> Path | None:
    """Return the events sidecar of `path`, `<name>-eve.fif` or a table such as `<name>_events.csv`, or None."""
    stem = strip_file_suffixes(path)
    stems = dict.fromkeys([stem, path.stem, re.sub(r"(?i)[ _.-](data|signals?|exg|psg)$", "", stem)])
    endings = [f"{separator}eve.fif" for separator in "-_"]
    combinations = itertools.product(_EVENT_SUFFIXES, "_-. ", (*EVENT_TABLE_EXTENSIONS, ".edf"))
    endings += [separator + suffix + extension for suffix, separator, extension in combinations]
    endings += [f"{separator}hypnogram.edf" for separator in "-_"]
    names = [name + ending for name in stems for ending in endings]
    if (file := find_sibling(path, names)) and (file.suffix.lower() != ".edf" or has_only_annotations(file)):
        return file
    if match := re.fullmatch(r"(?i)(S[CT]\d{4}\w)0-PSG\.edf", path.name):
        # In Sleep-EDF, the last letter of a hypnogram's name identifies the scorer.
        return find_sibling(path, [f"{match[1]}{letter}-Hypnogram.edf" for letter in string.ascii_uppercase])
    # An unprefixed events.csv applies only if the directory contains a single recording.
    table = find_sibling(path, map("".join, itertools.product(_EVENT_SUFFIXES, EVENT_TABLE_EXTENSIONS)))
    if table is None:
        return None
    same_format = [f for f in path.parent.iterdir() if f.suffix.lower() == path.suffix.lower() and f.name[0] != "."]
    return table if [f for f in same_format if not is_events_name(f)] == [path] else None


def has_only_annotations(path: Path) -> bool:
    """Return whether the EDF+ or BDF+ file at `path` has no signal channel."""
    try:
        return set(read_edf_header(path).labels) <= set(ANNOTATION_LABELS)
    except InputError:
        return False  # `read_file` reports the error.


def is_events_name(path: Path) -> bool:
    """Return whether `path` has the name of an events file."""
    suffixes = "|".join(_EVENT_SUFFIXES)
    pattern = rf"[_-](eve|annot)\.fif(\.gz)?$|(^|[ _.-])({suffixes})\.(csv|tsv|txt)$"
    return bool(re.search(pattern, path.name, re.IGNORECASE))
