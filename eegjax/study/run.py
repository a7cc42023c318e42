"""Running or resuming a study in a run directory."""

import importlib
import logging
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
from ml_collections import ConfigDict

from eegjax.core.atomic import remove_partial_files
from eegjax.core.digests import compute_digest
from eegjax.core.errors import InputError
from eegjax.core.serialization import write_json
from eegjax.core.signals import stop_on_signals
from eegjax.core.user_code import pin_user_code
from eegjax.evaluation.faults import kinds_in
from eegjax.study import resuming
from eegjax.study.arms import describe_arm
from eegjax.study.comparisons import select_best_arm
from eegjax.study.directory import RunDirectory
from eegjax.study.jobs import JobRunner
from eegjax.study.plan import Job, Plan
from eegjax.study.preflight import check_plan
from eegjax.study.records import ArmRecord, StudyRecord
from eegjax.study.results import load_study, write_results
from eegjax.study.run_groups import plan_run_groups
from eegjax.study.scheduler import list_device_slots, run_tasks
from eegjax.training import Runtime
from eegjax.training.devices import use_compilation_cache
from eegjax.training.distributed import HostCoordinator, select_host_tasks
from eegjax.training.hardware import describe_devices, get_device_kind, warn_of_unused_accelerator

logger = logging.getLogger("eegjax")


@pin_user_code()
def execute_study(
    config: ConfigDict | Mapping[str, Any],
    workdir: str | Path,
    finish: Callable[[StudyRecord, RunDirectory], None],
    show_progress: bool = True,
    flags: Mapping[str, str] | None = None,
) -> StudyRecord:
    """Run the pending jobs, write results.csv, and call `finish` while `workdir` is still locked.

    With several hosts, each calls this with the same arguments, and the first one writes the shared files.
    """
    use_compilation_cache()
    directory, host = RunDirectory(workdir), jax.process_index()
    values, base_name, resume_notes = resuming.resolve_resumed_config(config, flags or {}, directory)
    plan = Plan(values, directory.choices)
    notes = [*plan.notes, *check_plan(plan)]
    jobs, runner = list(plan.iterate_jobs()), JobRunner(plan, directory)
    slots = list_device_slots(plan.values["devices"])
    timeout_seconds = 60 * plan.values["devices"]["wait_minutes"]
    with (
        directory.acquire_lock(host),
        stop_on_signals() as stop,
        HostCoordinator(directory.path, stop, timeout_seconds) as hosts,
    ):

        def run_jobs(jobs: list[Job], run_job: Callable[[Job, Runtime], None]) -> None:
            # Import before the threads start: concurrent imports of a package's submodules can deadlock.
            for package in ("pyriemann", "tensorboardX") if jobs else ():
                importlib.import_module(package)
            tasks, stacks = [(job, runner.estimate_steps(job)) for job in jobs], plan_run_groups(plan, jobs, slots)
            run_tasks(tasks, hosts.track_progress(run_job), slots, stop, show_progress and bool(tasks), stacks)

        hosts.verify_hosts(compute_digest(resuming.build_identity(plan)))
        _initialize_directory(directory, plan, base_name, notes, [runner.is_done(job) for job in jobs], hosts)
        pending = [job for job in select_host_tasks(jobs, plan.get_sharing_key) if not runner.is_done(job)]
        for note in [*resume_notes, *notes]:
            logger.warning("%s", note)
        warn_of_unused_accelerator()
        logger.info("%s", describe_devices())
        logger.info("%s %d of %d runs to do.", plan.protocol, len(pending), len(jobs))
        runner.register_jobs(pending)
        run_jobs(pending, runner.run_job)
        hosts.wait_until(lambda: all(map(runner.is_done, jobs)), "the other hosts' runs")
        study = load_study(directory.path)
        if host > 0:
            hosts.wait_for_first_host("report")
            return study
        write_results(study, directory.results)
        if plan.values["refit"] and study.runs:
            best = select_best_arm(study)
            run_jobs([job for job in jobs if job.arm == best and plan.is_first_of_subject(job)], runner.refit_arm)
            study = load_study(directory.path)
        finish(study, directory)
        shutil.rmtree(directory.checkpoints, ignore_errors=True)
        hosts.announce_stage("report")
    return study


def _initialize_directory(
    directory: RunDirectory,
    plan: Plan,
    base_name: str | None,
    notes: list[str],
    done: list[bool],
    hosts: HostCoordinator,
) -> None:
    """Write config.json and study.json. Raise `InputError` if `plan` conflicts with the stored results."""
    current, stored = resuming.build_identity(plan), directory.read_config()
    conflict = stored and resuming.find_conflict(stored, current)
    runs = load_study(directory.path).runs if stored and directory.study.exists() else []
    conflict = conflict or resuming.find_split_conflict(plan, runs)
    if conflict and runs:
        raise InputError(
            f"{directory.path} contains the results of another study: {conflict}. Nothing was changed. Set another "
            "--workdir; a resumed study can only add seeds or arms."
        )
    if stored and runs and stored.get("auto_priors", "training") != plan.auto_priors:
        # Runs with different priors are not comparable.
        plan.auto_priors = current["auto_priors"] = stored.get("auto_priors", "training")
        if any(arm.is_auto for arm in plan.arms.values()):
            notes.append(f"auto uses the stored priors={plan.auto_priors!r}, regardless of the current metric.")
    if jax.process_index() > 0:
        hosts.wait_for_first_host("directory initialization")
        return
    if conflict:
        directory.delete_outputs()
    if jax.process_count() == 1:
        remove_partial_files(directory.path)
    if stored and runs:
        current["config"] = resuming.omit_newer_keys(current["config"], stored["config"])
    kind = (stored or {}).get("device_kind") if runs else get_device_kind()
    current |= {"device_kind": kind, "base_config": base_name}
    directory.write_config(current, stored if runs else None, not all(done))
    write_json(directory.study, _build_header(plan, notes) | {"n_jobs": len(done)})
    hosts.announce_stage("directory initialization")


def _build_header(plan: Plan, notes: list[str]) -> dict[str, Any]:
    """Return the content of study.json: the fields of `StudyRecord` that are known before training."""
    trial_index = plan.trial_index
    arms = [
        ArmRecord(
            *(arm.name, arm.baseline, describe_arm(arm, plan.values), arm.sweep, arm.sweep_value),
            family=arm.family,
            trained_faults=sorted(kinds_in(arm.augment)),
            settings=arm.settings,
        )
        for arm in plan.arms.values()
    ]
    return {
        "title": plan.values["title"],
        "data_name": trial_index.name,
        "simulated": trial_index.layout.simulated,
        "protocol": plan.protocol,
        "sides": plan.sides,
        "metric": plan.metric,
        "class_names": trial_index.class_names,
        "ch_names": trial_index.layout.ch_names,
        "sfreq": trial_index.layout.sfreq,
        "window": [trial_index.layout.tmin, trial_index.layout.tmin + trial_index.layout.duration],
        "selection_seconds": plan.compute_selection_seconds(),
        "pooled": any(arm.train_on == "pooled" for arm in plan.arms.values()),
        "arms": [arm.to_state() for arm in arms],
        "notes": notes,
        "calibration": plan.calibration.build_summary(plan.arms.values(), plan.paradigm_options)
        if plan.calibration
        else {},
    }
