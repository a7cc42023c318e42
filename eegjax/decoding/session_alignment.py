"""Align the covariances of a subject's sessions, so that a band-power decoder need not learn their differences."""

import dataclasses
import functools

import numpy as np

from eegjax.classical.covariances import compute_robust_mean, compute_transport
from eegjax.classical.primitives import apply_bandpass, compute_balanced_weights
from eegjax.data import Trials
from eegjax.data.sessions import order_sessions

_MIN_PER_CLASS, _MAX_TRIALS = 8, 200
_FLOOR = 0.01
_NEWEST_WEIGHT = 0.8
"""Only part of a between-session change persists, so an exponential moving average best predicts the next one."""


def align_sessions(trials: Trials) -> Trials:
    """Transport each subject's sessions to the predicted covariance of the next session.

    A session with too few trials of some class is not changed, because its covariance would encode the class.
    """
    x = trials.x
    for subject in np.unique(trials.subject):
        mask = trials.subject == subject
        sessions = [mask & (trials.session == name) for name in order_sessions(trials.session[mask].tolist()).names]
        counts = (np.bincount(trials.y[rows], minlength=len(trials.class_names)) for rows in sessions)
        sessions = [rows for rows, count in zip(sessions, counts, strict=True) if count.min() >= _MIN_PER_CLASS]
        if len(sessions) < 2:
            continue
        x = x.copy() if x is trials.x else x
        covariances = [_estimate_covariance(trials.select(rows)) for rows in sessions]
        expected = functools.reduce(_update_mean, covariances)
        for rows, covariance in zip(sessions, covariances, strict=True):
            x[rows] = compute_transport(covariance, expected).astype(np.float32) @ x[rows]
    return dataclasses.replace(trials, x=x)


def _update_mean(mean: np.ndarray, newest: np.ndarray) -> np.ndarray:
    from pyriemann.geometry.geodesic import geodesic_riemann

    return geodesic_riemann(mean, newest, _NEWEST_WEIGHT)


def _estimate_covariance(trials: Trials) -> np.ndarray:
    trials = trials.select(np.random.default_rng(0).permutation(len(trials))[:_MAX_TRIALS])
    x = apply_bandpass(trials.x.astype(float), trials.sfreq, 6, 32, order=2)
    mean = compute_robust_mean(x @ x.mT, compute_balanced_weights(trials.y))
    return mean + (_FLOOR * np.trace(mean) / len(mean) + 1e-30) * np.eye(len(mean))
