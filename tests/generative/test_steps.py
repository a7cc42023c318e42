import dataclasses

import jax
import numpy as np
import pytest

from eegjax.generative import GENERATORS, training_steps
from eegjax.generative.convolutional.architecture import ConvArchitecture
from eegjax.generative.gan import CriticTrainer, is_generator_step
from eegjax.generative.method import Task
from eegjax.generative.per_class import stack_classes
from eegjax.models import light_key
from eegjax.training import Shard
from eegjax.training.devices import BATCH_AXIS

TASK = Task(n_channels=2, n_times=40, sfreq=20.0, n_classes=2)


def prepare_step(name, **options):
    """Return the step of the generator `name`, a batch and the hyperparameters."""
    method = GENERATORS[name]
    method = dataclasses.replace(method, **options | ({"n_freqs": 2} if name.startswith("wavelet") else {}))
    x = np.random.default_rng(0).standard_normal((8, 2, 40), np.float32)
    batch, _, hyper = method.prepare_inputs(x, np.arange(8, dtype=np.int32) % 2, TASK, 0)
    return method.build_step(TASK), batch, jax.device_put(hyper)


def apply_step(step, state, batch, hyper, devices=1):
    """Apply one step, simulating `devices` devices with a mapped axis."""

    def run_on_device():
        return step(state, batch, light_key(jax.random.key(1)), 4, hyper, Shard(devices))[0]

    return jax.vmap(run_on_device, axis_name=BATCH_AXIS, axis_size=devices)()


def make_random_state(step, batch, hyper):
    """Return random weights with a zero optimizer state, which avoids compiling the initialization."""
    rng = np.random.default_rng(0)
    shapes = jax.eval_shape(step.init_state, jax.random.key(0), batch, hyper["context"])
    return jax.tree.map_with_path(
        lambda path, leaf: ("params" in jax.tree_util.keystr(path)) * rng.normal(0, 0.2, leaf.shape).astype(leaf.dtype),
        shapes,
    )


@pytest.mark.parametrize("name", [name for name, method in GENERATORS.items() if getattr(method, "per_class", False)])
def test_preset_step_preserves_state_shapes_and_avoids_lax_conv(name):
    step, batch, hyper = prepare_step(name)
    state = make_random_state(step, batch, hyper)
    program, result = jax.make_jaxpr(lambda: apply_step(step, state, batch, hyper), return_shape=True)()
    assert jax.tree.map(lambda leaf: (leaf.shape[1:], leaf.dtype), result) == jax.tree.map(
        lambda leaf: (leaf.shape, leaf.dtype), state
    )
    assert "conv_general_dilated" not in str(program)


@pytest.mark.parametrize("name", ["ssvep_wgan_gp", "ssvep_vae"])
def test_two_device_gradients_equal_single_device(name):
    step, batch, hyper = prepare_step(name, learning_rate=1e-12)
    hyper["warmup_steps"] = np.float32(0)
    run = jax.jit(lambda *arguments: [apply_step(step, *arguments, devices) for devices in (1, 2)])
    one, two = jax.device_get(run(make_random_state(step, batch, hyper), batch, hyper))
    for network in {"generator", "critic", "encoder"} & set(one):
        expected = one[network]["adam"].mu[0]
        assert np.abs(expected).max() > 0
        np.testing.assert_allclose(two[network]["adam"].mu[1], expected, atol=1e-4 * np.abs(expected).max())


def test_clipping_bounds_all_critic_weights():
    step, batch, hyper = prepare_step("wavelet_wgan")
    state = jax.jit(lambda state: apply_step(step, state, batch, hyper))(make_random_state(step, batch, hyper))
    params = jax.device_get(state["critic"]["params"])
    assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(params)) == pytest.approx(0.01)


def test_ssvep_critic_schedule_is_25_steps_in_warmup_then_5():
    method = dataclasses.replace(GENERATORS["ssvep_wgan_gp"], steps=110)
    indices = np.flatnonzero(
        jax.jit(is_generator_step)(np.arange(method.total_steps), method.build_hyperparameters({}, 1))
    )
    assert np.diff(indices, prepend=-1).tolist() == [25] * 100 + [5] * 10
    assert training_steps({"name": "ssvep_wgan_gp", "steps": 110}, 3) == 2550


def test_per_class_models_train_independently():
    step, batch, hyper = prepare_step("cnn_vae")
    state, changed = make_random_state(step, batch, hyper), batch["x"].copy()
    changed[:, 1] *= 2
    run = jax.jit(lambda x: apply_step(step, state, batch | {"x": x}, hyper)["generator"]["adam"].mu[0])
    before, after = run(batch["x"]), run(changed)
    np.testing.assert_array_equal(before[0], after[0])
    assert not np.allclose(before[1], after[1])


def test_stack_classes_repeats_trials_of_smaller_class():
    rows = stack_classes(np.arange(5), np.array([1, 0, 1, 1, 0]), 2)
    assert rows["x"].T.tolist() == [[1, 4, 1], [0, 2, 3]]


def test_batch_norm_critic_preserves_power_difference():
    architecture = ConvArchitecture(TASK, "dcgan", 1)
    trainer, y = CriticTrainer(architecture, "logistic", "none"), np.zeros(4, np.int32)
    real = np.random.default_rng(0).standard_normal((4, 1, 40, 2), np.float32)

    def compute_hidden_layers():
        params = trainer.init_state(jax.random.key(0), {"x": real, "y": y}, {})["params"]
        return [hidden for _, hidden in trainer.apply_to_pair(params, real, 3 * real, y, {"context": {}}, Shard())]

    real_hidden, scaled_hidden = jax.jit(jax.vmap(compute_hidden_layers, axis_name=BATCH_AXIS, axis_size=1))()
    assert scaled_hidden.std() > 1.5 * real_hidden.std()
