import dataclasses

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from benchmarks.short_tasks import SPELLER_HZ
from eegjax import EEGClassifier, EEGPopulation
from eegjax.classical import fit_reference
from eegjax.classical.base_model import build_default_specs
from eegjax.classical.paradigm import RESPONSE_TYPES, detect_paradigm
from eegjax.data import from_arrays, read, simulate
from eegjax.decoding.auto import fit_auto
from eegjax.decoding.auto.base_models import build_network_specs, build_screening_specs
from eegjax.decoding.auto.model_selection import ModelSelector
from eegjax.decoding.auto.networks import allocate_budget
from eegjax.decoding.auto.scoring import compute_auc
from eegjax.decoding.base_training import build_recipe, preprocess_for_network
from eegjax.decoding.recipe import prepare_recipe


def screen_members(trials):
    selector = ModelSelector(trials, None)
    return {member.name: selector.fit_candidate(member) for member in build_screening_specs(None)}


def detect_in_trials(trials, paradigm=None):
    return detect_paradigm([ModelSelector(trials, None)], paradigm)


@pytest.mark.parametrize(
    ("paradigm", "response_type", "members"),
    [
        ("imagery", "rhythm", ["filter_bank", "bands_over_time", "mu_and_beta"]),
        ("ssvep", "flicker", ["line_power", "line_power_lda", "narrow_bands"]),
        ("p300", "evoked", ["denoised_templates", "xdawn"]),
    ],
)
def test_screening_detects_response_type_in_raw_volts(paradigm, response_type, members):
    trials = simulate(paradigm, n_subjects=1, n_sessions=1, n_trials=80, n_channels=10, effect=3.0)
    offsets = np.random.default_rng(0).normal(0, 1e-2, (80, 10, 1))
    trials = dataclasses.replace(trials, x=(1e-6 * trials.x + offsets).astype(np.float32))
    candidates = screen_members(trials)
    assert (detect_in_trials(trials).response_type, detect_in_trials(trials, "p300").response_type) == (
        response_type,
        "evoked",
    )
    assert min(compute_auc(candidates[name].held_out, trials.y) for name in members) > 0.75


def test_locked_templates_separate_classes_by_phase():
    y, times = np.arange(24) % 3, np.arange(128) / 128
    ssvep = np.sin(2 * np.pi * (12 * times + y[:, None, None] / 3)) * np.array([[0.5], [0.2], [-0.3]])
    candidates = screen_members(from_arrays(ssvep + np.random.default_rng(0).normal(size=(24, 3, 128)), y, 128.0))
    assert compute_auc(candidates["locked_templates"].held_out, y) > 0.95


def test_frequency_detection_excludes_held_out_trials():
    rng, y = np.random.default_rng(0), np.arange(16) % 4
    runs = [screen_members(from_arrays(rng.normal(size=(16, 3, 256)), y, 128.0)) for _ in range(3)]
    names = ("line_power", "line_power_lda", "narrow_bands")
    assert np.mean([compute_auc(candidates[name].held_out, y) for candidates in runs for name in names]) < 0.62


def test_line_power_decodes_next_real_session(real_data):
    files = sorted((real_data / "ssvep_exo" / "subject04").glob("*_raw.fif"))
    train, test = (read(file, tmin=0.0, tmax=5.0) for file in files)
    member = screen_members(train)["line_power"].member
    np.testing.assert_allclose(np.sort(member.state["frequencies"]), [13, 17, 21], atol=0.1)
    assert np.mean(member.compute_scores(test.x).argmax(axis=1) == test.y) > 0.85


def test_strong_real_ssvep_is_detected_as_ssvep(real_data):
    x, y = (np.load(real_data / "ssvep_dry" / f"SampleData_S01_4class{part}.npy") for part in ("", "_labels"))
    trials = from_arrays(x.swapaxes(1, 2), y.ravel(), 500.0)
    assert detect_in_trials(trials).to_details()["family"] == "flicker"


@settings(max_examples=5)
@given(st.sampled_from([1, 2, 18]), st.sampled_from([0.5, 1.3, 10.0]), st.sampled_from([32.0, 173.61, 1000.0]))
@example(1, 0.5, 32.0)
@example(2, 0.016, 1000.0)
@example(2, 16.0, 1.0)
def test_specs_handle_unusual_shapes_and_flat_signals(channels, duration, sfreq):
    x = np.random.default_rng(0).normal(size=(8, channels, round(duration * sfreq)))
    x[0], x[:, 1:2] = 0, 7
    trials = from_arrays(x, np.arange(8) % 2, sfreq)
    for candidate in screen_members(trials).values():
        assert np.isfinite(candidate.held_out).all()
        assert np.isfinite(candidate.member.compute_scores(trials.x)).all()
    for member in (
        member for response_type in RESPONSE_TYPES for member in build_network_specs(response_type, trials, [5.0])
    ):
        assert np.isfinite(prepare_recipe(build_recipe(member), preprocess_for_network(member, trials)[1]).x).all()
    assert detect_in_trials(trials).response_type in RESPONSE_TYPES


