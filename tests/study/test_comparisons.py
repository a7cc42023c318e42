from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from eegjax.core.errors import InputError
from eegjax.evaluation.metrics import METRICS
from eegjax.evaluation.statistics import subjects_needed
from eegjax.report.context import ReportContext
from eegjax.report.verdict import summarize_study
from eegjax.study.comparisons import compare, select_best_arm
from eegjax.study.records import ArmRecord
from tests.study.simulated import simulate_study

MAX_FALSE_POSITIVES = stats.binom.ppf(0.95, 200, 0.05)
NO_EFFECT = {"none": 0.0, "a": 0.0, "b": 0.0, "c": 0.0}
NULL_DESIGNS = {
    "five heterogeneous subjects": {"subjects": 5, "seeds": 2, "effect_sd": 0.05},
    "six subjects, folds": {"subjects": 6, "seeds": 2, "folds": 2, "trials": 10},
    "pooled subjects": {"subjects": 8, "seeds": 2, "trials": 100, "training_sd": 0.06, "pooled": True},
    "three subjects, folds": {"subjects": 3, "seeds": 2, "folds": 2, "trials": 20},
    "two subjects, pooled": {"subjects": 2, "seeds": 2, "trials": 200, "training_sd": 0.06, "pooled": True},
    "one subject, many seeds": {"subjects": 1, "seeds": 6, "trials": 30, "training_sd": 0.0},
    "one subject, noisy training": {"subjects": 1, "seeds": 2, "folds": 2, "trials": 200, "training_sd": 0.07},
    "one subject, one seed": {"subjects": 1, "seeds": 1, "trials": 400, "training_sd": 0.07},
    "one subject, AUC": {"subjects": 1, "seeds": 3, "trials": 60, "training_sd": 0.05, "metric": "auc"},
}


def draw_study(effects, seed=0, **design):
    return simulate_study(np.random.default_rng(seed), effects, **design)


def compute_subject_accuracies(runs, arm):
    subjects = sorted({run.subject for run in runs})
    subject_runs = [[run for run in runs if (run.arm, run.subject) == (arm, subject)] for subject in subjects]
    return np.array([np.mean([np.mean(run.proba.argmax(1) == run.y_true) for run in group]) for group in subject_runs])


@pytest.mark.parametrize("design", NULL_DESIGNS)
def test_familywise_error_rate_is_at_most_five_percent(design):
    studies = (compare(draw_study(NO_EFFECT, seed, **NULL_DESIGNS[design])) for seed in range(200))
    false_positives = sum(any(c.verdict != "cannot tell" for c in result.comparisons.values()) for result in studies)
    assert false_positives <= MAX_FALSE_POSITIVES


@pytest.mark.parametrize("subjects", [2, 4])
def test_few_heterogeneous_subjects_give_no_false_population_claim(subjects):
    design = {"subjects": subjects, "trials": 200, "effect_sd": 0.15}
    outlines = [ReportContext(draw_study({"none": 0, "a": 0}, seed, **design)) for seed in range(200)]
    gains = [outline.findings.comparisons["a"].gain for outline in outlines]
    assert (
        sum(gain.estimate.p_value < 0.05 for gain in gains) > MAX_FALSE_POSITIVES
    )  # The effect is real in this sample.
    assert sum(gain.across_subjects.p_value < 0.05 for gain in gains) <= MAX_FALSE_POSITIVES
    for outline, gain in zip(outlines, gains, strict=True):
        headline = summarize_study(outline).headline
        assert f"in these {subjects} subjects" in headline
        assert f"across subjects {gain.across_subjects.low:+z.3f} to {gain.across_subjects.high:+z.3f}" in headline


@pytest.mark.parametrize(("gain", "spread", "comparisons"), [(0.05, 0.1, 1), (0.03, 0.04, 3), (-0.02, 0.1, 1)])
def test_subjects_needed_gives_eighty_percent_power(gain, spread, comparisons):
    n = subjects_needed(gain, spread, comparisons)
    limit = stats.t.isf(0.025 / comparisons, n - 1)
    assert stats.nct.sf(limit, n - 1, abs(gain) / spread * np.sqrt(n)) == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize(
    ("design", "across"),
    [
        ({"subjects": 9, "seeds": 2}, "subjects"),
        ({"subjects": 3, "seeds": 2, "folds": 2}, "trials"),
        ({"subjects": 1, "seeds": 4, "trials": 300}, "trials"),
    ],
)
def test_true_effects_are_detected(design, across):
    studies = [compare(draw_study({"none": 0, "good": 0.2, "bad": -0.2}, seed, **design)) for seed in range(20)]
    assert np.mean([result.comparisons["good"].verdict == "helps" for result in studies]) >= 0.8
    assert np.mean([result.comparisons["bad"].verdict == "hurts" for result in studies]) >= 0.8
    assert studies[0].comparisons["good"].gain.across == across


