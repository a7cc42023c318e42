"""Block-Toeplitz LDA for ERPs, with the ERPs of source subjects as an optional prior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eegjax.classical.linear import compute_linear_scores
from eegjax.classical.primitives import Labels, Scores, Signals, apply_bandpass, compute_class_means
from eegjax.core.options import Positive
from eegjax.core.serialization import State
from eegjax.signal.covariance import compute_inverse_sqrt, compute_mean_covariance, shrink_covariance

_MAX_TIMES = 48
_CLIP = 3.0
_PRIOR_NOISE_TRIALS = 200  # The weight of the source subjects' noise covariance, in trials of the target subject.
_FULL_NOISE_WEIGHT = 0.55  # Of the full source covariance, which models filter edges and overlapping stimuli.
_SUBJECT_VARIANCE = 0.5  # The between-subject variance of the ERP, relative to its power.
_SMOOTH_WEIGHT, _SMOOTH_SECONDS = 0.6, 0.05


@dataclass(frozen=True)
class ToeplitzLDA:
    """LDA on the waveform, assuming stationary noise, whose covariance depends only on the lag.

    Reference: Sosulski and Tangermann 2022, "Introducing block-Toeplitz covariance matrices to remaster linear
    discriminant analysis for event-related potential brain-computer interfaces". With source subjects, the class
    templates are the Gaussian posterior given their mean ERP and its temporal and spatial covariance.
    """

    sfreq: float
    fmin: Positive = 0.5
    fmax: Positive = 16.0
    robust: bool = True
    """Whiten the channels, clip artifacts, and model non-stationary noise. False gives the authors' method."""

    def get_band(self, duration: float) -> tuple[float, float]:
        high = min(self.fmax, _MAX_TIMES / 3 / duration)  # Longer trials hold slower ERPs.
        return min(self.fmin, high / 8), high

    def prepare_trials(self, x: Signals) -> Signals:
        low, high = self.get_band(x.shape[-1] / self.sfreq)
        step = int(np.clip(round(self.sfreq / (3 * high)), 1, max(1, x.shape[-1] // 4)))
        return apply_bandpass(x, self.sfreq, low, high, order=2)[..., ::step]

    def compute_subject_statistics(self, prepared: Signals, y: Labels) -> State:
        x = _align_trials(self._fit_alignment(prepared, True), prepared)
        means = compute_class_means(x, y)
        flat = (x - means[y]).reshape(len(x), -1).astype(np.float32)
        return {"means": means, "lags": _estimate_lags(x - means[y]), "scatter": flat.T @ flat, "count": len(x)}

    def fit_prior(self, statistics: Sequence[State]) -> State:
        from scipy.ndimage import uniform_filter1d

        means = np.stack([subject["means"] for subject in statistics])
        templates, count = means - means.mean(axis=1, keepdims=True), sum(subject["count"] for subject in statistics)
        rows = templates.reshape(-1, *templates.shape[2:])
        temporal, spatial = np.mean(rows.mT @ rows, axis=0), np.sum(rows @ rows.mT, axis=0)
        # Few subjects do not span all ERP shapes, so add a smooth kernel at the time points where they respond.
        envelope, samples = np.sqrt(uniform_filter1d(temporal.diagonal(), 5).clip(0)), np.arange(len(temporal))
        kernel = np.exp(-0.5 * ((samples[:, None] - samples) / (_SMOOTH_SECONDS * 3 * self.fmax)) ** 2)
        smooth = np.outer(envelope, envelope) * kernel
        return {
            "templates": templates.mean(axis=0),
            "centre": means.mean(axis=(0, 1)),
            "temporal": (1 - _SMOOTH_WEIGHT) * temporal + _SMOOTH_WEIGHT * smooth,
            "spatial": shrink_covariance(spatial / (np.trace(spatial) + 1e-30), 0.4),
            "lags": np.mean([subject["lags"] for subject in statistics], axis=0),
            "noise": sum(subject["scatter"] for subject in statistics) / count,
            "noise_share": _FULL_NOISE_WEIGHT * count / (count + 2 * means[0, 0].size),
        }

    def fit(self, prepared: Signals, y: Labels | None, prior: State | None = None) -> State:
        alignment = self._fit_alignment(prepared, self.robust or prior is not None)
        x = _align_trials(alignment, prepared)
        residuals = x - (x.mean(axis=0) if y is None or np.bincount(y).min() < 2 else compute_class_means(x, y)[y])
        if prior is None:
            noise, means = _estimate_noise(residuals), compute_class_means(x, np.asarray(y)).reshape(-1, x[0].size)
            noise, centre = _adjust_noise(noise, residuals) if self.robust else noise, means.mean(axis=0)
            templates = means - centre
        else:
            weight = len(x) / (len(x) + _PRIOR_NOISE_TRIALS)
            lags = weight * _estimate_lags(residuals) + (1 - weight) * prior["lags"]
            noise = shrink_covariance(_build_toeplitz(lags), 0.02)
            noise += prior["noise_share"] * (prior["noise"] - noise)
            templates, centre = prior["templates"].reshape(-1, x[0].size), prior["centre"].ravel()
            if y is not None:
                templates = _compute_posterior_templates(x, y, noise, prior)
                centre = np.mean(x.reshape(len(x), -1) - templates[y], axis=0)
        weights = np.linalg.solve(noise + 1e-12 * np.eye(len(noise)), templates.T)
        bias = -centre @ weights - 0.5 * np.sum(templates.T * weights, axis=0)
        return {**alignment, "weights": weights, "bias": bias}

    def compute_scores(self, state: State, prepared: Signals) -> Scores:
        return compute_linear_scores(state, _align_trials(state, prepared).reshape(len(prepared), -1))

    def describe_model(self, state: State) -> str:
        return f"up to {self.fmax:g} Hz, LDA with a block-Toeplitz covariance"

    def _fit_alignment(self, x: Signals, robust: bool) -> State:
        if not robust:
            return {"whitener": None}
        whitener = compute_inverse_sqrt(shrink_covariance(compute_mean_covariance(x), 0.01))
        return {"whitener": whitener / (np.median((whitener @ x).std(axis=(1, 2))) or 1.0)}


def _align_trials(state: State, x: Signals) -> Signals:
    if state["whitener"] is None:
        return x
    x = state["whitener"] @ x
    return np.clip(x / np.maximum(x.std(axis=(1, 2), keepdims=True), 1), -_CLIP, _CLIP)


def _estimate_lags(x: Signals) -> np.ndarray:
    """Return `(lags, channels, channels)`, negative lags last. The biased estimator tapers long lags linearly."""
    spectra = np.fft.rfft(x, 2 * x.shape[-1]).T
    return np.fft.irfft(spectra @ spectra.conj().mT, axis=0) / (len(x) * x.shape[-1])


def _build_toeplitz(lags: np.ndarray) -> np.ndarray:
    times = np.arange(len(lags) // 2)
    return lags[times[:, None] - times].transpose(2, 0, 3, 1).reshape(len(times) * lags.shape[1], -1)


def _estimate_noise(residuals: Signals) -> np.ndarray:
    """Shrink the block-Toeplitz covariance towards its diagonal, by Ledoit-Wolf on the standardised features."""
    from sklearn.covariance import ledoit_wolf_shrinkage

    flat = residuals.reshape(len(residuals), -1)
    shrinkage = max(ledoit_wolf_shrinkage(flat / (flat.std(axis=0) + 1e-12)), 1 / len(flat) ** 2)
    covariance = _build_toeplitz(_estimate_lags(residuals))
    variances = covariance.diagonal()
    return (1 - shrinkage) * covariance + shrinkage * np.diag(variances + 1e-6 * variances.mean())


def _adjust_noise(noise: np.ndarray, residuals: Signals) -> np.ndarray:
    """Transform the stationary covariance `noise` to match the temporal covariance of the pooled `residuals`."""
    if not noise.any():
        return noise
    rows, (n_channels, n_times) = residuals.reshape(-1, residuals.shape[-1]), residuals.shape[1:]
    stationary = _build_toeplitz(_estimate_lags(rows[:, None]))
    actual = stationary + len(rows) / (len(rows) + 5 * n_times) * (rows.T @ rows / len(rows) - stationary)
    whiteners = [compute_inverse_sqrt(shrink_covariance(covariance, 0.02)) for covariance in (actual, stationary)]
    transform = np.kron(np.eye(n_channels), np.linalg.solve(*whiteners))
    return transform @ noise @ transform.T


def _compute_posterior_templates(x: Signals, y: Labels, noise: np.ndarray, prior: State) -> np.ndarray:
    means = compute_class_means(x, y).reshape(-1, len(noise))
    expected = prior["templates"].reshape(means.shape)
    spread = _SUBJECT_VARIANCE * np.kron(prior["spatial"], prior["temporal"]) + 0.1 * expected.T @ expected / len(means)
    noise_scale = np.mean(1 / np.bincount(y)) * (1 - 1 / len(means))
    deviation = means - means.mean(axis=0) - expected
    total = spread + noise_scale * noise + 1e-12 * np.eye(len(noise))
    return expected + (spread @ np.linalg.solve(total, deviation.T)).T