@given(st.integers(5, 10**5), st.integers(2, 4), st.integers(4, 5000))
def test_allocated_steps_stay_within_budget(budget, n_folds, n_trials):
    variants, n_seeds = allocate_budget(budget, n_folds, n_trials, ["mixup"])
    assert n_seeds >= 1
    assert n_folds * sum(variant.steps for variant in variants) + n_seeds * variants[0].steps <= budget


@pytest.mark.parametrize(("paradigm", "duration"), [("imagery", 1.0), ("ssvep", 2.0), ("p300", 2.0)])
def test_all_entry_points_detect_same_paradigm_despite_atypical_duration(paradigm, duration):
    sizes = {"n_subjects": 2, "n_sessions": 1, "n_trials": 60, "n_channels": 4, "duration": duration}
    all_subjects = simulate(paradigm, **sizes, effect=8.0 if paradigm == "p300" else 4.0)
    target, response_type = (
        all_subjects.select(slice(60)),
        {"imagery": "rhythm", "ssvep": "flicker", "p300": "evoked"}[paradigm],
    )
    assert fit_auto(target, {"quick": True}).details["family"] == response_type
    assert EEGPopulation(steps=1).fit(all_subjects).details_["family"] == response_type
    assert EEGClassifier("single").fit(target).details_["choice"]["paradigm"] == paradigm
    assert fit_reference(target.x, target.y, sfreq=target.sfreq, n_classes=len(target.class_names)).paradigm == paradigm


def simulate_noise(seed, n_classes, per_class):
    x = np.random.default_rng(seed).normal(size=(n_classes * per_class, 3, 64))
    return from_arrays(x, np.arange(len(x)) % n_classes, 64.0)


@pytest.mark.parametrize(("n_classes", "per_class", "paradigm"), [(3, 5, None), (12, 3, None), (6, 3, "ssvep")])
def test_noise_has_low_false_positive_rate(n_classes, per_class, paradigm):
    """`benchmarks.noise` measures the rate more precisely. Selection outside the folds gave 25% to 95%."""
    fits = (
        fit_auto(simulate_noise(seed, n_classes, per_class), {"paradigm": paradigm, "augment": False})
        for seed in range(30)
    )
    assert np.mean([not fit.summary().startswith("Found nothing") for fit in fits]) <= 0.1


def test_held_out_labels_do_not_affect_stimuli_or_scores():
    trials = simulate_noise(0, 4, 4)
    first = ModelSelector(trials, None)
    held_out, y = first.folds.splits[0].test, trials.y.copy()
    y[held_out] = np.roll(y[held_out], 1)
    second = ModelSelector(dataclasses.replace(trials, y=y), None)
    second.folds = first.folds
    assert first.resolve_stimuli("locked") != second.resolve_stimuli("locked")
    for member in build_default_specs("locked", trials):
        np.testing.assert_allclose(first.get_scores(member)[held_out], second.get_scores(member)[held_out])


def test_single_trial_per_class_is_reported_as_untested():
    for model in ("auto", "single"):
        assert EEGClassifier(model).fit(simulate_noise(0, 3, 1)).summary_.startswith("Could not test")


def test_real_speller_frequencies_are_correct_or_marked_uncertain(real_data):
    trials, correct = read(real_data / "ssvep_jfpm", fmin=1.0), []
    for subject in np.unique(trials.subject):
        detected = detect_in_trials(trials.select((trials.subject == subject) & (trials.session != "5")))
        correct += (np.abs(np.array(detected.stimuli) - SPELLER_HZ) < 0.2).tolist()
        assert all(
            is_correct or frequency in detected.uncertain_stimuli
            for frequency, is_correct in zip(detected.stimuli, correct[-12:], strict=True)
        )
        assert max(detected.stimuli) < 16
    assert np.mean(correct) > 0.9


def test_frequencies_detected_in_noise_are_marked_uncertain():
    summary = fit_auto(simulate_noise(0, 3, 5), {"paradigm": "ssvep"}).summary()
    assert "? Hz (? marks a doubtful one" in summary
