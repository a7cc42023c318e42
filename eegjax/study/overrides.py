"""Assignment of config values by dotted path, for `--config.<path>=<value>` and for the search."""

import ast
from collections.abc import Mapping
from typing import Any

from eegjax.core.errors import InputError, make_name_error
from eegjax.core.options import get_field_types
from eegjax.core.specs import parse_spec
from eegjax.data import OPTION_TYPES
from eegjax.decoding import single
from eegjax.models import MODELS
from eegjax.study.config import AUTO, AUTO_READ_OPTIONS, SECTIONS, get_default_values, to_json_values

_KEYWORD_VALUES = {"true": True, "false": False, "none": None, "null": None}
_LIST_KEYS = ("preprocess", "augment", "train_sizes", "sizes", "frequencies")
_COMPONENT_KEYS = ("model", "generator")
_DATASET_KEYS = ("dataset", "dataset_options", "subjects", "sessions", "runs", "channels", "events", "tmin", "tmax")
"""The keys of `data` that are reset when `data.path` replaces the config's data set."""


def apply_flags(values: dict[str, Any], flags: Mapping[str, str]) -> None:
    """Apply `flags`, a mapping from `--config.*` path to text, to the resolved config `values` in place."""
    if values["data"]["dataset"] and "data.path" in flags and "data.dataset" not in flags:
        defaults = get_default_values()["data"]
        values["data"] |= {key: defaults[key] for key in _DATASET_KEYS}
    for path, text in flags.items():
        if path == "arms" and not text.lstrip().startswith("["):
            values["arms"] = _select_arms(values["arms"], _split_list(text))
            continue
        parent, key = _find_parent(values, path)
        if (parent is values or any(parent is values[name] for name in SECTIONS)) and key not in parent:
            raise make_name_error(f"config key in --config.{path}:", key, parent)
        if parent is values["data"]:
            parent[key] = parse_data_option(key, text)
        else:
            parent[key] = _parse_value(path, text, parent[key] if isinstance(parent, list) else parent.get(key))
        if path.startswith(("arms.", "arms[")) and key != "suits":
            arms, name = _find_parent(values, ".".join(_split_path(path)[:2]))
            arms[name] = _remove_suits(arms[name])
    values["model"] = _infer_model(values["model"])


def _infer_model(model: Any) -> Any:
    """Replace the model `single` by the default network if `model` sets one of that network's options."""
    network = get_default_values()["model"]
    is_unnamed = isinstance(model, dict) and model.get("name") == single.NAME
    return model | {"name": network} if is_unnamed and model.keys() & get_field_types(MODELS[network][0]) else model


def _remove_suits(arm: Any) -> Any:
    """Return `arm` without `suits`, so that an arm named by a flag runs for every paradigm."""
    return {key: value for key, value in arm.items() if key != "suits"} if isinstance(arm, dict) else arm


def parse_data_option(key: str, text: str) -> Any:
    """Parse the value of `--config.data.<key>=<text>`. Paths and names always remain strings."""
    types = {"path": str, **OPTION_TYPES}
    if key not in types:
        raise make_name_error(f"config key in --config.data.{key}:", key, types)
    if text in ("None", "") or (types[key] is not str and text.lower() == "none"):
        return None
    if text == AUTO and key in AUTO_READ_OPTIONS:
        return text
    if types[key] is str:
        is_literal = text.startswith(("{", "[")) and not key.endswith(("path", "pattern"))
        return _parse_literal(text) if is_literal else text
    return _parse_value(f"data.{key}", text, types[key]())


def set_path(values: dict[str, Any], path: str, value: Any) -> None:
    """Set the dotted `path` in `values`. A list entry is addressed by name or index, as in `augment.0.sigma`."""
    parent, key = _find_parent(values, path)
    parent[key] = value


def _split_list(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def _split_path(path: str) -> list[str]:
    return path.replace("[", ".").replace("]", "").split(".")


def _find_parent(values: dict[str, Any], path: str) -> tuple[Any, Any]:
    *parents, last = _split_path(path)
    node: Any = values
    for part in parents:
        key = _resolve_key(node, part, path)
        if isinstance(node, dict) and key not in node:
            if node is values:
                raise make_name_error(f"config key in {path}:", key, node)
            node[key] = {}
        if isinstance(node[key], str) and (isinstance(node, list) or key in (*_COMPONENT_KEYS, *_LIST_KEYS)):
            node[key] = {"name": node[key]}
        if node[key] is None:
            node[key] = {}
        if not isinstance(node[key], dict | list):
            raise InputError(f"Cannot set {path}: {part} must be a mapping or a list; got {node[key]!r}.")
        node = node[key]
    return node, _resolve_key(node, last, path)


def _resolve_key(node: Any, part: str, path: str) -> Any:
    if not isinstance(node, list):
        return part
    if part.isdecimal() and int(part) < len(node):
        return int(part)
    names = [str(item.get("name")) if isinstance(item, dict) else str(item) for item in node]
    if part not in names:
        raise make_name_error(f"entry in {path}:", part, names)
    return names.index(part)


def _parse_value(path: str, text: str, current: Any) -> Any:
    if path == "title":
        return text
    if path in ("protocol.test_on", "explain") and text != "None" and not text.lstrip().startswith("["):
        return _split_list(text)
    if path.rpartition(".")[2] in (*_LIST_KEYS, "kinds", "strengths") and not text.lstrip().startswith(("[", "(", "{")):
        return [] if text.lower() == "none" else list(map(_parse_literal, _split_list(text)))
    if isinstance(current, str) and text == "none":
        return text
    value = _parse_literal(text)
    if isinstance(current, bool):
        if value not in (True, False):
            raise InputError(f"--config.{path} must be True or False; got {text!r}.")
        return bool(value)
    if isinstance(current, int | float) and (isinstance(value, bool) or not isinstance(value, int | float | None)):
        raise InputError(f"--config.{path} must be a number; got {text!r}.")
    return float(value) if isinstance(current, float) and value is not None else value


def _parse_literal(text: str) -> Any:
    if text.lower() in _KEYWORD_VALUES:
        return _KEYWORD_VALUES[text.lower()]
    try:
        return to_json_values(ast.literal_eval(text))
    except (ValueError, SyntaxError, TypeError, RecursionError):
        return text


def _select_arms(arms: list[Any], names: list[str]) -> list[Any]:
    """Return the arms in `names`, each after its baseline. An unknown name is treated as an augmentation."""
    arms_by_name = {parse_spec("arm", arm)[0]: arm for arm in arms}
    selected: dict[str, Any] = {}

    def select_arm(name: str) -> None:
        arm = arms_by_name.get(name, name)
        baseline = parse_spec("arm", arm)[1].get("baseline", None if name == "none" else "none")
        if name not in selected:
            selected[name] = None
            if baseline is not None:
                select_arm(baseline)
            selected.pop(name)
            selected[name] = _remove_suits(arm)

    for name in names:
        select_arm(name)
    return list(selected.values())
