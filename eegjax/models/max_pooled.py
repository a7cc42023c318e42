"""Convolution, batch norm and max pooling as one block, on arrays `(rows, times, features, batch)`."""

import functools
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegjax.core.fusion import block_fusion, block_gradient_fusion
from eegjax.models.base import Compute
from eegjax.models.layers import BatchNorm, max_pool
from eegjax.models.ops.block_convolution import compute_moments, convolve_blocks, restore_time_order, split_frames
from eegjax.models.ops.convolution import build_toeplitz
from eegjax.models.ops.framing import ConvProblem, choose_framing, estimate_cost


def convolve_max_pool(
    x: Float[Array, "rows times inputs batch"],
    kernel: Float[Array, "height taps inputs features"],
    norm: BatchNorm | None,
    *,
    pool: tuple[int, int],
    padding: Literal["VALID", "SAME"] = "VALID",
    needs_grad: bool,
    train: bool,
    compute: Compute,
) -> Float[Array, "new_rows new_times features batch"]:
    """Compute the maxima of `norm(conv(x))` over complete windows of at most `pool = (rows, samples)`.

    The batch statistics include every value. `norm` has its features on axis 2. `needs_grad` affects only the choice of
    convolution algorithm.
    """
    if compute.fast:
        y = _convolve_bands(x, kernel, norm, pool[1], padding == "SAME", needs_grad, train, compute)
    else:
        y = compute.convolve(
            x, kernel, window_strides=(1, 1), padding=padding, dimension_numbers=("HWCN", "HWIO", "HWCN")
        )
        y = max_pool(y if norm is None else norm(y, train), min(pool[1], y.shape[1]), axis=1)
    size = min(pool[0], len(y))
    if size == 1 or not compute.fast:
        return max_pool(y, size, axis=0)
    return block_fusion(_select_extreme(y[: len(y) // size * size].reshape(-1, size, *y.shape[1:]), jnp.ones(())))


def _convolve_bands(
    x: Array,
    kernel: Array,
    norm: BatchNorm | None,
    size: int,
    same: bool,
    needs_grad: bool,
    train: bool,
    compute: Compute,
) -> Array:
    """Convolve and pool along time. Bands of rows are folded into the batch, and their rows into the features."""
    (rows, times, inputs, batch), (height, taps, _, features) = x.shape, kernel.shape
    new_rows, length = (rows, times) if same else (rows - height + 1, times - taps + 1)
    size = min(size, length)
    segments = -(-length // size)

    def build_problem(band: int) -> ConvProblem:
        shape = taps, (band + height - 1) * inputs, band * features
        return ConvProblem(shape, segments * size, size, new_rows // band * batch, needs_grad)

    divisors = [band for band in range(1, new_rows + 1) if new_rows % band == 0]
    band = min(divisors, key=lambda band: estimate_cost(build_problem(band), choose_framing(build_problem(band))))
    bands, plan = new_rows // band, choose_framing(build_problem(band))
    x = block_fusion(x) if bands > 1 else x
    x = split_frames(x.reshape(rows, -1, batch), band + height - 1, band, bands, same * (height - 1) // 2)
    x = x.reshape(-1, times, inputs, bands * batch).swapaxes(0, 1).reshape(times, -1, bands * batch)
    kernel = build_toeplitz(kernel, band).transpose(2, 1, 3, 0, 4).reshape(build_problem(band).kernel_shape)
    y = convolve_blocks(
        x, kernel, before=same * (taps - 1) // 2, segments=segments, size=size, plan=plan, compute=compute
    )
    y = block_gradient_fusion(y.reshape(*y.shape[:3], -1))

    gain, shift = jnp.ones(features), jnp.zeros(features)
    if norm is not None:
        mean, square = (part.reshape(band, features).mean(0) for part in compute_moments(y, length, bands * batch))
        gain, shift = norm.compute_affine(mean, square, train)
    # The norm is monotonic, so it can follow the pooling, where there are fewer values.
    pooled = y[:, 0] if size == 1 else _select_extreme(y, jnp.tile(jnp.where(gain < 0, -1.0, 1.0), band)[:, None])
    pooled = restore_time_order(pooled.reshape(*pooled.shape[:2], -1, bands * batch), length // size)
    pooled = pooled.reshape(-1, band, features, bands, batch)
    pooled = (block_fusion(pooled) if bands > 1 else pooled).transpose(3, 1, 0, 2, 4)
    return pooled.reshape(new_rows, -1, features, batch) * gain[:, None] + shift[:, None]


@jax.custom_jvp
def _select_extreme(y: Array, sign: Array) -> Array:
    """Return the maximum of `y` along axis 1 where `sign` is 1, and the minimum where it is -1."""
    return sign * functools.reduce(jnp.maximum, jnp.unstack(y * sign, axis=1))


@_select_extreme.defjvp
def _select_extreme_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Select the tangent at the argmax with a broadcast and a comparison, both of which vectorise."""
    y, sign = primals
    best, *candidates = jnp.unstack(y * sign, axis=1)
    best_index = jnp.zeros(best.shape)
    for index, candidate in enumerate(candidates, 1):
        best_index, best = jnp.where(candidate > best, index, best_index), jnp.maximum(candidate, best)
    indices = np.arange(y.shape[1], dtype=np.float32).reshape(-1, *[1] * (y.ndim - 2))
    return _select_extreme(y, sign), jnp.where(block_fusion(best_index)[:, None] == indices, tangents[0], 0).sum(1)
