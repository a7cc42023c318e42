"""Train/test splits as index arrays. No split puts trials that share samples on both sides."""

import contextlib
from dataclasses import dataclass

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data.overlaps import Overlaps, encode_combinations, find_overlaps
from eegjax.data.sessions import order_sessions
from eegjax.data.trials import Trials

_MIN_TRAIN_FRACTION = 0.25


@dataclass(frozen=True)
class Split:
    """Trial indices. Trials in the gap between the two sets are in neither."""

    train: np.ndarray
    test: np.ndarray


def split_by_mask(is_test: np.ndarray) -> Split:
    return Split(np.flatnonzero(~is_test), np.flatnonzero(is_test))


def split_last_sessions(session: np.ndarray, count: int = 1) -> Split:
    """Return the split that tests on the last `count` sessions and trains on the earlier ones."""
    names = order_sessions(session.tolist()).names
    if len(names) <= count:
        raise InputError(f"testing on the last {count} session(s) needs at least {count + 1}; got {len(names)}")
    return split_by_mask(np.isin(session, names[-count:]))


def make_stratified_folds(y: np.ndarray, folds: int) -> list[Split]:
    """Return folds of consecutive trials of each class, unshuffled because adjacent trials are correlated."""
    from sklearn.model_selection import StratifiedKFold

    min_class_size = int(np.unique(y, return_counts=True)[1].min())
    if min_class_size < folds:
        raise InputError(f"folds={folds} needs {folds} trials of every class; the smallest class has {min_class_size}")
    return [Split(train, test) for train, test in StratifiedKFold(folds).split(y, y)]


def make_stratified_holdout(y: np.ndarray, fraction: float, seed: int) -> Split:
    """Hold out a random `fraction` of each class, with at least one of its trials in each set."""
    rng, is_test = np.random.default_rng(seed), np.zeros(len(y), bool)
    for label in np.unique(y):
        members = np.flatnonzero(y == label)
        if len(members) < 2:
            raise InputError("a holdout split needs at least 2 trials of every class; one class has 1")
        is_test[rng.permutation(members)[: np.clip(round(fraction * len(members)), 1, len(members) - 1)]] = True
    return split_by_mask(is_test)


def draw_stratified_subset(y: np.ndarray, size: int, seed: int) -> np.ndarray:
    """Return the indices of `size` stratified trials, at least one per class. Subsets of one `seed` are nested."""
    rng, rank = np.random.default_rng(seed), np.empty(len(y))
    labels = np.unique(y)
    for label in labels:
        members = rng.permutation(np.flatnonzero(y == label))
        rank[members] = np.arange(len(members)) / len(members)
    return np.sort(np.argsort(rank, kind="stable")[: max(size, len(labels))])


def make_disjoint_folds(y: np.ndarray, overlaps: Overlaps, folds: int) -> tuple[list[Split], str]:
    """Return stratified folds that keep overlapping trials together, and their description.

    Groups are not split if every class has several; there may then be fewer folds. A long segment is divided into time
    blocks, and the training trials adjacent to a test block are dropped.
    """
    if not overlaps.is_overlapping.any():
        return make_stratified_folds(y, folds), f"stratified {folds}-fold cross-validation"
    time_order = np.lexsort((overlaps.start, overlaps.group))
    by_time, by_class = np.empty(len(y), int), np.empty(len(y), int)
    by_time[time_order] = _partition_evenly(len(y), folds)
    for label in np.unique(y):
        members = time_order[y[time_order] == label]
        by_class[members] = _partition_evenly(len(members), folds)
    block_description = "in blocks of time, with a gap"
    by_group = [] if overlaps.is_epoch.any() else [(_assign_group_folds(y, overlaps.group, folds), "of whole groups")]
    for fold, description in [*by_group, (by_time, block_description), (by_class, block_description)]:
        splits = [drop_adjacent_training_trials(split_by_mask(fold == index), overlaps) for index in np.unique(fold)]
        if all(_has_every_class(y, split.train) and _has_every_class(y, split.test) for split in splits):
            return splits, f"{len(splits)}-fold cross-validation {description}"
    raise InputError(f"the trials are near-copies of too few signal segments for {folds} disjoint folds")


def make_disjoint_holdout(y: np.ndarray, overlaps: Overlaps, fraction: float, seed: int) -> Split:
    """Hold out about `fraction` of each class, in complete groups or time blocks if trials overlap."""
    if not overlaps.is_overlapping.any():
        return make_stratified_holdout(y, fraction, seed)
    count = int(np.clip(round(1 / min(fraction, 1 - fraction)), 2, max(2, np.unique(y, return_counts=True)[1].min())))
    folds, _ = make_disjoint_folds(y, overlaps, count)
    split = folds[np.random.default_rng(seed).integers(len(folds))]
    return split if fraction <= 0.5 else Split(split.test, split.train)


