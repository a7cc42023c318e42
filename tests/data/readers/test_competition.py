"""BCI competition layouts, read by path and through the dataset builders."""

import shutil

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from eegjax import data
from eegjax.core.errors import InputError

NAMES_2A = [f"EEG-{index}" for index in range(22)] + ["EOG-left", "EOG-central", "EOG-right"]
NAMES_2B = ["EEG:C3", "EEG:Cz", "EEG:C4", "EOG:ch01", "EOG:ch02", "EOG:ch03"]
CLASSES = ["left_hand", "right_hand", "feet", "tongue"]
STARTS = [200, 2200, 4500, 6500]


@pytest.fixture
def write_cued_gdf(write_gdf, noise):
    """Return a writer of two runs of two trials, the third rejected. The writer returns the trials in microvolts."""

    def write_file(path, names, cues, delay):
        digital = (100 * noise(len(names), 8500)).round()
        digital[:, 4200:4300] = -32768
        events = [(0, 32766), (4300, 32766), (STARTS[2], 1023), (50, 1072)]
        events += [(start, 768) for start in STARTS] + [(s + delay, cue) for s, cue in zip(STARTS, cues, strict=True)]
        write_gdf(path, digital, names, events)
        return np.stack([digital[:-3, start + delay :][:, :1000] / 100 for start in STARTS])

    return write_file


def test_2a_gdf_uses_label_file(tmp_path, write_cued_gdf):
    train = write_cued_gdf(tmp_path / "A01T.gdf", NAMES_2A, [769, 770, 771, 772], 500)
    test = write_cued_gdf(tmp_path / "A01E.gdf", NAMES_2A, [783] * 4, 500)
    with pytest.raises(InputError, match=r"A01E.gdf.*A01E.mat"):
        data.read(tmp_path, dataset="bci_iv_2a")
    assert len(data.read(tmp_path / "A01E.gdf", require_labels=False)) == 4
    savemat(tmp_path / "A01E.mat", {"classlabel": [[4], [3], [2], [1]]})
    trials = data.read(tmp_path, dataset="bci_iv_2a")
    np.testing.assert_allclose(trials.x, [*train, *test], atol=1e-3)
    assert trials.labels.tolist() == CLASSES + CLASSES[::-1]
    assert trials.is_test.tolist() == [False] * 4 + [True] * 4
    assert (trials.session[::4].tolist(), trials.run[:4].tolist()) == (["1T", "2E"], ["1", "1", "2", "2"])
    assert (trials.ch_names[7], len(trials.ch_names)) == ("C3", 22)
    assert "2 trial(s) are marked as rejected and were kept" in " ".join(trials.notes)
    assert data.read(tmp_path, rejected="drop").labels.tolist() == ["769", "770", "772", "772", "771", "769"]
    assert data.read(tmp_path, events="feet,772=tongue").class_names == ("feet", "tongue")


def test_padding_between_runs_causes_no_filter_ringing(tmp_path, write_cued_gdf):
    write_cued_gdf(tmp_path / "A01T.gdf", NAMES_2A, [769] * 4, 500)
    assert np.abs(data.read(tmp_path, tmin=-2.7, tmax=5.9, fmin=0.3, fmax=2).x).max() < 10


def test_official_label_file_requires_288_cues(tmp_path, write_gdf, write_cued_gdf, real_data):
    shutil.copytree(real_data / "bci_iv_2a_labels", tmp_path / "true_labels")
    write_cued_gdf(tmp_path / "A01E.gdf", NAMES_2A, [783] * 4, 500)
    with pytest.raises(InputError, match=r"Expected 4 labels in A01E.mat, one per cue; got 288"):
        data.read(tmp_path)
    events = [(20 * trial + offset, code) for trial in range(288) for offset, code in ((0, 768), (5, 783))]
    write_gdf(tmp_path / "A01E.gdf", np.ones((25, 6000)), NAMES_2A, events)
    official = loadmat(real_data / "bci_iv_2a_labels" / "A01E.mat")["classlabel"].ravel()
    np.testing.assert_array_equal(data.read(tmp_path, tmax=0.04).y + 1, official)


def test_2b_gdf_uses_label_file(tmp_path, write_cued_gdf):
    train = write_cued_gdf(tmp_path / "B0203T.gdf", NAMES_2B, [769, 770] * 2, 750)
    test = write_cued_gdf(tmp_path / "B0204E.gdf", NAMES_2B, [783] * 4, 750)
    savemat(tmp_path / "B0204E.mat", {"classlabel": [2, 2, 1, 1]})
    trials = data.read(tmp_path, dataset="bci_iv_2b")
    np.testing.assert_allclose(trials.x, [*train, *test], atol=1e-3)
    assert (trials.y.tolist(), trials.ch_names) == ([0, 1, 0, 1, 1, 1, 0, 0], ("C3", "Cz", "C4"))


