"""The `Classifier` base class, and the `Compute` settings of a network's matrix products."""

import dataclasses
import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eegjax.core.errors import make_name_error

DTYPES = ("float32", "tensorfloat32", "bfloat16")
"""These are also JAX's names for the precisions of a product."""


@dataclasses.dataclass(frozen=True)
class Compute:
    """Settings that change neither a network's parameters nor, beyond rounding, its output.

    Attributes:
        axis_name: The mapped axis over which the batch is split evenly, or None for a whole batch.
        fast: Write convolutions as matrix products, which suits a CPU. Otherwise use `lax.conv`.
        dtype: The precision of the products' operands: `float32`, `tensorfloat32` or `bfloat16`. Their sums,
            parameters, statistics and logits stay float32.

    Examples:
        >>> from eegjax import models
        >>> on_accelerator = models.Compute(fast=False, dtype="bfloat16")
        >>> models.build("eegnet", n_classes=2, sfreq=128.0, compute=on_accelerator).compute.fast
        False
    """

    axis_name: str | None = None
    fast: bool = True
    dtype: str = "float32"

    def __post_init__(self) -> None:
        if self.dtype not in DTYPES:
            raise make_name_error("dtype", self.dtype, DTYPES)

    def einsum(self, subscripts: str, left: Array | np.ndarray, right: Array) -> Array:
        """Compute an Einstein summation of two arrays at the precision `dtype`.

        Args:
            subscripts: As for `numpy.einsum`.
            left: The first operand.
            right: The second operand.

        Returns:
            A float32 array.
        """
        operands = [self._quantize(left), self._quantize(right)]
        if self.dtype == "bfloat16" and not self.fast:  # A CPU lacks some products of bfloat16 into float32.
            operands = [operand.astype(jnp.bfloat16) for operand in operands]
        return jnp.einsum(subscripts, *operands, precision=self.dtype, preferred_element_type=jnp.float32)

    def matmul(self, matrix: Array | np.ndarray, x: Array) -> Array:
        """Compute `matrix @ x` at the precision `dtype`, with a gradient that is optimised for CPUs.

        Args:
            matrix: `(..., outputs, inputs)`.
            x: `(..., inputs, columns)`, with the same leading axes.

        Returns:
            A float32 array `(..., outputs, columns)`.
        """
        if matrix.size > x.size:
            return self.einsum("...oi,...im->...om", matrix, x)
        return _matmul(self, jnp.asarray(matrix), x)

    def convolve(self, x: Array, kernel: Array, **layout: Any) -> Array:
        """Convolve at the precision `dtype`. The operands stay float32, because the gradient cannot mix types.

        Args:
            x: The signals.
            kernel: The weights.
            **layout: The strides, padding, dilation and order of axes, as for `jax.lax.conv_general_dilated`.

        Returns:
            A float32 array.
        """
        return jax.lax.conv_general_dilated(self._quantize(x), self._quantize(kernel), precision=self.dtype, **layout)

    def _quantize(self, x: Any) -> Array:
        return (x.astype(jnp.bfloat16) if self.dtype == "bfloat16" else x).astype(jnp.float32)

    def mean(self, value: Array) -> Array:
        """Average `value` over the devices that share the batch.

        Args:
            value: This device's array, or a pytree of them.

        Returns:
            The mean over `axis_name`, or `value` itself for a whole batch.
        """
        return value if self.axis_name is None else jax.lax.pmean(value, self.axis_name)


DEFAULT_COMPUTE = Compute()


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _matmul(compute: Compute, matrix: Array, x: Array) -> Array:
    return compute.einsum("...oi,...im->...om", matrix, x)


@_matmul.defjvp
def _matmul_jvp(compute: Compute, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (matrix, x), (d_matrix, d_x) = primals, tangents
    # XLA's fast CPU kernels cannot contract the left operand's first axis, so the gradient uses a transposed copy.
    transposed = jax.lax.optimization_barrier(matrix.mT)
    tangent = compute.einsum("...oi,...im->...om", d_matrix, x) + compute.einsum("...io,...im->...om", transposed, d_x)
    return _matmul(compute, matrix, x), tangent


class Classifier(nn.Module):
    """The base of every network: a Flax module that maps trials to logits.

    A subclass adds its options as fields with defaults, and defines `__call__`. Durations are in seconds, so that a
    configuration works at any sampling rate. Built-in networks shorten a kernel or window that exceeds the trial.

    Attributes:
        n_classes: The number of logits.
        sfreq: The sampling rate in hertz.
        compute: The implementation and precision of the matrix products.

    Examples:
        >>> import flax.linen as nn
        >>> from eegjax import models
        >>> class Power(models.Classifier):
        ...     @nn.compact
        ...     def __call__(self, x, train=False):
        ...         return nn.Dense(self.n_classes)(x.var(axis=-1))
        >>> Power(n_classes=2, sfreq=250.0).count_parameters(8, 500)
        18
    """

    n_classes: int
    sfreq: float
    compute: Compute = DEFAULT_COMPUTE

    def __call__(self, x: Array, train: bool = False) -> Array:
        """Compute the logits of each trial.

        Args:
            x: Float32 trials `(batch, channels, times)`, best scaled to about unit variance.
            train: Apply dropout and use the batch's statistics. Then give `apply` `rngs={"dropout": key}` and
                `mutable=["batch_stats"]`.

        Returns:
            Float32 logits `(batch, n_classes)`.
        """
        raise NotImplementedError

    @nn.nowrap
    def samples(self, seconds: float, at_most: int, step: int = 1) -> int:
        """Convert a duration in seconds to a sample count.

        Args:
            seconds: The duration.
            at_most: The largest count to return.
            step: The downsampling factor relative to the input, as after pooling.

        Returns:
            `round(seconds * sfreq / step)`, clipped to the range from 1 to `at_most`.
        """
        return max(1, round(min(seconds * self.sfreq / step, at_most)))

    @nn.nowrap
    def max_norms(self) -> dict[str, float | None]:
        """Return the limits that `constrain` applies to the norm of each unit's incoming weights.

        Returns:
            A limit, or None for none, by the parameter's path. Units are on the last axis. A path that starts with `*`
                names copies of a layer, stacked on the first axis.
        """
        return {}

    @nn.nowrap
    def check_input(self, n_channels: int, n_times: int) -> None:
        """Raise an error if the network does not support trials of this shape.

        Args:
            n_channels: The number of channels.
            n_times: The number of samples per trial.

        Raises:
            InputError: The options are incompatible with each other or with this shape.
        """

    @nn.nowrap
    def count_parameters(self, n_channels: int, n_times: int) -> int:
        """Count the parameters for trials of this shape, without allocating or compiling anything.

        Args:
            n_channels: The number of channels.
            n_times: The number of samples per trial.

        Returns:
            The number of trainable values.
        """
        return _count_parameters(self, n_channels, n_times)


@functools.lru_cache(maxsize=256)
def _count_parameters(module: Classifier, n_channels: int, n_times: int) -> int:
    shapes = jax.eval_shape(lambda: module.init(jax.random.key(0), jnp.zeros((2, n_channels, n_times))))
    return sum(leaf.size for leaf in jax.tree.leaves(shapes.get("params", {})))
