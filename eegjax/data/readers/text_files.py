"""Decoding of text files and iteration over their lines."""

import codecs
import itertools
import json
import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from eegjax.core.errors import InputError
from eegjax.data import limits
from eegjax.data.readers.headers import read_first_bytes

AXES_HINT = "Each row must be one sample. If each row is a channel, set --config.data.axes=channels,times."
BLANK_CHARACTERS = ' \t\r\n,;|"\x1a\0\xa0\ufeff'
# A spreadsheet's #REF! or #### in the first column is a corrupt row; skipping it would shift all later samples.
COMMENT = re.compile(r"%|#(?![A-Z/0]+[!?]|N/A|#+[,;\t])")
_MAX_LINES_PER_CELL = 32
_CELL_START = re.compile(r'(^|[,;\t|]) *"([^"]|"")*$')
_CELL_END = re.compile(r'([^"]|"")*" *([,;\t|]|$)')
_WINDOWS_1252_HANDLER = "eegjax-windows-1252"


def _decode_windows_1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_WINDOWS_1252_HANDLER, _decode_windows_1252)


class NotATableError(InputError):
    """The file has no rows of numbers."""


def detect_encoding(path: Path, encoding: str | None) -> str:
    """Return UTF-16, UTF-32 or UTF-8 with a BOM if the first bytes indicate it, otherwise `encoding` or UTF-8."""
    limits.check_count("bytes", path.stat().st_size, limits.MAX_TEXT_BYTES)
    start = read_first_bytes(path, 4096)
    detected = json.detect_encoding(start)  # Uses only the BOM and the positions of NUL bytes, not JSON syntax.
    is_declared = encoding or detected in ("utf-8-sig", "utf-16", "utf-32")
    if not is_declared and re.search(r"[\x00-\x08\x0e-\x19]", start.decode(detected, "replace").rstrip("\0")):
        kind = "a workbook or an archive; export the sheet as CSV" if start[:2] in (b"PK", b"\xd0\xcf") else "binary"
        raise NotATableError(f"The file is not text: it is {kind}.")
    return encoding if encoding and detected == "utf-8" else detected


def is_valid_utf8(path: Path) -> bool:
    """Return whether the file at `path` is valid UTF-8, except for a truncated last character."""
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    with path.open("rb") as stream:
        texts = map(decoder.decode, iter(lambda: stream.read(2**20), b""))
        return all(text.isascii() or not re.search(r"[\udc80-\udcff]", text) for text in texts)


def open_text(path: Path, encoding: str) -> TextIO:
    """Open `path` as text without raising decoding errors, so that a truncated character affects only its line."""
    # Legacy editors mix UTF-8 and Windows-1252 in one file, and both forms of a label must decode to the same string.
    if encoding in ("utf-8", "cp1252"):
        return path.open(encoding="utf-8", errors=_WINDOWS_1252_HANDLER)
    return path.open(encoding=encoding, errors="replace")


def read_text_file(path: Path, encoding: str | None = None) -> str:
    with open_text(path, detect_encoding(path, encoding)) as stream:
        return stream.read()


def read_numbered_lines(
    path: Path, encoding: str, skip_comments: bool = False, max_length: int | None = None
) -> Iterator[tuple[int, str]]:
    """Yield the 1-based number and the text of each non-blank line of `path`."""
    max_length = max_length or limits.MAX_LINE_CHARACTERS
    with open_text(path, encoding) as stream:
        for number, line in _join_multiline_cells(enumerate(iter(lambda: stream.readline(max_length), ""), start=1)):
            if len(line) >= max_length:
                raise InputError(f"Line {number} exceeds the limit of {max_length:,} characters. {AXES_HINT}")
            if line.strip(BLANK_CHARACTERS) and not (skip_comments and COMMENT.match(line)):
                yield number, line.rstrip("\x1a\0")


def _join_multiline_cells(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Yield `lines` with each line break inside a quoted cell replaced by a space. Unclosed quotes join no lines."""
    lookahead: deque[tuple[int, str]] = deque()
    while item := lookahead.popleft() if lookahead else next(lines, None):
        number, line = item
        while '"' in line and line.count('"') % 2 and _CELL_START.search(line) and not COMMENT.match(line):
            lookahead.extend(itertools.islice(lines, _MAX_LINES_PER_CELL - len(lookahead)))
            last = next((index for index, (_, text) in enumerate(lookahead) if '"' in text.replace('""', "")), None)
            if last is None or not _CELL_END.match(lookahead[last][1]):
                break
            for _ in range(last + 1):
                line = f"{line.rstrip()} {lookahead.popleft()[1]}"
        yield number, line
