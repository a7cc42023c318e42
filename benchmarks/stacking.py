"""Stacked against single runs: the time of a step, and a study's time and peak memory against its number of runs.

    python -m benchmarks.stacking [--width 16] [--only steps|studies]

It runs on JAX's first device, on noise. Times are CPU time on a CPU, and wall-clock time on an accelerator.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.timing import compute_speedup, format_table

CASES = [
    *((name, (32, 3, 128)) for name in ("fcnet", "shallow_convnet", "eegnet", "atcnet", "filterbank_net", "lstm")),
    *((name, (64, 22, 512)) for name in ("shallow_convnet", "eegnet")),
]
"""Networks, and their batches at 128 Hz."""
ROUNDS = 3
ROUND_SECONDS = 0.5
SEEDS = 4
SUBJECTS = (4, 16, 40)
LAUNCH = Path(__file__).parents[1] / "launch.py"
CONFIG = """
def get_config():
    train = {"steps": 20, "batch_size": 32}
    return {"model": "eegnet", "train": train, "explain": [], "reference": {"enabled": False}, "num_seeds": %d}
"""


def measure_step_row(name: str, shape: tuple[int, int, int], width: int) -> list[str]:
    import jax

    from eegjax import augment
    from eegjax.training import classifier
    from eegjax.training.loop import TrainingTask, train_vectorized

    clock = time.process_time if jax.default_backend() == "cpu" else time.perf_counter
    step = classifier.ClassifierStep(classifier.Architecture.from_spec(name, 2, 128.0), "adamw")
    state = step.init_state(classifier.initialize_variables(step.architecture, shape[1:], 0))
    x = np.random.default_rng(0).standard_normal((2 * shape[0], *shape[1:]), np.float32)
    data = {"x": x, "y": np.eye(2, dtype=np.float32)[np.arange(len(x)) % 2]}
    policy = augment.build("gaussian_noise", sfreq=128.0, shape=shape[1:])
    hyper = classifier.build_hyperparameters(classifier.TrainSettings(), 10**4, policy, data["y"])

    def time_training(count: int, steps: int) -> float:
        start = clock()
        train_vectorized([TrainingTask(step, state, data, hyper, steps, shape[0], seed) for seed in range(count)])
        return clock() - start

    def time_step(count: int, steps: int) -> float:
        """Return the seconds per run and step, without setup and teardown."""
        return (time_training(count, 1 + steps) - time_training(count, 1)) / (count * steps)

    compile_seconds = [time_training(count, 1) for count in (1, width)]
    steps = {count: max(2, round(ROUND_SECONDS / time_training(count, 3) * 3)) for count in (1, width)}
    single, stacked = zip(*([time_step(*size) for size in steps.items()] for _ in range(ROUNDS)), strict=True)
    times = (f"{1e3 * np.median(rounds):.2f}" for rounds in (single, stacked))
    return [
        name,
        " by ".join(map(str, shape)),
        *times,
        f"{compute_speedup(stacked, single):.2f}",
        "{:.1f}, {:.1f}".format(*compile_seconds),
    ]


def measure_study(n_subjects: int, width: int) -> tuple[float, float, float]:
    """Return the wall-clock seconds, CPU seconds and peak megabytes of the whole command."""
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        config, data = Path(scratch, "config.py"), Path(scratch, "data")
        config.write_text(CONFIG % SEEDS)
        data.mkdir()
        for subject, session in np.ndindex(n_subjects, 2):
            x = rng.standard_normal((100, 8, 256), np.float32)
            np.savez(data / f"sub-{subject + 1}_ses-{session + 1}.npz", x=x, y=np.arange(100) % 2, sfreq=128.0)
        flags = [f"--config={config}", f"--config.data.path={data}", f"--config.devices.stack={width}"]
        command = [sys.executable, LAUNCH, *flags, f"--workdir={scratch}/run"]
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
        peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--width", type=int, default=16, help="the runs in a stack, at least 2")
    parser.add_argument("--only", choices=("steps", "studies"))
    arguments = parser.parse_args(argv)
    if (width := arguments.width) < 2:
        parser.error("--width must be at least 2")
    # The commands come first: a child's peak memory starts from its parent's, and one process holds an accelerator.
    if arguments.only != "steps":
        for group_size in (1, width):
            measure_study(SUBJECTS[0], group_size)  # Fills the compilation cache.
        rows = [
            [
                str(count * SEEDS),
                *(
                    f"{a:.0f}, {b:.0f}"
                    for a, b in zip(measure_study(count, 1), measure_study(count, width), strict=True)
                ),
            ]
            for count in SUBJECTS
        ]
        print(
            format_table(["Runs", "Seconds: single, stacked", "CPU seconds", "Peak MB"], rows), end="\n\n", flush=True
        )
    if arguments.only != "studies":
        header = [
            "Network",
            "Batch",
            "Single, ms a run's step",
            "Stacked",
            "Times faster",
            "Compiling, s: single, stacked",
        ]
        print(format_table(header, [measure_step_row(name, shape, width) for name, shape in CASES]))


if __name__ == "__main__":
    main()
