"""The `augmentation` decorator, and the types of an augmentation's options."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from eegjax.augment.forks import check_fork_safety
from eegjax.core.errors import InputError
from eegjax.core.options import Number, get_parameters, get_validator, to_hashable, to_samples, validate_value
from eegjax.core.precision import use_full_precision

type Key = PRNGKeyArray
type Batch = Float[Array, "trials channels times"]
type Labels = Float[Array, "trials classes"]


@dataclass(frozen=True)
class TracedNumber(Number):
    """The validator of a strength option: 0 is the identity, and a new value causes no recompilation."""

    within_trial: bool = False


type Strength = Annotated[float | Array, TracedNumber(0)]
"""The type of an option of at least 0, where 0 is the identity. `trivial_augment` scales it."""
type SignedStrength = Annotated[float | Array, TracedNumber()]
type Rate = Annotated[float | Array, TracedNumber(0, 1)]
"""The type of a strength from 0 to 1."""
type Span = Annotated[float | Array, TracedNumber(0, within_trial=True)]
"""The type of a strength in seconds, at most the trial's length. The function must take `sfreq` too."""


def _validate_array(label: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value, np.float32)
    except (TypeError, ValueError):
        raise InputError(f"{label} must be an array of numbers; got a {type(value).__name__}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{label} must be finite; got NaN or infinity.")
    return array


type ArrayOption = Annotated[Any, _validate_array]
"""An array-valued option: traced like a strength, but never scaled."""

DATA_ARGS = ("key", "x", "y", "copy")
"""Arguments that are not options. `copy` is the index in `append_copies`, for functions that coordinate copies."""


def is_traced_option(parameter: inspect.Parameter) -> bool:
    return isinstance(get_validator(parameter.annotation), TracedNumber)


def is_array_option(parameter: inspect.Parameter) -> bool:
    return get_validator(parameter.annotation) is _validate_array


def validate_option(label: str, parameter: inspect.Parameter, value: Any) -> Any:
    value = validate_value(label, parameter.annotation, value)
    return value if is_array_option(parameter) else to_hashable(value)


def check_name_count(label: str, names: Sequence[str], count: int) -> None:
    if len(names) != count:
        raise InputError(f"{label} must hold {count} names; got {len(names)}.")


def augmentation[Function: Callable[..., Any]](function: Function) -> Function:
    """Decorate `function` to validate its options, compile it, and accept NumPy arrays and single trials.

    Options annotated as `Strength`, `Rate` or `Span` are traced, so a new value causes no recompilation. The others are
    static: under an outer `jit`, list them in `static_argnames`.

    Args:
        function: `f(key, x, *, options)` that returns `x`, or `f(key, x, y, *, options)` that returns both. It always
            receives a float32 batch `(trials, channels, times)`, and soft labels `(trials, classes)`.

    Returns:
        A function with the same name, signature and docstring, which raises `InputError` for a wrong shape or option.

    Examples:
        >>> import jax
        >>> from eegjax.augment import Strength, augmentation
        >>> @augmentation
        ... def offset(key, x, *, amount: Strength = 1.0):
        ...     return x + amount
        >>> offset(jax.random.key(0), [[1, 2]], amount=0.5).tolist()
        [[1.5, 2.5]]
        >>> offset(jax.random.key(0), [[1, 2]], amount=-1)
        Traceback (most recent call last):
        eegjax.core.errors.InputError: amount of offset must be a finite number of at least 0; got -1.
    """
    signature = inspect.signature(function)
    dynamic = [name for name, p in signature.parameters.items() if is_traced_option(p) or is_array_option(p)]
    static = [name for name in signature.parameters if name not in (*DATA_ARGS, *dynamic)]

    @use_full_precision()
    def apply_to_any_shape(key: Key, x: Array, y: Array | None = None, **options: Any) -> Any:
        batch = x.astype(jnp.float32).reshape(-1, *(1, *x.shape)[-2:])
        if y is None:
            return function(key, batch, **options).reshape(*x.shape[:-1], -1)
        batch, labels = function(key, batch, y.astype(jnp.float32).reshape(len(batch), -1), **options)
        return batch.reshape(*x.shape[:-1], -1), labels.reshape(y.shape)

    apply_to_any_shape.__name__ = function.__name__
    compiled = jax.jit(apply_to_any_shape, static_argnames=static)

    @functools.wraps(function)
    def call_with_validation(*args: Any, **kwargs: Any) -> Any:
        check_fork_safety()
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        data = _validate_data(function.__name__, bound.arguments)
        return compiled(**data, **_validate_options(function, bound.arguments, data["x"].shape[-1]))

    return cast(Function, call_with_validation)


def _validate_data(name: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    data = {item: arguments[item] for item in DATA_ARGS if item in arguments}
    if not hasattr(data["key"], "dtype") or np.shape(data["key"]) not in ((), (2,)):
        raise InputError(f"key of {name} must be one key, such as jax.random.key(0); got {data['key']!r:.40}.")
    for item in data.keys() & {"x", "y"}:
        if not isinstance(data[item], jax.Array):
            data[item] = np.asarray(data[item])
    x = data["x"]
    if not x.ndim or not x.size:
        raise InputError(f"x of {name} must be (trials, channels, times) or (channels, times); got shape {x.shape}.")
    if "y" in data and (not data["y"].ndim or data["y"].shape[:-1] != x.shape[:-2]):
        raise InputError(
            f"y of {name} must be soft labels (trials, classes), as from jax.nn.one_hot; "
            f"got shape {data['y'].shape} for x of shape {x.shape}."
        )
    return data


def _validate_options(function: Callable[..., Any], arguments: Mapping[str, Any], n_times: int) -> dict[str, Any]:
    name, durations = function.__name__, []
    options: dict[str, Any] = {}
    for option, parameter in get_parameters(function).items():
        if option in DATA_ARGS:
            continue
        value = arguments[option]
        if isinstance(value, jax.Array):
            if not is_traced_option(parameter) and not is_array_option(parameter):
                raise InputError(f"{option} of {name} must be static; got a jax.Array. List it in static_argnames.")
            options[option] = value
        else:
            options[option] = validate_option(f"{option} of {name}", parameter, value)
            if getattr(get_validator(parameter.annotation), "within_trial", False):
                durations.append(option)
    for option in durations:
        to_samples(f"{option} of {name}", options[option], options["sfreq"], n_times, minimum=0)
    return options
