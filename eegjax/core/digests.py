"""Canonical JSON, content digests and safe directory names."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.core.errors import InputError


def to_canonical_json(content: Any) -> str:
    """Serialize `content` with sorted keys, so that equal content gives equal JSON."""
    return json.dumps(content, sort_keys=True, default=to_json_compatible)


def compute_digest(content: Any) -> str:
    """Compute a 16-character digest of JSON-compatible values and arrays."""

    def encode_node(node: Any) -> Any:
        if isinstance(node, np.ndarray):
            return [str(node.dtype), node.shape, hashlib.sha256(np.ascontiguousarray(node).tobytes()).hexdigest()]
        return to_json_compatible(node)

    return hashlib.sha256(json.dumps(content, sort_keys=True, default=encode_node).encode()).hexdigest()[:16]


def sanitize_name(text: str) -> str:
    """Convert `text` to a valid directory name. An altered name gets a digest suffix, which prevents collisions."""
    sanitized = re.sub(r"[^A-Za-z0-9_.=+-]+|--+", "_", text).strip("._-")[:48]
    return sanitized if sanitized == text and sanitized else f"{sanitized}~{compute_digest(text)[:6]}"


def to_json_compatible(node: Any) -> Any:
    if isinstance(node, np.generic | np.ndarray):
        return node.tolist()
    if isinstance(node, Path):
        return str(node)
    raise InputError(f"{node!r} cannot be stored as JSON. Refer to custom code as 'file.py:attribute' instead.")
