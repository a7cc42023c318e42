"""EEG Conformer."""

from typing import Literal

import flax.linen as nn
from jaxtyping import Array, Float

from eegjax.core.options import BelowOne, Positive, Size
from eegjax.models.base import Classifier, Compute
from eegjax.models.blocks import PooledConv, SplitKernel, average_windows
from eegjax.models.layers import Dense, Dropout, elu, gelu
from eegjax.models.self_attention import SelfAttention


class EncoderLayer(nn.Module):
    """Self-attention, then a GELU layer four times as wide; each is residual and follows a layer norm."""

    heads: int
    dropout: float
    scale_size: int | None
    compute: Compute
    train: bool

    @nn.compact
    def __call__(self, x: Float[Array, "batch times features"], _: None) -> tuple[Array, None]:
        features = x.shape[-1]
        drop = Dropout(self.dropout, self.compute)
        attention = SelfAttention(self.heads, -(-features // self.heads), self.compute, self.dropout, self.scale_size)
        x += drop(attention(nn.LayerNorm(1e-5)(x), self.train), self.train)
        hidden = gelu(Dense(4 * features, self.compute)(nn.LayerNorm(1e-5)(x)))
        return x + drop(Dense(features, self.compute)(drop(hidden, self.train)), self.train), None


class Conformer(Classifier):
    """A shallow convolutional tokenizer, a transformer encoder and a dense classification head.

    Each head computes `softmax(Q K' / sqrt(d)) V`. The defaults give the authors' sizes at 250 Hz. For their `d`, also
    give `attention_scale="embedding"`.

    Attributes:
        n_classes: The number of logits.
        sfreq: The sampling rate in hertz, which converts durations to samples.
        compute: The implementation and precision of the matrix products.
        filters: The number of temporal filters and of spatial ones, and the features of a token.
        kernel: The temporal filters' length in seconds.
        pool: The seconds that a token averages, rounded to a whole number of strides.
        pool_stride: The seconds from one token to the next.
        layers: The transformer's layers.
        heads: The attention heads per layer, among which the features are divided.
        dropout: The dropout rate after the front end, and after the dense layer of 256 units.
        attention_dropout: The dropout rate within the transformer: of attention weights, hidden units and outputs.
        head_dropout: The dropout rate after the dense layer of 32 units.
        attention_scale: What `d` is. `"embedding"` is `filters`, 40, as in the authors' code. `"head"` is a head's
            features, 4, as in the standard transformer.

    References:
        Song, Zheng, Liu and Gao 2022, "EEG Conformer: convolutional transformer for EEG decoding and visualization".

    Examples:
        >>> from eegjax import models
        >>> models.Conformer(n_classes=4, sfreq=250.0, attention_scale="embedding").count_parameters(22, 1000)
        789252
    """

    filters: Size = 40
    kernel: Positive = 0.1
    pool: Positive = 0.3
    pool_stride: Positive = 0.06
    layers: Size = 6
    heads: Size = 10
    dropout: BelowOne = 0.5
    attention_dropout: BelowOne = 0.5
    head_dropout: BelowOne = 0.3
    attention_scale: Literal["head", "embedding"] = "head"

    @nn.compact
    def __call__(self, x: Float[Array, "batch channels times"], train: bool = False) -> Float[Array, "batch classes"]:
        compute = self.compute
        _, channels, times = x.shape
        kernel = SplitKernel(self.filters)(self.samples(self.kernel, times // 2), channels)
        x = PooledConv(self.samples(self.pool_stride, times), "elu", "VALID", compute)(x.T, kernel, train)
        x = average_windows(x, self.pool / self.pool_stride).transpose(2, 0, 1)
        x = Dense(self.filters, compute)(Dropout(self.dropout, compute)(x, train))
        # As a scan, the layer is compiled once.
        encoder = nn.scan(
            EncoderLayer, variable_axes={"params": 0}, split_rngs={"params": True, "dropout": True}, length=self.layers
        )
        scale_size = self.filters if self.attention_scale == "embedding" else None
        x, _ = encoder(self.heads, self.attention_dropout, scale_size, compute, train, name="encoder")(x, None)
        x = x.reshape(len(x), -1)
        for units, rate in ((256, self.dropout), (32, self.head_dropout)):
            x = Dropout(rate, compute)(elu(Dense(units, compute)(x)), train)
        return Dense(self.n_classes, compute)(x)
