"""The loop over time of recurrent layers. The batch is last, so that each gate is one contiguous block."""

import functools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from eegjax.models.base import Compute
from eegjax.models.ops.convolution import pad_axis

type Cell = Literal["rnn", "lstm"]
MAX_MERGED_UNITS = 64
"""Layers with at most this many units in total are merged: on a CPU, their per-operation overhead dominates."""


class RecurrentWeights(NamedTuple):
    recurrent: Float[Array, "gates units units"]
    kernel: Float[Array, "gates units inputs"]
    bias: Float[Array, "gates units 1"]


def compute_last_state(
    cell: Cell, layers: Sequence[RecurrentWeights], x: Float[Array, "times inputs batch"], compute: Compute
) -> Float[Array, "units batch"]:
    """Run `layers` over `x` and return the top layer's state after the last sample."""
    widths = [layer.bias.shape[1] for layer in layers]
    is_narrow = compute.fast and sum(widths) <= MAX_MERGED_UNITS
    for group in [layers] if is_narrow else [[layer] for layer in layers]:
        last, x = _scan_layer(cell, *_merge_layers(group, x), compute)
    return last[-widths[-1] :]


def _merge_layers(layers: Sequence[RecurrentWeights], x: Array) -> tuple[Array, Array]:
    """Merge `layers` into one in which each lags the previous by a step. Return its weights and extended inputs.

    The weights act on `[states; inputs]`. Each bias input is 0 until its layer starts, which keeps that state zero.
    """
    times, inputs, batch = x.shape
    total, lag = sum(layer.bias.shape[1] for layer in layers), len(layers) - 1
    rows, start, width = [], 0, total + inputs + len(layers)
    for depth, (recurrent, kernel, bias) in enumerate(layers):
        input_start = start - kernel.shape[2] if depth else total
        columns = (start, recurrent), (input_start, kernel), (total + inputs + depth, bias)
        padded_blocks = [pad_axis(block, 2, first, width - first - block.shape[2]) for first, block in columns]
        rows.append(functools.reduce(jnp.add, padded_blocks))
        start += recurrent.shape[2]
    started = np.tri(times + lag, len(layers), dtype=np.float32)[..., None]
    x = jnp.concatenate([pad_axis(x, 0, 0, lag), jnp.broadcast_to(started, (*started.shape[:2], batch))], axis=1)
    return jnp.concatenate(rows, axis=1).reshape(-1, width), x


def _scan_layer(cell: Cell, weights: Array, x: Array, compute: Compute) -> tuple[Array, Array]:
    """Scan `cell` over `x`, and return the last state and all states."""
    units = weights.shape[1] - x.shape[1]
    from_state, from_input = jnp.split(weights, [units], axis=1)
    transposed = from_state.T, from_input.T
    if not compute.fast:  # Storing every step's input product would cost a CPU more than it saves.
        x = compute.einsum("gi,tib->tgb", from_input, x)

    def update_state(state: tuple[Array, Array], x_t: Array) -> tuple[tuple[Array, Array], Array]:
        h, c = state
        if compute.fast:
            z = _apply_weights(compute, weights, transposed, h, x_t)
        else:
            z = compute.einsum("gh,hb->gb", from_state, h) + x_t
        z = checkpoint_name(z, "z")
        if cell == "rnn":
            h = jnp.tanh(z)
        else:
            i, f, g, o = jnp.split(z, 4)
            c = _apply_sigmoid(f + 1) * c + _apply_sigmoid(i) * jnp.tanh(g)
            h = _apply_sigmoid(o) * jnp.tanh(c)
        return (h, c), h

    # The backward pass stores only z and recomputes the gates, which is faster than loading them.
    remat_step = jax.checkpoint(
        update_state, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names("z")
    )
    zeros = jnp.zeros((units, x.shape[2]))
    (last, _), states = jax.lax.scan(remat_step, (zeros, zeros), x)
    return last, states


def _apply_sigmoid(x: Array) -> Array:
    return 0.5 * jnp.tanh(0.5 * x) + 0.5  # Faster on a CPU than the formula with exp.


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _apply_weights(compute: Compute, weights: Array, transposed: tuple[Array, Array], h: Array, x_t: Array) -> Array:
    """Compute `weights @ [h; x_t]`. The gradient uses `transposed`: contracting the first axis is slow on a CPU."""
    return compute.einsum("gi,ib->gb", weights, jnp.concatenate([h, x_t]))


@_apply_weights.defjvp
def _apply_weights_jvp(compute: Compute, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (_, transposed, h, x_t), (d_weights, _, d_h, d_now) = primals, tangents
    tangent = compute.einsum("gi,ib->gb", d_weights, jnp.concatenate([h, x_t]))
    tangent += compute.einsum("ig,ib->gb", transposed[0], d_h) + compute.einsum("ig,ib->gb", transposed[1], d_now)
    return _apply_weights(compute, *primals), tangent
