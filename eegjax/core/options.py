"""Option types and their validation. Annotations declare the allowed values, and `validate_value` enforces them."""

import contextlib
import dataclasses
import functools
import inspect
import math
import numbers
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeAliasType, get_args, get_origin

import numpy as np

from eegjax.core.errors import InputError
from eegjax.core.specs import check_options


@dataclass(frozen=True)
class Number:
    """A validator for a finite number from `low` to `high`."""

    low: float = -math.inf
    high: float = math.inf
    above_low: bool = False
    integer: bool = False
    below_high: bool = False

    def __call__(self, label: str, value: Any) -> Any:
        number = value[()] if isinstance(value, np.ndarray) and not value.ndim else value
        is_number = isinstance(number, numbers.Real) and not isinstance(number, bool) and math.isfinite(number)
        excluded = [self.low] * self.above_low + [self.high] * self.below_high
        if is_number and self.low <= number <= self.high and number not in excluded:
            if not self.integer:
                return float(number)
            if number == int(number):
                return int(number)
        raise InputError(f"{label} must be {self}; got {value!r}.")

    def __str__(self) -> str:
        kind = "an integer" if self.integer else "a finite number"
        if math.isfinite(self.high):
            end = "and below" if self.below_high else "up to" if self.above_low else "to"
            return f"{kind} {'above' if self.above_low else 'from'} {self.low:.10g} {end} {self.high:.10g}"
        if math.isfinite(self.low):
            return f"{kind} {'above' if self.above_low else 'of at least'} {self.low:g}"
        return kind


def _parse_names(label: str, value: Any) -> tuple[str, ...]:
    if isinstance(value, str):
        return tuple(name.strip() for name in value.split(","))
    if not isinstance(value, Sequence | np.ndarray) or not len(value):
        raise InputError(f"{label} must be a list of names; got {value!r}.")
    return tuple(str(name) for name in value)


type Positive = Annotated[float, Number(0, above_low=True)]
type NonNegative = Annotated[float, Number(0)]
type Proportion = Annotated[float, Number(0, 1)]
type Count = Annotated[int, Number(1, integer=True)]
type Names = Annotated[Sequence[str], _parse_names]
type BelowOne = Annotated[float, Number(0, 1, below_high=True)]
type Size = Annotated[int, Number(1, 4096, integer=True)]
"""A number of filters, units or layers."""


@functools.cache
def get_parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(function).parameters


def resolve_alias(annotation: Any) -> Any:
    """Return the type that a `type` alias names. `get_origin` and `get_args` do not resolve aliases."""
    return resolve_alias(annotation.__value__) if isinstance(annotation, TypeAliasType) else annotation


def get_validator(annotation: Any) -> Any:
    """Return the validator of an `Annotated` type or of an optional one, or None."""
    annotation = resolve_alias(annotation)
    for part in (annotation, *map(resolve_alias, get_args(annotation))):
        if get_origin(part) is Annotated and callable(part.__metadata__[0]):
            return part.__metadata__[0]
    return None


def validate_value(label: str, annotation: Any, value: Any) -> Any:
    """Validate `value` against `annotation` and return it as a built-in type. `label` names it in the error."""
    annotation = resolve_alias(annotation)
    arguments = get_args(annotation)
    if value is None and type(None) in arguments:
        return None
    if annotation is bool:
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{label} must be True or False; got {value!r}.")
        return bool(value)
    if get_origin(annotation) is Literal and not (isinstance(value, str) and value in arguments):
        raise InputError(f"{label} must be one of {', '.join(map(repr, arguments))}; got {value!r}.")
    validator = get_validator(annotation)
    if validator and get_origin(annotation) is tuple:
        with contextlib.suppress(InputError):
            if isinstance(value, list | tuple):
                return tuple(validator(label, item) for item in value)
        plural = re.sub("an? (finite )?(number|integer)", r"\2s", str(validator))
        raise InputError(f"{label} must be a list of {plural}; got {value!r}.")
    return validator(label, value) if validator else value


def get_field_types(cls: Any) -> dict[str, Any]:
    """Return the annotations of the dataclass `cls`, without the fields `name` and `parent` that Flax adds."""
    return {field.name: field.type for field in dataclasses.fields(cls) if field.name not in ("name", "parent")}


def validate_fields(kind: str, name: str, types: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Validate the `options` of the component `name` against the annotations in `types`, and return them."""
    check_options(kind, name, options, types)
    owner = f"the {kind} {name!r}"
    return {key: validate_value(f"The option {key!r} of {owner}", types[key], options[key]) for key in options}


def get_option_parameters(
    function: Callable[..., Any], n_inputs: int, option_names: Iterable[str]
) -> dict[str, inspect.Parameter]:
    """Return the parameters after the first `n_inputs`. With `**kwargs`, each of `option_names` is included."""
    candidates = list(get_parameters(function).values())[n_inputs:]
    named = {p.name: p for p in candidates if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    return {name: p for p in candidates if p.kind is p.VAR_KEYWORD for name in option_names} | named


def check_required(component: str, accepted: Mapping[str, inspect.Parameter], options: Mapping[str, Any]) -> None:
    for name, parameter in accepted.items():
        if parameter.default is parameter.empty and name not in options:
            raise InputError(f"{component} needs the option {name!r}, as in {{'name': {component!r}, {name!r}: ...}}.")


def check_below_nyquist(label: str, frequency: float, sfreq: float) -> None:
    if frequency >= sfreq / 2:
        raise InputError(f"{label} must be below {sfreq / 2:g} Hz, half the sampling rate; got {frequency:g}.")


def to_samples(label: str, seconds: float, sfreq: float, n_times: int, minimum: int = 1) -> int:
    """Convert `seconds` to a sample count, which must be from `minimum` to `n_times`."""
    samples = round(min(seconds * sfreq, n_times + 1))
    if samples > n_times:
        raise InputError(f"{label} is {seconds:g} s, longer than the trial's {n_times / sfreq:g} s. Shorten it.")
    if samples < minimum:
        raise InputError(f"{label} is {seconds:g} s; at {sfreq:g} Hz it must be at least {minimum / sfreq:g} s.")
    return samples


def to_hashable(value: Any) -> Any:
    """Convert lists to tuples and mappings to frozen dicts, so that `value` can be a static argument of `jit`."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return _FrozenDict({name: to_hashable(item) for name, item in value.items()})
    return tuple(to_hashable(item) for item in value) if isinstance(value, list | tuple) else value


class _FrozenDict(dict):
    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def _parse_ranges(label: str, value: Any) -> tuple[tuple[float, float], ...]:
    try:
        ranges = np.array(value, float).reshape(len(value), 2)
    except (TypeError, ValueError):
        ranges = np.empty((0, 2))
    if not (len(ranges) and np.all((ranges[:, 0] >= 0) & (ranges[:, 0] < ranges[:, 1]) & (ranges[:, 1] < np.inf))):
        raise InputError(f"{label} must be a list of pairs [start, end] with 0 <= start < end; got {value!r}.")
    return tuple((start, end) for start, end in ranges.tolist())


type Ranges = Annotated[Sequence[Sequence[float]], _parse_ranges]
