"""Layers shared by the decoders and the generators. Features are last unless an argument says otherwise."""

import functools
import math
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegjax.core.fusion import block_fusion
from eegjax.core.random import hash_bits
from eegjax.models.base import DEFAULT_COMPUTE, Compute
from eegjax.models.ops.convolution import Padding, conv1d

glorot = nn.initializers.glorot_uniform()
_MIN_TALL_ROWS = 1024


def select_maximum(a: Array, b: Array | float) -> Array:
    """Return the element-wise maximum of `a` and `b`, with a gradient that is robust to rounding.

    The gradients of `max` and `maximum` test their inputs for equality with the result. When XLA computes an input
    again with other rounding, nothing is equal, and the gradient is NaN or lost.
    """
    return jnp.where(a < b, b, a)


class Dense(nn.Module):
    """An affine map of the last axis."""

    features: int
    compute: Compute = DEFAULT_COMPUTE
    use_bias: bool = True

    @nn.compact
    def __call__(self, x: Float[Array, "... inputs"]) -> Float[Array, "... features"]:
        kernel = self.param("kernel", glorot, (x.shape[-1], self.features))
        if self.compute.fast and math.prod(x.shape[:-1]) >= _MIN_TALL_ROWS:
            y = _multiply_tall(self.compute, x.reshape(-1, x.shape[-1]), kernel).reshape(*x.shape[:-1], -1)
        else:
            y = self.compute.einsum("...i,io->...o", x, kernel)
        return y + self.param("bias", nn.initializers.zeros, (self.features,)) if self.use_bias else y


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _multiply_tall(compute: Compute, x: Array, kernel: Array) -> Array:
    """Compute `x @ kernel`. The kernel's gradient transposes the narrower operand, as XLA's fast CPU kernels need."""
    return compute.einsum("ni,io->no", x, kernel)


