import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import fractional_matrix_power
from sklearn.preprocessing import MinMaxScaler

from eegjax.signal import fit_pipeline


def simulate_mixed_trials(seed, n_trials=40):
    rng = np.random.default_rng(seed)
    x = (np.eye(5) + 0.4 * rng.standard_normal((5, 5))) @ rng.standard_normal((n_trials, 5, 200))
    return (x - x.mean(axis=-1, keepdims=True)).astype(np.float32)


def compute_covariance(x):
    return np.einsum("nct,ndt->cd", x, x, dtype=float) / (len(x) * x.shape[-1])


X = simulate_mixed_trials(0)


def test_standardize_divides_test_trials_by_training_sd():
    pipeline, _ = fit_pipeline("standardize", X, sfreq=100)
    assert_allclose(
        pipeline(3 * simulate_mixed_trials(1)), 3 * simulate_mixed_trials(1) / X.std(axis=(0, 2))[:, None], atol=1e-4
    )


def test_global_standardize_preserves_channel_ratios():
    assert_allclose(
        fit_pipeline({"name": "standardize", "per_channel": False}, X, sfreq=100)[1], X / X.std(), atol=1e-5
    )


def test_whiten_matches_inverse_sqrt_of_covariance():
    expected = fractional_matrix_power(compute_covariance(X), -0.5) @ X
    assert_allclose(fit_pipeline("whiten", X, sfreq=100)[1], expected, atol=1e-4)


def test_whiten_preserves_rank_for_any_channel_scales():
    x = X * np.float32([[1e-5], [1e-5], [1e-5], [1e-5], [1]])
    assert_allclose(compute_covariance(fit_pipeline("whiten", x, sfreq=100)[1]), np.eye(5), atol=1e-4)
    average = X - X.mean(axis=1, keepdims=True)
    eigenvalues = np.linalg.eigvalsh(compute_covariance(fit_pipeline("whiten", average + 300, sfreq=100)[1]))
    assert_allclose(eigenvalues, [0, 1, 1, 1, 1], atol=1e-4)


@pytest.mark.parametrize("name", ["standardize", "whiten", "align"])
def test_offsets_and_artifact_trials_do_not_affect_clean_trials(name):
    corrupted = X + np.random.default_rng(1).uniform(-1e3, 1e3, (40, 5, 1))
    corrupted[0] *= 1e3
    corrupted[1, 2, 50:60] += 500
    assert_allclose(fit_pipeline(name, corrupted, sfreq=100)[1][2:], fit_pipeline(name, X[2:], sfreq=100)[1], atol=0.03)


@pytest.mark.parametrize("name", ["standardize", "whiten"])
def test_flat_training_channel_maps_to_zero(name):
    x = X.copy()
    x[:, 3] = 123.456
    pipeline, _ = fit_pipeline([{"name": "bandpass", "fmin": 1}, name], x, sfreq=100)
    assert not pipeline(X)[:, 3].any()


def test_training_centering_preserves_slow_potentials():
    shift = np.where(np.arange(40) % 2, 1.0, -1.0)[:, None, None]
    _, output = fit_pipeline({"name": "standardize", "center": "training"}, X + 50 + shift, sfreq=100)
    assert_allclose(output, (X + shift) / (X + shift).std(axis=(0, 2))[:, None], atol=1e-4)


def test_standardize_after_cwt_preserves_band_power():
    x = np.concatenate([X[:20], 2 * X[:20]])
    _, images = fit_pipeline([{"name": "cwt", "fmin": 10, "n_freqs": 2}, "standardize"], x, sfreq=100)
    assert images[20:].mean() - images[:20].mean() > 0.5


def test_minmax_matches_sklearn_and_supports_per_trial():
    scaler = MinMaxScaler((-1, 1)).fit(np.hstack(X).T)
    pipeline, _ = fit_pipeline("minmax", X, sfreq=100)
    assert_allclose(pipeline(2 * X)[0], scaler.transform(2 * X[0].T).T, atol=1e-6)
    _, per_trial = fit_pipeline({"name": "minmax", "per_trial": True, "signed": False}, X, sfreq=100)
    assert (per_trial.min(axis=-1) == 0).all() and np.allclose(per_trial.max(axis=-1), 1)


def test_align_whitens_per_subject_and_pools_for_unseen_subject():
    x, subject = np.concatenate([X, simulate_mixed_trials(1)]), np.repeat(["a", "b"], 40)
    pipeline, aligned = fit_pipeline("align", x, sfreq=100, subject=subject)
    assert_allclose([compute_covariance(aligned[:40]), compute_covariance(aligned[40:])], [np.eye(5)] * 2, atol=1e-4)
    assert_allclose(pipeline(x[40:], "b"), aligned[40:])
    assert_allclose(
        pipeline(simulate_mixed_trials(2), "c"),
        fit_pipeline("whiten", x, sfreq=100)[0](simulate_mixed_trials(2)),
        atol=1e-5,
    )


def test_align_with_test_trials_whitens_unseen_subject_above_min_trials():
    pipeline, _ = fit_pipeline("align_with_test_trials", X, sfreq=100, subject="a")
    assert_allclose(compute_covariance(pipeline(simulate_mixed_trials(2), "c")), np.eye(5), atol=1e-4)
    assert_allclose(
        pipeline(simulate_mixed_trials(2)[:3], "c"),
        fit_pipeline("whiten", X, sfreq=100)[0](simulate_mixed_trials(2)[:3]),
        atol=1e-5,
    )
