import jax
import numpy as np
import optax
import pytest
from sklearn.utils.class_weight import compute_class_weight

from eegjax import InputError
from eegjax.training import classifier, train
from eegjax.training.classifier import Architecture, ClassifierStep, TrainSettings


def test_steps_match_optax_on_weighted_loss():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(8, 2, 6)).astype(np.float32), np.array([0, 0, 0, 0, 0, 0, 1, 1])
    y_soft, weights = np.eye(2, dtype=np.float32)[y], compute_class_weight("balanced", classes=np.arange(2), y=y)
    architecture = Architecture.from_spec({"name": "csp_mlp", "hidden": [5]}, 2, 64.0)
    variables = classifier.initialize_variables(architecture, (2, 6), 0)
    step, settings = ClassifierStep(architecture, "adamw"), TrainSettings(schedule="constant", weight_decay=0.1)
    hyper = classifier.build_hyperparameters(settings, 3, None, y_soft)
    state, _ = train(step, step.init_state(variables), {"x": x, "y": y_soft}, hyper, steps=3, batch_size=8, seed=0)

    def compute_loss(params):
        logits = architecture.build_local_module().apply({"params": params}, x)
        return (optax.softmax_cross_entropy_with_integer_labels(logits, y) * weights[y]).sum() / weights[y].sum()

    @jax.jit
    def train_with_optax(params):
        optimizer = optax.adamw(settings.learning_rate, weight_decay=0.1)
        optimizer_state = optimizer.init(params)
        for _ in range(3):
            updates, optimizer_state = optimizer.update(jax.grad(compute_loss)(params), optimizer_state, params)
            params = optax.apply_updates(params, updates)
        return params

    actual = state["variables"]["params"]
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), actual, train_with_optax(variables["params"])
    )


@pytest.mark.parametrize(
    "setting", [{"steps": 0}, {"steps": 1.5}, {"learning_rate": -1.0}, {"validation_fraction": 1.0}, {"optimizer": "x"}]
)
def test_invalid_setting_error_names_key(setting):
    with pytest.raises(InputError, match=f"train.{next(iter(setting))}"):
        TrainSettings(**setting)
