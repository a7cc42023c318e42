"""A classifier's training settings, training step and batched prediction."""

import functools
import json
import threading
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from eegjax import models
from eegjax.augment import Policy
from eegjax.core.digests import to_canonical_json
from eegjax.core.options import BelowOne, Count, NonNegative, Number, get_field_types, validate_value
from eegjax.core.specs import Spec, parse_spec
from eegjax.core.user_code import import_user_code, is_user_code
from eegjax.models.dynamic_filter import DynamicFilter
from eegjax.training.devices import Shard, compile_unoptimized, get_local_compute

PREDICTION_BATCH_SIZE = 64
_compile_lock = threading.Lock()  # Prevents concurrent runs from compiling the same function twice.


@dataclass(frozen=True)
class TrainSettings:
    """The settings for training a network. The fields are the keys of `config.train`.

    Attributes:
        steps: The number of updates, those of pre-training included.
        batch_size: The number of trials per step, at least 2.
        learning_rate: The peak learning rate of the schedule.
        schedule: `cosine` warms up over the first 5% of the steps, then decays to zero. `constant` does neither.
        optimizer: `adam` and `sgd` (with momentum 0.9) add the weight decay to the gradient, as PyTorch does;
            `adamw` decouples it.
        weight_decay: The weight decay coefficient, applied to all parameters.
        label_smoothing: The fraction of each label that is spread over all classes, from 0 to below 1.
        balance_classes: Weight the loss so that each class contributes equally, regardless of its trial count.
        copies: Above 0, append this many augmented copies of each trial once, instead of augmenting at every step.
        validation_fraction: Above 0, hold out this fraction of the training trials for early stopping, and keep the
            best weights.
        validate_every: The steps between two validations.
        patience: The number of consecutive validations without improvement after which training stops.
        pretrain_fraction: The fraction of `steps` spent on pre-training trials, where there are any.

    Raises:
        InputError: A value is of the wrong type, or out of its range.
    """

    steps: Annotated[int, Number(1, 2**31 - 1, integer=True)] = 500
    batch_size: Annotated[int, Number(2, 2**31 - 1, integer=True)] = 64
    learning_rate: NonNegative = 3e-3
    schedule: Literal["cosine", "constant"] = "cosine"
    optimizer: Literal["adamw", "adam", "sgd"] = "adamw"
    weight_decay: NonNegative = 0.01
    label_smoothing: BelowOne = 0.0
    balance_classes: bool = True
    copies: Annotated[int, Number(0, integer=True)] = 0
    validation_fraction: BelowOne = 0.0
    validate_every: Count = 20
    patience: Count = 5
    pretrain_fraction: BelowOne = 0.5

    def __post_init__(self) -> None:
        for name, field_type in get_field_types(self).items():
            object.__setattr__(self, name, validate_value(f"train.{name}", field_type, getattr(self, name)))


@dataclass(frozen=True)
class Architecture:
    """A hashable network specification. Equal instances share compiled code."""

    spec_json: str
    n_classes: int
    sfreq: float
    user_class: Any = field(default=None, repr=False)
    """The class that a user-defined model name resolved to at construction. Editing its file gives a new class."""

    @classmethod
    def from_spec(cls, spec: Spec, n_classes: int, sfreq: float) -> Self:
        name = parse_spec("model", spec)[0]
        user_class = import_user_code(name) if is_user_code(name) else None
        return cls(to_canonical_json(spec), n_classes, float(sfreq), user_class)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the spec only, and import `user_class` again: a class from a user's file cannot be pickled."""
        return self.from_spec, (self.spec, self.n_classes, self.sfreq)

    @property
    def spec(self) -> Spec:
        return json.loads(self.spec_json)

    def build_module(self, compute: models.Compute) -> models.Classifier:
        module = models.build(self.spec, n_classes=self.n_classes, sfreq=self.sfreq, compute=compute)
        if self.user_class is None:
            return module
        if isinstance(module, DynamicFilter):
            return module.clone(network=module.network.clone(network_class=self.user_class))
        return module.clone(network_class=self.user_class)

    def build_local_module(self) -> models.Classifier:
        """Build the module with the `Compute` settings of the current device."""
        return self.build_module(get_local_compute())


@dataclass(frozen=True)
class ClassifierStep:
    """A training step that augments the batch and minimises the class-weighted cross-entropy."""

    architecture: Architecture
    optimizer: str

    def __call__(
        self, state: Any, batch: dict[str, jax.Array], key: jax.Array, index: jax.Array, hyper: Any, shard: Shard
    ) -> tuple[Any, dict[str, jax.Array]]:
        module = self.architecture.build_module(shard.compute)
        augment_key, dropout_key = jax.random.split(key)
        # Each device augments the whole batch, so that mixing pairs the same trials for any device count.
        x, y = batch["x"], batch["y"]
        if hyper["policy"] is not None:
            x, y = hyper["policy"](augment_key, x, y)
        targets = weighted_targets(y, hyper["class_weights"], hyper["label_smoothing"])
        x, y, targets = shard.take(x), shard.take(y), shard.take(targets)
        collections = {name: value for name, value in state["variables"].items() if name != "params"}

        def compute_loss(params: Any) -> tuple[jax.Array, Any]:
            variables, rngs = {"params": params, **collections}, {"dropout": models.light_key(dropout_key)}
            logits, updated = module.apply(variables, x, train=True, rngs=rngs, mutable=["batch_stats"])
            return optax.softmax_cross_entropy(logits, targets).mean(), (logits, dict(updated))

        params = state["variables"]["params"]
        (loss, (logits, updated)), gradients = jax.value_and_grad(compute_loss, has_aux=True)(params)
        accuracy = jnp.mean(logits.argmax(1) == y.argmax(1))
        gradients, updated, metrics = shard.mean((gradients, updated, {"loss": loss, "accuracy": accuracy}))
        optimizer = _build_optimizer(self.optimizer, _compute_learning_rate(hyper, index), hyper["weight_decay"])
        updates, optimizer_state = optimizer.update(gradients, state["optimizer"], params)
        params = models.constrain(module, optax.apply_updates(params, updates))
        return {"variables": {**collections, **updated, "params": params}, "optimizer": optimizer_state}, metrics

    def init_state(self, variables: Any) -> dict[str, Any]:
        shapes = jax.eval_shape(_build_optimizer(self.optimizer, 0.0, 0.0).init, variables["params"])
        # These optimizers start from zeros, and allocating them in NumPy saves one compilation per array.
        return {"variables": variables, "optimizer": jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes)}


