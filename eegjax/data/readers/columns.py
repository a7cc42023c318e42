"""Blockwise parsing of table rows into arrays."""

import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data import limits
from eegjax.data.readers.table import MISSING, Table

_BLOCK_CELLS = 2**18
# Spreadsheets display and export 10:18:58.912 as 18:58.9.
TIME_OF_DAY = re.compile(r"(?:(\d{1,2}):|^(?=\d\d:\d\d[.,]\d+$))(\d\d):(\d\d(?:[.,]\d+)?)")


@dataclass
class Columns:
    """The parsed signal, time and text columns of a table."""

    signal: np.ndarray
    """(columns, rows), float32."""
    times: np.ndarray
    texts: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    """By column index: one integer code per row, and the text of each code."""
    is_truncated: bool = False

    def get_labels(self, column: int, rows: np.ndarray | int) -> np.ndarray:
        codes, labels = self.texts[column]
        return labels[codes[rows]]


def read_columns(table: Table, names: list[str], signals: list[int], time: int | None, texts: list[int]) -> Columns:
    """Read the columns `signals` as float32, `time` as float64 and `texts` as labels."""
    import pandas as pd

    n_rows = sum(1 for _ in table.read_lines())
    limits.check_shape("The table", (n_rows, table.width))
    columns = Columns(np.empty((len(signals), n_rows), np.float32), np.empty(0 if time is None else n_rows))
    codes = {column: np.empty(n_rows, np.int32) for column in texts}
    label_codes: dict[int, dict[str, int]] = {column: {} for column in texts}
    lines, n_read = _normalize_lines(table, columns), 0
    while block := list(itertools.islice(lines, max(1, _BLOCK_CELLS // table.width))):
        numbers = [number for number, _ in block]
        frame = pd.read_csv(
            io.StringIO("".join(line for _, line in block)),
            sep=_select_separator(table),
            decimal=table.decimal,
            header=None,
            names=range(table.width),
            usecols=[*signals, *texts, *([] if time is None else [time])],
            dtype=dict.fromkeys(texts, object),
            na_values={column: list(MISSING) for column in range(table.width) if column not in texts},
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            quoting=3,
        )
        rows = slice(n_read, n_read + len(block))
        for row, column in enumerate(signals):
            columns.signal[row, rows] = _parse_numbers(table, frame[column], numbers, names[column])
        if time is not None:
            parse = _parse_numbers if table.is_numeric(time) else _parse_times_of_day
            columns.times[rows] = parse(table, frame[time], numbers, names[time])
        for column in texts:
            block_codes, cells = pd.factorize(frame[column], use_na_sentinel=False)
            labels = [table.parse_label(_unescape_cell(table, cell)) if isinstance(cell, str) else "" for cell in cells]
            mapping = label_codes[column]
            codes[column][rows] = np.array([mapping.setdefault(label, len(mapping)) for label in labels])[block_codes]
        n_read += len(block)
    columns.signal, columns.times = columns.signal[:, :n_read], columns.times[:n_read]
    columns.texts = {i: (codes[i][:n_read], np.array(list(label_codes[i]), dtype=str)) for i in texts}
    return columns


def _select_separator(table: Table) -> str:
    """Return the separator for pandas: the table's delimiter if it is unambiguous, otherwise a control character."""
    occurs_in_cells = any(table.delimiter in cell for row in table.head for cell in row)
    is_unambiguous = table.delimiter not in (" ", table.decimal) and not occurs_in_cells
    return table.delimiter if is_unambiguous else "\x1f"


def _normalize_lines(table: Table, columns: Columns) -> Iterator[tuple[int, str]]:
    """Yield lines of exactly `table.width` unquoted cells. pandas would pad a short row and misalign its values."""
    separator = _select_separator(table)
    first_name = (table.header or [""])[0] or "\0"
    for number, line in table.read_lines():
        if line.count(separator) == table.width - 1 and line[-1] == "\n" and '"' not in line and first_name not in line:
            yield number, line
            continue
        cells = table.parse_row(number, line)
        if cells is None or (line[-1] != "\n" and _is_truncated_number(table, cells[-1])):
            columns.is_truncated = True
        elif cells != table.header:
            # Escape quoted delimiters as a control character; `_unescape_cell` restores them after parsing.
            yield number, separator.join(cell.replace(separator, "\x1e") for cell in cells) + "\n"


def _unescape_cell(table: Table, cell: str) -> str:
    return cell.replace("\x1e", table.delimiter).replace("\xa0", " ").strip()


def _is_truncated_number(table: Table, cell: str) -> bool:
    """Return whether `cell`, the last cell of the file, is a truncated number."""
    previous = [row[-1] for row in table.head]
    if not table.is_numeric(table.width - 1) or not all(previous):
        return False
    decimals = {len(text.partition(table.decimal)[2]) for text in previous}
    is_short = len(decimals) == 1 and len(cell.partition(table.decimal)[2]) < min(decimals)
    return is_short or not cell[-1:].isdigit()


def _parse_numbers(table: Table, cells: Any, lines: list[int], name: str) -> np.ndarray:
    if cells.dtype.kind in "fiu":
        return cells.to_numpy(np.float64)
    texts = (_unescape_cell(table, cell) if isinstance(cell, str) else cell for cell in cells.tolist())
    values = [table.parse_cell(t, n, name) if isinstance(t, str) else t for t, n in zip(texts, lines, strict=True)]
    return np.array(values, float)


def _parse_times_of_day(table: Table, cells: Any, lines: list[int], name: str) -> np.ndarray:
    seconds = np.empty(len(cells))
    for row, cell in enumerate(cells.tolist()):
        if not (match := TIME_OF_DAY.search(str(cell))):
            raise InputError(f"Line {lines[row]}, column {name!r}: expected hh:mm:ss; got {str(cell)[:40]!r}.")
        seconds[row] = 3600 * int(match[1] or 0) + 60 * int(match[2]) + float(match[3].replace(",", "."))
    return seconds
