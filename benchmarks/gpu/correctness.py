"""Run the device check, the quickstart, a generator, a stack of runs, and a kill and resume, in parallel processes."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.gpu.settings import ROOT, Settings
from benchmarks.study import build_study_command
from benchmarks.timing import count_threads

CHECK_SCRIPT = "import sys; from eegjax.cli.check import check_devices; sys.exit(not check_devices(selection={!r}))"
MAX_STACK_DIFFERENCE = 0.02
"""Between the probabilities of stacked and single runs. Training magnifies their different rounding."""

type Result = tuple[bool, str]
"""Whether a check passed, and its measured value."""


def check_correctness(settings: Settings) -> bool:
    append_row = settings.start_table("correctness", ["Check", "Result", "Measured", "Seconds"])
    shard_count = max(1, count_threads() - 4)
    checks: dict[str, Callable[[Path], Result]] = {
        "kill and resume": functools.partial(_check_resume, settings),
        "stack of runs": functools.partial(_check_stack, settings),
    }
    if not settings.is_tiny:
        checks |= {"quickstart": _check_quickstart, "generator": _check_generator}
    for index in range(shard_count):
        selection = slice(index, shard_count if settings.is_tiny else None, shard_count)
        checks[f"--mode=check, shard {index + 1} of {shard_count}"] = functools.partial(_check_shard, selection)

    def run_check(name: str) -> bool:
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as scratch:
            try:
                passed, measured = checks[name](Path(scratch))
            except subprocess.CalledProcessError as error:
                passed, measured = False, f"exit status {error.returncode}"
            with (settings.output_directory / "correctness.log").open("a", encoding="utf-8") as log:
                log.write(f"## {name}\n{Path(scratch, 'log').read_text(encoding='utf-8')}\n")
        append_row([name, "passed" if passed else "FAILED", measured, f"{time.perf_counter() - start:.0f}"])
        return passed

    with ThreadPoolExecutor(count_threads()) as pool:
        return all(list(pool.map(run_check, checks)))


def _start_process(command: Sequence[str], scratch: Path, **environment: str) -> subprocess.Popen[bytes]:
    with (scratch / "log").open("ab") as log:
        return subprocess.Popen(command, stdout=log, stderr=log, cwd=ROOT, env=os.environ | environment)


def _run_process(command: Sequence[str], scratch: Path, **environment: str) -> None:
    if status := _start_process(command, scratch, **environment).wait():
        raise subprocess.CalledProcessError(status, command)


def _build_config(steps: int, **values: Any) -> Mapping[str, Any]:
    return {
        "data": {"dataset": "simulated", "dataset_options": {"n_subjects": 1, "n_channels": 4, "effect": 2.0}},
        "model": "shallow_convnet",
        "train": {"steps": steps, "batch_size": 16},
        "arms": ["none"],
        "num_seeds": 4,
        "reference": {"enabled": False},
        "faults": {"enabled": False},
        "explain": [],
        "paper_figures": False,
        **values,
    }


def _compute_max_difference(first_workdir: Path, second_workdir: Path) -> float:
    """Return the largest difference between two studies' predicted probabilities."""
    from eegjax.study.results import load_study

    first, second = (np.stack([run.proba for run in load_study(path).runs]) for path in (first_workdir, second_workdir))
    return float(np.abs(first - second).max())


def _check_shard(selection: slice, scratch: Path) -> Result:
    _run_process([sys.executable, "-c", CHECK_SCRIPT.format(selection)], scratch)
    return True, "see correctness.log"


def _check_quickstart(scratch: Path) -> Result:
    _run_process([sys.executable, "launch.py", "--config=quickstart", f"--workdir={scratch / 'run'}"], scratch)
    table = np.genfromtxt(scratch / "run/results.csv", delimiter=",", names=True, usecols="accuracy")
    return table["accuracy"].mean() > 0.6, f"mean accuracy {table['accuracy'].mean():.3f}, chance 0.5"


def _check_generator(scratch: Path) -> Result:
    """Train a decoder on a generator's trials alone, and test it on the simulator's."""
    arm = {"name": "synthetic", "synthetic": {"generator": "wgan_gp", "use": "alone"}}
    _run_process(build_study_command(_build_config(200, arms=["none", arm], num_seeds=1), scratch / "run"), scratch)
    real, synthetic = np.genfromtxt(scratch / "run/results.csv", delimiter=",", names=True)["accuracy"]
    return synthetic > 0.7, f"accuracy {synthetic:.3f} from synthetic trials, {real:.3f} from real ones"


def _check_stack(settings: Settings, scratch: Path) -> Result:
    for width in (1, 4):
        config = _build_config(5 if settings.is_tiny else 50, devices={"stack": width})
        _run_process(build_study_command(config, scratch / f"width{width}"), scratch)
    difference = _compute_max_difference(scratch / "width1", scratch / "width4")
    return difference <= MAX_STACK_DIFFERENCE, f"probabilities differ by {difference:.1e}"


def _check_resume(settings: Settings, scratch: Path) -> Result:
    """Kill a study after its first checkpoint. With deterministic kernels, it must end as an uninterrupted one does."""
    config = _build_config(300 if settings.is_tiny else 2000, num_seeds=2, checkpoint_seconds=0.1)
    environment = {"XLA_FLAGS": "--xla_gpu_deterministic_ops=true"}
    process = _start_process(command := build_study_command(config, scratch / "killed"), scratch, **environment)
    while process.poll() is None and not any(scratch.glob("killed/checkpoints/*/*/*/[0-9]*/checkpoint.json")):
        time.sleep(0.01)
    process.kill()
    if process.wait() >= 0:
        return False, f"the study ended with status {process.returncode} before its first checkpoint"
    _run_process(command, scratch, **environment)
    _run_process(build_study_command(config, scratch / "uninterrupted"), scratch, **environment)
    difference = _compute_max_difference(scratch / "killed", scratch / "uninterrupted")
    return difference == 0, f"probabilities differ by {difference:.1e}"
