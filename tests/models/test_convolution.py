import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import signal

from eegjax.models import Compute, blocks
from eegjax.models.layers import BatchNorm, Dense
from eegjax.models.max_pooled import convolve_max_pool
from eegjax.models.ops.block_convolution import compute_moments, convolve_blocks, restore_time_order
from eegjax.models.ops.convolution import conv1d, conv_transpose1d
from eegjax.models.ops.framing import ConvProblem, Framing, RankOneKernel, SeparableKernel, choose_framing

FAST, REFERENCE = Compute(), Compute(fast=False)


def draw_normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


def assert_close(actual, expected, tolerance=1e-4):
    for actual_leaf, expected_leaf in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert actual_leaf.shape == expected_leaf.shape
        np.testing.assert_allclose(actual_leaf, expected_leaf, atol=tolerance * np.abs(expected_leaf).max())


def compare_implementations(function, *arguments):
    """Assert that the fast and reference implementations agree in value and gradient, and return the value."""

    def compute_value_and_gradient(compute, arguments):
        value, pull_back = jax.vjp(lambda *inputs: function(*inputs, compute), *arguments)
        return value, pull_back(draw_normal(*value.shape))

    compute_both = jax.jit(lambda inputs: [compute_value_and_gradient(mode, inputs) for mode in (FAST, REFERENCE)])
    fast, reference = compute_both(arguments)
    assert_close(fast, reference)
    return fast[0]


@settings(max_examples=8)
@given(
    times=st.integers(40, 130),
    taps=st.integers(1, 12),
    stride=st.integers(1, 4),
    dilation=st.sampled_from([1, 1, 3]),
    padding=st.sampled_from(["VALID", "SAME", "CAUSAL", (2, 5)]),
)
@example(times=101, taps=10, stride=1, dilation=1, padding="SAME")
@example(times=150, taps=2, stride=3, dilation=1, padding="VALID")
@example(times=13, taps=4, stride=1, dilation=2, padding="CAUSAL")
def test_conv1d_matches_reference(times, taps, stride, dilation, padding):
    def apply_convolution(x, kernel, compute):
        return conv1d(x, kernel, stride=stride, dilation=dilation, padding=padding, compute=compute)

    compare_implementations(apply_convolution, draw_normal(2, times, 3), draw_normal(taps, 3, 4))


def test_conv1d_matches_reference_in_gradient_penalty():
    def compute_penalty(kernel, compute):
        gradient = jax.grad(lambda x: jnp.tanh(conv1d(x, kernel, stride=2, compute=compute)).sum())(
            draw_normal(2, 90, 2)
        )
        return jnp.sum(gradient**2, axis=(1, 2))

    compare_implementations(compute_penalty, draw_normal(10, 2, 3) / 4)


@pytest.mark.parametrize(("taps", "stride"), [(22, 4), (4, 2), (2, 3)])
def test_transposed_convolution_matches_scipy(taps, stride):
    x, kernel = draw_normal(2, 40, 3), draw_normal(taps, 3, 2)
    y = compare_implementations(lambda x, k, compute: conv_transpose1d(x, k, stride=stride, compute=compute), x, kernel)
    for output in range(2):
        assert_close(y[..., output], sum(signal.upfirdn(kernel[:, i, output], x[..., i], stride) for i in range(3)))


@pytest.mark.parametrize(
    ("padding", "pool", "normed"),
    [("VALID", (2, 3), True), ("SAME", (4, 2), False), ("VALID", (1, 5), True), ("SAME", (1, 1), True)],
)
def test_max_pooled_convolution_matches_reference(padding, pool, normed):
    """Cover negative gains, and an incomplete pooling window in both rows and samples."""
    statistics = {"moments": np.ones((2, 3), np.float32), "batches": np.float32(0)}

    def apply_convolution(x, kernel, scale, compute):
        variables = {"params": {"scale": scale, "bias": draw_normal(3)}, "batch_stats": statistics}
        norm = BatchNorm(compute, axis=2).bind(variables, mutable=True) if normed else None
        return convolve_max_pool(
            x, kernel, norm, pool=pool, padding=padding, needs_grad=True, train=True, compute=compute
        )

    compare_implementations(
        apply_convolution, draw_normal(18, 49, 2, 4), draw_normal(4, 7, 2, 3), np.float32([1.5, -0.7, 0.4])
    )


