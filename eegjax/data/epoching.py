"""Epoching of a recording at its selected events: filtering, windowing, rejection and resampling."""

import dataclasses
import itertools

import numpy as np

from eegjax.core.errors import InputError, OptionError
from eegjax.data import limits
from eegjax.data.filtering import drop_above_nyquist, filter_in_place, interpolate_non_finite, resample_trials
from eegjax.data.names import format_list, sort_unique_names
from eegjax.data.options import ReadOptions
from eegjax.data.recording import GROUPS, Events, Note, Recording
from eegjax.data.trials import Trials, encode_labels

_BLOCK_VALUES = 2**19


def make_window_events(recording: Recording, sfreq: float, options: ReadOptions) -> Events:
    """Return unlabelled events that divide a continuous recording into consecutive windows."""
    if options.tmax is None:
        raise InputError("The recording has no events. Set the window length with --config.data.tmax.")
    start, length = _compute_window(options.tmin or 0.0, options.tmax, sfreq)
    onsets = np.concatenate([np.arange(a, b - length + 1, length) for a, b in _list_segments(recording)])
    if not onsets.size:
        raise InputError(f"The recording has no continuous segment of the trial length, {length / sfreq:g} s.")
    recording.notes.append(Note(f"No events were chosen, so the trials are consecutive {length / sfreq:g} s windows."))
    return Events.from_labels([""] * len(onsets), onsets - start)


def extract_trials(
    recording: Recording, events: Events, rows: np.ndarray, sfreq: float, options: ReadOptions
) -> Trials:
    """Return the trials of `events`, whose groups are set. `rows` holds their indices in an epoched signal."""
    target = options.resample or min(sfreq, options.max_sfreq or sfreq)
    if recording.is_epoched:
        tmin, x, events = _crop_trials(recording, events, rows, sfreq, target, options)
    else:
        tmin, (x, events) = options.tmin or 0.0, _epoch_continuous(recording, events, sfreq, target, options)
    class_names = sort_unique_names(events.label[events.label != ""])
    return Trials(
        x=x,
        y=encode_labels(events.label, class_names),
        sfreq=float(target),
        ch_names=recording.ch_names or (),
        class_names=class_names,
        **{group: getattr(events, group) for group in GROUPS},
        is_test=events.is_test,
        unit=recording.unit,
        tmin=tmin,
        band=(options.fmin, drop_above_nyquist(options.fmax, sfreq)),
        notch=drop_above_nyquist(options.notch, sfreq),
        simulated=recording.simulated,
        source_sfreq=sfreq,
        positions=recording.positions,
        onset=events.seconds if recording.is_epoched else events.onset / sfreq,
        code=events.code,
        letter=events.letter,
    )


def _crop_trials(
    recording: Recording, events: Events, rows: np.ndarray, sfreq: float, target: float, options: ReadOptions
) -> tuple[float, np.ndarray, Events]:
    tmin, start, length = _compute_crop(recording, sfreq, options)
    x = recording.signal if len(rows) == len(recording.signal) else recording.signal[rows]
    window = slice(start, start + length)
    has_nan = np.array([not np.isfinite(t).all() and interpolate_non_finite(t)[window].any() for t in x], bool)
    keep = _reject_trials(recording, events.rejected, has_nan, options)
    x = np.ascontiguousarray(x if keep.all() else x[keep])
    filter_in_place(x.reshape(-1, x.shape[-1]), sfreq, options.fmin, options.fmax, options.notch)
    # The length is computed in seconds, so that recordings of different rates yield equal lengths.
    seconds = length / sfreq if options.tmax is None else options.tmax - tmin
    x = resample_trials(x[..., window], sfreq, target, round(seconds * target))
    return tmin, np.ascontiguousarray(x), events.select(keep)


