"""Decoders for steady-state visual evoked potentials (SSVEP)."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eegjax.classical.covariances import compute_block_means, compute_squared_distances, estimate_covariances
from eegjax.classical.frequency_detection import Spectrum, compute_whitened_spectrum, detect_frequencies, has_peak
from eegjax.classical.linear import compute_linear_scores, fit_shrunk_lda
from eegjax.classical.primitives import Labels, Scores, Signals, apply_bandpass, compute_class_means, make_holdout_masks
from eegjax.core.options import Count
from eegjax.core.serialization import State

_HARMONICS = np.arange(1, 4)
_NEARBY_BINS = np.arange(-4, 5)
_HALF_WEIGHT_POWER = 10.0
_POOLED_FRACTION = 0.25
_FEW_SHOT_POOLED_FRACTION = 0.6
_PRIOR_TRIALS = 3.0
_ISOTROPIC_FRACTION = 0.1


@dataclass(frozen=True)
class LinePower:
    """Spatially weighted power at each class's frequency and its harmonics, relative to the trial's noise.

    With z the whitened spectrum and S a peak's mean excess cross-spectrum, the feature is the log of the sum over
    harmonics of z' S (S + c)^-1 z. This likelihood ratio requires neither a stable phase nor a stable gain.
    """

    sfreq: float
    frequencies: tuple[float, ...] | None = None
    joint: bool = False
    """Whether LDA combines all peaks. Otherwise each class is scored by the peak at its frequency only."""

    @property
    def preparation_key(self) -> Hashable:  # The values that `prepare_trials` depends on.
        return LinePower, self.sfreq

    def prepare_trials(self, x: Signals) -> Spectrum:
        # Skip the start of the trial, when the gaze is still moving to the stimulus.
        return compute_whitened_spectrum(x[..., x.shape[-1] // 7 :], self.sfreq)

    def fit(self, prepared: Spectrum, y: Labels) -> State:
        frequencies, prominence = detect_frequencies(prepared, y, self.frequencies)
        is_stimulus = has_peak(prominence)
        cross = _compute_cross_spectra(prepared, frequencies)
        # Patterns overfit their training trials, so the classifier is fitted on held-out features.
        features = np.zeros(cross.shape[:2])
        for held_out in make_holdout_masks(y):
            features[held_out] = _compute_heights(_fit_patterns(cross[~held_out], y[~held_out]), cross[held_out])
        head = fit_shrunk_lda(features[:, is_stimulus], y) if self.joint else _fit_diagonal(features, y, is_stimulus)
        return {"frequencies": frequencies[is_stimulus], "patterns": _fit_patterns(cross, y)[is_stimulus], **head}

    def compute_scores(self, state: State, prepared: Spectrum) -> Scores:
        cross = _compute_cross_spectra(prepared, state["frequencies"])
        return compute_linear_scores(state, _compute_heights(state["patterns"], cross))

    def describe_model(self, state: State) -> str:
        frequencies = ", ".join(f"{frequency:.3g}" for frequency in np.sort(state["frequencies"]))
        head = "shrunk LDA" if self.joint else "each class by its own line"
        return f"power over the noise at {frequencies} Hz and harmonics, {head}"


def _compute_cross_spectra(spectrum: Spectrum, frequencies: np.ndarray) -> np.ndarray:
    """Return `(trials, frequencies, harmonics, channels, channels)`, with zeros for a harmonic beyond `spectrum`."""
    bins = np.round(np.outer(frequencies, _HARMONICS) / spectrum.step).astype(int)[..., None] + _NEARBY_BINS
    taper = np.hanning(len(_NEARBY_BINS) + 2)[1:-1]
    gains = np.sqrt(taper / taper.sum()) * ((bins >= 0) & (bins < spectrum.values.shape[1]))
    z = spectrum.values.take(bins, axis=1, mode="clip") * gains[..., None].astype(np.float32)
    return z.real.mT @ z.real + z.imag.mT @ z.imag


def _fit_patterns(cross: np.ndarray, y: Labels) -> np.ndarray:
    return _compute_patterns(_compute_excess(cross, np.eye(cross.shape[1])[y]), _POOLED_FRACTION)


def _compute_excess(cross: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Return each frequency's mean cross-spectrum in its `active` trials, minus the noise in the other trials."""
    on = np.einsum("nk,nkhij->khij", active / np.maximum(active.sum(axis=0), 1), cross)
    off = np.einsum("nk,nkhii->kh", (1 - active) / np.maximum((1 - active).sum(axis=0), 1), cross) / cross.shape[-1]
    return on - off[..., None, None] * np.eye(cross.shape[-1])


