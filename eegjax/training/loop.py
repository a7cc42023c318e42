"""The training loop of decoders and generators. Each dispatch runs many steps of one or several runs."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from eegjax.core.errors import DivergedError
from eegjax.training.checkpoints import Progress, restore_checkpoint, save_checkpoint
from eegjax.training.devices import get_memory_budget, replicate, select_batch_devices, unreplicate
from eegjax.training.program import Step, get_program
from eegjax.training.runtime import Interrupted, Runtime
from eegjax.training.tensorboard import CurveWriter

MAX_STEPS_PER_DISPATCH = 128
BUFFER_BYTES = 64 * 2**20
MAX_GROUP_BYTES = 4 * BUFFER_BYTES
"""When a run group's buffers exceed this size, their capacity is reduced towards the trial count."""
VALIDATION_LOSS = "validation_loss"
DISPATCH_SECONDS = 0.5
"""Long enough to hide the cost of a dispatch, short enough for the progress bar and Ctrl-C."""
DISPATCH_STEPS = 32
"""On a CPU, each dispatch maps its working memory again, which can take more than half as long as a step."""
PART_CHECKPOINT_SECONDS = 3.0

type Curves = dict[str, np.ndarray]
"""For each metric by name, `(points, 2)` rows of the step, counted from 1, and the value."""
type TrainingResult = tuple[Any, Curves] | DivergedError


@dataclass(frozen=True)
class EarlyStopping:
    """Settings that stop training when the validation loss stops decreasing. `train` then returns the best state.

    Attributes:
        loss: Computes the validation loss of a state, which it receives as NumPy arrays. Lower is better.
        every: The number of steps between validations. The last step is validated too.
        patience: The number of consecutive validations without improvement after which training stops.
    """

    loss: Callable[[Any], float]
    every: int
    patience: int


@dataclass(frozen=True, eq=False)
class TrainingTask:
    """The arguments of `train`."""

    step: Step
    state: Any
    data: Mapping[str, np.ndarray]
    hyper: Any
    steps: int
    batch_size: int
    seed: int
    runtime: Runtime = Runtime()
    early_stopping: EarlyStopping | None = None

    @property
    def devices(self) -> tuple[Any, ...]:
        return select_batch_devices(self.runtime.devices, self.batch_size)

    @property
    def n_trials(self) -> int:
        return len(next(iter(self.data.values())))

    @property
    def trial_bytes(self) -> int:
        return sum(array[0].nbytes for array in self.data.values())

    @functools.cached_property
    def nbytes(self) -> int:
        return sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves((self.state, dict(self.data))))

    @property
    def signature(self) -> Hashable:
        """A key that is equal for tasks that share compiled code, and can therefore be vectorized together."""
        leaves, structure = jax.tree.flatten((self.state, self.hyper, {name: x[0] for name, x in self.data.items()}))
        types = (jax.typeof(leaf) for leaf in leaves)
        return self.step, self.devices, self.runtime.dtype, self.batch_size, structure, *types


