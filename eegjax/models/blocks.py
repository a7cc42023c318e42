"""Shared network blocks: convolution with batch norm and mean pooling, its kernels, and causal residual blocks."""

import functools
from typing import Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.core.fusion import block_gradient_fusion
from eegjax.core.precision import exact_einsum
from eegjax.models.base import Compute
from eegjax.models.layers import BatchNorm, Conv, Dropout, elu, glorot, mean_pool
from eegjax.models.ops.block_convolution import compute_moments, convolve_blocks, restore_time_order
from eegjax.models.ops.framing import AnyKernel, ConvProblem, RankOneKernel, choose_framing

_MAX_SLICES = 64


class PooledConv(nn.Module):
    """The means of `activation(batch_norm(conv(x)))` over consecutive segments of `pool` samples.

    Samples after the last complete segment are dropped, also from the batch statistics.
    """

    pool: int
    activation: Literal["elu", "square"]
    padding: Literal["VALID", "SAME"]
    compute: Compute
    needs_grad: bool = False
    """Whether `x` is another layer's output. This affects only the choice of convolution algorithm."""

    @nn.compact
    def __call__(
        self,
        x: Float[Array, "times inputs batch"],
        kernel: AnyKernel,
        train: bool,
    ) -> Float[Array, "segments features batch"]:
        taps = kernel.shape[0]
        before, length = ((taps - 1) // 2, len(x)) if self.padding == "SAME" else (0, len(x) - taps + 1)
        size = min(self.pool, length)
        segments = length // size
        problem = ConvProblem(kernel.shape, segments * size, size, x.shape[2], self.needs_grad, type(kernel))
        plan = choose_framing(problem)
        y = convolve_blocks(x, kernel, before=before, segments=segments, size=size, plan=plan, compute=self.compute)
        per_frame, _, features, frames, batch = y.shape
        # With few axes, the element-wise loops vectorise.
        y = block_gradient_fusion(y.reshape(per_frame, size, features, -1))
        use_slices = self.compute.fast and size <= _MAX_SLICES

        def compute_means(sums: Array) -> Array:
            return restore_time_order(sums.reshape(per_frame, features, frames, batch), segments) / size

        norm = BatchNorm(self.compute, name="norm")
        if self.activation == "elu":
            moments = compute_moments(y, segments * size, batch)
            gain, shift = (part[:, None] for part in norm.compute_affine(*moments, train))
            return compute_means(_sum_elus(y, gain, shift) if use_slices else _sum_segments(elu(y * gain + shift)))
        sum_segments = _sum_slices if use_slices else _sum_segments
        mean, square = compute_means(sum_segments(y)), compute_means(sum_segments(y * y))
        gain, shift = (part[:, None] for part in norm.compute_affine(mean.mean((0, 2)), square.mean((0, 2)), train))
        return gain**2 * square + 2 * gain * shift * mean + shift**2


def _sum_segments(x: Array) -> Array:
    return x.sum(1)


@jax.custom_jvp
def _sum_slices(x: Array) -> Array:
    """Compute `x.sum(1)` by adding slices. XLA's CPU reduction is ten times slower on two threads than on one."""
    return functools.reduce(jnp.add, (x[:, row] for row in range(x.shape[1])))


_sum_slices.defjvps(lambda tangent, *_: _sum_segments(tangent))


@jax.custom_jvp
def _sum_elus(y: Array, gain: Array, shift: Array) -> Array:
    """Compute `elu(y * gain + shift).sum(1)`."""
    return _sum_slices(elu(y * gain + shift))


@_sum_elus.defjvp
def _sum_elus_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Apply the tangents of `gain` and `shift` after the sum, which avoids an array of the size of `y`."""
    (y, gain, shift), (d_y, d_gain, d_shift) = primals, tangents
    z = y * gain + shift
    slope = jnp.exp(jnp.minimum(z, 0))
    # XLA's reduction library would absorb the slice additions and copy each slice. A select prevents that.
    all_true = jax.lax.optimization_barrier(jnp.ones(y[:, 0].shape)) > 0
    d_gain, d_shift = (jnp.where(all_true, tangent, 0) for tangent in (d_gain, d_shift))
    output_tangent = _sum_segments(slope * d_y) * gain + _sum_slices(slope * y) * d_gain + _sum_slices(slope) * d_shift
    return _sum_slices(jnp.where(z > 0, z, slope - 1)), output_tangent


def average_windows(x: Float[Array, "segments features batch"], width: float) -> Float[Array, "windows features batch"]:
    """Average each window of `round(width)` segments at stride 1, or all segments if there are fewer."""
    return mean_pool(x, max(1, round(min(width, len(x)))), stride=1, axis=0)


def apply_causal_blocks(
    x: Float[Array, "batch times features"], blocks: int, taps: int, dropout: float, compute: Compute, train: bool
) -> Float[Array, "batch times features"]:
    """Apply `blocks` residual blocks of two causal convolutions, doubling the dilation in each block.

    The layers become submodules of the calling compact module.
    """
    for block in range(blocks):
        y = x
        for _ in range(2):
            y = Conv(x.shape[-1], taps, dilation=2**block, padding="CAUSAL", use_bias=False, compute=compute)(y)
            y = Dropout(dropout, compute)(elu(BatchNorm(compute)(y, train)), train)
        x = elu(x + y)
    return x


class Kernel(nn.Module):
    """The weights of a convolution."""

    @nn.compact
    def __call__(self, *shape: int) -> Array:
        return self.param("kernel", glorot, shape)


class SplitKernel(nn.Module):
    """A temporal convolution and a spatial convolution over all its outputs, merged into one linear kernel."""

    filters: int

    @nn.compact
    def __call__(self, taps: int, channels: int) -> Float[Array, "taps channels filters"]:
        temporal = self.param("temporal", glorot, (taps, 1, self.filters))
        spatial = self.param("spatial", glorot, (channels, self.filters, self.filters))
        return exact_einsum("kf,cfo->kco", temporal[:, 0], spatial)


class DepthwiseKernel(nn.Module):
    """Temporal filters with `depth` spatial filters each, merged into one rank-one kernel."""

    filters: int
    depth: int

    @nn.compact
    def __call__(self, taps: int, channels: int) -> RankOneKernel:
        temporal = self.param("temporal", glorot, (taps, 1, self.filters))
        spatial = self.param("spatial", glorot, (channels, self.filters * self.depth))
        return RankOneKernel(jnp.repeat(temporal[:, 0], self.depth, axis=1), spatial)
