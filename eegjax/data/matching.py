"""Detection of trials that contain the same signal segment, regardless of gain, rounding or time shift.

Trials are compared by sketches: a few channels, band-passed and whitened. Snippets around a sketch's peaks are sorted
by their sign bits, like the fingerprints in Wang, "An Industrial-Strength Audio Search Algorithm" (2003). Only
neighbours in that order are compared, so the cost grows with the number of trials, not of pairs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

type Sketches = Float[np.ndarray, "trials channels times"]

MIN_SAMPLES = 24
_MIN_SKETCH_SFREQ = 100
_WHITENING_TAPS = 7
_WHITENING_FLOOR = 0.05
"""Bands below this fraction of the mean power are mostly rounding noise, and are not amplified."""
_KEY_BITS = 64
_N_SORTS = 6
_CANDIDATES_PER_TRIAL = 6
_SNIPPET_CORRELATION = 0.8
_MAX_MISMATCH = 0.12
"""The maximum of 1 - correlation between copies, as a fraction of that between other trials of their class."""
_MIN_EVIDENCE = 32.0
"""The minimum negative log probability of an equally good match between unrelated signals."""
_MIN_OVERLAP_SAMPLES = 6
_MIN_OVERLAP_VALUES = 20
_BLOCK_VALUES = 2**19


class Matches(NamedTuple):
    """Pairs of trial indices: `second` starts `lag` sketch samples after `first`."""

    first: Int[np.ndarray, " matches"]
    second: Int[np.ndarray, " matches"]
    lag: Float[np.ndarray, " matches"]


def get_decimation(sfreq: float) -> int:
    return max(1, int(sfreq // _MIN_SKETCH_SFREQ))


def compute_sketches(x: Float[np.ndarray, "trials channels times"], sfreq: float) -> Sketches:
    """Return the decimated first differences of `x`, low-passed at a quarter of the new rate.

    The low-pass allows interpolating fractional shifts. There is no padding, so overlaps are equal up to the edges.
    """
    step = get_decimation(sfreq)
    taps = np.arange(-3 * step, 3 * step + 1)
    kernel = (np.sinc(taps / (4 * step)) * np.hanning(len(taps) + 2)[1:-1]).astype(np.float32)
    if x.shape[-1] <= len(kernel):
        return np.zeros((*x.shape[:2], 0), np.float16)
    parts = []
    for rows in _iter_blocks(len(x), x[:1].size):
        slopes = _normalize_rms(np.diff(x[rows].astype(float)))
        smooth = np.einsum("nctk,k->nct", sliding_window_view(slopes, len(kernel), axis=-1)[:, :, ::step], kernel)
        parts.append(_normalize_rms(smooth).astype(np.float16))
    return np.concatenate(parts)


def find_matches(sketches: Sketches, condition: Int[np.ndarray, " trials"]) -> Matches:
    """Return the pairs that correlate above chance. Trials of equal `condition` may be similar without being copies."""
    traces = _whiten_sketches(sketches)
    first, second, lag = _find_candidates(traces)
    correlation, shift = _refine_correlation(traces, first, second, lag)
    baseline = _compute_baseline_correlation(traces, condition)
    is_close = 1 - correlation < _MAX_MISMATCH * (1 - np.maximum(baseline[first], baseline[second]))
    first, second, lag, correlation = first[is_close], second[is_close], (lag + shift)[is_close], correlation[is_close]
    involved, inverse = np.unique([first, second], return_inverse=True)
    dof = _estimate_dof(traces, involved)[inverse.reshape(2, -1)].min(axis=0) * (traces.shape[-1] - np.abs(lag))
    is_significant = -dof / 2 * np.log(1 - np.minimum(correlation, 0.999) ** 2) > _MIN_EVIDENCE
    return Matches(first[is_significant], second[is_significant], lag[is_significant])


def find_overlap_lags(sketches: Sketches, first: np.ndarray, second: np.ndarray) -> Float[np.ndarray, " pairs"]:
    """Return the lag at which the start of each `second` trial repeats the end of its `first`, or NaN.

    This finds overlaps too short for `find_matches`. The same search with the pair swapped gives the chance level.
    """
    from scipy import fft

    n_times, lags = sketches.shape[-1], np.full(len(first), np.nan)
    min_overlap = max(_MIN_OVERLAP_SAMPLES, _MIN_OVERLAP_VALUES // sketches.shape[1])
    size, lag_range = fft.next_fast_len(2 * n_times, real=True), np.arange(n_times - min_overlap + 2)

    def find_best_lag(products: np.ndarray, early: np.ndarray, late: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tail = np.cumsum(early[:, ::-1], axis=1)[:, ::-1][:, lag_range]
        head = np.cumsum(late, axis=1)[:, ::-1][:, lag_range]
        r = products / np.sqrt(tail * head + 1e-12)
        peak, _ = _interpolate_peak(r[:, :-2], r[:, 1:-1], r[:, 2:])
        return np.maximum(1 - peak.max(axis=1), 1e-3), 1 + peak.argmax(axis=1)

    for rows in _iter_blocks(len(first), sketches[:1].size):
        a, b = sketches[first[rows]].astype(np.float32), sketches[second[rows]].astype(np.float32)
        products = fft.irfft(np.sum(fft.rfft(a, size) * fft.rfft(b, size).conj(), axis=1), size)
        energy_a, energy_b = np.sum(a * a, axis=1), np.sum(b * b, axis=1)
        forward, lag = find_best_lag(products[:, lag_range], energy_a, energy_b)
        backward, _ = find_best_lag(products[:, -lag_range], energy_b, energy_a)
        lags[rows] = np.where(forward < _MAX_MISMATCH * backward, lag, np.nan)
    return lags


def _iter_blocks(count: int, item_size: int) -> Iterator[slice]:
    size = max(1, _BLOCK_VALUES // max(item_size, 1))
    return (slice(start, start + size) for start in range(0, count, size))


def _normalize_rms(x: np.ndarray) -> np.ndarray:
    rms = np.sqrt(np.mean(x * x, axis=-1, keepdims=True))
    return (x / np.where(rms > 0, rms, 1)).astype(np.float32)


def _whiten_sketches(sketches: Sketches) -> Sketches:
    """Return linear prediction residuals at constant power, so that no oscillation or artifact causes a match."""
    from scipy.linalg import solve_toeplitz
    from scipy.ndimage import uniform_filter1d

    batch = sketches[:: max(1, len(sketches) // 512)].astype(np.float32) * np.hanning(sketches.shape[-1])
    covariance = np.array([np.sum(batch[..., k:] * batch[..., : batch.shape[-1] - k]) for k in range(_WHITENING_TAPS)])
    covariance[0] = covariance[0] * (1 + _WHITENING_FLOOR) + 1e-9
    kernel = np.r_[1, -solve_toeplitz(covariance[:-1], covariance[1:])][::-1].astype(np.float32)
    traces = np.empty((*sketches.shape[:2], sketches.shape[-1] - len(kernel) + 1), np.float16)
    for rows in _iter_blocks(len(sketches), sketches[:1].size):
        x = np.einsum("nctk,k->nct", sliding_window_view(sketches[rows].astype(np.float32), len(kernel), -1), kernel)
        traces[rows] = x / np.sqrt(np.abs(uniform_filter1d(x * x, 25)) + 1e-6)
    return traces


def _interpolate_peak(before: np.ndarray, centre: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the height and offset (within 0.5) of the vertex of the parabola through three values."""
    curvature = np.minimum(before - 2 * centre + after, -1e-9)
    shift = np.clip((before - after) / (2 * curvature), -0.5, 0.5)
    return centre + shift * (after - before) / 2 + shift**2 * curvature / 2, shift


