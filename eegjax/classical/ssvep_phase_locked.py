"""Phase-locked SSVEP: a few-shot decoder, and a statistical test of phase locking."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eegjax.classical.primitives import Labels, Scores, Signals, apply_bandpass
from eegjax.core.options import NonNegative
from eegjax.core.serialization import State
from eegjax.signal import responses

_UNCERTAIN_DIRECTIONS = 24
_TEMPERATURE = 1.5  # The Gaussian log-likelihoods are overconfident on real EEG by about this factor.
_N_SURROGATES = 199


@dataclass(frozen=True)
class LockedResponse:
    """The likelihood of a trial under each class's estimated response, including the uncertainty of that estimate.

    `signal.responses` computes the estimate. It pools neighbouring stimuli, as msSAME does, but estimates their
    phases from the data, and it accepts the responses of source subjects as a prior.
    """

    sfreq: float
    stimuli: tuple[float, ...]
    latency: NonNegative = 0.11
    """Response latency in seconds, which is cropped."""

    def prepare_trials(self, x: Signals) -> Signals:
        lowest = min([5.0, *(0.7 * frequency for frequency in self.stimuli if frequency)])
        start = min(round(self.latency * self.sfreq), x.shape[-1] // 4)
        return apply_bandpass(x, self.sfreq, lowest, 95.0, 2)[..., start:]

    def compute_subject_statistics(self, prepared: Signals, y: Labels) -> State:
        return responses.summarise_responses(prepared, y, self.stimuli, self.sfreq)

    def fit_prior(self, statistics: Sequence[State]) -> State:
        return responses.pool_responses(statistics)

    def fit(
        self, prepared: Signals, y: Labels | None, prior: State | None = None, n_recorded: int | None = None
    ) -> State:
        response = responses.fit_response(prepared, y, self.stimuli, self.sfreq, prior, n_recorded)
        # A low-rank approximation of each class's uncertainty avoids a large matrix inverse in scoring.
        spread = response.basis * np.sqrt(response.variances.sum(axis=0))
        spread = np.pad(spread, [(0, 0), (0, 0), (0, 1)])
        directions = np.linalg.svd(spread, full_matrices=False)[0][..., :_UNCERTAIN_DIRECTIONS]
        basis = directions.mT @ response.basis
        uncertainty = np.eye(directions.shape[-1]) + (basis * response.variances[:, None, None]) @ basis.mT
        whitened = responses.mix_by_frequency(response.whitener, prepared[:n_recorded])
        return {
            "whitener": response.whitener,
            "size": float(np.median(whitened.std(axis=(1, 2)))),
            "means": response.means,
            "directions": directions,
            "relief": np.eye(directions.shape[-1]) - np.linalg.inv(uncertainty),
            "bias": -0.5 * (np.linalg.slogdet(uncertainty)[1].sum(axis=0) + np.sum(response.means**2, axis=(1, 2))),
        }

    def compute_scores(self, state: State, prepared: Signals) -> Scores:
        x, means, directions = _whiten_trials(state, prepared), state["means"], state["directions"]
        projected = np.einsum("nct,ktd->cknd", x, directions, optimize=True)
        errors = projected - (means @ directions).swapaxes(0, 1)[:, :, None]
        correction = 0.5 * np.sum(errors @ state["relief"] * errors, axis=(0, 3)).T
        return (np.tensordot(x, means, ((1, 2), (1, 2))) + state["bias"] + correction) / _TEMPERATURE

    def score_delays(self, state: State, prepared: Signals, max_delay: int) -> np.ndarray:
        """Return the log-likelihood of each delay from `-max_delay` to `max_delay` samples: `(trials, delays)`."""
        x = _whiten_trials(state, prepared)
        padded = np.concatenate([np.zeros((*x.shape[:2], max_delay)), x, np.zeros((*x.shape[:2], max_delay))], axis=-1)
        shifted = np.lib.stride_tricks.sliding_window_view(padded, x.shape[-1], axis=-1)
        likelihoods = (np.tensordot(shifted, state["means"], ((1, 3), (1, 2))) + state["bias"]) / _TEMPERATURE
        return np.logaddexp.reduce(likelihoods, axis=-1)

    def describe_model(self, state: State) -> str:
        return "whitened, each class's response estimated with its neighbours', Gaussian likelihood"


def _whiten_trials(state: State, prepared: Signals) -> Signals:
    x = responses.mix_by_frequency(state["whitener"], prepared)
    x *= state["size"] / (x.std(axis=(1, 2), keepdims=True) + 1e-12)
    return x


def compute_locking_p_value(x: Signals, y: Labels, stimuli: Sequence[float], sfreq: float) -> float:
    """Return the p-value of the phase consistency in `x`, under the null hypothesis of random phases.

    Trials of the same class are compared. With one trial per class, the test fits one delay to the phases of all
    classes instead, which detects the common speller phase codes but not arbitrary ones.
    """
    waves = responses.build_sinusoids(stimuli, sfreq, x.shape[-1])[:3]
    if not waves.any():
        return 1.0
    whitened = responses.mix_by_frequency(responses.fit_whitener(x, sfreq), x)
    amplitudes, rng = np.einsum("nct,hnt->hnc", whitened, waves[:, y].conj()), np.random.default_rng(0)
    if np.bincount(y).max() > 1:
        from scipy.special import ndtr

        pairs = (amplitudes @ amplitudes.conj().mT) * np.triu(y[:, None] == y, 1)
        return float(ndtr(-pairs.real.sum() / np.sqrt(np.sum(np.abs(pairs) ** 2) / 2 + 1e-30)))
    phasors = np.exp(2j * np.pi * rng.random((_N_SURROGATES, len(waves), len(y), 1)))
    frequencies = np.array(stimuli)[y]
    likelihoods = [responses.estimate_common_delay(amplitudes * phasor, frequencies)[1] for phasor in (1, *phasors)]
    return float(np.mean(np.array(likelihoods) >= likelihoods[0]))
