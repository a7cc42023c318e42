"""The plan of a study: arms x subjects x folds x seeds, and the trials available to each job."""

import contextlib
import statistics
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from eegjax import data
from eegjax.core.errors import InputError, make_name_error
from eegjax.core.specs import parse_spec, to_spec_list
from eegjax.data import Trials
from eegjax.data.names import format_list, sort_unique_names
from eegjax.data.splits import draw_stratified_subset
from eegjax.decoding.recipe import Recipe
from eegjax.decoding.single import PARADIGM_BY_DECODER
from eegjax.evaluation.balance import is_balanced, select_metric
from eegjax.study.arms import NAMED_NETWORK, NONE, Arm, parse_arms
from eegjax.study.calibration import Calibration
from eegjax.study.choices import ChoiceStore, get_paradigm_options
from eegjax.study.config import AUTO, AUTO_READ_OPTIONS
from eegjax.study.protocols import describe_protocol, get_session_summaries, split_subjects
from eegjax.study.trial_index import TrialIndex
from eegjax.study.trial_timing import measure_trial_spacing, resolve_pause

_MAX_VOTERS = 5
_EQUAL_PRIOR_METRICS = ("balanced_accuracy", "kappa", "f1")

type Rows = list[tuple[str, np.ndarray]]
"""A set of trials, as (subject name, row indices) pairs."""


@dataclass(frozen=True)
class Job:
    """One decoder to fit and test."""

    arm: str
    subject: str | None
    """None for a decoder of all subjects."""
    fold: int
    seed: int
    is_reference: bool = False
    """Whether the job fits the classical reference decoder on the trials of `arm`."""


