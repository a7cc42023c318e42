import json

import jax
import numpy as np
import pytest
from scipy.stats import binomtest

import eegjax
from eegjax import InputError
from eegjax.study import jobs
from eegjax.study.directory import RunDirectory

COLUMNS = "arm,subject,fold,seed,n_train,n_test,accuracy,balanced_accuracy,kappa,precision,recall,f1,auc"


@pytest.fixture
def config(tmp_path, tiny_config, rhythms):
    return lambda arrays=None, **values: tiny_config(tmp_path / "x.npz", arrays or rhythms(), **values)


@pytest.fixture
def fitted_jobs(monkeypatch):
    fitted, fit_arm = [], jobs.fit_arm
    monkeypatch.setattr(jobs, "fit_arm", lambda plan, job, *rest: fitted.append(job) or fit_arm(plan, job, *rest))
    return fitted


def read_files(directory):
    return {file: file.read_bytes() for file in directory.rglob("*") if file.is_file() and file.name != ".lock-0"}


def load_model_arrays(directory):
    return {file.parent.name: dict(np.load(file)) for file in directory.glob("models/*/arrays.npz")}


def test_study_writes_scores_report_and_decoders(tmp_path, config, rhythms, csv_rows):
    workdir = tmp_path / "run"
    record = eegjax.run_study(config(num_seeds=2, reference={"enabled": True}, refit=True), workdir, progress=False)
    rows = csv_rows(workdir / "results.csv")
    assert ",".join(rows[0]) == COLUMNS
    assert [(row["arm"], row["subject"], row["seed"]) for row in rows] == [
        (arm, subject, seed) for arm in ("none", "gaussian_noise") for subject in "12" for seed in "01"
    ]
    assert min(float(row["accuracy"]) for row in rows) > 0.85
    assert len(record.references) == 2
    assert "gaussian_noise" in (workdir / "report.html").read_text(encoding="utf-8")
    assert {"config", "versions", "data_fingerprint", "format_version"} <= set(
        json.loads((workdir / "config.json").read_text())
    )
    assert len(list(workdir.glob("tensorboard/*/*/*/events.*"))) == 8
    assert len(list(workdir.glob("models/final--*/model.json"))) == 2
    saved = eegjax.load(workdir / "models" / "none--1").predict_proba(rhythms()["x"][16:32])
    np.testing.assert_allclose(saved, record.runs[0].proba, atol=1e-6)


def test_arms_use_same_initial_weights_and_batches(tmp_path, config, study):
    disabled = {"name": "never", "augment": {"name": "gaussian_noise", "probability": 0.0}}
    runs = study(config(arms=["none", disabled, "gaussian_noise"]), tmp_path / "run").runs
    np.testing.assert_allclose(runs[0].proba, runs[2].proba, rtol=1e-2)
    assert not np.allclose(runs[0].proba, runs[4].proba, rtol=1e-2, atol=0)


def test_test_trials_do_not_affect_fitted_models(tmp_path, config, rhythms, study):
    space = {"train.learning_rate": {"low": 1e-4, "high": 1e-2, "log": True}}
    arms = [
        {"name": "early", "train": {"validation_fraction": 0.25, "validate_every": 10}},
        {"name": "mixed", "synthetic": "cross_spectrum"},
        {"name": "searched", "search": {"space": space, "trials": 3}},
        "gaussian_noise",
    ]
    arrays = rhythms(n_subjects=1)
    first = study(config(arrays, arms=arms), tmp_path / "first")
    arrays["x"][16:], arrays["y"][16:] = 50 * rhythms(seed=9)["x"][:16], arrays["y"][16:][::-1].copy()
    second = study(config(arrays, arms=arms), tmp_path / "second")
    assert len(load_model_arrays(tmp_path / "first")) == 6
    jax.tree.map(
        np.testing.assert_array_equal, load_model_arrays(tmp_path / "first"), load_model_arrays(tmp_path / "second")
    )
    assert first.runs[3].details["search"] == second.runs[3].details["search"]
    assert not np.allclose(first.runs[0].proba, second.runs[0].proba)


def test_shuffled_labels_score_at_chance(tmp_path, config, rhythms, study):
    arms = ["none", "gaussian_noise", {"name": "mixed", "augment": ["random_crop", "segment_recombination"]}]
    record = study(config(rhythms(n_subjects=3, n_trials=80), arms=arms, shuffle_labels=True), tmp_path / "run")
    for arm in record.arms:
        hits = np.concatenate([run.proba.argmax(1) == run.y_true for run in record.runs if run.arm == arm.name])
        assert binomtest(int(hits.sum()), 240).pvalue > 0.01


def test_adding_seeds_and_arms_reuses_completed_runs(tmp_path, config, study, fitted_jobs):
    study(config(arms=["none"]), tmp_path / "grown")
    fitted_jobs.clear()
    study(config(num_seeds=2), tmp_path / "grown")
    assert {(job.arm, job.seed) for job in fitted_jobs} == {("none", 1), ("gaussian_noise", 0), ("gaussian_noise", 1)}
    study(config(num_seeds=2), tmp_path / "fresh")
    assert (tmp_path / "grown/results.csv").read_text() == (tmp_path / "fresh/results.csv").read_text()


