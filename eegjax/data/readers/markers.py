"""Extraction of events from a marker column with one value per sample."""

import numpy as np

from eegjax.data.options import ReadOptions
from eegjax.data.recording import Events, Note

_MIN_IDLE_FRACTION = 0.9
_MAX_PULSE_SAMPLES = 4


def is_marker_channel(values: np.ndarray) -> bool:
    """Return whether `values` has at most 64 distinct integers and changes at under 15% of its samples."""
    filled = np.nan_to_num(values, nan=-(2.0**23))
    changes = int(np.count_nonzero(np.diff(filled)))
    return 0 < changes < 0.15 * len(values) and bool((filled % 1 == 0).all()) and len(np.unique(filled)) <= 64


def extract_marker_events(
    codes: np.ndarray,
    texts: np.ndarray,
    options: ReadOptions,
    notes: list[Note],
    trial_starts: np.ndarray | None = None,
    breaks: tuple[int, ...] = (),
) -> Events:
    """Return one event per run of equal values in the marker `texts[codes]`, with the duration of the run.

    Empty cells are not events. Neither is 0, unless empty cells are the idle value or `options.events` includes it. A
    new event also starts at each of `trial_starts` and `breaks`. With `trial_starts`, every row belongs to a trial.
    """
    texts, merged = np.unique(texts, return_inverse=True)
    codes = merged[codes]
    starts = np.union1d(np.flatnonzero(np.diff(codes, prepend=-1)), np.array(breaks, np.int64))
    if trial_starts is not None:
        starts = np.union1d(starts, trial_starts)
    durations = np.diff(starts, append=len(codes))
    labels = texts[codes[starts]]
    counts = dict(zip(texts.tolist(), np.bincount(codes, minlength=len(texts)).tolist(), strict=True))
    mode = max(counts, key=counts.__getitem__)
    active = durations[(labels != mode) & (labels != "")]
    are_pulses = not active.size or np.median(active) <= _MAX_PULSE_SAMPLES

    idle = {""}
    if mode not in ("", "0") and are_pulses and active.size and counts[mode] > _MIN_IDLE_FRACTION * len(codes):
        idle.add(mode)
        notes.append(Note(f"The marker {mode!r} occurs in nearly every row, so it was read as no event."))
    elif counts.get("0", 0) > counts.get("", 0):
        is_class = "0" in (options.events or ()) or trial_starts is not None
        if (are_pulses and mode == "0") or not is_class:
            idle.add("0")
        if not are_pulses and not is_class:
            notes.append(Note("The marker 0 was read as no event. If it is a class, add it to data.events."))
    keep = ~np.isin(labels, list(idle))
    return Events.from_labels(labels[keep], starts[keep], durations[keep])
