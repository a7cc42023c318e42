"""Inter-trial and inter-flash intervals, which convert scores into minutes and bit rates."""

import numpy as np

from eegjax.core.serialization import State
from eegjax.data import natural_key
from eegjax.data.overlaps import encode_combinations
from eegjax.study.config import DEFAULT_PAUSE
from eegjax.study.trial_index import Subject, TrialIndex


def measure_trial_spacing(index: TrialIndex) -> float | None:
    """Return the mean seconds between trial onsets, or None unless at least half of the trials overlap."""
    overlaps = [subject.overlaps for subject in index.subjects.values()]
    if np.mean(np.concatenate([overlap.is_overlapping for overlap in overlaps])) < 0.5:
        return None
    steps = []
    for overlap in overlaps:
        order = np.lexsort((overlap.start, overlap.group))
        steps.append(np.diff(overlap.start[order])[np.diff(overlap.group[order]) == 0])
    return float(np.mean(np.concatenate(steps))) * index.layout.duration


def resolve_pause(index: TrialIndex, configured_pause: float) -> tuple[float, bool]:
    """Return the pause in seconds between trials (or a speller's letters), and whether it was measured.

    It is measured if the recording has onsets and `configured_pause` is `DEFAULT_PAUSE`.
    """
    pauses = np.concatenate([_compute_pauses(subject, index.layout.duration) for subject in index.subjects.values()])
    median_pause = float(np.median(pauses)) if pauses.size else -1.0
    is_measured = configured_pause == DEFAULT_PAUSE and median_pause >= 0
    return median_pause if is_measured else configured_pause, is_measured


def extract_flashes(index: TrialIndex) -> State | None:
    """Return a speller's inter-flash interval in seconds, and each subject's codes and letters as indices."""
    subjects = index.subjects.values()
    if any(subject.letter is None or subject.onset is None or subject.letter.min() < 0 for subject in subjects):
        return None
    sequences: State = {}
    for subject in subjects:
        texts = np.asarray(subject.code).tolist()
        letter = encode_combinations(subject.session, subject.run, np.asarray(subject.letter))
        order = sorted(set(texts), key=natural_key)
        sequences[subject.name] = {"code": [order.index(text) for text in texts], "letter": letter.tolist()}
    gaps = np.concatenate([np.diff(np.asarray(s.onset))[np.diff(np.asarray(s.letter)) == 0] for s in subjects])
    return {"interval": float(np.median(gaps)), "subjects": sequences} if gaps.size else None


def _compute_pauses(subject: Subject, duration: float) -> np.ndarray:
    if subject.onset is None:
        return np.zeros(0)
    intervals, in_run = np.diff(subject.onset), np.diff(encode_combinations(subject.session, subject.run)) == 0
    in_run &= intervals > 0
    if subject.letter is None:
        return intervals[in_run] - duration
    is_next = np.diff(subject.letter) != 0
    flashes = intervals[in_run & ~is_next]
    return intervals[in_run & is_next] - (np.median(flashes) if flashes.size else 0)
