import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from eegjax.signal import fit_pipeline
from eegjax.signal.filters import apply_zero_phase_filter

X = np.random.default_rng(0).standard_normal((3, 2, 500)).astype(np.float32) + 5


def apply_transform(name, x=X, sfreq=100, **options):
    return fit_pipeline({"name": name, **options}, x, sfreq=sfreq, ch_names=["A", "B"])[1]


@pytest.mark.parametrize(
    ("name", "options", "edges", "kind"),
    [
        ("bandpass", {"fmin": 7, "fmax": 30}, [7, 30], "bandpass"),
        ("bandpass", {"fmin": 7}, 7, "highpass"),
        ("bandpass", {"fmin": 0, "fmax": 30}, 30, "lowpass"),
        ("bandstop", {"fmin": 7, "fmax": 30}, [7, 30], "bandstop"),
    ],
)
def test_butterworth_filters_match_scipy(name, options, edges, kind):
    expected = signal.sosfiltfilt(signal.butter(5, edges, kind, fs=100, output="sos"), X.astype(float))
    assert_allclose(apply_transform(name, order=5, **options), expected, atol=1e-5)


def test_notch_removes_line_noise_and_preserves_passband():
    t = np.arange(2000) / 250
    passband_signal = np.broadcast_to(np.sin(2 * np.pi * 35 * t), (1, 2, 2000))
    cleaned = apply_transform("notch", passband_signal + np.sin(2 * np.pi * 50 * t), sfreq=250)
    assert_allclose(cleaned[..., 500:-500], passband_signal[..., 500:-500], atol=0.01)


def test_resample_preserves_low_frequency_and_offset_without_aliasing():
    t = np.arange(1000) / 250
    x = np.broadcast_to(1000 + np.sin(2 * np.pi * 5 * t) + np.sin(2 * np.pi * 100 * t), (1, 2, 1000))
    expected = 1000 + np.sin(2 * np.pi * 5 * np.arange(512) / 128)
    _, resampled = fit_pipeline({"name": "resample", "sfreq": 128}, x, sfreq=250)
    assert_allclose(resampled[0, 0, 20:-20], expected[20:-20], atol=0.02)


def test_moving_average_uses_linear_weights():
    expected = (3 * X[..., 2:] + 2 * X[..., 1:-1] + X[..., :-2]) / 6
    smoothed = apply_transform("moving_average", duration=0.03)
    assert_allclose(smoothed[..., 2:], expected, rtol=1e-6)
    assert_allclose(smoothed[..., 0], X[..., 0])


def test_exponential_standardize_matches_pandas():
    frame = pd.DataFrame(X[0].T.astype(float))
    centred = frame - frame.ewm(alpha=0.01).mean()
    expected = (centred / np.sqrt((centred**2).ewm(alpha=0.01).mean())).to_numpy().T
    output = apply_transform("exponential_standardize", time_constant=1.0, warmup=0.5)[0]
    assert_allclose(output[:, 50:], expected[:, 50:], atol=1e-5)
    assert_allclose(output[:, :50].std(axis=1), 1, rtol=1e-5)


@pytest.mark.parametrize("channels", [None, ["B"]])
def test_rereference_matches_mne(channels):
    epochs = mne.EpochsArray(X.astype(float), mne.create_info(["A", "B"], 100, "eeg"), verbose=False)
    expected = epochs.set_eeg_reference(channels or "average", verbose=False).get_data()
    assert_allclose(apply_transform("rereference", channels=channels), expected, atol=1e-6)


@pytest.mark.parametrize(("shape", "padding"), [((3, 2, 50), 15), ((2, 3, 2, 9), 8), ((4,), 0)])
def test_zero_phase_filter_matches_scipy(shape, padding):
    x, sections = np.random.default_rng(0).normal(5, 1, shape), signal.butter(3, [0.1, 0.4], "bandstop", output="sos")
    assert_allclose(
        apply_zero_phase_filter(sections, x, padding), signal.sosfiltfilt(sections, x, padlen=padding), rtol=1e-12
    )
