"""Repeated timing, ratios with their spread, and calls into the peer's Python.

Only the standard library is imported, so a script in the peer's environment can use this file too.
"""

import dataclasses
import json
import os
import statistics
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any


@dataclasses.dataclass(frozen=True)
class Spread:
    """The median of repeated measurements, and their range."""

    median: float
    low: float
    high: float

    @classmethod
    def from_values(cls, values: Sequence[float]) -> "Spread":
        return cls(statistics.median(values), min(values), max(values))

    def __format__(self, spec: str) -> str:
        return f"{self.median:{spec}} ({self.low:{spec}} to {self.high:{spec}})"


def time_call(function: Callable[[], object]) -> float:
    """Return the wall-clock seconds of one call. `function` must block until its result is ready."""
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def time_repeatedly(function: Callable[[], object], repeats: int = 5, warmup: int = 1) -> list[float]:
    """Return the seconds of `repeats` calls, after `warmup` untimed calls."""
    for _ in range(warmup):
        function()
    return [time_call(function) for _ in range(repeats)]


def compute_speedup(ours: Sequence[float], theirs: Sequence[float]) -> Spread:
    """Compute the ratio `theirs / ours` for each round, and return its median and range."""
    return Spread.from_values([their / our for our, their in zip(ours, theirs, strict=True)])


def format_target_status(ratio: Spread, target: float) -> str:
    return f"{target:g}x {'met' if ratio.median >= target else 'MISSED'}"


def count_threads() -> int:
    """Count the cores available to this process. XLA uses all of them, so the peer gets as many threads."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def build_peer_environment() -> dict[str, str]:
    """Return this process's environment with the peer's thread pools set to `count_threads()`."""
    variables = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
    return os.environ | dict.fromkeys(variables, str(count_threads()))


def run_peer(python: str | Path, script: str | Path, *args: object) -> Any:
    """Run `script` in the peer's Python, and return the JSON on the last line that it prints."""
    command = [str(python), str(script), *map(str, args)]
    output = subprocess.check_output(command, env=build_peer_environment(), text=True)
    return json.loads(output.splitlines()[-1])


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Format a Markdown table with padded columns."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
