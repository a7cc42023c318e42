"""Partition a study's jobs into groups that are trained under one `vmap`."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from eegjax.core.digests import to_canonical_json
from eegjax.study.plan import Job, Plan
from eegjax.training.vectorized_runs import MAX_HOST_BYTES

MAX_RUNS_PER_HOST = 256
"""Each active run needs a thread and an open file."""


def plan_run_groups(plan: Plan, jobs: Sequence[Job], slots: Sequence[tuple[Any, ...]]) -> list[tuple[list[Job], int]]:
    """Return `(jobs, group_size)` for each run group, ordered by the group's first job.

    Groups are predicted from the config. Jobs whose training tasks differ in shape are separated at run time.
    """
    requested_size = plan.values["devices"]["stack"]
    if requested_size == 1 or (not requested_size and slots[0][0].platform == "cpu"):
        return [([job], 1) for job in jobs]
    jobs_by_key = defaultdict(list)
    for job in jobs:
        jobs_by_key[_compute_group_key(plan, job) if _is_vectorizable(plan, job) else job].append(job)
    # Limit the group size so that every slot receives a group.
    jobs_per_slot = math.ceil(sum(_is_vectorizable(plan, job) for job in jobs) / len(slots))
    groups = []
    for group in jobs_by_key.values():
        memory_capacity = MAX_HOST_BYTES // max(_estimate_host_bytes(plan, job) for job in group)
        max_size = requested_size or max(1, min(jobs_per_slot, memory_capacity, MAX_RUNS_PER_HOST // len(slots)))
        size = math.ceil(len(group) / math.ceil(len(group) / max_size))
        groups += [(group[start : start + size], size) for start in range(0, len(group), size)]
    job_indices = {job: index for index, job in enumerate(jobs)}
    return sorted(groups, key=lambda group: job_indices[group[0][0]])


def _is_vectorizable(plan: Plan, job: Job) -> bool:
    """Return whether `job` trains a fixed network. `auto` and searches train many, and a duplicate rotation none."""
    arm = plan.arms[job.arm]
    if job.is_reference or arm.is_auto or arm.search or arm.is_non_neural:
        return False
    if plan.calibration is None or job.subject is None:
        return True
    return plan.calibration.find_equivalent_fold(job.subject, job.fold, arm.trials_per_class) == job.fold


def _compute_group_key(plan: Plan, job: Job) -> str:
    arm = plan.arms[job.arm]
    settings = [arm.train[key] for key in ("steps", "batch_size", "optimizer")]
    stages = [
        bool(arm.train["validation_fraction"]),
        bool(arm.pretrain or (arm.synthetic or {}).get("use") == "pretrain"),
    ]
    augment = "copies" if arm.train["copies"] else _strip_numbers(arm.augment)
    return to_canonical_json([arm.model, arm.preprocess, augment, settings, stages])


def _strip_numbers(spec: Any) -> Any:
    """Remove the numeric options from `spec`. Most are augmentation strengths, which are run-time values."""
    if isinstance(spec, Mapping):
        options = {key: _strip_numbers(value) for key, value in spec.items() if not isinstance(value, int | float)}
        return options["name"] if options.keys() == {"name"} else options
    return [_strip_numbers(part) for part in spec] if isinstance(spec, list | tuple) else spec


def _estimate_host_bytes(plan: Plan, job: Job) -> int:
    """Estimate the host memory of `job`: its test trials, and its training trials raw, preprocessed and buffered."""
    arm = plan.arms[job.arm]
    n_train = sum(
        len(rows) for source in (arm.train_on, arm.pretrain) if source for _, rows in plan.get_rows(job, source)
    )
    if arm.synthetic:
        n_train += (arm.synthetic["count"] or 0) * len(plan.trial_index.class_names) or arm.synthetic["ratio"] * n_train
    count = 3 * n_train * (1 + arm.train["copies"]) + sum(len(rows) for _, rows in plan.get_test_rows(job))
    return max(1, math.ceil(4 * count * math.prod(plan.trial_index.layout.x.shape[1:])))
