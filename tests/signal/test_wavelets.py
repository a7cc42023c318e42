import numpy as np
import pytest
import pywt
from mne.time_frequency import tfr_array_morlet
from numpy.testing import assert_allclose

from eegjax.signal import fit_pipeline, morlet_transform

X = np.random.default_rng(0).standard_normal((3, 2, 1000))
X -= X.mean(axis=-1, keepdims=True)


def test_wavelet_reduction_returns_254_samples_as_in_paper():
    pipeline, reduced = fit_pipeline("wavelet_reduction", X, sfreq=250)
    assert (reduced.shape[-1], pipeline.sfreq) == (254, 62.5)
    # Merging the two lowest bands of three levels is the approximation of two.
    assert_allclose(reduced[..., :253], pywt.wavedec(X, "db3", level=2)[0], atol=1e-5)


@pytest.mark.parametrize(
    ("output", "to_output"), [("magnitude", np.abs), ("power", lambda z: abs(z) ** 2), ("real", np.real)]
)
def test_cwt_matches_mne_in_channel_major_order(output, to_output):
    expected = to_output(tfr_array_morlet(X, 250, np.array([4.0, 12, 20]), n_cycles=5, zero_mean=True, decim=5))
    spec = {"name": "cwt", "fmin": 4, "fmax": 20, "n_freqs": 3, "sfreq": 50, "output": output}
    pipeline, images = fit_pipeline(spec, X, sfreq=250)
    assert pipeline.sfreq == 50
    assert_allclose(images, expected.reshape(3, 6, 200), atol=1e-4)


def test_morlet_transform_matches_pywavelets_up_to_scale():
    # A cmor wavelet of bandwidth B and centre 1 has an SD of sqrt(B / 2) cycles.
    bandwidth = 2 * (7 / (2 * np.pi)) ** 2
    expected = np.abs(pywt.cwt(X[0, 0], [25.0], f"cmor{bandwidth}-1.0", precision=16)[0][0])
    actual = np.abs(morlet_transform(X[0, 0], sfreq=250, freqs=[10.0])[0])
    assert np.corrcoef(actual, expected)[0, 1] > 0.999


def test_morlet_transform_supports_wavelet_longer_than_trial():
    short = X[..., :60]
    padded = np.pad(short, ((0, 0), (0, 0), (500, 500)))
    expected = tfr_array_morlet(padded, 250, np.array([3.0]), n_cycles=7, zero_mean=True)[..., 500:-500]
    assert_allclose(morlet_transform(short, sfreq=250, freqs=[3.0]), expected, atol=1e-5)