def train(
    step: Step,
    state: Any,
    data: Mapping[str, np.ndarray],
    hyper: Any,
    *,
    steps: int,
    batch_size: int,
    seed: int,
    runtime: Runtime = Runtime(),
    early_stopping: EarlyStopping | None = None,
) -> tuple[Any, Curves]:
    """Run `steps` updates on shuffled batches of `data`, in a compiled loop on the devices.

    The result depends on the seed alone: not on checkpoints, streaming or how steps are grouped into dispatches.

    Args:
        step: One update.
        state: The pytree of arrays to start from. A checkpoint in `runtime.checkpoint_dir` overrides it.
        data: Arrays `(trials, ...)` by name, with the same number of trials.
        hyper: A pytree that each step gets, such as a learning rate. New values cause no recompilation.
        steps: The total number of steps, including those restored from a checkpoint.
        batch_size: The trials per step. Shuffled epochs are concatenated, so it may exceed the trial count.
        seed: Sets the order of the trials and each step's key. From 0 to 2**32 - 1.
        runtime: The devices, checkpoints and progress reports.
        early_stopping: The criterion for stopping before `steps`. None disables early stopping.

    Returns:
        The last state as NumPy arrays, or with `early_stopping` the best one; and the curves of the step's metrics,
            with `validation_loss` among them if it stops early.

    Raises:
        DivergedError: A metric or the state stopped being finite.
        Interrupted: `runtime.stop` was set.

    Examples:
        >>> import dataclasses
        >>> import numpy as np
        >>> from eegjax.training import train
        >>> @dataclasses.dataclass(frozen=True)
        ... class FollowMean:
        ...     def __call__(self, mean, batch, key, index, rate, shard):
        ...         error = shard.mean(shard.take(batch["x"]).mean()) - mean
        ...         return mean + rate * error, {"loss": error**2}
        >>> data = {"x": np.arange(8, dtype=np.float32)}
        >>> mean, curves = train(FollowMean(), np.float32(0), data, np.float32(0.5), steps=20, batch_size=8, seed=0)
        >>> round(float(mean), 3), curves["loss"].shape
        (3.5, (20, 2))
    """
    task = TrainingTask(step, state, data, hyper, steps, batch_size, seed, runtime, early_stopping)
    result = runtime.stack(task) if runtime.stack else train_vectorized([task])[0]
    if isinstance(result, DivergedError):
        raise result
    return result


def train_vectorized(tasks: Sequence[TrainingTask], group_size: int | None = None) -> list[TrainingResult]:
    """Train `tasks`, which must have equal signatures, under one `vmap`. Each result equals that of a separate run.

    The group is padded to `group_size` with copies of the first task. Padded and finished runs are ignored.
    """
    first_task, group_size = tasks[0], group_size or len(tasks)
    devices, runtime = first_task.devices, first_task.runtime
    program = get_program(first_task.step, devices, runtime.dtype, group_size, first_task.signature)
    with contextlib.ExitStack() as exit_stack:
        runs = [_Run(task, exit_stack) for task in tasks]
        padded_runs = runs + runs[:1] * (group_size - len(runs))
        feeder = BatchFeeder([run.task for run in padded_runs])
        states = replicate(_stack_trees([jax.tree.map(np.array, run.progress.state) for run in padded_runs]), devices)
        hypers = replicate(_stack_trees([run.task.hyper for run in padded_runs]), devices)
        read_state = _create_run_reader(states, group_size)
        saved_at, count = time.monotonic(), 1
        while active := {run_index: run for run_index, run in enumerate(runs) if run.is_active}:
            if runtime.stopping or time.monotonic() - saved_at >= runtime.checkpoint_seconds:
                for run_index, run in enumerate(runs):
                    run.save_progress(functools.partial(read_state, run_index))
                saved_at = time.monotonic()
            if runtime.stopping:
                raise Interrupted
            max_steps = 1 if program.takes_single_steps else feeder.max_steps
            count = min(count, max_steps, *(run.steps_to_validation for run in active.values()))
            start_time = time.monotonic()
            buffer, plan = feeder.prepare_dispatch([run.progress.step for run in padded_runs], count)
            states, log = program.run_steps(states, buffer, hypers, replicate(plan, devices))
            read_state, read_log = _create_run_reader(states, group_size), _create_run_reader(log, group_size)
            run_logs = {run_index: read_log(run_index) for run_index in active}
            seconds = time.monotonic() - start_time
            for run_index, run in active.items():
                run.record_steps(count, run_logs[run_index], functools.partial(read_state, run_index))
            count = choose_steps_per_dispatch(max(seconds, 1e-4) / count)
    for run_index, run in enumerate(runs):
        max_unsaved_seconds = PART_CHECKPOINT_SECONDS if run.task.runtime.is_part else math.inf
        if time.monotonic() - saved_at >= min(run.task.runtime.checkpoint_seconds, max_unsaved_seconds):
            run.save_progress(functools.partial(read_state, run_index))
    return [run.get_result() for run in runs]


def _stack_trees(trees: Sequence[Any]) -> Any:
    """Stack `trees` along a new leading axis. A single tree is returned without that axis."""
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _create_run_reader(device_tree: Any, group_size: int) -> Callable[[int], Any]:
    """Return a function from a run index to that run's part of `device_tree`, which is fetched lazily and once."""
    fetch = functools.cache(lambda: unreplicate(device_tree))
    return lambda index: fetch() if group_size == 1 else jax.tree.map(lambda leaf: np.array(leaf[index]), fetch())


