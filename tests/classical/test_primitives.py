import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.covariance import ledoit_wolf, oas
from sklearn.linear_model import LogisticRegression

from eegjax.classical import covariances, linear, primitives


@given(st.integers(2, 6), st.integers(3, 80), st.integers(0, 99))
def test_covariances_match_sklearn_oas(channels, times, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(channels, channels)) @ rng.normal(size=(3, channels, times)) + 5
    expected = [oas(trial.T)[0] for trial in x]
    np.testing.assert_allclose(covariances.estimate_covariances(x), expected, atol=1e-9)


@pytest.mark.parametrize("n_features", [6, 90])
def test_shrunk_lda_matches_ledoit_wolf_solution(n_features):
    rng, y = np.random.default_rng(0), np.arange(30) % 3
    features = rng.normal(size=(30, n_features)).cumsum(axis=1) + y[:, None] * rng.normal(size=n_features)
    means = np.stack([features[y == label].mean(axis=0) for label in range(3)])
    scale = (features - means[y]).std(axis=0)
    precision = np.linalg.inv(ledoit_wolf((features - means[y]) / scale)[0] * np.outer(scale, scale))
    offsets = features[:, None] - means
    expected = -0.5 * np.einsum("nki,ij,nkj->nk", offsets, precision, offsets)

    scores = linear.compute_linear_scores(linear.fit_shrunk_lda(features, y), features)
    np.testing.assert_allclose(scores - scores[:, :1], expected - expected[:, :1], atol=1e-6)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_logistic_probabilities_match_sklearn(n_classes):
    y = np.arange(31) % n_classes
    features = np.random.default_rng(0).normal(size=(31, 4)) + y[:, None]
    odds = np.exp(linear.compute_linear_scores(linear.fit_logistic(features, y), features))
    expected = LogisticRegression(class_weight="balanced").fit(features, y).predict_proba(features)
    np.testing.assert_allclose(odds / odds.sum(axis=1, keepdims=True), expected, atol=1e-6)


def test_narrow_bandpass_halves_amplitude_at_edges():
    times = np.arange(4000) / 100
    tones = np.sin(2 * np.pi * np.array([20.5, 21, 21.5])[:, None] * times)
    filtered = primitives.apply_bandpass(tones[None], 100, 20.5, 21.5, order=2)[0, :, 1000:3000]
    np.testing.assert_allclose(np.sqrt(2) * filtered.std(axis=1), [0.5, 1, 0.5], atol=0.01)
