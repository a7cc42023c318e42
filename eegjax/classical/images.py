"""A decoder for wavelet images, whose rows hold amplitude envelopes instead of oscillations."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from eegjax.classical.linear import compute_linear_scores, fit_shrunk_lda
from eegjax.classical.primitives import Labels, Scores, Signals, softmax
from eegjax.core.serialization import State

_SEGMENT_COUNT = 4


@dataclass(frozen=True, eq=False)
class RowPower:
    """Linear discriminant analysis of each row's log power in four segments of the trial."""

    model: State
    floor: float
    description = "log power of each row of the image, shrunk LDA"

    @classmethod
    def fit(cls, x: Signals, y: Labels) -> Self:
        floor = 1e-6 * float(np.mean(np.square(x, dtype=float))) + 1e-300
        return cls(fit_shrunk_lda(_compute_log_power(x, floor), y), floor)

    def refit(self, x: Signals, y: Labels) -> Self:
        return self.fit(x, y)

    def predict_proba(self, x: Signals) -> Scores:
        return softmax(compute_linear_scores(self.model, _compute_log_power(x, self.floor)))


def _compute_log_power(x: Signals, floor: float) -> np.ndarray:
    segments = np.array_split(np.square(x, dtype=float), _SEGMENT_COUNT, axis=-1)
    return np.log(np.concatenate([segment.mean(axis=-1) for segment in segments], axis=1) + floor)
