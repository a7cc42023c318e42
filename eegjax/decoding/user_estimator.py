"""A user's scikit-learn classifier as a model. It is cloned for each fit, and never saved."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from eegjax import signal
from eegjax.core.errors import InputError
from eegjax.core.serialization import State
from eegjax.core.specs import Spec, parse_spec
from eegjax.core.user_code import import_user_code, is_named_object
from eegjax.data import Trials, concatenate
from eegjax.decoding.classical import augment_trials
from eegjax.decoding.recipe import Recipe, Supplement, make_extra_trials, prepare_recipe, to_feature_trials
from eegjax.frontend.windows import Views

_HOLDOUT_OPTIONS = ("early_stopping", "train_split", "probability")
"""Options that make an estimator split its data without groups: in boosting and MLPs, in skorch, and in SVC."""


class EstimatorError(InputError):
    """The user's estimator raised an error. In a study, only that run fails."""


@contextlib.contextmanager
def _wrap_errors(name: str, action: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # User code may raise any exception.
        reason = " ".join(str(error).split())
        raise EstimatorError(f"The model {name} failed {action}: {type(error).__name__}: {reason}") from error


def build_estimator(spec: Spec) -> Any:
    """Return an unfitted clone of the estimator that `spec` names: an instance, a class or a factory function."""
    from sklearn.base import clone

    name, options = parse_spec("model", spec)
    target = import_user_code(name)
    options = {key: import_user_code(value) if is_named_object(value) else value for key, value in options.items()}
    is_factory = isinstance(target, type) or not hasattr(target, "fit")
    with _wrap_errors(name, "to be built"):
        estimator = target(**options) if is_factory and callable(target) else target
    if isinstance(estimator, type) or not all(hasattr(estimator, key) for key in ("fit", "predict", "get_params")):
        raise InputError(
            f"The model {name} must be a subclass of flax.linen.Module, a scikit-learn classifier (with fit, predict "
            f"and get_params), or a function that returns such a classifier; got {type(estimator).__name__}."
        )
    with _wrap_errors(name, "to be cloned"):
        return clone(estimator) if is_factory else clone(estimator).set_params(**options)


@dataclass(frozen=True, eq=False)
class EstimatorPredictor:
    name: str
    pipeline: signal.Pipeline
    views: Views
    estimator: Any
    classes: np.ndarray  # The indices of the classes that had training trials. All other classes get probability 0.
    n_classes: int
    details: State = field(default_factory=dict)

    def predict_proba(self, x: np.ndarray, subject: np.ndarray | None = None) -> np.ndarray:
        crops, proba = self.views(self.pipeline(x, subject)), np.zeros((len(x), self.n_classes))
        with _wrap_errors(self.name, "to predict"):
            scores = _predict_probabilities(self.estimator, crops.reshape(-1, *crops.shape[2:]), self.classes)
        proba[:, self.classes] = self.views.combine(scores.reshape(*crops.shape[:2], -1))
        return proba

    def to_state(self) -> State:
        raise InputError(f"Cannot save the scikit-learn estimator {self.name} without pickle. Save it in your code.")


def fit_estimator(
    recipe: Recipe, trials: Trials, *, seed: int, pretrain: Trials | None = None, supplement: Supplement | None = None
) -> EstimatorPredictor:
    """Fit a clone on `trials` and their augmented copies. `pretrain` is appended to the training trials."""
    name, estimator = parse_spec("model", recipe.model)[0], build_estimator(recipe.model)
    prepared = prepare_recipe(recipe, trials)
    features = to_feature_trials(trials, prepared)
    if pretrain is not None:
        supplement = Supplement("pretrain", lambda _: pretrain)
    if supplement is not None:
        extra = make_extra_trials(supplement, trials, prepared)
        features = extra if supplement.use == "alone" else concatenate([features, extra])
    y_before_copies, features = features.y, augment_trials(recipe, features, prepared.policy, seed)
    with _wrap_errors(name, "to fit"):
        options = estimator.get_params()
        unseeded = [key for key, value in options.items() if _strip_prefix(key) == "random_state" and value is None]
        estimator.set_params(**dict.fromkeys(unseeded, seed))
        grouped = _group_copies_in_folds(estimator, y_before_copies, len(features)) if recipe.augment else []
        estimator.fit(features.x.copy(), features.y.astype(np.int64))
    is_synthetic = supplement is not None and pretrain is None
    notes = _describe_leakage(name, options, grouped, is_synthetic) if recipe.augment or is_synthetic else []
    for note in notes:
        warnings.warn(note, stacklevel=2)
    details = {"estimator": _describe_estimator(estimator), "notes": notes}
    classes, views = np.unique(features.y), prepared.policy.views
    return EstimatorPredictor(name, prepared.pipeline, views, estimator, classes, len(trials.class_names), details)


def _strip_prefix(key: str) -> str:
    return key.rpartition("__")[2]


def _describe_estimator(estimator: Any) -> str:
    steps = [step for _, step in getattr(estimator, "steps", [("", estimator)])]
    return ", then ".join(step if isinstance(step, str) else type(step).__name__ for step in steps if step is not None)


def _find_cv_options(options: State) -> list[str]:
    return [key for key, value in options.items() if _strip_prefix(key) == "cv" and not isinstance(value, str)]


def _group_copies_in_folds(estimator: Any, y: np.ndarray, n_rows: int) -> list[str]:
    """Replace each `cv` option by explicit folds that keep every copy with its source trial. Return their keys."""
    from sklearn.model_selection import check_cv

    options, source = estimator.get_params(), np.arange(n_rows) % len(y)
    keys = _find_cv_options(options)
    # A nested `cv` sees only a subset of the rows.
    outermost = [key for key in keys if not any(key != other and key.startswith(other[:-2]) for other in keys)]
    for key in outermost:
        splitter = check_cv(options[key], y, classifier=True)
        groups = np.arange(len(y)) if "Group" in type(splitter).__name__ else None
        folds = [tuple(np.flatnonzero(np.isin(source, side)) for side in fold) for fold in splitter.split(y, y, groups)]
        estimator.set_params(**{key: folds})
    return outermost


def _describe_leakage(name: str, options: State, grouped: list[str], is_synthetic: bool) -> list[str]:
    enabled = [key for key in options if _strip_prefix(key) in _HOLDOUT_OPTIONS and options[key] not in (None, False)]
    # scikit-learn marks a deprecated option by this default.
    keys = [key for key in [*_find_cv_options(options), *enabled] if options[key] != "deprecated"]
    if not keys:
        return []
    if is_synthetic or set(keys) - set(grouped):
        return [
            f"The model {name} holds trials out by itself ({', '.join(keys)}), and copies or synthetic trials that "
            "stem from them can stay among those it trains on. That may bias its tuning, but not the test scores."
        ]
    return [
        f"In the inner folds of the model {name} ({', '.join(keys)}), each copy stays with its trial. An augmentation "
        "that mixes several trials still crosses those folds. The test scores are unaffected."
    ]


def _predict_probabilities(estimator: Any, x: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Return probabilities that preserve the estimator's ranking, with the maximum at the class from `predict`."""
    from scipy.special import softmax

    # Each call gets a copy, because a step may modify its input in place.
    labels = np.asarray(estimator.predict(x.copy()))
    if labels.shape != (len(x),) or not np.isin(labels, classes).all():
        raise ValueError(f"predict must return one of the labels {classes} per trial; got {labels!r}")
    predicted = np.searchsorted(classes, labels)
    if hasattr(estimator, "predict_proba"):
        proba = np.array(estimator.predict_proba(x.copy()), float)
    elif hasattr(estimator, "decision_function"):
        margin = np.asarray(estimator.decision_function(x.copy()), float)
        # Unlike the logistic function, this one does not round large margins to one value.
        proba = softmax(margin, axis=1) if margin.ndim == 2 else 0.5 + np.arctan(np.c_[-margin, margin]) / np.pi
    else:
        return np.eye(len(classes))[predicted]
    if proba.shape != (len(x), len(classes)) or not np.isfinite(proba).all():
        raise ValueError(f"its scores must be finite, of shape {len(x), len(classes)}; got the shape {proba.shape}")
    return _align_with_labels(proba, predicted)


def _align_with_labels(proba: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Move the maximum to the `predicted` class, which can differ for an SVC or a tuned threshold."""
    if (proba.argmax(axis=1) == predicted).all():
        return proba
    if proba.shape[1] == 2:  # Map each predicted class to its half of [0, 1], preserving the order.
        second = (predicted + 0.01 + 0.98 * proba[:, 1]) / 2
        return np.c_[1 - second, second]
    rows = np.flatnonzero(proba.argmax(axis=1) != predicted)
    proba[rows, predicted[rows]] = proba[rows].max(axis=1) + 1e-6
    return proba / proba.sum(axis=1, keepdims=True)
