import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from eegjax import augment

KEY = jax.random.key(0)


def test_segment_recombination_preserves_time_index_and_class():
    label = np.random.default_rng(0).permutation([0] * 30 + [2] * 9 + [3])
    x = np.broadcast_to(100 * np.arange(40)[:, None, None] + np.arange(22), (40, 2, 22))
    recombined, y = augment.segment_recombination(KEY, x, np.eye(4)[label], n_segments=4)
    donor, time = np.divmod(np.asarray(recombined).astype(int), 100)
    assert_array_equal(y, np.eye(4)[label])
    assert_array_equal(time, x % 100)
    assert (label[donor] == label[:, None, None]).all()
    assert_array_equal(donor[:, 0], donor[:, 1])
    assert np.flatnonzero(np.diff(donor).any(axis=(0, 1))).tolist() == [4, 10, 15]
    assert len(np.unique(donor)) > 35


def test_mixup_uses_equal_weights_for_trials_and_labels():
    x = np.random.default_rng(0).standard_normal((500, 2, 3))
    mixed, weights = map(np.asarray, augment.mixup(KEY, x, np.eye(500), alpha=2.0))
    assert_allclose(mixed, np.tensordot(weights, x, axes=1), atol=1e-5)
    assert ((weights > 0).sum(axis=1) == 2).all()
    assert weights.diagonal().mean() == pytest.approx(stats.beta(2, 2).expect(lambda b: max(b, 1 - b)), abs=0.02)
