"""The fitted ensemble. Without a network it needs only NumPy and SciPy."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from eegjax.classical.linear import calibrate_scores
from eegjax.classical.predictor import PREDICTION_CHUNK_SIZE, FittedBaseModel
from eegjax.classical.primitives import Labels, Scores, Signals, softmax
from eegjax.core.errors import InputError
from eegjax.core.serialization import State
from eegjax.decoding.auto.scoring import compute_auc, compute_metrics
from eegjax.decoding.auto.stacking import StackingWeights, fit_stacking_weights
from eegjax.decoding.auto.summary import summarise
from eegjax.signal.pipeline import apply_pipelines

# Stored key to field name, in stored order.
_STACKING_FIELDS = {"gains": "weights", "bias": "bias", "shares": "fractions"}
_METADATA_FIELDS = {"shape": "shape", "n_classes": "n_classes", "classes": "classes", "priors": "priors", "y": "y"}


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fitted member, its held-out scores for the training trials, and its row in the report."""

    member: FittedBaseModel
    held_out: Scores
    report_row: State


@dataclass(frozen=True, eq=False)
class TrainingMetadata:
    """The input shape, classes and class priors of an ensemble's training trials."""

    shape: Sequence[int]
    n_classes: int
    classes: np.ndarray  # The indices of the classes that had training trials. All other classes get probability 0.
    priors: np.ndarray
    y: Labels  # The validated trials' labels, as indices into `classes`.


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The base models that `auto` fitted, and the weights that combine them.

    Attributes:
        candidates: Each member, with its held-out scores for the training trials.
        blend: The members' weights and the class biases.
        setting: The shape, classes and priors of the training trials.
        details: The result of model selection and each member's contribution, as JSON values.
    """

    candidates: list[Candidate]
    blend: StackingWeights
    setting: TrainingMetadata
    details: State

    @classmethod
    def combine(cls, candidates: list[Candidate], setting: TrainingMetadata, facts: State) -> Self:
        """Fit the ensemble weights to the members' held-out scores.

        Args:
            candidates: The members, each with its scores for the trials of `setting.y`.
            setting: The shape, classes and priors of the training trials.
            facts: The validation results, which go into `details`. The logits are scaled by 1 minus its `p_value`, so
                weak evidence gives probabilities near the priors.

        Returns:
            The ensemble, whose `details` also give each member's weight, score and added AUC.
        """
        y, scores = setting.y, np.stack([candidate.held_out for candidate in candidates])
        blend, held_out = fit_stacking_weights(scores, y)
        # Shrink the logits if permuted labels could have given the same result.
        confidence = max(1 - facts["p_value"], 0.01)
        blend = dataclasses.replace(blend, weights=confidence * blend.weights, bias=confidence * blend.bias)

        members = []
        for index, (candidate, fraction) in enumerate(zip(candidates, blend.fractions.tolist(), strict=True)):
            score, added = compute_metrics(calibrate_scores(scores[index], y), y), None
            if len(scores) > 1 and fraction:
                ablated = fit_stacking_weights(np.delete(scores, index, axis=0), y)[1]
                added = compute_auc(held_out, y) - compute_auc(ablated, y)
            members.append({**candidate.report_row, "weight": fraction, "score": score, "added": added})
        details = {**facts, "score": compute_metrics(confidence * held_out, y), "members": members}
        return cls(candidates, blend, setting, details)

    def without_classical(self) -> Self:
        """Remove the classical members, without retraining.

        Returns:
            An ensemble of only the networks, reweighted by their held-out scores, or equally if there are none.

        Raises:
            InputError: If no member is a network.
        """
        indices = [index for index, candidate in enumerate(self.candidates) if candidate.member.is_network]
        if not indices:
            raise InputError("This decoder has no network: its training trials were too few to train one.")
        networks = [self.candidates[index] for index in indices]
        if len(self.setting.y):
            return self.combine(networks, self.setting, self.details)
        fractions = np.full(len(indices), 1 / len(indices))
        members = [self.details["members"][index] | {"weight": fractions[0]} for index in indices]
        blend = StackingWeights(fractions, self.blend.bias, fractions)
        return type(self)(networks, blend, self.setting, self.details | {"members": members})

    def predict_proba(self, x: Signals, subject: np.ndarray | None = None) -> Scores:
        """Combine the members' scores for each trial, independently of the other trials.

        Args:
            x: `(trials, channels, times)`, with the channels, rate, length and unit of the training trials.
            subject: Ignored: prediction does not depend on the subject.

        Returns:
            Probabilities `(trials, classes)`. A class that had no training trials gets 0.

        Raises:
            InputError: If the trials have another shape.
        """
        channels, times = self.setting.shape
        if np.shape(x)[1:] != (channels, times):
            raise InputError(f"x must have the shape (trials, {channels}, {times}), as in training; got {np.shape(x)}.")
        proba = np.zeros((len(x), self.setting.n_classes))
        for start in range(0, len(x), PREDICTION_CHUNK_SIZE):
            part = slice(start, start + PREDICTION_CHUNK_SIZE)
            proba[part, self.setting.classes] = softmax(self._compute_logits(x[part]) + np.log(self.setting.priors))
        return proba

    def summary(self) -> str:
        """Format `details` as text.

        Returns:
            The result and the validation method of `auto`, then a table with one row per member.
        """
        return summarise(self.details)

    def to_state(self) -> State:
        """Serialize the ensemble for a saved model.

        Returns:
            JSON values and arrays, for `from_state`.
        """
        rows = [{"member": c.member.to_state(), "held_out": c.held_out, "about": c.report_row} for c in self.candidates]
        return {
            "candidates": rows,
            "blend": {key: getattr(self.blend, field) for key, field in _STACKING_FIELDS.items()},
            "setting": {key: getattr(self.setting, field) for key, field in _METADATA_FIELDS.items()},
            "details": self.details,
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild the ensemble of a saved model.

        Args:
            state: The result of `to_state`.

        Returns:
            An ensemble that predicts as the saved one did.
        """
        candidates = [Candidate(_restore_member(c["member"]), c["held_out"], c["about"]) for c in state["candidates"]]
        blend = StackingWeights(**{field: state["blend"][key] for key, field in _STACKING_FIELDS.items()})
        setting = TrainingMetadata(**{field: state["setting"][key] for key, field in _METADATA_FIELDS.items()})
        return cls(candidates, blend, setting, state["details"])

    def _compute_logits(self, x: Signals) -> Scores:
        scores = np.zeros((len(self.candidates), len(x), len(self.setting.classes)))
        members = {index: self.candidates[index].member for index in np.flatnonzero(self.blend.weights)}
        inputs = apply_pipelines([member.pipeline for member in members.values()], x)
        cache: dict[Any, Any] = {}
        for (index, member), preprocessed in zip(members.items(), inputs, strict=True):
            scores[index] = member.score_preprocessed(preprocessed, cache)
        return self.blend(scores)


def _restore_member(state: State) -> FittedBaseModel:
    if "networks" not in state:
        return FittedBaseModel.from_state(state)
    from eegjax.decoding.averaging import FittedNetworkModel  # Imports JAX.

    return FittedNetworkModel.from_state(state)
