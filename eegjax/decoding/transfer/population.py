"""Fit a population: priors from source subjects, with ensemble weights from cross-subject validation."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from eegjax.classical.base_model import BaseModelSpec, build_default_specs
from eegjax.classical.paradigm import RESPONSE_TYPES, Paradigm, detect_paradigm, format_frequencies
from eegjax.classical.primitives import Scores
from eegjax.classical.stimuli import Frequencies
from eegjax.core.serialization import State
from eegjax.data import Trials
from eegjax.data.names import format_list
from eegjax.decoding.auto import base_models
from eegjax.decoding.auto.model_selection import ModelSelector
from eegjax.decoding.base_training import fit_base_model, make_generator_task
from eegjax.decoding.session_alignment import align_sessions
from eegjax.decoding.transfer.cross_subject_validation import HeldOutScores, evaluate_subject, fit_ensemble_weights
from eegjax.decoding.transfer.priors import SourceStatistics
from eegjax.decoding.transfer.stored_specs import deserialize_spec, migrate_format_1, serialize_spec
from eegjax.frontend.artifacts.calibration import repair_calibration
from eegjax.generative.conditional import ConditionalGaussian
from eegjax.signal.responses import MAX_SOURCE_SUBJECTS
from eegjax.training import Interrupted, Runtime

N_FOLDS = 3
_MAX_VALIDATED_SUBJECTS = 24
_RARE_FRACTION = 0.6  # A class is rare below this fraction of the uniform proportion.
_MAX_DEFAULT_GENERATOR_SIZE = 2**22
"""Channels squared times samples. Up to this size a generator is cheap, so it is saved even if not requested."""


@dataclass(frozen=True, eq=False)
class PopulationModel:
    members: list[BaseModelSpec]
    generator: State | None  # The prior of `ConditionalGaussian`, if it has been fitted.
    details: State
    source_subjects: Sequence[Trials] = ()
    """The trials of the first source subjects, from which the generator is fitted on demand. They are not saved."""

    @functools.cached_property
    def generator_prior(self) -> State | None:
        if self.generator is not None or not self.source_subjects:
            return self.generator
        spec = _build_generator_spec(self.paradigm, self.source_subjects[0])
        statistics = SourceStatistics([spec], self.source_subjects, self.details["mirrored"])
        return statistics.fit_priors(range(len(self.source_subjects)), 0, Runtime())[0].prior.parameters

    @property
    def paradigm(self) -> Paradigm:
        return Paradigm(self.details["family"], self.details["stimuli"], self.details.get("doubtful", ()))

    @property
    def ensemble_details(self) -> State:
        """The entries that the population adds to the details of a target subject's ensemble."""
        details = {"recipe": "population", "population_decodes": self.details["population_decodes"]}
        return details | {"pretrained_on": self.details["n_trials"], "population": self.verdict}

    def select_unsupervised_members(self, trials: Trials) -> list[BaseModelSpec]:
        """Return all members, or only the imbalance-corrected one if it validated well and `trials` look imbalanced."""
        if (self.details["validation"] or {}).get("corrects_shares"):
            spec = base_models.add_imbalance_correction(self.members[0])
            if _is_imbalanced(fit_base_model(spec, trials, 0, Runtime(), labelled=False).compute_scores(trials.x)):
                return [spec.replace(unlabelled_weight=spec.unlabelled_weight or spec.ensemble_weight)]
        return self.members

    @property
    def verdict(self) -> str:
        """One sentence on whether transfer learning helped. Saved decoders store it."""
        if (result := self.details["validation"]) is None:
            return "Too few people or trials to validate by subject, so whether the others help is not known."
        difference, metric = result["gain"], "AUC" if result["metric"] == "auc" else "balanced accuracy"
        effect = "help" if difference["low"] > 0 else "do not help" if difference["value"] <= 0 else "may help"
        return (
            f"The others {effect}: on {result['n_subjects']} held-out subjects with a short calibration, {metric} was "
            f"{result['alone']:.3f} alone and {result['with_others']:.3f} with them (gain {difference['value']:+.3f}, "
            f"95% interval {difference['low']:+.3f} to {difference['high']:+.3f})."
        ) + " That cannot be told from chance." * (not result["above_chance"])

    def format_summary(self) -> str:
        details, paradigm = self.details, self.paradigm.to_details()
        frequencies = f", at {format_frequencies(paradigm)}" if paradigm["frequencies"] else ""
        is_sustained = any(spec.ensemble_weight and base_models.is_sustained_state(spec) for spec in self.members)
        lines = [
            f"A population of {details['n_subjects']} subjects and {details['n_trials']} trials"
            f"{', with their mirror images' * details['mirrored']}. It reads {RESPONSE_TYPES[details['family']]}"
            f"{frequencies}{', as found in the trials' if frequencies and not details['stimuli_given'] else ''}."
            f"{' But the power in bands, over the whole trial, told the classes apart better.' * is_sustained}",
            self.verdict,
        ]
        if result := details["validation"]:
            unsupervised = format_list(spec.name for spec in self.members if spec.unlabelled_weight)
            lines.append(f"With no label from the subject, it was {result['without_labels']:.3f}, by {unsupervised}.")
            if (difference := result["generator_gain"]) is not None:
                use = "used" if any(spec.source == "synthetic" for spec in self.members) else "left out"
                lines.append(f"The generator's trials gave {difference:+.3f} against the real ones, and are {use}.")
            lines += ["", f"{'member':<28} score   gain"]
            lines += [f"{part['name']:<28} {part['score']:5.3f}  {part['gain']:5.2f}" for part in result["parts"]]
        notes = details.get("faults", [])
        return "\n".join([*lines, *[""] * bool(notes), *notes])

    def to_state(self) -> State:
        # Store the generator's prior once, outside the members.
        members = list(map(serialize_spec, _set_generator_prior(self.members, None)))
        sizes = (trials.x.shape[1] ** 2 * trials.x.shape[2] for trials in self.source_subjects)
        generator = self.generator_prior if max(sizes, default=0) <= _MAX_DEFAULT_GENERATOR_SIZE else self.generator
        return {"members": members, "generator": generator, "details": self.details}

    @classmethod
    def from_state(cls, state: State) -> Self:
        details, generator = state["details"], state["generator"]
        paradigm = details["family"], details["stimuli"]
        stored = state.get("members") or [migrate_format_1(part, *paradigm) for part in state["parts"]]
        return cls(_set_generator_prior(list(map(deserialize_spec, stored)), generator), generator, details)


