"""The options of `eegjax.read`. Each is a keyword argument and a `--config.data.<name>` flag."""

import dataclasses
import json
import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from eegjax.core.errors import InputError, OptionError, make_name_error
from eegjax.data.names import to_text

MICROVOLTS_PER = {"V": 1e6, "mV": 1e3, "uV": 1.0, "nV": 1e-3}
_UNIT_ALIASES = {"volt": "V", "millivolt": "mV", "microvolt": "uV", "nanovolt": "nV", "muv": "uV"}
FORMAT_SPECIFIC_OPTIONS = ("signal", "labels", "axes", "time_column", "time_unit", "onset_unit", "decimal", "encoding")
"""The options that apply to only some file formats."""


@dataclass(frozen=True)
class ReadOptions:
    """Options for reading trials. Each field is a keyword of `eegjax.read` and a `--config.data.<name>` flag.

    Lists and mappings may be comma-separated strings: "C3,Cz", "T1=left,T2=right". None leaves an option unset, and 0
    disables a filter or resampling.

    Attributes:
        tmin: The start of a trial in seconds after its event. By default 0, or the start of epoched trials.
        tmax: The exclusive end of a trial in seconds. By default the events' duration, or the end of epoched trials.
        sfreq: The rate in hertz of a file that states none, or a wrong one.
        default_sfreq: The rate of a file that states none. Unlike `sfreq`, it overrides nothing.
        resample: Resample to this rate in hertz.
        max_sfreq: Resample only recordings with a higher rate to this one. `resample` takes precedence.
        fmin: The lower cutoff of the band-pass in hertz.
        fmax: The upper cutoff in hertz. It is skipped at or above half the file's rate.
        notch: The frequency to remove, such as the line frequency. It is skipped at or above half the file's rate.
        channels: The channels to keep, in order. By default the electrodes.
        ch_names: Names for the channels of a file that has none, or only numbers them.
        unit: The unit of the numbers in the file: "V", "mV", "uV" or "nV".
        events: The events that are trials, mapped to class names; equal names merge. By default every event is a class.
        events_file: A table of events, or an array of labels, for a single recording.
        rejected: "drop" or "keep" trials that the file marks as bad. By default "drop", except in BCI Competition IV.
        nan: "error", "drop", or "keep" (interpolate) trials with NaN. By default "error", except in BCI Competition IV.
        subjects: The subjects to keep, by name or number.
        sessions: The sessions to keep, by name or number.
        runs: The runs to keep, by name or number: 4 matches "R04".
        files: Read only the files of a directory whose path contains one of these strings; `*` and `?` are wildcards.
        subject_pattern: A regular expression for a file's relative path, whose first group is the subject.
        session_pattern: The same for the session.
        run_pattern: The same for the run.
        test_path: A second file or directory, whose trials are the test set.
        signal: The variable (MATLAB, NumPy) or stream (XDF) that holds the signal.
        labels: The variable, column, trigger channel, stream, state or event field that holds the labels.
        axes: The order of an array's axes, such as "times,channels,trials" or "channels,times,classes,blocks".
        time_column: The column of a table that holds the time, or "none".
        time_unit: The unit of that column: "s", "ms", "us", "ns" or "samples".
        onset_unit: The unit of an event table's onsets, likewise.
        decimal: The decimal separator of a text file, "point" or "comma", if it is ambiguous.
        encoding: The encoding of a text file that is neither Unicode nor Windows-1252.
        dataset: A public data set, "simulated", or "moabb:Name".
        dataset_options: The data set's keyword arguments, such as those of `eegjax.simulate`.
        montage: One of MNE's built-in montages, whose electrode positions replace those of the file.
    """

    tmin: float | None = None
    tmax: float | None = None
    sfreq: float | None = None
    default_sfreq: float | None = None
    resample: float | None = None
    max_sfreq: float | None = None
    fmin: float | None = None
    fmax: float | None = None
    notch: float | None = None
    channels: tuple[str, ...] | None = None
    ch_names: tuple[str, ...] | None = None
    unit: str | None = None
    events: dict[str, str] | None = None
    events_file: str | None = None
    rejected: str | None = None
    nan: str | None = None
    subjects: tuple[str, ...] | None = None
    sessions: tuple[str, ...] | None = None
    runs: tuple[str, ...] | None = None
    files: tuple[str, ...] | None = None
    subject_pattern: str | None = None
    session_pattern: str | None = None
    run_pattern: str | None = None
    test_path: str | None = None
    signal: str | None = None
    labels: str | None = None
    axes: tuple[str, ...] | None = None
    time_column: str | None = None
    time_unit: str | None = None
    onset_unit: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    dataset: str | None = None
    dataset_options: dict[str, Any] | None = None
    montage: str | None = None

    def __post_init__(self) -> None:
        for name, parse in _PARSERS.items():
            value = getattr(self, name)
            is_unset = value is None or (isinstance(value, str | list | tuple | Mapping) and len(value) == 0)
            object.__setattr__(self, name, None if is_unset else parse(name, value))
        if self.tmin is not None and self.tmax is not None and self.tmax <= self.tmin:
            raise InputError(f"tmax ({self.tmax:g} s) must be later than tmin ({self.tmin:g} s).")
        if self.fmin is not None and self.fmax is not None and self.fmax <= self.fmin:
            raise InputError(f"fmax ({self.fmax:g} Hz) must be above fmin ({self.fmin:g} Hz).")

    @classmethod
    def from_keywords(cls, options: Mapping[str, Any]) -> "ReadOptions":
        """Create options from keyword arguments, and suggest the closest name for an unknown one.

        Args:
            options: Values by field name.

        Returns:
            The options, parsed and checked.

        Raises:
            InputError: If a name is unknown or a value is invalid.
        """
        for name in options:
            if name not in _PARSERS:
                raise make_name_error("data option", name, _PARSERS)
        return cls(**options)

    def refuse(self, names: Iterable[str], reason: str) -> None:
        """Reject options that a reader does not support, since ignoring them would silently change the trials.

        Args:
            names: The fields that must be unset.
            reason: The explanation, as a clause of the error message.

        Raises:
            InputError: If one of them is set.
        """
        for name in names:
            if (value := getattr(self, name)) is not None:
                formatted = ",".join(value) if isinstance(value, tuple) else value
                raise OptionError(f"{name}={formatted} is not supported: {reason}. Omit --config.data.{name}.", name)

    def given(self) -> dict[str, Any]:
        """List the options that are set.

        Returns:
            The parsed values by name, usable as keyword arguments of `read`.
        """
        return {name: value for name, value in dataclasses.asdict(self).items() if value is not None}


