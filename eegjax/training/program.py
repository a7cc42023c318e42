"""The `Step` protocol, and the compiled program that loops a step for one run or a vectorized group."""

import functools
import math
import threading
from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, jaxprs_in_params, subjaxprs

from eegjax.core.precision import use_full_precision
from eegjax.training.devices import BATCH_AXIS, Shard, create_shard, map_over_devices


class Step(Protocol):
    """One training update. Equal steps share compiled code, so implement it as a frozen dataclass.

    `train` traces it and loops it on the devices. The docstring of `train` has an example.
    """

    def __call__(
        self, state: Any, batch: dict[str, jax.Array], key: jax.Array, index: jax.Array, hyper: Any, shard: Shard, /
    ) -> tuple[Any, dict[str, jax.Array]]:
        """Update `state` with one batch.

        Args:
            state: A pytree of arrays, such as the weights and the optimizer's moments.
            batch: `(batch_size, ...)` rows of each array of the data. Every device gets the whole batch.
            key: A random key derived from the seed and `index`, the same on every device.
            index: The number of steps taken so far, an int32 scalar.
            hyper: A pytree of the values that may change without compiling again.
            shard: This device's shard of the batch.

        Returns:
            The next state, with the same structure, shapes and types, and a scalar for each metric by name.
        """

    def __hash__(self) -> int: ...


class Program:
    """A compiled loop over a step. The step count is a run-time argument, so it never causes recompilation.

    With `group_size` above 1, every array except the plan's `count` has a leading axis of that length.
    """

    def __init__(self, step: Step, devices: Sequence[Any], dtype: str, group_size: int = 1) -> None:
        self._step, self._shard, self._group_size = step, create_shard(devices, dtype), group_size
        self.takes_single_steps = False
        """Set during the first call. On a CPU, a convolution is twenty times slower inside a loop."""
        self._mapped = map_over_devices(self._train_steps, devices)
        self._compile_lock, self._is_compiled = threading.Lock(), False

    def run_steps(self, state: Any, buffer: Any, hyper: Any, plan: Any) -> tuple[Any, Any]:
        # Concurrent runs wait for the first run's compilation instead of repeating it.
        with self._compile_lock:
            if not self._is_compiled:
                result = self._mapped(state, buffer, hyper, plan)
                self._is_compiled = True
                return result
        return self._mapped(state, buffer, hyper, plan)

    def _train_steps(self, state: Any, buffer: Any, hyper: Any, plan: dict[str, jax.Array]) -> tuple[Any, Any]:
        @use_full_precision()
        def run_step(state: Any, buffer: Any, hyper: Any, plan: Any, offset: jax.Array) -> tuple[Any, Any]:
            index = plan["first"] + offset
            rows = plan["rows"][offset]
            batch = {name: array.at[rows].get(mode="promise_in_bounds") for name, array in buffer.items()}
            key = jax.random.fold_in(jax.random.key(plan["seed"]), index)
            return self._step(state, batch, key, index, hyper, self._shard)

        # The loop stays outside vmap, which would otherwise apply a select to the whole state after each step.
        step_group = jax.jit(jax.vmap(run_step, (0, 0, 0, 0, None)) if self._group_size > 1 else run_step)
        run_plan = {name: value for name, value in plan.items() if name != "count"}
        zero = jnp.zeros((), jnp.int32)
        traced = step_group.trace(state, buffer, hyper, run_plan, zero)
        log = {name: jnp.zeros(plan["rows"].shape[:-1], jnp.float32) for name in traced.out_info[1]}

        def run_iteration(offset: jax.Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state, metrics = step_group(carry[0], buffer, hyper, run_plan, offset)
            return state, {name: carry[1][name].at[..., offset].set(jnp.float32(metrics[name])) for name in log}

        if self._shard.on_cpu and _has_convolution(traced.jaxpr.jaxpr):
            self.takes_single_steps = True
            return run_iteration(zero, (state, log))
        return jax.lax.fori_loop(zero, plan["count"], run_iteration, (state, log))


def _has_convolution(jaxpr: Jaxpr) -> bool:
    primitives = (equation.primitive for equation in jaxpr.eqns)
    return jax.lax.conv_general_dilated_p in primitives or any(map(_has_convolution, subjaxprs(jaxpr)))


_cache_lock = threading.Lock()


def get_program(step: Step, devices: tuple[Any, ...], dtype: str, group_size: int, shapes: Any) -> Program:
    """Return the cached `Program` for these arguments. `shapes` is used only as part of the cache key."""
    with _cache_lock:
        return _create_program(step, devices, dtype, group_size, shapes)


@functools.lru_cache(maxsize=128)
def _create_program(step: Step, devices: tuple[Any, ...], dtype: str, group_size: int, shapes: Any) -> Program:
    return Program(step, devices, dtype, group_size)


def estimate_step_bytes(step: Step, state: Any, batch: Any, hyper: Any, shard: Shard) -> int:
    """Estimate the peak device memory of `step` in bytes, assuming no fusion. Nothing is compiled."""

    def run_step(state: Any, batch: Any, hyper: Any) -> Any:
        return step(state, batch, jax.random.key(0), jnp.zeros((), jnp.int32), hyper, shard)

    traced = jax.make_jaxpr(run_step, axis_env=[(BATCH_AXIS, shard.count)])(state, batch, hyper)
    return _compute_peak_bytes(traced.jaxpr)


def _compute_peak_bytes(jaxpr: Jaxpr) -> int:
    """Compute the peak size of live arrays by a backward liveness analysis of `jaxpr`."""

    def measure_sizes(atoms: Sequence[Any]) -> dict[int, int]:
        return {id(a): math.prod(a.aval.shape) * a.aval.dtype.itemsize for a in atoms if hasattr(a.aval, "shape")}

    live = measure_sizes([*jaxpr.constvars, *jaxpr.invars, *jaxpr.outvars])
    peak = sum(live.values())
    for equation in reversed(jaxpr.eqns):
        live |= measure_sizes([*equation.invars, *equation.outvars])
        peak = max(
            peak, sum(live.values()) + max(map(_compute_peak_bytes, jaxprs_in_params(equation.params)), default=0)
        )
        for result in equation.outvars:
            live.pop(id(result), None)
    return peak
