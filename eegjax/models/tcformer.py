"""TCFormer."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from eegjax.core.errors import InputError
from eegjax.core.options import BelowOne, Positive, Size
from eegjax.models.base import Classifier, Compute
from eegjax.models.blocks import DepthwiseKernel, PooledConv, apply_causal_blocks
from eegjax.models.layers import BatchNorm, Dense, Dropout, gelu, select_maximum
from eegjax.models.ops.block_convolution import materialize_transpose
from eegjax.models.ops.convolution import pad_axis
from eegjax.models.ops.framing import RankOneKernel
from eegjax.models.self_attention import SelfAttention

_grouped_glorot = nn.initializers.glorot_uniform(batch_axis=0)
_MIN_TOKENS = 4
"""A short trial is pooled less, so that this many tokens remain."""


class RotaryLayer(nn.Module):
    """Self-attention with rotary positions and shared keys, then a GELU layer twice as wide.

    Each is residual and follows a layer norm. Each is skipped for a fraction `path_dropout` of the trials.
    """

    heads: int
    key_heads: int
    dropout: float
    path_dropout: float
    compute: Compute

    @nn.compact
    def __call__(self, x: Float[Array, "batch times features"], train: bool) -> Float[Array, "batch times features"]:
        compute, features = self.compute, x.shape[-1]
        skip = Dropout(self.path_dropout, compute, shared_axes=(1, 2))
        head_size = -(-features // (2 * self.heads)) * 2  # Features are rotated in pairs.
        attention = SelfAttention(
            self.heads, head_size, compute, self.dropout, key_heads=self.key_heads, rotary=True, use_bias=False
        )
        x += skip(attention(nn.LayerNorm(1e-5)(x), train), train)
        hidden = gelu(Dense(2 * features, compute)(nn.LayerNorm(1e-5)(x)))
        return x + skip(Dropout(self.dropout, compute)(Dense(features, compute)(hidden), train), train)


class GroupHead(nn.Module):
    """Residual blocks of dilated causal convolutions, and logits from the last step."""

    n_classes: int
    blocks: int
    taps: int
    dropout: float
    compute: Compute
    train: bool

    @nn.compact
    def __call__(self, x: Float[Array, "batch times features"]) -> Float[Array, "batch classes"]:
        x = apply_causal_blocks(x, self.blocks, self.taps, self.dropout, self.compute, self.train)
        return Dense(self.n_classes, self.compute, name="head")(x[:, -1])


class TCFormer(Classifier):
    """An EEGNet-like front end for each of several kernel lengths, a transformer, and causal convolutions.

    Each length gives a group of features, which a gate weighs trial by trial. The transformer reads all groups and
    gives one more. Every group then has causal convolutions and logits of its own, and those are averaged. The defaults
    give the authors' sizes at 250 Hz.

    Attributes:
        n_classes: The number of logits.
        sfreq: The sampling rate in hertz, which converts durations to samples.
        compute: The implementation and precision of the matrix products.
        kernels: The temporal filters' lengths in seconds, one for each group.
        filters: The temporal filters of each length.
        depth: The spatial filters for each of them.
        group_size: The features to which each group is reduced.
        pool: The first pooling's length in seconds.
        second_kernel: The second convolution's length in seconds.
        second_pool: The second pooling's length in seconds, which is that of a token.
        layers: The transformer's layers.
        heads: The attention heads per layer, among which the features are divided.
        key_heads: The number of key and value heads, which the query heads share. It must divide `heads`.
        tcn_blocks: The residual blocks of causal convolutions. Each has twice the dilation of the last.
        tcn_taps: The taps of those convolutions.
        dropout: The dropout rate after each pooling.
        attention_dropout: The dropout rate of the attention weights, and of each GELU layer's output.
        path_dropout: The fraction of trials that skip each half of the last transformer layer. It grows from 0 in the
            first layer with the square of the depth.
        tcn_dropout: The dropout rate after each causal convolution.
        head_max_norm: The largest norm of a class's weights in a group, or None.

    References:
        Altaheri, Karray and Karimi 2025, "Temporal convolutional transformer for EEG based motor imagery decoding".

    Examples:
        >>> from eegjax import models
        >>> models.TCFormer(n_classes=4, sfreq=250.0).count_parameters(22, 1000)
        77372
    """

    kernels: tuple[Positive, ...] = (20 / 250, 32 / 250, 64 / 250)
    filters: Size = 32
    depth: Size = 2
    group_size: Size = 16
    pool: Positive = 8 / 250
    second_kernel: Positive = 128 / 250
    second_pool: Positive = 56 / 250
    layers: Size = 2
    heads: Size = 4
    key_heads: Size = 2
    tcn_blocks: Size = 2
    tcn_taps: Size = 4
    dropout: BelowOne = 0.4
    attention_dropout: BelowOne = 0.4
    path_dropout: BelowOne = 0.25
    tcn_dropout: BelowOne = 0.3
    head_max_norm: Positive | None = 0.25

    @nn.nowrap
    def max_norms(self) -> dict[str, float | None]:
        return {"*groups/head/kernel": self.head_max_norm}

    @nn.nowrap
    def check_input(self, n_channels: int, n_times: int) -> None:
        if not self.kernels:
            raise InputError("The option 'kernels' of the model 'tcformer' must list at least one length; got [].")
        if self.heads % self.key_heads:
            raise InputError(
                f"The option 'key_heads' of the model 'tcformer' must divide heads ({self.heads}); "
                f"got {self.key_heads}."
            )

    @nn.compact
    def __call__(self, x: Float[Array, "batch channels times"], train: bool = False) -> Float[Array, "batch classes"]:
        compute, groups = self.compute, self._apply_front_end(x, train)

        def project_features(x: Array, features: int, name: str) -> Array:
            x = Dense(features, compute, use_bias=False, name=name)(x)
            return nn.silu(BatchNorm(compute, name=f"{name}_norm")(x, train))

        tokens = jnp.concatenate(list(groups), axis=2)
        tokens = project_features(tokens, tokens.shape[2], "mix")
        for layer in range(self.layers):
            skip_rate = self.path_dropout * (layer / max(1, self.layers - 1)) ** 2
            tokens = RotaryLayer(self.heads, self.key_heads, self.attention_dropout, skip_rate, compute)(tokens, train)
        groups = jnp.concatenate([groups, project_features(tokens, self.group_size, "summary")[None]])
        heads = nn.vmap(
            GroupHead, variable_axes={"params": 0, "batch_stats": 0}, split_rngs={"params": True, "dropout": True}
        )
        sizes = self.n_classes, self.tcn_blocks, self.tcn_taps
        return heads(*sizes, self.tcn_dropout, compute, train, name="groups")(groups).mean(0)

    @nn.nowrap
    def _apply_front_end(self, x: Array, train: bool) -> Float[Array, "groups batch tokens features"]:
        (batch, channels, times), compute = x.shape, self.compute
        count, size, drop = len(self.kernels), self.group_size, Dropout(self.dropout, compute, batch_axis=2)
        pool = self.samples(self.pool, times // _MIN_TOKENS)
        kernels = [DepthwiseKernel(self.filters, self.depth)(self.samples(s, times), channels) for s in self.kernels]
        x = drop(PooledConv(pool, "elu", "SAME", compute)(x.T, _concatenate_kernels(kernels), train), train)

        narrowing = self.param("narrowing", _grouped_glorot, (count, self.filters * self.depth, size))
        x = compute.matmul(materialize_transpose(narrowing), x.swapaxes(0, 1).reshape(count, -1, len(x) * batch))
        x = BatchNorm(compute, axis=0, name="narrowing_norm")(x.reshape(count * size, -1), train)
        x = x.reshape(count * size, -1, batch).swapaxes(0, 1)
        taps = self.samples(self.second_kernel, len(x), pool)
        second = self.param("second", _grouped_glorot, (count, taps, size, size))
        pool = self.samples(self.second_pool, len(x) // _MIN_TOKENS, pool)
        x = PooledConv(pool, "elu", "SAME", compute, needs_grad=True)(x, jax.vmap(block_diag)(*second), train)

        # A gate is constant in time, so it can follow the pooling.
        if count > 1:
            squeeze = self.param("squeeze", _grouped_glorot, (count, size, max(1, size // 4)))
            excite = self.param("excite", _grouped_glorot, (*squeeze.shape[::2], 1))
            hidden = select_maximum(compute.matmul(squeeze.mT, x.mean(0).reshape(count, size, batch)), 0.0)
            x *= 1 + jnp.repeat(nn.sigmoid(compute.matmul(excite.mT, hidden))[:, 0], size, axis=0)
        return drop(x, train).reshape(-1, count, size, batch).transpose(1, 3, 0, 2)


def _concatenate_kernels(kernels: list[RankOneKernel]) -> RankOneKernel:
    """Concatenate `kernels` along the output axis, zero-padding shorter ones so that their centres align."""
    longest = max(len(kernel.temporal) for kernel in kernels)
    temporal = [
        pad_axis(taps, 0, (longest - 1) // 2 - (len(taps) - 1) // 2, longest // 2 - len(taps) // 2)
        for taps, _ in kernels
    ]
    return RankOneKernel(jnp.hstack(temporal), jnp.hstack([kernel.spatial for kernel in kernels]))
