"""Contract tests for every network in `models.MODELS`."""

import jax
import numpy as np
import pytest

import eegjax
from eegjax import models

SFREQ = 64.0


def simulate_trials(n_trials, seed):
    """Simulate noise in 20 channels (one wavelet image), with a 6, 10 or 14 Hz response on each class's channels."""
    rng = np.random.default_rng(seed)
    y = np.arange(n_trials) % 3
    response = np.sin(2 * np.pi * (6 + 4 * y[:, None]) * np.arange(48) / SFREQ)
    on_channel = np.arange(20) // 7 == y[:, None]
    return rng.standard_normal((n_trials, 20, 48)) + 1.5 * on_channel[:, :, None] * response[:, None], y


@pytest.mark.parametrize("name", models.MODELS)
def test_network_learns_and_predictions_survive_save_and_load(name, tmp_path):
    classifier = eegjax.EEGClassifier(name, sfreq=SFREQ, steps=60, batch_size=16).fit(*simulate_trials(96, seed=0))
    x, y = simulate_trials(60, seed=1)
    proba = classifier.predict_proba(x)
    assert np.mean(proba.argmax(1) == y) > 0.6  # Chance is a third, and reaches 0.6 once in 100,000.
    classifier.save(tmp_path / "decoder")
    np.testing.assert_allclose(eegjax.load(tmp_path / "decoder").predict_proba(x), proba, atol=1e-6)


@pytest.mark.parametrize(("channels", "times", "sfreq"), [(1, 1, 1000.0), (4, 26, 32.0), (61, 2001, 2048.0)])
@pytest.mark.parametrize("name", models.MODELS)
def test_network_accepts_any_input_shape(name, channels, times, sfreq):
    module = models.build(name, n_classes=5, sfreq=sfreq)
    shape = channels * (getattr(module, "n_freqs", None) or 1), times
    module.check_input(*shape)
    logits, variables = jax.eval_shape(module.init_with_output, jax.random.key(0), np.zeros((1, *shape), np.float32))
    assert (logits.shape, logits.dtype) == ((1, 5), np.float32)
    assert all(leaf.size for leaf in jax.tree.leaves(variables))
