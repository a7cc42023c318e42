"""Band-power decoders for transfer learning, which recentre each subject's covariances at that subject's mean."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from eegjax.classical import covariances as riemann
from eegjax.classical import primitives
from eegjax.classical.covariances import compute_block_means, estimate_covariances, fit_references, map_to_tangent_space
from eegjax.classical.linear import compute_linear_scores, fit_logistic_with_prior
from eegjax.classical.primitives import Labels, Scores, Signals, apply_bandpass, compute_class_means, softmax
from eegjax.core.options import Positive, Proportion, Ranges
from eegjax.core.serialization import State

_FLOOR = 0.01
_POOLED_TRIALS_PER_PENALTY, _MAX_POOLED_PENALTY = 150, 20.0
_HALF_WEIGHT_TRIALS = 20
_PSEUDO_COUNT = 1.0
_CORRECTION_WEIGHTS = {"estimated": (1, 0), "even": (0, 1), "halfway": (0.5, 0.5), "ignored": (0, 0)}


@dataclass(frozen=True)
class _Recentred:
    sfreq: float
    bands: Ranges = ((8.0, 30.0),)
    windows: Ranges = ((0.0, 0.12), (0.1, 0.3), (0.2, 0.45), (0.35, 0.7), (0.65, 1.0))
    """(start, end) pairs, as fractions of the trial. The first precedes most of the response, as a baseline."""

    def prepare_trials(self, x: Signals) -> np.ndarray:
        return riemann.estimate_blocks(x, self.sfreq, self.bands, self.windows, lambda x: x @ x.mT / x.shape[-1])


def _fit_centre(covariances: np.ndarray, y: Labels | None) -> State:
    covariances, n_channels = covariances.mean(axis=2), covariances.shape[-1]
    weights = np.ones(len(covariances)) / len(covariances) if y is None else primitives.compute_balanced_weights(y)
    mean = riemann.compute_robust_mean(covariances, weights)
    floor = (_FLOOR * np.trace(mean, axis1=1, axis2=2) / n_channels + 1e-20)[:, None, None] * np.eye(n_channels)
    return {"floor": floor[:, None], "whitener": riemann.compute_whitener(mean + floor)[:, None]}


def _recentre_covariances(centre: State, covariances: np.ndarray) -> np.ndarray:
    return centre["whitener"] @ (covariances + centre["floor"]) @ centre["whitener"]


@dataclass(frozen=True)
class RecentredTangent(_Recentred):
    """Covariances by band and window, recentred, in the tangent space, and logistic regression.

    The weights are regularised towards those of the source subjects. Reference: Zanini et al. 2018,
    "Transfer learning: a Riemannian geometry framework with applications to brain-computer interfaces".
    """

    penalty: Positive = 2.0
    """L2 penalty on the distance from the source subjects' weights, or from 0 without a prior."""
    class_shares: Literal["estimated", "even", "halfway", "ignored"] = "estimated"
    """The class proportions assumed to correct the mean of unlabelled trials. `halfway` averages the first two."""

    def compute_subject_statistics(self, prepared: np.ndarray, y: Labels) -> State:
        return {"vectors": _compute_vectors(_fit_centre(prepared, y), prepared).astype(np.float32), "y": y}

    def fit_prior(self, statistics: Sequence[State]) -> State:
        vectors, y = (np.concatenate([subject[key] for subject in statistics]) for key in ("vectors", "y"))
        penalty = min(len(y) / _POOLED_TRIALS_PER_PENALTY, _MAX_POOLED_PENALTY)
        levels = compute_class_means(vectors.mean(axis=2, keepdims=True), y)
        return {
            "head": fit_logistic_with_prior(_flatten_vectors(vectors), y, penalty),
            "change_head": fit_logistic_with_prior(_flatten_vectors(_remove_window_mean(vectors)), y, penalty),
            "levels": levels - levels.mean(axis=0),
            "mean": compute_class_means(vectors, y).mean(axis=0),
        }

    def fit(self, prepared: np.ndarray, y: Labels | None, prior: State | None = None) -> State:
        centre = _fit_centre(prepared, y)
        vectors = _compute_vectors(centre, prepared)
        if y is None and prior is not None:
            logits = compute_linear_scores(prior["change_head"], _flatten_vectors(_remove_window_mean(vectors)))
            estimated, even = _CORRECTION_WEIGHTS[self.class_shares]
            # The majority class biases the mean covariance, so shift the tangent vectors back by that bias.
            shift = estimated * np.tensordot(_estimate_class_proportions(logits), prior["levels"], 1)
            if even:  # Older stored populations have no "mean".
                shift = shift + even * (prior["mean"] - vectors.mean(axis=0))
            bias = compute_linear_scores(prior["head"], np.broadcast_to(shift, vectors.shape[1:]).reshape(1, -1))[0]
            return {**centre, "weights": prior["head"]["weights"], "bias": bias}
        head = fit_logistic_with_prior(_flatten_vectors(vectors), np.asarray(y), self.penalty, prior and prior["head"])
        return {**centre, **head}

    def compute_scores(self, state: State, prepared: np.ndarray) -> Scores:
        return compute_linear_scores(state, _flatten_vectors(_compute_vectors(state, prepared)))

    def describe_model(self, state: State) -> str:
        bands = f"{len(self.bands)} bands of " * (len(self.bands) > 1)
        bands += f"{self.bands[0][0]:g}-{self.bands[-1][1]:g} Hz"
        windows = f" in {len(self.windows)} windows" * (len(self.windows) > 1)
        return f"{bands}{windows}, recentred, tangent space, logistic regression"


