"""The input format of a trained model, and the conversion of new trials to it."""

import copy
import dataclasses
import math
import re
import reprlib
import statistics
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from eegjax import data
from eegjax.core.errors import InputError
from eegjax.core.serialization import State
from eegjax.data import Trials
from eegjax.data.names import to_channel_key, to_text

_SAME_UNIT_RATIO = 30.0
_OUTLIER_RATIO = 1e8
"""The ratio of a sample to the median SD above which rounding destroys a covariance, even in float64."""
_MAX_FILTER_AMPLITUDE = 1e34
"""Filters and resamplers overflow float32 slightly above this amplitude."""


@dataclass(frozen=True)
class InputSpec:
    """The channels, sampling rate, window, filters, unit and classes of the training trials."""

    channels: list[str]
    sfreq: float
    source_sfreq: float
    """The sampling rate of the files before resampling."""
    n_times: int
    tmin: float
    band: list[float | None]
    notch: float | None
    unit: str | None
    amplitude: float
    classes: list[Any]
    """The labels in the user's type, in the column order of the probabilities."""
    simulated: bool
    timed: bool = True
    """Whether `tmin` is known. Arrays carry no start time."""
    positions: dict[str, Any] | None = None

    @classmethod
    def from_trials(cls, trials: Trials, classes: list[Any] | None = None, timed: bool = True) -> Self:
        return cls(
            channels=list(trials.ch_names),
            sfreq=float(trials.sfreq),
            source_sfreq=float(trials.source_sfreq or trials.sfreq),
            n_times=trials.x.shape[2],
            tmin=float(trials.tmin),
            band=list(trials.band),
            notch=trials.notch,
            unit=trials.unit,
            amplitude=_estimate_amplitude(trials.x),
            classes=parse_class_names(trials.class_names) if classes is None else classes,
            simulated=trials.simulated,
            timed=timed,
            positions=dict(trials.positions) if trials.positions else None,
        )

    def to_state(self) -> State:
        return {key: copy.deepcopy(getattr(self, key)) for key in _STATE_VALIDATORS}

    @classmethod
    def from_state(cls, state: State) -> Self:
        state = {"timed": bool(state.get("reading") or state["tmin"]), "positions": None} | state
        for name, is_valid in _STATE_VALIDATORS.items():
            if not is_valid(state[name]):
                raise InputError(f"The model.json is corrupt: {name} cannot be {reprlib.repr(state[name])}.")
        return cls(**{key: state[key] for key in _STATE_VALIDATORS})

    def check_classes(self, count: int) -> None:
        """Raise InputError unless the stored spec has a label for each of the model's `count` classes."""
        if len(self.classes) != count:
            raise InputError(f"The model.json is corrupt: it names {len(self.classes)} classes for a model of {count}.")

    @property
    def class_names(self) -> tuple[str, ...]:
        return format_labels(self.classes)

    @property
    def duration(self) -> float:
        return self.n_times / self.sfreq

    def convert_trials(self, trials: Trials) -> np.ndarray:
        """Select the channels by name, then filter, resample, crop and scale `trials` to this spec."""
        if has_names(trials.ch_names) and has_names(self.channels):
            trials = trials.pick_channels(self.channels)
        elif len(trials.ch_names) != len(self.channels):
            raise InputError(
                f"The decoder needs {len(self.channels)} channels ({', '.join(self.channels)}), "
                f"and these trials have {len(trials.ch_names)}."
            )
        return self.convert_unit(self.convert_time_axis(trials))

    def pad_missing_channels(self, trials: Trials) -> tuple[Trials, list[str]]:
        """Add missing channels as zeros, unless over half are missing. Return the trials and the added names."""
        if not (has_names(trials.ch_names) and has_names(self.channels)):
            return trials, []
        present = set(map(to_channel_key, trials.ch_names))
        missing = [name for name in self.channels if to_channel_key(name) not in present]
        if not 0 < len(missing) <= len(self.channels) / 2:
            return trials, []
        x = np.pad(trials.x, ((0, 0), (0, len(missing)), (0, 0)))
        return dataclasses.replace(trials, x=x, ch_names=(*trials.ch_names, *missing)), missing

    def wrap_array(self, x: np.ndarray) -> Trials:
        """Wrap `x`, which already matches this spec, as unlabelled `Trials`."""
        trials = data.from_arrays(x, None, self.sfreq, self.channels)
        fmin, fmax = self.band
        return dataclasses.replace(trials, band=(fmin, fmax), tmin=self.tmin, notch=self.notch, unit=self.unit)

    def convert_time_axis(self, trials: Trials) -> np.ndarray:
        """Filter, resample and crop `trials` to this spec."""
        fmin, fmax = (edge if edge != applied else None for edge, applied in zip(self.band, trials.band, strict=True))
        x, notch = trials.x, self.notch if self.notch != trials.notch else None
        needs_filter = fmin or fmax or notch or trials.sfreq != self.sfreq
        if needs_filter and max(x.max(initial=0), -x.min(initial=0)) > _MAX_FILTER_AMPLITUDE:
            x = x.clip(-_MAX_FILTER_AMPLITUDE, _MAX_FILTER_AMPLITUDE)
        if fmin or fmax or notch:
            x = data.filter_trials(x, trials.sfreq, fmin, fmax, notch)
        if trials.sfreq != self.sfreq:
            x = data.resample_trials(x, trials.sfreq, self.sfreq)
        return self._crop_window(x, trials.tmin)

    def convert_unit(self, x: np.ndarray) -> np.ndarray:
        """Convert `x` between volts and microvolts if its scale is off by about 1e6; warn of other large factors."""
        ratio = (_estimate_amplitude(x) or self.amplitude) / self.amplitude if self.amplitude else 1.0
        message = f"These trials are {ratio:.3g} times as large as the training trials"
        for factor, units in ((1e6, "volts to microvolts"), (1e-6, "microvolts to volts")):
            if 1 / _SAME_UNIT_RATIO < ratio * factor < _SAME_UNIT_RATIO:
                warnings.warn(f"{message}, so their unit was converted from {units}.", stacklevel=3)
                return x * np.float32(factor)
        if not 1 / _SAME_UNIT_RATIO < ratio < _SAME_UNIT_RATIO:
            warnings.warn(f"{message}. Is the unit the same?", stacklevel=3)
        return x

    def infer_sfreq(self, n_times: int) -> float:
        """Infer an array's sampling rate from its length: `sfreq` or `source_sfreq`, whichever fits `n_times`."""
        if n_times == self.n_times:
            return self.sfreq
        ratio = self.source_sfreq / self.sfreq
        if ratio != 1 and abs(n_times - self.n_times * ratio) <= ratio:
            return self.source_sfreq
        raise InputError(
            f"The decoder takes trials of {self.duration:g} s ({self.n_times} samples at {self.sfreq:g} Hz), "
            f"and these have {n_times} samples. If their rate differs, pass it as sfreq."
        )

    def _crop_window(self, x: np.ndarray, tmin: float) -> np.ndarray:
        missing = self.n_times - x.shape[2]
        start = round((self.tmin - tmin) * self.sfreq)
        if abs(missing) <= 1 and abs(start) > 1 and not (self.timed and tmin):
            # A start of 0 may only mean that none was stated.
            warnings.warn(
                f"These trials start at {tmin:g} s and the training trials at {self.tmin:g} s, or one of the two "
                "has no start time. They are assumed to cover the same interval.",
                stacklevel=4,
            )
            start = 0
        if abs(missing) <= 1 and abs(start) <= 1:  # Resampling may round the length.
            return np.pad(x, ((0, 0), (0, 0), (0, missing)), mode="edge") if missing > 0 else x[:, :, : self.n_times]
        if start < 0 or start + self.n_times > x.shape[2]:
            raise InputError(
                f"The decoder needs {self.tmin:g} to {self.tmin + self.duration:g} s of each trial, "
                f"and these trials cover {tmin:g} to {tmin + x.shape[2] / self.sfreq:g} s."
            )
        return x[:, :, start : start + self.n_times]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and math.isfinite(value)


