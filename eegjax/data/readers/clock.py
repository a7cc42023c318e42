"""Inference of the unit, the sampling rate and the gaps from timestamps."""

import re
from collections.abc import Iterable

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data.readers.gaps import find_gaps
from eegjax.data.recording import Note, Recording

SECONDS_PER = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_UNIT_PATTERNS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "us": "[u\u00b5\u03bc]s|micros|microseconds?",
    "ns": "ns|nanoseconds?",
    "samples": "samples?|index|frames?",
}
_STANDARD_RATES = (100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 600, 1000, 1024, 1200, 2000, 2048)
_PLAUSIBLE_RATE_RANGE = (20, 5000)
_ACCURATE_CLOCK_DRIFT = 3e-4
_MAX_DRIFT = 5e-3
"""The maximum relative deviation of a device clock from its nominal rate."""
_SMOOTHING_SAMPLES = 4096


def parse_time_unit(name: str) -> str | None:
    """Return the time unit in a column name such as "Time (ms)" or "onset_sample", or None."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    matches = (unit for unit, pattern in _UNIT_PATTERNS.items() if re.search(rf"(?<![a-z])({pattern})(?![a-z])", text))
    return next(matches, None)


def _estimate_local_step(times: np.ndarray) -> float | None:
    """Estimate the sample interval from consecutive timestamps; return None unless over 80% are near the median."""
    steps = np.diff(times)
    median = np.median(steps)
    is_regular = median > 0 and np.mean(np.abs(steps - median) < 0.4 * median) > 0.8
    return float(np.mean(steps[np.abs(steps - median) < 0.6 * median])) if is_regular else None


def _estimate_long_range_step(times: np.ndarray) -> float:
    """Estimate the sample interval over long spans, which is robust to bursts but not to frequent sample loss."""
    span = max(1, min(1024, len(times) // 4))
    return float(np.median(times[span:] - times[:-span]) / span) or float(times[-1] - times[0]) / (len(times) - 1)


def estimate_step(times: np.ndarray) -> float:
    """Estimate the sample interval of `times`, robustly against gaps and bursts of timestamps."""
    return _estimate_local_step(times) or _estimate_long_range_step(times)


def infer_time_unit(times: np.ndarray, sfreq: float | None, column: str) -> str:
    """Return the unit in which `times` yields the rate `sfreq` or, if that is None, a plausible EEG rate."""
    step = estimate_step(times)
    if step <= 0:
        raise InputError(f"Times in column {column!r} must increase, one sample per row; got a step of {step:g}.")
    low, high = (0.8 * sfreq, 1.25 * sfreq) if sfreq else _PLAUSIBLE_RATE_RANGE
    matching_units = [unit for unit, seconds in SECONDS_PER.items() if low <= 1 / (step * seconds) <= high]
    # Steps of 1 from a small value may be a sample counter; a Unix time in milliseconds exceeds 1e11.
    is_counter = np.isclose(step, 1) and abs(times[0]) < 1e11
    if matching_units and (sfreq or not is_counter):
        return matching_units[0]
    if sfreq:
        return "samples" if is_counter else infer_time_unit(times, None, column)
    raise InputError(
        f"Cannot infer the sampling rate from column {column!r}, which increases by {step:g} per row. Set "
        "--config.data.sfreq or --config.data.time_unit (s, ms or us)."
    )


def _fit_step(seconds: np.ndarray, gaps: np.ndarray, step: float) -> float:
    """Refine `step` by least squares over the segments between `gaps`, excluding the timestamps of stalls."""
    index = np.arange(len(seconds))
    lag = seconds - seconds[0] - step * index
    moments = np.zeros(2)
    for indices, segment in zip(np.split(index, gaps), np.split(lag, gaps), strict=True):
        low, median = np.sort(segment)[[len(segment) // 20, len(segment) // 2]]
        is_inlier = segment <= median + 4 * (median - low) + step
        centred = indices[is_inlier] - indices[is_inlier].mean()
        moments += (centred @ centred, centred @ segment[is_inlier])
    if moments[0] == 0 or (step := step + float(moments[1] / moments[0])) <= 0:
        raise InputError("Timestamps must increase. Each row must be one sample, in chronological order.")
    return step


def estimate_step_and_gaps(seconds: np.ndarray, sfreq: float | None = None) -> tuple[float, np.ndarray]:
    """Return the sample interval and the indices of the samples that follow a gap.

    Sawtooth jitter (a forward jump, then gradual recovery) is indistinguishable from sample loss at a higher rate, so
    the interval that matches a standard device rate or `sfreq` is preferred.
    """
    rates = np.array([*_STANDARD_RATES, *([sfreq] if sfreq else [])])

    def compute_rate_error(step: float) -> float:
        return float(np.abs(rates * step - 1).min())

    def select_standard_steps(steps: Iterable[float]) -> list[float]:
        return sorted((step for step in steps if compute_rate_error(step) < _MAX_DRIFT), key=compute_rate_error)

    local, long_range = _estimate_local_step(seconds), _estimate_long_range_step(seconds)
    if (local or long_range) <= 0:
        raise InputError("Timestamps must increase. Each row must be one sample, in chronological order.")

    def refine_step(step: float) -> float:
        return _fit_step(seconds, find_gaps(seconds, step), step)

    refined_steps = {initial: refine_step(initial) for initial in (local, long_range) if initial and initial > 0}
    if standard := select_standard_steps(refined_steps.values()):
        step = standard[0]
        # Sawtooth jitter at 500 Hz also fits 512 Hz with strictly periodic losses, which no wireless link has.
        if abs(standard[-1] / step - 1) > 2 * _MAX_DRIFT:
            counts = [len(find_gaps(seconds, candidate)) for candidate in standard]
            step = standard[-1] if 10 * counts[-1] < counts[0] else step
        # An undetected loss resembles a slow clock. Refitting at the nominal rate detects it and removes the bias.
        if compute_rate_error(step) > _ACCURATE_CLOCK_DRIFT:
            exact = refine_step(1 / rates[np.abs(rates * step - 1).argmin()])
            step = exact if compute_rate_error(exact) < compute_rate_error(step) / 4 else step
    else:
        # With heavy packet loss, the long-range estimate of the rate is also too low.
        faster = [refine_step(1 / rate) for rate in rates.tolist() if _MAX_DRIFT < rate * long_range - 1 < 0.15]
        step = next(iter(select_standard_steps(faster)), refined_steps[local or long_range])
    gaps = _remove_rounding_gaps(seconds, step, find_gaps(seconds, step))
    return _fit_step(seconds, gaps, step), gaps


def _remove_rounding_gaps(seconds: np.ndarray, step: float, gaps: np.ndarray) -> np.ndarray:
    """Remove the false `gaps` of a slow 1 kHz clock, whose millisecond timestamps skip one at long, equal intervals."""
    skips = gaps[np.abs(seconds[gaps] - seconds[gaps - 1] - 2e-3) < 1e-5]
    if abs(step - 1e-3) > 1e-5 or len(skips) < 3:
        return gaps
    intervals = np.diff(seconds[skips])
    is_periodic = np.median(intervals) > 1 and np.mean(np.abs(intervals / np.median(intervals) - 1) < 0.05) > 0.8
    return np.setdiff1d(gaps, skips) if is_periodic else gaps


def _round_to_nominal_rate(rate: float) -> float:
    standard = min(_STANDARD_RATES, key=lambda standard: abs(standard - rate))
    for nominal, tolerance in ((round(rate), 1e-5), (standard, _MAX_DRIFT), (round(rate), 5e-4)):
        if abs(rate - nominal) <= tolerance * rate:
            return float(nominal)
    return round(rate, 3)


def _remove_jitter(seconds: np.ndarray, expected_step: float) -> np.ndarray:
    """Smooth the timestamps of one segment, preserving slow clock drift and removing per-packet delays."""
    if len(seconds) < 3:
        return seconds
    index = np.arange(len(seconds))
    step, start = np.polyfit(index, seconds - seconds[0], 1)
    trend = seconds[0] + start + step * index
    lag = seconds - trend
    if np.abs(lag).max() < step / 2:
        return trend
    if np.abs(np.diff(lag)).max() < step / 2 or step <= 0:
        return seconds
    trend = seconds[0] + expected_step * index  # A stall would bias the fitted slope.
    lag = seconds - trend
    blocks = np.array_split(index, -(-len(index) // _SMOOTHING_SAMPLES))
    return trend + np.interp(index, [block.mean() for block in blocks], [np.median(lag[block]) for block in blocks])


def set_clock(recording: Recording, seconds: np.ndarray, sfreq: float | None) -> np.ndarray:
    """Set the timestamps and gaps of `recording` from `seconds`, and its sampling rate if it has none."""
    step, gaps = estimate_step_and_gaps(seconds, sfreq)
    rate = _round_to_nominal_rate(1 / step)
    if recording.sfreq and abs(rate / recording.sfreq - 1) > 0.02:
        recording.notes.append(Note(f"The timestamps imply {rate:.0f} Hz, not the declared {recording.sfreq:g} Hz."))
    if count := len(set(gaps.tolist()) - set(recording.breaks)):
        recording.notes.append(Note("gap(s) in time were found; each segment is filtered separately.", count))
    recording.sfreq = recording.sfreq or rate
    recording.clock = np.concatenate([_remove_jitter(segment, step) for segment in np.split(seconds, gaps)])
    recording.breaks = tuple(sorted({*recording.breaks, *gaps.tolist()}))
    return recording.clock


def set_clock_from_counter(recording: Recording, counts: np.ndarray, sfreq: float) -> None:
    """Detect lost samples from the sample counter `counts`, which may wrap around."""
    steps = np.diff(counts) % (np.ptp(counts) + 1)
    if 0.9 < np.mean(steps == 1) < 1 and (steps >= 1).all():
        set_clock(recording, np.append(0, np.cumsum(steps)) / sfreq, sfreq)


def find_nearest_samples(clock: np.ndarray, times: np.ndarray, sfreq: float) -> np.ndarray:
    """Return the sample index nearest to each of `times`: extrapolated at `sfreq` outside `clock`, -2**40 in a gap."""
    clock = np.maximum.accumulate(clock)
    after = np.clip(np.searchsorted(clock, times), 1, len(clock) - 1)
    nearest = np.where(times - clock[after - 1] <= clock[after] - times, after - 1, after)
    offset = (times - clock[nearest]) * sfreq
    is_outside = (times < clock[0]) | (times > clock[-1])
    in_gap = np.abs(offset) > max(2.0, 2 * sfreq * float(np.quantile(np.diff(clock), 0.995, method="lower")))
    return np.where(is_outside, nearest + np.rint(offset), np.where(in_gap, -(2.0**40), nearest))