def test_conflicting_config_or_data_leaves_directory_unchanged(tmp_path, config, rhythms, study):
    study(config(num_seeds=2), tmp_path / "run")
    before = read_files(tmp_path / "run")
    for arrays, change, message in [
        (None, {"train": {"steps": 41, "batch_size": 16}}, "train.steps was 40 and is now 41"),
        (None, {"num_seeds": 1}, "num_seeds was 2"),
        (None, {"arms": ["none"]}, "'gaussian_noise' is missing"),
        (None, {"protocol": {"name": "kfold"}}, "protocol.name"),
        (rhythms(seed=1), {}, "the data has changed"),
    ]:
        with pytest.raises(InputError, match=message):
            study(config(arrays, **{"num_seeds": 2} | change), tmp_path / "run")
    assert read_files(tmp_path / "run") == before


def test_foreign_results_are_not_overwritten(tmp_path, config, study):
    (tmp_path / "results.csv").write_text("existing")
    with pytest.raises(InputError, match=r"contains results\.csv but no config\.json"):
        study(config(), tmp_path)
    assert (tmp_path / "results.csv").read_text() == "existing"


def test_locked_directory_is_rejected(tmp_path, config, study):
    with RunDirectory(tmp_path / "run").acquire_lock(), pytest.raises(InputError, match="Another process"):
        study(config(), tmp_path / "run")


def test_nan_loss_fails_only_affected_runs(tmp_path, config, study):
    record = study(config(arms=["none", {"name": "diverging", "train": {"learning_rate": 1e30}}]), tmp_path / "run")
    assert [(failure.arm, failure.subject) for failure in record.failures] == [("diverging", "1"), ("diverging", "2")]
    assert [run.arm for run in record.runs] == ["none", "none"]


def test_larger_study_triggers_no_recompilation(tmp_path, config, rhythms, study):
    compilations = []

    def record_compilation(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            compilations.append(event)

    jax.monitoring.register_event_duration_secs_listener(record_compilation)
    model = {"name": "csp_mlp", "hidden": [7]}  # No other test has compiled this one.
    study(config(model=model, arms=eegjax.sweep("gaussian_noise", "sigma", [0.1])), tmp_path / "small")
    initial_count = len(compilations)
    arms = [*eegjax.sweep("gaussian_noise", "sigma", [0.2, 0.4]), {"name": "slow", "train": {"learning_rate": 1e-4}}]
    overrides = {"num_seeds": 2, "protocol": {"name": "kfold", "folds": 2}, "train": {"steps": 7, "batch_size": 16}}
    study(config(rhythms(n_subjects=3, n_trials=75), model=model, arms=arms, **overrides), tmp_path / "large")
    jax.monitoring.unregister_event_duration_listener(record_compilation)
    assert initial_count > 0
    assert len(compilations) == initial_count


def test_subject_names_are_escaped_in_paths_and_csv(tmp_path, config, rhythms, study, csv_rows):
    arrays = rhythms()
    arrays["subject"] = np.array(["../up", "=cmd()"])[arrays["subject"] - 1]
    study(config(arrays, arms=["none"]), tmp_path / "deep" / "run")
    assert {row["subject"] for row in csv_rows(tmp_path / "deep/run/results.csv")} == {"../up", "'=cmd()"}
    assert [path.name for path in (tmp_path / "deep").iterdir()] == ["run"]
    assert len(list(tmp_path.glob("deep/run/models/*/model.json"))) == 2


def test_user_code_runs_and_requires_trust_code_to_load(tmp_path, config, study):
    code = tmp_path / "mine.py"
    code.write_text(
        "import flax.linen as nn\n"
        "def amplify(key, x, *, gain=2.0):\n    return gain * x\n"
        "class Power(nn.Module):\n    n_classes: int\n    @nn.compact\n"
        "    def __call__(self, x):\n        return nn.Dense(self.n_classes)((x**2).mean(-1))\n"
    )
    values = {"model": f"{code}:Power", "arms": [{"name": "amplified", "augment": f"{code}:amplify"}]}
    assert len(study(config(**values), tmp_path / "run").runs) == 4
    with pytest.raises(InputError, match="trust_code"):
        eegjax.load(tmp_path / "run/models/amplified--1")
    assert eegjax.load(tmp_path / "run/models/amplified--1", trust_code=True).predict(np.eye(3, 64)[None]).shape == (1,)
    code.write_text(code.read_text().replace("2.0", "3.0"))
    with pytest.raises(InputError, match="has changed"):
        study(config(**values), tmp_path / "run")


def test_auto_arm_reports_members_and_saves_decoder(tmp_path, config, rhythms):
    arrays, arms = rhythms(n_subjects=1), [{"name": "auto", "model": {"name": "auto", "budget": 20}}]
    run = eegjax.run_study(config(arrays, arms=arms), tmp_path / "run", progress=False).runs[1]
    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert all(member["name"] in page for member in run.details["auto"]["members"] if member["weight"])
    saved = eegjax.load(tmp_path / "run/models/auto--1")
    np.testing.assert_allclose(saved.predict_proba(arrays["x"][16:]), run.proba, atol=1e-6)
    fitted = eegjax.EEGClassifier({"name": "auto", "budget": 20}, sfreq=64.0).fit(arrays["x"][:16], arrays["y"][:16])
    np.testing.assert_allclose(fitted.predict_proba(arrays["x"][16:]), run.proba, atol=1e-6)
    assert fitted.score(arrays["x"][16:], arrays["y"][16:]) > 0.9


def test_pyriemann_is_imported_before_worker_threads_start(tmp_path, launch, tiny_config, rhythms):
    config = tiny_config(tmp_path / "x.npz", rhythms(n_subjects=1), arms=["none"], model="toeplitz_lda")
    check = "lambda *_: sys.exit(3 + ('pyriemann' in sys.modules))"
    process = launch(config, tmp_path / "run", first=f"import sys, eegjax.study.run as run; run.run_tasks = {check}")
    output = process.communicate()[0]
    assert process.returncode == 4, output
