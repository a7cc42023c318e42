"""Validation and writing of the `--output` path, and CSV files without formula injection."""

import contextlib
import csv
import io
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from eegjax.core.atomic import remove_abandoned_temporaries, to_local_path, write_atomically, write_text
from eegjax.core.errors import InputError


def check_output(path: Path, kind: str, is_previous_output: Callable[[Path], bool], inputs: Iterable[Any] = ()) -> None:
    """Raise `InputError` if writing `path` with `write_output_file` would destroy a file. Call it before computing.

    A new or empty file, a pipe, a terminal and a previous output of the same command are allowed.

    Args:
        path: The output path. Symbolic links are resolved.
        kind: The output type for messages, such as "predictions".
        is_previous_output: Returns whether a file is an output of this type. `make_header_matcher` builds it for CSV.
        inputs: The paths that the command reads. Items that are not paths, such as None, are ignored.
    """
    if is_stream(to_local_path(path, "--output")):
        return
    target = Path(os.path.realpath(path))
    if os.path.lexists(target):
        if not target.is_file():
            file_type = "a directory" if target.is_dir() else "not a file"
            raise InputError(f"--output={path} is {file_type}. Use a file path.")
        input_paths = (Path(item).expanduser() for item in inputs if isinstance(item, str | os.PathLike))
        if any(item.exists() and item.samefile(target) for item in input_paths):
            raise InputError(f"--output={path} is the input itself. Use a new path.")
        if not os.access(target, os.R_OK | os.W_OK):
            raise InputError(f"--output={path} exists without read and write permission. Use a new path.")
        if target.stat().st_size and not is_previous_output(target):
            raise InputError(f"--output={path} contains something other than {kind}. Use a new path to keep it.")
    check_parent(path)


def check_parent(path: Path) -> None:
    """Raise `InputError` if the nearest existing ancestor of `path` is not a writable directory."""
    parent = next(directory for directory in Path(os.path.realpath(path)).parents if directory.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"Cannot make {path}: {parent} is not a writable directory.")


def make_header_matcher(header: str) -> Callable[[Path], bool]:
    """Return a predicate that tests whether a file starts with `header`, ignoring double quotes."""

    def has_header(path: Path) -> bool:
        with path.open("rb") as stream:
            return stream.read(4 * len(header)).replace(b'"', b"").startswith(header.encode())

    return has_header


def is_stream(path: Path) -> bool:
    """Return whether `path` must be written in place: a pipe, a terminal or the standard output of this process."""
    return path.is_fifo() or path.is_char_device() or is_stdout(path)


def is_stdout(path: Path) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(1))
    except OSError:
        return False


@contextlib.contextmanager
def write_output_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path as `write_atomically` does, but write through a link or pipe instead of replacing it."""
    if not is_stream(to_local_path(path)):
        remove_abandoned_temporaries(target := Path(os.path.realpath(path)))
        with write_atomically(target, path.name) as temporary:
            yield temporary
        return
    with tempfile.TemporaryDirectory() as directory:
        yield (temporary := Path(directory, path.name))
        sys.stdout.flush()
        # Reopening a redirected standard output would truncate it.
        with os.fdopen(os.dup(1), "wb") if is_stdout(path) else path.open("wb") as stream, temporary.open("rb") as file:
            shutil.copyfileobj(file, stream)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a CSV file atomically, escaping strings in `rows` that a spreadsheet would evaluate."""
    text = io.StringIO()
    cells = ([escape_formula(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows([header, *cells])
    write_text(path, text.getvalue())


def escape_formula(text: str) -> str:
    """Prefix `text` with an apostrophe if a spreadsheet would evaluate it as a formula. Numbers are unchanged."""
    is_number = re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text)
    return f"'{text}" if text.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) and not is_number else text
