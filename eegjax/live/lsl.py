"""Lab Streaming Layer: inlets for EEG and markers, and an outlet for decisions."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data.names import clean_channel_names, default_channel_names, format_list, to_text
from eegjax.data.options import MICROVOLTS_PER, ReadOptions, normalize_unit
from eegjax.frontend.input_spec import InputSpec
from eegjax.live.replay import Cue, match_channel_rows, select_channel_rows
from eegjax.live.timestamps import Timeline, estimate_sfreq

type LogFunction = Callable[[str], None]
_OUTLET_SOURCE_PREFIX = "eegjax-decisions-"
_RESOLVE_TIMEOUT, _RATE_CHECK_SECONDS, _STALL_SECONDS, _POLL_INTERVAL = 10.0, 2.0, 2.0, 0.004
_RATE_ERROR_TOLERANCE, _RATE_WARNING_TOLERANCE, _DRIFT_SECONDS = 0.2, 0.01, 30.0
_SFREQ_HINT = "If the nominal rate is incorrect, set --config.data.sfreq."


def _import_pylsl() -> Any:
    try:
        import pylsl
    except (ImportError, RuntimeError) as error:
        raise InputError(f"Lab Streaming Layer needs pylsl: pip install 'eegjax[lsl]'. ({error})") from error
    return pylsl


def open_outlet(name: str) -> Callable[[str], None]:
    """Open the marker stream `name`, and return a function that sends one marker."""
    pylsl = _import_pylsl()
    info = pylsl.StreamInfo(name, "Markers", 1, pylsl.IRREGULAR_RATE, "string", _OUTLET_SOURCE_PREFIX + name)
    outlet = pylsl.StreamOutlet(info)
    return lambda text: outlet.push_sample([text])


class _Inlet:
    """An inlet that is synchronised to the local clock. It reconnects, and logs each change of the connection."""

    def __init__(self, role: str, resolver: Any, is_match: Callable[[Any], bool], log: LogFunction) -> None:
        self._role, self._resolver, self._is_match, self._log = role, resolver, is_match, log
        self.info: Any = None
        self._inlet: Any = None
        self._lost_uids: set[str] = set()
        self._next_attempt_time = self._lost_expiry_time = 0.0

    def try_connect(self) -> bool:
        """Connect if the inlet is disconnected, and return whether this call made a connection."""
        if self._inlet is not None or time.monotonic() < self._next_attempt_time:
            return False
        self._next_attempt_time, pylsl = time.monotonic() + 0.1, _import_pylsl()
        # The resolver caches a lost stream briefly, and a connection attempt to it would block the other inlet.
        matches = [i for i in self._resolver.results() if self._is_match(i) and i.uid() not in self._lost_uids]
        if not matches:
            return False
        if len(matches) > 1 and self.info is None:
            names = format_list(f"{info.name()!r} on {info.hostname()}" for info in matches)
            raise InputError(f"Exactly one stream must match the {self._role}; got {names}. Use a unique stream name.")
        # With recover=True, a lost connection would not be reported.
        inlet = pylsl.StreamInlet(matches[0], recover=False, processing_flags=pylsl.proc_clocksync)
        try:
            info = inlet.info(2.0)
            inlet.open_stream(2.0)
            inlet.time_correction(3.0)
        except (pylsl.util.LostError, pylsl.util.TimeoutError):
            self._next_attempt_time = time.monotonic() + 1.0
            return False
        self._log(f"The {self._role} {info.name()!r} is {'back' if self.info else 'connected'}.")
        self._inlet, self.info = inlet, info
        return True

    def pull_chunk(self) -> tuple[list[Any], list[float]]:
        if self._inlet is not None:
            try:
                return self._inlet.pull_chunk(0.0, 1024)
            except (_import_pylsl().util.LostError, _import_pylsl().util.TimeoutError):
                self._log(f"The {self._role} {self.info.name()!r} is lost. Waiting to reconnect.")
                self._inlet, self._lost_uids = None, {self.info.uid()}
                self._lost_expiry_time = time.monotonic() + 3.0
        elif self._lost_uids and time.monotonic() > self._lost_expiry_time:
            self._lost_uids = set()  # If the resolver still lists the stream, only the connection failed.
        return [], []


class LslInput:
    """An EEG stream in the decoder's channel order, with its markers as cues.

    `markers` is the name of the marker stream, "" for the only stream of type Markers, or None to read no markers.
    """

    def __init__(
        self, name: str, markers: str | None, layout: InputSpec, options: ReadOptions, log: LogFunction
    ) -> None:
        self._layout, self._options, self._log = layout, options, log
        resolver = _import_pylsl().ContinuousResolver(forget_after=2.0)

        def is_marker_stream(info: Any) -> bool:
            is_external = not info.source_id().startswith(_OUTLET_SOURCE_PREFIX)
            return info.name() == markers if markers else is_external and info.type().lower() == "markers"

        self._eeg = _Inlet("EEG stream", resolver, lambda info: info.name() == name, log)
        self._markers = None if markers is None else _Inlet("marker stream", resolver, is_marker_stream, log)
        deadline = time.monotonic() + _RESOLVE_TIMEOUT
        while not self._eeg.try_connect():
            if time.monotonic() > deadline:
                names = format_list(repr(info.name()) for info in resolver.results()) or "none"
                raise InputError(f"No stream named {name!r} was found in {_RESOLVE_TIMEOUT:g} s. Available: {names}.")
            time.sleep(0.05)
        self.sfreq = options.sfreq or self._eeg.info.nominal_srate() or layout.source_sfreq
        if not np.isclose(self.sfreq, layout.source_sfreq):
            log(f"The stream is resampled from {self.sfreq:g} Hz; the calibration had {layout.source_sfreq:g} Hz.")
        self._read_metadata()
        if self._markers and not self._markers.try_connect():
            log(f"Waiting for a marker stream{f' named {markers!r}' if markers else ''}. Decisions require cues.")

    def _read_metadata(self) -> None:
        """Read the channel names and units. Each reconnection repeats this."""
        info, name = self._eeg.info, f"the stream {self._eeg.info.name()!r}"
        if info.channel_format() == _import_pylsl().cf_string:
            raise InputError(f"--input must name a numeric EEG stream; got {name}, whose channel format is string.")
        if not (self._options.sfreq or np.isclose(rate := info.nominal_srate() or self.sfreq, self.sfreq)):
            raise InputError(f"The stream reconnected at {rate:g} Hz; expected {self.sfreq:g} Hz. Restart the command.")
        labels, units, channel = [], [], info.desc().child("channels").child("channel")
        while not channel.empty():
            labels.append(channel.child_value("label"))
            units.append(channel.child_value("unit"))
            channel = channel.next_sibling()
        count, ch_names = info.channel_count(), self._options.ch_names
        if ch_names and len(ch_names) != count:
            raise InputError(f"ch_names must have {count} names, one per channel of {name}; got {len(ch_names)}.")
        has_labels = len(labels) == count and all(labels)
        names = clean_channel_names(ch_names or labels) if ch_names or has_labels else default_channel_names(count)
        self._rows, notes = match_channel_rows(self._layout, names, name)
        for note in notes:
            self._log(note[0].upper() + note[1:])
        self._factors = np.ones((len(self._rows), 1), np.float32)
        for index, row in enumerate(self._rows if self._layout.unit or self._options.unit else ()):
            # The session checks the scaled samples against the amplitude of the training trials.
            with contextlib.suppress(InputError, KeyError, IndexError):
                self._factors[index] = MICROVOLTS_PER[self._options.unit or normalize_unit(units[row]) or ""]

    def iter_chunks(self) -> Iterator[tuple[np.ndarray, list[Cue]]]:
        """Yield without end the new samples, possibly zero, and the markers whose timestamps the stream has reached."""
        timeline, pending = Timeline(self.sfreq), []
        empty_chunk, buffered = np.zeros((len(self._rows), 0), np.float32), []
        receive_time, is_stalled, has_drifted = time.monotonic(), False, False
        while True:
            if self._eeg.try_connect():
                self._read_metadata()
            if self._markers:
                self._markers.try_connect()
                pending += [(stamp, to_text(row[0])) for row, stamp in zip(*self._markers.pull_chunk(), strict=True)]
            values, stamps = self._eeg.pull_chunk()
            if not len(stamps):
                if not is_stalled and (is_stalled := time.monotonic() - receive_time > _STALL_SECONDS):
                    self._log(f"No samples received for {_STALL_SECONDS:g} s.")
                time.sleep(_POLL_INTERVAL)
                chunk = empty_chunk
            else:
                if is_stalled:
                    self._log("The stream has resumed.")
                receive_time, is_stalled = time.monotonic(), False
                samples = select_channel_rows(np.array(values, np.float32).T, self._rows) * self._factors
                buffered.append((samples, np.array(stamps)))
                samples, timestamps = (np.concatenate(parts, axis=-1) for parts in zip(*buffered, strict=True))
                if not timeline.count and not self._verify_sfreq(timestamps):
                    yield empty_chunk, []
                    continue
                chunk, buffered = timeline.fill_gaps(samples, timestamps), []
                is_due = timeline.count // round(self.sfreq) != (timeline.count - chunk.shape[1]) // round(self.sfreq)
                if is_due and not has_drifted and len(timeline.timestamps) > _DRIFT_SECONDS * self.sfreq:
                    rate = estimate_sfreq(timeline.timestamps)
                    if has_drifted := abs(rate / self.sfreq - 1) > _RATE_WARNING_TOLERANCE:
                        self._log(f"Warning: the measured rate is {rate:.1f} Hz, not {self.sfreq:g}. {_SFREQ_HINT}")
            cues = [(timeline.find_sample(stamp), text) for stamp, text in pending]
            pending = [marker for marker, (sample, _) in zip(pending, cues, strict=True) if sample is None]
            yield chunk, [(sample, text) for sample, text in cues if sample is not None]

    def _verify_sfreq(self, timestamps: np.ndarray) -> bool:
        """Raise if `timestamps` contradict the sampling rate. Return False while they are too few to estimate it."""
        is_short = len(timestamps) < _RATE_CHECK_SECONDS * self.sfreq and np.ptp(timestamps) < 2 * _RATE_CHECK_SECONDS
        if len(timestamps) < 8 or is_short:
            return False
        if abs((rate := estimate_sfreq(timestamps)) / self.sfreq - 1) > _RATE_ERROR_TOLERANCE:
            raise InputError(f"The stream's timestamps imply {rate:.0f} Hz; expected {self.sfreq:g} Hz. {_SFREQ_HINT}")
        return True
