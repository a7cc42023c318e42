"""Scores under simulated artifacts: random draws, output files, retained fraction and report text."""

import dataclasses
import json

import numpy as np
import pytest
from scipy import stats

import eegjax
from eegjax import InputError
from eegjax.evaluation.faults import FURTHER, STANDARD
from eegjax.report import terminal_summary
from eegjax.study.artifact_predictions import predict_with_artifacts
from eegjax.study.comparisons import compare
from eegjax.study.config import resolve_config
from eegjax.study.records import ArmRecord
from eegjax.study.robustness import Robustness
from tests.study.simulated import add_artifact_predictions, simulate_study


@pytest.fixture(scope="module")
def directory(tmp_path_factory, rhythms):
    """The run directory of the shipped `robustness` config, on a file without channel names."""
    directory, arrays = tmp_path_factory.mktemp("robustness"), rhythms(n_subjects=1, n_trials=24)
    del arrays["ch_names"]
    np.savez(directory / "x.npz", **arrays)
    flags = {"data.path": str(directory / "x.npz"), "model": "tangent_space", "faults.most_trials": "20"}
    flags |= {"paper_figures": "False"}
    eegjax.run_study(eegjax.load_config("robustness"), directory / "run", progress=False, flags=flags)
    return directory / "run"


def test_every_arm_is_scored_on_every_artifact_and_strength(directory, csv_rows):
    rows = csv_rows(directory / "faults.csv")
    conditions = [("clean", "0.0")] + [(kind, size) for kind in STANDARD + FURTHER for size in ("0.5", "1.0", "2.0")]
    for arm in ("none", "augmented", "guarded", "both"):
        arm_rows = [row for row in rows if row["arm"] == arm]
        assert [(row["fault"], row["strength"]) for row in arm_rows] == conditions
        trained = {row["fault"] for row in arm_rows if row["trained_on"] == "1"}
        assert trained == (set(STANDARD) if arm in ("augmented", "both") else set())
    assert {row["n_test"] for row in rows} == {"20"}
    assert [row["n_test"] for row in csv_rows(directory / "results.csv")] == ["24"] * 4
    page = (directory / "report.html").read_text(encoding="utf-8")
    assert page.index('id="faults"') < page.index('id="gains"') and page.count("against the strength of") == 11


def test_only_guarded_arms_save_artifact_repair(directory):
    result = {path.name: eegjax.load(path).guard is not None for path in (directory / "models").iterdir()}
    assert result == {"none--1": False, "augmented--1": False, "guarded--1": True, "both--1": True}


def test_repair_handles_flat_test_channel_and_training_outlier(tmp_path, study):
    trials = eegjax.simulate("imagery", n_subjects=1, n_trials=40, duration=2.0, effect=3.0)
    trials.x[3, 2, 100] = 1e6
    eegjax.data.write(tmp_path / "x.npz", trials, synthetic=False)
    config = {"data": {"path": str(tmp_path / "x.npz")}, "model": "mdwm", "num_seeds": 1, "explain": []}
    config |= {
        "arms": [{"name": "unguarded", "guard": False}],
        "faults": {"kinds": ["flat"]},
        "reference": {"enabled": False},
    }
    result = study(config, tmp_path / "run")
    guarded, unguarded = Robustness(result, compare(result)).results
    assert guarded.score.estimate.value > unguarded.score.estimate.value + 0.15
    assert "The guard found artifacts in the training trials" in " ".join(terminal_summary(result).split())
    saved = eegjax.load(tmp_path / "run/models" / f"none--{result.runs[0].subject}")
    np.testing.assert_allclose(
        saved.assess(trials.select(result.runs[0].trial_ids))[0], result.runs[0].proba, atol=1e-5
    )


def test_equal_arms_get_equal_draws_and_changed_settings_conflict(tmp_path, tiny_config, rhythms, study):
    arms = [{"name": "duplicate"}]
    config = tiny_config(tmp_path / "x.npz", rhythms(n_subjects=1, n_trials=24), model="mdwm", arms=arms, explain=[])
    baseline, duplicate = study(config | {"faults": {}}, tmp_path / "run").runs
    assert [kind for kind, _ in baseline.faults["conditions"]] == list(STANDARD)
    np.testing.assert_array_equal(baseline.faults["log_proba"], duplicate.faults["log_proba"])
    assert not np.allclose(np.exp(baseline.faults["log_proba"][0]), baseline.proba)
    for change, message in [({"faults": {"strengths": [2]}}, "faults.strengths was"), ({"guard": False}, "guard was")]:
        with pytest.raises(InputError, match=message):
            study(config | {"faults": {}} | change, tmp_path / "run")