def drop_adjacent_training_trials(split: Split, overlaps: Overlaps) -> Split:
    """Drop the training trials that overlap a test trial or lie in the gap next to one."""
    return Split(split.train[~overlaps.mark_neighbours(split.test)[split.train]], split.test)


def drop_leaked_test_trials(split: Split, y: np.ndarray, overlaps: Overlaps) -> Split:
    """Drop the test trials that overlap a training trial, or are windows of the same long trial as one."""
    first = np.unique(overlaps.group, return_index=True, return_inverse=True)
    mixed = overlaps.group[y != y[first[1][first[2]]]]
    training_groups = np.setdiff1d(overlaps.group[split.train], mixed)
    is_leaked = overlaps.mark_neighbours(split.train) | np.isin(overlaps.group, training_groups)
    return Split(split.train, split.test[~is_leaked[split.test]])


def make_run_folds(y: np.ndarray, session: np.ndarray, run: np.ndarray) -> list[Split]:
    """Return leave-one-run-out folds. If each run has a single class, a fold takes one run of every class."""
    fold = encode_combinations(session, run)
    if fold.max() == 0:
        raise InputError("leave-one-run-out needs at least 2 runs; got 1 (see data.run_pattern, or run in an .npz)")
    if encode_combinations(fold, y).max() == fold.max():
        ranks = {label: encode_combinations(fold[y == label]) for label in np.unique(y)}
        count = min(rank.max() + 1 for rank in ranks.values())
        for label, rank in ranks.items():
            fold[y == label] = rank * count // (rank.max() + 1)
    splits = [split_by_mask(fold == index) for index in np.unique(fold)]
    if not all(_has_every_class(y, split.train) for split in splits):
        raise InputError("leave-one-run-out needs every class in at least 2 runs")
    return splits


def make_inner_folds(trials: Trials, max_folds: int) -> tuple[list[Split], str]:
    """Return model selection folds that split the training trials the way a later test set is split off.

    Args:
        trials: Labelled training trials.
        max_folds: The maximum number of folds, at least 2.

    Returns:
        The folds and their description. Folds are complete subjects, or else sessions, if each leaves enough training
            trials of every class; otherwise consecutive trials. A fold's `train` excludes the trials that overlap its
            `test`. No trial is tested twice, and the only trial of a class is not tested.
    """
    y, overlaps = trials.y, find_overlaps(trials)
    counts = np.bincount(y)
    if np.sum(counts > 1) < 2:
        raise InputError(f"Validation needs two classes of at least 2 trials; got {counts.tolist()} trials.")
    rank = {name: position for position, name in enumerate(order_sessions(trials.session.tolist()).names)}
    sessions = np.array([rank[name] for name in trials.session.tolist()])
    for unit_name, unit in (("subjects", encode_combinations(trials.subject)), ("sessions", sessions)):
        fold = _partition_evenly(unit.max() + 1, max_folds)[unit]
        splits = [drop_adjacent_training_trials(split_by_mask(fold == index), overlaps) for index in np.unique(fold)]
        if all(np.all(np.bincount(y[s.train], minlength=len(counts)) >= _MIN_TRAIN_FRACTION * counts) for s in splits):
            return splits, f"{len(splits)} folds of whole {unit_name}"
    if overlaps.is_overlapping.any():
        with contextlib.suppress(InputError):
            return make_disjoint_folds(y, overlaps, int(np.clip(counts[counts > 0].min(), 2, max_folds)))
    fold = np.empty(len(y), int)
    for label, count in enumerate(counts):
        fold[y == label] = np.arange(count) * min(max_folds, counts.max()) // max(count, 1) if count > 1 else -1
    test_masks = (fold == index for index in np.unique(fold[fold >= 0]))
    splits = [drop_adjacent_training_trials(split_by_mask(mask), overlaps) for mask in test_masks]
    if not all(_has_every_class(y, split.train) for split in splits):
        raise InputError("The trials are near-copies of too few signal segments for a disjoint validation set.")
    return splits, f"{len(splits)} folds of consecutive trials"


def make_inner_holdout(trials: Trials, fraction: float, seed: int) -> Split:
    """Hold out a random `fraction` of each class for validation, keeping overlapping trials together."""
    return make_disjoint_holdout(trials.y, find_overlaps(trials), fraction, seed)


def _partition_evenly(count: int, parts: int) -> np.ndarray:
    return np.arange(count) * min(parts, count) // count


def _has_every_class(y: np.ndarray, rows: np.ndarray) -> bool:
    return len(np.unique(y[rows])) == len(np.unique(y))


def _assign_group_folds(y: np.ndarray, group: np.ndarray, folds: int) -> np.ndarray:
    """Assign consecutive groups of each class to folds. A group has the class of its first trial."""
    _, first, group = np.unique(group, return_index=True, return_inverse=True)
    fold, (labels, counts) = np.empty(len(first), int), np.unique(y[first], return_counts=True)
    for label, count in zip(labels, counts, strict=True):
        fold[y[first] == label] = _partition_evenly(count, min(folds, counts.min()))
    return fold[group]
