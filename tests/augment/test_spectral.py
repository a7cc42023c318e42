import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from eegjax import augment
from eegjax.core import random
from eegjax.signal import istft, stft

KEY = jax.random.key(0)
X = np.random.default_rng(0).standard_normal((8, 3, 500)).astype(np.float32)


def perturb_with_scipy(x, amplitude_noise, window):
    z = signal.stft(x, nperseg=window)[2]
    return signal.istft((np.abs(z) + amplitude_noise) * np.exp(1j * np.angle(z)), nperseg=window)[1][..., : x.shape[-1]]


def perturb_reference(key, trial, sigma, mean, window):
    """Apply equations 1 to 3 of Zhang, Lei and Li 2018 literally."""
    z = stft(trial, window)
    amplitude = jnp.abs(z) + mean + sigma * random.normal(key, z.shape)
    return istft(amplitude * jnp.exp(1j * jnp.angle(z)), trial.shape[-1], window)


# Matrix products after two radix-2 steps and after one; the FFT for an odd window and for a long one.
@pytest.mark.parametrize("window", [256, 64, 51, 300])
def test_amplitude_perturbation_matches_reference_implementation(window):
    keys = jax.vmap(lambda index: random.derive_key(KEY, index))(np.arange(len(X)))
    expected = jax.jit(jax.vmap(lambda key, trial: perturb_reference(key, trial, 0.05, 0.01, window)))(keys, X)
    assert_allclose(augment.amplitude_perturbation(KEY, X, sigma=0.05, mean=0.01, window=window), expected, atol=1e-4)


@pytest.mark.parametrize(("n_times", "window"), [(500, 256), (333, 51), (100, 256)])
def test_amplitude_perturbation_matches_scipy(n_times, window):
    x, effective_window = X[..., :n_times].copy(), min(window, n_times)
    x[:, 0] = 0
    shape = signal.stft(x[0], nperseg=effective_window)[2].swapaxes(1, 2).shape
    noise = jax.jit(jax.vmap(lambda index: random.normal(random.derive_key(KEY, index), shape)))(np.arange(8))
    expected = perturb_with_scipy(x, 0.01 + 0.02 * np.swapaxes(noise, 2, 3), effective_window)
    assert_allclose(augment.amplitude_perturbation(KEY, x, sigma=0.02, mean=0.01, window=window), expected, atol=1e-4)
    for scale in (1e-6, 1e3):
        assert_allclose(
            augment.amplitude_perturbation(KEY, scale * x, 0.0, window=window), scale * x, atol=1e-6 * scale
        )


def test_amplitude_perturbation_matches_scipy_on_real_eeg_in_volts(real_data):
    import mne

    raw = mne.io.read_raw_edf(next((real_data / "eegmmidb").rglob("*.edf")), verbose="error")
    x = raw.get_data(stop=500)[:24].reshape(8, 3, 500)
    perturbed = augment.amplitude_perturbation(KEY, x, sigma=0.0, mean=1e-6)
    assert_allclose(perturbed, perturb_with_scipy(x, 1e-6, 256), atol=1e-3 * x.std())


def test_relative_sigma_scales_with_channel_rms_amplitude():
    x = X * np.float32([[1e-5], [1], [0]])
    rms = np.sqrt(np.mean(np.abs(signal.stft(X, nperseg=64, boundary=None, padded=False)[2]) ** 2))
    relative = augment.amplitude_perturbation(KEY, x, sigma=0.5, window=64, relative=True) - x
    absolute = augment.amplitude_perturbation(KEY, X, sigma=0.5 * rms, window=64) - X
    assert_allclose(np.std(relative, axis=(0, 2)), np.std(absolute) * np.array([1e-5, 1, 0]), rtol=0.06)


@pytest.mark.parametrize("n_times", [500, 499])
def test_fourier_surrogate_preserves_cross_spectrum_and_decorrelates_waveform(n_times):
    x = X[..., :n_times] + 3
    surrogate = np.asarray(augment.fourier_surrogate(KEY, x))
    before, after = np.fft.rfft(x, norm="ortho"), np.fft.rfft(surrogate, norm="ortho")
    assert_allclose(after * after[:, :1].conj(), before * before[:, :1].conj(), atol=1e-3, rtol=1e-4)
    assert abs(np.corrcoef(x.ravel(), surrogate.ravel())[0, 1]) < 0.1


def test_per_channel_surrogate_draws_independent_bounded_phases():
    x = np.repeat(X[:, :1], 3, axis=1)
    angles = np.angle(np.fft.rfft(augment.fourier_surrogate(KEY, x, magnitude=0.5, per_channel=True)) / np.fft.rfft(x))
    assert np.abs(angles).max() == pytest.approx(np.pi / 2, abs=0.01)
    assert abs(np.corrcoef(angles[:, 0].ravel(), angles[:, 1].ravel())[0, 1]) < 0.1


def test_frequency_shift_moves_peak_and_preserves_offset():
    t = np.arange(500) / 100
    x = np.broadcast_to(50 + np.sin(2 * np.pi * np.array([[10], [30]]) * t), (64, 2, 500))
    shifted = np.asarray(augment.frequency_shift(KEY, x, sfreq=100, max_shift=3))
    shifts = np.abs(np.fft.rfft(shifted - 50, 10_000)).argmax(axis=-1) / 100 - [10, 30]
    assert_allclose(shifts[:, 0], shifts[:, 1], atol=0.02)
    assert -3.01 < shifts.min() < -2.5 and 2.5 < shifts.max() < 3.01
    assert_allclose((shifted - 50).std(axis=-1), np.sqrt(0.5), rtol=0.02)


def test_bandstop_removes_one_band_of_expected_width():
    stopped = augment.bandstop(KEY, X, sfreq=100, bandwidth=4, fmin=10, fmax=20)
    freqs = np.fft.rfftfreq(500, 1 / 100)
    for gain in np.abs(np.fft.rfft(stopped) / np.fft.rfft(X)).mean(axis=1):
        removed_freqs = freqs[gain < 1e-3]
        assert np.ptp(removed_freqs) == pytest.approx(4, abs=0.41) and 9.9 < removed_freqs.mean() < 20.1
        assert_allclose(gain[np.abs(freqs - removed_freqs.mean()) > 4.2], 1, atol=1e-3)
