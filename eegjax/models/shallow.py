"""Networks with one temporal and one spatial convolution."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.core.options import BelowOne, Positive, Size
from eegjax.models.base import Classifier
from eegjax.models.blocks import PooledConv, SplitKernel, average_windows
from eegjax.models.dense import DenseHead
from eegjax.models.layers import Dense, Dropout, select_maximum


class ShallowConvNet(Classifier):
    """Log band power of learned filters, then dropout and a linear layer.

    The features are `log(mean_pool(batch_norm(conv(x)) ** 2))`, where `conv` is temporal filters followed by spatial
    ones. The defaults give the authors' sizes at 250 Hz, and their max-norm limits.

    Attributes:
        n_classes: The number of logits.
        sfreq: The sampling rate in hertz, which converts durations to samples.
        compute: The implementation and precision of the matrix products.
        filters: The number of temporal filters, and of spatial ones.
        kernel: The temporal filters' length in seconds.
        pool: The seconds over which power is averaged, rounded to a whole number of strides.
        pool_stride: The seconds from one window to the next.
        hidden: The units of each ReLU layer before the last one. The model `shallow_dense` has one of 100.
        dropout: The dropout rate of the features and the hidden units.
        conv_max_norm: The largest norm of a temporal or spatial filter, or None.
        head_max_norm: The largest norm of a class's weights, or None.

    References:
        Schirrmeister et al. 2017, "Deep learning with convolutional neural networks for EEG decoding and
        visualization".

    Examples:
        >>> from eegjax import models
        >>> models.ShallowConvNet(n_classes=4, sfreq=250.0).count_parameters(22, 1000)
        46044
    """

    filters: Size = 40
    kernel: Positive = 25 / 250
    pool: Positive = 75 / 250
    pool_stride: Positive = 15 / 250
    hidden: tuple[Size, ...] = ()
    dropout: BelowOne = 0.5
    conv_max_norm: Positive | None = 2.0
    head_max_norm: Positive | None = 0.5

    @nn.nowrap
    def max_norms(self) -> dict[str, float | None]:
        convolutions = dict.fromkeys(("SplitKernel_0/temporal", "SplitKernel_0/spatial"), self.conv_max_norm)
        return convolutions | {f"DenseHead_0/Dense_{len(self.hidden)}/kernel": self.head_max_norm}

    @nn.compact
    def __call__(self, x: Float[Array, "batch channels times"], train: bool = False) -> Float[Array, "batch classes"]:
        _, channels, times = x.shape
        kernel = SplitKernel(self.filters)(self.samples(self.kernel, times // 2), channels)
        power = PooledConv(self.samples(self.pool_stride, times), "square", "VALID", self.compute)(x.T, kernel, train)
        x = jnp.log(select_maximum(average_windows(power, self.pool / self.pool_stride), 1e-6))
        x = Dropout(self.dropout, self.compute, batch_axis=2)(x, train).transpose(2, 0, 1)
        return DenseHead(self.hidden, self.n_classes, self.compute, self.dropout)(x, train)


class AmplitudeConvNet(Classifier):
    """`mean_pool(elu(batch_norm(conv(x))))`, then dropout and a linear layer.

    `conv` is temporal filters followed by spatial ones. The defaults give the authors' sizes at 250 Hz. They call it a
    shallow ConvNet, but it is not `ShallowConvNet`.

    Attributes:
        n_classes: The number of logits.
        sfreq: The sampling rate in hertz, which converts durations to samples.
        compute: The implementation and precision of the matrix products.
        filters: The number of temporal filters, and of spatial ones.
        kernel: The temporal filters' length in seconds.
        pool: The pooling's length in seconds.
        dropout: The dropout rate of the features.

    References:
        Zhang, Lei and Li 2018, "An amplitudes-perturbation data augmentation method in convolutional neural networks
        for EEG decoding".
    """

    filters: Size = 25
    kernel: Positive = 11 / 250
    pool: Positive = 3 / 250
    dropout: BelowOne = 0.5

    @nn.compact
    def __call__(self, x: Float[Array, "batch channels times"], train: bool = False) -> Float[Array, "batch classes"]:
        batch, channels, times = x.shape
        kernel = SplitKernel(self.filters)(self.samples(self.kernel, times // 2), channels)
        x = PooledConv(self.samples(self.pool, times), "elu", "VALID", self.compute)(x.T, kernel, train)
        x = Dropout(self.dropout, self.compute, batch_axis=2)(x, train)
        return Dense(self.n_classes, self.compute)(x.reshape(-1, batch).T)
