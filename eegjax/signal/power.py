"""Band power over time, for networks that cannot learn it from oscillations of random phase."""

import itertools

import numpy as np

from eegjax.core.errors import InputError
from eegjax.core.options import Positive, check_below_nyquist, to_samples
from eegjax.core.serialization import State
from eegjax.signal.filters import apply_filter, fit_bandpass
from eegjax.signal.fitting import FitInput, FitResult, Signals, remove_offsets

_FLOOR = 1e-6
"""This fraction of the median power is added before the logarithm, so that a flat interval stays finite."""


def fit_power(
    training: FitInput,
    *,
    duration: Positive = 1.0,
    edges: tuple[Positive, ...] = (),
    log: bool = True,
    sfreq: Positive | None = None,
) -> FitResult:
    """Compute each row's power, or its logarithm: the mean of its squares under a Hann window of `duration` seconds.

    The window is centred on each sample, and truncated at the trial's ends. `edges`, in hertz, split each row into the
    bands between them, stacked as `(trials, rows * bands, times)`. `sfreq` decimates by the integer factor nearest to
    that rate. The logarithm is of the power divided by the training rows' median variance, and has no unit.
    """
    n_times = training.x.shape[-1]
    radius = to_samples("duration of power", duration, training.sfreq, n_times) // 2
    if edges:
        if len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise InputError(f"edges of power must be two or more frequencies in rising order; got {list(edges)}.")
        check_below_nyquist("The last of the edges of power", edges[-1], training.sfreq)
    bands = [fit_bandpass(training, fmin=low, fmax=high).arguments for low, high in itertools.pairwise(edges)]
    step = max(1, round(min(training.sfreq / sfreq, n_times))) if sfreq else 1
    variances = training.x.var(axis=-1, dtype=np.float64)
    median_power = float(np.median(variances[variances > 0])) if variances.any() else 1.0
    arguments = {"bands": bands, "reach": radius, "step": step, "usual": median_power if log else None}
    return FitResult(arguments, {"sfreq": training.sfreq / step, "is_envelope": True})


def apply_power(x: Signals, *, bands: list[State], reach: int, step: int, usual: float | None) -> Signals:
    """Compute the power. The stored keys `reach` and `usual` are the window radius and the logarithm's reference."""
    from scipy.signal import fftconvolve

    rows = np.stack([apply_filter(x, **band) for band in bands] or [remove_offsets(x)], axis=2)
    squares, taps = rows.reshape(len(x), -1, x.shape[-1]) ** 2, np.hanning(2 * reach + 3)[1:-1]
    means = fftconvolve(squares, taps[None, None], "same", axes=-1) / fftconvolve(np.ones(x.shape[-1]), taps, "same")
    means = np.maximum(means[..., ::step], 0)  # FFT rounding error can make a flat interval's power negative.
    return means if usual is None else np.log(means / usual + _FLOOR)
