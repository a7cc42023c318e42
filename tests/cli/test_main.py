import json

import mne
import numpy as np
import pytest
from scipy.signal import resample_poly

import eegjax
from eegjax import cli


@pytest.fixture
def run_command(capsys):
    def call_main(*arguments):
        status = cli.main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call_main


@pytest.fixture(scope="module")
def model(tmp_path_factory, tiny_config, rhythms, study):
    directory = tmp_path_factory.mktemp("trained")
    config = tiny_config(directory / "x.npz", rhythms(n_subjects=1, sfreq=128.0), arms=["none"])
    config["data"] |= {"fmin": 2.0, "max_sfreq": 64.0}
    study(config, directory / "run")
    return directory / "run/models/none--1"


def assert_usage_error(result, *texts):
    status, _, error = result
    assert status == 2
    assert error.count("\n") == 1
    assert all(text in error for text in texts), error


@pytest.mark.parametrize(
    ("array_overrides", "flag", "texts"),
    [
        ({}, "--config.data.path=absent.npz", ["absent.npz", "does not exist"]),
        ({"x": np.full((64, 3, 64), np.nan)}, "", ["NaN"]),
        ({"y": np.zeros(64, int)}, "", ["only one class"]),
        ({"y": np.arange(63) % 2}, "", ["63"]),
        ({}, "--config.data.tmax=9", ["tmax=9"]),
        ({}, "--config.arms.crops+surrogates.augment.random_crop.duration=9", ["crops+surrogates", "random_crop"]),
        ({}, "--config.model=egnet", ["egnet", "'eegnet'"]),
        ({}, "--config.arms=mixpu", ["mixpu", "'mixup'"]),
        ({}, "--config.trian.steps=5", ["trian", "'train'"]),
        ({}, "--config.train.stpes=5", ["stpes", "'steps'"]),
        ({}, "--config.data.tmni=5", ["tmni", "'tmin'"]),
        ({}, "--config.num_seeds=many", ["num_seeds", "many"]),
        ({}, "--config.num_seeds=0", ["num_seeds"]),
        ({}, "--config.protocol.name=given", ["no train/test split"]),
        ({}, "--config=costum", ["costum", "'custom'"]),
        ({}, "--wrokdir=x", ["wrokdir", "'--workdir'"]),
        ({}, "--mode=train", ["train", "predict"]),
        ({}, "--process_id=1", ["--coordinator"]),
    ],
)
def test_invalid_input_prints_one_error_before_training(tmp_path, rhythms, run_command, array_overrides, flag, texts):
    np.savez(tmp_path / "x.npz", **rhythms() | array_overrides)
    flags = ["--config=custom", f"--config.data.path={tmp_path / 'x.npz'}", f"--workdir={tmp_path / 'run'}"]
    assert_usage_error(run_command(*flags, *([flag] if flag else [])), *texts)
    assert not (tmp_path / "run").exists()


def test_model_json_describes_decoder_input(model):
    header = json.loads((model / "model.json").read_text())
    assert (header["format_version"], header["channels"], header["sfreq"]) == (2, ["C3", "Cz", "C4"], 64.0)
    assert (header["classes"], header["preprocessing"]["steps"][0]["name"]) == (["left", "right"], "whiten")


def test_predict_matches_channels_by_name_and_resamples(tmp_path, model, rhythms, run_command, csv_rows):
    arrays = rhythms(n_subjects=1, seed=5, sfreq=128.0)
    x = resample_poly(arrays["x"], 2, 1, axis=-1)[:, [2, 1, 1, 0]]
    np.savez(tmp_path / "new.npz", x=x, sfreq=256.0, ch_names=["c4", "Oz", "CZ", "C3"])
    flags = [f"--model={model}", f"--input={tmp_path / 'new.npz'}", f"--output={tmp_path / 'p.csv'}"]
    assert run_command("--mode=predict", *flags)[0] == 0
    rows = csv_rows(tmp_path / "p.csv")
    assert list(rows[0]) == ["trial", "label", "p_left", "p_right", "quality", "usable", "faults"]
    assert [row["label"] for row in rows] == arrays["y"].tolist()
    from_python = eegjax.load(model).predict_proba(arrays["x"])[:, 0]
    np.testing.assert_allclose([float(row["p_left"]) for row in rows], from_python, atol=0.02)


