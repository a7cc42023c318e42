"""Hyperband search through Optuna, on an inner split of the training trials. It receives no test trial."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.classical.predictor import Predictor
from eegjax.core.digests import compute_digest
from eegjax.core.errors import DivergedError, InputError
from eegjax.core.serialization import State, read_json, write_json
from eegjax.data import Trials, splits
from eegjax.data.overlaps import find_overlaps
from eegjax.study.arms import Arm
from eegjax.study.config import merge_section, require_count
from eegjax.training import Runtime

REDUCTION = 3
RUNGS = (1, 3, 9)
"""Training lengths, in ninths of `train.steps`."""
SEARCHABLE = ("model", "preprocess", "augment", "train", "synthetic")
METRIC = "mean probability of the true class"

type Fit = Callable[[Arm, Trials, Runtime], Predictor]


def parse_search_options(arm: Arm) -> dict[str, Any]:
    """Validate `arm.search`, and return it with defaults applied."""
    context = f"search in the arm {arm.name!r}"
    options = merge_section(context, {"space": None, "trials": 20, "validation_fraction": 0.25}, arm.search)
    require_count(f"trials of {context}", options["trials"], 1, 10_000)
    if not isinstance(fraction := options["validation_fraction"], float) or not 0 < fraction < 1:
        raise InputError(f"validation_fraction of {context} must be between 0 and 1; got {fraction!r}.")
    if not isinstance(options["space"], Mapping) or not options["space"]:
        raise InputError(f"space of {context} must map config keys to lists or ranges; got {options['space']!r}.")
    for key, values in options["space"].items():
        if key.partition(".")[0] not in SEARCHABLE or key == "train.steps":
            raise InputError(f"Cannot search {key!r}. Allowed: keys under {', '.join(SEARCHABLE)}, except train.steps.")
        if not (_is_range(values) or (isinstance(values, list) and values)):
            raise InputError(f"space[{key!r}] must be a list or dict(low=..., high=..., log=...); got {values!r}.")
    return options


def _is_range(values: Any) -> bool:
    return (
        isinstance(values, Mapping)
        and {"low", "high"} <= set(values) <= {"low", "high", "log"}
        and all(isinstance(values[end], int | float) for end in ("low", "high"))
        and (0 if values.get("log") else -math.inf) < values["low"] <= values["high"]
    )


def iterate_bounds(arm: Arm) -> Iterator[Arm]:
    """Yield `arm` with each list value and each range bound in turn, for validation before training."""
    space = parse_search_options(arm)["space"]
    ends = {key: spec if isinstance(spec, list) else [spec["low"], spec["high"]] for key, spec in space.items()}
    first = {key: values[0] for key, values in ends.items()}
    return (arm.replace_values(first | {key: value}) for key, values in ends.items() for value in values)


def search_hyperparameters(arm: Arm, trials: Trials, fit: Fit, *, seed: int, runtime: Runtime) -> tuple[Arm, State]:
    """Return `arm` with the best values, and the record of the search.

    Each score is cached next to the checkpoints. An interrupted search replays its seeded draws against the cache, so
    its result equals that of an uninterrupted search.
    """
    import optuna

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    options = parse_search_options(arm)
    split = split_validation(trials, options["validation_fraction"], seed, new_subject=arm.train_on == "others")
    inner, validation = trials.select(split.train), trials.select(split.test)
    study = optuna.create_study(
        study_name=f"seed {seed}",  # Hyperband assigns its brackets from this name.
        direction="maximize",
        sampler=optuna.samplers.TPESampler(seed=seed),
        pruner=optuna.pruners.HyperbandPruner(RUNGS[0], RUNGS[-1], REDUCTION),
    )
    records = []
    for number in range(options["trials"]):
        trial = study.ask()
        params = {key: _suggest_value(trial, key, values) for key, values in options["space"].items()}
        state = "complete"
        for rung in RUNGS:
            steps = max(1, arm.train["steps"] * rung // RUNGS[-1])
            score = _compute_score(arm.replace_values(params | {"train.steps": steps}), inner, validation, fit, runtime)
            if score is None:
                state = "failed"
                break
            trial.report(score, rung)
            if rung < RUNGS[-1] and trial.should_prune():
                state = "pruned"
                break
        final_state = {"failed": optuna.trial.TrialState.FAIL, "pruned": optuna.trial.TrialState.PRUNED}.get(state)
        study.tell(trial, None if final_state else score, state=final_state)
        records.append({"number": number, "state": state, "params": params, "steps": steps, "score": score})
    scored = [record for record in records if record["score"] is not None]
    if not scored:
        raise DivergedError("every trial of the search failed. Narrow search.space.")
    best: Any = max(scored, key=lambda record: (record["steps"], record["score"]))["params"]
    return arm.replace_values(best), {"metric": METRIC, "best": best, "trials": records}


def split_validation(trials: Trials, fraction: float, seed: int, *, new_subject: bool = False) -> splits.Split:
    """Split off validation trials as the test does: subjects if `new_subject`, else the last session, if possible."""
    overlaps, subjects, candidates = find_overlaps(trials), np.unique(trials.subject), []
    if new_subject and len(subjects) > 1:
        count = np.clip(round(fraction * len(subjects)), 1, len(subjects) - 1)
        held_out = np.random.default_rng(seed).permutation(subjects)[:count]
        candidates.append(splits.split_by_mask(np.isin(trials.subject, held_out)))
    if len(set(trials.session.tolist())) > 1:
        candidates.append(splits.split_last_sessions(trials.session))
    for split in (splits.drop_leaked_test_trials(candidate, trials.y, overlaps) for candidate in candidates):
        if set(trials.y[split.train]) == set(trials.y[split.test]):
            return split
    return splits.make_disjoint_holdout(trials.y, overlaps, fraction, seed)


def _suggest_value(trial: Any, key: str, values: Any) -> Any:
    if isinstance(values, list):
        return values[trial.suggest_categorical(key, range(len(values)))]
    is_integer = isinstance(values["low"], int) and isinstance(values["high"], int)
    suggest = trial.suggest_int if is_integer else trial.suggest_float
    return suggest(key, values["low"], values["high"], log=bool(values.get("log")))


def _compute_score(arm: Arm, inner: Trials, validation: Trials, fit: Fit, runtime: Runtime) -> float | None:
    child = dataclasses.replace(runtime.child(f"search-{compute_digest(arm.to_state())}"), is_part=False)
    cache_path: Path | None = child.checkpoint_dir and child.checkpoint_dir / "score.json"
    if cache_path and cache_path.exists():
        return read_json(cache_path)["score"]
    try:
        predictor = fit(arm, inner, dataclasses.replace(child, log_dir=None))
        proba = predictor.predict_proba(validation.x, validation.subject)
        score = float(np.mean([proba[validation.y == label, label].mean() for label in np.unique(validation.y)]))
    except (DivergedError, InputError):  # Each value was validated alone, but a combination may be invalid.
        score = None
    if cache_path:
        write_json(cache_path, {"score": score})
    return score
