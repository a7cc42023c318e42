"""The few-shot ensemble: weights from the paradigm or a population, refitted under a strong penalty."""

from collections.abc import Sequence

import numpy as np

from eegjax.classical.base_model import BaseModelSpec
from eegjax.classical.paradigm import Paradigm
from eegjax.core.serialization import State
from eegjax.data import Trials
from eegjax.decoding.auto.ensemble import Candidate, Ensemble, TrainingMetadata
from eegjax.decoding.auto.model_selection import ModelSelector
from eegjax.decoding.auto.scoring import compute_metrics
from eegjax.decoding.auto.stacking import StackingWeights, compute_score_scales, refit_weights
from eegjax.decoding.auto.summary import build_details, describe_member
from eegjax.decoding.base_training import fit_base_model
from eegjax.training import Runtime

_RIDGE = 50.0
_NO_METRICS: State = dict.fromkeys(("balanced_accuracy", "auc", "log_loss"))


def fit_few_shot_ensemble(
    specs: Sequence[BaseModelSpec], selector: ModelSelector, paradigm: Paradigm, metadata: TrainingMetadata, base: State
) -> Ensemble:
    """Fit each of `specs` to the target subject. `base` is a population's `ensemble_details`, or empty."""
    candidates, weights = list(map(selector.fit_candidate, specs)), np.array([spec.ensemble_weight for spec in specs])
    if selector.folds is None:
        details = build_details(selector.trials, paradigm, None, None) | base
        return _build_ensemble(candidates, weights, selector.trials, metadata, details)
    y, scores = selector.y, np.stack([candidate.held_out for candidate in candidates])
    logits = np.tensordot(weights, scores, 1)
    p_value = selector.compute_p_value([logits], paradigm.n_alternatives)
    details = build_details(selector.trials, paradigm, p_value, selector.folds.description)
    details["found_nothing"] &= not base.get("population_decodes")
    # The lower bound keeps a few misclassified trials from setting every weight to 0.
    weights = np.maximum(refit_weights(scores, y, weights, _RIDGE), 0.2 * weights)
    weights *= max(1 - details["p_value"], 0.01) if details["found_nothing"] else 1.0
    details |= base | {"score": compute_metrics(logits, y)}
    return _build_ensemble(candidates, weights, selector.trials, metadata, details)


def fit_unlabelled(specs: Sequence[BaseModelSpec], trials: Trials, paradigm: Paradigm, base: State) -> Ensemble:
    """Adapt those of `specs` that need no labels to `trials`. `base` is the population's `ensemble_details`."""
    specs, n_classes, candidates = [spec for spec in specs if spec.unlabelled_weight], len(trials.class_names), []
    for spec in specs:
        fitted = fit_base_model(spec, trials, 0, Runtime(), labelled=False)
        candidates.append(Candidate(fitted, np.zeros((0, n_classes)), describe_member(spec, fitted)))
    priors, weights = np.ones(n_classes) / n_classes, np.array([spec.unlabelled_weight for spec in specs])
    metadata = TrainingMetadata(trials.x.shape[1:], n_classes, np.arange(n_classes), priors, trials.y[:0])
    return _build_ensemble(candidates, weights, trials, metadata, build_details(trials, paradigm, None, None) | base)


def _build_ensemble(
    candidates: list[Candidate], weights: np.ndarray, trials: Trials, metadata: TrainingMetadata, details: State
) -> Ensemble:
    """Assemble the ensemble. Without validated trials, the members' score scales are measured on `trials`."""
    is_validated = len(metadata.y) > 0
    scores = np.stack([c.held_out if is_validated else c.member.compute_scores(trials.x[:64]) for c in candidates])
    scaled, members = weights * compute_score_scales(scores), []
    fractions = scaled / np.sum(scaled)
    for candidate, fraction, member_scores in zip(candidates, fractions.tolist(), scores, strict=True):
        score = compute_metrics(member_scores, metadata.y) if is_validated else _NO_METRICS
        members.append({**candidate.report_row, "weight": fraction, "score": score, "added": None})
    stacking = StackingWeights(weights, np.zeros(len(metadata.classes)), fractions)
    details = details | {"score": details.get("score", _NO_METRICS), "members": members}
    return Ensemble(candidates, stacking, metadata, details)
