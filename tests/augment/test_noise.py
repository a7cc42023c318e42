import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from eegjax import augment

KEY = jax.random.key(0)
SCALES = np.array([1e-5, 3, 0])
X = (np.random.default_rng(0).standard_normal((64, 3, 256)) * SCALES[:, None] + [[0], [20], [7.7]]).astype(np.float32)


@pytest.mark.parametrize("function", [augment.gaussian_noise, augment.pink_noise, augment.mu_sigma])
def test_relative_noise_scales_with_channel_sd(function):
    assert_allclose(np.std(function(KEY, X, sigma=0.5) - X, axis=(0, 2)), 0.5 * SCALES, rtol=0.05)


@pytest.mark.parametrize(
    ("function", "options", "slope"),
    [(augment.gaussian_noise, {}, 0), (augment.pink_noise, {}, -1), (augment.pink_noise, {"exponent": 2}, -2)],
)
def test_absolute_noise_has_expected_sd_and_spectral_slope(function, options, slope):
    noise = np.asarray(function(KEY, X, sigma=2.0, relative=False, **options)) - X
    power = np.mean(np.abs(np.fft.rfft(noise)) ** 2, axis=(0, 1))[1:]
    assert noise.std() == pytest.approx(2, rel=0.05)
    assert np.polyfit(np.log(np.arange(1, 129)), np.log(power), 1)[0] == pytest.approx(slope, abs=0.05)
