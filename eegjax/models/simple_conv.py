"""EEG-SimpleConv."""

import functools
from fractions import Fraction
from typing import Annotated

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegjax.core.options import Number, Positive, Size
from eegjax.models.base import Classifier, Compute
from eegjax.models.blocks import Kernel
from eegjax.models.layers import BatchNorm, Dense, select_maximum
from eegjax.models.max_pooled import convolve_max_pool
from eegjax.models.ops.convolution import conv1d

_WIDTH_MULTIPLIER = 1.414
"""About sqrt(2), so that a block on half as many samples costs as much as the previous block."""
_MAX_PHASES = 16
_LOBES = 10


class SimpleConv(Classifier):
    """Standard convolutions over all channels at a low rate, then the mean over time and a linear layer.

    The trial is resampled to `rate`. One convolution comes first, then blocks of two with a max pooling by 2 between
    them. Batch norm and ReLU follow every convolution. The defaults give braindecode's sizes at 80 Hz or above. For one
    subject's trials the authors advise one block and a kernel of 0.15 to 0.2 s.

    Attributes:
        n_classes: The number of logits.
        sfreq: The sampling rate in hertz.
        compute: The implementation and precision of the matrix products.
        filters: The features of the first convolution and the first block. Each later block has 1.414 times the last's.
        blocks: The number of blocks.
        kernel: The first kernel's length in seconds. Every convolution has its number of taps.
        rate: The rate in hertz at which the convolutions work. Trials at a lower rate keep theirs.

    References:
        El Ouahidi et al. 2024, "A strong and simple deep learning baseline for BCI motor imagery decoding".

    Examples:
        >>> from eegjax import models
        >>> models.SimpleConv(n_classes=4, sfreq=250.0).count_parameters(22, 1000)
        730404
    """

    filters: Size = 128
    blocks: Annotated[int, Number(1, 12, integer=True)] = 2
    kernel: Positive = 8 / 80
    rate: Positive = 80.0

    @nn.compact
    def __call__(self, x: Float[Array, "batch channels times"], train: bool = False) -> Float[Array, "batch classes"]:
        compute = self.compute
        step = Fraction(min(max(self.sfreq / self.rate, 1), x.shape[2])).limit_denominator(_MAX_PHASES)
        x = downsample_trials(x, step, compute).T[None]
        taps = max(1, round(min(self.kernel * self.sfreq / step, x.shape[1])))
        layers, width = [(self.filters, 1)], self.filters
        for _ in range(self.blocks):
            layers += [(width, 2), (width, 1)]
            width = int(_WIDTH_MULTIPLIER * width)
        convolve = functools.partial(convolve_max_pool, padding="SAME", train=train, compute=compute)
        for index, (filters, pool) in enumerate(layers):
            kernel, norm = Kernel(name=f"Conv_{index}")(taps, x.shape[2], filters), BatchNorm(compute, axis=2)
            x = convolve(x, kernel[None], norm, pool=(1, pool), needs_grad=index > 0)
            x = select_maximum(x, 0.0)
        return Dense(self.n_classes, compute, name="head")(x[0].mean(0).T)


def downsample_trials(
    x: Float[Array, "batch channels times"], step: Fraction, compute: Compute
) -> Float[Array, "batch channels new_times"]:
    """Downsample `x` by the factor `step`, with a Kaiser-windowed sinc filter that cuts off at half the new rate."""
    if step == 1:
        return x
    down, up = step.as_integer_ratio()
    half = _LOBES * down
    lowpass = np.sinc(np.arange(-half, half + 1) / down) * np.kaiser(2 * half + 1, 5.0)
    # Every `down` samples give `up` values, each through its own taps of the filter.
    before, count = half // up, -(-x.shape[2] // down)
    tap_indices = half + up * np.arange(-before, down + before + 1)[:, None] - down * np.arange(up)
    is_in_range = (tap_indices >= 0) & (tap_indices <= 2 * half)
    kernel = np.where(is_in_range, lowpass.take(tap_indices, mode="clip"), 0) * up / lowpass.sum()
    padding = before, (count - 1) * down + len(kernel) - before - x.shape[2]
    signals = x.reshape(-1, x.shape[2], 1)
    y = conv1d(signals, jnp.asarray(kernel[:, None], jnp.float32), stride=down, padding=padding, compute=compute)
    return y.reshape(*x.shape[:2], -1)[..., : -(-x.shape[2] * up // down)]
