"""Loading of MOABB data sets and paradigms by name."""

import dataclasses
import functools
import inspect
import os
import re
from pathlib import Path
from typing import Any
from unittest import mock

from eegjax.core.errors import InputError, make_name_error
from eegjax.data.datasets.download import CERTIFICATE_ERROR_MESSAGE, is_certificate_error
from eegjax.data.entities import RecordingEntities
from eegjax.data.names import format_list, to_text_array
from eegjax.data.options import ReadOptions
from eegjax.data.readers.vendor import from_mne
from eegjax.data.recording import Events, Note, Recording
from eegjax.data.source import Entry

_RESTING = "RestingStateToP300Adapter"
_DEFAULT_PARADIGMS = {"imagery": "MotorImagery", "p300": "P300", "ssvep": "SSVEP", "cvep": "CVEP", "rstate": _RESTING}


def list_moabb_entries(name: str, directory: Path | None, options: ReadOptions) -> list[Entry]:
    """Return one entry per subject of the MOABB data set `name`.

    `options.dataset_options` holds "paradigm" (its name), "dataset" (its arguments) and the paradigm's arguments.
    """
    try:
        from moabb import datasets, paradigms
        from moabb.datasets.base import BaseDataset
        from moabb.paradigms.base import BaseProcessing
    except ImportError as error:
        raise InputError(f"dataset=moabb:{name} needs MOABB: pip install moabb 'mne<1.14' ({error}).") from error

    settings = dict(options.dataset_options or {})
    data_set = _instantiate_class(datasets, BaseDataset, "MOABB data set", name, settings.pop("dataset", {}))
    paradigm_name = settings.pop("paradigm", _DEFAULT_PARADIGMS.get(data_set.paradigm))
    if paradigm_name in ("MotorImagery", "SSVEP") and "events" not in settings:
        settings.setdefault("n_classes", len(data_set.event_id))
    if paradigm_name == _RESTING:
        # The default window, 10 to 50 s, is longer than the trials of most of these data sets.
        settings = {"events": list(data_set.event_id), "tmin": 0, "tmax": None, **settings}
    paradigm = _instantiate_class(paradigms, BaseProcessing, "MOABB paradigm", paradigm_name, settings)
    if not paradigm.is_valid(data_set):
        raise InputError(
            f"The paradigm {paradigm_name} is not valid for {name}, a {data_set.paradigm} data set with the events "
            f"{format_list(data_set.event_id)}."
        )
    return [
        Entry(
            f"moabb:{name} subject {subject}",
            functools.partial(_read_subject, data_set, paradigm, subject, directory),
            RecordingEntities(str(subject)),
            has_groups=True,
        )
        for subject in data_set.subject_list
    ]


def _instantiate_class(module: Any, base: type, kind: str, name: Any, arguments: dict[str, Any]) -> Any:
    classes = {key: value for key, value in vars(module).items() if inspect.isclass(value) and issubclass(value, base)}
    if name not in classes:
        raise make_name_error(kind, name, classes)
    try:
        return classes[name](**arguments)
    except (TypeError, ValueError, AssertionError) as error:
        raise InputError(f"The {kind} {name} rejects the options {arguments}: {error}") from error


def _read_subject(data_set: Any, paradigm: Any, subject: int, directory: Path | None) -> Recording:
    import mne

    # MOABB's setter would rewrite the user's MNE config file. Data set paths take precedence over MNE_DATA.
    path_keys = [key for key in {*mne.get_config(), *os.environ} if re.fullmatch("MNE_DATASETS_.+_PATH", key)]
    environment = dict.fromkeys(["MNE_DATA", *path_keys], str(directory.resolve())) if directory else {}
    try:
        with mock.patch.dict(os.environ, environment), mne.use_log_level("error"):
            epochs, labels, metadata = paradigm.get_data(data_set, [subject], return_epochs=True)
    except OSError as error:
        if is_certificate_error(error):
            raise InputError(f"MOABB could not download its files: {CERTIFICATE_ERROR_MESSAGE}.") from error
        raise InputError(
            f"MOABB could not download its files: {error}. Offline, copy MOABB's download directory (mne_data) "
            "from another machine and set --config.data.path to it."
        ) from error
    if isinstance(epochs, list) or len(paradigm.filters) > 1:
        raise InputError("paradigm must have a single band; got a filter bank, which duplicates each trial.")
    recording = from_mne(epochs, ReadOptions())
    recording.tmin -= data_set.interval[0]  # MOABB counts from the trial's marker, which may precede the cue.
    events = Events.from_labels(labels, session=to_text_array(metadata["session"]), run=to_text_array(metadata["run"]))
    is_test = metadata["session"].astype(str).str.endswith("test").to_numpy(bool)
    recording.events = dataclasses.replace(events, is_test=is_test if 0 < is_test.sum() < len(is_test) else None)
    low, high = paradigm.filters[0]
    recording.notes.append(Note(f"MOABB has filtered these trials to {low}-{high} Hz (see data.dataset_options)."))
    return recording
