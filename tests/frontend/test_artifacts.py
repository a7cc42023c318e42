"""Artifact repair, tested on artifacts that are constructed here, independently of the augmentations."""

import dataclasses
import warnings

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eegjax
from benchmarks.short_tasks import SHORT_TASKS
from eegjax import EEGClassifier, EEGPopulation, InputError
from eegjax.evaluation.faults import STANDARD, faulted, share_kept
from eegjax.frontend.artifacts.clean_model import CleanSignalModel
from eegjax.frontend.artifacts.repair import ArtifactRepair
from eegjax.frontend.artifacts.time_frequency import LappedCosineTransform
from tests.spellers import FREQUENCIES_HZ, simulate_speller

QUICK = {"name": "auto", "quick": True, "paradigm": "imagery"}
RNG = np.random.default_rng(0)


@pytest.fixture(scope="module")
def all_trials():
    return eegjax.simulate("imagery", n_subjects=3, n_sessions=1, n_trials=80, n_channels=8, duration=2.0, effect=3.0)


@pytest.fixture(scope="module")
def train(all_trials):
    return all_trials.select(slice(40))


@pytest.fixture(scope="module")
def held_out(all_trials):
    return all_trials.select(slice(40, 80))


@pytest.fixture(scope="module")
def clf(train):
    return EEGClassifier(QUICK).fit(train)


def compute_accuracy(decoder, x, trials):
    with warnings.catch_warnings(action="ignore"):
        return np.mean(decoder.predict(x).astype(str) == trials.labels)


def add_channel_artifact(trials, artifact):
    """Return `trials.x` with `artifact` applied to C3, and the expected artifact type."""
    x, c3, size = trials.x.copy(), trials.ch_names.index("C3"), trials.x.std()
    times, rng = np.arange(x.shape[-1]) / trials.sfreq, np.random.default_rng(1)
    other, expected_type = trials.ch_names.index("C4"), "noisy"
    if artifact == "constant":
        x[:, c3], expected_type = 7.0, "flat"
    elif artifact == "weak":
        x[:, c3], expected_type = 0.01 * size * rng.normal(size=x[:, 0].shape), "flat"
    elif artifact == "white_noise":
        x[:, c3] += 8 * size * rng.normal(size=x[:, 0].shape)
    elif artifact == "sinusoid":
        x[:, c3] += 20 * size * np.sin(2 * np.pi * 11 * times)
    elif artifact == "clipped":
        x[:, c3], expected_type = np.clip(x[:, c3], -0.2 * size, 0.2 * size), "at its limit"
    else:
        x[:, c3] = x[:, other] = (x[:, c3] + x[:, other]) / 2
        expected_type = "bridged"
    return x, expected_type


@given(st.integers(2, 700), st.sampled_from([10.0, 64.0, 173.61, 1000.0]))
def test_cosine_transform_is_invertible(n_times, sfreq):
    x, transform = RNG.normal(size=(2, 3, n_times)), LappedCosineTransform(sfreq, n_times)
    np.testing.assert_allclose(transform.reconstruct_signal(transform.decompose_signal(x)), x, atol=1e-5)


def test_clean_trial_predictions_are_unchanged_by_repair(clf, train, held_out):
    is_clean = np.array([not reason for reason in clf.check(held_out).reasons])
    assert is_clean.mean() > 0.9 and not clf.check(held_out).bad_channels.any()
    with warnings.catch_warnings(action="error"):
        proba = clf.predict_proba(held_out)
    unguarded = EEGClassifier(QUICK, guard=False).fit(train)
    np.testing.assert_allclose(proba[is_clean], unguarded.predict_proba(held_out)[is_clean], atol=1e-9)
    with pytest.raises(InputError, match="guard=True"):
        unguarded.check(held_out)


@pytest.mark.parametrize("artifact", ["constant", "weak", "white_noise", "sinusoid", "clipped", "bridge"])
def test_bad_channel_is_reported_once_and_repaired(clf, held_out, artifact):
    x, expected_type = add_channel_artifact(held_out, artifact)
    quality = clf.check(x)
    assert np.mean([artifacts.get("C3") == expected_type for artifacts in quality.faults]) > 0.9
    assert quality.bad_channels.sum(axis=1).max() <= 1 + (artifact == "bridge") and quality.usable.all()
    with pytest.warns(UserWarning, match=f"{expected_type}: .*C3") as caught:
        proba = clf.predict_proba(x)
    assert len(caught) == 1
    accuracy = np.mean(clf.classes_[proba.argmax(axis=1)] == held_out.labels)
    assert accuracy > 0.8 and proba.max(axis=1).mean() < accuracy + 0.1


