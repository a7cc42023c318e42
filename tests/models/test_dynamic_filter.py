import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import logm

import eegjax
from eegjax import models
from eegjax.core.errors import InputError
from eegjax.data import from_arrays
from eegjax.decoding import Network, Recipe, TrainSettings, fit_network
from eegjax.models.dynamic_filter import _compute_summary

X = np.random.default_rng(0).normal(size=(6, 20, 48)).astype(np.float32)


def build_filtered(name, summary="variance"):
    return models.build({"name": name, "dynamic_filter": summary}, n_classes=2, sfreq=64.0)


@pytest.mark.parametrize("name", ["eegnet", "atcnet", "lstm", "wavelet_cnn"])
def test_filter_wraps_network_and_preserves_max_norms(name):
    module = build_filtered(name)
    logits, variables = jax.eval_shape(module.init_with_output, jax.random.key(0), X)
    assert logits.shape == (6, 2)
    assert len(module.max_norms()) == len(module.network.max_norms())
    jax.eval_shape(lambda params: models.constrain(module, params), variables["params"])  # Every path exists.


def test_filter_is_initialized_to_identity():
    module = build_filtered("csp_mlp")
    variables = jax.jit(module.init)(models.light_key(jax.random.key(0)), X)
    expected = models.build("csp_mlp", n_classes=2, sfreq=64.0).apply({"params": variables["params"]["network"]}, X)
    assert_allclose(module.apply(variables, X), expected, atol=1e-6)


def test_covariance_summary_matches_scipy_logm():
    expected = logm(np.cov(X[0, :5], bias=True) + 1e-3 * np.eye(5))[np.triu_indices(5)]
    assert_allclose(_compute_summary(X[:1, :5], "covariance")[0], expected, atol=1e-4)


@pytest.mark.parametrize("summary", ["variance", "covariance"])
def test_filter_learns_to_suppress_noisy_channel(summary):
    """Both channels carry the signal, and a random one is noisy in each trial, so no fixed filter can remove it."""
    rng, y = np.random.default_rng(0), np.arange(800) % 2
    noise = rng.normal(size=(800, 2, 8)) * np.where(rng.integers(2, size=(800, 1, 1)) == [[0], [1]], 10, 0.3)
    x = noise + (2 * y[:, None, None] - 1) * 0.4 * (-1) ** np.arange(8)
    scores = []
    for option in (None, summary):
        model = {"name": "csp_mlp", "hidden": [], "dynamic_filter": option}
        recipe = Recipe(model, train=TrainSettings(steps=400, learning_rate=0.03))
        network = fit_network(recipe, from_arrays(x[:600], y[:600], 8.0), seed=0)
        proba = network.predict_proba(x[600:])
        scores.append(np.mean(proba.argmax(1) == y[600:]))
    assert scores[0] < 0.7 and scores[1] > 0.85
    assert_allclose(Network.from_state(network.to_state()).predict_proba(x[600:]), proba)


def test_filter_supports_user_network_and_flat_channels(tmp_path):
    (tmp_path / "custom.py").write_text(
        "import flax.linen as nn\n"
        "class Custom(nn.Module):\n"
        "    @nn.compact\n"
        "    def __call__(self, x):\n"
        "        return nn.Dense(2)(x.var(-1))\n"
    )
    model, x = {"name": f"{tmp_path}/custom.py:Custom", "dynamic_filter": "covariance"}, X[:, :4] * [[0], [0], [1], [1]]
    classifier = eegjax.EEGClassifier(model, sfreq=64.0, steps=5).fit(x, np.arange(6) % 2)
    classifier.save(tmp_path / "decoder")
    loaded = eegjax.load(tmp_path / "decoder", trust_code=True)
    assert_allclose(loaded.predict_proba(x), classifier.predict_proba(x), equal_nan=False)


def test_invalid_summary_error_lists_allowed_values():
    with pytest.raises(InputError, match="'variance', 'covariance'; got True"):
        build_filtered("eegnet", True)
