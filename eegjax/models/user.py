"""An adapter from a user-defined Flax module to the `Classifier` interface."""

import inspect
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.core.errors import InputError
from eegjax.core.options import get_field_types, to_hashable
from eegjax.core.specs import check_options
from eegjax.core.user_code import import_user_code
from eegjax.models.base import Classifier, Compute


class UserClassifier(Classifier):
    """Wraps any Flax module in the calling convention of the built-in networks."""

    source: str = ""
    arguments: tuple[tuple[str, Any], ...] = ()
    network_class: Any = None
    """The imported class, so that an edited class with the same name does not reuse stale compiled code."""

    @nn.compact
    def __call__(self, x: Float[Array, "batch channels times"], train: bool = False) -> Float[Array, "batch classes"]:
        network = self.network_class(**dict(self.arguments), name="network")
        takes_train = "train" in inspect.signature(network.__call__).parameters
        with jax.default_matmul_precision(self.compute.dtype):
            logits = network(x, train=train) if takes_train else network(x)
        expected = (len(x), self.n_classes)
        if getattr(logits, "shape", None) != expected:
            actual = getattr(logits, "shape", type(logits).__name__)
            raise InputError(
                f"The model {self.source!r} must return logits of shape (batch, classes) = {expected}; got {actual}."
            )
        return logits.astype(jnp.float32)

    @nn.nowrap
    def check_input(self, n_channels: int, n_times: int) -> None:
        try:
            self.count_parameters(n_channels, n_times)
        except InputError:
            raise
        except Exception as error:  # The user's code may fail in any way.
            raise InputError(
                f"The model {self.source!r} fails on trials of {n_channels} channels by {n_times} samples: "
                f"{type(error).__name__}: {error}"
            ) from error


def build_user_decoder(
    source: str, options: dict[str, Any], n_classes: int, sfreq: float, compute: Compute
) -> Classifier:
    """Wrap the class named by `source`, passing it whichever of `n_classes`, `sfreq` and `compute` it declares."""
    module_class = import_user_code(source)
    if not (isinstance(module_class, type) and issubclass(module_class, nn.Module)):
        raise InputError(f"The model {source!r} must be a subclass of flax.linen.Module; got {module_class!r}.")
    fields = get_field_types(module_class)
    supplied = {"n_classes": n_classes, "sfreq": sfreq, "compute": compute}
    check_options("model", source, options, fields.keys() - supplied.keys())
    arguments = {name: value for name, value in supplied.items() if name in fields}
    arguments |= {name: to_hashable(value) for name, value in sorted(options.items())}
    try:
        hash(tuple(arguments.values()))
        module_class(**arguments)
    except TypeError as error:
        raise InputError(f"Cannot build the model {source!r} with the options {options}: {error}") from error
    return UserClassifier(n_classes, sfreq, compute, source, tuple(arguments.items()), module_class)
