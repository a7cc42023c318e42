"""Compare the networks with layer-by-layer NumPy references, and their fast implementations with `lax.conv`."""

from fractions import Fraction

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import resample_poly
from scipy.special import erf, expit, softmax

from eegjax import models
from eegjax.models import Compute, self_attention
from eegjax.models.layers import Dropout
from eegjax.models.simple_conv import downsample_trials

X = np.random.default_rng(0).normal(0.3, 1, (8, 3, 99)).astype(np.float32)
SMALL_ATCNET = {"name": "atcnet", "filters": 2, "windows": 2, "tcn_blocks": 1}


def build_module(spec, **compute):
    return models.build(spec, n_classes=3, sfreq=100.0, compute=Compute(**compute))


def draw_variables(module, x=X):
    """Randomise all parameters, so that no zero bias or unit scale masks a bug."""
    rng = np.random.default_rng(1)
    shapes = jax.eval_shape(module.init, jax.random.key(0), x)
    return {
        "params": jax.tree.map(lambda s: rng.normal(0, 0.4, s.shape).astype(np.float32), shapes["params"]),
        "batch_stats": jax.tree.map(lambda s: np.zeros(s.shape, np.float32), shapes.get("batch_stats", {})),
    }


def apply_in_training(module, variables, x):
    rngs = {"dropout": models.light_key(jax.random.key(2))}
    return module.apply(variables, x, train=True, rngs=rngs, mutable=["batch_stats"])


def run_backward_pass(module, variables, x):
    def compute_loss(params):
        logits, state = apply_in_training(module, variables | {"params": params}, x)
        return jnp.sin(logits + np.arange(3)).mean(), (logits, state)

    gradients, (logits, state) = jax.grad(compute_loss, has_aux=True)(variables["params"])
    return logits, module.compute.mean(gradients), state


def assert_close(actual, expected, tolerance=1e-3):
    for actual_leaf, expected_leaf in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(
            np.reshape(actual_leaf, expected_leaf.shape), expected_leaf, atol=tolerance * np.abs(expected_leaf).max()
        )


def run_forward_pass(spec, x=X):
    module = build_module(spec)
    variables = draw_variables(module, x)
    return jax.jit(apply_in_training, static_argnums=0)(module, variables, x)[0], variables["params"]


