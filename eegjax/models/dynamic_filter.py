"""Dynamic spatial filtering: a per-trial spatial filter in front of any network."""

from typing import Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegjax.models.base import Classifier
from eegjax.models.layers import Dense, select_maximum

type Summary = Literal["variance", "covariance"]

_MAX_HIDDEN_UNITS = 256
"""The paper's channels² units would make 17 million weights for 64 channels."""
_MIN_HIDDEN_UNITS = 16
_VARIANCE_FLOOR = 1e-3
"""Added to variances before the logarithm, for flat channels. Assumes trials of about unit variance."""


class DynamicFilter(Classifier):
    """Computes `network(W x + b)`, where an MLP predicts `W` and `b` from the log-variances or log-covariance.

    This can suppress a channel that is bad in one trial. Unlike in the paper, `W` is initialised to the identity.

    References:
        Banville et al. 2022, "Robust learning from corrupted EEG with dynamic spatial filtering".
    """

    network: Classifier = None  # type: ignore[assignment]
    summary: Summary = "variance"

    @nn.nowrap
    def max_norms(self) -> dict[str, float | None]:
        limits = self.network.max_norms().items()
        return {"*" * path.startswith("*") + "network/" + path.removeprefix("*"): limit for path, limit in limits}

    @nn.nowrap
    def check_input(self, n_channels: int, n_times: int) -> None:
        self.network.check_input(n_channels, n_times)

    @nn.compact
    def __call__(self, x: Float[Array, "batch channels times"], train: bool = False) -> Float[Array, "batch classes"]:
        batch, channels, _ = x.shape
        width = int(np.clip(channels**2, _MIN_HIDDEN_UNITS, _MAX_HIDDEN_UNITS))
        hidden = select_maximum(Dense(width, self.compute, name="hidden")(_compute_summary(x, self.summary)), 0.0)
        kernel = self.param("filters", nn.initializers.zeros, (width, channels * (channels + 1)))
        # Adam moves all of a filter's weights at once, so without the divisor a wider layer would change it faster.
        delta = self.compute.einsum("bi,io->bo", hidden, kernel).reshape(batch, channels, -1) / np.sqrt(width)
        return self.network(x + self.compute.einsum("boi,bit->bot", delta[..., 1:], x) + delta[..., :1], train)


def _compute_summary(x: Float[Array, "batch channels times"], summary: Summary) -> Float[Array, "batch features"]:
    # The gradient of an eigenvector is infinite where two channels are flat.
    x = jax.lax.stop_gradient(x - x.mean(axis=-1, keepdims=True))
    if summary == "variance":
        return jnp.log(jnp.mean(x**2, axis=-1) + _VARIANCE_FLOOR)
    values, vectors = jnp.linalg.eigh(jnp.einsum("bit,bjt->bij", x, x, precision="highest") / x.shape[-1])
    logs = jnp.log(jnp.maximum(values, 0) + _VARIANCE_FLOOR)
    return jnp.einsum("bik,bk,bjk->bij", vectors, logs, vectors, precision="highest")[:, *np.triu_indices(x.shape[1])]
