import jax
import pytest


@pytest.fixture(scope="module", autouse=True)
def unoptimised():
    """Disable XLA optimizations, which take longer than running these small networks."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
