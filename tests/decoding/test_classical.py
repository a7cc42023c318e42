import dataclasses
import functools

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import eegjax
from benchmarks.short_tasks import SHORT_TASKS
from eegjax import EEGClassifier, InputError
from eegjax.classical.registry import DECODERS
from eegjax.decoding.classical import fit_classical_recipe
from eegjax.decoding.recipe import Recipe, Supplement

ERP_DECODERS = ("toeplitz_lda", "denoised_templates", "xdawn")
IMAGERY_DECODERS = ("tangent_space", "plain_tangent", "mdwm", "filter_bank", "csp_tangent")
FREQUENCIES_HZ = {"a": 9.0, "b": 13.0}


@functools.cache
def simulate_easy_task(paradigm):
    if paradigm != "ssvep":
        return eegjax.simulate(paradigm, n_subjects=2, n_sessions=1, n_trials=80, n_channels=4, effect=6.0)
    rng, y = np.random.default_rng(0), np.arange(160) % 2
    waves = np.sin(2 * np.pi * np.array([9, 13])[y, None, None] * np.arange(256) / 128)
    x = np.array([[1.0], [0.5], [-0.5]]) * waves + rng.normal(size=(160, 3, 256))
    return eegjax.data.from_arrays(x, np.array(["a", "b"])[y], 128.0, subject=np.arange(160) // 80)


def get_trials(name):
    return simulate_easy_task("p300" if name in ERP_DECODERS else "imagery" if name in IMAGERY_DECODERS else "ssvep")


@pytest.mark.parametrize("name", DECODERS)
def test_decoder_supports_augmentation_pretraining_and_saving(name, tmp_path):
    trials = get_trials(name)
    train, test, source = trials.select(slice(40)), trials.select(slice(40, 80)), trials.select(slice(80, None))
    baseline = EEGClassifier(name).fit(train)
    augmented = EEGClassifier(name, augment="gaussian_noise", copies=1).fit(train)
    pretrained = EEGClassifier(name).fit(train, pretrain=source)
    pretrained.save(tmp_path / "decoder")
    np.testing.assert_allclose(eegjax.load(tmp_path / "decoder").predict_proba(test), pretrained.predict_proba(test))
    for fitted in (baseline, augmented, pretrained):
        assert roc_auc_score(test.y, fitted.predict_proba(test)[:, 1]) > 0.8
    for fitted in (augmented, pretrained) if name != "fbcca" else ():
        assert not np.array_equal(fitted.predict_proba(test), baseline.predict_proba(test))


def test_supplement_alone_replaces_real_trials():
    train, test = simulate_easy_task("imagery").select(slice(40)), simulate_easy_task("imagery").select(slice(40, 80))
    flipped = Supplement("alone", lambda real: dataclasses.replace(real, y=1 - real.y))
    fitted = fit_classical_recipe(Recipe("tangent_space"), train, seed=0, supplement=flipped)
    assert roc_auc_score(test.y, fitted.predict_proba(test.x)[:, 1]) < 0.2


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"name": "tdca", "frequencies": {"a": 9, "b": 70}}, "half the sampling rate"),
        ({"name": "etrca", "frequencies": {"x": 9, "y": 13}}, "which no trial has"),
        ({"name": "mdwm", "own_wieght": 0.5}, "own_weight"),
        ("etrc", "etrca"),
    ],
)
def test_invalid_model_spec_raises_specific_error(model, message):
    with pytest.raises(InputError, match=message):
        EEGClassifier(model).fit(simulate_easy_task("ssvep").select(slice(8)))


def test_real_speller_ranks_etrca_below_ms_same_below_auto(real_data):
    task, scores = SHORT_TASKS["speller"], []
    for _, subject, _ in task.iterate_subjects():
        masks = task.masks(subject)
        recipes = [
            ({"name": "etrca", **task.paradigm_options}, None),
            ({"name": "etrca", **task.paradigm_options}, "ms_same"),
        ]
        fitted = [EEGClassifier(*recipe) for recipe in (*recipes, ({"name": "auto", **task.paradigm_options},))]
        test = subject.select(masks.test)
        scores.append(
            [np.mean(classifier.fit(subject.select(masks.short)).predict(test) == test.y) for classifier in fitted]
        )
    baseline, augmented, auto = np.mean(scores, axis=0)
    assert baseline < augmented < auto
    assert auto > 0.7


def test_noise_estimate_ignores_augmented_copies():
    trials, model = simulate_easy_task("ssvep"), {"name": "locked_response", "frequencies": FREQUENCIES_HZ}
    baseline, copied = (EEGClassifier(model, augment).fit(trials.select(slice(2))) for augment in (None, "same"))
    sizes = [fitted.decoder_.predictor.member.state["size"] for fitted in (baseline, copied)]
    assert sizes[1] == pytest.approx(sizes[0], rel=0.05)
