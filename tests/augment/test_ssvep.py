import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks import spellers
from eegjax import augment
from eegjax.core.errors import InputError

KEY, TIMES = jax.random.key(0), np.arange(128) / 128
FREQUENCIES, PHASES = np.array([9.25, 9.75, 10.25]), np.array([0.0, 1.0, 4.0])
CONTEXT = {
    "sfreq": 128.0,
    "class_names": ["1", "2", "3", "rest"],
    "frequencies": dict(zip((1, 2, 3), FREQUENCIES, strict=True)),
}
ANGLES = 2 * np.pi * FREQUENCIES[:, None, None] * (TIMES - 0.14) + PHASES[:, None, None]
CLEAN = np.array([[1.0], [0.5], [-0.7]]) * np.sin(ANGLES) + np.array([[0.2], [0.5], [0.3]]) * np.cos(2 * ANGLES)
CLEAN, Y = np.concatenate([CLEAN, 0 * CLEAN[:1]]), np.eye(4)
NOISE = np.random.default_rng(0).standard_normal((2, *CLEAN.shape))


def test_same_projects_class_mean_onto_harmonics_below_nyquist():
    x, y = np.concatenate(CLEAN + NOISE), np.tile(Y, (2, 1))
    x -= x.mean(axis=-1, keepdims=True)
    exact, noisy = (np.array(augment.same(KEY, x, y, **CONTEXT, harmonics=9, latency=0, noise=n)[0]) for n in (0, 0.05))
    for label, frequency in enumerate(FREQUENCIES):
        sines = np.array([wave(2 * np.pi * h * frequency * TIMES) for h in range(1, 7) for wave in (np.sin, np.cos)])
        weights = np.linalg.lstsq(np.vstack([sines, TIMES**0]).T, x[label::4].mean(axis=0).T)[0]
        assert_allclose(exact[label + 4], weights[:-1].T @ sines, atol=1e-4)
    assert_allclose(noisy[3], x[3], atol=1e-6)
    assert np.mean((noisy - exact)[:3].std(axis=-1) / exact[:3].std(axis=-1)) == pytest.approx(0.05, rel=0.1)


def test_ms_same_has_lower_error_than_same():
    def compute_error(function, **options):
        new = function(KEY, CLEAN + 0.5 * NOISE[0], Y, **CONTEXT, noise=0, **options)[0]
        return np.var((np.asarray(new) - CLEAN)[:3], axis=-1).mean()

    phases = dict(zip("123", PHASES, strict=True))
    assert compute_error(augment.ms_same, phases=phases) < 0.5 * compute_error(augment.same)
    assert compute_error(augment.ms_same) < 0.8 * compute_error(augment.same)
    assert compute_error(augment.ms_same, reach=0) == pytest.approx(compute_error(augment.same), rel=1e-3)


def test_phase_locked_shift_preserves_response_and_shifts_noise():
    x, y = np.tile(CLEAN, (4, 1, 1)), np.tile(Y, (4, 1))
    errors = np.abs(augment.phase_locked_shift(KEY, x, y, **CONTEXT)[0] - x)
    assert errors.mean() < 0.005 and errors.max() < 0.15
    shifted = augment.phase_locked_shift(KEY, NOISE[0], Y, **CONTEXT)[0]
    assert np.std((shifted - NOISE[0])[:3]) > 0.7
    assert_array_equal(shifted[..., :18], NOISE[0, ..., :18].astype(np.float32))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs frequencies"),
        ({"frequencies": [9, 10]}, "map from label"),
        ({"frequencies": {7: 9}}, "'7'"),
        ({"frequencies": {1: 70}}, "below 64 Hz"),
        ({"frequencies": {1: 9, 2: 10}, "phases": {1: 0}}, "lacks the classes 2"),
    ],
)
def test_ms_same_rejects_invalid_stimulus_options(options, message):
    with pytest.raises(InputError, match=message):
        augment.build({"name": "ms_same", **options}, sfreq=128, shape=(3, 128), class_names=["1", "2"])


def test_spec_frequencies_override_build_frequencies():
    policy = augment.build({"name": "same", "frequencies": {"rest": 12}, "probability": 1}, shape=(3, 128), **CONTEXT)
    assert list(np.abs(policy(KEY, NOISE[0], Y)[0] - NOISE[0]).max(axis=(1, 2)) > 0.1) == [False] * 3 + [True]


def test_same_copies_improve_single_trial_accuracy_on_real_speller(real_data):
    subjects = [dict(np.load(file)) for file in sorted((real_data / "ssvep_jfpm").glob("*.npz"))]
    x, y, block = (np.stack([subject[item] for subject in subjects]) for item in ("x", "y", "session"))
    baseline, same, ms_same = (
        np.mean(spellers.predict_with_augmentation(name, copies, x[..., :192], y, block == 1) == y[block != 1])
        for name, copies in (("same", 0), ("same", 1), ("ms_same", 1))
    )
    assert same > 0.65 and ms_same > baseline + 0.03
