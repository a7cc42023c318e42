"""Classification metrics of one decoder on one set of test trials.

Tests check that they equal scikit-learn's. They are computed from class counts, because the jackknife needs each score
without each trial, for thousands of runs.
"""

import numpy as np
from jaxtyping import Float, Int

from eegjax.core.errors import InputError, make_name_error

__all__ = [
    "METRICS",
    "chance",
    "chance_threshold",
    "class_scores",
    "confusion",
    "leave_one_out",
    "mean_roc",
    "score",
    "scores",
]

METRICS = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "kappa": "Cohen's kappa",
    "precision": "precision",
    "recall": "recall",
    "f1": "F1",
    "auc": "AUC",
}
"""The score columns of results.csv, and their names in prose."""

_N_REPEATS = 1000

type Labels = Int[np.ndarray, " trials"]
type Probabilities = Float[np.ndarray, "trials classes"]
type Counts = Float[np.ndarray, "*batch classes"]


def scores(y_true: Labels, proba: Probabilities) -> dict[str, float]:
    """Compute every score of `results.csv`. The predicted class is the most probable one.

    Precision, recall, F1 and one-against-the-rest AUC are unweighted means over the classes that occur in `y_true`, so
    recall equals balanced accuracy. Kappa is `(accuracy - e) / (1 - e)`, where `e` is the agreement that the class
    counts give by chance. A class that is never predicted has precision 0. If only one class occurs and AUC or kappa is
    undefined, they take their chance values, 0.5 and 0.

    Args:
        y_true: `(trials,)`: each trial's class, as a column index in `proba`.
        proba: Probabilities `(trials, classes)`.

    Returns:
        Each name in `METRICS` with its score, from 0 to 1; kappa from -1.

    Raises:
        InputError: If the shapes disagree, a label is not a column index, or `proba` is not finite.

    Examples:
        >>> from eegjax.evaluation import metrics
        >>> result = metrics.scores([0, 0, 0, 1], [[0.9, 0.1], [0.8, 0.2], [0.7, 0.3], [0.6, 0.4]])
        >>> result["accuracy"], result["balanced_accuracy"], result["kappa"], result["auc"]
        (0.75, 0.5, 0.0, 1.0)
    """
    y_true, proba = _validate_inputs(y_true, proba)
    values = _score_counts(*_get_counts(confusion(y_true, proba)))
    return {name: float(value) for name, value in values.items()} | {"auc": _compute_auc(y_true, proba)[0]}


def score(metric: str, y_true: Labels, proba: Probabilities) -> float:
    """Compute one of `scores`, without the cost of the others.

    Args:
        metric: A name in `METRICS`.
        y_true: `(trials,)`: each trial's class, as a column index in `proba`.
        proba: Probabilities `(trials, classes)`.

    Returns:
        The value that `scores` has under that name.

    Examples:
        >>> from eegjax.evaluation import metrics
        >>> metrics.score("auc", [0, 0, 1], [[0.9, 0.1], [0.5, 0.5], [0.5, 0.5]])  # a tie counts half
        0.75
    """
    check_metric(metric)
    y_true, proba = _validate_inputs(y_true, proba)
    if metric == "auc":
        return _compute_auc(y_true, proba)[0]
    return float(_score_counts(*_get_counts(confusion(y_true, proba)))[metric])


def leave_one_out(metric: str, y_true: Labels, proba: Probabilities) -> Float[np.ndarray, " trials"]:
    """Compute a score without each trial in turn, for the jackknife.

    Args:
        metric: A name in `METRICS`.
        y_true: `(trials,)`: each trial's class, as a column index in `proba`.
        proba: Probabilities `(trials, classes)`.

    Returns:
        `(trials,)`: the score of all the other trials.

    Examples:
        >>> from eegjax.evaluation import metrics
        >>> metrics.leave_one_out("accuracy", [0, 1, 1], [[1, 0], [0, 1], [1, 0]]).tolist()
        [0.5, 0.5, 1.0]
    """
    check_metric(metric)
    y_true, proba = _validate_inputs(y_true, proba)
    if metric == "auc":
        return _compute_auc(y_true, proba)[1]
    hits, actual, predicted = _get_counts(confusion(y_true, proba))
    one_hot = np.eye(proba.shape[1])
    is_actual, is_predicted = one_hot[y_true], one_hot[proba.argmax(1)]
    return _score_counts(hits - is_actual * is_predicted, actual - is_actual, predicted - is_predicted)[metric]


