"""The SSVEP Convolutional Unit."""

import flax.linen as nn
from jaxtyping import Array, Float

from eegjax.core.options import BelowOne, Positive, Size
from eegjax.models.base import Classifier
from eegjax.models.dense import DenseHead
from eegjax.models.layers import BatchNorm, Conv, Dropout, max_pool


class SCU(Classifier):
    """One strided convolution over all channels, batch norm, ReLU, max pooling and dropout, then dense layers.

    The defaults give the sizes of the authors' SSVEP Convolutional Unit at 500 Hz.

    Attributes:
        n_classes: The number of logits.
        sfreq: The sampling rate in hertz, which converts durations to samples.
        compute: The implementation and precision of the matrix products.
        filters: The convolution's features.
        kernel: Its length in seconds.
        stride: Its step in samples.
        pool_factor: The pooling size in samples.
        hidden: The units of each ReLU layer before the last one.
        dropout: The dropout rate after the pooling and each hidden layer.

    References:
        Nik Aznan et al. 2019, "Simulating brain signals: creating synthetic EEG data via neural-based generative
        models for improved SSVEP classification".
    """

    filters: Size = 16
    kernel: Positive = 5 / 500
    stride: Size = 2
    pool_factor: Size = 2
    hidden: tuple[Size, ...] = (600, 60)
    dropout: BelowOne = 0.5

    @nn.compact
    def __call__(self, x: Float[Array, "batch channels times"], train: bool = False) -> Float[Array, "batch classes"]:
        taps = self.samples(self.kernel, x.shape[2] // 2)
        x = Conv(self.filters, taps, self.stride, use_bias=False, compute=self.compute)(x.swapaxes(1, 2))
        x = nn.relu(max_pool(BatchNorm(self.compute)(x, train), min(self.pool_factor, x.shape[1])))
        x = Dropout(self.dropout, self.compute)(x, train)
        return DenseHead(self.hidden, self.n_classes, self.compute, self.dropout)(x, train)
