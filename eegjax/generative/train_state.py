"""Network parameters with their Adam state. Hyperparameters are traced, so changing one causes no recompilation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

type TrainState = dict[str, Any]
type Hyper = dict[str, Any]
"""The hyperparameters: the numeric options of a method, and the `Context` under the key "context"."""


def create_train_state(params: Any, *, averaged: bool = False) -> TrainState:
    """Create the state. Adam and the moving average use one flat vector, which halves the compile time."""
    flat = ravel_pytree(params)[0]
    return {"params": params, "adam": optax.scale_by_adam().init(flat)} | ({"average": flat} if averaged else {})


def apply_gradients(state: TrainState, gradients: Any, hyper: Hyper, rate: jax.Array) -> TrainState:
    """Apply one Adam update. For a generator, also soft-threshold the class parameters and update the moving average.

    The soft threshold removes the chance differences between small classes, and barely changes large differences.
    """
    flat, unravel = ravel_pytree(state["params"])
    optimizer = optax.scale_by_adam(hyper["beta1"], hyper["beta2"])
    update, adam = optimizer.update(ravel_pytree(gradients)[0], state["adam"])
    flat = flat - rate * update
    updated = {"adam": adam}
    if "average" in state:
        # Adam's step is in units of the gradient noise of one batch. Scale it to the noise of all trials.
        limit = rate * (hyper["shrinkage"] * jnp.sqrt(jnp.minimum(hyper["batch_size"] / hyper["n_trials"], 1)))
        flat = flat - _mask_class_params(state["params"]) * jnp.clip(flat, -limit, limit)
        decay = jnp.minimum(hyper["averaging"], adam.count / (adam.count + 4))
        updated["average"] = optax.incremental_update(flat, state["average"], 1 - decay)
    return updated | {"params": unravel(flat)}


def _mask_class_params(params: Any) -> jax.Array:
    """Return a mask of the class-specific gain tables in the flattened `params`."""
    paths = jax.tree.leaves_with_path(params)
    return jnp.concatenate([jnp.full(leaf.size, "class_" in jax.tree_util.keystr(path)) for path, leaf in paths])


def get_averaged_params(state: TrainState) -> Any:
    """Return the moving average as a pytree of host arrays, with the structure of the parameters."""
    leaves, structure = jax.tree.flatten(state["params"])
    parts = np.split(state["average"], np.cumsum([leaf.size for leaf in leaves])[:-1])
    return jax.tree.unflatten(structure, [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)])


def compute_learning_rate(hyper: Hyper, index: jax.Array) -> jax.Array:
    """Return the learning rate at step `index`, after cosine decay by the fraction `annealing`."""
    progress = (1 - jnp.cos(jnp.pi * index / hyper["total_steps"])) / 2
    return hyper["learning_rate"] * (1 - hyper["annealing"] * progress)
