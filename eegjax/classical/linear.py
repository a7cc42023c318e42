"""Linear models: classifiers of features, and softmax regression and temperature scaling of class scores."""

from typing import Any

import numpy as np
from jaxtyping import Float

from eegjax.classical.primitives import Features, Labels, Scores, compute_balanced_weights, compute_class_means
from eegjax.core.serialization import State

type MemberScores = Float[np.ndarray, "members trials classes"]

# The penalties are in units of log-likelihood, so their effect decreases with the number of trials.
_BIAS_PENALTY = 10.0
_TEMPERATURE_PENALTY = 0.05


def fit_shrunk_lda(features: Features, y: Labels) -> State:
    """Fit linear discriminant analysis with Ledoit-Wolf shrinkage and equal priors.

    Unlike scikit-learn's, it solves with the smaller of the two Gram matrices, so it is fast with 10,000 features.
    """
    means = compute_class_means(features, y)
    centre = means.mean(axis=0)
    residuals = features - means[y]
    scale = np.maximum(residuals.std(axis=0), 1e-3 * features.std(axis=0) + 1e-9)
    residuals, means = residuals / scale, (means - centre) / scale

    n_trials, n_features = residuals.shape
    gram = (residuals @ residuals.T if n_trials < n_features else residuals.T @ residuals) / n_trials
    power, square = np.trace(gram) / n_features, np.sum(gram**2)
    error = (np.mean(np.sum(residuals**2, axis=1) ** 2) - square) / n_trials
    shrinkage = float(np.clip(error / max(square - n_features * power**2, 1e-12), 1 / n_trials**2, 1 - 1e-9))
    ridge = shrinkage * (power or 1.0) / (1 - shrinkage)
    regularised = gram + ridge * np.eye(len(gram))
    if n_trials < n_features:
        weights = (means.T - residuals.T @ np.linalg.solve(regularised, residuals @ means.T) / n_trials) / ridge
    else:
        weights = np.linalg.solve(regularised, means.T)
    weights /= 1 - shrinkage
    bias = -0.5 * np.sum(means.T * weights, axis=0) - (centre / scale) @ weights
    return {"weights": weights / scale[:, None], "bias": bias}


def fit_logistic(features: Features, y: Labels, inverse_penalty: float = 1.0) -> State:
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(alpha=1 / inverse_penalty, class_weight="balanced", max_iter=1000).fit(features, y)
    if len(model.classes_) == 2:
        return {"weights": model.coef_.T * [-0.5, 0.5], "bias": model.intercept_ * [-0.5, 0.5]}
    return {"weights": model.coef_.T, "bias": model.intercept_}


def compute_linear_scores(model: State, features: Features) -> Scores:
    return features @ model["weights"] + model["bias"]


def fit_logistic_with_prior(features: Features, y: Labels, penalty: float, prior: State | None = None) -> State:
    """Fit a class-balanced logistic regression with an L2 penalty around `prior`, which scikit-learn lacks."""
    from scipy.optimize import minimize
    from scipy.special import log_softmax

    targets, counts = np.eye(y.max() + 1)[y], len(y) * compute_balanced_weights(y)[:, None]
    prior = prior or {"weights": np.zeros((features.shape[1], targets.shape[1])), "bias": np.zeros(targets.shape[1])}
    offsets = compute_linear_scores(prior, features)

    def compute_loss_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        delta = values.reshape(-1, targets.shape[1])
        log_proba = log_softmax(offsets + features @ delta[1:].astype(features.dtype) + delta[0], axis=1)
        errors = counts * (np.exp(log_proba) - targets)
        gradient = np.vstack([errors.sum(axis=0), features.T @ errors.astype(features.dtype)]) + penalty * delta
        return penalty / 2 * values @ values - np.sum(counts * targets * log_proba), gradient.ravel()

    zeros = np.zeros((1 + features.shape[1]) * targets.shape[1])
    options = {"maxiter": 100, "ftol": 1e-6}
    result = minimize(compute_loss_and_gradient, zeros, jac=True, method="L-BFGS-B", options=options)
    delta = result.x.reshape(-1, targets.shape[1])
    return {"weights": prior["weights"] + delta[1:], "bias": prior["bias"] + delta[0]}


def center_scores(scores: np.ndarray) -> np.ndarray:
    return scores - scores.mean(axis=-1, keepdims=True)


def calibrate_scores(scores: Scores, y: Labels) -> Scores:
    scaled = center_scores(scores) / (center_scores(scores).std() + 1e-9)
    return scaled * fit_inverse_temperature(scaled, y)


def fit_inverse_temperature(logits: Scores, y: Labels) -> float:
    return float(fit_softmax_weights(logits[None], y, ridge=_TEMPERATURE_PENALTY)[0][0])


def fit_softmax_weights(
    scores: MemberScores, y: Labels, *, ridge: float, lasso: float = 0.0, with_bias: bool = False, start: Any = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the non-negative member weights and the class biases that minimise class-balanced cross-entropy.

    `ridge` penalises the squared distance from `start`. `lasso` is an L1 penalty, in standard errors.
    """
    from scipy.optimize import minimize
    from scipy.special import log_softmax

    n_members, n_trials, n_classes = scores.shape
    effective_trials = 1 / np.sum(compute_balanced_weights(y) ** 2)
    trial_weights = effective_trials * compute_balanced_weights(y)[:, None]
    # As in Platt scaling, n trials without an error justify a probability of at most about 1 - 1/n.
    smoothing = 1 / (n_trials + 2)
    targets = (1 - smoothing) * np.eye(n_classes)[y] + smoothing / n_classes
    ridges = np.repeat([ridge, _BIAS_PENALTY], [n_members, n_classes])
    costs = np.repeat([lasso * np.sqrt(effective_trials / n_classes), 0], [n_members, n_classes])
    centre = np.concatenate([np.broadcast_to(start, n_members), np.zeros(n_classes)])

    def compute_loss_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        log_proba = log_softmax(np.tensordot(values[:n_members], scores, 1) + values[n_members:], axis=1)
        errors = trial_weights * (np.exp(log_proba) - targets)
        gradient = np.concatenate([np.tensordot(scores, errors, 2), errors.sum(axis=0)])
        loss = costs @ values + ridges @ (values - centre) ** 2 / 2 - np.sum(trial_weights * targets * log_proba)
        return loss, gradient + costs + ridges * (values - centre)

    bounds = [(0, None)] * n_members + [(None, None) if with_bias else (0, 0)] * n_classes
    values = minimize(compute_loss_and_gradient, centre, jac=True, method="L-BFGS-B", bounds=bounds).x
    return values[:n_members], values[n_members:]
