import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from eegjax.core.fusion import block_fusion, block_gradient_fusion

X = np.random.default_rng(0).standard_normal((4, 3), np.float32)


@pytest.mark.parametrize("barrier", [block_fusion, block_gradient_fusion])
def test_barrier_preserves_values_and_derivatives(barrier):
    def sum_cubes(x):
        return jnp.sum(barrier(x * x) * x)

    assert_allclose(sum_cubes(X), np.sum(X**3), rtol=1e-5)
    assert_allclose(jax.jit(jax.vmap(jax.grad(sum_cubes), 1, 1))(X), 3 * X**2, rtol=1e-5)
    assert_allclose(jax.jit(jax.hessian(sum_cubes))(X[0]), np.diag(6 * X[0]), rtol=1e-5)


def test_barrier_preserves_dtypes_and_special_values():
    for x in (X > 0, np.uint32([0, 2**32 - 1]), np.float32([np.nan, -np.inf, 1e-30])):
        assert_array_equal(jax.jit(block_fusion)(x), x, strict=True)


def test_barrier_supports_shard_map():
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("batch",))
    gradient = jax.grad(lambda x: jnp.sum(block_fusion(x) ** 2))
    assert_allclose(
        jax.jit(jax.shard_map(gradient, mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch")))(X), 2 * X
    )


def test_barrier_lowers_to_loop_on_cpu_only():
    traced = jax.jit(lambda x: block_fusion(jnp.exp(x)).reshape(-1)).trace(X)
    assert "while" not in traced.lower(lowering_platforms=("tpu",)).as_text()
    if jax.default_backend() == "cpu":
        assert " while(" in traced.lower().compile().as_text()
