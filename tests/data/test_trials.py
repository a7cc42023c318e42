import dataclasses
import json

import mne
import numpy as np
import pytest

from eegjax import data
from eegjax.core.errors import InputError


@pytest.mark.parametrize(
    ("y", "names", "codes"),
    [
        ([10, 2, -1, 2], ("-1", "2", "10"), [2, 1, 0, 1]),
        ([1.0, 2.5, np.nan, 1.0], ("1", "2.5"), [0, 1, -1, 0]),
        (["s10", "s2", "Ärmel", "s2"], ("s2", "s10", "Ärmel"), [1, 0, 2, 0]),
        (None, (), [-1] * 4),
    ],
)
def test_labels_are_encoded_in_natural_order(noise, y, names, codes):
    trials = data.from_arrays(noise(4, 2, 8), y, 100)
    assert (trials.class_names, trials.y.tolist()) == (names, codes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": np.zeros((4, 8))}, "shape"),
        ({"x": np.full((4, 2, 8), np.nan)}, "NaN"),
        ({"x": np.full((4, 2, 8), "a")}, "real numbers"),
        ({"y": [1, 2]}, "one label for each of the 4"),
        ({"sfreq": 0}, "sfreq"),
        ({"ch_names": ["a"]}, "ch_names"),
        ({"subject": [1, 2]}, "subject has 2 values"),
    ],
)
def test_from_arrays_rejects_invalid_input(noise, change, message):
    with pytest.raises(InputError, match=message):
        data.from_arrays(**{"x": noise(4, 2, 8), "y": [1, 2, 1, 2], "sfreq": 100, **change})


def test_concatenate_matches_channels_by_name_and_merges_classes(noise):
    first = data.from_arrays(noise(2, 2, 8), ["b", "c"], 100, ["C3", "C4"])
    second = data.from_arrays(noise(2, 2, 8), ["a", "c"], 100, ["EEG c4-REF", "C3.."])
    both = data.concatenate([first, second])
    assert both.labels.tolist() == ["b", "c", "a", "c"]
    np.testing.assert_array_equal(both.x[2:], second.x[:, ::-1])
    assert first.with_classes(["a", "b", "c"]).y.tolist() == [1, 2]
    with pytest.raises(InputError, match="Missing channels: Cz, Pz"):
        both.pick_channels(["C3", "Cz", "Pz"])
    with pytest.raises(InputError, match="labels b"):
        first.with_classes(["c"])


def test_digests_are_equal_only_for_identical_trials(noise):
    x = noise(4, 2, 8)
    x[0, 0, 0] = 0.0
    x[2] = x[3] = x[0]
    x[2, 0, 0] = -0.0
    x[3, 1, 7] = np.nextafter(x[3, 1, 7], np.float32(99))
    digests = data.trial_digests(x)
    assert digests[0] == digests[2]
    assert len(set(digests)) == 3


def test_comma_separated_options_equal_lists_and_round_trip_through_json():
    options = data.ReadOptions(
        channels="C3, Cz", events="T1=left,T2", dataset_options="paradigm=ssvep,n_trials=3", fmin=0
    )
    assert options == data.ReadOptions(
        channels=["C3", "Cz"], events={"T1": "left", "T2": "T2"}, dataset_options={"paradigm": "ssvep", "n_trials": 3}
    )
    assert data.ReadOptions(**json.loads(json.dumps(options.given()))) == options
    assert set(data.OPTION_TYPES) == {field.name for field in dataclasses.fields(data.ReadOptions)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tmaks": 1}, "Did you mean 'tmax'"),
        ({"tmin": 2, "tmax": 1}, "later than tmin"),
        ({"fmin": 30, "fmax": 8}, "above fmin"),
        ({"tmax": float("inf")}, "finite"),
        ({"unit": "furlong"}, "uV"),
        ({"events": "a=1,a=2"}, "once"),
        ({"subject_pattern": "("}, "regular expression"),
        ({"axes": "times,times"}, "axes"),
        ({"encoding": "klingon"}, "encoding"),
        ({"dataset": "bci_iv_2c"}, "Did you mean"),
        ({}, "data.path"),
    ],
)
def test_invalid_options_are_rejected(options, message):
    with pytest.raises(InputError, match=message):
        data.read(**options)


@pytest.mark.parametrize("name", ["a.npz", "a-epo.fif"])
@pytest.mark.parametrize("unit", ["uV", None])
@pytest.mark.parametrize("labels", [[7, 0, 7], [-1, 1, 1], ["a;b", "c:d/é", ""], ["01", "1", "1"]])
def test_write_and_read_round_trip(tmp_path, noise, name, unit, labels):
    trials = dataclasses.replace(data.from_arrays(noise(3, 2, 20), labels, 100, ["C3", "C4"]), unit=unit, tmin=0.5)
    data.write(tmp_path / name, trials)
    loaded = data.read(tmp_path / name, require_labels=False)
    np.testing.assert_allclose(loaded.x, trials.x, rtol=1e-6)
    assert loaded.labels.tolist() == trials.labels.tolist()
    assert (loaded.unit, loaded.tmin, loaded.ch_names, loaded.simulated) == (unit, 0.5, ("C3", "C4"), False)


@pytest.mark.parametrize("name", ["a.npz", "a-epo.fif"])
@pytest.mark.parametrize(("simulated", "options"), [(True, {}), (False, {"synthetic": True})])
def test_synthetic_flag_is_stored(tmp_path, noise, name, simulated, options):
    trials = dataclasses.replace(data.from_arrays(noise(2, 2, 20), [1, 2], 100), simulated=simulated)
    data.write(tmp_path / name, trials, **options)
    assert data.read(tmp_path / name).simulated


def test_mne_reads_written_epochs_in_volts(tmp_path):
    trials = data.simulate(n_subjects=1, n_sessions=1, n_trials=4)
    data.write(tmp_path / "a-epo.fif", trials)
    epochs = mne.read_epochs(tmp_path / "a-epo.fif", verbose="error")
    np.testing.assert_allclose(epochs["left_hand"].get_data(), trials.x[trials.y == 0] * 1e-6, rtol=1e-5)
    with pytest.raises(InputError, match="npz"):
        data.write(tmp_path / "a.csv", trials)


def test_full_width_labels_trigger_similar_class_note():
    trials = data.from_arrays(np.ones((3, 1, 8)), ["left", "\uff4c\uff45\uff46\uff54", "right"], 100)
    assert "'left', '\uff4c\uff45\uff46\uff54' differ only" in " ".join(trials.notes)
