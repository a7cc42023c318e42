import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt

from eegjax.classical import frequency_detection

SFREQ = 200.0
Y = np.arange(24) % 3


def simulate_tones(*tones_by_class):
    """Return red noise with an offset, plus each class's (frequency, amplitude) tones at random phases."""
    rng, times = np.random.default_rng(0), np.arange(600) / SFREQ
    x = rng.normal(size=(len(Y), 4, 600)) + 0.3 * rng.normal(size=(len(Y), 4, 600)).cumsum(axis=-1) + 1000
    for trial, label in zip(x, Y, strict=True):
        for frequency, amplitude in tones_by_class[label]:
            trial += amplitude * np.outer([1, 0.5, 0, -0.5], np.sin(2 * np.pi * (frequency * times + rng.random())))
    return x


def detect_in_trials(x, candidates=None):
    return frequency_detection.detect_frequencies(
        frequency_detection.compute_whitened_spectrum(x, SFREQ), Y, candidates
    )


def test_detects_class_frequencies_and_rest_class():
    frequencies, prominence = detect_in_trials(simulate_tones([], [(8.57, 0.6)], [(31, 0.6)]))
    np.testing.assert_allclose(frequencies[1:], [8.57, 31], atol=0.1)
    assert frequency_detection.has_peak(prominence).tolist() == [False, True, True]


def test_prefers_fundamental_over_stronger_second_harmonic():
    frequencies, _ = detect_in_trials(simulate_tones([(10, 0.6)], [(13, 0.3), (26, 1.0)], [(17, 0.6)]))
    np.testing.assert_allclose(frequencies, [10, 13, 17], atol=0.1)


@pytest.mark.parametrize("mains", [50, 60])
def test_ignores_line_noise_in_one_class(mains):
    frequencies, _ = detect_in_trials(simulate_tones([(11, 0.5), (mains, 1.5)], [(13, 0.6)], [(17, 0.6)]))
    assert frequencies[0] == pytest.approx(11, abs=0.1)


def test_assigns_candidate_frequencies_to_classes():
    frequencies, _ = detect_in_trials(simulate_tones([(17, 0.4)], [(13, 0.4)], [(50, 0.4)]), candidates=(13, 17, 50))
    assert frequencies.tolist() == [17, 13, 50]


def test_whitened_noise_has_unit_power_for_any_gain():
    x = simulate_tones([], [], []) * np.logspace(-6, 3, len(Y))[:, None, None]
    power = np.abs(frequency_detection.compute_whitened_spectrum(x, SFREQ).values) ** 2
    np.testing.assert_allclose(power.mean(axis=(1, 2)), 1, atol=0.1)


def test_detects_no_peak_in_filter_stopband():
    x = simulate_tones([], [(9, 0.6)], [(14, 0.6)]) - 1000
    frequencies, _ = detect_in_trials(
        sosfiltfilt(butter(8, 25, fs=SFREQ, output="sos"), x) + 1e-4 * np.diff(x, prepend=0)
    )
    assert frequencies[0] < 32
    np.testing.assert_allclose(frequencies[1:], [9, 14], atol=0.1)
