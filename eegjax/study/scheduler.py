"""Run tasks concurrently on this host's devices, with a progress bar, until they finish or are stopped."""

import contextlib
import dataclasses
import functools
import os
import queue
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from eegjax.training import Interrupted, Runtime
from eegjax.training.devices import use_devices
from eegjax.training.vectorized_runs import run_vectorized

MAX_RUNS_PER_CPU = 8


def list_device_slots(devices: Mapping[str, Any]) -> list[tuple[Any, ...]]:
    """Return one tuple of devices for each run or run group that may execute concurrently."""
    local = jax.local_devices()
    if devices["mode"] == "batch":
        return [tuple(local)]
    # A small network uses few cores, so a CPU gets one run per core by default.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    default_runs = max(1, min(cores, MAX_RUNS_PER_CPU) // len(local)) if local[0].platform == "cpu" else 1
    return [(device,) for _ in range(devices["runs_per_device"] or default_runs) for device in local]


def run_tasks[Task](
    tasks: Sequence[tuple[Task, int]],
    run: Callable[[Task, Runtime], None],
    slots: Sequence[tuple[Any, ...]],
    stop: threading.Event,
    show_progress: bool,
    groups: Sequence[tuple[Sequence[Task], int]] | None = None,
) -> None:
    """Run `tasks`, given as `(task, estimated_steps)`. An error in one stops the other tasks at a checkpoint.

    `groups` lists `(tasks, group_size)` for tasks that are vectorized in one slot. By default, tasks run separately.
    """
    group_queue: queue.SimpleQueue[tuple[Sequence[Task], int]] = queue.SimpleQueue()
    for group in groups or [([task], 1) for task, _ in tasks]:
        group_queue.put(group)
    step_counts = dict(tasks)
    total, progress_lock = sum(steps for _, steps in tasks), threading.Lock()
    bar = tqdm(total=total, desc="Training", unit="step", smoothing=0.02, mininterval=1, disable=not show_progress)

    def run_with_progress(task: Task, runtime: Runtime) -> None:
        remaining_steps = step_counts[task]

        def report_progress(steps: int) -> None:
            nonlocal remaining_steps
            with progress_lock:
                bar.update(min(steps, remaining_steps))
                remaining_steps -= min(steps, remaining_steps)

        run(task, dataclasses.replace(runtime, progress=report_progress))
        report_progress(remaining_steps)

    def run_worker(devices: tuple[Any, ...]) -> None:
        runtime = Runtime(devices=devices, stop=stop, sharing=slots.count(devices))
        with contextlib.suppress(queue.Empty, Interrupted), use_devices(devices):
            while not stop.is_set():
                group, group_size = group_queue.get_nowait()
                run_vectorized([functools.partial(run_with_progress, task) for task in group], runtime, group_size)

    # Idle BLAS threads busy-wait, which takes cores from concurrent runs.
    with bar, threadpool_limits(1 if len(slots) > 1 else None), ThreadPoolExecutor(len(slots)) as pool:
        workers = [pool.submit(run_worker, devices) for devices in slots]
        while True:
            # The timeout lets the signal handlers run.
            done, running = wait(workers, timeout=0.2, return_when=FIRST_EXCEPTION)
            if not running or any(worker.exception() for worker in done):
                break
        if running:
            stop.set()
    for worker in workers:
        worker.result()
    if stop.is_set():
        raise Interrupted
