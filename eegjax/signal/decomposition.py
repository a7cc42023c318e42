"""Spatial filters that map channels to component time courses: PCA and CSP."""

import warnings
from typing import Literal

import numpy as np

from eegjax.core.errors import InputError
from eegjax.core.options import Count, Proportion
from eegjax.signal import covariance
from eegjax.signal.fitting import FitInput, FitResult, Signals, remove_offsets


def _resolve_n_components(caller: str, n_components: int | None, default: int, training: FitInput) -> int:
    n_channels = training.x.shape[1]
    if n_components is not None and n_components > n_channels:
        raise InputError(f"n_components of {caller} must be at most the {n_channels} channels; got {n_components}.")
    return n_components or min(default, n_channels)


def _fix_signs(rows: np.ndarray) -> np.ndarray:
    """Make each row's largest weight positive, as scikit-learn does: an eigenvector's sign is arbitrary."""
    largest = np.take_along_axis(rows, np.abs(rows).argmax(axis=-1, keepdims=True), axis=-1)
    return rows * np.sign(largest)


def _compute_principal_axes(scatter: np.ndarray, count: int) -> np.ndarray:
    return _fix_signs(np.linalg.eigh(scatter)[1].swapaxes(-1, -2)[..., ::-1, :][..., :count, :])


def fit_pca(training: FitInput, *, n_components: Count | None = None) -> FitResult:
    """Project onto the first `n_components` (default: up to 10) principal axes of all training samples."""
    offset = training.x.mean(axis=(0, 2), dtype=np.float64)[:, None]
    centred = training.x - offset
    count = _resolve_n_components("pca", n_components, 10, training)
    axes = _compute_principal_axes((centred @ centred.swapaxes(1, 2)).sum(axis=0), count)
    return FitResult({"offset": offset, "matrix": axes}, {"ch_names": None})


def fit_trial_pca(training: FitInput, *, n_components: Count | None = None) -> FitResult:
    """Apply PCA to each trial separately (Gu, Gu and Jin). The axes differ by trial, so spatial patterns are lost."""
    return FitResult({"count": _resolve_n_components("trial_pca", n_components, 10, training)}, {"ch_names": None})


def apply_trial_pca(x: Signals, *, count: int) -> Signals:
    centred = remove_offsets(x)
    return _compute_principal_axes(centred @ centred.swapaxes(1, 2), count) @ centred


def fit_csp(
    training: FitInput,
    *,
    n_components: Count | None = None,
    shrinkage: Proportion = 0.01,
    order: Literal["information", "alternate"] = "information",
) -> FitResult:
    """Fit `n_components` (default: up to 6) common spatial patterns of unit mean variance, most discriminative first.

    The filters diagonalise the classes' covariances: exactly for two classes (Ramoser et al. 2000), approximately for
    more (Grosse-Wentrup and Buss 2008). With two classes, "alternate" takes each class's best filter in turn.
    Components beyond the data's rank are zero.
    """
    count = _resolve_n_components("csp", n_components, 6, training)
    y = np.asarray(training.y if training.y is not None else [], dtype=int)
    classes, sizes = np.unique(y[y >= 0], return_counts=True)
    if len(classes) < 2:
        raise InputError(f"csp needs labelled training trials of at least 2 classes; got {len(classes)}.")
    if order == "alternate" and len(classes) > 2:
        raise InputError(f"order='alternate' of csp needs 2 classes; got {len(classes)}. Use order='information'.")
    centred = remove_offsets(training.x)
    covariances = np.stack([covariance.compute_mean_covariance(centred[y == label]) for label in classes])
    filters = _diagonalise_covariances(covariances, shrinkage)
    shrunk = np.stack([covariance.shrink_covariance(matrix, shrinkage) for matrix in covariances])
    variances = np.einsum("fc,kcd,fd->kf", filters, shrunk, filters)
    best = filters[_rank_filters(variances, sizes / sizes.sum(), order)[:count]]
    best = best / np.sqrt(np.einsum("fc,cd,fd->f", best, covariances.mean(axis=0), best))[:, None]
    matrix = np.pad(_fix_signs(best), ((0, count - len(best)), (0, 0)))
    return FitResult({"offset": None, "matrix": matrix}, {"ch_names": None})


def _diagonalise_covariances(covariances: np.ndarray, shrinkage: float) -> np.ndarray:
    """Return filters, within the span of the data, that jointly diagonalise the shrunk `covariances`."""
    total = covariances.mean(axis=0)
    basis = covariance.compute_whitening_basis(total)
    if not len(basis):
        raise InputError("csp needs training trials with a nonzero variance; got only flat channels.")
    span = np.linalg.svd(basis @ total, full_matrices=False)[2]
    basis = covariance.compute_inverse_sqrt(span @ covariance.shrink_covariance(total, shrinkage) @ span.T) @ span
    whitened = np.stack([basis @ covariance.shrink_covariance(matrix, shrinkage) @ basis.T for matrix in covariances])
    if len(whitened) == 2 or len(basis) == 1:
        return np.linalg.eigh(whitened[0])[1].T @ basis
    from pyriemann.geometry.ajd import ajd_pham

    with warnings.catch_warnings():
        # Covariances of real EEG share no exact eigenbasis; the last iterate is an adequate approximation.
        warnings.filterwarnings("ignore", message=".*[Cc]onvergence.*")
        # Pham's method needs full rank in each class, which the mean alone does not guarantee.
        return ajd_pham(whitened + 1e-9 * np.eye(len(basis)), n_iter_max=15)[0] @ basis


def _rank_filters(variances: np.ndarray, priors: np.ndarray, order: str) -> np.ndarray:
    """Return filter indices, most discriminative first, from `variances` of shape `(classes, filters)`."""
    if len(variances) > 2:
        relative = np.maximum(variances / (priors @ variances), np.finfo(float).tiny)
        information = -(priors @ np.log(relative)) / 2 - 3 / 16 * (priors @ (relative**2 - 1)) ** 2
        return np.argsort(-information)
    ratio = variances[0] / variances.sum(axis=0)
    if order == "information":
        return np.argsort(-np.abs(ratio - 0.5))
    ascending = np.argsort(ratio)
    return np.column_stack([ascending[::-1], ascending]).ravel()[: len(ratio)]
