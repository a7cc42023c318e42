"""The directory of a saved model: `model.json` and `arrays.npz`."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from eegjax.core.atomic import remove_abandoned_temporaries, to_local_path
from eegjax.core.errors import InputError
from eegjax.core.outputs import check_parent
from eegjax.core.serialization import State, has_only_state_arrays, load_state, read_json, save_state
from eegjax.core.user_code import is_user_code

_FILES = {"model.json", "arrays.npz"}
_DECODER_KINDS = dict.fromkeys(("network", "classical", "auto"), "decoder")


def save_model(directory: Path, state: State) -> None:
    directory = to_local_path(directory)
    remove_abandoned_temporaries(target := Path(os.path.realpath(directory)))
    check_destination(directory, _DECODER_KINDS.get(state["kind"], str(state["kind"])), None)
    save_state(target, state, "model")


def _read_model_kind(directory: Path) -> str | None:
    """Return the kind of model in `directory`, or None if saving there overwrites nothing."""
    if directory.exists() and not (directory.is_dir() and {path.name for path in directory.iterdir()} <= _FILES):
        raise InputError(f"{directory} exists and holds something other than a saved model. Choose a new directory.")
    if not directory.exists() or not any(directory.iterdir()) or has_only_state_arrays(directory):
        return None
    with contextlib.suppress(InputError):
        if isinstance(kind := read_json(directory / "model.json").get("kind"), str):
            return _DECODER_KINDS.get(kind, kind)
    return "corrupt model, or one from another program or a later release"


def check_destination(directory: Path, kind: str, source: Path | None) -> None:
    """Raise `InputError` if saving a model of `kind` in `directory` would lose data. Also call it before a long fit."""
    if (stored := _read_model_kind(directory)) not in (None, kind):
        raise InputError(f"{directory} holds a {stored}, which saving a {kind} would replace. Choose a new directory.")
    check_parent(directory)
    if source is not None and directory.resolve().is_relative_to(source.resolve()):
        raise InputError(f"The output {directory} must be outside the input {source}, or is taken for a recording.")


def load_model(directory: Path, trust_code: bool) -> State:
    directory = to_local_path(directory.parent if directory.name == "model.json" else directory)
    if not (directory / "model.json").is_file():
        files = [*directory.glob("models/*/model.json"), *directory.glob("*/model.json")]
        nested = sorted(str(file.parent) for file in files)
        hint = f" Pick one of the models in it: {', '.join(nested[:12])}." if nested else ""
        raise InputError(f"{directory} is not a saved model: it has no model.json.{hint}")
    state = load_state(directory, "model")
    if not isinstance(state.get("reading", {}), dict):
        raise InputError(f"The model.json in {directory} is corrupt: reading must be a map; got {state['reading']!r}.")
    if not trust_code and (name := next(_find_code_references(state), None)):
        raise InputError(
            f"The model in {directory} runs the code {name!r}. If you trust it, add --trust_code (trust_code=True)."
        )
    return state


def _find_code_references(node: Any, key: str = "") -> Iterator[str]:
    """Yield the references to user code. Only the keys `model` and `name` are imported; elsewhere a colon is text."""
    if isinstance(node, dict):
        for inner_key, value in node.items():
            if inner_key not in ("reading", "details", "frequencies", "positions"):
                yield from _find_code_references(value, inner_key)
    elif isinstance(node, list):
        for value in node:
            yield from _find_code_references(value, key)
    elif key in ("model", "name") and is_user_code(node):
        yield node
