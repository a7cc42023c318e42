"""Train the ensemble's networks within a step budget: with and without augmentation, and with fewer steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eegjax.classical.base_model import BaseModelSpec
from eegjax.classical.linear import calibrate_scores
from eegjax.classical.primitives import Scores
from eegjax.core.specs import Spec, parse_spec
from eegjax.decoding.auto.ensemble import Candidate
from eegjax.decoding.auto.model_selection import ModelSelector
from eegjax.decoding.auto.scoring import compute_auc, compute_log_loss
from eegjax.decoding.auto.summary import describe_member
from eegjax.decoding.averaging import FittedNetworkModel, NetworkAverage, compute_floored_log
from eegjax.decoding.base_training import build_recipe, preprocess_for_network
from eegjax.decoding.network import Network, fit_network

_SHORT_FRACTION = 1 / 3
_MIN_BUDGET_PER_NETWORK, _MIN_STEPS_TO_COMPARE = 1000, 20
_MAX_STEPS, _MAX_STEPS_PER_TRIAL = 400, 2  # The larger of the two limits applies.
_MAX_SEEDS = 16
_LIKELIHOOD_MARGIN = 2.0
"""The held-out log-likelihood by which a variant must beat the default of full-length training with augmentation."""


@dataclass(frozen=True)
class Variant:
    name: str
    augment: Sequence[Spec]
    steps: int


@dataclass(frozen=True)
class NetworkSearchResult:
    candidate: Candidate
    variant_scores: list[Scores]  # The held-out scores of every variant, selected or not.
    steps: int


def fit_networks(specs: list[BaseModelSpec], selector: ModelSelector, budget: int) -> list[NetworkSearchResult]:
    specs = specs[: max(1, budget // _MIN_BUDGET_PER_NETWORK)]
    return [_fit_variants(spec, selector, budget // len(specs)) for spec in specs]


def allocate_budget(budget: int, n_folds: int, n_trials: int, augment: Sequence[Spec]) -> tuple[list[Variant], int]:
    """Return the variants to validate, and the number of seeds with which the selected one trains on all trials."""
    steps = min(int(budget / (n_folds * (2 + _SHORT_FRACTION) + 1)), max(_MAX_STEPS, _MAX_STEPS_PER_TRIAL * n_trials))
    if steps < _MIN_STEPS_TO_COMPARE:
        return [Variant("augmented", augment, max(1, budget // (n_folds + 1)))], 1
    short = Variant("short", augment, int(steps * _SHORT_FRACTION))
    variants = [Variant("augmented", augment, steps), Variant("plain", (), steps), short]
    return variants, min((budget - n_folds * sum(variant.steps for variant in variants)) // steps, _MAX_SEEDS)


def _fit_variants(spec: BaseModelSpec, selector: ModelSelector, budget: int) -> NetworkSearchResult:
    (pipeline, trials), splits, y = preprocess_for_network(spec, selector.trials), selector.folds.splits, selector.y
    pretrained = spec.prior.parameters

    def train_variant(variant: Variant, rows: np.ndarray | slice, index: int) -> Network:
        return fit_network(
            build_recipe(spec.replace(augment=variant.augment), steps=variant.steps),
            trials.select(rows),
            seed=int(np.random.SeedSequence([selector.seed, index]).generate_state(1)[0] >> 1),
            runtime=selector.runtime.child(spec.name).child(f"{variant.name}-{index}"),
            start=pretrained and pretrained.variables,
        )

    def validate_variant(variant: Variant) -> tuple[list[Network], Scores]:
        networks = [train_variant(variant, split.train, index) for index, split in enumerate(splits)]
        scores = np.zeros((len(trials), len(trials.class_names)))
        for network, split in zip(networks, splits, strict=True):
            scores[split.test] = compute_floored_log(network.predict_features(trials.x[split.test]))
        return networks, scores[selector.folds.validated]

    variants, n_seeds = allocate_budget(budget, len(splits), len(trials), spec.augment)
    if pretrained is not None:  # Its input shape may depend on the augmentation, as with crops.
        variants = [variant for variant in variants if variant.augment]
    networks, scores = zip(*map(validate_variant, variants), strict=True)
    likelihoods = [-len(y) * compute_log_loss(calibrate_scores(each, y), y) for each in scores]
    best = int(np.argmax([likelihoods[0] + _LIKELIHOOD_MARGIN, *likelihoods[1:]]))
    selected = variants[best]
    finals = [train_variant(selected, slice(None), len(splits) + index) for index in range(n_seeds)]
    # A network trained on all trials gets twice the weight of one from a fold.
    average = NetworkAverage([*networks[best], *finals], [1.0] * len(splits) + [2.0] * n_seeds)
    fitted, limits = FittedNetworkModel(pipeline, average, {}), spec.preprocessing
    names = [parse_spec("augmentation", step)[0] for step in spec.augment]
    band = f"{limits.fmin or 0:.2g}-{min(limits.fmax or pipeline.sfreq, pipeline.sfreq / 2):.2g} Hz"
    augmentation = ("with {}" if selected.augment else "without {}, which did not help").format(", ".join(names))
    is_compared = len(variants) > 1 and not variants[1].augment
    origin = ", from the others' network" * (pretrained is not None)
    report_row = describe_member(spec.replace(augment=selected.augment), fitted) | {
        "description": f"{band}, whitened, {selected.steps} steps {augmentation}{origin}",
        "augmentation_tried": names,
        "augmentation_added": compute_auc(scores[0], y) - compute_auc(scores[1], y) if is_compared else None,
        "steps": selected.steps,
    }
    steps = len(splits) * sum(variant.steps for variant in variants) + n_seeds * selected.steps
    return NetworkSearchResult(Candidate(fitted, scores[best], report_row), list(scores), steps)
