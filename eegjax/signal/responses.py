"""Each class's mean response, estimated from a few noisy trials by Gaussian process regression.

Trials are whitened, so that the noise has unit variance in every channel and sample. In each spatial component, the
class means are then taken to be `basis @ coefficients + residual`, all Gaussian. The basis encodes the prior:
sinusoids at the stimulus frequencies, and source subjects' responses. Coefficients are shared between classes where
possible, which pools the evidence when there is only one trial per class.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from eegjax.core.serialization import State
from eegjax.signal.fitting import Signals, remove_offsets

type Means = Float[np.ndarray, "classes components times"]
type Basis = Float[np.ndarray, "classes times columns"]

MAX_SOURCE_SUBJECTS = 12
_HARMONICS = np.arange(1, 6)
_HARMONIC_DECAY = 0.5
_SMOOTHING_HZ = 5.0
_NEIGHBOURS_HZ = 4.0
_LATENCY_SPREAD = 0.025
_SHARED_FRACTION, _SOURCE_FRACTION, _RESIDUAL_POWER, _POWER_SCALE = 0.8, 0.8, 3.5, 0.4


def build_sinusoids(stimuli: Sequence[float], sfreq: float, n_times: int) -> np.ndarray:
    """Return complex sinusoids `(harmonics, classes, times)` that decay by harmonic; 0 at 0 Hz and near Nyquist."""
    frequencies = np.outer(_HARMONICS, stimuli)[..., None]
    amplitudes = ((frequencies > 0) & (frequencies < 0.48 * sfreq)) * _HARMONICS[:, None, None] ** -_HARMONIC_DECAY
    return amplitudes * np.exp(2j * np.pi * frequencies * np.arange(n_times) / sfreq)


def mix_by_frequency(matrices: np.ndarray, x: Signals) -> Signals:
    """Multiply the channels by a matrix for each frequency of the cosine transform."""
    from scipy.fft import dct, idct

    return idct((matrices @ dct(remove_offsets(x), norm="ortho").T).T, norm="ortho")


def fit_whitener(noise: Signals, sfreq: float) -> Float[np.ndarray, "times channels channels"]:
    """Return the inverse square root of the smoothed cross-spectrum of `noise`, regularised for filtered-out bands."""
    from scipy.fft import dct
    from scipy.ndimage import gaussian_filter1d

    n_trials, n_channels, n_times = noise.shape
    spectra = dct(remove_offsets(noise), norm="ortho").T
    cross = gaussian_filter1d(spectra @ spectra.mT / n_trials, _SMOOTHING_HZ * 2 * n_times / sfreq, axis=0)
    ridge = 0.01 * np.trace(cross, axis1=1, axis2=2) / n_channels + 1e-9 * cross.max() + np.finfo(float).tiny
    powers, axes = np.linalg.eigh(cross + ridge[:, None, None] * np.eye(n_channels) + 0.02 * cross.mean(axis=0))
    return (axes / np.sqrt(powers[:, None])) @ axes.mT


@dataclass(frozen=True, eq=False)
class ResponsePosterior:
    """The posterior of the class means, in whitened spatial components."""

    whitener: np.ndarray
    """The map from channels to components, for each frequency."""
    means: Means
    basis: Basis
    variances: Float[np.ndarray, "components columns"]
    """The variances of the basis coefficients."""


def summarise_responses(x: Signals, y: np.ndarray, stimuli: Sequence[float], sfreq: float) -> State:
    """Return one subject's contribution to the prior: their class means in their two strongest components."""
    _, means, counts, references = _compute_whitened_means(x, y, stimuli, sfreq)
    powers, axes = _fit_components(means, counts, _build_class_basis(references))
    return {"templates": (axes.T @ means)[:, :2].astype(np.float32), "powers": powers, "axes": axes}


def pool_responses(summaries: Sequence[State]) -> State:
    """Return the templates of the subjects with the strongest responses, and all subjects' mean spatial covariance."""
    strongest = sorted(summaries, key=lambda summary: -summary["powers"][0])[:MAX_SOURCE_SUBJECTS]
    spatial = np.mean([(item["axes"] * item["powers"]) @ item["axes"].T for item in summaries], axis=0)
    return {"templates": np.stack([summary["templates"] for summary in strongest]), "spatial": spatial}


