"""Measure whether training on artifacts makes EEGNet robust: scores on the three tasks, clean and under each artifact.

    python -m benchmarks.fault_training [--tasks ssvep imagery p300] [--seeds 3] [--validate]

All arms get the task's preprocessing and steps, no guard, and the same corrupted test trials. Artifacts are added
before preprocessing. The further kinds are those that no arm trains on. With --validate, the last third of each class's
training trials replaces the test trials: use it to select settings.
"""

import argparse
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from benchmarks.results import SETTINGS
from benchmarks.tasks import TASKS, get_data_options
from benchmarks.timing import format_table
from eegjax.data import Trials
from eegjax.data.splits import make_stratified_folds
from eegjax.decoding import Recipe, TrainSettings, fit_network
from eegjax.evaluation import metrics
from eegjax.evaluation.faults import FURTHER, STANDARD, faulted
from eegjax.study.config import resolve_config
from eegjax.study.protocols import split_subjects
from eegjax.study.trial_index import TrialIndex

FILTERED = {"name": "eegnet", "dynamic_filter": "covariance"}
ARMS: dict[str, dict[str, Any]] = {
    "EEGNet": {"model": "eegnet"},
    "With `session_faults`": {"model": "eegnet", "augment": ["session_faults"]},
    "And the dynamic filter": {"model": FILTERED, "augment": ["session_faults"]},
}
KINDS = ("clean", *STANDARD, *FURTHER)


def generate_splits(task: str, validate: bool) -> Iterator[tuple[Trials, Trials]]:
    """Yield each subject's training and test trials, split as in the task's study."""
    config = resolve_config({"data": get_data_options(TASKS[task])})
    index = TrialIndex(config["data"])
    for subject, splits in split_subjects(index, config["protocol"], 0).items():
        train, test = (index.load_trials(subject, rows) for rows in (splits.folds[0].train, splits.folds[0].test))
        if validate:
            inner = make_stratified_folds(train.y, 3)[-1]
            train, test = train.select(inner.train), train.select(inner.test)
        yield train, test


def score_arms(task: str, arms: Mapping[str, Mapping[str, Any]], seeds: int, validate: bool) -> np.ndarray:
    """Return scores of shape `(subjects, seeds, arms, kinds)`. The seed sets initial weights and artifacts."""
    settings, scores = SETTINGS[task], []
    shared = {"preprocess": settings["preprocess"], "train": TrainSettings(**settings["train"])}
    for subject_index, (train, test) in enumerate(generate_splits(task, validate)):
        for seed in range(seeds):
            variants = [test.x, *(faulted(test, kind, seed=subject_index * seeds + seed).x for kind in KINDS[1:])]
            for arm in arms.values():
                network = fit_network(Recipe(**shared | dict(arm)), train, seed=seed)
                scores.append([metrics.score(TASKS[task].metric, test.y, network.predict_proba(x)) for x in variants])
    return np.reshape(scores, (-1, seeds, len(arms), len(KINDS)))


def average_kind_groups(by_kind: np.ndarray) -> list[float]:
    """Return the clean score and the mean scores under the standard and the further artifacts."""
    return [part.mean() for part in np.split(by_kind, [1, 1 + len(STANDARD)])]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--validate", action="store_true")
    args = parser.parse_args(argv)
    means = {}
    for task in args.tasks:
        means[task] = score_arms(task, ARMS, args.seeds, args.validate).mean(axis=(0, 1))
        rows = [[arm, *(f"{score:.3f}" for score in row)] for arm, row in zip(ARMS, means[task], strict=True)]
        print(format_table([f"{task}, {TASKS[task].metric}", *KINDS], rows), end="\n\n", flush=True)
    means["mean"] = np.mean(list(means.values()), axis=0)
    rows = [
        [arm, *(" / ".join(f"{score:.3f}" for score in average_kind_groups(table[row])) for table in means.values())]
        for row, arm in enumerate(ARMS)
    ]
    print(format_table(["Clean / standard artifacts / further artifacts", *means], rows))


if __name__ == "__main__":
    main()
