"""Versioned JSON files, and states of JSON-compatible values and arrays stored without pickle."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.core.atomic import write_atomically, write_text
from eegjax.core.digests import compute_digest, to_json_compatible
from eegjax.core.errors import InputError, NewerFormatError

type State = dict[str, Any]
"""Nested dicts and lists of None, bool, int, float, str and NumPy arrays. Tuples are loaded as lists."""
FORMAT_VERSION = 2
MAX_STATE_BYTES = 16 * 2**30
_ARRAY_KEY = "__array__"
_DIGEST_KEY = "arrays_digest"


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write `content` with the format version."""
    versioned = {"format_version": FORMAT_VERSION, **content}
    write_text(path, json.dumps(versioned, indent=1, ensure_ascii=False, default=to_json_compatible) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    """Read a file that `write_json` wrote. Raise `NewerFormatError` for a newer format version."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is corrupt or is not an eegjax file: {error}") from error
    version = content.pop("format_version", None) if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path} is not an eegjax file: format_version must be an integer; got {version!r}.")
    if version > FORMAT_VERSION:
        raise NewerFormatError(f"{path} has format version {version}; the maximum is {FORMAT_VERSION}. Upgrade eegjax.")
    return content


def save_state(directory: Path, state: State, name: str) -> None:
    """Write `directory` atomically: the arrays to `arrays.npz`, the other values and a digest to `<name>.json`."""
    arrays: dict[str, Any] = {}

    def extract_arrays(node: Any) -> Any:
        if isinstance(node, Mapping):
            return {key: extract_arrays(value) for key, value in node.items()}
        if isinstance(node, list | tuple):
            return [extract_arrays(value) for value in node]
        if hasattr(node, "__array__") and not isinstance(node, np.generic):
            key = f"a{len(arrays)}"
            arrays[key] = np.asarray(node)
            return {_ARRAY_KEY: key}
        return node

    with write_atomically(directory) as temporary:
        write_json(temporary / f"{name}.json", extract_arrays(state) | {_DIGEST_KEY: compute_digest(arrays)})
        np.savez(temporary / "arrays.npz", allow_pickle=False, **arrays)


def has_state(directory: Path, name: str) -> bool:
    """Return whether `save_state` completed. On a mounted bucket, a killed writer can leave a partial directory."""
    return (directory / f"{name}.json").exists()


def has_only_state_arrays(directory: Path) -> bool:
    """Return whether `directory` has only the arrays of a state, as after a killed write on a mounted bucket."""
    try:
        with zipfile.ZipFile(directory / "arrays.npz") as arrays:
            has_state_keys = arrays.namelist() == [f"a{number}.npy" for number in range(len(arrays.namelist()))]
    except (OSError, zipfile.BadZipFile):
        return False
    return has_state_keys and len(list(directory.iterdir())) == 1


def load_state(directory: Path, name: str) -> State:
    """Load a state that `save_state` wrote. If it has no digest (older releases), only array names are checked."""
    content = read_json(directory / f"{name}.json")
    digest = content.pop(_DIGEST_KEY, None)
    loaded: dict[str, np.ndarray] = {}
    try:
        with np.load(directory / "arrays.npz", allow_pickle=False) as arrays:
            if sum(entry.file_size for entry in arrays.zip.infolist()) > MAX_STATE_BYTES:
                raise ValueError(f"its uncompressed size exceeds {MAX_STATE_BYTES >> 30} GiB")

            def insert_arrays(node: Any) -> Any:
                if isinstance(node, dict) and _ARRAY_KEY in node:
                    return loaded.setdefault(node[_ARRAY_KEY], arrays[node[_ARRAY_KEY]])
                if isinstance(node, dict):
                    return {key: insert_arrays(value) for key, value in node.items()}
                return [insert_arrays(value) for value in node] if isinstance(node, list) else node

            state, is_complete = insert_arrays(content), loaded.keys() == set(arrays.files)
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{directory / 'arrays.npz'} is missing or corrupt: {error}") from error
    if not is_complete or digest not in (None, compute_digest(loaded)):
        raise InputError(f"{directory} is corrupt: its arrays.npz was not saved with this {name}.json.")
    return state
