"""Conversion of an array, a file or an MNE object to `Trials`, with missing metadata taken from an input spec."""

import dataclasses
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from eegjax import data
from eegjax.core.errors import OptionError
from eegjax.core.options import Number
from eegjax.core.serialization import State
from eegjax.data import Trials
from eegjax.data.options import FORMAT_SPECIFIC_OPTIONS
from eegjax.frontend.input_spec import InputSpec

_SIGNAL_OPTIONS = ("fmin", "fmax", "notch", "events", "unit")
_FILE_OPTIONS = ("channels", "ch_names", *FORMAT_SPECIFIC_OPTIONS)
_MAX_STOP_BAND_RATIO = 0.01
"""An upper bound on the ratio of a filter's stop-band power to its pass-band power."""


def is_array(x: Any) -> bool:
    return not (isinstance(x, str | os.PathLike | Trials) or hasattr(x, "info"))


def select_reusable_options(read_options: Mapping[str, Any]) -> State:
    reusable = (*_SIGNAL_OPTIONS, *_FILE_OPTIONS, "tmax", "sfreq")
    return {key: value for key, value in read_options.items() if key in reusable}


def read_with_training_options(
    source: Any, spec: InputSpec, read_options: Mapping[str, Any], options: Mapping[str, Any]
) -> Trials:
    """Read `source` with the training files' `read_options`, overridden by `options`.

    The new file may have another format, or be epoched. An inherited option that its reader rejects is dropped with a
    note. Any other error is raised.
    """
    training_options = {key: value for key, value in read_options.items() if value is not None}
    required = {key: training_options[key] for key in _SIGNAL_OPTIONS if key in training_options}
    required |= {"resample": spec.sfreq, "rejected": "keep", "default_sfreq": training_options.get("sfreq"), **options}
    inherited = {"tmin": spec.tmin, "tmax": training_options.get("tmax", spec.tmin + spec.duration)}
    inherited |= {key: training_options[key] for key in _FILE_OPTIONS if key in training_options}
    inherited = {key: value for key, value in inherited.items() if key not in options}
    notes: list[str] = []
    while True:
        try:
            trials = data.read(source, require_labels=False, **inherited, **required)
            return dataclasses.replace(trials, notes=(*trials.notes, *notes))
        except OptionError as error:
            if not (rejected := [name for name in error.options if inherited.pop(name, None) is not None]):
                raise
            notes.append(f"Read without the training files' {' and '.join(rejected)}, which this file rejects.")


def apply_array_metadata(
    trials: Trials, spec: InputSpec, filtered: bool | None, tmin: float | None, default: bool
) -> Trials:
    """Set the start time and filter state of trials made from an array, from the arguments or else from `spec`.

    If `filtered` is None, `default` applies. A warning is issued where the samples contradict a default.
    """
    if filtered is None:
        filtered = default
        if (any(spec.band) or spec.notch) and _is_filtered(trials, spec) != filtered:
            assumption = "filtered, but appears raw" if filtered else "raw, but appears filtered"
            warnings.warn(
                f"The training trials were filtered on reading, and this array is assumed {assumption}. Pass "
                "filtered=True for an array such as trials.x, or filtered=False for a device's samples.",
                stacklevel=4,
            )
    if tmin is None and (trials.duration - spec.duration) * min(trials.sfreq, spec.sfreq) > 1.5:
        warnings.warn(
            f"At {trials.sfreq:g} Hz these trials last {trials.duration:g} s, and only their first {spec.duration:g} "
            "s are used. If their rate differs, pass it as sfreq. Otherwise pass their start time as tmin.",
            stacklevel=4,
        )
    trials = dataclasses.replace(trials, tmin=spec.tmin if tmin is None else Number()("tmin", tmin))
    return mark_filtered(trials, spec) if filtered else trials


def mark_filtered(trials: Trials, spec: InputSpec) -> Trials:
    """Return `trials` with `band` and `notch` set from `spec`. The samples are unchanged."""
    return dataclasses.replace(trials, band=(spec.band[0], spec.band[1]), notch=spec.notch)


def _is_filtered(trials: Trials, spec: InputSpec) -> bool:
    """Return whether the power outside the band of `spec`, and at its notch, is negligible."""
    x, (fmin, fmax) = trials.x[:: max(1, len(trials) // 16)].astype(float), spec.band
    centred = x - x.mean(axis=-1, keepdims=True)
    if fmin and np.median(np.abs(x.mean(axis=-1))) > np.median(centred.std(axis=-1)):
        return False
    power = np.median(np.abs(np.fft.rfft(centred * np.blackman(x.shape[-1]))) ** 2, axis=(0, 1))
    freqs, margin = np.fft.rfftfreq(x.shape[-1], 1 / trials.sfreq), 3 / trials.duration
    low, high = fmin or 0, fmax or np.inf
    pass_band = power[(freqs >= low) & (freqs <= high)]
    for band in (freqs < 0.6 * low - margin, (freqs > 1.5 * high + margin) & (freqs < 0.4 * trials.sfreq)):
        if band.any() and not np.median(power[band]) < _MAX_STOP_BAND_RATIO * np.median(pass_band):
            return False
    distance = np.abs(freqs - (spec.notch or -np.inf))
    return not np.any(distance < margin) or power[distance.argmin()] < 4 * np.median(power[distance < 4 * margin])
