"""The model `single`: select the best single decoder for the training trials. A study's arms build on it."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eegjax.classical.base_model import BaseModelSpec, build_default_specs
from eegjax.classical.paradigm import SSVEP_TYPES, Paradigm, detect_paradigm, format_frequencies
from eegjax.classical.registry import DECODERS, has_option
from eegjax.classical.stimuli import check_frequencies, check_hints, map_labels_to_frequencies, to_sorted_frequencies
from eegjax.core.errors import DivergedError, InputError
from eegjax.core.serialization import State
from eegjax.core.specs import Spec, check_options
from eegjax.data import Trials
from eegjax.decoding.auto.base_models import build_network_specs, build_screening_specs
from eegjax.decoding.auto.model_selection import ModelSelector
from eegjax.decoding.auto.scoring import SIGNIFICANCE, compute_metrics
from eegjax.decoding.averaging import compute_floored_log
from eegjax.decoding.network import fit_network
from eegjax.decoding.recipe import Recipe, TrainSettings, fit_preprocessing, replace_signals
from eegjax.decoding.trial_checks import check_trials, get_present_classes, select_classes
from eegjax.training import Runtime

NAME = "single"
OPTIONS = ("paradigm", "frequencies", "network")
PARADIGM_BY_TYPE = {"rhythm": "imagery", "flicker": "ssvep", "locked": "speller", "evoked": "p300"}
PARADIGM_BY_DECODER = {name: PARADIGM_BY_TYPE[entry.response_type] for name, entry in DECODERS.items()}

_SINGLE_BANDS = ((4.0, 8.0), (8.0, 13.0), (13.0, 30.0), (30.0, 45.0))
_MIN_SECONDS_TO_HALVE, _MIN_SAMPLES = 1.6, 32
_MIN_TRIALS_FOR_NETWORK = 60  # With fewer in the rarest class, an unaugmented network is not competitive.


@dataclass(frozen=True)
class DecoderChoice:
    """The selected recipe, without augmentation, as JSON values. `study.choices` stores the fields by position."""

    paradigm: str  # One of "imagery", "ssvep", "speller" (phase-locked SSVEP) and "p300".
    model: Spec
    preprocess: list[Spec]
    train: dict[str, float]  # For a network, its tuned training settings.
    stimuli: dict[str, float]  # Frequencies in Hz by label. Empty unless the paradigm is SSVEP.
    details: State  # The entry `choice` of `details_`, which the report shows.

    @property
    def is_classical(self) -> bool:
        return Recipe(self.model).is_classical

    def apply_to_recipe(self, recipe: Recipe) -> Recipe:
        """Return `recipe` with this decoder after its preprocessing. Its non-default training settings are kept."""
        steps, train = [*recipe.preprocess, *self.preprocess], _override_defaults(recipe.train, self.train)
        frequencies = self.stimuli or recipe.frequencies
        return dataclasses.replace(recipe, model=self.model, preprocess=steps, train=train, frequencies=frequencies)


def preprocess_trials(steps: Sequence[Spec], trials: Trials) -> Trials:
    """Return `trials` after the preprocessing `steps`, with `tmin` adjusted for any cropping."""
    pipeline, x = fit_preprocessing(steps, trials)
    tmin = trials.tmin + sum(step["start"] for name, step in pipeline.steps if name == "window") / trials.sfreq
    return dataclasses.replace(replace_signals(trials, x, pipeline.sfreq, pipeline.ch_names), tmin=tmin)


def choose_decoder(
    trials: Trials,
    options: Mapping[str, Any] | None = None,
    *,
    train: TrainSettings | None = None,
    seed: int = 0,
    runtime: Runtime = Runtime(),
) -> DecoderChoice:
    """Select the paradigm, band, window and decoder by inner validation or, with too few trials, by heuristics.

    `options` are `paradigm` and `frequencies`, as for `auto`, and `network=False` to skip the network. `train`, `seed`
    and `runtime` configure that network. The result is unfitted, so it can be trained with any augmentation.
    """
    options = options or {}
    check_options("model", NAME, options, OPTIONS)
    check_hints(options.get("paradigm"), None)
    if not isinstance(options.get("network", True), bool):
        raise InputError(f"network of the model {NAME!r} must be True or False; got {options['network']!r}.")
    check_trials(trials, frequencies := check_frequencies(options.get("frequencies")))
    trials = select_classes(trials, get_present_classes(trials))
    # Decoders are first compared on the post-event window, if it is long enough.
    is_long_enough = trials.tmin + trials.duration >= max(trials.duration / 3, _MIN_SAMPLES / trials.sfreq)
    start, end = max(0.0, -trials.tmin) * is_long_enough, trials.duration
    selector = ModelSelector(trials, frequencies, seed, runtime, window=(start, end))
    paradigm = detect_paradigm([selector], options.get("paradigm"))
    defaults = build_default_specs(paradigm.response_type, trials)
    if selector.is_few_shot:  # The selection of a band or a window would be noise.
        templates = [BaseModelSpec.from_decoder("locked_templates")] * (paradigm.response_type == "locked")
        best = selector.select_best(defaults[0], defaults[1:] + templates)
    else:
        may_be_imagery = options.get("paradigm") in (None, "imagery") and not frequencies
        best = _screen_decoders(selector, paradigm.response_type, defaults, may_be_imagery)
        best = selector.select_best(best, _list_window_variants(best, start, end, trials.sfreq))
    if options.get("network", True) and np.bincount(trials.y).min() >= _MIN_TRIALS_FOR_NETWORK:
        best = selector.select_best(best, _validate_network(selector, best, paradigm, train or TrainSettings()))
    return _build_choice(selector, best, paradigm, trials)


def _screen_decoders(
    selector: ModelSelector, response_type: str, defaults: list[BaseModelSpec], may_be_imagery: bool
) -> BaseModelSpec:
    """Return the spec of `response_type` with the lowest loss, unless a single-band decoder is significantly better."""
    related = SSVEP_TYPES if response_type in SSVEP_TYPES else [response_type]
    specs = build_screening_specs(to_sorted_frequencies(selector.frequencies))
    specs = [spec for spec in specs if spec.response_type in related]
    best = min([spec for spec in specs if spec.response_type == response_type] + defaults, key=selector.compute_loss)
    if response_type == "locked":  # A phase-locked SSVEP may still be decoded best by its power.
        best = selector.select_best(defaults[0], [best, *specs])
    # The band-power specs above combine several bands between 4 and 34 Hz.
    bands = [band for band in _SINGLE_BANDS if may_be_imagery and band[1] < 0.48 * selector.trials.sfreq]
    bands = bands if response_type == "rhythm" else [band for band in bands if band[0] >= 30]
    return selector.select_best(best, (BaseModelSpec.from_decoder("csp_tangent", bands=(band,)) for band in bands))


def _list_window_variants(best: BaseModelSpec, start: float, end: float, sfreq: float) -> list[BaseModelSpec]:
    """Return `best` on the full trial, on the pre-event window, and on each half of the post-event window."""
    windows, middle = [(0.0, end), (0.0, start)] * (start > 0), (start + end) / 2
    if end - start >= _MIN_SECONDS_TO_HALVE and best.response_type != "locked":
        windows += [(start, middle), (middle, end)]
    return [best.replace(window=window) for window in windows if (window[1] - window[0]) * sfreq >= _MIN_SAMPLES]


def _validate_network(
    selector: ModelSelector, best: BaseModelSpec, paradigm: Paradigm, settings: TrainSettings
) -> Iterator[BaseModelSpec]:
    """Yield the response type's first network. Each fold costs seconds, so stop as soon as it is worse than `best`."""
    trials, folds, runtime = selector.crop_trials(best), selector.folds, selector.runtime.unrecorded
    spec = build_network_specs(best.response_type, trials, paradigm.stimuli)[0].replace(window=best.window, augment=())
    recipe = Recipe(spec.model, _build_steps(spec, trials), (), _override_defaults(settings, _get_tuned_settings(spec)))
    scores = np.zeros((len(trials), len(trials.class_names)))
    for index, split in reversed(list(enumerate(folds.splits))):
        try:
            network = fit_network(recipe, trials.select(split.train), seed=selector.seed, runtime=runtime)
        except (DivergedError, InputError):  # The network does not suit these trials or settings.
            return
        scores[split.test] = compute_floored_log(network.predict_proba(trials.x[split.test]))
        comparison = scores[folds.validated], selector.get_scores(best), selector.fold_indices >= index
        if not np.isfinite(scores).all() or selector.compute_improvement_z(*comparison) < 0:
            return
    selector.set_scores(spec, scores[folds.validated])
    yield spec