def test_pooled_conv_matches_reference_with_padded_last_frame(monkeypatch):
    monkeypatch.setattr(blocks, "choose_framing", lambda problem: Framing("fourier", 20, 2))
    statistics = {"norm": {"moments": np.ones((2, 3), np.float32), "batches": np.float32(0)}}

    def apply_convolution(x, kernel, scale, bias, compute):
        variables = {"params": {"norm": {"scale": scale, "bias": bias}}, "batch_stats": statistics}
        return blocks.PooledConv(4, "elu", "SAME", compute).apply(variables, x, kernel, True, mutable=True)[0]

    compare_implementations(
        apply_convolution, draw_normal(50, 2, 4) + 1, draw_normal(7, 2, 3), np.float32([1.5, -0.7, 0.4]), draw_normal(3)
    )


def test_moments_exclude_frame_padding():
    def compute_reference(y):
        valid = y.reshape(2, 4, 3, 3, 5).transpose(3, 0, 1, 2, 4).reshape(24, 3, 5)[:19]
        return valid.mean((0, 2)), (valid**2).mean((0, 2))

    y = draw_normal(2, 4, 3, 15)
    results = jax.jit(
        lambda: [jax.jvp(f, [y], [y[::-1]]) for f in (lambda y: compute_moments(y, 19, 5), compute_reference)]
    )()
    assert_close(*results)


@pytest.mark.parametrize("before", [0, 6])
@pytest.mark.parametrize(
    "plan",
    [
        Framing("direct", 8),
        Framing("rank_one", 20),
        Framing("fourier", 12),
        Framing("fourier", 12, 3),
        Framing("gauss", 16, 2),
        Framing("fourier", 60),
    ],
    ids=str,
)
def test_block_convolution_matches_scipy_for_each_framing(plan, before):
    x, kernel = draw_normal(58, 3, 2), RankOneKernel(draw_normal(14, 5), draw_normal(3, 5))
    segments = 14 if before else 11

    def apply_convolution(x, kernel, compute):
        y = convolve_blocks(x, kernel, before=before, segments=segments, size=4, plan=plan, compute=compute)
        return jnp.stack([restore_time_order(y[:, i], segments) for i in range(4)], axis=1).reshape(-1, 5, 2)

    y = compare_implementations(apply_convolution, x, kernel)
    padded = np.pad(x, [(before, 14), (0, 0), (0, 0)])
    for output in range(5):
        dense_kernel = np.outer(kernel.temporal[:, output], kernel.spatial[:, output])
        assert_close(y[:, output], signal.correlate(padded, dense_kernel[..., None], "valid")[: len(y), 0])


def test_separable_convolution_matches_reference():
    def apply_convolution(x, kernel, compute):
        y = convolve_blocks(x, kernel, before=3, segments=11, size=4, plan=Framing("separable", 8), compute=compute)
        return restore_time_order(y[:, 1] - y[:, 2], 11)

    compare_implementations(
        apply_convolution, draw_normal(46, 3, 2), SeparableKernel(draw_normal(14, 3), draw_normal(3, 5))
    )


def test_dense_layer_matches_reference_for_tall_input():
    def apply_dense_layers(x, first, second, compute):
        x = Dense(7, compute, use_bias=False).apply({"params": {"kernel": first}}, x)
        return Dense(2, compute, use_bias=False).apply({"params": {"kernel": second}}, x)

    compare_implementations(apply_dense_layers, draw_normal(32, 33, 3), draw_normal(3, 7), draw_normal(7, 2))


@settings(max_examples=30)
@given(taps=st.integers(1, 600), inputs=st.integers(1, 128), segments=st.integers(1, 400), size=st.integers(1, 400))
def test_framing_hop_is_multiple_of_pool_size_and_phases(taps, inputs, segments, size):
    for needs_grad in (False, True):
        plan = choose_framing(ConvProblem((taps, inputs, 16), segments * size, size, 64, needs_grad))
        assert plan.hop % size == plan.hop % plan.phases == 0