def _compute_patterns(excess: np.ndarray, pooled_fraction: float) -> np.ndarray:
    identity = np.eye(excess.shape[-1])
    power = np.maximum(np.einsum("khii->kh", excess), 0)[..., None, None]
    # All stimuli drive the same cortical sources, so each pattern is shrunk towards the pooled one.
    prior = pooled_fraction * excess.sum(axis=0) / np.maximum(power.sum(axis=0), 1)
    prior = prior + _ISOTROPIC_FRACTION * identity / len(identity)
    gains, axes = np.linalg.eigh((1 - pooled_fraction - _ISOTROPIC_FRACTION) * excess + power * prior)
    gains = np.maximum(gains, 0)
    return (axes * (gains / (gains + _HALF_WEIGHT_POWER))[..., None, :]) @ axes.mT


def _compute_heights(patterns: np.ndarray, cross: np.ndarray) -> np.ndarray:
    floor = 0.2
    return np.log((np.einsum("khij,nkhij->nk", patterns, cross) + floor) / (np.einsum("khii->k", patterns) + floor))


def _fit_diagonal(heights: np.ndarray, y: Labels, is_stimulus: np.ndarray) -> State:
    """Fit each class's Gaussian log-likelihood ratio of stimulus on against off. A rest class scores 0."""
    active = np.eye(len(is_stimulus), dtype=bool)[y]
    on, off = heights.mean(axis=0, where=active), heights.mean(axis=0, where=~active)
    variance = np.mean((heights - np.where(active, on, off))[:, is_stimulus] ** 2) + 1e-3
    slopes = np.maximum(on - off, 0) * is_stimulus / variance
    return {"weights": np.diag(slopes)[is_stimulus], "bias": -slopes * (on + off) / 2}


@dataclass(frozen=True)
class KnownLines:
    """`LinePower` for few trials and known frequencies, shrunk towards source subjects or an isotropic prior."""

    sfreq: float
    stimuli: tuple[float, ...]

    def prepare_trials(self, x: Signals) -> np.ndarray:
        spectrum = LinePower(self.sfreq).prepare_trials(x)
        return _compute_cross_spectra(spectrum, np.array([frequency for frequency in self.stimuli if frequency]))

    def compute_subject_statistics(self, prepared: np.ndarray, y: Labels) -> State:
        return {"cross": prepared, "active": self._encode_stimuli(y)}

    def fit_prior(self, statistics: Sequence[State]) -> State:
        excess = np.mean([_compute_excess(**subject) for subject in statistics], axis=0)
        patterns = _compute_patterns(excess, _FEW_SHOT_POOLED_FRACTION)
        active = np.concatenate([subject["active"] for subject in statistics]) > 0
        heights = np.concatenate([_compute_heights(patterns, subject["cross"]) for subject in statistics])
        on, off = heights.mean(axis=0, where=active), heights.mean(axis=0, where=~active)
        return {"excess": excess, "on": on, "off": off, "variance": np.mean((heights - np.where(active, on, off)) ** 2)}

    def fit(self, prepared: np.ndarray, y: Labels | None, prior: State | None = None) -> State:
        isotropic = np.eye(prepared.shape[-1]) / prepared.shape[-1] * (_HALF_WEIGHT_POWER / _HARMONICS)[:, None, None]
        start: State = prior or {"excess": isotropic, "on": 1.0, "off": 0.0, "variance": 0.15}
        on, off, excess = start["on"], start["off"], start["excess"]
        if y is not None:
            active = self._encode_stimuli(y)

            def shrink_excess(rows: np.ndarray | slice) -> np.ndarray:
                count = active[rows].sum(axis=0)[:, None, None, None]
                n_prior = _PRIOR_TRIALS if prior else 1.0
                total = count * _compute_excess(prepared[rows], active[rows]) + n_prior * start["excess"]
                return total / (count + n_prior)

            heights = np.zeros(active.shape)
            for held_out in make_holdout_masks(y):
                patterns = _compute_patterns(shrink_excess(~held_out), _FEW_SHOT_POOLED_FRACTION)
                heights[held_out] = _compute_heights(patterns, prepared[held_out])
            weight = 1.0 if prior else 0.0
            on = _estimate_mean_heights(on, heights, active, weight)
            off = _estimate_mean_heights(off, heights, 1 - active, weight)
            excess = shrink_excess(slice(None))
        slopes = np.maximum(on - off, 0.05) / (start["variance"] + 1e-3)
        to_class = self._encode_stimuli(np.arange(len(self.stimuli))).T
        head = {"weights": slopes[:, None] * to_class, "bias": -(slopes * (on + off) / 2) @ to_class}
        return {"patterns": _compute_patterns(excess, _FEW_SHOT_POOLED_FRACTION), **head}

    def compute_scores(self, state: State, prepared: np.ndarray) -> Scores:
        return compute_linear_scores(state, _compute_heights(state["patterns"], prepared))

    def describe_model(self, state: State) -> str:
        return "power over the noise at the stimuli and their harmonics, each class by its own line"

    def _encode_stimuli(self, y: Labels) -> np.ndarray:
        """Return the one-hot stimulus of each trial, with a zero row for a rest trial."""
        return np.eye(len(self.stimuli))[y][:, np.array(self.stimuli) > 0]


