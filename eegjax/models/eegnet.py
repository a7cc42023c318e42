"""EEGNet."""

import flax.linen as nn
from jaxtyping import Array, Float

from eegjax.core.options import BelowOne, Positive, Size
from eegjax.models.base import Classifier
from eegjax.models.blocks import DepthwiseKernel, PooledConv
from eegjax.models.layers import Dense, Dropout, glorot
from eegjax.models.ops.framing import SeparableKernel


class EEGNet(Classifier):
    """Temporal filters with `depth` spatial filters each, then a separable convolution, then a linear layer.

    Each convolution is followed by batch norm, ELU, mean pooling and dropout. The batch norm between the temporal
    and the spatial filters is omitted, because the next one cancels it. The defaults give EEGNet-8,2 at 128 Hz.

    Attributes:
        n_classes: The number of logits.
        sfreq: The sampling rate in hertz, which converts durations to samples.
        compute: The implementation and precision of the matrix products.
        filters: The number of temporal filters.
        depth: The spatial filters for each of them. Both later layers have `filters * depth` features.
        kernel: The temporal filters' length in seconds.
        pool: The first pooling's length in seconds.
        second_kernel: The separable convolution's length in seconds.
        second_pool: The second pooling's length in seconds.
        dropout: The dropout rate after each pooling.
        spatial_max_norm: The largest norm of a spatial filter, or None.
        head_max_norm: The largest norm of a class's weights, or None.

    References:
        Lawhern et al. 2018, "EEGNet: a compact convolutional neural network for EEG-based brain-computer interfaces".

    Examples:
        >>> from eegjax import models
        >>> models.EEGNet(n_classes=4, sfreq=128.0).count_parameters(22, 1000)
        3428
    """

    filters: Size = 8
    depth: Size = 2
    kernel: Positive = 64 / 128
    pool: Positive = 4 / 128
    second_kernel: Positive = 16 / 32
    second_pool: Positive = 8 / 32
    dropout: BelowOne = 0.25
    spatial_max_norm: Positive | None = 1.0
    head_max_norm: Positive | None = 0.25

    @nn.nowrap
    def max_norms(self) -> dict[str, float | None]:
        return {"first/spatial": self.spatial_max_norm, "head/kernel": self.head_max_norm}

    @nn.compact
    def __call__(self, x: Float[Array, "batch channels times"], train: bool = False) -> Float[Array, "batch classes"]:
        batch, channels, times = x.shape
        compute, features = self.compute, self.filters * self.depth
        drop = Dropout(self.dropout, compute, batch_axis=2)
        first = DepthwiseKernel(self.filters, self.depth, name="first")(self.samples(self.kernel, times), channels)
        pool = self.samples(self.pool, times)
        x = drop(PooledConv(pool, "elu", "SAME", compute)(x.T, first, train), train)
        depthwise = self.param("depthwise", glorot, (self.samples(self.second_kernel, len(x), pool), features, 1))
        kernel = SeparableKernel(depthwise[..., 0], self.param("pointwise", glorot, (features, features)))
        pool = self.samples(self.second_pool, len(x), pool)
        x = PooledConv(pool, "elu", "SAME", compute, needs_grad=True)(x, kernel, train)
        return Dense(self.n_classes, compute, name="head")(drop(x, train).reshape(-1, batch).T)
