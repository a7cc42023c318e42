"""`read` and `open_source`: loading of trials from a path, an MNE object or a named data set."""

import dataclasses
import functools
import os
from pathlib import Path
from typing import Any

from eegjax.core.errors import InputError
from eegjax.data import readers
from eegjax.data.directories import find_recordings
from eegjax.data.entities import parse_path_entities
from eegjax.data.options import FORMAT_SPECIFIC_OPTIONS, ReadOptions
from eegjax.data.readers.physionet import get_event_class_names
from eegjax.data.recording import Note
from eegjax.data.source import Entry, Source
from eegjax.data.trials import Trials


def read(path: Any = None, *, require_labels: bool = True, **options: Any) -> Trials:
    """Read all the trials of a file, a directory, an MNE object or a named data set.

    It keeps the electrodes, converts to microvolts where a unit is stated, filters, extracts a trial at each event
    and resamples. `eegjax.data.inspect` previews how a file is read. The most common options are:

    - `tmin`, `tmax`: the trial window in seconds after each event, excluding `tmax`.
    - `events`: the events that are trials, with their class names, as in "T1=left,T2=right".
    - `fmin`, `fmax`, `notch`: filters in hertz. `resample`: the rate to convert to.
    - `channels`, `subjects`, `sessions`, `runs`: the subset to keep.
    - `sfreq`, `ch_names`, `unit`: metadata that the file lacks.
    - `dataset`: a public data set instead of a path.

    Args:
        path: A recording (EDF, BDF, GDF, FIF, BrainVision, EEGLAB, XDF, MATLAB, NumPy, text and others), a directory
            of them, or an MNE `Raw` or `Epochs`. Optional if `dataset` is set.
        require_labels: If False, keep unlabelled trials, and split a recording without events into consecutive windows.
        **options: The fields of `eegjax.data.ReadOptions`, which describes them all.

    Returns:
        The trials. Their `notes` list dropped trials, guessed values and suspicious signals.

    Raises:
        InputError: If a file is corrupt or lacks required metadata, an option is unknown or unsupported for it, or the
            recordings are incompatible.

    Examples:
        >>> import eegjax, numpy as np
        >>> x = np.random.default_rng(0).normal(size=(20, 3, 1000))
        >>> np.savez("trials.npz", x=x, y=[1, 2] * 10, sfreq=250, ch_names=["C3", "Cz", "C4"])
        >>> eegjax.read("trials.npz", tmin=0.5, tmax=2.5, resample=100, events="1=left,2=right")
        Trials(20 trials, 3 channels, 2 s at 100 Hz; classes: left, right)
    """
    return open_source(path, require_labels=require_labels, **options).load_all()


def open_source(path: Any = None, *, require_labels: bool = True, **options: Any) -> Source:
    """List the recordings that `read` would read, for loading one subject at a time to save memory.

    Args:
        path: A file, a directory, or an MNE `Raw` or `Epochs`. Optional if `dataset` is set.
        require_labels: If False, keep unlabelled trials, and split a recording without events into consecutive windows.
        **options: The fields of `ReadOptions`.

    Returns:
        The source, with its `subjects` and `load(subject)`.

    Raises:
        InputError: If `path` does not exist, or an option is invalid. Most file errors are raised only on loading.

    Examples:
        >>> from eegjax import data
        >>> source = data.open_source(dataset="simulated", dataset_options={"n_subjects": 2, "n_trials": 10})
        >>> {subject: len(source.load(subject)) for subject in source.subjects}
        {'sim1': 20, 'sim2': 20}
    """
    read_options = ReadOptions.from_keywords(options)
    is_path = isinstance(path, str | os.PathLike)
    if is_path and not os.fspath(path):
        path, is_path = None, False
    notes: list[Note] = []
    if read_options.dataset:
        from eegjax.data.datasets import list_dataset_entries

        directory = Path(path).expanduser() if is_path else None
        name, entries = read_options.dataset, list_dataset_entries(directory, read_options)
    elif is_path:
        name, entries = os.fspath(path), _list_path_entries(Path(path).expanduser(), read_options, notes)
    elif path is None:
        raise InputError("Neither path nor dataset is set. Set --config.data.path or --config.data.dataset.")
    else:
        from eegjax.data.readers.vendor import from_mne

        name = f"The {type(path).__name__} object"
        file_options = [*(key for key in FORMAT_SPECIFIC_OPTIONS if key != "labels"), "events_file"]
        read_options.refuse(file_options, f"{name} is not a file")
        entries = [Entry(name, functools.partial(from_mne, path, read_options))]
    if read_options.test_path:
        test_entries = _list_path_entries(Path(read_options.test_path).expanduser(), read_options, notes)
        entries = _append_test_entries(entries, test_entries)
    return Source(name, entries, read_options, require_labels=require_labels, notes=notes)


def _list_path_entries(path: Path, options: ReadOptions, notes: list[Note]) -> list[Entry]:
    try:
        is_directory = path.is_dir() and path.suffix.lower() not in readers.DIRECTORY_EXTENSIONS
        if not is_directory and not path.exists():
            raise InputError(f"{path} does not exist.")
        root, files = (path, find_recordings(path, options, notes)) if is_directory else (path.parent, [path])
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    if options.events_file and (len(files) > 1 or options.test_path):
        raise InputError(
            f"events_file={options.events_file} requires a single recording. With several, store each one's events or "
            "labels beside it, as <name>_events.csv or <name>_labels.npy."
        )
    entries = [
        Entry(
            name=file.relative_to(root).as_posix() if is_directory else str(file),
            read=functools.partial(readers.read_file, file, options),
            entities=entities,
            subjects=() if options.subject_pattern else readers.read_subject_names(file, options),
            has_groups=readers.can_contain_groups(file),
            meanings=get_event_class_names(file),
        )
        for file, entities in zip(files, parse_path_entities(root, files, options), strict=True)
    ]
    subjects = {name for entry in entries for name in entry.subjects or [entry.entities.subject]}
    if len(files) > 1 and subjects == {"1"} and not options.subject_pattern:
        notes.append(Note("The paths name no subject, so all files count as one subject (see data.subject_pattern)."))
    return entries


def _append_test_entries(training: list[Entry], tests: list[Entry]) -> list[Entry]:
    subjects = {entry.entities.subject for entry in training}
    names = {entry.name for entry in training}
    entries = [dataclasses.replace(e, entities=dataclasses.replace(e.entities, is_test=False)) for e in training]
    for entry in tests:
        # A test file without a subject is assigned to the only training subject.
        subject = min(subjects) if len(subjects) == 1 and entry.entities.subject == "1" else entry.entities.subject
        entities = dataclasses.replace(entry.entities, subject=subject, is_test=True)
        name = entry.name + " (test)" * (entry.name in names)
        entries.append(dataclasses.replace(entry, entities=entities, name=name))
    return entries
