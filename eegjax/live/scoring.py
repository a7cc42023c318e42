"""Score the decisions of a replay against the labels of the recording."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from eegjax.evaluation.transfer_rate import bits_per_minute
from eegjax.live.replay import ReplayResult

HIT, WRONG, FALSE_POSITIVE, EXTRA_COMMAND, UNSCORED = "hit", "wrong", "false", "further", "unscored"
_DEFAULT_PAUSE_SECONDS = 0.5
"""The inter-trial interval that is assumed for epoched input."""


@dataclass(eq=False)
class ReplayScore:
    """The outcome and the expected label of each decision, in order, with the timing in seconds."""

    choice_count: int
    outcomes: list[str] = field(default_factory=list)
    expected_labels: list[str] = field(default_factory=list)
    labelled_count: int = 0
    """The number of labelled trials, letters or commands."""
    delays: list[float] = field(default_factory=list)
    selection_seconds: list[float] = field(default_factory=list)
    """The duration of each labelled selection, if the next one started one pause after its decision."""
    pauses: list[float] = field(default_factory=list)
    """The inter-trial intervals of the recording. Empty for epoched input."""
    rest_seconds: float = 0.0

    @property
    def counts(self) -> Counter[str]:
        return Counter(self.outcomes)

    @property
    def accuracy(self) -> float:
        return self.counts[HIT] / self.labelled_count

    @property
    def pause(self) -> float:
        return max(float(np.median(self.pauses)), 0.0) if self.pauses else _DEFAULT_PAUSE_SECONDS

    @property
    def transfer_rate(self) -> float:
        """Wolpaw's information transfer rate, in bits per minute. A missed command counts as an error."""
        return bits_per_minute(self.accuracy, self.choice_count, float(np.mean(self.selection_seconds)) + self.pause)

    @property
    def false_per_minute(self) -> float:
        return 60 * self.counts[FALSE_POSITIVE] / self.rest_seconds

    def add_outcome(self, outcome: str, expected: str = "") -> None:
        self.outcomes.append(outcome)
        self.expected_labels.append(expected)

    def add_selection(self, label: Any, expected: str, delay: float, duration: float) -> None:
        self.add_outcome(UNSCORED if not expected else HIT if str(label) == expected else WRONG, expected)
        if expected:
            self.delays.append(delay)
            self.selection_seconds.append(duration)


def score_replay(live: Any, runs: Sequence[ReplayResult]) -> ReplayScore:
    score = ReplayScore(len(live.classes_) - (live.idle is not None))
    for run in runs:
        (_score_commands if live.idle is not None else _score_letters if live.groups else _score_cues)(score, live, run)
    return score


def _mask_unknown_labels(live: Any, run: ReplayResult) -> np.ndarray:
    labels = run.playback.events.label
    return np.where(np.isin(labels, list(map(str, live.layout.classes))), labels, "")


def _score_cues(score: ReplayScore, live: Any, run: ReplayResult) -> None:
    playback, layout = run.playback, live.layout
    label_by_cue = dict(zip(playback.events.onset.tolist(), _mask_unknown_labels(live, run).tolist(), strict=True))
    for decision in run.decisions:
        delay = (decision.sample - (decision.cue or 0)) / playback.sfreq
        score.add_selection(decision.label, label_by_cue[decision.cue], delay, delay - min(layout.tmin, 0))
        score.labelled_count += bool(label_by_cue[decision.cue])
    if playback.is_continuous:
        trial_seconds = layout.duration + max(layout.tmin, 0)
        score.pauses += (np.diff(sorted(label_by_cue)) / playback.sfreq - trial_seconds).tolist()


def _score_letters(score: ReplayScore, live: Any, run: ReplayResult) -> None:
    events, sfreq = run.playback.events, run.playback.sfreq
    assert events.letter is not None and events.code is not None
    letter_by_codes = {
        frozenset(code for code, group in live.groups.items() if letter in group): str(letter)
        for letter in live.classes_.tolist()
    }
    is_target, letters = events.label == live.named_class_, {}
    for index in np.unique(events.letter):
        mask = events.letter == index
        onsets = events.onset[mask]
        end = onsets[-1] + (np.median(np.diff(onsets)) if len(onsets) > 1 else 0)
        letters[int(onsets[0])] = letter_by_codes.get(frozenset(events.code[mask & is_target].tolist()), ""), end
    for decision in run.decisions:
        (expected, end), cue = letters[decision.cue or 0], decision.cue or 0
        # Flashes continue until the decision. A forced decision waits for the last window during the pause.
        delay = min(decision.sample, int(end) + round(live.layout.duration * sfreq)) - cue
        score.add_selection(decision.label, expected, delay / sfreq, min(delay, end - cue) / sfreq)
        score.labelled_count += bool(expected)
    if run.playback.is_continuous:
        score.pauses += [(second - letters[first][1]) / sfreq for first, second in itertools.pairwise(letters)]


def _score_commands(score: ReplayScore, live: Any, run: ReplayResult) -> None:
    """Score each trial's first command. A command whose window overlaps no command trial is a false positive."""
    playback, sfreq, labels = run.playback, run.playback.sfreq, _mask_unknown_labels(live, run)
    if not (labels != "").any():
        for _ in run.decisions:
            score.add_outcome(UNSCORED)
        return
    is_command = playback.events.label != live.named_class_
    starts, labels = playback.events.onset[is_command] + round(live.layout.tmin * sfreq), labels[is_command]
    length, window_length = round(live.layout.duration * sfreq), round(live.window_ * sfreq)
    is_rest, decided = np.arange(playback.signal.shape[1] + 1) >= window_length, set()
    for start in starts:
        is_rest[max(start + 1, 0) : start + length + window_length] = False
    for decision in run.decisions:
        enclosing = np.flatnonzero((starts < decision.sample) & (decision.sample <= starts + length))
        if enclosing.size and (trial := enclosing[-1]) not in decided:
            decided.add(trial)
            delay = (decision.sample - starts[trial]) / sfreq
            score.add_selection(decision.label, str(labels[trial]), delay, delay)
        else:
            score.add_outcome(FALSE_POSITIVE if is_rest[decision.sample] else EXTRA_COMMAND)
    score.labelled_count += int(np.sum(labels != ""))
    score.selection_seconds += [length / sfreq for trial in np.flatnonzero(labels != "") if trial not in decided]
    score.rest_seconds += is_rest.sum() / sfreq
    if playback.is_continuous:
        score.pauses += ((np.diff(np.sort(playback.events.onset)) - length) / sfreq).tolist()
