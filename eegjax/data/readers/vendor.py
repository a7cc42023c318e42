"""Conversion of MNE objects to recordings, the last step for every format that MNE reads."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data import limits
from eegjax.data.montages import parse_positions
from eegjax.data.names import format_list
from eegjax.data.options import MICROVOLTS_PER, ReadOptions
from eegjax.data.readers.errors import make_choice_error
from eegjax.data.readers.headers import has_fif_epochs
from eegjax.data.readers.triggers import add_triggers, find_trigger_channels
from eegjax.data.recording import Events, Note, Recording
from eegjax.data.sensors import TRIGGER

_BLOCK_VALUES = 2**20
_BRAIN_TYPES = ("eeg", "ecog", "seeg", "dbs", "csd")
_BREAK = re.compile(r"((bad|edge)[ _])?boundary|new segment/.*|bad_acq_skip", re.IGNORECASE)
# Lower-case "bad" without a suffix may be a class name.
_BAD = re.compile(r"BAD|(?i:bad_.*|bad boundary)|BAD .*")
_COMMENT = re.compile(r"(comment|syncstatus|/muse)/.*|record(ing)? (start|end)s?|impedance", re.IGNORECASE)


def read_fif(path: Path, options: ReadOptions) -> Recording:
    import mne

    if has_fif_epochs(path):
        return from_mne(mne.read_epochs(path, preload=False, proj=False, verbose="error"), options)
    return from_mne(mne.io.read_raw_fif(path, verbose="error"), options)


def from_mne(
    instance: Any, options: ReadOptions, unit: str | None = "V", gains: Any = None, get_codes: Any = None
) -> Recording:
    """Copy the MNE `Raw` or `Epochs` `instance` to a recording in `unit`, the unit stored in its file.

    `gains` converts each channel to `unit` if MNE's values are not volts. `get_codes(name, values)` returns the stored
    values of a trigger channel if MNE's `values` differ from them.
    """
    import mne

    if not isinstance(instance, mne.io.BaseRaw | mne.BaseEpochs):
        expected, actual = "a path or an MNE Raw or Epochs", type(instance).__name__
        raise InputError(f"Expected {expected}; got {actual}. For arrays, use eegjax.data.from_arrays.")
    limits.check_count("channels", len(instance.ch_names), limits.MAX_CHANNELS)
    metadata = _parse_eegjax_metadata(instance.info)
    if metadata and metadata.get("unit") is None:
        unit = None
    if gains is None:
        gains = 1e6 / MICROVOLTS_PER[unit] if unit else 1.0
    gains = np.broadcast_to(gains, len(instance.ch_names))[:, None]
    types = dict(zip(instance.ch_names, instance.get_channel_types(), strict=True))
    # mne.create_info assigns the type "misc" by default.
    electrode_types = _BRAIN_TYPES if set(types.values()) & set(_BRAIN_TYPES) else ("misc",)
    recording = Recording(
        signal=np.empty(0),
        sfreq=float(instance.info["sfreq"]),
        ch_names=tuple(instance.ch_names),
        unit=unit,
        auxiliary=dict.fromkeys(instance.info["bads"], "marked as bad")
        | {name: f"of the type {kind}" for name, kind in types.items() if kind not in electrode_types},
        simulated=bool(metadata.get("synthetic")),
    )
    electrodes = [channel for channel in instance.info["chs"] if types[channel["ch_name"]] in electrode_types]
    recording.positions = parse_positions([c["ch_name"] for c in electrodes], [c["loc"][:3] for c in electrodes])
    if isinstance(instance, mne.BaseEpochs):
        _fill_from_epochs(recording, instance, gains, metadata.get("labels", {}), options)
    else:
        _fill_from_raw(recording, instance, gains, get_codes, options)
    return recording


def _parse_eegjax_metadata(info: Any) -> dict[str, Any]:
    try:
        return dict(json.loads(info["description"])["eegjax"])
    except (TypeError, ValueError, KeyError):
        return {}


def _fill_from_epochs(
    recording: Recording, epochs: Any, gains: np.ndarray, stored_labels: dict[str, str], options: ReadOptions
) -> None:
    limits.check_shape("The signal", (len(epochs.events), len(epochs.ch_names), len(epochs.times)))
    if not epochs.preload and epochs.filename is None:
        epochs = epochs.copy()  # Loading drops bad epochs in place; do not mutate the caller's object.
    values = epochs.get_data(copy=False, verbose="error")
    recording.signal = np.multiply(values, gains, out=np.empty(values.shape, np.float32), casting="same_kind")
    recording.tmin = float(epochs.tmin)
    names = {code: stored_labels.get(str(code), name) for name, code in epochs.event_id.items()}
    recording.aliases = {str(code): name for code, name in names.items()}
    labels = [names.get(code, code) for code in epochs.events[:, 2]]
    if epochs.metadata is None:
        options.refuse(("labels",), "the epochs have no metadata, so the labels come from their events")
    elif options.labels:
        if options.labels not in epochs.metadata:
            raise make_choice_error("labels", options.labels, "metadata column", epochs.metadata)
        labels = epochs.metadata[options.labels].to_numpy(dtype=object)
    recording.events = Events.from_labels(labels)


def _fill_from_raw(recording: Recording, raw: Any, gains: np.ndarray, get_codes: Any, options: ReadOptions) -> None:
    limits.check_shape("The signal", (len(raw.ch_names), raw.n_times))
    stims = find_trigger_channels(raw.ch_names, [kind == "stim" for kind in raw.get_channel_types()], options)
    recording.signal = np.empty((len(raw.ch_names), raw.n_times), np.float32)
    codes = np.zeros((len(stims), raw.n_times))
    # MNE returns float64, so blockwise conversion needs a third of the memory.
    step = max(1, _BLOCK_VALUES // len(raw.ch_names))
    for start in range(0, raw.n_times, step):
        block = raw.get_data(start=start, stop=min(start + step, raw.n_times), verbose="error")
        recording.signal[:, start : start + step] = block * gains
        codes[:, start : start + step] = block[stims]

    annotations, sfreq = raw.annotations, raw.info["sfreq"]
    onsets = (annotations.onset - raw.first_time) * sfreq
    events = Events.from_labels(annotations.description.tolist(), onsets, annotations.duration * sfreq)
    set_annotations(recording, events, options)
    channels = {raw.ch_names[stim]: row for stim, row in zip(stims, codes, strict=True)}
    if get_codes:
        channels = {name: get_codes(name, row) for name, row in channels.items()}
    recording.auxiliary |= dict.fromkeys(channels, TRIGGER)
    if str(raw.filenames[0]).lower().endswith(".bdf"):
        # BioSemi reports the amplifier's state in the higher bits.
        channels |= {name: row % 2**16 for name, row in channels.items() if name.casefold() in ("status", "trigger")}
    add_triggers(recording, channels, options)
    recording.first_sample = raw.first_samp


def set_annotations(recording: Recording, events: Events, options: ReadOptions) -> None:
    """Classify `events` as breaks, bad spans, comments or trial events. `options.events` are always trial events."""
    labels, selected = events.label.tolist(), options.events or {}
    is_break, is_bad, is_comment = (
        np.array([bool(pattern.fullmatch(label)) and label not in selected for label in labels], bool)
        for pattern in (_BREAK, _BAD, _COMMENT)
    )
    recording.breaks += tuple(events.onset[is_break].tolist())
    bad = events.select(is_bad & (~is_break | (events.duration > 0)))
    ends = bad.onset + np.maximum(bad.duration, 1)
    recording.bad_spans += tuple(zip(bad.onset.tolist(), ends.tolist(), strict=True))
    recording.events = events.select(~(is_break | is_bad | is_comment) & (events.label != ""))
    if gaps := len({onset for onset in events.onset[is_break].tolist() if onset > 0}):
        recording.notes.append(Note("gap(s) in time are marked; each segment is filtered separately.", gaps))
    if is_comment.any() and not selected:
        comments = format_list(dict.fromkeys(events.label[is_comment].tolist()), 5)
        recording.notes.append(Note(f"Read as comments, not trials, unless listed in data.events: {comments}."))
