"""Detection of channel artifacts that persist for all or most of a trial."""

from collections.abc import Collection, Sequence

import numpy as np

from eegjax.frontend.artifacts.clean_model import CleanSignalModel
from eegjax.frontend.artifacts.time_frequency import Coefficients, flatten_bins

NOISY_RATIO = 8.0
"""The threshold on a channel's residual power, given the other channels, relative to the calibration."""
_MIN_PEER_RATIO = 5.0
_WEAK_RATIO, _BRIDGED_RATIO = 0.06, 0.01
_SUSTAINED_PERCENTILE = 30
"""The percentile over a trial's frames, so that a burst does not count as a persistent artifact."""
_DRIFT_HZ, _DRIFT_RATIO = 1.5, 200.0
_MAX_GAIN, _MIN_GAIN_EVIDENCE, _GAIN_MARGIN = 2.5, 0.08, 1.5


def compute_sustained_powers(bands: Sequence[Coefficients]) -> np.ndarray:
    """Return a low percentile over frames of each band's power, as `(bands, channels)`."""
    by_frame = np.sort([np.mean(band**2, axis=1) for band in bands], axis=-1)
    return by_frame[..., by_frame.shape[-1] * _SUSTAINED_PERCENTILE // 100]


def find_constant_samples(model: CleanSignalModel, trial: np.ndarray) -> tuple[np.ndarray, dict[int, str]]:
    """Return a mask of the dropouts (all channels constant), and the flat or saturated channels."""
    is_constant, baseline = np.pad(trial[:, 1:] == trial[:, :-1], ((0, 0), (1, 0))), model.constant_fraction
    all_constant = is_constant.all(axis=0) & (baseline.prod() < 0.01)
    dropouts = all_constant | np.roll(all_constant, -1)
    if dropouts.mean() > 0.9:
        return dropouts & False, dict.fromkeys(range(len(trial)), "flat")
    fractions = is_constant[:, ~dropouts].mean(axis=1)
    stuck = np.flatnonzero((fractions > 1.5 * baseline + 0.15) | ((fractions > 0.9) & (baseline < 0.8)))
    return dropouts, {int(channel): "flat" if fractions[channel] > 0.9 else "at its limit" for channel in stuck}


def find_weak_channels(model: CleanSignalModel, powers: np.ndarray) -> list[int]:
    """Return the channels with negligible power in every band. `powers` is relative to the calibration."""
    peak_powers = powers[model.is_eeg_band].max(axis=0)
    is_weak = peak_powers < _WEAK_RATIO * min(1, np.median(peak_powers))
    return np.flatnonzero(is_weak & (model.constant_fraction < 0.8)).tolist()


def estimate_power_level(
    model: CleanSignalModel, bands: Sequence[Coefficients], powers: np.ndarray
) -> tuple[float, bool]:
    """Return the trial's global power ratio, which is no artifact, and whether strong common-mode noise is present.

    Common-mode noise raises the power of every channel, but of only a few whitened directions.
    """
    eeg_bands = np.flatnonzero(model.is_eeg_band).tolist()
    whitened = [model.whiteners[index] @ flatten_bins(bands[index]) for index in eeg_bands]
    directions = 2 * np.median(np.linalg.eigvalsh([band @ band.T / band.shape[1] for band in whitened]), axis=1)
    channels = np.median(powers[model.is_eeg_band], axis=1)
    return max(1.0, np.minimum(channels, directions).min()), bool((channels > 3 * np.maximum(directions, 1)).any())


def find_bridges(
    model: CleanSignalModel, bands: Sequence[Coefficients], excluded: Collection[int]
) -> list[tuple[int, int]]:
    """Return the channel pairs whose difference is far smaller than in the calibration, unless due to common noise."""

    def compute_difference_variances(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = np.add.outer(covariance.diagonal(), covariance.diagonal())
        return sums - 2 * covariance, sums

    band = int(np.flatnonzero(model.is_eeg_band)[-1])
    values = flatten_bins(bands[band])
    current, sums = compute_difference_variances(values @ values.T / values.shape[1])
    baseline, baseline_sums = compute_difference_variances(model.covariances[band])
    is_small = current < _BRIDGED_RATIO * baseline * np.minimum(sums / baseline_sums, 1)
    is_bridged = np.triu(is_small & (baseline > 0.03 * baseline_sums), 1)
    partners = {second: first for first, second in np.argwhere(is_bridged)[::-1].tolist() if first not in excluded}
    return [(first, second) for second, first in partners.items() if second not in excluded]


def fit_gains(model: CleanSignalModel, bands: Sequence[Coefficients], excluded: Collection[int]) -> np.ndarray | None:
    """Return per-channel gain corrections if they fit the trial clearly better than unit gains, otherwise None.

    Adjacent channels are so correlated that a gain change in one is detectable. The factors `g` minimise `g' (P * S) g
    / 2 - sum(log g)`, with P the calibration's precision and S the covariance of the low-power frames.
    """
    band_powers = np.array([np.mean(band**2, axis=(1, 2)) for band in bands])
    powers = band_powers[model.is_eeg_band] / model.variances[model.is_eeg_band]
    is_outlier = (powers > _MAX_GAIN**2 * _GAIN_MARGIN * np.median(powers, axis=1, keepdims=True)).any(axis=0)
    candidates, forms = [channel for channel in np.flatnonzero(~is_outlier).tolist() if channel not in excluded], []
    if len(candidates) < 5:
        return None
    for index in np.flatnonzero(model.is_eeg_band).tolist():
        band = bands[index][candidates]
        precision = np.linalg.inv(model.covariances[index][np.ix_(candidates, candidates)])
        energies = np.sum(band**2, axis=(0, 1))
        values = flatten_bins(band[..., energies <= 2 * np.median(energies)])
        weighted = precision * (values @ values.T)
        forms.append(weighted * len(candidates) / (weighted.sum() + 1e-30))
    form, gains = np.mean(forms, axis=0), np.ones(len(candidates))
    for _ in range(8):  # Newton's method, damped so that the gains stay positive.
        step = np.linalg.solve(form + np.diag(gains**-2), form @ gains - 1 / gains)
        gains -= step / max(1, 2 * np.max(np.abs(step) / gains))
    # A gain changes every band. The median keeps an artifact in a single band from counting as a gain.
    evidence = np.median(np.log(gains).mean() - np.log(np.array(forms) @ gains @ gains / len(candidates) + 1e-30) / 2)
    factors = np.ones(len(bands[0]))
    factors[candidates] = gains / np.exp(np.median(np.log(gains)))
    return factors if evidence > _MIN_GAIN_EVIDENCE and np.abs(np.log(factors)).max() < np.log(_MAX_GAIN) else None


def find_noisy_channels(
    model: CleanSignalModel, bands: Sequence[Coefficients], excluded: Collection[int], scale: float
) -> dict[int, np.ndarray]:
    """Map each noisy channel to its per-band residual power, relative to `scale` times the calibration's.

    A bad channel also raises its neighbours' residuals, so channels are removed one at a time, the worst first.
    """

    def compute_residuals(channels: list[int]) -> np.ndarray:
        precisions = np.linalg.inv(model.covariances[:, channels][:, :, channels])
        errors = [np.tensordot(matrix, band[channels], 1) for matrix, band in zip(precisions, bands, strict=True)]
        return compute_sustained_powers(errors) / precisions.diagonal(axis1=1, axis2=2) / scale

    remaining, dropped = [channel for channel in range(len(bands[0])) if channel not in excluded], []
    if not remaining:
        return {}
    ratios = compute_residuals(remaining)
    while len(remaining) > max(1, len(bands[0]) // 2) and ratios.max() > NOISY_RATIO:
        dropped.append(remaining.pop(ratios.max(axis=0).argmax()))
        ratios = compute_residuals(remaining)
    # If the remaining channels also have large residuals, the artifact is not specific to a few channels.
    baseline = np.where(ratios.max(axis=1) > NOISY_RATIO, np.inf, np.maximum(np.median(ratios, axis=1), 1))
    thresholds = np.maximum(NOISY_RATIO, _MIN_PEER_RATIO * baseline)
    by_channel = {c: compute_residuals([*remaining, c])[:, -1] * np.isfinite(baseline) for c in dropped}
    return {channel: ratio for channel, ratio in by_channel.items() if (ratio > thresholds).any()}


def estimate_drift(model: CleanSignalModel, x: np.ndarray) -> np.ndarray | None:
    """Return the low-frequency part of the drifting channels, or None. Framing would spread it over all bands."""
    from scipy.fft import dct, idct

    count = int(2 * _DRIFT_HZ * model.n_times / model.sfreq)
    coefficients = dct(x.astype(float), norm="ortho")[:, : count + 1]
    baseline = model.variances[0] * np.mean(model.scales[model.transform.bands[0]].min(axis=1) ** 2)
    is_drifting = np.mean(coefficients**2, axis=1) > _DRIFT_RATIO * baseline
    if count < 4 or not is_drifting.any():
        return None
    return idct(coefficients * is_drifting[:, None], n=model.n_times, norm="ortho")
