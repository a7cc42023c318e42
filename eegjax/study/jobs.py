"""Execution of one job: fit, predict and store the outcome."""

import dataclasses
import functools
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegjax import data, generative
from eegjax.classical.reference import fit_reference
from eegjax.core.errors import DivergedError, InputError
from eegjax.core.serialization import has_state, load_state, save_state
from eegjax.core.specs import parse_spec, to_spec_list
from eegjax.data import Trials
from eegjax.data.leakage import format_entity
from eegjax.decoding.auto import check_options
from eegjax.decoding.single import describe_choice
from eegjax.decoding.user_estimator import EstimatorError
from eegjax.frontend.input_spec import InputSpec
from eegjax.saved.decoder import Decoder
from eegjax.study import fitting
from eegjax.study.arms import describe_arm
from eegjax.study.artifact_predictions import predict_with_artifacts, select_artifact_kinds
from eegjax.study.directory import RunDirectory, get_directory_name
from eegjax.study.fitting import FittedArm, evaluate_generator, fit_arm, fit_with_repair
from eegjax.study.fold_cache import FoldCache
from eegjax.study.plan import Job, Plan
from eegjax.study.populations import PopulationStore
from eegjax.study.records import Failure, GeneratorRecord, RunRecord
from eegjax.study.results import Outcome
from eegjax.study.search import parse_search_options
from eegjax.study.synthetic import GeneratorStore, get_generator_name, get_generator_spec
from eegjax.training import Runtime
from eegjax.training.hardware import get_device_kind

ALL_SUBJECTS = "all subjects"
MAX_EXPLAINED_SUBJECTS = 8
"""The maximum number of a pooled decoder's test subjects for which permutation importance is computed."""


class _TestSet(NamedTuple):
    subject: str
    rows: np.ndarray
    trials: Trials


