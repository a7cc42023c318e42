"""Export of trials as NumPy .npz or MNE -epo.fif files that `read` can load."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.core.errors import InputError
from eegjax.core.outputs import write_output_file
from eegjax.data.trials import OPTIONAL_PER_TRIAL, Trials

UNLABELLED_EVENT = "(unlabelled)"
_NPZ_KEYS = {"onset": "onset_seconds", "code": "flash_code", "letter": "flash_letter"}
"""The .npz keys of these fields. In third-party files, the field names mean samples, classes and characters."""


def write(path: str | os.PathLike[str], trials: Trials, synthetic: bool | None = None) -> None:
    """Write trials atomically, in a format that `read` can load.

    Args:
        path: A name that ends in ".npz", or in "-epo.fif" for MNE epochs. Only .npz stores subjects, sessions, runs,
            `is_test`, onsets, codes and letters. An existing file is replaced, and a symlink is followed.
        trials: The trials to write. Their notes, filters and positions are not stored.
        synthetic: True marks the file as synthetic, so that it is read as `simulated`. Otherwise it has that mark
            only if the trials are `simulated`.

    Raises:
        InputError: If `path` has another extension, or the file cannot be written.
    """
    path = Path(path)
    name = path.name.lower()
    if not name.endswith((".npz", ".fif", ".fif.gz")) or path.is_dir():
        raise InputError(f"path must be a file name that ends in .npz or -epo.fif; got {path}.")
    try:
        with write_output_file(path) as temporary_path:
            write_file = _write_npz if name.endswith(".npz") else _write_epochs
            write_file(temporary_path, trials, synthetic or trials.simulated)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}") from error


def _write_npz(path: Path, trials: Trials, synthetic: bool) -> None:
    labels = trials.labels
    are_integers = all(_is_event_code(name.removeprefix("-")) for name in set(labels.tolist())) and "-0" not in labels
    y = labels.astype(np.int64) if are_integers else labels
    arrays: dict[str, Any] = {"x": trials.x, "y": y, "ch_names": np.array(trials.ch_names), "synthetic": synthetic}
    for name in ("sfreq", "tmin", "subject", "session", "run", "unit", *OPTIONAL_PER_TRIAL):
        if getattr(trials, name) is not None:
            arrays[_NPZ_KEYS.get(name, name)] = getattr(trials, name)
    with path.open("wb") as stream:
        np.savez(stream, allow_pickle=False, **arrays)


def _is_event_code(name: str) -> bool:
    return name.isascii() and name.isdigit() and len(name) < 10 and str(int(name)) == name


def _write_epochs(path: Path, trials: Trials, synthetic: bool) -> None:
    import mne

    labels = [label or UNLABELLED_EVENT for label in trials.labels.tolist()]
    names = [name for name in (*trials.class_names, UNLABELLED_EVENT) if name in set(labels)]
    keep_codes = all(_is_event_code(name) for name in names)
    codes = {name: int(name) if keep_codes else index + 1 for index, name in enumerate(names)}
    # FIF joins event names with semicolons, so the description carries the exact ones.
    event_id = {name.replace(";", ","): code for name, code in codes.items()}
    if len(event_id) < len(codes):
        event_id = {str(code): code for code in codes.values()}
    info = mne.create_info(list(trials.ch_names), trials.sfreq, "eeg")
    code_labels = {code: "" if name == UNLABELLED_EVENT else name for name, code in codes.items()}
    info["description"] = json.dumps({"eegjax": {"synthetic": synthetic, "unit": trials.unit, "labels": code_labels}})
    onsets = np.arange(len(trials)) * trials.x.shape[-1]
    events = np.column_stack([onsets, np.zeros_like(onsets), [codes[label] for label in labels]])
    volts = trials.x.astype(np.float64) * (1e-6 if trials.unit else 1.0)
    epochs = mne.EpochsArray(volts, info, events, trials.tmin, event_id, baseline=None, verbose="error")
    epochs.save(path, verbose="error")
