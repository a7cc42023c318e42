"""Defaults for the metadata that arrays lack, and warnings where the samples contradict them."""

import dataclasses
import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import butter, sosfiltfilt

import eegjax
from eegjax import EEGClassifier, EEGPopulation, InputError, data
from eegjax.signal.filters import apply_zero_phase_filter

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BAND = (8.0, 25.0)


@pytest.fixture(scope="module")
def raw():
    return eegjax.simulate("imagery", n_subjects=3, n_sessions=1, n_trials=16, n_channels=3, duration=2.0, effect=5.0)


@pytest.fixture(scope="module")
def filtered(raw):
    return dataclasses.replace(raw, x=data.filter_trials(raw.x, raw.sfreq, *BAND), band=BAND)


@pytest.fixture(scope="module")
def population(filtered):
    return EEGPopulation(paradigm="imagery", steps=1).fit(filtered)


def test_filtering_filtered_array_warns(raw, filtered):
    clf = EEGClassifier("tangent_space").fit(filtered)
    expected = clf.predict_proba(filtered)
    with pytest.warns(UserWarning, match="filtered=True"):
        twice = clf.predict_proba(filtered.x)
    np.testing.assert_array_equal(twice, clf.predict_proba(filtered.x, filtered=False))
    np.testing.assert_allclose(clf.predict_proba(filtered.x, filtered=True), expected)
    np.testing.assert_allclose(clf.predict_proba(raw.x), expected, atol=1e-5)


@pytest.mark.parametrize("use", ["adapt", "fit"])
def test_raw_array_assumed_filtered_warns(population, raw, filtered, use):
    def fit_decoder(x, **options):
        if use == "adapt":
            return population.adapt(x, **options)
        return EEGClassifier("mdwm", sfreq=raw.sfreq).fit(x, raw.labels, pretrain=population, **options)

    expected = fit_decoder(filtered.x).predict_proba(filtered.x)
    with pytest.warns(UserWarning, match="filtered=False"):
        fit_decoder(raw.x)
    np.testing.assert_allclose(fit_decoder(raw.x, filtered=False).predict_proba(raw.x), expected, atol=1e-3)


def test_cropping_long_array_warns(population, filtered):
    faster = data.resample_trials(filtered.x, filtered.sfreq, 250.0)
    with pytest.warns(UserWarning, match="pass it as sfreq"):
        population.adapt(faster, filtered=True)
    decoder, early = population.adapt(filtered), np.concatenate([filtered.x[::-1], filtered.x], axis=-1)
    with pytest.warns(UserWarning, match="tmin"):
        decoder.predict_proba(early, sfreq=filtered.sfreq, filtered=True)
    actual = decoder.predict_proba(early, sfreq=filtered.sfreq, filtered=True, tmin=-2.0)
    np.testing.assert_allclose(actual, decoder.predict_proba(filtered))


def test_only_rejected_inherited_options_are_dropped(tmp_path, raw):
    decoder = dataclasses.replace(EEGClassifier("mdwm").fit(raw).decoder_, reading={"labels": "cue", "signal": "eeg"})
    np.savez(tmp_path / "new.npz", eeg=raw.x, x=0 * raw.x, sfreq=raw.sfreq)
    trials = decoder.read(tmp_path / "new.npz")
    np.testing.assert_array_equal(trials.x, raw.x)
    assert "Read without the training files' labels" in trials.notes[-1]
    with pytest.raises(InputError, match="labels='cue'"):
        decoder.read(tmp_path / "new.npz", labels="cue")
    np.savez(tmp_path / "broken.npz", eeg=np.nan * raw.x, x=raw.x, cue=raw.y, sfreq=raw.sfreq)
    with pytest.raises(InputError, match="NaN"):
        decoder.read(tmp_path / "broken.npz")


@given(st.integers(20, 900), st.sampled_from([0.0, 1e4]), st.sampled_from(["lowpass", "highpass"]))
def test_single_trial_filtering_matches_batch_filtering(n_times, offset, kind):
    x = (np.random.default_rng(0).normal(size=(2, 3, n_times)) + offset).astype(np.float32)
    sections = butter(3, 0.2, kind, output="sos")
    np.testing.assert_allclose(
        apply_zero_phase_filter(sections, x[:1], 9),
        sosfiltfilt(sections, x[:1].astype(float), padlen=9),
        atol=2e-3 if offset else 2e-5,
    )
    for step in (
        lambda x: data.resample_trials(x, 160.0, 100.0),
        lambda x: data.filter_trials(x, 160.0, 2.0, 30.0, 50.0),
    ):
        np.testing.assert_allclose(step(x[:1]), step(x)[:1], atol=2e-3 if offset else 2e-5)


def test_classical_decoders_import_only_numpy_and_scipy(tmp_path, raw):
    directories = [tmp_path / name for name in ("quick", *eegjax.classical.DECODERS)]
    for directory in directories:
        model = {"name": "auto", "quick": True} if directory.name == "quick" else directory.name
        with warnings.catch_warnings(action="ignore"):
            EEGClassifier(model).fit(raw).save(directory)
    script = (
        "import sys, numpy, eegjax\n"
        f"x = numpy.random.default_rng(0).normal(0, {raw.x.std()}, (1, 3, 256))\n"
        "for path in sys.argv[1:]: eegjax.load(path).predict(x)\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", script, *directories], capture_output=True, text=True, check=True
    ).stdout
    assert not set(loaded.split()) & {"jax", "flax", "matplotlib", "sklearn", "pyriemann", "mne", "pandas"}
