"""The fold cache computes shared work once and does not change results."""

import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from eegjax.frontend.artifacts.repair import ArtifactRepair
from eegjax.study import fold_cache
from eegjax.study.plan import Job


def test_cached_repairs_match_uncached_results(tmp_path, tiny_config, rhythms, study, monkeypatch):
    arms = [{"name": "duplicate"}, {"name": "half", "train_size": 0.5}]
    config = tiny_config(tmp_path / "x.npz", rhythms(n_subjects=1, n_trials=24), model="mdwm", arms=arms, explain=[])
    config |= {"faults": {"kinds": ["flat", "pop"]}, "guard": True, "num_seeds": 1, "save_models": False}
    calls, repairs = [], ArtifactRepair.repair_trials
    monkeypatch.setattr(ArtifactRepair, "repair_trials", lambda *args: calls.append(1) or repairs(*args))
    shared = study(config, tmp_path / "shared").runs
    assert len(calls) == 2 * 4  # Two repair models, each on training, clean test and two artifact sets.
    monkeypatch.setattr(fold_cache, "MAX_CACHE_BYTES", -1)
    uncached = study(config, tmp_path / "uncached").runs
    assert len(calls) == (2 + 3) * 4
    for item, other in zip(shared, uncached, strict=True):
        np.testing.assert_array_equal(item.proba, other.proba)
        np.testing.assert_array_equal(item.faults["log_proba"], other.faults["log_proba"])


def test_cache_entry_is_released_after_last_job_of_fold():
    jobs = [Job(arm, "1", fold, 0) for fold in (0, 1) for arm in "abc"]
    cache = fold_cache.FoldCache(jobs)
    with ThreadPoolExecutor(6) as pool:
        references = [
            weakref.ref(item) for item in pool.map(lambda job: cache.get_memoizer(job)("key", lambda: np.ones(3)), jobs)
        ]
    assert [item() is references[0]() for item in references] == [True] * 3 + [False] * 3
    for job in jobs[:3]:
        assert references[0]() is not None
        cache.release_job(job)
    assert references[0]() is None and references[3]() is not None
