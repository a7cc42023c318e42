"""Fully connected networks, alone or as another network's head."""

import flax.linen as nn
from jaxtyping import Array, Float

from eegjax.core.options import BelowOne, Size
from eegjax.models.base import Classifier, Compute
from eegjax.models.layers import BatchNorm, Dense, Dropout


class DenseHead(nn.Module):
    """A classification head: flattening, ReLU layers of `hidden` units with dropout, and a linear output layer."""

    hidden: tuple[int, ...]
    n_classes: int
    compute: Compute
    dropout: float = 0.0
    batch_norm: bool = False

    @nn.compact
    def __call__(self, x: Float[Array, "batch ..."], train: bool) -> Float[Array, "batch classes"]:
        x = x.reshape(len(x), -1)
        for units in self.hidden:
            x = Dense(units, self.compute, use_bias=not self.batch_norm)(x)
            if self.batch_norm:
                x = BatchNorm(self.compute)(x, train)
            x = Dropout(self.dropout, self.compute)(nn.relu(x), train)
        return Dense(self.n_classes, self.compute)(x)


class MLP(Classifier):
    """Dense ReLU layers on the flattened trial.

    The defaults are the model `fcnet`, of Gu, Gu and Jin. `csp_mlp` has the sizes of Khoyani et al.

    Attributes:
        n_classes: The number of logits.
        sfreq: The sampling rate in hertz. This network does not use it.
        compute: The implementation and precision of the matrix products.
        hidden: The units of each hidden layer. If empty, the network is linear.
        batch_norm: Whether batch norm comes before each ReLU.
        dropout: The dropout rate of each hidden layer.

    References:
        - Gu, Gu and Jin, "EEG signals classification using neural networks".
        - Khoyani et al., "Motor imagery brain activity recognition through data augmentation using DC-GANs and
          mu-sigma".
    """

    hidden: tuple[Size, ...] = (800, 100)
    batch_norm: bool = True
    dropout: BelowOne = 0.5

    @nn.compact
    def __call__(self, x: Float[Array, "batch channels times"], train: bool = False) -> Float[Array, "batch classes"]:
        return DenseHead(self.hidden, self.n_classes, self.compute, self.dropout, self.batch_norm)(x, train)
