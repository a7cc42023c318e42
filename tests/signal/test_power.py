import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from eegjax.signal import fit_pipeline

T = np.arange(400) / 100


def test_power_matches_truncated_rolling_mean_of_squares():
    x = np.random.default_rng(0).standard_normal((2, 1, 400)) + 5
    pipeline, power = fit_pipeline({"name": "power", "duration": 0.5, "log": False, "sfreq": 24}, x, sfreq=100)
    squares = pd.Series((x[1, 0] - x[1, 0].mean()) ** 2)
    # Of a Hann window of 53 points, the two at the ends are zero.
    assert_allclose(power[1, 0], squares.rolling(53, 1, center=True, win_type="hann").mean()[::4], rtol=1e-4)
    assert pipeline.sfreq == 25


def test_band_power_tracks_amplitude_independently_of_phase():
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (6, 1, 1))
    mu, beta = np.where(T < 2, 4, 1) * np.sin(2 * np.pi * 10 * T + phases), 2 * np.sin(2 * np.pi * 22 * T - phases)
    x, spec = np.concatenate([mu + beta, 3 * (mu + beta)], axis=1), {"name": "power", "edges": [7, 14, 30], "sfreq": 1}
    power = fit_pipeline(spec | {"log": False}, x, sfreq=100)[1]
    expected = np.array([[8, 0.5], [2, 2], [72, 4.5], [18, 18]])
    assert_allclose(power[..., [1, 3]], np.broadcast_to(expected, (6, 4, 2)), rtol=0.03)
    logs = fit_pipeline(spec, x, sfreq=100)[1]
    assert_allclose(logs, np.log(power / np.median(x.var(axis=-1))), atol=1e-3)


def test_standardize_preserves_mean_power_of_trials():
    x = np.random.default_rng(0).standard_normal((8, 1, 400)) * np.array([1, 3] * 4)[:, None, None]
    levels = fit_pipeline(["power", "standardize"], x, sfreq=100)[1].mean(axis=(1, 2))
    assert_allclose(levels, [-1, 1] * 4, atol=0.2)
