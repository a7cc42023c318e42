"""Fit a classical decoder from a recipe, with the same augmented and synthetic trials that a network would get."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eegjax.augment import Policy
from eegjax.classical.base_model import BaseModelSpec
from eegjax.classical.predictor import ClassicalPredictor
from eegjax.classical.registry import DECODERS, TransferMethod, check_decoder_options, has_option
from eegjax.classical.stimuli import resolve_class_frequencies, to_sorted_frequencies
from eegjax.core.specs import Spec, parse_spec
from eegjax.data import Trials, concatenate
from eegjax.decoding.base_training import append_augmented_copies, fit_base_model
from eegjax.decoding.recipe import Recipe, Supplement, make_extra_trials, prepare_recipe, to_feature_trials
from eegjax.decoding.transfer.priors import compute_subject_statistics, fit_prior
from eegjax.decoding.transfer.subjects import select_complete_subjects
from eegjax.decoding.trial_checks import check_amplitude_range, check_signal, get_present_classes, select_classes
from eegjax.training import Runtime

DEFAULT_COPIES = 4  # Augmented copies per trial if `train.copies` is 0.
_SINGLE_COPY_AUGMENTATIONS = ("same", "ms_same")
"""Their copies of a class are nearly identical, so more than one would only outweigh the real trials."""


def fit_classical_recipe(
    recipe: Recipe, trials: Trials, *, seed: int, pretrain: Trials | None = None, supplement: Supplement | None = None
) -> ClassicalPredictor:
    """Fit on `trials` and their copies. `pretrain` gives a `TransferMethod` its prior, and is otherwise appended."""
    check_signal(trials)
    check_amplitude_range(trials)
    name, options = parse_spec("model", recipe.model)
    options, prepared = check_decoder_options(name, options), prepare_recipe(recipe, trials)
    names, features, source = get_present_classes(trials), to_feature_trials(trials, prepared), None
    frequencies = options.pop("frequencies", None)
    options |= {"frequencies": to_sorted_frequencies(frequencies)} if has_option(name, "frequencies") else {}
    spec = BaseModelSpec.from_decoder(name, **options)
    if spec.needs_stimuli:  # Detect them in the real trials only.
        spec = spec.with_stimuli(resolve_class_frequencies(frequencies, select_classes(features, names)))
    if pretrain is not None:
        supplement = Supplement("pretrain", lambda _: pretrain)
    if supplement is not None:
        extra = make_extra_trials(supplement, trials, prepared)
        if supplement.use == "pretrain" and issubclass(DECODERS[name].method_class, TransferMethod):
            crops = prepared.policy.views(extra.x)
            source = dataclasses.replace(extra, x=crops[:, crops.shape[1] // 2], sfreq=prepared.policy.sfreq)
        else:
            features = extra if supplement.use == "alone" else concatenate([features, extra])
    # `locked_response` estimates the noise, so it must tell the recorded trials from the augmented copies.
    fit_options: dict[str, Any] = {"n_recorded": len(features)} if name == "locked_response" else {}
    features = select_classes(augment_trials(recipe, features, prepared.policy, seed), names)
    if source is not None and (subjects := select_complete_subjects(select_classes(source, names))):
        basis = spec.preprocessing.fit_shared_basis([features, *subjects])
        spec = spec.replace(source="others").replace_prior(basis=basis)
        spec = fit_prior(spec, [compute_subject_statistics(spec, each) for each in subjects], features, seed, Runtime())
    fitted, classes = fit_base_model(spec, features, seed, Runtime(), **fit_options), np.unique(trials.y)
    return ClassicalPredictor(prepared.pipeline, prepared.policy.views, fitted, classes, len(trials.class_names))


def augment_trials(recipe: Recipe, features: Trials, policy: Policy, seed: int) -> Trials:
    copies = get_copy_count(recipe.augment, recipe.train.copies)
    return append_augmented_copies(features, policy, copies, seed) if recipe.augment else features


def get_copy_count(augment: Sequence[Spec], requested: int) -> int:
    names = [spec.get("name") if isinstance(spec, Mapping) else spec for spec in augment]
    return requested or (1 if all(name in _SINGLE_COPY_AUGMENTATIONS for name in names) else DEFAULT_COPIES)
