"""Letter accuracy and bit rate of a P300 speller after each repetition, in a calibration study."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Self

import numpy as np

from eegjax.evaluation.transfer_rate import bits_per_minute, letters_right
from eegjax.report.context import ReportContext


@dataclass(frozen=True)
class TypedLetters:
    """Each arm's letter accuracy and bits per minute after 1, 2, ... repetitions, averaged over subjects."""

    accuracy: dict[str, np.ndarray]
    bits: dict[str, np.ndarray]
    choices: int

    @classmethod
    def from_context(cls, context: ReportContext) -> Self | None:
        """Score the runs' letters. Return None unless every run's test trials form letters of a known layout."""
        metadata, by_subject = context.study.calibration, defaultdict(list)
        if not (flashes := metadata.get("flashes")):
            return None
        target, choices = context.study.class_names.index(metadata["rare_class"]), 0
        for run in context.study.runs:
            code, letter = (np.array(flashes["subjects"][run.subject][key]) for key in ("code", "letter"))
            seconds = (code.max() + 1) * flashes["interval"]
            order = np.argsort(run.trial_ids)
            rows = run.trial_ids[order]
            is_target, proba = run.y_true[order] == target, run.proba[order, target]
            correct, choices = letters_right(is_target, proba, code[rows], letter[rows])
            if not choices:
                return None
            by_subject[run.arm, run.subject, choices, seconds].append(correct)
        if not by_subject:
            return None
        repetitions = min(correct.shape[1] for values in by_subject.values() for correct in values)
        by_arm = defaultdict(list)
        for (arm, _, choices, seconds), values in by_subject.items():
            accuracies = np.concatenate([correct[:, :repetitions] for correct in values]).mean(axis=0)
            bits = [bits_per_minute(p, choices, n * seconds + metadata["pause"]) for n, p in enumerate(accuracies, 1)]
            by_arm[arm].append([accuracies, bits])
        means = {arm: np.mean(values, axis=0) for arm, values in by_arm.items()}
        return cls({arm: m[0] for arm, m in means.items()}, {arm: m[1] for arm, m in means.items()}, choices)

    @property
    def repetition_count(self) -> int:
        return len(next(iter(self.accuracy.values())))
