import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from eegjax import augment

KEY = jax.random.key(0)
ONES = np.ones((200, 2, 100), np.float32)
RAMP = ONES * np.arange(100, dtype=np.float32)


def test_time_reverse_and_sign_flip_match_definitions():
    assert_array_equal(augment.time_reverse(KEY, RAMP), 99 - RAMP)
    assert_array_equal(augment.sign_flip(KEY, RAMP), -RAMP)


@pytest.mark.parametrize("per_channel", [True, False])
def test_amplitude_scale_gains_span_max_db(per_channel):
    decibels = 20 * np.log10(np.asarray(augment.amplitude_scale(KEY, ONES, max_db=10, per_channel=per_channel)))
    assert not np.ptp(decibels, axis=-1).any()
    assert -10 <= decibels.min() < -9.5 and 9.5 < decibels.max() <= 10
    assert np.array_equal(decibels[:, 0], decibels[:, 1]) != per_channel


def test_time_shift_covers_all_lags_with_reflection_padding():
    shifted = np.asarray(augment.time_shift(KEY, RAMP, sfreq=100, max_shift=0.03))
    lags = (shifted[:, 0, 50] - 50).astype(int)
    assert set(lags) == set(range(-3, 4))
    mirrored = np.pad(RAMP[0], ((0, 0), (3, 3)), mode="reflect")
    assert_array_equal(shifted, [mirrored[:, 3 + lag : 103 + lag] for lag in lags])


def test_smooth_time_mask_has_expected_duration_and_random_onset():
    gain = np.asarray(augment.smooth_time_mask(KEY, ONES, sfreq=100, duration=0.4))
    assert_allclose((gain < 0.5).sum(axis=-1), 40, atol=1)
    assert (gain.min(axis=-1) == 0).all() and np.abs(np.diff(gain)).max() < 0.16
    assert gain[..., 3].min() < 0.5 and gain[..., -4].min() < 0.5


def test_mask_segments_has_expected_length_and_count():
    masked = np.asarray(augment.mask_segments(KEY, ONES, sfreq=100, duration=0.1, n_segments=3)) == 0
    assert_array_equal(masked[:, 0], masked[:, 1])
    assert masked.sum(axis=-1).min() >= 10 and masked.sum(axis=-1).max() == 30
    assert masked.any(axis=(0, 1)).all()