class JobRunner:
    def __init__(self, plan: Plan, directory: RunDirectory) -> None:
        self._plan, self._directory, self._values = plan, directory, plan.values
        self._generators = GeneratorStore(directory, plan.values["tensorboard"])
        self._populations = PopulationStore(plan, directory)
        self._cache = FoldCache()
        # The first of the arms that share a generator saves and evaluates it.
        owners = {get_generator_name(arm): arm.name for arm in reversed(plan.arms.values()) if arm.synthetic}
        self._generator_owners = set(owners.values())

    def is_done(self, job: Job) -> bool:
        return has_state(self._get_outcome_path(job), "run")

    def estimate_steps(self, job: Job) -> int:
        """Estimate the number of training steps of `job`, for the progress bar."""
        arm = self._plan.arms[job.arm]
        if job.is_reference:
            return 1
        if arm.is_auto:
            options = check_options(parse_spec("model", arm.model)[1])
            return 1 if options.quick else options.budget
        steps = arm.train["steps"] * (1 + (parse_search_options(arm)["trials"] if arm.search else 0))
        if arm.name in self._generator_owners:
            class_count = len(self._plan.trial_index.class_names)
            steps += generative.training_steps(get_generator_spec(arm, self._values), class_count)
        return steps

    def register_jobs(self, jobs: list[Job]) -> None:
        """Register the `jobs` that `run_job` will receive, so that jobs of one fold share cached results."""
        self._cache = FoldCache(jobs)

    def run_job(self, job: Job, runtime: Runtime) -> None:
        try:
            if not self._copy_equivalent_outcome(job):
                self._compute_outcome(job, runtime)
        finally:
            self._cache.release_job(job)

    def _compute_outcome(self, job: Job, runtime: Runtime) -> None:
        trials = self._plan.load_training_trials(job)
        # Load now, because a concurrent run may evict this subject from the one-subject cache.
        index = self._plan.trial_index
        tests = [_TestSet(name, rows, index.load_trials(name, rows)) for name, rows in self._plan.get_test_rows(job)]
        if job.is_reference:
            outcome = self._run_reference(job, trials, tests)
        else:
            try:
                outcome = self._run_arm(job, trials, tests, self._configure_runtime(runtime, _get_run_path(job)))
            except (DivergedError, InputError) as error:
                # Preflight checked only the first fold's decoder; the arm may be incompatible with another's.
                is_run_failure = isinstance(error, DivergedError | EstimatorError)
                if not (is_run_failure or self._plan.arms[job.arm].selects_decoder):
                    raise
                failure = Failure(job.arm, job.subject or ALL_SUBJECTS, job.fold, job.seed, str(error))
                outcome = Outcome(failures=[failure])
        outcome.device_kind = get_device_kind(runtime.devices)
        outcome.save(self._get_outcome_path(job))
        if not job.is_reference:
            shutil.rmtree(self._directory.checkpoints / _get_run_path(job), ignore_errors=True)

    def _copy_equivalent_outcome(self, job: Job) -> bool:
        """Copy the outcome of an earlier fold with the same trials. Return whether there was one."""
        if self._plan.calibration is None or job.subject is None:
            return False
        trials_per_class = self._plan.arms[job.arm].trials_per_class
        fold = self._plan.calibration.find_equivalent_fold(job.subject, job.fold, trials_per_class)
        if not self.is_done(earlier := dataclasses.replace(job, fold=fold)):
            return False
        state = load_state(self._get_outcome_path(earlier), "run")
        records = {key: [run | {"fold": job.fold} for run in state[key]] for key in ("runs", "references", "failures")}
        save_state(self._get_outcome_path(job), state | records, "run")
        return True

    def refit_arm(self, job: Job, runtime: Runtime) -> None:
        """Train the job's arm on all trials, including the test trials, for use on future recordings."""
        path = self._directory.get_model_path("final", job.arm, job.subject)
        if has_state(path, "model") or self._plan.arms[job.arm].recipe.is_estimator:
            return
        uses_all_subjects = self._plan.arms[job.arm].train_on == "others"
        names = self._plan.folds if job.subject is None or uses_all_subjects else [job.subject]
        trials = self._plan.load_trials(self._plan.get_all_rows(names))
        fitted = self._fit_decoder(job, trials, self._configure_runtime(runtime, Path(path.name)))
        self._save_decoder(path, job, fitted, trials, "all trials, so it has no test score")

    def _fit_decoder(self, job: Job, trials: Trials, runtime: Runtime) -> FittedArm:
        fit = functools.partial(self._fit_without_repair, job, runtime=runtime)
        has_repair = self._plan.arms[job.arm].guard
        return fit_with_repair(fit, trials, self._cache.get_memoizer(job)) if has_repair else fit(trials)

    def _fit_without_repair(self, job: Job, trials: Trials, runtime: Runtime) -> FittedArm:
        if not (arm := self._plan.arms[job.arm]).uses_population:
            return fit_arm(self._plan, job, trials, self._generators, runtime)
        ensemble = self._populations.fit_target_subject(job, trials, runtime)
        return FittedArm(arm, self._plan.build_recipe(arm), ensemble, {"auto": ensemble.details}, None)

    def _run_arm(self, job: Job, trials: Trials, tests: list[_TestSet], runtime: Runtime) -> Outcome:
        fitted = self._fit_decoder(job, trials, runtime)
        curves = fitting.downsample_curves(getattr(fitted.predictor, "curves", {}))
        runs = _predict_test_sets(job, job.arm, fitted, trials, tests, curves=curves, details=fitted.details)
        outcome = Outcome(runs=runs, notes=list(fitted.details.get("notes", [])))
        if not all(np.isfinite(run.proba).all() for run in outcome.runs):
            raise DivergedError("its predictions are not finite. Lower train.learning_rate.")
        if self._plan.is_scored_with_artifacts(job):
            pairs = zip(outcome.runs, tests, strict=True)
            outcome.runs = [self._add_artifacts(job, run, fitted, test.trials) for run, test in pairs]
        if fitted.arm.augment and self._plan.is_first_of_arm(job):
            outcome.examples.append(fitting.build_example(fitted, trials, job.seed))
        if self._plan.is_first_of_subject(job):
            if job.arm in to_spec_list(self._values["explain"]):
                for index, test in enumerate(tests[:MAX_EXPLAINED_SUBJECTS]):
                    importance = fitting.compute_importance(fitted, test.trials, self._plan.paradigm_options)
                    outcome.runs[index] = dataclasses.replace(outcome.runs[index], details=fitted.details | importance)
            if self._values["save_models"] and not (fitted.arm.trials_per_class or fitted.recipe.is_estimator):
                model_path = self._directory.get_model_path(job.arm, job.subject)
                self._save_decoder(model_path, job, fitted, trials, "training trials")
            if job.arm in self._generator_owners:
                self._record_generator(job, fitted, data.concatenate([test.trials for test in tests]), outcome)
        return outcome

    def _add_artifacts(self, job: Job, run: RunRecord, fitted: FittedArm, test: Trials) -> RunRecord:
        settings, key = self._values["faults"], [run.subject, run.fold, run.seed]
        kinds, memoize = select_artifact_kinds(settings, self._plan.arms.values()), self._cache.get_memoizer(job)
        predictions = predict_with_artifacts(fitted.predict_proba, test, kinds, settings, key, memoize)
        return dataclasses.replace(run, faults=predictions)

    def _run_reference(self, job: Job, trials: Trials, tests: list[_TestSet]) -> Outcome:
        options = {"sfreq": trials.sfreq, "class_names": trials.class_names, **self._plan.paradigm_options}
        try:
            decoder = fit_reference(trials.x, trials.y, n_classes=len(trials.class_names), **options)
        except (InputError, np.linalg.LinAlgError) as error:
            return Outcome(notes=[f"No classical reference for {job.subject or ALL_SUBJECTS}: {error}"])
        return Outcome(references=_predict_test_sets(job, decoder.description, decoder, trials, tests))

    def _save_decoder(self, path: Path, job: Job, fitted: FittedArm, trials: Trials, source: str) -> None:
        subject = ALL_SUBJECTS if job.subject is None else format_entity("subject", job.subject)
        summary = describe_arm(fitted.arm, self._values)
        if "choice" in fitted.details:
            summary += f" ({describe_choice(fitted.details['choice'])})"
        summary = f"Decoder of the arm {job.arm} for {subject}: {summary}. Fitted on {len(trials)} trials ({source})."
        layout = InputSpec.from_trials(trials)
        Decoder(fitted.predictor, layout, summary, self._values["data"], guard=fitted.guard).save(path)

    def _record_generator(self, job: Job, fitted: FittedArm, held_out: Trials, outcome: Outcome) -> None:
        name, subject = get_generator_name(self._plan.arms[job.arm]), job.subject or ALL_SUBJECTS
        if fitted.generator and self._values["save_models"]:
            fitted.generator[0].save(self._directory.get_model_path("generator", name, job.subject))
        try:
            quality = evaluate_generator(fitted, held_out, self._plan.paradigm_options)
        except InputError as error:
            outcome.notes.append(f"The generator {name} could not be evaluated for {subject}: {error}")
        else:
            outcome.generators += [GeneratorRecord(name, subject, job.fold, job.seed, quality)] if quality else []

    def _configure_runtime(self, runtime: Runtime, relative: Path) -> Runtime:
        megabytes = self._values["devices"]["data_megabytes"]
        return dataclasses.replace(
            runtime,
            dtype=self._values["devices"]["dtype"],
            device_bytes=None if megabytes is None else int(megabytes * 2**20),
            checkpoint_dir=self._directory.checkpoints / relative,
            checkpoint_seconds=self._values["checkpoint_seconds"],
            log_dir=self._directory.tensorboard / relative if self._values["tensorboard"] else None,
        )

    def _get_outcome_path(self, job: Job) -> Path:
        if job.is_reference:
            return self._directory.path / "references" / get_directory_name(job.subject) / f"fold{job.fold}"
        return self._directory.path / "runs" / _get_run_path(job)


def _predict_test_sets(
    job: Job, name: str, predictor: Any, training: Trials, tests: list[_TestSet], **fields: Any
) -> list[RunRecord]:
    runs = []
    for subject, rows, test in tests:
        proba = predictor.predict_proba(test.x) if job.is_reference else predictor.predict_proba(test.x, test.subject)
        runs.append(RunRecord(name, subject, job.fold, job.seed, len(training), rows, test.y, proba, **fields))
    return runs


def _get_run_path(job: Job) -> Path:
    return Path(get_directory_name(job.arm), get_directory_name(job.subject), f"fold{job.fold}-seed{job.seed}")
