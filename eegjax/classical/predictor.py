"""The predictor interface, and the fitted classical models that implement it with only NumPy and SciPy."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from eegjax import signal
from eegjax.classical.primitives import Scores, Signals, softmax
from eegjax.classical.registry import deserialize_method, serialize_method
from eegjax.core.serialization import State
from eegjax.frontend.windows import Views

PREDICTION_CHUNK_SIZE = 256


class Predictor(Protocol):
    @property
    def details(self) -> State: ...

    def predict_proba(self, x: np.ndarray, subject: np.ndarray | None = None) -> np.ndarray: ...

    def to_state(self) -> State: ...


@dataclass(frozen=True, eq=False)
class FittedBaseModel:
    """A preprocessing pipeline and a fitted `ClassicalMethod`. Its scores are log-probabilities up to a scale."""

    pipeline: Any  # A `signal.Pipeline`. Any function of the trials suffices for a model that is not saved.
    method: Any
    state: State
    is_network: ClassVar[bool] = False

    def compute_scores(self, x: Signals) -> Scores:
        return self.score_preprocessed(self.pipeline(x), {})

    def score_preprocessed(self, x: Signals, cache: dict[Any, Any]) -> Scores:
        """Score the pipeline's output `x`. Methods with an equal `preparation_key` share its preparation by `cache`."""
        key = id(x), getattr(self.method, "preparation_key", id(self))
        if key not in cache:
            cache[key] = self.method.prepare_trials(x.astype(float))
        return self.method.compute_scores(self.state, cache[key])

    def to_state(self) -> State:
        method = serialize_method(self.method)
        return {"preprocessing": self.pipeline.to_state(), "method": method, "fitted": self.state}

    @classmethod
    def from_state(cls, state: State) -> Self:
        pipeline = signal.Pipeline.from_state(state["preprocessing"])
        return cls(pipeline, deserialize_method(state["method"]), state["fitted"])


@dataclass(frozen=True, eq=False)
class ClassicalPredictor:
    """Class probabilities of one base model, averaged over the test-time crops `views`."""

    pipeline: Any  # A `signal.Pipeline`. Any function of `(x, subject)` suffices for a predictor that is not saved.
    views: Views
    member: FittedBaseModel
    classes: np.ndarray  # The indices of the classes that had training trials. All other classes get probability 0.
    n_classes: int
    details: State = field(default_factory=dict)

    def predict_proba(self, x: np.ndarray, subject: np.ndarray | None = None) -> np.ndarray:
        x, proba = self.pipeline(x, subject), np.zeros((len(x), self.n_classes))
        for start in range(0, len(x), PREDICTION_CHUNK_SIZE):
            crops = self.views(x[rows := slice(start, start + PREDICTION_CHUNK_SIZE)])
            crop_proba = softmax(self.member.compute_scores(crops.reshape(-1, *crops.shape[2:])))
            proba[rows, self.classes] = self.views.combine(crop_proba.reshape(*crops.shape[:2], -1))
        return proba

    def to_state(self) -> State:
        state = {"preprocessing": self.pipeline.to_state(), "views": self.views.to_state()}
        return state | {"member": self.member.to_state(), "classes": self.classes, "n_classes": self.n_classes}

    @classmethod
    def from_state(cls, state: State) -> Self:
        pipeline, views = signal.Pipeline.from_state(state["preprocessing"]), Views.from_state(state["views"])
        return cls(pipeline, views, FittedBaseModel.from_state(state["member"]), state["classes"], state["n_classes"])
