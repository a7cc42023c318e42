"""Decoders for band-power changes (ERD/ERS), as in motor imagery."""

from dataclasses import dataclass

import numpy as np

from eegjax.classical import covariances as riemann
from eegjax.classical.covariances import estimate_covariances, fit_references, map_to_tangent_space
from eegjax.classical.linear import compute_linear_scores, fit_logistic, fit_shrunk_lda
from eegjax.classical.primitives import Labels, Scores, Signals, apply_bandpass, compute_class_means
from eegjax.core.options import Count, Positive, Ranges
from eegjax.core.serialization import State


@dataclass(frozen=True)
class BandTangent:
    """Covariances by band and time window, common spatial patterns, tangent space, logistic regression."""

    sfreq: float
    bands: Ranges = ((8.0, 14.0), (14.0, 30.0))
    windows: Ranges = ((0.125, 0.95),)
    """(start, end) pairs, as fractions of the trial."""
    inverse_penalty: Positive = 1.0
    patterns_per_class: Count = 3

    def prepare_trials(self, x: Signals) -> np.ndarray:
        return riemann.estimate_blocks(x, self.sfreq, self.bands, self.windows, estimate_covariances)

    def fit(self, prepared: np.ndarray, y: Labels) -> State:
        filters = np.stack([self._fit_spatial_filters(band, y) for band in prepared.mean(axis=2).swapaxes(0, 1)])
        blocks = _filter_blocks(filters, prepared)
        references = fit_references(blocks)
        head = fit_logistic(map_to_tangent_space(blocks, references), y, self.inverse_penalty)
        return {"filters": filters, "references": references, **head}

    def compute_scores(self, state: State, prepared: np.ndarray) -> Scores:
        blocks = _filter_blocks(state["filters"], prepared)
        return compute_linear_scores(state, map_to_tangent_space(blocks, state["references"]))

    def describe_model(self, state: State) -> str:
        windows = f" in {len(self.windows)} time windows" if len(self.windows) > 1 else ""
        reduced = "common spatial patterns, " if state["filters"].shape[1] < state["filters"].shape[2] else ""
        bands = f"{len(self.bands)} bands from {self.bands[0][0]:g} to {self.bands[-1][1]:g} Hz"
        return f"{bands}{windows}, {reduced}tangent space, logistic regression"

    def _fit_spatial_filters(self, covariances: np.ndarray, y: Labels) -> np.ndarray:
        """Return the directions in which the class variances differ most. For two classes this is exactly CSP."""
        identity = np.eye(covariances.shape[-1])
        n_filters = min(self.patterns_per_class * (y.max() + 1), 12)
        if n_filters + 2 >= len(identity):
            return identity
        means = compute_class_means(covariances / np.trace(covariances, axis1=1, axis2=2)[:, None, None], y)
        whitener = riemann.compute_whitener(means.mean(axis=0) + 0.01 * identity / len(identity))
        contrasts = whitener @ (means - means.mean(axis=0)) @ whitener
        return np.linalg.eigh((contrasts @ contrasts).sum(axis=0))[1][:, -n_filters:].T @ whitener


def _filter_blocks(filters: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    filtered = filters[:, None] @ covariances @ filters[:, None].mT
    return filtered.reshape(len(filtered), -1, *filtered.shape[-2:])


@dataclass(frozen=True)
class FilterBankTangent:
    """Motor imagery: covariances in five bands, tangent space, shrunk LDA (Barachant et al. 2012)."""

    sfreq: float

    def get_band(self, duration: float) -> tuple[float, float]:
        return 6.0, 26.0

    def prepare_trials(self, x: Signals) -> np.ndarray:
        # Drop an eighth at each end (cue ERP, filter transient), which leaves 0.5-3.5 s of a 4 s trial.
        margin = min(x.shape[-1] // 8, round(self.sfreq / 2))
        bands = (apply_bandpass(x, self.sfreq, low, low + 4, order=2) for low in (6, 10, 14, 18, 22))
        return np.stack([estimate_covariances(band[..., margin : x.shape[-1] - margin]) for band in bands], axis=1)

    def fit(self, prepared: np.ndarray, y: Labels) -> State:
        references = fit_references(prepared)
        return {"references": references, **fit_shrunk_lda(map_to_tangent_space(prepared, references), y)}

    def compute_scores(self, state: State, prepared: np.ndarray) -> Scores:
        return compute_linear_scores(state, map_to_tangent_space(prepared, state["references"]))

    def describe_model(self, state: State) -> str:
        return "five 4 Hz bands from 6 to 26 Hz, tangent space, shrunk LDA"
