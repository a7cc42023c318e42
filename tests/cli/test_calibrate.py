"""`--mode=pretrain` and `--mode=calibrate`, and the use of a population by the other modes."""

import contextlib
import io
import json
import shutil

import mne
import numpy as np
import pytest

import eegjax
from eegjax import cli
from eegjax.cli import pretrain

READ_FLAGS = ["--config.data.tmin=0.25", "--config.data.tmax=1", "--config.data.events=S1=left,S2=right"]


def run_command(*arguments):
    output, error = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(error):
        status = cli.main([str(argument) for argument in arguments])
    return status, output.getvalue(), error.getvalue()


def assert_success(*arguments):
    status, output, error = run_command(*arguments)
    assert status == 0, error
    return output


def assert_usage_error(arguments, *texts):
    status, _, error = run_command(*arguments)
    assert (status, error.count("\n")) == (2, 1), error
    assert all(text in error for text in texts), error


@pytest.fixture(scope="module")
def save_recording(rhythms):
    """Return a function that saves a continuous recording, whose event codes and window require `READ_FLAGS`."""

    def write_file(path, seed, n_trials=16, codes=("S1", "S2"), names=("C3", "Cz", "C4"), sfreq=64.0):
        arrays = rhythms(n_subjects=1, n_sessions=1, n_trials=n_trials, seed=seed, sfreq=sfreq)
        raw = mne.io.RawArray(
            1e-6 * np.hstack(arrays["x"]), mne.create_info(list(names), sfreq, "eeg"), verbose="error"
        )
        if codes:
            raw.set_annotations(mne.Annotations(np.arange(n_trials), 0, np.resize(codes, n_trials)))
        raw.save(path, verbose="error")
        return path

    return write_file


@pytest.fixture(scope="module")
def pretrained(tmp_path_factory, save_recording):
    directory = tmp_path_factory.mktemp("subjects")
    for number in (1, 2, 3):
        save_recording(directory / f"sub-{number}_raw.fif", number)
    shutil.copy(directory / "sub-3_raw.fif", directory / "sub-4_raw.fif")
    population = tmp_path_factory.mktemp("saved") / "population"
    flags = [f"--input={directory}", f"--output={population}", "--paradigm=imagery", "--config.train.steps=4"]
    return population, assert_success("--mode=pretrain", *flags, *READ_FLAGS)


@pytest.fixture
def population(pretrained):
    return pretrained[0]


def test_pretrain_deduplicates_subjects_and_prints_summary(pretrained):
    assert eegjax.load(pretrained[0]).details_["n_subjects"] == 3
    assert all(text in pretrained[1] for text in ("Duplicates", "The others", "reveals", "--mode=calibrate"))


@pytest.mark.parametrize(
    ("subject_options", "flags", "texts"),
    [
        ({}, [], ["aligned trials of others"]),
        ({"names": ("C3", "CPz", "C4"), "sfreq": 128.0}, [], ["Cz are missing", "resampled from 128"]),
        ({"codes": ()}, [], ["without labels"]),
        ({"codes": ("go",)}, ["--ignore_labels"], ["without labels"]),
    ],
)
def test_calibrate_and_predict_inherit_read_options(
    tmp_path, population, save_recording, csv_rows, subject_options, flags, texts
):
    calibration_file = save_recording(tmp_path / "short_raw.fif", 10, n_trials=4, **subject_options)
    test_file = save_recording(tmp_path / "later_raw.fif", 11, **subject_options | {"codes": ("S1", "S2")})
    summary = assert_success(
        "--mode=calibrate", f"--input={calibration_file}", f"--model={population}", f"--output={tmp_path}/d", *flags
    )
    assert all(text in summary for text in texts), summary
    assert_success("--mode=predict", f"--model={tmp_path}/d", f"--input={test_file}", f"--output={tmp_path}/p.csv")
    assert [row["label"] for row in csv_rows(tmp_path / "p.csv")] == ["left", "right"] * 8
    assert eegjax.load(tmp_path / "d").layout.duration == 0.75


@pytest.mark.parametrize(
    "flag",
    [
        "--frequencies=9Hz=9,13Hz=13,17Hz=17",
        "--frequencies=9Hz:9, 13Hz:13, 17Hz:17",
        '--frequencies={"9Hz": 9, "13Hz": 13, "17Hz": 17}',
        "--config.reference.frequencies=9Hz=9,13Hz=13,17Hz=17",
        "--config.model.frequencies=17,9,13",
    ],
)
def test_calibrate_accepts_frequencies_with_one_trial_per_class(tmp_path, flag):
    trials = eegjax.simulate("ssvep", n_subjects=1, n_sessions=1, n_trials=3, n_channels=3, effect=5.0)
    eegjax.data.write(tmp_path / "x.npz", trials, synthetic=False)
    assert_success("--mode=calibrate", f"--input={tmp_path}/x.npz", f"--output={tmp_path}/d", flag)
    decoder = eegjax.load(tmp_path / "d")
    details = decoder.predictor.details
    assert dict(zip(decoder.classes_, details["stimuli"], strict=True)) == {"9Hz": 9, "13Hz": 13, "17Hz": 17}


