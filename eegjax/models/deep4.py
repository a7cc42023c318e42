"""Deep4Net."""

import functools

import flax.linen as nn
from jaxtyping import Array, Float

from eegjax.core.errors import InputError
from eegjax.core.options import BelowOne, Positive, Size
from eegjax.models.base import Classifier
from eegjax.models.blocks import Kernel, SplitKernel
from eegjax.models.layers import BatchNorm, Dense, Dropout, elu
from eegjax.models.max_pooled import convolve_max_pool


class Deep4Net(Classifier):
    """Blocks of convolution, batch norm, ELU and max pooling, then a linear layer.

    The first convolution is temporal filters followed by spatial ones. The defaults give the authors' sizes at 250 Hz.
    For a short trial, the kernel and the pooling shrink together until at least one output remains.

    Attributes:
        n_classes: The number of logits.
        sfreq: The sampling rate in hertz, which converts durations to samples.
        compute: The implementation and precision of the matrix products.
        filters: The features of each block.
        kernel: The first kernel's length in seconds. Every block has its number of taps.
        pool_factor: The pooling size in samples.
        dropout: The dropout rate before each block but the first.
        conv_max_norm: The largest norm of a filter, or None.
        head_max_norm: The largest norm of a class's weights, or None.

    References:
        Schirrmeister et al. 2017, "Deep learning with convolutional neural networks for EEG decoding and
        visualization".

    Examples:
        >>> from eegjax import models
        >>> models.Deep4Net(n_classes=4, sfreq=250.0).count_parameters(22, 1000)
        282854
    """

    filters: tuple[Size, ...] = (25, 50, 100, 200)
    kernel: Positive = 10 / 250
    pool_factor: Size = 3
    dropout: BelowOne = 0.5
    conv_max_norm: Positive | None = 2.0
    head_max_norm: Positive | None = 0.5

    @nn.nowrap
    def max_norms(self) -> dict[str, float | None]:
        later = [f"Conv_{i}/kernel" for i in range(len(self.filters) - 1)]
        convolutions = dict.fromkeys(["SplitKernel_0/temporal", "SplitKernel_0/spatial", *later], self.conv_max_norm)
        return convolutions | {"Dense_0/kernel": self.head_max_norm}

    @nn.nowrap
    def check_input(self, n_channels: int, n_times: int) -> None:
        if not self.filters:
            raise InputError("The option 'filters' of the model 'deep4net' must list at least one size; got [].")

    @nn.compact
    def __call__(self, x: Float[Array, "batch channels times"], train: bool = False) -> Float[Array, "batch classes"]:
        taps, pool = self._choose_sizes(x.shape[2])
        compute, x = self.compute, x.T[None]
        convolve = functools.partial(convolve_max_pool, pool=(1, pool), train=train, compute=compute)
        for block, filters in enumerate(self.filters):
            if block == 0:
                kernel = SplitKernel(filters)(taps, x.shape[2])
            else:
                x = Dropout(self.dropout, compute, batch_axis=3)(x, train)
                kernel = Kernel(name=f"Conv_{block - 1}")(taps, x.shape[2], filters)
            norm = BatchNorm(compute, axis=2)
            # ELU is increasing, so it can follow the pooling, where there are fewer values.
            x = elu(convolve(x, kernel[None], norm, needs_grad=block > 0))
        return Dense(self.n_classes, compute)(x.reshape(-1, x.shape[3]).T)

    @nn.nowrap
    def _choose_sizes(self, n_times: int) -> tuple[int, int]:
        """Return the taps and pooling factor, reduced together until `n_times` samples give at least one output."""

        def has_output(taps: int, pool: int) -> bool:
            length = n_times
            for _ in self.filters:
                length = (length - taps + 1) // pool
            return length >= 1

        max_taps = self.samples(self.kernel, n_times)
        candidates = ((taps, -(-self.pool_factor * taps // max_taps)) for taps in range(max_taps, 0, -1))
        return next((sizes for sizes in candidates if has_output(*sizes)), (1, 1))
