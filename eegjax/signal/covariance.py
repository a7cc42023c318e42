"""Channel variances and covariances that are robust to artifact trials, flat channels and rank deficiency."""

import numpy as np
from jaxtyping import Bool, Float

from eegjax.signal.fitting import Signals

type Covariance = Float[np.ndarray, "channels channels"]

ARTIFACT_VARIANCE_RATIO = 10.0
"""A trial with this many times the median trial's variance is excluded from the statistics."""
FLAT_VARIANCE_RATIO = 1e-12
"""A channel with this fraction of the median channel's variance holds only rounding error."""
NULL_EIGENVALUE_RATIO = 1e-7
"""The same for a direction in channel space, as a fraction of the correlation matrix's largest eigenvalue."""


def _compute_positive_median(values: np.ndarray) -> float:
    positive = values[values > 0]
    return float(np.median(positive)) if len(positive) else 0.0


def compute_relative_variances(centred: Signals) -> Float[np.ndarray, "trials channels"]:
    """Return each trial's variance divided by the channel's median variance; 0 on flat channels."""
    variances = np.einsum("nct,nct->nc", centred, centred)
    medians = np.array([_compute_positive_median(column) for column in variances.T])
    has_signal = medians > FLAT_VARIANCE_RATIO * _compute_positive_median(medians)
    return np.divide(variances, medians, out=np.zeros_like(variances), where=has_signal)


def find_clean_rows(centred: Signals) -> Bool[np.ndarray, "trials channels"]:
    """Return a mask of the trials in which each channel is neither flat nor an artifact."""
    relative = compute_relative_variances(centred)
    return (relative > 0) & (relative <= ARTIFACT_VARIANCE_RATIO)


def compute_mean_covariance(centred: Signals) -> Covariance:
    """Return the mean of `X Xᵀ / times` over the trials without artifacts. Flat channels get zeros."""
    relative = compute_relative_variances(centred)
    maxima = relative.max(axis=1)
    # With many channels, some always have high power, so each trial's maximum is compared with the median maximum.
    clean = centred[maxima <= ARTIFACT_VARIANCE_RATIO * _compute_positive_median(maxima)]
    has_signal = relative.any(axis=0)
    return (clean @ clean.swapaxes(1, 2)).mean(axis=0) / centred.shape[-1] * np.outer(has_signal, has_signal)


def shrink_covariance(covariance: Covariance, shrinkage: float) -> Covariance:
    """Interpolate `covariance` by `shrinkage` towards the scaled identity of the same trace."""
    return (1 - shrinkage) * covariance + shrinkage * covariance.diagonal().mean() * np.eye(len(covariance))


def compute_whitening_basis(covariance: Covariance) -> Float[np.ndarray, "rank channels"]:
    """Return `W` with `W C Wᵀ = I`. The rank comes from the correlation matrix, so channels may differ in scale."""
    sd = np.sqrt(covariance.diagonal())
    gain = np.divide(1.0, sd, out=np.zeros_like(sd), where=sd > 0)
    values, vectors = np.linalg.eigh(covariance * np.outer(gain, gain))
    is_nonzero = values > NULL_EIGENVALUE_RATIO * values[-1]
    return (vectors[:, is_nonzero] / np.sqrt(values[is_nonzero])).T * gain


def compute_inverse_sqrt(covariance: Covariance) -> Covariance:
    """Return the symmetric `C^(-1/2)` (ZCA), whose outputs stay close to their channels. Null directions map to 0."""
    basis = compute_whitening_basis(covariance)
    u, _, vt = np.linalg.svd(basis, full_matrices=False)
    has_signal = covariance.diagonal() > 0
    return has_signal[:, None] * (vt.T @ u.T @ basis)