def test_legacy_directory_resumes_without_artifact_repair(tmp_path, tiny_config, rhythms, study):
    config = tiny_config(tmp_path / "x.npz", rhythms(n_subjects=1), model="mdwm", arms=["none"], explain=[])
    config.pop("faults", None)
    study(config | {"guard": False, "faults": {"enabled": False}}, tmp_path / "run")
    stored = json.loads((tmp_path / "run/config.json").read_text())
    del stored["config"]["guard"], stored["config"]["faults"]
    (tmp_path / "run/config.json").write_text(json.dumps(stored))
    for arms in (["none", {"name": "a"}], ["none", {"name": "a"}, {"name": "b"}]):
        result = study(config | {"arms": arms}, tmp_path / "run")
    assert len(result.runs) == 3 and not any(run.faults for run in result.runs)
    assert eegjax.load(tmp_path / "run/models/b--1").guard is None


def test_rejected_trial_gets_uniform_probabilities():
    trials = eegjax.simulate("imagery", n_subjects=1, n_trials=6, n_channels=3, duration=1.0)

    def predict_or_raise(x, subject):
        if not x[:, 0].std(axis=-1).all():
            raise np.linalg.LinAlgError
        return np.tile([0.9, 0.1], (len(x), 1))

    result = predict_with_artifacts(predict_or_raise, trials, ["flat"], resolve_config({})["faults"], 0)
    first = np.exp(result["log_proba"][0, :, 0]).astype(float).round(2).tolist()
    assert set(first) == {0.5, 0.9}
    assert result["unanswered"].tolist() == [first.count(0.5)]


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"kinds": ["flta"]}, "Did you mean 'flat'"), ({"strengths": [0]}, "above 0"), ({"most_trials": 1}, "at least 2")],
)
def test_invalid_artifact_settings_raise_input_error(settings, message):
    with pytest.raises(InputError, match=message):
        resolve_config({"faults": settings})


def draw_study(rng, error_rates, arms=None, **design):
    study = simulate_study(rng, dict.fromkeys(error_rates, 0.0), skill=1.2, arms=arms, **design)
    return add_artifact_predictions(study, rng, error_rates)


def test_retained_fraction_and_gain_match_formulas():
    study = draw_study(
        np.random.default_rng(0), {"none": {"flat": 0.6, "pop": 0.2}, "a": {"flat": 0.1, "pop": 0.1}}, subjects=8
    )
    clean, corrupted = {}, {}
    for run in study.runs:
        clean.setdefault(run.arm, []).append(np.mean(run.proba.argmax(-1) == run.y_true))
        corrupted.setdefault(run.arm, []).append(np.mean(run.faults["log_proba"].argmax(-1) == run.y_true))
    baseline, other = Robustness(study, compare(study)).results
    assert baseline.retained_fraction.value == pytest.approx(
        (np.mean(corrupted["none"]) - 0.5) / (np.mean(clean["none"]) - 0.5)
    )
    by_subject = [np.reshape(corrupted[arm], (8, 2)).mean(1) for arm in ("a", "none")]
    assert other.comparison.corrected_p == pytest.approx(stats.ttest_rel(*by_subject).pvalue)
    assert (baseline.verdict, other.comparison.verdict) == ("loses", "helps")


@pytest.mark.parametrize("subjects", [1, 6])
def test_retained_fraction_interval_has_nominal_coverage(subjects):
    rng, hits = np.random.default_rng(1), []
    for _ in range(100):
        study = draw_study(rng, {"none": {"flat": 0.5, "pop": 0.1}}, subjects=subjects, seeds=1, trials=60)
        if fraction := Robustness(study, compare(study)).results[0].retained_fraction:
            hits.append(fraction.low <= 0.7 <= fraction.high)
    assert len(hits) > 80 and np.mean(hits) >= 0.9


def test_trained_and_unseen_artifact_kinds_are_grouped_separately():
    arms = [ArmRecord("none", None, ""), ArmRecord("a", "none", "", trained_faults=["flat"])]
    error_rates = {"none": {"flat": 0.9, "pop": 0.4, "blink": 0.4}, "a": {"flat": 0.0, "pop": 0.4, "blink": 0.4}}
    study = draw_study(np.random.default_rng(0), error_rates, arms, subjects=8, trials=100)
    result = {entry.group: entry for entry in Robustness(study, compare(study)).results if entry.arm == "a"}
    assert (result["trained"].kinds, result["unseen"].kinds) == (["flat"], ["pop", "blink"])
    text = " ".join(terminal_summary(study).split())
    assert "It was trained on 1 of them. Under 2 kinds that it never saw, the study cannot tell" in text
    leading = dataclasses.replace(study, config={"config": {"faults": {"headline": True}}})
    assert terminal_summary(leading).splitlines()[1].startswith('"a" helps under artifacts: it keeps')


def test_chance_level_decoder_has_no_retained_fraction():
    rng = np.random.default_rng(0)
    study = add_artifact_predictions(simulate_study(rng, {"none": 0}, skill=0), rng, {"none": {"flat": 0.5}})
    assert Robustness(study, compare(study)).results[0].retained_fraction is None
    assert "%" not in terminal_summary(study).replace("95%", "")
