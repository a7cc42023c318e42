"""`--mode=live`: decode `lsl:NAME` until Ctrl-C, or a file in real time. A decision is logged before it is sent."""

import contextlib
import csv
import datetime
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.cli.arguments import Arguments
from eegjax.cli.replay import format_decision, iter_playbacks, list_decision_columns, load_live_decoder
from eegjax.core.errors import InputError
from eegjax.core.outputs import check_output, escape_formula, is_stream, make_header_matcher
from eegjax.core.signals import stop_on_signals
from eegjax.data.names import matches_any_name
from eegjax.data.options import ReadOptions
from eegjax.estimators.live import LiveDecoder
from eegjax.live import LiveSession, lsl
from eegjax.live.replay import Cue, Playback

_LSL_PREFIX, _UNUSABLE, _QUALITY_INTERVAL_SECONDS = "lsl:", "unusable", 1.0
type Chunks = Iterable[tuple[np.ndarray, list[Cue]]]
type Sessions = Iterator[tuple[LiveSession, Chunks]]
type RowWriter = Callable[[list[Any]], None]
type MarkerSender = Callable[[str], None]


def run_command(arguments: Arguments) -> int:
    flags, path, output = arguments.flags, arguments.get_path("input"), arguments.get_path("output", "decisions.csv")
    live, options = load_live_decoder(arguments), arguments.resolve_read_options()
    header = ["time", *list_decision_columns(live)]
    check_output(output, "this decoder's live decisions", make_header_matcher(",".join(header)), [flags.input])
    if not (is_lsl := flags.input.startswith(_LSL_PREFIX)) and flags.markers:
        raise InputError(f"--markers requires --input=lsl:NAME; got the file {path}, whose events are its cues.")
    if live.layout.simulated:
        _print_status("This decoder was trained on simulated data.")
    send = lsl.open_outlet(flags.outlet or "eegjax") if flags.outlet or is_lsl else None
    sessions = _open_lsl(live, flags.input, options, flags.markers) if is_lsl else _open_file(live, path, options)
    with contextlib.ExitStack() as stack:
        write_row = None
        for session, chunks in sessions:
            if write_row is None:
                write_row, stop = stack.enter_context(_open_log(output, header)), stack.enter_context(stop_on_signals())
            _print_status(f"Decoding at {session.sfreq:g} Hz, into {output}. Ctrl-C stops.")
            _decode_chunks(session, chunks, write_row, send, stop)
            _print_status(", ".join(f"{n} {name}" for name, n in session.counts.items() if n or name == "decisions"))
            if stop.is_set():
                break
    return 0


def _print_status(text: str) -> None:
    print("".join(char if char.isprintable() else "?" for char in text), file=sys.stderr, flush=True)


def _open_file(live: LiveDecoder, source: Path, options: Mapping[str, Any]) -> Sessions:
    def throttle_chunks(playback: Playback, cues: list[Cue]) -> Chunks:
        due_time = time.monotonic()
        for chunk, chunk_cues in playback.iter_chunks(cues):
            due_time += chunk.shape[1] / playback.sfreq
            time.sleep(max(0.0, due_time - time.monotonic()))
            yield chunk, chunk_cues

    for playback in iter_playbacks(live, source, options):
        cues = playback.list_cues(bool(live.groups))
        for note in (*playback.notes, f"Playing {playback.name}: {playback.signal.shape[1] / playback.sfreq:.0f} s."):
            _print_status(note)
        yield live.start(playback.sfreq, continuous=playback.is_continuous), throttle_chunks(playback, cues)


def _open_lsl(live: LiveDecoder, source: str, overrides: Mapping[str, Any], markers: str | None) -> Sessions:
    options, reported = ReadOptions.from_keywords({"events": live.reading.get("events"), **overrides}), set[str]()
    markers = None if live.idle is not None else markers or ""
    stream = lsl.LslInput(source.removeprefix(_LSL_PREFIX), markers, live.layout, options, _print_status)

    def is_cue(text: str) -> bool:
        if live.groups or not options.events or matches_any_name(text, [*options.events, *options.events.values()]):
            return True
        if text not in reported and len(reported) < 20:
            reported.add(text)
            _print_status(f"The marker {text!r} is ignored, since it is not in --config.data.events.")
        return False

    chunks = ((chunk, [cue for cue in cues if is_cue(cue[1])]) for chunk, cues in stream.iter_chunks())
    yield live.start(stream.sfreq), chunks


def _decode_chunks(
    session: LiveSession, chunks: Chunks, write_row: RowWriter, send: MarkerSender | None, stop: threading.Event
) -> None:
    last_status, next_check = "", 0.0
    for chunk, cues in chunks:
        for decision in session.push(chunk, cues) if chunk.size or cues else ():
            timestamp = datetime.datetime.now().astimezone().isoformat(timespec="milliseconds")
            write_row([timestamp, *format_decision(decision, session.sfreq)])
            if send:
                send(str(decision.label) if decision.quality.usable[0] else _UNUSABLE)
            seconds, confidence = decision.sample / session.sfreq, decision.probabilities.max()
            notes = "; ".join(filter(None, [_UNUSABLE * (not decision.quality.usable[0]), decision.quality.reasons[0]]))
            _print_status(f"{seconds:8.2f} s  {decision.label}  {confidence:.0%}  {notes}".rstrip())
        if stop.is_set():
            return
        if session.counts["samples"] >= next_check and (quality := session.check()):
            next_check = session.counts["samples"] + _QUALITY_INTERVAL_SECONDS * session.sfreq
            states = ", ".join(f"{name} {quality.faults[0].get(name, 'ok')}" for name in session.ch_names)
            if (line := f"Channels: {states}.{' The signal is unusable.' * (not quality.usable[0])}") != last_status:
                _print_status(last_status := line)


@contextlib.contextmanager
def _open_log(output: Path, header: list[str]) -> Iterator[RowWriter]:
    """Open `output` for appending, since an earlier session cannot be reproduced. Each row is flushed immediately."""
    output.parent.mkdir(parents=True, exist_ok=True)
    is_new = is_stream(output) or not output.exists() or not output.stat().st_size
    with output.open("a", encoding="utf-8", newline="") as file:

        def write_row(row: list[Any]) -> None:
            cells = [escape_formula(cell) if isinstance(cell, str) else cell for cell in row]
            csv.writer(file, lineterminator="\n").writerow(cells)
            file.flush()

        if is_new:
            write_row(header)
        yield write_row
