"""Contract tests that run over every registered augmentation."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from eegjax import augment
from eegjax.augment.contract import is_traced_option
from eegjax.core.errors import InputError
from eegjax.core.options import get_parameters

CONTEXT = {"sfreq": 64.0, "ch_names": ("C3", "Cz", "C4", "Pz"), "class_names": ("left", "right")}
CONTEXT["frequencies"] = {"left": 9.0, "right": 10.0}
X = np.random.default_rng(0).standard_normal((16, 4, 64)).astype(np.float32)
Y = np.eye(2, dtype=np.float32)[np.arange(16) % 2]
KEY, OTHER_KEY = jax.random.key(0), jax.random.key(1)
NAMES = [*augment.AUGMENTATIONS, "trivial_augment"]
parametrize_policies = pytest.mark.parametrize("name", NAMES)
parametrize_functions = pytest.mark.parametrize("name", augment.AUGMENTATIONS)


REQUIRED_OPTIONS = {"recorded_artefacts": {"recording": X[:3, :, :40]}}


def build_policy(name, **options):
    options |= REQUIRED_OPTIONS.get(name, {})
    return augment.build({"name": name, **options}, shape=X.shape[1:], **CONTEXT)


def call_augmentation(name, key, x, y):
    function = getattr(augment, name)
    accepted = get_parameters(function)
    context = {option: value for option, value in CONTEXT.items() if option in accepted} | REQUIRED_OPTIONS.get(
        name, {}
    )
    return function(key, x, y, **context)[0] if "y" in accepted else function(key, x, **context)


@parametrize_policies
def test_output_has_expected_shape_dtype_and_normalised_labels(name):
    policy = build_policy(name)
    x, y = policy(KEY, X.astype(np.float64), Y)
    assert (x.shape, x.dtype, y.shape, y.dtype) == ((16, 4, policy.n_times), np.float32, Y.shape, np.float32)
    assert policy.views(X).shape == (16, len(policy.views), 4, policy.n_times)
    assert_allclose(np.sum(y, axis=1), 1, rtol=1e-6)
    assert np.min(y) >= 0


@parametrize_policies
def test_output_is_determined_by_key(name):
    assert_array_equal(build_policy(name)(KEY, X, Y)[0], build_policy(name)(KEY, X, Y)[0])
    assert not np.array_equal(build_policy(name)(KEY, X, Y)[0], build_policy(name)(OTHER_KEY, X, Y)[0])


@parametrize_policies
def test_identical_trials_get_independent_draws(name):
    x = np.concatenate([np.repeat(X[:1], 8, axis=0), X[8:]])
    options = {"rate": 0.8} if name == "channel_shuffle" else {}  # The default rarely selects two of four channels.
    augmented = np.asarray(build_policy(name, **options)(KEY, x, np.tile(Y[:1], (16, 1)))[0])
    assert len(np.unique(augmented[:8], axis=0)) > 1


@parametrize_policies
def test_zero_probability_is_identity(name):
    x, y = build_policy(name, probability=0)(KEY, X, Y)
    assert_array_equal(x, X)
    assert_array_equal(y, Y)


@parametrize_policies
def test_defaults_are_unit_invariant_and_finite_on_flat_channels(name):
    policy = build_policy(name)
    assert_allclose(policy(KEY, X * 1e-6, Y)[0] * 1e6, policy(KEY, X, Y)[0], atol=1e-3)
    flat = X * np.float32([[0], [0], [1], [1]]) + np.float32([[0], [40], [0], [0]])
    assert np.isfinite(policy(KEY, flat, Y)[0]).all()


@parametrize_functions
def test_zero_strength_is_identity_and_preserves_tree_structure(name):
    strengths = [option for option, p in get_parameters(getattr(augment, name)).items() if is_traced_option(p)]
    relative = {"relative": True} if name == "amplitude_perturbation" else {}
    zero_policy = build_policy(name, **dict.fromkeys(strengths, 0), **relative, probability=0.9)
    assert jax.tree.structure(zero_policy) == jax.tree.structure(build_policy(name))
    assert {leaf.dtype for leaf in jax.tree.leaves(zero_policy)} == {np.dtype(np.float32)}
    if strengths:
        assert_allclose(zero_policy(KEY, X, Y)[0], X, atol=1e-5)


@parametrize_functions
def test_single_trial_output_matches_under_jit_and_vmap(name):
    keys = jax.vmap(jax.random.key)(np.arange(2))
    mapped = jax.jit(jax.vmap(lambda key, x, y: call_augmentation(name, key, x, y)))(keys, X[:2], Y[:2])
    assert_allclose(mapped[1], call_augmentation(name, keys[1], X[1], Y[1]), atol=1e-5)


@pytest.mark.parametrize(
    ("invalid_call", "message"),
    [
        (lambda: augment.gaussian_noise(0, X), "must be one key"),
        (lambda: augment.gaussian_noise(KEY, X[:0]), "got shape"),
        (lambda: augment.gaussian_noise(KEY, X, sigma=-1), "sigma of gaussian_noise must be a finite number of at"),
        (lambda: augment.amplitude_perturbation(KEY, X, window=0.5), "integer"),
        (lambda: augment.mixup(KEY, X, Y.argmax(axis=1)), "one_hot"),
        (lambda: jax.jit(augment.subsample)(KEY, X, factor=2), "static_argnames"),
    ],
)
def test_invalid_call_raises_input_error(invalid_call, message):
    with pytest.raises(InputError, match=message):
        invalid_call()
