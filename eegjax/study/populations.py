"""Populations in a study: one per target subject, fitted on the source subjects and shared by all its runs."""

import dataclasses

from eegjax.core.digests import compute_digest
from eegjax.core.errors import InputError
from eegjax.core.serialization import has_state
from eegjax.core.specs import parse_spec
from eegjax.data import Trials
from eegjax.data.leakage import format_entity
from eegjax.decoding.auto import Ensemble, check_options
from eegjax.decoding.auto.fit import fit_to_population
from eegjax.decoding.auto.options import AutoOptions
from eegjax.decoding.transfer.population import fit_population
from eegjax.decoding.transfer.subjects import select_source_subjects
from eegjax.decoding.trial_checks import get_present_classes, select_classes
from eegjax.frontend.input_spec import InputSpec
from eegjax.saved import Population
from eegjax.saved.loading import restore_model
from eegjax.study.directory import RunDirectory, get_directory_name, get_lock
from eegjax.study.plan import Job, Plan
from eegjax.training import Runtime


class PopulationStore:
    """Stores populations in the run directory, in `eegjax.load` format, under a digest of settings and subjects."""

    def __init__(self, plan: Plan, directory: RunDirectory) -> None:
        self._plan, self._directory = plan, directory

    def fit_target_subject(self, job: Job, trials: Trials, runtime: Runtime) -> Ensemble:
        arm, index = self._plan.arms[job.arm], self._plan.trial_index
        settings = check_options(parse_spec("model", self._plan.build_recipe(arm).model)[1])
        names = get_present_classes(trials)
        digests = [index.subjects[name].digest for name, _ in self._plan.get_rows(job, "others")]
        key = compute_digest([digests, names, settings.paradigm, settings.frequencies, arm.train["steps"], job.seed])
        path = self._directory.populations / f"without--{get_directory_name(job.subject)}--{key}"
        with get_lock(path):
            if not has_state(path, "model"):
                child = dataclasses.replace(runtime, checkpoint_dir=self._directory.checkpoints / key, log_dir=None)
                self._fit_population(job, names, settings, child).save(path)
        population = restore_model(path, trust_code=False).model
        return fit_to_population(population, names, trials, settings, seed=job.seed, runtime=runtime)

    def _fit_population(self, job: Job, names: list[str], settings: AutoOptions, runtime: Runtime) -> Population:
        source_trials = select_classes(self._plan.load_source_trials(job, "others"), names)
        if not (subjects := select_source_subjects(source_trials, settings.frequencies)):
            target = format_entity("subject", job.subject or "")
            raise InputError(f"The classes do not match: no source subject has all classes of {target}: {names}.")
        steps, paradigm = self._plan.arms[job.arm].train["steps"], settings.paradigm
        model = fit_population(subjects, paradigm, settings.frequencies, steps=steps, seed=job.seed, runtime=runtime)
        return Population(model, InputSpec.from_trials(source_trials), self._plan.values["data"])
