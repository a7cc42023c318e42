"""Generators, critics and encoders of strided convolutions, configured by a `ConvSpec`."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.generative.method import Context
from eegjax.models import Compute
from eegjax.models.layers import select_maximum
from eegjax.models.ops.convolution import conv1d, conv_transpose1d, extract_frames, pad_axis

type Image = Float[Array, "trials rows times features"]
type Kernel = Float[Array, "height taps inputs outputs"]
type NormKind = Literal["batch", "layer", "none"]

LEAKY_SLOPE = 0.2
OUTPUT_INIT_SCALE = 0.1
"""Output layers start small, so that the first updates depend on the data and not on the random weights."""


class ConvLayer(NamedTuple):
    features: int
    kernel: tuple[int, int]
    strides: tuple[int, int]


@dataclass(frozen=True)
class ConvSpec:
    """The layers of a generator and of its critic or encoder. Kernels and strides are over (rows, times)."""

    shape: tuple[int, int, int]
    """The rows, times and features of a trial."""
    dense_features: int
    generator_layers: tuple[ConvLayer, ...]
    generator_norm: NormKind
    critic_layers: tuple[ConvLayer, ...]
    critic_norm: NormKind
    max_pool: bool = False
    has_hidden_layer: bool = False
    hidden_units: int = 600
    gain: float = 1.0
    """Weights are stored divided by `gain`, which multiplies the effect of an Adam step (Karras et al. 2018)."""
    critic_gain: float = 1.0


def conv2d(x: Image, kernel: Kernel, strides: tuple[int, int], compute: Compute) -> Image:
    """Apply a strided convolution. An axis shorter than the kernel is zero-padded at its end."""
    height, taps, inputs, outputs = kernel.shape
    x = pad_axis(x, 2, 0, max(0, taps - x.shape[2]))
    n_trials, n_rows, n_times, _ = x.shape
    count = max(0, n_rows - height) // strides[0] + 1
    rows = extract_frames(x, 1, length=height, hop=strides[0], count=count).transpose(0, 1, 3, 2, 4)
    matrix = kernel.transpose(1, 0, 2, 3).reshape(taps, height * inputs, outputs)
    y = conv1d(rows.reshape(n_trials * count, n_times, -1), matrix, stride=strides[1], compute=compute)
    return y.reshape(n_trials, count, -1, outputs)


def conv_transpose2d(x: Image, kernel: Kernel, strides: tuple[int, int], compute: Compute) -> Image:
    """Upsample each axis to (size - 1) * stride + kernel size. The kernel height must be a multiple of its stride."""
    height, taps, inputs, outputs = kernel.shape
    n_trials, n_rows, n_times, _ = x.shape
    n_blocks = height // strides[0]
    # Each phase of the output's rows takes one row of the kernel from each of `n_blocks` input rows.
    count = n_rows + n_blocks - 1
    rows = extract_frames(x, 1, length=n_blocks, hop=1, count=count, before=n_blocks - 1).transpose(0, 1, 3, 2, 4)
    phases = kernel.reshape(n_blocks, strides[0], taps, inputs, outputs)[::-1].transpose(2, 0, 3, 1, 4)
    matrix = phases.reshape(taps, n_blocks * inputs, strides[0] * outputs)
    y = conv_transpose1d(rows.reshape(n_trials * count, n_times, -1), matrix, stride=strides[1], compute=compute)
    y = y.reshape(n_trials, count, -1, strides[0], outputs).transpose(0, 1, 3, 2, 4)
    return y.reshape(n_trials, count * strides[0], -1, outputs)


class ImageConv(nn.Module):
    layer: ConvLayer
    compute: Compute
    gain: float
    transposed: bool = False

    @nn.compact
    def __call__(self, x: Image) -> Image:
        features, size, strides = self.layer
        # An output of a transposed convolution depends on only one tap per stride.
        scale = math.prod(strides) if self.transposed else 1
        init = nn.initializers.variance_scaling(scale / self.gain**2, "fan_in", "uniform")
        kernel = self.gain * self.param("kernel", init, (math.prod(size) * x.shape[-1], features))
        convolve = conv_transpose2d if self.transposed else conv2d
        y = convolve(x, kernel.reshape(*size, -1, features), strides, self.compute)
        return y + self.gain * self.param("bias", nn.initializers.zeros, (features,))


class Norm(nn.Module):
    """Batch or layer normalization, without running statistics: critics and encoders run in training only."""

    kind: NormKind
    compute: Compute

    @nn.compact
    def __call__(self, x: Image) -> Image:
        if self.kind == "none":
            return x

        def compute_mean(value: Array) -> Array:
            if self.kind == "layer":
                return value.mean(axis=(1, 2, 3), keepdims=True)
            return self.compute.mean(value.mean(axis=(0, 1, 2)))

        x = x - compute_mean(x)
        scale = self.param("scale", nn.initializers.ones, x.shape[-1:]) * jax.lax.rsqrt(compute_mean(x**2) + 1e-5)
        return x * scale + self.param("bias", nn.initializers.zeros, x.shape[-1:])


def max_pool_pairs(x: Image) -> Image:
    pairs = x.shape[2] // 2
    if pairs == 0:
        return x
    x = x[:, :, : 2 * pairs].reshape(*x.shape[:2], pairs, 2, -1)
    return select_maximum(x[..., 0, :], x[..., 1, :])


def apply_dense(x: Array, features: int, gain: float, init_scale: float = 1.0) -> Array:
    """Apply a dense layer whose weights are stored divided by `gain`, and start at `init_scale` times the default."""
    init = nn.initializers.variance_scaling((init_scale / gain) ** 2, "fan_in", "uniform")
    return gain * nn.Dense(features, kernel_init=init)(x)


class ConvGenerator(nn.Module):
    """A dense layer followed by transposed convolutions, whose output is centre-cropped to the trial size."""

    spec: ConvSpec
    n_classes: int
    compute: Compute

    @nn.compact
    def __call__(self, latent: Array, noise: Array | None, y: Array, context: Context) -> Image:
        spec = self.spec
        size = list(spec.shape[:2])
        for layer in reversed(spec.generator_layers):
            size = [max(0, -(-(n - k) // s)) + 1 for n, k, s in zip(size, layer.kernel, layer.strides, strict=True)]
        x = apply_dense(_append_one_hot(latent, y, self.n_classes), math.prod(size) * spec.dense_features, spec.gain)
        x = x.reshape(len(x), *size, spec.dense_features)
        for index, layer in enumerate(spec.generator_layers):
            x = nn.leaky_relu(Norm(spec.generator_norm, self.compute)(x), LEAKY_SLOPE)
            # `name` is the parameter key in saved generators.
            x = ImageConv(layer, self.compute, spec.gain, transposed=True, name=f"Conv_{index}")(x)
        row, time = ((x.shape[axis + 1] - spec.shape[axis]) // 2 for axis in range(2))
        return x[:, row : row + spec.shape[0], time : time + spec.shape[1]]

    def compute_nll(self, x: Image, latent: Array, y: Array, context: Context) -> Float[Array, " trials"]:
        """Return half the squared error, which is -log p under Gaussian noise of variance 1, up to a constant."""
        return jnp.sum((x - self(latent, None, y, context)) ** 2, axis=(1, 2, 3)) / 2


class ConvFeatures(nn.Module):
    spec: ConvSpec
    norm: NormKind
    compute: Compute

    @nn.compact
    def __call__(self, x: Image) -> Float[Array, "trials features"]:
        for index, layer in enumerate(self.spec.critic_layers):
            x = ImageConv(layer, self.compute, self.spec.critic_gain, name=f"Conv_{index}")(x)
            x = Norm(self.norm, self.compute)(x)
            # The activation is monotonic, so pooling first gives the same result at half the cost.
            x = nn.leaky_relu(max_pool_pairs(x) if self.spec.max_pool else x, LEAKY_SLOPE)
        return x.reshape(len(x), -1)


class ConvCritic(nn.Module):
    """Scores each trial with the output unit of its class."""

    spec: ConvSpec
    n_classes: int
    norm: NormKind
    compute: Compute

    @nn.compact
    def __call__(self, x: Image, y: Array, context: Context) -> tuple[Float[Array, "trials 1"], Array]:
        hidden = ConvFeatures(self.spec, self.norm, self.compute)(x)
        if self.spec.has_hidden_layer:
            hidden = nn.leaky_relu(apply_dense(hidden, self.spec.hidden_units, self.spec.critic_gain), LEAKY_SLOPE)
        scores = apply_dense(hidden, self.n_classes, self.spec.critic_gain, OUTPUT_INIT_SCALE)
        return jnp.sum(scores * jax.nn.one_hot(y, self.n_classes), axis=1, keepdims=True), hidden


class ConvEncoder(nn.Module):
    spec: ConvSpec
    n_classes: int
    latent_size: int
    compute: Compute

    @nn.compact
    def __call__(self, x: Image, y: Array, context: Context) -> tuple[Array, Array]:
        hidden = _append_one_hot(ConvFeatures(self.spec, self.spec.critic_norm, self.compute)(x), y, self.n_classes)
        output = apply_dense(hidden, 2 * self.latent_size, self.spec.critic_gain, OUTPUT_INIT_SCALE)
        return output[:, : self.latent_size], output[:, self.latent_size :]


def _append_one_hot(x: Array, y: Array, n_classes: int) -> Array:
    return x if n_classes == 1 else jnp.concatenate([x, jax.nn.one_hot(y, n_classes)], axis=1)
