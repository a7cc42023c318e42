"""Predictions on test trials with simulated artifacts. All arms get the same random draws."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from eegjax.core.digests import compute_digest
from eegjax.core.errors import InputError
from eegjax.core.serialization import State
from eegjax.core.specs import to_spec_list
from eegjax.data import Trials
from eegjax.data.splits import draw_stratified_subset
from eegjax.evaluation.faults import FURTHER, STANDARD, faulted, kinds_in
from eegjax.study.arms import Arm
from eegjax.study.fold_cache import Memoizer, compute_uncached, copy_samples

type Predict = Callable[[np.ndarray, np.ndarray], np.ndarray]


def select_artifact_kinds(settings: Mapping[str, Any], arms: Iterable[Arm]) -> list[str]:
    """Return the artifact kinds to test. If an arm trains on artifacts, the default adds kinds unseen in training."""
    if requested_kinds := to_spec_list(settings["kinds"]):
        return list(dict.fromkeys(requested_kinds))
    return [*STANDARD, *FURTHER] if any(kinds_in(arm.augment) for arm in arms) else [*STANDARD]


def predict_with_artifacts(
    predict: Predict, test: Trials, kinds: list[str], settings: State, key: Any, memoize: Memoizer = compute_uncached
) -> State:
    """Compute the value of `RunRecord.faults`. `key` is any JSON value that determines the random draws."""
    seed = int(compute_digest(key)[:7], 16)
    rows = draw_stratified_subset(test.y, settings["most_trials"], seed)
    test, strengths = test.select(rows), sorted(set(map(float, to_spec_list(settings["strengths"]))))
    conditions = [(kind, strength) for kind in kinds for strength in strengths]
    digest = compute_digest([test.x, seed])
    corrupted = (memoize(("faults", digest, *c), functools.partial(faulted, test, *c, seed)) for c in conditions)
    proba = np.stack([_predict_or_nan(predict, copy_samples(trials)) for trials in corrupted])
    is_rejected = ~np.isfinite(proba).all(axis=2)
    proba[is_rejected] = 1 / proba.shape[2]
    # Log probabilities preserve the order of values near 1 in float32.
    log_proba = np.log(np.maximum(proba, np.finfo(float).tiny)).astype(np.float32)
    return {"conditions": conditions, "rows": rows, "log_proba": log_proba, "unanswered": is_rejected.sum(axis=1)}


def _predict_or_nan(predict: Predict, trials: Trials) -> np.ndarray:
    """Predict NaN for each trial that the decoder rejects, as a covariance decoder may for a flat channel."""
    with contextlib.suppress(InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        return np.asarray(predict(trials.x, trials.subject), float)
    if len(trials) == 1:
        return np.full((1, len(trials.class_names)), np.nan)
    return np.concatenate([_predict_or_nan(predict, trials.select([row])) for row in range(len(trials))])
