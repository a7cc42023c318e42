"""The ring buffer of a stream, and the filter that produces a decoder's window without reading a later sample.

The offline filter runs forwards and backwards over the window and the preceding context. Future samples are replaced
by reflection padding. The result has zero phase, so decoders and populations that were trained offline remain valid.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from eegjax.data.filtering import apply_filter_as_matrix, compute_ringing_seconds, filter_trials, resample_trials
from eegjax.frontend.input_spec import InputSpec

_MAX_CONTEXT_SECONDS = 4.0
_MAX_MATRIX_SIZE = 2**21


@dataclass(frozen=True)
class StreamWindow:
    """The input window of one decoder. `offset`, `length` and `context` count samples of the stream."""

    sfreq: float
    offset: int
    """The index of the window's first sample, relative to the cue."""
    length: int
    context: int
    """The number of samples before the window that the filter reads."""
    filters: tuple[float | None, float | None, float | None]
    target_sfreq: float
    n_times: int

    @classmethod
    def from_layout(cls, layout: InputSpec, sfreq: float, is_continuous: bool = True) -> Self:
        filters = layout.band[0], layout.band[1], layout.notch
        context = round(min(compute_ringing_seconds(*filters), _MAX_CONTEXT_SECONDS) * sfreq) * is_continuous
        offset, length = round(layout.tmin * sfreq), round(layout.duration * sfreq)
        return cls(sfreq, offset, length, context, filters, layout.sfreq, layout.n_times)

    @property
    def end(self) -> int:
        """The exclusive end index of the window, relative to the cue."""
        return self.offset + self.length

    def pad_context(self, raw: np.ndarray) -> np.ndarray:
        """Pad `raw` by reflection to `context + length` samples, as the start of a stream requires."""
        missing = self.context + self.length - raw.shape[-1]
        return np.pad(raw, [(0, 0), (missing, 0)], "reflect") if missing else raw

    def filter_samples(self, raw: np.ndarray) -> np.ndarray:
        """Filter and resample `raw` of shape `(..., context + length)` to the decoder's input `(..., n_times)`."""
        if any(self.filters) and raw.shape[-1] * self.n_times <= _MAX_MATRIX_SIZE:
            return apply_filter_as_matrix(_filter_and_resample, raw, self)
        return _filter_and_resample(raw, self)


def _filter_and_resample(raw: np.ndarray, window: StreamWindow) -> np.ndarray:
    x = filter_trials(raw, window.sfreq, *window.filters) if any(window.filters) else raw
    return resample_trials(x[..., window.context :], window.sfreq, window.target_sfreq, window.n_times)


class RingBuffer:
    """The last `capacity` samples, addressed by their index in the stream."""

    def __init__(self, n_channels: int, capacity: int) -> None:
        self.capacity, self.sample_count = capacity, 0
        self._samples = np.zeros((n_channels, capacity), np.float32)

    def append_chunk(self, chunk: np.ndarray) -> None:
        """Append `chunk`, which must have at most `capacity` samples."""
        first = self.sample_count % self.capacity
        split = min(chunk.shape[1], self.capacity - first)
        self._samples[:, first : first + split] = chunk[:, :split]
        self._samples[:, : chunk.shape[1] - split] = chunk[:, split:]
        self.sample_count += chunk.shape[1]

    def copy_range(self, start: int, end: int) -> np.ndarray:
        first = start % self.capacity
        last = first + end - start
        return np.concatenate([self._samples[:, first:last], self._samples[:, : max(0, last - self.capacity)]], axis=1)
