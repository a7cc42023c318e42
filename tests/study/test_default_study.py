"""The `custom` config: selection of the decoder and the arms, and compatibility with flags that name a network."""

import numpy as np
import pytest

import eegjax
from eegjax import InputError
from eegjax.decoding import single
from eegjax.report import terminal_summary
from eegjax.study import choices
from eegjax.study.comparisons import compare
from eegjax.study.config import resolve_config
from eegjax.study.overrides import apply_flags
from eegjax.study.plan import Plan
from tests.spellers import FREQUENCIES_HZ, simulate_speller

RELEASED_ARMS = ["none", "perturbation", "recombination", "crops+surrogates"]


@pytest.fixture
def custom(tmp_path):
    def resolve_with_flags(arrays, *flags):
        np.savez(tmp_path / "x.npz", **arrays)
        values = resolve_config(eegjax.load_config("custom"))
        all_flags = [f"data.path={tmp_path / 'x.npz'}", "num_seeds=1", "explain=[]", *flags]
        apply_flags(values, dict(flag.split("=", 1) for flag in all_flags))
        return resolve_config(values)

    return resolve_with_flags


@pytest.fixture(scope="module")
def speller():
    trials = simulate_speller(6)
    return {"x": trials.x, "y": trials.labels, "sfreq": 128.0, "session": np.arange(36) // 24}


def test_speller_selects_and_reports_decoder_arms_and_reference(tmp_path, custom, speller):
    record = eegjax.run_study(custom(speller), tmp_path / "run", progress=False)
    findings = compare(record)
    assert list(findings.scores) == ["none", "same", "ms_same", "phase_locked_shift"]
    assert min(findings.scores["none"].estimate.value, findings.reference.estimate.value) > 0.9
    decoder = record.runs[0].details["choice"]["decoder"]
    assert f"found phase-locked SSVEP. It chose {decoder}" in " ".join(terminal_summary(record).split())
    assert f"<b>{decoder}</b>" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    saved = eegjax.load(tmp_path / "run/models/same--1")
    np.testing.assert_allclose(saved.predict_proba(speller["x"][24:]), record.runs[1].proba, atol=1e-3)


def test_decoder_selection_excludes_test_trials_and_is_reused(tmp_path, custom, rhythms, study, monkeypatch):
    arrays, received = rhythms(n_subjects=1), []
    monkeypatch.setattr(
        choices, "choose_decoder", lambda t, *a, **k: received.append(t) or single.choose_decoder(t, *a, **k)
    )
    first = study(custom(arrays, "arms=none", "num_seeds=2"), tmp_path / "run")
    later = study(custom(arrays, "arms=none,mixup", "num_seeds=2"), tmp_path / "run")
    assert [set(trials.session) for trials in received] == [{"1"}]
    assert [run.details["choice"] for run in later.runs] == [first.runs[0].details["choice"]] * 4


def test_selected_network_gets_network_arms(tmp_path, custom, rhythms, study, monkeypatch):
    monkeypatch.setattr(single, "_MIN_TRIALS_FOR_NETWORK", 2)
    monkeypatch.setattr(single.ModelSelector, "compute_improvement_z", lambda *_: 1.0)
    monkeypatch.setattr(single.ModelSelector, "select_best", lambda _, best, rivals: [best, *rivals][-1])
    values = custom(rhythms(n_subjects=1), "train.steps=30", "reference.paradigm=imagery")
    plan = Plan(values)
    assert list(plan.arms) == RELEASED_ARMS
    record = study(values | {"arms": ["none"]}, tmp_path / "run")
    assert record.runs[0].details["choice"]["decoder"] == "shallow_convnet"
    assert record.runs[0].curves["loss"][-1, 0] == pytest.approx(30, abs=1)


@pytest.mark.parametrize("flag", ["model=eegnet", "model.dropout=0.1", "model=shallow_convnet"])
def test_named_network_gets_released_arms_and_filters(custom, rhythms, flag):
    plan = Plan(custom(rhythms(n_subjects=1), flag))
    assert list(plan.arms) == RELEASED_ARMS
    assert [plan.values["data"][key] for key in ("fmin", "fmax", "max_sfreq")] == [1, 45, 128]
    assert plan.arms["none"].preprocess == ["whiten"] and not plan.arms["none"].selects_decoder


@pytest.mark.parametrize(
    ("flags", "arms"),
    [
        (["arms=crops+surrogates,mixup"], ["none", "crops+surrogates", "mixup"]),
        (["model=xdawn"], ["none", "recombination", "noise_swap", "class_average"]),
        (
            ["model=tdca", "arms.recombination.augment.segment_recombination.n_segments=4"],
            ["none", "recombination", "same", "ms_same", "phase_locked_shift"],
        ),
    ],
)
def test_arm_named_by_flag_runs_for_any_paradigm(custom, speller, flags, arms):
    plan = Plan(custom(speller, "train.steps=7", *flags))
    assert list(plan.arms) == arms
    assert (plan.values["data"]["fmax"], plan.values["data"]["max_sfreq"]) == (None, 256)


def test_classical_decoder_works_with_any_arm(tmp_path, custom, speller, study):
    frequencies = ",".join(f"{label}={frequency}" for label, frequency in FREQUENCIES_HZ.items())
    values = custom(speller, "model=etrca", f"reference.frequencies={frequencies}", "train.steps=2")
    values["arms"] = [
        "same",
        {"name": "synthetic", "synthetic": "population"},
        {"name": "cca", "model": "fbcca"},
        {"name": "network", "model": "shallow_convnet", "augment": "same"},
    ]
    record = study(values, tmp_path / "run")
    assert not record.failures and "models/synthetic--1" in record.models
    assert all(np.mean(run.proba.argmax(1) == run.y_true) > 0.8 for run in record.runs if run.arm != "network")
    assert eegjax.load(tmp_path / "run/models/cca--1").predictor.member.method.stimuli[0] == FREQUENCIES_HZ["a"]


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("reference.frequencies=x=9,y=10", "labels x, y, which no trial has"),
        ("reference.frequencies=fast", "reference.frequencies must be numbers"),
        ("model.paradgm=ssvep", "Did you mean 'paradigm'"),
        ("arms.same.suits=spellers", "Did you mean 'speller'"),
    ],
)
def test_invalid_flag_fails_before_directory_is_created(tmp_path, custom, speller, study, flag, message):
    with pytest.raises(InputError, match=message):
        study(custom(speller, flag), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_montage_is_passed_to_augmentations(tmp_path, custom, rhythms, study):
    arrays = rhythms(n_subjects=1) | {"ch_names": ["D19", "A1", "B22"]}  # BioSemi's C3, Cz and C4.
    flags = ["model=mdwm", "arms=channel_symmetry,sensor_rotation"]
    with pytest.raises(InputError, match=r"data\.montage"):
        study(custom(arrays, *flags), tmp_path / "run")
    mirrored = study(custom(arrays, *flags, "data.montage=biosemi128"), tmp_path / "run").examples[0]
    np.testing.assert_array_equal(mirrored.after, mirrored.before[::-1])


def test_real_speller_is_decoded_without_paradigm_options(tmp_path, real_data, study):
    config = eegjax.load_config("custom")
    config.data.path = str(real_data / "ssvep_jfpm/sub-03.npz")  # Its spectral peaks are too weak to detect them all.
    config.arms, config.explain, config.num_seeds = ["none"], [], 1
    findings = compare(study(config, tmp_path))
    assert min(findings.scores["none"].estimate.value, findings.reference.estimate.value) > 0.9


def test_quickstart_shows_gain_over_strong_baseline(tmp_path, study):
    config = eegjax.load_config("quickstart")
    config.faults.enabled = False
    config.arms, config.explain, config.save_models = config.arms[:2], [], False
    findings = compare(study(config, tmp_path))
    assert findings.comparisons["mirror"].corrected_p < 0.05 / 3 and findings.comparisons["mirror"].verdict == "helps"
    assert findings.scores["none"].estimate.value > findings.reference.estimate.value
