import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score

from eegjax.classical import PARADIGMS, ClassicalDecoder, fit_reference
from eegjax.core.errors import InputError
from eegjax.core.serialization import load_state, save_state
from eegjax.data import read, simulate
from tests.spellers import FREQUENCIES_HZ, simulate_speller


@pytest.mark.parametrize("paradigm", PARADIGMS)
def test_detects_and_decodes_paradigm_in_any_unit_and_after_round_trip(paradigm, tmp_path):
    trials = simulate(paradigm, n_subjects=1, n_sessions=2, n_trials=60, n_channels=4, effect=3.0)
    train, test = trials.select(slice(60)), trials.select(slice(60, None))
    options = {"sfreq": trials.sfreq, "n_classes": len(trials.class_names)}
    decoder = fit_reference(train.x, train.y, **options)
    proba = decoder.predict_proba(test.x)
    assert decoder.paradigm == paradigm
    assert roc_auc_score(test.y == 1, proba[:, 1]) > 0.8

    in_volts = fit_reference(1e-6 * train.x + 1e-4, train.y, paradigm=paradigm, **options)
    np.testing.assert_allclose(in_volts.predict_proba(1e-6 * test.x - 1e-4), proba, atol=2e-3)
    save_state(tmp_path / "decoder", decoder.to_state(), "model")
    loaded = ClassicalDecoder.from_state(load_state(tmp_path / "decoder", "model"))
    np.testing.assert_allclose(loaded.predict_proba(test.x[3:5]), proba[3:5], atol=1e-9)
    assert loaded.description == decoder.description


def test_ssvep_decoder_matches_pyriemann_mdm():
    from pyriemann.classification import MDM
    from pyriemann.estimation import Covariances
    from scipy.signal import butter, sosfiltfilt

    trials = simulate("ssvep", n_subjects=1, n_sessions=1, n_trials=30, n_channels=3)
    filters = [butter(2, [f - 0.5, f + 0.5], "bandpass", fs=trials.sfreq, output="sos") for f in (9, 13, 17)]
    covariances = Covariances("oas").transform(np.concatenate([sosfiltfilt(sos, trials.x) for sos in filters], axis=1))
    expected = MDM().fit(covariances[:21], trials.y[:21]).predict_proba(covariances[21:])
    decoder = fit_reference(trials.x[:21], trials.y[:21], sfreq=trials.sfreq, n_classes=3, frequencies="9,13,17")
    np.testing.assert_allclose(decoder.predict_proba(trials.x[21:]), expected, atol=0.01)


def test_detects_real_frequencies_and_decodes_next_session(real_data):
    files = sorted((real_data / "ssvep_exo" / "subject08").glob("*_raw.fif"))
    train, test = (read(file, tmin=0.0, tmax=5.0) for file in files)
    decoder = fit_reference(train.x, train.y, sfreq=train.sfreq, n_classes=4)
    np.testing.assert_allclose(decoder.frequencies, [13, 17, 21], atol=0.1)
    assert np.mean(decoder.predict_proba(test.x).argmax(axis=1) == test.y) > 0.85


@settings(max_examples=12)
@given(
    paradigm=st.sampled_from([None, *PARADIGMS]),
    channels=st.sampled_from([1, 2, 20]),
    times=st.sampled_from([8, 33, 200]),
    sfreq=st.sampled_from([10.0, 64.0, 1000.0]),
)
def test_unusual_shapes_flat_signals_and_absent_classes_give_probabilities(paradigm, channels, times, sfreq):
    x = np.random.default_rng(0).normal(size=(7, channels, times))
    x[0], x[:, 1:2] = 0, 3
    decoder = fit_reference(x, np.array([0, 0, 0, 2, 2, 2, 3]), sfreq=sfreq, n_classes=4, paradigm=paradigm)
    proba = decoder.predict_proba(x)
    np.testing.assert_allclose(proba.sum(axis=1), 1)
    assert not proba[:, 1].any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"paradigm": "sssvep"}, "Did you mean 'ssvep'"),
        ({"frequencies": [13, 80]}, "half the sampling rate"),
        ({"frequencies": "fast"}, "numbers in hertz"),
        ({"y": np.zeros(4, int)}, "two or more"),
        ({"x": np.ones((4, 2, 5))}, "8 or more"),
        ({"x": np.full((4, 2, 50), np.nan)}, "NaN"),
    ],
)
def test_rejects_invalid_input(change, message):
    arguments = {"x": np.ones((4, 2, 50)), "y": np.arange(4) % 2, "sfreq": 100.0, "n_classes": 2}
    with pytest.raises(InputError, match=message):
        fit_reference(**arguments | change)


@pytest.mark.parametrize(
    ("per_class", "jitter", "frequencies", "speller"),
    [
        (3, 0, None, "tdca"),
        (3, 0, FREQUENCIES_HZ, "tdca"),
        (1, 0, FREQUENCIES_HZ, "etrca"),
        (3, 1, FREQUENCIES_HZ, "fbcca"),
    ],
)
def test_speller_uses_templates_only_if_phase_locked(per_class, jitter, frequencies, speller, tmp_path):
    train, test = (simulate_speller(n, seed, jitter, 1.5) for seed, n in enumerate((per_class, 5)))
    options = {"sfreq": 128.0, "n_classes": 6, "frequencies": frequencies, "class_names": train.class_names}
    decoder = fit_reference(train.x, train.y, **options)
    save_state(tmp_path / "decoder", decoder.to_state(), "model")
    loaded = ClassicalDecoder.from_state(load_state(tmp_path / "decoder", "model"))
    for fitted in (loaded, decoder.refit(train.x, train.y)):
        assert (fitted.paradigm, fitted.speller) == ("ssvep", speller)
        assert np.mean(fitted.predict_proba(test.x).argmax(axis=1) == test.y) > 0.9
