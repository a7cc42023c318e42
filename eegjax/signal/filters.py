"""Transforms along time: filters, resampling and cropping."""

from typing import Annotated, Literal

import numpy as np

from eegjax.core.errors import InputError
from eegjax.core.options import NonNegative, Number, Positive, Proportion, check_below_nyquist, to_samples
from eegjax.data.filtering import apply_linear_filter, design_butterworth
from eegjax.signal.fitting import FitInput, FitResult, Signals, remove_offsets

type Order = Annotated[int, Number(1, 16, integer=True)]
MAX_UPSAMPLING = 16


def fit_bandpass(
    training: FitInput, *, fmin: NonNegative | None = None, fmax: Positive | None = None, order: Order = 4
) -> FitResult:
    """Design a zero-phase Butterworth band-pass: a low-pass without `fmin`, a high-pass without `fmax`."""
    if not (fmin or fmax):
        raise InputError(f"bandpass needs fmin, fmax or both, in hertz; got fmin={fmin}, fmax={fmax}.")
    return _fit_butterworth(training, "bandpass", fmin, fmax, order)


def fit_bandstop(training: FitInput, *, fmin: Positive, fmax: Positive, order: Order = 4) -> FitResult:
    """Design a zero-phase Butterworth filter that removes `fmin` to `fmax`."""
    return _fit_butterworth(training, "bandstop", fmin, fmax, order)


def _fit_butterworth(training: FitInput, name: str, fmin: float | None, fmax: float | None, order: int) -> FitResult:
    if fmin and fmax and fmin >= fmax:
        raise InputError(f"fmin of {name} must be below fmax={fmax:g}; got {fmin:g}.")
    check_below_nyquist(f"{'fmax' if fmax else 'fmin'} of {name}", fmax or fmin or 0, training.sfreq)
    stop = name == "bandstop"
    sections = design_butterworth(training.sfreq, fmin, fmax, order, stop)
    return FitResult({"sections": sections, "keeps_offset": stop or not fmin})


def fit_notch(training: FitInput, *, freq: Positive = 50.0, width: Positive = 2.0) -> FitResult:
    """Design a zero-phase second-order notch at `freq`, `width` hertz wide."""
    from scipy.signal import iirnotch

    check_below_nyquist("freq of notch", freq, training.sfreq)
    check_below_nyquist("width of notch", width, training.sfreq)
    section = np.concatenate(iirnotch(freq, freq / width, fs=training.sfreq))
    return FitResult({"sections": section[None], "keeps_offset": True})


def apply_filter(x: Signals, *, sections: np.ndarray, keeps_offset: bool) -> Signals:
    centred = remove_offsets(x)
    n_taps = 2 * len(sections) + 1 - min((sections[:, 2] == 0).sum(), (sections[:, 5] == 0).sum())
    # SciPy's default padding, reduced for trials that it would reject as too short.
    filtered = apply_zero_phase_filter(sections, centred, min(3 * n_taps, x.shape[-1] - 1))
    return filtered + (x - centred) if keeps_offset else filtered


def apply_zero_phase_filter(sections: np.ndarray, x: np.ndarray, padding: int) -> np.ndarray:
    """Apply `scipy.signal.sosfiltfilt` with `padlen=padding` along the last axis."""
    return apply_linear_filter(_apply_sosfiltfilt, x, np.asarray(sections, float).tobytes(), int(padding))


def _apply_sosfiltfilt(x: np.ndarray, sections: bytes, padding: int) -> np.ndarray:
    from scipy.signal import sosfiltfilt

    return sosfiltfilt(np.frombuffer(sections).reshape(-1, 6).copy(), x, padlen=padding)