def _epoch_continuous(
    recording: Recording, events: Events, sfreq: float, target: float, options: ReadOptions
) -> tuple[np.ndarray, Events]:
    signal, tmin = recording.signal, options.tmin or 0.0
    start, length = _compute_window(tmin, options.tmax, sfreq)
    events = events.select(_mask_complete_windows(recording, events.onset + start, length))
    starts = events.onset + start
    nan_times = np.flatnonzero(interpolate_non_finite(signal))
    has_nan = np.searchsorted(nan_times, starts + length) > np.searchsorted(nan_times, starts)
    rejected = events.rejected.copy()
    for first, last in recording.bad_spans:
        rejected |= (starts < last) & (starts + length > first)
    keep = _reject_trials(recording, rejected, has_nan, options)
    starts = starts[keep]
    if overlaps := int(np.sum(np.diff(np.sort(starts)) < length)):
        text = "trial(s) overlap the next one. Splitting one recording puts shared samples on both sides."
        recording.notes.append(Note(text, overlaps))

    shape = (len(starts), len(signal), _compute_window(tmin, options.tmax, target)[1])
    limits.check_shape("The array of trials", shape)
    x = np.empty(shape, np.float32)
    step = max(1, _BLOCK_VALUES // (len(signal) * length))
    for first, last in _list_segments(recording):
        inside = np.flatnonzero((starts >= first) & (starts < last))
        if inside.size:
            filter_in_place(signal[:, first:last], sfreq, options.fmin, options.fmax, options.notch)
        # Resampling after epoching keeps each onset exact. Blocks limit the memory used at the original rate.
        for block in (inside[begin : begin + step] for begin in range(0, inside.size, step)):
            windows = np.stack([signal[:, begin : begin + length] for begin in starts[block]])
            x[block] = resample_trials(windows, sfreq, target, shape[-1])
    return x, events.select(keep)


def _compute_window(tmin: float, tmax: float | None, sfreq: float) -> tuple[int, int]:
    """Return the first sample of a trial, relative to its event, and the trial's length in samples."""
    if tmax is None:
        raise InputError(
            "The events have no duration, so tmin and tmax (seconds after each event) are required: for example "
            "--config.data.tmin=0 --config.data.tmax=4."
        )
    length = round((tmax - tmin) * sfreq)
    if length < 2:
        raise InputError(f"The window tmin={tmin:g} to tmax={tmax:g} s has fewer than 2 samples at {sfreq:g} Hz.")
    return round(tmin * sfreq), length


def _compute_crop(recording: Recording, sfreq: float, options: ReadOptions) -> tuple[float, int, int]:
    n_times = recording.signal.shape[-1]
    end = recording.tmin + n_times / sfreq
    tmin = recording.tmin if options.tmin is None else options.tmin
    tmax = end if options.tmax is None else options.tmax
    start, length = _compute_window(tmin - recording.tmin, tmax - recording.tmin, sfreq) if tmin < tmax else (-1, 0)
    if start > 0 and start + length == n_times + 1 and tmax <= end + 0.5 / sfreq:
        start -= 1  # Both ends were rounded up.
    if start < 0 or start + length > n_times:
        raise OptionError(
            f"The window from tmin={tmin:g} to tmax={tmax:g} s does not fit the stored trials, which span "
            f"{recording.tmin:g} to {end:g} s ({n_times} samples at {sfreq:g} Hz).",
            "tmin",
            "tmax",
        )
    return tmin, start, length


def _list_segments(recording: Recording) -> list[tuple[int, int]]:
    n_times = recording.signal.shape[-1]
    return list(itertools.pairwise(sorted({0, n_times, *(b for b in recording.breaks if 0 < b < n_times)})))


def _mask_complete_windows(recording: Recording, starts: np.ndarray, length: int) -> np.ndarray:
    inside = (starts >= 0) & (starts + length <= recording.signal.shape[-1])
    breaks = np.sort(np.asarray(recording.breaks, np.int64))
    is_contiguous = np.searchsorted(breaks, starts, "right") == np.searchsorted(breaks, starts + length, "left")
    if count := int(np.sum(~inside)):
        recording.notes.append(Note("trial(s) run off an end of the recording and were dropped.", count))
    if count := int(np.sum(inside & ~is_contiguous)):
        recording.notes.append(Note("trial(s) span a gap in time and were dropped.", count))
    return inside & is_contiguous


def _reject_trials(recording: Recording, rejected: np.ndarray, has_nan: np.ndarray, options: ReadOptions) -> np.ndarray:
    keep = np.ones(len(rejected), bool)
    if count := int(rejected.sum()):
        if options.rejected == "keep":
            recording.notes.append(Note("trial(s) are marked as rejected and were kept (see data.rejected).", count))
        else:
            recording.notes.append(Note("trial(s) are marked as rejected and were dropped (see data.rejected).", count))
            keep &= ~rejected
    if count := int(np.sum(has_nan & keep)):
        if options.nan == "keep":
            recording.notes.append(Note("trial(s) hold NaN and were kept, with the NaN interpolated.", count))
        elif options.nan == "drop":
            recording.notes.append(Note("trial(s) hold NaN and were dropped.", count))
            keep &= ~has_nan
        else:
            raise InputError(
                f"{count} of its {len(keep)} trials hold NaN, infinite or missing values (counted from 0: "
                f"{format_list(np.flatnonzero(has_nan & keep), 5)}). "
                "Set --config.data.nan=drop, or =keep to interpolate."
            )
    return keep


def apply_defaults(options: ReadOptions, recording: Recording) -> ReadOptions:
    unset = {name: value for name, value in recording.defaults.items() if getattr(options, name) is None}
    if "resample" in unset and options.max_sfreq:
        unset["resample"] = min(unset["resample"], options.max_sfreq)
    return dataclasses.replace(options, **unset)
