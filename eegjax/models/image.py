"""Two-dimensional CNNs that treat a trial, or its wavelet transform, as an image."""

from typing import Any, Literal

import flax.linen as nn
from jaxtyping import Array, Float

from eegjax.core.errors import InputError
from eegjax.core.options import BelowOne, Positive, Size
from eegjax.models.base import Classifier
from eegjax.models.dense import DenseHead
from eegjax.models.layers import BatchNorm, Dropout, glorot
from eegjax.models.max_pooled import convolve_max_pool


class ImageCNN(Classifier):
    """Blocks of 2-D convolution, batch norm, ReLU, max pooling and dropout, then dense layers.

    The defaults are the model `window_cnn`, of Gu, Gu and Jin, at 250 Hz. `csp_cnn` follows Khoyani et al., and
    `wavelet_cnn` Kabra, Truong and Chang.

    Attributes:
        n_classes: The number of logits.
        sfreq: The sampling rate in hertz, which converts durations to samples.
        compute: The implementation and precision of the matrix products.
        filters: The features of each block.
        kernels: Each block's kernel length in seconds.
        kernel_rows: Each block's kernel height in rows.
        padding: `"VALID"` pads nothing; `"SAME"` keeps the image's size with zeros.
        pool_factor: The pooling size in samples.
        pool_rows: The pooling size in rows.
        norm_after_pool: Put the batch norm after the ReLU and the pooling.
        hidden: The units of each ReLU layer before the last one.
        dropout: The dropout rate after each block and hidden layer.
        n_freqs: With None, the image's rows are the channels. With a number, a trial is `(channels * n_freqs, times)`,
            as `cwt` makes it: the rows are then the frequencies, and the channels are the image's input planes.

    References:
        - Gu, Gu and Jin, "EEG signals classification using neural networks".
        - Khoyani et al., "Motor imagery brain activity recognition through data augmentation using DC-GANs and
          mu-sigma".
        - Kabra, Truong and Chang, "Improving motor imagery classification using generative models and artificial EEG
          signals".
    """

    filters: tuple[Size, ...] = (24, 48)
    kernels: tuple[Positive, ...] = (12 / 250, 10 / 125)
    kernel_rows: tuple[Size, ...] = (5, 6)
    padding: Literal["VALID", "SAME"] = "VALID"
    pool_factor: Size = 2
    pool_rows: Size = 1
    norm_after_pool: bool = False
    hidden: tuple[Size, ...] = (500,)
    dropout: BelowOne = 0.5
    n_freqs: Size | None = None

    @nn.nowrap
    def check_input(self, n_channels: int, n_times: int) -> None:
        if not len(self.filters) == len(self.kernels) == len(self.kernel_rows):
            raise InputError(
                "The model's options 'filters', 'kernels' and 'kernel_rows' need one value for each block; "
                f"got {self.filters}, {self.kernels} and {self.kernel_rows}."
            )
        if self.n_freqs and n_channels % self.n_freqs:
            raise InputError(
                f"The model takes wavelet images with n_freqs={self.n_freqs} rows a channel, but the trials have "
                f"{n_channels} rows. Preprocess with 'cwt', and give it and the model the same n_freqs."
            )

    @nn.compact
    def __call__(self, x: Float[Array, "batch channels times"], train: bool = False) -> Float[Array, "batch classes"]:
        compute, (batch, channels, times) = self.compute, x.shape
        x = x.reshape(batch, -1, self.n_freqs or channels, times).transpose(2, 3, 1, 0)
        step = 1
        block_options = zip(self.filters, self.kernels, self.kernel_rows, strict=True)
        for block, (filters, seconds, rows) in enumerate(block_options):
            height = rows if self.padding == "SAME" else min(rows, len(x))
            taps = self.samples(seconds, x.shape[1] // 2, step)
            step *= min(self.pool_factor, x.shape[1] if self.padding == "SAME" else x.shape[1] - taps + 1)
            norm = BatchNorm(compute, axis=2)
            x = convolve_max_pool(
                x,
                self.param(f"kernel_{block}", glorot, (height, taps, x.shape[2], filters)),
                None if self.norm_after_pool else norm,
                pool=(self.pool_rows, self.pool_factor),
                padding=self.padding,
                needs_grad=block > 0,
                train=train,
                compute=compute,
            )
            if self.norm_after_pool:
                x = norm(nn.relu(x + self.param(f"bias_{block}", nn.initializers.zeros, (filters,))[:, None]), train)
            else:
                x = nn.relu(x)
            x = Dropout(self.dropout, compute, batch_axis=3)(x, train)
        return DenseHead(self.hidden, self.n_classes, compute, self.dropout)(x.reshape(-1, batch).T, train)


CSP_CNN: dict[str, Any] = {
    "filters": (16, 32),
    "kernels": (4 / 100, 4 / 50),
    "kernel_rows": (4, 4),
    "padding": "SAME",
    "pool_rows": 2,
    "norm_after_pool": True,
    "hidden": (10,),
    "dropout": 0.0,
}
"""The CNN of Khoyani et al., at 100 Hz. They give no filter counts, padding or pool size."""

WAVELET_CNN: dict[str, Any] = {
    "filters": (16, 32),
    "kernels": (7 / 50, 7 / 25),
    "kernel_rows": (7, 7),
    "pool_rows": 2,
    "hidden": (),
    "n_freqs": 20,
}
"""The CNN of Kabra, Truong and Chang, at the 50 Hz of their subsampled trials. They give no filter counts."""
