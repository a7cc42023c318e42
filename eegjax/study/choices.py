"""Decoder selection and stimulus frequencies for a fold, computed once for all arms and seeds."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eegjax.augment import AUGMENTATIONS
from eegjax.classical.registry import check_decoder_options
from eegjax.classical.stimuli import check_frequencies, resolve_label_frequencies
from eegjax.core.digests import compute_digest, to_canonical_json
from eegjax.core.options import get_parameters
from eegjax.core.serialization import read_json, write_json
from eegjax.core.specs import parse_spec
from eegjax.core.user_code import compute_code_digests
from eegjax.data import Trials
from eegjax.decoding import single
from eegjax.decoding.network import TrainSettings
from eegjax.decoding.recipe import Recipe
from eegjax.decoding.single import DecoderChoice, choose_decoder
from eegjax.study.arms import Arm
from eegjax.study.directory import get_lock
from eegjax.training import Runtime

_CHOICE_KEYS = ("paradigm", "model", "preprocess", "train", "stimuli", "about")
"""The stored key of each field of `DecoderChoice`, in field order."""
PARADIGM_NAMES = {
    "imagery": "motor imagery",
    "ssvep": "SSVEP",
    "speller": "phase-locked SSVEP",
    "p300": "an ERP, such as the P300",
}


def get_paradigm_options(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return `paradigm` and `frequencies` from `reference`, or else from the study's `model`. Both use them."""
    name, options = parse_spec("model", values["model"])
    is_shared = name == single.NAME or (name == "auto" and values["calibration"]["enabled"])
    options = options if is_shared or Recipe(values["model"]).is_classical else {}
    paradigm_options = {key: values["reference"][key] or options.get(key) for key in ("paradigm", "frequencies")}
    return paradigm_options | {"frequencies": check_frequencies(paradigm_options["frequencies"])}


class ChoiceStore:
    """Decoder selections, stored under a digest of their training trials so that arms added later reuse them."""

    def __init__(self, directory: Path | None, paradigm_options: Mapping[str, Any], values: Mapping[str, Any]) -> None:
        self._directory, self._seed, self._train = directory, values["seed"], TrainSettings(**values["train"])
        self._paradigm_options = {key: value for key, value in paradigm_options.items() if value}
        self._cache: dict[str, DecoderChoice] = {}

    def resolve_recipe(
        self, arm: Arm, recipe: Recipe, trials: Trials, runtime: Runtime | None = None
    ) -> tuple[Recipe, DecoderChoice | None]:
        """Return `recipe` with the selected decoder and stimulus frequencies. With `runtime=None`, write no file."""
        choice = self.select_decoder(arm, trials, runtime) if arm.selects_decoder else None
        frequencies = self._paradigm_options.get("frequencies")
        if choice:
            recipe = choice.apply_to_recipe(recipe)
        elif recipe.is_classical:
            name, options = parse_spec("model", recipe.model)
            if "frequencies" in (checked := check_decoder_options(name, options)):
                frequencies = checked["frequencies"] or frequencies
                recipe = dataclasses.replace(recipe, model={"name": name, **options, "frequencies": frequencies})
        if _needs_stimuli(recipe.augment) and not recipe.frequencies:
            label_frequencies = resolve_label_frequencies(frequencies, trials, no_rest_class=True)
            recipe = dataclasses.replace(recipe, frequencies=label_frequencies)
        return recipe, choice

    def select_decoder(self, arm: Arm, trials: Trials, runtime: Runtime | None = None) -> DecoderChoice:
        options = self._paradigm_options | parse_spec("model", arm.model)[1]
        settings = [options, arm.preprocess, compute_code_digests(arm.preprocess), vars(self._train), self._seed]
        groups = [column.tolist() for column in (trials.labels, trials.subject, trials.session)]
        key = compute_digest([settings, trials.x, groups, trials.sfreq, trials.tmin])
        path = self._directory and self._directory / f"{key}.json"
        with get_lock((self._directory, key)):
            if key not in self._cache and path and path.exists():
                state = read_json(path)["choice"]
                self._cache[key] = DecoderChoice(*(state[name] for name in _CHOICE_KEYS))
            elif key not in self._cache:
                features = single.preprocess_trials(arm.preprocess, trials)
                fit_options: dict[str, Any] = {"train": self._train, "seed": self._seed}
                choice = choose_decoder(features, options, runtime=runtime or Runtime(), **fit_options)
                self._cache[key] = DecoderChoice(*json.loads(to_canonical_json(dataclasses.astuple(choice))))
            if runtime and path and not path.exists():
                values = dataclasses.astuple(self._cache[key])
                write_json(path, {"choice": dict(zip(_CHOICE_KEYS, values, strict=True))})
            return self._cache[key]


def _needs_stimuli(specs: Any) -> bool:
    if isinstance(specs, Mapping):
        return "frequencies" not in specs and _needs_stimuli(list(specs.values()))
    if isinstance(specs, list | tuple):
        return any(map(_needs_stimuli, specs))
    is_augmentation = isinstance(specs, str) and specs in AUGMENTATIONS
    return is_augmentation and "frequencies" in get_parameters(AUGMENTATIONS[specs][0])
