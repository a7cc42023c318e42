import jax
import numpy as np
import pytest
from scipy.signal import periodogram, windows

from eegjax import models
from eegjax.core.errors import InputError


def test_features_equal_log_band_power_of_spatially_filtered_signal():
    spec = {"name": "filterbank_net", "bands": 3, "depth": 2, "fmin": 6.0, "fmax": 30.0, "window": 2.0}
    module = models.build(spec, n_classes=6, sfreq=64.0)
    x = np.random.default_rng(0).normal(size=(4, 3, 128)).astype(np.float32)
    variables = jax.device_get(jax.jit(module.init)(jax.random.key(0), x))
    variables["params"]["head"]["kernel"] = np.eye(6, dtype=np.float32)
    variables["batch_stats"]["BatchNorm_0"]["moments"] = np.stack([np.zeros(6), np.ones(6)]).astype(np.float32)

    freqs, power = periodogram(variables["params"]["spatial"] @ x, 64.0, window=windows.cosine(128), detrend=False)
    gains = np.exp(-0.5 * ((freqs - np.repeat([10, 18, 26], 2)[:, None]) / 4) ** 2) * (freqs >= 4)
    power[..., -1] *= 2  # SciPy doubles every bin but the last.
    expected = np.log((power * gains).sum(axis=-1) / gains.sum(axis=-1) * 64 / 4)
    np.testing.assert_allclose(jax.jit(module.apply)(variables, x), expected, atol=2e-3)


def test_fmin_above_nyquist_frequency_is_rejected():
    with pytest.raises(InputError, match="fmin"):
        models.check_input(models.build({"name": "filterbank_net", "fmin": 20}, n_classes=2, sfreq=32.0), (2, 64))
