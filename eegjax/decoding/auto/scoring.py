"""Metrics and a permutation test for held-out class scores."""

from collections.abc import Sequence

import numpy as np

from eegjax.classical.primitives import Labels, Scores, compute_balanced_weights
from eegjax.evaluation import metrics

SIGNIFICANCE = 0.05
_N_PERMUTATIONS = 999


def compute_auc(scores: Scores, y: Labels) -> float:
    log_proba = _apply_log_softmax(scores)
    auc = metrics.score("auc", y, log_proba)
    # For two classes `metrics` ranks only the second column, whose large log-probabilities round to ties at 0.
    return (auc + metrics.score("auc", 1 - y, log_proba[:, ::-1])) / 2 if scores.shape[1] == 2 else auc


def compute_log_loss(scores: Scores, y: Labels) -> float:
    return float(-compute_balanced_weights(y) @ _apply_log_softmax(scores)[np.arange(len(y)), y])


def compute_metrics(scores: Scores, y: Labels) -> dict[str, float]:
    accuracy = float(compute_balanced_weights(y) @ (scores.argmax(axis=1) == y))
    return {"balanced_accuracy": accuracy, "auc": compute_auc(scores, y), "log_loss": compute_log_loss(scores, y)}


def run_permutation_test(
    screened: Sequence[Scores], y: Labels, fold: np.ndarray, selected: Sequence[Scores] = (), n_alternatives: int = 1
) -> float:
    """Return the p-value of the best rank statistic among `screened` and `selected`, under uninformative labels.

    The labels are permuted within folds, with the scores fixed. That misses half of the variance, because in
    cross-validation each pair of trials counts twice (each helps to predict the other), so the null is widened.
    The `selected` models were evaluated only because the labels selected their response type among `n_alternatives`,
    so the null includes that many draws of them.
    """
    from scipy.stats import rankdata

    rng, rows = np.random.default_rng(0), np.arange(len(y))
    labels = np.tile(y, (_N_PERMUTATIONS + 1, 1))
    for index in np.unique(fold):
        labels[1:, fold == index] = rng.permuted(labels[1:, fold == index], axis=1)
    weights = 1 / np.bincount(y)[labels]
    ranks = (rankdata(_apply_log_softmax(scores), axis=0) for scores in [*screened, *selected])
    sums = np.stack([np.sum(weights * rank[rows, labels], axis=1) for rank in ranks])
    z = (sums - sums[:, 1:].mean(axis=1, keepdims=True)) / (sums[:, 1:].std(axis=1, keepdims=True) + 1e-6)
    null = np.concatenate([z[:, 1:], *(np.roll(z[len(screened) :, 1:], n, axis=1) for n in range(1, n_alternatives))])
    return float((1 + np.sum(np.sqrt(2) * null.max(axis=0) >= z[:, 0].max() - 1e-3)) / len(labels))


def _apply_log_softmax(scores: Scores) -> Scores:
    from scipy.special import log_softmax

    return log_softmax(scores, axis=1)