def extract_windows(x, size, same=False):
    padding = [(0, 0)] * (x.ndim - 1) + [((size - 1) // 2, size // 2) if same else (0, 0)]
    return sliding_window_view(np.pad(x, padding), size, axis=-1)


def apply_batch_norm(x, scale, bias):
    """Apply batch normalisation to `x`, whose features are on axis 1."""
    other_axes = (0, *range(2, x.ndim))
    standard = (x - x.mean(other_axes, keepdims=True)) / np.sqrt(x.var(other_axes, keepdims=True) + 1e-5)
    return standard * np.expand_dims(scale, other_axes) + np.expand_dims(bias, other_axes)


def apply_linear(x, layer):
    return x.swapaxes(1, 2).reshape(len(x), -1) @ layer["kernel"] + layer["bias"]


def test_shallow_convnet_matches_paper_definition():
    logits, p = run_forward_pass({"name": "shallow_convnet", "dropout": 0})
    temporal_bias = np.arange(40)[:, None, None] / 40  # eegjax omits it, since the batch norm cancels it.
    x = np.einsum("bctk,kf->bfct", extract_windows(X, 10), p["SplitKernel_0"]["temporal"][:, 0]) + temporal_bias
    x = np.einsum("bfct,cfo->bot", x, p["SplitKernel_0"]["spatial"])
    x = np.log(extract_windows(apply_batch_norm(x, **p["PooledConv_0"]["norm"]) ** 2, 30).mean(-1)[..., ::6])
    assert_close(logits, apply_linear(x, p["DenseHead_0"]["Dense_0"]))


def test_eegnet_matches_paper_definition():
    def normalize_and_pool(x, norm, pool):
        x = apply_batch_norm(x, **norm)
        return extract_windows(np.where(x > 0, x, np.expm1(x)), pool).mean(-1)[..., ::pool]

    logits, p = run_forward_pass({"name": "eegnet", "dropout": 0}, X[..., :96])
    x = np.einsum("bctk,kf->bfct", extract_windows(X[..., :96], 50, same=True), p["first"]["temporal"][:, 0])
    x = apply_batch_norm(x, scale=np.linspace(2, 3, 8), bias=np.linspace(-1, 1, 8))  # eegjax omits this layer.
    x = np.einsum("bfct,cf->bft", x.repeat(2, axis=1), p["first"]["spatial"])
    x = normalize_and_pool(x, p["PooledConv_0"]["norm"], 3)
    x = np.einsum("bftk,kf,fo->bot", extract_windows(x, 17, same=True), p["depthwise"][..., 0], p["pointwise"])
    assert_close(logits, apply_linear(normalize_and_pool(x, p["PooledConv_1"]["norm"], 8), p["head"]))


def test_simple_conv_matches_paper_definition():
    logits, p = run_forward_pass({"name": "simple_conv", "filters": 5})
    x = resample_poly(X, 4, 5, axis=2)
    for layer, (width, pool) in enumerate([(5, 1), (5, 2), (5, 1), (7, 2), (7, 1)]):
        x = np.einsum("bitk,kio->bot", extract_windows(x, 8, same=True), p[f"Conv_{layer}"]["kernel"])
        x = np.maximum(extract_windows(apply_batch_norm(x, **p[f"BatchNorm_{layer}"]), pool).max(-1)[..., ::pool], 0)
        assert x.shape[1] == width
    assert_close(logits, apply_linear(x.mean(2, keepdims=True), p["head"]))


@pytest.mark.parametrize(("down", "up"), [(25, 8), (2, 1), (99, 1)])
def test_downsampling_matches_scipy(down, up):
    actual = jax.jit(downsample_trials, static_argnums=(1, 2))(X, Fraction(down, up), Compute())
    assert_close(actual, resample_poly(X, up, down, axis=2), 1e-5)


def test_tcformer_matches_paper_definition():
    """The reference loops over groups, gates before pooling, and computes rotations with complex numbers."""

    def apply_elu(x):
        return np.where(x > 0, x, np.expm1(np.minimum(x, 0)))

    def apply_mean_pool(x, size):
        return extract_windows(x, size).mean(-1)[..., ::size]

    def slice_params(layer, index):
        return jax.tree.map(lambda leaf: leaf[index], layer)

    def project_features(x, name):
        x = apply_batch_norm(np.einsum("bit,io->bot", x, p[name]["kernel"]), **p[f"{name}_norm"])
        return x * expit(x)

    def apply_layer_norm(x, scale, bias):
        return (x - x.mean(2, keepdims=True)) / np.sqrt(x.var(2, keepdims=True) + 1e-5) * scale + bias

    def apply_attention(x, w):
        q, k, v = ((x @ w[name]["kernel"]).reshape(8, 8, -1, 4) for name in ("query", "key", "value"))
        rotation = np.exp(1j * np.arange(8)[:, None, None] * [1, 0.01])
        q, k = ((array[..., :2] + 1j * array[..., 2:]) * rotation for array in (q, k))
        weights = softmax(np.einsum("bqhd,bkhd->bhqk", q, k[:, :, [0, 0, 1, 1]].conj()).real / 2, axis=3)
        return np.einsum("bhqk,bkhd->bqhd", weights, v[:, :, [0, 0, 1, 1]]).reshape(x.shape) @ w["output"]["kernel"]

    sizes = {"kernels": [0.05, 0.12], "filters": 3, "group_size": 8, "second_pool": 0.12, "layers": 1}
    logits, p = run_forward_pass(
        {"name": "tcformer", "dropout": 0, "attention_dropout": 0, "tcn_dropout": 0} | sizes, X[..., :96]
    )
    groups = []
    for group, taps in enumerate([5, 12]):
        first, wide, narrow = p[f"DepthwiseKernel_{group}"], *(slice(n * group, n * group + n) for n in (6, 8))
        x = np.einsum("bctk,kf->bfct", extract_windows(X[..., :96], taps, same=True), first["temporal"][:, 0])
        x = np.einsum("bfct,cf->bft", x.repeat(2, axis=1), first["spatial"])
        x = apply_mean_pool(apply_elu(apply_batch_norm(x, **slice_params(p["PooledConv_0"]["norm"], wide))), 3)
        x = apply_batch_norm(
            np.einsum("bit,io->bot", x, p["narrowing"][group]), **slice_params(p["narrowing_norm"], narrow)
        )
        x = np.einsum("bitk,kio->bot", extract_windows(x, 17, same=True), p["second"][group])
        x = apply_elu(apply_batch_norm(x, **slice_params(p["PooledConv_1"]["norm"], narrow)))
        gate = expit(np.maximum(x.mean(2) @ p["squeeze"][group], 0) @ p["excite"][group])
        groups.append(apply_mean_pool(x + x * gate[..., None], 4))

    x, w = project_features(np.concatenate(groups, axis=1), "mix").swapaxes(1, 2), p["RotaryLayer_0"]
    x = x + apply_attention(apply_layer_norm(x, **w["LayerNorm_0"]), w["SelfAttention_0"])
    hidden = apply_layer_norm(x, **w["LayerNorm_1"]) @ w["Dense_0"]["kernel"] + w["Dense_0"]["bias"]
    x = x + hidden * (1 + erf(hidden / 2**0.5)) / 2 @ w["Dense_1"]["kernel"] + w["Dense_1"]["bias"]

    expected = 0
    for group, x in enumerate([*groups, project_features(x.swapaxes(1, 2), "summary")]):  # noqa: B020
        w = slice_params(p["groups"], group)
        for block, dilation in enumerate([1, 2]):
            y = x
            for layer in (2 * block, 2 * block + 1):
                past = extract_windows(np.pad(y, [(0, 0), (0, 0), (3 * dilation, 0)]), 3 * dilation + 1)[
                    ..., ::dilation
                ]
                y = np.einsum("bitk,kio->bot", past, w[f"Conv_{layer}"]["kernel"])
                y = apply_elu(apply_batch_norm(y, **w[f"BatchNorm_{layer}"]))
            x = apply_elu(x + y)
        expected += apply_linear(x[..., -1:], w["head"]) / 3
    assert_close(logits, expected)


@pytest.mark.parametrize(("cell", "units"), [("rnn", [5, 4]), ("lstm", [5, 3, 4]), ("lstm", [4, 62])])
def test_recurrent_network_matches_equations(cell, units):
    """Use short trials, so that an error in a layer's initial steps still affects the last state."""
    logits, p = run_forward_pass({"name": cell, "units": units, "dropout": 0}, X[..., :5])
    sequence = X[..., :5].T
    for layer in (p[f"RecurrentLayer_{depth}"] for depth in range(len(units))):
        h = c = np.zeros((layer["recurrent"].shape[1], len(X)))
        states = []
        for x in sequence:
            z = layer["recurrent"] @ h + layer["kernel"] @ x + layer["bias"]
            if cell == "lstm":
                i, f, g, o = np.split(z, 4)
                c = expit(f + 1) * c + expit(i) * np.tanh(g)
            h = expit(o) * np.tanh(c) if cell == "lstm" else np.tanh(z)
            states.append(h)
        sequence = states
    assert_close(logits, apply_linear(h.T[..., None], p["DenseHead_0"]["Dense_0"]))


def test_recurrent_weights_are_initialized_orthogonal():
    module = build_module({"name": "lstm", "units": [8]})
    weights = jax.jit(lambda: module.init(models.light_key(jax.random.key(0)), X))()["params"]["RecurrentLayer_0"]
    np.testing.assert_allclose(weights["recurrent"].T @ weights["recurrent"], np.eye(8), atol=1e-5)


@pytest.mark.parametrize("spec", ["shallow_convnet", SMALL_ATCNET, {"name": "lstm", "units": [6, 4]}], ids=str)
def test_sharded_reference_matches_unsharded_fast_implementation(spec):
    """Compare logits, gradients and batch statistics, with dropout enabled."""
    unsharded, sharded = build_module(spec), build_module(spec, fast=False, axis_name="devices")
    variables = draw_variables(unsharded)
    expected = jax.jit(run_backward_pass, static_argnums=0)(unsharded, variables, X)
    mapped = jax.vmap(lambda x: run_backward_pass(sharded, variables, x), axis_name="devices")
    logits, *shared = jax.jit(mapped)(X.reshape(4, 2, *X.shape[1:]))
    assert_close((logits, *jax.tree.map(lambda leaf: leaf[-1], shared)), expected)


def test_sharded_chunked_attention_matches_reference(monkeypatch):
    """Use dropout and 11 tokens, which the chunked implementation pads to 16."""
    monkeypatch.setattr(self_attention, "_CACHED_SCORES", 400)
    spec = {"name": "conformer", "filters": 6, "heads": 3, "layers": 1}
    unsharded, sharded = build_module(spec, fast=False), build_module(spec, axis_name="devices")
    variables = jax.tree.map(lambda leaf: leaf / 2, draw_variables(unsharded))
    expected = jax.jit(run_backward_pass, static_argnums=0)(unsharded, variables, X)
    mapped = jax.vmap(lambda x: run_backward_pass(sharded, variables, x), axis_name="devices")
    logits, *shared = jax.jit(mapped)(X.reshape(2, 4, *X.shape[1:]))
    assert_close((logits, *jax.tree.map(lambda leaf: leaf[-1], shared)), expected)


def test_conformer_embedding_scale_equals_rescaled_queries():
    """`attention_scale="embedding"` equals the default with queries divided by `sqrt(heads)`."""
    spec = {"name": "conformer", "filters": 8, "heads": 4, "layers": 1}
    default, authors = build_module(spec), build_module(spec | {"attention_scale": "embedding"})
    variables = jax.tree.map(lambda leaf: leaf / 2, draw_variables(default))
    halved = jax.tree.map_with_path(lambda path, leaf: leaf / 2 if "query" in str(path) else leaf, variables)
    run = jax.jit(apply_in_training, static_argnums=0)
    expected = run(authors, variables, X)[0]
    assert_close(run(default, halved, X)[0], expected, 1e-5)
    assert np.abs(run(default, variables, X)[0] - expected).max() > 1e-4 * np.abs(expected).max()


@pytest.mark.parametrize(("target", "on_weights", "on_output"), [("weights", 0.5, 0.3), ("output", 0.0, 0.65)])
def test_atcnet_attention_dropout_applies_to_selected_target(target, on_weights, on_output):
    rates = {}

    def record_rate(call, args, kwargs, context):
        if isinstance(context.module, Dropout):
            rates["/".join(context.module.path)] = context.module.rate
        return call(*args, **kwargs)

    with nn.intercept_methods(record_rate):
        jax.eval_shape(build_module(SMALL_ATCNET | {"attention_dropout_on": target}).init, jax.random.key(0), X)
    assert rates["branches/SelfAttention_0/Dropout_0"] == on_weights
    assert rates["branches/Dropout_0"] == pytest.approx(on_output)


def test_max_pool_gradients_are_independent_of_optimization_level():
    module = build_module({"name": "scu", "hidden": []})
    variables = draw_variables(module)
    results = [
        jax.jit(run_backward_pass, static_argnums=0, compiler_options=options)(module, variables, X)
        for options in ({"xla_backend_optimization_level": 0}, None)
    ]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results))
    assert_close(*results)


