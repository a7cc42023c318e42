"""A generator with a prior from source subjects, conditioned on a few trials of the target subject."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from eegjax.core.errors import InputError
from eegjax.core.serialization import State
from eegjax.generative.method import Task
from eegjax.signal import responses
from eegjax.signal.fitting import Signals, remove_offsets
from eegjax.training import Curves, Runtime

MAX_VALUES = 2**24
"""The limit on `n_channels**2 * n_times`."""
_MAX_EFFECT_HZ = 48.0
_MAX_TRIALS = 400
_PRIOR_TRIALS_PER_CHANNEL = 4
_MEAN_PRIOR_TRIALS = 20
_SUBJECT_VARIANCE = 0.5
"""The between-subject variance of the response, relative to its power."""


@dataclass(frozen=True)
class ConditionalGaussian:
    """Gaussian trials: a class's mean response, plus noise with a cross-spectrum for each class, time and frequency.

    The mean is a posterior, with the source subjects' responses as the prior. The cross-spectrum is N^(1/2) G N^(1/2):
    N is the target subject's over all classes and times, and G is the deviation of a class from it. G is shrunk towards
    the mean of the source subjects, or the identity without them, by a weight that falls with the trial count.
    """

    def check(self, task: Task) -> None:
        if task.n_channels**2 * task.n_times > MAX_VALUES:
            raise InputError(
                f"The generator 'population' supports at most {MAX_VALUES:,} channels squared times samples; got "
                f"{task.n_channels} channels and {task.n_times} samples. Pick fewer channels, or resample."
            )

    def training_steps(self, n_classes: int) -> int:
        return 0

    def fit(self, x: np.ndarray, y: np.ndarray, task: Task, seed: int, runtime: Runtime) -> tuple[State, Curves]:
        return self.fit_subject(x, y, task, None), {}

    def summarise(self, x: Signals, y: np.ndarray, task: Task, stimuli: Sequence[float]) -> State:
        """Compute the statistics of one source subject, which `pool` combines into the prior."""
        means = _estimate_means(x, y, task, stimuli, None)
        response = responses.summarise_responses(x, y, stimuli, task.sfreq)
        effects = _fit_cross_spectra(x - means[y], y, task)[1]
        erps = _decompose_erps(x, y, task)[2:]
        return {"response": response, "effects": effects, "stimuli": list(stimuli), "waves": erps}

    def pool(self, summaries: Sequence[State]) -> State:
        return {
            "response": responses.pool_responses([summary["response"] for summary in summaries]),
            "effects": sum(summary["effects"] for summary in summaries) / len(summaries),
            "stimuli": summaries[0]["stimuli"],
            "waves": _pool_erps([summary["waves"] for summary in summaries]),
        }

    def fit_subject(self, x: Signals, y: np.ndarray, task: Task, prior: State | None) -> State:
        """Fit the state for `sample` to the target subject's trials `x`. One trial per class is sufficient."""
        stimuli = prior["stimuli"] if prior else [0.0] * task.n_classes
        if prior and not any(stimuli):
            means = _estimate_erps(x, y, task, prior["waves"])
        else:
            means = _estimate_means(x, y, task, stimuli, prior and prior["response"])
        root, subject_effects = _fit_cross_spectra(x - means[y], y, task)
        counts = np.bincount(y, minlength=task.n_classes)[:, None, None, None, None]
        weight = counts / (counts + _PRIOR_TRIALS_PER_CHANNEL * task.n_channels)
        identity = np.eye(task.n_channels)
        effects = weight * subject_effects + (1 - weight) * (prior["effects"] if prior else identity)
        factors = np.linalg.cholesky(effects + 1e-4 * identity).astype(np.float32)
        return {"means": means + x.mean(axis=(0, 2))[:, None], "root": root, "factors": factors}

    def sample(self, fitted: State, label: int, count: int, task: Task, rng: np.random.Generator) -> np.ndarray:
        factors = fitted["factors"][label]
        z = _compute_stft(rng.standard_normal((count, task.n_channels, task.n_times)), task)
        z[:, : factors.shape[1]] = factors @ z[:, : factors.shape[1]]
        noise = scipy.signal.istft((fitted["root"] @ z).T, nperseg=_get_window_size(task))[1]
        return fitted["means"][label] + noise[..., : task.n_times]


def _estimate_means(x: Signals, y: np.ndarray, task: Task, stimuli: Sequence[float], prior: State | None) -> Signals:
    response = responses.fit_response(x, y, stimuli, task.sfreq, prior)
    return responses.mix_by_frequency(np.linalg.pinv(response.whitener), response.means)