def _extract_snippets(traces: Sketches) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the trial index, the time and the surrounding samples (int8, with norm 127) of each peak."""
    from scipy.ndimage import maximum_filter1d

    n_channels, n_times = traces.shape[1:]
    points = int(np.clip(n_times // 10, 4, _KEY_BITS // n_channels))
    offsets, parts = 2 * np.arange(points) - points + 1, []
    for rows in _iter_blocks(len(traces), traces[:1].size):
        x = traces[rows].astype(np.float32)
        total = x.sum(axis=1)
        is_peak = (total == maximum_filter1d(total, 2 * max(1, n_times // 64) + 1)) & (total > 0)
        is_peak[:, :points] = is_peak[:, -points - 1 :] = False
        trial, time = np.nonzero(is_peak)
        position = time + _interpolate_peak(total[trial, time - 1], total[trial, time], total[trial, time + 1])[1]
        floor_index = np.floor(position).astype(int)[:, None] + offsets
        fraction = (position % 1).astype(np.float32)[:, None, None]
        snippets = (1 - fraction) * x[trial[:, None], :, floor_index] + fraction * x[trial[:, None], :, floor_index + 1]
        snippets = snippets.reshape(len(trial), points * n_channels)
        snippets *= 127 / (np.linalg.norm(snippets, axis=1, keepdims=True) + 1e-9)
        parts.append((trial + rows.start, position, np.round(snippets).astype(np.int8)))
    trial, position, snippets = map(np.concatenate, zip(*parts, strict=True))
    return trial, position, snippets


def _find_candidates(traces: Sketches) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the trial pairs with the most similar snippets, a few per trial, and their lags."""
    trial, position, snippets = _extract_snippets(traces)
    rng, parts = np.random.default_rng(0), []
    for _ in range(_N_SORTS):
        signs = np.take(snippets > 0, np.resize(rng.permutation(snippets.shape[1]), _KEY_BITS), axis=1)
        order = np.argsort(np.packbits(signs, axis=1).view(">u8")[:, 0].astype(np.uint64), kind="stable")
        ordered = snippets[order]
        similarity = np.einsum("nk,nk->n", ordered[:-1], ordered[1:], dtype=np.int32) / 127**2
        selected = np.flatnonzero((similarity > _SNIPPET_CORRELATION) & (trial[order[:-1]] != trial[order[1:]]))
        earlier, later = np.sort([order[selected], order[selected + 1]], axis=0)
        lag = np.round(position[earlier] - position[later]).astype(int)
        parts.append((trial[earlier], trial[later], lag, similarity[selected]))
    first, second, lag, similarity = map(np.concatenate, zip(*parts, strict=True))
    best_first = np.argsort(-similarity, kind="stable")
    distinct = best_first[np.unique((first * len(traces) + second)[best_first], return_index=True)[1]]
    ranked = distinct[np.lexsort((-similarity[distinct], second[distinct]))]
    selected = ranked[np.arange(len(ranked)) - np.searchsorted(second[ranked], second[ranked]) < _CANDIDATES_PER_TRIAL]
    return first[selected], second[selected], lag[selected]


