"""Measure whether the papers' augmentations make EEGNet robust to artifacts. The papers make no such claim.

    python -m benchmarks.papers_faults [--tasks imagery p300 ssvep] [--workdir runs/papers_faults]

Each task is a study without the guard, so the command resumes after an interruption, and writes a report for each.
"""

import argparse
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import eegjax
from benchmarks.results import SETTINGS, format_with_interval
from benchmarks.tasks import TASKS, get_data_options
from benchmarks.timing import format_table
from eegjax.evaluation.faults import STANDARD
from eegjax.report.formatting import format_percent, format_percent_interval
from eegjax.study.comparisons import compare
from eegjax.study.records import StudyRecord
from eegjax.study.robustness import Robustness

# An interval across subjects needs several, and the default P300 task has one.
MULTI_SUBJECT_TASKS = TASKS | {"p300": dataclasses.replace(TASKS["p300"], directory="p300_speller")}
ARMS = [
    {"name": "none"},
    *(
        {
            "name": f"perturbation {sigma:g}",
            "augment": {"name": "amplitude_perturbation", "sigma": sigma, "relative": True},
        }
        for sigma in (0.5, 1.0)
    ),
    *("mu_sigma", "random_windows", "sequential_crop"),
    {"name": "synthetic", "synthetic": {"generator": "spectral_wgan_gp"}},
    "session_faults",
]


def build_config(name: str) -> dict[str, Any]:
    task = MULTI_SUBJECT_TASKS[name]
    return SETTINGS[name] | {
        "title": f"The papers' methods under faults: {name}",
        "data": get_data_options(task),
        "metric": task.metric,
        "reference": {"paradigm": task.paradigm, "frequencies": task.frequencies},
        "arms": ARMS,
        "num_seeds": 2,
        "guard": False,
        "faults": {"kinds": STANDARD, "most_trials": 1000, "most_seeds": 2, "headline": True},
        "explain": [],
    }


def build_rows(study: StudyRecord) -> list[list[str]]:
    added = {example.arm: f"{example.added:.2f}" for example in study.examples if example.added}
    return [
        [
            result.arm,
            added.get(result.arm, ""),
            f"{result.clean.estimate.value:.3f}",
            f"{result.score.estimate.value:.3f}",
            f"{format_percent(result.retained_fraction.value)} ({format_percent_interval(result.retained_fraction)})"
            if result.retained_fraction
            else "n/a",
            *([format_with_interval(c.gain, "+"), c.verdict] if (c := result.comparison) else ["", ""]),
        ]
        for result in Robustness(study, compare(study)).get_results("standard").values()
    ]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=["imagery", "p300", "ssvep"])
    parser.add_argument("--workdir", type=Path, default=Path("runs/papers_faults"))
    args = parser.parse_args(argv)
    for name in args.tasks:
        study = eegjax.run_study(build_config(name), args.workdir / name)
        print(f"\n## {name}; {len(study.failures)} runs failed\n")
        header = ("Arm", "Added", "Clean", "Under artifacts", "Share kept", "Gain under artifacts", "Verdict")
        print(format_table(header, build_rows(study)), flush=True)


if __name__ == "__main__":
    main()
