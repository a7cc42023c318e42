"""Convolutions along time, implemented with `lax.conv` and as matrix products.

On a CPU, `lax.conv` is several times slower than a matrix product of the same size, and far slower again
inside a compiled loop. The fast versions split the signal into overlapping frames and multiply each by a
block-Toeplitz matrix. They use no custom gradients, so they can be differentiated any number of times.
"""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.models.base import DEFAULT_COMPUTE, Compute

type Padding = Literal["VALID", "SAME", "CAUSAL"] | tuple[int, int]


def pad_axis(x: Array, axis: int, before: int, after: int) -> Array:
    """Pad `axis` of `x` with `before` and `after` zeros. A negative count truncates."""
    if before == after == 0:
        return x
    widths = [(before, after, 0) if i == axis % x.ndim else (0, 0, 0) for i in range(x.ndim)]
    return jax.lax.pad(x, jnp.zeros((), x.dtype), widths)


def extract_frames(x: Array, axis: int, *, length: int, hop: int, count: int, before: int = 0) -> Array:
    """Replace `axis` by `(count, length)`: frame n starts at sample `n * hop - before`, with zeros outside `x`."""
    hops_per_frame = -(-length // hop)
    n_hops = count + hops_per_frame - 1
    x = pad_axis(x, axis, before, n_hops * hop - x.shape[axis] - before)
    x = x.reshape(*x.shape[:axis], n_hops, hop, *x.shape[axis + 1 :])
    shifted = [jax.lax.slice_in_dim(x, i, i + count, axis=axis) for i in range(hops_per_frame)]
    shifted[-1] = jax.lax.slice_in_dim(shifted[-1], 0, length - (hops_per_frame - 1) * hop, axis=axis + 1)
    return jnp.concatenate(shifted, axis=axis + 1)


def build_toeplitz(kernel: Float[Array, "taps ..."], block: int, stride: int = 1) -> Float[Array, "block frame ..."]:
    """Build a Toeplitz matrix of `block` rows, whose row i is `kernel` delayed by `i * stride` samples."""
    taps, *rest = kernel.shape
    length = (block - 1) * stride + taps
    # Reshaping to a row length that is `stride` shorter shifts each successive row right by `stride`.
    rows = jnp.broadcast_to(pad_axis(kernel, 0, 0, length + stride - taps), (block, length + stride, *rest))
    return rows.reshape(-1, *rest)[: block * length].reshape(block, length, *rest)


def _resolve_padding(padding: Padding, n_times: int, span: int, stride: int) -> tuple[int, int]:
    if padding == "CAUSAL":
        return span - 1, 0
    if isinstance(padding, str):
        return tuple(jax.lax.padtype_to_pads((n_times,), (span,), (stride,), padding)[0])  # type: ignore[return-value]
    return padding


def conv1d(
    x: Float[Array, "batch times inputs"],
    kernel: Float[Array, "taps inputs outputs"],
    *,
    stride: int = 1,
    dilation: int = 1,
    padding: Padding = "VALID",
    compute: Compute = DEFAULT_COMPUTE,
) -> Float[Array, "batch new_times outputs"]:
    """Compute `y[t, o] = sum over k, i of x[t * stride + k * dilation, i] * kernel[k, i, o]` on the padded `x`."""
    batch, n_times, inputs = x.shape
    taps, _, outputs = kernel.shape
    span = (taps - 1) * dilation + 1
    before, after = _resolve_padding(padding, n_times, span, stride)
    if not compute.fast:
        layout = {"window_strides": (stride,), "padding": [(before, after)], "rhs_dilation": (dilation,)}
        return compute.convolve(x, kernel, dimension_numbers=("NWC", "WIO", "NWC"), **layout)

    n_out = (before + n_times + after - span) // stride + 1
    if dilation > 1 or (taps <= 8 and n_out <= 32):
        x = pad_axis(x, 1, before, after)
        extent = (n_out - 1) * stride + 1
        slices = [jax.lax.slice_in_dim(x, k * dilation, k * dilation + extent, stride, axis=1) for k in range(taps)]
        return compute.einsum("btf,fo->bto", jnp.concatenate(slices, axis=2), kernel.reshape(-1, outputs))

    block = _choose_block_size(taps, stride, outputs, n_out)
    count, length = -(-n_out // block), (block - 1) * stride + taps
    framed = extract_frames(
        x.reshape(batch, -1),
        1,
        length=length * inputs,
        hop=block * stride * inputs,
        count=count,
        before=before * inputs,
    )
    matrix = build_toeplitz(kernel, block, stride).transpose(1, 2, 0, 3).reshape(length * inputs, block * outputs)
    y = compute.einsum("nf,fo->no", framed.reshape(batch * count, -1), matrix)
    return y.reshape(batch, count * block, outputs)[:, :n_out]


def _choose_block_size(taps: int, stride: int, outputs: int, n_out: int) -> int:
    """Choose the number of outputs per frame. A longer block copies fewer samples, but multiplies more zeros."""
    copy_cost = 100  # Writing and reading a sample takes about as long as this many multiplications.

    def estimate_cost(block: int) -> float:
        return -(-n_out // block) * ((block - 1) * stride + taps) * (block * outputs + copy_cost)

    return min(range(1, min(n_out, 64) + 1), key=estimate_cost)


def conv_transpose1d(
    x: Float[Array, "batch times inputs"],
    kernel: Float[Array, "taps inputs outputs"],
    *,
    stride: int,
    compute: Compute = DEFAULT_COMPUTE,
) -> Float[Array, "batch new_times outputs"]:
    """Compute `y[t * stride + k, o] += x[t, i] * kernel[k, i, o]`, of length `(times - 1) * stride + taps`."""
    taps, inputs, outputs = kernel.shape
    # Each phase of the output is an ordinary convolution with every `stride`-th tap.
    phase_taps = -(-taps // stride)
    phases = pad_axis(kernel, 0, 0, phase_taps * stride - taps).reshape(phase_taps, stride, inputs, outputs)
    phases = phases[::-1].transpose(0, 2, 1, 3).reshape(phase_taps, inputs, stride * outputs)
    y = conv1d(x, phases, padding=(phase_taps - 1, phase_taps - 1), compute=compute)
    return y.reshape(len(x), -1, outputs)[:, : (x.shape[1] - 1) * stride + taps]
