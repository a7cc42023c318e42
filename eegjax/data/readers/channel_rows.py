"""Transposition of text with one row per channel, so that the table reader applies to it."""

import contextlib
import itertools
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from eegjax.core.errors import InputError, OptionError
from eegjax.data import limits
from eegjax.data.options import ReadOptions
from eegjax.data.readers.column_roles import is_time_name
from eegjax.data.readers.table import MIN_SAMPLES, detect_delimiter
from eegjax.data.readers.text_files import COMMENT, NotATableError, detect_encoding, read_numbered_lines

_DELIMITER_SAMPLE_LENGTH = 2000


def has_channel_rows(options: ReadOptions) -> bool:
    if options.axes and set(options.axes) != {"channels", "times"}:
        raise OptionError(f"axes must be times,channels or channels,times for text; got {options.axes}.", "axes")
    return options.axes == ("channels", "times")


def _iterate_cells(line: str, delimiter: str) -> Iterator[str]:
    """Yield the cells of `line` lazily, because a list of them would take many times the memory of the text."""
    separator = re.escape(delimiter)
    pattern = r'("[^"]*"|\S+)' if delimiter == " " else rf'(?:^|{separator})( *"[^"]*" *|[^{separator}\n]*)'
    return (match[1] for match in re.finditer(pattern, line))


def read_channel_rows(path: Path, options: ReadOptions) -> tuple[str, list[tuple[int, str]], str]:
    """Return the preamble, the channel rows with their line numbers, and the delimiter."""
    lines = []
    for item in read_numbered_lines(path, detect_encoding(path, options.encoding), max_length=limits.MAX_TEXT_BYTES):
        lines.append(item)
        if len(lines) > limits.MAX_CHANNELS:
            raise OptionError(f"axes=channels,times allows at most {len(lines) - 1:,} rows; got more.", "axes")
    delimiter = detect_delimiter([line[:_DELIMITER_SAMPLE_LENGTH] for _, line in lines[len(lines) // 2 :]] or [""])

    def has_samples(line: str) -> bool:
        nonempty = (cell for cell in _iterate_cells(line, delimiter) if cell.strip())
        return not COMMENT.match(line) and any(itertools.islice(nonempty, MIN_SAMPLES, None))

    if (first := next((index for index, (_, line) in enumerate(lines) if has_samples(line)), None)) is None:
        raise NotATableError(f"axes=channels,times requires a row with over {MIN_SAMPLES} samples; got none.")
    preamble = "".join(f"# {line.strip()}\n" for _, line in lines[:first])
    first += _is_index_header(list(itertools.islice(_iterate_cells(lines[first][1], delimiter), MIN_SAMPLES)))
    return preamble, [(number, line) for number, line in lines[first:] if not COMMENT.match(line)], delimiter


def _is_index_header(cells: list[str]) -> bool:
    """Return whether `cells` is a header that only numbers the columns, such as "channel,0,1,2" or "V1,V2,V3"."""
    numbers = [int(match[1]) for cell in cells[1:] if (match := re.fullmatch(r'[^\d-]*(\d{1,9})[" ]*', cell))]
    is_consecutive = len(numbers) == len(cells) - 1 and all(b == a + 1 for a, b in itertools.pairwise(numbers))
    return is_consecutive and not is_time_name(cells[0])


@contextlib.contextmanager
def transpose_file(path: Path, options: ReadOptions) -> Iterator[Path]:
    """Yield the path of a temporary UTF-8 copy of `path` with one row per sample."""
    preamble, rows, delimiter = read_channel_rows(path, options)
    with tempfile.TemporaryDirectory() as directory:
        copy = Path(directory) / path.name
        with copy.open("w", encoding="utf-8-sig") as stream:
            stream.write(preamble)
            for cells in itertools.zip_longest(*(_iterate_cells(line, delimiter) for _, line in rows)):
                if None not in cells:
                    stream.write(("\t" if delimiter == " " else delimiter).join(cells) + "\n")
                elif any(cell and cell.strip() for cell in cells):
                    raise InputError(f"Line {rows[cells.index(None)][0]} has fewer samples than the other channels.")
        try:
            yield copy
        except InputError as error:
            error.args = (f"After transposing for axes=channels,times: {error}",)
            raise