def fit_response(
    x: Signals,
    y: np.ndarray | None,
    stimuli: Sequence[float],
    sfreq: float,
    prior: State | None = None,
    n_recorded: int | None = None,
) -> ResponsePosterior:
    """Return the posterior from a subject's trials and the `prior` of `pool_responses`. Without `y`, return the prior.

    Trials after the first `n_recorded` are augmented copies. They enter the means, but not the noise estimate.
    """
    if y is None and prior is not None:
        basis = _build_class_basis(build_sinusoids(stimuli, sfreq, x.shape[-1]))
        basis = _join_bases(basis, _build_source_basis(prior, sfreq), _SOURCE_FRACTION)
        powers, axes = np.linalg.eigh(prior["spatial"])
        variances = _POWER_SCALE * np.outer(np.maximum(powers, 0), np.ones(basis.shape[-1]))
        means = np.zeros((len(basis), *x.shape[1:]))
        return ResponsePosterior(axes.T @ fit_whitener(x, sfreq), means, basis, variances)
    whitener, means, counts, references = _compute_whitened_means(x, np.asarray(y), stimuli, sfreq, n_recorded)
    basis = _build_class_basis(references)
    powers, axes = _fit_components(means, counts, basis)
    if references.any():
        weighted_means = np.sqrt(powers / (powers + 8))[:, None] * (axes.T @ means)
        basis = _join_bases(basis, _build_shared_basis(references, stimuli, weighted_means), _SHARED_FRACTION)
    if prior is not None:
        basis = _join_bases(basis, _build_source_basis(prior, sfreq), _SOURCE_FRACTION)
    weighted = (basis * np.sqrt(counts)[:, None, None]).reshape(len(basis) * x.shape[-1], -1)
    energies, rotation = np.linalg.eigh(weighted.T @ weighted)
    energies, rotation = energies[energies > 1e-6], rotation[:, energies > 1e-6]
    basis = basis @ rotation
    if prior is not None and len(energies):
        powers, axes = _fit_components(means, counts, basis, prior_power=powers[:2].mean())
    means, powers = axes.T @ means, _POWER_SCALE * powers[:, None] + 1e-9
    # The weight of the residual, which the basis cannot explain, grows with the trial count.
    residual = _RESIDUAL_POWER * powers / x.shape[-1] * counts.mean() ** 2
    variances = 1 / (energies / (1 + residual) + 1 / powers)
    coefficients = variances / (1 + residual) * np.einsum("kct,ktj->cj", means * counts[:, None, None], basis)
    smooth = (basis @ coefficients.T).mT
    return ResponsePosterior(axes.T @ whitener, smooth + residual / (1 + residual) * (means - smooth), basis, variances)


def estimate_common_delay(amplitudes: np.ndarray, stimuli: Sequence[float]) -> tuple[np.ndarray, float]:
    """Return the phasors `(harmonics, classes)` of the single delay that best explains all classes, and its score.

    Spellers increase the phase linearly with the frequency, which is equivalent to a delay, as is the neural latency.
    `amplitudes` is complex, `(harmonics, classes, components)`.
    """
    frequencies = np.outer(_HARMONICS[: len(amplitudes)], stimuli)
    gaps = np.diff(np.unique(stimuli))
    max_delay = 1 / np.clip(gaps.min(initial=1.0), 0.1, 1.0)
    phases = np.exp(2j * np.pi * np.arange(0, max_delay, 0.1 / frequencies.max())[:, None, None] * frequencies)
    pairs = (amplitudes @ amplitudes.conj().mT) * (_compute_frequency_kernel(frequencies) - np.eye(len(stimuli)))
    scores = np.sum(phases.conj().swapaxes(0, 1) @ pairs * phases.swapaxes(0, 1), axis=(0, 2)).real
    return phases[scores.argmax()], float(scores.max())


def _compute_frequency_kernel(frequencies: np.ndarray) -> np.ndarray:
    return np.exp(-np.abs(frequencies[:, :, None] - frequencies[:, None]) / _NEIGHBOURS_HZ)


def _compute_whitened_means(
    x: Signals, y: np.ndarray, stimuli: Sequence[float], sfreq: float, n_recorded: int | None = None
) -> tuple[np.ndarray, Means, np.ndarray, np.ndarray]:
    x, references = remove_offsets(x), build_sinusoids(stimuli, sfreq, x.shape[-1])
    one_hot = np.eye(len(stimuli))[y]
    means = np.tensordot((one_hot / np.maximum(one_hot.sum(axis=0), 1)).T, x, 1)
    x, y, counts = x[:n_recorded], y[:n_recorded], one_hot[:n_recorded].sum(axis=0)
    # A single trial equals its class mean, so only the mean's sinusoidal part is subtracted to estimate the noise.
    design = _split_complex(references.transpose(1, 2, 0))
    whitener = fit_whitener(x - (means @ design @ np.linalg.pinv(design, rcond=1e-6))[y], sfreq)
    return whitener, mix_by_frequency(whitener, means), counts, references


