import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

from eegjax.core.errors import InputError
from eegjax.signal import istft, stft
from eegjax.signal.fourier import BinGroup, compute_grouped_stft, invert_grouped_stft


@settings(max_examples=8)
@given(n_times=st.integers(2, 300), window=st.integers(2, 80))
@example(n_times=1000, window=256)
@example(n_times=101, window=256)
@example(n_times=64, window=33)
@example(n_times=1, window=8)
def test_stft_and_istft_match_scipy_for_any_length(n_times, window):
    rng = np.random.default_rng(n_times)
    x = rng.standard_normal((2, n_times)).astype(np.float32)
    expected = signal.stft(x, nperseg=min(window, n_times))[2]
    changed = expected * rng.uniform(0, 2, expected.shape).astype(np.float32)

    @jax.jit
    def compute_transforms(x, changed):
        z = stft(x, window)
        return z, istft(z, n_times, window), istft(changed, n_times, window)

    z, restored, inverse = compute_transforms(x, changed.swapaxes(1, 2))
    assert_allclose(z.swapaxes(1, 2), expected, atol=1e-6)
    assert_allclose(restored, x, atol=1e-5)
    if n_times > 1:
        assert_allclose(inverse, signal.istft(changed, nperseg=min(window, n_times))[1][:, :n_times], atol=1e-5)


@settings(max_examples=6)
@given(n_times=st.integers(2, 400), window=st.integers(2, 300))
@example(n_times=1000, window=256)
@example(n_times=300, window=132)
@example(n_times=300, window=250)
@example(n_times=600, window=512)
@example(n_times=9, window=2)
def test_grouped_stft_matches_scipy_for_matmul_and_fft_windows(n_times, window):
    rng, effective_window = np.random.default_rng(n_times), min(window, n_times)
    x = rng.standard_normal((2, n_times)).astype(np.float32)
    z = signal.stft(x, nperseg=effective_window)[2].swapaxes(1, 2)
    gains = rng.uniform(0, 2, (z.shape[1], 2, z.shape[2])).astype(np.float32)
    changed = z.real * gains[:, 0] + 1j * z.imag * gains[:, 1]
    expected = signal.istft(changed.swapaxes(1, 2), nperseg=effective_window)[1][:, :n_times]

    @jax.jit
    def apply_gains(x):
        groups = [BinGroup(parts * gains[..., bins], bins) for parts, bins in compute_grouped_stft(x, window)]
        return invert_grouped_stft(groups, n_times, window)

    assert_allclose(apply_gains(x), expected, atol=1e-5)


def test_stft_rejects_fractional_window():
    with pytest.raises(InputError, match="in samples"):
        stft(np.zeros(100), 0.5)
