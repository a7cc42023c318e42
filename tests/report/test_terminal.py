from dataclasses import replace

import numpy as np

from eegjax.evaluation.statistics import subjects_needed
from eegjax.report import terminal_summary, write_report
from eegjax.report.context import ReportContext
from eegjax.report.verdict import summarize_study
from eegjax.study.comparisons import compare
from eegjax.study.records import Example, GeneratorRecord
from tests.study.simulated import simulate_study


def make_study(effects, **design):
    return simulate_study(np.random.default_rng(0), effects, **design)


def test_summary_has_headline_and_row_per_arm():
    study = make_study({"none": 0, "crops": 0.4}, subjects=6, simulated=False)
    lines = terminal_summary(study).splitlines()
    gain = compare(study).comparisons["crops"].gain.estimate
    assert lines[0] == f'"crops" helps: it raises accuracy by {gain.value:.3f}.'
    row = next(line for line in lines if line.startswith("crops"))
    interval = [f"{gain.low:+.3f}", "to", f"{gain.high:+.3f}"]
    assert row.split()[2:] == ["none", f"{gain.value:+.3f}", *interval, "<0.001", "helps"]
    assert "optimistic" in " ".join(lines)


def test_summary_starts_with_simulated_data_label():
    assert terminal_summary(make_study({"none": 0})).startswith("SIMULATED DATA")


def test_control_characters_in_names_are_not_printed():
    assert "\x1b" not in terminal_summary(make_study({"none": 0, "\x1b[2J": 0.4}, notes=["\x1b[2J"]))


def test_summary_includes_generator_warning():
    fits = [GeneratorRecord("vae", "s1", 0, 0, {"warnings": warnings}) for warnings in ([], ["It copies."])]
    assert '"vae" drew a warning in 1 of 2 fits. It copies.' in terminal_summary(
        make_study({"none": 0}, generators=fits)
    )


def test_single_seed_limit_requires_pooled_protocol():
    design = {"effects": {"none": 0, "a": 0}, "subjects": 6, "seeds": 1}
    assert "num_seeds" in terminal_summary(make_study(**design, pooled=True))
    assert "num_seeds" not in terminal_summary(make_study(**design))


def test_label_warning_is_omitted_when_reference_exceeds_chance():
    summary = terminal_summary(make_study({"none": -0.3}, references=make_study({"none": 0.3}, seeds=1).runs))
    assert "but no arm is" in summary and "labels" not in summary


def test_summary_supports_empty_run_list():
    summary = terminal_summary(replace(make_study({"none": 0}), runs=[]))
    assert "No run finished" in summary and "n/a" not in summary


def test_gain_over_weak_baseline_has_qualified_verdict(tmp_path):
    study = make_study({"none": 0, "a": 0.3, "b": 0.3, "classical": 0.4}, subjects=6, trials=100)
    references = [run for run in study.runs if run.arm == "classical" and run.seed == 0]
    weak = replace(study, arms=study.arms[:3], references=references)
    summary = terminal_summary(weak)
    assert '"none" is clearly below the classical reference' in summary.splitlines()[1]
    write_report(weak, tmp_path / "report.html")
    assert "helps" not in summary + (tmp_path / "report.html").read_text(encoding="utf-8").partition("<body>")[2]
    with_more_trials = [replace(run, n_train=640) for run in references]
    equal_runs = [run for run in study.runs if run.arm == "none" and run.seed == 0]
    for reference_runs in (with_more_trials, equal_runs):
        assert '" helps: ' in terminal_summary(replace(weak, references=reference_runs))


def test_inconclusive_verdict_reports_required_sample_size():
    study = make_study({"none": 0, "a": 0.04}, subjects=6, effect_sd=0.1)
    gains = list(compare(study).comparisons["a"].gain.by_subject.values())
    required = subjects_needed(max(abs(np.mean(gains)), 0.02), np.std(gains, ddof=1))
    assert f"About {required} subjects would settle" in terminal_summary(study)


def test_crop_limit_is_reported_unless_baseline_crops():
    trial = np.zeros((3, 64))
    crop = Example("a", trial, trial[:, :32], 64.0, [], 64.0)
    assert "smaller head" in " ".join(terminal_summary(make_study({"none": 0, "a": 0}, examples=[crop])).split())
    assert "smaller" not in terminal_summary(
        make_study({"none": 0, "a": 0}, examples=[crop, replace(crop, arm="none")])
    )


def test_large_baseline_deficit_is_reported_without_significance():
    study = make_study({"none": -0.2, "a": -0.2, "classical": 0.4}, subjects=2, seeds=1, trials=100)
    references = [run for run in study.runs if (run.subject, run.arm) in [("s1", "classical"), ("s2", "none")]]
    weak = replace(study, arms=study.arms[:2], references=references)
    assert compare(weak).weak_baselines["none"].estimate.low < 0
    assert "clearly below the classical reference" in terminal_summary(weak)


def test_narrow_null_interval_requires_no_additional_subjects():
    study = simulate_study(np.random.default_rng(0), {"none": 0, "a": 0}, subjects=12, trials=1000, training_sd=0.002)
    assert "More subjects would add little" in terminal_summary(study)


def test_baseline_at_ceiling_recommends_train_sizes():
    assert "train_sizes" in terminal_summary(make_study({"none": 0, "a": 0}, subjects=5, skill=9))


def test_chance_warning_is_omitted_when_arm_equals_reference():
    baseline = make_study({"none": 0}, subjects=1, seeds=1, trials=400, skill=0.35)
    findings = compare(both := replace(baseline, references=baseline.runs))
    assert findings.scores["none"].estimate.low < findings.chance < findings.reference.estimate.low
    assert "above chance" not in terminal_summary(both)


def test_headline_reports_ceiling_effect(tmp_path):
    write_report(study := make_study({"none": 0, "a": 0, "b": 0}, subjects=5, skill=9), tmp_path / "report.html")
    assert terminal_summary(study).splitlines()[1] == 'There is no room for a gain: "none" already scores 1.000.'
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "promising" not in page and "may gain" not in page and "best arm is" not in page
    assert '<code class="flag">--config.train_sizes=0.25,0.5</code>' in page


def test_negative_gain_is_not_described_as_promising():
    summary = summarize_study(ReportContext(make_study({"none": 0, "a": -0.04, "b": -0.04}, subjects=1, trials=200)))
    assert summary.sentences[0].startswith("No arm is ahead.")
