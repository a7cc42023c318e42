"""Score the classical reference, networks without and with augmentation, and `auto`, on the three tasks.

    python -m benchmarks.results [--tasks ssvep imagery p300] [--workdir runs/results]

Each task is a study, so the command resumes after an interruption, and writes a report for each. The classical
reference and the networks get the band that suits the task. `auto` gets no preprocessing and no paradigm.
"""

import argparse
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import eegjax
from benchmarks.tasks import TASKS, get_data_options
from benchmarks.timing import format_table
from eegjax.study.comparisons import Mean, compare
from eegjax.study.directory import RunDirectory
from eegjax.study.records import ArmRecord, StudyRecord
from eegjax.study.trial_index import TrialIndex

NETWORKS_ONLY, TRANSFER_ARM = "auto_networks", "auto_others"
HALF_RATE = {"name": "resample", "sfreq": 128.0}
SETTINGS: dict[str, dict[str, Any]] = {
    "ssvep": {
        "preprocess": [{"name": "bandpass", "fmin": 9, "fmax": 45}, {"name": "window", "tmin": 1}, HALF_RATE, "whiten"],
        "train": {"steps": 300, "batch_size": 32},
    },
    "imagery": {"preprocess": [HALF_RATE, "standardize"], "train": {"steps": 600, "batch_size": 64}},
    "p300": {"preprocess": [HALF_RATE, "standardize"], "train": {"steps": 600, "batch_size": 64}},
}
AUGMENTATIONS: dict[str, list[Any]] = {
    "ssvep": [{"name": "random_crop", "duration": 2.0}, "fourier_surrogate"],
    "imagery": ["segment_recombination"],
    "p300": ["segment_recombination"],
}
NETWORKS: dict[str, dict[str, Any]] = {
    "none": {"name": "eegnet"},
    "shallow": {"name": "shallow_convnet"},
    "tcformer": {"name": "tcformer"},
    "simple_conv": {"name": "simple_conv", "filters": 64, "blocks": 1, "kernel": 0.15},  # Advised for one subject.
}
"""Keyed by the name of the unaugmented arm."""


def build_config(name: str) -> dict[str, Any]:
    task, arms = TASKS[name], []
    autos = [{"name": "auto", "model": "auto"}]
    autos += [{"name": TRANSFER_ARM, "model": "auto", "pretrain": "others"}] * (name != "p300")  # It has one subject.
    for arm, model in NETWORKS.items():
        augmented = {"name": f"{arm}_augmented", "baseline": arm, "augment": AUGMENTATIONS[name]}
        arms += [{"name": arm, "model": model}, {"model": model, **augmented}]
    return SETTINGS[name] | {
        "title": f"The {name} task",
        "data": get_data_options(task),
        "arms": [*arms, *autos],
        "faults": {"enabled": False},
        "num_seeds": 1,
        "metric": task.metric,
        "reference": {"paradigm": task.paradigm, "frequencies": task.frequencies},
    }


def add_networks_only_arm(study: StudyRecord, directory: RunDirectory) -> StudyRecord:
    """Add an arm for `auto` without classical members, by reweighting the saved ensembles' networks."""
    trial_index, runs = TrialIndex(study.config["config"]["data"]), []
    for run in (run for run in study.runs if run.arm == "auto"):
        networks = eegjax.load(directory.get_model_path("auto", run.subject)).predictor.without_classical()
        proba = networks.predict_proba(trial_index.load_trials(run.subject, run.trial_ids).x)
        runs.append(dataclasses.replace(run, arm=NETWORKS_ONLY, proba=proba))
    return dataclasses.replace(study, arms=[*study.arms, ArmRecord(NETWORKS_ONLY, None, "")], runs=[*study.runs, *runs])


def build_column(study: StudyRecord) -> dict[str, str]:
    findings = compare(study)
    scores, gains = findings.scores, findings.comparisons
    rows = {"Classical reference": format_with_interval(findings.reference)}
    for arm, model in NETWORKS.items():
        rows[f"`{model['name']}`"] = format_with_interval(scores[arm])
        rows[f"`{model['name']}`, augmented"] = format_with_interval(scores[f"{arm}_augmented"])
        rows[f"`{model['name']}`, gain"] = format_with_interval(gains[f"{arm}_augmented"].gain, "+")
    autos = {"`auto`, networks only": NETWORKS_ONLY, "`auto`": "auto", "`auto`, with the others": TRANSFER_ARM}
    return rows | {label: format_with_interval(scores.get(arm)) for label, arm in autos.items()}


def format_with_interval(mean: Mean | None, sign: str = "") -> str:
    if mean is None:
        return ""
    return f"{mean.estimate.value:{sign}.3f} ({mean.estimate.low:{sign}.2f} to {mean.estimate.high:{sign}.2f})"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--workdir", type=Path, default=Path("runs/results"))
    args = parser.parse_args(argv)
    columns = []
    for name in args.tasks:
        study = eegjax.run_study(build_config(name), args.workdir / name)
        columns.append(build_column(add_networks_only_arm(study, RunDirectory(args.workdir / name))))
    header = ["", *(f"{name}, {TASKS[name].metric}" for name in args.tasks)]
    print(format_table(header, [[row, *(column[row] for column in columns)] for row in columns[0]]))


if __name__ == "__main__":
    main()
