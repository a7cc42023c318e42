import jax
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import eegjax
from eegjax import augment
from eegjax.augment.montage import find_mirror_channels, find_mirror_classes
from eegjax.core import random
from eegjax.core.errors import InputError

KEY = jax.random.key(0)
ROWS = np.arange(1, 9, dtype=np.float32)
X = np.broadcast_to(ROWS[:, None], (400, 8, 2))


def test_channel_dropout_zeroes_expected_fraction():
    dropped = np.asarray(augment.channel_dropout(KEY, X, rate=0.3))
    assert ((dropped == 0) | (dropped == X)).all()
    assert np.mean(dropped == 0) == pytest.approx(0.3, abs=0.03)


@pytest.mark.parametrize("rate", [0.4, 1.0])
def test_channel_shuffle_permutes_expected_fraction(rate):
    shuffled = np.asarray(augment.channel_shuffle(KEY, X, rate=rate))
    assert_array_equal(np.sort(shuffled, axis=1), X)
    # A random permutation fixes one of the selected channels, on average.
    assert np.mean(shuffled != X) == pytest.approx(rate - (1 - (1 - rate) ** 8) / 8, abs=0.03)


def test_channel_rereference_swaps_channel_with_old_reference():
    expected = {tuple(np.where(reference == ROWS, 0, ROWS) - reference) for reference in ROWS}
    assert {tuple(trial) for trial in np.asarray(augment.channel_rereference(KEY, X))[..., 0]} == expected


def test_channel_symmetry_swaps_hemispheres_and_lateral_labels():
    names = ["Fp1.", "EEG FP2-REF", "Cz", "TP10", "TP9", "EOG1", "C3", "c4"]
    classes = ["feet", "Left hand", "Right hand"]
    x, y = augment.channel_symmetry(KEY, X[:3], np.eye(3), ch_names=names, class_names=classes)
    assert_array_equal(x[0, :, 0], [2, 1, 3, 5, 4, 6, 8, 7])
    assert_array_equal(np.argmax(y, axis=1), [0, 2, 1])


def test_channel_symmetry_rejects_unpaired_channels_and_classes():
    assert find_mirror_classes(["1", "2", "3"], [["1", "2"]]) == [1, 0, 2]
    assert find_mirror_classes(["left", "right"], []) == [0, 1]
    for names in (["1", "2"], ["left", "feet"], ["right_hand", "feet"]):
        with pytest.raises(InputError, match="List the pairs"):
            find_mirror_classes(names, None)
    with pytest.raises(InputError, match="at most once"):
        find_mirror_classes(["1", "2", "3"], [["1", "2"], ["2", "3"]])
    with pytest.raises(InputError, match="no mirror image of the channel 'P3'"):
        find_mirror_channels(["C3", "C4", "P3"])
    with pytest.raises(InputError, match="needs 10-20 pairs"):
        find_mirror_channels(["ch1", "ch2"])


@pytest.mark.parametrize("axis", "xyz")
def test_sensor_rotation_interpolates_smooth_field(axis):
    positions = mne.channels.make_standard_montage("biosemi32").get_positions()["ch_pos"]
    points = np.array([point / np.linalg.norm(point) for point in positions.values()])
    x = np.tile(np.vstack([points, [9, 9, 9]]), (6, 1, 1))  # Three dipoles at the head's centre, and an EOG.
    rotated = augment.sensor_rotation(KEY, x, ch_names=[*positions, "EOG"], axis=axis, montage="biosemi32")
    degrees = 15 * np.asarray(random.sample_symmetric(KEY, (6, 1)))
    assert_allclose(
        rotated[:, :-1], points @ Rotation.from_euler(axis, degrees, degrees=True).as_matrix().mT, atol=0.01
    )
    assert_array_equal(rotated[:, -1], 9)


