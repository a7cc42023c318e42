"""Arms: the training conditions that a study compares, with their parsing, validation and descriptions."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from eegjax.core.errors import InputError, make_name_error
from eegjax.core.specs import Spec, format_spec, parse_spec, to_spec_list
from eegjax.decoding import single
from eegjax.decoding.network import TrainSettings
from eegjax.decoding.recipe import SUPPLEMENT_USES, Recipe
from eegjax.study.config import merge_section, require_count
from eegjax.study.overrides import set_path
from eegjax.study.records import StoredRecord

NONE = "none"
TRAIN_ON = ("own", "pooled", "others", "next_subject")
PRETRAIN_ON = ("own", "others")
NAMED_NETWORK = "named network"
_PARADIGMS = single.PARADIGM_BY_TYPE.values()
ARM_CONDITIONS = (*(name + kind for name in _PARADIGMS for kind in ("", " classical", " network")), NAMED_NETWORK)
"""The values allowed in an arm's `suits`."""
_SYNTHETIC_DEFAULTS = {
    "generator": None,
    "use": "mix",
    "count": None,
    "ratio": 1.0,
    "space": "signal",
    "source": "training",
}


@dataclass(frozen=True)
class Arm(StoredRecord):
    """An arm with the study's defaults applied. The fields are the arm's config keys; see docs/configs.md."""

    STORED_KEYS = (
        *("name", "baseline", "model", "preprocess", "train", "train_on", "augment", "synthetic", "pretrain"),
        *("search", "train_size", "family", "sweep", "sweep_value", "suits", "guard", "trials_per_class"),
    )
    name: str
    baseline: str | None
    model: Spec
    preprocess: list[Spec]
    train: dict[str, Any]
    train_on: str
    augment: list[Spec] = dataclasses.field(default_factory=list)
    synthetic: dict[str, Any] | None = None
    pretrain: str | None = None
    search: dict[str, Any] | None = None
    train_size: float | None = None
    family: str | None = None
    sweep: str | None = None
    sweep_value: float | None = None
    suits: list[str] | None = None
    guard: bool = False
    trials_per_class: int | None = None
    """Set by `calibration.sizes`."""

    @property
    def recipe(self) -> Recipe:
        return Recipe(self.model, self.preprocess, self.augment, TrainSettings(**self.train))

    @property
    def settings(self) -> dict[str, Any]:
        return {key: self.to_state()[key] for key in ("model", "preprocess", "augment", "synthetic", "train", "guard")}

    @property
    def is_auto(self) -> bool:
        return parse_spec("model", self.model)[0] == "auto"

    @property
    def selects_decoder(self) -> bool:
        return parse_spec("model", self.model)[0] == single.NAME

    @property
    def is_non_neural(self) -> bool:
        return self.recipe.is_classical or self.recipe.is_estimator

    @property
    def uses_population(self) -> bool:
        """Whether the arm only adapts the population that the study fits once on the source subjects."""
        return self.is_auto and self.pretrain == "others" and bool(parse_spec("model", self.model)[1].get("quick"))

    @property
    def needs_source_subjects(self) -> bool:
        return self.train_on != "own" or self.pretrain == "others"

    def replace_values(self, values: Mapping[str, Any]) -> "Arm":
        """Return a copy with `values`, a mapping from dotted path to value, applied."""
        fields = self.to_state()
        for path, value in values.items():
            set_path(fields, path, value)
        fields = merge_section("an arm", self.to_state(), fields)
        fields["train"] = merge_section("train", self.train, fields["train"])
        return Arm.from_state(fields)


def sweep(augment: Spec, option: str, values: Iterable[float], **arm: Any) -> list[dict[str, Any]]:
    """Build one arm per value of an augmentation's option. The report plots these arms as one curve.

    Args:
        augment: The augmentation's name, or a dict of its `name` and its other options.
        option: The option to vary, such as `sigma` or `probability`.
        values: The values of `option`, in its unit.
        **arm: Additional keys for every arm, such as `baseline` or `train`.

    Returns:
        Arms for `config.arms`, each named `option=value`.

    Examples:
        >>> import eegjax
        >>> arms = eegjax.sweep("gaussian_noise", "sigma", [0.1, 0.3])
        >>> [arm["name"] for arm in arms]
        ['sigma=0.1', 'sigma=0.3']
    """
    name, options = parse_spec("augmentation", augment)
    return [
        {"name": f"{option}={value:g}", "augment": [{"name": name, **options, option: value}]}
        | {"sweep": option, "sweep_value": value, **arm}
        for value in values
    ]


