from dataclasses import replace

import numpy as np
import pytest

from eegjax import InputError, data
from eegjax.classical import DECODERS
from eegjax.decoding import Recipe
from eegjax.decoding.fitting import fit_predictor
from eegjax.decoding.single import PARADIGM_BY_DECODER, choose_decoder
from eegjax.training import Runtime
from tests.spellers import FREQUENCIES_HZ, simulate_speller


def compute_accuracy(choice, train, test):
    predictor = fit_predictor(choice.apply_to_recipe(Recipe()), train, seed=0, runtime=Runtime())
    return np.mean(predictor.predict_proba(test.x).argmax(axis=1) == test.y)


def simulate_bursts(frequency, during, seed):
    """Return 4 s of noise. Within `during`, each class oscillates on its channel; outside it, both channels do."""
    rng, times, y = np.random.default_rng(seed), np.arange(512) / 128, np.arange(40) % 2
    x = rng.normal(size=(40, 3, 512))
    wave = np.sin(2 * np.pi * (rng.uniform(frequency - 2, frequency + 2, (40, 1)) * times + rng.random((40, 1))))
    inside = (during[0] <= times) & (times < during[1])
    x[np.arange(40), y] += 0.6 * wave * inside
    x[:, :2] += rng.lognormal(0, 0.8, (40, 2, 1)) * wave[:, None] * ~inside
    return data.from_arrays(x, y, 128.0)


@pytest.mark.parametrize("paradigm", ["imagery", "ssvep", "p300"])
def test_detects_paradigm_and_decodes_next_session(paradigm):
    trials = data.simulate(paradigm, n_subjects=1, n_trials=45, n_channels=4, effect=8.0 if paradigm == "p300" else 3.0)
    train, test = (trials.select(trials.session == session) for session in "12")
    choice = choose_decoder(train)
    assert choice.paradigm == PARADIGM_BY_DECODER[choice.model["name"]] == paradigm
    assert compute_accuracy(choice, train, test) > 0.85
    np.testing.assert_allclose(choice.details["frequencies"], [9, 13, 17] if paradigm == "ssvep" else [], atol=0.2)


@pytest.mark.parametrize(("per_class", "options"), [(1, {}), (1, {"frequencies": FREQUENCIES_HZ}), (3, {}), (6, {})])
def test_detects_speller_for_any_trial_count(per_class, options):
    train = simulate_speller(per_class)
    choice = choose_decoder(train, options)
    assert choice.paradigm == "speller"
    assert compute_accuracy(choice, train, simulate_speller(5, seed=1)) > 0.9


def test_selects_gamma_band():
    choice = choose_decoder(simulate_bursts(41, (0, 4), seed=0))
    assert (choice.paradigm, choice.details["band"]) == ("imagery", [30, 45])
    assert compute_accuracy(choice, simulate_bursts(41, (0, 4), seed=0), simulate_bursts(41, (0, 4), seed=1)) > 0.9


def test_excludes_high_amplitude_pre_event_window():
    trials = data.simulate("ssvep", n_subjects=1, n_sessions=1, n_trials=30, n_channels=4, duration=2.0, effect=3.0)
    high_amplitude = np.random.default_rng(0).normal(0, 100, trials.x.shape).astype(np.float32)
    choice = choose_decoder(
        replace(trials, x=np.concatenate([high_amplitude, trials.x], -1), tmin=-2.0), {"paradigm": "ssvep"}
    )
    assert choice.details["window"] == [0, 2]
    assert choice.preprocess == [{"name": "window", "tmin": 2, "tmax": 4}]


def test_selects_half_window_with_ssvep():
    trials = data.simulate("ssvep", n_subjects=1, n_sessions=1, n_trials=45, n_channels=4, duration=2.0, effect=3.0)
    unrelated = np.random.default_rng(0).permutation(trials.x)
    choice = choose_decoder(replace(trials, x=np.concatenate([unrelated, trials.x], -1)), {"paradigm": "ssvep"})
    assert choice.details["window"] == [2, 4]


def test_noise_reports_found_nothing():
    assert choose_decoder(simulate_bursts(11, (0, 0), seed=0)).details["found_nothing"]


def test_every_decoder_has_paradigm():
    assert PARADIGM_BY_DECODER.keys() == DECODERS.keys()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"paradgm": "ssvep"}, "'paradigm'"), ({"frequencies": [90]}, "half the"), ({"network": "no"}, "True or False")],
)
def test_rejects_invalid_option(options, message):
    with pytest.raises(InputError, match=message):
        choose_decoder(simulate_bursts(11, (0, 4), seed=0), options)
