"""Detection of lost samples in the presence of timestamp jitter.

The lag of a sample is its timestamp minus its nominal time. Transmission can only delay samples, so the minimum lag
over the next few seconds (the floor) tracks the device clock. Sample loss raises the floor; jitter does not.
"""

import numpy as np

_LOOKAHEAD_SAMPLES = 1024
"""The minimum length of the window in which a delay must recover. The window also spans at least 4 s."""
_MAX_PACKET_SAMPLES = 32
_MIN_LOSS_SAMPLES = 0.6
"""Exceeds the error of timestamps rounded to milliseconds, which is half a sample at 500 Hz."""


def find_gaps(seconds: np.ndarray, step: float) -> np.ndarray:
    """Return the indices of the samples that follow a permanent jump in `seconds`. `step` is the sample interval."""
    from scipy.ndimage import median_filter

    window = int(np.clip(4 / step, _LOOKAHEAD_SAMPLES, 64 * _LOOKAHEAD_SAMPLES))
    # The median filter removes isolated invalid timestamps.
    lag = median_filter((seconds - seconds[0]) / step - np.arange(len(seconds)), 3, mode="mirror")
    jumps = np.diff(lag, prepend=lag[0])
    resets = _find_clock_resets(lag, jumps, window)
    if resets.size:
        jumps[resets] = 0
        lag = np.cumsum(jumps)
    return np.union1d(resets, _find_losses(lag, jumps, window))


def _compute_forward_minimum(values: np.ndarray, count: int) -> np.ndarray:
    from scipy.ndimage import minimum_filter1d

    return minimum_filter1d(values, count, mode="nearest", origin=-(count // 2))


def _find_clock_resets(lag: np.ndarray, jumps: np.ndarray, window: int) -> np.ndarray:
    """Return the indices at which the clock is set back, excluding recoveries from a delayed packet."""
    tolerance = max(1.25, 3 * float(np.quantile(np.abs(jumps), 0.97, method="lower")))
    resets, last = [], 0
    for index in np.flatnonzero(jumps < -tolerance).tolist():
        if np.median(lag[index : index + window // 4]) < lag[max(index - window, last) : index].min() - tolerance:
            # The first packets may be delayed, and there are no earlier samples to compare them with.
            is_repeated = index > _MAX_PACKET_SAMPLES or jumps[min(2 * index, len(lag) - 1)] < -tolerance
            if max(index, -jumps[index]) > window // 4 or (is_repeated and abs(lag[index] + index - lag[0]) < 0.5):
                resets.append(index)
            last = index
    return np.array(resets, np.int64)


def _find_losses(lag: np.ndarray, jumps: np.ndarray, window: int) -> np.ndarray:
    floor = _compute_forward_minimum(lag, window)
    delay, rises = lag - floor, np.diff(floor, prepend=floor[0])
    forward_jumps = np.flatnonzero(jumps > _MIN_LOSS_SAMPLES)
    if delay.max() < 0.75 and (rises[forward_jumps] > _MIN_LOSS_SAMPLES / 2).all():
        return forward_jumps  # No delay ever recovers.
    median, high = np.quantile(delay, [0.5, 0.99])
    # A loss must exceed the noise of the floor and the size of the steps that also occur backwards.
    minima = lag[: len(lag) // (window // 4) * (window // 4)].reshape(-1, window // 4).min(axis=1)
    noise = 4 * np.quantile(np.abs(np.diff(minima)), 0.7) if len(minima) > 8 else np.inf
    backwards = -1.5 * np.quantile(jumps, 0.001)
    threshold = max(_MIN_LOSS_SAMPLES, min(0.8 * median, max(noise, 0.25 * median)), min(backwards, 2.5))

    def is_loss(index: int) -> bool:
        rise, after = rises[index], lag[index : index + window]
        # Recovery from a long stall takes as long as the stall.
        if lag[index : index + max(window, int(4 * rise))].min() - floor[index - 1] <= threshold:
            return False
        # Some programs smooth their timestamps, which then take tens of seconds to recover.
        if lag[index : index + 6 * window].min() - floor[index - 1] <= 0.3 * rise:
            return False
        # A single early packet shifts the floor but not the lower quartile.
        if _compute_lower_quartile(after) - _compute_lower_quartile(lag[max(index - window, 0) : index]) <= threshold:
            return False
        # Near the end no recovery is observable, so the rise must exceed any delay of similar duration.
        is_near_end = len(after) < window // 4
        if is_near_end and rise <= 2 * _compute_forward_minimum(delay[-16 * window :], len(after) // 8 + 1).max():
            return False
        # A rise within the jitter range requires enough preceding timestamps and no larger rise nearby, because samples
        # delayed just before a loss absorb part of its rise.
        nearby = rises[max(index - window, 0) : index + window]
        return bool(rise > high + threshold or (index > window // 8 and nearby.max() <= 4 * rise))

    def locate_gap(index: int) -> int:
        on_time = int(np.argmax(delay[index : index + window] <= threshold))
        return index + int(np.argmax(jumps[index : index + on_time + 1]))

    candidates = np.flatnonzero(rises > threshold).tolist()
    return np.array([locate_gap(index) for index in candidates if is_loss(index)], np.int64)


def _compute_lower_quartile(values: np.ndarray) -> float:
    return float(np.partition(values, len(values) // 4)[len(values) // 4])
