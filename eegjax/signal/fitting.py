"""The input and the output of a transform's fit function."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from eegjax.core.serialization import State

type Signals = Float[np.ndarray, "trials channels times"]


@dataclass(frozen=True)
class FitInput:
    """The training trials at the input of one pipeline step."""

    x: Signals
    y: np.ndarray | None
    sfreq: float
    ch_names: tuple[str, ...] | None
    subject: np.ndarray | None
    is_envelope: bool = False
    """Whether the rows are wavelet magnitudes, whose mean over time is signal and not an offset."""


@dataclass(frozen=True)
class FitResult:
    """The keyword arguments of a transform's apply function, and the fields of `FitInput` that it changes."""

    arguments: State
    """Saved with the model: its keys, and so the apply function's parameter names, are a stored format."""
    changes: dict[str, Any] = field(default_factory=dict)


def remove_offsets(x: Signals) -> Signals:
    """Subtract each row's mean, in float64, so that a large offset costs no precision and a flat row is exactly 0."""
    return x - x.mean(axis=-1, keepdims=True, dtype=np.float64)
