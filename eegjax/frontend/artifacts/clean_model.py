"""A model of the clean signal: its spectrum, per-band spatial covariances and power thresholds."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from eegjax.frontend.artifacts.time_frequency import Coefficients, LappedCosineTransform, flatten_bins, get_transform

_MAX_FIT_VALUES = 2**21
_MAX_AMPLITUDE_RATIO = 1e3
"""Samples are clipped to this multiple of the amplitude, so that no sum overflows."""
_MIN_BIN_POWER = 1e-4
"""The floor on a bin's power, relative to the strongest bin, so that filter residue is not amplified."""
_NON_EEG_TOLERANCE = 5.0
"""The threshold multiplier for bands without EEG, which decoders barely use."""
_SHRINKAGE = 0.01
_MAX_FRAME_ENERGY = 3.0
"""Frames above this multiple of the median energy are down-weighted in the covariance."""


@dataclass(frozen=True, eq=False)
class CleanSignalModel:
    sfreq: float
    n_times: int
    amplitude: float
    """The median SD of a channel in a trial."""
    scales: Float[np.ndarray, "bins frames"]
    """Each bin's typical magnitude, in units of `amplitude`. Mirror padding raises it at the trial's ends."""
    covariances: Float[np.ndarray, "bands channels channels"]
    """The spatial covariances of the scaled coefficients."""
    power_threshold: Float[np.ndarray, " bands"]
    direction_threshold: Float[np.ndarray, " bands"]
    """The 95th percentiles of a clean frame's whitened power: over all directions, and in the strongest."""
    constant_fraction: Float[np.ndarray, " channels"]
    """The fraction of samples that equal their predecessor, as some do under coarse quantization."""

    @classmethod
    def from_calibration(cls, x: np.ndarray, sfreq: float) -> Self:
        """Fit the model to `x` with medians and capped weights, which ignore artifacts in a minority of frames."""
        x = x[:: -(-x.size // _MAX_FIT_VALUES)] if len(x) > 32 else x
        n_channels, deviations = x.shape[1], x.std(axis=-1, dtype=float)
        amplitude = float(np.median(deviations[deviations > 0])) if deviations.any() else 1.0
        constant_fraction = np.median(np.mean(x[..., 1:] == x[..., :-1], axis=-1), axis=0)
        unset = np.zeros(0)
        model = cls(float(sfreq), x.shape[-1], amplitude, np.ones((1, 1)), unset, unset, unset, constant_fraction)
        non_flat_trials = x[deviations.any(axis=1)] if deviations.any() else x
        coefficients = model.decompose_signal(model.normalize_signal(non_flat_trials)).astype(float)
        powers = np.median(np.median(coefficients**2, axis=(0, 3)), axis=0) / 0.455
        powers = np.maximum(powers, _MIN_BIN_POWER * powers.max())[:, None].repeat(coefficients.shape[-1], axis=1)
        edge_powers = np.median(np.percentile(coefficients[..., [0, -2, -1]] ** 2, 85, axis=0), axis=0)
        powers[:, [0, -2, -1]] = np.where(edge_powers > 5 * powers[:, :1], edge_powers, powers[:, :1])
        scales = np.sqrt(powers + 1e-12)
        bands = [(coefficients / scales)[:, :, band] for band in model.transform.bands]
        model = dataclasses.replace(model, scales=scales, covariances=np.stack([*map(_estimate_covariance, bands)]))
        energies, maxima = [], []
        for whitener, band in zip(model.whiteners, bands, strict=True):
            subset = band[:: -(-band[:, 0, 0].size * n_channels // 20_000)]
            local = model._compute_local_grams((whitener @ flatten_bins(subset)).reshape(subset.shape))
            energies.append(_estimate_threshold(local.trace(axis1=-2, axis2=-1) / n_channels))
            maxima.append(_estimate_threshold(np.linalg.eigvalsh(local)[..., -1]))
        tolerance = np.where(model.is_eeg_band, 1, _NON_EEG_TOLERANCE)
        return dataclasses.replace(model, power_threshold=tolerance * energies, direction_threshold=tolerance * maxima)

    @functools.cached_property
    def transform(self) -> LappedCosineTransform:
        return get_transform(self.sfreq, self.n_times)

    @functools.cached_property
    def _roots(self) -> tuple[np.ndarray, np.ndarray]:
        powers, axes = np.linalg.eigh(self.covariances)
        return (axes * powers[:, None] ** 0.5) @ axes.mT, (axes * powers[:, None] ** -0.5) @ axes.mT

    @property
    def colouring_matrices(self) -> np.ndarray:
        return self._roots[0]

    @property
    def whiteners(self) -> np.ndarray:
        return self._roots[1]

    @functools.cached_property
    def precisions(self) -> np.ndarray:
        return (self.whiteners @ self.whiteners).astype(np.float32)

    @functools.cached_property
    def is_eeg_band(self) -> np.ndarray:
        """A mask of the bands that contain EEG: those below 60 Hz that no filter has removed."""
        magnitudes, frequencies = self.scales.min(axis=1), self.transform.frequencies
        band_levels = np.array([np.median(magnitudes[b]) * (frequencies[b.start] < 55) for b in self.transform.bands])
        return band_levels >= min(0.02 * magnitudes.max(), band_levels.max())

    @functools.cached_property
    def variances(self) -> Float[np.ndarray, "bands channels"]:
        return self.covariances.diagonal(axis1=1, axis2=2)

    def split_bands(self, coefficients: Coefficients) -> list[Coefficients]:
        return [coefficients[..., band, :] for band in self.transform.bands]

    def normalize_signal(self, x: np.ndarray) -> np.ndarray:
        """Remove the DC offsets of `x`, clip it, and divide it by `amplitude`."""
        offsets = np.sort(x[..., :: max(1, x.shape[-1] // 8)], axis=-1)
        limit = _MAX_AMPLITUDE_RATIO * self.amplitude
        x = (x - offsets[..., offsets.shape[-1] // 2, None]).clip(-limit, limit)
        return (x - x.sum(axis=-1, keepdims=True) / x.shape[-1]) / np.float32(self.amplitude)

    def decompose_signal(self, scaled: np.ndarray) -> Coefficients:
        return self.transform.decompose_signal(scaled) / self.scales.astype(np.float32)

    def reconstruct_signal(self, coefficients: Coefficients) -> np.ndarray:
        return self.transform.reconstruct_signal(coefficients * self.scales)

    def compute_local_covariances(self, band: Coefficients) -> Float[np.ndarray, "*trials frames channels channels"]:
        """Return the spatial covariance of each frame, averaged with its neighbours."""
        frames = np.moveaxis(band, -1, -3)
        covariances = frames @ frames.mT / band.shape[-2]
        return (self.transform.smoothing.T @ flatten_bins(covariances)).reshape(covariances.shape)

    def _compute_local_grams(self, band: Coefficients) -> np.ndarray:
        """Return Gram matrices with the eigenvalues of the local covariances; they are smaller for many channels."""
        if band.shape[1] <= 3 * band.shape[2]:
            return self.compute_local_covariances(band)
        frames = np.arange(band.shape[-1])[:, None]
        neighbours = frames.clip(1, len(frames) - 2) + np.arange(-1, 2)
        weighted = band[..., neighbours] * np.sqrt(self.transform.smoothing[neighbours, frames] / band.shape[2])
        columns = flatten_bins(np.moveaxis(weighted, 3, 1))
        return columns.mT @ columns


def _estimate_covariance(band: Coefficients) -> np.ndarray:
    """Estimate a robust covariance by iteratively down-weighting frames of high whitened energy."""
    n_channels, n_bins = band.shape[1:3]
    frames = np.moveaxis(band, -1, 1).reshape(-1, n_channels, n_bins)
    covariance = np.diag(np.maximum(np.median(np.mean(frames**2, axis=-1), axis=0), 1e-3))
    shrinkage = min(_SHRINKAGE + n_channels / (5 * len(frames) * n_bins), 0.5)
    columns = flatten_bins(frames.swapaxes(0, 1)).astype(np.float32)  # The shrinkage outweighs its rounding.
    for _ in range(4):
        errors = np.linalg.inv(covariance).astype(np.float32) @ columns
        energies = np.einsum("cn,cn->n", errors, columns).reshape(-1, n_bins).sum(axis=1, dtype=float) + 1e-30
        factors = np.minimum(1, _MAX_FRAME_ENERGY * np.median(energies) / energies).repeat(n_bins)
        weighted = columns * factors.astype(np.float32)
        covariance = (weighted @ weighted.T).astype(float) / np.sum(factors**2)
        variances = covariance.diagonal()
        # A band that a filter has removed gets a variance floor on the order of its scales.
        covariance += np.diag(shrinkage * variances + max(1e-3 * np.median(variances), 0.3 - variances.mean()))
    return covariance


def _estimate_threshold(values: np.ndarray) -> float:
    """Return the 95th percentile, capped at 4 times the median in case many frames have artifacts."""
    return max(float(min(np.percentile(values, 95), 4 * np.median(values))), 1.0)
