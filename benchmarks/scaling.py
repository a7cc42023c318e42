"""Measure how a study's time and peak memory grow with ten times the trials, and ten times the subjects.

    python -m benchmarks.scaling

Each size is a full command on files of noise (22 channels, 4 s at 250 Hz), after a run that fills the compile cache.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.timing import format_table
from eegjax.data import from_arrays
from eegjax.data.leakage import TrialMetadata, describe_order_confounds, describe_overlaps
from eegjax.data.overlaps import OverlapFinder

SIZES = {"warm-up": (1, 200), "base": (2, 200), "ten times the trials": (2, 2000), "ten times the subjects": (20, 200)}
FLAGS = ["--config=custom", "--config.model=eegnet", "--config.arms=recombination"]
FLAGS += ["--config.num_seeds=1", "--config.train.steps=50"]
LAUNCH = Path(__file__).parents[1] / "launch.py"


def measure_study(n_subjects: int, n_trials: int) -> tuple[float, float]:
    """Return the seconds and the peak memory in megabytes of one study."""
    rng, rows = np.random.default_rng(0), np.arange(n_trials // 2)
    with tempfile.TemporaryDirectory() as temp_directory:
        data = Path(temp_directory, "data")
        data.mkdir()
        for subject, session in np.ndindex(n_subjects, 2):
            x = rng.standard_normal((len(rows), 22, 1000), np.float32)
            np.savez(data / f"sub-{subject + 1}_ses-{session + 1}.npz", x=x, y=rows % 2, sfreq=250.0)
        command = [sys.executable, LAUNCH, *FLAGS, f"--config.data.path={data}", f"--workdir={temp_directory}/run"]
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
        return time.perf_counter() - start, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def time_leakage_checks(n_subjects: int, n_trials: int) -> float:
    """Return the CPU seconds of the near-duplicate and class-order checks, at the studies' sampling rate."""
    rng, rows, finder, parts, seconds = np.random.default_rng(0), np.arange(n_trials), OverlapFinder(), [], 0.0
    for subject in range(n_subjects):
        x = rng.standard_normal((n_trials, 22, 512), np.float32)
        trials = from_arrays(x, rows % 2, 128.0, subject=subject, session=2 * rows // n_trials)
        start = time.process_time()
        finder.add_trials(trials)
        parts.append(TrialMetadata.from_trials(trials))
        seconds += time.process_time() - start
    start, metadata = time.process_time(), TrialMetadata.from_parts(parts)
    if notes := [*describe_overlaps(metadata, finder.compute_overlaps()), *describe_order_confounds(metadata)]:
        raise RuntimeError(f"Expected no leakage warnings on noise; got {notes}")
    return seconds + time.process_time() - start


def time_start_up(*args: str | Path) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *args], check=True, capture_output=True)
    return time.perf_counter() - start


def main(argv: Sequence[str] | None = None) -> None:
    results = {name: measure_study(*size) for name, size in SIZES.items()}
    del results["warm-up"]
    base_seconds, base_memory = results["base"]
    rows = []
    for name, (elapsed, peak) in results.items():
        times = [f"{elapsed:.1f}", f"{elapsed / base_seconds:.1f}"]
        rows.append([name, *map(str, SIZES[name]), *times, f"{peak:.0f}", f"{peak / base_memory:.2f}"])
    print(format_table(["Size", "Subjects", "Trials each", "Seconds", "Times base", "Peak MB", "Times base"], rows))
    # After the commands, since a child's peak memory starts from its parent's.
    checks = {name: time_leakage_checks(*size) for name, size in SIZES.items()}
    rows = [
        [name, f"{checks[name]:.2f}", f"{checks[name] / checks['base']:.1f}", f"{checks[name] / elapsed:.1%}"]
        for name, (elapsed, _) in results.items()
    ]
    print("\n" + format_table(["Checks for leaks", "CPU seconds", "Times base", "Share of the study"], rows))
    import_seconds, help_seconds = time_start_up("-c", "import eegjax"), time_start_up(LAUNCH, "--help")
    print(f"\nimport eegjax: {import_seconds:.2f} s. eegjax --help: {help_seconds:.2f} s.")


if __name__ == "__main__":
    main()
