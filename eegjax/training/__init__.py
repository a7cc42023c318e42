"""Training steps built on optax, the loop that runs them on devices, and checkpointing."""

from eegjax.training.classifier import class_weights, weighted_targets
from eegjax.training.devices import Shard
from eegjax.training.loop import Curves, EarlyStopping, train
from eegjax.training.program import Step
from eegjax.training.runtime import Interrupted, Runtime

__all__ = [
    "Curves",
    "EarlyStopping",
    "Interrupted",
    "Runtime",
    "Shard",
    "Step",
    "class_weights",
    "train",
    "weighted_targets",
]