def _fit_components(
    means: Means, counts: np.ndarray, basis: Basis, prior_power: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the response power of each spatial component, strongest first, and the components' axes.

    The power is measured along `basis`, whose columns must be orthogonal if `prior_power`, an estimate of it, is set.
    """
    scaled, basis = means * np.sqrt(counts)[:, None, None], basis * np.sqrt(counts)[:, None, None]
    if not basis.any():
        scatter, noise, norm = np.sum(scaled @ scaled.mT, axis=0), scaled[:, 0].size, counts.sum()
    elif prior_power:
        energies = np.sum(basis**2, axis=(0, 1))
        projections = np.einsum("kct,ktj->cj", scaled, basis) / np.sqrt(energies)
        weights = energies / (1 + _POWER_SCALE * prior_power * energies) ** 2
        scatter, noise, norm = (projections * weights) @ projections.T, weights.sum(), weights @ energies
    else:
        axes, energies, _ = np.linalg.svd(basis.reshape(-1, basis.shape[-1]), full_matrices=False)
        projections = scaled.swapaxes(0, 1).reshape(scaled.shape[1], -1) @ axes[:, energies > 1e-6]
        scatter, noise, norm = projections @ projections.T, projections.shape[1], counts.sum()
    powers, axes = np.linalg.eigh((scatter - noise * np.eye(len(scatter))) / norm)
    return np.maximum(powers[::-1], 1e-3), axes[:, ::-1]


def _split_complex(references: np.ndarray) -> np.ndarray:
    return np.concatenate([references.real, references.imag], axis=-1)


def _normalise_basis(basis: Basis) -> Basis:
    """Scale `basis` so that a class's response has an energy of 1."""
    return basis * np.sqrt(len(basis) / max(np.sum(basis**2), 1e-12))


def _join_bases(first: Basis, second: Basis, fraction: float) -> Basis:
    return _normalise_basis(np.concatenate([first * np.sqrt(1 - fraction), second * np.sqrt(fraction)], axis=-1))


def _build_class_basis(references: np.ndarray) -> Basis:
    """Return a basis of each class's sinusoids, with separate coefficients per class."""
    columns = _split_complex(references.transpose(1, 2, 0))
    basis = (columns[:, :, None] * np.eye(len(columns))[:, None, :, None]).reshape(*columns.shape[:2], -1)
    return _normalise_basis(basis[..., basis.any(axis=(0, 1))])


def _build_shared_basis(references: np.ndarray, stimuli: Sequence[float], means: Means) -> Basis:
    """Return sinusoids whose coefficients vary smoothly across stimuli, after removal of their common delay."""
    phases, _ = estimate_common_delay(np.einsum("kct,hkt->hkc", means, references.conj()), stimuli)
    energies, axes = np.linalg.eigh(_compute_frequency_kernel(np.outer(_HARMONICS, stimuli)))
    smooth = (axes * np.sqrt(np.maximum(energies, 0))[:, None])[..., -12:]
    columns = np.einsum("hkt,hkj->kthj", references * phases[..., None], smooth)
    return _normalise_basis(_split_complex(columns.reshape(*columns.shape[:2], -1)))


def _build_source_basis(prior: State, sfreq: float) -> Basis:
    """Return a basis of the source subjects' responses at several latencies."""
    templates = prior["templates"].astype(float)
    templates /= np.linalg.norm(templates[:, :, 0], axis=(1, 2))[:, None, None, None] + 1e-12
    max_lag, n_times = max(1, round(_LATENCY_SPREAD * sfreq)), templates.shape[-1]
    padded = np.pad(templates, [(0, 0)] * 3 + [(max_lag, max_lag)])
    lags = np.unique(np.linspace(0, 2 * max_lag, 7).round().astype(int))
    lagged = np.stack([padded[..., lag : lag + n_times] for lag in lags], axis=-1)
    return _normalise_basis(lagged.transpose(1, 3, 0, 2, 4).reshape(templates.shape[1], n_times, -1))
