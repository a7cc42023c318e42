"""Contract tests of every decoder for flat or identical trials, and for values outside any amplifier's range."""

import contextlib
import dataclasses
from pathlib import Path

import numpy as np
import pytest

import eegjax
from eegjax import EEGClassifier, InputError
from eegjax.classical.registry import DECODERS, has_option

Y = np.arange(16) % 2
WAVES = np.sin(2 * np.pi * np.array([9, 13])[Y, None, None] * np.arange(128) / 128)
X = (np.random.default_rng(0).normal(size=(16, 3, 128)) + WAVES).astype(np.float32)
GUARDS = pytest.mark.parametrize("guard", [True, False], ids=["guarded", "unguarded"])


def build_classifier(name, guard):
    options = (
        {"quick": True} if name == "auto" else {"frequencies": {0: 9, 1: 13}} if has_option(name, "stimuli") else {}
    )
    return EEGClassifier({"name": name, **options}, sfreq=128.0, guard=guard, steps=2)


def replace_sample(x, value):
    x = x.copy()
    x[1, 1, 50] = value
    return x


def assert_probabilities(proba):
    np.testing.assert_allclose(proba.sum(axis=1), 1)


@GUARDS
@pytest.mark.parametrize("name", [*DECODERS, *eegjax.models.MODELS, "auto", "single"])
def test_rejects_flat_and_identical_trials(name, guard):
    offsets = [] if name in eegjax.models.MODELS else [("flat", 0 * X + X[..., :1])]  # Networks decode offsets.
    for message, x in [("flat", 0 * X), ("identical", X[0 * Y]), *offsets]:
        with pytest.raises(InputError, match=message):
            build_classifier(name, guard).fit(x, Y)


@GUARDS
@pytest.mark.parametrize("name", [*DECODERS, "auto"])
def test_fits_nearly_degenerate_trials(name, guard):
    for x in (X * (np.arange(16) < 2)[:, None, None], X[Y], replace_sample(X, 5e7)):
        assert_probabilities(build_classifier(name, guard).fit(x, Y).predict_proba(X))


@GUARDS
@pytest.mark.parametrize("name", [*DECODERS, "auto", "shallow_convnet"])
def test_extreme_sample_affects_only_its_trial(name, guard):
    with contextlib.nullcontext() if guard else pytest.raises(InputError, match=r"trial\(s\) 1 .*1e\+30"):
        assert_probabilities(build_classifier(name, guard).fit(replace_sample(X, 1e30), Y).predict_proba(X))
    fitted = build_classifier(name, guard).fit(X, Y)
    for value in (1e12, 1e30, -3e38):
        with pytest.warns(UserWarning, match="(?i)trial"):
            proba = fitted.predict_proba(replace_sample(X, value))
        assert_probabilities(proba)
        assert guard or proba[1].tolist() == [0.5, 0.5]
        np.testing.assert_allclose(proba[2:], fitted.predict_proba(X)[2:], atol=1e-5)


@GUARDS
def test_filter_overflow_gives_no_nan(guard):
    trials = dataclasses.replace(eegjax.data.from_arrays(X, Y, 128.0), band=(4.0, 40.0))
    decoder = build_classifier("tangent_space", guard).fit(trials).decoder_
    x = np.repeat(X, 2, axis=-1)
    x[1, 1, 50:60] = 3e38
    with pytest.warns(UserWarning, match="(?i)trial"):
        assert_probabilities(decoder.predict_proba(x, sfreq=256.0, filtered=False))


@GUARDS
@pytest.mark.parametrize("response_type", ["evoked", "flicker", "locked", "rhythm"])
def test_population_adapt_rejects_flat_identical_and_extreme_trials(response_type, guard):
    directory = Path(__file__).parents[1] / "stored/v2/models" / response_type
    population, x = eegjax.load(directory / "population"), eegjax.read(directory / "simulated.npz").x[:16]
    for message, empty in (("flat", 0 * x), ("identical", x[np.zeros(8, int)])):
        with pytest.raises(InputError, match=message):
            population.adapt(empty, guard=guard)
    with contextlib.nullcontext() if guard else pytest.raises(InputError, match=r"1e\+30"):
        assert_probabilities(population.adapt(replace_sample(x, 1e30), guard=guard).predict_proba(x))
    assert_probabilities(population.adapt(x[:1], guard=guard).predict_proba(x))
