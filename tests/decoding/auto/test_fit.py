import dataclasses
import json

import numpy as np
import pytest
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

import eegjax
from benchmarks.short_tasks import SPELLER_HZ
from eegjax.core.errors import InputError
from eegjax.core.serialization import load_state, save_state
from eegjax.data import from_arrays, simulate
from eegjax.decoding.auto import Ensemble, check_options, fit_auto
from eegjax.training import Runtime

BUDGET = {"budget": 240}


@pytest.fixture(scope="module")
def all_subjects():
    return simulate("imagery", n_subjects=2, n_sessions=3, n_trials=30, n_channels=4, duration=2.0, effect=3.0)


@pytest.fixture(scope="module")
def split(all_subjects):
    target = all_subjects.select(all_subjects.subject == all_subjects.subject[0])
    return target.select(slice(60)), target.select(slice(60, None))


@pytest.fixture(scope="module")
def ensemble(split):
    return fit_auto(split[0], BUDGET)


def test_decodes_new_session_and_reports_details(ensemble, split):
    details, test = json.loads(json.dumps(ensemble.details)), split[1]
    assert roc_auc_score(test.y, ensemble.predict_proba(test.x)[:, 1]) > 0.85
    assert (details["found_nothing"], details["family"]) == (False, "rhythm")
    assert details["validation"] == "2 folds of whole sessions"
    assert sum(member["weight"] for member in details["members"]) == pytest.approx(1)
    assert details["members"][-1]["augmentation_added"] is not None
    assert all(member["name"] in ensemble.summary() for member in details["members"])


def test_prediction_is_independent_of_other_trials(ensemble, split):
    x = split[1].x
    with_artifacts = np.concatenate([1e4 * x[:7], x[:1], 0 * x[:2]])
    for decoder in (ensemble, ensemble.without_classical()):
        proba = decoder.predict_proba(x)
        np.testing.assert_allclose(decoder.predict_proba(x[::-1])[::-1], proba, atol=1e-5)
        np.testing.assert_allclose(decoder.predict_proba(with_artifacts)[7], proba[0], atol=1e-5)
        assert np.isfinite(decoder.predict_proba(with_artifacts)).all()
        np.testing.assert_allclose(decoder.predict_proba(x[3:4]), proba[3:4], atol=1e-5)


def test_shared_preprocessing_matches_separate_member_scores(ensemble, split):
    x, blend = split[1].x, dataclasses.replace(ensemble.blend, weights=np.ones(len(ensemble.candidates)))
    separate = np.stack([candidate.member.compute_scores(x) for candidate in ensemble.candidates])
    np.testing.assert_array_equal(dataclasses.replace(ensemble, blend=blend)._compute_logits(x), blend(separate))


def test_state_round_trip_preserves_predictions(ensemble, split, tmp_path):
    save_state(tmp_path / "auto", ensemble.to_state(), "model")
    loaded, x = Ensemble.from_state(load_state(tmp_path / "auto", "model")), split[1].x
    np.testing.assert_array_equal(loaded.predict_proba(x), ensemble.predict_proba(x))
    for actual, expected in zip(loaded.candidates, ensemble.candidates, strict=True):
        np.testing.assert_array_equal(actual.member.compute_scores(x), expected.member.compute_scores(x))
    assert loaded.without_classical().summary() == ensemble.without_classical().summary()


def test_classical_false_matches_networks_of_full_fit(ensemble, split):
    steps = []
    networks = fit_auto(split[0], BUDGET | {"classical": False}, runtime=Runtime(progress=steps.append))
    assert [member["kind"] for member in networks.details["members"]] == ["network"]
    assert sum(steps) == BUDGET["budget"]
    x = split[1].x
    np.testing.assert_allclose(networks.predict_proba(x), ensemble.without_classical().predict_proba(x), atol=1e-6)


def test_predictions_are_invariant_to_unit_and_offset(ensemble, split):
    train, test = split
    in_volts = fit_auto(dataclasses.replace(train, x=1e-6 * train.x + np.float32(1e-4)), BUDGET)
    np.testing.assert_allclose(in_volts.predict_proba(1e-6 * test.x - 1e-4), ensemble.predict_proba(test.x), atol=0.01)


def test_shuffled_labels_report_found_nothing(split):
    train, test = split
    train = dataclasses.replace(train, y=np.random.default_rng(0).permutation(train.y))
    shuffled = fit_auto(train, BUDGET | {"paradigm": "imagery"})
    assert shuffled.details["found_nothing"]
    assert shuffled.summary().startswith("Found nothing")
    assert np.abs(shuffled.predict_proba(test.x) - 0.5).mean() < 0.1


