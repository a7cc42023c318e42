"""`inspect`: a text summary of how a file or directory is read."""

import dataclasses
import json
import os
import re
import shlex
import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data import epoching, labelling
from eegjax.data.leakage import TrialMetadata, describe_order_confounds, describe_overlaps
from eegjax.data.names import format_list, sort_unique_names, to_channel_key
from eegjax.data.options import ReadOptions
from eegjax.data.overlaps import OverlapFinder
from eegjax.data.reading import open_source
from eegjax.data.recording import Events, Note, Recording, summarize_notes
from eegjax.data.sessions import describe_guessed_order, order_sessions
from eegjax.data.source import Entry, RecordingEpochs, Source
from eegjax.data.trials import Trials, trial_digests

_MAX_GUESSED_SECONDS = 4.0
_MIN_GUESSED_SECONDS = 0.8
_MIN_CLASS_TRIALS = 5
_WIDTH = 110


@dataclass
class _Summary:
    rates: dict[float, list[str]] = field(default_factory=dict)
    montages: dict[frozenset[str], tuple[str, tuple[str, ...]]] = field(default_factory=dict)
    units: set[str] = field(default_factory=set)
    seconds: list[float] = field(default_factory=list)
    epoch_spans: set[tuple[float, float]] = field(default_factory=set)
    events: Counter[str] = field(default_factory=Counter)
    classes: Counter[str] = field(default_factory=Counter)
    sessions: dict[str, Counter[str]] = field(default_factory=dict)
    n_test: int = 0
    file_by_digest: dict[int, str] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    suggested: dict[str, Any] = field(default_factory=dict)
    shape: str = ""
    is_simulated: bool = False
    comparable: dict[Any, tuple[OverlapFinder, list[TrialMetadata]]] = field(default_factory=dict)
    """Overlap finders and trial metadata, keyed by sampling rate, trial length and channel set."""


def inspect(path: Any = None, **options: Any) -> str:
    """Summarize how a file or directory is read, as `--mode=inspect` does.

    Recordings are read one at a time, and need neither events nor a time window.

    Args:
        path: A file, a directory, or an MNE `Raw` or `Epochs`. Optional if `dataset` is set.
        **options: The fields of `ReadOptions`.

    Returns:
        A report of the channels, rate, unit, length, events, subjects, sessions and warnings, and a study command.
    """
    source = open_source(path, **options)
    read_options, summary, all_epochs = source.options, _Summary(), []
    for entry in source.entries:
        recording = source.open(entry)
        _add_recording(summary, entry, recording)
        try:
            epochs = _epoch_recording(source, summary, entry, recording)
        except InputError as error:
            summary.notes += source.named_notes(entry, recording)
            summary.notes.append(Note(str(error).removeprefix(f"{entry.name}: "), file=entry.name))
            continue
        all_epochs.append(dataclasses.replace(epochs, trials=None))
        summary.notes += epochs.notes
        if epochs.trials is not None:
            _add_trials(summary, entry.name, epochs.trials)
    try:
        source.check_events_exist(all_epochs)
    except InputError as error:
        summary.notes.append(Note(str(error)))
    _compare_recordings(summary, read_options)
    _check_leaks(summary)

    lines = [source.name + " (simulated data)" * summary.is_simulated, *_format_summary(summary, len(source.entries))]
    if warnings := summarize_notes([*source.notes, *summary.notes]):
        lines += ["", "Warnings and notes:", *(_wrap_text("  - ", text) for text in warnings)]
    lines += ["", *_suggest_command(summary, path, read_options)]
    # Names come from files, so terminal control characters are replaced.
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", "\n".join(lines))


def _add_recording(summary: _Summary, entry: Entry, recording: Recording) -> None:
    sfreq, names = recording.sfreq or 0.0, recording.ch_names or ()
    summary.rates.setdefault(sfreq, []).append(entry.name)
    summary.montages.setdefault(frozenset(map(to_channel_key, names)), (entry.name, names))
    summary.units.add(recording.unit or "not stated")
    summary.seconds.append(recording.signal.size / len(names) / sfreq)
    summary.events.update(label for label in recording.events.label.tolist() if label)
    summary.is_simulated |= recording.simulated
    if recording.is_epoched:
        summary.epoch_spans.add((recording.tmin, recording.tmin + recording.signal.shape[-1] / sfreq))
    if not len(recording.events):
        _add_digests(summary, entry.name, recording.signal[None, :, : 2**16], "recording(s) are duplicates of")
    if recording.events.subject is None:
        sessions = summary.sessions.setdefault(entry.entities.subject, Counter())
        if recording.events.session is None:
            sessions[entry.entities.session] += 0