def _decompose_erps(x: Signals, y: np.ndarray, task: Task) -> tuple[np.ndarray, np.ndarray, Signals, float]:
    """Return the whitener, the grand mean, the whitened deviation of each class mean, and its noise power."""
    x, counts = remove_offsets(x), np.bincount(y, minlength=task.n_classes)
    means = np.stack([x[y == label].mean(axis=0) for label in range(task.n_classes)])
    whitener, common = responses.fit_whitener(x, task.sfreq), means.mean(axis=0)
    noise = float(np.mean(1 / counts) * (1 - 1 / task.n_classes))
    return whitener, x.mean(axis=0), responses.mix_by_frequency(whitener, means - common), noise


def _pool_erps(subjects: Sequence[tuple[Signals, float]]) -> State:
    """Return the temporal components above the noise level, their powers, and the mean response in that basis."""
    erps, noise = np.stack([erp for erp, _ in subjects]), np.mean([power for _, power in subjects])
    rows = erps.reshape(-1, erps.shape[-1])
    _, singular_values, components = np.linalg.svd(rows, full_matrices=False)
    independent = len(rows) * (1 - 1 / erps.shape[1])
    # Subtract the upper edge of the Marchenko-Pastur distribution, the largest power that noise alone gives.
    powers = singular_values**2 / len(rows) - noise * (1 + np.sqrt(rows.shape[1] / independent)) ** 2
    components = components[powers > 0]
    return {"shapes": components, "powers": powers[powers > 0], "mean": erps.mean(axis=0) @ components.T}


def _estimate_erps(x: Signals, y: np.ndarray, task: Task, prior: State) -> Signals:
    """Estimate the class ERPs: the prior mean, moved towards the target subject's means by their reliability."""
    whitener, overall, deviations, noise = _decompose_erps(x, y, task)
    variance = _SUBJECT_VARIANCE * prior["powers"]
    weights = prior["mean"] + variance / (variance + noise) * (deviations @ prior["shapes"].T - prior["mean"])
    erps = responses.mix_by_frequency(np.linalg.pinv(whitener), weights @ prior["shapes"])
    # A mean of few trials is mostly noise, so it is shrunk.
    return erps + len(x) / (len(x) + _MEAN_PRIOR_TRIALS) * (overall - erps[y].mean(axis=0))


def _get_window_size(task: Task) -> int:
    return 2 * max(2, min(round(task.sfreq / 2), task.n_times // 4))


def _compute_stft(x: Signals, task: Task, power: int = 1) -> np.ndarray:
    """Compute the STFT of `x` as `(frames, freqs, channels, trials)`."""
    taper = scipy.signal.get_window("hann", _get_window_size(task))
    return scipy.signal.stft(x, window=taper**power, nperseg=len(taper))[2].T


def _fit_cross_spectra(noise: Signals, y: np.ndarray, task: Task) -> tuple[np.ndarray, np.ndarray]:
    """Estimate N^(1/2), which colours white noise, and G `(classes, frames, freqs, channels, channels)`."""
    # The power of white noise in each frame. It is lower in the frames that extend past the trial.
    white = 1.5 / _get_window_size(task) * _compute_stft(np.ones((1, 1, task.n_times)), task, power=2)[:, :1].real
    classes = []
    for label in range(task.n_classes):
        z = _compute_stft(remove_offsets(noise[y == label][:_MAX_TRIALS]), task)
        classes.append((z.real @ z.real.mT + z.imag @ z.imag.mT) / z.shape[-1])
    cross = np.stack(classes)
    powers, axes = np.linalg.eigh(cross.sum(axis=1).mean(axis=0) / white.sum())
    powers = np.maximum(powers, 0)
    ridge = 1e-3 * powers.mean(axis=1, keepdims=True) + 1e-12 * powers.max() + np.finfo(float).tiny
    root, whitener = ((axes * values[:, None]) @ axes.mT for values in (np.sqrt(powers), (powers + ridge) ** -0.5))
    bins = slice(int(_MAX_EFFECT_HZ * _get_window_size(task) / task.sfreq) + 1)
    cross, white = (scipy.ndimage.convolve1d(part, [0.15, 0.7, 0.15], axis=-4) for part in (cross[:, :, bins], white))
    return root, (whitener[bins] @ (cross / white) @ whitener[bins]).astype(np.float32)
