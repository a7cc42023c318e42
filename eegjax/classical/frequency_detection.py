"""Detect each class's SSVEP stimulus frequency in labelled trials."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float, Int

MIN_STIMULUS_HZ = 5.0
MAX_HARMONIC_HZ = 90.0
# Decreasing weights score an isolated peak as a fundamental, not as the harmonic of half its frequency.
HARMONIC_WEIGHTS = (1.0, 0.8, 0.4)
MIN_PROMINENCE = 7.0
MAINS_HZ = (50.0, 60.0)
_REFRESH_RATE = 60.0
_MIN_PEAK_HEIGHTS = (3.0, 4.0, 4.0, 4.0, 4.0)
_CONFIDENT_PROMINENCE = 10.0
_MIN_CLASSES_TO_COMPARE = 5
_OVERSAMPLING = 4
_NOISE_HALF_WIDTH = 4.0


@dataclass(frozen=True)
class Spectrum:
    """Fourier coefficients at the multiples of `step` Hz, in units of the noise around each frequency."""

    values: Complex[np.ndarray, "trials freqs channels"]
    step: float

    def __getitem__(self, trials: np.ndarray | slice) -> "Spectrum":
        return Spectrum(self.values[trials], self.step)


def compute_whitened_spectrum(x: Float[np.ndarray, "trials channels times"], sfreq: float) -> Spectrum:
    """Compute z(f) = N(f)^(-1/2) X(f), where N(f) is the same trial's channel covariance at frequencies around f.

    Noise gives |z|^2 of about 1 in each channel, independent of the trial's gain, 1/f slope and muscle activity.
    Nothing is fitted, and the trials are processed independently.
    """
    from scipy import fft, signal

    n_channels, n_times = x.shape[1:]
    # The first difference removes offsets and most of the 1/f slope, which would leak across frequencies.
    slopes = np.diff(x, prepend=x[..., :1]) * signal.windows.tukey(n_times, 0.1)
    slopes /= np.maximum(slopes.std(axis=(1, 2), keepdims=True), np.finfo(float).tiny)
    step = sfreq / (_OVERSAMPLING * n_times)
    n_freqs = int(min(MAX_HARMONIC_HZ, 0.48 * sfreq) / step) + 1
    raw = np.stack([fft.rfft(trial, _OVERSAMPLING * n_times)[:, :n_freqs].T for trial in slopes.astype(np.float32)])

    # Short trials and many channels need a wider frequency range to estimate a covariance.
    half_width = max(_NOISE_HALF_WIDTH, 2 * n_channels * sfreq / n_times) / step
    block = max(1, int(half_width / 3))
    # The floor keeps the stopband of an earlier filter near 0 after whitening.
    floor = 1e-3 * np.percentile(np.mean(np.abs(raw) ** 2, axis=-1), 80, axis=1)[:, None] + 1e-12
    starts = range(0, n_freqs, block)
    noise = np.empty((len(starts), len(x), n_channels, n_channels))
    for covariance, start in zip(noise, starts, strict=True):
        centre = start + block / 2
        nearby = raw[:, max(0, int(centre - half_width)) : int(centre + half_width) + 1 : 2]
        covariance[:] = (nearby.conj().mT @ nearby).real.astype(float) / nearby.shape[1]
    powers, axes = np.linalg.eigh(noise)
    powers = np.maximum(powers, 0) + 1e-3 * powers.mean(axis=-1, keepdims=True) + floor
    values = np.empty_like(raw)
    for whitener, start in zip((axes / powers[..., None, :] ** 0.5) @ axes.mT, starts, strict=True):
        values[:, start : start + block] = raw[:, start : start + block] @ whitener
    return Spectrum(values, step)


def detect_frequencies(
    spectrum: Spectrum, y: Int[np.ndarray, " trials"], candidates: Sequence[float] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the most likely stimulus frequency, among `candidates` if given, and its prominence for each class.

    A frequency's score is the largest eigenvalue of the class's cross-spectrum minus that of the other classes,
    summed over harmonics. The prominence is in robust standard deviations of the scores at all frequencies.
    """
    if candidates:
        scores = score_frequencies(spectrum, y, candidates)
        return np.array(candidates, float)[scores.argmax(axis=1)], scores.max(axis=1)

    excess, n_freqs, step = _compute_excess_power(spectrum, y), spectrum.values.shape[1], spectrum.step
    for mains in MAINS_HZ:  # Line noise drifts, so it can correlate with a class that was recorded in one block.
        excess[:, np.abs(np.arange(n_freqs) * step - mains) < 0.4 + _OVERSAMPLING * step / 2] = 0
    lowest = min(int(np.ceil(MIN_STIMULUS_HZ / step)), n_freqs - 1)
    excess[:, :lowest] = 0
    scores = _sum_harmonics(excess, np.arange(lowest, n_freqs))
    peak_bins = lowest + scores.argmax(axis=1)
    typical = np.percentile(peak_bins, 40) if len(peak_bins) >= _MIN_CLASSES_TO_COMPARE else None
    fundamentals = [_find_fundamental(row, peak, step, typical) for row, peak in zip(excess, peak_bins, strict=True)]
    return step * np.array(fundamentals), scores.max(axis=1)


