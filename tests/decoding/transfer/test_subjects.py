"""Duplicated recordings under several subject names count as one subject."""

import dataclasses

import numpy as np
import pytest

import eegjax
from eegjax import EEGClassifier, EEGPopulation, InputError
from eegjax.data import concatenate
from eegjax.decoding.transfer.subjects import select_source_subjects
from eegjax.study.config import resolve_config
from eegjax.study.plan import Job, Plan

TRIALS = eegjax.simulate("p300", n_subjects=3, n_sessions=1, n_trials=30, n_channels=4, effect=3.0)
FIRST, SECOND, THIRD = (TRIALS.select(TRIALS.subject == name) for name in ("sim1", "sim2", "sim3"))
GAINS = pytest.mark.parametrize("gain", [1.0, 1.3], ids=["copy", "near-copy"])


def rename_subject(name, trials, gain=1.0):
    return dataclasses.replace(trials, x=trials.x * np.float32(gain), subject=np.full(len(trials), name))


@GAINS
def test_rejects_one_subject_under_three_names(gain):
    trials = concatenate([rename_subject(name, FIRST, gain**power) for power, name in enumerate("abc")])
    with pytest.raises(InputError, match="copies"):
        EEGPopulation(paradigm="p300", steps=2).fit(trials)


@GAINS
def test_duplicates_are_removed_and_linked_subjects_merged(gain):
    early, late = FIRST.select(slice(20)), FIRST.select(slice(10, None))
    with pytest.warns(UserWarning, match="10 trial.* are copies.*Ada, Bea"):
        subjects = select_source_subjects(
            concatenate([rename_subject("Ada", early), SECOND, rename_subject("Bea", late, gain)]), None
        )
    assert [len(subject) for subject in subjects] == [30, 30]


def test_summary_reports_duplicates_without_subject_names(tmp_path):
    trials = concatenate(
        [rename_subject("Ada L", FIRST), rename_subject("Bea L", FIRST), rename_subject("Cyd L", SECOND)]
    )
    with pytest.warns(UserWarning, match="copies"):
        population = EEGPopulation(paradigm="p300", steps=2).fit(trials)
    population.save(tmp_path)
    assert "2 subjects and 60 trials" in population.summary_
    assert "30 trial(s) were copies" in eegjax.load(tmp_path).summary_
    assert not any(name in (tmp_path / "model.json").read_text() for name in trials.subject)


def test_flat_trials_do_not_link_subjects():
    x = TRIALS.x.copy()
    x[[0, 1, 2, 30, 31, 32]] = 0
    assert len(select_source_subjects(dataclasses.replace(TRIALS, x=x), None)) == 3


@GAINS
def test_target_duplicates_in_pretrain_trigger_warning(gain):
    with pytest.warns(UserWarning, match="copies of some of the subject's own trials"):
        EEGClassifier("toeplitz_lda").fit(THIRD, pretrain=concatenate([FIRST, rename_subject("other", THIRD, gain)]))


@GAINS
@pytest.mark.parametrize("arm", [{"pretrain": "others"}, {"train_on": "others"}, {"train_on": "next_subject"}], ids=str)
def test_study_excludes_source_subjects_with_shared_recording(tmp_path, rhythms, tiny_config, arm, gain):
    arrays = rhythms(n_subjects=3, n_sessions=3, sfreq=128.0)
    arrays["x"][48:64] = gain * arrays["x"][:16]
    plan = Plan(resolve_config(tiny_config(tmp_path / "x.npz", arrays, arms=["none", {"name": "helped", **arm}])))
    for subject in "12":
        assert [name for name, _ in plan.get_rows(Job("helped", subject, 0, 0), *arm.values())] == ["3"]
    assert any("1, 2 share a recording" in note for note in plan.notes)