def _epoch_recording(source: Source, summary: _Summary, entry: Entry, recording: Recording) -> RecordingEpochs:
    """Epoch `recording`, and record in `summary.suggested` the options that had to be guessed."""
    options = epoching.apply_defaults(source.options, recording)
    if options.tmax is None and not recording.is_epoched:
        events, _ = source.events_of(entry, dataclasses.replace(recording, notes=[]))
        if len(events) and labelling.infer_trial_duration(events, recording.sfreq or 0.0) is None:
            tmin = options.tmin or 0.0
            summary.suggested.update(tmin=tmin, tmax=max(tmin, 0) + _guess_length(events, recording.sfreq or 0.0))
    if options.nan is None and not np.isfinite(recording.signal.sum(dtype=np.float64)):
        summary.suggested["nan"] = "drop"
    source.options = dataclasses.replace(source.options, **summary.suggested)
    return source.cut(entry, recording)


def _guess_length(events: Events, sfreq: float) -> float:
    spacing = np.median(np.diff(np.sort(events.onset))) / sfreq if len(events) > 1 else 1.0
    return float(np.clip(np.floor(2 * spacing) / 2, _MIN_GUESSED_SECONDS, _MAX_GUESSED_SECONDS))


def _add_trials(summary: _Summary, name: str, trials: Trials) -> None:
    summary.classes.update(trials.labels.tolist())
    for subject, session in zip(trials.subject.tolist(), trials.session.tolist(), strict=True):
        summary.sessions.setdefault(subject, Counter())[session] += 1
    summary.n_test += 0 if trials.is_test is None else int(trials.is_test.sum())
    summary.shape = summary.shape or f"{trials.tmin:g} to {trials.tmin + trials.duration:.3g} s at {trials.sfreq:g} Hz"
    is_new = _add_digests(summary, name, trials.x, "trial(s) are duplicates of trials in")
    if is_new.any():
        trials = trials if is_new.all() else trials.select(is_new)
        key = trials.sfreq, trials.x.shape[-1], frozenset(map(to_channel_key, trials.ch_names))
        finder, metadata = summary.comparable.setdefault(key, (OverlapFinder(), []))
        finder.add_trials(trials)
        metadata.append(TrialMetadata.from_trials(trials))


def _add_digests(summary: _Summary, name: str, x: np.ndarray, text: str) -> np.ndarray:
    """Record the digest of each row of `x`, note duplicates, and return a mask of first occurrences."""
    is_new = []
    for digest in trial_digests(x).tolist():
        is_new.append(digest not in summary.file_by_digest)
        if digest in summary.file_by_digest:
            summary.notes.append(Note(f"{text} {summary.file_by_digest[digest]}.", 1, name))
        summary.file_by_digest.setdefault(digest, name)
    return np.array(is_new)


def _check_leaks(summary: _Summary) -> None:
    texts: list[str] = []
    for finder, metadata in summary.comparable.values():
        texts += describe_overlaps(TrialMetadata.from_parts(metadata), finder.compute_overlaps())
    if metadata := [part for _, group in summary.comparable.values() for part in group]:
        texts += describe_order_confounds(TrialMetadata.from_parts(metadata))
    if not summary.n_test:
        orders = (order_sessions(sessions) for sessions in summary.sessions.values())
        texts += [describe_guessed_order(order) for order in orders if order.is_guess][:1]
    summary.notes += map(Note, texts)


