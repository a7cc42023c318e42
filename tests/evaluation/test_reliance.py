import dataclasses

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import eegjax
from eegjax import InputError, data

NAMES = ["Fp1", "Fz", "C3", "Cz", "C4", "Oz"]


def simulate_source(channel, frequency, start, seed, size=3.0):
    """Return noise trials in which one class has a 0.5 s oscillation on `channel`."""
    rng, time, y = np.random.default_rng(seed), np.arange(256) / 64, np.arange(80) % 2
    x = rng.normal(size=(80, len(NAMES), 256))
    burst = (
        size * np.sin(2 * np.pi * (frequency * time + rng.random((40, 1)))) * ((start <= time) & (time < start + 0.5))
    )
    x[y == 1, NAMES.index(channel)] += burst
    return data.from_arrays(x, np.array(["rest", "task"])[y], 64, NAMES)


def explain_source(*source, size=3.0, labels="labels", **options):
    training, test = (simulate_source(*source, seed, size) for seed in (0, 1))
    decoder = make_pipeline(FunctionTransformer(lambda x: np.log(x.var(axis=-1))), LogisticRegression(alpha=0.01))
    return eegjax.explain(decoder.fit(training.x, getattr(training, labels)), test, **options)


@pytest.mark.parametrize(("channel", "frequency", "start", "labels"), [("C3", 10, 2.0, "labels"), ("Oz", 24, 1.0, "y")])
def test_importance_peaks_at_source_channel_band_and_time(channel, frequency, start, labels):
    result = explain_source(channel, frequency, start, labels=labels)
    band = np.searchsorted(result.band_edges, frequency) - 1
    expected_peaks = [(result.channels, NAMES.index(channel)), (result.bands, band), (result.times, int(2 * start))]
    for effects, index in expected_peaks:
        assert effects[index, 0] > 0.6 > 0.15 > np.abs(np.delete(effects[:, 0], index)).max()
    assert result.decodes and result.warnings == []


def test_frontal_and_cue_sources_trigger_warnings_except_for_p300():
    (front,) = explain_source("Fp1", 2, 2.0).warnings
    (cue,) = explain_source("Oz", 6, 0.0).warnings
    assert "front of the head" in front and "moment of the cue" in cue
    assert explain_source("Fp1", 2, 0.0, paradigm="p300").warnings == []


def test_noise_gives_no_significant_effect():
    result = explain_source("Fp1", 2, 0.0, size=0.0)
    assert not result.decodes and result.warnings == []


def test_standard_errors_match_effect_deviation_on_noise():
    decoder = make_pipeline(FunctionTransformer(lambda x: x.var(axis=-1)), LogisticRegression(alpha=1e-4))
    training = simulate_source("C3", 10, 0, 0, size=0.0)
    decoder.fit(training.x, training.y)
    tests = (simulate_source("C3", 10, 0, seed, size=0.0).select(slice(16)) for seed in range(1, 61))
    effect, error = np.transpose([eegjax.explain(decoder, test, draws=32).whole for test in tests])
    assert effect.std() == pytest.approx(np.sqrt(np.mean(error**2)), rel=0.3)


def test_low_frequency_eegmmidb_decoder_triggers_frontal_alarm(real_data):
    trials = eegjax.read(real_data / "eegmmidb_trials", resample=16, fmin=0.5)
    features = FunctionTransformer(lambda x: x.reshape(len(x), -1) / x.std(axis=(1, 2))[:, None])
    decoder, held_out = make_pipeline(features, LogisticRegression(alpha=100)), trials.session == "12"
    decoder.fit(trials.x[~held_out], trials.y[~held_out])
    assert "front" in eegjax.explain(decoder, trials.select(held_out), draws=128).alarms


def test_custom_positions_determine_frontal_channels():
    trials = simulate_source("Oz", 10, 2.0, 0)
    decoder = make_pipeline(FunctionTransformer(lambda x: x.var(axis=-1)), LogisticRegression()).fit(trials.x, trials.y)
    positions = {f"a{n}": (0.0, 0.09 if n == 5 else -0.02, 0.05) for n in range(6)}
    renamed = dataclasses.replace(trials, ch_names=tuple(positions), positions=positions)
    assert "front of the head" in eegjax.explain(decoder, renamed).warnings[0]


def test_invalid_arguments_raise_input_error():
    trials = simulate_source("C3", 10, 2.0, 0)
    decoder = make_pipeline(FunctionTransformer(lambda x: x.var(axis=-1)), LogisticRegression())
    decoder.fit(trials.x, np.array(["left", "right"])[trials.y])
    for arguments, message in [((None, trials), "predict_proba"), ((decoder, trials.x), "from_arrays")]:
        with pytest.raises(InputError, match=message):
            eegjax.explain(*arguments)
    with pytest.raises(InputError, match="not among left, right"):
        eegjax.explain(decoder, trials)
