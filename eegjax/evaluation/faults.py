"""Simulated artifacts on test trials, and the fraction of a score that is retained under them."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from eegjax.augment.artifacts import count_affected_electrodes
from eegjax.augment.contract import Batch, Key
from eegjax.augment.registry import COMBINATORS, build_trivial_choices
from eegjax.augment.session_artifacts import ARTIFACT_FUNCTIONS, FURTHER, STANDARD, apply_artifact, validate_kinds
from eegjax.augment.spatial import pick_electrodes
from eegjax.core import random
from eegjax.core.errors import InputError, make_name_error
from eegjax.core.options import Number, to_hashable
from eegjax.core.precision import use_full_precision
from eegjax.core.specs import parse_spec, to_spec_list
from eegjax.data.trials import Trials

__all__ = ["FURTHER", "STANDARD", "faulted", "hit_channels", "kinds_in", "share_kept"]

_BLOCK_SIZE = 32
_ELECTRODE_KINDS = ("flat", "loose", "pop", "limit")
_KIND_BY_NAME = {function.__name__: kind for kind, function in ARTIFACT_FUNCTIONS.items()} | {
    "channel_dropout": "flat",
    "amplitude_scale": "gain",
    "sensor_rotation": "cap",
    "time_shift": "late",
}


@functools.partial(jax.jit, static_argnames=("kind", "sfreq", "ch_names", "positions"))
@use_full_precision()
def _corrupt_block(key: Key, x: Batch, kind: str, strength: Any, **metadata: Any) -> Batch:
    return apply_artifact(kind, key, x, strength, **metadata)


def _iter_blocks(n_trials: int, kind: str, seed: int) -> Iterator[tuple[Key, np.ndarray]]:
    """Yield keys and row indices for fixed-size blocks, so that all trial counts share one compilation."""
    seed = Number(0, 2**32 - 1, integer=True)("seed", seed)
    key = random.derive_key(jax.random.key(seed), (STANDARD + FURTHER).index(kind))
    for start in range(0, n_trials, _BLOCK_SIZE):
        yield random.derive_key(key, start), np.minimum(np.arange(start, start + _BLOCK_SIZE), n_trials - 1)


def faulted(trials: Trials, kind: str, strength: float = 1.0, seed: int = 0) -> Trials:
    """Apply one kind of artifact to every trial, as it would appear in the recording.

    Amplitudes are relative to the median over trials and channels of a channel's standard deviation. If too few
    channels have a position or a 10-20 name, they are placed on a ring in index order.

    Args:
        trials: Clean trials, before a decoder's preprocessing.
        kind: One of `STANDARD` or `FURTHER`.
        strength: 1 is the default severity, and 0 changes nothing. It scales the amplitude; for "flat" and "bridge"
            the number of electrodes, and for "limit" and "lost" the duration.
        seed: The random seed. The random samples are the same at every strength.

    Returns:
        A copy of `trials` with the corrupted `x`.

    Examples:
        >>> import eegjax
        >>> from eegjax.evaluation.faults import faulted
        >>> trials = eegjax.simulate("imagery", n_subjects=1, n_trials=4)
        >>> (faulted(trials, "flat").x.std(axis=-1) == 0).sum(axis=1).tolist()
        [1, 1, 1, 1, 1, 1, 1, 1]
    """
    if kind not in STANDARD + FURTHER:
        raise make_name_error("artifact kind", kind, STANDARD + FURTHER)
    severity = np.float32(Number(0, 100)("strength", strength))
    if not len(trials):
        return trials
    montage = {"ch_names": tuple(trials.ch_names), "positions": to_hashable(trials.positions)}
    spread = np.float32(np.median([trial.std(axis=-1, dtype=float) for trial in trials.x]))
    corrupt = functools.partial(_corrupt_block, sfreq=float(trials.sfreq), spread=spread, **montage)
    blocks = _iter_blocks(len(trials), kind, seed)
    x = np.concatenate([corrupt(key, trials.x[rows].astype(np.float32), kind, severity) for key, rows in blocks])
    return dataclasses.replace(trials, x=x[: len(trials)])


def hit_channels(trials: Trials, kind: str, strength: float = 1.0, seed: int = 0) -> Bool[np.ndarray, "trials rows"]:
    """Return the mask of the channels that `faulted` corrupts for the same arguments.

    Args:
        trials: The trials, clean or corrupted.
        kind: A single-electrode artifact: "flat", "loose", "pop" or "limit".
        strength: As in `faulted`.
        seed: As in `faulted`.

    Returns:
        A boolean array `(trials, channels)`.
    """
    if kind not in _ELECTRODE_KINDS:
        raise InputError(f"kind must be an artifact of single channels ({', '.join(_ELECTRODE_KINDS)}); got {kind!r}.")
    strength, n_channels = Number(0, 100)("strength", strength), len(trials.ch_names)
    count = count_affected_electrodes(n_channels) * (strength if kind == "flat" else float(strength > 0))
    masks = [pick_electrodes(key, (_BLOCK_SIZE, n_channels), count) for key, _ in _iter_blocks(len(trials), kind, seed)]
    return np.reshape(masks, (-1, n_channels))[: len(trials)] > 0


def share_kept(clean: float, scores_under_faults: Iterable[float] | Mapping[str, float], chance: float) -> float:
    """Compute the retained fraction of the above-chance score: `(mean(scores) - chance) / (clean - chance)`.

    Args:
        clean: The score on clean trials.
        scores_under_faults: One score for each artifact, in a list or by kind.
        chance: The chance level.

    Returns:
        1 if artifacts do not lower the score, and 0 if they lower it to chance. NaN if `clean` is not above chance.

    Examples:
        >>> from eegjax.evaluation.faults import share_kept
        >>> share_kept(1.0, [1.0, 0.75], chance=0.5)
        0.75
    """
    scores = list(scores_under_faults.values() if isinstance(scores_under_faults, Mapping) else scores_under_faults)
    if not scores:
        raise InputError("scores_under_faults must contain at least one score; got none.")
    return float((np.mean(scores) - chance) / (clean - chance)) if clean > chance else math.nan


def kinds_in(specs: Any) -> set[str]:
    """Return the artifact kinds that the augmentations simulate, ignoring steps with probability or strength 0.

    Args:
        specs: Augmentations as `eegjax.augment.build` takes them. Custom functions are ignored.

    Returns:
        A subset of `STANDARD` and `FURTHER`.

    Examples:
        >>> from eegjax.evaluation.faults import kinds_in
        >>> sorted(kinds_in(["time_shift", {"name": "session_faults", "kinds": ["pop"]}, "mixup"]))
        ['late', 'pop']
    """
    return {kind for spec in to_spec_list(specs) for kind in _get_spec_kinds(spec)}


def _get_spec_kinds(spec: Any) -> Iterable[str]:
    if isinstance(spec, list | tuple):
        return kinds_in(spec)
    name, options = (spec, {}) if callable(spec) else parse_spec("augmentation", spec)
    if callable(name):
        name = name.__name__ if getattr(name, "__module__", "").startswith("eegjax.") else None
    magnitudes = ("probability", "strength", "rate", "max_db", "max_degrees", "max_shift")
    if any(options.get(option) == 0 for option in magnitudes):
        return ()
    if name in COMBINATORS:
        return kinds_in(options.get("steps" if name == "chain" else "choices", build_trivial_choices(1.0)))
    if name == "session_faults":
        kinds = options.get("kinds", STANDARD)
        return validate_kinds("kinds of session_faults", kinds) if options.get("clean") != 1 else ()
    return [_KIND_BY_NAME[name]] if name in _KIND_BY_NAME else []
