"""The output of a reader: one file's signal and events, before any option is applied."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from eegjax.data import limits
from eegjax.data.montages import Position
from eegjax.data.names import format_list, to_text_array

GROUPS = ("subject", "session", "run")


@dataclass(frozen=True)
class Note:
    """A message about dropped, guessed or suspicious data. A nonzero `count` is printed before `text`."""

    text: str
    count: int = 0
    file: str = ""


def summarize_notes(notes: Iterable[Note]) -> tuple[str, ...]:
    """Return one line per distinct text, with the summed counts and the file names."""
    by_text: dict[str, list[Note]] = {}
    for note in notes:
        by_text.setdefault(note.text, []).append(note)
    lines = []
    for text, group in by_text.items():
        count = sum(note.count for note in group)
        files = dict.fromkeys(note.file for note in group if note.file)
        lines.append(f"{count or ''} {text}".strip() + (f" [{format_list(files, 2)}]" if files else ""))
    return tuple(lines)


@dataclass(frozen=True, eq=False)
class Events:
    """Parallel arrays with one entry per event, or per trial of an epoched recording."""

    label: np.ndarray
    """Strings; "" marks a trial of unknown class."""
    onset: np.ndarray
    """In samples."""
    duration: np.ndarray
    """In samples; 0 where unknown."""
    rejected: np.ndarray
    subject: np.ndarray | None = None
    session: np.ndarray | None = None
    run: np.ndarray | None = None
    is_test: np.ndarray | None = None
    code: np.ndarray | None = None
    """For speller flashes: the flashed row, column or stimulus, as a string."""
    letter: np.ndarray | None = None
    """For speller flashes: the zero-based index of the spelled letter within the recording."""
    seconds: np.ndarray | None = None
    """For epoched trials: the event's time in the original recording, if the file stores it."""

    @classmethod
    def from_labels(
        cls, label: Any = (), onset: Any = 0, duration: Any = 0, rejected: Any = False, **groups: Any
    ) -> "Events":
        """Create events from labels. The other fields may be arrays or scalars."""
        limits.check_count("events", np.size(label), limits.MAX_EVENTS)
        texts = to_text_array(label)

        def to_samples(values: Any) -> np.ndarray:
            bounded = np.clip(np.nan_to_num(np.asarray(values, float)), -(2.0**52), 2.0**52)
            return np.broadcast_to(np.rint(bounded).astype(np.int64), texts.shape)

        return cls(texts, to_samples(onset), to_samples(duration), np.broadcast_to(rejected, texts.shape), **groups)

    def __len__(self) -> int:
        return len(self.label)

    def select(self, index: Any) -> "Events":
        return dataclasses.replace(self, **{name: v[index] for name, v in vars(self).items() if v is not None})


@dataclass(eq=False)
class Recording:
    """A float32 signal, continuous (channels, times) or epoched (trials, channels, times), owned by the caller."""

    signal: np.ndarray
    sfreq: float | None
    ch_names: tuple[str, ...] | None = None
    events: Events = field(default_factory=Events.from_labels)
    unit: str | None = None
    """The unit of `signal`, if the file states one."""
    auxiliary: dict[str, str] = field(default_factory=dict)
    """Channels that the file marks as bad or non-EEG, mapped to the reason, such as "marked as bad"."""
    excluded_channels: dict[str, str] = field(default_factory=dict)
    """Channels of the file that are excluded from `signal`, mapped to the reason."""
    tmin: float = 0.0
    """The start of epoched trials in seconds."""
    first_sample: int = 0
    """The index of the first sample in an MNE event file."""
    clock: np.ndarray | None = None
    """Each sample's time stamp in seconds, if the file has them."""
    clock_unit: float = 1.0
    """The seconds in one unit of the file's time stamps."""
    missing_labels: str = ""
    """The explanation and remedy to report if a sidecar file with the labels is missing."""
    breaks: tuple[int, ...] = ()
    """Indices of the samples that follow a time gap. No filter or trial crosses one."""
    bad_spans: tuple[tuple[int, int], ...] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)
    """Alternative label names that the `events` option accepts."""
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """Format-specific defaults for options that the user leaves unset: tmax, rejected, nan."""
    positions: Mapping[str, Position] | None = None
    simulated: bool = False
    notes: list[Note] = field(default_factory=list)

    @property
    def is_epoched(self) -> bool:
        return self.signal.ndim == 3
