import dataclasses
import json
import shutil

import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt
from sklearn.metrics import roc_auc_score

import eegjax
from eegjax import EEGClassifier, EEGPopulation, EEGSynthesizer, InputError
from eegjax.data import resample_trials
from eegjax.data.trials import trial_digests
from eegjax.decoding.auto import fit
from eegjax.decoding.transfer import cross_subject_validation
from eegjax.decoding.transfer import population as population_module
from eegjax.decoding.transfer.priors import SourceStatistics

STEPS = 20


@pytest.fixture(scope="module")
def all_subjects():
    return eegjax.simulate("imagery", n_subjects=5, n_sessions=1, n_trials=48, n_channels=7, duration=2.0, effect=3.0)


@pytest.fixture(scope="module")
def target(all_subjects):
    return all_subjects.select(all_subjects.subject == all_subjects.subject[0])


@pytest.fixture(scope="module")
def source(all_subjects):
    return all_subjects.select(all_subjects.subject != all_subjects.subject[0])


@pytest.fixture(scope="module")
def population(source):
    return EEGPopulation(steps=STEPS).fit(source)


@pytest.fixture(scope="module")
def directory(population, tmp_path_factory):
    population.save(path := tmp_path_factory.mktemp("population") / "saved")
    return path


def select_first(trials, count):
    return trials.select(np.concatenate([np.flatnonzero(trials.y == label)[:count] for label in (0, 1)]))


def compute_accuracy(decoder, trials):
    return np.mean(decoder.predict(trials) == trials.labels)


def test_detects_response_type_and_validates_across_subjects(population):
    result = population.details_["validation"]
    assert (population.details_["family"], result["n_subjects"]) == ("rhythm", 4)
    assert result["with_others"] > 0.8
    assert population.summary_.startswith("Simulated data.")


def test_validation_excludes_test_subject_from_priors(source, monkeypatch):
    fit_priors, split_trials, training_subjects = (
        SourceStatistics.fit_priors,
        cross_subject_validation.split_calibration_and_test,
        [],
    )

    def record_subjects(statistics, indices, *arguments):
        training_subjects.append({statistics.subjects[index].subject[0] for index in indices})
        return fit_priors(statistics, indices, *arguments)

    def check_split(trials):
        assert trials.subject[0] not in training_subjects[-1]
        calibration, test = split_trials(trials)
        assert not set(trial_digests(calibration.x)) & set(trial_digests(test.x))
        return calibration, test

    monkeypatch.setattr(SourceStatistics, "fit_priors", record_subjects)
    monkeypatch.setattr(cross_subject_validation, "split_calibration_and_test", check_split)
    EEGPopulation(paradigm="imagery", steps=STEPS).fit(source)
    assert len(training_subjects) == 1 + population_module.N_FOLDS


def test_single_trial_calibration_survives_round_trip(population, directory, target, tmp_path):
    fitted = EEGClassifier("auto").fit(select_first(target, 1), pretrain=population)
    from_disk = EEGClassifier("auto").fit(select_first(target, 1), pretrain=eegjax.load(directory))
    from_disk.save(tmp_path / "decoder")
    assert compute_accuracy(fitted, target) > 0.85
    np.testing.assert_allclose(
        eegjax.load(tmp_path / "decoder").predict_proba(target), fitted.predict_proba(target), atol=1e-5
    )


def test_array_labels_match_as_text(source, target):
    numbered = EEGPopulation(paradigm="imagery", steps=STEPS, sfreq=source.sfreq)
    numbered.fit(source.x, source.y + 9, subject=source.subject)
    calibration = select_first(target, 2)
    fitted = EEGClassifier("auto", sfreq=target.sfreq).fit(
        calibration.x, (calibration.y + 9).astype(str), pretrain=numbered
    )
    assert np.mean(fitted.predict(target.x) == (target.y + 9).astype(str)) > 0.85
    assert np.mean(numbered.adapt(target.x).predict(target.x) == target.y + 9) > 0.85


