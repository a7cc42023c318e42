"""Calibration-size studies: the sizes, the trials of each repeat (`rotations`), and their recording time."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from eegjax.core.errors import InputError
from eegjax.core.serialization import State
from eegjax.core.specs import to_spec_list
from eegjax.data import splits
from eegjax.data.overlaps import encode_combinations
from eegjax.data.sessions import order_sessions
from eegjax.study.arms import Arm
from eegjax.study.protocols import SubjectSplits
from eegjax.study.trial_index import Subject, TrialIndex
from eegjax.study.trial_timing import extract_flashes, measure_trial_spacing, resolve_pause

MAX_SIZE_COUNT = 6
MIN_TEST_TRIALS = 50
"""If the last session has fewer trials, each session is the test set in turn."""
_ROUND_SIZES = np.outer(10 ** np.arange(6), [1, 1.5, 2, 3, 4, 5, 6, 8]).ravel().astype(int)
_MATRIX_SIDES = range(4, 13)


class Calibration:
    """Each repeat is a fold. Each calibration size selects consecutive trials from the fold's training set."""

    def __init__(
        self, values: Mapping[str, Any], index: TrialIndex, partitions: Mapping[str, SubjectSplits], is_balanced: bool
    ) -> None:
        self._settings, self._index = values["calibration"], index
        counts = np.array(index.class_counts)
        self._minority_class = None if is_balanced else int(counts.argmin())
        self._ratios = np.ones(len(counts)) if is_balanced else counts / counts.min()
        self._y = {name: index.get_labels(name) for name in partitions}
        self._times = {name: _compute_trial_times(index.subjects[name], y) for name, y in self._y.items()}
        self.partitions = {name: self._repeat_folds(name, partitions[name], values["protocol"]) for name in partitions}
        self.sizes = self._select_sizes(to_spec_list(values["train_sizes"]))
        """Trials per class, excluding the full training set. With imbalance, trials of the minority class."""

    def _repeat_folds(self, name: str, partition: SubjectSplits, protocol: Mapping[str, Any]) -> SubjectSplits:
        subject, count = self._index.subjects[name], self._settings["rotations"]
        is_default_protocol = protocol["name"] == "auto" and not protocol["test_on"] and protocol["test_sessions"] == 1
        if is_default_protocol and partition.session_summary and len(partition.folds[0].test) < MIN_TEST_TRIALS:
            partition = _split_by_session(subject, self._y[name], partition)
        # The first repeat is chronological: it calibrates on the first trials and tests on the last.
        folds = [partition.folds[-1 - index % len(partition.folds)] for index in range(count)]
        description = f"{partition.description}, with {count} rotated choice(s) of calibration trials"
        return dataclasses.replace(partition, folds=folds, description=description)

    def _select_sizes(self, train_sizes: list[float]) -> list[int]:
        full_size = float(np.median([self._count_per_class(name, 0, None) for name in self.partitions]))
        sizes = to_spec_list(self._settings["sizes"]) or [
            max(1, round(size * full_size if size < 1 else size / self._ratios.sum())) for size in train_sizes
        ]
        if sizes and min(sizes) >= full_size:
            raise InputError(f"calibration.sizes needs a size below the {full_size:g} trials per class; got {sizes}.")
        log_spaced = np.geomspace(1, max(full_size, 1), MAX_SIZE_COUNT)[:-1, None]
        nearest = _ROUND_SIZES[np.abs(np.log(_ROUND_SIZES / log_spaced)).argmin(axis=1)].tolist()
        return sorted({size for size in sizes or nearest if size < full_size})

    def _count_per_class(self, name: str, fold: int, size: int | None) -> float:
        y = self._y[name][self.select_rows(name, fold, size)]
        return len(y) / len(np.unique(y)) if self._minority_class is None else float(np.sum(y == self._minority_class))

    def select_rows(self, name: str, fold: int, size: int | None) -> np.ndarray:
        """Return the rows of `size` trials per class from the start time of `fold`; majority classes get more."""
        train, times = self.partitions[name].folds[fold].train, self._times[name]
        if size is None:
            return train
        train = train[np.argsort(times[train], kind="stable")]
        class_rows = {label: train[self._y[name][train] == label] for label in np.unique(self._y[name][train])}
        counts = {label: min(round(size * self._ratios[label]), len(rows)) for label, rows in class_rows.items()}
        latest = min(times[rows[-counts[label]]] for label, rows in class_rows.items())
        starts = np.unique(times[train][times[train] <= latest])
        start = starts[round(fold / max(self._settings["rotations"] - 1, 1) * (len(starts) - 1))]
        selected = [rows[times[rows] >= start][: counts[label]] for label, rows in class_rows.items()]
        return np.sort(np.concatenate(selected))

    def find_equivalent_fold(self, name: str, fold: int, size: int | None) -> int:
        """Return the first fold with the same trials as `fold`. Folds can repeat only when `size` is None."""
        folds = self.partitions[name].folds
        return fold if size else next(index for index, split in enumerate(folds) if split is folds[fold])

    def build_summary(self, arms: Iterable[Arm], paradigm_options: Mapping[str, Any]) -> State:
        """Build `StudyRecord.calibration`, from which the report computes trials per class, minutes and bit rates."""
        folds = [(name, fold) for name in self.partitions for fold in range(self._settings["rotations"])]
        sizes = {arm.name: arm.trials_per_class for arm in arms}
        counts = {size: [self._count_per_class(*fold, size) for fold in folds] for size in set(sizes.values())}
        per_class = {size: float(np.mean(fold_counts)) for size, fold_counts in counts.items()}
        spacing, side = measure_trial_spacing(self._index), round(self._ratios.sum())
        is_matrix = len(self._ratios) == 2 and side in _MATRIX_SIDES and abs(self._ratios.sum() - side) < 0.1
        pause, is_measured = resolve_pause(self._index, self._settings["pause"])
        return {
            "per_class": {name: per_class[size] for name, size in sizes.items()},
            "trials_per_size": float(self._ratios.sum()),
            "rare_class": None if self._minority_class is None else self._index.class_names[self._minority_class],
            "trial_seconds": spacing or self._index.layout.duration,
            "overlapping": spacing is not None,
            "pause": pause,
            "pause_is_own": is_measured,
            "flashes": None if self._minority_class is None else extract_flashes(self._index),
            "matrix_side": side if spacing and is_matrix else None,
            "repetitions": self._settings["repetitions"],
            "has_frequencies": bool(paradigm_options["frequencies"]),
        }


