"""The registry of transforms, by the names that configs use."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eegjax.data.filtering import resample_trials
from eegjax.signal import channels, decomposition, filters, power, scaling, wavelets
from eegjax.signal.fitting import FitResult


class Transform(NamedTuple):
    """A pair of functions: `fit(training, **options)` returns the keyword arguments of `apply(x, ...)`."""

    fit: Callable[..., FitResult]
    apply: Callable[..., np.ndarray]
    needs_subject: bool = False


TRANSFORMS = {
    "bandpass": Transform(filters.fit_bandpass, filters.apply_filter),
    "bandstop": Transform(filters.fit_bandstop, filters.apply_filter),
    "notch": Transform(filters.fit_notch, filters.apply_filter),
    "resample": Transform(filters.fit_resample, resample_trials),
    "window": Transform(filters.fit_window, filters.apply_window),
    "moving_average": Transform(filters.fit_moving_average, filters.apply_moving_average),
    "exponential_standardize": Transform(filters.fit_exponential_standardize, filters.apply_exponential_standardize),
    "pick_channels": Transform(channels.fit_channel_selection, channels.apply_channel_selection),
    "rereference": Transform(channels.fit_reference, channels.apply_reference),
    "standardize": Transform(scaling.fit_standardize, scaling.apply_gain),
    "minmax": Transform(scaling.fit_minmax, scaling.apply_minmax),
    "whiten": Transform(scaling.fit_whitening, scaling.apply_matrix),
    "align": Transform(scaling.fit_alignment, scaling.apply_alignment, needs_subject=True),
    "align_with_test_trials": Transform(scaling.fit_test_alignment, scaling.apply_alignment, needs_subject=True),
    "pca": Transform(decomposition.fit_pca, scaling.apply_matrix),
    "trial_pca": Transform(decomposition.fit_trial_pca, decomposition.apply_trial_pca),
    "csp": Transform(decomposition.fit_csp, scaling.apply_matrix),
    "power": Transform(power.fit_power, power.apply_power),
    "wavelet_reduction": Transform(wavelets.fit_wavelet_reduction, wavelets.apply_wavelet_reduction),
    "cwt": Transform(wavelets.fit_cwt, wavelets.apply_cwt),
}
"""Each preprocessing step that a config can name. `help(TRANSFORMS[name].fit)` shows its options."""
