"""The baseline generator, which has no network."""

from dataclasses import dataclass

import numpy as np

from eegjax.core.serialization import State
from eegjax.generative.method import Task
from eegjax.generative.phase_locking import is_phase_locked
from eegjax.generative.whitening import Whitener, get_real_bins, sample_complex_noise, whiten_trials
from eegjax.training import Curves, Runtime


@dataclass(frozen=True)
class CrossSpectrum:
    """Gaussian signals with each class's cross-spectrum.

    At each frequency, X = M + sum over the class's n trials of w_i (X_i - M) / sqrt(n), with independent standard
    complex normal w_i. M is the class's mean where that is phase-locked, and 0 elsewhere. The trials are
    whitened as for the networks, so that any advantage of a network over this baseline comes from its training.

    The fitted state holds the training trials' spectra, from which those trials can be recovered.
    """

    evoked: bool = True
    """False sets M to 0 everywhere."""

    def check(self, task: Task) -> None:
        """Accept any `task`."""

    def training_steps(self, n_classes: int) -> int:
        return 0

    def fit(self, x: np.ndarray, y: np.ndarray, task: Task, seed: int, runtime: Runtime) -> tuple[State, Curves]:
        whitener, white = whiten_trials(x, task.sfreq, np.random.default_rng(seed))
        classes = []
        for label in range(task.n_classes):
            spectra = white[y == label]
            mean = spectra.mean(axis=0) * (is_phase_locked(spectra) if self.evoked else 0)
            classes.append({"mean": mean, "deviations": (spectra - mean).transpose(2, 0, 1)})
        return {"whitener": whitener.to_state(), "classes": classes}, {}

    def sample(self, fitted: State, label: int, count: int, task: Task, rng: np.random.Generator) -> np.ndarray:
        mean, deviations = (fitted["classes"][label][name] for name in ("mean", "deviations"))
        n_bins, n_trials, _ = deviations.shape
        weights, real = sample_complex_noise(rng, (count, n_bins, n_trials)), get_real_bins(task.n_times)
        weights[:, real] = weights[:, real].real * np.sqrt(2)
        mixtures = (weights.transpose(1, 0, 2) @ deviations).transpose(1, 2, 0) / np.sqrt(2 * n_trials)
        return Whitener(**fitted["whitener"]).unwhiten_spectra(mean + mixtures)