def parse_arms(values: Mapping[str, Any]) -> list[Arm]:
    """Parse the arms of the resolved config `values`, repeated for each training or calibration size."""
    arms = [_parse_arm(spec, values) for spec in to_spec_list(values["arms"])]
    names = [arm.name for arm in arms]
    if NONE not in names:
        arms.insert(0, _parse_arm(NONE, values))
        names.insert(0, NONE)
    for arm in arms:
        if [name.lower() for name in names].count(arm.name.lower()) > 1:
            raise InputError(f"Arm names must be unique, ignoring case; got {arm.name!r} more than once.")
        if arm.baseline is not None and (arm.baseline not in names or arm.baseline == arm.name):
            raise make_name_error(f"baseline of the arm {arm.name!r}:", arm.baseline, set(names) - {arm.name})
    sizes = [_check_size(size) for size in to_spec_list(values["train_sizes"])]
    if values["calibration"]["enabled"]:
        calibration_sizes = to_spec_list(values["calibration"]["sizes"])
        counts = {require_count("Each of calibration.sizes", size, 1) for size in calibration_sizes}
        return [_apply_calibration_size(arm, count) for count in [*sorted(counts), None] for arm in arms]
    return [_apply_train_size(arm, size) for size in [*sorted(set(sizes)), None] for arm in arms] if sizes else arms


def _parse_arm(spec: Spec, values: Mapping[str, Any]) -> Arm:
    name, options = parse_spec("arm", spec)
    if not isinstance(name, str) or not name:
        raise InputError(f"An arm's name must be a non-empty string; got {name!r}.")
    if isinstance(spec, str) and name != NONE:
        options = {"augment": [name]}
    train_on = {"pooled": "pooled", "loso": "others"}.get(values["protocol"]["name"], "own")
    default_arm = Arm(name, None if name == NONE else NONE, values["model"], values["preprocess"], {}, train_on)
    fields = merge_section(f"the arm {name!r}", default_arm.to_state(), options)
    if isinstance(fields["train"], Mapping) and "steps" in fields["train"]:
        raise InputError(f"The arm {name!r} must not set train.steps. Set config.train.steps, for all arms.")
    fields["train"] = merge_section("train", values["train"], fields["train"])
    if "preprocess" not in options:
        fields["preprocess"] = _get_default_preprocess(fields["model"], values)
    if "guard" not in options:
        fields["guard"] = _get_default_guard(fields["model"], values)
    fields["suits"] = to_spec_list(fields["suits"]) or None
    fields["preprocess"], fields["augment"] = to_spec_list(fields["preprocess"]), to_spec_list(fields["augment"])
    if fields["synthetic"] is not None:
        fields["synthetic"] = _parse_synthetic(name, fields["synthetic"])
    if fields["train_size"] is not None:
        _check_size(fields["train_size"])
    if fields["trials_per_class"] is not None:
        raise InputError(f"The arm {name!r} must not set trials_per_class. Set config.calibration.sizes instead.")
    arm = Arm.from_state(fields)
    _check_arm(arm)
    return arm


def _get_default_preprocess(model: Spec, values: Mapping[str, Any]) -> list[Spec]:
    """Return the study's `preprocess` steps, adapted to `model`. A user-defined estimator gets none."""
    steps = [] if Recipe(model).is_estimator else to_spec_list(values["preprocess"])
    # Classical decoders retain the components of highest variance, and whitening makes all variances equal.
    has_whitening = Recipe(model).is_classical or parse_spec("model", model)[0] == single.NAME
    return [*steps[:-1], "standardize"] if has_whitening and steps[-1:] == ["whiten"] else steps


def _get_default_guard(model: Spec, values: Mapping[str, Any]) -> bool:
    return not Recipe(model).is_estimator and values["guard"]


def _check_arm(arm: Arm) -> None:
    if not isinstance(arm.guard, bool):
        raise InputError(f"guard of the arm {arm.name!r} must be True or False; got {arm.guard!r}.")
    for condition in arm.suits or ():
        if condition not in ARM_CONDITIONS:
            raise make_name_error(f"entry in suits of the arm {arm.name!r}:", condition, ARM_CONDITIONS)
    TrainSettings(**arm.train)
    if arm.train_on not in TRAIN_ON:
        raise make_name_error(f"train_on of the arm {arm.name!r}:", arm.train_on, TRAIN_ON)
    if arm.pretrain not in (None, *PRETRAIN_ON):
        raise make_name_error(f"pretrain of the arm {arm.name!r}:", arm.pretrain, PRETRAIN_ON)
    if arm.name == NONE and arm.suits:
        raise InputError(f"suits of the arm 'none' must be unset, because it always runs; got {arm.suits!r}.")
    if arm.name == NONE and (arm.augment or arm.synthetic):
        raise InputError("The arm 'none' must not set augment or synthetic. Rename the augmented arm.")
    if arm.pretrain and arm.synthetic:
        raise InputError(f"The arm {arm.name!r} must set at most one of pretrain and synthetic; got both.")
    if arm.is_auto and (arm.augment or arm.synthetic or arm.search):
        raise InputError(f"The arm {arm.name!r} must not set augment, synthetic or search with model='auto'.")