def chance(metric: str, y_true: Labels) -> float:
    """Return the chance level of `metric` for the labels `y_true`.

    Args:
        metric: A name in `METRICS`.
        y_true: The class of each trial.

    Returns:
        The majority class proportion for accuracy, 0 for kappa, 0.5 for AUC, and otherwise 1 / classes in `y_true`.

    Examples:
        >>> from eegjax.evaluation import metrics
        >>> metrics.chance("accuracy", [0, 0, 0, 1]), metrics.chance("balanced_accuracy", [0, 0, 0, 1])
        (0.75, 0.5)
    """
    check_metric(metric)
    counts = np.unique(y_true, return_counts=True)[1]
    special = {"accuracy": counts.max() / counts.sum(), "kappa": 0.0, "auc": 0.5}
    return float(special.get(metric, 1 / len(counts)))


def chance_threshold(metric: str, y_true: Labels) -> float:
    """Return the score that random predictions exceed with a probability of at most 0.05.

    For accuracy it is the 95th percentile of the binomial distribution at the majority class proportion. For the other
    metrics it is the 95th percentile of 1,000 simulations with a fixed seed.

    Args:
        metric: A name in `METRICS`.
        y_true: The class of each trial.

    Returns:
        The threshold, in the score's unit.

    Examples:
        >>> from eegjax.evaluation import metrics
        >>> metrics.chance_threshold("accuracy", [0, 1] * 20)
        0.625
    """
    from scipy.special import bdtr

    level, n = chance(metric, y_true), len(y_true)
    if metric == "accuracy":
        return float(np.argmax(bdtr(np.arange(n + 1), n, level) >= 0.95) / n)
    labels, y = np.unique(y_true, return_inverse=True)
    rng, actual = np.random.default_rng(0), np.bincount(y)
    if len(labels) < 2:
        return 1.0
    if metric == "auc" and len(labels) == 2:  # Sampling the ranks of one class is fast for thousands of trials.
        ranks = np.array([rng.choice(n, actual[1], replace=False, shuffle=False).sum() for _ in range(_N_REPEATS)])
        simulated = (ranks - actual[1] * (actual[1] - 1) / 2) / actual.prod()
    elif metric == "auc":
        simulated = np.array([_compute_auc(y, rng.dirichlet(np.ones(len(labels)), n))[0] for _ in range(_N_REPEATS)])
    else:
        matrices = rng.multinomial(actual, np.full(len(labels), 1 / len(labels)), (_N_REPEATS, len(labels)))
        simulated = _score_counts(np.diagonal(matrices, axis1=1, axis2=2), actual, matrices.sum(axis=1))[metric]
    return float(np.quantile(simulated, 0.95, method="higher"))


def confusion(y_true: Labels, proba: Probabilities) -> Int[np.ndarray, "classes classes"]:
    """Compute the confusion matrix of the true and the most probable classes.

    Args:
        y_true: `(trials,)`: each trial's class, as a column index in `proba`.
        proba: An array `(trials, classes)` of probabilities.

    Returns:
        `(classes, classes)`, with a row for each true class and a column for each predicted one.
    """
    n = proba.shape[1]
    return np.bincount(np.asarray(y_true, np.intp) * n + proba.argmax(1), minlength=n * n).reshape(n, n)


def class_scores(matrix: Int[np.ndarray, "classes classes"]) -> dict[str, Counts]:
    """Compute each class's precision, recall and F1. A value with a zero denominator is 0.

    Args:
        matrix: The result of `confusion`.

    Returns:
        An array `(classes,)` under each of "precision", "recall" and "f1".
    """
    return _score_classes(*_get_counts(matrix))