def _build_choice(selector: ModelSelector, best: BaseModelSpec, paradigm: Paradigm, uncropped: Trials) -> DecoderChoice:
    trials, (start, end), name = selector.crop_trials(best), best.window or selector.window, best.model["name"]
    p_value = selector.compute_p_value(selector.unscreened_scores, paradigm.n_alternatives)
    paradigm = paradigm if best.response_type in SSVEP_TYPES else Paradigm(best.response_type, ())
    stimuli = map_labels_to_frequencies(paradigm.stimuli, trials)
    model = {key: value for key, value in best.model.items() if value is not None}
    model |= {"frequencies": stimuli} if has_option(name, "stimuli") else {}
    details = {
        "paradigm": PARADIGM_BY_DECODER.get(name, PARADIGM_BY_TYPE[best.response_type]),
        "decoder": name,
        "band": _get_band(best, trials),
        "frequencies": paradigm.to_details()["frequencies"] or [],
        "doubtful_frequencies": paradigm.to_details()["doubtful_frequencies"],
        "window": [uncropped.tmin + start, uncropped.tmin + end],
        "validation": selector.folds and selector.folds.description,
        "score": selector.folds and compute_metrics(selector.get_scores(best), selector.y),
        "p_value": p_value,
        "found_nothing": p_value is not None and p_value > SIGNIFICANCE,
    }
    steps: list[Spec] = [{"name": "window", "tmin": start, "tmax": end}] * ((start, end) != (0, uncropped.duration))
    steps += _build_steps(best, trials)
    return DecoderChoice(details["paradigm"], model, steps, _get_tuned_settings(best), stimuli, details)


