"""The entry point of `auto`: detect the paradigm, then fit a validated or a few-shot ensemble."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eegjax.classical.base_model import build_default_specs
from eegjax.classical.paradigm import Paradigm, detect_paradigm
from eegjax.classical.stimuli import to_sorted_frequencies
from eegjax.core.errors import InputError, make_name_error
from eegjax.data import Trials, concatenate
from eegjax.decoding.auto.base_models import build_network_specs, build_screening_specs, set_augmentation
from eegjax.decoding.auto.ensemble import Ensemble, TrainingMetadata
from eegjax.decoding.auto.few_shot import fit_few_shot_ensemble
from eegjax.decoding.auto.model_selection import ModelSelector
from eegjax.decoding.auto.networks import fit_networks
from eegjax.decoding.auto.options import AutoOptions, check_options
from eegjax.decoding.auto.summary import build_details
from eegjax.decoding.session_alignment import align_sessions
from eegjax.decoding.transfer.population import PopulationModel, fit_population
from eegjax.decoding.transfer.subjects import select_source_subjects
from eegjax.decoding.trial_checks import check_trials, get_present_classes, select_classes
from eegjax.training import Runtime

POPULATION_STEPS = 600
_MIN_TRIALS_FOR_SELECTION = {"flicker": 6, "locked": 6, "rhythm": 40, "evoked": 100}
"""From this many trials of the rarest class, subject-specific models are validated beside a population's."""


