"""The magnitude of an augmentation relative to its input signal."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

MAX_ADDED_RMS = 1.1
"""The value of `Strength.added` above which the added noise dominates the signal."""


class Strength(NamedTuple):
    """Root mean squares, relative to that of the input signal."""

    change: float
    """The difference of output and input. A sign flip or a phase shift has a large `change` and no `added` power."""
    added: float
    """The increase in power that is not a multiple of the input."""


def measure_strength(
    before: Float[np.ndarray, "trials channels times"], after: Float[np.ndarray, "trials channels _"], step: int = 1
) -> Strength:
    """Measure the trials that differ. A crop, of every `step`-th sample, is compared with its best-matching window."""
    before, after = np.asarray(before, float), np.asarray(after, float)
    if before.shape != after.shape:
        before = np.stack([_find_window(crop, trial, step) for trial, crop in zip(before, after, strict=True)])
    changed = np.any(before != after, axis=(1, 2))
    before, after = (x[changed] - x[changed].mean(axis=-1, keepdims=True) for x in (before, after))
    old_power, new_power, cross = (np.sum(product, axis=(1, 2)) for product in (before**2, after**2, before * after))
    if not old_power.sum():
        return Strength(0.0, 0.0)
    added = min(np.sum(new_power - cross**2 / np.maximum(old_power, 1e-300)), np.sum(new_power - old_power))
    return Strength(*np.sqrt(np.array([np.sum((after - before) ** 2), max(added, 0)]) / old_power.sum()).tolist())


def _find_window(crop: np.ndarray, trial: np.ndarray, step: int) -> np.ndarray:
    span = (crop.shape[-1] - 1) * step + 1
    windows = np.lib.stride_tricks.sliding_window_view(trial, span, axis=-1)[..., ::step]
    distance = np.einsum("cwt,cwt->w", windows, windows) - 2 * np.einsum("cwt,ct->w", windows, crop)
    return windows[:, distance.argmin()]
