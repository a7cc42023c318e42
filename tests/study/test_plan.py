import numpy as np
import pytest

from eegjax import InputError
from eegjax.data import trial_digests
from eegjax.study.config import resolve_config
from eegjax.study.plan import Plan
from eegjax.study.preflight import check_plan


@pytest.fixture
def plan(tmp_path, tiny_config):
    return lambda arrays, **values: Plan(resolve_config(tiny_config(tmp_path / "x.npz", arrays, **values)))


@pytest.mark.parametrize(
    ("protocol", "n_jobs", "n_train", "n_test"),
    [
        ({"name": "auto"}, 3, 32, 16),
        ({"name": "sessions", "test_sessions": 2}, 3, 16, 32),
        ({"name": "kfold", "folds": 4}, 12, 36, 12),
        ({"name": "holdout", "test_fraction": 0.25}, 3, 36, 12),
        ({"name": "pooled"}, 1, 96, 48),
        ({"name": "loso"}, 3, 96, 48),
    ],
)
def test_duplicate_trials_never_cross_split(plan, rhythms, protocol, n_jobs, n_train, n_test):
    arrays = rhythms(n_subjects=3, n_sessions=3)
    # Append copies of subject 1's first session to the last sessions of subjects 1 and 3.
    for subject in (1, 3):
        for key, extra in {"x": arrays["x"][:16], "y": arrays["y"][:16], "subject": subject, "session": 3}.items():
            arrays[key] = np.concatenate([arrays[key], np.broadcast_to(extra, arrays[key][:16].shape)])
    planned = plan(arrays, protocol=protocol, arms=["none"])
    assert sum("16 trial(s)" in note and "subject 1, session 1" in note for note in planned.notes) == 2
    jobs = list(planned.iterate_jobs())
    assert len(jobs) == n_jobs
    for job in jobs:
        train, test = planned.load_training_trials(job), planned.load_trials(planned.get_test_rows(job))
        is_linked = protocol["name"] == "loso" and job.subject != "2"  # 1 and 3 share a recording.
        assert (len(train), len(test)) == (n_train - 48 * is_linked, n_test)
        assert not set(trial_digests(train.x)) & set(trial_digests(test.x))
        assert protocol["name"] != "loso" or not set(train.subject) & set(test.subject)


def test_auto_protocol_cross_validates_one_session_and_uses_predefined_split(plan, rhythms):
    arrays = rhythms(n_subjects=1, n_sessions=1, n_trials=20)
    assert len(plan(arrays).folds["1"]) == 5
    assert plan(arrays | {"is_test": np.arange(20) < 4}).folds["1"][0].test.tolist() == [0, 1, 2, 3]


def test_next_subject_arm_uses_next_subject_or_is_skipped(plan, rhythms):
    arms = [{"name": "transfer", "train_on": "next_subject"}, {"name": "more", "baseline": "transfer"}]
    planned = plan(rhythms(), arms=arms)
    trials = planned.load_training_trials(next(job for job in planned.iterate_jobs() if job.arm == "transfer"))
    assert (set(trials.subject), set(trials.session)) == ({"2"}, {"1"})
    single_subject = plan(rhythms(n_subjects=1), arms=arms)
    assert list(single_subject.arms) == ["none"]
    assert any("transfer" in note for note in single_subject.notes)


def test_class_missing_from_training_set_is_rejected(plan, rhythms):
    arrays = rhythms()
    arrays["y"][-3:] = "feet"
    with pytest.raises(InputError, match="subject 2 would be tested on the class 'feet'"):
        check_plan(plan(arrays))


def test_alignment_on_test_trials_is_reported(plan, rhythms):
    arms = [{"name": name, "preprocess": name} for name in ("align", "align_with_test_trials")]
    (note,) = check_plan(plan(rhythms(), arms=arms))
    assert "was on in the arm align_with_test_trials" in note


def test_duplicate_session_of_ssvep_exo_is_detected(real_data):
    planned = Plan(resolve_config({"data": {"path": real_data / "ssvep_exo", "tmin": 0, "tmax": 5, "fmin": 1}}))
    (note,) = [note for note in planned.notes if note.startswith("Duplicates")]
    assert all(text in note for text in ("32 trial(s)", "subject07", "15.33.08", "subject03"))
    assert [(len(split.train), len(split.test)) for (split,) in planned.folds.values()] == [(32, 32)] * 8