@pytest.mark.parametrize("counts", [(12, 12), (20, 2), (2, 20)])
def test_adapt_handles_unlabelled_imbalanced_trials(population, target, counts):
    rows = np.concatenate([np.flatnonzero(target.y == label)[:count] for label, count in enumerate(counts)])
    assert np.mean(population.adapt(target.x[rows]).predict(target.x) == target.labels) > 0.8


@pytest.mark.parametrize("paradigm", ["imagery", "p300"])
def test_sustained_states_are_decoded_with_and_without_labels(paradigm):
    """The classes differ only in theta power, throughout the trial, and each subject has different channel gains."""
    rng, y = np.random.default_rng(0), np.arange(200) % 2
    x = rng.normal(size=(200, 3, 200))
    x[y == 1, 0] += sosfiltfilt(butter(4, (4.5, 7), "band", fs=100, output="sos"), rng.normal(size=(100, 200))) * 2
    x *= np.repeat(rng.uniform(0.5, 2, (5, 3, 1)), 40, axis=0)
    fitted = EEGPopulation(paradigm=paradigm, steps=2, sfreq=100.0).fit(x[40:], y[40:], subject=np.arange(160) // 40)
    predicted = fitted.adapt(x[:20]).predict(x[20:40])
    assert np.mean(predicted == y[20:40]) >= 0.9
    assert EEGClassifier("auto", sfreq=100.0).fit(x[:6], y[:6], pretrain=fitted).score(x[20:40], y[20:40]) >= 0.9
    assert "theta+others" in fitted.summary_ and "the power in bands" in fitted.summary_


def test_long_calibration_stacks_subject_and_population_members(population, target, monkeypatch):
    monkeypatch.setitem(fit._MIN_TRIALS_FOR_SELECTION, "rhythm", 12)
    fitted = EEGClassifier({"name": "auto", "budget": 40}).fit(select_first(target, 12), pretrain=population)
    members = {member["name"]: member["description"] for member in fitted.details_["members"]}
    assert {"tangent_space+others", "tangent_space", "filter_bank"} <= members.keys()
    assert members["shallow_convnet"].endswith("from the others' network") and fitted.details_["steps"] > 0
    assert compute_accuracy(fitted, target) > 0.85
    assert EEGClassifier({"name": "auto", "quick": True}).fit(target, pretrain=population).details_["steps"] == 0


def test_network_pretrained_on_crops_keeps_crop_augmentation():
    trials = eegjax.simulate("ssvep", n_subjects=2, n_sessions=1, n_trials=18, n_channels=2, duration=3.0, effect=4.0)
    model = {"name": "auto", "budget": 240, "frequencies": [9, 13, 17], "subject": trials.subject[0]}
    details = EEGClassifier(model).fit(trials).details_
    assert details["members"][-1]["augmentation"] == ["random_crop"] and details["score"]["auc"] > 0.9


def test_channel_and_sfreq_mismatch_is_converted_with_warning(population, target):
    converted = target.pick_channels(target.ch_names[:-1][::-1])
    converted = dataclasses.replace(converted, x=resample_trials(converted.x, converted.sfreq, 200.0), sfreq=200.0)
    with pytest.warns(UserWarning) as notes:
        fitted = EEGClassifier("auto").fit(select_first(converted, 2), pretrain=population)
    messages = " ".join(str(note.message) for note in notes)
    assert target.ch_names[-1] in messages and "200 to 128 Hz" in messages
    assert compute_accuracy(fitted, converted) > 0.8


def test_named_member_is_calibrated_exclusively(population, target):
    fitted = EEGClassifier("shallow_convnet").fit(select_first(target, 4), pretrain=population)
    assert [member["name"] for member in fitted.details_["members"]] == ["shallow_convnet"]
    with pytest.raises(InputError, match=r"model must be 'auto' or one of .*; got 'eegnet'"):
        EEGClassifier("eegnet").fit(select_first(target, 4), pretrain=population)


def test_uninformative_source_subjects_are_not_reported_as_helpful(source, target):
    """Half of the subjects have swapped labels, so the pooled data carry no class information."""
    exchanged = np.isin(source.subject, np.unique(source.subject)[::2])
    uninformative = EEGPopulation(paradigm="imagery", steps=STEPS).fit(
        dataclasses.replace(source, y=source.y ^ exchanged)
    )
    assert "The others help" not in uninformative.summary_
    assert compute_accuracy(EEGClassifier("auto").fit(select_first(target, 6), pretrain=uninformative), target) > 0.8


def test_generator_synthesizes_subject_from_one_trial_per_class(population, target):
    x, y = EEGSynthesizer("population").fit(select_first(target, 1), pretrain=population).sample(30)
    assert x.shape == (60, *target.x.shape[1:])
    assert x.std() == pytest.approx(target.x.std(), rel=0.5)
    trained = EEGClassifier("tangent_space", sfreq=target.sfreq).fit(x, y)
    assert roc_auc_score(target.y, trained.predict_proba(target.x)[:, 1]) > 0.85


def test_generator_is_fitted_on_demand(population, source, target, tmp_path, monkeypatch):
    assert population.details_["validation"]["generator_gain"] is None
    assert population.population_.model.generator is None
    eager = EEGPopulation(steps=STEPS, generator=True).fit(source)
    assert "The generator's trials gave" in eager.summary_
    population.save(tmp_path / "small")
    samples = [
        EEGSynthesizer("population").fit(select_first(target, 1), pretrain=pretrain).sample(2)[0]
        for pretrain in (eager, population, eegjax.load(tmp_path / "small"))
    ]
    np.testing.assert_allclose(samples[1:], [samples[0]] * 2, atol=1e-3)
    monkeypatch.setattr(population_module, "_MAX_DEFAULT_GENERATOR_SIZE", 100)
    population.save(tmp_path / "large")
    with pytest.warns(UserWarning, match="saved without its generator"):
        assert len(eegjax.load(tmp_path / "large").synthesizer(select_first(target, 1)).sample(2)[0]) == 4


def test_saved_directory_has_privacy_notice_and_no_trials_or_names(directory, source):
    text = (directory / "model.json").read_text()
    assert "no single trial" in json.loads(text)["reveals"]
    assert not any(f'"{name}"' in text for name in set(source.subject.tolist()) if not name.isdigit())
    with np.load(directory / "arrays.npz") as arrays:
        assert not any(np.isin(source.x[:, 0, 0], arrays[name]).sum() > 5 for name in arrays)


def test_target_trials_in_pretrain_trigger_warning(all_subjects, target):
    with pytest.warns(UserWarning, match="subject's own trials"):
        EEGClassifier("mdwm").fit(select_first(target, 4), pretrain=all_subjects)


def test_invalid_input_raises_specific_error(population, target, source):
    renamed = dataclasses.replace(target, class_names=("feet", "tongue"))
    unknown_channels = dataclasses.replace(target, ch_names=tuple("tuvwxyz"), positions=None)
    disjoint = source.select((source.subject == source.subject[0]) == (source.y == 0))
    for attempt, message in [
        (lambda: EEGPopulation().fit(target), "one subject only"),
        (lambda: EEGPopulation().fit(disjoint), "do not match"),
        (lambda: EEGClassifier("auto").fit(renamed, pretrain=population), "classes do not match"),
        (lambda: EEGClassifier("auto").fit(renamed, pretrain=source), "do not match"),
        (lambda: EEGClassifier("auto").fit(unknown_channels, pretrain=population), "No channel can be matched"),
        (lambda: population.adapt(target.x[:, :2]), "No channel can be matched"),
        (lambda: EEGClassifier("auto").fit(target, pretrain=EEGPopulation()), "not been fitted"),
        (lambda: EEGClassifier("auto").fit(target, pretrain=source.x), "pretrain must be"),
    ]:
        with pytest.raises(InputError, match=message):
            attempt()


@pytest.mark.parametrize("name", ["model.json", "arrays.npz"])
@pytest.mark.parametrize("fraction", [None, 0, 0.5])
def test_load_rejects_corrupt_directory(directory, tmp_path, name, fraction):
    file = shutil.copytree(directory, tmp_path / "copy") / name
    if fraction is None:
        file.unlink()
    else:
        file.write_bytes(file.read_bytes()[: int(fraction * file.stat().st_size)])
    with pytest.raises(InputError):
        eegjax.load(file.parent)