def _compare_recordings(summary: _Summary, options: ReadOptions) -> None:
    if len(summary.rates) > 1:
        rates = (f"{rate:g} Hz in {format_list(files, 1)}" for rate, files in sorted(summary.rates.items()))
        summary.notes.append(Note(f"The rates differ: {'; '.join(rates)}."))
        if not options.resample:
            summary.suggested["resample"] = min(*summary.rates, options.max_sfreq or np.inf)
    if len(summary.montages) > 1:
        common, montages = frozenset.intersection(*summary.montages), list(summary.montages.values())
        shared = [name for name in montages[0][1] if to_channel_key(name) in common]
        unshared = [(file, [n for n in names if to_channel_key(n) not in common]) for file, names in montages]
        extras = (f"{file} has {format_list(names, 4)}" for file, names in unshared)
        summary.notes.append(Note(f"The channels differ. Beyond the {len(shared)} shared: {'; '.join(extras)}."))
        if shared:
            summary.suggested["channels"] = shared
    if len(summary.epoch_spans) > 1 and options.tmax is None:
        summary.notes.append(Note("The files' trials differ in length."))
        starts, ends = zip(*summary.epoch_spans, strict=True)
        summary.suggested.update(tmin=max(starts), tmax=min(ends))
    if rare := sort_unique_names(name for name, count in summary.classes.items() if count < _MIN_CLASS_TRIALS):
        text = f"Classes with under {_MIN_CLASS_TRIALS} trials: {format_list(rare)} (see data.events)."
        summary.notes.append(Note(text))


def _format_counts(counts: Counter[str], order: Sequence[str] = ()) -> str:
    return format_list((f"{name} ({counts[name]})" for name in order or sort_unique_names(counts)), 40)


def _format_summary(summary: _Summary, n_files: int) -> list[str]:
    names = next(iter(summary.montages.values()))[1]
    length = f"{sum(summary.seconds):.1f} s"
    if n_files > 1:
        length += f" in total, {min(summary.seconds):.1f} to {max(summary.seconds):.1f} s per recording"
    if summary.epoch_spans:
        length += ", cut into trials from " + format_list(f"{a:g} to {b:g} s" for a, b in sorted(summary.epoch_spans))
    fields = {
        "Recordings": str(n_files),
        "Channels": f"{len(names)}: {format_list(names, 256)}",
        "Rate": format_list(f"{rate:g} Hz" for rate in sorted(summary.rates)),
        "Unit": format_list(sorted(summary.units)),
        "Length": length,
        "Events": _format_counts(summary.events),
    }
    if summary.classes:
        split = f"; {summary.n_test} are the given test set" * bool(summary.n_test)
        fields["Trials"] = f"{summary.classes.total()}, from {summary.shape}{split}"
        fields["Classes"] = _format_counts(summary.classes)
    fields["Subjects"] = f"{len(summary.sessions)}; the sessions of each, with their trials:"
    lines = [_wrap_text(f"  {name + ':':<12}", text) for name, text in fields.items()]
    for subject in sort_unique_names(summary.sessions):
        sessions = summary.sessions[subject]
        lines.append(_wrap_text(f"    {subject}: ", _format_counts(sessions, order_sessions(sessions).names)))
    return lines


def _wrap_text(prefix: str, text: str) -> str:
    indent = " " * min(len(prefix), 14)
    return textwrap.fill(
        text, _WIDTH, initial_indent=prefix, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _suggest_command(summary: _Summary, path: Any, options: ReadOptions) -> list[str]:
    flags = {"path": os.fspath(path)} if isinstance(path, str | os.PathLike) and os.fspath(path) else {}
    if not flags and not options.dataset:
        return [f"Options that read() still needs: {summary.suggested or 'none'}."]
    flags.update(options.given(), **summary.suggested)
    heading = "To study it:"
    if not summary.events:
        table = "one a line" if summary.epoch_spans else "columns onset and label"
        heading = f"A study needs labels. With a table of them ({table}) in events.csv:"
        tmax = {} if summary.epoch_spans else {"tmax": options.tmax or _MAX_GUESSED_SECONDS}
        flags.update(events_file="events.csv", **tmax)
    elif "tmax" in summary.suggested and not summary.epoch_spans:
        heading = "To study it (tmin and tmax are guessed from the events' spacing; set your own):"
    arguments = [shlex.quote(f"--config.data.{name}={_format_flag(name, value)}") for name, value in flags.items()]
    return [heading, " ".join(["  eegjax --config=custom", *arguments, "--workdir=runs/study"])]


def _format_flag(name: str, value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    if name == "events" and not re.search("[,=]", "".join([*value, *value.values()])):
        return ",".join(event if event == label else f"{event}={label}" for event, label in value.items())
    if isinstance(value, list | tuple) and "," not in "".join(value):
        return ",".join(value)
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
