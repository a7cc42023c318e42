"""The execution settings of a training run."""

import dataclasses
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any


class Interrupted(Exception):
    """Raised when `Runtime.stop` is set, after saving a checkpoint if `checkpoint_dir` is not None."""


@dataclass(frozen=True)
class Runtime:
    """The execution settings of a training run. Only `dtype` affects the result beyond rounding.

    Attributes:
        devices: The JAX devices that share each batch. Empty means the current device.
        dtype: The precision of a network's matrix products: `float32`, `tensorfloat32` or `bfloat16`.
        device_bytes: Training data above this many bytes is streamed from the host. None derives it from the device.
        checkpoint_dir: The directory to save checkpoints in, and to resume from. None disables checkpoints.
        checkpoint_seconds: The seconds between two checkpoints.
        log_dir: The directory for TensorBoard's curves. None disables logging.
        progress: Called with the number of steps taken since the last call.
        stop: Once this is set, the training saves a checkpoint and raises `Interrupted`.
        is_part: Whether this is one of several trainings in a fit. Its final state is then checkpointed too.
        sharing: The number of runs or run groups that use these devices concurrently and share their memory.
        stack: Set by a study: a callback that trains a task in a vectorized group with other runs' tasks. It blocks
            until they are submitted, so code that trains while it holds a lock must use `alone`.
    """

    devices: tuple[Any, ...] = ()
    dtype: str = "float32"
    device_bytes: int | None = None
    checkpoint_dir: Path | None = None
    checkpoint_seconds: float = 30.0
    log_dir: Path | None = None
    progress: Callable[[int], object] | None = None
    stop: threading.Event | None = None
    is_part: bool = False
    sharing: int = 1
    stack: Callable[[Any], Any] | None = None

    def child(self, name: str) -> "Runtime":
        """Return the runtime for one of several trainings in a fit.

        Args:
            name: The name of its subdirectory in `checkpoint_dir` and `log_dir`.

        Returns:
            A copy with those directories, and with `is_part` set.
        """
        return dataclasses.replace(
            self,
            checkpoint_dir=self.checkpoint_dir and self.checkpoint_dir / name,
            log_dir=self.log_dir and self.log_dir / name,
            is_part=True,
        )

    @property
    def alone(self) -> "Runtime":
        """A copy with `stack=None`, for a training run that must not be vectorized with other runs."""
        return dataclasses.replace(self, stack=None)

    @property
    def unrecorded(self) -> "Runtime":
        """A copy without checkpoints, logs or progress reports, for a short training run."""
        return dataclasses.replace(self, checkpoint_dir=None, log_dir=None, progress=None)

    @property
    def stopping(self) -> bool:
        """Whether `stop` is set."""
        return self.stop is not None and self.stop.is_set()
