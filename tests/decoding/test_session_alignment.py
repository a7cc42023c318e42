import dataclasses

import numpy as np
import pytest
from pyriemann.geometry.distance import distance_riemann

from eegjax.data import from_arrays
from eegjax.decoding.session_alignment import align_sessions

MIXING = np.array([[2.0, 0.4, 0.0], [0.4, 1.0, 0.2], [0.0, 0.2, 0.5]], np.float32)


def simulate_sessions(y):
    x = np.random.default_rng(0).normal(size=(len(y), 3, 128)).astype(np.float32)
    x[y == 1, 0] *= 2
    is_first = np.arange(len(y)) < len(y) // 2
    mixed = np.where(is_first[:, None, None], MIXING @ x, x)
    return from_arrays(mixed, y, 128.0, session=np.where(is_first, "1", "2")), x


def compute_covariance(x):
    return np.mean(x @ x.mT, axis=0)


def test_sessions_align_four_fifths_towards_last_despite_class_imbalance():
    trials, unmixed = simulate_sessions(np.r_[[0] * 45, [1] * 15, [0, 1] * 30])
    aligned = align_sessions(trials).x
    first, last = (np.linalg.lstsq(unmixed[row].T, aligned[row].T)[0].T for row in (0, 60))
    balanced = compute_covariance(unmixed[60:])
    was_first, now_first, now_last = (mixing @ balanced @ mixing.T for mixing in (MIXING, first, last))
    assert (distance := distance_riemann(was_first, balanced)) > 2
    assert distance_riemann(now_first, now_last) < 0.25
    assert distance_riemann(now_last, balanced) == pytest.approx(distance / 5, abs=0.1)
    assert distance_riemann(now_last, was_first) == pytest.approx(4 * distance / 5, abs=0.1)


def test_single_class_sessions_and_separate_subjects_are_unchanged():
    by_class = simulate_sessions(np.repeat([0, 1], 30))[0]
    by_subject = simulate_sessions(np.arange(60) % 2)[0]
    for trials in (by_class, dataclasses.replace(by_subject, subject=by_subject.session)):
        np.testing.assert_array_equal(align_sessions(trials).x, trials.x)