def _set_generator_prior(specs: list[BaseModelSpec], prior: State | None) -> list[BaseModelSpec]:
    return [spec.replace_prior(parameters=prior) if spec.source == "synthetic" else spec for spec in specs]


def _is_imbalanced(scores: Scores) -> bool:
    """Return whether the least predicted class is rare, and two standard errors below the uniform proportion."""
    (n_trials, n_classes), uniform = scores.shape, 1 / scores.shape[1]
    rarest = np.bincount(scores.argmax(axis=1), minlength=n_classes).min() / n_trials
    return bool(rarest < min(_RARE_FRACTION * uniform, uniform - 2 * np.sqrt(uniform * (1 - uniform) / n_trials)))


def fit_population(
    subjects: Sequence[Trials],
    paradigm_name: str | None,
    frequencies: Frequencies,
    *,
    steps: int,
    seed: int,
    runtime: Runtime,
    with_generator: bool = False,
) -> PopulationModel:
    """Fit on `subjects`, each of which must have every class. With a single subject, validation is skipped."""
    subjects, _, notes = zip(*map(repair_calibration, subjects), strict=True)
    # Populations are shared with third parties, so the notes identify subjects by index, not by name.
    repairs = [f"Subject {n} of {len(subjects)}: {' '.join(lines)}" for n, lines in enumerate(notes, 1) if lines]
    selectors = (ModelSelector(trials, frequencies, seed, runtime) for trials in subjects[:MAX_SOURCE_SUBJECTS])
    paradigm = detect_paradigm(list(selectors), paradigm_name)
    is_imagery = paradigm.response_type == "rhythm"
    subjects = list(map(align_sessions, subjects) if is_imagery else subjects)
    specs = base_models.build_population_specs(paradigm.response_type, paradigm.stimuli, subjects[0], steps)
    if with_generator:
        ConditionalGaussian().check(make_generator_task(subjects[0]))
        specs.append(_build_generator_spec(paradigm, subjects[0]))
    statistics = SourceStatistics(specs, subjects, mirror=is_imagery)
    specs, result = statistics.fit_priors(range(len(subjects)), seed, runtime.child("everybody")), None
    generator = specs[-1].prior.parameters if with_generator else None
    if len(subjects) > 1:
        held_out = list(_cross_validate_subjects(statistics, seed, runtime))
        specs, result = fit_ensemble_weights(specs, paradigm.response_type, subjects[0], held_out)
    details = {
        "family": paradigm.response_type,
        "stimuli": list(paradigm.stimuli),
        "doubtful": list(paradigm.uncertain_stimuli),
        "stimuli_given": bool(frequencies),
        "n_subjects": len(subjects),
        "n_trials": sum(map(len, subjects)),
        "mirrored": statistics.mirrored,
        "population_decodes": bool(result and result["above_chance"]),
        "validation": result,
        "faults": repairs,
    }
    members = [spec for spec in specs if spec.ensemble_weight or spec.unlabelled_weight]
    return PopulationModel(members, generator, details, subjects[:MAX_SOURCE_SUBJECTS])


def _build_generator_spec(paradigm: Paradigm, trials: Trials) -> BaseModelSpec:
    primary = build_default_specs(paradigm.response_type, trials)[0].with_stimuli(paradigm.stimuli)
    return primary.replace(name=f"{primary.name}+generator", source="synthetic", ensemble_weight=0.0)


def _cross_validate_subjects(statistics: SourceStatistics, seed: int, runtime: Runtime) -> Iterator[HeldOutScores]:
    n_subjects = len(statistics.subjects)
    for fold in range(min(N_FOLDS, n_subjects)):
        training = [index for index in range(n_subjects) if index % N_FOLDS != fold]
        specs = statistics.fit_priors(training, seed, runtime.child(f"fold{fold}"))
        for index in range(fold, min(n_subjects, _MAX_VALIDATED_SUBJECTS), N_FOLDS):
            if runtime.stopping:
                raise Interrupted
            if scores := evaluate_subject(specs, statistics.subjects[index], index, seed, runtime):
                yield scores