def test_flat_channel_causes_overconfident_errors_without_repair(train, held_out):
    proba = EEGClassifier(QUICK, guard=False).fit(train).predict_proba(add_channel_artifact(held_out, "constant")[0])
    assert np.mean(proba.argmax(axis=1) == held_out.y) < 0.65 < 0.85 < proba.max(axis=1).mean()


def test_missing_or_marked_channel_is_treated_as_flat(clf, held_out):
    with pytest.warns(UserWarning, match="flat: C3"):
        expected = clf.predict_proba(add_channel_artifact(held_out, "constant")[0])
    epochs = mne.EpochsArray(
        held_out.x * 1e-6, mne.create_info(list(held_out.ch_names), held_out.sfreq, "eeg"), verbose="error"
    )
    epochs.info["bads"] = ["C3"]
    for trials in (held_out.pick_channels([name for name in held_out.ch_names if name != "C3"]), epochs):
        with pytest.warns(UserWarning, match="missing: C3"):
            np.testing.assert_allclose(clf.decoder_.predict_proba(trials), expected, atol=1e-3)
    with pytest.raises(InputError, match="Missing channels"):
        clf.predict(held_out.pick_channels(held_out.ch_names[:3]))


@pytest.mark.parametrize("corrupt", [np.zeros_like, lambda x: 0 * x + 1e30 * np.sign(RNG.normal(size=x.shape))])
def test_unusable_trial_gets_uniform_prediction_without_affecting_batch(clf, held_out, corrupt):
    x = held_out.x.copy()
    x[3] = corrupt(x[3])
    with pytest.warns(UserWarning, match="unusable"):
        proba = clf.predict_proba(x)
    assert np.flatnonzero(~clf.check(x).usable).tolist() == [3]
    np.testing.assert_allclose(proba[3], 0.5, atol=0.1)
    np.testing.assert_allclose(np.delete(proba, 3, 0), np.delete(clf.predict_proba(held_out), 3, 0), atol=1e-6)


def test_repair_is_invariant_to_batch_unit_and_serialization(clf, train, held_out, tmp_path):
    x = add_channel_artifact(held_out, "white_noise")[0][:6]
    clf.save(tmp_path / "decoder")
    expected = clf.decoder_.assess(x)[0]
    np.testing.assert_allclose(eegjax.load(tmp_path / "decoder").assess(x[2:3])[0], expected[2:3], atol=1e-4)
    in_volts = EEGClassifier(QUICK).fit(dataclasses.replace(train, x=1e-6 * train.x + np.float32(1e-4)))
    np.testing.assert_allclose(in_volts.decoder_.assess(1e-6 * x - 1e-4)[0], expected, atol=0.01)


def test_burst_removal_is_local_in_time(train, held_out):
    burst = np.zeros_like(held_out.x[0])
    burst[:, 100:140] = 15 * held_out.x.std() * np.outer(np.linspace(1, 0.2, 8), RNG.normal(size=40))
    repair = ArtifactRepair.from_calibration(train.x, train.sfreq).repair_trials(held_out.x[:1] + burst)[0]
    error = repair.x - held_out.x[0]
    error -= np.median(error, axis=-1, keepdims=True)
    assert (repair.channel_artifacts, repair.remarks) == ({}, ["a burst"])
    assert error.std() < 0.1 * burst.std() and np.abs(error[:, :40]).max() < 0.2 * held_out.x.std()


def test_dropout_with_dc_offset_is_repaired(clf, held_out):
    x = held_out.x + 3000
    x[..., 60:80] = 0
    assert all("lost samples" in remarks for remarks in clf.check(x).remarks)
    assert compute_accuracy(clf, x, held_out) > compute_accuracy(clf, held_out, held_out) - 0.08


def test_permuted_channels_warning_gives_inverse_permutation(clf, held_out):
    order = [3, 0, 6, 1, 7, 2, 5, 4]
    with pytest.warns(UserWarning) as caught:
        clf.predict(held_out.x[:, order])
    assert any(f"x[:, {np.argsort(order).tolist()}]" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "model", [{"name": "auto", "frequencies": FREQUENCIES_HZ}, {"name": "etrca", "frequencies": FREQUENCIES_HZ}]
)
def test_marker_latency_is_corrected_for_phase_locked_ssvep(model):
    train, held_out = simulate_speller(3), simulate_speller(5, seed=1)
    x, fitted = np.roll(held_out.x, 3, axis=-1), EEGClassifier(model).fit(train)
    assert (
        compute_accuracy(EEGClassifier(model, guard=False).fit(train), x, held_out)
        < 0.8
        < 0.9
        < compute_accuracy(fitted, x, held_out)
    )
    fractions = [np.mean(["marker" in reason for reason in fitted.check(trials).reasons]) for trials in (held_out, x)]
    assert fractions[0] < 0.1 < 0.9 < fractions[1]


