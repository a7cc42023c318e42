import types

import numpy as np
import pytest

from eegjax import InputError, data
from eegjax.study import fitting
from eegjax.study.arms import parse_arms
from eegjax.study.config import resolve_config
from eegjax.study.search import search_hyperparameters
from eegjax.training import Runtime

SPACE = {"augment.gaussian_noise.sigma": {"low": 0.0, "high": 1.0}, "model": ["eegnet", {"name": "scu"}]}


def build_search_arm(space, trials):
    return {"name": "searched", "augment": "gaussian_noise", "search": {"space": space, "trials": trials}}


def run_search(rhythms, directory, fits, interrupt_after=None):
    """Run the search with a stub decoder whose score peaks at sigma=0.3."""
    trials = data.from_arrays(**rhythms(n_subjects=1))

    def fit_stub(arm, inner, runtime):
        if len(fits) == interrupt_after:
            raise KeyboardInterrupt
        fits.append((arm.train["steps"], set(inner.session)))
        score = 1 - abs(arm.augment[0]["sigma"] - 0.3)
        return types.SimpleNamespace(predict_proba=lambda x, subject: np.full((len(x), 2), score))

    arm = parse_arms(resolve_config({"arms": [build_search_arm(SPACE, 30)], "train": {"steps": 90}}))[1]
    return search_hyperparameters(arm, trials, fit_stub, seed=0, runtime=Runtime(checkpoint_dir=directory))


def test_hyperband_prunes_and_finds_optimum_on_inner_session(rhythms):
    fits = []
    arm, record = run_search(rhythms, None, fits)
    assert arm.augment[0]["sigma"] == pytest.approx(0.3, abs=0.05)
    assert arm.train["steps"] == 90
    assert {trial["state"] for trial in record["trials"]} == {"complete", "pruned"}
    assert {steps for steps, _ in fits} == {10, 30, 90}
    assert all(sessions == {"1"} for _, sessions in fits)


def test_interrupted_search_resumes_without_retraining(tmp_path, rhythms):
    uninterrupted, interrupted = [], []
    expected = run_search(rhythms, tmp_path / "uninterrupted", uninterrupted)
    with pytest.raises(KeyboardInterrupt):
        run_search(rhythms, tmp_path / "interrupted", interrupted, interrupt_after=17)
    assert run_search(rhythms, tmp_path / "interrupted", interrupted) == expected
    assert interrupted == uninterrupted


def test_search_receives_no_test_trials(tmp_path, tiny_config, rhythms, study, monkeypatch):
    received = []

    def record_search(arm, trials, *args, **kwargs):
        received.append(trials.x)
        return search_hyperparameters(arm, trials, *args, **kwargs)

    monkeypatch.setattr(fitting, "search_hyperparameters", record_search)
    arrays, arms = rhythms(n_subjects=1), [build_search_arm({"augment.0.sigma": [0.1, 0.5]}, 2)]
    record = study(tiny_config(tmp_path / "x.npz", arrays, arms=arms), tmp_path / "run")
    np.testing.assert_array_equal(np.concatenate(received), arrays["x"][arrays["session"] == 1])
    assert len(record.runs[1].details["search"]["trials"]) == 2


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({"model": ["eegnet", "egnet"]}, "egnet"),
        ({"train.rate": [0.1]}, "rate"),
        ({"data.fmin": [1, 2]}, "Cannot search"),
        ({"train.learning_rate": {"low": 0, "high": 1, "log": True}}, "low="),
    ],
)
def test_invalid_space_is_rejected_before_training(tmp_path, tiny_config, rhythms, study, space, message):
    with pytest.raises(InputError, match=message):
        study(tiny_config(tmp_path / "x.npz", rhythms(), arms=[build_search_arm(space, 2)]), tmp_path / "run")
    assert not (tmp_path / "run").exists()