def test_sensor_rotation_requires_three_standard_names():
    rotated = augment.sensor_rotation(KEY, X[:4, :3], ch_names=["c3.", "Cz", "C4"], axis="y")
    assert 0.05 < np.abs(rotated - X[:4, :3]).max() < 0.5
    with pytest.raises(InputError, match="at least 3 channels"):
        augment.sensor_rotation(KEY, X[:4, :3], ch_names=["a", "b", "Cz"])


def test_band_rotation_rolls_rings_independently_and_delays_later_rings():
    x = X[..., :1] + np.float32([100, 0, 0, 0, 0])
    rolled = np.asarray(augment.band_rotation(KEY, x, sfreq=10, n_bands=2, max_jitter=0.1))
    rolls = [(*np.roll(ROWS[:4], first), *np.roll(ROWS[4:], second)) for first in (-1, 0, 1) for second in (-1, 0, 1)]
    assert {tuple(trial) for trial in rolled.min(axis=-1)} == set(rolls)
    assert set(rolled[:, :4].argmax(axis=-1).ravel()) == {0}
    assert set(rolled[:, 4:].argmax(axis=-1).ravel()) == {4, 0, 1}


def load_montage_positions(name):
    return mne.channels.make_standard_montage(name).get_positions()["ch_pos"]


@pytest.mark.parametrize("name", ["biosemi128", "biosemi256", "GSN-HydroCel-128"])
def test_channel_symmetry_pairs_lettered_montage_by_position(name):
    positions = load_montage_positions(name)
    points, names = np.array(list(positions.values())), {"ch_names": [*positions], "class_names": ["left", "right"]}
    digitised = dict(zip(positions, 1e3 * points + np.random.default_rng(0).normal(0, 1.5, points.shape), strict=True))
    for position_options in ({"montage": name}, {"positions": digitised}):
        x, y = augment.channel_symmetry(KEY, points, np.eye(2)[0], **names, **position_options)
        assert_allclose(x, points * [-1, 1, 1], atol=0.002)
        assert_array_equal(y, [0, 1])


@pytest.mark.parametrize("name", ["channel_symmetry", "sensor_rotation"])
@pytest.mark.parametrize("channels", [slice(None), slice(64, 96), [0, 1, 2, 66, 67]])
def test_lettered_names_without_positions_are_rejected(name, channels):
    names = np.array([*load_montage_positions("biosemi128")])[channels].tolist()
    with pytest.raises(InputError, match=r"data\.montage"):
        augment.build(name, sfreq=64, shape=(len(names), 8), ch_names=names, class_names=["left", "right"])


def test_montage_positions_override_10_20_names():
    with pytest.raises(InputError, match="no mirror image of the channel 'C3'"):
        find_mirror_channels(["C3", "C4"], montage="biosemi128")
    assert find_mirror_channels(["C3", "C4", "E1", "E2", "Cz"], montage="standard_1020") == [1, 0, 2, 3, 4]


def test_sensor_rotation_uses_positions_from_file(tmp_path):
    info = mne.create_info([*load_montage_positions("biosemi128")], 64.0, "eeg").set_montage("biosemi128")
    points = np.array(list(load_montage_positions("biosemi128").values())) / 0.095
    epochs = mne.EpochsArray(1e-6 * np.tile(points, (6, 1, 4)), info, verbose="error")
    epochs.save(tmp_path / "x-epo.fif", verbose="error")
    trials = eegjax.read(tmp_path / "x-epo.fif")
    metadata = {"sfreq": 64, "shape": trials.x.shape[1:], "ch_names": trials.ch_names, "positions": trials.positions}
    rotated = np.asarray(augment.build("sensor_rotation", **metadata)(KEY, trials.x, np.ones((6, 1)))[0])
    assert_allclose(rotated[..., 2], trials.x[..., 2], atol=0.01)
    assert_allclose(np.linalg.norm(rotated[..., :3], axis=-1), 1, atol=0.01)
    assert np.abs(rotated - trials.x).max() > 0.1
