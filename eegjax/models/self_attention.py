"""Multi-head self-attention."""

import functools
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from eegjax.models.base import Compute
from eegjax.models.layers import Dense, Dropout

_CACHED_SCORES = 2**18
"""The number of attention scores per chunk on a CPU, chosen to fit in the cache."""
_SIMD_WIDTH = 8


class SelfAttention(nn.Module):
    """softmax(Q K' / sqrt(scale_size)) V for each head, concatenated and projected back to the input's width."""

    heads: int
    head_size: int
    compute: Compute
    weight_dropout: float = 0.0
    scale_size: int | None = None
    """By default, `head_size`."""
    key_heads: int | None = None
    """Fewer than `heads` make neighbouring heads share their keys and values."""
    rotary: bool = False
    """Whether to apply rotary position embedding, which makes scores depend on relative position."""
    use_bias: bool = True

    @nn.compact
    def __call__(self, x: Float[Array, "batch times features"], train: bool) -> Float[Array, "batch times features"]:
        compute, (batch, times, features) = self.compute, x.shape

        def project_heads(name: str, heads: int, use_bias: bool, rotary: bool) -> Array:
            projected = Dense(heads * self.head_size, compute, use_bias, name=name)(x)
            projected = projected.reshape(batch, times, heads, self.head_size)
            projected = apply_rotary_embedding(projected) if rotary else projected
            return projected if heads == self.heads else jnp.repeat(projected, self.heads // heads, axis=2)

        scale = (self.scale_size or self.head_size) ** -0.5
        query = project_heads("query", self.heads, self.use_bias, self.rotary) * scale
        # The softmax would undo a bias on the keys.
        key = project_heads("key", self.key_heads or self.heads, False, self.rotary)
        value = project_heads("value", self.key_heads or self.heads, self.use_bias, False)
        drop = Dropout(self.weight_dropout, compute)
        if compute.fast and batch * self.heads * times**2 > _CACHED_SCORES:
            indexed_dropout = drop.build_indexed_dropout(batch, self.heads * times**2, train)
            mixed = _attend_in_chunks(query, key, value, indexed_dropout, compute)
        else:
            weights = drop(nn.softmax(compute.einsum("bqhd,bkhd->bhqk", query, key)), train)
            mixed = compute.einsum("bhqk,bkhd->bqhd", weights, value)
        return Dense(features, compute, self.use_bias, name="output")(mixed.reshape(batch, times, -1))


def apply_rotary_embedding(x: Float[Array, "batch times heads size"]) -> Float[Array, "batch times heads size"]:
    """Rotate each feature pair `(i, i + size / 2)` of `x` at step t by the angle `t / 10000 ** (2 i / size)`."""
    _, times, _, size = x.shape
    angles = np.arange(times)[:, None, None] / 10_000 ** (np.arange(0, size, 2) / size)
    cos, sin = np.cos(angles).astype(np.float32), np.sin(angles).astype(np.float32)
    first, second = jnp.split(x, 2, axis=3)
    return jnp.concatenate([first * cos - second * sin, second * cos + first * sin], axis=3)


def _attend_in_chunks(
    query: Array, key: Array, value: Array, drop: Callable[[Array, Array], Array], compute: Compute
) -> Array:
    """Compute attention in chunks of heads. The backward pass recomputes the scores, which is faster than loading."""
    batch, times, heads, size = query.shape
    count = batch * heads
    chunk_size = max(n for n in range(1, max(1, _CACHED_SCORES // times**2) + 1) if count % n == 0)
    key_count = -(-times // _SIMD_WIDTH) * _SIMD_WIDTH  # Padding to the SIMD width avoids a scalar remainder loop.
    padding = np.where(np.arange(key_count) < times, 0, -np.inf).astype(np.float32)
    indices = np.arange(chunk_size * times, dtype=np.uint32).reshape(chunk_size, times, 1) * np.uint32(times)

    @functools.partial(jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names("max"))
    def attend_chunk(chunk: tuple[Array, ...]) -> tuple[Array, Array]:
        query, key, value, offset = chunk
        scores = compute.matmul(query, key)
        max_score = checkpoint_name(jax.lax.stop_gradient(scores).max(2, keepdims=True), "max")
        weights = jnp.exp(scores - max_score + padding)
        masked_weights = drop(weights, offset + indices + np.arange(key_count, dtype=np.uint32))
        return _mix_rows(compute, masked_weights, value), weights.sum(2)

    key, value = (jnp.pad(array, ((0, 0), (0, key_count - times), (0, 0), (0, 0)), "edge") for array in (key, value))
    arrays = query.swapaxes(1, 2), key.transpose(0, 2, 3, 1), value.swapaxes(1, 2)
    offsets = np.arange(0, count, chunk_size, dtype=np.uint32) * np.uint32(times**2)
    chunks = (array.reshape(-1, chunk_size, *array.shape[2:]) for array in arrays)
    mixed, total = jax.lax.map(attend_chunk, (*chunks, offsets))
    return (mixed / total[..., None]).reshape(batch, heads, times, size).swapaxes(1, 2)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _mix_rows(compute: Compute, weights: Array, value: Array) -> Array:
    """Compute `weights @ value`, with a gradient that never transposes `weights`."""
    return compute.einsum("nqk,nkd->nqd", weights, value)


@_mix_rows.defjvp
def _mix_rows_jvp(compute: Compute, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (weights, value), (d_weights, d_value), copy = primals, tangents, jax.lax.optimization_barrier
    value_term = copy(compute.einsum("ndk,nqk->ndq", copy(d_value.mT), weights)).mT
    return _mix_rows(compute, weights, value), compute.einsum("nqk,nkd->nqd", d_weights, value) + value_term
