"""Time a full study from a cold start, against the same study in braindecode.

    python -m benchmarks.study --peer-python PEER/bin/python [--model eegnet] [--steps 500] [--bare]

The motor imagery task: 5 subjects x 3 arms x 2 seeds, on the files in $EEGJAX_TEST_DATA/bci_iv_2b. Our time is
the whole command with an empty compilation cache: imports, reading, compiling, training, the guard, scores under
artifacts, classical references, the report and the paper directory. The peer gets trials that are already read and
preprocessed, and only trains and predicts. `--bare` times ours again without the extras that a config can turn off.
"""

import argparse
import csv
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import eegjax
from benchmarks.tasks import TASKS, get_data_options
from benchmarks.timing import count_threads, format_table, run_peer, time_call

ARMS = ("none", "gaussian_noise", "segment_recombination")
SEEDS = 2
BARE = {
    **dict.fromkeys(("guard", "paper_figures", "tensorboard", "save_models"), False),
    **{"faults": {"enabled": False}, "reference": {"enabled": False}, "explain": []},
}
LAUNCH = Path(__file__).parents[1] / "launch.py"


def build_study_command(config: Mapping[str, Any], workdir: Path) -> list[str]:
    """Write `config` beside `workdir`, and return the command that runs it."""
    path = workdir.with_suffix(".py")
    path.write_text(f"def get_config():\n    return {config!r}\n", encoding="utf-8")
    return [sys.executable, str(LAUNCH), f"--config={path}", f"--workdir={workdir}"]


def time_cold_study(config: Mapping[str, Any], workdir: Path) -> tuple[float, list[dict[str, str]]]:
    """Return the command's seconds with an empty compilation cache, and the rows of its results.csv."""
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    environment["EEGJAX_CACHE"] = str(workdir.with_suffix(".cache"))
    command = build_study_command(config, workdir)
    elapsed = time_call(lambda: subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL))
    return elapsed, list(csv.DictReader((workdir / "results.csv").read_text(encoding="utf-8").splitlines()))


def run_eegjax(directory: Path, model: str, steps: int, **settings: Any) -> tuple[float, dict[str, float]]:
    config = {
        "data": get_data_options(TASKS["imagery"]) | {"resample": 125.0},
        "model": model,
        "train": {"steps": steps, "batch_size": 64},
        "arms": list(ARMS),
        "num_seeds": SEEDS,
        **settings,
    }
    elapsed, rows = time_cold_study(config, directory)
    return elapsed, {arm: float(np.mean([float(row["accuracy"]) for row in rows if row["arm"] == arm])) for arm in ARMS}


def run_braindecode(directory: Path, python: Path, model: str, steps: int) -> tuple[float, dict[str, float]]:
    trials = eegjax.read(**get_data_options(TASKS["imagery"]), resample=125.0)
    x = np.empty_like(trials.x)
    for subject in np.unique(trials.subject):
        is_subject = trials.subject == subject
        train_x = trials.x[is_subject & ~trials.is_test]
        pipeline, _ = eegjax.signal.fit_pipeline("standardize", train_x, sfreq=trials.sfreq)
        x[is_subject] = pipeline(trials.x[is_subject])
    np.savez(directory / "trials.npz", x=x, y=trials.y, subject=trials.subject, is_test=trials.is_test)
    scores: list[Any] = []
    script = Path(__file__).with_name("study_peer.py")
    elapsed = time_call(lambda: scores.append(run_peer(python, script, directory / "trials.npz", model, steps, SEEDS)))
    return elapsed, scores[0]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--peer-python", type=Path, help="a Python with torch and braindecode; else only ours is timed")
    parser.add_argument("--model", choices=["eegnet", "shallow_convnet"], default="eegnet")
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--bare", action="store_true")
    args = parser.parse_args(argv)
    with tempfile.TemporaryDirectory() as temp_directory:
        results = {"eegjax": run_eegjax(Path(temp_directory, "whole"), args.model, args.steps)}
        if args.bare:
            results["eegjax, bare"] = run_eegjax(Path(temp_directory, "bare"), args.model, args.steps, **BARE)
        if args.peer_python:
            results["braindecode"] = run_braindecode(Path(temp_directory), args.peer_python, args.model, args.steps)
    rows = [
        [name, f"{elapsed:.0f}", f"{elapsed / results['eegjax'][0]:.1f}", *(f"{scores[arm]:.3f}" for arm in ARMS)]
        for name, (elapsed, scores) in results.items()
    ]
    print(format_table(["", "Seconds", "Times ours", *ARMS], rows))
    print(f"\n{args.model}, {args.steps} steps, one round on {count_threads()} cores. Accuracy is the mean of 10 runs.")


if __name__ == "__main__":
    main()
