"""One pass over the data before training, which finds its classes, fingerprint, duplicates and overlaps."""

import dataclasses
import functools
import threading
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from eegjax import data
from eegjax.core.digests import compute_digest
from eegjax.core.errors import InputError
from eegjax.data import Trials, leakage
from eegjax.data.leakage import TrialMetadata, describe_order_confounds, describe_overlaps, format_entity
from eegjax.data.overlaps import OverlapFinder, Overlaps

_MIN_SHARED_TRIALS = 2


@dataclass(frozen=True)
class Subject:
    """The per-trial metadata of one subject that splitting requires, without the signals."""

    name: str
    retained: np.ndarray
    """The rows of the subject's trials as read, excluding unlabelled and duplicate trials."""
    labels: np.ndarray
    session: np.ndarray
    is_test: np.ndarray | None
    digest: str
    run: np.ndarray
    overlaps: Overlaps
    onset: np.ndarray | None
    code: np.ndarray | None
    letter: np.ndarray | None

    def select_rows(self, rows: np.ndarray) -> "Subject":
        arrays = {name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return dataclasses.replace(self, overlaps=self.overlaps.select(rows), **arrays)


class TrialIndex:
    """An index of all trials. It holds the signals of one subject at a time in memory."""

    def __init__(self, options: Mapping[str, Any], shuffle_seed: int | None = None) -> None:
        if options["path"] is None and options["dataset"] is None:
            raise InputError("data.path or data.dataset must be set; got neither. Pass --config.data.path=PATH.")
        self._source = data.open_source(options["path"], **{k: v for k, v in options.items() if k != "path"})
        self._load_subject = functools.lru_cache(maxsize=1)(self._source.load)
        self._read_lock = threading.Lock()
        self.name: str = self._source.name
        self.subjects: dict[str, Subject] = {}
        self.notes: list[str] = []
        self._duplicate_counts: Counter[tuple[str, str]] = Counter()
        """The number of duplicate trials, by (subject of the duplicate, subject of the original)."""
        originals: dict[Any, tuple[str, str]] = {}
        finder, metadata_parts = OverlapFinder(), []
        for name in self._source.subjects:
            trials = self._load_subject(name)
            self._add_subject(name, trials, originals)
            if name in self.subjects:
                retained = self.subjects[name].retained
                part = trials if len(retained) == len(trials) else trials.select(retained)
                finder.add_trials(part)
                metadata_parts.append(TrialMetadata.from_trials(part))
        if not self.subjects:
            raise InputError(f"{self.name} contains no labelled trials. A study requires at least two classes.")
        self.fingerprint = compute_digest({name: subject.digest for name, subject in self.subjects.items()})
        self._check_leaks(TrialMetadata.from_parts(metadata_parts), finder.compute_overlaps())
        self.layout = trials.select(np.arange(0))
        """Empty `Trials` that carry the channels, sampling rate, length and filters."""
        counts = Counter(label for subject in self.subjects.values() for label in subject.labels.tolist())
        self.class_names = tuple(sorted(counts, key=data.natural_key))
        self.class_counts = [counts[name] for name in self.class_names]
        if len(counts) < 2:
            raise InputError(f"{self.name} contains only one class ({self.class_names[0]!r}); a study requires two.")
        if shuffle_seed is not None:
            for number, subject in enumerate(self.subjects.values()):
                subject.labels[:] = np.random.default_rng([shuffle_seed, number]).permutation(subject.labels)
            self.notes.append("The labels were shuffled (shuffle_labels), so every arm should be at chance.")
        self.notes = _merge_notes(self.notes)

    def get_labels(self, name: str) -> np.ndarray:
        """Return the class index of each retained trial of the subject `name`."""
        index = {label: number for number, label in enumerate(self.class_names)}
        return np.array([index[label] for label in self.subjects[name].labels], np.int32)

    def load_trials(self, name: str, rows: np.ndarray) -> Trials:
        """Load `rows` of the retained trials of the subject `name`."""
        with self._read_lock:
            trials = self._load_subject(name).select(self.subjects[name].retained[rows])
        return dataclasses.replace(trials, y=self.get_labels(name)[rows], class_names=self.class_names)

    def find_linked_subjects(self, name: str) -> set[str]:
        """Return the subject `name` and all subjects that share a recording with it, directly or transitively."""
        pairs = [set(pair) for pair, count in self._duplicate_counts.items() if count >= _MIN_SHARED_TRIALS]
        linked = {name}
        while joined := [pair for pair in pairs if pair & linked and pair - linked]:
            linked = linked.union(*joined)
        return linked

    def _check_leaks(self, metadata: TrialMetadata, overlaps: Overlaps) -> None:
        """Assign each subject its overlaps, and exclude the trials that are near-duplicates of other trials."""
        is_new, start = ~leakage.mark_duplicates(metadata, overlaps), 0
        if (overlaps.is_overlapping & overlaps.is_epoch).any():  # The splits prevent the leak that the reader warns of.
            self.notes = [note for note in self.notes if "overlap the next one" not in note]
        copies, originals = metadata.subject[~is_new], metadata.subject[overlaps.group[~is_new]]
        self._duplicate_counts.update(zip(copies.tolist(), originals.tolist(), strict=True))
        self.notes[:0] = [*describe_order_confounds(metadata.select(is_new)), *describe_overlaps(metadata, overlaps)]
        for name, subject in list(self.subjects.items()):
            rows = slice(start, start := start + len(subject.retained))
            subject = dataclasses.replace(subject, overlaps=overlaps.select(rows))
            self.subjects[name] = subject.select_rows(is_new[rows])
            if not is_new[rows].any():
                del self.subjects[name]

    def _add_subject(self, name: str, trials: Trials, originals: dict[Any, tuple[str, str]]) -> None:
        digests = np.asarray(data.trial_digests(trials.x))
        copies: Counter[tuple[str, str]] = Counter()
        retained = []
        for row in np.flatnonzero(trials.y >= 0):
            location = f"{format_entity('subject', name)}, {format_entity('session', trials.session[row])}"
            digest = digests[row].item()
            if digest in originals:
                owner, original = originals[digest]
                copies[location, original] += 1
                self._duplicate_counts[name, owner] += bool(np.ptp(trials.x[row], axis=-1).any())  # Ignore flat trials.
            else:
                originals[digest] = name, location
                retained.append(row)
        self.notes += trials.notes
        for (location, original), count in copies.items():
            other = "other trials of that session" if location == original else f"trials of {original}"
            self.notes.append(
                f"Duplicates: {count} trial(s) of {location} are identical copies of {other}. "
                "The copies were excluded, so that no trial is on both sides of a split."
            )
        if unlabelled := int(np.sum(trials.y < 0)):
            subject = format_entity("subject", name)
            self.notes.append(f"{unlabelled} trial(s) of {subject} have no label and were excluded.")
        if not retained:
            return
        labels = np.array(trials.class_names)[trials.y[retained]]
        is_test = None if trials.is_test is None else trials.is_test[retained]
        session = trials.session[retained]
        content = [digests[retained], labels, session, is_test]
        digest = compute_digest([trials.sfreq, trials.ch_names, *(None if a is None else a.tolist() for a in content)])
        overlaps = Overlaps.create_disjoint(len(retained))
        timing = (None if column is None else column[retained] for column in (trials.onset, trials.code, trials.letter))
        rows, run = np.array(retained), trials.run[retained]
        self.subjects[name] = Subject(name, rows, labels, session, is_test, digest, run, overlaps, *timing)


def _merge_notes(notes: list[str]) -> list[str]:
    """Merge the notes that differ only in their trailing file list into the first one, with a count."""
    groups: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        groups.setdefault(note.partition(". [")[0], []).append(note)
    return [first + f" Likewise for {len(rest)} more subject(s)." * bool(rest) for first, *rest in groups.values()]