class Plan:
    def __init__(self, values: Mapping[str, Any], choices: Path | None = None) -> None:
        """Build the plan of the resolved config `values`. `choices` is the directory of the `ChoiceStore`."""
        self.arms = {arm.name: arm for arm in parse_arms(values)}
        self.values: dict[str, Any] = {**values, "data": resolve_read_options(values)}
        self.paradigm_options = get_paradigm_options(values)
        self.choices = ChoiceStore(choices, self.paradigm_options, values)
        for name in to_spec_list(values["explain"]):
            if not isinstance(name, str) or name not in self.arms:
                raise make_name_error("arm in explain:", name, self.arms)
        self.seeds = range(values["seed"], values["seed"] + values["num_seeds"])
        self.trial_index = TrialIndex(self.values["data"], values["seed"] if values["shuffle_labels"] else None)
        partitions = split_subjects(self.trial_index, values["protocol"], values["seed"])
        class_counts = self.trial_index.class_counts
        self.calibration: Calibration | None = None
        if values["calibration"]["enabled"]:
            self.calibration = Calibration(values, self.trial_index, partitions, is_balanced(class_counts))
            partitions = self.calibration.partitions
            self.values["calibration"] = values["calibration"] | {"sizes": self.calibration.sizes}
            self.arms = {arm.name: arm for arm in parse_arms(self.values)}
        self.folds = {name: partition.folds for name, partition in partitions.items()}
        self.sides = get_session_summaries(partitions)
        self.protocol = describe_protocol(values["protocol"]["name"], partitions)
        self.notes = [*self.trial_index.notes, *dict.fromkeys(n for d in partitions.values() for n in d.notes)]
        self.metric = select_metric(class_counts) if values["metric"] == "auto" else values["metric"]
        self.auto_priors = "equal" if self.metric in _EQUAL_PRIOR_METRICS else "training"
        """The `priors` of the `auto` arms that do not set that option."""
        if any(arm.suits for arm in self.arms.values()):
            self._filter_arms()
        if self.calibration or any(arm.needs_source_subjects for arm in self.arms.values()):
            self.notes += self._describe_linked_subjects()
        if not self._list_source_subjects(next(iter(self.folds))) and not self.arms[NONE].needs_source_subjects:
            self._drop_arms([arm.name for arm in self.arms.values() if arm.needs_source_subjects])

    def _filter_arms(self) -> None:
        """Drop the arms whose `suits` do not match, from the config too, so that config.json lists those that ran."""
        conditions, arms = self._detect_conditions(), list(self.arms.values())
        selected = {arm.name for arm in arms if not arm.suits or conditions.intersection(arm.suits)}
        selected.update(to_spec_list(self.values["explain"]))
        while baselines := {arm.baseline for arm in arms if arm.name in selected and arm.baseline} - selected:
            selected |= baselines
        families = {arm.family or arm.name for arm in arms if arm.name in selected}
        specs = to_spec_list(self.values["arms"])
        self.values["arms"] = [spec for spec in specs if parse_spec("arm", spec)[0] in families]
        self.arms = {arm.name: arm for arm in parse_arms(self.values)}

    def _detect_conditions(self) -> set[str]:
        """Return the matching values of `suits`. All subjects share the arms, so a few subjects' first folds vote."""
        arm = self.arms[NONE]
        if not arm.selects_decoder:
            paradigm = PARADIGM_BY_DECODER.get(str(parse_spec("model", arm.model)[0]))
            return {paradigm, f"{paradigm} classical"} if paradigm else {NAMED_NETWORK}
        jobs = [job for job in self.iterate_jobs() if job.arm == NONE and self.is_first_of_subject(job)]
        choices = []
        voters = jobs[:: -(-len(jobs) // _MAX_VOTERS)]
        for job in tqdm(voters, desc="Detecting the paradigm", unit="subject", leave=False, disable=None):
            with contextlib.suppress(InputError):  # `check_plan` reports the error for these trials.
                choices.append(self.choices.select_decoder(arm, self.load_training_trials(job)))
        choices = [choice for choice in choices if not choice.details["found_nothing"]] or choices
        if not choices:
            return set()
        paradigm = statistics.mode(choice.paradigm for choice in choices)
        is_classical = statistics.mode(choice.is_classical for choice in choices if choice.paradigm == paradigm)
        return {paradigm, f"{paradigm} {'classical' if is_classical else 'network'}"}

    def _drop_arms(self, names: list[str]) -> None:
        """Drop the arms in `names` and their dependents, so that a cross-subject config also runs on one subject."""
        if names:
            families = dict.fromkeys(self.arms[name].family or name for name in names)
            self.notes.append(f"These arms require several subjects and were skipped: {', '.join(families)}.")
            self.arms = {name: arm for name, arm in self.arms.items() if name not in names}
            self._drop_arms([arm.name for arm in self.arms.values() if arm.baseline in names])

    def compute_selection_seconds(self) -> float | None:
        """Return the duration of a trial plus its pause, or None for imbalanced classes or overlapping trials."""
        if not is_balanced(self.trial_index.class_counts) or measure_trial_spacing(self.trial_index):
            return None
        pause, _ = resolve_pause(self.trial_index, self.values["calibration"]["pause"])
        return self.trial_index.layout.duration + pause

    def iterate_jobs(self) -> Iterator[Job]:
        """Yield the jobs grouped by subject, so that only one subject is in memory at a time."""
        for subject in [*self.folds, None]:
            arms = [arm.name for arm in self.arms.values() if (arm.train_on == "pooled") == (subject is None)]
            count = max(map(len, self.folds.values())) if subject is None else len(self.folds[subject])
            jobs = []
            for fold in range(count):
                jobs += self._interleave_jobs([Job(arm, subject, fold, seed) for seed in self.seeds for arm in arms])
                if NONE in arms and self.values["reference"]["enabled"]:
                    jobs.append(Job(NONE, subject, fold, self.seeds[0], is_reference=True))
            # Schedule independent jobs next to the one that fits the population, so that no worker blocks.
            sharing = [job for job in jobs if self.arms[job.arm].uses_population]
            independent = [job for job in jobs if not self.arms[job.arm].uses_population]
            yield from [*sharing[:1], *independent, *sharing[1:]]

    def _interleave_jobs(self, jobs: list[Job]) -> list[Job]:
        """Order `jobs` so that jobs concurrent with the artifact repair neither wait for it nor share its arm."""
        scored = [job for job in jobs if self.is_scored_with_artifacts(job)]
        unscored = [job for job in jobs[::-1] if not self.is_scored_with_artifacts(job)]
        return [*scored[:1], *unscored, *scored[1:]] if scored else jobs

    def is_first_of_subject(self, job: Job) -> bool:
        """Return whether the decoder of `job` is the one that is saved for its arm and subject."""
        return job.fold == 0 and job.seed == self.seeds[0] and not job.is_reference

    def is_first_of_arm(self, job: Job) -> bool:
        return self.is_first_of_subject(job) and job.subject in (None, next(iter(self.folds)))

    def is_scored_with_artifacts(self, job: Job) -> bool:
        """Return whether the decoder of `job` is also scored on test trials with artifacts."""
        settings = self.values["faults"]
        is_full_size = not self.arms[job.arm].trials_per_class
        return settings["enabled"] and is_full_size and job.seed in self.seeds[: settings["most_seeds"]]

    def get_sharing_key(self, job: Job) -> Job:
        """Return a key that is equal for the jobs that may share one fitted generator or one population."""
        if self.arms[job.arm].uses_population:
            return replace(job, arm="", fold=-1)
        return replace(job, arm="") if self.arms[job.arm].synthetic else job

    def get_rows(self, job: Job, source: str) -> Rows:
        """Return the training rows of `job` from `source`: `own`, `pooled`, `others` or `next_subject`."""
        names = list(self.folds)
        if source == "others":
            return self.get_all_rows(self._list_source_subjects(job.subject))
        if self.calibration and job.subject is not None:
            size = self.arms[job.arm].trials_per_class
            return [(job.subject, self.calibration.select_rows(job.subject, job.fold, size))]
        if job.subject is not None and source == "next_subject":
            position, sources = names.index(job.subject), self._list_source_subjects(job.subject)
            names = [name for name in names[position:] + names[:position] if name in sources][:1]
        elif job.subject is not None:
            names = [job.subject]
        return [(name, self.folds[name][job.fold % len(self.folds[name])].train) for name in names]

    def _list_source_subjects(self, subject: str | None) -> list[str]:
        """Return the source subjects for `subject`, except those that share a recording and so may be identical."""
        linked = set(self.folds) if subject is None else self.trial_index.find_linked_subjects(subject)
        return [name for name in self.folds if name not in linked]

    def _describe_linked_subjects(self) -> list[str]:
        groups = {sort_unique_names(self.trial_index.find_linked_subjects(name)) for name in self.folds}
        return [
            f"The subjects {format_list(group)} share a recording, so none of them is a source subject for another."
            for group in sorted(groups)
            if len(group) > 1
        ]

    def get_all_rows(self, names: Iterable[str]) -> Rows:
        return [(name, np.arange(len(self.trial_index.get_labels(name)))) for name in names]

    def get_test_rows(self, job: Job) -> Rows:
        names = self.folds if job.subject is None else [job.subject]
        return [(name, self.folds[name][job.fold].test) for name in names if job.fold < len(self.folds[name])]

    def get_labels(self, rows: Rows) -> np.ndarray:
        labels = [self.trial_index.get_labels(name)[index] for name, index in rows]
        return np.concatenate([np.empty(0, np.int32), *labels])

    def load_trials(self, rows: Rows) -> Trials:
        parts = [self.trial_index.load_trials(name, index) for name, index in rows]
        return parts[0] if len(parts) == 1 else data.concatenate(parts)

    def load_training_trials(self, job: Job) -> Trials:
        return self.load_source_trials(job, self.arms[job.arm].train_on)

    def load_source_trials(self, job: Job, source: str) -> Trials:
        """Load the trials of `source` for `job`. `train_size` limits the sources `arm.train_on` and `own`."""
        arm, trials = self.arms[job.arm], self.load_trials(self.get_rows(job, source))
        if arm.train_size is None or source not in (arm.train_on, "own"):
            return trials
        return trials.select(select_training_rows(arm, trials.y, job.seed))

    def build_recipe(self, arm: Arm) -> Recipe:
        """Return the recipe that the config determines. `ChoiceStore.resolve_recipe` adds the data-dependent parts."""
        if not arm.is_auto:
            return arm.recipe
        options = (self.paradigm_options if self.calibration else {}) | parse_spec("model", arm.model)[1]
        return replace(arm.recipe, model={"name": "auto", "priors": self.auto_priors} | options)


def resolve_read_options(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `data` section of `values` with each "auto" replaced by its value."""
    options, arms = values["data"], parse_arms(values)
    all_select_band = all(arm.selects_decoder or arm.is_non_neural for arm in arms)
    resolved = {key: AUTO_READ_OPTIONS[key][all_select_band] for key in AUTO_READ_OPTIONS if options[key] == AUTO}
    return {**options, **resolved}


def select_training_rows(arm: Arm, y: np.ndarray, seed: int) -> np.ndarray:
    """Return the rows of `y` in the stratified subset of size `arm.train_size`."""
    size = len(y) if arm.train_size is None else arm.train_size
    return draw_stratified_subset(y, round(size * len(y)) if size < 1 else int(size), seed)
