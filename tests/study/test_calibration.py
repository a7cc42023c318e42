"""Trial selection in calibration-size studies."""

import numpy as np
import pytest

import eegjax
from eegjax import InputError, cli
from eegjax.data import trial_digests
from eegjax.report.calibration import Curves
from eegjax.report.context import ReportContext
from eegjax.study import populations
from eegjax.study.config import resolve_config
from eegjax.study.overrides import apply_flags
from eegjax.study.plan import Job, Plan
from eegjax.study.preflight import check_plan


def build_plan(path, **flags):
    values = resolve_config(eegjax.load_config("calibration"))
    values["calibration"]["rotations"] = 5
    apply_flags(values, {"data.path": str(path)} | {key.replace("__", "."): text for key, text in flags.items()})
    return Plan(resolve_config(values))


@pytest.fixture
def plan(tmp_path):
    def save_and_plan(arrays, **flags):
        np.savez(tmp_path / "x.npz", **arrays)
        return build_plan(tmp_path / "x.npz", **flags)

    return save_and_plan


def get_calibration_rows(plan, arm, subject="1"):
    return [plan.get_rows(Job(arm, subject, fold, 0), "own")[0][1] for fold in range(len(plan.folds[subject]))]


def test_calibration_uses_consecutive_trials_across_training_sessions(plan, rhythms):
    planned = plan(rhythms(n_sessions=3, n_trials=60))
    assert planned.calibration.sizes == [1, 2, 5, 10, 30]
    repeats = get_calibration_rows(planned, "none_5_a_class")
    assert [(rows[0], rows[-1], len(rows)) for rows in repeats] == [(n, n + 9, 10) for n in (0, 28, 55, 82, 110)]
    np.testing.assert_array_equal(repeats, get_calibration_rows(planned, "both_5_a_class"))
    assert all(fold.test.tolist() == list(range(120, 180)) for fold in planned.folds["1"])
    assert all(rows.tolist() == list(range(120)) for rows in get_calibration_rows(planned, "none"))


def test_class_sorted_speller_calibrates_on_complete_blocks(plan):
    y, block = np.divmod(np.arange(30), 5)
    x = np.random.default_rng(0).normal(size=(30, 2, 64))
    planned = plan({"x": x, "y": y, "session": block, "sfreq": 64.0})
    assert planned.calibration.sizes == [1, 2, 3]
    assert [set(block[fold.test]) for fold in planned.folds["1"]] == [{4}, {3}, {2}, {1}, {0}]
    assert [set(block[rows]) for rows in get_calibration_rows(planned, "none_1_a_class")] == [{0}, {1}, {3}, {3}, {4}]
    assert all(sorted(y[rows]) == sorted([*range(6)] * 2) for rows in get_calibration_rows(planned, "none_2_a_class"))


def test_overlapping_epochs_retain_class_ratio_spacing_and_test_gap(plan):
    rng, step, length = np.random.default_rng(0), 24, 102
    y = np.concatenate([rng.permutation(6) == 0 for _ in range(60)])
    signal = rng.normal(size=(4, step * len(y) + length))
    x = np.stack([signal[:, step * n : step * n + length] for n in range(len(y))])
    planned = plan({"x": x, "y": np.where(y, "target", "other"), "sfreq": 128.0})
    for size in planned.calibration.sizes:
        for rows, fold in zip(get_calibration_rows(planned, f"none_{size}_a_class"), planned.folds["1"], strict=True):
            assert (y[rows].sum(), len(rows)) == (size, 6 * size)
            assert np.abs(rows[:, None] - fold.test).min() * step >= length
    summary = planned.calibration.build_summary(planned.arms.values(), planned.paradigm_options)
    assert (summary["rare_class"], summary["matrix_side"], summary["trials_per_size"]) == ("target", 6, 6)
    assert summary["trial_seconds"] == pytest.approx(step / 128, rel=0.05)


def test_explicit_sizes_are_used_and_invalid_settings_rejected(plan, rhythms):
    arrays = rhythms(n_trials=60)
    assert plan(arrays, calibration__sizes="8,2,99").calibration.sizes == [2, 8]
    assert plan(arrays, train_sizes="0.5,8").calibration.sizes == [4, 15]
    for flags, text in [
        ({"calibration__sizes": "99"}, "below the 30"),
        ({"calibration__sizes": "0.5"}, "must be an integer"),
        ({"calibration__pause": "-1"}, "calibration.pause"),
        ({"calibration__rotations": "0"}, "calibration.rotations"),
        ({"protocol__name": "loso"}, "requires train_on='own'"),
        ({"reference__frequencies": "up=9,down=11"}, "no trial has"),
    ]:
        with pytest.raises(InputError, match=text):
            check_plan(plan(arrays, **flags))


