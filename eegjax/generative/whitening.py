"""An invertible map from trials to white Fourier coefficients, fitted without labels."""

from dataclasses import asdict, dataclass

import numpy as np
import scipy
from jaxtyping import Complex, Float

from eegjax.core.serialization import State

type Spectra = Complex[np.ndarray, "trials channels freqs"]

DRIFT_CORNER_HZ = 10.0
SMOOTHING_HZ = 0.5
BLOCK_HZ = 2.0
"""The width of the frequency blocks that each have a spatial filter. With few trials they are wider."""
SAMPLES_PER_CHANNEL = 10
DITHER = 1e-4
"""The noise level that fills spatial directions without signal, such as the one that an average reference removes."""


@dataclass(frozen=True)
class Whitener:
    """white = W[f] DFT(tilt((x - offset) / scale)) / amplitude[f], with W symmetric and constant within a block.

    The real and imaginary parts of a median trial become standard normal. The DFT is periodic, so a drift causes a
    discontinuity that leaks into all frequencies. `tilt`, a first-order high-pass in the DCT domain, removes it first.
    """

    offset: Float[np.ndarray, "channels 1"]
    scale: Float[np.ndarray, "channels 1"]
    tilt: Float[np.ndarray, " times"]
    amplitude: Float[np.ndarray, " freqs"]
    mixing: Float[np.ndarray, "blocks channels channels"]
    """The inverse of W."""

    def unwhiten_spectra(self, white: Spectra) -> Float[np.ndarray, "trials channels times"]:
        """Convert the coefficients `white` to trials in the unit of the input."""
        blocks = np.array_split(white, len(self.mixing), axis=-1)
        mixed = np.concatenate([matrix @ block for matrix, block in zip(self.mixing, blocks, strict=True)], axis=-1)
        tilted = np.fft.irfft(mixed * self.amplitude, len(self.tilt))
        return (_filter_mirrored(tilted, 1 / self.tilt) * self.scale + self.offset).astype(np.float32)

    def to_state(self) -> State:
        return asdict(self)


def get_real_bins(n_times: int) -> list[int]:
    return [0] if n_times % 2 else [0, n_times // 2]


def sample_complex_noise(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Sample complex noise with standard normal real and imaginary parts."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def whiten_trials(
    x: Float[np.ndarray, "trials channels times"], sfreq: float, rng: np.random.Generator
) -> tuple[Whitener, Spectra]:
    """Fit a `Whitener` to `x` with estimators that are robust to artifacts, and apply it."""
    n_trials, n_channels, n_times = x.shape
    offset = x.mean(axis=(0, 2), dtype=np.float64)[:, None]
    centred = x - offset
    scale = np.sqrt(np.mean(centred**2, axis=(0, 2)))[:, None]
    bin_width_hz = sfreq / n_times
    standardized = centred / np.where(scale > 0, scale, 1.0)
    tilt = _fit_drift_filter(standardized, sfreq)
    spectra = np.fft.rfft(_filter_mirrored(standardized, tilt))
    amplitude = _estimate_amplitude(spectra, round(SMOOTHING_HZ / bin_width_hz))
    amplitude[get_real_bins(n_times)] *= np.sqrt(2)
    spectra = spectra / amplitude + DITHER * sample_complex_noise(rng, spectra.shape)

    width = max(BLOCK_HZ / bin_width_hz, SAMPLES_PER_CHANNEL * n_channels / n_trials, 1)
    mixing, source = [], spectra.copy()
    for bins in np.array_split(np.arange(len(amplitude)), max(1, int(len(amplitude) / width))):
        margin = len(bins) // 2
        window = source[..., max(0, bins[0] - margin) : bins[-1] + margin + 1]
        values, vectors = np.linalg.eigh(_estimate_covariance(np.concatenate([window.real, window.imag], axis=-1)))
        roots = np.sqrt(np.maximum(values, DITHER**2 / 100))
        mixing.append(vectors * roots @ vectors.T)
        spectra[..., bins] = vectors / roots @ vectors.T @ source[..., bins]
    return Whitener(offset, scale, tilt, amplitude, np.array(mixing)), spectra.astype(np.complex64)


def _filter_mirrored(x: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return scipy.fft.idct(scipy.fft.dct(x) * gain)


def _fit_drift_filter(x: np.ndarray, sfreq: float) -> Float[np.ndarray, " times"]:
    """Fit a first-order high-pass that is flat at frequencies without drift, where its inverse would boost leakage."""
    n_times = x.shape[-1]
    freqs = np.maximum(np.arange(n_times), 1) * sfreq / (2 * n_times)
    steepest = 1 / (1 + (DRIFT_CORNER_HZ / freqs) ** 2)
    power = np.median(scipy.fft.dct(x) ** 2, axis=0) + 1e-30
    level = np.mean((power * steepest)[:, : max(2, np.sum(freqs <= 2 * DRIFT_CORNER_HZ))], axis=1, keepdims=True)
    # One filter for all channels, to preserve linear dependencies between them, such as a common reference.
    return np.sqrt(np.clip(level / power, steepest, 1)).mean(axis=0)


def _estimate_amplitude(spectra: Spectra, radius: int) -> np.ndarray:
    """Estimate the amplitude from the median smoothed power. Smoothing narrows near 0 Hz, where the slope is steep."""
    power = np.mean(np.abs(spectra) ** 2, axis=1) / 2
    bins = np.arange(power.shape[1])
    radii = np.minimum(radius, bins // 4)
    # A cumulative sum would be faster, but its rounding error exceeds the power in a stop band.
    smooth = np.stack([power[:, i - r : i + r + 1].mean(axis=1) for i, r in zip(bins, radii, strict=True)])
    # The lower bound keeps a rhythm that occurs in few trials within the range of the networks' gains.
    level = np.maximum(np.median(smooth, axis=1), smooth.mean(axis=1) / 30)
    return np.sqrt(np.maximum(level, max(1e-14 * level.max(), 1e-30)))


def _estimate_covariance(block: np.ndarray) -> np.ndarray:
    """Estimate the channel covariance, downweighting trials with much more power than the median."""
    n_trials, n_channels, n_bins = block.shape
    rows = block.transpose(1, 0, 2).reshape(n_channels, -1)
    covariance = rows @ rows.T / rows.shape[1]
    for _ in range(2):
        solved = np.linalg.pinv(covariance, hermitian=True) @ rows
        power = np.sum(rows * solved, axis=0).reshape(n_trials, n_bins).mean(axis=1)
        weights = np.repeat(1 / np.maximum(1, power / (1.5 * np.median(power))), n_bins)
        covariance = rows * weights @ rows.T / rows.shape[1]
    return covariance
