import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from eegjax.models import light_key
from eegjax.models.layers import BatchNorm, Dropout, elu, max_pool, mean_pool

X = np.random.default_rng(0).normal(2, 3, (6, 23, 4)).astype(np.float32)


def test_batch_norm_standardizes_and_tracks_statistics_from_first_batch():
    norm = BatchNorm()
    update = jax.jit(lambda variables, x: norm.apply(variables, x, True, mutable=["batch_stats"]))
    variables = jax.jit(lambda: norm.init(jax.random.key(0), X, True))()
    y, state = update(variables, X)
    np.testing.assert_allclose(y, stats.zscore(X, axis=(0, 1)), atol=1e-4)
    np.testing.assert_allclose(jax.jit(lambda v: norm.apply(v, X, False))(variables | state), y, atol=1e-4)
    for _ in range(100):
        _, state = update(variables | state, X + 5)
    np.testing.assert_allclose(state["batch_stats"]["moments"], [X.mean((0, 1)) + 5, X.var((0, 1))], rtol=1e-3)


@pytest.mark.parametrize("make_key", [jax.random.key, lambda seed: light_key(jax.random.key(seed))])
def test_dropout_masks_are_independent_and_preserve_mean(make_key):
    ones = np.ones((200, 500), np.float32)
    draw_values = jax.jit(lambda seed: Dropout(0.25).apply({}, ones, True, rngs={"dropout": make_key(seed)}))
    first, second = np.asarray(draw_values(0)), np.asarray(draw_values(1))
    np.testing.assert_array_equal(first, draw_values(0))
    np.testing.assert_allclose(np.unique(first), [0, 1 / 0.75], rtol=1e-6)
    assert first.mean() == pytest.approx(1, abs=0.01)
    for other in (second, np.roll(first, 1, 0), np.roll(first, 1, 1)):
        assert abs(np.corrcoef(first.ravel(), other.ravel())[0, 1]) < 0.015
    assert Dropout(0.25).apply({}, ones, False) is ones


def test_dropout_shares_mask_along_shared_axes():
    drop = Dropout(0.5, batch_axis=2, shared_axes=(0,))
    y = jax.jit(lambda: drop.apply({}, jnp.ones((5, 20, 30)), True, rngs={"dropout": jax.random.key(0)}))()
    assert (y == y[0]).all() and y[0].std(0).min() > 0 and y[0].std(1).min() > 0


def test_light_keys_give_independent_uniform_samples():
    @jax.jit
    def draw_values(seed):
        key = light_key(jax.random.key(seed))
        keys = [key, *jax.random.split(key), jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)]
        return jnp.stack([jax.random.uniform(key, (20_000,)) for key in keys])

    samples = np.concatenate([draw_values(0), draw_values(1)])
    assert np.abs(np.corrcoef(samples) - np.eye(10)).max() < 0.03
    assert stats.kstest(samples.ravel(), "uniform").pvalue > 0.001


def test_pooling_matches_flax():
    np.testing.assert_allclose(max_pool(X, 3), nn.max_pool(X, (3,), (3,)))
    np.testing.assert_allclose(mean_pool(X, 3), nn.avg_pool(X, (3,), (3,)), atol=1e-5)
    np.testing.assert_allclose(mean_pool(X, 5, 2), nn.avg_pool(X, (5,), (2,)), atol=1e-5)


def test_max_pool_routes_gradient_to_argmax():
    x = np.random.default_rng(0).standard_normal((16, 64, 16), np.float32)
    gain, shift = x[0, 0], x[0, 1]
    gradient = jax.grad(lambda x, gain, shift: jnp.sin(max_pool(x * gain + shift, 2)).sum())
    actual = jax.jit(gradient)(x, gain, shift)
    pairs = (x * gain + shift).reshape(16, 32, 2, 16)
    expected = np.cos(pairs) * gain * (pairs == pairs.max(2, keepdims=True))
    np.testing.assert_allclose(actual, expected.reshape(x.shape), atol=1e-5)


def test_elu_matches_jax_in_value_and_gradient():
    x = np.array([-200, -3, -1e-3, 0, 1e-3, 3, 200], np.float32)
    actual, expected = (jax.jit(jax.vmap(jax.value_and_grad(function)))(x) for function in (elu, jax.nn.elu))
    np.testing.assert_allclose(actual, expected, atol=1e-6)
