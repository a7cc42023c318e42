"""Real recordings, compared with the output of MNE and other reference readers."""

import mne
import numpy as np
import pandas as pd
import pytest
import pyxdf
from scipy.io import loadmat

from eegjax import data
from eegjax.core.errors import InputError

GDF = "formats/record-[2012.07.06-19.02.16].gdf"
FIF = "ssvep_exo/subject01/record-[2012.07.06-19.02.16]_raw.fif"


def assert_matches_mne(path):
    raw = mne.io.read_raw(path, preload=True, verbose="error")
    if path.suffix == ".fif":
        events, ids = mne.read_events(str(path).replace("_raw", "-eve")), {}
    elif path.suffix == ".bdf":
        events, ids = mne.find_events(raw, verbose="error"), {}
    else:
        events, ids = mne.events_from_annotations(raw, regexp="(?!RECORD|Sync)", verbose="error")
    trials = data.read(path, tmin=0, tmax=0.25)
    length = trials.x.shape[-1]
    events = events[events[:, 0] + length <= raw.n_times]
    signal = raw.get_data()[[[name.rstrip(".") for name in raw.ch_names].index(name) for name in trials.ch_names]]
    np.testing.assert_allclose(trials.x, [1e6 * signal[:, s : s + length] for s in events[:, 0]], rtol=1e-6, atol=1e-9)
    names = {code: name for name, code in ids.items()}
    assert trials.labels.tolist() == [names.get(code, str(code)) for code in events[:, 2]]
    assert trials.sfreq == raw.info["sfreq"]


@pytest.mark.parametrize(
    "pattern", ["formats/*.?df", "formats/*.vhdr", "formats/*raw*.set", "eegmmidb/*/*", "ssvep_exo/*/*_raw.fif"]
)
def test_samples_and_event_onsets_match_mne(real_data, pattern):
    paths = [path for path in real_data.glob(pattern) if path.suffix != ".xdf"]
    assert paths
    for path in paths:
        assert_matches_mne(path)


def test_epoched_eeglab_is_labelled_by_time_locking_event(real_data):
    path = real_data / "formats/test_epochs_onefile.set"
    epochs, trials = mne.read_epochs_eeglab(path, verbose="error"), data.read(path)
    np.testing.assert_allclose(trials.x, epochs.get_data() * 1e6, rtol=1e-6)
    stored = loadmat(path, simplify_cells=True)["EEG"]["epoch"]
    at_zero = [np.atleast_1d(e["eventtype"])[np.atleast_1d(e["eventlatency"]) == 0][0] for e in stored]
    assert (trials.labels.tolist(), trials.tmin) == (at_zero, epochs.tmin)


def test_xdf_matches_pyxdf(real_data, tmp_path):
    path = real_data / "formats/switch_example.xdf"
    streams = {stream["info"]["type"][0]: stream for stream in pyxdf.load_xdf(str(path))[0]}
    eeg, markers = streams["EEG"], streams["LSL_Marker_Strings"]
    starts = [np.abs(eeg["time_stamps"] - time).argmin() for time in markers["time_stamps"]]
    trials = data.read(path, tmax=0.5)
    np.testing.assert_array_equal(trials.x, [eeg["time_series"][start : start + 128].T for start in starts])
    assert trials.labels.tolist() == [label for (label,) in markers["time_series"]]
    assert data.read(path, tmax=0.5, events='{"switch,3,0,2": "a"}').class_names == ("a",)
    assert "ping" in data.read(path, tmax=0.1, labels="PythonResponse").class_names
    (tmp_path / "partial.xdf").write_bytes(path.read_bytes()[:1_000_000])
    truncated = data.read(tmp_path / "partial.xdf", tmax=0.5)
    assert 0 < len(truncated) < len(trials)
    assert truncated.labels.tolist() == trials.labels.tolist()[: len(truncated)]
    np.testing.assert_allclose(truncated.onset, trials.onset[: len(truncated)], atol=1.1 / 256)
    assert "is truncated" in " ".join(truncated.notes)


def test_gdf_and_fif_of_same_recording_match(real_data):
    fif = data.read(real_data / FIF, tmin=0, tmax=5)
    cues = {"tmin": 0.5 + 1 / 256, "tmax": 5.5 + 1 / 256, "events": "33024=1,33025=2,33026=3,33027=4"}
    gdf = data.read(real_data / GDF, **cues)
    np.testing.assert_allclose(gdf.x * 1e6, fif.x, rtol=1e-5)
    np.testing.assert_array_equal(gdf.labels, fif.labels)
    assert "implausible" in gdf.notes[0]
    np.testing.assert_allclose(data.read(real_data / GDF, unit="V", **cues).x, fif.x, rtol=1e-5)


