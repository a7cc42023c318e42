import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from eegjax import data
from eegjax.core.errors import InputError


def make_sine(frequency, sfreq, seconds):
    return np.sin(2 * np.pi * frequency * np.arange(round(sfreq * seconds)) / sfreq)[None, None]


def test_continuous_signal_is_filtered_before_epoching(make_raw):
    raw = make_raw()
    expected = signal.sosfiltfilt(signal.butter(4, [4, 30], "bandpass", fs=100, output="sos"), raw.get_data() * 1e6)
    trials = data.read(raw, tmin=-0.5, tmax=1, fmin=4, fmax=30)
    np.testing.assert_allclose(trials.x[1], expected[:, 550:700], atol=1e-3)
    assert trials.band == (4, 30)


@pytest.mark.parametrize(("sfreq", "target"), [(256, 128), (250, 128), (100, 160)])
def test_resampling_matches_scipy(sfreq, target):
    x = np.random.default_rng(0).standard_normal((2, 3, 2 * sfreq))
    x -= x.mean(axis=-1, keepdims=True)
    expected = signal.resample_poly(x, target, sfreq, axis=-1, padtype="antireflect")
    np.testing.assert_allclose(data.resample_trials(x, sfreq, target), expected, atol=1e-6)


def test_notch_removes_only_its_frequency():
    filtered = data.filter_trials(make_sine(50, 250, 8) + make_sine(10, 250, 8), 250, notch=50)
    np.testing.assert_allclose(filtered[..., 500:-500], make_sine(10, 250, 8)[..., 500:-500], atol=0.01)


def test_frequencies_above_nyquist_are_skipped(make_raw):
    raw = make_raw()
    trials = data.read(raw, fmax=50, notch=60)
    np.testing.assert_array_equal(trials.x, data.read(raw).x)
    assert (trials.band, trials.notch) == ((None, None), None)
    with pytest.raises(InputError, match="fmin"):
        data.read(raw, fmin=60)


@given(st.integers(2, 300), st.sampled_from([0.0, 6e4]), st.sampled_from([0.1, 1.0, 8.0]))
def test_filter_is_stable_for_short_trials_and_large_offsets(n_times, offset, fmin):
    x = 10 * np.random.default_rng(0).standard_normal((2, 2, n_times))
    filtered = data.filter_trials(x + offset, 250, fmin, 40, 50)
    assert np.abs(filtered).max() < 1.5 * np.abs(x).max()
    np.testing.assert_allclose(filtered, data.filter_trials(x, 250, fmin, 40, 50), atol=0.02)


@pytest.mark.parametrize(("sfreq", "target"), [(250, 128), (256, 128), (160, 250), (512.5, 100)])
def test_resampling_preserves_sine_with_large_offset(sfreq, target):
    resampled = data.resample_trials(10 * make_sine(7, sfreq, 2) + 5e4, sfreq, target)
    np.testing.assert_allclose(resampled - 5e4, 10 * make_sine(7, target, 2), atol=0.2)


def test_max_sfreq_only_downsamples(make_raw):
    assert data.read(make_raw(), max_sfreq=128).sfreq == 100
    fast = data.read(make_raw(sfreq=256), tmax=0.8, max_sfreq=128)
    assert (fast.sfreq, fast.source_sfreq, fast.x.shape[-1]) == (128, 256, 102)
