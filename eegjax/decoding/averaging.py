"""A base model that averages several networks of one recipe."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from eegjax import signal
from eegjax.classical.predictor import FittedBaseModel
from eegjax.classical.primitives import Scores, Signals
from eegjax.core.serialization import State
from eegjax.decoding.network import Network
from eegjax.training.classifier import Architecture

_CLIP = 5.0
_PROBABILITY_FLOOR = 1e-3


def compute_floored_log(proba: np.ndarray) -> Scores:
    return np.log(np.asarray(proba, float) + _PROBABILITY_FLOOR)


@dataclass(frozen=True, eq=False)
class NetworkAverage:
    """The prediction interface of a `ClassicalMethod`, for networks, which hold their parameters themselves."""

    networks: list[Network]
    weights: list[float]

    @staticmethod
    def prepare_trials(x: Signals) -> Signals:
        """Clip the whitened trials, so that one artifact cannot dominate a network's input."""
        return np.clip(x, -_CLIP, _CLIP).astype(np.float32)

    def compute_scores(self, state: State, prepared: Signals) -> Scores:
        if len(prepared) > 1:
            proba: Any = [network.predict_features(prepared) for network in self.networks]
        else:  # For low latency online: one call, without padding to a full batch.
            first = self.networks[0]
            proba = _predict_stacked(first.architecture, self._stacked_variables, first.views(prepared)[0])
            proba = first.views.combine(proba)[:, None]
        return np.average(compute_floored_log(proba), axis=0, weights=self.weights)

    @functools.cached_property
    def _stacked_variables(self) -> Any:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *(network.variables for network in self.networks))


class FittedNetworkModel(FittedBaseModel):
    """A base model whose `method` is a `NetworkAverage`."""

    is_network = True

    def to_state(self) -> State:
        networks = [network.to_state() for network in self.method.networks]
        return {"preprocessing": self.pipeline.to_state(), "networks": networks, "weights": self.method.weights}

    @classmethod
    def from_state(cls, state: State) -> Self:
        method = NetworkAverage(list(map(Network.from_state, state["networks"])), state["weights"])
        return cls(signal.Pipeline.from_state(state["preprocessing"]), method, {})


@functools.partial(jax.jit, static_argnums=0)
def _predict_stacked(architecture: Architecture, stacked_variables: Any, x: jax.Array) -> jax.Array:
    module = architecture.build_local_module()
    return jax.nn.softmax(jax.lax.map(lambda variables: module.apply(variables, x), stacked_variables))
