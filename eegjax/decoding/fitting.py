"""Dispatch a recipe to the fitting function of its model type."""

import dataclasses
from typing import Any

import numpy as np

from eegjax.classical.predictor import Predictor
from eegjax.core.errors import InputError
from eegjax.core.serialization import State
from eegjax.core.specs import parse_spec
from eegjax.data import Trials
from eegjax.decoding import single
from eegjax.decoding.auto.fit import fit_auto
from eegjax.decoding.classical import fit_classical_recipe
from eegjax.decoding.network import fit_network
from eegjax.decoding.recipe import Recipe, Supplement
from eegjax.decoding.user_estimator import fit_estimator
from eegjax.training import Runtime


def fit_predictor(
    recipe: Recipe,
    trials: Trials,
    *,
    seed: int,
    runtime: Runtime,
    pretrain: Trials | None = None,
    supplement: Supplement | None = None,
    weights: np.ndarray | None = None,
) -> Predictor:
    """Fit the recipe's network, classical decoder or estimator. `single` selects one, and `auto` fits an ensemble."""
    name, options = parse_spec("model", recipe.model)
    arguments: State = {"seed": seed, "pretrain": pretrain, "supplement": supplement}
    if name == single.NAME:
        features = single.preprocess_trials(recipe.preprocess, trials)
        choice = single.choose_decoder(features, options, train=recipe.train, seed=seed, runtime=runtime)
        chosen_recipe = choice.apply_to_recipe(recipe)
        fitted: Any = fit_predictor(chosen_recipe, trials, runtime=runtime, weights=weights, **arguments)
        return dataclasses.replace(fitted, details={**fitted.details, "choice": choice.details})
    if name != "auto" and not (recipe.is_classical or recipe.is_estimator):
        return fit_network(recipe, trials, runtime=runtime, weights=weights, **arguments)
    if weights is not None:
        raise InputError(f"Only networks weigh trials. The model {name!r} needs sample_weight to be 0 or a constant.")
    if recipe.is_classical:
        return fit_classical_recipe(recipe, trials, **arguments)
    if recipe.is_estimator:
        return fit_estimator(recipe, trials, **arguments)
    return fit_auto(trials, options, seed=seed, runtime=runtime, others=pretrain)
