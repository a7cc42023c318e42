"""The entries of an ensemble's `details`, and their formatting as text."""

from eegjax.classical.base_model import BaseModelSpec
from eegjax.classical.paradigm import Paradigm, format_frequencies
from eegjax.classical.predictor import FittedBaseModel
from eegjax.core.serialization import State
from eegjax.core.specs import parse_spec
from eegjax.data import Trials
from eegjax.decoding.auto.scoring import SIGNIFICANCE

_SOURCE_SUFFIXES = {"own": "", "others": ", with the others as a prior", "synthetic": ", with the generator's trials"}


def describe_member(spec: BaseModelSpec, fitted: FittedBaseModel) -> State:
    if spec.train:
        description = f"whitened, {spec.train.steps} steps on the others, then tuned"
    else:
        description = fitted.method.describe_model(fitted.state) + _SOURCE_SUFFIXES[spec.source]
    return {
        "name": spec.name,
        "kind": "network" if spec.train else "classical",
        "family": spec.response_type,
        "description": description,
        "augmentation": [parse_spec("augmentation", step)[0] for step in spec.augment],
        "augmentation_added": None,
    }


def build_details(trials: Trials, paradigm: Paradigm, p_value: float | None, validation: str | None) -> State:
    """Return the entries that every ensemble's details have, apart from `score` and `members`."""
    return paradigm.to_details() | {
        "found_nothing": p_value is not None and p_value > SIGNIFICANCE,
        "p_value": p_value,
        "validation": validation,
        "n_trials": len(trials),
        "steps": 0,
        "pretrained_on": 0,
        "chance": 1 / len(trials.class_names),
        "recipe": "paradigm",
    }


def summarise(details: State) -> str:
    """Format an ensemble's details as text, without the ensemble itself.

    Args:
        details: `Ensemble.details`, or the `details_` of an `EEGClassifier("auto")`.

    Returns:
        The result and validation method of `auto`, then a table of each member's weight, held-out AUC, its
            contribution to the ensemble's AUC, and the AUC that augmentation added to it.
    """
    score, members, p_value = details["score"], details["members"], details["p_value"]
    response = details["family_text"] + (f", at {format_frequencies(details)}" if details["frequencies"] else "")
    recipe = details.get("recipe", "validated")
    if p_value is None:
        finding = "Could not test whether the classes differ."
    elif details["found_nothing"]:
        finding = f"Found nothing: no member beat chance on held-out trials (p = {p_value:.2f}). "
        finding += "Treat the predictions as guesses."
    elif p_value > SIGNIFICANCE:
        finding = f"These trials alone show no difference (p = {p_value:.2f}), so it relies on the source subjects."
    else:
        finding = f"Found a difference between the classes (p = {p_value:.3f})."
    if recipe != "validated":
        finding += f" Took the recipe that the {recipe} favours, for {response}."
    elif not details["found_nothing"]:
        finding += f" The networks looked for {response}."
    validation = f"The {details['n_trials']} trials are too few to validate on, or have no labels."
    if details["validation"]:
        validation = (
            f"Inner validation on {details['n_trials']} training trials, in {details['validation']}: balanced accuracy "
            f"{score['balanced_accuracy']:.2f} (chance {details['chance']:.2f}), AUC {score['auc']:.2f}."
        )
    if details["pretrained_on"]:
        validation += f" It learnt from {details['pretrained_on']} aligned trials of others. "
        validation += details.get("population", "")
    width = max(len(member["name"]) for member in members)
    table = [f"{'member':<{width}}  weight   AUC   added  by augmentation"]
    for member in sorted(members, key=lambda member: -member["weight"]):
        auc, added = _format_optional(member["score"]["auc"], ".2f"), _format_optional(member["added"])
        row = f"{member['name']:<{width}}  {member['weight']:6.2f}  {auc:>4}  {added:>6}"
        table.append(f"{row}  {_format_optional(member['augmentation_added']):>15}  {member['description']}")
    return "\n".join([finding, validation, "", *table])


def _format_optional(value: float | None, format_spec: str = "+.3f") -> str:
    return "-" if value is None else format(value, format_spec)
