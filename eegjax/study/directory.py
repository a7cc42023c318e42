"""The run directory: its paths, its lock and its config.json."""

import contextlib
import importlib.metadata
import platform
import shutil
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from eegjax.core.atomic import check_writable, to_local_path
from eegjax.core.digests import sanitize_name
from eegjax.core.errors import InputError
from eegjax.core.serialization import read_json, write_json
from eegjax.version import __version__

PACKAGES = ("jax", "flax", "optax", "orbax-checkpoint", "numpy", "scipy", "mne", "scikit-learn", "pyriemann")
_STATE_DIRECTORIES = ("runs", "references", "choices", "generators", "populations", "checkpoints", "models")
_OUTPUT_NAMES = (*_STATE_DIRECTORIES, "tensorboard", "results.csv", "references.csv", "faults.csv", "report.html")
_locks: dict[object, threading.Lock] = {}


class RunDirectory:
    def __init__(self, path: str | Path) -> None:
        self.path = to_local_path(path, "workdir")
        self.config = self.path / "config.json"
        self.study = self.path / "study.json"
        self.results = self.path / "results.csv"
        self.report = self.path / "report.html"
        self.paper = self.path / "paper"
        self.models = self.path / "models"
        self.checkpoints = self.path / "checkpoints"
        self.choices = self.path / "choices"
        self.generators = self.path / "generators"
        self.populations = self.path / "populations"
        self.tensorboard = self.path / "tensorboard"

    def list_completed_runs(self) -> list[Path]:
        """Return the directories of all completed jobs. A directory that is being written has a leading dot."""
        files = [*self.path.glob("runs/*/*/*/run.json"), *self.path.glob("references/*/*/run.json")]
        return sorted(path.parent for path in files if not path.parent.name.startswith("."))

    def get_model_path(self, *names: str | None) -> Path:
        return self.models / "--".join(map(get_directory_name, names))

    @contextlib.contextmanager
    def acquire_lock(self, host: int = 0) -> Iterator[None]:
        """Lock the directory for `host`. The OS releases the lock when the process exits, so it is never stale."""
        from filelock import FileLock, Timeout

        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError, PermissionError) as error:
            raise InputError(f"Cannot use {self.path} as workdir: {error.strerror}.") from error
        try:
            lock = FileLock(self.path / f".lock-{host}").acquire(timeout=0)
        except Timeout:
            raise InputError(f"Another process has locked {self.path}. Wait, or set another --workdir.") from None
        with lock:
            check_writable(self.path)
            yield

    def read_config(self) -> dict[str, Any] | None:
        """Return the content of config.json, or None if no study has used the directory."""
        if self.config.exists():
            return read_json(self.config)
        if existing := [name for name in _OUTPUT_NAMES if (self.path / name).exists()]:
            raise InputError(f"{self.path} contains {existing[0]} but no config.json. Set another --workdir.")
        return None

    def delete_outputs(self) -> None:
        """Delete the outputs of a study that has no completed run."""
        for name in _OUTPUT_NAMES:
            if (self.path / name).is_dir():
                shutil.rmtree(self.path / name)
            else:
                (self.path / name).unlink(missing_ok=True)

    def write_config(self, content: Mapping[str, Any], previous: Mapping[str, Any] | None, has_jobs: bool) -> None:
        """Write config.json. `versions` is retained from `previous`; new versions are appended to `resumed_with`."""
        current = {name: importlib.metadata.version(name) for name in PACKAGES}
        current |= {"eegjax": __version__, "python": platform.python_version()}
        versions, resumed = (previous or {}).get("versions", current), (previous or {}).get("resumed_with", [])
        if has_jobs and current not in [versions, *resumed]:
            resumed = [*resumed, current]
        write_json(self.config, {**content, "versions": versions, "resumed_with": resumed})


def get_directory_name(name: str | None) -> str:
    """Return the directory name for an arm or a subject. `name=None` means all subjects."""
    return "all~subjects" if name is None else sanitize_name(name)


def get_lock(key: object) -> threading.Lock:
    """Return the lock for `key`, which concurrent runs hold while they compute a shared result."""
    return _locks.setdefault(key, threading.Lock())