def test_predict_epochs_continuous_file_at_events(tmp_path, model, rhythms, run_command):
    arrays = rhythms(n_subjects=1, seed=5, sfreq=128.0)
    raw = mne.io.RawArray(
        1e-6 * np.hstack(arrays["x"]), mne.create_info(arrays["ch_names"], 128.0, "eeg"), verbose="error"
    )
    raw.set_annotations(mne.Annotations(np.arange(32), 0, arrays["y"])).save(tmp_path / "a_raw.fif", verbose="error")
    flags = [f"--model={model}", f"--input={tmp_path / 'a_raw.fif'}", f"--output={tmp_path / 'p.csv'}"]
    assert "32 labelled trials: 1.000" in run_command("--mode=predict", *flags)[1]


def test_predict_reports_invalid_input(tmp_path, model, rhythms, run_command):
    np.savez(tmp_path / "new.npz", **rhythms() | {"ch_names": ["C3", "Pz", "Oz"]})
    flags = ["--mode=predict", f"--input={tmp_path / 'new.npz'}", f"--output={tmp_path / 'p.csv'}"]
    assert_usage_error(run_command(*flags, f"--model={model}"), "C4")
    assert_usage_error(run_command(*flags, f"--model={model.parents[1]}"), "none--1")
    assert_usage_error(run_command(*flags), "--model")
    assert_usage_error(run_command(*flags, f"--model={model}", f"--output={tmp_path / 'new.npz'}"), "the input itself")
    assert_usage_error(run_command("--mode=generate", f"--model={model}", "--output=x.npz"), "holds a decoder")
    assert not (tmp_path / "p.csv").exists()


def test_generate_output_matches_python_sample(tmp_path, rhythms, run_command):
    arrays = rhythms()
    generator = eegjax.EEGSynthesizer("cross_spectrum", 64.0, seed=3, ch_names=arrays["ch_names"])
    x, y = generator.fit(arrays["x"], arrays["y"]).sample(5)
    generator.save(tmp_path / "generator")
    for name in ("s.npz", "s-epo.fif"):
        flags = [f"--model={tmp_path / 'generator'}", "--count=5", f"--output={tmp_path / name}"]
        assert run_command("--mode=generate", *flags)[0] == 0
    with np.load(tmp_path / "s.npz") as written:
        np.testing.assert_array_equal(written["x"], x)
        assert written["y"].tolist() == y.tolist()
    epochs = mne.read_epochs(tmp_path / "s-epo.fif", verbose="error")
    assert (len(epochs["left"]), epochs.ch_names) == (5, arrays["ch_names"])
    assert "synthetic" in epochs.info["description"].lower()


def test_report_requires_only_study_directory(model, run_command):
    (model.parents[2] / "x.npz").unlink()
    assert run_command("--mode=report", f"--workdir={model.parents[1]}")[0] == 0
    assert (model.parents[1] / "report.html").stat().st_size > 10_000
    assert_usage_error(run_command("--mode=report", f"--workdir={model}"), "is not a run directory")


def test_inspect_accepts_data_flags(tmp_path, rhythms, run_command):
    np.savez(tmp_path / "x.npz", x=rhythms()["x"], y=rhythms()["y"])
    assert_usage_error(run_command("--mode=inspect", f"--input={tmp_path / 'x.npz'}"), "sfreq")
    status, output, _ = run_command("--mode=inspect", f"--input={tmp_path / 'x.npz'}", "--config.data.sfreq=64")
    assert status == 0
    assert all(text in output for text in ("64 Hz", "left", "--config.data.sfreq=64"))
    flags = ["--mode=inspect", f"--input={tmp_path / 'x.npz'}", "--config.data.sfreq=64"]
    for config in ("custom", "calibration"):
        assert "left" in run_command(*flags, f"--config={config}")[1]