def test_subject_option_fits_population_on_remaining_subjects(all_subjects, split):
    train, test = split
    is_source = all_subjects.subject != train.subject[0]
    both = all_subjects.select(is_source | (np.arange(len(all_subjects)) < 60))
    pretrained = fit_auto(both, BUDGET | {"subject": train.subject[0]})
    assert (pretrained.details["n_trials"], pretrained.details["pretrained_on"]) == (60, 90)
    assert pretrained.details["recipe"] == "population"
    assert "tangent_space+others" in [member["name"] for member in pretrained.details["members"]]
    assert roc_auc_score(test.y, pretrained.predict_proba(test.x)[:, 1]) > 0.85


def test_priors_option_sets_rare_class_probability():
    trials = simulate("p300", n_subjects=1, n_sessions=2, n_trials=200, n_channels=4, effect=2.0)
    train, test = trials.select(slice(200)), trials.select(slice(200, None))
    rare = np.bincount(train.y).argmin()
    calibrated, equal = (fit_auto(train, {"budget": 50, "priors": priors}) for priors in ("training", "equal"))
    assert calibrated.predict_proba(test.x)[:, rare].mean() == pytest.approx(np.mean(test.y == rare), abs=0.06)
    predicted = equal.predict_proba(test.x).argmax(axis=1)
    assert np.mean(predicted[test.y == rare] == rare) > 0.55
    assert balanced_accuracy_score(test.y, predicted) > 0.6


def test_few_shot_fit_uses_frequencies_and_handles_absent_class():
    trials = simulate("ssvep", n_subjects=1, n_sessions=1, n_trials=45, n_channels=2, duration=2.0, effect=4.0)
    trials = trials.select(trials.y != 1)
    first = np.concatenate([np.flatnonzero(trials.y == label)[:4] for label in (0, 2)])
    ensemble = fit_auto(trials.select(first), {"budget": 10, "frequencies": "9,13,17"})
    proba = ensemble.predict_proba(np.delete(trials.x, first, axis=0))
    assert ensemble.details["frequencies"] == [9, 17]
    assert not proba[:, 1].any()
    assert np.mean(proba.argmax(axis=1) == np.delete(trials.y, first)) > 0.8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budgit": 5}, "Did you mean 'budget'"),
        ({"budget": 0}, "integer"),
        ({"budget": 2.5}, "integer"),
        ({"budget": float("nan")}, "integer"),
        ({"paradigm": "motor"}, "imagery"),
        ({"frequencies": [-3]}, "above 0"),
        ({"classical": "no"}, "True or False"),
        ({"priors": "flat"}, "equal"),
    ],
)
def test_rejects_invalid_options(options, message):
    with pytest.raises(InputError, match=message):
        check_options(options)


def test_rejects_invalid_trials(ensemble, split):
    train = split[0]
    for trials, options, message in [
        (dataclasses.replace(train, x=train.x[..., :10]), {}, "at least 16 samples"),
        (dataclasses.replace(train, x=0 * train.x), {}, "flat"),
        (train.select(train.y == 0), {}, "two classes"),
        (train, {"frequencies": [90]}, "half the sampling rate"),
        (train, {"subject": "nobody"}, "Unknown subject"),
    ]:
        with pytest.raises(InputError, match=message):
            fit_auto(trials, options)
    with pytest.raises(InputError, match="as in training"):
        ensemble.predict_proba(train.x[:, :2])


def test_augmentation_preserves_real_speller_accuracy(real_data):
    trials = eegjax.read(real_data / "ssvep_jfpm", tmax=0.75, subjects="1")
    first, later = trials.select(trials.session == "1"), trials.select(trials.session != "1")
    options = {"frequencies": dict(enumerate(SPELLER_HZ))}
    baseline, augmented = (
        np.mean(fit_auto(first, options | {"augment": augment}).predict_proba(later.x).argmax(axis=1) == later.y)
        for augment in (False, True)
    )
    assert augmented > baseline - 0.1


@pytest.mark.parametrize(("frequencies", "locked"), [((10.0, 10.5, 11.0), True), ((9.0, 13.0, 17.0), False)])
def test_single_weak_trial_is_phase_locked_only_for_unresolved_frequencies(frequencies, locked):
    rng = np.random.default_rng(0)
    waves = np.sin(2 * np.pi * (np.array(frequencies)[:, None, None] * np.arange(128) / 128 + rng.random((3, 1, 1))))
    trials = from_arrays(0.05 * waves + rng.normal(size=(3, 4, 128)), [0, 1, 2], 128.0)
    assert fit_auto(trials, {"frequencies": dict(enumerate(frequencies))}).details["phase_locked"] == locked