def _estimate_mean_heights(start: Any, heights: np.ndarray, mask: np.ndarray, start_trials: float) -> np.ndarray:
    """Estimate each peak's mean height as `start`, plus a common offset, plus a shrunk offset per peak."""
    counts, sums = mask.sum(axis=0), np.sum(mask * (heights - start), axis=0)
    common = sums.sum() / max(counts.sum() + start_trials, 1)
    return start + common + (sums - counts * common) / (counts + _PRIOR_TRIALS)


@dataclass(frozen=True)
class LockedTemplates:
    """Correlation with each class's mean response, for SSVEP that is phase-locked to the trial onset.

    The spatial filters maximise the variance fraction of the class means, as in task-related component
    analysis (Nakanishi et al. 2018, "Enhancing Detection of SSVEPs for a High-Speed Brain Speller").
    """

    sfreq: float

    def prepare_trials(self, x: Signals) -> Signals:
        # The first difference flattens the 1/f slope, which weights the harmonics as a filter bank does.
        x = np.diff(apply_bandpass(x, self.sfreq, 6.0, 48.0))
        return x / (x.std(axis=(1, 2), keepdims=True) + 1e-12)

    def fit(self, prepared: Signals, y: Labels) -> State:
        from scipy.linalg import eigh

        means = compute_class_means(prepared, y)
        means -= means.mean(axis=0)
        total = estimate_covariances(prepared).mean(axis=0)
        filters = eigh(estimate_covariances(means).mean(axis=0), total)[1][:, -2:].T
        return {"filters": filters, "templates": _normalize_rows(filters @ compute_class_means(prepared, y))}

    def compute_scores(self, state: State, prepared: Signals) -> Scores:
        return _normalize_rows(state["filters"] @ prepared) @ state["templates"].T

    def describe_model(self, state: State) -> str:
        return "6-48 Hz, task-related components, correlation with phase-locked templates"


def _normalize_rows(x: np.ndarray) -> np.ndarray:
    x = x.reshape(len(x), -1)
    return x / (np.linalg.norm(x, axis=1, keepdims=True) + 1e-12)


@dataclass(frozen=True)
class NarrowBandDistance:
    """SSVEP: covariances of 1 Hz bands at the stimulus frequencies, minimum distance to mean (Kalunga et al. 2016)."""

    sfreq: float
    frequencies: tuple[float, ...] | None = None
    max_rows: Count = 48

    def prepare_trials(self, x: Signals) -> Signals:
        return x

    def fit(self, prepared: Signals, y: Labels) -> State:
        frequencies = self.frequencies or self._find_frequencies(prepared, y)
        covariances = self._compute_covariances(prepared, frequencies)
        means = [compute_block_means(covariances[y == label]) for label in range(y.max() + 1)]
        return {"frequencies": list(frequencies), "means": np.array(means)}

    def compute_scores(self, state: State, prepared: Signals) -> Scores:
        covariances = self._compute_covariances(prepared, state["frequencies"])
        return -compute_squared_distances(covariances[:, None], state["means"]).sum(axis=2)

    def describe_model(self, state: State) -> str:
        frequencies = ", ".join(f"{frequency:.3g}" for frequency in state["frequencies"])
        return f"1 Hz bands at {frequencies} Hz, shrunk covariances, minimum distance to mean"

    def _find_frequencies(self, x: Signals, y: Labels) -> tuple[float, ...]:
        frequencies, prominence = detect_frequencies(compute_whitened_spectrum(x, self.sfreq), y)
        return tuple(np.unique(frequencies[has_peak(prominence)].round(2)).tolist())

    def _compute_covariances(self, x: Signals, frequencies: tuple[float, ...]) -> np.ndarray:
        """Return one joint covariance of all bands, or one per band if it would exceed `max_rows`."""
        bands = np.stack([apply_bandpass(x, self.sfreq, f - 0.5, f + 0.5, order=2) for f in frequencies], axis=1)
        if len(frequencies) * x.shape[1] <= self.max_rows:
            bands = bands.reshape(len(x), 1, -1, bands.shape[-1])
        return estimate_covariances(bands)
