"""Transforms that bring the signal to a standard scale: standardising, min-max, whitening and alignment."""

from typing import Any, Literal

import numpy as np

from eegjax.core.options import Count, Proportion
from eegjax.signal.covariance import compute_inverse_sqrt, compute_mean_covariance, find_clean_rows, shrink_covariance
from eegjax.signal.fitting import FitInput, FitResult, Signals, remove_offsets

type Center = Literal["auto", "trial", "training"]
"""Which mean is subtracted. "auto" means "trial", since offsets drift, but "training" after `cwt` or `power`."""


def _fit_offset(training: FitInput, center: Center) -> np.ndarray | None:
    """Return the training mean of each channel, or None if each trial's mean is to be subtracted instead."""
    if center == "trial" or (center == "auto" and not training.is_envelope):
        return None
    means = training.x.mean(axis=-1, dtype=np.float64)
    clean = find_clean_rows(training.x - np.median(means, axis=0)[:, None])
    clean |= ~clean.any(axis=0)
    return np.average(means, axis=0, weights=clean)[:, None]


def _subtract_offset(x: Signals, offset: np.ndarray | None) -> Signals:
    return remove_offsets(x) if offset is None else x - offset


def fit_standardize(training: FitInput, *, per_channel: bool = True, center: Center = "auto") -> FitResult:
    """Remove the mean and divide by the training trials' SD, excluding artifact trials. Flat channels become 0."""
    offset = _fit_offset(training, center)
    centred = _subtract_offset(training.x, offset)
    clean = find_clean_rows(centred)
    variance = (clean * np.mean(centred**2, axis=-1)).sum(axis=0) / np.maximum(clean.sum(axis=0), 1)
    has_signal = variance > 0
    if not per_channel and has_signal.any():
        variance = np.full_like(variance, variance[has_signal].mean())
    gain = np.divide(1.0, np.sqrt(variance), out=np.zeros_like(variance), where=has_signal)
    return FitResult({"offset": offset, "gain": gain[:, None]})


def apply_gain(x: Signals, *, offset: np.ndarray | None, gain: np.ndarray) -> Signals:
    return _subtract_offset(x, offset) * gain


def fit_minmax(
    training: FitInput, *, per_channel: bool = True, per_trial: bool = False, signed: bool = True
) -> FitResult:
    """Map the training trials' range, or each trial's if `per_trial`, to [-1, 1], or to [0, 1] if not `signed`."""
    limits = None if per_trial else [training.x.min(axis=(0, 2))[:, None], training.x.max(axis=(0, 2))[:, None]]
    return FitResult({"limits": limits, "per_channel": per_channel, "signed": signed})


def apply_minmax(x: Signals, *, limits: list[np.ndarray] | None, per_channel: bool, signed: bool) -> Signals:
    low, high = limits or (x.min(axis=-1, keepdims=True), x.max(axis=-1, keepdims=True))
    if not per_channel:
        low, high = low.min(axis=-2, keepdims=True), high.max(axis=-2, keepdims=True)
    span = high.astype(np.float64) - low
    unit = np.divide(x - low, span, out=np.full(x.shape, 0.5), where=span > 0)
    return 2 * unit - 1 if signed else unit


def _compute_whitener(centred: Signals, shrinkage: float) -> np.ndarray:
    return compute_inverse_sqrt(shrink_covariance(compute_mean_covariance(centred), shrinkage))


def fit_whitening(training: FitInput, *, shrinkage: Proportion = 0.0, center: Center = "auto") -> FitResult:
    """Remove the mean and multiply by `C^(-1/2)`, `C` being the training trials' mean covariance."""
    offset = _fit_offset(training, center)
    return FitResult({"offset": offset, "matrix": _compute_whitener(_subtract_offset(training.x, offset), shrinkage)})


def apply_matrix(x: Signals, *, offset: np.ndarray | None, matrix: np.ndarray) -> Signals:
    return matrix @ _subtract_offset(x, offset)


def _index_subjects(subject: np.ndarray | None) -> dict[str | None, Any]:
    return {None: slice(None)} if subject is None else {str(name): subject == name for name in np.unique(subject)}


def fit_alignment(training: FitInput, *, shrinkage: Proportion = 0.0) -> FitResult:
    """Fit Euclidean alignment: whiten each subject by their training trials, and an unseen subject by all trials.

    Reference: He and Wu 2020, "Transfer learning for brain-computer interfaces: a Euclidean space data alignment
    approach".
    """
    centred = remove_offsets(training.x)
    rows = _index_subjects(training.subject)
    matrices = np.stack([_compute_whitener(centred[mask], shrinkage) for mask in rows.values()])
    pooled = matrices[0] if len(rows) == 1 else _compute_whitener(centred, shrinkage)
    return FitResult({"subjects": list(rows), "matrices": matrices, "pooled": pooled})


def fit_test_alignment(training: FitInput, *, shrinkage: Proportion = 0.0, min_trials: Count = 8) -> FitResult:
    """Align by the covariance of the trials being transformed, test trials included. No label is used.

    A subject with fewer than `min_trials` trials in the call is treated as in `align`.
    """
    arguments = fit_alignment(training, shrinkage=shrinkage).arguments
    return FitResult(arguments | {"shrinkage": shrinkage, "min_trials": min_trials})


def apply_alignment(
    x: Signals,
    subject: np.ndarray | None,
    *,
    subjects: list[str | None],
    matrices: np.ndarray,
    pooled: np.ndarray,
    shrinkage: float = 0.0,
    min_trials: int | None = None,
) -> Signals:
    aligned = remove_offsets(x)
    for name, rows in _index_subjects(subject).items():
        trials = aligned[rows]
        if min_trials is not None and len(trials) >= min_trials:
            aligned[rows] = _compute_whitener(trials, shrinkage) @ trials
        else:
            aligned[rows] = (matrices[subjects.index(name)] if name in subjects else pooled) @ trials
    return aligned
