import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegjax.classical.cross_validation import make_validation_folds
from eegjax.data import from_arrays
from eegjax.decoding.auto.scoring import run_permutation_test


def make_folds(y, session, subject=None):
    x = np.random.default_rng(0).normal(size=(len(y), 1, 16))
    return make_validation_folds(from_arrays(x, y, 100.0, session=session, subject=subject))


def get_test_masks(folds):
    return [folds.fold == index for index in range(len(folds.splits))]


def test_multiple_subjects_are_split_by_subject():
    subject = np.repeat(["a", "b", "c"], 8)
    folds = make_folds(np.arange(24) % 2, np.arange(24) // 4 % 2, subject)
    assert [set(subject[mask]) for mask in get_test_masks(folds)] == [{"a"}, {"b"}, {"c"}]


@pytest.mark.parametrize("n_sessions", [2, 3, 9])
def test_sessions_are_never_split(n_sessions):
    session = np.repeat(np.arange(n_sessions), 6).astype(str)
    folds = make_folds(np.arange(len(session)) % 2, session)
    assert len(get_test_masks(folds)) == min(n_sessions, 4)
    for mask in get_test_masks(folds):
        assert not set(session[mask]) & set(session[~mask])


@given(st.lists(st.tuples(st.integers(0, 3), st.sampled_from("abc")), max_size=30))
def test_every_fold_trains_on_every_class(extra):
    labels, session = zip(*[(0, "a"), (0, "a"), (1, "b"), (1, "b"), *extra], strict=True)
    y = np.unique(labels, return_inverse=True)[1]
    folds = make_folds(y, np.array(session))
    assert all(set(y[~mask]) == set(y) for mask in get_test_masks(folds))
    np.testing.assert_array_equal(np.sum(get_test_masks(folds), axis=0), np.bincount(y)[y] > 1)


def test_too_few_trials_give_no_folds():
    assert make_folds(np.array([0, 0, 0, 1]), np.array(list("aaaa"))) is None


def compute_best_p_value(seed, effect):
    """Return the p-value of the best of six cross-validated nearest-mean classifiers with independent features."""
    rng, y = np.random.default_rng(seed), np.arange(40) % 2
    folds = make_folds(y, np.zeros(40))
    features, scores = rng.normal(size=(6, 40, 10)), np.zeros((6, 40, 2))
    features[0] += effect * y[:, None]
    for mask in get_test_masks(folds):
        direction = features[:, ~mask & (y == 1)].mean(axis=1) - features[:, ~mask & (y == 0)].mean(axis=1)
        centred = features[:, mask] - features[:, ~mask].mean(axis=1, keepdims=True)
        scores[:, mask, 1] = np.einsum("mnf,mf->mn", centred, direction)
    return run_permutation_test(scores, y, folds.fold)


def test_permutation_test_controls_false_positives_over_members():
    assert np.mean([compute_best_p_value(seed, 0.0) <= 0.05 for seed in range(200)]) <= 0.05


def test_permutation_test_detects_one_informative_member():
    assert np.mean([compute_best_p_value(seed, 1.0) <= 0.05 for seed in range(20)]) >= 0.9
