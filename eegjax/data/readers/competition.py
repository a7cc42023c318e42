"""Readers for BCI Competition IV 2a and 2b (GDF, BNCI Horizon, course copies) and BCI Competition III IVa."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data.names import to_text_array
from eegjax.data.options import ReadOptions
from eegjax.data.readers.array_files import load_mat, read_variable_names
from eegjax.data.readers.sidecars import find_sibling
from eegjax.data.recording import Events, Note, Recording

EEG_2A = ("Fz", "FC3", "FC1", "FCz", "FC2", "FC4", "C5", "C3", "C1", "Cz", "C2", "C4", "C6", "CP3", "CP1", "CPz",
          "CP2", "CP4", "P1", "Pz", "P2", "POz")  # fmt: skip
_EOG = ("EOG1", "EOG2", "EOG3")
_CHANNELS = {22: EEG_2A, 25: EEG_2A + _EOG, 6: ("C3", "Cz", "C4", *_EOG)}
_SPELLER_CHANNELS = ("Fz", "Cz", "P3", "Pz", "P4", "PO7", "Oz", "PO8")
_CUE_DELAY = {25: 500, 6: 750}
"""The samples from trial start to cue, by channel count: 25 for 2a, 6 for 2b."""
CUE_CLASS_NAMES = {"769": "left_hand", "770": "right_hand", "771": "feet", "772": "tongue"}
_TRIAL_START, _UNKNOWN_CUE, _REJECTED, _NEW_RUN = "768", "783", "1023", "32766"
_RUN_GAP = 100
# Published scores include the rejected trials.
_DEFAULTS = {"tmax": 4.0, "rejected": "keep", "nan": "drop"}
_CUE_CODES = {meaning: code for code, meaning in CUE_CLASS_NAMES.items()}


def from_gdf(path: Path, recording: Recording, options: ReadOptions) -> Recording:
    """Return `recording` with only its cues as events if it is from 2a or 2b, otherwise unchanged."""
    events, n_channels = recording.events, len(recording.signal)
    cues = events.select(np.isin(events.label, [*CUE_CLASS_NAMES, _UNKNOWN_CUE]))
    starts = events.onset[events.label == _TRIAL_START]
    if options.labels or n_channels not in _CUE_DELAY or recording.sfreq != 250 or not len(cues) or not starts.size:
        return recording
    if not any("EOG" in name for name in recording.ch_names or ()):
        return recording
    trial_starts = starts[np.maximum(np.searchsorted(starts, cues.onset, "right") - 1, 0)]
    run_starts = np.unique(events.onset[events.label == _NEW_RUN])
    runs = np.searchsorted(run_starts, cues.onset, "right")
    labels = np.where(cues.label == _UNKNOWN_CUE, "", cues.label)
    if (labels == "").any():
        name = f"{path.stem}.mat"
        if label_file := _load_label_file(path, name, "classlabel", len(cues), options):
            labels = to_text_array(label_file["classlabel"].astype(int) + int(_TRIAL_START))
        else:
            recording.missing_labels = f"The cues are unlabelled. Put the label file {name} in the same directory."
    is_rejected = np.isin(trial_starts, events.onset[events.label == _REJECTED])
    run_names = to_text_array(np.unique(runs, return_inverse=True)[1] + 1)
    recording.events = Events.from_labels(labels, cues.onset, rejected=is_rejected, run=run_names)
    recording.breaks = tuple(edge for start in run_starts.tolist() for edge in _find_run_gap(recording.signal, start))
    recording.ch_names, recording.auxiliary = _CHANNELS[n_channels], {}
    recording.aliases, recording.defaults = _CUE_CODES, _DEFAULTS
    return recording


def _find_run_gap(signal: np.ndarray, run_start: int) -> tuple[int, ...]:
    """Return the bounds of the padding between two runs, which MNE reads as each channel's minimum value."""
    first = max(run_start - 2 * _RUN_GAP, 0)
    window = signal[:, first : run_start + 2 * _RUN_GAP]
    repeats = np.flatnonzero(((window[:, 1:] == window[:, :-1]) | np.isnan(window[:, 1:])).all(axis=0))
    return (first + int(repeats[0]), first + int(repeats[-1]) + 2) if repeats.size > _RUN_GAP // 2 else (run_start,)


