"""Unsupervised adaptation to a session: channel gains, the mean covariance and a constant marker latency.

No estimate uses the decoder's decisions, so a run of trials of one class cannot bias it. Each estimate keeps its
calibration value until the change is significant.
"""

from collections import deque

import numpy as np

from eegjax.classical.covariances import compute_robust_mean, compute_squared_distances, compute_transport
from eegjax.decoding.artifact_repair import advance_signal
from eegjax.frontend.artifacts.clean_model import CleanSignalModel
from eegjax.frontend.artifacts.time_frequency import flatten_bins
from eegjax.saved.decoder import Decoder

_MIN_WINDOWS, _MAX_WINDOWS = 4, 64
_THRESHOLD_SCHEDULE = (24, 48), (1.7, 1.0)
"""Window counts, and the factors on the thresholds at those counts. The first windows may all have one class."""
_MIN_LOG_GAIN = np.log(10 ** (2 / 20))
"""2 dB, which exceeds the effect of a class on a channel's gain across all bands."""
_MIN_CENTRE_DISTANCE, _MIN_EXPLAINED_FRACTION, _RECENTRE_INTERVAL = 0.5, 0.5, 4
"""Recentring requires this distance (RMS of the log-eigenvalues), and that one mixing matrix removes this fraction."""
_MAX_POWER_RATIO = 40.0
"""A channel whose power changes by this factor is a bad channel, which artifact repair handles."""
_MAX_TRIAL_EVIDENCE, _MIN_DELAY_MARGIN = 4.0, 8.0
"""Log-likelihoods: the cap on one trial's evidence against a delay, and the margin that a delay needs over zero."""


