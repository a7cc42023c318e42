"""Digests of in-memory objects that are equal in every process.

joblib does the hashing, except of code. `joblib.hash` pickles a function by name, so it misses an edit and fails on a
lambda. cloudpickle includes the file name and line numbers, which a notebook changes at every start.
"""

import hashlib
import inspect
import re
import sys
from typing import Any

_IGNORED_CLASS_ATTRIBUTES = ("__firstlineno__", "__doc__")


def is_class_or_estimator(value: object) -> bool:
    """Return whether `value` is a class, or has the `fit` and `get_params` methods of scikit-learn."""
    return isinstance(value, type) or (hasattr(value, "fit") and hasattr(value, "get_params"))


def hash_code(code: Any) -> str:
    """Hash the bytecode, constants and defaults of a function or class, without file names or line numbers."""

    def normalize(item: Any) -> Any:
        item = inspect.unwrap(item) if inspect.isfunction(item) else item
        if inspect.isfunction(item):
            return normalize([item.__code__, item.__defaults__, *(item.__kwdefaults__ or {}).items()])
        if inspect.iscode(item):
            return item.co_code, item.co_names, normalize(item.co_consts)
        if isinstance(item, list | tuple):
            return [normalize(element) for element in item]
        if isinstance(item, frozenset):
            return sorted(map(repr, item))
        return item if isinstance(item, str | bytes | int | float) else None

    if isinstance(code, type):
        code = [member for name, member in vars(code).items() if name not in _IGNORED_CLASS_ATTRIBUTES]
    return hashlib.sha256(repr(normalize(code)).encode()).hexdigest()[:16]


def hash_object(value: Any) -> str:
    """Hash `value` recursively. Code is hashed by `hash_code`, and an estimator without its fitted attributes."""
    from joblib.hashing import NumpyHasher

    class ObjectHasher(NumpyHasher):
        def reducer_override(self, item: Any) -> Any:
            state = _get_identifying_state(item)
            return NotImplemented if state is None else (dict, (), state)

        def save(self, item: Any) -> None:
            try:
                super().save(item)
            except Exception:  # An unpicklable object, such as a lock, may raise any exception.
                super().save(re.sub(r"0x[0-9a-fA-F]+", "", repr(item)))

    return ObjectHasher().hash(value)


def _get_identifying_state(item: Any) -> list[Any] | None:
    """Return the values to hash instead of the pickled `item`, or None to pickle it."""
    if isinstance(item, type):
        # An upgrade may change the methods of an installed class, and must not prevent resuming a study.
        is_installed = "site-packages" in (getattr(sys.modules.get(item.__module__), "__file__", None) or "")
        methods = [] if is_installed else list(filter(inspect.isfunction, vars(item).values()))
        return None if item is dict else [item.__qualname__, hash_code(methods)]
    if inspect.isfunction(item):
        closure = [cell.cell_contents for cell in item.__closure__ or ()]
        return [item.__qualname__, hash_code(item), closure, item.__defaults__, item.__kwdefaults__]
    if inspect.ismodule(item):
        return [item.__name__]
    if isinstance(item, frozenset):
        return [set(item)]  # joblib sorts a set, but not a frozenset.
    if hasattr(item, "__wrapped__"):
        return [item.__wrapped__]
    return [type(item), item.get_params(deep=False)] if is_class_or_estimator(item) else None
