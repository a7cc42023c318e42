import dataclasses

import jax
import numpy as np
import pytest

from eegjax.generative import GENERATORS
from eegjax.generative.convolutional.architecture import SPEC_BUILDERS, ConvArchitecture
from eegjax.generative.convolutional.networks import conv2d, conv_transpose2d
from eegjax.generative.method import Task
from eegjax.models import Compute

LAYOUT = ("NHWC", "HWIO", "NHWC")


def reference_conv(x, kernel, strides):
    return jax.lax.conv_general_dilated(x, kernel, strides, "VALID", dimension_numbers=LAYOUT)


def reference_conv_transpose(x, kernel, strides):
    padding = [(size - 1, size - 1) for size in kernel.shape[:2]]
    return jax.lax.conv_general_dilated(x, kernel[::-1, ::-1], (1, 1), padding, strides, dimension_numbers=LAYOUT)


@pytest.mark.parametrize(
    ("convolve", "reference"), [(conv2d, reference_conv), (conv_transpose2d, reference_conv_transpose)]
)
@pytest.mark.parametrize(("size", "strides"), [((4, 7), (2, 4)), ((3, 4), (1, 2))])
def test_convolutions_match_lax_in_value_and_gradient(convolve, reference, size, strides):
    rng = np.random.default_rng(0)
    x, kernel = rng.standard_normal((2, 7, 21, 3), np.float32), rng.standard_normal((*size, 3, 2), np.float32)

    def compute_value_and_gradients(function):
        def apply_vjp(x, kernel):
            y, pull_back = jax.vjp(function, x, kernel)
            return y, *pull_back(y)

        return jax.jit(apply_vjp)(x, kernel)

    results = compute_value_and_gradients(lambda x, k: convolve(x, k, strides, Compute()))
    for actual, expected in zip(
        results, compute_value_and_gradients(lambda x, k: reference(x, k, strides)), strict=True
    ):
        np.testing.assert_allclose(actual, expected, atol=1e-5 * np.abs(expected).max())


def infer_shapes(module, *inputs):
    return jax.eval_shape(module.init_with_output, jax.random.key(0), *inputs)


def test_ssvep_preset_matches_published_layer_sizes():
    method = dataclasses.replace(GENERATORS["ssvep_dcgan"], focus=0, critic_units=600)
    architecture, y = method.build_architecture(Task(2, 1500, 500.0, 1)), np.zeros(1, int)
    fake, generator = infer_shapes(architecture.build_generator(Compute()), np.zeros((1, 64)), None, y, {})
    _, critic = infer_shapes(architecture.build_critic(Compute()), fake, y, {})
    kernels = [leaf.shape for leaf in jax.tree.leaves((generator, critic)) if leaf.ndim == 2]
    generator_kernels = [(22 * 16, 16), (18 * 16, 16), (16 * 16, 2), (64, 640)]
    assert kernels == [*generator_kernels, (10 * 2, 16), (16 * 373, 600), (600, 1)]


@pytest.mark.parametrize("name", SPEC_BUILDERS)
@pytest.mark.parametrize(("n_channels", "n_freqs", "n_times"), [(1, 1, 8), (5, 7, 201)])
def test_architecture_round_trips_any_trial_shape(name, n_channels, n_freqs, n_times):
    rng, y = np.random.default_rng(0), np.zeros(2, int)
    x = rng.random((2, n_channels * n_freqs, n_times), np.float32)
    architecture = ConvArchitecture(Task(x.shape[1], n_times, 100.0, 2), name, n_freqs if name == "wavelet" else 1)
    features, codec_state, _ = architecture.encode(x, y, rng)
    np.testing.assert_allclose(architecture.decode(features, codec_state, rng), x, atol=1e-5)
    assert (
        infer_shapes(architecture.build_generator(Compute()), np.zeros((2, 4)), None, y, {})[0].shape == features.shape
    )
    assert infer_shapes(architecture.build_critic(Compute()), features, y, {})[0][0].shape == (2, 1)
