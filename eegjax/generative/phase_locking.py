"""Detection of the frequencies at which a class has a response that is phase-locked to the trial onset."""

import numpy as np
import scipy
from jaxtyping import Complex, Float

FALSE_ALARM_RATE = 1e-3
SMOOTHING_BINS = (1, 5)
"""Smoothing widths: 1 bin detects a steady spectral peak, and 5 bins detect a transient."""


def is_phase_locked(spectra: Complex[np.ndarray, "trials channels bins"]) -> Float[np.ndarray, " bins"]:
    """Return 1 where an F test finds a nonzero mean of the whitened `spectra`, and 0 elsewhere.

    The mean of a few trials is mostly noise. Adding it to every synthetic trial would create a spurious class feature.
    """
    n_trials, n_channels, _ = spectra.shape
    ratio = n_trials * np.abs(spectra.mean(axis=0)) ** 2 / np.maximum(spectra.var(axis=0, ddof=1), 1e-30)
    locked = np.zeros(spectra.shape[-1], bool)
    for width in SMOOTHING_BINS:
        # Channels that share a strong rhythm are not independent, so the test counts at most three.
        dof = 2 * width * min(n_channels, 3)
        quantile = scipy.special.fdtri(dof, dof * (n_trials - 1), 1 - FALSE_ALARM_RATE)
        limit = quantile * (n_trials - 1) / max(n_trials - 2, 1)
        smoothed = scipy.ndimage.uniform_filter1d(ratio.mean(axis=0), width)
        locked |= scipy.ndimage.maximum_filter1d(smoothed > limit, width)
    return locked.astype(np.float32)
