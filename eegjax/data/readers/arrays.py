"""Identification of the signal, labels and axis order among the named arrays of NumPy and MATLAB files."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from eegjax.core.errors import InputError, OptionError
from eegjax.data.names import format_list, to_text_array
from eegjax.data.options import ReadOptions, normalize_unit, parse_positive_number
from eegjax.data.readers import flashes
from eegjax.data.readers.array_axes import infer_axes, reorder_axes
from eegjax.data.readers.array_rows import extract_auxiliary_rows, parse_row_number
from eegjax.data.readers.errors import make_choice_error
from eegjax.data.readers.markers import extract_marker_events
from eegjax.data.recording import GROUPS, Events, Note, Recording
from eegjax.data.trials import broadcast_flags, broadcast_texts, concatenate_letter_indices

# Variable names by role, in descending priority; compared without case and underscores.
ROLES = {
    "signal": ("x", "data", "eeg", "eegdata", "signal", "signals", "epochs", "trials", "samples", "cnt", "image"),
    "labels": ("y", "labels", "label", "classlabel", "classlabels", "targets", "target", "class", "classes", "markers",
               "marker", "triggers", "trigger", "trig", "stim", "events", "condition", "conditions"),
    "onsets": ("onsets", "onset", "pos", "positions", "latency", "latencies", "eventsamples"),
    "sfreq": ("sfreq", "fs", "srate", "samplingrate", "samplerate", "fsample", "samplingfrequency", "sr", "rate"),
    "ch_names": ("chnames", "channelnames", "channels", "chanlabels", "channellabels", "clab", "electrodes", "chans"),
    "class_names": ("classnames", "classname"),
    "subject": ("subject", "subjects", "subjectid", "subjectids", "person", "participant"),
    "session": ("session", "sessions", "sessionid"),
    "run": ("run", "runs"),
    "is_test": ("istest",),
    "seconds": ("onsetseconds",),
    "code": ("flashcode",),
    "letter": ("flashletter",),
    "unit": ("unit", "units"),
    "tmin": ("tmin",),
    "synthetic": ("synthetic",),
}  # fmt: skip
_SPLIT = re.compile(r"(?i)^(train|test)_?(?=.)|(?<=.)_?(train|test)$")


def find_role(names: Any, role: str) -> str | None:
    """Return the variable in `names` that has `role`, or None. Struct fields match by their last component."""
    keys = {name: re.sub(r"[_ ]", "", name.rpartition(".")[2].casefold()) for name in names}
    by_depth = sorted(keys, key=lambda name: name.count("."))
    return next((name for alias in ROLES[role] for name in by_depth if keys[name] == alias), None)


def from_variables(variables: Mapping[str, np.ndarray], options: ReadOptions, first_index: int = 0) -> Recording:
    """Build a recording from `variables`. `first_index` is the index of the first sample: 1 in MATLAB."""
    if options.signal is None and (splits := _split_variables(variables)):
        return _concatenate_splits(*(from_variables(split, options, first_index) for split in splits))
    states = flashes.find_speller_states(variables, options)
    if states and (speller := _read_speller(variables, states, options)):
        return speller

    def get_variable(role: str) -> Any:
        return variables.get(find_role([name for name in variables if name != signal_name], role) or "")

    signal_name = _find_signal_name(variables, options)
    signal = variables[signal_name]
    while signal.ndim > (len(options.axes) if options.axes else 3) and 1 in signal.shape:
        signal = signal.squeeze(signal.shape.index(1))  # E.g. the network input shape (trials, 1, channels, times).
    names, rate, unit = get_variable("ch_names"), get_variable("sfreq"), get_variable("unit")
    ch_names = tuple(to_text_array(names).tolist()) if names is not None and names.dtype.kind in "US" else None
    is_continuous = set(options.axes) == {"channels", "times"} if options.axes else signal.ndim == 2
    is_row = is_continuous and _selects_row(options, variables, ch_names or options.ch_names, min(signal.shape))
    labels = None if is_row else _find_labels(variables, signal_name, options)
    onsets = get_variable("onsets") if signal.ndim == 2 else None
    if labels is not None and signal.ndim == 2 and labels.ndim == 2 and labels.shape[1] in (2, 3) and onsets is None:
        onsets, labels = labels[:, 0].astype(float), labels[:, -1]  # MNE-style rows of (sample, ..., code).
    elif labels is not None:
        labels = _flatten_labels(labels, signal.shape)
    sfreq = None if rate is None else parse_positive_number("sfreq", np.unique(rate))
    notes: list[Note] = []
    count = None if labels is None or onsets is not None else len(labels)
    axes = options.axes or infer_axes(signal_name, signal.shape, count, ch_names or options.ch_names, options, notes)
    ordered, indices = reorder_axes(signal, axes)
    recording = Recording(
        signal=ordered,
        sfreq=sfreq,
        ch_names=ch_names,
        unit=normalize_unit(unit.flat[0]) if unit is not None and unit.size else None,
        tmin=0.0 if get_variable("tmin") is None else float(get_variable("tmin").item()),
        simulated=get_variable("synthetic") is not None and bool(get_variable("synthetic").all()),
        notes=notes,
    )
    if ch_names is not None and len(ch_names) != recording.signal.shape[-2]:
        raise OptionError(f"Expected {recording.signal.shape[-2]} channel names; got {len(ch_names)}.", "axes")

    if not recording.is_epoched:
        extract_auxiliary_rows(recording, signal if axes[0] == "channels" else signal.T, options, labels is not None)
    if "classes" in indices:
        n_classes = signal.shape[axes.index("classes")]
        labels = get_variable("class_names") if labels is None else labels
        if labels is not None and labels.size != n_classes:
            raise OptionError(f"Expected {n_classes} labels, one per class in axes; got {labels.size}.", "axes")
        names = np.arange(n_classes) + first_index if labels is None else labels.ravel()
        recording.events = Events.from_labels(names[indices["classes"]])
    elif recording.is_epoched:
        n_trials = len(recording.signal)
        if labels is not None and len(labels) != n_trials:
            raise OptionError(f"Expected {n_trials} labels, one per trial; got {len(labels)}.", "axes")
        class_names = get_variable("class_names")
        labels = np.full(n_trials, "") if labels is None else _map_class_names(labels, class_names, first_index)
        recording.events = Events.from_labels(labels)
    elif labels is not None and onsets is not None:
        if onsets.size != len(labels):
            raise InputError(f"Expected {onsets.size} labels, one per onset; got {len(labels)}.")
        if np.any(onsets % 1 != 0):
            raise InputError("Onsets must be integer samples. For seconds, pass a table as --config.data.events_file.")
        recording.events = Events.from_labels(labels, onsets.ravel() - first_index)
    elif labels is not None:
        if len(labels) != ordered.shape[-1]:
            raise OptionError(f"Expected onsets or {ordered.shape[-1]} per-sample labels; got {len(labels)}.", "axes")
        values, codes = np.unique(labels, return_inverse=True)
        if not options.axes and np.count_nonzero(np.diff(codes)) > 0.3 * len(codes):
            raise InputError(
                f"{signal_name} must have shape (trials, channels, times); got {signal.shape}. For single-channel "
                "trials, set --config.data.axes=trials,times."
            )
        recording.events = extract_marker_events(codes, to_text_array(values), options, notes)

    n_events = len(recording.events)
    group_arrays = {name: array for name in GROUPS if (array := get_variable(name)) is not None}
    groups = {name: broadcast_texts(name, array, n_events) for name, array in group_arrays.items()}
    for axis, group in (("sessions", "session"), ("blocks", "run")):
        if axis in indices:
            groups[group] = to_text_array(indices[axis] + 1)
    if any((texts == "").any() for texts in groups.values()):
        raise InputError(f"{format_list(groups)} must have a value for every trial; got empty or NaN values.")
    if get_variable("is_test") is not None:
        groups["is_test"] = broadcast_flags("is_test", get_variable("is_test"), n_events)
    for role, dtype in (("seconds", float), ("code", str), ("letter", np.int64)):
        if (array := get_variable(role)) is not None:
            if array.size != n_events:
                raise InputError(f"{find_role(variables, role)} must have {n_events} values; got {array.size}.")
            groups[role] = to_text_array(array) if dtype is str else array.ravel().astype(dtype)
    recording.events = Events(**{**vars(recording.events), **groups})
    return recording


def _read_speller(variables: Mapping[str, np.ndarray], names: list[str], options: ReadOptions) -> Recording | None:
    """Read exported BCI2000 signal and states: continuous, or one segment per letter as in BCI Competition III."""
    shape = variables[names[0]].squeeze().shape
    non_states = {name: array for name, array in variables.items() if array.squeeze().shape != shape}
    signal = non_states[_find_signal_name(non_states, options)]
    states = [np.nan_to_num(variables[name].ravel()).astype(np.int64) for name in names]
    breaks: tuple[int, ...] = ()
    if len(shape) == 2 and signal.shape[:-1] == shape:
        signal, breaks = signal.reshape(-1, signal.shape[-1]), tuple(range(shape[1], len(states[0]), shape[1]))
        states[2:] = [np.where(np.arange(len(states[0])) % shape[1] == shape[1] - 1, 0, 2)]
        options = dataclasses.replace(options, axes=("times", "channels"))
    if signal.ndim != 2 or len(states[0]) not in signal.shape:
        return None
    metadata = {key: non_states[key] for role in ("sfreq", "ch_names", "unit") if (key := find_role(non_states, role))}
    array_options = dataclasses.replace(options, signal="x", labels="y")
    recording = from_variables({**metadata, "x": signal, "y": 0 * states[0]}, array_options)
    recording.breaks = breaks
    return recording if flashes.set_from_states(recording, *states) else None


def _selects_row(options: ReadOptions, variables: Mapping[str, Any], names: tuple[str, ...] | None, count: int) -> bool:
    """Return whether `options.labels` refers to a channel of the signal and not to a variable."""
    if not options.labels or options.labels in variables:
        return False
    return options.labels.casefold() in map(str.casefold, names or ()) or 1 <= parse_row_number(options.labels) <= count


def _format_variables(variables: Mapping[str, np.ndarray]) -> str:
    return format_list(f"{name} {array.shape}" for name, array in variables.items())


def _find_signal_name(variables: Mapping[str, np.ndarray], options: ReadOptions) -> str:
    numeric = {name: a for name, a in variables.items() if a.dtype.kind in "fiu" and a.ndim >= 2}
    if options.signal:
        if options.signal not in numeric:
            message = f"signal={options.signal!r} must be a real array (ndim >= 2): {_format_variables(variables)}."
            raise OptionError(message, "signal")
        return options.signal
    # g.tec names the signal y and the labels trig.
    is_gtec = "trig" in variables and "y" in numeric and variables["trig"].size in numeric["y"].shape
    candidates = {name: array for name, array in numeric.items() if name != options.labels}
    label_names = [n for n, array in candidates.items() if find_role([n], "labels") and not _has_signal_values(array)]
    numeric = {name: array for name, array in candidates.items() if is_gtec or name not in label_names}
    largest = max((array.size for array in numeric.values()), default=0)
    large = [name for name, array in numeric.items() if array.size * 10 >= largest]
    if name := find_role(large, "signal") or (large[0] if len(large) == 1 else None):
        if not (homonyms := [n for n in large if n != name and n.rpartition(".")[2] == name.rpartition(".")[2]]):
            return name
        large = [name, *homonyms]
    if not large:
        expected = "a real array of shape (trials, channels, times) or (channels, times)"
        raise InputError(f"The signal must be {expected}; got {_format_variables(variables)}.")
    raise InputError(f"signal is ambiguous; set --config.data.signal to one of: {format_list(large)}.")


def _has_signal_values(array: np.ndarray) -> bool:
    return array.dtype.kind == "f" and sorted(array.shape)[-2] > 1 and np.mean(array.flat[:10_000] % 1 > 0) > 0.5


def _find_labels(variables: Mapping[str, np.ndarray], signal_name: str, options: ReadOptions) -> np.ndarray | None:
    if options.labels:
        if options.labels not in variables:
            raise make_choice_error("labels", options.labels, "variable", variables)
        return variables[options.labels]
    arrays = {name: array for name, array in variables.items() if name != signal_name}
    if name := find_role(arrays, "labels"):
        return arrays[name]
    if "classes" in (options.axes or ()):
        return None
    unnamed = [name for name in arrays if not any(find_role([name], role) for role in ROLES)]
    vectors = [n for n in unnamed if 1 < arrays[n].size == max(arrays[n].shape, default=0)]
    shape = variables[signal_name].shape
    candidates = [name for name in vectors if arrays[name].size in shape and _has_repeated_values(arrays[name])]
    if len(candidates) > 1:
        raise InputError(f"labels is ambiguous; set --config.data.labels to one of: {format_list(candidates)}.")
    return arrays[candidates[0]] if candidates else None


def _has_repeated_values(values: np.ndarray) -> bool:
    """Return whether at most half of `values` are distinct, which holds for labels but not for times or indices."""
    return len(np.unique(values)) <= values.size / 2


def _flatten_labels(labels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if labels.size == max(labels.shape, default=1):
        return labels.ravel()
    if labels.ndim == 2 and labels.dtype.kind in "fiub" and np.isin(labels, (0, 1)).all():
        for axis in (1, 0):
            if (labels.sum(axis=axis) == 1).all() and labels.shape[1 - axis] in shape:
                return labels.argmax(axis=axis)
    raise InputError(f"labels must be a vector with one value per trial, or one-hot; got shape {labels.shape}.")


def _map_class_names(labels: np.ndarray, class_names: np.ndarray | None, first_index: int) -> np.ndarray:
    """Replace `labels` with `class_names` if they are 0-based or 1-based indices into it."""
    if class_names is None or labels.dtype.kind not in "fiu":
        return labels
    names = to_text_array(class_names)
    for first in (first_index, 1 - first_index):
        if set(np.unique(labels).tolist()) == set(range(first, first + len(names))):
            return names[labels.astype(int) - first]
    return labels


def _split_variables(variables: Mapping[str, np.ndarray]) -> list[dict[str, np.ndarray]] | None:
    """Return the training and the test variables of a file with x_train, y_train, x_test and y_test, or None."""
    splits: dict[str, dict[str, np.ndarray]] = {"train": {}, "test": {}}
    common = {}
    for name, array in variables.items():
        if (match := _SPLIT.search(name)) and not find_role([name], "is_test"):
            splits[(match[1] or match[2]).lower()][_SPLIT.sub("", name).lstrip("._")] = array
        else:
            common[name] = array
    if all(any(a.ndim >= 3 or (a.ndim == 2 and _has_signal_values(a)) for a in s.values()) for s in splits.values()):
        return [{**common, **split} for split in splits.values()]
    return None


def _concatenate_splits(train: Recording, test: Recording) -> Recording:
    axis = 0 if train.is_epoched else 1
    if np.delete(train.signal.shape, axis).tolist() != np.delete(test.signal.shape, axis).tolist():
        raise InputError(f"Training and test shapes must match; got {train.signal.shape} and {test.signal.shape}.")
    if not train.is_epoched:
        length = train.signal.shape[1]
        test.events = dataclasses.replace(test.events, onset=test.events.onset + length)
        train.breaks, train.clock = (*train.breaks, length, *(length + sample for sample in test.breaks)), None
        for split, session in ((train, "train"), (test, "test")):
            if split.events.session is None:
                split.events = dataclasses.replace(split.events, session=np.full(len(split.events), session))
    pairs = {name: (values, getattr(test.events, name)) for name, values in vars(train.events).items()}
    fields = {name: np.concatenate(pair) for name, pair in pairs.items() if pair[0] is not None and pair[1] is not None}
    if "letter" in fields:
        fields["letter"] = concatenate_letter_indices(pairs["letter"])
    fields["is_test"] = np.repeat([False, True], [len(train.events), len(test.events)])
    train.signal, train.events = np.concatenate([train.signal, test.signal], axis), Events(**fields)
    return train
