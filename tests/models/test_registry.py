import jax
import numpy as np
import pytest

from eegjax import InputError, models

USER_CODE = """
import flax.linen as nn

class Bare(nn.Module):
    n_classes: int
    widths: tuple = (4,)

    @nn.compact
    def __call__(self, x):
        for width in self.widths:
            x = nn.Dense(width)(x)
        return nn.Dense(self.n_classes)(x.mean(1))

class Full(nn.Module):
    n_classes: int
    sfreq: float
    compute: object

    @nn.compact
    def __call__(self, x, *, train):
        x = x[:, 0, : int(self.sfreq)].reshape(len(x), int(self.sfreq))
        return nn.Dense(self.n_classes)(nn.Dropout(0.5, deterministic=not train)(x))

class WrongShape(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(7)(x)

class RequiredOption(nn.Module):
    width: int

def function(x):
    return x
"""


def build_module(spec):
    return models.build(spec, n_classes=3, sfreq=20.0)


@pytest.fixture(scope="module")
def user_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("user") / "networks.py"
    path.write_text(USER_CODE)
    return path


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("eegnett", "Did you mean 'eegnet'"),
        ({"name": ["eegnet"]}, "Unknown model"),
        ({"name": "eegnet", "dropuot": 0.1}, "Did you mean 'dropout'"),
        ({"name": "eegnet", "n_classes": 5}, "Unknown option"),
        ({"name": "eegnet", "dropout": 1}, "'dropout'.*below 1; got 1"),
        ({"name": "eegnet", "kernel": -1}, "'kernel'.*above 0; got -1"),
        ({"name": "eegnet", "kernel": float("nan")}, "got nan"),
        ({"name": "eegnet", "filters": 2.5}, "integer from 1 to 4096; got 2.5"),
        ({"name": "eegnet", "filters": 10**9}, "from 1 to 4096"),
        ({"name": "eegnet", "head_max_norm": "1"}, "above 0; got '1'"),
        ({"name": "fcnet", "hidden": 100}, "a list of integers"),
        ({"name": "fcnet", "batch_norm": "no"}, "True or False"),
        ({"name": "lstm", "cell": "gru"}, "one of 'rnn', 'lstm'"),
        ({"name": "lstm", "units": []}, "at least one"),
        ({"name": "deep4net", "filters": []}, "at least one"),
        ({"name": "tcformer", "kernels": []}, "at least one"),
        ({"name": "tcformer", "key_heads": 3}, r"must divide heads \(4\); got 3"),
        ({"name": "simple_conv", "blocks": 100}, "from 1 to 12"),
        ({"name": "window_cnn", "filters": [8]}, "one value for each block"),
        ({"name": "window_cnn", "kernels": [0.1, 0]}, "a list of numbers above 0"),
        ("wavelet_cnn", "Preprocess with 'cwt'"),
        ({"name": "fcnet", "hidden": [4096]}, "from 1 to 200,000,000"),
    ],
)
def test_invalid_spec_raises_specific_error(spec, message):
    with pytest.raises(InputError, match=message):
        models.check_input(build_module(spec), shape=(64, 1000))


def test_equal_specs_give_equal_modules():
    first, second = (
        build_module({"name": "fcnet", "hidden": [4, 2]}),
        build_module({"hidden": (4.0, 2), "name": "fcnet"}),
    )
    assert first == second and hash(first) == hash(second)
    assert first != build_module("fcnet")


@pytest.mark.parametrize(
    ("spec", "path", "limit", "incoming"),
    [
        ("eegnet", ("first", "spatial"), 1.0, 0),
        ("eegnet", ("head", "kernel"), 0.25, 0),
        ("atcnet", ("branches", "head", "kernel"), 0.25, 1),
        ("tcformer", ("groups", "head", "kernel"), 0.25, 1),
        ("shallow_convnet", ("SplitKernel_0", "spatial"), 2.0, (0, 1)),
        ({"name": "shallow_convnet", "hidden": [5]}, ("DenseHead_0", "Dense_1", "kernel"), 0.5, 0),
        ("deep4net", ("Conv_2", "kernel"), 2.0, (0, 1)),
        ({"name": "eegnet", "head_max_norm": None}, ("head", "kernel"), np.inf, 0),
    ],
)
def test_max_norm_rescales_only_units_above_limit(spec, path, limit, incoming):
    module = build_module(spec)
    shapes = jax.eval_shape(module.init, jax.random.key(0), np.zeros((1, 4, 40), np.float32))["params"]
    before = jax.tree.map(lambda s: np.ones(s.shape, np.float32) * np.linspace(0, 2, s.shape[-1]) ** 8, shapes)
    after = jax.jit(models.constrain, static_argnums=0)(module, before)
    for name in path:
        before, after = before[name], after[name]
    norms = np.linalg.norm(before, axis=incoming)
    np.testing.assert_allclose(np.linalg.norm(after, axis=incoming), np.minimum(norms, limit), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("name", "options", "is_random"), [("Bare", {"widths": [5, 2]}, False), ("Full", {}, True)])
def test_user_module_follows_classifier_interface(user_file, name, options, is_random):
    spec = {"name": f"{user_file}:{name}", **options}
    module, x = build_module(spec), np.ones((2, 4, 30), np.float32)
    assert hash(module) == hash(build_module(spec))
    models.check_input(module, shape=(4, 30))

    @jax.jit
    def apply_both_modes(key):
        variables = module.init(models.light_key(key), x, train=False)
        variables = {"params": models.constrain(module, variables["params"])}
        return [module.apply(variables, x, train=train, rngs={"dropout": key}) for train in (True, False)]

    training, testing = apply_both_modes(jax.random.key(0))
    assert testing.shape == (2, 3)
    assert np.allclose(training, testing) != is_random


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("WrongShape", {}, r"logits of shape \(batch, classes\)"),
        ("Full", {}, "fails on trials of 4 channels by 10 samples"),
        ("RequiredOption", {}, "width"),
        ("Bare", {"width": 3}, "Did you mean 'widths'"),
        ("function", {}, "subclass of flax.linen.Module"),
    ],
)
def test_invalid_user_module_raises_specific_error(user_file, name, options, message):
    with pytest.raises(InputError, match=message):
        models.check_input(build_module({"name": f"{user_file}:{name}", **options}), shape=(4, 10))