@_multiply_tall.defjvp
def _multiply_tall_jvp(
    compute: Compute, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (x, kernel), (d_x, d_kernel), copy = primals, tangents, jax.lax.optimization_barrier
    if len(kernel) < kernel.shape[1]:
        kernel_term = compute.einsum("in,io->no", copy(x.T), copy(d_kernel))
    else:
        kernel_term = copy(compute.einsum("oi,ni->on", copy(d_kernel.T), x)).T
    return _multiply_tall(compute, x, kernel), compute.einsum("ni,io->no", d_x, kernel) + kernel_term


class Conv(nn.Module):
    """A 1-D convolution layer: `conv1d` with a learned kernel and an optional bias."""

    features: int
    taps: int
    stride: int = 1
    dilation: int = 1
    padding: Padding = "VALID"
    use_bias: bool = True
    compute: Compute = DEFAULT_COMPUTE

    @nn.compact
    def __call__(self, x: Float[Array, "batch times inputs"]) -> Float[Array, "batch new_times features"]:
        kernel = self.param("kernel", glorot, (self.taps, x.shape[-1], self.features))
        y = conv1d(x, kernel, stride=self.stride, dilation=self.dilation, padding=self.padding, compute=self.compute)
        return y + self.param("bias", nn.initializers.zeros, (self.features,)) if self.use_bias else y


class BatchNorm(nn.Module):
    """Batch normalisation (Ioffe and Szegedy 2015) over the whole batch, however it is split across devices."""

    compute: Compute = DEFAULT_COMPUTE
    axis: int = -1
    momentum: float = 0.9
    epsilon: float = 1e-5

    def __call__(self, x: Array, train: bool) -> Array:
        other_axes = tuple(i for i in range(x.ndim) if i != self.axis % x.ndim)
        gain, shift = self.compute_affine(x.mean(other_axes), (x * x).mean(other_axes), train)
        return x * jnp.expand_dims(gain, other_axes) + jnp.expand_dims(shift, other_axes)

    @nn.compact
    def compute_affine(self, mean: Array, square: Array, train: bool) -> tuple[Array, Array]:
        """Compute each feature's gain and shift from this device's `mean` and mean `square`."""
        shape = mean.shape
        scale = self.param("scale", nn.initializers.ones, shape)
        bias = self.param("bias", nn.initializers.zeros, shape)
        running = self.variable("batch_stats", "moments", lambda: jnp.stack([jnp.zeros(shape), jnp.ones(shape)]))
        batches = self.variable("batch_stats", "batches", jnp.zeros, ())
        if train and not self.is_initializing():
            mean, square = self.compute.mean(mean), self.compute.mean(square)
            variance = select_maximum(square - mean**2, 0.0)
            # The first batches get equal weights, so the initial statistics do not bias a short training run.
            batches.value += 1
            weight = jnp.maximum(1 / batches.value, 1 - self.momentum)
            running.value += weight * (jnp.stack([mean, variance]) - running.value)
        else:
            mean, variance = running.value
        gain = scale * jax.lax.rsqrt(variance + self.epsilon)
        return gain, bias - mean * gain


@jax.custom_jvp
def elu(x: Array) -> Array:
    """Return `x` above 0, else `exp(x) - 1`. Faster than `jax.nn.elu`, because the gradient reuses the output."""
    return jnp.where(x > 0, x, jnp.exp(jnp.minimum(x, 0)) - 1)


@elu.defjvp
def _elu_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    y = elu(*primals)
    return y, tangents[0] * (jnp.minimum(y, 0) + 1)


@functools.partial(jax.checkpoint, prevent_cse=False)
def gelu(x: Array) -> Array:
    """Compute GELU with erf, which is faster than the erfc in `jax.nn.gelu`. The backward pass stores only `x`."""
    return 0.5 * x * (1 + jax.lax.erf(x * 0.5**0.5))


class Dropout(nn.Module):
    """Dropout whose mask is a hash of the key and each value's index in the whole batch.

    With the same key, each device therefore draws its slice of the single-device mask.
    """

    rate: float
    compute: Compute = DEFAULT_COMPUTE
    batch_axis: int = 0
    shared_axes: tuple[int, ...] = ()

    def __call__(self, x: Array, train: bool) -> Array:
        shape = [1 if i in self.shared_axes else size for i, size in enumerate(x.shape)]
        batch, shape[self.batch_axis] = shape[self.batch_axis], 1
        per_trial = math.prod(shape)
        other_axes = [i for i in range(x.ndim) if i != self.batch_axis]
        offset = jnp.expand_dims(jnp.arange(batch, dtype=jnp.uint32) * per_trial, other_axes)
        indices = offset + jnp.arange(per_trial, dtype=jnp.uint32).reshape(shape)
        return self.build_indexed_dropout(batch, per_trial, train)(x, indices)

    def build_indexed_dropout(self, batch: int, per_trial: int, train: bool) -> Callable[[Array, Array], Array]:
        """Return a dropout function of `(x, indices)`, where `indices` enumerates this device's values by trial."""
        if not train or self.rate == 0 or self.is_initializing():
            return lambda x, indices: x
        key_data, axis = jax.random.key_data(self.make_rng("dropout")), self.compute.axis_name
        offset = 0 if axis is None else jax.lax.axis_index(axis).astype(jnp.uint32) * batch * per_trial
        threshold = np.uint32(self.rate * 2**32)
        return lambda x, indices: jnp.where(
            block_fusion(hash_bits(key_data, offset + indices) >= threshold), x / (1 - self.rate), 0
        )


def _split_windows(x: Array, size: int, axis: int) -> Array:
    count = x.shape[axis] // size
    return jax.lax.slice_in_dim(x, 0, count * size, axis=axis).reshape(
        *x.shape[:axis], count, size, *x.shape[axis + 1 :]
    )


def mean_pool(x: Array, size: int, stride: int | None = None, axis: int = 1) -> Array:
    """Average windows of `size` samples every `stride` (default: `size`). An incomplete last window is dropped."""
    if stride is None or stride == size:
        return _split_windows(x, size, axis).mean(axis + 1)
    offset = np.arange(x.shape[axis])[:, None] - np.arange(0, x.shape[axis] - size + 1, stride)
    matrix = (((offset >= 0) & (offset < size)) / size).astype(np.float32)
    return jnp.moveaxis(jnp.tensordot(matrix.T, x, (1, axis), precision="highest"), 0, axis)


def max_pool(x: Array, size: int, axis: int = 1) -> Array:
    """Return the maxima of consecutive windows of `size` samples. An incomplete last window is dropped."""
    return functools.reduce(select_maximum, jnp.unstack(_split_windows(x, size, axis), axis=axis + 1))
