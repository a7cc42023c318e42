"""Transforms that pick or re-reference channels by name."""

from collections.abc import Sequence

import numpy as np

from eegjax.core.errors import InputError
from eegjax.core.options import Names
from eegjax.data.names import find_channel_indices, to_channel_key
from eegjax.signal.fitting import FitInput, FitResult, Signals


def _find_rows(caller: str, requested: Sequence[str], ch_names: tuple[str, ...] | None) -> list[int]:
    if ch_names is None:
        raise InputError(f"{caller} needs channel names; got None. Pass ch_names, and put it before channel mixing.")
    return find_channel_indices(ch_names, requested)


def fit_channel_selection(training: FitInput, *, channels: Names, required: bool = True) -> FitResult:
    """Select `channels`, in that order. If not `required`, select those that exist, or all if none exists."""
    if not required:
        present = {to_channel_key(name) for name in training.ch_names or ()}
        channels = [name for name in channels if to_channel_key(name) in present]
        if not channels:
            return FitResult({"rows": list(range(training.x.shape[1]))})
    rows = _find_rows("pick_channels", channels, training.ch_names)
    names = training.ch_names or ()
    return FitResult({"rows": rows}, {"ch_names": tuple(names[row] for row in rows)})


def apply_channel_selection(x: Signals, *, rows: list[int]) -> Signals:
    return x[:, rows]


def fit_reference(training: FitInput, *, channels: Names | None = None) -> FitResult:
    """Subtract the mean of `channels`, or of all channels (the common average) if it is None."""
    n_channels = training.x.shape[1]
    if n_channels < 2:
        raise InputError("rereference needs at least 2 channels; got 1, which would become zero.")
    rows = list(range(n_channels)) if channels is None else _find_rows("rereference", channels, training.ch_names)
    return FitResult({"rows": rows})


def apply_reference(x: Signals, *, rows: list[int]) -> Signals:
    return x - x[:, rows].mean(axis=1, keepdims=True, dtype=np.float64)
