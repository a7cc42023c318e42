"""Detection of data leakage (duplicates, overlap, order confounds), and the warnings that describe it."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from eegjax.data.names import format_list, sort_unique_names
from eegjax.data.overlaps import Overlaps, encode_combinations, find_overlaps
from eegjax.data.sessions import order_sessions
from eegjax.data.trials import Trials, trial_digests

_MIN_SHARED_TRIALS = 2
_MIN_BLOCK_TRIALS = 4
_MAX_BLOCKS_PER_CLASS = 4


@dataclass(frozen=True, eq=False)
class TrialMetadata:
    """The per-trial metadata that the leakage checks need, without the samples."""

    subject: np.ndarray
    session: np.ndarray
    run: np.ndarray
    label: np.ndarray

    @classmethod
    def from_trials(cls, trials: Trials) -> "TrialMetadata":
        return cls(trials.subject, trials.session, trials.run, trials.labels)

    @classmethod
    def from_parts(cls, parts: list["TrialMetadata"]) -> "TrialMetadata":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def select(self, rows: np.ndarray) -> "TrialMetadata":
        return TrialMetadata(*(column[rows] for column in vars(self).values()))

    def format_origin(self, row: int) -> str:
        return f"{format_entity('subject', self.subject[row])}, {format_entity('session', self.session[row])}"


def format_entity(kind: str, name: str) -> str:
    """Prefix `name` with `kind` unless it starts with it: "subject 3", but "subject03"."""
    return name if name.lower().startswith(kind) else f"{kind} {name}"


def mark_duplicates(metadata: TrialMetadata, overlaps: Overlaps) -> np.ndarray:
    """Return a mask of the trials that duplicate an earlier trial, or overlap a trial of an earlier subject."""
    _, first, group = np.unique(overlaps.group, return_index=True, return_inverse=True)
    is_duplicate = metadata.subject != metadata.subject[first[group]]
    order = np.lexsort((overlaps.start, group))
    is_new = (np.diff(group[order], prepend=-1) != 0) | (np.diff(overlaps.start[order], prepend=0) > 1e-3)
    earliest = np.minimum.reduceat(order, np.flatnonzero(is_new))
    is_duplicate[order] |= order != earliest[np.cumsum(is_new) - 1]
    return is_duplicate


def find_duplicate_sources(trials: Trials) -> np.ndarray:
    """Return the index of each trial's first copy, as a study determines it; a unique trial maps to itself.

    Flat trials are never duplicates, since they can occur in any recording.
    """
    rows, has_signal = np.arange(len(trials)), np.ptp(trials.x, axis=-1).any(axis=-1)
    _, first, group = np.unique(trial_digests(trials.x), return_index=True, return_inverse=True)
    source = np.where(has_signal, first[group], rows)
    if (distinct := np.flatnonzero(has_signal & (source == rows))).size:
        candidates = trials if len(distinct) == len(trials) else trials.select(distinct)
        overlaps = find_overlaps(candidates)
        is_duplicate = mark_duplicates(TrialMetadata.from_trials(candidates), overlaps)
        source[distinct[is_duplicate]] = distinct[overlaps.group[is_duplicate]]
    return source[source]


def find_linked_subjects(name: str, duplicate_counts: Mapping[tuple[str, str], int]) -> set[str]:
    """Return the subject `name` and all subjects that share a recording with it, directly or transitively.

    `duplicate_counts` maps pairs of subjects to the number of trials that they share.
    """
    pairs, linked = [set(pair) for pair, count in duplicate_counts.items() if count >= _MIN_SHARED_TRIALS], {name}
    while new_links := [pair for pair in pairs if pair & linked and pair - linked]:
        linked = linked.union(*new_links)
    return linked


def describe_overlaps(metadata: TrialMetadata, overlaps: Overlaps) -> Iterator[str]:
    is_duplicate = mark_duplicates(metadata, overlaps)
    rows = np.flatnonzero(is_duplicate).tolist()
    pairs = Counter((metadata.format_origin(row), metadata.format_origin(overlaps.group[row])) for row in rows)
    if pairs:
        origins = [f"{n} in {a}" + f" (of trials in {b})" * (a != b) for (a, b), n in pairs.items()]
        yield (
            f"{is_duplicate.sum()} trial(s) are near-copies of others, equal except for gain, rounding or noise: "
            f"{'; '.join(origins[:4])}{' and more' * (len(pairs) > 4)}. A study drops them, so that no trial is on "
            "both sides of a split."
        )
    metadata, overlaps = metadata.select(~is_duplicate), overlaps.select(~is_duplicate)
    if (windows := overlaps.is_overlapping & ~overlaps.is_epoch).any():
        yield (
            f"{windows.sum()} trials of {_format_subjects(metadata.subject[windows])} are near-copies: shifted or "
            f"overlapping windows of {len(np.unique(overlaps.group[windows]))} signal segment(s). A study keeps "
            "overlapping trials on one side of every split. They are not independent samples."
        )
    if (epochs := overlaps.is_overlapping & overlaps.is_epoch).any():
        yield (
            f"{epochs.sum()} epochs of {_format_subjects(metadata.subject[epochs])} overlap their neighbours in time. "
            "Where a study splits a recording, it takes blocks of time and leaves a gap between them."
        )


def describe_order_confounds(metadata: TrialMetadata) -> Iterator[str]:
    """Yield a warning if classes were recorded in a few long blocks, which confounds them with slow drifts."""
    confounded = []
    for subject in sort_unique_names(metadata.subject):
        subset = metadata.select((metadata.subject == subject) & (metadata.label != ""))
        rank = {name: position for position, name in enumerate(order_sessions(subset.session).names)}
        recording_codes = encode_combinations(subset.session, subset.run)
        _, first, recording = np.unique(recording_codes, return_index=True, return_inverse=True)
        order = np.lexsort((first[recording], np.array([rank[name] for name in subset.session.tolist()])))
        subset, recording = subset.select(order), recording[order]
        if len(order) and _has_block_design(subset, recording):
            confounded.append(subject)
    if confounded:
        yield (
            f"In {_format_subjects(np.array(confounded))} the class follows the order of recording: each class fills "
            "its own blocks of time. Gain drift or fatigue then scores as well as a brain signal would. Interleave "
            "the classes, or record several runs of each and set --config.protocol.name=runs. If the file is only "
            "sorted by class, set each trial's session or run."
        )


def _format_subjects(subject: np.ndarray) -> str:
    names = sort_unique_names(subject)
    return format_entity("subject", names[0]) if len(names) == 1 else f"the subjects {format_list(names, 6)}"


def _has_block_design(metadata: TrialMetadata, recording: np.ndarray) -> bool:
    n_blocks = 1 + np.sum(metadata.label[1:] != metadata.label[:-1])
    proportions = np.unique(metadata.label, return_counts=True)[1] / len(recording)
    if len(proportions) < 2 or len(recording) * proportions.min() < _MIN_BLOCK_TRIALS:
        return False
    if n_blocks == len(proportions):
        return True
    for part in (encode_combinations(metadata.session), recording):
        class_counts = np.bincount(part[np.unique(encode_combinations(part, metadata.label), return_index=True)[1]])
        if np.sum(class_counts > 1) > 1:
            return False
    return n_blocks <= min(_MAX_BLOCKS_PER_CLASS * len(proportions), len(recording) * (1 - np.sum(proportions**2)) / 3)
