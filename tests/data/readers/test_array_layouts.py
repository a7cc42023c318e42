"""Array layouts of common datasets and toolboxes."""

import itertools

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from eegjax import InputError, data

AXES = ("blocks", "classes", "channels", "times")


def test_axes_option_supports_all_4d_orders(tmp_path, noise):
    x = noise(2, 3, 4, 20)
    for order in itertools.permutations(range(4)):
        savemat(tmp_path / "a.mat", {"eeg": x.transpose(order)})
        trials = data.read(tmp_path / "a.mat", sfreq=100, axes=[AXES[axis] for axis in order])
        np.testing.assert_array_equal(trials.x, x.reshape(6, 4, 20))
        assert (trials.labels.tolist(), trials.run.tolist()) == ([*"123123"], [*"111222"])
    with pytest.raises(InputError, match=r"data.axes=channels,times,classes,blocks"):
        data.read(tmp_path / "a.mat", sfreq=100)


def test_labels_variable_names_class_axis(tmp_path, noise):
    np.savez(tmp_path / "a.npz", data=noise(3, 4, 20, 2), freqs=[8, 9.5, 11], fs=100)
    options = {"axes": "targets,electrodes,samples,trials"}
    assert data.read(tmp_path, **options).labels.tolist() == [*"012012"]
    assert data.read(tmp_path, labels="freqs", **options).labels.tolist() == ["8", "9.5", "11"] * 2


def test_singleton_axis_is_squeezed(tmp_path, noise):
    x = noise(6, 1, 3, 40)
    np.savez(tmp_path / "a.npz", x=x, y=[0, 1] * 3, sfreq=100)
    np.testing.assert_array_equal(data.read(tmp_path).x, x[:, 0])


@pytest.mark.parametrize("layout", ["variables", "counts", "rows", "named rows"])
def test_gtec_layouts_yield_trials_and_labels(tmp_path, noise, layout):
    signal, trig = noise(3, 500), np.zeros(500)
    signal = signal.round() if layout == "counts" else signal
    trig[[100, 300]] = 1, -1
    content = {
        "variables": {"y": signal.T, "trig": trig, "fs": 100},
        "counts": {"y": signal.T.astype(np.int16), "trig": trig, "fs": 100},
        "rows": {"y": np.vstack([np.arange(500) / 100, signal, trig])},
        "named rows": {"y": np.vstack([signal, trig]), "fs": 100, "ch_names": ["a", "b", "c", "Trigger"]},
    }
    savemat(tmp_path / "a.mat", content[layout])
    trials = data.read(tmp_path, tmax=1)
    np.testing.assert_array_equal(trials.x, [signal[:, 100:200], signal[:, 300:400]])
    assert (trials.labels.tolist(), trials.sfreq) == (["1", "-1"], 100)


def test_p300_speller_matches_stored_arrays(real_data):
    path = real_data / "p300_speller/s6.mat"
    trials, content = data.read(path), loadmat(path, simplify_cells=True)["s6"]
    for is_test, rows in enumerate((content["train"], content["test"])):
        onsets = np.flatnonzero(np.diff(rows[9]) > 0) + 1
        split = trials.select(trials.is_test == is_test)
        assert set(split.session) == {"test" if is_test else "train"}
        np.testing.assert_allclose(split.x, [rows[1:9, onset : onset + 205] for onset in onsets], rtol=1e-6)
        assert (split.labels == "target").tolist() == (rows[10, onsets] == 1).tolist()
    assert (trials.sfreq, trials.ch_names[-1]) == (256, "PO8")
    assert len(data.read(path, labels="row 10").class_names) == 12


def write_fieldtrip(path, trials, times, **fields):
    cells = np.empty((2, len(trials)), object)
    for index, pair in enumerate(zip(trials, times, strict=True)):
        cells[0, index], cells[1, index] = pair
    names = np.array(["C3", "C4"], object)
    provenance = {"elec": {"label": np.array([*"abcdef"], object)}, "hdr": {"Fs": 1000, "label": names}}
    savemat(
        path, {"data": {"trial": cells[0], "time": cells[1], "label": names, "fsample": 100, **provenance, **fields}}
    )
    return path


def test_fieldtrip_labels_come_from_trialinfo(tmp_path, noise):
    x, times = noise(6, 2, 30), [np.arange(30) / 100] * 6
    unlabelled = data.read(write_fieldtrip(tmp_path / "a.mat", x, times), require_labels=False)
    assert (unlabelled.class_names, unlabelled.sfreq) == ((), 100)
    table = np.column_stack([np.arange(6), np.linspace(0.3, 0.9, 6), [1, 2] * 3, [7, 7, 7, 8, 8, 8]])
    path = write_fieldtrip(tmp_path / "a.mat", x, times, trialinfo=table)
    assert data.read(path).labels.tolist() == [*"121212"]
    assert data.read(path, labels="4").labels.tolist() == [*"777888"]
    with pytest.raises(InputError, match=r"labels='5' matches no trialinfo column. Allowed: 1, 2, 3, 4\."):
        data.read(path, labels="5")


def test_fieldtrip_trials_are_cropped_to_common_span(tmp_path, noise):
    x, time = noise(2, 2, 30), np.arange(-10, 20) / 100
    path = write_fieldtrip(tmp_path / "a.mat", [x[0, :, 5:], x[1, :, :28]], [time[5:], time[:28]], trialinfo=[1, 2])
    trials = data.read(path)
    np.testing.assert_array_equal(trials.x, x[..., 5:28])
    assert trials.tmin == pytest.approx(-0.05)