@pytest.mark.parametrize("fast", [True, False])
def test_bfloat16_approximates_float32_and_returns_float32(fast):
    variables = draw_variables(build_module("shallow_convnet"))
    run = jax.jit(run_backward_pass, static_argnums=0)
    exact = jax.jit(apply_in_training, static_argnums=0)(build_module("shallow_convnet"), variables, X)[0]
    rounded = run(build_module("shallow_convnet", fast=fast, dtype="bfloat16"), variables, X)
    assert all(leaf.dtype == np.float32 and np.isfinite(leaf).all() for leaf in jax.tree.leaves(rounded))
    assert 1e-5 < np.abs(rounded[0] - exact).max() / np.abs(exact).max() < 0.05


@pytest.mark.parametrize(
    ("name", "sfreq", "braindecode", "omitted"),
    [
        ("shallow_convnet", 250, 46_084, 40),  # The temporal bias.
        ("eegnet", 128, 3_444, 2 * 8),  # The first batch norm.
        ("atcnet", 250, 113_732, 2 * 16 + 5 * (4 * 32 + 16)),  # The same, and each window's four biases and key bias.
        ("deep4net", 250, 282_879, 25),  # The temporal bias.
        ("conformer", 250, 789_572, 2 * 40 + 6 * 40),  # Both convolutions' biases, and each layer's key bias.
        ("tcformer", 250, 77_820, 2 * 96 + 4 * 64),  # The first batch norms, and the causal convolutions' biases.
        ("simple_conv", 80, 730_404, 0),
    ],
)
def test_parameter_counts_match_braindecode_without_redundant_parameters(name, sfreq, braindecode, omitted):
    """The counts are those of braindecode 1.8.1, for 22 channels, 1000 samples and 4 classes."""
    assert models.build(name, n_classes=4, sfreq=sfreq).count_parameters(22, 1000) == braindecode - omitted