class _Run:
    """The host-side state of one run: its curves, validation, checkpoints and result."""

    def __init__(self, task: TrainingTask, exit_stack: contextlib.ExitStack) -> None:
        runtime, self.task = task.runtime, task
        restored = restore_checkpoint(runtime.checkpoint_dir, task.state)
        self.progress = restored or Progress(0, jax.tree.map(np.asarray, task.state), None, {})
        self._saved_step = self.progress.step
        self._failure: DivergedError | None = None
        self._report_progress = runtime.progress or (lambda steps: None)
        self._report_progress(self.progress.step)
        self._writer = exit_stack.enter_context(CurveWriter(runtime.log_dir, task.steps, self.progress.step))

    @property
    def is_active(self) -> bool:
        if self._failure or self.progress.step >= self.task.steps:
            return False
        return not _should_stop_early(self.progress, self.task.early_stopping)

    @property
    def steps_to_validation(self) -> int:
        remaining, stopping = self.task.steps - self.progress.step, self.task.early_stopping
        return min(remaining, stopping.every - self.progress.step % stopping.every) if stopping else remaining

    def record_steps(self, count: int, log: Mapping[str, np.ndarray], get_state: Callable[[], Any]) -> None:
        """Record `count` more steps with the metrics in `log`. `get_state` returns the state after them."""
        progress, stopping = self.progress, self.task.early_stopping
        is_validation_step = count == self.steps_to_validation
        try:
            points = _build_curve_points(log, progress.step, count)
            progress.step += count
            if stopping and is_validation_step:
                points |= _validate_state(progress, get_state(), stopping)
        except DivergedError as error:
            self._failure = error
            return
        progress.append_points(points)
        self._writer.write_points(points)
        self._report_progress(count)
        if not self.is_active:
            progress.state = get_state()

    def save_progress(self, get_state: Callable[[], Any]) -> None:
        directory = self.task.runtime.checkpoint_dir
        if directory is not None and self.progress.step > self._saved_step and not self._failure:
            if self.is_active:
                self.progress.state = get_state()
            save_checkpoint(directory, self.progress)
            self._saved_step = self.progress.step

    def get_result(self) -> TrainingResult:
        if self._failure:
            return self._failure
        progress = self.progress
        self._report_progress(self.task.steps - progress.step)
        final_state = progress.state if progress.best_state is None else progress.best_state
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(final_state)):
            return DivergedError(f"the weights were not finite after step {progress.step}. Lower learning_rate.")
        return final_state, progress.curves


def _build_curve_points(log: Mapping[str, np.ndarray], first_step: int, count: int) -> Curves:
    steps = first_step + 1 + np.arange(count)
    for name, values in log.items():
        finite = np.isfinite(values[:count])
        if not finite.all():
            index = int(np.argmin(finite))
            raise DivergedError(f"the {name} became {values[index]} at step {steps[index]}. Lower learning_rate.")
    return {name: np.column_stack([steps, values[:count]]) for name, values in log.items()}


def _validate_state(progress: Progress, state: Any, early_stopping: EarlyStopping) -> Curves:
    points = _build_curve_points({VALIDATION_LOSS: np.array([early_stopping.loss(state)])}, progress.step - 1, 1)
    previous_points = progress.curves.get(VALIDATION_LOSS)
    if previous_points is None or points[VALIDATION_LOSS][0, 1] < previous_points[:, 1].min():
        progress.best_state = state
    return points


def _should_stop_early(progress: Progress, early_stopping: EarlyStopping | None) -> bool:
    if early_stopping is None or VALIDATION_LOSS not in progress.curves:
        return False
    losses = progress.curves[VALIDATION_LOSS][:, 1]
    return len(losses) - 1 - int(np.argmin(losses)) >= early_stopping.patience


def choose_steps_per_dispatch(step_seconds: float) -> int:
    """Return the steps that fit in `DISPATCH_SECONDS`, or in up to 4 times that to reach `DISPATCH_STEPS`."""
    target_steps = DISPATCH_SECONDS / step_seconds
    return math.ceil(max(target_steps, min(DISPATCH_STEPS, 4 * target_steps)))