class Adaptation:
    """The current estimates of a session's drift.

    Attributes:
        gains: The factor for each channel.
        mixing: The matrix, applied after `gains`, that maps the covariances to the calibration's, or None.
        delay: The latency of the responses, in seconds.
    """

    def __init__(self, n_channels: int) -> None:
        self.gains, self.delay = np.ones(n_channels, np.float32), 0.0
        self.mixing: np.ndarray | None = None
        self._covariances: deque[np.ndarray] = deque(maxlen=_MAX_WINDOWS)
        self._clean_count = 0
        self._log_gains: deque[np.ndarray] = deque(maxlen=_MAX_WINDOWS)
        self._delay_evidence: deque[np.ndarray] = deque(maxlen=_MAX_WINDOWS // 2)

    def correct_window(self, decoder: Decoder, x: np.ndarray) -> np.ndarray:
        """Return `x` with the estimated gains, mixing and delay compensated."""
        x = self._recentre_window(x)
        return advance_signal(x, shift) if (shift := round(self.delay * decoder.layout.sfreq)) else x

    def update_estimates(self, decoder: Decoder, x: np.ndarray, is_cued: bool) -> None:
        """Update the estimates from one uncorrected window `x` of shape `(1, channels, times)`."""
        assert decoder.guard is not None
        model = decoder.guard.guard.clean_model
        decomposition = model.decompose_signal(model.normalize_signal(x))
        bands = [flatten_bins(band)[0].astype(float) for band in model.split_bands(decomposition)]
        covariances = np.array([band @ band.T / band.shape[1] for band in bands])[model.is_eeg_band]
        if (log_gains := _estimate_log_gains(model, covariances)) is None:
            return
        self._log_gains.append(log_gains)
        recent = np.array(self._log_gains)
        if len(recent) >= _MIN_WINDOWS:
            median = np.median(recent, axis=0)
            error = 1.9 * np.median(np.abs(recent - median), axis=0) / np.sqrt(len(recent))
            threshold = _MIN_LOG_GAIN * np.interp(len(recent), *_THRESHOLD_SCHEDULE)
            self.gains = np.exp(median * np.any(np.abs(median) - 2 * error > threshold)).astype(np.float32)
        if not log_gains.all():  # The mixing matrix would spread a bad channel into the clean ones.
            self.mixing = None
        else:
            self._covariances.append(covariances)
            self._clean_count += 1
            if self._clean_count % _RECENTRE_INTERVAL == 0 and self._clean_count > _RECENTRE_INTERVAL:
                self._update_mixing(model.covariances[model.is_eeg_band], np.array(self._covariances))
        if is_cued and decoder.guard.latency_estimator:
            x = self._recentre_window(x)
            shifts, evidence = decoder.guard.score_delays(decoder.conversion(x) if decoder.conversion else x, 1e6)
            self._update_delay(shifts / 1e6, evidence[0])

    def _recentre_window(self, x: np.ndarray) -> np.ndarray:
        x = x * self.gains[:, None]
        # A flat channel must stay flat, so that artifact repair detects it.
        return x if self.mixing is None or not np.ptp(x, axis=-1).all() else self.mixing @ x

    def _update_mixing(self, reference: np.ndarray, recent: np.ndarray) -> None:
        """Estimate `mixing` by the median over bands: a class affects few bands, an electrode change affects all."""
        centres = compute_robust_mean(recent, np.full(len(recent), 1 / len(recent))) * np.outer(self.gains, self.gains)
        centres += 0.01 * reference
        mixing = np.median(compute_transport(centres, reference), axis=0)
        before = np.median(compute_squared_distances(centres, reference))
        after = np.median(compute_squared_distances(mixing @ centres @ mixing.T, reference))
        threshold = _MIN_CENTRE_DISTANCE * np.interp(len(recent), *_THRESHOLD_SCHEDULE)
        is_significant = before > len(mixing) * threshold**2 and after < (1 - _MIN_EXPLAINED_FRACTION) * before
        self.mixing = mixing.astype(np.float32) if is_significant else None

    def _update_delay(self, delays: np.ndarray, evidence: np.ndarray) -> None:
        grid = np.arange(-40, 41) / 1000  # Seconds, since windows of different lengths may differ in sampling rate.
        self._delay_evidence.append(np.interp(grid, delays, evidence - evidence.max()).clip(-_MAX_TRIAL_EVIDENCE))
        total, min_margin = np.sum(self._delay_evidence, 0), max(_MIN_DELAY_MARGIN, 0.5 * len(self._delay_evidence))
        margin = total.max() - total[np.abs(grid) <= 0.004].max()
        self.delay = float(grid[total.argmax()]) if margin > min_margin else 0.0


def _estimate_log_gains(model: CleanSignalModel, covariances: np.ndarray) -> np.ndarray | None:
    """Return the maximum-likelihood log-gains of a window, or None if at least half of its channels are bad.

    The result is the median over bands, since a class changes the power of few bands and a gain changes all.
    """
    variances = covariances.diagonal(axis1=1, axis2=2)
    ratios = variances / model.variances[model.is_eeg_band] + 1e-30
    is_clean = np.abs(np.median(np.log(ratios), axis=0)) < np.log(_MAX_POWER_RATIO)
    if is_clean.mean() <= 0.5:
        return None
    index = np.ix_(range(len(covariances)), is_clean, is_clean)
    covariances = covariances[index] * (1 + 0.01 * np.eye(is_clean.sum()))
    products = np.linalg.inv(model.covariances[model.is_eeg_band][index]) * covariances
    gains = ratios[:, is_clean] ** -0.5
    for _ in range(6):  # Newton's method on g'Mg / 2 - sum(log g), which is convex.
        gradient = (products @ gains[..., None])[..., 0] - 1 / gains
        step = np.linalg.solve(products + np.eye(gains.shape[1]) / gains[..., None] ** 2, gradient[..., None])[..., 0]
        gains = np.maximum(gains - step, gains / 4)
    log_gains = np.zeros(len(is_clean))
    log_gains[is_clean] = np.median(np.log(gains), axis=0)
    return log_gains
