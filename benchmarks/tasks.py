"""The three benchmark tasks on public recordings, located through EEGJAX_TEST_DATA."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Task:
    directory: str
    read_options: dict[str, Any]
    metric: str
    paradigm: str
    frequencies: list[float] | None = None


TASKS = {
    "ssvep": Task("ssvep_exo", {"tmin": 0.0, "tmax": 5.0}, "accuracy", "ssvep", [13.0, 17.0, 21.0]),
    "imagery": Task("bci_iv_2b", {"sfreq": 250.0}, "accuracy", "imagery"),
    "p300": Task("muse_p300", {"tmin": 0.0, "tmax": 0.8, "fmin": 1.0, "fmax": 30.0}, "auc", "p300"),
}


def get_data_directory(name: str) -> str:
    root = os.environ.get("EEGJAX_TEST_DATA")
    if not root:
        sys.exit("EEGJAX_TEST_DATA is not set. Set it to the directory of the recordings listed in docs/results.md.")
    return str(Path(root, name))


def get_data_options(task: Task) -> dict[str, Any]:
    """Return the `config.data` of `task`."""
    return {"path": get_data_directory(task.directory), **task.read_options}
