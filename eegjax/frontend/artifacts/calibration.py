"""Repair of artifacts in calibration trials, which a decoder would otherwise learn."""

import dataclasses

import numpy as np

from eegjax.data import Trials
from eegjax.data.leakage import format_entity
from eegjax.data.names import format_list
from eegjax.frontend.artifacts.repair import ArtifactRepair
from eegjax.frontend.quality import build_quality, format_bad_channels

_THRESHOLD_SCALE = 4.0
"""Only severe artifacts are repaired here: training on common ones makes a decoder robust to them."""
_MIN_SAMPLES = 16


def repair_calibration(trials: Trials) -> tuple[Trials, np.ndarray, list[str]]:
    """Repair each subject separately. Return the retained trials, their mask in `trials`, and notes."""
    x, is_retained, notes = trials.x, np.ones(len(trials), bool), []
    subjects = np.unique(trials.subject)
    for subject in subjects if trials.x.shape[-1] >= _MIN_SAMPLES else ():
        rows = np.flatnonzero(trials.subject == subject)
        subject_x, suffix = trials.x[rows], f" of {format_entity('subject', subject)}" * (len(subjects) > 1)
        repairs = {}
        if np.ptp(subject_x, axis=-1).any():
            artifact_repair = ArtifactRepair.from_calibration(subject_x, trials.sfreq)
            repairs = artifact_repair.repair_trials(subject_x, _THRESHOLD_SCALE)
        x = x.copy() if repairs and x is trials.x else x
        for row, repair in repairs.items():
            # Trials use different draws, so that the noise does not identify the repaired trials.
            x[rows[row]], is_retained[rows[row]] = repair.draws[row % len(repair.draws)], repair.is_usable
        for label in np.setdiff1d(trials.y[rows], trials.y[rows[is_retained[rows]]]):
            is_retained[rows[trials.y[rows] == label]] = True
            notes.append(f"No trial of the class {str(trials.labels[trials.y == label][0])!r}{suffix} is usable.")
        quality = build_quality(repairs, len(rows), trials.ch_names)
        if (dropped := np.flatnonzero(~is_retained[rows])).size:
            notes.append(f"Left out as unusable: trial(s) {format_list(dropped)}{suffix}, counted from 0.")
        if repaired := [row for row, repair in repairs.items() if repair.is_usable]:
            channels = format_bad_channels(quality)
            details = f" ({channels})" if channels else ""
            notes.append(f"Repaired before the fit: trial(s) {format_list(repaired)}{suffix}{details}.")
        notes += [f"{text}{suffix}." for text in _describe_persistent_artifacts(subject_x, trials.ch_names)]
    trials = dataclasses.replace(trials, x=x)
    return trials if is_retained.all() else trials.select(is_retained), is_retained, notes


def _describe_persistent_artifacts(x: np.ndarray, ch_names: tuple[str, ...]) -> list[str]:
    """Describe the channels that are bad throughout `x`, which the clean signal model would treat as normal."""
    deviations = np.median(np.diff(x[:: 1 + len(x) // 64]).std(axis=-1, dtype=float), axis=0)
    median = np.median(deviations)
    masks = {"flat": deviations <= 1e-3 * median, "far noisier than the others": deviations > 4 * median}
    names = np.array(ch_names)
    return [
        f"{format_list(names[bad])}: {artifact} throughout the calibration"
        for artifact, bad in masks.items()
        if bad.any() and not bad.all()
    ]
