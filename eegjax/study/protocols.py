"""Evaluation protocols: the train/test splits of each subject."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from eegjax.core.errors import InputError, make_name_error
from eegjax.core.specs import to_spec_list
from eegjax.data import splits
from eegjax.data.leakage import format_entity
from eegjax.data.names import format_list, matches_any_name
from eegjax.data.sessions import describe_guessed_order, order_sessions
from eegjax.data.splits import Split
from eegjax.study.config import require_count
from eegjax.study.trial_index import Subject, TrialIndex

PROTOCOLS = ("auto", "sessions", "runs", "kfold", "given", "holdout", "pooled", "loso")


@dataclass(frozen=True)
class SubjectSplits:
    """One subject's folds."""

    folds: list[Split]
    description: str
    notes: list[str] = field(default_factory=list)
    session_summary: str = ""
    """The training and test sessions, if the split is by session."""


def split_subjects(trial_index: TrialIndex, protocol: Mapping[str, Any], seed: int) -> dict[str, SubjectSplits]:
    _check_protocol(protocol)
    partitions = {}
    for name, subject in trial_index.subjects.items():
        try:
            partitions[name] = _split_subject(subject, trial_index.get_labels(name), protocol, seed)
        except InputError as error:
            label = format_entity("subject", name)
            raise InputError(f"Cannot split {label}: {error}. Change config.protocol or the data.") from error
    sessions = {session for subject in trial_index.subjects.values() for session in subject.session.tolist()}
    for requested in to_spec_list(protocol["test_on"]):
        if not any(matches_any_name(session, [str(requested)]) for session in sessions):
            raise make_name_error("session in protocol.test_on:", str(requested), sessions)
    return partitions


def get_session_summaries(partitions: Mapping[str, SubjectSplits]) -> dict[str, str]:
    return {name: partition.session_summary for name, partition in partitions.items() if partition.session_summary}


def describe_protocol(name: str, partitions: Mapping[str, SubjectSplits]) -> str:
    counts = Counter(partition.description for partition in partitions.values())
    text = "; ".join(label if len(counts) == 1 else f"{label} ({count} subject(s))" for label, count in counts.items())
    if summaries := get_session_summaries(partitions):
        subject, first = next(iter(summaries.items()))
        are_equal = all(partition.session_summary == first for partition in partitions.values())
        text += f" ({first})" if are_equal else f" (for {format_entity('subject', subject)}, {first})"
    prefixes = {"pooled": "One decoder for all subjects", "loso": "Leave one subject out"}
    return f"{prefixes.get(name, 'Each subject alone')}: {text}."


def _check_protocol(protocol: Mapping[str, Any]) -> None:
    if protocol["name"] not in PROTOCOLS:
        raise make_name_error("protocol.name", protocol["name"], PROTOCOLS)
    require_count("protocol.folds", protocol["folds"], 2)
    if isinstance(count := protocol["test_sessions"], str | list):
        raise InputError(f"protocol.test_sessions must be an integer; got {count!r}. Use protocol.test_on for names.")
    require_count("protocol.test_sessions", protocol["test_sessions"], 1)
    if not isinstance(protocol["test_fraction"], float) or not 0 < protocol["test_fraction"] < 1:
        raise InputError(f"protocol.test_fraction must be between 0 and 1; got {protocol['test_fraction']!r}.")
    if to_spec_list(protocol["test_on"]) and protocol["name"] not in ("auto", "sessions", "pooled"):
        raise InputError(f"protocol.test_on requires protocol.name auto, sessions or pooled; got {protocol['name']!r}.")


