"""Files from earlier releases remain loadable. `stored/v<n>` was written in format version n, from simulated trials.

`stored/<commit>` holds the output of `pinning.py` for that release. Never regenerate these directories; add new ones.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import eegjax
from eegjax import cli
from eegjax.core.serialization import FORMAT_VERSION
from eegjax.study.results import load_study
from eegjax.training.checkpoints import restore_checkpoint
from tests import pinning

STORED = Path(__file__).parent / "stored"


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED / "v1", tmp_path / "stored")


def test_every_format_version_has_stored_model():
    versions = {json.loads(file.read_text())["format_version"] for file in STORED.rglob("model.json")}
    assert versions == set(range(1, FORMAT_VERSION + 1))


def test_make_report_reproduces_stored_results(stored):
    original = (stored / "run/results.csv").read_text()
    study = eegjax.make_report(stored / "run")
    assert (stored / "run/results.csv").read_text() == original
    assert all([study.references, study.examples, study.generators, study.models])
    assert "Preprocessing, fitted on" in (stored / "run/paper/methods.md").read_text(encoding="utf-8")


def test_completed_study_resumes_without_training(stored, monkeypatch):
    monkeypatch.setattr("eegjax.api._write_report", lambda *_: None)
    monkeypatch.chdir(stored)
    monkeypatch.setattr("eegjax.study.jobs.JobRunner.run_job", None)
    config = eegjax.make_report("run").config["config"]
    assert len(eegjax.run_study(config, "run", progress=False).runs) == len(config["arms"])


def test_stored_models_reproduce_outputs(stored):
    trials = eegjax.read(stored / "simulated.npz")
    for run in load_study(stored / "run").runs:
        decoder = eegjax.load(stored / "run/models" / f"{run.arm}--{run.subject}")
        np.testing.assert_allclose(decoder.predict_proba(trials.select(run.trial_ids)), run.proba, atol=1e-4)
    (generator,) = stored.glob("run/models/generator--*")
    np.testing.assert_allclose(eegjax.load(generator).sample(2)[0], np.load(stored / "sample.npy"), atol=1e-2)


def test_stored_convolutional_generator_ignores_current_preset():
    expected = np.load(STORED / "v1/ssvep_vae/sample.npy")
    actual = eegjax.load(STORED / "v1/ssvep_vae/model").sample(2)[0]
    np.testing.assert_allclose(actual, expected, atol=1e-4 * expected.std())


def test_stored_checkpoint_restores(stored):
    progress = restore_checkpoint(stored / "checkpoint", {"weights": np.zeros(3, np.float32)})
    assert (progress.step, progress.state["weights"].tolist(), progress.curves["loss"].tolist()) == (
        7,
        [0, 1, 2],
        [[7, 0.5]],
    )


def format_test_id(path):
    return path.relative_to(STORED).as_posix()


DECODERS = sorted(file.parent for file in STORED.glob("*/models/*/*/model.json") if file.parent.name != "population")


@pytest.mark.parametrize("directory", DECODERS, ids=format_test_id)
def test_stored_decoder_predictions_survive_round_trip(directory, tmp_path):
    test, expected = (
        pinning.split_trials(directory.parent / "simulated.npz")[1],
        np.load(directory.parent / "expected.npz"),
    )
    eegjax.load(directory).save(tmp_path / "again")
    for decoder in map(eegjax.load, (directory, tmp_path / "again")):
        np.testing.assert_allclose(decoder.predict_proba(test), expected[directory.name], atol=1e-4)


@pytest.mark.parametrize("directory", sorted(STORED.glob("*/models/*/population")), ids=format_test_id)
def test_stored_population_reproduces_outputs(directory, tmp_path):
    calibration, test, _ = pinning.split_trials(directory.parent / "simulated.npz")
    expected = np.load(directory.parent / "expected.npz")
    eegjax.load(directory).save(tmp_path / "again")
    population = eegjax.load(tmp_path / "again")
    for name, decoder in pinning.build_decoders(population, calibration).items():
        np.testing.assert_allclose(decoder.predict_proba(test), expected[name], atol=0.01)
    sample = population.synthesizer(calibration).sample(1)[0]
    np.testing.assert_allclose(sample, expected["sample"], atol=1e-3 * expected["sample"].std())
    assert population.summary_.startswith("Simulated data. A population of 2 subjects")


@pytest.fixture(params=sorted(file.parent for file in STORED.glob("*/studies/*/config.json")), ids=format_test_id)
def incomplete_study(request, tmp_path, monkeypatch):
    """A stored study without its last run, copied to the working directory, and the command that created it."""
    monkeypatch.chdir(shutil.copytree(request.param.parent, tmp_path / "studies"))
    monkeypatch.setattr("eegjax.api._write_report", lambda *_: None)
    shutil.rmtree(Path(request.param.name, "runs/perturbation"))
    return Path(request.param.name), [*pinning.STUDIES[request.param.name], f"--workdir={request.param.name}"]


def test_stored_study_resumes_with_original_command(incomplete_study, csv_rows):
    directory, command = incomplete_study
    before = csv_rows(directory / "results.csv")
    assert cli.main(command) == 0
    for old, new in zip(before, csv_rows(directory / "results.csv"), strict=True):
        assert new == old or (new["arm"], new["n_train"]) == ("perturbation", old["n_train"])


def test_changed_flags_conflict_with_stored_study(incomplete_study, capsys):
    directory, command = incomplete_study
    assert cli.main([*command, "--config.train.steps=3"]) == 2
    assert "train.steps was 2 and is now 3" in capsys.readouterr().err
    assert cli.main([*command, "--config.model=mdwm"]) == 2
    assert not (directory / "runs/perturbation").exists()


def test_stored_study_resumes_from_python_with_shipped_config(tmp_path, monkeypatch, study):
    monkeypatch.chdir(shutil.copytree(STORED / "797a422/studies", tmp_path / "studies"))
    monkeypatch.setattr("eegjax.study.jobs.JobRunner.run_job", None)
    config = eegjax.load_config("custom")
    config.data.path, config.train.steps, config.num_seeds = "person.npz", 2, 1
    assert study(config, "custom").config["config"]["model"] == "eegnet"
