"""Fully trained convolutional generators preserve the class-discriminative features."""

import numpy as np
import pytest

import eegjax
from eegjax.classical.images import RowPower
from eegjax.signal import fit_pipeline

SFREQ = 32.0
TIME = np.arange(32) / SFREQ


@pytest.fixture(scope="module")
def unoptimised():
    """Override the fixture in conftest.py: these runs are long enough to benefit from XLA optimizations."""


def simulate_trials(seed, count=24):
    """Simulate random-phase 6 Hz on channel 0 for class 0, and phase-locked 11 Hz on channel 1 for class 1."""
    rng, y = np.random.default_rng(seed), np.arange(count) % 2
    x = rng.normal(size=(count, 2, len(TIME)))
    x[y == 0, 0] += 2 * np.sin(2 * np.pi * (6 * TIME + rng.random((count // 2, 1))))
    x[y == 1, 1] += 2 * np.sin(2 * np.pi * 11 * TIME)
    return x.astype(np.float32), y


@pytest.mark.parametrize("name", ["conv_gan", "ssvep_wgan_gp", "ssvep_vae"])
def test_spectral_peaks_preserve_class_and_locked_phase(name):
    x, y = eegjax.EEGSynthesizer(model=name, sfreq=SFREQ).fit(*simulate_trials(0)).sample(100)
    unlocked, locked = np.fft.rfft(x)[:, 0, 6], np.fft.rfft(x)[:, 1, 11]
    for peak, label in ((unlocked, 0), (locked, 1)):
        assert np.mean(np.abs(peak[y == label]) ** 2) > 2 * np.mean(np.abs(peak[y != label]) ** 2)
    assert np.angle(locked[y == 1].mean()) == pytest.approx(-np.pi / 2, abs=0.4)


def test_wavelet_wgan_gp_samples_train_accurate_decoder():
    (x, y), (test_x, test_y) = simulate_trials(0), simulate_trials(1, 100)
    pipeline, images = fit_pipeline({"name": "cwt", "fmin": 5, "fmax": 12, "n_freqs": 4}, x, sfreq=SFREQ)
    synthetic = (
        eegjax.EEGSynthesizer(model={"name": "wavelet_wgan_gp", "n_freqs": 4}, sfreq=SFREQ).fit(images, y).sample(50)
    )
    assert np.mean(RowPower.fit(*synthetic).predict_proba(pipeline(test_x)).argmax(axis=1) == test_y) > 0.9
