"""Evaluate a population's base models on held-out subjects, and fit the ensemble weights to the result."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eegjax.classical.base_model import BaseModelSpec, build_default_specs
from eegjax.classical.linear import calibrate_scores
from eegjax.classical.primitives import Labels, Scores, compute_within_class_indices
from eegjax.core.serialization import State
from eegjax.data import Trials
from eegjax.decoding.auto import base_models
from eegjax.decoding.auto.scoring import compute_log_loss, compute_metrics
from eegjax.decoding.auto.stacking import compute_score_scales, refit_weights
from eegjax.decoding.base_training import fit_base_model
from eegjax.evaluation.statistics import across_subjects
from eegjax.training import Runtime

_MAX_TEST_TRIALS, _MAX_CALIBRATION_PER_CLASS = 400, 24
_RIDGE_PER_TRIAL, _MIN_RIDGE = 0.05, 12.0
_PRIOR_SUBJECTS = 4  # Without labels, the initial weights count as much as the held-out trials of this many subjects.
_MIN_WEIGHT_FRACTION = 0.03
type SubjectScores = list[tuple[np.ndarray, Labels]]
"""For each held-out subject, the `(members, trials, classes)` scores and the labels."""


@dataclass(frozen=True, eq=False)
class HeldOutScores:
    """Each member's scores, by name, for one held-out subject's test trials after a short calibration."""

    y: Labels
    labelled: dict[str, Scores]
    unlabelled: dict[str, list[Scores]]  # For the calibration as is and, in motor imagery, an imbalanced one.


def split_calibration_and_test(trials: Trials) -> tuple[Trials, Trials]:
    """Return at most the first quarter of each class for calibration, and a sample of the later trials."""
    counts = np.bincount(trials.y)
    sizes = np.maximum(np.round(counts * min(0.25, _MAX_CALIBRATION_PER_CLASS / counts.min())), 1)
    is_calibration = compute_within_class_indices(trials.y) < sizes[trials.y]
    test_rows = np.random.default_rng(0).permutation(np.flatnonzero(~is_calibration))[:_MAX_TEST_TRIALS]
    return trials.select(is_calibration), trials.select(np.sort(test_rows))


def evaluate_subject(
    specs: Sequence[BaseModelSpec], subject: Trials, index: int, seed: int, runtime: Runtime
) -> HeldOutScores | None:
    """Score `specs` on a held-out `subject`. `index` selects the majority class of the imbalanced calibration."""
    calibration, test = split_calibration_and_test(subject)
    if len(np.unique(test.y)) < 2:
        return None
    fit = functools.partial(fit_base_model, trials=calibration, seed=seed, runtime=runtime)
    is_majority = calibration.y == index % len(subject.class_names)
    is_retained = is_majority | (compute_within_class_indices(calibration.y) % 6 == 0)
    imbalanced = [is_retained] if specs[0].response_type == "rhythm" else []
    labelled = {
        spec.name: fit(base_models.set_augmentation(spec, calibration)).compute_scores(test.x)
        for spec in specs
        if spec.ensemble_weight or spec.source == "synthetic"
    }
    unlabelled: dict[str, list[Scores]] = {}
    cache: dict[Any, list[np.ndarray]] = {}
    corrected = [base_models.add_imbalance_correction(specs[0])] if imbalanced else []
    for spec in corrected + [spec for spec in specs if spec.unlabelled_weight]:
        if spec.train:
            unlabelled[spec.name] = [fit(spec, labelled=False).compute_scores(test.x)]
            continue
        if spec.preprocessing not in cache:
            pipeline, x = spec.preprocessing.fit_pipeline(calibration, spec.prior.basis)
            cache[spec.preprocessing] = [x.astype(float), pipeline(test.x).astype(float)]
        method, options = spec.build_method(subject), spec.get_fit_options()
        train_x, test_x = map(method.prepare_trials, cache[spec.preprocessing])
        states = (method.fit(x, None, **options) for x in [train_x, *(train_x[rows] for rows in imbalanced)])
        unlabelled[spec.name] = [method.compute_scores(state, test_x) for state in states]
        if base_models.is_sustained_state(spec):
            labelled[spec.name] = method.compute_scores(method.fit(train_x, calibration.y, **options), test_x)
    return HeldOutScores(test.y, labelled, unlabelled)


def fit_ensemble_weights(
    specs: list[BaseModelSpec], response_type: str, template: Trials, held_out: Sequence[HeldOutScores]
) -> tuple[list[BaseModelSpec], State | None]:
    """Return the reweighted `specs` and the validation result, which is None for fewer than two held-out subjects."""
    if len(held_out) < 2:
        return specs, None
    counts, names = np.bincount(template.y), list(held_out[0].labelled)
    metric = "auc" if counts.max() > 1.5 * counts.min() else "balanced_accuracy"
    by_member = {name: np.array([compute_metrics(h.labelled[name], h.y)[metric] for h in held_out]) for name in names}
    weights, generator_effect = {spec.name: spec.ensemble_weight for spec in specs if spec.ensemble_weight}, None
    if specs[-1].source == "synthetic":  # It gets weight only if it beats the same decoder on the real trials.
        differences = by_member[specs[-1].name] - by_member[specs[0].name]
        if (generator_effect := float(differences.mean())) > differences.std(ddof=1) / np.sqrt(len(differences)):
            weights[specs[-1].name] = specs[0].ensemble_weight / 2
    sustained = {spec.name: spec.unlabelled_weight for spec in specs if base_models.is_sustained_state(spec)}
    weights |= sustained
    scores = [(np.stack([each.labelled[name] for name in weights]), each.y) for each in held_out]
    fit = functools.partial(_fit_labelled_weights, np.array([*weights.values()]), np.isin([*weights], [*sustained]))
    with_transfer = _evaluate_weights(scores, _fit_leave_one_subject_out(scores, fit), metric)
    defaults = {spec.name: spec.ensemble_weight for spec in build_default_specs(response_type, template)}
    baseline = _evaluate_weights(scores, [np.array([defaults.get(n, 0.0) for n in weights])] * len(scores), metric)
    weights = dict(zip(weights, fit(scores).tolist(), strict=True))
    specs, unsupervised_result = _validate_unsupervised(specs, held_out, metric)
    result = {
        "metric": metric,
        "n_subjects": len(held_out),
        "alone": float(baseline.mean()),
        "with_others": float(with_transfer.mean()),
        **unsupervised_result,
        "gain": dataclasses.asdict(across_subjects(with_transfer - baseline)),
        "above_chance": across_subjects(with_transfer - (0.5 if metric == "auc" else 1 / len(counts))).low > 0,
        "generator_gain": generator_effect,
        "parts": [
            {"name": name, "score": float(by_member[name].mean()), "gain": weights.get(name, 0.0)}
            for name in names
            if name not in sustained or weights[name]
        ],
    }
    return [spec.replace(ensemble_weight=weights.get(spec.name, 0.0)) for spec in specs], result


def _validate_unsupervised(
    specs: list[BaseModelSpec], held_out: Sequence[HeldOutScores], metric: str
) -> tuple[list[BaseModelSpec], State]:
    """Return `specs` with a fitted `unlabelled_weight`, and the validation result without labels."""

    def stack_scores(names: Sequence[str], calibration: int = 0) -> SubjectScores:
        return [(np.array([each.unlabelled[name][calibration] for name in names]), each.y) for each in held_out]

    unsupervised = [spec for spec in specs if spec.unlabelled_weight]
    names, fit = [spec.name for spec in unsupervised], functools.partial(_fit_unlabelled_weights, unsupervised, metric)
    scores = stack_scores(names)
    weights, fold_weights = dict(zip(names, fit(scores).tolist(), strict=True)), _fit_leave_one_subject_out(scores, fit)
    result = {"without_labels": float(_evaluate_weights(scores, fold_weights, metric).mean()), "corrects_shares": False}
    if specs[0].response_type == "rhythm":
        corrected = _evaluate_weights(stack_scores([base_models.CORRECTED_NAME], 1), [np.ones(1)] * len(scores), metric)
        uncorrected = _evaluate_weights(stack_scores(names, 1), fold_weights, metric)
        result["corrects_shares"] = bool(corrected.mean() >= uncorrected.mean())
    return [spec.replace(unlabelled_weight=weights.get(spec.name, 0.0)) for spec in specs], result


def _fit_unlabelled_weights(specs: Sequence[BaseModelSpec], metric: str, subjects: SubjectScores) -> np.ndarray:
    """Select the event-locked or the sustained-state members, and refit their weights with a subject-count ridge.

    Few subjects can select between two groups, but not among many. The standard decoder is the third candidate.
    """
    (scores, y), start = _concatenate_subjects(subjects), np.array([spec.unlabelled_weight for spec in specs])
    sustained = np.array(list(map(base_models.is_sustained_state, specs)))
    start = start * (sustained if _is_sustained_better(scores, y, start, sustained) else ~sustained)
    weights, ridge = start.copy(), max(_MIN_RIDGE, len(y) * (_PRIOR_SUBJECTS / len(subjects)) ** 2)
    # The groups are not mixed, because class imbalance biases the sustained-state members.
    weights[start > 0] = refit_weights(scores[start > 0], y, start[start > 0], ridge)
    scaled = weights * compute_score_scales(scores)
    weights = weights * (scaled >= _MIN_WEIGHT_FRACTION * scaled.sum()) if scaled.any() else start
    standard = np.array([float(spec.name == base_models.STANDARD_NAME) for spec in specs])
    fitted_score = _evaluate_weights(subjects, [weights] * len(subjects), metric).mean()
    standard_score = _evaluate_weights(subjects, [standard] * len(subjects), metric).mean()
    return standard if standard_score - fitted_score > 0.5 / np.sqrt(len(y)) else weights  # One standard error.


def _concatenate_subjects(subjects: SubjectScores) -> tuple[np.ndarray, Labels]:
    return np.concatenate([scores for scores, _ in subjects], axis=1), np.concatenate([y for _, y in subjects])


def _is_sustained_better(scores: np.ndarray, y: Labels, weights: np.ndarray, sustained: np.ndarray) -> bool:
    groups = (np.tensordot(weights * mask, scores, 1) for mask in (sustained, ~sustained))
    sustained_loss, event_locked_loss = (compute_log_loss(calibrate_scores(group, y), y) for group in groups)
    return sustained_loss < event_locked_loss


def _fit_labelled_weights(start: np.ndarray, sustained: np.ndarray, subjects: SubjectScores) -> np.ndarray:
    """Refit the weights `start`. The `sustained` members are included only if they beat the remaining ones."""
    (scores, y), weights = _concatenate_subjects(subjects), np.zeros(len(start))
    used = ~sustained | _is_sustained_better(scores, y, start, sustained)
    weights[used] = refit_weights(scores[used], y, start[used], max(_MIN_RIDGE, _RIDGE_PER_TRIAL * len(y)))
    return np.maximum(weights, 1e-3 * start * ~sustained)


def _fit_leave_one_subject_out(subjects: SubjectScores, fit: Callable[[SubjectScores], np.ndarray]) -> list[np.ndarray]:
    return [fit(subjects[:index] + subjects[index + 1 :]) for index in range(len(subjects))]


def _evaluate_weights(subjects: SubjectScores, weights: Sequence[np.ndarray], metric: str) -> np.ndarray:
    pairs = zip(weights, subjects, strict=True)
    return np.array([compute_metrics(np.tensordot(row, scores, 1), y)[metric] for row, (scores, y) in pairs])
