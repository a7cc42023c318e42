"""Recurrent networks."""

from typing import Literal

import flax.linen as nn
from jaxtyping import Array, Float

from eegjax.core.errors import InputError
from eegjax.core.options import BelowOne, Size
from eegjax.models.base import Classifier
from eegjax.models.dense import DenseHead
from eegjax.models.layers import Dropout
from eegjax.models.ops.recurrence import RecurrentWeights, compute_last_state


class RecurrentLayer(nn.Module):
    """The weights of one layer."""

    gates: int
    units: int

    @nn.compact
    def __call__(self, inputs: int) -> RecurrentWeights:
        width = self.gates * self.units
        recurrent = self.param("recurrent", nn.initializers.orthogonal(), (width, self.units))
        kernel = self.param("kernel", nn.initializers.orthogonal(), (width, inputs))
        bias = self.param("bias", nn.initializers.zeros, (width, 1))
        return RecurrentWeights(*(block.reshape(self.gates, self.units, -1) for block in (recurrent, kernel, bias)))


class Recurrent(Classifier):
    """Stacked RNN or LSTM layers with orthogonal initial weights; dense layers read the last state.

    With `z = W [h; x] + b`, an RNN's new state is `h = tanh(z)`. An LSTM splits z into i, f, g and o, and takes
    `c = sigmoid(f + 1) c + sigmoid(i) tanh(g)` and `h = sigmoid(o) tanh(c)`. Every sample is a step.

    The defaults are the model `lstm`, of Gu, Gu and Jin, and `rnn` is theirs too. `stacked_rnn` and `stacked_lstm` have
    the sizes of Khoyani et al.

    Attributes:
        n_classes: The number of logits.
        sfreq: The sampling rate in hertz. This network does not use it.
        compute: The implementation and precision of the matrix products.
        cell: `"rnn"` or `"lstm"`.
        units: The units of each recurrent layer.
        hidden: The units of each ReLU layer between the last state and the logits.
        dropout: The dropout rate of the last state.

    References:
        - Gu, Gu and Jin, "EEG signals classification using neural networks".
        - Khoyani et al., "Motor imagery brain activity recognition through data augmentation using DC-GANs and
          mu-sigma".

    Examples:
        >>> from eegjax import models
        >>> models.Recurrent(n_classes=4, sfreq=250.0).count_parameters(10, 254)
        71684
    """

    cell: Literal["rnn", "lstm"] = "lstm"
    units: tuple[Size, ...] = (128,)
    hidden: tuple[Size, ...] = ()
    dropout: BelowOne = 0.3

    @nn.nowrap
    def check_input(self, n_channels: int, n_times: int) -> None:
        if not self.units:
            raise InputError("The option 'units' of a recurrent model must list at least one layer size; got [].")

    @nn.compact
    def __call__(self, x: Float[Array, "batch channels times"], train: bool = False) -> Float[Array, "batch classes"]:
        gates, inputs = 4 if self.cell == "lstm" else 1, (x.shape[1], *self.units)
        layers = [RecurrentLayer(gates, units)(inputs[depth]) for depth, units in enumerate(self.units)]
        last = compute_last_state(self.cell, layers, x.T, self.compute)
        last = Dropout(self.dropout, self.compute)(last.T, train)
        return DenseHead(self.hidden, self.n_classes, self.compute)(last, train)
