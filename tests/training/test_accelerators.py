"""Accelerator tests that run on a CPU: they inspect code lowered for TPU and CUDA, and emulate reduced precision."""

import dataclasses
import math
import re

import flax.linen as nn
import jax
import numpy as np
import pytest
from jax.extend.core import Literal

from eegjax import augment, generative, models, signal
from eegjax.generative import neural
from eegjax.generative.method import Task
from eegjax.generative.neural import NeuralMethod
from eegjax.models.ops.convolution import conv1d
from eegjax.models.user import UserClassifier
from eegjax.training import Shard, classifier
from eegjax.training.program import Program

SHAPE = (4, 20, 64)
X = np.random.default_rng(0).standard_normal(SHAPE, np.float32)
LABELS = np.arange(4, dtype=np.int32) % 2
Y = np.eye(2, dtype=np.float32)[LABELS]
KEY = jax.random.key(0)
REFERENCE = models.Compute(fast=False)


def lower_function(function, *arguments):
    return (
        jax.jit(lambda *inputs: function(*inputs)).trace(*arguments).lower(lowering_platforms=("tpu", "cuda")).as_text()
    )


def find_products(code):
    return [line for line in code.splitlines() if re.search(r"stablehlo\.(dot_general|convolution)", line)]


def assert_highest_precision(code):
    assert [line for line in find_products(code) if line.count("HIGHEST") != 2] == []


def lower_training(step, state, data, hyper, dtype="float32", group_size=1):
    """Lower the training loop for an accelerator. A `vmap` axis of size 1 replaces the device axis."""
    program = Program(step, jax.local_devices()[:1], dtype, group_size)
    program._shard = Shard(1, on_cpu=False, dtype=dtype)
    plan = {"rows": np.zeros((2, 4), np.int32), "first": np.int32(0), "seed": np.uint32(0)}
    if group_size > 1:
        state, data, hyper, plan = jax.eval_shape(
            jax.vmap(lambda inputs: inputs, in_axes=None, axis_size=group_size), (state, data, hyper, plan)
        )
    plan["count"] = np.int32(2)
    on_device = jax.vmap(program._train_steps, in_axes=None, axis_name="batch", axis_size=1)
    return lower_function(on_device, state, data, hyper, plan)


def lower_network(name, dtype="float32", group_size=1):
    step = classifier.ClassifierStep(classifier.Architecture.from_spec(name, 2, 64.0), "sgd")
    state = step.init_state(jax.eval_shape(step.architecture.build_module(REFERENCE).init, KEY, X))
    hyper = classifier.build_hyperparameters(classifier.TrainSettings(), 2, None, Y)
    return lower_training(step, state, {"x": X, "y": Y}, hyper, dtype, group_size)


@pytest.mark.parametrize("group_size", [1, 3])
@pytest.mark.parametrize("name", models.MODELS)
def test_network_training_lowers_at_highest_precision(name, group_size):
    code = lower_network(name, group_size=group_size)
    assert find_products(code)
    assert_highest_precision(code)


@pytest.mark.parametrize("name", ["atcnet", "conformer", "shallow_convnet", "filterbank_net"])
def test_network_prediction_lowers_at_highest_precision(name):
    module = models.build(name, n_classes=2, sfreq=64.0, compute=REFERENCE)
    assert_highest_precision(lower_function(module.apply, jax.eval_shape(module.init, KEY, X), X))


def test_user_layers_use_configured_precision():
    class CustomNetwork(nn.Module):
        @nn.compact
        def __call__(self, x):
            return nn.Dense(2)(nn.Conv(3, (5,))(x).reshape(len(x), -1))

    for dtype, precision in (("float32", "HIGHEST"), ("tensorfloat32", "HIGH"), ("bfloat16", "DEFAULT")):
        module = UserClassifier(2, 64.0, models.Compute(fast=False, dtype=dtype), network_class=CustomNetwork)
        lines = find_products(lower_function(module.apply, jax.eval_shape(module.init, KEY, X), X))
        assert {"convolution" in line for line in lines} == {True, False}
        assert all(re.findall("HIGHEST|HIGH|DEFAULT", line) == [precision] * 2 for line in lines)


def test_bfloat16_products_accumulate_in_float32():
    lines = find_products(lower_network("scu", "bfloat16"))
    assert any("bf16" in line for line in lines)
    assert all(line.endswith("f32>") and "HIGH" not in line for line in lines)
    for fast in (True, False):  # 257 needs nine bits, and bfloat16 has eight.
        compute, ones = models.Compute(fast=fast, dtype="bfloat16"), np.full((1, 1, 257), 1.001, np.float32)
        assert compute.einsum("bti,bti->b", ones, ones) == 257
        assert conv1d(ones, ones.reshape(1, 257, 1), compute=compute) == 257


def count_max_gather_slices(code):
    """Return the largest slice count of any gather in `code`."""
    shapes = re.findall(r"stablehlo\.gather.*: \(tensor<[^>]*>, tensor<([^>]*)>", code)
    return max((math.prod(map(int, shape.split("x")[:-2])) for shape in shapes), default=0)


