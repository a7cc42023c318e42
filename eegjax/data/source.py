"""`Source`: a set of recordings that is read one subject at a time."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from eegjax.core.errors import InputError, NoLabelsError
from eegjax.data import channels, epoching, labelling
from eegjax.data.channels import diagnose_signal
from eegjax.data.entities import RecordingEntities
from eegjax.data.names import describe_similar_classes, format_list, matches_any_name, natural_key, sort_unique_names
from eegjax.data.options import ReadOptions
from eegjax.data.recording import GROUPS, Events, Note, Recording, summarize_notes
from eegjax.data.trials import Trials, check_compatible, concatenate


@dataclass(frozen=True, eq=False)
class Entry:
    """A recording that has not been read yet."""

    name: str
    read: Callable[[], Recording]
    entities: RecordingEntities = field(default_factory=RecordingEntities)
    subjects: tuple[str, ...] = ()
    """The subject names stored in the file."""
    has_groups: bool = False
    """Whether the file may store session and run names."""
    meanings: dict[str, str] | None = None
    """The meaning of each event code, for data sets that reuse codes across runs."""


@dataclass(frozen=True, eq=False)
class RecordingEpochs:
    name: str
    trials: Trials | None
    notes: list[Note]
    labels: tuple[str, ...]
    """The labels of all its events, including unselected ones."""


class Source:
    """Recordings and their read options, loaded one subject at a time. `open_source` creates it.

    All subjects get the same channels, sampling rate and trial length.

    Args:
        name: The path or the data set, for messages.
        entries: The unread recordings. Those that `options` exclude are dropped.
        options: The options that convert recordings to trials.
        require_labels: If False, keep unlabelled trials, and split a recording without events into consecutive windows.
        notes: Notes from file discovery, which are added to the trials' `notes`.

    Attributes:
        subjects (tuple[str, ...]): The subjects' names in natural order, which `load` takes.
    """

    def __init__(
        self,
        name: str,
        entries: Sequence[Entry],
        options: ReadOptions,
        *,
        require_labels: bool = True,
        notes: Sequence[Note] = (),
    ) -> None:
        self.name = name
        self.options = options
        self.require_labels = require_labels
        self.notes = list(notes)
        self.entries = select_entries(entries, options)
        subjects = (subject for entry in self.entries for subject in _get_subjects(entry))
        requested = (subject for subject in subjects if matches_any_name(subject, options.subjects or [subject]))
        self.subjects: tuple[str, ...] = sort_unique_names(requested)
        self._ambiguous = _find_ambiguous_codes(self.entries)
        if self._ambiguous:
            text = "mean different things in different runs, so events are named by meaning."
            self.notes.append(Note(f"{format_list(self._ambiguous)} {text}"))
        self._matched_events: set[str] = set()
        self._classes: set[str] = set()
        self._epoch_cache: dict[Entry, RecordingEpochs] = {}

    def load(self, subject: str) -> Trials:
        """Read one subject's recordings.

        Args:
            subject: One of `subjects`.

        Returns:
            All that subject's trials, with the channels in the order of the source's first recording.

        Raises:
            InputError: If `subject` is unknown or has no trials, or a recording is corrupt or incompatible.
        """
        if subject not in self.subjects:
            raise InputError(f"{self.name} has no subject {subject!r}. Its subjects are {format_list(self.subjects)}.")
        reference = self._reference
        results = [self._load_epochs(entry) for entry in self.entries if subject in _get_subjects(entry)]
        return self._merge_epochs(results, reference, subject)

    def load_all(self) -> Trials:
        """Read every subject's recordings, as `read` does.

        Returns:
            All trials, with the channels in the order of the first recording.
        """
        reference = self._reference
        return self._merge_epochs([self._load_epochs(entry) for entry in self.entries], reference, None)

    def open(self, entry: Entry) -> Recording:
        """Read one recording without epoching it.

        Args:
            entry: One of `entries`.

        Returns:
            Its signal and events, checked, with the channels picked, and in microvolts if it states a unit.
        """
        try:
            recording = entry.read()
            channels.prepare_recording(recording, self.options)
        except InputError as error:
            raise prefix_error(entry.name, error) from error.__cause__
        recording.notes += diagnose_signal(recording)
        return recording

    def events_of(self, entry: Entry, recording: Recording) -> tuple[Events, np.ndarray]:
        """Select the events of a recording that are trials.

        Args:
            entry: One of `entries`.
            recording: The result of `open(entry)`.

        Returns:
            Those events, under their class names and with their subject, session and run, and their indices among all
                its events. Their `onset` is in samples, and a speller's flashes have a `code` and a `letter`.
        """
        requested = self._resolve_events(entry, recording)
        labels, is_selected = labelling.choose_events(recording, requested)
        events = dataclasses.replace(recording.events, label=labels)
        if self.require_labels:
            if recording.missing_labels and (recording.events.label == "").all():
                raise NoLabelsError(recording.missing_labels)
            if (count := int(np.sum(is_selected & (labels == "")))) and (recording.events.label != "").any():
                text = f"trial(s) have no label and were left out. {recording.missing_labels}"
                recording.notes.append(Note(text, count))
            is_selected &= labels != ""
        elif not is_selected.any() and recording.is_epoched:
            is_selected = ~is_selected
        elif not is_selected.any():
            events = epoching.make_window_events(recording, recording.sfreq or 0.0, self.options)
            is_selected = np.ones(len(events), bool)

        groups = {}
        for group in GROUPS:
            from_file = None if getattr(self.options, f"{group}_pattern") else getattr(events, group)
            groups[group] = np.full(len(events), getattr(entry.entities, group)) if from_file is None else from_file
            if names := getattr(self.options, f"{group}s"):
                matching = [text for text in set(groups[group].tolist()) if matches_any_name(text, names)]
                is_selected &= np.isin(groups[group], matching)
        is_test = events.is_test if entry.entities.is_test is None else np.full(len(events), entry.entities.is_test)
        return dataclasses.replace(events, is_test=is_test, **groups).select(is_selected), np.flatnonzero(is_selected)

    def cut(self, entry: Entry, recording: Recording) -> RecordingEpochs:
        """Filter, epoch and resample an opened recording. The recording cannot be reused afterwards.

        Args:
            entry: One of `entries`.
            recording: The result of `open(entry)`. Its signal may be changed in place.

        Returns:
            Its `trials` (None if it gives none), its `notes`, and the `labels` of all its events.
        """
        sfreq = recording.sfreq or 0.0
        try:
            events, index = self.events_of(entry, recording)
            options = epoching.apply_defaults(self.options, recording)
            needs_tmax = options.tmax is None and not recording.is_epoched
            if needs_tmax and (seconds := labelling.infer_trial_duration(events, sfreq)):
                # The first recording sets tmax for all.
                options = dataclasses.replace(options, tmax=seconds)
                self.options = dataclasses.replace(self.options, tmax=seconds)
                self.notes.append(Note(f"tmax was not given, so trials end with their events, after {seconds:g} s."))
            trials = epoching.extract_trials(recording, events, index, sfreq, options) if len(events) else None
        except InputError as error:
            raise prefix_error(entry.name, error) from error.__cause__
        if trials is None and not (entry.meanings or (entry.has_groups and (options.sessions or options.runs))):
            recording.notes.append(Note("A recording without any chosen, labelled event gave no trials."))
        if trials is not None and not self._classes >= set(trials.class_names):
            # Compared across recordings, since each may be internally consistent.
            self._classes.update(trials.class_names)
            similar = map(Note, describe_similar_classes(self._classes))
            self.notes += [note for note in similar if note not in self.notes]
        notes = self.named_notes(entry, recording)
        labels = sort_unique_names(recording.events.label[recording.events.label != ""])
        return RecordingEpochs(entry.name, trials if trials is not None and len(trials) else None, notes, labels)

    def named_notes(self, entry: Entry, recording: Recording) -> list[Note]:
        """Return the notes about dropped, guessed or suspicious data in one recording.

        Args:
            entry: One of `entries`.
            recording: The result of `open(entry)`.

        Returns:
            Its notes, each with the file's name if the source has other files.
        """
        return [dataclasses.replace(note, file=entry.name * (len(self.entries) > 1)) for note in recording.notes]

    def _resolve_events(self, entry: Entry, recording: Recording) -> dict[str, str] | None:
        requested, meanings = self.options.events, entry.meanings or {}
        if requested is None:
            present = set(recording.events.label.tolist())
            is_by_meaning = meanings and (self._ambiguous or self.options.dataset)
            return {code: meanings.get(code, code) for code in present} if is_by_meaning else None
        recording.aliases = {**recording.aliases, **{meaning: code for code, meaning in meanings.items()}}
        requested = dict(requested)
        matches = labelling.match_events(recording, requested)
        self._matched_events.update(matches)
        for event, (code, *_) in matches.items():
            if code in self._ambiguous and code in meanings and event != meanings[code]:
                if requested[event] != event:
                    raise InputError(
                        f"{code} means {format_list(self._ambiguous[code])}, depending on the run, and "
                        f"'{event}={requested[event]}' would merge them. Use those names in --config.data.events, "
                        "or select runs of one task, as in --config.data.runs=4,8,12."
                    )
                requested[event] = meanings[code]
        return requested

    def _load_epochs(self, entry: Entry) -> RecordingEpochs:
        if entry in self._epoch_cache:
            # Multi-subject files stay cached; the entry prefetched for `_reference` is evicted on first use.
            return self._epoch_cache[entry] if len(entry.subjects) > 1 else self._epoch_cache.pop(entry)
        epochs = self.cut(entry, self.open(entry))
        if len(entry.subjects) > 1:
            self._epoch_cache[entry] = epochs
        return epochs

    @functools.cached_property
    def _reference(self) -> tuple[str, Trials]:
        """The name and zero-length trials of the first nonempty recording, so that loading order has no effect."""
        results = []
        for entry in self.entries:
            epochs = self._epoch_cache[entry] = self._load_epochs(entry)
            if epochs.trials is not None:
                return epochs.name, epochs.trials.select(np.arange(0))
            results.append(epochs)
        raise self._make_no_trials_error(self.name, results)

    def _merge_epochs(
        self, results: list[RecordingEpochs], reference: tuple[str, Trials], subject: str | None
    ) -> Trials:
        parts = []
        for epochs in results:
            if epochs.trials is not None:
                check_compatible(reference[1], epochs.trials, reference[0], epochs.name)
                is_selected = np.isin(epochs.trials.subject, self.subjects if subject is None else [subject])
                part = epochs.trials if is_selected.all() else epochs.trials.select(is_selected)
                parts += [part.pick_channels(reference[1].ch_names)] if len(part) else []
        if not parts:
            raise self._make_no_trials_error(f"Subject {subject} of {self.name}", results)
        self.check_events_exist(results)
        notes = [*self.notes, *(note for epochs in results for note in epochs.notes)]
        if len({part.unit for part in parts}) > 1:
            notes.append(Note("Only some recordings state their unit, so their scales may differ."))
        return dataclasses.replace(concatenate(parts), notes=summarize_notes(notes))

    def check_events_exist(self, pieces: Sequence[RecordingEpochs]) -> None:
        """Reject a requested event that no recording has, since a misspelt name would silently drop a class.

        Args:
            pieces: The results of `cut` so far. Other recordings are opened only while an event is missing.

        Raises:
            InputError: If `options.events` names an event that no recording has.
        """
        requested = set(self.options.events or ()) if self.require_labels else set()
        unread = (entry for entry in self.entries if entry.name not in {epochs.name for epochs in pieces})
        while (missing := requested - self._matched_events) and (entry := next(unread, None)):
            self._resolve_events(entry, self.open(entry))
        if missing:
            present = format_list(sort_unique_names(label for epochs in pieces for label in epochs.labels), 30)
            raise InputError(f"{self.name} has no event {format_list(sorted(missing))}. It has {present}.")

    def _make_no_trials_error(self, name: str, results: list[RecordingEpochs]) -> InputError:
        present = sort_unique_names(label for epochs in results for label in epochs.labels)
        if not present:
            return NoLabelsError(
                f"{name} has no events or labels. Set --config.data.events_file to an event table or a label array, "
                "or --config.data.labels to their variable, column or channel."
            )
        filters = {key: getattr(self.options, key) for key in ("events", "sessions", "runs")}
        selection = [f"{key}={format_list(value)}" for key, value in filters.items() if value]
        dropped = summarize_notes(note for epochs in results for note in epochs.notes if note.count)
        return InputError(
            " ".join([f"{name} yields no trials{' with ' * bool(selection)}{' and '.join(selection)}.", *dropped])
            + f" Its events are {format_list(present, 30)}."
            + " Check --config.data.tmin and --config.data.tmax." * bool(dropped)
        )


def prefix_error(name: str, error: InputError) -> InputError:
    """Prefix the message of `error` with the file `name`, unless it has that prefix."""
    error.args = (f"{name}: {str(error).removeprefix(f'{name}: ')}",)
    return error


def _get_subjects(entry: Entry) -> tuple[str, ...]:
    return entry.subjects or (entry.entities.subject,)


def select_entries(entries: Sequence[Entry], options: ReadOptions) -> list[Entry]:
    """Return the entries that `options.subjects`, `sessions` and `runs` select, in natural order."""

    def list_names(entry: Entry, group: str) -> tuple[str, ...]:
        return _get_subjects(entry) if group == "subject" else (getattr(entry.entities, group),)

    selected = list(entries)
    for group in GROUPS:
        requested = getattr(options, f"{group}s")
        if not requested or (group != "subject" and any(entry.has_groups for entry in selected)):
            continue
        present = sort_unique_names(name for entry in selected for name in list_names(entry, group))
        if missing := [name for name in requested if not any(matches_any_name(text, [name]) for text in present)]:
            present_list = format_list(present, 30)
            raise InputError(f"There is no {group} {format_list(missing)}. The {group}s are {present_list}.")
        matching = {name for name in present if matches_any_name(name, requested)}
        selected = [entry for entry in selected if matching.intersection(list_names(entry, group))]

    def get_sort_key(entry: Entry) -> tuple[Any, ...]:
        subject, session, run = (natural_key(getattr(entry.entities, group)) for group in GROUPS)
        return subject, bool(entry.entities.is_test), session, run

    return sorted(selected, key=get_sort_key)


def _find_ambiguous_codes(entries: Sequence[Entry]) -> dict[str, list[str]]:
    meanings: dict[str, set[str]] = {}
    for entry in entries:
        for code, meaning in (entry.meanings or {}).items():
            meanings.setdefault(code, set()).add(meaning)
    return {code: sorted(variants) for code, variants in sorted(meanings.items()) if len(variants) > 1}
