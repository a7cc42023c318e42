"""Long convolutions computed frame by frame as matrix products, with the algorithm that `framing.py` selects.

The time axis is first and the batch axis is last, so that consecutive products need no transposition.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegjax.core.fusion import block_fusion
from eegjax.core.precision import exact_einsum
from eegjax.models.base import Compute
from eegjax.models.ops.convolution import build_toeplitz, conv1d, pad_axis
from eegjax.models.ops.framing import AnyKernel, Framing, RankOneKernel, SeparableKernel


def convolve_blocks(
    x: Float[Array, "times inputs batch"],
    kernel: AnyKernel,
    *,
    before: int,
    segments: int,
    size: int,
    plan: Framing,
    compute: Compute,
) -> Float[Array, "per_frame size outputs frames batch"]:
    """Compute `y[t, o] = sum over k, i of x[t + k - before, i] * kernel[k, i, o]` for `t < segments * size`.

    The output is in frame order, `t = (frame * per_frame + segment) * size + sample`, and the last frame may extend
    past the end. Pool over `size`, then call `restore_time_order`.
    """
    taps, _, outputs = kernel.shape
    n_out = segments * size
    count = -(-n_out // plan.hop)
    dense_kernel = kernel.dense_kernel if isinstance(kernel, RankOneKernel | SeparableKernel) else kernel
    if not compute.fast:
        padding = before, max(0, n_out + taps - 1 - before - len(x))
        y = conv1d(x.transpose(2, 0, 1), dense_kernel, padding=padding, compute=compute)[:, :n_out].transpose(1, 2, 0)
    elif plan.form in ("fourier", "gauss"):
        y = _apply_overlap_save(x, dense_kernel, before, count, plan, compute)
    elif plan.form == "rank_one" and isinstance(kernel, RankOneKernel):
        y = _apply_rank_one(x, kernel, before, plan.hop, count, compute)
    elif plan.form == "separable" and isinstance(kernel, SeparableKernel):
        y = _apply_separable(x, kernel, before, plan.hop, count, compute)
    else:
        framed = split_frames(x, plan.hop + taps - 1, plan.hop, count, before).reshape(-1, count * x.shape[2])
        matrix = build_toeplitz(dense_kernel, plan.hop).transpose(0, 3, 1, 2).reshape(plan.hop * outputs, -1)
        y = compute.matmul(matrix, framed).reshape(plan.hop, -1)
    return y.reshape(len(y) // size, size, outputs, -1, x.shape[2])


def restore_time_order(
    pooled: Float[Array, "per_frame outputs frames batch"], segments: int
) -> Float[Array, "segments outputs batch"]:
    """Reorder `pooled`, which has one value per segment of `convolve_blocks`, from frame order to time order."""
    _, outputs, _, batch = pooled.shape
    return block_fusion(pooled).transpose(2, 0, 1, 3).reshape(-1, outputs, batch)[:segments]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def compute_moments(y: Float[Array, "per_frame size outputs columns"], length: int, batch: int) -> tuple[Array, Array]:
    """Compute each output's mean and mean square over the first `length` samples of `y`, from `convolve_blocks`."""
    # Subtracting the last frame's padding is faster than masking a copy of the whole array.
    total, square = y.sum((0, 1, 3)), (y * y).sum((0, 1, 3))
    if (padding_mask := 1 - _build_valid_mask(y.shape, length, batch)[..., -batch:]).any():
        padding = y[..., -batch:] * padding_mask
        total, square = total - padding.sum((0, 1, 3)), square - (padding * padding).sum((0, 1, 3))
    return total / (length * batch), square / (length * batch)


