import json

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from eegjax import augment
from eegjax.augment import Views
from eegjax.augment.crops import MAX_VIEWS

KEY = jax.random.key(0)
RAMP = np.broadcast_to(np.arange(40, dtype=np.float32), (300, 2, 40))
Y = np.ones((300, 1))


def build_policy(specs):
    return augment.build(specs, sfreq=10, shape=(2, 40))


@pytest.mark.parametrize(
    ("spec", "length", "step", "training_starts", "test_starts"),
    [
        ({"name": "random_crop", "duration": 2.0}, 20, 1, range(21), [0, 5, 10, 15, 20]),
        ({"name": "random_windows", "fraction": 0.75, "n_views": 3}, 30, 1, range(11), [0, 5, 10]),
        ({"name": "sequential_crop", "duration": 2.5, "stride": 0.7}, 25, 1, [0, 7, 14], [0, 7, 14]),
        ({"name": "subsample", "factor": 3}, 13, 3, range(3), [0, 1, 2]),
        ([{"name": "subsample", "factor": 2}, {"name": "random_crop", "duration": 3.6}], 18, 2, range(6), [0, 1, 4, 5]),
    ],
)
def test_training_and_test_crops_have_expected_starts_and_length(spec, length, step, training_starts, test_starts):
    policy = build_policy(spec)
    crops, views = np.asarray(policy(KEY, RAMP, Y)[0]), policy.views(RAMP)
    assert (policy.n_times, policy.sfreq) == (length, 10 / step)
    assert set(crops[:, 0, 0]) == set(training_starts)
    assert views[0, :, 0, 0].tolist() == test_starts
    for windows in (crops, views):
        assert windows.shape[-1] == length and (np.diff(windows) == step).all()
    assert Views.from_state(json.loads(json.dumps(policy.views.to_state()))) == policy.views


def test_unselected_trial_gets_centre_crop():
    starts = np.asarray(build_policy({"name": "random_crop", "duration": 2.0, "probability": 0.3})(KEY, RAMP, Y)[0])[
        :, 0, 0
    ]
    assert np.mean(starts == 10) == pytest.approx(0.7, abs=0.08)


def test_random_crop_averages_and_random_windows_votes():
    proba = np.array([[[0.6, 0.4], [0.6, 0.4], [0.0, 1.0]]])
    assert_allclose(build_policy("random_crop").views.combine(proba), [[0.4, 0.6]])
    votes = build_policy("random_windows").views
    assert votes.combine(proba).argmax() == 0 and votes.combine(proba).sum() == pytest.approx(1)
    assert votes.combine(proba[:, 1:]).argmax() == 1  # The more confident window breaks a tie.


def test_views_without_crop_return_entire_trial():
    assert_array_equal(build_policy(None).views(RAMP), RAMP[:, None])


@given(st.integers(1, 5), st.integers(1, 5), st.integers(1, 40), st.integers(1, 40))
def test_composed_views_match_nested_views(outer_step, inner_step, n_outer, n_inner):
    outer, inner = Views(tuple(range(0, 7 * n_outer, 7)), 60, outer_step), Views(tuple(range(n_inner)), 4, inner_step)
    ramp = np.arange(600)[None, None]
    nested = {tuple(window) for window in inner(outer(ramp)[0]).reshape(-1, 4)}
    combined = {tuple(window) for window in outer.then(inner)(ramp)[0, :, 0]}
    assert combined <= nested and len(combined) == min(len(nested), MAX_VIEWS)
