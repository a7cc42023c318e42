import numpy as np
import pytest

from eegjax.evaluation.strength import measure_strength

X, NOISE = np.random.default_rng(0).normal(size=(2, 16, 4, 256))


@pytest.mark.parametrize(
    ("after", "step", "expected"),
    [
        (X, 1, (0, 0)),
        (X + 3 * NOISE, 1, (3, 3)),
        (np.r_[X[:8], (X + NOISE / 2)[8:]], 1, (0.5, 0.5)),
        (-X, 1, (2, 0)),
        (3 * X, 1, (2, 0)),
        (X[..., ::-1], 1, (np.sqrt(2), 0)),
        ((X + NOISE / 2)[..., 31:200:2], 2, (0.5, 0.5)),
    ],
)
def test_strength_is_relative_to_signal_rms(after, step, expected):
    assert measure_strength(7 * X, 7 * after, step) == pytest.approx(expected, rel=0.05, abs=0.03)
