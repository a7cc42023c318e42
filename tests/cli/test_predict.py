"""The CSV file and the summary of `--mode=predict`."""

import dataclasses
import json
import re

import mne
import numpy as np
import pytest
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

import eegjax
from eegjax import EEGClassifier, cli
from eegjax.saved.training_hashes import compute_trial_hashes, find_training_duplicates

CH_NAMES, READ_OPTIONS = ["C3", "Cz", "C4"], {"tmin": -0.25, "tmax": 1.0, "fmin": 1.0, "fmax": 30.0, "resample": 64}


def save_recording(path, seed, labels, spacing=1.0):
    """Save a 128 Hz recording with an event every `spacing` seconds from 2 s. A "yes" event has an ERP."""
    x = np.random.default_rng(seed).normal(size=(3, 128 * 64))
    onsets = 2 + spacing * np.arange(len(labels))
    for onset in onsets[np.array(labels, str) == "yes"]:
        x[:, round(128 * onset) + 30 :][:, :20] += 0.4
    raw = mne.io.RawArray(1e-5 * (x + 50), mne.create_info(CH_NAMES, 128.0, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(onsets, 0, labels)).save(path, verbose="error")
    return path


ODDBALL = ["no", "no", "yes", "no", "no"] * 12


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    directory = tmp_path_factory.mktemp("workdir")
    for seed, name in enumerate(["first", "later"]):
        save_recording(directory / f"{name}_raw.fif", seed, ODDBALL)
    calibration = eegjax.read(directory / "first_raw.fif", **READ_OPTIONS).select(slice(40))
    EEGClassifier("toeplitz_lda").fit(calibration).save(directory / "decoder")
    return directory


@pytest.fixture
def run_predict(workdir, tmp_path, capsys, csv_rows):
    def predict_file(source, model=workdir / "decoder"):
        assert cli.main(["--mode=predict", f"--model={model}", f"--input={source}", f"--output={tmp_path}/p.csv"]) == 0
        return capsys.readouterr().out, csv_rows(tmp_path / "p.csv")

    return predict_file


def format_auc(labels, rows):
    return f"{roc_auc_score(labels, [float(row['p_yes']) for row in rows]):.3f}"


def test_imbalanced_labels_report_auc_without_split_warnings(workdir, run_predict):
    printed, rows = run_predict(workdir / "later_raw.fif")
    assert f"AUC on the 60 labelled trials: {format_auc(ODDBALL, rows)}." in printed
    assert f"Balanced accuracy: {balanced_accuracy_score(ODDBALL, [row['label'] for row in rows]):.3f}." in printed
    assert not re.search("Accuracy|calibration trials|overlap", printed)
    assert list(rows[0]) == ["trial", "label", "p_no", "p_yes", "quality", "usable", "faults", "onset"]
    assert [float(row["onset"]) for row in rows] == list(range(2, 62))


def test_calibration_trials_are_scored_separately(workdir, run_predict):
    printed, rows = run_predict(workdir / "first_raw.fif")
    assert "40 of these 60 trials are the decoder's own calibration trials" in printed
    assert f"AUC on the 20 new labelled trials: {format_auc(ODDBALL[40:], rows[40:])}." in printed
    assert f"AUC on the 40 calibration trials: {format_auc(ODDBALL[:40], rows[:40])}." in printed
    assert eegjax.load(workdir / "decoder").seen.nbytes == 40 * 40


def test_trials_from_calibrate_mode_are_recognised(workdir, tmp_path, run_predict):
    flags = [f"--config.data.{key}={value}" for key, value in READ_OPTIONS.items()]
    flags += [
        f"--input={workdir}/first_raw.fif",
        f"--output={tmp_path}/calibrated",
        "--paradigm=p300",
        "--config.model.quick=True",
    ]
    assert cli.main(["--mode=calibrate", *flags]) == 0
    printed = run_predict(workdir / "first_raw.fif", tmp_path / "calibrated")[0]
    assert "60 of these 60 trials" in printed
    assert "labelled trials" not in printed


def test_decoder_without_trial_hashes_predicts_identically(workdir, tmp_path, run_predict):
    dataclasses.replace(eegjax.load(workdir / "decoder"), seen=None).save(tmp_path / "old")
    header = json.loads((tmp_path / "old/model.json").read_text())
    del header["seen"]
    (tmp_path / "old/model.json").write_text(json.dumps(header))
    printed, rows = run_predict(workdir / "first_raw.fif", tmp_path / "old")
    assert "60 labelled trials" in printed
    assert rows == run_predict(workdir / "first_raw.fif")[1]


@pytest.mark.parametrize("phase_count", [1, 4, 1000])
@pytest.mark.parametrize("line_noise", [0, 3, 6, 30, 300])
def test_similar_trials_are_not_flagged_as_training_trials(line_noise, phase_count):
    rng = np.random.default_rng(0)
    cycles = 50 * np.arange(250) / 256 + rng.integers(phase_count, size=(200, 1, 1)) / phase_count
    x = rng.normal(size=(200, 4, 250)) + line_noise * np.sin(2 * np.pi * cycles)
    assert np.flatnonzero(find_training_duplicates(compute_trial_hashes(x[:40]), x)).tolist() == list(range(40))


def test_hashes_match_only_real_training_trials(real_data):
    files = sorted((real_data / "muse_p300").rglob("*.csv"))[:2]
    options = {"tmin": 0, "tmax": 0.8, "fmin": 1, "fmax": 30}
    decoder = EEGClassifier("toeplitz_lda").fit(eegjax.read(files[0], **options)).decoder_
    training_matches, test_matches = (
        find_training_duplicates(decoder.seen, decoder.layout.convert_trials(decoder.read(file))) for file in files
    )
    assert training_matches.all()
    assert not test_matches.any()


def test_unlabelled_windows_have_time_and_run_columns(tmp_path, run_predict):
    (tmp_path / "rest").mkdir()
    for number in (1, 2):
        save_recording(tmp_path / f"rest/run-{number}_raw.fif", 10 + number, [])
    rows = run_predict(tmp_path / "rest")[1]
    assert [float(row["time"]) for row in rows] == [1.25 * number for number in range(51)] * 2
    assert [row["run"] for row in rows] == ["1"] * 51 + ["2"] * 51
    assert "onset" not in rows[0]


def test_speller_rows_have_code_letter_and_bad_channels(workdir, tmp_path, run_predict):
    trials = eegjax.read(workdir / "later_raw.fif", tmin=-0.25, tmax=1.0).select(slice(6))
    trials.x[4, 1] = 0
    codes, letters = np.array(["1", "2", "=3"] * 2), np.arange(6) // 3
    eegjax.data.write(tmp_path / "flashes.npz", dataclasses.replace(trials, code=codes, letter=letters))
    rows = run_predict(tmp_path / "flashes.npz")[1]
    assert [row["code"] + row["letter"] for row in rows] == ["10", "20", "'=30", "11", "21", "'=31"]
    assert "Cz" in rows[4]["faults"]
    assert float(rows[4]["quality"]) < float(rows[0]["quality"]) == 1
    assert (rows[0]["usable"], rows[0]["faults"]) == ("1", "")


def test_unknown_labels_are_reported(tmp_path, run_predict):
    printed = run_predict(save_recording(tmp_path / "odd_raw.fif", 5, ["no", "yes", "blink"] * 4))[0]
    assert "Accuracy on the 8 labelled trials" in printed
    assert "4 trial(s) were not scored, since their labels are not the decoder's: blink." in printed
