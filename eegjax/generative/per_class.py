"""Training of one model per class, vectorized with `vmap`."""

from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from eegjax.core import random
from eegjax.generative.method import Batch, Context
from eegjax.generative.train_state import Hyper
from eegjax.training import Shard, Step


class ModelStep(Step, Protocol):
    """A step whose state has a `TrainState` named "generator", and optionally "statistics" for sampling."""

    def init_state(self, key: jax.Array, batch: Batch, context: Context) -> Any: ...


@dataclass(frozen=True)
class PerClassStep:
    """Maps a single-class step over the classes: axis 0 of the state, and axis 1 of the batch.

    All models start from the same weights, so they differ only through training.
    """

    model_step: ModelStep
    n_classes: int

    def init_state(self, key: jax.Array, batch: Batch, context: Context) -> Any:
        class_batch = {name: array[:, 0] for name, array in batch.items()}
        state = self.model_step.init_state(key, class_batch, select_class_context(context, 0))
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.n_classes, *leaf.shape)), state)

    def __call__(self, state: Any, batch: Batch, key: jax.Array, index: jax.Array, hyper: Hyper, shard: Shard) -> Any:
        def train_class(class_state: Any, rows: Batch, label: jax.Array) -> Any:
            class_hyper = hyper | {"context": select_class_context(hyper["context"], label)}
            return self.model_step(class_state, rows, random.derive_key(key, label), index, class_hyper, shard)

        labels = jnp.arange(self.n_classes)
        state, metrics = jax.vmap(train_class, in_axes=(0, 1, 0))(state, batch, labels)
        return state, {f"class{k}/{name}": value[k] for name, value in metrics.items() for k in range(self.n_classes)}


def select_class_context(context: Context, label: Any) -> Context:
    return {name: array[label][None] if name == "locked" else array for name, array in context.items()}


def stack_classes(x: np.ndarray, y: np.ndarray, n_classes: int) -> dict[str, np.ndarray]:
    """Return rows that each have one trial of every class. Smaller classes repeat their trials."""
    n_rows = np.bincount(y).max()
    rows = np.stack([np.resize(np.flatnonzero(y == label), n_rows) for label in range(n_classes)], axis=1)
    return {"x": x[rows], "y": np.zeros(rows.shape, np.int32)}
