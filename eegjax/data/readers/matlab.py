"""MATLAB reader for the classic format and v7.3 (HDF5)."""

import dataclasses
from pathlib import Path

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data.names import format_list, to_text_array
from eegjax.data.options import ReadOptions
from eegjax.data.readers import competition, fieldtrip
from eegjax.data.readers.array_files import flatten_structs, load_mat, read_variable_names
from eegjax.data.readers.arrays import find_role, from_variables
from eegjax.data.readers.event_tables import add_sidecar_labels
from eegjax.data.recording import Note, Recording

_MAX_LABEL_FILE_BYTES = 2**18


def read_mat(path: Path, options: ReadOptions) -> Recording:
    content = load_mat(path)
    if options.signal is None and (recording := competition.from_mat(path, content, options)):
        options.refuse(("axes",) if options.events_file else ("axes", "labels"), "the file has a known layout")
        return recording
    notes: list[Note] = []
    variables = dict(flatten_structs(content))
    for name in [name for name in variables if name.endswith("chanlocs.labels")]:
        variables["ch_names"] = variables.pop(name)
    requested = [name for name in content if options.signal in (None, name, f"{name}.trial")]
    if fieldtrip.is_fieldtrip(content):
        variables = fieldtrip.extract_variables(content, options, notes)
    elif structs := [name for name in requested if fieldtrip.is_fieldtrip(content[name])]:
        if len(structs) > 1:
            raise InputError(f"signal is ambiguous; set --config.data.signal to one of: {format_list(structs)}.")
        top_level = {name: array for name, array in variables.items() if "." not in name or name == options.labels}
        variables = top_level | fieldtrip.extract_variables(content[structs[0]], options, notes)
        options = dataclasses.replace(options, signal="x")
    recording = from_variables(add_sidecar_labels(path, variables, options), options, first_index=1)
    recording.notes += notes
    return recording if options.ch_names else competition.from_speller(content, recording)


def has_only_labels(path: Path) -> bool:
    """Return whether `path` is a label sidecar. The BCI competitions name these like their signal files."""
    if path.stat().st_size > _MAX_LABEL_FILE_BYTES:
        return False
    arrays = dict(flatten_structs(load_mat(path)))
    has_labels = find_role(arrays, "labels") or "true_y" in arrays
    return bool(has_labels) and all(array.ndim < 2 for array in arrays.values())


def read_subjects(path: Path) -> list[np.ndarray]:
    name = find_role(read_variable_names(path), "subject")
    return [to_text_array(array) for _, array in flatten_structs(load_mat(path, [name]))] if name else []
