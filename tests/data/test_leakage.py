import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegjax import InputError, data
from eegjax.data import splits
from eegjax.data.overlaps import find_overlaps
from tests.data.leaky import make_drifting_trials, make_duplicate_export, make_overlapping_epochs, make_sliding_windows

LEAKAGE_WARNINGS = ("near-copies", "follows the order of recording", "is a guess")


@pytest.fixture
def leakage_warnings(tmp_path):
    def list_warnings(arrays):
        np.savez(tmp_path / "x.npz", **arrays)
        report = " ".join(data.inspect(tmp_path / "x.npz").split())
        return [warning for warning in LEAKAGE_WARNINGS if warning in report]

    return list_warnings


def is_same_partition(actual, expected):
    return np.array_equal(actual[:, None] == actual, expected[:, None] == expected)


@pytest.mark.parametrize(("sfreq", "length", "step"), [(128, 128, 64), (250, 500, 125), (250, 250, 25), (64, 64, 16)])
def test_shuffled_windows_are_grouped_regardless_of_gain(sfreq, length, step):
    arrays, origin = make_sliding_windows(sfreq=sfreq, length=length, step=step)
    arrays["x"] = 7 + arrays["x"] * np.random.default_rng(0).uniform(0.1, 10, (100, 4, 1))
    assert is_same_partition(find_overlaps(data.from_arrays(**arrays)).group, origin)


def test_ordered_windows_are_grouped_and_not_marked_as_epochs():
    long = np.random.default_rng(0).normal(size=(12, 4, 256))
    x = np.stack([trial[:, start : start + 128] for trial in long for start in (0, 64, 128)])
    overlaps = find_overlaps(data.from_arrays(x, np.arange(36) // 3 % 2, 128))
    assert is_same_partition(overlaps.group, np.arange(36) // 3) and not overlaps.is_epoch.any()


def test_windows_are_grouped_after_filtering_and_resampling(tmp_path):
    arrays, origin = make_sliding_windows(sfreq=250, length=500, step=125)
    np.savez(tmp_path / "x.npz", **arrays)
    assert is_same_partition(find_overlaps(data.read(tmp_path / "x.npz", fmin=1, fmax=45, resample=128)).group, origin)


def test_overlapping_epoch_onsets_are_recovered():
    arrays, onsets = make_overlapping_epochs()
    overlaps = find_overlaps(data.from_arrays(**arrays))
    assert overlaps.is_epoch.all()
    np.testing.assert_allclose(102 * overlaps.start, onsets - onsets[0], atol=2)


@pytest.mark.parametrize("noise", [1.0, 0.1, 0.001])
@pytest.mark.parametrize("response", ["ssvep", "broadband"])
def test_phase_locked_trials_are_not_duplicates(response, noise):
    rng, y = np.random.default_rng(0), np.arange(80) % 4
    sinusoids = np.sin(2 * np.pi * np.array([8, 10, 12, 15])[:, None, None] * np.arange(256) / 128)
    templates = sinusoids if response == "ssvep" else rng.normal(size=(4, 4, 256))
    assert not find_overlaps(
        data.from_arrays(templates[y] + rng.normal(0, noise, (80, 4, 256)), y, 128)
    ).is_overlapping.any()


@given(st.integers(1, 5), st.integers(1, 3), st.integers(1, 60), st.sampled_from([0, 1e-6, 1e20]))
def test_short_and_flat_trials_are_not_duplicates(count, channels, times, scale):
    x = scale * np.random.default_rng(0).normal(size=(count, channels, times))
    assert not find_overlaps(data.from_arrays(x, np.arange(count) % 2, 100)).is_overlapping.any()


def test_inspect_warns_of_duplicates_confounds_and_session_order(leakage_warnings):
    for arrays in (make_sliding_windows()[0], make_duplicate_export(), make_duplicate_export("subject")):
        assert leakage_warnings(arrays) == ["near-copies"]
    blocks = np.repeat([0, 1], 30)
    assert leakage_warnings(make_drifting_trials(blocks)) == ["follows the order of recording"]
    assert leakage_warnings(make_drifting_trials(np.arange(60) // 10 % 2) | {"run": np.arange(60) // 10}) == [
        "follows the order of recording"
    ]
    assert leakage_warnings(
        make_drifting_trials(np.arange(60) % 2) | {"session": np.array(["red", "blue"])[blocks]}
    ) == ["is a guess"]


def test_inspect_has_no_warning_without_leakage(leakage_warnings):
    assert (
        leakage_warnings(make_overlapping_epochs()[0])
        == leakage_warnings(make_drifting_trials(np.arange(60) % 2))
        == []
    )
    for group in ("session", "run"):
        assert leakage_warnings(make_drifting_trials(np.repeat([0, 1], 30)) | {group: np.arange(60) // 10 % 3}) == []


@pytest.mark.parametrize(
    ("directory", "options"),
    [
        ("ssvep_exo", {"tmax": 5}),
        ("ssvep_jfpm", {}),
        ("bci_iv_2b", {"sfreq": 250}),
        ("eegmmidb", {"tmax": 4}),
        ("eegmmidb_trials", {}),
        ("muse_p300", {"tmax": 0.8}),
        ("formats/test_raw_2021.set", {}),
    ],
)
def test_real_recordings_have_no_leakage_warning(real_data, directory, options):
    report = " ".join(data.inspect(real_data / directory, **options).split())
    assert [warning for warning in LEAKAGE_WARNINGS if warning in report] == []


def test_single_narrowband_channel_has_no_false_overlap(real_data):
    trials = data.read(real_data / "eegmmidb_trials", channels=["C3"], fmin=8, fmax=13)
    assert not find_overlaps(trials).is_overlapping.any()


def test_order_confound_is_detected_in_ssvep_dry(real_data):
    trials = data.read(real_data / "ssvep_dry", sfreq=500)
    offset = trials.x.mean(axis=(1, 2))
    assert np.count_nonzero(np.diff(trials.y[np.argsort(offset)])) == 3  # The drifting offset alone sorts the classes.
    assert "follows the order of recording" in " ".join(data.inspect(real_data / "ssvep_dry", sfreq=500).split())


def test_inner_splits_keep_overlapping_windows_together():
    arrays, origin = make_sliding_windows()
    trials = data.from_arrays(**arrays, session=np.arange(100) % 2)
    folds, _ = splits.make_inner_folds(trials, 4)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(100))
    for split in [*folds, splits.make_inner_holdout(trials, 0.2, 0)]:
        assert not set(origin[split.train]) & set(origin[split.test])


def test_inner_folds_prefer_subjects_then_sessions_then_trials(rhythms):
    for unit, arrays in (("subject", rhythms(n_subjects=3)), ("session", rhythms(n_subjects=1, n_sessions=3))):
        folds, description = splits.make_inner_folds(data.from_arrays(**arrays), 4)
        assert description == f"3 folds of whole {unit}s"
        assert [set(arrays[unit][fold.test]) for fold in folds] == [{1}, {2}, {3}]
    folds, _ = splits.make_inner_folds(data.from_arrays(arrays["x"][:5], [0, 0, 1, 1, 2], 64), 4)
    assert [fold.test.tolist() for fold in folds] == [[0, 2], [1, 3]]


def test_inner_folds_reject_too_few_segments():
    arrays, _ = make_sliding_windows(n_long=2, per_long=10, step=8)
    with pytest.raises(InputError, match="near-copies"):
        splits.make_inner_folds(data.from_arrays(**arrays), 4)
