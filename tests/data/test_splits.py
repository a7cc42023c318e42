import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegjax import InputError
from eegjax.data import splits

labels = st.lists(st.integers(3, 12), min_size=2, max_size=4).map(
    lambda counts: np.random.default_rng(0).permutation(np.repeat(np.arange(len(counts)), counts))
)


@given(labels)
def test_folds_are_disjoint_and_cover_all_trials(y):
    folds = splits.make_stratified_folds(y, 3)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(len(y)))
    assert all(not set(fold.train) & set(fold.test) and set(y[fold.train]) == set(y) for fold in folds)


@given(labels, st.floats(0.01, 0.99))
def test_holdout_has_every_class_in_both_sets(y, fraction):
    split = splits.make_stratified_holdout(y, fraction, 0)
    assert sorted([*split.train, *split.test]) == list(range(len(y)))
    assert set(y[split.train]) == set(y[split.test]) == set(y)


@given(labels, st.integers(4, 6))
def test_stratified_subsets_are_nested(y, size):
    small, large = splits.draw_stratified_subset(y, size, 0), splits.draw_stratified_subset(y, size + 3, 0)
    assert len(small) == size
    assert set(small) <= set(large)
    assert set(y[small]) == set(y)


def test_last_sessions_use_natural_order():
    assert splits.split_last_sessions(np.array(["s10", "s9", "s2"])).test.tolist() == [0]
    with pytest.raises(InputError, match="at least 4"):
        splits.split_last_sessions(np.array(["s10", "s9", "s2"]), 3)