@compute_moments.defjvp
def _compute_moments_jvp(length: int, batch: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (y,), valid_mask = primals, _build_valid_mask(primals[0].shape, length, batch)
    d_y = tangents[0] if valid_mask.all() else tangents[0] * valid_mask
    output_tangents = d_y.sum((0, 1, 3)) / (length * batch), (d_y * y).sum((0, 1, 3)) * (2 / (length * batch))
    return compute_moments(y, length, batch), output_tangents


def _build_valid_mask(shape: tuple[int, ...], length: int, batch: int) -> np.ndarray:
    """Return a mask that is 1 for the first `length` samples of a `convolve_blocks` output, and 0 for the padding."""
    per_frame, size, _, columns = shape
    times = np.arange(columns // batch * per_frame * size).reshape(-1, per_frame, size, 1).transpose(1, 2, 3, 0)
    return np.repeat(times < length, batch, axis=3).astype(np.float32)


def materialize_transpose(matrix: Array) -> Array:
    """Return a copy of `matrix.mT`. XLA would otherwise fuse the transposition into a slower product kernel."""
    return jax.lax.optimization_barrier(matrix.mT)


def split_frames(
    x: Float[Array, "times inputs batch"], length: int, hop: int, count: int, before: int
) -> Float[Array, "length inputs count batch"]:
    """Extract `count` frames, with the sample axis first. Frame n starts at `n * hop - before`; `x` is zero-padded."""
    hop = hop if count > 1 else length
    starts = range(0, length, hop)
    padded = pad_axis(x, 0, before, (count + len(starts) - 1) * hop - len(x) - before)
    if count == 1 and padded is not x:  # With no second use, XLA would fuse the padding into a loop that is scalar.
        padded = block_fusion(padded)
    hops = padded.reshape(-1, hop, *x.shape[1:]).transpose(1, 2, 0, 3)
    return jnp.concatenate([hops[: length - start, :, i : i + count] for i, start in enumerate(starts)])


def _split_trailing_frames(
    x: Array, length: int, hop: int, count: int, before: int
) -> Float[Array, "inputs count batch length"]:
    times, inputs, batch = x.shape
    starts = range(0, length, hop)
    rows = pad_axis(x.transpose(1, 2, 0), 2, before, (count + len(starts) - 1) * hop - times - before)
    hops = rows.reshape(inputs, batch, -1, hop).swapaxes(1, 2)
    return jnp.concatenate([hops[:, i : i + count, :, : length - start] for i, start in enumerate(starts)], axis=3)


def _apply_rank_one(x: Array, kernel: RankOneKernel, before: int, hop: int, count: int, compute: Compute) -> Array:
    """Apply the spatial filters of `kernel`, then one Toeplitz matrix per output."""
    taps, inputs, outputs = kernel.shape
    length = hop + taps - 1
    framed = _split_trailing_frames(x, length, hop, count, before).reshape(inputs, -1)
    mixed = compute.matmul(materialize_transpose(kernel.spatial), framed)
    matrices = build_toeplitz(kernel.temporal, hop).transpose(2, 0, 1)
    return compute.einsum("ots,oms->otm", matrices, mixed.reshape(outputs, -1, length)).swapaxes(0, 1)


def _apply_separable(x: Array, kernel: SeparableKernel, before: int, hop: int, count: int, compute: Compute) -> Array:
    taps, inputs, outputs = kernel.shape
    framed = split_frames(x, hop + taps - 1, hop, count, before).swapaxes(0, 1).reshape(inputs, hop + taps - 1, -1)
    filtered = compute.matmul(build_toeplitz(kernel.depthwise, hop).transpose(2, 0, 1), framed)
    mixed = compute.matmul(materialize_transpose(kernel.pointwise), filtered.reshape(inputs, -1))
    return mixed.reshape(outputs, hop, -1).swapaxes(0, 1)


def _apply_overlap_save(x: Array, kernel: Array, before: int, count: int, plan: Framing, compute: Compute) -> Array:
    outputs, phases = kernel.shape[2], plan.phases
    taps, hop, length = plan.compute_grouped_sizes(len(kernel))
    analysis, response, synthesis = _build_fourier_bases(length, taps, hop, plan.form)
    framed = split_frames(x, length * phases, plan.hop, count, before)
    spectrum = compute.matmul(analysis, framed.reshape(length, -1))
    delayed = build_toeplitz(kernel, phases)
    delayed = pad_axis(delayed, 1, 0, taps * phases - delayed.shape[1]).reshape(phases, taps, -1, outputs)
    mixing = exact_einsum("fk,kn->fn", response, delayed.transpose(1, 0, 3, 2).reshape(taps, -1))
    if plan.form == "gauss":
        mixing = mixing.reshape(len(response), phases * outputs, -1)
    else:
        real, imaginary = mixing.reshape(2, length // 2, phases * outputs, -1)
        mixing = jnp.block([[real, -imaginary], [imaginary, real]])
    mixed = compute.matmul(mixing, spectrum.reshape(len(mixing), mixing.shape[2], -1))
    return compute.matmul(synthesis, mixed.reshape(len(analysis), -1)).reshape(plan.hop, -1)


@functools.lru_cache(maxsize=64)
def _build_fourier_bases(length: int, taps: int, hop: int, form: str) -> tuple[np.ndarray, ...]:
    """Return the forward transform, each tap's frequency response, and the inverse transform.

    The frequencies are offset by half a DFT bin, so no coefficient is purely real and `length / 2` represent a frame. A
    complex response is stored as its real and imaginary parts, or as the three factors of Gauss's multiplication.
    """
    phase = 2 * np.pi / length * np.outer(np.arange(length // 2) + 0.5, np.arange(length))
    cos, sin = np.cos(phase), np.sin(phase)
    if form == "gauss":
        analysis = np.concatenate([cos - sin, cos, -sin])
        response = np.concatenate([cos, sin - cos, cos + sin])
        synthesis = np.concatenate([cos - sin, -sin, -cos])
    else:
        analysis = synthesis = np.stack([cos, -sin], axis=1).reshape(length, length)
        response = np.concatenate([cos, sin])
    bases = analysis, response[..., :taps], synthesis.T[:hop] * (2 / length)
    return tuple(np.ascontiguousarray(basis, np.float32) for basis in bases)
