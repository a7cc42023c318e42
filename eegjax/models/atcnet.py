"""ATCNet."""

from typing import Literal

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.core.options import BelowOne, Positive, Size
from eegjax.models.base import Classifier, Compute
from eegjax.models.blocks import DepthwiseKernel, PooledConv, apply_causal_blocks
from eegjax.models.layers import Dense, Dropout, glorot
from eegjax.models.self_attention import SelfAttention


class WindowBranch(nn.Module):
    """Residual self-attention, residual blocks of dilated causal convolutions, and logits from the last step."""

    n_classes: int
    heads: int
    head_size: int
    blocks: int
    taps: int
    dropout: float
    weight_dropout: float
    output_dropout: float
    compute: Compute
    train: bool

    @nn.compact
    def __call__(self, x: Float[Array, "batch times features"]) -> Float[Array, "batch classes"]:
        compute, train = self.compute, self.train
        attended = SelfAttention(self.heads, self.head_size, compute, self.weight_dropout)(nn.LayerNorm()(x), train)
        x += Dropout(self.output_dropout, compute)(attended, train)
        x = apply_causal_blocks(x, self.blocks, self.taps, self.dropout, compute, train)
        return Dense(self.n_classes, compute, name="head")(x[:, -1])


class ATCNet(Classifier):
    """An EEGNet-like front end, then overlapping windows, each with its own attention and temporal convolutions.

    The windows' logits are averaged. The defaults give the authors' sizes at 250 Hz. For their dropout in the
    attention, also give `attention_dropout_on="weights"`.

    Attributes:
        n_classes: The number of logits.
        sfreq: The sampling rate in hertz, which converts durations to samples.
        compute: The implementation and precision of the matrix products.
        filters: The number of temporal filters.
        depth: The spatial filters for each of them. All later layers have `filters * depth` features.
        kernel: The temporal filters' length in seconds.
        pool: The first pooling's length in seconds.
        second_kernel: The second convolution's length in seconds.
        second_pool: The second pooling's length in seconds.
        windows: The number of windows, each one pooled sample after the last.
        heads: The attention's heads.
        head_size: The features of each head.
        tcn_blocks: The residual blocks of causal convolutions. Each has twice the dilation of the last.
        tcn_taps: The taps of those convolutions.
        dropout: The dropout rate of the front end's features, the attention's output and the blocks' values.
        attention_dropout: The dropout rate within the attention.
        head_max_norm: The largest norm of a class's weights, or None.
        attention_dropout_on: Where it applies. `"weights"` drops attention weights, as the authors' code does.
            `"output"` drops the attention's output, as braindecode does; with `dropout`, 0.65 of it is then dropped.
            Only training differs.

    References:
        Altaheri, Muhammad and Alsulaiman 2022, "Physics-informed attention temporal convolutional network for
        EEG-based motor imagery classification".

    Examples:
        >>> from eegjax import models
        >>> models.ATCNet(n_classes=4, sfreq=250.0, attention_dropout_on="weights").count_parameters(22, 1000)
        112980
    """

    filters: Size = 16
    depth: Size = 2
    kernel: Positive = 64 / 250
    pool: Positive = 8 / 250
    second_kernel: Positive = 128 / 250
    second_pool: Positive = 56 / 250
    windows: Size = 5
    heads: Size = 2
    head_size: Size = 8
    tcn_blocks: Size = 2
    tcn_taps: Size = 4
    dropout: BelowOne = 0.3
    attention_dropout: BelowOne = 0.5
    head_max_norm: Positive | None = 0.25
    attention_dropout_on: Literal["output", "weights"] = "output"

    @nn.nowrap
    def max_norms(self) -> dict[str, float | None]:
        return {"*branches/head/kernel": self.head_max_norm}

    @nn.compact
    def __call__(self, x: Float[Array, "batch channels times"], train: bool = False) -> Float[Array, "batch classes"]:
        _, channels, times = x.shape
        compute, features = self.compute, self.filters * self.depth
        min_steps = 2 * self.windows - 1  # A short trial is pooled less, so that all windows fit.
        drop = Dropout(self.dropout, compute, batch_axis=2, shared_axes=(0,))
        first_kernel = DepthwiseKernel(self.filters, self.depth)(self.samples(self.kernel, times), channels)
        pool = self.samples(self.pool, times // min_steps)
        x = drop(PooledConv(pool, "elu", "SAME", compute)(x.T, first_kernel, train), train)
        kernel = self.param("kernel", glorot, (self.samples(self.second_kernel, len(x), pool), features, features))
        pool = self.samples(self.second_pool, len(x) // min_steps, pool)
        x = drop(PooledConv(pool, "elu", "SAME", compute, needs_grad=True)(x, kernel, train), train).transpose(2, 0, 1)

        count = min(self.windows, x.shape[1])
        windows = jnp.stack([x[:, start : start + x.shape[1] - count + 1] for start in range(count)])
        branches = nn.vmap(
            WindowBranch, variable_axes={"params": 0, "batch_stats": 0}, split_rngs={"params": True, "dropout": True}
        )
        sizes = self.n_classes, self.heads, self.head_size, self.tcn_blocks, self.tcn_taps
        if self.attention_dropout_on == "weights":
            rates = self.attention_dropout, self.dropout
        else:  # Two dropouts in a row equal one dropout with the product of their keep rates.
            rates = 0.0, 1 - (1 - self.attention_dropout) * (1 - self.dropout)
        return branches(*sizes, self.dropout, *rates, compute, train, name="branches")(windows).mean(0)
