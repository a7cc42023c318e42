import dataclasses
import tracemalloc
from pathlib import Path

import mne
import numpy as np
import pytest

from eegjax import data
from eegjax.core.errors import InputError
from eegjax.data.entities import parse_path_entities


@pytest.mark.parametrize(
    "expected",
    [
        {"B0101T.mat": ("B01", "01T", "1", False), "b0104e.MAT": ("B01", "04E", "1", True)},
        {"A01T.gdf": ("A01", "1T", "1", False), "A01E.gdf": ("A01", "2E", "1", True)},
        {"S001/S001R04.edf": ("S001", "1", "R04", None), "S001/S001R08.edf": ("S001", "1", "R08", None)},
        {"subject1/session2/a.csv": ("subject1", "session2", "a", None)},
        {"sub-01/ses-b/eeg/sub-01_ses-b_task-p300_run-2_eeg.edf": ("01", "b", "2", None)},
        {"anna/mon/1.csv": ("anna", "mon", "1", None), "ben/x_raw.fif": ("ben", "1", "x", None)},
        {
            "anna/a.csv": ("anna", "a", "a", None),
            "anna/b.csv": ("anna", "b", "b", None),
            "ben/a.csv": ("ben", "1", "a", None),
        },
        {"data/anna/eeg/a.csv": ("anna", "1", "a", None), "data/ben/eeg/a.csv": ("ben", "1", "a", None)},
        {"p300 (1).csv": ("1", "p300 (1)", "p300 (1)", None), "steps2.csv": ("1", "steps2", "steps2", None)},
        {"P01_day1.edf": ("P01", "day1", "P01_day1", None), "p01_day2.edf": ("P01", "day2", "p01_day2", None)},
        {"train/s1.npz": ("s1", "s1", "s1", False), "test/s1.npz": ("s1", "s1", "s1", True)},
        {"train.npz": ("1", "train", "train", False), "test.npz": ("1", "test", "test", True)},
        {"anna_day1.edf": ("anna", "day1", "anna_day1", None), "ben_day1.edf": ("ben", "day1", "ben_day1", None)},
    ],
)
def test_entities_are_parsed_from_paths(expected):
    root = Path("/study")
    all_entities = parse_path_entities(root, [root / name for name in expected], data.ReadOptions())
    assert [dataclasses.astuple(entities) for entities in all_entities] == list(expected.values())


