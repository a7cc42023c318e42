"""The calibration reduction and its summary, on predictions sampled from known learning curves."""

import dataclasses
import re

import numpy as np
import pytest

from eegjax.report import terminal_summary, write_report
from eegjax.study import calibration_reduction as module
from eegjax.study.calibration_reduction import estimate_reductions
from eegjax.study.records import ArmRecord, RunRecord, StudyRecord

SIZES = (1, 2, 4, 8, 16)


def compute_log_accuracy(size):
    return 0.5 + 0.1 * np.log2(size)


def simulate_study(curves, *, subjects=8, rotations=2, trials=400, spread=0.01, seed=0, **overrides):
    """Simulate a study. `curves` maps each family to its true accuracy by size; subjects vary in skill and effect."""
    rng, y, arms, runs = np.random.default_rng(seed), np.arange(trials) % 4, [], []
    skill = rng.normal(0, 0.02, subjects)
    for family, curve in curves.items():
        offsets = skill + rng.normal(0, spread, subjects)
        for size in SIZES:
            baseline = None if family == "none" else f"none_{size}"
            arms.append(ArmRecord(name := f"{family}_{size}", baseline, family, train_size=4 * size, family=family))
            for subject, fold in np.ndindex(subjects, rotations):
                proba = np.eye(4)[(y + (rng.random(trials) > curve(size) + offsets[subject])) % 4]
                runs.append(RunRecord(name, f"s{subject}", fold, 0, 4 * size, np.arange(trials), y, proba))
    metadata = {"per_class": {arm.name: arm.train_size / 4 for arm in arms}, "trials_per_size": 4, "rare_class": None}
    metadata |= {
        "trial_seconds": 4.0,
        "pause": 3.5,
        "overlapping": False,
        "matrix_side": None,
        "has_frequencies": False,
    }
    layout = list("abcd"), ["Oz"], 128.0
    return StudyRecord("A study", "drawn", False, "", "accuracy", *layout, arms, runs, calibration=metadata | overrides)


def get_headline(study):
    return terminal_summary(study).splitlines()[0]


@pytest.mark.parametrize("subjects", [1, 8])
def test_fourfold_sample_efficiency_gives_75_percent_reduction(subjects):
    curves = {"none": compute_log_accuracy, "others": lambda size: min(compute_log_accuracy(4 * size), 0.97)}
    study = simulate_study(curves, subjects=subjects, spread=0.003)
    [saving] = estimate_reductions(study)
    assert saving.value == pytest.approx(0.75, abs=0.04)
    assert 0.5 < saving.low < 0.75 < saving.high < 0.85
    headline = get_headline(study)
    assert headline.startswith(
        f"With other subjects, {saving.required_size:.1f} trials a class ({saving.required_size / 2:.1f} minutes)"
    )
    assert f"a saving of {saving.value:.0%}" in headline
    assert ("in this subject" in headline) == (subjects == 1)
    match = re.search(r"Plain training needs (\S+) trials a class", " ".join(terminal_summary(study).split()))
    # Compare in log2, where the curve is linear. One subject's 800 predictions give an uncertainty of about 0.25.
    assert np.log2(float(match[1])) == pytest.approx(2, abs=0.6 / np.sqrt(subjects))


@pytest.mark.parametrize(("subjects", "spread"), [(5, 0.02), (1, 0.0)])
def test_calibration_reduction_has_low_false_positive_rate(monkeypatch, subjects, spread):
    monkeypatch.setattr(module, "DRAWS", 300)
    curves = {"none": compute_log_accuracy, "others": compute_log_accuracy}
    studies = (simulate_study(curves, subjects=subjects, trials=60, spread=spread, seed=seed) for seed in range(60))
    estimates = [estimate_reductions(study)[0] for study in studies]
    assert sum(saving.low > 0 for saving in estimates) <= 3


@pytest.mark.parametrize(
    ("baseline", "other", "start"),
    [
        (compute_log_accuracy, lambda size: compute_log_accuracy(size) - 0.1, "No saving: no arm reaches"),
        (lambda size: 0.85 - 0.002 * size, lambda size: 0.9, "There is nothing to save: the plain curve is flat"),
        (lambda size: 0.23, lambda size: 0.23, "No saving can be stated: even the full plain calibration"),
    ],
)
def test_headline_is_inconclusive_without_reduction(tmp_path, baseline, other, start):
    study = simulate_study({"none": baseline, "others": other})
    assert get_headline(study).startswith(start)
    write_report(study, tmp_path / "report.html")
    assert 'id="verdict" class="cannot tell"' in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_summary_reports_arm_with_negative_gain():
    study = simulate_study({"none": compute_log_accuracy, "augmented": lambda size: compute_log_accuracy(size) - 0.1})
    assert '"augmented" hurts at 5 of 5 sizes.' in terminal_summary(study)


def test_small_offset_on_saturated_curve_gives_small_reduction():
    def compute_saturating_accuracy(size):
        return min(compute_log_accuracy(size), 0.7)

    curves = {"none": compute_saturating_accuracy, "others": lambda size: compute_saturating_accuracy(size) + 0.003}
    [saving] = estimate_reductions(simulate_study(curves, trials=4000, spread=0))
    assert saving.baseline_size < 4.5
    assert saving.value < 0.15


def test_high_subject_variance_gives_inconclusive_headline():
    curves = {"none": compute_log_accuracy, "others": lambda size: compute_log_accuracy(1.5 * size)}
    study = simulate_study(curves, subjects=5, spread=0.08, seed=1)
    assert get_headline(study).startswith("This study cannot tell")
    assert "95% interval: none to" in get_headline(study)


def test_page_shows_minutes_and_bit_rate_and_escapes_names(tmp_path):
    study = simulate_study({"none": lambda size: 2.0, "<b>": lambda size: 2.0}, subjects=2, trials=8)
    write_report(study, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    # 16 trials of 4 classes take 8 minutes at 7.5 s each, and 8 correct selections among 4 carry 16 bits.
    assert '<td class="n">16</td><td class="n">8.0</td><td class="n">16.0</td>' in page
    assert "too few to resample" in page
    assert "<dt><b>" not in page


def test_p300_bit_rate_includes_all_flashes_per_character():
    study = simulate_study({"none": lambda size: 2.0, "others": lambda size: 2.0}, subjects=2, trials=8)
    overrides = {"rare_class": "a", "matrix_side": 4, "repetitions": 5}
    overrides |= {"overlapping": True, "trial_seconds": 0.1, "pause": 2}
    text = " ".join(terminal_summary(dataclasses.replace(study, calibration=study.calibration | overrides)).split())
    # One of 16 characters is 4 bits, and takes 40 flashes and the pause: 6 s.
    assert "bits a minute go from 40.0 to 40.0" in text
    assert "an estimate from single flashes" in text


@pytest.mark.parametrize("run_count", [0, 3, 90])
def test_report_supports_incomplete_study(tmp_path, run_count):
    study = simulate_study({"none": compute_log_accuracy, "others": compute_log_accuracy}, trials=8)
    study = dataclasses.replace(study, runs=study.runs[:run_count])
    write_report(study, tmp_path / "report.html")
    assert "no saving can be stated" in get_headline(study)