def weighted_targets(y: jax.Array, class_weights: Any = 1.0, label_smoothing: Any = 0.0) -> jax.Array:
    """Return the targets for which the mean of `optax.softmax_cross_entropy` is the class-weighted training loss.

    The labels are smoothed, multiplied by their classes' weights, and scaled so that a trial's sum is 1 on average.

    Args:
        y: One-hot or soft labels `(trials, classes)`.
        class_weights: `(classes,)`, as from `class_weights`, or one number for all.
        label_smoothing: The fraction of each label that is spread over all classes, from 0 to below 1.

    Returns:
        `(trials, classes)`.

    Examples:
        >>> import numpy as np
        >>> from eegjax.training import weighted_targets
        >>> weighted_targets(np.eye(2), np.array([1.0, 3.0])).tolist()
        [[0.5, 0.0], [0.0, 1.5]]
    """
    targets = optax.smooth_labels(y, label_smoothing) * class_weights
    return targets / targets.sum(1).mean()


def build_hyperparameters(
    settings: TrainSettings, steps: int, policy: Policy | None, y_soft: np.ndarray
) -> dict[str, Any]:
    """Return the `hyper` pytree of `ClassifierStep`: the values that can change without recompilation."""
    return {
        "policy": policy,
        "class_weights": class_weights(y_soft, settings.balance_classes),
        "learning_rate": np.float32(settings.learning_rate),
        "weight_decay": np.float32(settings.weight_decay),
        "label_smoothing": np.float32(settings.label_smoothing),
        "decays": np.bool_(settings.schedule == "cosine"),
        "steps": np.float32(steps),
    }


def class_weights(y_soft: np.ndarray, balance: bool) -> np.ndarray:
    """Compute balanced class weights, `n_trials / (n_classes * class_count)`, as in scikit-learn.

    Args:
        y_soft: One-hot or soft labels `(trials, classes)` of all training trials.
        balance: False gives ones.

    Returns:
        `(classes,)` float32. A class without trials gets 1.

    Examples:
        >>> import numpy as np
        >>> from eegjax.training import class_weights
        >>> class_weights(np.eye(2)[[0, 0, 0, 0, 1]], balance=True).tolist()
        [0.625, 2.5]
    """
    counts = y_soft.sum(0)
    weights = np.where(counts > 0, counts.mean() / np.maximum(counts, 1e-6), 1) if balance else np.ones_like(counts)
    return weights.astype(np.float32)


def _compute_learning_rate(hyper: Any, index: jax.Array) -> jax.Array:
    # The schedule is defined on a 0 to 1000 scale, so changing the step count causes no recompilation.
    cosine = optax.warmup_cosine_decay_schedule(0.0, 1.0, warmup_steps=50, decay_steps=1000)
    return hyper["learning_rate"] * jnp.where(hyper["decays"], cosine(1000 * (index + 0.5) / hyper["steps"]), 1.0)


def _build_optimizer(name: str, learning_rate: Any, weight_decay: Any) -> optax.GradientTransformation:
    if name == "adamw":
        return optax.adamw(learning_rate, weight_decay=weight_decay)
    optimizer = optax.adam(learning_rate) if name == "adam" else optax.sgd(learning_rate, momentum=0.9)
    return optax.chain(optax.add_decayed_weights(weight_decay), optimizer)


def initialize_variables(architecture: Architecture, shape: tuple[int, int], seed: int) -> Any:
    with _compile_lock:
        return jax.device_get(_initialize_module(architecture, shape, np.uint32(seed)))


@functools.partial(compile_unoptimized, static_argnums=(0, 1))
def _initialize_module(architecture: Architecture, shape: tuple[int, int], seed: jax.Array) -> Any:
    key = models.light_key(jax.random.key(seed))
    return architecture.build_local_module().init(key, jnp.zeros((2, *shape)), train=False)


def predict_proba(architecture: Architecture, variables: Any, x: np.ndarray) -> np.ndarray:
    """Predict class probabilities in fixed-size batches, so that any trial count shares one compilation."""
    variables = jax.device_put(variables)
    proba = np.empty((len(x), architecture.n_classes), np.float32)
    for start in range(0, len(x), PREDICTION_BATCH_SIZE):
        trials = x[start : start + PREDICTION_BATCH_SIZE]
        batch = np.zeros((PREDICTION_BATCH_SIZE, *x.shape[1:]), np.float32)
        batch[: len(trials)] = trials
        with _compile_lock:
            result = _predict_batch(architecture, variables, batch)
        proba[start : start + len(trials)] = np.asarray(result)[: len(trials)]
    return proba


@functools.partial(jax.jit, static_argnums=0)
def _predict_batch(architecture: Architecture, variables: Any, x: jax.Array) -> jax.Array:
    return jax.nn.softmax(jnp.asarray(architecture.build_local_module().apply(variables, x, train=False)))