def save_raw(raw, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    raw.save(path, verbose="error")


def test_patterns_override_path_parsing(tmp_path, make_raw):
    for name in ("anna+pre", "anna+post", "ben+pre"):
        save_raw(make_raw(), tmp_path / f"{name}_raw.fif")
    assert "name no subject" in data.read(tmp_path).notes[0]
    source = data.open_source(tmp_path, subject_pattern=r"^(\w+)\+", session_pattern="pre|post")
    assert source.subjects == ("anna", "ben")
    assert set(source.load("anna").session) == {"pre", "post"}
    assert len(data.read(tmp_path, files="*+pre")) == 8
    with pytest.raises(InputError, match="does not match 'ben"):
        data.read(tmp_path, subject_pattern="anna")


def test_unrelated_files_and_special_characters_do_not_affect_trials(tmp_path, make_raw):
    raw = make_raw()
    save_raw(raw, tmp_path / "Subject 1" / "take [1] (é)_raw.fif")
    (tmp_path / "Subject 1" / "take [1] (é)_raw.fif").rename(tmp_path / "Subject 1" / "take [1] (é).FIF")
    unrelated_files = {
        ".DS_Store": "\0\0\1Bud1",
        "Subject 1/._take.fif": "\0\5",
        "__MACOSX/a.edf": "x",
        "Thumbs.db": "x",
        "README.txt": "About",
        "notes.txt": "Cap slipped at 10, 20 min.\nTired.\n",
        "empty.txt": "",
        "ages.csv": "name,age\nanna,31\nben,28\n",
        "runs/a/config.json": "{}",
        "runs/a/results.csv": "arm\n",
        "runs/a/arrays.npz": "x",
    }
    for name, text in unrelated_files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    (tmp_path / "loop").symlink_to(tmp_path)
    trials = data.read(tmp_path)
    np.testing.assert_allclose(trials.x, data.read(raw).x, rtol=1e-6)
    assert set(trials.subject) == {"Subject 1"}
    assert "ages.csv" in trials.notes[0]


def test_incompatible_recordings_error_names_option(tmp_path, make_raw):
    save_raw(make_raw(), tmp_path / "s1_raw.fif")
    save_raw(make_raw(("c4", "C3", "Pz"), sfreq=200), tmp_path / "s2_raw.fif")
    with pytest.raises(InputError, match=r"100 Hz in s1_raw.fif, 200 Hz in s2_raw.fif.*resample=100"):
        data.open_source(tmp_path).load("s2")
    with pytest.raises(InputError, match=r"Cz, Pz are in only one.*share C3, C4"):
        data.read(tmp_path, resample=100)
    assert data.read(tmp_path, resample=100, channels="C3,C4").x.shape == (8, 2, 200)


def test_trial_length_is_independent_of_load_order(tmp_path, make_raw):
    save_raw(make_raw(duration=2), tmp_path / "s1_raw.fif")
    save_raw(make_raw(duration=3), tmp_path / "s2_raw.fif")
    assert data.open_source(tmp_path).load("s2").duration == 2


def test_requested_event_must_exist_in_at_least_one_subject(tmp_path, make_raw):
    save_raw(make_raw(), tmp_path / "s1_raw.fif")
    save_raw(make_raw().set_annotations(mne.Annotations([1, 5], 2, ["left", "feet"])), tmp_path / "s2_raw.fif")
    assert data.open_source(tmp_path, events="left,feet").load("s1").class_names == ("left",)
    with pytest.raises(InputError, match=r"no event fete. It has left, right"):
        data.open_source(tmp_path, events="left,fete").load("s1")
    with pytest.raises(InputError, match="no subject 3"):
        data.open_source(tmp_path, subjects="1,3")


def test_test_path_sets_is_test(tmp_path, noise):
    for name, count in (("s4.npz", 6), ("later.npz", 2)):
        np.savez(tmp_path / name, x=noise(count, 2, 9), y=np.arange(count) % 2, sfreq=100)
    trials = data.read(tmp_path / "s4.npz", test_path=tmp_path / "later.npz")
    assert trials.is_test.tolist() == [False] * 6 + [True] * 2
    assert set(trials.subject) == {"s4"}


def test_bids_sidecars_set_events_and_channels(tmp_path, make_raw):
    (tmp_path / "dataset_description.json").write_text("{}")
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-01\t30\n")
    events = "onset\tduration\ttrial_type\tvalue\n1.5\t1\tgo\t7\n3\tn/a\tn/a\t0\n5\t1\tstop\t8\n"
    events += "9\t1\tgo\t7\n9.5\t0.1\tBAD_blink\t9\n"
    (tmp_path / "task-a_events.tsv").write_text(events, "utf-8-sig")
    raw = make_raw()
    for directory in ("sub-01/ses-1", "sub-01/ses-2", "sub-02/ses-1", "derivatives/sub-09/ses-1"):
        prefix = tmp_path / directory / "eeg" / ("_".join(directory.split("/")[-2:]) + "_task-a")
        prefix.parent.mkdir(parents=True)
        raw.export(f"{prefix}_eeg.edf", verbose="error")
        Path(f"{prefix}_channels.tsv").write_text("name\ttype\tstatus\nC3\tEEG\tgood\nCz\tMISC\tgood\nC4\tEEG\tbad\n")
    Path(tmp_path, "sub-02/ses-1/eeg/sub-02_ses-1_task-a_events.tsv").write_text(
        "onset\tduration\ttrial_type\n4\t1\tstop\n"
    )
    trials = data.read(tmp_path)
    assert list(zip(trials.subject, trials.session, trials.labels, strict=True)) == [
        ("01", "1", "go"), ("01", "1", "stop"), ("01", "2", "go"), ("01", "2", "stop"), ("02", "1", "stop"),
    ]  # fmt: skip
    np.testing.assert_allclose(trials.x[0], raw.get_data()[:1, 150:250] * 1e6, atol=0.01)
    assert data.read(tmp_path, subjects="sub-01", sessions=2, events="7=yes").labels.tolist() == ["yes"]


def test_peak_memory_is_bounded_by_one_recording(tmp_path):
    info = mne.create_info(32, 1000.0, "eeg")
    raw = mne.io.RawArray(np.zeros((32, 300_000)), info, verbose="error")
    save_raw(raw.set_annotations(mne.Annotations(np.arange(0, 300, 4), 4, "a")), tmp_path / "s1_raw.fif")
    for number in (2, 3, 4):
        (tmp_path / f"s{number}_raw.fif").hardlink_to(tmp_path / "s1_raw.fif")
    data.read(tmp_path, subjects=1, tmax=0.1, resample=250)  # Imports allocate too.
    tracemalloc.start()
    trials = data.read(tmp_path, fmin=1, resample=250)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * trials.x.nbytes + 4 * 32 * 300_000
