"""Fit a base model to one subject, with augmentation, generated trials or a pre-trained network."""

import dataclasses
from typing import Any

import jax
import numpy as np

from eegjax import augment
from eegjax.classical.base_model import BaseModelSpec
from eegjax.classical.predictor import FittedBaseModel
from eegjax.classical.stimuli import map_labels_to_frequencies
from eegjax.core.serialization import State
from eegjax.data import Trials, concatenate
from eegjax.decoding.averaging import FittedNetworkModel, NetworkAverage
from eegjax.decoding.network import fit_network
from eegjax.decoding.recipe import Recipe, TrainSettings, replace_signals
from eegjax.generative.conditional import ConditionalGaussian
from eegjax.generative.method import Task
from eegjax.training import Runtime

_SYNTHETIC_TRIALS, _MIN_SYNTHETIC_PER_CLASS = 200, 8
_TUNING_STEP_RANGE, _TUNING_LEARNING_RATE = (40, 200), 0.002


def fit_base_model(
    spec: BaseModelSpec, trials: Trials, seed: int, runtime: Runtime, labelled: bool = True, **fit_options: Any
) -> FittedBaseModel:
    """Fit `spec` to `trials`, ignoring their labels unless `labelled`. `fit_options` go to a classical method."""
    if spec.train:
        return _fine_tune_network(spec, trials, seed, runtime, labelled)
    if spec.source == "synthetic":
        trials = concatenate([trials, _generate_trials(trials, spec.prior.parameters, seed)])
    elif labelled and spec.augment:
        metadata = {key: getattr(trials, key) for key in ("sfreq", "ch_names", "class_names", "positions")}
        frequencies = map_labels_to_frequencies(spec.stimuli, trials) or None
        policy = augment.build(spec.augment, shape=trials.x.shape[1:], frequencies=frequencies, **metadata)
        trials = append_augmented_copies(trials, policy, 1, seed)
    (pipeline, x), method = spec.preprocessing.fit_pipeline(trials, spec.prior.basis), spec.build_method(trials)
    prepared, y = method.prepare_trials(x.astype(float)), trials.y if labelled else None
    return FittedBaseModel(pipeline, method, method.fit(prepared, y, **fit_options, **spec.get_fit_options()))


def build_recipe(spec: BaseModelSpec, **overrides: Any) -> Recipe:
    """Return the recipe of a network for preprocessed trials, with `overrides` of its `TrainSettings`."""
    return Recipe(spec.model, (), spec.augment, dataclasses.replace(spec.train or TrainSettings(), **overrides))


def preprocess_for_network(spec: BaseModelSpec, trials: Trials) -> tuple[Any, Trials]:
    pipeline, x = spec.preprocessing.fit_pipeline(trials, spec.prior.basis)
    return pipeline, replace_signals(trials, NetworkAverage.prepare_trials(x), pipeline.sfreq)


def make_generator_task(trials: Trials) -> Task:
    return Task(trials.x.shape[1], trials.x.shape[2], trials.sfreq, len(trials.class_names))


def append_augmented_copies(trials: Trials, policy: augment.Policy, copies: int, seed: int) -> Trials:
    """Return `trials` followed by their augmented copies. A soft label becomes its most probable class."""
    y_soft = np.eye(len(trials.class_names), dtype=np.float32)[trials.y]
    x, y_soft = augment.append_copies(jax.random.key(seed), policy, trials.x, y_soft, copies)
    tiled = trials.select(np.arange(len(x)) % len(trials))
    return dataclasses.replace(tiled, x=x, y=y_soft.argmax(axis=1), sfreq=policy.sfreq)


def _fine_tune_network(
    spec: BaseModelSpec, trials: Trials, seed: int, runtime: Runtime, labelled: bool
) -> FittedBaseModel:
    (pipeline, features), network = preprocess_for_network(spec, trials), spec.prior.parameters
    if labelled:
        steps = min(int(np.clip(len(trials) // 4, *_TUNING_STEP_RANGE)), build_recipe(spec).train.steps)
        recipe = build_recipe(spec, steps=steps, learning_rate=_TUNING_LEARNING_RATE)
        network = fit_network(recipe, features, seed=seed, runtime=runtime.unrecorded, start=network.variables)
    return FittedNetworkModel(pipeline, NetworkAverage([network], [1.0]), {})


def _generate_trials(trials: Trials, prior: State | None, seed: int) -> Trials:
    task, rng = make_generator_task(trials), np.random.default_rng(seed)
    generator = ConditionalGaussian()
    fitted = generator.fit_subject(trials.x, trials.y, task, prior)
    count = max(max(_SYNTHETIC_TRIALS, 4 * len(trials)) // task.n_classes, _MIN_SYNTHETIC_PER_CLASS)
    samples = np.stack([generator.sample(fitted, label, count, task, rng) for label in range(task.n_classes)])
    # Replace the sample mean by the fitted one, so that sampling noise does not enter the estimated response.
    x = np.concatenate(samples - samples.mean(axis=1, keepdims=True) + fitted["means"][:, None])
    template = trials.select(np.zeros(len(x), int))
    return dataclasses.replace(template, x=x.astype(np.float32), y=np.arange(len(x)) // count)
