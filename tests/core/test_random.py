import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from eegjax.core import random

N = 100_000
KEY = jax.random.key(0)
sample_uniform = jax.jit(lambda key, stream=0: random.uniform(key, (N,), stream), static_argnums=1)
sample_beta = jax.jit(lambda alpha: random.sample_symmetric_beta(KEY, (N,), alpha))


def test_uniform_and_normal_samples_match_distributions():
    assert stats.kstest(sample_uniform(KEY), "uniform").pvalue > 0.001
    normal = np.asarray(jax.jit(lambda key: random.normal(key, (10 * N,)))(KEY))
    assert stats.kstest(normal, "norm").pvalue > 0.001
    assert np.mean(np.abs(normal) > 3) == pytest.approx(2 * stats.norm.sf(3), rel=0.1)


@pytest.mark.parametrize("alpha", [0.4, 1.0, 5.0])
def test_beta_samples_match_distribution(alpha):
    assert stats.kstest(sample_beta(alpha), stats.beta(alpha, alpha).cdf).pvalue > 0.001


def test_adjacent_seeds_indices_streams_and_samples_are_uncorrelated():
    keys = [jax.random.key(seed) for seed in range(4)] + [random.derive_key(KEY, index) for index in range(-2, 3)]
    keys += [random.derive_key(random.derive_key(KEY, 1), 2), random.derive_key(random.derive_key(KEY, 2), 1)]
    rows = np.array([*(sample_uniform(key) for key in keys), sample_uniform(KEY, 1)]) - 0.5
    assert np.abs(np.corrcoef(rows) - np.eye(len(rows))).max() < 4.5 / np.sqrt(N)
    cross_correlations = np.fft.irfft(np.fft.rfft(rows[0]).conj() * np.fft.rfft(rows[:4])) * 12 / N
    assert np.abs(cross_correlations[:, 1:]).max() < 5.5 / np.sqrt(N)


def test_first_sample_is_uniform_across_seeds():
    first = jax.jit(jax.vmap(lambda seed: random.uniform(jax.random.key(seed), (2,))))(np.arange(N))
    counts = np.histogram2d(*np.asarray(first).T, bins=16, range=[(0, 1)] * 2)[0]
    assert stats.chisquare(counts.ravel()).pvalue > 0.001


def test_raw_and_typed_keys_give_equal_samples():
    assert (sample_uniform(jax.random.PRNGKey(3)) == sample_uniform(jax.random.key(3))).all()


def test_polynomial_sine_matches_numpy():
    cycles = np.linspace(-3, 3, 10_001, dtype=np.float32)
    assert_allclose(jax.jit(random.sin_2pi)(cycles), np.sin(2 * np.pi * cycles.astype(float)), atol=5e-7)
