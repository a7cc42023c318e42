import numpy as np
import pytest
from scipy import signal, stats

from eegjax import data
from eegjax.core.errors import InputError


def compute_log_power(trials, channel, low, high):
    frequencies, spectrum = signal.periodogram(trials.pick_channels([channel]).x[:, 0], trials.sfreq, "hann")
    return np.log(spectrum[:, (frequencies >= low) & (frequencies <= high)].mean(axis=1))


MEASURES = {
    "imagery": lambda t: (compute_log_power(t, "C3", 8, 14) - compute_log_power(t, "C4", 8, 14), "left_hand"),
    "ssvep": lambda t: (compute_log_power(t, "Oz", 16.9, 17.1), "17Hz"),
    "p300": lambda t: (t.pick_channels(["Pz"]).x[:, 0, 35:58].mean(axis=1), "target"),
}


@pytest.mark.parametrize("paradigm", MEASURES)
@pytest.mark.parametrize(("effect", "lowest", "highest"), [(1.0, 0.6, 0.97), (0.0, 0.42, 0.58)])
def test_class_effect_has_expected_auc(paradigm, effect, lowest, highest):
    trials = data.simulate(paradigm, n_subjects=3, n_sessions=1, n_trials=120, effect=effect)
    values, label = MEASURES[paradigm](trials)
    inside, outside = values[trials.labels == label], values[trials.labels != label]
    assert lowest < stats.mannwhitneyu(inside, outside).statistic / (len(inside) * len(outside)) < highest


def test_background_has_falling_spectrum_and_spatial_correlation():
    trials = data.simulate(n_subjects=1, n_trials=20)
    assert compute_log_power(trials, "C3", 2, 4).mean() > compute_log_power(trials, "C3", 30, 40).mean() + 2
    near, far = np.corrcoef(np.hstack(trials.pick_channels(["C3", "CP3", "C4"]).x))[0, 1:]
    assert near > 0.6
    assert near > far


def test_seed_determines_trials_for_simulate_and_open_source():
    trials = data.simulate(n_subjects=2, n_trials=4, seed=3)
    source = data.open_source(dataset="simulated", dataset_options="n_subjects=3,n_trials=4,seed=3")
    np.testing.assert_array_equal(source.load("sim2").x, trials.x[trials.subject == "sim2"])
    assert source.load("sim1").simulated
    assert not np.array_equal(trials.x, data.simulate(n_subjects=2, n_trials=4, seed=4).x)


@pytest.mark.parametrize(
    "options", [{"paradigm": "sleep"}, {"n_trials": 0}, {"n_channels": 99}, {"n_trials": 10**9}, {"rate": 1}]
)
def test_invalid_options_are_rejected(options):
    with pytest.raises(InputError):
        data.read(dataset="simulated", dataset_options=options)
