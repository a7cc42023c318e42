"""The filters and the resampling that `read` applies."""

import functools
import math
from collections.abc import Callable, Hashable
from fractions import Fraction

import numpy as np
from jaxtyping import Float

from eegjax.core.errors import InputError
from eegjax.data import limits

_NOTCH_QUALITY = 30.0
_MAX_MATRIX_SAMPLES, _MIN_MATRIX_CHANNELS, _BLOCK_SAMPLES = 800, 20, 64
_N_IMPULSES = 256
_BLOCK_VALUES = 2**19
"""Values filtered per float64 block, so that a long recording is never copied in full."""


def apply_linear_filter(step: Callable[..., np.ndarray], x: np.ndarray, *settings: Hashable) -> np.ndarray:
    """Return `step(x, *settings)` for a linear filter along the last axis whose DC gain is 0 or 1.

    Short trials use the filter's matrix if faster: for one trial (SciPy's overhead dominates), or many channels.
    """
    if x.ndim != 3 or x.shape[-1] > _MAX_MATRIX_SAMPLES or (len(x) != 1 and x.shape[1] < _MIN_MATRIX_CHANNELS):
        return step(x, *settings)
    return apply_filter_as_matrix(step, x, *settings)


def apply_filter_as_matrix(step: Callable[..., np.ndarray], x: np.ndarray, *settings: Hashable) -> np.ndarray:
    """Compute the same result as `apply_linear_filter`, always through the filter's cached matrix."""
    blocks, keeps_offset = _build_matrix_blocks(step, x.shape[-1], *settings)
    offset = x[..., :1]  # Subtracted first, so that a large offset costs no precision.
    rows = (x - offset).astype(np.float32, copy=False).reshape(-1, x.shape[-1])
    filtered = np.concatenate([rows[:, support] @ block for support, block in blocks], axis=1)
    return filtered.reshape(*x.shape[:-1], filtered.shape[1]) + offset * keeps_offset


