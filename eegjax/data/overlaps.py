"""Grouping of trials that share samples: copies, shifted copies, and overlapping windows or epochs."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from eegjax.data import matching
from eegjax.data.matching import Matches
from eegjax.data.names import to_channel_key
from eegjax.data.trials import Trials

_MAX_DISTANCE = 1.5
"""Trials that start within this many trial lengths are neighbours: 1 for the overlap, plus a gap of 0.5."""
_SKETCH_CHANNELS = 6
_MIN_LINKED_FRACTION = 0.25
_MIN_LINKED_PAIRS = 4


@dataclass(frozen=True, eq=False)
class Overlaps:
    """Per-trial arrays. The trials of a `group` lie on one signal segment; most groups have one trial."""

    group: np.ndarray
    start: np.ndarray
    """The start of the trial within its group's segment, in trial lengths."""
    is_epoch: np.ndarray
    """Whether the overlap is due to rapid events, as in P300, so that neighbours do not reveal the class."""

    @classmethod
    def create_disjoint(cls, count: int) -> Self:
        return cls(np.arange(count), np.zeros(count), np.zeros(count, bool))

    def select(self, rows: np.ndarray | slice) -> Self:
        return type(self)(self.group[rows], self.start[rows], self.is_epoch[rows])

    @property
    def is_overlapping(self) -> np.ndarray:
        """A mask of the trials whose group has more than one trial."""
        _, group, sizes = np.unique(self.group, return_inverse=True, return_counts=True)
        return sizes[group] > 1

    def mark_neighbours(self, rows: np.ndarray) -> np.ndarray:
        """Return a mask of the trials that are in `rows`, overlap one of them, or lie in the adjacent gap."""
        position = self.group * (np.ptp(self.start) + 2 * _MAX_DISTANCE) + self.start
        anchors = np.sort(position[rows])
        lower, upper = position - _MAX_DISTANCE, position + _MAX_DISTANCE
        return np.searchsorted(anchors, upper) > np.searchsorted(anchors, lower, "right")


def find_overlaps(trials: Trials) -> Overlaps:
    """Find the trials that share samples, also across sessions and subjects, in time linear in their number."""
    finder = OverlapFinder()
    finder.add_trials(trials)
    return finder.compute_overlaps()


class OverlapFinder:
    """An incremental `find_overlaps` for trials of one rate, length and channel set. It stores only sketches."""

    def __init__(self) -> None:
        self._channels: list[str] = []
        self._length = 1.0
        self._sketches: list[np.ndarray] = []
        self._metadata: list[np.ndarray] = []

    def add_trials(self, trials: Trials) -> None:
        keys = [to_channel_key(name) for name in trials.ch_names]
        if not self._channels:
            active = np.flatnonzero(np.ptp(trials.x[:16], axis=-1).any(axis=0)).tolist() or [0]
            indices = np.unique(np.linspace(0, len(active) - 1, _SKETCH_CHANNELS).astype(int))
            self._channels = [keys[active[index]] for index in indices]
            self._length = trials.x.shape[-1] / matching.get_decimation(trials.sfreq)
        x = trials.x[:, [keys.index(key) for key in self._channels]]
        self._sketches.append(matching.compute_sketches(x, trials.sfreq))
        self._metadata.append(np.stack([trials.subject, trials.session, trials.run, trials.labels], axis=1))

    def compute_overlaps(self) -> Overlaps:
        """Return the overlaps of all added trials, in insertion order."""
        self._sketches = [np.concatenate(self._sketches)]
        sketches, metadata = self._sketches[0], np.concatenate(self._metadata)
        if len(sketches) < 2 or sketches.shape[-1] < matching.MIN_SAMPLES:
            return Overlaps.create_disjoint(len(sketches))
        recording, condition = encode_combinations(*metadata.T[:3]), encode_combinations(metadata[:, 0], metadata[:, 3])
        matches = matching.find_matches(sketches, condition)
        links, is_epoch = _link_trials(sketches, recording, condition)
        is_copy = (recording[matches.first] != recording[matches.second]) | (np.abs(matches.lag) < 0.5)
        for number in np.unique(recording[matches.first[~is_copy]]):
            first, second, lag = (column[~is_copy & (recording[matches.first] == number)] for column in matches)
            if np.all(lag > 0) and not _have_same_class(condition, first, second, recording == number):
                is_epoch[first] = is_epoch[second] = True
        # An epoch that also occurs in another recording counts as a copy.
        is_epoch[matches.first[is_copy]] = is_epoch[matches.second[is_copy]] = False
        group, start = _merge_groups(len(sketches), Matches(*map(np.concatenate, zip(matches, links, strict=True))))
        return Overlaps(group, start / self._length, is_epoch)