def _parse_synthetic(name: str, spec: Any) -> dict[str, Any]:
    context = f"synthetic in the arm {name!r}"
    synthetic = merge_section(context, _SYNTHETIC_DEFAULTS, {"generator": spec} if isinstance(spec, str) else spec)
    parse_spec("generator", synthetic["generator"])
    for key, allowed in (("use", SUPPLEMENT_USES), ("space", ("signal", "features")), ("source", ("training", "own"))):
        if synthetic[key] not in allowed:
            raise make_name_error(f"{key} of {context}:", synthetic[key], allowed)
    if synthetic["count"] is not None:
        require_count(f"count of {context}", synthetic["count"], 1, 100_000)
    if not isinstance(synthetic["ratio"], int | float) or not 0 < synthetic["ratio"] <= 1000:
        raise InputError(f"ratio of {context} must be above 0 and at most 1000; got {synthetic['ratio']!r}.")
    if synthetic["source"] == "own" and synthetic["space"] == "features":
        raise InputError(f"space of {context} must be 'signal' when source='own'; got 'features'.")
    return synthetic


def _check_size(size: Any) -> float:
    if not isinstance(size, int | float) or not (0 < size < 1 or (size >= 2 and size % 1 == 0)):
        raise InputError(f"train_size must be a fraction between 0 and 1 or an integer of at least 2; got {size!r}.")
    return size


def _apply_train_size(arm: Arm, size: float | None) -> Arm:
    suffix = "" if size is None else f"_{100 * size:g}pct" if size < 1 else f"_n={size:g}"
    baseline = arm.baseline and arm.baseline + suffix
    return dataclasses.replace(arm, name=arm.name + suffix, baseline=baseline, train_size=size, family=arm.name)


def _apply_calibration_size(arm: Arm, count: int | None) -> Arm:
    if arm.train_on != "own" or arm.train_size:
        raise InputError(
            "calibration.enabled requires train_on='own' (no pooled or loso protocol) and no train_size; the arm "
            f"{arm.name!r} has train_on={arm.train_on!r}, train_size={arm.train_size!r}."
        )
    suffix = "" if count is None else f"_{count}_a_class"
    baseline = arm.baseline and arm.baseline + suffix
    return dataclasses.replace(arm, name=arm.name + suffix, baseline=baseline, trials_per_class=count, family=arm.name)


_TRAIN_ON_DESCRIPTIONS = {
    "pooled": "trained on all subjects together",
    "others": "trained on the other subjects",
    "next_subject": "trained on the next subject",
}
_PRETRAIN_DESCRIPTIONS = {
    "own": "pre-trained on the tested subject's real training trials",
    "others": "pre-trained on the other subjects",
}
_USE_DESCRIPTIONS = {"mix": "mixed in", "pretrain": "for pre-training", "alone": "instead of the real ones"}


def describe_arm(arm: Arm, values: Mapping[str, Any]) -> str:
    """Describe `arm`, omitting the preprocessing and training settings that equal those of the config `values`."""
    if arm.is_auto:
        parts = [f"{format_spec(arm.model)}: an ensemble chosen on the training trials"]
    else:
        augmented = _describe_chain(arm.augment) or ("" if arm.synthetic else "no augmentation")
        model = "the chosen decoder" if arm.selects_decoder else format_spec(arm.model)
        parts = [model + (augmented and f" with {augmented}")]
        if arm.preprocess != _get_default_preprocess(arm.model, values):
            parts.append(f"preprocessed by {_describe_chain(arm.preprocess) or 'nothing'}")
        elif arm.recipe.is_estimator and not arm.guard:
            parts.append("on the trials as they were read")
    if arm.guard != _get_default_guard(arm.model, values):
        parts.append("behind the guard" if arm.guard else "without the guard")
    if arm.synthetic:
        count, ratio = arm.synthetic["count"], arm.synthetic["ratio"]
        amount = f"{count} synthetic trials a class" if count else f"{100 * ratio:g}% as many synthetic trials"
        source = " of the tested subject" if arm.synthetic["source"] == "own" else ""
        generator, use = format_spec(arm.synthetic["generator"]), _USE_DESCRIPTIONS[arm.synthetic["use"]]
        parts.append(f"{amount} from {generator}{source}, {use}")
    parts += [f"{key}={value}" for key, value in arm.train.items() if value != values["train"][key]]
    parts += [_PRETRAIN_DESCRIPTIONS.get(arm.pretrain or "", ""), _TRAIN_ON_DESCRIPTIONS.get(arm.train_on, "")]
    if arm.search:
        parts.append(f"Hyperband over {', '.join(arm.search['space'])}")
    if arm.trials_per_class:
        parts.append(f"{arm.trials_per_class} trial(s) a class")
    if arm.train_size:
        parts.append(f"{arm.train_size:.0%} of the trials" if arm.train_size < 1 else f"{arm.train_size:g} trials")
    return "; ".join(part for part in parts if part)


def _describe_chain(specs: Iterable[Spec]) -> str:
    return ", then ".join(map(format_spec, specs))
