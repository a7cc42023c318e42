"""The standard decoders of SSVEP spellers, which require each class's stimulus frequency.

`stimuli` holds the frequency in Hz for each class, and 0 for a rest class, whose score is a fitted threshold.
"""

import functools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from jaxtyping import Float

from eegjax.classical.primitives import Labels, Scores, Signals, apply_bandpass, compute_class_means, remove_mean
from eegjax.core.errors import InputError
from eegjax.core.options import Count, NonNegative, Number, Positive, Proportion, check_below_nyquist
from eegjax.core.serialization import State

type Bank = Float[np.ndarray, "trials bands channels times"]

_MAX_SOURCE_SUBJECTS = 8
_MAX_DELAYS = 5
_EPSILON = 1e-100
_MIN_LOG_ODDS_SD = 2.5  # Lower bound on the SD of an absent stimulus's log-odds, for small samples.
_CCA_LOG_ODDS_PER_SECOND = 15.0
_TEMPLATE_LOG_ODDS = 30.0
"""Log-odds of a correlation of 1 over one second. Both scales affect the confidence, never the predicted class."""


@dataclass(frozen=True)
class _FilterBank:
    sfreq: float
    stimuli: tuple[float, ...]
    bands: Annotated[int, Number(1, 16, integer=True)] = 3
    """Band m starts just below m times the lowest stimulus frequency. Bands above the Nyquist frequency are dropped."""
    harmonics: Annotated[int, Number(1, 32, integer=True)] = 5
    latency: NonNegative = 0.14
    """Response latency in seconds. It is cropped after filtering, up to half of the trial."""
    fmax: Positive = 90.0
    shrinkage: Proportion = 1e-5

    def __post_init__(self) -> None:
        for frequency in self.stimuli:
            check_below_nyquist("Each of frequencies", Number(0)("Each of frequencies", frequency), self.sfreq)
        if not any(self.stimuli):
            raise InputError(f"{type(self).__name__} needs frequencies, a map from label to Hz; got {self.stimuli}.")

    def prepare_trials(self, x: Signals) -> Bank:
        x, (starts, high) = remove_mean(x), self._get_band_edges()
        skipped = min(round(self.latency * self.sfreq), x.shape[-1] // 2)
        bands = [remove_mean(apply_bandpass(x, self.sfreq, start, high)[..., skipped:]) for start in starts]
        return np.stack(bands, axis=1)

    def _get_band_edges(self) -> tuple[list[float], float]:
        lowest = min(frequency for frequency in self.stimuli if frequency)
        high = min(max(self.fmax, 1.1 * max(self.stimuli)), 0.48 * self.sfreq)
        multiples = [m for m in range(1, self.bands + 1) if m == 1 or m * lowest < high]
        return [m * lowest - min(2.0, lowest / 4) for m in multiples], high

    def _get_band_weights(self) -> np.ndarray:
        weights = np.arange(1.0, len(self._get_band_edges()[0]) + 1) ** -1.25 + 0.25
        return weights / weights.sum()

    def _describe_bank(self) -> str:
        starts, high = self._get_band_edges()
        return f"{len(starts)} band{'s' * (len(starts) > 1)} within {starts[0]:.3g}-{high:.3g} Hz"

    def _get_stimulus_mask(self) -> np.ndarray:
        return np.array(self.stimuli) > 0

    def _get_sine_bases(self, n_times: int) -> Float[np.ndarray, "classes times sines"]:
        """Return an orthonormal basis of each class's harmonics, with zero columns for missing harmonics."""
        return _compute_sine_bases(tuple(self.stimuli), self.harmonics, n_times, self.sfreq)

    def _fit_whitener(self, scatter: np.ndarray) -> np.ndarray:
        """Return `W` with `W' scatter W` near the identity. Directions without signal get negligible weight."""
        powers, axes = np.linalg.eigh(scatter)
        floor = max(self.shrinkage, 1e-10) * powers.mean(axis=-1, keepdims=True) + _EPSILON
        return axes / np.sqrt(np.maximum(powers, 0) + floor)[..., None, :]

    def _check_labels(self, y: Labels) -> None:
        if y.max() + 1 != len(self.stimuli):
            raise InputError(f"y must have {len(self.stimuli)} classes, one per stimulus; got {y.max() + 1}.")

    def _fit_rest_threshold(self, evidence: Scores, y: Labels, ceiling: float = np.inf) -> float:
        """Return the midpoint between the mean maximum `evidence` of rest trials and that of stimulus trials.

        Templates overfit their training trials, so `ceiling` limits the margin above rest, in SDs of absent stimuli.
        """
        has_stimulus = self._get_stimulus_mask()
        best = evidence[:, has_stimulus].max(axis=1)
        rest_mean, stimulus_mean = best[~has_stimulus[y]].mean(), best[has_stimulus[y]].mean()
        spread = max(evidence[has_stimulus & (np.arange(len(has_stimulus)) != y[:, None])].std(), _MIN_LOG_ODDS_SD)
        return float(min((rest_mean + stimulus_mean) / 2, max(rest_mean, spread) + ceiling * spread))


@dataclass(frozen=True)
class FilterBankCCA(_FilterBank):
    """The squared canonical correlation with each class's sines, summed over bands. The phase need not be locked.

    Chen et al. 2015, "Filter bank canonical correlation analysis for implementing a high-speed SSVEP-based
    brain-computer interface".
    """

    def prepare_trials(self, x: Signals) -> Scores:
        """Return the log-odds of each stimulus, which depend on no label."""
        bank, evidence = super().prepare_trials(x), 0.0
        sines = self._get_sine_bases(bank.shape[-1])
        for weight, band in zip(self._get_band_weights(), bank.swapaxes(0, 1), strict=True):
            overlap = (self._fit_whitener(band @ band.mT).mT @ band)[:, None] @ sines
            evidence += weight * np.linalg.eigvalsh(overlap.mT @ overlap)[..., -1]
        return _CCA_LOG_ODDS_PER_SECOND * bank.shape[-1] / self.sfreq * np.asarray(evidence)

    def fit(self, prepared: Scores, y: Labels, prior: State | None = None) -> State:
        self._check_labels(y)
        return {"rest": 0.0 if self._get_stimulus_mask().all() else self._fit_rest_threshold(prepared, y)}

    def compute_scores(self, state: State, prepared: Scores) -> Scores:
        return np.where(self._get_stimulus_mask(), prepared, state["rest"])

    def describe_model(self, state: State) -> str:
        return f"filter-bank CCA with the stimuli's harmonics, {self._describe_bank()}"


@dataclass(frozen=True)
class _Templates(_FilterBank):
    """Spatial filters, then correlation with each class mean. The SSVEP must be phase-locked to the trial onset."""

    @property
    def preparation_key(self) -> Hashable:  # The values that `prepare_trials` depends on.
        starts, high = self._get_band_edges()
        return _Templates, self.sfreq, self.latency, high, *starts

    def compute_subject_statistics(self, prepared: Bank, y: Labels) -> State:
        """Return one subject's class means, and the fraction of their power that the reference sines explain."""
        self._check_labels(y)
        means = compute_class_means(prepared, y)
        whitened = self._fit_whitener((means @ means.mT).sum(axis=0)).mT @ means
        projected = whitened @ self._get_sine_bases(means.shape[-1])[:, None]
        locked_fraction = np.sum(projected**2) / (np.sum(whitened**2) + _EPSILON)
        return {"means": (means / (means.std() + _EPSILON)).astype(np.float32), "locked": float(locked_fraction)}

    def fit_prior(self, statistics: list[State]) -> State:
        """Keep the class means of the eight subjects, at most, with the highest phase-locked fraction."""
        best = sorted(statistics, key=lambda subject: -subject["locked"])[:_MAX_SOURCE_SUBJECTS]
        return {"means": [subject["means"] for subject in best]}

    def fit(self, prepared: Bank, y: Labels, prior: State | None = None) -> State:
        self._check_labels(y)
        sines = self._get_sine_bases(prepared.shape[-1])
        transferred = list(self._transfer_templates(prior, compute_class_means(prepared, y))) if prior else []
        trials = np.concatenate([prepared, *transferred])
        labels = np.concatenate([y, *[np.arange(len(self.stimuli))] * len(transferred)])
        bands = [self._fit_band(band, labels, sines) for band in trials.swapaxes(0, 1)]
        filters, templates = (np.stack(part) for part in zip(*bands, strict=True))
        state = {"filters": filters, "templates": templates, "rest": 0.0}
        if not self._get_stimulus_mask().all():
            state["rest"] = self._fit_rest_threshold(self.compute_scores(state, prepared), y, ceiling=2.0)
        return state

    def compute_scores(self, state: State, prepared: Bank) -> Scores:
        bands = zip(prepared.swapaxes(0, 1), state["filters"], state["templates"], strict=True)
        correlation = np.tensordot(self._get_band_weights(), [self._correlate_templates(*band) for band in bands], 1)
        odds = _TEMPLATE_LOG_ODDS * np.sqrt(prepared.shape[-1] / self.sfreq) * correlation
        return np.where(self._get_stimulus_mask(), odds, state["rest"])

    def _transfer_templates(self, prior: State, target: Bank) -> Iterator[Bank]:
        """Yield each source subject's class means `X`, mapped onto the `target` means `T` as `T X' (X X')^-1 X`.

        One map serves all classes of a band, since a map for each would copy the noise of a single trial. After Chiang
        et al. 2021, "Boosting template-based SSVEP decoding by cross-domain transfer learning".
        """
        for means in prior["means"]:
            if means.shape[:2] != target.shape[:2] or means.shape[-1] < target.shape[-1]:
                raise InputError(
                    f"The source templates have shape {means.shape} (classes, bands, channels, times) and the "
                    f"target's {target.shape}. They need the same classes and rate, and trials at least as long."
                )
            source = remove_mean(means[..., : target.shape[-1]])
            whitened = self._fit_whitener((source @ source.mT).sum(axis=0)).mT @ source
            yield (target @ whitened.mT).sum(axis=0) @ whitened

    def _solve_filters(self, signal: np.ndarray, total: np.ndarray, count: int) -> np.ndarray:
        """Return, as rows, the `count` filters that maximise `w' signal w / w' total w`."""
        whitener = self._fit_whitener(total)
        return (whitener @ np.linalg.eigh(whitener.T @ signal @ whitener)[1][:, ::-1][:, :count]).T

    def _fit_band(self, x: Signals, y: Labels, sines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def _correlate_templates(self, x: Signals, filters: np.ndarray, templates: np.ndarray) -> Scores:
        raise NotImplementedError


@dataclass(frozen=True)
class EnsembleTRCA(_Templates):
    """Ensemble TRCA: one filter per class maximises inter-trial covariance, and scoring applies all the filters.

    For a class with one trial, the filter maximises the power fraction of its reference sines. Nakanishi et al.
    2018, "Enhancing detection of SSVEPs for a high-speed brain speller using task-related component analysis".
    """

    def describe_model(self, state: State) -> str:
        return f"ensemble TRCA, {self._describe_bank()}"

    def _fit_band(self, x: Signals, y: Labels, sines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means, rows = compute_class_means(x, y), []
        for label in np.flatnonzero(self.stimuli):
            class_x = x[y == label]
            repeated = means[label] if len(class_x) > 1 else means[label] @ sines[label]
            rows.append(self._solve_filters(repeated @ repeated.T, (class_x @ class_x.mT).mean(axis=0), 1))
        filters = np.concatenate(rows)
        return filters, filters @ means

    def _correlate_templates(self, x: Signals, filters: np.ndarray, templates: np.ndarray) -> Scores:
        components = filters @ x
        norms = np.sqrt(np.outer(_compute_energy(components), _compute_energy(templates)))
        return _compute_inner_products(components, templates) / norms


@dataclass(frozen=True)
class TDCA(_Templates):
    """Fisher filters over channels and delays, shared by all classes, on each trial and its projection on sines.

    With one trial per class, the residual of that projection estimates the within-class scatter. Liu et al. 2021,
    "Improving the performance of individually calibrated SSVEP-BCI by task-discriminant component analysis".
    """

    delay: NonNegative = 0.02
    """The maximum delay in seconds. At most five evenly spaced delays are used."""
    components: Count = 8
    shrinkage: Proportion = 1e-2
    """Delayed copies of a band-limited signal are nearly dependent."""

    def describe_model(self, state: State) -> str:
        return f"TDCA, {state['filters'].shape[1]} components, {self._describe_bank()}"

    def _stack_delays(self, x: Signals) -> Signals:
        longest = min(round(self.delay * self.sfreq), x.shape[-1] // 4)
        padded = np.pad(x, ((0, 0), (0, 0), (0, longest)), "reflect", reflect_type="odd")
        lags = np.unique(np.linspace(0, longest, _MAX_DELAYS + 1).round().astype(int))
        return remove_mean(np.concatenate([padded[..., lag : lag + x.shape[-1]] for lag in lags], axis=1))

    def _fit_band(self, x: Signals, y: Labels, sines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, has_stimulus = self._stack_delays(x), self._get_stimulus_mask()
        means = compute_class_means(x, y)
        projected = means @ sines @ sines.mT
        if np.bincount(y)[has_stimulus].max() > 1:
            residuals = x - means[y]
            signal = np.concatenate([means, projected], -1)
            noise = np.concatenate([residuals, residuals @ sines[y]], -1)
        else:
            signal, noise = projected, x - projected[y]
        signal = signal * has_stimulus[:, None, None]
        between, within = _compute_scatter(signal - signal.mean(axis=0)), _compute_scatter(noise)
        filters = self._solve_filters(between, within, self.components)
        # Weight by the Fisher ratio: later components add as much noise as the first, but little signal.
        separation = np.maximum(np.sum(filters @ between * filters, axis=1, keepdims=True), _EPSILON)
        filters = filters * np.sqrt(separation / separation.max())
        return filters, filters @ means

    def _correlate_templates(self, x: Signals, filters: np.ndarray, templates: np.ndarray) -> Scores:
        components, sines = filters @ self._stack_delays(x), self._get_sine_bases(x.shape[-1])
        projected = templates @ sines @ sines.mT
        trial_energy = _compute_energy(components)[:, None] + _compute_energy(components[:, None] @ sines)
        norms = np.sqrt(trial_energy * (_compute_energy(templates) + _compute_energy(projected)))
        return _compute_inner_products(components, templates + projected) / norms


@functools.lru_cache(maxsize=8)
def _compute_sine_bases(stimuli: tuple[float, ...], harmonics: int, n_times: int, sfreq: float) -> np.ndarray:
    frequencies = np.outer(stimuli, np.arange(1, harmonics + 1))[..., None]
    angles = 2 * np.pi * frequencies * np.arange(n_times) / sfreq
    waves = np.hstack([wave(angles) * (frequencies > 0) * (frequencies < sfreq / 2) for wave in (np.sin, np.cos)])
    basis, singular_values, _ = np.linalg.svd(remove_mean(waves).mT, full_matrices=False)
    return basis * (singular_values > 1e-6)[:, None]


def _compute_scatter(x: Signals) -> np.ndarray:
    return np.tensordot(x, x, axes=((0, 2), (0, 2))) / len(x)


def _compute_inner_products(x: Signals, templates: Signals) -> Scores:
    return np.tensordot(x, templates, axes=((1, 2), (1, 2)))


def _compute_energy(x: np.ndarray) -> np.ndarray:
    return np.sum(x**2, axis=(-2, -1)) + _EPSILON