def _split_subject(subject: Subject, y: np.ndarray, protocol: Mapping[str, Any], seed: int) -> SubjectSplits:
    name = protocol["name"]
    if name == "loso":
        all_trials = splits.split_by_mask(np.ones(len(y), bool))
        return SubjectSplits([all_trials], "tested on all of a subject's trials, trained on the others'")
    if name == "kfold":
        return SubjectSplits(*splits.make_disjoint_folds(y, subject.overlaps, protocol["folds"]))
    if name == "holdout":
        fraction = protocol["test_fraction"]
        split = splits.make_disjoint_holdout(y, subject.overlaps, fraction, seed)
        if subject.overlaps.is_overlapping.any():
            description = f"tested on about {fraction:.0%} of the trials, apart from those that they overlap"
            return SubjectSplits([split], description)
        return SubjectSplits([split], f"tested on a random {fraction:.0%} of each class")
    if name == "runs":
        folds = splits.make_run_folds(y, subject.session, subject.run)
        description = "tested on each run in turn, trained on the others"
        return _remove_overlaps(SubjectSplits(folds, description), subject, y)
    if names := to_spec_list(protocol["test_on"]):
        return _remove_overlaps(_split_named_sessions(subject, list(map(str, names))), subject, y)
    if name == "sessions":
        return _remove_overlaps(_split_last_sessions(subject, protocol["test_sessions"]), subject, y)
    if name == "given":
        return _remove_overlaps(_get_predefined_split(subject), subject, y)
    return _split_automatically(subject, y, protocol)


def _split_automatically(subject: Subject, y: np.ndarray, protocol: Mapping[str, Any]) -> SubjectSplits:
    partition, notes = None, []
    if _has_predefined_split(subject) and protocol["test_sessions"] == 1:
        partition = _get_predefined_split(subject)
    elif len(set(subject.session.tolist())) > 1:
        partition = _split_last_sessions(subject, protocol["test_sessions"])
    if partition:
        try:
            return _remove_overlaps(partition, subject, y)
        except InputError as error:
            notes = [f"Cross-validation replaced the split of {format_entity('subject', subject.name)}: {error}."]
    count = int(np.clip(np.unique(y, return_counts=True)[1].min(), 2, protocol["folds"]))
    return SubjectSplits(*splits.make_disjoint_folds(y, subject.overlaps, count), notes)


def _has_predefined_split(subject: Subject) -> bool:
    return subject.is_test is not None and 0 < subject.is_test.sum() < len(subject.is_test)


def _get_predefined_split(subject: Subject) -> SubjectSplits:
    if subject.is_test is None or not _has_predefined_split(subject):
        raise InputError("its trials have no train/test split (set data.test_path, or is_test in an .npz)")
    split = splits.split_by_mask(subject.is_test)
    return SubjectSplits([split], "the train/test split that came with the data", [], _list_sessions(subject, split))


def _split_last_sessions(subject: Subject, count: int) -> SubjectSplits:
    split, order = splits.split_last_sessions(subject.session, count), order_sessions(subject.session.tolist())
    last = "the last session" if count == 1 else f"the last {count} sessions"
    notes = [describe_guessed_order(order)] * order.is_guess
    return SubjectSplits([split], f"tested on {last}, trained on the earlier", notes, _list_sessions(subject, split))


def _split_named_sessions(subject: Subject, requested: list[str]) -> SubjectSplits:
    names = order_sessions(subject.session.tolist()).names
    tested = [name for name in names if matches_any_name(name, requested)]
    if len(tested) in (0, len(names)):
        raise InputError(f"protocol.test_on must name some but not all of {format_list(names)}; got {requested}")
    split = splits.split_by_mask(np.isin(subject.session, tested))
    description = "tested on the named sessions, trained on the others"
    return SubjectSplits([split], description, [], _list_sessions(subject, split))


def _list_sessions(subject: Subject, split: Split) -> str:
    train, test = (order_sessions(subject.session[rows].tolist()).names for rows in (split.train, split.test))
    return "" if set(train) & set(test) else f"training: {format_list(train, 6)}; test: {format_list(test, 6)}"


def _remove_overlaps(partition: SubjectSplits, subject: Subject, y: np.ndarray) -> SubjectSplits:
    """Remove the test trials that overlap training trials. Raise if that is over half of a fold, or a class."""
    folds = [splits.drop_leaked_test_trials(split, y, subject.overlaps) for split in partition.folds]
    dropped = 0
    for before, after in zip(partition.folds, folds, strict=True):
        if 2 * len(after.test) < len(before.test) or set(y[after.test]) != set(y[before.test]):
            raise InputError("over half of its test trials, or a whole class, are near-copies of its training trials")
        dropped += len(before.test) - len(after.test)
    label = format_entity("subject", subject.name)
    note = f"{dropped} test trial(s) of {label} overlap training trials, and were excluded."
    return replace(partition, folds=folds, notes=partition.notes + [note] * bool(dropped))
