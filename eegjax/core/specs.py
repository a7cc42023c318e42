"""Component specs: a network, augmentation, transform or generator is a name plus keyword options."""

from collections.abc import Iterable, Mapping
from typing import Any

from eegjax.core.errors import InputError, make_name_error
from eegjax.core.object_digests import is_class_or_estimator
from eegjax.core.user_code import register_code

type Spec = str | Mapping[str, Any]
"""`"eegnet"`, or `{"name": "eegnet", "dropout": 0.5}`."""


def parse_spec(kind: str, spec: Spec) -> tuple[str, dict[str, Any]]:
    if isinstance(spec, str):
        return spec, {}
    if is_class_or_estimator(spec):
        return register_code(spec), {}
    if not isinstance(spec, Mapping) or "name" not in spec:
        raise InputError(f"Each {kind} spec must be a name, or a dict with a 'name' key; got {spec!r}.")
    name = register_code(spec["name"]) if is_class_or_estimator(spec["name"]) else spec["name"]
    return name, {key: value for key, value in spec.items() if key != "name"}


def format_spec(spec: Spec) -> str:
    """Format `spec` as `name(option=value)`."""
    name, options = parse_spec("component", spec)
    return f"{name}({', '.join(f'{key}={value}' for key, value in options.items())})" if options else name


def to_spec_list(specs: Any) -> list[Any]:
    """Convert None, one spec or an iterable of specs to a list."""
    if specs is None:
        return []
    if isinstance(specs, str | Mapping) or not isinstance(specs, Iterable):
        return [specs]
    return list(specs)


def check_options(kind: str, name: str, options: Iterable[str], allowed: Iterable[str]) -> None:
    """Raise `InputError` if a name in `options` is not in `allowed`."""
    allowed_names = set(allowed)
    for option in options:
        if option not in allowed_names:
            raise make_name_error(f"option of the {kind} {name!r}:", option, allowed_names)
