"""Contract tests that run over every registered transform, and tests of `Pipeline`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from eegjax.core.errors import InputError
from eegjax.core.serialization import load_state, save_state
from eegjax.signal import TRANSFORMS, Pipeline, fit_pipeline
from eegjax.signal.pipeline import apply_pipelines

NAMES = ("C3", "Cz", "C4", "Pz")
OPTIONS = {
    "bandpass": {"fmin": 4, "fmax": 30},
    "bandstop": {"fmin": 10, "fmax": 14},
    "resample": {"sfreq": 80},
    "window": {"tmin": 0.25, "tmax": 1.0},
    "pick_channels": {"channels": ["C4", "C3"]},
    "power": {"edges": [4, 12, 30], "sfreq": 16},
    "cwt": {"fmin": 8, "n_freqs": 3},
}
X = np.random.default_rng(0).standard_normal((18, 4, 160)).astype(np.float32) * np.float32([[1], [2], [3], [5]])
Y = np.arange(18) % 3
parametrize_transforms = pytest.mark.parametrize("name", TRANSFORMS)


def fit_transform(name, x=X):
    return fit_pipeline({"name": name, **OPTIONS.get(name, {})}, x, Y, sfreq=128, ch_names=NAMES)


@parametrize_transforms
def test_loaded_pipeline_reproduces_training_output(name, tmp_path):
    x = X.copy()
    pipeline, output = fit_transform(name, x)
    save_state(tmp_path / "saved", pipeline.to_state(), "pipeline")
    loaded = Pipeline.from_state(load_state(tmp_path / "saved", "pipeline"))
    assert output.dtype == np.float32 and output.ndim == 3
    assert_array_equal(loaded(x), output)
    assert_array_equal(x, X)
    assert (loaded.sfreq, loaded.ch_names) == (pipeline.sfreq, pipeline.ch_names)
    assert pipeline.ch_names is None or len(pipeline.ch_names) == output.shape[1]


@parametrize_transforms
def test_output_depends_on_other_trials_only_if_uses_test_trials(name):
    pipeline, _ = fit_transform(name)
    modified = np.concatenate([X[:1], 3 * X[1:, ::-1]])
    assert np.allclose(pipeline(modified)[0], pipeline(X)[0], atol=1e-6) != pipeline.uses_test_trials


@parametrize_transforms
def test_output_is_unit_invariant(name):
    microvolts, volts = fit_transform(name)[1], fit_transform(name, X * 1e-6)[1]
    assert_allclose(volts / volts.std(), microvolts / microvolts.std(), atol=2e-3)


@parametrize_transforms
@pytest.mark.parametrize("degeneracy", ["flat channel", "copied channel", "common average"])
def test_rank_deficient_input_gives_bounded_output(name, degeneracy):
    x = X.copy()
    if degeneracy == "common average":
        x -= x.mean(axis=1, keepdims=True)
    else:
        x[:, 1] = 7.3 if degeneracy == "flat channel" else x[:, 0]
    pipeline, output = fit_transform(name, x)
    assert np.abs(output).max() < 100
    assert np.abs(pipeline(X)).max() < 100  # The null direction has nonzero variance at test time.


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("bandpas", "Did you mean 'bandpass'"),
        ({"name": "bandpass", "fmn": 1}, "Did you mean 'fmin'"),
        ("bandpass", "needs fmin, fmax or both"),
        ({"name": "bandpass", "fmin": 30, "fmax": 8}, "below fmax=8"),
        ({"name": "bandpass", "fmax": 64}, "below 64 Hz"),
        ({"name": "bandpass", "fmin": "4"}, "fmin of bandpass must be a finite number"),
        ({"name": "bandpass", "fmin": 4, "order": 2.5}, "integer"),
        ({"name": "notch", "freq": float("nan")}, "finite number"),
        ("resample", "needs the option 'sfreq'"),
        ({"name": "resample", "sfreq": 1e9}, "sfreq of resample must be from"),
        ({"name": "window", "tmax": 2}, "longer than the trial's 1.25 s"),
        ({"name": "window", "tmin": 1, "tmax": 0.5}, "before its end"),
        ({"name": "pick_channels", "channels": "C3,Oz"}, "Oz"),
        (["pca", {"name": "pick_channels", "channels": "C3"}], "needs channel names"),
        ({"name": "csp", "n_components": 6}, "at most the 4 channels"),
        ({"name": "csp", "order": "alternate"}, "needs 2 classes"),
        ({"name": "standardize", "center": "median"}, "one of 'auto', 'trial', 'training'"),
        ({"name": "minmax", "signed": "no"}, "True or False"),
        ({"name": "wavelet_reduction", "levels": 9}, "at most 5"),
        ({"name": "wavelet_reduction", "wavelet": "morl"}, "Unknown wavelet"),
        ({"name": "power", "edges": [12, 8]}, "in rising order"),
        ({"name": "power", "edges": 8}, "must be a list"),
        ({"name": "power", "edges": [8, 64]}, "below 64 Hz"),
        ({"name": "power", "duration": 2}, "longer than the trial's 1.25 s"),
        ({"name": "cwt", "fmax": 100}, "below 64 Hz"),
    ],
)
def test_fit_pipeline_rejects_invalid_spec(spec, message):
    with pytest.raises(InputError, match=message):
        fit_pipeline(spec, X, Y, sfreq=128, ch_names=NAMES)


def test_pipeline_rejects_invalid_trials():
    pipeline, _ = fit_transform("standardize")
    with pytest.raises(InputError, match=r"fitted \(channels, times\) = \(4, 160\)"):
        pipeline(X[:, :3])
    with pytest.raises(InputError, match="first in trial 2"):
        pipeline(np.where(np.arange(18)[:, None, None] == 2, np.nan, X))
    with pytest.raises(InputError, match="at least 2 classes"):
        fit_pipeline("csp", X, np.zeros(18, int), sfreq=128)


def test_sfreq_and_channel_names_propagate_between_steps():
    specs = [
        {"name": "resample", "sfreq": 64},
        {"name": "window", "tmin": 0.5},
        {"name": "pick_channels", "channels": "pz, c3."},
    ]
    pipeline, output = fit_pipeline(specs, X, Y, sfreq=128, ch_names=NAMES)
    assert (output.shape, pipeline.sfreq, pipeline.ch_names) == ((18, 2, 48), 64, ("Pz", "C3"))


@pytest.mark.parametrize(("requested", "rows"), [(["Oz", "c4", "C3"], [2, 0]), (["Oz"], [0, 1, 2, 3])])
def test_pick_channels_skips_missing_channels_if_not_required(requested, rows):
    spec = {"name": "pick_channels", "channels": requested, "required": False}
    pipeline, output = fit_pipeline(spec, X, sfreq=128, ch_names=NAMES)
    assert_array_equal(output, X[:, rows])
    assert pipeline.ch_names == tuple(NAMES[row] for row in rows)


def test_user_function_works_as_pipeline_step(tmp_path):
    (tmp_path / "user_code.py").write_text(
        "def compute_slope(x, *, sfreq, gain=1):\n    return gain * sfreq * (x[..., 1:] - x[..., :-1])"
    )
    pipeline, _ = fit_pipeline({"name": f"{tmp_path}/user_code.py:compute_slope", "gain": 2}, X, sfreq=128)
    assert_allclose(Pipeline.from_state(pipeline.to_state())(X), 256 * np.diff(X))


@given(st.integers(1, 4), st.integers(1, 4), st.integers(4, 40), st.sampled_from([0.0, 1e-9, 1.0, 1e9]))
def test_output_is_finite_for_small_shapes_and_extreme_scales(n_trials, n_channels, n_times, scale):
    specs = [{"name": "bandpass", "fmin": 4, "fmax": 30}, "notch", "exponential_standardize", "whiten", "standardize"]
    _, output = fit_pipeline(specs, scale * X[:n_trials, :n_channels, :n_times], sfreq=128)
    assert output.shape == (n_trials, n_channels, n_times)
    assert output.std() == pytest.approx(1 if scale else 0, abs=0.01)


def test_pipelines_share_only_common_step_prefix():
    x = np.random.default_rng(0).standard_normal((4, 2, 100))
    lowpass_30, lowpass_10, crop = (
        {"name": "bandpass", "fmax": 30},
        {"name": "bandpass", "fmax": 10},
        {"name": "window", "tmin": 0.2},
    )
    fitted = [
        fit_pipeline(specs, x, sfreq=100)
        for specs in ([lowpass_30, crop], [lowpass_10, crop], [], [lowpass_30], [lowpass_30, crop])
    ]
    outputs = apply_pipelines([pipeline for pipeline, _ in fitted], x)
    for output, (_, expected) in zip(outputs, fitted, strict=True):
        assert_array_equal(output, expected)
    assert outputs[0] is outputs[4]
