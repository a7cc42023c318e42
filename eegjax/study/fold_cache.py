"""Per-fold memoization of the work that all arms and seeds share: simulated artifacts and artifact repair."""

import dataclasses
import functools
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from eegjax.core.digests import compute_digest
from eegjax.data import Trials
from eegjax.frontend.artifacts.calibration import repair_calibration
from eegjax.frontend.artifacts.repair import ArtifactRepair, RepairedTrial
from eegjax.study.plan import Job

MAX_CACHE_BYTES = 2**29
"""Results beyond this total size are not cached; each job recomputes them."""


class Memoizer(Protocol):
    def __call__[Result](self, key: Hashable, compute: Callable[[], Result], /) -> Result:
        """Return the result of `compute`, cached under `key`. The caller must not mutate it."""


def compute_uncached[Result](key: Hashable, compute: Callable[[], Result], /) -> Result:
    return compute()


class FoldCache:
    """Caches results for the jobs of each fold, until the fold's last job is released."""

    def __init__(self, jobs: Iterable[Job] = ()) -> None:
        self._pending_counts = Counter(map(_get_fold_key, jobs))
        self._results: defaultdict[Hashable, dict[Hashable, Any]] = defaultdict(dict)
        self._key_locks: defaultdict[Hashable, dict[Hashable, threading.Lock]] = defaultdict(dict)
        self._bytes: Counter[Hashable] = Counter()
        self._state_lock = threading.Lock()

    def get_memoizer(self, job: Job) -> Memoizer:
        return functools.partial(self._get_or_compute, _get_fold_key(job))

    def release_job(self, job: Job) -> None:
        with self._state_lock:
            self._pending_counts[fold := _get_fold_key(job)] -= 1
            for table in (self._results, self._key_locks, self._bytes) if self._pending_counts[fold] <= 0 else ():
                table.pop(fold, None)

    def _get_or_compute[Result](self, fold: Hashable, key: Hashable, compute: Callable[[], Result]) -> Result:
        if self._pending_counts[fold] <= 0:
            return compute()
        with self._state_lock:
            results, key_lock = self._results[fold], self._key_locks[fold].setdefault(key, threading.Lock())
        with key_lock:
            if key in results:
                return results[key]
            size = _count_bytes(result := compute())
            with self._state_lock:
                if self._pending_counts[fold] > 1 and self._bytes.total() + size <= MAX_CACHE_BYTES:
                    results[key] = result
                    self._bytes[fold] += size
            return result


def _get_fold_key(job: Job) -> Hashable:
    return job.subject, job.fold


def _count_bytes(node: Any) -> int:
    node = vars(node) if dataclasses.is_dataclass(node) else node
    if isinstance(node, dict | list | tuple):
        return sum(map(_count_bytes, node.values() if isinstance(node, dict) else node))
    return node.nbytes if isinstance(node, np.ndarray) else 0


def copy_samples(trials: Trials) -> Trials:
    """Return `trials` with a copy of `x`, because a user-defined estimator may mutate its input."""
    return dataclasses.replace(trials, x=trials.x.copy())


@dataclass(frozen=True, eq=False)
class _CachedRepair(ArtifactRepair):
    memoize: Memoizer
    digest: str
    """The digest of the training trials."""

    def repair_trials(self, x: np.ndarray, caution: float = 1.0) -> dict[int, RepairedTrial]:
        key = ("repairs", self.digest, compute_digest([x, caution]))
        return self.memoize(key, functools.partial(super().repair_trials, x, caution))


def fit_artifact_repair(trials: Trials, memoize: Memoizer) -> tuple[Trials, ArtifactRepair, list[str]]:
    """Fit artifact repair on `trials`. Return the repaired trials, the fitted model and notes on the artifacts."""

    def fit_repair() -> tuple[Trials, ArtifactRepair, list[str]]:
        repaired, _, notes = repair_calibration(trials)
        return repaired, ArtifactRepair.from_calibration(repaired.x, repaired.sfreq), notes

    digest = compute_digest([trials.x, trials.y, trials.subject.tolist()])
    repaired, guard, notes = memoize(("guard", digest), fit_repair)
    return copy_samples(repaired), _CachedRepair(guard.clean_model, memoize, digest), list(notes)