def normalize_unit(text: Any) -> str | None:
    """Return "V", "mV", "uV" or "nV" for any common spelling of these units, otherwise None."""
    word = to_text(text).casefold().replace("\N{GREEK SMALL LETTER MU}", "u").removesuffix("s")
    return _UNIT_ALIASES.get(word) or {unit.lower(): unit for unit in MICROVOLTS_PER}.get(word)


def parse_positive_number(name: str, value: Any) -> float:
    number = _parse_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be above 0; got {value!r}.")
    return number


def _parse_number(name: str, value: Any) -> float:
    try:
        number = float(np.asarray(value).item())
    except (TypeError, ValueError):
        number = math.nan
    if not abs(number) < 1e9 or isinstance(value, bool):
        raise InputError(f"{name} must be one finite number, smaller than 1e9; got {value!r}.")
    return number


def _parse_frequency(name: str, value: Any) -> float | None:
    """Parse a positive frequency. 0 maps to None (disabled), which a float flag cannot express."""
    return None if _parse_number(name, value) == 0 else parse_positive_number(name, value)


def _parse_string(name: str, value: Any) -> str:
    if not isinstance(value, str | int | os.PathLike):
        raise InputError(f"{name} must be a string; got {value!r}.")
    return str(value)


def _parse_names(name: str, value: Any) -> tuple[str, ...]:
    value = _decode_json_as(value, list)
    items = value.split(",") if isinstance(value, str) else value if isinstance(value, Iterable) else [value]
    texts = tuple(text for item in items if (text := to_text(item)))
    if not texts:
        raise InputError(f"{name} must contain at least one name; got {value!r}.")
    return texts


def _parse_events(name: str, value: Any) -> dict[str, str]:
    value = _decode_json_as(value, dict)
    if hasattr(value, "items"):
        pairs = [(to_text(event), to_text(label)) for event, label in value.items()]
    else:
        parts = (item.rpartition("=") if "=" in item else (item, "", item) for item in _parse_names(name, value))
        pairs = [(event.strip(), label.strip()) for event, _, label in parts]
    if not all(event and label for event, label in pairs) or len(dict(pairs)) < len(set(pairs)):
        raise InputError(f"events must name each event once, as in 'T1,T2' or 'T1=left,T2=right'; got {value!r}.")
    return dict(pairs)