def compute_batch_indices(n_trials: int, batch_size: int, seed: int, first_step: int, steps: int) -> np.ndarray:
    """Return `(steps, batch_size)` trial indices from concatenated shuffled epochs, starting at `first_step`."""
    start, stop = first_step * batch_size, (first_step + steps) * batch_size
    epochs = range(start // n_trials, (stop - 1) // n_trials + 1)
    order = np.concatenate([np.random.default_rng([seed, epoch]).permutation(n_trials) for epoch in epochs])
    return order[start % n_trials :][: stop - start].reshape(steps, batch_size)


class BatchFeeder:
    """Supplies training data: resident on the device if it fits, and otherwise streamed with each dispatch."""

    def __init__(self, tasks: Sequence[TrainingTask]) -> None:
        self._tasks, self._devices = tasks, tasks[0].devices
        self._capacity, self.is_streamed = compute_buffer_capacity(tasks)
        self.max_steps = MAX_STEPS_PER_DISPATCH
        if self.is_streamed:
            self.max_steps = min(self.max_steps, self._capacity // tasks[0].batch_size)
        else:
            self._resident = self._build_buffer([np.arange(task.n_trials) for task in tasks])

    def prepare_dispatch(self, first_steps: Sequence[int], steps: int) -> tuple[Any, dict[str, Any]]:
        """Return the device buffer, and the plan: each step's rows in the buffer, the first step and the seed."""
        trial_indices, plans = [], []
        for task, first_step in zip(self._tasks, first_steps, strict=True):
            indices = compute_batch_indices(task.n_trials, task.batch_size, task.seed, first_step, steps)
            rows = np.zeros((MAX_STEPS_PER_DISPATCH, task.batch_size), np.int32)
            rows[:steps] = np.arange(indices.size).reshape(indices.shape) if self.is_streamed else indices
            trial_indices.append(indices.ravel())
            plans.append({"rows": rows, "first": np.int32(first_step), "seed": np.uint32(task.seed)})
        buffer = self._build_buffer(trial_indices) if self.is_streamed else self._resident
        return buffer, _stack_trees(plans) | {"count": np.int32(steps)}

    def _build_buffer(self, trial_indices: Sequence[np.ndarray]) -> Any:
        buffer = {}
        for name, example in self._tasks[0].data.items():
            run_buffers = _allocate_zeros((len(trial_indices), self._capacity, *example.shape[1:]), example.dtype)
            for run_buffer, task, indices in zip(run_buffers, self._tasks, trial_indices, strict=True):
                np.take(task.data[name], indices, axis=0, out=run_buffer[: len(indices)], mode="clip")
            buffer[name] = run_buffers if len(run_buffers) > 1 else run_buffers[0]
        return replicate(buffer, self._devices)


def compute_buffer_capacity(tasks: Sequence[TrainingTask]) -> tuple[int, bool]:
    """Return the number of trials that the device buffer holds per task, and whether the data is streamed.

    Capacities differ by factors of four, up to the limit, so that most trial counts share a compilation.
    """
    first_task, n_trials = tasks[0], max(task.n_trials for task in tasks)
    limit, trial_bytes = first_task.runtime.device_bytes, first_task.trial_bytes
    if limit is None:
        limit = get_memory_budget(first_task.devices[0], first_task.runtime.sharing) or BUFFER_BYTES
    capacity = default_capacity = max(first_task.batch_size, min(BUFFER_BYTES, limit) // trial_bytes)
    max_capacity = max(default_capacity, limit // trial_bytes)
    if n_trials > max_capacity:
        return default_capacity, True
    while capacity < n_trials:
        capacity = min(4 * capacity, max_capacity)
    while len(tasks) > 1 and len(tasks) * capacity * trial_bytes > MAX_GROUP_BYTES and capacity // 4 >= n_trials:
        capacity //= 4
    return capacity, False


def _allocate_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Allocate 64-byte aligned zeros. A CPU device uses them without a copy, so unwritten rows use no memory."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.zeros(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)
