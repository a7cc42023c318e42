"""Decoders for event-related potentials (ERPs), such as the P300."""

from dataclasses import dataclass

import numpy as np

from eegjax.classical.covariances import compute_whitener, estimate_covariances, fit_references, map_to_tangent_space
from eegjax.classical.linear import compute_linear_scores, fit_logistic
from eegjax.classical.primitives import Labels, Scores, Signals, apply_bandpass, compute_class_means
from eegjax.core.options import Count, Positive
from eegjax.core.serialization import State

_CLIP = 3.0
_RIDGE = 1.5
_MAX_TIMES = 48
_XDAWN_BAND = 0.1, 30.0


@dataclass(frozen=True)
class DenoisedTemplates:
    """LDA on the waveform, with class templates that keep only the time points where they exceed the noise.

    The ERP is brief, so most of a class mean is noise. Each time point is scaled by the Wiener gain
    1 - noise / observed power before the discriminant is solved.
    """

    sfreq: float
    fmax: Positive = 20.0

    def get_band(self, duration: float) -> tuple[float, float]:
        high = min(self.fmax, _MAX_TIMES / 2.5 / duration)
        return high / 30, high

    def prepare_trials(self, x: Signals) -> Signals:
        return apply_bandpass(x, self.sfreq, *self.get_band(x.shape[-1] / self.sfreq), order=2)

    def fit(self, prepared: Signals, y: Labels) -> State:
        from scipy.ndimage import gaussian_filter1d

        scale = 1.48 * np.median(np.abs(prepared), axis=(0, 2))[:, None] + 1e-9
        x = self._extract_features({"scale": scale, "whitener": np.eye(len(scale))}, prepared)
        covariance = estimate_covariances(x).mean(axis=0)
        whitener = compute_whitener(covariance + 0.01 * np.trace(covariance) / len(scale) * np.eye(len(scale)))
        x = whitener @ x
        means = compute_class_means(x, y)
        residuals, centre = x - means[y], means.mean(axis=0)
        n_classes = len(means)
        templates = means - centre
        noise = (residuals.var(axis=0) + 1e-9) * np.mean(1 / np.bincount(y)) * (1 - 1 / n_classes)

        observed_power = gaussian_filter1d((templates**2).mean(axis=(0, 1)) / noise.mean(axis=0), 1.2)
        templates = (templates * np.clip(1 - 1 / np.maximum(observed_power, 1e-9), 0.02, 1)).reshape(n_classes, -1)

        flat = residuals.reshape(len(x), -1)
        pooled = flat.T @ flat / len(x)
        ridge = (_RIDGE + len(pooled) / len(x)) * (np.trace(pooled) / len(pooled) + 1e-9)
        weights = np.linalg.solve(pooled + ridge * np.eye(len(pooled)), templates.T)
        bias = -centre.ravel() @ weights - 0.5 * np.sum(templates.T * weights, axis=0)
        return {"scale": scale, "whitener": whitener, "weights": weights, "bias": bias}

    def compute_scores(self, state: State, prepared: Signals) -> Scores:
        return compute_linear_scores(state, self._extract_features(state, prepared).reshape(len(prepared), -1))

    def describe_model(self, state: State) -> str:
        return "smoothed waveform, artefacts clipped, denoised class templates, shrunk LDA"

    def _extract_features(self, state: State, x: Signals) -> np.ndarray:
        step = max(1, int(self.sfreq / (2.5 * self.fmax)), -(-x.shape[-1] // _MAX_TIMES))
        step = min(step, x.shape[-1] // 2)
        x = x[..., : x.shape[-1] // step * step].reshape(*x.shape[:2], -1, step).mean(axis=-1) / state["scale"]
        # Attenuate a channel in the trials where its variance is high, as with a blink or a loose electrode.
        return state["whitener"] @ np.clip(x / np.maximum(x.std(axis=-1, keepdims=True), 1), -_CLIP, _CLIP)


@dataclass(frozen=True)
class XdawnTangent:
    """P300: xDAWN covariances, tangent space, logistic regression (Barachant and Congedo 2014)."""

    sfreq: float
    n_filters: Count = 4

    def get_band(self, duration: float) -> tuple[float, float]:
        return _XDAWN_BAND

    def prepare_trials(self, x: Signals) -> Signals:
        return apply_bandpass(x, self.sfreq, *_XDAWN_BAND)[..., :: max(1, int(self.sfreq // 100))]

    def fit(self, prepared: Signals, y: Labels) -> State:
        from pyriemann.spatialfilters import Xdawn

        n_filters = max(1, min(self.n_filters, prepared.shape[1], 16 // (y.max() + 1)))
        xdawn = Xdawn(n_filters, estimator=estimate_covariances).fit(prepared, y)
        state = {"filters": xdawn.filters_, "templates": xdawn.evokeds_}
        covariances = self._compute_covariances(state, prepared)
        references = fit_references(covariances)
        return {**state, "references": references, **fit_logistic(map_to_tangent_space(covariances, references), y)}

    def compute_scores(self, state: State, prepared: Signals) -> Scores:
        covariances = self._compute_covariances(state, prepared)
        return compute_linear_scores(state, map_to_tangent_space(covariances, state["references"]))

    def describe_model(self, state: State) -> str:
        return "xDAWN covariances, tangent space, logistic regression"

    def _compute_covariances(self, state: State, x: Signals) -> np.ndarray:
        templates = np.broadcast_to(state["templates"], (len(x), *state["templates"].shape))
        return estimate_covariances(np.concatenate([templates, state["filters"] @ x], axis=1))[:, None]