@pytest.mark.parametrize("model", [QUICK, "mdwm"])
@pytest.mark.parametrize("outlier", [30.0, 1e3, 1e30, 0.0])
def test_calibration_tolerates_outlier_sample_and_flat_trial(train, held_out, model, outlier):
    x = train.x.copy()
    x[5, 2, 100] += outlier * x.std()
    x[5] *= bool(outlier)
    fitted = EEGClassifier(model).fit(dataclasses.replace(train, x=x))
    assert (
        compute_accuracy(fitted, held_out, held_out)
        >= compute_accuracy(EEGClassifier(model).fit(train), held_out, held_out) - 0.025
    )
    assert ("Repaired before the fit: trial(s) 5" if outlier else "Left out as unusable: trial(s) 5") in fitted.summary_


def test_population_fit_and_adapt_report_artifacts(all_trials, train, held_out):
    source_trials = all_trials.select(slice(80, None))
    x = source_trials.x.copy()
    x[3], x[80:, 0] = 0, 0
    population = EEGPopulation(paradigm="imagery", steps=2).fit(dataclasses.replace(source_trials, x=x))
    assert "Subject 1 of 2: Left out as unusable: trial(s) 3" in population.summary_
    assert f"Subject 2 of 2: {source_trials.ch_names[0]}: flat throughout" in population.summary_
    decoder = population.adapt(np.concatenate([train.x, 0 * train.x[:1]]))
    assert "unusable: trial(s) 40" in decoder.description
    assert compute_accuracy(decoder, add_channel_artifact(held_out, "constant")[0], held_out) > 0.75


def test_real_speller_retains_accuracy_under_artifacts(real_data):
    task = SHORT_TASKS["speller"]
    trials = list(task.iterate_subjects())[3][1]
    calibration, held_out = trials.select(trials.session == "5"), trials.select(np.isin(trials.session, ["1", "2"]))
    fitted = EEGClassifier({"name": "auto", **task.paradigm_options}).fit(calibration)
    scores = [compute_accuracy(fitted, faulted(held_out, kind), held_out) for kind in STANDARD]
    assert share_kept(compute_accuracy(fitted, held_out, held_out), scores, 1 / 12) > 0.85


def test_latency_search_preserves_one_shot_speller_accuracy(real_data):
    task, losses = SHORT_TASKS["speller"], []
    for _, trials, _ in task.iterate_subjects():
        calibration, held_out = trials.select(trials.session == "1"), trials.select(trials.session != "1")
        unguarded, guarded = (
            EEGClassifier({"name": "auto", **task.paradigm_options}, guard=on).fit(calibration) for on in (False, True)
        )
        losses.append(compute_accuracy(unguarded, held_out, held_out) - compute_accuracy(guarded, held_out, held_out))
    assert np.mean(losses) < 0.01


@pytest.mark.parametrize("shared", ["reference", "drift"])
def test_common_artifact_is_not_reported_as_bad_channels(clf, held_out, shared):
    times, size, rng = np.arange(256) / held_out.sfreq, held_out.x.std(), np.random.default_rng(2)
    noise = 10 * size * rng.normal(size=(40, 1, 256))
    drift = 30 * size * np.sin(2 * np.pi * (0.5 * times + rng.random((40, 8, 1))))
    x = held_out.x + (noise if shared == "reference" else drift)
    assert clf.check(x).bad_channels.mean() < 0.1 and compute_accuracy(clf, x, held_out) > 0.75


def test_gram_thresholds_match_full_covariance_thresholds(monkeypatch):
    x = np.random.default_rng(0).normal(size=(8, 40, 64)).astype(np.float32)
    actual = CleanSignalModel.from_calibration(x, 64.0)
    monkeypatch.setattr(CleanSignalModel, "_compute_local_grams", CleanSignalModel.compute_local_covariances)
    expected = CleanSignalModel.from_calibration(x, 64.0)
    np.testing.assert_allclose(
        [actual.power_threshold, actual.direction_threshold],
        [expected.power_threshold, expected.direction_threshold],
        1e-5,
    )


def test_electrode_pop_is_not_reported_as_gain_change(real_data):
    trials = eegjax.read(real_data / "eegmmidb_trials", subjects="07", fmin=7.0)
    trials = trials.pick_channels(trials.ch_names[:21])
    clf, held_out = EEGClassifier("mdwm").fit(trials.select(slice(8))), trials.select(slice(15, 30))
    pops, gains = (
        ["changed gains" in remarks for remarks in clf.check(faulted(held_out, k)).remarks] for k in ("pop", "gain")
    )
    assert np.mean(pops) < 0.15 and np.mean(gains) > 0.7
