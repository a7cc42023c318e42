"""Replay a recording through a live decoder, chunk by chunk."""

import dataclasses
import itertools
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from eegjax import data
from eegjax.core.errors import InputError, OptionError
from eegjax.data.names import format_list, to_channel_key
from eegjax.data.recording import Events, Recording, summarize_notes
from eegjax.data.source import Entry, Source
from eegjax.frontend.input_spec import InputSpec, has_names
from eegjax.live.rules import NEXT_LETTER, Decision
from eegjax.saved.decoder import Decoder

CHUNK_SECONDS = 0.04
type Cue = tuple[int, Any]


@dataclass(frozen=True, eq=False)
class Playback:
    """A contiguous segment of a recording in the decoder's channel order, with its events."""

    name: str
    signal: np.ndarray
    sfreq: float
    events: Events
    is_continuous: bool = True
    """False for concatenated epochs."""
    notes: tuple[str, ...] = ()
    simulated: bool = False

    def list_cues(self, is_speller: bool) -> list[Cue]:
        events = self.events
        if not is_speller:
            return [(sample, None) for sample in sorted(events.onset.tolist())]
        if events.code is None or events.letter is None:
            raise InputError(f"groups needs a flash code and a letter index for each event; {self.name} lacks them.")
        starts = np.unique(events.letter, return_index=True)[1]
        letter_cues = [(sample, NEXT_LETTER) for sample in (*events.onset[starts].tolist(), self.signal.shape[1])]
        flash_cues = zip(events.onset.tolist(), events.code.tolist(), strict=True)
        return sorted([*letter_cues, *flash_cues], key=lambda cue: cue[0])

    def iter_chunks(self, cues: list[Cue], size: int | None = None) -> Iterator[tuple[np.ndarray, list[Cue]]]:
        """Yield each chunk of `size` samples with the `cues` that lie in it."""
        size, n_times = size or max(1, round(CHUNK_SECONDS * self.sfreq)), self.signal.shape[1]
        cues_by_chunk: dict[int, list[Cue]] = {}
        for cue in cues:
            cues_by_chunk.setdefault(min(max(cue[0], 0), n_times - 1) // size, []).append(cue)
        for index, first in enumerate(range(0, n_times, size)):
            yield self.signal[:, first : first + size], cues_by_chunk.get(index, [])


@dataclass(frozen=True, eq=False)
class ReplayResult:
    playback: Playback
    decisions: list[Decision]
    chunk_seconds: np.ndarray
    """The processing time of each chunk."""
    counts: Counter[str]


def run_replay(live: Any, playback: Playback, chunk_size: int | None = None) -> ReplayResult:
    """Decode `playback` in a new session of the live decoder `live`, without real-time pacing."""
    session, decisions, seconds = live.start(playback.sfreq, continuous=playback.is_continuous), [], []
    for chunk, cues in playback.iter_chunks(playback.list_cues(bool(live.groups)), chunk_size):
        start_time = time.perf_counter()
        decisions += session.push(chunk, cues)
        seconds.append(time.perf_counter() - start_time)
    return ReplayResult(playback, decisions, np.array(seconds), session.counts)


def match_channel_rows(layout: InputSpec, names: Any, source_name: str) -> tuple[np.ndarray, list[str]]:
    """Return the index in `names` of each channel of `layout` (-1 if missing), and notes for the user."""
    expected = layout.channels
    if not (has_names(names) and has_names(expected)):
        if len(names) != len(expected):
            raise InputError(
                f"The decoder needs {len(expected)} channels ({format_list(expected, 64)}), and {source_name} has "
                f"{len(names)}, which cannot be matched by name. Set --config.data.ch_names."
            )
        notes = [f"The channels of {source_name} are assumed to be {format_list(expected, 64)}."] * has_names(expected)
        return np.arange(len(expected)), notes
    row_by_key = {to_channel_key(name): row for row, name in reversed(list(enumerate(names)))}
    rows = np.array([row_by_key.get(to_channel_key(name), -1) for name in expected])
    missing = list(itertools.compress(expected, rows < 0))
    note = f"{source_name} lacks the channels {format_list(missing, 64)}."
    if len(missing) > len(expected) / 2:
        raise InputError(f"{note} At least half of the decoder's channels are required; got {format_list(names, 64)}.")
    return rows, [note] * bool(missing)


def select_channel_rows(samples: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return `samples[rows]`, with NaN for a missing channel (row -1)."""
    return np.where(rows[:, None] < 0, np.float32(np.nan), samples[rows])


def read_playbacks(recording: Any, decoder: Decoder, options: Mapping[str, Any]) -> Iterator[Playback]:
    """Yield the segments of a file, directory or MNE object. `options` override the decoder's stored read options."""
    layout = decoder.layout
    stored = {key: value for key, value in decoder.reading.items() if value is not None and key != "channels"}
    window = {"tmin": layout.tmin, "tmax": layout.tmin + layout.duration, "default_sfreq": stored.pop("sfreq", None)}
    while True:
        try:
            source = data.open_source(recording, require_labels=False, **{**stored, **window, **options})
            first = source.open(source.entries[0])
            break
        except OptionError as error:  # The recording's format may differ from that of the training files.
            if not [name for name in error.options if stored.pop(name, None) is not None]:
                raise
    for index, entry in enumerate(source.entries):
        yield from _split_recording(source, entry, source.open(entry) if index else first, layout)


def _split_recording(source: Source, entry: Entry, recording: Recording, layout: InputSpec) -> Iterator[Playback]:
    (events, index), sfreq = source.events_of(entry, recording), recording.sfreq
    assert sfreq is not None
    rows, notes = match_channel_rows(layout, recording.ch_names, entry.name)
    metadata = (*summarize_notes(recording.notes), *notes), recording.simulated
    if recording.is_epoched and len(events):
        n_times, length = recording.signal.shape[-1], round(layout.duration * sfreq)
        start = 0 if abs(n_times - length) <= 1 else round((layout.tmin - recording.tmin) * sfreq)
        if start < 0 or start + length > n_times + 1:
            raise InputError(
                f"The decoder needs {layout.tmin:g} to {layout.tmin + layout.duration:g} s of each trial, and the "
                f"trials of {entry.name} cover {recording.tmin:g} to {recording.tmin + n_times / sfreq:g} s."
            )
        x = recording.signal[index].take(np.arange(start, start + length), axis=-1, mode="clip")
        events = dataclasses.replace(events, onset=np.arange(len(x)) * length - round(layout.tmin * sfreq))
        yield Playback(entry.name, select_channel_rows(np.concatenate(x, 1), rows), sfreq, events, False, *metadata)
    elif not recording.is_epoched:
        edges = sorted({0, recording.signal.shape[1], *recording.breaks})
        for number, (first, last) in enumerate(itertools.pairwise(edges), 1):
            selected = events.select((events.onset >= first) & (events.onset < last))
            if len(selected) or not (source.options.sessions or source.options.runs):
                name = entry.name + f", part {number}" * (len(edges) > 2)
                signal = select_channel_rows(recording.signal[:, first:last], rows)
                selected = dataclasses.replace(selected, onset=selected.onset - first)
                yield Playback(name, signal, sfreq, selected, True, *metadata)