def test_across_subjects_matches_scipy_paired_t_test():
    study = draw_study({"none": 0, "a": 0.1, "b": 0.0}, subjects=7, folds=2, seeds=3)
    findings, none = compare(study), compute_subject_accuracies(study.runs, "none")
    expected = stats.ttest_rel(compute_subject_accuracies(study.runs, "a"), none)
    gain, score = findings.comparisons["a"].gain.estimate, findings.scores["none"].estimate
    assert (gain.low, gain.high) == pytest.approx(tuple(expected.confidence_interval()))
    assert findings.comparisons["a"].corrected_p == pytest.approx(2 * expected.pvalue)
    assert (score.low, score.high) == pytest.approx(tuple(stats.ttest_1samp(none, 0).confidence_interval()))


def test_trials_are_paired_by_id():
    study = draw_study({"none": 0, "a": 0.1}, subjects=1)
    reversed_runs = [
        replace(run, trial_ids=run.trial_ids[::-1], y_true=run.y_true[::-1], proba=run.proba[::-1])
        if run.arm == "a"
        else run
        for run in study.runs
    ]
    expected, result = (compare(replace(study, runs=runs)).comparisons["a"] for runs in (study.runs, reversed_runs))
    assert result.corrected_p == pytest.approx(expected.corrected_p)


@pytest.mark.parametrize("metric", METRICS)
def test_every_metric_detects_large_effect(metric):
    findings = compare(draw_study({"none": 0, "a": 0.4}, classes=3, skill=0.3, metric=metric))
    score = findings.scores["a"].estimate
    assert findings.comparisons["a"].verdict == "helps"
    assert findings.chance < score.low < score.value < score.high <= 1


def test_each_arm_is_compared_with_declared_baseline():
    arms = [ArmRecord("none", None, ""), ArmRecord("big", None, ""), ArmRecord("big+noise", "big", "")]
    findings = compare(draw_study({"none": 0, "big": 0.4, "big+noise": 0.15}, subjects=8, arms=arms))
    assert {arm: (c.baseline, c.verdict) for arm, c in findings.comparisons.items()} == {"big+noise": ("big", "hurts")}


def test_only_runs_completed_by_both_arms_are_paired():
    study = draw_study({"none": 0, "a": 0.1}, subjects=6)
    runs = [run for run in study.runs if (run.arm, run.seed) != ("a", 1) and (run.arm, run.subject) != ("none", "s1")]
    paired = [run for run in study.runs if run.seed == 0 and run.subject != "s1"]
    gain = compare(replace(study, runs=runs)).comparisons["a"].gain
    assert gain.n_runs == 5
    assert gain.estimate.value == pytest.approx(
        np.mean(compute_subject_accuracies(paired, "a") - compute_subject_accuracies(paired, "none"))
    )


def test_arm_without_baseline_runs_has_score_but_no_comparison():
    study = draw_study({"none": 0, "a": 0.1})
    findings = compare(replace(study, runs=[run for run in study.runs if run.arm == "a"]))
    assert (list(findings.scores), findings.comparisons, findings.best) == (["a"], {}, "a")


def test_best_arm_requires_completed_runs():
    study = draw_study({"none": 0, "a": 0.2, "b": 0.6})
    assert select_best_arm(study) == "b"
    assert (
        select_best_arm(replace(study, runs=[run for run in study.runs if run.arm != "b" or run.subject == "s1"]))
        == "a"
    )
    with pytest.raises(InputError, match="must contain a completed run"):
        select_best_arm(replace(study, runs=[]))


def test_equivalent_size_recovers_doubled_training_set():
    arms, effects = [], {}
    for family, factor in [("none", 1), ("crops", 2)]:
        for size in (10, 20, 40, 80):
            name = f"{family} {size}"
            arms.append(ArmRecord(name, None if factor == 1 else f"none {size}", "", train_size=size, family=family))
            effects[name] = 0.07 * np.log2(factor * size / 40)
    results = compare(draw_study(effects, subjects=20, trials=200, arms=arms))
    sizes = {entry.arm: entry.equivalent for entry in results.worth}
    assert 20 < sizes["crops 20"].low < 40 < sizes["crops 20"].high < 80
    assert sizes["crops 80"].value == np.inf


def test_small_folds_do_not_bias_chance_level():
    assert compare(draw_study({"none": 0}, folds=6, trials=5, classes=3)).chance == pytest.approx(1 / 3)