def _refine_correlation(
    traces: Sketches, first: np.ndarray, second: np.ndarray, lag: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair's maximum correlation within half a sample of `lag`, and the fractional shift."""
    n_times, r = traces.shape[-1], np.zeros((3, len(lag)))
    order = np.argsort(lag, kind="stable")
    for same in np.split(order, np.flatnonzero(np.diff(lag[order])) + 1):
        for rows in (same[block] for block in _iter_blocks(len(same), traces[:1].size)):
            early, late = traces[first[rows]].astype(np.float32), traces[second[rows]].astype(np.float32)
            for index, k in enumerate(range(lag[rows[0]] - 1, lag[rows[0]] + 2)):
                a, b = early[..., max(k, 0) : n_times + min(k, 0)], late[..., max(-k, 0) : n_times + min(-k, 0)]
                ab, aa, bb = (np.einsum("nct,nct->n", *pair) for pair in ((a, b), (a, a), (b, b)))
                r[index, rows] = ab / np.sqrt(aa * bb + 1e-9)
    return _interpolate_peak(*r)


def _compute_baseline_correlation(traces: Sketches, condition: np.ndarray) -> Float[np.ndarray, " trials"]:
    """Return the median correlation within each trial's condition. It is high for phase-locked responses."""
    baseline, order = np.zeros(len(traces)), np.argsort(condition, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(condition[order])) + 1):
        subset = members[np.unique(np.linspace(0, len(members) - 1, 12).astype(int))]
        if len(subset) > 2:
            flat = _normalize_rms(traces[subset].reshape(len(subset), -1).astype(np.float32))
            baseline[members] = max(0, np.median((flat @ flat.T)[np.triu_indices(len(subset), 1)]) / flat.shape[1])
    # Interpolated correlations are inexact, so noise-free trials would be classified as copies.
    return np.where(baseline > 0.98, np.inf, baseline)


def _estimate_dof(traces: Sketches, trials: np.ndarray) -> np.ndarray:
    """Return the degrees of freedom per sample of `trials`, by Bartlett's formula over time and channels."""
    from scipy import fft

    dof, n_times = np.zeros(len(trials)), traces.shape[-1]
    for rows in _iter_blocks(len(trials), traces[:1].size):
        x = traces[trials[rows]].astype(np.float32)
        power = np.sum(np.abs(fft.rfft(x)) ** 2, axis=1, dtype=float)
        temporal_dof = 2 * power.sum(axis=1) ** 2 / (np.sum(power**2, axis=1) + 1e-9) / n_times
        covariance = (x @ x.transpose(0, 2, 1)).astype(float)
        dof[rows] = temporal_dof * np.einsum("ncc->n", covariance) ** 2 / (np.sum(covariance**2, axis=(1, 2)) + 1e-9)
    return dof