def _split_by_session(subject: Subject, y: np.ndarray, partition: SubjectSplits) -> SubjectSplits:
    """Return one fold per session that has every class, earliest first. A predefined split is retained."""
    if subject.is_test is not None and subject.is_test.any():
        return partition
    names, classes = order_sessions(subject.session.tolist()).names, len(np.unique(y))
    session_folds = [splits.split_by_mask(subject.session == name) for name in names]
    folds = [splits.drop_leaked_test_trials(fold, y, subject.overlaps) for fold in session_folds]
    valid = [fold for fold in folds if len(np.unique(y[fold.train])) == len(np.unique(y[fold.test])) == classes]
    return SubjectSplits(valid, "tested on the sessions in turn", partition.notes) if len(valid) > 1 else partition


def _compute_trial_times(subject: Subject, y: np.ndarray) -> np.ndarray:
    """Return each trial's recording time: its run's index plus its fractional position in the run."""
    rank = {name: index for index, name in enumerate(order_sessions(subject.session.tolist()).names)}
    sessions = np.array([rank[name] for name in subject.session.tolist()])
    _, first, run = np.unique(encode_combinations(sessions, subject.run), return_index=True, return_inverse=True)
    times = encode_combinations(sessions, first[run]).astype(float)
    for index in range(len(first)):
        rows = np.flatnonzero(run == index)
        labels = np.unique(y[rows])
        # A run that is sorted by class preserves the recording order only within each class.
        is_sorted = np.count_nonzero(np.diff(y[rows])) < len(labels)
        for part in [rows[y[rows] == label] for label in labels] if is_sorted else [rows]:
            times[part] += np.arange(len(part)) / len(part)
    return times
