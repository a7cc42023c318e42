"""Decision rules: cued trials with dynamic stopping, P300 spellers, and self-paced commands.

`get_due_sample` returns the number of samples that a rule's next step requires, and the session calls `run_step` once
they have arrived. A rule is therefore independent of the chunk boundaries.
"""

import bisect
import heapq
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from eegjax.classical.primitives import softmax
from eegjax.core.errors import InputError
from eegjax.data.names import format_list, to_text
from eegjax.frontend.quality import Quality, build_quality
from eegjax.live.windowing import StreamWindow

NEXT_LETTER = "next"
_MAX_FLASH_EVIDENCE = 6.0
"""The cap on the log-odds of one flash, so that a flash with an artifact cannot decide a letter."""


@dataclass(frozen=True, eq=False)
class Decision:
    """One decision of a live session.

    Attributes:
        label: The class label as it was passed in training, or a speller's letter.
        probabilities: `(classes,)`, in the order of the live decoder's `classes_`.
        cue: The sample index of the cue that started the trial or the letter. None for a self-paced command.
        sample: The number of samples that the decision required. It read no later sample.
        quality: The result of `check`, with one row: for the decoded window, or aggregated over a letter's flashes.
    """

    label: Any
    probabilities: np.ndarray
    cue: int | None
    sample: int
    quality: Quality


class WindowReader(Protocol):
    """The part of `LiveSession` that a rule uses."""

    windows: list[StreamWindow]

    def look(self, stage: int, end: int) -> tuple[np.ndarray, Quality]: ...

    def learn(self) -> None: ...


def compute_log_proba(proba: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(proba, 1e-300))


def compute_log_odds(proba: np.ndarray) -> np.ndarray:
    """Return the one-versus-rest log-odds of each class, exact even where its probability rounds to 1."""
    return compute_log_proba(proba) - compute_log_proba(proba @ (1 - np.eye(proba.shape[-1])))


@dataclass(eq=False)
class CuedRule:
    """Decides once per cue: at the first window whose confidence reaches `stop`, or else at the last window."""

    reader: WindowReader
    classes: Sequence[Any]
    stop: float = 1.0
    inverse_temperatures: Sequence[float] = ()
    """The factor on the log-probabilities of each window."""
    _pending: list[tuple[int, int, int]] = field(default_factory=list)

    def add_cue(self, sample: int, code: Any) -> None:
        if code != NEXT_LETTER:
            heapq.heappush(self._pending, (sample + self.reader.windows[0].end, sample, 0))

    def get_due_sample(self) -> int | None:
        return self._pending[0][0] if self._pending else None

    def run_step(self) -> Decision | None:
        end, cue, stage = heapq.heappop(self._pending)
        proba, quality = self.reader.look(stage, end)
        if self.inverse_temperatures:
            proba = softmax(self.inverse_temperatures[stage] * compute_log_proba(proba)[None])[0]
        if stage + 1 < len(self.reader.windows) and not (quality.usable[0] and proba.max() >= self.stop):
            heapq.heappush(self._pending, (cue + self.reader.windows[stage + 1].end, cue, stage + 1))
            return None
        self.reader.learn()
        return Decision(self.classes[int(proba.argmax())], proba, cue, end, quality)


@dataclass(eq=False)
class SpellerRule:
    """Adds the log-likelihood ratio of each flash to the letters in its group (Mainsah et al. 2015)."""

    reader: WindowReader
    letters: Sequence[Any]
    groups: Mapping[str, Sequence[Any]]
    target_index: int
    stop: float | None
    slope: float
    intercept: float

    def __post_init__(self) -> None:
        self._masks = {code: np.array([x in group for x in self.letters]) for code, group in self.groups.items()}
        self._pending: list[tuple[int, bool, str]] = []
        self._read_end = self._letter_start = 0
        self._reset_letter(None)

    def _reset_letter(self, cue: int | None) -> None:
        self._cue, self._is_open, self._evidence = cue, True, np.zeros(len(self.letters))
        self._qualities: deque[Quality] = deque(maxlen=256)

    def add_cue(self, sample: int, code: Any) -> None:
        text = to_text(code)
        if text != NEXT_LETTER and text not in self._masks:
            codes = format_list(self._masks)
            raise InputError(f"The code {code!r} must be {NEXT_LETTER!r} or a key of groups ({codes}).")
        if sample < self._letter_start:
            raise InputError(f"Its sample must be at least {self._letter_start}, the start of the current letter.")
        bisect.insort(self._pending, (sample, text != NEXT_LETTER, text))

    def get_due_sample(self) -> int | None:
        if not self._pending:
            return None
        sample, is_flash, _ = self._pending[0]
        return sample + self.reader.windows[0].end * is_flash

    def run_step(self) -> Decision | None:
        sample, is_flash, code = self._pending.pop(0)
        if not is_flash:
            decision = self._decide_letter(max(sample, self._read_end)) if self._is_open and self._qualities else None
            self._reset_letter(sample)
            self._letter_start = sample
            return decision
        if not self._is_open:
            return None
        self._cue = sample if self._cue is None else self._cue
        self._read_end = max(self._read_end, end := sample + self.reader.windows[0].end)
        proba, quality = self.reader.look(0, end)
        self.reader.learn()
        self._qualities.append(quality)
        if quality.usable[0]:
            ratio = self.slope * compute_log_odds(proba)[self.target_index] + self.intercept
            self._evidence += self._masks[code] * np.clip(ratio, -_MAX_FLASH_EVIDENCE, _MAX_FLASH_EVIDENCE)
        is_confident = self.stop and softmax(self._evidence[None]).max() >= self.stop
        return self._decide_letter(self._read_end) if is_confident else None

    def _decide_letter(self, sample: int) -> Decision:
        proba, self._is_open = softmax(self._evidence[None])[0], False
        return Decision(self.letters[proba.argmax()], proba, self._cue, sample, _merge_qualities(self._qualities))


