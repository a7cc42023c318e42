"""Full float32 precision for matrix products. By default, a TPU rounds operands to bfloat16 and a GPU to TF32."""

import contextlib
import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp

exact_einsum = functools.partial(jnp.einsum, precision="highest")


@contextlib.contextmanager
def use_full_precision() -> Iterator[None]:
    """Use full precision for the products traced in this block or decorated function, unless they specify another."""
    with jax.default_matmul_precision("highest"):
        yield