def mean_roc(
    y_true: Labels, proba: Probabilities, false_positive_rates: Float[np.ndarray, " points"]
) -> Float[np.ndarray, " points"]:
    """Interpolate the ROC curve of each class against the rest, and average the curves as for AUC.

    Args:
        y_true: An array of each trial's class, as a column index in `proba`.
        proba: An array `(trials, classes)` of probabilities.
        false_positive_rates: The points at which to evaluate the curve, from 0 to 1.

    Returns:
        The true positive rate at each. With two classes it is that of the second, and with one the diagonal.
    """
    classes = np.unique(y_true)
    if len(classes) < 2:
        return false_positive_rates
    curves = []
    for label in classes[1:] if proba.shape[1] == 2 else classes:
        order = np.argsort(-proba[:, label])
        ends_of_ties = np.append(np.diff(proba[order, label]) != 0, True)
        positive = y_true[order] == label
        true, false = (np.append(0, np.cumsum(kind)[ends_of_ties] / kind.sum()) for kind in (positive, ~positive))
        curves.append(np.interp(false_positive_rates, false, true))
    return np.mean(curves, axis=0)


def check_metric(metric: str) -> None:
    if metric not in METRICS:
        raise make_name_error("metric", metric, METRICS)


def _validate_inputs(y_true: Labels, proba: Probabilities) -> tuple[Labels, Probabilities]:
    y_true, proba = np.asarray(y_true), np.asarray(proba)
    if proba.ndim != 2 or y_true.shape != proba.shape[:1] or not proba.size:
        raise InputError(
            f"y_true has shape {y_true.shape} and proba {proba.shape}; "
            "they must be (trials,) and (trials, classes), with at least one trial."
        )
    if y_true.dtype.kind not in "iu" or y_true.min() < 0 or y_true.max() >= proba.shape[1]:
        raise InputError(f"y_true must contain integers from 0 to {proba.shape[1] - 1}; got {np.unique(y_true)[:10]}.")
    if not np.isfinite(proba).all():
        raise InputError("proba must be finite; got NaN or infinite values.")
    return y_true, proba


def _get_counts(matrix: Int[np.ndarray, "classes classes"]) -> tuple[Counts, Counts, Counts]:
    """Return the true positive, actual and predicted counts of each class."""
    return np.diag(matrix), matrix.sum(1), matrix.sum(0)


def _divide_or_zero(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator == 0, np.inf, denominator)


def _score_classes(hits: Counts, actual: Counts, predicted: Counts) -> dict[str, Counts]:
    return {
        "precision": _divide_or_zero(hits, predicted),
        "recall": _divide_or_zero(hits, actual),
        "f1": _divide_or_zero(2 * hits, actual + predicted),
    }


def _score_counts(hits: Counts, actual: Counts, predicted: Counts) -> dict[str, Float[np.ndarray, "*batch"]]:
    total, correct, n_present = actual.sum(-1), hits.sum(-1), (actual > 0).sum(-1)
    # A class without trials has no hits, so it adds nothing to these sums.
    by_class = _score_classes(hits, actual, predicted)
    macro = {name: _divide_or_zero(values.sum(-1), n_present) for name, values in by_class.items()}
    expected = (actual * predicted).sum(-1)
    return {
        "accuracy": _divide_or_zero(correct, total),
        "balanced_accuracy": macro["recall"],
        "kappa": _divide_or_zero(correct * total - expected, total**2 - expected),
        **macro,
    }


def _compute_auc(y_true: Labels, proba: Probabilities) -> tuple[float, Float[np.ndarray, " trials"]]:
    """Compute the AUC as the fraction of correctly ordered (positive, negative) pairs, and its leave-one-out values."""
    classes = np.unique(y_true)
    if len(classes) < 2:
        return 0.5, np.full(len(y_true), 0.5)
    aucs, jackknife = [], []
    # With two classes, both columns give the same AUC.
    for label in classes[1:] if proba.shape[1] == 2 else classes:
        positive = y_true == label
        high, low = proba[positive, label], proba[~positive, label]
        wins = np.empty(len(y_true))
        wins[positive], wins[~positive] = _count_below(high, low), len(high) - _count_below(low, high)
        total = wins[positive].sum()
        n_pairs = (len(high) - positive) * (len(low) - ~positive)
        aucs.append(total / (len(high) * len(low)))
        jackknife.append(np.where(n_pairs > 0, _divide_or_zero(total - wins, n_pairs), aucs[-1]))
    return float(np.mean(aucs)), np.mean(jackknife, axis=0)


def _count_below(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Count the elements of `reference` below each of `values`. A tie counts as 0.5."""
    ordered = np.sort(reference)
    return (np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")) / 2
