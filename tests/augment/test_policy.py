import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from eegjax import augment
from eegjax.core.errors import InputError

KEY = jax.random.key(0)
N = 601
ZEROS, Y = np.zeros((N, 2, 20), np.float32), np.eye(2, dtype=np.float32)[np.arange(N) % 2]


@augment.augmentation
def add_offset(key, x, *, amount: augment.Strength = 1.0):
    return x + amount


def swap_labels(key, x, y):
    return x - 1, y[:, ::-1]


def make_offset_spec(amount, **options):
    return {"name": add_offset, "amount": amount, **options}


def build_policy(specs, n_times=20):
    return augment.build(specs, sfreq=10, shape=(2, n_times))


def compute_offsets(specs):
    """Return the offset that the policy of `specs` adds to each trial."""
    return np.asarray(build_policy(specs)(KEY, ZEROS, Y)[0])[:, 0, 0]


def compute_fractions(values):
    return {value: pytest.approx(np.mean(values == value), abs=0.06) for value in set(values.tolist())}


def test_chain_steps_are_selected_independently():
    offsets = compute_offsets([make_offset_spec(1, probability=0.5), make_offset_spec(2, probability=0.2)])
    assert compute_fractions(offsets) == {0: 0.4, 1: 0.4, 2: 0.1, 3: 0.1}


def test_nested_chain_is_selected_as_one_step():
    assert compute_fractions(
        compute_offsets({"name": "chain", "steps": [make_offset_spec(1), make_offset_spec(2)], "probability": 0.3})
    ) == {0: 0.7, 3: 0.3}


def test_one_of_applies_one_choice_per_trial_and_updates_labels():
    choices = [make_offset_spec(1), [make_offset_spec(1), make_offset_spec(1)], swap_labels]
    trial = 10 * np.arange(N, dtype=np.float32)[:, None, None]
    x, y = build_policy({"name": "one_of", "choices": choices, "probability": 0.6})(KEY, ZEROS + trial, Y)
    offsets = (np.asarray(x) - trial)[:, 0, 0]
    assert compute_fractions(offsets) == {0: 0.4, 1: 0.2, 2: 0.2, -1: 0.2}
    assert_array_equal(y, np.where(offsets[:, None] == -1, 1 - Y, Y))


def test_one_of_is_uniform_for_batch_smaller_than_choice_count():
    policy = build_policy(
        {"name": "one_of", "choices": [make_offset_spec(1), make_offset_spec(2), make_offset_spec(3)]}
    )
    offsets = np.array([np.asarray(policy(jax.random.key(seed), ZEROS[:1], Y[:1])[0])[0, 0, 0] for seed in range(400)])
    assert compute_fractions(offsets) == dict.fromkeys((1, 2, 3), 1 / 3)


def test_trivial_augment_draws_uniform_strength_per_trial():
    offsets = compute_offsets({"name": "trivial_augment", "choices": [make_offset_spec(4)]})
    assert_allclose(np.quantile(offsets, [0, 0.25, 0.5, 1]), [0, 1, 2, 4], atol=0.25)


def test_policy_runs_in_fori_loop_and_traces_once_across_strengths():
    traces = []

    @jax.jit
    def run_loop(policy):
        traces.append(None)
        return jax.lax.fori_loop(0, 3, lambda step, x: policy(jax.random.fold_in(KEY, step), x, Y)[0], ZEROS)

    assert [float(run_loop(build_policy(make_offset_spec(amount)))[0, 0, 0]) for amount in (1, 2.5)] == [3, 7.5]
    assert len(traces) == 1


def test_user_file_augmentation_receives_sfreq_and_options(tmp_path):
    (tmp_path / "user_code.py").write_text(
        "def add_ramp(key, x, *, sfreq, slope, **options):\n    return x + slope / sfreq + options['b'][0]"
    )
    assert_allclose(compute_offsets({"name": f"{tmp_path}/user_code.py:add_ramp", "slope": 5, "b": [2]}), 2.5)


@pytest.mark.parametrize(
    ("options", "n_times", "expected"),
    [
        ({}, 100, {"window": 8, "relative": True, "sigma": 0.5}),
        ({}, 9, {"window": 4, "relative": True, "sigma": 0.5}),
        ({"sigma": 0.25, "window": 1.5}, 100, {"window": 15, "relative": False, "sigma": 0.25}),
    ],
)
def test_perturbation_options_resolve_window_and_sigma_defaults(options, n_times, expected):
    step = build_policy({"name": "amplitude_perturbation", **options}, n_times).chain.steps[0]
    assert dict(step.options) | step.strengths == expected | {"mean": 0}


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("gausian_noise", "Did you mean 'gaussian_noise'"),
        ({"name": "gaussian_noise", "sigm": 1}, "Did you mean 'sigma'"),
        ({"name": "gaussian_noise", "sigma": float("inf")}, "finite number"),
        ({"name": "gaussian_noise", "probability": 1.5}, "probability of gaussian_noise"),
        ({"name": "bandstop", "sfreq": 3}, "Unknown option"),
        ({"name": "bandstop", "fmax": 6}, "below 5 Hz"),
        ({"name": "amplitude_perturbation", "window": 256}, "256 s, longer than the trial's 2 s"),
        ({"name": "random_crop", "duration": 3}, "longer than the trial's 2 s"),
        ({"name": "random_crop", "duration": 0.01}, "at least 0.1 s"),
        ({"name": "random_crop", "duration": 1, "fraction": 0.5}, "not both"),
        (["random_crop", {"name": "smooth_time_mask", "duration": 1.5}], "longer than the trial's 1 s"),
        ({"name": "segment_recombination", "n_segments": 21}, r"at most 20 \(samples\)"),
        ({"name": "band_rotation", "n_bands": 3}, "must divide the 2 channels"),
        ("sensor_rotation", "needs the trials' ch_names"),
        ("one_of", "needs the option 'choices'"),
        ({"name": "one_of", "choices": []}, "at least one"),
        ({"name": "one_of", "choices": ["random_crop", "mixup"]}, "must keep the trial's length"),
        ({"name": "chain", "steps": ["random_crop"], "probability": 0.5}, "must be 0 or 1"),
        (lambda key, x: x[..., :3], "must keep the shapes"),
        (lambda key, x: np.asarray(x), "Write it with jax.numpy"),
        (lambda x: x, r"must be a function f\(key, x"),
        ("no_such_file.py:f", "Cannot import"),
        (3, "must be a name"),
    ],
)
def test_build_rejects_invalid_spec(spec, message):
    with pytest.raises(InputError, match=message):
        build_policy(spec)


def test_policy_rejects_wrong_shape_and_hard_labels():
    with pytest.raises(InputError, match=r"batch of trials \(2, 20\), as passed to build"):
        build_policy(None)(KEY, ZEROS[..., :5], Y)
    with pytest.raises(InputError, match="one_hot"):
        build_policy(None)(KEY, ZEROS, Y.argmax(axis=1))
