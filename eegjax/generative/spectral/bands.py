"""Whitened trials as Fourier coefficients in narrow bands, and operations on them.

Complex numbers are an axis of two reals, because real matrix products are much faster on a CPU.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from eegjax.generative.method import Task

type Coefficients = Float[Array, "trials bands bins 2 channels"]
type CoarseMap = Float[Array, "trials knots times channels"]
type Filters = Float[Array, "bands 2 channels 2 sources"]

BANDS_PER_KNOT = 4
MAX_TIME_KNOTS = 5


@dataclass(frozen=True)
class Bands:
    """`n_bands` bands of `n_bins` Fourier bins, from 0 Hz up. White trials give standard normal coefficients."""

    task: Task
    n_bands: int
    n_bins: int
    n_sources: int

    @classmethod
    def from_task(cls, task: Task, fmax: float, band_width: float, n_sources: int) -> "Bands":
        duration = task.n_times / task.sfreq
        n_required = min(task.n_times // 2, math.ceil(min(fmax, task.sfreq) * duration)) + 1
        n_bins = min(max(2, round(min(band_width, task.sfreq) * duration)), n_required)
        return cls(task, -(-n_required // n_bins), n_bins, min(n_sources, task.n_channels))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.n_bands, self.n_bins, 2, self.task.n_channels

    @property
    def size(self) -> int:
        return self.n_bands * self.n_bins

    @property
    def coarse_shape(self) -> tuple[int, int, int]:
        """The shape of a low-resolution map over frequency, time and channels."""
        knots = math.ceil((self.n_bands - 1) / BANDS_PER_KNOT) + 1
        return knots, min(self.n_bins, MAX_TIME_KNOTS), self.task.n_channels

    def to_coefficients(self, spectra: Complex[np.ndarray, "trials channels freqs"]) -> np.ndarray:
        """Convert the first `size` bins of `spectra` to coefficients."""
        bins = spectra[..., : self.size].transpose(0, 2, 1)
        return np.stack([bins.real, bins.imag], axis=2).reshape(len(spectra), *self.shape).astype(np.float32)

    def to_spectra(self, coefficients: np.ndarray) -> Complex[np.ndarray, "trials channels freqs"]:
        pairs = coefficients.reshape(len(coefficients), self.size, 2, -1)
        return (pairs[:, :, 0] + 1j * pairs[:, :, 1]).transpose(0, 2, 1)

    def to_time(self, x: Coefficients) -> Coefficients:
        """Compute the complex envelope of each band at `n_bins` time points, by a unitary inverse DFT."""
        return jnp.einsum("nbkpc,kptq->nbtqc", x, self._build_inverse_dft())

    def to_frequency(self, x: Coefficients) -> Coefficients:
        return jnp.einsum("nbtqc,kptq->nbkpc", x, self._build_inverse_dft())

    def _build_inverse_dft(self) -> Array:
        steps = np.arange(self.n_bins)
        dft = np.exp(2j * np.pi * np.outer(steps, steps + 0.5) / self.n_bins) / math.sqrt(self.n_bins)
        return to_real_matrix(dft)

    def interpolate_map(self, coarse: CoarseMap) -> Float[Array, "trials bands bins channels"]:
        """Interpolate a coarse map to every band and time point."""
        over_bands, over_time = self._build_interpolators()
        return jnp.einsum("njmc,bj,tm->nbtc", coarse, over_bands, over_time)

    def compute_coarse_log_power(self, x: Coefficients) -> CoarseMap:
        over_bands, over_time = (weights / weights.sum(axis=0) for weights in self._build_interpolators())
        return to_log_power(jnp.einsum("nbtc,bj,tm->njmc", compute_power(self.to_time(x)), over_bands, over_time))

    def _build_interpolators(self) -> tuple[np.ndarray, np.ndarray]:
        knots, n_time_knots, _ = self.coarse_shape
        return _build_hat_functions(self.n_bands, knots), _build_hat_functions(self.n_bins, n_time_knots)


def _build_hat_functions(n_points: int, n_knots: int) -> Float[np.ndarray, "points knots"]:
    positions = np.linspace(0, n_knots - 1, n_points)
    return np.maximum(0, 1 - np.abs(positions[:, None] - np.arange(n_knots))).astype(np.float32)


def to_real_matrix(matrix: Complex[Array | np.ndarray, "*batch rows cols"]) -> Float[Array, "*batch rows 2 cols 2"]:
    """Return the real-valued form of right-multiplication by the complex `matrix`."""
    re, im = jnp.real(matrix), jnp.imag(matrix)
    return jnp.stack([jnp.stack([re, im], axis=-1), jnp.stack([-im, re], axis=-1)], axis=-3)


def compute_power(x: Coefficients) -> Float[Array, "trials bands bins channels"]:
    return (x[..., 0, :] ** 2 + x[..., 1, :] ** 2) / 2


def to_log_power(value: Array, floor: float = 0.01) -> Array:
    """Compute a floored logarithm that is 0 for the power of white noise."""
    return jnp.log((value + floor) / (1 + floor))


def orthonormalize_filters(columns: Float[Array, "bands 2 channels sources"]) -> Filters:
    """Apply Gram-Schmidt to the complex columns of each band, and return the layout that `to_sources` takes."""

    def project_out_column(remaining: Array, index: Array) -> tuple[Array, Array]:
        column = remaining[..., index]
        unit = column * jax.lax.rsqrt(jnp.sum(column.real**2 + column.imag**2, axis=1, keepdims=True) + 1e-12)
        overlap = jnp.sum(unit.conj()[..., None] * remaining, axis=1, keepdims=True)
        return remaining - unit[..., None] * overlap, unit

    matrix = jax.lax.complex(columns[:, 0], columns[:, 1])
    _, units = jax.lax.scan(project_out_column, matrix, jnp.arange(columns.shape[-1]))
    return to_real_matrix(units.transpose(1, 2, 0).conj()).transpose(0, 2, 1, 4, 3)


def to_sources(x: Coefficients, filters: Filters) -> Float[Array, "trials bands bins 2 sources"]:
    return jnp.einsum("nbkpc,bpcqr->nbkqr", x, filters)


def to_channels(sources: Float[Array, "trials bands bins 2 sources"], filters: Filters) -> Coefficients:
    return jnp.einsum("nbkqr,bpcqr->nbkpc", sources, filters)