@pytest.mark.parametrize("name", [*augment.AUGMENTATIONS, "trivial_augment"])
def test_augmentation_lowers_at_highest_precision_without_per_sample_gather(name):
    context = {"ch_names": ("C3", "Cz", "C4", "Pz"), "class_names": ("left", "right")}
    context["frequencies"] = {"left": 9.0, "right": 10.0}
    options = {"n_bands": 2, "max_jitter": 0.1} if name == "band_rotation" else {}
    options |= {"recording": np.eye(4, 512)} if name == "recorded_artefacts" else {}
    policy = augment.build({"name": name, **options}, sfreq=64.0, shape=(4, 256), **context)
    code = lower_function(policy, KEY, np.zeros((4, 4, 256), np.float32), Y)
    assert_highest_precision(code)
    assert count_max_gather_slices(code) < 256

    def apply_vectorized(policy, key, x, y):
        return jax.vmap(lambda run_policy, *inputs: run_policy(*inputs))(
            *jax.tree.map(lambda leaf: leaf[None], (policy, key, x, y))
        )

    assert_highest_precision(lower_function(apply_vectorized, policy, KEY, np.zeros((4, 4, 256), np.float32), Y))


def test_direct_augmentation_call_lowers_at_highest_precision():
    code = lower_function(augment.least_squares_transfer, KEY, X, Y)
    assert find_products(code)
    assert_highest_precision(code)


NEURAL = {method: name for name, method in generative.GENERATORS.items() if isinstance(method, NeuralMethod)}


@pytest.mark.parametrize("name", NEURAL.values())
def test_generator_training_and_sampling_lower_at_highest_precision(name, monkeypatch):
    options = {"n_freqs": 2} if name.startswith("wavelet") else {}
    method, task = dataclasses.replace(generative.GENERATORS[name], **options), Task(2, 40, 20.0, 2)
    step, (batch, _, hyper) = method.build_step(task), method.prepare_inputs(X[:, :2, :40], LABELS, task, 0)
    state = jax.eval_shape(step.init_state, KEY, batch, hyper["context"])
    codes = [lower_training(step, state, batch, hyper)]

    def lower_sampling(self, fitted, label, count, task, rng):
        def draw_samples(params):
            params = jax.tree.map(lambda leaf: leaf[0], params) if self.per_class else params
            model = {"params": params, "context": hyper["context"], "statistics": np.zeros((2, 1, 1))}
            return self.sample_features(model, 0 * LABELS, dataclasses.replace(task, n_classes=2 - self.per_class), rng)

        codes.append(lower_function(draw_samples, state["generator"]["params"]))
        return 0.0

    monkeypatch.setattr(NeuralMethod, "sample", lower_sampling)
    monkeypatch.setattr(neural, "get_local_compute", lambda: REFERENCE)
    monkeypatch.setattr(neural, "_generate_features", neural._generate_features.__wrapped__)
    generative.Generator(name, method, task, {}, False, {}).sample([1, 0])
    assert len(codes) == 2
    assert all(map(find_products, codes))
    assert_highest_precision("\n".join(codes))


def emulate_rounding(function, mantissa_bits, everywhere=False):
    """Wrap `function` to round the operands of each product that does not request the highest precision."""

    def evaluate_jaxpr(closed, *arguments):
        values = dict(zip([*closed.jaxpr.constvars, *closed.jaxpr.invars], [*closed.consts, *arguments], strict=True))

        def read_values(atoms):
            return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for equation in closed.jaxpr.eqns:
            inputs, params, primitive = read_values(equation.invars), equation.params, equation.primitive
            is_product = primitive.name in ("dot_general", "conv_general_dilated")
            if is_product and (everywhere or params["precision"] != (jax.lax.Precision.HIGHEST,) * 2):
                inputs = [jax.lax.reduce_precision(value, 8, mantissa_bits) for value in inputs]
            if inner := params.get("jaxpr") or params.get("call_jaxpr"):
                outputs = evaluate_jaxpr(inner, *inputs)
            else:
                outputs = primitive.bind(*inputs, **params)
                outputs = outputs if primitive.multiple_results else [outputs]
            values |= zip(equation.outvars, outputs, strict=True)
        return read_values(closed.jaxpr.outvars)

    return jax.jit(lambda x: evaluate_jaxpr(jax.make_jaxpr(function)(x), x)[0])


@pytest.mark.parametrize(("name", "bits"), [("filterbank_net", 7), ("filterbank_net", 10), ("shallow_convnet", 7)])
def test_emulated_accelerator_rounding_preserves_logits_on_real_eeg(real_data, name, bits):
    with np.load(real_data / "eegmmidb_trials/sub-01.npz") as file:
        x = signal.fit_pipeline(["standardize"], file["x"][:8, :21, :320].astype(np.float32), None, sfreq=160.0)[1]
    module, rng = models.build(name, n_classes=2, sfreq=160.0, compute=REFERENCE), np.random.default_rng(0)
    shapes = jax.eval_shape(module.init, KEY, x)
    variables = jax.tree.map(lambda leaf: rng.normal(0, 0.3, leaf.shape).astype(np.float32), shapes)

    def compute_logits(x):
        return module.apply(variables, x, train=True, rngs={"dropout": models.light_key(KEY)}, mutable=True)[0]

    exact = jax.jit(compute_logits)(x)
    error, fully_rounded_error = (
        np.abs(emulate_rounding(compute_logits, bits, all_)(x) - exact).max() for all_ in (False, True)
    )
    assert error < 1e-5 * exact.std() < 0.03 * fully_rounded_error
