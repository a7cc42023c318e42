"""EEGLAB .set reader for continuous and epoched data, based on MNE."""

import dataclasses
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data import limits
from eegjax.data.names import to_text, to_text_array
from eegjax.data.options import ReadOptions
from eegjax.data.readers.array_files import load_mat
from eegjax.data.readers.errors import make_choice_error
from eegjax.data.readers.headers import check_size
from eegjax.data.readers.sidecars import find_sibling
from eegjax.data.readers.vendor import from_mne
from eegjax.data.recording import Events, Recording


def read_eeglab(path: Path, options: ReadOptions) -> Recording:
    import mne

    eeg = _load_metadata(path)
    n_trials, mne_options = int(eeg["trials"]), dataclasses.replace(options, labels=None)
    if n_trials == 1:
        raw = mne.io.read_raw_eeglab(path, preload=False, verbose="error")
        if not options.labels or options.labels.casefold() in map(str.casefold, raw.ch_names):
            return from_mne(raw, options, "uV")
        labels, latencies = _get_event_field(eeg, options.labels), _get_event_field(eeg, "latency")
        recording = from_mne(raw, mne_options, "uV")
        is_trial = (labels != "") & (latencies != "") & (_get_event_field(eeg, "type") != "boundary")
        recording.events = Events.from_labels(labels[is_trial], latencies[is_trial].astype(float) - 1)
        recording.aliases = {}
        return recording
    # By default, MNE joins all events of an epoch into one label, such as "square/rt".
    events = np.column_stack([np.arange(n_trials), np.zeros(n_trials, int), np.ones(n_trials, int)])
    epochs = mne.read_epochs_eeglab(path, events=events, event_id={"epoch": 1}, verbose="error")
    recording = from_mne(epochs, mne_options, "uV")
    recording.events, recording.aliases = Events.from_labels(_get_epoch_labels(eeg, options.labels)), {}
    return recording


def _load_metadata(path: Path) -> dict[str, Any]:
    """Validate the sizes and the .fdt file, and return the EEGLAB struct without its `data` field."""
    content = load_mat(path)
    eeg = content.get("EEG", content)
    if not isinstance(eeg, dict) or not {"nbchan", "pnts", "trials", "data"} <= eeg.keys():
        raise InputError("Not an EEGLAB file: nbchan, pnts, trials or data is missing. Change the extension to .mat.")
    shape = [int(eeg[name]) for name in ("trials", "nbchan", "pnts")]
    limits.check_count("channels", shape[1], limits.MAX_CHANNELS)
    limits.check_shape("The signal", shape)
    if isinstance(eeg["data"], str):
        name = PureWindowsPath(eeg["data"]).name
        if (data := find_sibling(path, [name, f"{path.stem}.fdt"])) is None:
            raise InputError(f"The data file {name} is missing. Put it in the directory of {path.name}.")
        check_size(data, 4 * shape[0] * shape[1] * shape[2])
    return {name: value for name, value in eeg.items() if name != "data"}


def _format_field(value: Any) -> str:
    """Convert a field value to text. MATLAB stores a missing value as an empty array, which becomes ""."""
    return to_text(np.ravel(value)[0]) if np.size(value) else ""


def _get_event_field(eeg: dict[str, Any], name: str) -> np.ndarray:
    events = eeg.get("event") if isinstance(eeg.get("event"), dict) else {}
    fields = {field.casefold(): values for field, values in (events or {}).items()}
    if name.casefold() not in fields:
        raise make_choice_error("labels", name, "event field", events or ())
    values = fields[name.casefold()]
    return np.array([_format_field(value) for value in (values if isinstance(values, list) else [values])], dtype=str)


def _get_epoch_labels(eeg: dict[str, Any], field: str | None) -> list[str]:
    """Return `field` (default: the type) of the time-locking event of each epoch."""
    epochs, count = eeg.get("epoch"), int(eeg["trials"])
    fields = {name.casefold(): values for name, values in epochs.items()} if isinstance(epochs, dict) else {}
    name = (field or "type").casefold()
    if (values := fields.get(f"event{name}", fields.get(name))) is not None:
        latencies = fields.get("eventlatency", [0] * count)
        return [_select_locking_event(*pair) for pair in zip(values, latencies, strict=True)]
    if not field and not (isinstance(eeg.get("event"), dict) and {"type", "epoch", "latency"} <= eeg["event"].keys()):
        return [""] * count
    # `epoch` is derived from `event`, and scripts often add a field to `event` only.
    texts = _get_event_field(eeg, name)
    numbers, samples = (_get_event_field(eeg, key).astype(float) - 1 for key in ("epoch", "latency"))
    samples += eeg["xmin"] * eeg["srate"] - numbers * eeg["pnts"]
    return [_select_locking_event(texts[numbers == index], samples[numbers == index]) for index in range(count)]


def _select_locking_event(values: Any, latencies: Any) -> str:
    texts = [_format_field(value) for value in values] if isinstance(values, list) else to_text_array(values).tolist()
    distances = np.abs(np.ravel(latencies).astype(float))
    return texts[distances.argmin() if len(distances) == len(texts) else 0] if texts else ""
