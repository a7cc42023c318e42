"""Prediction with artifact repair and, for phase-locked SSVEP, correction of marker latency."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from eegjax.classical.base_model import PreprocessingSpec
from eegjax.classical.predictor import FittedBaseModel, Predictor
from eegjax.classical.primitives import Scores, Signals, softmax
from eegjax.classical.registry import DECODERS
from eegjax.classical.ssvep_phase_locked import LockedResponse
from eegjax.core.serialization import State
from eegjax.data import Trials
from eegjax.frontend.artifacts.repair import ArtifactRepair
from eegjax.frontend.conversion import Conversion
from eegjax.frontend.quality import Quality, build_quality

_ZERO_DELAY_PRIOR, _ZERO_DELAY_THRESHOLD = 0.8, 0.7
"""The prior probability of zero delay, and the posterior probability above which a trial is not shifted."""
_TEMPERATURE = 1.5  # Softens the posterior: a few-shot response often fits best at a small spurious delay.
_MAX_DELAY_SECONDS = 0.04
_N_DELAYS = 3
_FULL_CONFIDENCE_FRACTION = 0.65
_LOCKED_METHODS = tuple(entry.method_class for entry in DECODERS.values() if entry.response_type == "locked")


@dataclass(frozen=True, eq=False)
class RepairingPredictor:
    """A predictor that averages over repaired and shifted trials. Store it as `Decoder.guard`."""

    predictor: Predictor
    guard: ArtifactRepair
    latency_estimator: FittedBaseModel | None = None
    """For phase-locked SSVEP, a `locked_response` model that estimates each trial's marker latency."""
    notes: list[str] = field(default_factory=list)  # The artifacts that were detected in the calibration trials.

    @classmethod
    def from_predictor(
        cls, predictor: Any, trials: Trials, notes: list[str], guard: ArtifactRepair | None = None
    ) -> Self:
        """Wrap a `predictor` that was fitted to `trials`, the output of `cleaned`."""
        guard = guard or ArtifactRepair.from_calibration(trials.x, trials.sfreq)
        return cls(predictor, guard, _fit_latency_estimator(predictor, trials), notes)

    def predict_proba(self, x: Signals, subject: np.ndarray | None = None) -> Scores:
        return self.predict_with_quality(self.predictor, None, x, subject, [""] * x.shape[1])[0]

    def predict_with_quality(
        self, predictor: Predictor, conversion: Conversion | None, x: Signals, subject: Any, ch_names: list[str]
    ) -> tuple[Scores, Quality]:
        """Return the probabilities and the quality of `x`. A clean trial reaches `predictor` unchanged."""
        repairs = self.guard.repair_trials(x)
        quality, trial_index = build_quality(repairs, len(x), ch_names), np.arange(len(x))
        if repairs:
            versions = [repairs[row].draws if row in repairs else x[row, None] for row in range(len(x))]
            x, trial_index = np.concatenate(versions), np.repeat(trial_index, list(map(len, versions)))
        x, sfreq = (conversion(x), conversion.target.sfreq) if conversion else (x, self.guard.clean_model.sfreq)
        delays = self._estimate_delays(x, trial_index, sfreq)

        def predict_rows(x: Signals, rows: Any) -> Scores:
            subjects = None if subject is None else subject[trial_index[rows]]
            return np.asarray(predictor.predict_proba(x, subjects), float)

        proba = predict_rows(x, slice(None))
        if delays:
            rows = np.repeat(list(delays), [len(shifts) for shifts, _ in delays.values()])
            shifts, weights = map(np.concatenate, zip(*delays.values(), strict=True))
            shifted = np.stack([advance_signal(x[row], shift) for row, shift in zip(rows, shifts, strict=True)])
            proba[rows] = 0
            np.add.at(proba, rows, weights[:, None] * predict_rows(shifted, rows))
            for row in np.unique(trial_index[rows]):
                quality.remarks[row].append("a late or early marker")
        if repairs:
            starts, counts = np.unique(trial_index, return_index=True, return_counts=True)[1:]
            logits = np.add.reduceat(np.log(np.maximum(proba, 1e-300)), starts) / counts[:, None]
            # If repair removed much of a trial, the remainder is probably corrupt too, so lower the confidence.
            logits *= np.minimum(quality.kept / _FULL_CONFIDENCE_FRACTION, 1)[:, None] ** 3
            proba = np.where(counts[:, None] > 1, softmax(logits) * (proba[starts] > 0), proba[starts])
        return proba / proba.sum(axis=1, keepdims=True), quality

    def score_delays(self, x: Signals, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
        """Return candidate delays in samples at `sfreq`, and their log-likelihoods per trial. Requires `timer`."""
        model: Any = self.latency_estimator
        max_delay, x = max(1, round(_MAX_DELAY_SECONDS * model.pipeline.sfreq)), model.pipeline(x).astype(float)
        likelihoods = model.method.score_delays(model.state, model.method.prepare_trials(x), max_delay)
        return np.round(np.arange(-max_delay, max_delay + 1) * sfreq / model.pipeline.sfreq).astype(int), likelihoods

    def _estimate_delays(self, x: Signals, trial_index: np.ndarray, sfreq: float) -> dict[int, Any]:
        """Return the most likely delays and their probabilities, for each row that is probably delayed."""
        if self.latency_estimator is None:
            return {}
        shifts, likelihoods = self.score_delays(x, sfreq)
        if len(trial_index) > trial_index[-1] + 1:
            starts, counts = np.unique(trial_index, return_index=True, return_counts=True)[1:]
            likelihoods = (np.add.reduceat(likelihoods, starts) / counts[:, None])[trial_index]
        prior = (1 - _ZERO_DELAY_PRIOR) / len(shifts) + _ZERO_DELAY_PRIOR * (shifts == 0)
        posterior = softmax(likelihoods / _TEMPERATURE + np.log(prior))
        is_delayed = posterior[:, np.abs(shifts) <= 0.006 * sfreq].sum(axis=1) < _ZERO_DELAY_THRESHOLD
        best = {row: np.argsort(-posterior[row])[:_N_DELAYS] for row in np.flatnonzero(is_delayed).tolist()}
        return {row: (shifts[top], posterior[row, top] / posterior[row, top].sum()) for row, top in best.items()}

    def to_state(self) -> State:
        estimator = self.latency_estimator and self.latency_estimator.to_state()
        return {"clean": self.guard.to_state(), "timer": estimator, "notes": self.notes}

    @classmethod
    def from_state(cls, predictor: Predictor, state: State) -> Self:
        estimator = state["timer"] and FittedBaseModel.from_state(state["timer"])
        return cls(predictor, ArtifactRepair.from_state(state["clean"]), estimator, state["notes"])


def advance_signal(x: np.ndarray, shift: int) -> np.ndarray:
    """Shift `x` earlier by `shift` samples, with reflection padding."""
    return x.take(np.pad(np.arange(x.shape[-1]), abs(shift), "reflect")[abs(shift) + shift :][: x.shape[-1]], axis=-1)


def _fit_latency_estimator(predictor: Any, trials: Trials) -> FittedBaseModel | None:
    """Return the ensemble's `locked_response` member, or fit one for a single phase-locked SSVEP decoder."""
    if hasattr(predictor, "candidates"):
        members = [candidate.member for candidate in predictor.candidates]
        return next((member for member in members if isinstance(member.method, LockedResponse)), None)
    method = getattr(getattr(predictor, "member", None), "method", None)
    if not isinstance(method, _LOCKED_METHODS) or (trials.y < 0).any():
        return None
    y = np.unique(trials.y, return_inverse=True)[1]
    stimuli = tuple(getattr(method, "stimuli", [0.0] * (y.max() + 1)))
    preprocessing = PreprocessingSpec(200, 12, fmin=3).with_frequencies(stimuli)
    pipeline, x = preprocessing.fit_pipeline(dataclasses.replace(trials, y=y))
    response = LockedResponse(pipeline.sfreq, stimuli)
    return FittedBaseModel(pipeline, response, response.fit(response.prepare_trials(x.astype(float)), y))