@functools.lru_cache(maxsize=64)
def _build_matrix_blocks(
    step: Callable[..., np.ndarray], n_times: int, *settings: Hashable
) -> tuple[list[tuple[slice, np.ndarray]], bool]:
    """Return the filter's matrix as (input slice, column block) pairs, and whether its DC gain is 1."""
    impulses = (np.eye(min(_N_IMPULSES, n_times - first), n_times, first) for first in range(0, n_times, _N_IMPULSES))
    matrix = np.concatenate([step(batch, *settings) for batch in impulses])
    keeps_offset = step(np.ones((1, n_times)), *settings).mean() > 0.5
    # A filter's far tail is below float32's precision, and denormal numbers would slow the product down.
    matrix, blocks = np.where(np.abs(matrix) > 1e-9, matrix, 0).astype(np.float32), []
    for block in np.array_split(matrix, -(-matrix.shape[1] // _BLOCK_SAMPLES), axis=1):
        used = np.flatnonzero(block.any(axis=1))
        support = slice(used[0], used[-1] + 1) if used.size else slice(0)
        blocks.append((support, np.ascontiguousarray(block[support])))
    return blocks, bool(keeps_offset)


def drop_above_nyquist(frequency: float | None, sfreq: float) -> float | None:
    return frequency if frequency and frequency < sfreq / 2 else None


def filter_trials(
    x: Float[np.ndarray, "*rows times"],
    sfreq: float,
    fmin: float | None = None,
    fmax: float | None = None,
    notch: float | None = None,
) -> Float[np.ndarray, "*rows times"]:
    """Apply the filters of `read`: a fourth-order Butterworth band-pass and a notch, forwards and backwards.

    The result has zero phase shift. Each row is mirrored at its ends to exclude the filter's transient. An `fmax` or
    `notch` at or above half the sampling rate is skipped.

    Args:
        x: Signals `(..., times)`.
        sfreq: The sampling rate in hertz.
        fmin: The lower cutoff in hertz. If None, the DC offset is preserved.
        fmax: The upper cutoff in hertz.
        notch: The frequency to remove in hertz, such as the line frequency. The bandwidth is `notch / 30`.

    Returns:
        A float32 copy of the same shape.

    Raises:
        InputError: If `fmin` is not below `fmax` and half the sampling rate.
    """
    return apply_linear_filter(_run_filter, np.asarray(x, np.float32), sfreq, fmin, fmax, notch)


def _run_filter(x: np.ndarray, sfreq: float, fmin: float | None, fmax: float | None, notch: float | None) -> np.ndarray:
    filtered = np.array(x, dtype=np.float32, order="C")
    filter_in_place(filtered.reshape(-1, filtered.shape[-1]), sfreq, fmin, fmax, notch)
    return filtered


def filter_in_place(
    rows: Float[np.ndarray, "rows times"], sfreq: float, fmin: float | None, fmax: float | None, notch: float | None
) -> None:
    fmax, notch = drop_above_nyquist(fmax, sfreq), drop_above_nyquist(notch, sfreq)
    if not (fmin or fmax or notch) or rows.size == 0:
        return
    from scipy.signal import sosfiltfilt

    sections = _design_sections(sfreq, fmin, fmax, notch)
    n_times = rows.shape[-1]
    # Mirrored margins as long as the transient keep it out of even very short trials.
    margin = min(round(sfreq * compute_ringing_seconds(fmin, fmax, notch)), 8 * n_times)
    step = max(1, _BLOCK_VALUES // (n_times + 2 * margin))
    for start in range(0, len(rows), step):
        block = rows[start : start + step].astype(np.float64)
        offset = block.mean(axis=-1, keepdims=True)
        block = np.pad(block - offset, [(0, 0), (margin, margin)], mode="reflect")
        block = sosfiltfilt(sections, block, padlen=0)[:, margin : margin + n_times]
        rows[start : start + step] = block if fmin else block + offset


def compute_ringing_seconds(fmin: float | None, fmax: float | None, notch: float | None) -> float:
    """Return the duration of the filter's transient in seconds, or 0 if no filter is set."""
    widths = [fmin, fmax, fmax - fmin if fmin and fmax else None, notch / _NOTCH_QUALITY if notch else None]
    return 3 / min((width for width in widths if width), default=math.inf)


def design_butterworth(
    sfreq: float, fmin: float | None, fmax: float | None, order: int = 4, stop: bool = False
) -> np.ndarray:
    """Return the second-order sections of a Butterworth filter that passes the band, or removes it if `stop`."""
    from scipy.signal import butter

    edges, kind = ([fmin, fmax], "bandpass") if fmin and fmax else (fmin, "highpass") if fmin else (fmax, "lowpass")
    return butter(order, edges, "bandstop" if stop else kind, fs=sfreq, output="sos")


@functools.lru_cache(maxsize=64)
def _design_sections(sfreq: float, fmin: float | None, fmax: float | None, notch: float | None) -> np.ndarray:
    from scipy import signal

    if fmin and not sfreq * 1e-7 < fmin < (fmax or sfreq / 2):
        raise InputError(f"fmin must lie between {sfreq * 1e-7:g} and {fmax or sfreq / 2:g} Hz; got {fmin:g} Hz.")
    sections = []
    if fmin or fmax:
        sections.append(design_butterworth(sfreq, fmin, fmax))
    if notch:
        sections.append(signal.tf2sos(*signal.iirnotch(notch, _NOTCH_QUALITY, fs=sfreq)))
    return np.concatenate(sections)


def resample_trials(
    x: Float[np.ndarray, "*rows times"], sfreq: float, target: float, n_times: int | None = None
) -> Float[np.ndarray, "*rows new_times"]:
    """Resample signals with a polyphase anti-aliasing filter.

    Args:
        x: An array `(..., times)`.
        sfreq: The sampling rate of `x` in hertz.
        target: The new rate in hertz.
        n_times: The output length, reached by truncating or edge padding. By default the duration is preserved.

    Returns:
        Float32 `(..., n_times)`. It may be `x` itself if nothing needs to change.

    Raises:
        InputError: If either length is under 2 samples, or the rates differ by a factor above 1000.
    """
    if math.isclose(sfreq, target) and n_times in (None, x.shape[-1]):
        return np.asarray(x, dtype=np.float32)
    n_times = round(x.shape[-1] * target / sfreq) if n_times is None else n_times
    if min(n_times, x.shape[-1]) < 2 or not 1e-3 <= target / sfreq <= 1e3:
        raise InputError(
            f"Cannot resample {x.shape[-1]} samples from sfreq={sfreq:g} to target={target:g} Hz: both lengths must "
            "be at least 2, and the rates within a factor of 1000."
        )
    limits.check_shape("The resampled array", (*x.shape[:-1], n_times))
    return apply_linear_filter(_resample_polyphase, x, sfreq, target, n_times).astype(np.float32, copy=False)


def _resample_polyphase(x: np.ndarray, sfreq: float, target: float, n_times: int) -> np.ndarray:
    from scipy.signal import resample_poly

    up, down = Fraction(target / sfreq).limit_denominator(4096).as_integer_ratio()
    taps = _design_anti_aliasing_filter(max(up, down, 2))
    rows = x.reshape(-1, x.shape[-1])
    resampled = np.empty((len(rows), n_times), np.float32)
    step = max(1, _BLOCK_VALUES // max(n_times, x.shape[-1]))
    for start in range(0, len(rows), step):
        block = rows[start : start + step].astype(np.float64)
        # The filter's phases differ slightly in gain, which would turn a large offset into a ripple.
        offset = block.mean(axis=-1, keepdims=True)
        block = resample_poly(block - offset, up, down, axis=-1, window=taps, padtype="antireflect")
        block = np.pad(block, [(0, 0), (0, max(0, n_times - block.shape[-1]))], mode="edge")
        resampled[start : start + step] = block[:, :n_times] + offset
    return resampled.reshape(*x.shape[:-1], n_times)


@functools.lru_cache(maxsize=16)
def _design_anti_aliasing_filter(factor: int) -> np.ndarray:
    """Return the default FIR filter of `resample_poly`. Designing it costs as much as filtering one trial."""
    from scipy.signal import firwin

    return firwin(20 * factor + 1, 1 / factor, window=("kaiser", 5.0))


def interpolate_non_finite(rows: Float[np.ndarray, "rows times"]) -> np.ndarray:
    """Interpolate NaN and infinite values linearly, in place. Return a mask of the affected time points."""
    is_interpolated = np.zeros(rows.shape[-1], bool)
    for row in rows:
        is_missing = ~np.isfinite(row)
        if is_missing.any():
            finite = np.flatnonzero(~is_missing)
            row[is_missing] = np.interp(np.flatnonzero(is_missing), finite, row[finite]) if finite.size else 0.0
            is_interpolated |= is_missing
    return is_interpolated
