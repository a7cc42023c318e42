"""Time a training step beside braindecode's, and in stacks of runs.

A step's time is the difference between a long and a short training, over the difference in steps. It includes the
batch's selection, the optimizer and the training loop's work on the host.
"""

import functools
import json
import statistics
from typing import NamedTuple

import numpy as np

from benchmarks.gpu.settings import PEER_SCRIPT, Settings
from benchmarks.timing import run_peer, time_call

CLASS_COUNT = 4
ROUND_COUNT = 3
ROUND_SECONDS = 0.5


class Case(NamedTuple):
    network: str
    peer_network: str
    shape: tuple[int, int, int]
    sfreq: float
    """The rate at which our durations equal braindecode's sizes in samples."""


MAIN_CASES = (
    Case("shallow_convnet", "ShallowFBCSPNet", (64, 22, 1000), 250.0),
    Case("eegnet", "EEGNet", (64, 22, 1000), 128.0),
    Case("atcnet", "ATCNet", (64, 22, 1000), 250.0),
)
SMALL_CASE = Case("eegnet", "EEGNet", (64, 3, 500), 128.0)
TINY_CASE = Case("shallow_convnet", "ShallowFBCSPNet", (4, 2, 128), 250.0)


def time_steps(settings: Settings) -> bool:
    cases, dtypes = ([TINY_CASE] if settings.is_tiny else MAIN_CASES), ("float32", "tensorfloat32")
    header = ["Network", "Batch", "dtype", "eegjax, ms", "Compilation, s"]
    header += ["Peer eager, ms", "Peer graph, ms", "Times faster than graph"] if settings.peer_python else []
    append_row = settings.start_table("steps", header)
    request = json.dumps([[case.peer_network, *case.shape, case.sfreq] for case in cases])
    peer_times = run_peer(settings.peer_python, PEER_SCRIPT, "steps", request) if settings.peer_python else []
    for index, case in enumerate(cases):
        for dtype in dtypes:
            step_seconds, compile_seconds = _measure_step(case, dtype, 1)
            row = [case.network, _format_shape(case), dtype, f"{1e3 * step_seconds:.3f}", f"{compile_seconds:.1f}"]
            if peer_times:
                eager, graph = peer_times[index]
                row += [f"{1e3 * eager:.3f}", f"{1e3 * graph:.3f}", f"{graph / step_seconds:.1f}"]
            append_row(row)
    return True


def time_stacks(settings: Settings) -> bool:
    plan = {TINY_CASE: (1, 2)} if settings.is_tiny else {SMALL_CASE: (1, 16, 256)} | dict.fromkeys(MAIN_CASES, (1, 16))
    append_row = settings.start_table("stacks", ["Network", "Batch", "Runs", "ms per run and step", "Compilation, s"])
    for case, widths in plan.items():
        for width in widths:
            step_seconds, compile_seconds = _measure_step(case, "float32", width)
            times = f"{1e3 * step_seconds / width:.3f}", f"{compile_seconds:.1f}"
            append_row([case.network, _format_shape(case), str(width), *times])
    return True


def _format_shape(case: Case) -> str:
    return " x ".join(map(str, case.shape))


@functools.cache
def _measure_step(case: Case, dtype: str, width: int) -> tuple[float, float]:
    """Return the seconds of one step of `width` stacked runs, and those of its compilation."""
    from eegjax.training import Runtime, classifier
    from eegjax.training.loop import TrainingTask, train_vectorized

    batch_size, *trial_shape = case.shape
    step = classifier.ClassifierStep(classifier.Architecture.from_spec(case.network, CLASS_COUNT, case.sfreq), "adamw")
    state = step.init_state(classifier.initialize_variables(step.architecture, tuple(trial_shape), 0))
    x = np.random.default_rng(0).standard_normal((4 * batch_size, *trial_shape), np.float32)
    data = {"x": x, "y": np.eye(CLASS_COUNT, dtype=np.float32)[np.arange(len(x)) % CLASS_COUNT]}
    hyper = classifier.build_hyperparameters(classifier.TrainSettings(), 10**4, None, data["y"])

    def time_training(step_count: int) -> float:
        runtime = Runtime(dtype=dtype)
        tasks = [TrainingTask(step, state, data, hyper, step_count, batch_size, seed, runtime) for seed in range(width)]
        return time_call(lambda: train_vectorized(tasks))

    def time_step(step_count: int) -> float:
        return (time_training(2 + step_count) - time_training(2)) / step_count

    compile_seconds = time_training(2) - time_training(2)
    step_count = max(64, round(ROUND_SECONDS / max(time_step(64), 1e-4)))
    step_seconds = statistics.median(time_step(step_count) for _ in range(ROUND_COUNT))
    return step_seconds, compile_seconds