def test_parameter_counts_of_tcformer_match_published_results():
    """The counts are those for BCI Competition IV 2a and 2b in the repository Altaheri/TCFormer."""
    for channels, classes, published in ((22, 4, 77_820), (3, 2, 74_036)):
        assert (
            models.build("tcformer", n_classes=classes, sfreq=250).count_parameters(channels, 1000) == published - 448
        )


@pytest.mark.parametrize(
    ("name", "sfreq", "shape", "kernels"),
    [
        ("amplitude_convnet", 250, (22, 1000), [(11, 1, 25), (22, 25, 25), (330 * 25, 4)]),
        ("fcnet", 250, (10, 300), [(3000, 800), (800, 100), (100, 4)]),
        ("window_cnn", 250, (10, 300), [(5, 12, 1, 24), (6, 10, 24, 48), (3216, 500), (500, 4)]),
        ("csp_mlp", 100, (6, 201), [(1206, 200), (200, 100), (100, 50), (50, 4)]),
        ("csp_cnn", 100, (6, 201), [(4, 4, 1, 16), (4, 4, 16, 32), (10, 4)]),
        ("stacked_rnn", 100, (6, 201), [(28, 28), (12, 12), (12, 16), (16, 10), (10, 4)]),
        ("stacked_lstm", 100, (6, 201), [(96, 24), (80, 20), (20, 16), (16, 6), (6, 4)]),
        ("shallow_dense", 250, (22, 1000), [(61 * 40, 100), (100, 4)]),
        ("wavelet_cnn", 50, (5 * 20, 200), [(7, 7, 5, 16), (7, 7, 16, 32)]),
        ("scu", 500, (9, 1500), [(5, 9, 16), (5984, 600), (600, 60), (60, 4)]),
    ],
)
def test_kernel_shapes_match_papers(name, sfreq, shape, kernels):
    module = models.build(name, n_classes=4, sfreq=sfreq)
    variables = jax.eval_shape(module.init, jax.random.key(0), np.zeros((1, *shape), np.float32))
    assert set(kernels) <= {leaf.shape for leaf in jax.tree.leaves(variables["params"])}