def _parse_keywords(name: str, value: Any) -> dict[str, Any]:
    if isinstance(value, Mapping) or hasattr(value, "items"):
        return dict(value.items())
    text = _parse_string(name, value)
    if isinstance(parsed := _try_decode_json(text), dict):
        return parsed
    pairs = [item.partition("=") for item in re.split(r",(?=\s*\w+\s*=)", text)]
    if not all(equals for _, equals, _ in pairs):
        raise InputError(f"{name} must be JSON or key=value pairs, as in 'paradigm=ssvep,n_subjects=3'; got {value!r}.")
    return {key.strip(): _try_decode_json(item.strip()) for key, _, item in pairs}


def _decode_json_as(value: Any, kind: type) -> Any:
    """Decode `value` if it is JSON of type `kind`. JSON allows names that contain commas."""
    parsed = _try_decode_json(value) if isinstance(value, str) else None
    return parsed if isinstance(parsed, kind) else value


def _try_decode_json(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


def _parse_unit(name: str, value: Any) -> str:
    if (unit := normalize_unit(value)) is None:
        raise make_name_error(name, value, MICROVOLTS_PER)
    return unit


def _make_choice_parser(*allowed: str) -> Any:
    def parse_choice(name: str, value: Any) -> str:
        if (choice := to_text(value).lower()) not in allowed:
            raise make_name_error(f"value of {name}:", value, allowed)
        return choice

    return parse_choice


def _parse_encoding(name: str, value: Any) -> str:
    try:
        "".encode(_parse_string(name, value))
    except LookupError:
        raise InputError(f"encoding must be a codec such as utf-8, cp1250 or shift_jis; got {value!r}.") from None
    return value


def _parse_pattern(name: str, value: Any) -> str:
    try:
        return re.compile(_parse_string(name, value)).pattern
    except re.error as error:
        raise InputError(f"{name} must be a valid regular expression; got {value!r} ({error}).") from error


_AXES = {
    word: axis
    for axis, synonyms in {
        "times": ("time", "sample"),
        "channels": ("channel", "electrode"),
        "trials": ("trial", "epoch", "repetition"),
        "classes": ("class", "target", "frequencie", "frequency", "stimuli", "label", "condition"),
        "blocks": ("block", "run"),
        "sessions": ("session",),
    }.items()
    for word in synonyms
}


def _parse_axes(name: str, value: Any) -> tuple[str, ...]:
    words = (re.sub("(?<=class)es$|(?<!clas)s$", "", text.lower()) for text in _parse_names(name, value))
    axes = tuple(_AXES.get(word, "") for word in words)
    if "" in axes or "times" not in axes or not 1 < len(set(axes)) == len(axes):
        raise InputError(
            "axes must order trials, channels and times, as in 'times,channels,trials', with classes, blocks or "
            f"sessions where the array has such axes; got {value!r}."
        )
    return axes


_PARSERS: dict[str, Any] = {
    **{field.name: _parse_string for field in dataclasses.fields(ReadOptions)},
    **dict.fromkeys(("tmin", "tmax"), _parse_number),
    **dict.fromkeys(("resample", "max_sfreq", "fmin", "fmax", "notch"), _parse_frequency),
    **dict.fromkeys(("channels", "ch_names", "subjects", "sessions", "runs", "files"), _parse_names),
    **dict.fromkeys(("subject_pattern", "session_pattern", "run_pattern"), _parse_pattern),
    **dict.fromkeys(("sfreq", "default_sfreq"), parse_positive_number),
    "unit": _parse_unit,
    "events": _parse_events,
    "rejected": _make_choice_parser("drop", "keep"),
    "nan": _make_choice_parser("error", "drop", "keep"),
    "axes": _parse_axes,
    **dict.fromkeys(("time_unit", "onset_unit"), _make_choice_parser("s", "ms", "us", "ns", "samples")),
    "decimal": _make_choice_parser("point", "comma"),
    "encoding": _parse_encoding,
    "dataset_options": _parse_keywords,
}

OPTION_TYPES: dict[str, type] = {
    name: float if parse in (_parse_number, _parse_frequency, parse_positive_number) else str
    for name, parse in _PARSERS.items()
}
"""The type of each option's flag."""
