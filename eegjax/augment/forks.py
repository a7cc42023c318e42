"""Fork detection. JAX's threads do not survive a fork, so a computation in the child process would deadlock."""

import os
from typing import Any

import jax.monitoring
from jax._src.xla_bridge import backends_are_initialized

from eegjax.core.errors import InputError

_state = {"parent_ran_jax": False, "would_deadlock": False}


def check_fork_safety() -> None:
    if _state["would_deadlock"]:
        raise InputError(
            "This process was forked from one that had used JAX, so JAX would deadlock. Start workers with spawn, as "
            "in DataLoader(..., multiprocessing_context='spawn', persistent_workers=True), or use num_workers=0."
        )


def _check_compilation_event(event: str, value: float, **metadata: Any) -> None:
    if event.endswith("/backend_compile_duration"):
        check_fork_safety()


def _handle_fork_in_child() -> None:
    _state["would_deadlock"] = _state["parent_ran_jax"]
    if _state["would_deadlock"]:  # Creating a key also compiles, so it would deadlock before any augmentation runs.
        jax.monitoring.register_scalar_listener(_check_compilation_event)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _state.update(parent_ran_jax=backends_are_initialized()), after_in_child=_handle_fork_in_child
    )
