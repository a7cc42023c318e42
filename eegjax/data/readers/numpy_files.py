"""Readers for NumPy .npz and .npy files."""

import math
import re
from pathlib import Path

import numpy as np

from eegjax.data.options import ReadOptions
from eegjax.data.readers import competition
from eegjax.data.readers.array_files import load_npy, load_npz, read_npy_header
from eegjax.data.readers.arrays import find_role, from_variables
from eegjax.data.readers.event_tables import add_sidecar_labels
from eegjax.data.readers.sidecars import find_sibling
from eegjax.data.recording import Recording

_SIGNAL_NAME = re.compile(r"(?<![a-z])(x|data|eeg|signals?|epochs|trials)(?![a-z])", re.IGNORECASE)
_SIDECAR_NAMES = {
    "y": ("labels", "label", "y", "targets"),
    "subject": ("person", "subject", "subjects"),
    "session": ("session", "sessions"),
}


def read_npz(path: Path, options: ReadOptions) -> Recording:
    return from_variables(add_sidecar_labels(path, load_npz(path), options), options)


def find_sidecar(path: Path, role: str) -> Path | None:
    """Return the `role` sidecar of `path`: y_train.npy for X_train.npy, or name_labels.npy for name.npy."""
    aliases = _SIDECAR_NAMES[role]
    names = [f"{path.stem}{separator}{alias}.npy" for alias in aliases for separator in "_-. "]
    return find_sibling(path, names + [_SIGNAL_NAME.sub(alias, path.stem, count=1) + ".npy" for alias in aliases])


def is_sidecar(path: Path) -> bool:
    """Return whether the .npy file at `path` contains one value per trial and not a signal."""
    try:
        with path.open("rb") as stream:
            shape, dtype = read_npy_header(stream, path.stat().st_size, path.name)
    except (ValueError, OSError):
        return False  # `read_file` reports the error.
    is_named = re.search(r"(?i)(?<![a-z])(y|labels?|targets)(?![a-z])", path.stem)
    return dtype.kind in "US" or math.prod(shape) == max(shape, default=1) or bool(is_named and len(shape) < 3)


def read_npy(path: Path, options: ReadOptions) -> Recording:
    variables = {"data": load_npy(path)}
    for role in _SIDECAR_NAMES:
        if file := find_sidecar(path, role):
            variables[role] = load_npy(file)
    return competition.from_npy(path, from_variables(add_sidecar_labels(path, variables, options), options))


def read_subjects(path: Path) -> list[np.ndarray]:
    if path.suffix.lower() == ".npy":
        return [load_npy(file)] if (file := find_sidecar(path, "subject")) else []
    arrays = load_npz(path, lambda name: bool(find_role([re.sub("(?i)train|test", "", name)], "subject")))
    return [arrays[name]] if (name := find_role(arrays, "subject")) else list(arrays.values())