def _load_label_file(path: Path, name: str, variable: str, count: int, options: ReadOptions) -> dict[str, np.ndarray]:
    """Return the variables of the label file `name` of `path`, or {} if there is none. `count` is the cue count."""
    directories = ("", "true_labels/", "labels/", "../true_labels/", "../labels/")
    siblings = (find_sibling(path, [directory + name]) for directory in directories)
    files = [Path(options.events_file).expanduser()] if options.events_file else list(siblings)
    for file in filter(None, files):
        if variable in read_variable_names(file):
            content = {key: np.ravel(value) for key, value in load_mat(file).items()}
            if content[variable].size != count:
                raise InputError(f"Expected {count} labels in {file.name}, one per cue; got {content[variable].size}.")
            return content
        if options.events_file:
            raise InputError(f"events_file {file} must contain the label variable {variable!r}.")
    return {}


def from_mat(path: Path, content: dict[str, Any], options: ReadOptions) -> Recording | None:
    """Return the recording in the MATLAB variables `content` if they have a known layout, otherwise None."""
    if {"cnt", "mrk", "nfo"} <= content.keys():
        return _read_berlin(path, content, options)
    if {"image", "type"} <= content.keys() and np.ndim(content["image"]) == 3 and 25 in content["image"].shape:
        return _read_slices(content["image"], np.ravel(content["type"]))
    runs = content.get("data")
    if isinstance(runs, dict) and isinstance(runs.get("X"), list):
        runs = [dict(zip(runs, values, strict=True)) for values in zip(*runs.values(), strict=True)]
    runs = runs if isinstance(runs, list) else [runs]
    if runs and all(isinstance(run, dict) and {"X", "trial", "y", "fs"} <= run.keys() for run in runs):
        return _read_bnci(path, runs)
    return None


def _count_values(values: Any) -> int:
    return 0 if values is None else np.size(values)


def _read_bnci(path: Path, runs: list[dict[str, Any]]) -> Recording | None:
    runs = [run for run in runs if _count_values(run["trial"])]  # Runs without trials are calibration runs.
    if not runs:
        raise InputError("At least one run in the variable 'data' must have trials; got none.")
    n_channels, sfreq = runs[0]["X"].shape[1], float(runs[0]["fs"])
    is_competition = n_channels in _CUE_DELAY and sfreq == 250
    if not is_competition and any(_count_values(run["y"]) != _count_values(run["trial"]) for run in runs):
        return None
    offsets = np.cumsum([0, *(len(run["X"]) for run in runs)])
    signal = np.empty((n_channels, offsets[-1]), np.float32)
    onsets, codes, rejected, numbers = [], [], [], []
    for number, (run, offset) in enumerate(zip(runs, offsets, strict=False), start=1):
        count = _count_values(run["trial"])
        if _count_values(run["y"]) != count:
            raise InputError(f"Run {number} must have {count} labels, one per trial; got {_count_values(run['y'])}.")
        signal[:, offset : offsets[number]] = run["X"].T
        cue_delay = _CUE_DELAY[n_channels] if is_competition else 0
        onsets.append(np.ravel(run["trial"]).astype(np.int64) - 1 + offset + cue_delay)
        codes.append(np.ravel(run["y"]))
        has_artifacts = _count_values(run.get("artifacts")) == count
        rejected.append(np.ravel(run["artifacts"]) != 0 if has_artifacts else np.zeros(count, bool))
        numbers.append(np.full(count, number))
    labels, aliases = _map_class_names(np.concatenate(codes), runs[0].get("classes"))
    run_numbers = np.concatenate(numbers)
    groups = {"run": to_text_array(run_numbers)}
    if n_channels == 6 and (match := re.fullmatch(r"B\d\d([TE])", path.stem.upper())):
        # In 2b, each struct is a session: three for training, then two for evaluation.
        sessions = [f"{n + 3 * (match[1] == 'E'):02d}{match[1]}" for n in run_numbers]
        groups = {"session": np.array(sessions)}
    return Recording(
        signal,
        sfreq,
        _CHANNELS[n_channels] if is_competition else None,
        Events.from_labels(labels, np.concatenate(onsets), rejected=np.concatenate(rejected), **groups),
        unit="uV",
        breaks=tuple(offsets[1:-1].tolist()),
        aliases={**{name.replace(" ", "_"): name for name in aliases.values()}, **aliases},
        defaults=_DEFAULTS if is_competition else {},
    )


