"""Integrity of a study: its records and its report match what it ran."""

import json
import sys

import numpy as np
import pytest

import eegjax
from eegjax import InputError
from eegjax.report import terminal_summary
from eegjax.study import directory, fitting, protocols
from eegjax.study.config import resolve_config
from eegjax.study.plan import Plan
from eegjax.training import Runtime
from tests.data.leaky import make_sliding_windows


@pytest.fixture
def config(tmp_path, tiny_config, rhythms):
    return lambda arrays=None, **values: tiny_config(tmp_path / "x.npz", arrays or rhythms(), **values)


def test_shuffled_noise_windows_score_at_chance(tmp_path, config, study):
    arrays, _ = make_sliding_windows(n_long=40, per_long=8, step=4, length=64, sfreq=64.0)
    record = study(config(arrays, arms=["none"], reference={"enabled": True}, explain=[]), tmp_path / "run")
    for runs in (record.runs, record.references):
        assert np.mean([np.mean(run.proba.argmax(1) == run.y_true) for run in runs]) < 0.65
    assert "near-copies" in terminal_summary(record)


@pytest.mark.parametrize(
    ("metric", "model", "priors"),
    [
        ("kappa", "auto", "equal"),
        ("balanced_accuracy", {"name": "auto", "budget": 9}, "equal"),
        ("f1", {"name": "auto", "priors": "training"}, "training"),
        ("accuracy", "auto", "training"),
    ],
)
def test_auto_priors_follow_metric(config, metric, model, priors):
    plan = Plan(resolve_config(config(metric=metric, model=model, arms=["none"])))
    assert plan.build_recipe(plan.arms["none"]).model["priors"] == priors


@pytest.mark.parametrize("train_on", ["own", "others"])
@pytest.mark.parametrize("use", [{"pretrain": "own"}, {"synthetic": {"generator": "vae", "source": "own"}}])
def test_train_size_limits_pretraining_and_generator_trials(config, monkeypatch, train_on, use):
    class Store:
        def load_or_fit(self, spec, trials, *_):
            raise LookupError(trials)

    def fit_stub(recipe, trials, pretrain, supplement, **_):
        raise LookupError(pretrain or supplement.make(trials))

    monkeypatch.setattr(fitting, "fit_predictor", fit_stub)
    plan = Plan(resolve_config(config(arms=[{"name": "a", "train_on": train_on, **use}], train_sizes=[6])))
    small, baseline = (next(job for job in plan.iterate_jobs() if job.arm == arm) for arm in ("a_n=6", "none_n=6"))
    with pytest.raises(LookupError) as used:
        fitting.fit_arm(plan, small, plan.load_training_trials(small), Store(), Runtime())
    np.testing.assert_array_equal(used.value.args[0].x, plan.load_training_trials(baseline).x)


def test_resume_retains_versions_and_priors_and_rejects_changed_split(tmp_path, config, study, monkeypatch):
    workdir, initial_version = tmp_path / "run", eegjax.__version__
    study(config(arms=["none"]), workdir)
    monkeypatch.setattr(directory, "__version__", "9.9")
    assert study(config(arms=["none"]), workdir).notes == []
    record = study(config(arms=["none"], num_seeds=2, metric="kappa"), workdir)
    stored = json.loads((workdir / "config.json").read_text())
    assert (stored["versions"]["eegjax"], stored["auto_priors"]) == (initial_version, "training")
    assert record.notes == [f"Some runs were added under other versions: eegjax 9.9, after {initial_version}."]
    monkeypatch.setattr(protocols.splits, "split_last_sessions", lambda s, _: protocols.splits.split_by_mask(s == "1"))
    with pytest.raises(InputError, match="on other trials"):
        study(config(arms=["none"], num_seeds=3), workdir)


def test_changed_user_module_prevents_resume(tmp_path, config, study, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "user_steps", raising=False)
    (tmp_path / "user_steps.py").write_text("def scale(x): return 1 * x")
    values = config(arms=["none"], preprocess=["user_steps:scale", "whiten"])
    study(values, tmp_path / "run")
    (tmp_path / "user_steps.py").write_text("def scale(x): return 2 * x")
    with pytest.raises(InputError, match="the code in user_steps has changed"):
        study(values, tmp_path / "run")


def test_report_shows_augmentation_strength_and_permutation_importance(tmp_path, config, rhythms):
    written = {"name": "written", "augment": {"name": "amplitude_perturbation", "sigma": 0.5}}
    values = config(rhythms(n_subjects=1), arms=["amplitude_perturbation", written])
    record = eegjax.run_study(values, tmp_path / "run", progress=False)
    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert all(f">{example.added:.0%}<" in page for example in record.examples)
    assert 'drowns the signal in "written" (' in " ".join(terminal_summary(record).split())
    assert page.count("(drowns the signal)") == 1
    assert "What the decoder uses" in page and "Scalp map" in page
    saved = eegjax.explain(eegjax.load(tmp_path / "run/models/none--1"), eegjax.read(tmp_path / "x.npz"))
    for c3, cz, c4 in (record.runs[0].details["reliance"]["channels"][:, 0], saved.channels[:, 0]):
        assert min(c3, c4) > 3 * abs(cz)
    with pytest.raises(InputError, match="explain"):
        Plan(resolve_config(values | {"explain": ["writen"]}))
