"""Stacking: non-negative ensemble weights from the members' held-out scores, then temperature scaling."""

from dataclasses import dataclass

import numpy as np

from eegjax.classical.linear import MemberScores, center_scores, fit_inverse_temperature, fit_softmax_weights
from eegjax.classical.primitives import Labels, Scores, make_holdout_masks

_WEIGHT_PENALTY = 12.0  # In units of log-likelihood, so its effect decreases with the number of trials.
_LASSO_PENALTY = 1.5  # The standard errors by which a member must improve the ensemble to get a non-zero weight.
_MIN_TOTAL_WEIGHT = 1e-3
_MIN_INVERSE_TEMPERATURE = 0.05


@dataclass(frozen=True, eq=False)
class StackingWeights:
    """logits = sum over members of weight * scores + bias, for uniform class priors."""

    weights: np.ndarray
    bias: np.ndarray
    fractions: np.ndarray  # Each member's weight after scaling all scores to unit RMS. They sum to 1.

    def __call__(self, scores: MemberScores) -> Scores:
        return center_scores((scores.T @ self.weights).T) + self.bias


def fit_stacking_weights(scores: MemberScores, y: Labels) -> tuple[StackingWeights, Scores]:
    """Return the calibrated stacking weights, and the ensemble's held-out logits.

    The ridge penalty divides weight evenly among correlated members, instead of selecting one from few trials.
    The temperature is fitted to cross-validated logits.
    """
    scales = compute_score_scales(scores)
    scaled = center_scores(scores) / scales[:, None, None]
    logits = np.zeros(scaled.shape[1:])
    for held_out in make_holdout_masks(y):
        weights, bias = _fit_sparse_weights(scaled[:, ~held_out], y[~held_out])
        logits[held_out] = np.tensordot(weights, scaled[:, held_out], 1) + bias
    factor = max(fit_inverse_temperature(logits, y), _MIN_INVERSE_TEMPERATURE)
    weights, bias = _fit_sparse_weights(scaled, y)
    return StackingWeights(factor * weights / scales, factor * bias, weights / weights.sum()), factor * logits


def refit_weights(scores: MemberScores, y: Labels, weights: np.ndarray, ridge: float) -> np.ndarray:
    """Fit ensemble weights to the held-out `scores`, with the penalty `ridge` on the distance from `weights`."""
    scales = compute_score_scales(scores)
    scaled = center_scores(scores) / scales[:, None, None]
    return fit_softmax_weights(scaled, y, ridge=ridge, start=weights * scales)[0] / scales


def compute_score_scales(scores: MemberScores) -> np.ndarray:
    return np.sqrt(np.mean(center_scores(scores) ** 2, axis=(1, 2))) + 1e-9


def _fit_sparse_weights(scores: MemberScores, y: Labels) -> tuple[np.ndarray, np.ndarray]:
    weights, bias = fit_softmax_weights(scores, y, ridge=_WEIGHT_PENALTY, lasso=_LASSO_PENALTY, with_bias=True)
    if weights.sum() < _MIN_TOTAL_WEIGHT:  # No member is above chance, so all get the same small weight.
        return np.full(len(scores), _MIN_TOTAL_WEIGHT / len(scores)), np.zeros_like(bias)
    return weights, bias
