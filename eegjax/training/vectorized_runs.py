"""Interleave several fits, so that their training tasks share one `vmap`-ed step.

A fit calls `train` without knowledge of other fits. Each fit therefore runs in its own thread, used as a coroutine: one
thread runs at a time, until it submits a `TrainingTask` or returns. Then the tasks are trained, and the fits resume.
"""

import dataclasses
import logging
import queue
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import jax

from eegjax.core.errors import InputError
from eegjax.training.devices import create_shard, get_memory_budget, use_devices
from eegjax.training.loop import TrainingResult, TrainingTask, compute_buffer_capacity, train_vectorized
from eegjax.training.program import estimate_step_bytes
from eegjax.training.runtime import Interrupted, Runtime

MAX_HOST_BYTES = 4 * 2**30
"""The approximate limit on the host memory of one run group."""
logger = logging.getLogger("eegjax")
_step_bytes_cache: dict[Hashable, int] = {}
_min_failed_sizes: dict[Hashable, int] = {}
"""For each task signature, the smallest group size that failed."""


def run_vectorized(fits: Sequence[Callable[[Runtime], None]], runtime: Runtime, group_size: int) -> None:
    """Call each of `fits` with a copy of `runtime` that vectorizes their training tasks, up to `group_size` at once."""
    if group_size == 1:
        for fit in fits:
            fit(runtime)
        return
    event_queue: queue.SimpleQueue[TrainingTask | Future[None]] = queue.SimpleQueue()
    pending: dict[TrainingTask, Future[TrainingResult]] = {}

    def submit_task(task: TrainingTask) -> TrainingResult:
        future = pending[task] = Future()
        event_queue.put(task)
        return future.result()

    def run_fit(fit: Callable[[Runtime], None]) -> None:
        with use_devices(runtime.devices):
            fit(dataclasses.replace(runtime, stack=submit_task))

    def wait_for_yield() -> None:
        if isinstance(event := event_queue.get(), Future):
            event.result()

    def train_pending() -> None:
        while pending:
            for task, result in train_in_groups(list(pending), group_size):
                pending.pop(task).set_result(result)
                wait_for_yield()

    with ThreadPoolExecutor(len(fits)) as pool:
        try:
            for fit in fits:
                if runtime.stopping:
                    raise Interrupted
                pool.submit(run_fit, fit).add_done_callback(event_queue.put)
                wait_for_yield()
                # Wavelet features or a large network can exceed the planned memory. Stacking doubles the arrays.
                if 2 * sum(task.nbytes for task in pending) > MAX_HOST_BYTES:
                    train_pending()
            train_pending()
        finally:
            for future in pending.values():
                future.set_exception(Interrupted())


def train_in_groups(tasks: Sequence[TrainingTask], group_size: int) -> Iterator[tuple[TrainingTask, TrainingResult]]:
    """Train `tasks` in groups of equal signature. Sizes are `group_size` halved repeatedly, to limit compilations."""
    by_signature = defaultdict(list)
    for task in tasks:
        by_signature[task.signature].append(task)
    for signature, remaining in by_signature.items():
        while remaining:
            size = _choose_group_size(remaining, group_size)
            try:
                results = train_vectorized(remaining[:size], size)
            except (Interrupted, OSError, InputError):
                raise
            except Exception as error:  # A device out of memory, or a user's layer without a vmap batching rule.
                if size == 1:
                    raise
                _min_failed_sizes[signature] = size
                cause = str(error).partition("\n")[0][:200]
                logger.warning("A vectorized group of %d runs failed (%s). Retrying with a smaller group.", size, cause)
                continue
            yield from zip(remaining, results, strict=False)
            remaining = remaining[size:]


def _choose_group_size(tasks: Sequence[TrainingTask], group_size: int) -> int:
    """Halve `group_size` while it exceeds the device's memory, has failed before, or its half holds all `tasks`."""
    first = tasks[0]
    budget = get_memory_budget(first.devices[0], first.runtime.sharing)
    failed_size = _min_failed_sizes.get(first.signature, group_size + 1)
    while group_size > 1:
        half = -(-group_size // 2)
        # A quarter of the device's memory is for the data, and another quarter for the steps.
        is_candidate = half < len(tasks) and group_size < failed_size
        if is_candidate and (budget is None or _estimate_group_bytes(tasks, group_size) <= 2 * budget):
            break
        group_size = half
    return group_size


def _estimate_group_bytes(tasks: Sequence[TrainingTask], group_size: int) -> int:
    """Estimate the device memory of a group of the first `group_size` tasks."""
    first, signature = tasks[0], tasks[0].signature
    if signature not in _step_bytes_cache:
        batch = {key: jax.ShapeDtypeStruct((first.batch_size, *x.shape[1:]), x.dtype) for key, x in first.data.items()}
        shard = create_shard(first.devices, first.runtime.dtype)
        _step_bytes_cache[signature] = estimate_step_bytes(first.step, first.state, batch, first.hyper, shard)
    capacity, _ = compute_buffer_capacity(tasks[:group_size])
    return group_size * (_step_bytes_cache[signature] + capacity * first.trial_bytes)