def _compute_vectors(centre: State, covariances: np.ndarray) -> np.ndarray:
    """Return `(trials, bands, windows, features)`, scaled so that one penalty suits any number of blocks."""
    n_blocks = math.prod(covariances.shape[1:3])
    return riemann.compute_log_vectors(_recentre_covariances(centre, covariances)) / math.sqrt(n_blocks)


def _flatten_vectors(vectors: np.ndarray) -> np.ndarray:
    return vectors.reshape(len(vectors), -1)


def _remove_window_mean(vectors: np.ndarray) -> np.ndarray:
    """Subtract each trial's mean over windows. The result does not depend on the recentring."""
    return vectors - vectors.mean(axis=2, keepdims=True)


def _estimate_class_proportions(logits: Scores) -> np.ndarray:
    """Estimate the class proportions of unlabelled trials by expectation maximisation (Saerens et al. 2002)."""
    proportions = np.full(logits.shape[1], 1 / logits.shape[1])
    for _ in range(100):
        counts = softmax(logits + np.log(proportions)).sum(axis=0) + _PSEUDO_COUNT / len(proportions)
        proportions = counts / counts.sum()
    return proportions


@dataclass(frozen=True)
class PlainTangent:
    """One whole-trial covariance per band, in the tangent space at the subject's geometric mean.

    It assumes no cue or onset, which suits sustained states. Reference: Zanini et al. 2018, "Transfer learning: a
    Riemannian geometry framework with applications to brain-computer interfaces".
    """

    sfreq: float
    bands: Ranges = ((8.0, 30.0),)
    penalty: Positive = 2.0

    def prepare_trials(self, x: Signals) -> np.ndarray:
        return np.stack([estimate_covariances(apply_bandpass(x, self.sfreq, lo, hi)) for lo, hi in self.bands], axis=1)

    def compute_subject_statistics(self, prepared: np.ndarray, y: Labels) -> State:
        return {"vectors": map_to_tangent_space(prepared, fit_references(prepared)).astype(np.float32), "y": y}

    def fit_prior(self, statistics: Sequence[State]) -> State:
        vectors, y = (np.concatenate([subject[key] for subject in statistics]) for key in ("vectors", "y"))
        return fit_logistic_with_prior(vectors, y, self.penalty)

    def fit(self, prepared: np.ndarray, y: Labels | None, prior: State | None = None) -> State:
        references, head = fit_references(prepared), prior
        if y is not None:
            head = fit_logistic_with_prior(map_to_tangent_space(prepared, references), y, self.penalty, prior)
        return {"references": references, **(head or {})}

    def compute_scores(self, state: State, prepared: np.ndarray) -> Scores:
        return compute_linear_scores(state, map_to_tangent_space(prepared, state["references"]))

    def describe_model(self, state: State) -> str:
        return f"{', '.join(f'{low:g}-{high:g}' for low, high in self.bands)} Hz of the whole trial, tangent space"


@dataclass(frozen=True)
class WeightedMeanDistance(_Recentred):
    """Minimum distance to class means on the geodesic from the source subjects' means to the target's (MDWM).

    Reference: Kalunga, Chevallier and Barthélemy 2018, "Transfer learning for SSVEP-based BCI using Riemannian
    similarities between users". Each subject is recentred first.
    """

    windows: Ranges = ((0.125, 0.95),)
    own_weight: Proportion | None = None
    """Weight of the target subject's means. The default is n / (n + 20) for n trials per class."""

    def compute_subject_statistics(self, prepared: np.ndarray, y: Labels) -> State:
        return self.fit(prepared, y)

    def fit_prior(self, statistics: Sequence[State]) -> State:
        return {"means": compute_block_means(np.stack([subject["means"] for subject in statistics]))}

    def fit(self, prepared: np.ndarray, y: Labels | None, prior: State | None = None) -> State:
        from pyriemann.geometry.geodesic import geodesic_riemann

        centre = _fit_centre(prepared, y)
        if y is None:
            return {**centre, **(prior or {})}
        recentred = _recentre_covariances(centre, prepared)
        means = np.stack([compute_block_means(recentred[y == label]) for label in range(y.max() + 1)])
        if prior is not None:
            count = len(y) / len(means)
            weight = count / (count + _HALF_WEIGHT_TRIALS) if self.own_weight is None else self.own_weight
            means = geodesic_riemann(prior["means"], means, weight)
        return {**centre, "means": means}

    def compute_scores(self, state: State, prepared: np.ndarray) -> Scores:
        recentred = _recentre_covariances(state, prepared)
        return -riemann.compute_squared_distances(recentred[:, None], state["means"]).mean(axis=(2, 3))

    def describe_model(self, state: State) -> str:
        return "recentred covariances, minimum distance to weighted means"