def test_single_subject_skips_transfer_arms(plan, rhythms):
    planned = plan(rhythms(n_subjects=1))
    assert {arm.family for arm in planned.arms.values()} == {"none", "augmented"}
    assert "These arms require several subjects and were skipped: others, both." in planned.notes


@pytest.mark.parametrize("gain", [1.0, 1.3], ids=["copy", "near-copy"])
def test_linked_subjects_are_excluded_from_populations(plan, rhythms, gain):
    arrays = rhythms(n_subjects=4, n_sessions=3, sfreq=128.0)
    arrays["x"][96:112] = gain * arrays["x"][:16]
    arrays["x"][[60, 61, 150, 151]] = 0
    planned = plan(arrays)
    sources = {name: [other for other, _ in planned.get_rows(Job("both", name, 0, 0), "others")] for name in "1234"}
    assert sources == {"1": ["2", "4"], "2": ["1", "3", "4"], "3": ["2", "4"], "4": ["1", "2", "3"]}


def test_duplicate_ssvep_exo_session_is_excluded_from_populations(real_data):
    planned = build_plan(real_data / "ssvep_exo", data__tmax="1", data__subjects="1,3,7")
    first, third, seventh = planned.folds
    for name in (third, seventh):
        assert [other for other, _ in planned.get_rows(Job("both", name, 0, 0), "others")] == [first]


def test_target_subject_is_excluded_from_population(tmp_path, rhythms, monkeypatch, csv_rows, capsys):
    arrays = rhythms(n_subjects=3, n_sessions=3, n_trials=4)
    arrays["x"][24:28] = arrays["x"][:4]  # The first session of subject 1, under the name of subject 3.
    np.savez(tmp_path / "x.npz", **arrays)
    digests, source_digests, tested = trial_digests(arrays["x"]), [], []
    fit_population, fit_to_population = populations.fit_population, populations.fit_to_population

    def record_population(subjects, *arguments, **options):
        source_digests.append(np.concatenate([trial_digests(trials.x) for trials in subjects]))
        model = fit_population(subjects, *arguments, **options)
        model.details["number"] = len(source_digests) - 1
        return model

    def record_adaptation(model, names, trials, *arguments, **options):
        tested.append((int(trials.subject[0]), model.details["number"]))
        return fit_to_population(model, names, trials, *arguments, **options)

    monkeypatch.setattr(populations, "fit_population", record_population)
    monkeypatch.setattr(populations, "fit_to_population", record_adaptation)
    flags = ["--config=calibration", f"--config.data.path={tmp_path}/x.npz", f"--workdir={tmp_path}/run"]
    flags += ["--paradigm=imagery", "--config.train.steps=2", "--config.reference.enabled=False"]
    flags += ["--config.calibration.rotations=2", "--config.calibration.sizes=1", "--config.protocol.name=sessions"]
    assert cli.main([*flags, "--config.arms=others", "--config.devices.runs_per_device=1"]) == 0
    assert cli.main([*flags, "--config.devices.runs_per_device=1"]) == 0

    # One population per subject, also after resuming. At full size, the second repeat copies the first.
    assert (len(source_digests), len(tested)) == (3, 3 * 2 * 3)
    for subject, number in tested:
        is_target = np.isin(arrays["subject"], [2] if subject == 2 else [1, 3])
        assert set(source_digests[number]) == set(digests[~is_target])
    rows = csv_rows(tmp_path / "run/results.csv")
    assert len(rows) == 3 * 4 * 2 * 2
    assert {row["n_train"] for row in rows if row["arm"] == "both_1_a_class"} == {"2"}
    first = capsys.readouterr().out.splitlines()
    (tmp_path / "x.npz").unlink()
    assert cli.main(["--mode=report", flags[2]]) == 0
    assert capsys.readouterr().out.splitlines()[0] in first
    assert "Trials a class" in (tmp_path / "run/report.html").read_text(encoding="utf-8")


def test_speller_report_uses_recorded_letters_and_pauses(real_data, tmp_path):
    config = eegjax.load_config("calibration")
    config.data.dataset, config.data.dataset_options = None, {}
    config.data.update(path=str(real_data / "p300_speller"), subjects="s10", tmin=0.0, tmax=0.8, fmin=1.0, fmax=30.0)
    config.calibration.update(sizes=[60], rotations=1, repetitions=15)
    config.model, config.arms = "toeplitz_lda", ["none"]
    curves = Curves(ReportContext(eegjax.run_study(config, tmp_path)))
    assert (curves.letters.choices, curves.letters.repetition_count) == (36, 15)
    accuracy = curves.letters.accuracy["none"]
    assert accuracy[0] < accuracy[-1] == 1
    onsets = eegjax.read(real_data / "p300_speller", subjects="s10", sessions="test", tmin=0, tmax=0.8).onset
    assert curves.bits["none"] == pytest.approx(np.log2(36) * 60 / (onsets[180] - onsets[0]), rel=0.02)
    assert "Letters right" in (tmp_path / "report.html").read_text()