def _merge_qualities(qualities: Sequence[Quality]) -> Quality:
    """Return one row with the defects that occur in at least half of `qualities`."""

    def select_frequent(items: list[Any]) -> list[Any]:
        return [item for item, count in Counter(items).items() if 2 * count >= len(qualities)]

    merged = build_quality({}, 1, [""] * qualities[0].bad_channels.shape[1])
    merged.bad_channels[0] = np.mean([quality.bad_channels[0] for quality in qualities], axis=0) >= 0.5
    merged.usable[0] = np.mean([quality.usable for quality in qualities]) > 0.5
    merged.kept[0] = np.mean([quality.kept for quality in qualities])
    merged.faults[0].update(select_frequent([item for quality in qualities for item in quality.faults[0].items()]))
    merged.remarks[0] += select_frequent([remark for quality in qualities for remark in quality.remarks[0]])
    return merged


def find_best_command(proba: np.ndarray, idle_index: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the argmax of `proba` `(..., classes)`, which may be `idle_index`, and the best command's log-odds."""
    return proba.argmax(axis=-1), np.delete(compute_log_odds(proba), idle_index, axis=-1).max(axis=-1)


def average_over_dwell(log_proba: np.ndarray) -> np.ndarray:
    """Return the softmax of the mean of `log_proba` `(..., dwell, classes)` over the dwell axis."""
    mean = log_proba.mean(axis=-2)
    return softmax(mean.reshape(-1, mean.shape[-1])).reshape(mean.shape)


@dataclass(eq=False)
class SelfPacedRule:
    """Emits a command when its log-odds over the last `dwell_count` windows reach `threshold`.

    A refractory period of one window follows. The same command recurs only after it has been absent for one window, or
    after `repeat_seconds`.
    """

    reader: WindowReader
    classes: Sequence[Any]
    idle_index: int
    threshold: float
    dwell_count: int
    hop_seconds: float
    repeat_seconds: float

    def __post_init__(self) -> None:
        self._window = self.reader.windows[0]
        self._next_end, self._refractory_end, self._adapted_end = self._window.length, 0, 0
        self._active: int | None = None
        self._active_end = self._repeat_sample = 0
        self._recent: deque[np.ndarray] = deque(maxlen=self.dwell_count)

    def add_cue(self, sample: int, code: Any) -> None:
        """Ignore the cue."""

    def get_due_sample(self) -> int:
        return self._next_end

    def run_step(self) -> Decision | None:
        end, length = self._next_end, self._window.length
        self._next_end += max(1, round(self.hop_seconds * self._window.sfreq))
        proba, quality = self.reader.look(0, end)
        if end >= self._adapted_end + length:
            self._adapted_end = end
            self.reader.learn()
        if not quality.usable[0]:
            self._recent.clear()
            self._refractory_end = max(self._refractory_end, end + length // 2)  # The next windows overlap this one.
            return None
        self._recent.append(compute_log_proba(proba))
        proba = average_over_dwell(np.array(self._recent))
        best, log_odds = find_best_command(proba, self.idle_index)
        if best == self._active:
            self._active_end = min(end + length, self._repeat_sample)
        if end >= self._active_end:
            self._active = None
        is_ready = len(self._recent) == self.dwell_count and end >= self._refractory_end
        if not is_ready or log_odds < self.threshold or best in (self.idle_index, self._active):
            return None
        self._active, self._repeat_sample = int(best), end + round(self.repeat_seconds * self._window.sfreq)
        self._refractory_end = self._active_end = end + length
        return Decision(self.classes[self._active], proba, None, end, quality)