def fit_resample(training: FitInput, *, sfreq: Positive) -> FitResult:
    """Resample to `sfreq` with a polyphase anti-aliasing filter."""
    min_sfreq, max_sfreq = 2 * training.sfreq / training.x.shape[-1], MAX_UPSAMPLING * training.sfreq
    if not min_sfreq <= sfreq <= max_sfreq:
        raise InputError(f"sfreq of resample must be from {min_sfreq:g} to {max_sfreq:g} Hz; got {sfreq:g}.")
    return FitResult({"sfreq": training.sfreq, "target": sfreq}, {"sfreq": sfreq})


def fit_window(training: FitInput, *, tmin: NonNegative = 0.0, tmax: Positive | None = None) -> FitResult:
    """Crop from `tmin` up to `tmax`, in seconds from the trial's first sample."""
    sfreq, n_times = training.sfreq, training.x.shape[-1]
    start = to_samples("tmin of window", tmin, sfreq, n_times, minimum=0)
    stop = n_times if tmax is None else to_samples("tmax of window", tmax, sfreq, n_times)
    if start >= stop:
        raise InputError(f"tmin of window must be before its end at {stop / sfreq:g} s; got {tmin:g}.")
    return FitResult({"start": start, "stop": stop})


def apply_window(x: Signals, *, start: int, stop: int) -> Signals:
    return x[..., start:stop]


def fit_moving_average(
    training: FitInput, *, duration: Positive = 0.1, weights: Literal["linear", "uniform"] = "linear"
) -> FitResult:
    """Average the last `duration` seconds. Linear `weights` fall from n on the newest sample to 1 on the oldest."""
    length = to_samples("duration of moving_average", duration, training.sfreq, training.x.shape[-1])
    taps = np.arange(length, 0.0, -1.0) if weights == "linear" else np.ones(length)
    return FitResult({"taps": taps / taps.sum()})


def apply_moving_average(x: Signals, *, taps: np.ndarray) -> Signals:
    from scipy.signal import lfilter

    first = x[..., :1].astype(np.float64)  # Pads the samples before the trial.
    return lfilter(taps, 1.0, x - first) + first


def fit_exponential_standardize(
    training: FitInput, *, time_constant: Positive = 4.0, warmup: Positive | None = None, floor: Proportion = 1e-4
) -> FitResult:
    """Compute `(x - running mean) / running SD`, with weights that decay by `1 / (time_constant * sfreq)` per sample.

    The first `warmup` seconds (default: 1 s, or all of a shorter trial) use their unweighted mean and SD.
    The SD is kept above `floor` times the trial's. Reference: Schirrmeister et al. 2017, "Deep learning with
    convolutional neural networks for EEG decoding and visualization".
    """
    sfreq, n_times = training.sfreq, training.x.shape[-1]
    if time_constant * sfreq < 2:
        label = "time_constant of exponential_standardize"
        raise InputError(f"{label} must be at least {2 / sfreq:g} s; got {time_constant:g}.")
    if warmup is None:
        n_warmup = min(n_times, max(2, round(sfreq)))
    else:
        n_warmup = to_samples("warmup of exponential_standardize", warmup, sfreq, n_times, minimum=2)
    return FitResult({"decay": 1 - 1 / (time_constant * sfreq), "n_warmup": n_warmup, "floor": floor})


def apply_exponential_standardize(x: Signals, *, decay: float, n_warmup: int, floor: float) -> Signals:
    from scipy.signal import lfilter

    total_weight = lfilter([1.0], [1.0, -decay], np.ones(x.shape[-1]))

    def compute_running_mean(values: np.ndarray) -> np.ndarray:
        return lfilter([1.0], [1.0, -decay], values) / total_weight

    x = remove_offsets(x)
    centred = x - compute_running_mean(x)
    sd = np.sqrt(compute_running_mean(centred**2))
    centred[..., :n_warmup] = remove_offsets(x[..., :n_warmup])
    sd[..., :n_warmup] = x[..., :n_warmup].std(axis=-1, keepdims=True)
    sd = np.maximum(sd, floor * x.std(axis=-1, keepdims=True))
    return np.divide(centred, sd, out=np.zeros_like(centred), where=sd > 0)