def encode_combinations(*columns: np.ndarray) -> np.ndarray:
    """Return an integer code for each distinct combination of the values of `columns`."""
    code = np.zeros(len(columns[0]), int)
    for column in columns:
        code = np.unique(code * len(code) + np.unique(column, return_inverse=True)[1], return_inverse=True)[1]
    return code


def _have_same_class(condition: np.ndarray, first: np.ndarray, second: np.ndarray, in_recording: np.ndarray) -> bool:
    """Return whether the pairs share a class far more often than random pairs within `in_recording`."""
    counts = np.unique(condition[in_recording], return_counts=True)[1]
    chance = np.sum((counts / counts.sum()) ** 2)
    return len(first) >= _MIN_LINKED_PAIRS and np.mean(condition[first] == condition[second]) >= (1 + chance) / 2


def _link_trials(sketches: np.ndarray, recording: np.ndarray, condition: np.ndarray) -> tuple[Matches, np.ndarray]:
    """Link consecutive trials in recordings where many of them overlap. Also return the mask `is_epoch`."""
    links, is_epoch = [(np.empty(0, int), np.empty(0, int), np.empty(0))], np.zeros(len(sketches), bool)
    order = np.argsort(recording, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(recording[order])) + 1):
        first, second = rows[:-1], rows[1:]
        probed = np.random.default_rng(0).permutation(len(first))[:48]
        # Narrow bands and single channels match by chance, but equally often in reverse order.
        hits = np.isfinite(matching.find_overlap_lags(sketches, first[probed], second[probed])).sum()
        chance_hits = np.isfinite(matching.find_overlap_lags(sketches, second[probed], first[probed])).sum()
        if hits - 3 * chance_hits < max(_MIN_LINKED_PAIRS, _MIN_LINKED_FRACTION * len(probed)):
            continue
        lag = matching.find_overlap_lags(sketches, first, second)
        linked = np.isfinite(lag)
        if not _have_same_class(condition, first[linked], second[linked], rows):
            # The remaining neighbours may overlap by too few samples to be detected.
            is_epoch[rows], linked[:], lag = True, True, np.nan_to_num(lag, nan=sketches.shape[-1])
        links.append((first[linked], second[linked], lag[linked]))
    return Matches(*map(np.concatenate, zip(*links, strict=True))), is_epoch


def _merge_groups(count: int, matches: Matches) -> tuple[np.ndarray, np.ndarray]:
    """Return each trial's group (its lowest index) and offset by union-find. Earlier matches take precedence."""
    parent, offset = list(range(count)), [0.0] * count

    def find_root(trial: int) -> int:
        path = []
        while parent[trial] != trial:
            path.append(trial)
            trial = parent[trial]
        for node in reversed(path):
            offset[node] += offset[parent[node]]
            parent[node] = trial
        return trial

    for first, second, lag in zip(*(column.tolist() for column in matches), strict=True):
        first_root, second_root = find_root(first), find_root(second)
        distance = offset[first] + lag - offset[second]
        if first_root < second_root:
            parent[second_root], offset[second_root] = first_root, distance
        elif second_root < first_root:
            parent[first_root], offset[first_root] = second_root, -distance
    return np.array([find_root(trial) for trial in range(count)]), np.array(offset)
