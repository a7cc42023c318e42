"""Wavelet transforms: a discrete one that shortens trials, and Morlet scalograms."""

import math
from typing import Annotated, Literal

import numpy as np

from eegjax.core.errors import InputError, make_name_error
from eegjax.core.options import Count, Number, Positive, check_below_nyquist
from eegjax.signal.fitting import FitInput, FitResult, Signals, remove_offsets

_BLOCK_VALUES = 2**18


def fit_wavelet_reduction(
    training: FitInput, *, wavelet: str = "db3", levels: Count | None = None, fmax: Positive = 32.0
) -> FitResult:
    """Decompose over `levels` levels and merge the two lowest bands, which divides the rate by `2^(levels - 1)`.

    Without `levels`, the retained band is the one that ends nearest to `fmax`. At 250 Hz that is 3 levels, and 1000
    samples become 254. Reference: Gu, Gu and Jin, "EEG Signals Classification Using Neural Networks".
    """
    import pywt

    if wavelet not in pywt.wavelist(kind="discrete"):
        raise make_name_error("wavelet of wavelet_reduction:", wavelet, pywt.wavelist(kind="discrete"))
    n_times = training.x.shape[-1]
    levels = levels or max(1, round(math.log2(training.sfreq / fmax)))
    if levels > (limit := pywt.dwt_max_level(n_times, wavelet)):
        raise InputError(f"levels of wavelet_reduction must be at most {limit} for {n_times} samples; got {levels}.")
    return FitResult({"wavelet": wavelet, "levels": levels}, {"sfreq": training.sfreq / 2 ** (levels - 1)})


def apply_wavelet_reduction(x: Signals, *, wavelet: str, levels: int) -> Signals:
    import pywt

    approximation, detail = pywt.wavedec(x.astype(np.float64), wavelet, level=levels)[:2]
    return pywt.idwt(approximation, detail, wavelet)


def fit_cwt(
    training: FitInput,
    *,
    fmin: Annotated[float, Number(0.05)] = 1.0,
    fmax: Positive = 20.0,
    n_freqs: Annotated[int, Number(1, 256, integer=True)] = 20,
    n_cycles: Annotated[float, Number(1, 50)] = 5.0,
    spacing: Literal["linear", "log"] = "linear",
    output: Literal["magnitude", "power", "real"] = "magnitude",
    sfreq: Positive | None = None,
) -> FitResult:
    """Compute Morlet scalograms, stacked as `(trials, channels * n_freqs, times)`, channel-major.

    `sfreq` decimates the time axis by the integer factor nearest to that rate.
    """
    if fmin > fmax:
        raise InputError(f"fmin of cwt must be at most fmax={fmax:g}; got {fmin:g}.")
    check_below_nyquist("fmax of cwt", fmax, training.sfreq)
    freqs = np.linspace(fmin, fmax, n_freqs) if spacing == "linear" else np.geomspace(fmin, fmax, n_freqs)
    step = max(1, round(training.sfreq / sfreq)) if sfreq else 1
    arguments = {"sfreq": training.sfreq, "freqs": freqs.tolist(), "n_cycles": n_cycles, "output": output, "step": step}
    return FitResult(arguments, {"sfreq": training.sfreq / step, "ch_names": None, "is_envelope": output != "real"})


def apply_cwt(x: Signals, *, sfreq: float, freqs: list[float], n_cycles: float, output: str, step: int) -> Signals:
    from eegjax.signal.morlet import compute_scalograms

    # An offset would be a step at both ends. Fixed-size blocks keep memory small and compile once.
    rows = remove_offsets(x).reshape(-1, x.shape[-1]).astype(np.float32)
    size = max(1, _BLOCK_VALUES // (len(freqs) * x.shape[-1]))
    blocks = np.pad(rows, ((0, -len(rows) % size), (0, 0))).reshape(-1, size, x.shape[-1])
    images = np.vstack([compute_scalograms(block, sfreq, tuple(freqs), n_cycles, output, step) for block in blocks])
    return images[: len(rows)].reshape(len(x), -1, images.shape[-1])