@pytest.mark.parametrize(
    ("dataset", "letter", "n_channels", "delay", "sessions"),
    [("bci_iv_2a", "A", 25, 500, ["1T", "1T", "2E", "2E"]), ("bci_iv_2b", "B", 6, 750, ["01T", "02T", "04E", "05E"])],
)
def test_bnci_files_yield_sessions_and_test_split(tmp_path, noise, dataset, letter, n_channels, delay, sessions):
    signal = noise(4000, n_channels)
    classes = np.array(["left hand", "right hand"], object)
    run = {"X": signal, "trial": [[1], [2001]], "y": [[2], [1]], "fs": 250, "classes": classes, "artifacts": [[0], [1]]}
    calibration = {**run, "trial": [], "y": [], "artifacts": []}
    for part in "TE":
        savemat(tmp_path / f"{letter}03{part}.mat", {"data": np.array([calibration, run, run], object)})
    trials = data.read(tmp_path, dataset=dataset, rejected="drop")
    np.testing.assert_array_equal(trials.x, [signal[delay : delay + 1000, :-3].T] * 4)
    assert (trials.session.tolist(), set(trials.labels)) == (sessions, {"right_hand"})
    assert trials.is_test.tolist() == [False, False, True, True]


def test_npy_course_copy_yields_subjects_and_split(tmp_path, noise):
    x = noise(6, 25, 1000)
    for part, rows in (("train_valid", slice(0, 4)), ("test", slice(4, 6))):
        np.save(tmp_path / f"X_{part}.npy", x[rows])
        np.save(tmp_path / f"y_{part}.npy", np.array([769, 770, 771, 772, 769, 770])[rows])
        np.save(tmp_path / f"person_{part}.npy", np.array([[0.0], [1.0]] * 3)[rows])
    for options in ({}, {"dataset": "bci_iv_2a"}):
        source = data.open_source(tmp_path, **options)
        trials = source.load("1")
        assert (source.subjects, trials.sfreq) == (("0", "1"), 250)
        np.testing.assert_array_equal(trials.x[~trials.is_test], x[[1, 3], :22])
        np.testing.assert_array_equal(trials.x[trials.is_test], x[[5], :22])
        assert "do not compare" in " ".join(trials.notes)


def test_mat_course_copy_drops_nan_trials(tmp_path, noise, write_mat73):
    image = noise(4, 25, 1000)
    image[1, 3, 9] = image[2, 24, 9] = np.nan
    write_mat73(tmp_path / "A01T_slice.mat", image=image.T, type=np.array([[769, 770, 771, 772, 0, 0]]).T)
    trials = data.read(tmp_path, dataset="bci_iv_2a")
    np.testing.assert_array_equal(trials.x, image[[0, 2, 3], :22])
    assert trials.labels.tolist() == ["left_hand", "feet", "tongue"]
    assert "1 trial(s) hold NaN and were dropped" in " ".join(trials.notes)


def test_iva_test_trials_require_label_file(tmp_path, noise):
    with pytest.raises(InputError, match=r"manually.*data_set_IVa_aa.mat"):
        data.read(dataset="bci_iii_iva")
    counts, starts = (10 * noise(2000, 3)).astype(np.int16), [0, 500, 1000, 1500]
    markers = {"pos": np.add(starts, 1), "y": [1, 2, np.nan, np.nan], "className": np.array(["right", "foot"], object)}
    info = {"fs": 100, "clab": np.array(["C3", "Cz", "C4"], object)}
    savemat(tmp_path / "data_set_IVa_al.mat", {"cnt": counts, "mrk": markers, "nfo": info})
    unlabelled = data.read(tmp_path, dataset="bci_iii_iva")
    assert (len(unlabelled), unlabelled.is_test) == (2, None)
    assert "true_labels_al.mat" in " ".join(unlabelled.notes)
    savemat(tmp_path / "true_labels_al.mat", {"true_y": [1, 2, 2, 1], "test_idx": [3, 4]})
    trials = data.read(tmp_path, dataset="bci_iii_iva")
    np.testing.assert_allclose(trials.x, [counts[start : start + 350].T * 0.1 for start in starts], rtol=1e-6)
    assert trials.labels.tolist() == ["right", "foot", "foot", "right"]
    assert (trials.is_test.tolist(), set(trials.subject)) == ([False, False, True, True], {"al"})
