import numpy as np
import pytest

import eegjax
import eegjax.evaluation.judge  # Import before `fit_generator` is patched, so that `judge` binds the original.
from eegjax import DivergedError, InputError, generative
from eegjax.decoding import network
from eegjax.report import terminal_summary, write_report


def build_arm(name, use, **options):
    return {"name": name, "synthetic": {"generator": "cross_spectrum", "use": use, **options}}


def test_arms_reuse_one_generator_and_train_equal_steps(tmp_path, tiny_config, rhythms, study, monkeypatch):
    fits, trainings, fit_generator, train = [], [], generative.fit_generator, network.train

    def record_training(step, state, data, hyper, **options):
        trainings.append((len(data["x"]), options["steps"]))
        return train(step, state, data, hyper, **options)

    monkeypatch.setattr(generative, "fit_generator", lambda s, x, y, **k: fits.append(x) or fit_generator(s, x, y, **k))
    monkeypatch.setattr(network, "train", record_training)
    arrays = rhythms(n_subjects=1)
    arms = [
        build_arm("mix", "mix", ratio=0.5),
        build_arm("pretrain", "pretrain", count=30),
        build_arm("alone", "alone", count=20),
    ]
    config = tiny_config(tmp_path / "x.npz", arrays, arms=arms, devices={"runs_per_device": 1})
    record = study(config, tmp_path / "run")
    (received,) = fits
    np.testing.assert_array_equal(received, arrays["x"][:16])
    assert trainings == [(16, 40), (24, 40), (60, 20), (16, 20), (40, 40)]
    assert all(np.mean(run.proba.argmax(1) == run.y_true) > 0.8 for run in record.runs)
    assert record.runs[2].curves["loss"][:, 0].tolist() == list(range(1, 41))
    assert [generator.name for generator in record.generators] == ["cross_spectrum"]
    saved = (tmp_path / "run/models/generator--cross_spectrum--1/model.json").read_text()
    write_report(record, tmp_path / "report.html")
    for text in (saved, (tmp_path / "report.html").read_text(), terminal_summary(record)):
        assert "with no network" in text and "fitted in closed form" in text
    x, y = eegjax.load(tmp_path / "run/models/generator--cross_spectrum--1").sample(3)
    assert (x.shape, sorted(y)) == ((6, 3, 64), ["left"] * 3 + ["right"] * 3)


def test_transfer_arm_learns_from_target_subject_generator(tmp_path, tiny_config, rhythms, study):
    arrays = rhythms()
    arrays["x"][32:] = arrays["x"][32:, ::-1]  # The second subject's classes are the first's, swapped.
    arms = [
        {"name": "other", "train_on": "next_subject"},
        build_arm("own", "alone", count=20, source="own") | {"train_on": "next_subject"},
    ]
    runs = study(tiny_config(tmp_path / "x.npz", arrays, arms=arms), tmp_path / "run").runs
    accuracy = {(run.arm, run.subject): np.mean(run.proba.argmax(1) == run.y_true) for run in runs}
    assert accuracy["other", "1"] < 0.2 < 0.8 < accuracy["own", "1"]


def test_diverged_generator_fails_only_dependent_arms(tmp_path, tiny_config, rhythms, study, monkeypatch):
    def raise_divergence(*_, **__):
        raise DivergedError("the loss turned nan at step 3.")

    monkeypatch.setattr(generative, "fit_generator", raise_divergence)
    record = study(
        tiny_config(tmp_path / "x.npz", rhythms(n_subjects=1), arms=[build_arm("mix", "mix")]), tmp_path / "run"
    )
    (failure,) = record.failures
    assert (failure.arm, [run.arm for run in record.runs]) == ("mix", ["none"])
    assert "cross_spectrum diverged" in failure.message


def test_too_few_trials_per_class_are_rejected_before_training(tmp_path, tiny_config, rhythms, study):
    with pytest.raises(InputError, match="Too few trials for the generator"):
        study(tiny_config(tmp_path / "x.npz", rhythms(n_trials=2), arms=[build_arm("mix", "mix")]), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_power_feature_generator_is_evaluated_on_magnitudes(tmp_path, tiny_config, rhythms, study):
    steps = [{"name": "power", "duration": 0.25, "edges": [6, 14, 24], "sfreq": 16}, "standardize"]
    arms = [build_arm("mix", "mix", space="features")]
    record = study(
        tiny_config(tmp_path / "x.npz", rhythms(n_subjects=1), arms=arms, preprocess=steps), tmp_path / "run"
    )
    assert record.generators[0].judgement["real_score"] > 0.85
