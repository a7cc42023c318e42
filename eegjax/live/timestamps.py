"""Timestamps to sample indices: the effective sampling rate, gaps, and the sample of a marker."""

import numpy as np

_HISTORY_SECONDS, _REGRESSION_SECONDS = 60.0, 1.0
_MAX_GAP_SECONDS = 30.0
"""At most this much of a gap is counted as lost samples."""


def estimate_sfreq(timestamps: np.ndarray) -> float:
    """Estimate the sampling rate from the median of long spans, which is robust to bursts and gaps."""
    lag = max(1, len(timestamps) // 4)
    span = float(np.median(timestamps[lag:] - timestamps[:-lag]))
    return lag / span if span > 0 else np.inf


class Timeline:
    """Assigns an index to each sample of a stream, including the lost samples."""

    def __init__(self, sfreq: float) -> None:
        self.sfreq, self.count = sfreq, 0
        self.timestamps, self._indices = np.zeros(0), np.zeros(0, int)
        self._jitter = 0.0

    def fill_gaps(self, samples: np.ndarray, timestamps: np.ndarray) -> np.ndarray:
        """Return `samples` `(channels, samples)` with NaN inserted where `timestamps` show lost samples."""
        previous = self.timestamps[-1] if self.count else timestamps[0] - 1 / self.sfreq
        excess, max_gap = np.diff(timestamps, prepend=previous) * self.sfreq - 1, _MAX_GAP_SECONDS * self.sfreq
        is_reset = (excess > max_gap) | (excess < -self.sfreq)
        # A loss can only delay a timestamp, so early timestamps measure the jitter that bursts cause.
        decay = 0.5 ** (len(timestamps) / self.sfreq / _HISTORY_SECONDS)
        self._jitter = max(self._jitter * decay, -excess.min(initial=0, where=~is_reset))
        lost_counts = np.where(excess > 0.75 + 3 * self._jitter, np.minimum(excess, max_gap).round(), 0)
        indices = np.arange(len(timestamps)) + np.cumsum(lost_counts, dtype=int)
        filled = np.full((len(samples), indices[-1] + 1), np.nan, np.float32)
        filled[:, indices] = samples
        size = len(indices) - np.flatnonzero(is_reset)[-1] if is_reset.any() else round(_HISTORY_SECONDS * self.sfreq)
        self.timestamps = np.append(self.timestamps, timestamps)[-size:]
        self._indices = np.append(self._indices, self.count + indices)[-size:]
        self.count += filled.shape[1]
        return filled

    def find_sample(self, timestamp: float) -> int | None:
        """Return the index at `timestamp`, or None if it is in the future. A local linear fit removes the jitter."""
        if not self.count or timestamp > self.timestamps[-1]:
            return None
        distances = np.abs(self.timestamps - timestamp)
        is_near = distances <= distances.min() + _REGRESSION_SECONDS
        offsets, indices = self.timestamps[is_near] - timestamp, self._indices[is_near]
        can_fit = np.ptp(indices) > _REGRESSION_SECONDS * self.sfreq / 2 and np.ptp(offsets) > 0
        period = np.polyfit(indices - indices.mean(), offsets, 1)[0] if can_fit else 1 / self.sfreq
        return round(indices.mean() - offsets.mean() / period)
