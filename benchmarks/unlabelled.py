"""Compare unsupervised adaptation with pyRiemann's recentring, on cued motor imagery and on sustained states.

    python -m benchmarks.unlabelled [--tasks rest_task rest_flicker] [--workdir runs/short]

It shares the motor imagery tasks' populations with `short_calibration`.
"""

import argparse
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy.signal import butter, sosfiltfilt
from sklearn.linear_model import LogisticRegression

import eegjax
from benchmarks.short_tasks import SHORT_TASKS
from benchmarks.tasks import get_data_directory
from benchmarks.timing import format_table
from eegjax.classical.primitives import compute_within_class_indices
from eegjax.data import Trials, concatenate

SubjectSplit = tuple[str, Trials, Trials, Trials]
"""The subject's name, adaptation trials and test trials, and the source subjects' trials."""


def extract_state_windows(trials: Trials, rest: str, starts: tuple[float, ...]) -> Trials:
    """Label 2 s windows at the offsets `starts`, well after the cue, as rest or task."""
    y, length = (trials.labels != rest).astype(int), round(2 * trials.sfreq)
    windows = (trials.x[..., (first := round(start * trials.sfreq)) : first + length] for start in starts)
    parts = [dataclasses.replace(trials, x=x, y=y, class_names=("rest", "task"), onset=None) for x in windows]
    return concatenate(parts).select(np.arange(len(starts) * len(y)).reshape(len(starts), -1).T.ravel())


def split_into_thirds(trials: Trials) -> Iterator[SubjectSplit]:
    """Yield one split per third of each subject's trials, since these data sets have few test trials."""
    for name, third in itertools.product(np.unique(trials.subject), range(3)):
        target = trials.select(trials.subject == name)
        is_adaptation = 3 * compute_within_class_indices(target.y) // np.bincount(target.y)[target.y] == third
        yield name, target.select(is_adaptation), target.select(~is_adaptation), trials.select(trials.subject != name)


def split_rest_task() -> Iterator[SubjectSplit]:
    trials = eegjax.read(get_data_directory("eegmmidb"), tmin=0.0, tmax=4.0, events="T0,T1,T2")
    return split_into_thirds(extract_state_windows(trials, "T0", (2.0,)))


def split_rest_ssvep() -> Iterator[SubjectSplit]:
    """Split rest against SSVEP, using a third of each frequency's trials to balance the two states."""
    trials = SHORT_TASKS["flicker"].read_trials()
    trials = trials.select((trials.labels == "1") | (compute_within_class_indices(trials.y) % 3 == trials.y % 3))
    return split_into_thirds(extract_state_windows(trials, "1", (1.0, 3.0)))


def split_cued_task(name: str) -> Iterator[SubjectSplit]:
    for subject, target, source_trials in SHORT_TASKS[name].iterate_subjects():
        masks = SHORT_TASKS[name].masks(target)
        yield subject, target.select(masks.short), target.select(masks.test), source_trials


TASKS: dict[str, Callable[[], Iterator[SubjectSplit]]] = {
    "imagery3": lambda: split_cued_task("imagery3"),
    "imagery21": lambda: split_cued_task("imagery21"),
    "rest_task": split_rest_task,
    "rest_flicker": split_rest_ssvep,
}


def predict_recentered(target: Trials, test: Trials, source_trials: Trials) -> np.ndarray:
    """Fit logistic regression on the sources' 8-30 Hz covariances, in each subject's own tangent space."""

    def compute_covariances(trials: Trials) -> np.ndarray:
        band = butter(4, (8, 30), "band", fs=trials.sfreq, output="sos")
        return Covariances("oas").transform(sosfiltfilt(band, trials.x))

    subjects = [source_trials.select(source_trials.subject == name) for name in np.unique(source_trials.subject)]
    vectors = np.vstack([TangentSpace().fit_transform(compute_covariances(subject)) for subject in subjects])
    head = LogisticRegression(class_weight="balanced", max_iter=1000).fit(vectors, concatenate(subjects).y)
    return head.predict_proba(TangentSpace().fit(compute_covariances(target)).transform(compute_covariances(test)))


def build_column(task: str, workdir: Path) -> dict[str, str]:
    scores: dict[str, list[float]] = {}
    for name, target, test, source_trials in TASKS[task]():
        if not (directory := workdir / f"{task}-{name}").exists():
            eegjax.EEGPopulation().fit(source_trials).save(directory)
        population = eegjax.load(directory)
        skewed = target.select((target.y == 0) | (compute_within_class_indices(target.y) % 4 == 0))
        for trials, suffix in ((target, ""), (skewed, ", from trials that are four fifths one class")):
            ours, peer = population.adapt(trials).predict_proba(test), predict_recentered(trials, test, source_trials)
            for row, proba in ((f"`adapt`{suffix}", ours), (f"pyRiemann{suffix}", peer)):
                scores.setdefault(row, []).append(float(np.mean(proba.argmax(axis=1) == test.y)))
    return {row: f"{np.mean(values):.3f}" for row, values in scores.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--workdir", type=Path, default=Path("runs/short"))
    args = parser.parse_args()
    columns = [build_column(task, args.workdir) for task in args.tasks]
    print(format_table(["", *args.tasks], [[row, *(column[row] for column in columns)] for row in columns[0]]))


if __name__ == "__main__":
    main()
