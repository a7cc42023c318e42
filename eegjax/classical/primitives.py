"""Array types, signal operations and label utilities that the classical decoders share."""

import functools

import numpy as np
from jaxtyping import Float, Int

from eegjax.data.filtering import design_butterworth
from eegjax.signal.filters import apply_zero_phase_filter

type Signals = Float[np.ndarray, "trials channels times"]
type Labels = Int[np.ndarray, " trials"]
type Features = Float[np.ndarray, "trials features"]
type Scores = Float[np.ndarray, "trials classes"]

_design_filter = functools.lru_cache(maxsize=512)(design_butterworth)  # Designing takes longer than filtering a trial.


def fit_projection(x: Signals, max_channels: int) -> Float[np.ndarray, "components channels"]:
    """Return a matrix that scales `x` to unit size and keeps at most `max_channels` principal components."""
    x = remove_mean(x)
    scale = float(np.median(x.std(axis=(1, 2)))) or float(x.std()) or 1.0
    if x.shape[1] <= max_channels:
        return np.eye(x.shape[1]) / scale
    covariances = x @ x.mT
    covariances /= np.trace(covariances, axis1=1, axis2=2)[:, None, None] + np.finfo(float).tiny
    return np.linalg.eigh(covariances.mean(axis=0))[1][:, ::-1][:, :max_channels].T / scale


def remove_mean(x: np.ndarray) -> np.ndarray:
    x = np.asarray(x, dtype=float)
    return x - x.sum(axis=-1, keepdims=True) / x.shape[-1]


def apply_bandpass(x: Signals, sfreq: float, low: float, high: float, order: int = 4) -> Signals:
    """Apply a zero-phase Butterworth filter. `low` and `high` are lowered to stay below the Nyquist frequency."""
    if high > 0.48 * sfreq:
        low, high = min(low, 0.44 * sfreq), 0.48 * sfreq
    sections = _design_filter(sfreq, max(low, high / 1000), high, order)
    return apply_zero_phase_filter(sections, x, min(x.shape[-1] - 1, 6 * order + 3))


def softmax(scores: Scores) -> Scores:
    odds = np.exp(scores - scores.max(axis=-1, keepdims=True))
    return odds / odds.sum(axis=-1, keepdims=True)


def compute_class_means(values: np.ndarray, y: Labels) -> np.ndarray:
    return np.stack([values[y == label].mean(axis=0) for label in range(y.max() + 1)])


def compute_balanced_weights(y: Labels) -> np.ndarray:
    """Return trial weights that sum to 1 and give every class in `y` the same total weight."""
    weights = 1 / np.bincount(y)[y]
    return weights / weights.sum()


def compute_within_class_indices(y: Labels) -> np.ndarray:
    indices = np.empty(len(y), int)
    indices[np.argsort(y, kind="stable")] = np.concatenate([np.arange(count) for count in np.bincount(y)])
    return indices


def make_holdout_masks(y: Labels, n_folds: int = 8) -> list[np.ndarray]:
    """Return a boolean mask of the held-out trials for each of up to `n_folds` interleaved, stratified folds."""
    fold = np.argsort(np.argsort(y, kind="stable")) % n_folds
    return [fold == index for index in np.unique(fold)]