def fit_auto(
    trials: Trials,
    options: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    runtime: Runtime = Runtime(),
    others: Trials | None = None,
) -> Ensemble:
    """Select, train and weight base models for `trials`. `EEGClassifier("auto")` calls this.

    It first detects the paradigm. With enough trials it then trains the paradigm's networks, and weights them and the
    classical decoders by their held-out scores. With under six trials in the median class, the paradigm selects a fixed
    set of classical decoders. With `others`, a population is fitted first, and its members join the ensemble.

    Args:
        trials: The labelled training trials, filtered or not, in any unit. `subject` and `session` define inner folds.
        options: Values by field name of `AutoOptions`.
        seed: The seed of the networks' initial weights, their batches and the augmentations.
        runtime: The devices, checkpoints and progress display of the training runs.
        others: The trials of source subjects, with the same rate and length and at least the channels of `trials`.

    Returns:
        The fitted ensemble. Its `summary()` describes the selection.

    Raises:
        InputError: If the trials are flat, have under 16 samples or are of one class, or an option is invalid.
    """
    settings = check_options(options)
    trials, others = _split_subjects(trials, others, settings.subject)
    check_trials(trials, settings.frequencies)
    names = get_present_classes(trials)
    if others is not None and (subjects := select_source_subjects(select_classes(others, names), settings.frequencies)):
        steps = max(1, settings.budget * POPULATION_STEPS // AutoOptions.budget)
        paradigm_options = settings.paradigm, settings.frequencies
        population = fit_population(subjects, *paradigm_options, steps=steps, seed=seed, runtime=runtime)
        return fit_to_population(population, names, trials, settings, seed=seed, runtime=runtime)
    if others is not None:
        if len(common := sorted(set(others.labels.tolist()) & set(names))) < 2:
            raise InputError(f"pretrain must hold at least two of the classes {', '.join(names)}; got {common}.")
        warnings.warn("The trials of pretrain lack a class, so 'auto' ignores them.", stacklevel=2)
    selector, metadata = _build_selector(trials, names, settings, seed, runtime)
    if not (settings.classical or selector.folds):
        counts = np.bincount(selector.trials.y).tolist()
        raise InputError(f"classical=False needs two classes of at least 2 trials; got {counts}. Set classical=True.")
    paradigm = detect_paradigm([selector], settings.paradigm)
    selector = _align_imagery_sessions(selector, paradigm)
    if not (settings.classical and (settings.quick or selector.is_few_shot)):
        return _fit_validated_ensemble(selector, paradigm, metadata, settings)
    specs = build_default_specs(paradigm.response_type, selector.trials)
    specs = [set_augmentation(spec, selector.trials, settings.augment) for spec in specs]
    return fit_few_shot_ensemble(specs, selector, paradigm, metadata, {})


def fit_to_population(
    population: PopulationModel,
    names: Sequence[str],
    trials: Trials,
    settings: AutoOptions,
    *,
    seed: int,
    runtime: Runtime,
    member_names: Sequence[str] = (),
) -> Ensemble:
    """Calibrate `population`, whose classes are `names` in that order, on `trials`. `member_names` selects members."""
    check_trials(trials, settings.frequencies)
    if isinstance(settings.frequencies, dict) and population.details["stimuli_given"]:
        for name, expected in zip(names, population.details["stimuli"], strict=True):
            if abs((actual := settings.frequencies.get(name, 0.0)) - expected) > 0.5 / trials.duration:
                raise InputError(f"frequencies[{name!r}] must be the population's {expected:g} Hz; got {actual:g}.")
    selector, metadata = _build_selector(trials, names, settings, seed, runtime)
    selector = _align_imagery_sessions(selector, paradigm := population.paradigm)
    has_enough_trials = np.bincount(selector.trials.y).min() >= _MIN_TRIALS_FOR_SELECTION[paradigm.response_type]
    if selector.folds and has_enough_trials and not (member_names or settings.quick):
        return _fit_validated_ensemble(selector, paradigm, metadata, settings, population)
    specs = [set_augmentation(s, selector.trials, settings.augment) for s in population.members if s.ensemble_weight]
    if member_names := member_names or [spec.name for spec in specs if spec.train and not settings.classical]:
        specs = [spec.replace(ensemble_weight=1.0) for spec in specs if spec.name in member_names]
    return fit_few_shot_ensemble(specs, selector, paradigm, metadata, population.ensemble_details)


def _build_selector(
    trials: Trials, names: Sequence[str], settings: AutoOptions, seed: int, runtime: Runtime
) -> tuple[ModelSelector, TrainingMetadata]:
    selector = ModelSelector(select_classes(trials, names), settings.frequencies, seed, runtime)
    counts = np.bincount(selector.trials.y) if settings.priors == "training" else np.ones(len(names))
    classes, priors = np.array([trials.class_names.index(name) for name in names]), counts / counts.sum()
    return selector, TrainingMetadata(trials.x.shape[1:], len(trials.class_names), classes, priors, selector.y)


def _align_imagery_sessions(selector: ModelSelector, paradigm: Paradigm) -> ModelSelector:
    if paradigm.response_type != "rhythm" or (trials := align_sessions(selector.trials)).x is selector.trials.x:
        return selector
    return selector.with_trials(trials)


def _fit_validated_ensemble(
    selector: ModelSelector,
    paradigm: Paradigm,
    metadata: TrainingMetadata,
    settings: AutoOptions,
    population: PopulationModel | None = None,
) -> Ensemble:
    """Stack cross-validated members. A `population` adds its classical members and initialises the first network."""
    trials, response_type = selector.trials, paradigm.response_type
    screening_specs = build_screening_specs(to_sorted_frequencies(settings.frequencies))
    screened = [selector.fit_candidate(selector.mark_screened(spec)) for spec in screening_specs]
    defaults = build_default_specs(response_type, trials)[: {"locked": None, "rhythm": 1}.get(response_type, 0)]
    transferred = [s for s in population.members if s.source != "own" and s.ensemble_weight] if population else []
    selected = [selector.fit_candidate(set_augmentation(s, trials)) for s in [*defaults, *transferred] if not s.train]
    networks = [spec for spec in transferred if spec.train]
    networks += build_network_specs(response_type, trials, paradigm.stimuli)[len(networks) :]
    results = fit_networks(networks, selector, settings.budget)
    steps = sum(result.steps for result in results)
    if selector.runtime.progress and steps < settings.budget:
        selector.runtime.progress(settings.budget - steps)
    scores = [c.held_out for c in selected] + [each for result in results for each in result.variant_scores]
    p_value = selector.compute_p_value(scores, paradigm.n_alternatives)
    details = build_details(trials, paradigm, p_value, selector.folds.description)
    details |= population.ensemble_details if population else {}
    details["found_nothing"] &= not details.get("population_decodes")
    candidates = [*screened, *selected] * settings.classical + [result.candidate for result in results]
    return Ensemble.combine(candidates, metadata, details | {"steps": steps, "recipe": "validated"})


def _split_subjects(trials: Trials, source: Trials | None, subject: str | None) -> tuple[Trials, Trials | None]:
    """Return the trials of the target `subject`, and those of all source subjects with the same channels."""
    if subject is not None:
        if not (is_target := trials.subject == subject).any():
            raise make_name_error("subject of 'auto'", subject, set(trials.subject.tolist()))
        trials, remaining = trials.select(is_target), trials.select(~is_target)
        if len(remaining):
            source = remaining if source is None else concatenate([remaining, source])
    if source is None:
        return trials, None
    source = source.pick_channels(trials.ch_names)
    if source.x.shape[1:] != trials.x.shape[1:] or not np.isclose(source.sfreq, trials.sfreq):
        raise InputError(f"pretrain must match the training trials, {trials}, in rate and length; got {source}.")
    return trials, source