def _map_class_names(codes: np.ndarray, names: Any) -> tuple[np.ndarray, dict[str, str]]:
    """Convert 1-based `codes` to class `names`. Return the labels and the mapping from code to name."""
    by_code = {str(code): name for code, name in enumerate(to_text_array(names).tolist(), start=1) if name}
    texts = to_text_array(codes).tolist()
    if not set(texts) <= {*by_code, ""}:
        by_code = {}
    return np.array([by_code.get(text, text) for text in texts]), by_code


def _read_berlin(path: Path, content: dict[str, Any], options: ReadOptions) -> Recording:
    markers, info = content["mrk"], content["nfo"]
    codes = np.ravel(markers["y"]).astype(float)
    is_test, message = np.isnan(codes), ""
    if is_test.any():
        name = f"true_labels_{re.sub('(?i)^data_set_IVa_', '', path.stem)}.mat"
        if label_file := _load_label_file(path, name, "true_y", len(codes), options):
            if not np.array_equal(label_file["true_y"][~is_test], codes[~is_test]):
                raise InputError(f"true_y in {name} differs from the training labels: it is from another subject.")
            codes = label_file["true_y"]
        else:
            message = f"The test trials are unlabelled. Put {name} in the same directory."
    labels, aliases = _map_class_names(codes, markers.get("className"))
    signal = np.require(content["cnt"].T, np.float32, ["C", "W"])
    signal *= np.float32(0.1)
    split = is_test if is_test.any() and not message else None
    return Recording(
        signal,
        float(info["fs"]),
        tuple(to_text_array(info["clab"]).tolist()),
        Events.from_labels(labels, np.ravel(markers["pos"]).astype(np.int64) - 1, is_test=split),
        unit="uV",
        aliases=aliases,
        defaults={"tmax": 3.5},
        missing_labels=message,
    )


def _read_slices(image: np.ndarray, types: np.ndarray) -> Recording:
    labels = types[np.isin(types, [int(code) for code in CUE_CLASS_NAMES])]
    # MATLAB's order is (times, channels, trials).
    signal = image if image.shape[0] == len(labels) != image.shape[2] else image.T
    if len(signal) != len(labels):
        raise InputError(f"`type` must have one cue per trial of `image`: expected {len(signal)}, got {len(labels)}.")
    signal = np.require(signal, np.float32, ["C", "W"])
    return _set_course_copy_metadata(Recording(signal, None, events=Events.from_labels(labels)))


def from_speller(content: dict[str, Any], recording: Recording) -> Recording:
    """Set the channel names and unit of BNCI 2015-003 (Guger et al. 2009) if `content` has that layout."""
    structs = [value for name, value in content.items() if re.fullmatch(r"s\d+", name) and isinstance(value, dict)]
    shapes = [np.shape(struct.get(split, ()))[:1] for struct in structs for split in ("train", "test")]
    has_layout = shapes == [(11,), (11,)]
    if has_layout and not recording.is_epoched and len(recording.signal) == 8 and recording.ch_names is None:
        recording.ch_names, recording.unit, recording.defaults = _SPELLER_CHANNELS, "uV", {"tmax": 0.8}
    return recording


def from_npy(path: Path, recording: Recording) -> Recording:
    """Set the sampling rate and channels of 2a if `path` is the course copy X_train_valid.npy or X_test.npy."""
    has_shape = recording.signal.shape[1:] in ((22, 1000), (25, 1000))
    has_name = path.stem.lower() in ("x_train_valid", "x_test")
    if has_shape and has_name and set(recording.events.label) <= set(CUE_CLASS_NAMES):
        recording.events = dataclasses.replace(recording.events, session=np.full(len(recording.events), "1T"))
        return _set_course_copy_metadata(recording)
    return recording


def _set_course_copy_metadata(recording: Recording) -> Recording:
    recording.sfreq, recording.ch_names, recording.unit = 250.0, _CHANNELS[recording.signal.shape[1]], "uV"
    recording.aliases, recording.defaults = _CUE_CODES, {"nan": "drop"}
    text = "This course copy of 2a likely has only training sessions; its scores do not compare with published ones."
    recording.notes.append(Note(text))
    return recording
