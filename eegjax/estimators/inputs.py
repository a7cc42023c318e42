"""Validation and conversion of the estimators' inputs: trials, labels, weights and source subjects."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array, column_or_1d

from eegjax import data
from eegjax.core.errors import InputError
from eegjax.data import Trials
from eegjax.data.leakage import find_duplicate_sources
from eegjax.frontend.conversion import Conversion
from eegjax.frontend.input_spec import InputSpec


def convert_source_trials(sources: Trials, target: Trials, is_array: bool) -> Trials:
    """Convert the trials of the source subjects to the classes, channels, rate, window and unit of `target`."""
    try:
        sources = sources.with_classes(target.class_names)
    except InputError as error:
        raise InputError(f"The classes of pretrain do not match those of y. {error}") from error
    layout = InputSpec.from_trials(target)
    if is_array:  # An array states neither its start time nor its filters.
        layout = dataclasses.replace(layout, tmin=sources.tmin, band=list(sources.band), notch=sources.notch)
    sources = Conversion.from_trials(sources, layout, "In pretrain: ").convert_trials(sources)
    sources = dataclasses.replace(sources, x=layout.convert_unit(sources.x), tmin=target.tmin)
    renamed = dataclasses.replace(sources, subject=np.char.add("pretrain ", sources.subject))
    if (find_duplicate_sources(data.concatenate([target, renamed]))[len(target) :] < len(target)).any():
        warnings.warn(
            "pretrain contains copies of some of the subject's own trials. If it also contains that subject's test "
            "trials, scores will be inflated: pass only the other subjects.",
            stacklevel=3,
        )
    return sources


def apply_sample_weight(trials: Trials, sample_weight: Any) -> tuple[Trials, np.ndarray | None]:
    """Return the trials whose `sample_weight` is positive, and their weights, or None if those are equal."""
    if sample_weight is None:
        return trials, None
    try:
        weights = np.asarray(sample_weight, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"sample_weight must be numeric: {error}") from error
    if weights.shape not in ((), (len(trials),)):
        raise InputError(f"sample_weight must have shape ({len(trials)},), one value per trial; got {weights.shape}.")
    if not (np.all(np.isfinite(weights) & (weights >= 0)) and weights.any()):
        value_range = f"{weights.min():g} to {weights.max():g}"
        raise InputError(f"sample_weight must be finite, non-negative and not all zero; got values from {value_range}.")
    weights = np.broadcast_to(weights, len(trials))
    return trials.select(weights > 0), weights[weights > 0] if np.ptp(weights[weights > 0]) else None


def to_label_array(y: Any) -> np.ndarray:
    """Return `y` as a 1-D array. One-hot rows become column indices."""
    if np.ndim(rows := np.asarray(y)) != 2 or rows.shape[1] < 2:
        return column_or_1d(y, warn=True)
    if not (np.isin(rows, (0, 1)).all() and np.all(rows.astype(int).sum(axis=1) == 1)):
        raise InputError(f"y of shape {rows.shape} must be one-hot, with one 1 in each row and 0 elsewhere.")
    return rows.argmax(axis=1)


def has_start_time(x: Any) -> bool:
    """Return whether `x` states the start time of its trials. An array does not."""
    return isinstance(x, Trials) or hasattr(x[0] if isinstance(x, list) and x else x, "event_id")


def to_trials(x: Any) -> Trials | None:
    """Convert `Trials`, MNE `Epochs` or a list of `Epochs` (a scikit-learn split) to `Trials`; else return None."""
    if isinstance(x, Trials):
        return x
    parts = x if isinstance(x, list) else [x]
    if not parts or not all(hasattr(part, "event_id") for part in parts):
        return None
    trials = data.concatenate([data.read(part, rejected="keep") for part in parts])
    # Convert to volts, so that Epochs and the array of their get_data() are interchangeable.
    return dataclasses.replace(trials, x=trials.x * np.float32(1e-6), unit=None) if trials.unit else trials


def validate_array(x: Any) -> np.ndarray:
    """Reject sparse, complex and empty `x` with scikit-learn's messages. `from_arrays` checks for NaN."""
    try:
        return check_array(x, allow_nd=True, ensure_all_finite=False)
    except ValueError as error:
        raise InputError(f"X must be an array (trials, channels, times). {error}") from error


def to_decoder_input(x: Any) -> Trials | np.ndarray:
    return validate_array(x) if (trials := to_trials(x)) is None else trials
