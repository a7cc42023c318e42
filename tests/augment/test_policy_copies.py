import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from eegjax import augment
from eegjax.core.errors import InputError

KEY = jax.random.key(0)
X = np.random.default_rng(0).standard_normal((150, 2, 40)).astype(np.float32)
Y = np.eye(2, dtype=np.float32)[np.arange(150) // 75]


def build_and_append_copies(spec, copies, x=X, y=Y):
    return augment.append_copies(KEY, augment.build(spec, sfreq=10, shape=(2, 40)), x, y, copies)


@pytest.mark.parametrize("n_trials", [3, 150])
def test_append_copies_returns_originals_then_independent_copies(n_trials):
    x, y = build_and_append_copies("gaussian_noise", 2, X[:n_trials], Y[:n_trials])
    assert_array_equal(x[:n_trials], X[:n_trials])
    assert_array_equal(y, np.tile(Y[:n_trials], (3, 1)))
    noise = (x[n_trials:] - np.tile(X[:n_trials], (2, 1, 1))).reshape(2 * n_trials, -1)
    assert noise.std() == pytest.approx(0.2, rel=0.15)
    assert np.abs(np.corrcoef(noise) - np.eye(2 * n_trials)).max() < 0.7


def test_mu_sigma_copies_have_opposite_noise():
    noise = build_and_append_copies("mu_sigma", 4)[0].reshape(5, *X.shape)[1:] - X
    assert_allclose(noise[1::2], -noise[::2], atol=1e-6)
    assert noise.std() == pytest.approx(X.std(axis=-1).mean(), rel=0.03)
    assert abs(np.corrcoef(noise[0].ravel(), noise[2].ravel())[0, 1]) < 0.05


@pytest.mark.parametrize("name", ["sequential_crop", "subsample"])
def test_crop_copies_cover_all_positions_without_originals(name):
    x, _ = build_and_append_copies(name, 5)
    views = augment.build(name, sfreq=10, shape=(2, 40)).views(X)
    assert_array_equal(np.sort(x.reshape(5, 150, 2, -1), axis=0), np.sort(views.swapaxes(0, 1), axis=0))


@pytest.mark.parametrize(
    ("spec", "copies", "message"),
    [("mixup", -1, "at least 0"), ("mixup", 1.5, "integer"), ("subsample", 0, "at least 1"), ("mixup", 10**9, "GiB")],
)
def test_append_copies_rejects_invalid_copy_count(spec, copies, message):
    with pytest.raises(InputError, match=message):
        build_and_append_copies(spec, copies)
