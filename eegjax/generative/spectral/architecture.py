"""Conversion between trials and the band coefficients that the spectral networks operate on."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from eegjax.core.serialization import State
from eegjax.generative.method import Context, GeneratorArchitecture
from eegjax.generative.phase_locking import is_phase_locked
from eegjax.generative.spectral.bands import Bands
from eegjax.generative.spectral.networks import BandCritic, BandEncoder, NoiseShaper
from eegjax.generative.whitening import Spectra, Whitener, get_real_bins, sample_complex_noise, whiten_trials
from eegjax.models import Compute

MAX_AXES_TRIALS = 256


@dataclass(frozen=True)
class SpectralArchitecture(GeneratorArchitecture):
    """The matrix products of these networks are small, so they use float32 for any `Compute`."""

    bands: Bands

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.bands.shape

    def encode(self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, State, Context]:
        bands, task = self.bands, self.bands.task
        whitener, spectra = whiten_trials(x, task.sfreq, rng)
        # Fill with noise the values that a real signal lacks: two imaginary parts, and the bins above Nyquist.
        real = get_real_bins(task.n_times)
        spectra[..., real] += 1j * rng.standard_normal((*x.shape[:2], len(real)))
        filler = sample_complex_noise(rng, (*x.shape[:2], max(0, bands.size - spectra.shape[-1])))
        spectra = np.concatenate([spectra, filler], axis=-1)
        modelled, above = spectra[..., : bands.size], spectra[..., bands.size :]
        locked = np.array([is_phase_locked(modelled[y == label]) for label in range(task.n_classes)])
        # A geometric mean over trials, scaled to be unbiased for Gaussian ones.
        relative = np.log(np.abs(above / _get_top_amplitude(modelled)) ** 2 / 2 + 1e-12).mean(axis=0) + np.euler_gamma
        codec_state = {"whitener": whitener.to_state(), "above": np.exp(relative / 2)}
        initial_axes = self._compute_initial_axes(modelled[rng.permutation(len(x))[:MAX_AXES_TRIALS]])
        context = {"axes": initial_axes, "locked": locked.reshape(-1, bands.n_bands, bands.n_bins, 1, 1)}
        return bands.to_coefficients(modelled), codec_state, context

    def decode(self, features: np.ndarray, codec_state: State, rng: np.random.Generator) -> np.ndarray:
        n_times = self.bands.task.n_times
        modelled = self.bands.to_spectra(features)
        noise = sample_complex_noise(rng, (len(features), *codec_state["above"].shape))
        above = codec_state["above"] * _get_top_amplitude(modelled) * noise
        spectra = np.concatenate([modelled, above], axis=-1)[..., : n_times // 2 + 1]
        return Whitener(**codec_state["whitener"]).unwhiten_spectra(spectra)

    def build_generator(self, compute: Compute) -> NoiseShaper:
        return NoiseShaper(self.bands)

    def build_critic(self, compute: Compute) -> BandCritic:
        return BandCritic(self.bands)

    def build_encoder(self, latent_size: int, compute: Compute) -> BandEncoder:
        return BandEncoder(self.bands, latent_size)

    def _compute_initial_axes(self, spectra: Spectra) -> Float[np.ndarray, "bands 2 channels sources"]:
        """Compute the initial spatial filters: the directions in which each band deviates most from white noise."""
        n_trials, n_channels, _ = spectra.shape
        axes = []
        for band in np.split(spectra, self.bands.n_bands, axis=-1):
            cross = band @ band.conj().transpose(0, 2, 1)
            # Normalize by the trace, so that all trials have equal weight.
            cross /= np.trace(cross, axis1=1, axis2=2).real[:, None, None] / n_channels + 1e-30
            rows = (cross - np.eye(n_channels, dtype=np.float32)).reshape(n_trials * n_channels, n_channels)
            vectors = np.linalg.eigh(rows.conj().T @ rows)[1][:, ::-1][:, : self.bands.n_sources]
            axes.append([vectors.real, vectors.imag])
        return np.array(axes, np.float32)


def _get_top_amplitude(modelled: Spectra) -> Float[np.ndarray, "trials channels 1"]:
    """Return the amplitude of the highest modelled bins, which scales the noise above them, as in muscle artifacts."""
    return np.median(np.abs(modelled[..., 3 * modelled.shape[-1] // 4 :]), axis=-1, keepdims=True) + 1e-6
