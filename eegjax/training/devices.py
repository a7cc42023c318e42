"""Device selection, replication and compilation. This is the only module that calls `pmap`."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eegjax.core.atomic import to_local_path
from eegjax.core.errors import InputError, make_name_error
from eegjax.models import Compute
from eegjax.models.base import DTYPES

BATCH_AXIS = "batch"


@dataclass(frozen=True)
class Shard:
    """One device's shard of a training step. Each device receives the whole batch and processes its slice of rows.

    Attributes:
        count: The number of devices that share the batch.
        on_cpu: Whether they are CPUs, on which the networks compute convolutions as matrix products.
        dtype: The precision of a network's matrix products: `float32`, `tensorfloat32` or `bfloat16`.
    """

    count: int = 1
    on_cpu: bool = True
    dtype: str = "float32"

    @property
    def compute(self) -> Compute:
        """The `Compute` settings under which a network's batch statistics cover all devices."""
        return Compute(axis_name=BATCH_AXIS if self.count > 1 else None, fast=self.on_cpu, dtype=self.dtype)

    def take(self, rows: jax.Array) -> jax.Array:
        """Return this device's slice of `rows`.

        Args:
            rows: `(batch_size, ...)`, the same on every device.

        Returns:
            `(batch_size // count, ...)`.
        """
        if self.count == 1:
            return rows
        size = len(rows) // self.count
        return jax.lax.dynamic_slice_in_dim(rows, jax.lax.axis_index(BATCH_AXIS) * size, size)

    def mean(self, tree: Any) -> Any:
        """Average `tree`, such as gradients or metrics, over the devices. Call it only inside a step.

        Args:
            tree: A pytree of this device's arrays.

        Returns:
            The same pytree, identical on every device.
        """
        return jax.lax.pmean(tree, BATCH_AXIS)


def create_shard(devices: Sequence[Any], dtype: str = "float32") -> Shard:
    if dtype not in DTYPES:
        raise make_name_error("dtype", dtype, DTYPES)
    return Shard(len(devices), devices[0].platform == "cpu", dtype)


def select_local_devices(indices: Sequence[int] | None) -> tuple[Any, ...]:
    """Return this host's devices at `indices`, without duplicates."""
    local = jax.local_devices()
    if indices is not None and not (isinstance(indices, Sequence) and set(indices) <= set(range(len(local)))):
        raise InputError(f"devices must be a list of device indices from 0 to {len(local) - 1}; got {indices!r}.")
    return tuple(local[index] for index in dict.fromkeys(indices or ()))


def get_current_device() -> Any:
    """Return this thread's default device."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=device)[0] if device is None or isinstance(device, str) else device


def use_devices(devices: Sequence[Any]) -> contextlib.AbstractContextManager[Any]:
    """Make `devices[0]` this thread's default device, for initialisation, validation, prediction and sampling."""
    # Setting the current device as the default again would only trigger recompilation.
    is_current = not devices or devices[0] == get_current_device()
    return contextlib.nullcontext() if is_current else jax.default_device(devices[0])


def get_local_compute() -> Compute:
    """Return the `Compute` settings for the current device."""
    return create_shard([get_current_device()]).compute


def select_batch_devices(devices: Sequence[Any], batch_size: int) -> tuple[Any, ...]:
    """Return the most devices whose count divides `batch_size`. Padding would change the batch statistics."""
    available = tuple(devices or [get_current_device()])
    return available[: max(count for count in range(1, len(available) + 1) if batch_size % count == 0)]


def map_over_devices(function: Callable[..., Any], devices: Sequence[Any]) -> Callable[..., Any]:
    """Compile `function` for replicated arguments. The first argument's buffer is donated to the result."""
    return jax.pmap(function, BATCH_AXIS, devices=list(devices), donate_argnums=0)


def replicate(tree: Any, devices: Sequence[Any]) -> Any:
    """Copy every array of `tree` to each of `devices`, along a new leading axis."""
    sharding = jax.NamedSharding(jax.sharding.Mesh(np.array(devices), (BATCH_AXIS,)), jax.P(BATCH_AXIS))
    stacked = jax.tree.map(lambda leaf: np.broadcast_to(np.asarray(leaf), (len(devices), *np.shape(leaf))), tree)
    return jax.device_put(stacked, sharding)


def unreplicate(tree: Any) -> Any:
    """Fetch the first device's copy of `tree` to the host."""
    return jax.tree.map(lambda leaf: np.array(leaf.addressable_shards[0].data).reshape(leaf.shape[1:]), tree)


def get_memory_budget(device: Any, sharing: int = 1) -> int | None:
    """Return the bytes of data that each of `sharing` runs may store on `device`, or None for a CPU."""
    memory_bytes = (device.memory_stats() or {}).get("bytes_limit")
    return memory_bytes // (4 * sharing) if memory_bytes else None


def compile_unoptimized(function: Callable[..., Any], static_argnums: tuple[int, ...] = ()) -> Callable[..., Any]:
    """Apply `jax.jit` without CPU optimisation, for a `function` that runs too rarely to repay optimising it."""

    @functools.cache
    def compile_function() -> Callable[..., Any]:
        options = {"xla_backend_optimization_level": 0} if jax.default_backend() == "cpu" else {}
        return jax.jit(function, static_argnums=static_argnums, compiler_options=options)

    return lambda *arguments: compile_function()(*arguments)


def get_cache_directory() -> Path:
    base = os.environ.get("EEGJAX_CACHE") or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "eegjax"
    return to_local_path(base, "EEGJAX_CACHE") / "compiled"


def use_compilation_cache() -> None:
    """Enable the on-disk compilation cache, unless it is already configured or its directory is not writable."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    directory = get_cache_directory()
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(directory))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
