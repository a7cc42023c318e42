import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from eegjax import augment
from eegjax.core.errors import InputError

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
X, LABELS = RNG.standard_normal((6, 3, 40)), np.array([1, 0, 2, 0, 1, 1])
X -= X.mean(axis=-1, keepdims=True)
Y, MEANS = np.eye(3)[LABELS], np.array([X[label == LABELS].mean(axis=0) for label in range(3)])


def find_source_indices(trials, candidates):
    distances = np.abs(np.asarray(trials)[:, None] - candidates).max(axis=(2, 3))
    assert distances.min(axis=1).max() < 1e-5
    return distances.argmin(axis=1)


def test_class_average_uses_other_trial_of_same_class():
    partners = find_source_indices(2 * augment.class_average(KEY, X, Y)[0] - X, X)
    assert list(LABELS[partners]) == list(LABELS)
    assert list(partners == np.arange(6)) == list(LABELS == 2)


def test_noise_swap_excludes_single_trial_classes_as_donors():
    donors = find_source_indices(augment.noise_swap(KEY, X, Y)[0] - MEANS[LABELS], X - MEANS[LABELS])
    assert 2 not in donors and (LABELS[donors] != LABELS).any()


@pytest.mark.parametrize("function", [augment.class_average, augment.noise_swap, augment.least_squares_transfer])
def test_single_trial_per_class_is_unchanged(function):
    assert_allclose(function(KEY, X[:3], Y[:3])[0], X[:3], atol=1e-3)


def test_transfer_matches_least_squares_for_any_montage():
    targets = RNG.standard_normal((3, 3, 40))
    targets -= targets.mean(axis=-1, keepdims=True)
    expected = targets[LABELS] @ np.linalg.pinv(X) @ X
    assert_allclose(
        augment.map_onto(1e-6 * np.concatenate([X, X[:, :1]], axis=1), targets[LABELS]), expected, atol=2e-3
    )
    assert_allclose(augment.least_squares_transfer(KEY, X, Y)[0], MEANS[LABELS] @ np.linalg.pinv(X) @ X, atol=2e-3)

    def build_policy(means):
        spec = {"name": "least_squares_transfer", "target_means": means, "probability": 1}
        return augment.build(spec, sfreq=10, shape=(3, 40), class_names="abc")

    assert_allclose(build_policy(targets)(KEY, X, Y)[0], expected, atol=2e-3)
    assert jax.tree.structure(build_policy(targets)) == jax.tree.structure(build_policy(MEANS))
    with pytest.raises(InputError, match="use map_onto"):
        build_policy(targets[:, :2])


def test_append_copies_uses_class_means_of_full_set():
    x, labels = RNG.standard_normal((150, 2, 40)), np.arange(150) % 2
    x -= x.mean(axis=-1, keepdims=True)
    means = np.array([x[labels == label].mean(axis=0) for label in range(2)])

    def make_copies(**options):
        policy = augment.build({"name": "least_squares_transfer", **options}, sfreq=10, shape=(2, 40))
        return augment.append_copies(KEY, policy, x, np.eye(2)[labels], 1)[0][150:]

    assert_allclose(make_copies(), means[labels] @ np.linalg.pinv(x) @ x, atol=1e-4)
    assert 0.3 < np.mean(make_copies(probability=0.5) == x.astype(np.float32)) < 0.7
