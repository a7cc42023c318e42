"""Import the user's code by name, reload it after an edit, and fingerprint it."""

import contextlib
import hashlib
import importlib
import inspect
import sys
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from eegjax.core.errors import InputError, make_name_error
from eegjax.core.object_digests import hash_code, hash_object, is_class_or_estimator

_FILE_MODULE_PREFIX = "eegjax_user_"
_OBJECT_PREFIX = "<python>:"
_loaded_modules: dict[str, tuple[str, ModuleType]] = {}
"""The source digest and the module, by resolved path or module name."""
_load_lock = threading.RLock()
_pinned_sources: list[set[str]] = []
_registered_objects: dict[str, Any] = {}
"""Objects that cannot be imported, by the name that `register_code` generated."""


def is_user_code(name: object) -> bool:
    """Return whether `name` has the form `package.module:attribute` or `file.py:attribute`."""
    return isinstance(name, str) and ":" in name


def is_code(value: object) -> bool:
    """Return whether `value` is a function, a class or an estimator, which `register_code` accepts."""
    return callable(value) or is_class_or_estimator(value)


def is_named_object(name: object) -> bool:
    """Return whether `register_code` generated `name` for an object that cannot be imported."""
    return isinstance(name, str) and name.startswith(_OBJECT_PREFIX)


def register_code(code: Any) -> str:
    """Return the import path of `code`, or else register it for `import_user_code` under a name with its digest.

    The digest is equal in every process, so a study that received the object can be resumed with an equal object.
    """
    module, name = getattr(code, "__module__", ""), getattr(code, "__name__", type(code).__name__)
    with contextlib.suppress(InputError):
        is_importable = module in sys.modules and not module.startswith(_FILE_MODULE_PREFIX)
        if is_importable and import_user_code(f"{module}:{name}") is code:
            return f"{module}:{name}"
    generated_name = f"{_OBJECT_PREFIX}{name.strip('<>')}-{hash_object(code)[:10]}"
    _registered_objects[generated_name] = code
    return generated_name


def import_user_code(name: str) -> Any:
    """Import `package.module:attribute` or `path/to/file.py:attribute`. An edited file is executed again."""
    if is_named_object(name):
        if name not in _registered_objects:
            raise InputError(
                f"{name} refers to a Python object that is not registered in this process. Pass the object again, or "
                "name your code as 'file.py:attribute'."
            )
        return _registered_objects[name]
    source, _, attribute = name.rpartition(":")
    try:
        module = _load_module(source)[1]
    except Exception as error:  # User code may raise any exception.
        raise InputError(f"Cannot import {source!r}, named in {name!r}: {error}") from error
    if not hasattr(module, attribute):
        raise make_name_error(f"name in {source}:", attribute, (n for n in vars(module) if not n.startswith("_")))
    value = getattr(module, attribute)
    if defining_module := _find_defining_module(value, module):
        return getattr(_load_module(defining_module)[1], getattr(value, "__name__", ""), value)
    return value


def compute_code_digests(specs: Any) -> dict[str, str]:
    """Compute digests by file or module for the user code in `specs`: specs or callables, nested in containers.

    A digest covers the named module and, for a re-exported name, the defining module, but not their imports. Code
    without a source file, as in a notebook, is keyed by its name.
    """
    if isinstance(specs, Mapping | list | tuple):
        parts = specs.values() if isinstance(specs, Mapping) else specs
        return {name: digest for part in parts for name, digest in compute_code_digests(part).items()}
    if inspect.isfunction(specs):
        return {f"{specs.__module__}:{specs.__qualname__}": hash_code(specs)}
    if not is_user_code(specs) or specs.startswith(("eegjax.", _OBJECT_PREFIX)):
        return {}
    try:
        value, source = import_user_code(specs), specs.rpartition(":")[0]
    except InputError:  # Any string with a colon, or an invalid name, which building the component reports.
        return {}
    digest, module = _load_module(source)
    if not digest:
        return {specs: hash_code(value)}
    defining_module = _find_defining_module(value, module)
    return {source: digest} | ({defining_module: _load_module(defining_module)[0]} if defining_module else {})


@contextlib.contextmanager
def pin_user_code() -> Iterator[None]:
    """Load each source file at most once in this context, so that an edit cannot change a running study."""
    with _load_lock:
        _pinned_sources.append(_pinned_sources[0] if _pinned_sources else set())
    try:
        yield
    finally:
        with _load_lock:
            _pinned_sources.pop()


def _load_module(source: str) -> tuple[str, ModuleType]:
    """Return the source digest and the module. The digest is empty if the module has no source file."""
    is_file = source.endswith(".py")
    key = str(Path(source).resolve()) if is_file else source
    with _load_lock:
        if _pinned_sources and key in _pinned_sources[0]:
            return _loaded_modules[key]
        imported = None if is_file else importlib.import_module(source)
        path = key if is_file else getattr(imported, "__file__", None) or ""
        if imported and (source == "__main__" or not path.endswith(".py") or not Path(path).is_file()):
            return "", imported
        text = Path(path).read_bytes()
        digest = hashlib.sha256(text).hexdigest()[:16]
        if imported and (key not in _loaded_modules or _loaded_modules[key][1] is not imported):
            _loaded_modules[key] = digest, imported
        elif key not in _loaded_modules or _loaded_modules[key][0] != digest:
            module = imported or ModuleType(f"{_FILE_MODULE_PREFIX}{Path(path).stem}")
            module.__file__ = path
            sys.modules[module.__name__] = module  # Dataclasses, including Flax modules, look up their module here.
            # Bypass the import system, whose bytecode cache misses an edit of equal length within a second.
            exec(compile(text, path, "exec", dont_inherit=True), vars(module))
            _loaded_modules[key] = digest, module
        if _pinned_sources:
            _pinned_sources[0].add(key)
        return _loaded_modules[key]


def _find_defining_module(value: Any, module: ModuleType) -> str | None:
    """Return the module that defines `value`, if that is another module of the same user package."""
    name, package = getattr(value, "__module__", None) or "", module.__name__.partition(".")[0]
    return name if name != module.__name__ and name.partition(".")[0] == package != "eegjax" else None