def score_frequencies(spectrum: Spectrum, y: np.ndarray, candidates: Sequence[float]) -> np.ndarray:
    bins = np.round(np.array(candidates) / spectrum.step).astype(int)
    return _sum_harmonics(_compute_excess_power(spectrum, y), bins)


def _compute_excess_power(spectrum: Spectrum, y: np.ndarray) -> Float[np.ndarray, "classes freqs"]:
    from scipy.ndimage import median_filter

    cross = np.stack([_average_cross_spectrum(spectrum.values[y == label]) for label in range(y.max() + 1)])
    strongest = np.linalg.eigvalsh(cross - (cross.sum(axis=0) - cross) / (len(cross) - 1))[..., -1]
    # An SSVEP peak is as narrow as the trial length allows. The running median removes the broad peaks of rhythms.
    narrow = strongest - median_filter(strongest, size=(1, 8 * _OVERSAMPLING + 1), mode="mirror")
    power = np.einsum("kfii->f", cross)
    in_passband = power >= 0.2 * np.percentile(power, 90)
    excess = np.zeros_like(narrow)
    excess[:, in_passband] = _compute_robust_z(narrow[:, in_passband])
    return excess


def _find_fundamental(excess: np.ndarray, peak: int, step: float, typical: float | None) -> float:
    """Return the bin of the stimulus that causes the class's strongest spectral peak, which is at bin `peak`.

    That peak is often a harmonic `k f`, or the beat `60 - k f` with the screen's refresh rate. A candidate `f` is
    accepted if it has a clear peak, stronger than the one at `2 * peak`, or if it is near `typical`, the peak bin of
    many other classes.
    """
    beat = _REFRESH_RATE / step - peak
    sources = np.array([peak / 2, peak / 3, beat, beat / 2, beat / 3])
    bins = np.clip([np.floor(sources), np.ceil(sources)], 0, len(excess) - 1).astype(int)
    heights, octave = excess[bins].max(axis=0), excess[2 * peak] if 2 * peak < len(excess) else 0.0
    is_likely = heights > np.maximum(_MIN_PEAK_HEIGHTS, octave)
    if typical and peak > 1.6 * typical and (is_typical := (0.7 * typical < sources) & (sources < 1.3 * typical)).any():
        is_likely = is_typical
    is_likely &= (sources * step >= MIN_STIMULUS_HZ) & (sources < 0.7 * peak)
    return sources[is_likely][heights[is_likely].argmax()] if is_likely.any() else peak


def is_uncertain(frequencies: np.ndarray, prominence: np.ndarray) -> np.ndarray:
    """Return whether each peak is weak, or more than an octave from the median of five or more classes."""
    is_outlier = np.abs(np.log2(frequencies / np.median(frequencies))) > 1
    return (prominence < _CONFIDENT_PROMINENCE) | (is_outlier & (len(frequencies) >= _MIN_CLASSES_TO_COMPARE))


def has_peak(prominence: np.ndarray) -> np.ndarray:
    """Return whether each class has a stimulus. Only the class with the weakest peak can be a rest class."""
    return (prominence >= MIN_PROMINENCE) | (np.arange(len(prominence)) != prominence.argmin())


def _average_cross_spectrum(values: np.ndarray) -> np.ndarray:
    z = values.swapaxes(0, 1)
    return (z.conj().mT @ z).real / len(values)


def _sum_harmonics(excess: np.ndarray, bins: np.ndarray) -> np.ndarray:
    squares = np.pad(np.maximum(excess, 0) ** 2, ((0, 0), (0, 1)))
    harmonics = squares.take(np.outer(bins, np.arange(1, len(HARMONIC_WEIGHTS) + 1)), axis=1, mode="clip")
    return np.sqrt(harmonics @ np.array(HARMONIC_WEIGHTS))


def _compute_robust_z(values: np.ndarray) -> np.ndarray:
    deviations = values - np.median(values, axis=-1, keepdims=True)
    return deviations / (1.4826 * np.median(np.abs(deviations), axis=-1, keepdims=True) + 1e-9)
