"""Fusion barriers, which make XLA end a fused loop on a CPU and materialize its result.

XLA fuses arithmetic with the padding, transposing or reshaping that follows. The indices of such a loop do not
vectorise, which makes it many times slower than two loops. An `optimization_barrier` is removed before fusing.
"""

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

_barrier = Primitive("fusion_barrier")


def block_fusion(x: Array) -> Array:
    """Return `x`, materialized in memory before it is used. Its gradient is materialized too."""
    return _barrier.bind(x)


@jax.custom_jvp
def block_gradient_fusion(x: Array) -> Array:
    """Return `x`, and materialize only its gradient."""
    return x


def _apply_empty_loop(x: Array) -> Array:
    """Pass `x` through a zero-iteration loop, which blocks fusion without a copy. The barrier prevents its removal."""
    condition = jax.lax.optimization_barrier(jnp.zeros((), bool))
    return jax.lax.while_loop(lambda _: condition, jnp.zeros_like, x)


block_gradient_fusion.defjvps(lambda tangent, *_: block_fusion(tangent))
_barrier.def_impl(lambda x: x)
_barrier.def_abstract_eval(lambda x: x)
ad.deflinear(_barrier, lambda gradient: [block_fusion(gradient)])
batching.defvectorized(_barrier)
mlir.register_lowering(_barrier, lambda _, x: [x])
mlir.register_lowering(_barrier, mlir.lower_fun(_apply_empty_loop, multiple_results=False), platform="cpu")