def test_population_predicts_without_labels_and_generates_for_subject(tmp_path, population, save_recording):
    flags = [f"--model={population}", f"--input={save_recording(tmp_path / 'a_raw.fif', 10)}"]
    summary = assert_success("--mode=predict", *flags, f"--output={tmp_path}/p.csv")
    assert "without labels" in summary
    assert "16 labelled trials: 1.000" in summary
    assert_usage_error(["--mode=generate", flags[0], f"--output={tmp_path}/s.npz"], "population", "--input")
    assert_success("--mode=generate", *flags, "--count=3", f"--output={tmp_path}/s.npz")
    assert sorted(eegjax.read(tmp_path / "s.npz").labels) == ["left"] * 3 + ["right"] * 3


def test_dataset_class_names_apply_to_subject_file(real_data):
    subject_file = next((real_data / "ssvep_exo").rglob("*_raw.fif"))
    trials = eegjax.simulate(n_subjects=1).with_classes(["left_hand", "right_hand"])
    options = pretrain._expand_dataset_options(
        {"dataset": "ssvep_exo", "events": "13Hz=left_hand,17Hz=right_hand"}, trials
    )
    subject_trials = eegjax.read(subject_file, tmax=1, events=options["events"], require_labels=False)
    assert np.unique(subject_trials.labels, return_counts=True)[1].tolist() == [8, 8]


def test_pretrain_rejects_invalid_input_before_fitting(tmp_path, population, save_recording, monkeypatch):
    monkeypatch.setattr("eegjax.saved.population.fit_population", None)
    (directory := tmp_path / "subjects").mkdir()
    save_recording(directory / "sub-1_raw.fif", 1)
    flags = ["--mode=pretrain", f"--input={directory}", "--config.data.tmax=1", f"--output={tmp_path}/new"]
    assert_usage_error(flags, "one subject only")
    save_recording(directory / "sub-2_raw.fif", 2, codes=("a", "b"))
    assert_usage_error(flags, "classes do not match")
    assert_usage_error(flags[:-1], "--output")
    assert_usage_error([flags[0], flags[-1]], "--input")
    assert_usage_error([*flags, "--frequencies=fast"], "frequencies", "fast")
    assert_usage_error([*flags, "--paradigm=sleep"], "sleep", "p300")
    assert_usage_error([*flags, "--config.num_seeds=2"], "num_seeds", "--config.data.*")
    assert_usage_error([*flags, f"--output={tmp_path}"], "something other")
    assert_usage_error([*flags, f"--output={directory}/inside"], "taken for a recording")
    assert_usage_error([*flags, f"--output={directory}/sub-1_raw.fif/below"], "Cannot make")
    assert not (tmp_path / "new").exists()


def test_calibrate_rejects_invalid_input_without_writing(tmp_path, population, save_recording, rhythms):
    def build_flags(path, model=population, output=tmp_path / "new"):
        return ["--mode=calibrate", f"--input={path}", f"--output={output}", *([f"--model={model}"] if model else [])]

    subject_file = save_recording(tmp_path / "a_raw.fif", 10)
    assert_usage_error(
        build_flags(save_recording(tmp_path / "b_raw.fif", 10, codes=("up", "down"))), "classes do not match", "down"
    )
    assert_usage_error(build_flags(save_recording(tmp_path / "c_raw.fif", 10, codes=("S1",))), "classes do not match")
    assert_usage_error(
        build_flags(save_recording(tmp_path / "d_raw.fif", 10, names=("one", "two", "three"))), "matched"
    )
    assert_usage_error(
        [*build_flags(save_recording(tmp_path / "e_raw.fif", 10, codes=()), None), READ_FLAGS[1]], "--model"
    )
    np.savez(tmp_path / "two.npz", **rhythms())
    assert_usage_error(build_flags(tmp_path / "two.npz", None), "must contain one subject", "--config.data.subjects")
    assert_usage_error(build_flags(subject_file, output=population), "holds a population")
    assert_usage_error(build_flags(subject_file, tmp_path), "not a saved model")
    corrupt = shutil.copytree(population, tmp_path / "copy")
    header = json.loads((corrupt / "model.json").read_text())
    del header["population"]["members"]
    (corrupt / "model.json").write_text(json.dumps(header))
    assert_usage_error(build_flags(subject_file, corrupt), "corrupt")
    (corrupt / "arrays.npz").write_bytes(b"PK")
    assert_usage_error(build_flags(subject_file, corrupt), "corrupt")
    assert not (tmp_path / "new").exists()
    assert eegjax.load(population).details_["n_subjects"] == 3
