"""The time-frequency transform for artifact repair: frames of 0.25 s, and bands of about an octave."""

import functools
import itertools

import numpy as np
from jaxtyping import Float

type Coefficients = Float[np.ndarray, "*trials channels bins frames"]

_HOP_SECONDS = 0.125
_BAND_EDGES_HZ = (7.0, 15.0, 30.0, 60.0)


class LappedCosineTransform:
    """An invertible cosine transform of half-overlapping frames. It preserves the variance of white noise."""

    def __init__(self, sfreq: float, n_times: int) -> None:
        self.n_times, self.hop = n_times, max(1, min(round(_HOP_SECONDS * sfreq), n_times // 4))
        size, self.n_frames = 2 * self.hop, -(-n_times // self.hop) + 1
        indices = np.pad(np.arange(n_times), (self.hop, self.n_frames * self.hop - n_times), "reflect")
        self._frame_indices = indices[np.arange(size)[:, None] + self.hop * np.arange(self.n_frames)]
        phases = (np.arange(size) + 0.5) / size
        cosines = np.cos(np.pi * np.arange(size)[:, None] * phases)
        cosines /= np.linalg.norm(cosines, axis=1, keepdims=True)
        self._basis = (np.sqrt(2) * cosines * np.sin(np.pi * phases)).astype(np.float32)
        self.frequencies = np.arange(size) * sfreq / (2 * size)
        starts = [0]
        for start in np.searchsorted(self.frequencies, _BAND_EDGES_HZ).tolist():
            starts += [start] * (starts[-1] + 2 <= start <= size - 2)
        self.bands = [slice(*pair) for pair in itertools.pairwise([*starts, size])]

    def decompose_signal(self, x: Float[np.ndarray, "*trials channels times"]) -> Coefficients:
        return self._basis @ x.take(self._frame_indices, axis=-1)

    def reconstruct_signal(self, coefficients: Coefficients) -> Float[np.ndarray, "*trials channels times"]:
        frames = coefficients.mT @ self._basis / 2
        halves = frames[..., :-1, self.hop :] + frames[..., 1:, : self.hop]
        return halves.reshape(*halves.shape[:-2], -1)[..., : self.n_times]

    @functools.cached_property
    def smoothing(self) -> Float[np.ndarray, "frames frames"]:
        """The matrix that averages each frame with its two neighbours."""
        weights = np.maximum(1 - np.abs(np.subtract.outer(*[np.arange(self.n_frames)] * 2)) / 2, 0)
        return (weights / weights.sum(axis=0)).astype(np.float32)


get_transform = functools.lru_cache(maxsize=16)(LappedCosineTransform)


def flatten_bins(coefficients: Coefficients) -> np.ndarray:
    """Flatten the bin and frame axes, giving one row per channel."""
    return coefficients.reshape(*coefficients.shape[:-2], -1)
