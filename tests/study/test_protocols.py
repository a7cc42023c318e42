import numpy as np
import pytest

from eegjax import InputError, data
from eegjax.study.config import resolve_config
from eegjax.study.overrides import apply_flags
from eegjax.study.plan import Plan
from eegjax.study.search import split_validation
from tests.data.leaky import make_drifting_trials, make_duplicate_export, make_overlapping_epochs, make_sliding_windows


@pytest.fixture
def plan(tmp_path, tiny_config):
    def build_plan(arrays, **flags):
        values = resolve_config(tiny_config(tmp_path / "x.npz", arrays))
        apply_flags(values, {f"protocol.{key}": text for key, text in flags.items()})
        return Plan(values)

    return build_plan


@pytest.mark.parametrize(
    ("protocol", "extra_arrays"),
    [
        ("auto", {}),
        ("holdout", {}),
        ("auto", {"session": np.arange(100) % 2}),
        ("auto", {"is_test": np.arange(100) < 20}),
    ],
)
def test_windows_of_one_trial_do_not_cross_split(plan, protocol, extra_arrays):
    arrays, origin = make_sliding_windows()
    planned = plan(arrays | extra_arrays, name=protocol)
    assert any("near-copies" in note for note in planned.notes)
    for split in planned.folds["1"]:
        assert (len(split.train), len(split.test)) == (80, 20)
        assert not set(origin[split.train]) & set(origin[split.test])


def test_overlapping_test_trials_are_excluded_or_rejected(plan):
    arrays, origin = make_sliding_windows()
    is_test = origin < 6
    is_test[np.flatnonzero(origin == 0)[0]] = False
    (split,) = plan(arrays | {"is_test": is_test}).folds["1"]
    assert set(origin[split.test]) == {1, 2, 3, 4, 5}
    with pytest.raises(InputError, match="near-copies of its training trials"):
        plan(arrays | {"session": np.arange(100) % 2}, name="sessions")


@pytest.mark.parametrize("group", ["session", "subject"])
def test_duplicate_export_is_excluded(plan, group):
    planned = plan(make_duplicate_export(group))
    assert {name: subject.retained.tolist() for name, subject in planned.trial_index.subjects.items()} == {
        "1": list(range(24))
    }
    assert any("24 trial(s) are near-copies" in note and f"{group} 2" in note for note in planned.notes)


@pytest.mark.parametrize("protocol", ["auto", "holdout"])
def test_overlapping_epochs_are_split_in_blocks_with_gap(plan, protocol):
    arrays, onsets = make_overlapping_epochs()
    for split in plan(arrays, name=protocol).folds["1"]:
        assert np.all(np.diff(split.test) == 1) and len(split.train) > 140
        assert np.abs(onsets[split.train, None] - onsets[split.test]).min() > 1.4 * 102


def test_one_block_per_class_warns_and_rejects_runs_protocol(plan):
    arrays = make_drifting_trials(np.repeat([0, 1], 30))
    assert any("follows the order of recording" in note for note in plan(arrays).notes)
    with pytest.raises(InputError, match="every class in at least 2 runs"):
        plan(arrays | {"run": arrays["y"]}, name="runs")


def test_runs_protocol_leaves_one_run_out(plan):
    run = np.arange(60) // 10
    mixed = plan(make_drifting_trials(np.arange(60) % 2) | {"run": run % 3, "session": run // 3}, name="runs").folds[
        "1"
    ]
    assert [set(run[split.test]) for split in mixed] == [{number} for number in range(6)]
    pure = plan(make_drifting_trials(run % 2) | {"run": run}, name="runs").folds["1"]
    assert [set(run[split.test]) for split in pure] == [{0, 1}, {2, 3}, {4, 5}]


@pytest.mark.parametrize("names", [("train", "test"), ("T", "E"), ("pre", "post"), ("28-01-2024", "03-02-2024")])
def test_later_session_is_test_set_and_is_reported(plan, names):
    planned = plan(make_drifting_trials(np.arange(40) % 2) | {"session": np.repeat(names, 20)})
    assert planned.folds["1"][0].test.tolist() == list(range(20, 40))
    assert f"training: {names[0]}; test: {names[1]}" in planned.protocol
    assert planned.notes == []


def test_test_on_overrides_inferred_session_order(plan):
    arrays = make_drifting_trials(np.arange(60) % 2) | {"session": np.repeat(["red", "1.10", "blue"], 20)}
    assert any("is a guess" in note for note in plan(arrays).notes)
    planned = plan(arrays, test_on="1.10,blue")
    assert (planned.folds["1"][0].train.tolist(), planned.notes) == (list(range(20)), [])
    for flags in ({"test_on": "blue,gren"}, {"test_on": "red,1.10,blue"}, {"test_on": "red", "name": "kfold"}):
        with pytest.raises(InputError, match="test_on"):
            plan(arrays, **flags)


def test_search_validation_split_holds_out_subjects_and_groups(rhythms):
    trials = data.from_arrays(**rhythms(n_subjects=4))
    split = split_validation(trials, 0.25, 0, new_subject=True)
    assert len(split.test) == 32 and not set(trials.subject[split.train]) & set(trials.subject[split.test])
    arrays, origin = make_sliding_windows()
    split = split_validation(data.from_arrays(**arrays), 0.25, 0)
    assert not set(origin[split.train]) & set(origin[split.test])