def _build_steps(spec: BaseModelSpec, trials: Trials) -> list[Spec]:
    """Return a network's preprocessing as recipe steps. A classical decoder includes its preprocessing."""
    return [*spec.preprocessing.build_steps(trials), {"name": "whiten", "shrinkage": 0.02}] if spec.train else []


def _get_tuned_settings(spec: BaseModelSpec) -> dict[str, float]:
    return {"learning_rate": spec.train.learning_rate, "weight_decay": spec.train.weight_decay} if spec.train else {}


def _override_defaults(settings: TrainSettings, tuned: Mapping[str, Any]) -> TrainSettings:
    overrides = {key: value for key, value in tuned.items() if getattr(settings, key) == getattr(TrainSettings, key)}
    return dataclasses.replace(settings, **overrides)


def _get_band(spec: BaseModelSpec, trials: Trials) -> list[float] | None:
    """Return the decoder's band in Hz, or None if it uses the stimulus frequencies and their harmonics."""
    if spec.train:
        limits = spec.preprocessing
        return [limits.fmin or 0.0, min(limits.fmax or np.inf, limits.get_sfreq(trials) / 2)]
    if spec.response_type in SSVEP_TYPES:
        return None
    method = spec.build_method(trials)
    edges = method.bands if hasattr(method, "bands") else method.get_band(trials.duration)
    return [float(np.min(edges)), float(np.max(edges))]


def describe_band(choice: State) -> str:
    band = choice["band"]
    return f"{band[0]:.2g}-{band[1]:.3g} Hz" if band else f"{format_frequencies(choice)} and harmonics"


def describe_window(choice: State) -> str:
    return "{:z.3g} to {:z.3g} s".format(*choice["window"])


def describe_choice(choice: State) -> str:
    return f"{choice['decoder']} at {describe_band(choice)}, {describe_window(choice)}"


def summarise_choice(choice: State) -> str:
    if choice["p_value"] is None:
        return f"Could not test whether the classes differ. Chose {describe_choice(choice)}."
    finding = "Found nothing" if choice["found_nothing"] else "Found a difference between the classes"
    return f"{finding} (p = {choice['p_value']:.3f}). Chose {describe_choice(choice)}."
