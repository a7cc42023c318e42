"""Save and restore orbax checkpoints of a training run."""

import errno
import os
import shutil
import threading
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eegjax.core.atomic import write_atomically
from eegjax.core.digests import compute_digest
from eegjax.core.errors import NewerFormatError
from eegjax.core.serialization import read_json, write_json

MAX_CHECKPOINTS = 2
_orbax_lock = threading.Lock()


@dataclass
class Progress:
    """The state from which a training run resumes with an identical result."""

    step: int
    state: Any
    best_state: Any
    curves: dict[str, np.ndarray]

    def append_points(self, points: dict[str, np.ndarray]) -> None:
        for name, rows in points.items():
            self.curves[name] = np.concatenate([self.curves[name], rows]) if name in self.curves else rows


def save_checkpoint(directory: Path, progress: Progress) -> None:
    """Write the arrays to `<directory>/<step>/` with orbax, and their digest to `checkpoint.json` there."""
    arrays = {f"curve_{name}": rows for name, rows in progress.curves.items()}
    for prefix, state in (("state", progress.state), ("best", progress.best_state)):
        arrays |= {f"{prefix}_{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(state)) if np.size(leaf)}
    with write_atomically(directory.absolute() / str(progress.step)) as temporary_path:
        write_json(temporary_path / "checkpoint.json", {"step": progress.step, "digest": _compute_digest(arrays)})
        try:
            with _orbax_lock:
                _create_checkpointer(in_place=True).save(temporary_path / "orbax", arrays)
        except ValueError as error:
            # tensorstore reports a failed write as a ValueError.
            is_disk_full = "ENOSPC" in str(error) or "No space left" in str(error)
            code = errno.ENOSPC if is_disk_full else errno.EIO
            raise OSError(code, os.strerror(code), str(directory)) from error
    for old_path in _list_checkpoints(directory)[MAX_CHECKPOINTS:]:
        shutil.rmtree(old_path, ignore_errors=True)


def restore_checkpoint(directory: Path | None, template: Any) -> Progress | None:
    """Return the latest valid checkpoint, with its state shaped like `template`, or None if there is none."""
    for path in _list_checkpoints(directory) if directory is not None else []:
        try:
            return _read_checkpoint(path.absolute(), template)
        except NewerFormatError:
            raise
        except Exception as error:  # orbax and tensorstore raise many exception types for a corrupt file.
            cause = str(error).partition("\n")[0][:200]
            warnings.warn(f"The checkpoint {path} is corrupt ({cause}). Resuming from before it.", stacklevel=2)
            shutil.rmtree(path, ignore_errors=True)
    return None


def _read_checkpoint(path: Path, template: Any) -> Progress:
    header = read_json(path / "checkpoint.json")
    with _orbax_lock:
        arrays = _create_checkpointer().restore(path / "orbax")
    if _compute_digest(arrays) != header["digest"]:
        raise ValueError("the arrays do not match the digest in checkpoint.json")
    leaves, structure = jax.tree.flatten(template)

    def restore_state(prefix: str) -> Any:
        stored = [np.reshape(arrays[f"{prefix}_{i}"], np.shape(v)) if np.size(v) else v for i, v in enumerate(leaves)]
        return jax.tree.unflatten(structure, stored)

    curves = {name.removeprefix("curve_"): rows for name, rows in arrays.items() if name.startswith("curve_")}
    has_best = any(name.startswith("best_") for name in arrays)
    return Progress(header["step"], restore_state("state"), restore_state("best") if has_best else None, curves)


def _compute_digest(arrays: dict[str, np.ndarray]) -> str:
    return compute_digest({name: np.asarray(array) for name, array in arrays.items()})


def _list_checkpoints(directory: Path) -> list[Path]:
    """Return the checkpoint paths in `directory`, latest step first."""
    paths = [path for path in directory.iterdir() if path.name.isdecimal()] if directory.is_dir() else []
    return sorted(paths, key=lambda path: int(path.name), reverse=True)


def _create_checkpointer(in_place: bool = False) -> Any:
    """Create an orbax checkpointer. `in_place` avoids a directory rename, which a mounted bucket may not support."""
    import orbax.checkpoint as ocp

    # Each host saves its own runs, and must not wait for the other hosts.
    process_index = jax.process_index()
    options = ocp.options.MultiprocessingOptions(primary_host=process_index, active_processes={process_index})
    return ocp.Checkpointer(
        ocp.PyTreeCheckpointHandler(multiprocessing_options=options),
        multiprocessing_options=options,
        temporary_path_class=ocp.path.atomicity.CommitFileTemporaryPath if in_place else None,
    )