def _is_positive(value: Any) -> bool:
    return _is_number(value) and value > 0


def _is_list_of(value: Any, kind: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, kind) for item in value)


_STATE_VALIDATORS: dict[str, Callable[[Any], Any]] = {
    "channels": lambda value: _is_list_of(value, str) and value,
    "sfreq": _is_positive,
    "source_sfreq": _is_positive,
    "n_times": lambda value: isinstance(value, int) and value > 0,
    "tmin": _is_number,
    "band": lambda value: _is_list_of(value, int | float | None) and len(value) == 2,
    "notch": lambda value: value is None or _is_number(value),
    "unit": lambda value: isinstance(value, str | None),
    "amplitude": _is_number,
    "classes": lambda value: _is_list_of(value, str | int | float),
    "simulated": lambda value: isinstance(value, bool),
    "timed": lambda value: isinstance(value, bool),
    "positions": lambda value: isinstance(value, dict | None),
}
"""The keys in model.json, each with the validator of its value. Each is the name of a `InputSpec` field."""


def parse_class_names(class_names: tuple[str, ...]) -> list[Any]:
    """Return `class_names` as integers if all are integers, otherwise as strings."""
    numbers = [int(name) for name in class_names if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name)]
    return numbers if len(numbers) == len(class_names) else list(class_names)


def find_outlier_trials(x: np.ndarray, amplitude: float) -> np.ndarray:
    """Return the indices of trials with a sample far above both `amplitude` and the trial's median magnitude."""
    peaks = np.maximum(x.max(axis=(1, 2)), -x.min(axis=(1, 2))).astype(float)
    rows = np.flatnonzero(peaks > _OUTLIER_RATIO * amplitude)
    if rows.size:
        rows = rows[peaks[rows] > _OUTLIER_RATIO * np.median(np.abs(x[rows]), axis=(1, 2)).astype(float)]
    return rows


def format_labels(labels: Iterable[Any]) -> tuple[str, ...]:
    """Return the strings by which labels are matched: 0, 0.0 and "0" all give "0". Strings are unchanged."""
    return tuple(str(label) if isinstance(label, str) else to_text(label) for label in labels)


def has_names(channels: Any) -> bool:
    return tuple(channels) != data.default_channel_names(len(channels))


def _estimate_amplitude(x: np.ndarray) -> float:
    """Return the median standard deviation of the non-flat channels."""
    deviations = x[:: max(1, len(x) // 32)].std(axis=2, dtype=float).ravel().tolist()
    return statistics.median([sd for sd in deviations if sd] or [0.0])