def test_duplicated_session_has_equal_digests_after_filtering(real_data):
    source = data.open_source(real_data / "ssvep_exo", tmax=5, fmin=1, fmax=45, max_sfreq=128)
    third, seventh = source.load("subject03"), source.load("subject07")
    copied = np.isin(data.trial_digests(seventh.x), data.trial_digests(third.x))
    np.testing.assert_array_equal(copied, seventh.session == "record-[2012.07.11-15.33.08]")
    assert copied.sum() == 32


def test_eegmmidb_codes_of_different_classes_are_not_merged(real_data):
    directory, options = real_data / "eegmmidb", {"subjects": 1, "channels": "C3,C4"}
    mixed = data.read(directory, events="T1,T2", **options)
    assert set(mixed.labels[mixed.run == "R06"]) == {"both_fists", "both_feet"}
    assert set(mixed.labels[mixed.run == "R08"]) == {"left_fist", "right_fist"}
    with pytest.raises(InputError, match=r"T1 means both_fists, left_fist.*runs=4,8,12"):
        data.read(directory, events="T1=left,T2=right", **options)
    by_run = data.read(directory, events="T1=left,T2=right", runs="4,8,12", **options)
    by_class = data.read(directory, events="left_fist=left,right_fist=right", **options)
    np.testing.assert_array_equal(by_run.x, by_class.x)
    assert (len(by_run), by_run.labels.tolist()) == (45, by_class.labels.tolist())


def test_headset_text_files_match_pandas_and_numpy(real_data):
    path = min((real_data / "muse_p300/subject1/session2").iterdir())
    table, trials = pd.read_csv(path).to_numpy(), data.read(path, tmax=0.5)
    starts = np.flatnonzero(table[:-127, -1])
    np.testing.assert_allclose(trials.x, [table[start : start + 128, 1:5].T for start in starts], rtol=1e-6)
    np.testing.assert_array_equal(trials.y + 1, table[starts, -1])
    assert (trials.sfreq, trials.unit, trials.subject[0], trials.session[0]) == (256, "uV", "subject1", "session2")

    path = real_data / "formats/openbci_v6_first5000.txt"
    trials = data.read(path, tmax=20, require_labels=False)
    np.testing.assert_allclose(
        trials.x[0], np.loadtxt(path, delimiter=",", skiprows=5, usecols=range(1, 9)).T, rtol=1e-6
    )


def test_nonstandard_axis_orders_are_transposed(real_data):
    trials = data.read(real_data / "bci_iv_2b", sfreq=250, subjects=3)
    stored = loadmat(real_data / "bci_iv_2b/B0305E.mat")
    np.testing.assert_allclose(trials.x[trials.session == "05E"], stored["data"].T, rtol=1e-6)
    np.testing.assert_array_equal(trials.y[-120:] + 1, stored["label"].ravel())
    assert trials.is_test.sum() == 240
    stored = np.load(real_data / "ssvep_dry/SampleData_S01_4class.npy")
    np.testing.assert_allclose(data.read(real_data / "ssvep_dry", sfreq=500).x, stored.transpose(0, 2, 1), rtol=1e-6)


@pytest.mark.parametrize(
    ("directory", "options", "expected"),
    [
        ("ssvep_exo", {}, ["Recordings: 17", "32 trial(s) are duplicates of trials in subject03"]),
        ("bci_iv_2b", {"sfreq": 250}, ["Recordings: 25", "1200 are the given test set"]),
        ("eegmmidb", {}, ["Recordings: 12", "T0 (180)", "both_feet (24)"]),
        ("muse_p300", {}, ["Recordings: 11", "256 Hz", "Right AUX", "overlap"]),
        ("ssvep_dry", {"sfreq": 500}, ["Channels: 9", "Trials: 36"]),
        ("formats", {}, ["Recordings: 9", "rates differ", "channels differ", "implausible"]),
    ],
)
def test_inspect_reports_on_all_real_datasets(real_data, directory, options, expected):
    report = " ".join(data.inspect(real_data / directory, **options).split())
    assert [text for text in expected if text not in report] == []
