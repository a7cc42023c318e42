import numpy as np
import pytest
from mne.decoding import CSP
from numpy.testing import assert_allclose
from scipy.io import loadmat
from sklearn.decomposition import PCA

from eegjax.signal import fit_pipeline


def simulate_mixed_sources(n_classes):
    """Return `x, y, sources`, where each class amplifies one source by a class-specific factor."""
    rng = np.random.default_rng(0)
    y = np.arange(60) % n_classes
    sources = rng.standard_normal((60, 6, 200))
    sources[np.arange(60), y] *= 1.5 + 0.4 * y[:, None]
    x = (np.eye(6) + 0.3 * rng.standard_normal((6, 6))) @ sources
    return x - x.mean(axis=-1, keepdims=True), y, sources


def compute_correlations(first, second):
    return [abs(np.corrcoef(first[:, row].ravel(), second[:, row].ravel())[0, 1]) for row in range(first.shape[1])]


def test_pca_matches_sklearn():
    x = simulate_mixed_sources(2)[0] + np.arange(6)[:, None]
    reference = PCA(3).fit(np.hstack(x[:40]).T)
    pipeline, _ = fit_pipeline({"name": "pca", "n_components": 3}, x[:40], sfreq=100)
    assert_allclose(pipeline(x[40:])[0], reference.transform(x[40].T).T, atol=1e-4)


def test_trial_pca_matches_sklearn_per_trial():
    x = simulate_mixed_sources(2)[0][:3]
    expected = [PCA(2).fit_transform(trial.T).T for trial in x]
    assert_allclose(fit_pipeline({"name": "trial_pca", "n_components": 2}, x, sfreq=100)[1], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("n_classes", "order", "shrinkage"),
    [(2, "information", 0.0), (2, "alternate", 0.0), (2, "information", 0.2), (4, "information", 0.0)],
)
def test_csp_matches_mne(n_classes, order, shrinkage):
    x, y, _ = simulate_mixed_sources(n_classes)
    mne_order = "mutual_info" if order == "information" else order
    reference = CSP(4, reg=shrinkage or None, transform_into="csp_space", component_order=mne_order)
    spec = {"name": "csp", "n_components": 4, "shrinkage": shrinkage, "order": order}
    assert min(compute_correlations(fit_pipeline(spec, x, y, sfreq=100)[1], reference.fit_transform(x, y))) > 0.999


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("shrinkage", [0.0, 0.01])
def test_csp_recovers_sources_from_rank_deficient_data(n_classes, shrinkage):
    x, y, sources = simulate_mixed_sources(n_classes)
    x = np.concatenate([x, -x.sum(axis=1, keepdims=True), np.zeros_like(x[:, :1])], axis=1)
    _, output = fit_pipeline({"name": "csp", "n_components": 8, "shrinkage": shrinkage}, x, y, sfreq=100)
    assert min(compute_correlations(output[:, :n_classes], sources[:, n_classes - 1 :: -1])) > 0.95
    assert_allclose(output.std(axis=(0, 2)), [1, 1, 1, 1, 1, 1, 0, 0], atol=1e-3)


def test_csp_separates_real_motor_imagery_across_sessions(real_data):
    train, test = (loadmat(real_data / "bci_iv_2b" / name) for name in ("B0403T.mat", "B0404E.mat"))
    specs = [{"name": "window", "tmin": 0.5, "tmax": 3.0}, {"name": "csp", "n_components": 2, "order": "alternate"}]
    pipeline, _ = fit_pipeline(specs, train["data"].T, train["label"].ravel() - 1, sfreq=250)
    power = pipeline(test["data"].T).var(axis=-1)
    contrast = power[:, 1] / power[:, 0]
    assert np.mean((contrast > np.median(contrast)) == (test["label"].ravel() == 2)) > 0.8
