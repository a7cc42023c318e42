"""Covariance estimation and Riemannian geometry for the classical decoders."""

import functools
import warnings
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from eegjax.classical.primitives import Features, Signals, apply_bandpass, remove_mean
from eegjax.core.options import Ranges

type Covariances = Float[np.ndarray, "*batch channels channels"]


def estimate_covariances(x: Float[np.ndarray, "*batch channels times"]) -> Covariances:
    """Estimate covariances by oracle approximating shrinkage (Chen et al. 2010), as scikit-learn does, but batched."""
    n_channels, n_times = x.shape[-2:]
    x = remove_mean(x)
    sample = x @ x.mT / n_times
    power = sample.trace(axis1=-2, axis2=-1)[..., None, None] / n_channels
    square = (sample**2).sum(axis=(-2, -1), keepdims=True) / n_channels**2
    spread = np.maximum((n_times + 1) * (square - power**2 / n_channels), np.finfo(float).tiny)
    shrinkage = np.minimum(square + power**2, spread) / spread
    # The floor keeps the covariance of a flat trial positive definite. It assumes signals of unit scale.
    return (1 - shrinkage) * sample + (shrinkage * power + 1e-12) * np.eye(n_channels)


def estimate_blocks(
    x: Signals, sfreq: float, bands: Ranges, windows: Ranges, estimate: Callable[[Signals], Covariances]
) -> np.ndarray:
    """Return `(trials, bands, windows, channels, channels)`. `windows` are fractions of the trial."""
    n_times = x.shape[-1]
    spans = [slice(min(int(start * n_times), n_times - 1), int(np.ceil(end * n_times))) for start, end in windows]
    filtered = (apply_bandpass(x, sfreq, low, high, order=2) for low, high in bands)
    blocks = np.array([[estimate(band[..., span]) for span in spans] for band in filtered])
    return np.ascontiguousarray(blocks.transpose(2, 0, 1, 3, 4))


def compute_block_means(covariances: Float[np.ndarray, "trials *blocks c c"]) -> Covariances:
    """Compute each block's geometric mean over the trials, with a loose tolerance that suffices for classification."""
    from pyriemann.geometry.mean import mean_riemann

    blocks = covariances.reshape(len(covariances), -1, *covariances.shape[-2:]).swapaxes(0, 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Convergence not reached")
        return np.stack([mean_riemann(block, tol=1e-2, maxiter=10) for block in blocks]).reshape(covariances.shape[1:])


def fit_references(covariances: Float[np.ndarray, "trials blocks c c"]) -> Covariances:
    """Compute each block's geometric mean from a subsample of at most 400 trials."""
    return compute_block_means(covariances[:: 1 + len(covariances) // 400])


def _apply_to_eigenvalues(function: Callable[[np.ndarray], np.ndarray], covariances: Covariances) -> Covariances:
    """Apply a matrix function to symmetric matrices. pyRiemann is several times slower on a single trial."""
    values, axes = np.linalg.eigh(covariances)
    return (axes * function(values)[..., None, :]) @ axes.mT


def compute_whitener(covariances: Covariances) -> Covariances:
    return _apply_to_eigenvalues(lambda values: values**-0.5, covariances)


def compute_transport(start: Covariances, end: Covariances) -> np.ndarray:
    """Return the rotation-free channel mixing that maps covariance `start` to `end` (Yair et al. 2019)."""
    whitener = compute_whitener(start)
    return np.linalg.inv(whitener) @ _apply_to_eigenvalues(np.sqrt, whitener @ end @ whitener) @ whitener


def compute_robust_mean(covariances: Covariances, weights: np.ndarray) -> Covariances:
    """Average over the first axis by `weights`, with each trial's power capped at three times the median."""
    powers = np.trace(covariances, axis1=-2, axis2=-1).T + 1e-30
    capped = (weights * np.minimum(1, 3 * np.median(powers, axis=-1, keepdims=True) / powers)).T
    return np.einsum("n...,n...ij->...ij", capped, covariances)


@functools.lru_cache(maxsize=32)  # A fitted reference is the same for every trial.
def _get_cached_whitener(values: bytes, shape: tuple[int, ...]) -> Covariances:
    return compute_whitener(np.frombuffer(values).reshape(shape))


def _whiten_covariances(covariances: Covariances, references: Covariances) -> Covariances:
    whitener = _get_cached_whitener(np.asarray(references, float).tobytes(), references.shape)
    return whitener @ covariances @ whitener


def compute_log_vectors(covariances: Covariances) -> np.ndarray:
    """Map to the tangent space at the identity: the matrix logarithm's upper triangle, weighted to keep its norm."""
    indices, weights = _get_upper_triangle(covariances.shape[-1])
    return _apply_to_eigenvalues(np.log, covariances).reshape(*covariances.shape[:-2], -1)[..., indices] * weights


@functools.cache
def _get_upper_triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.triu_indices(size)
    return rows * size + columns, np.where(rows == columns, 1, np.sqrt(2))


def compute_squared_distances(covariances: Covariances, references: Covariances) -> np.ndarray:
    """Compute squared distances in the affine-invariant metric. The leading axes broadcast."""
    return (np.log(np.linalg.eigvalsh(_whiten_covariances(covariances, references))) ** 2).sum(axis=-1)


def map_to_tangent_space(covariances: Float[np.ndarray, "trials blocks c c"], references: Covariances) -> Features:
    """Map each block of `covariances` to the tangent space at its reference, and concatenate the blocks."""
    return compute_log_vectors(_whiten_covariances(covariances, references)).reshape(len(covariances), -1)
