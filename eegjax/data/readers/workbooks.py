"""Reading of event tables in Excel workbooks, by conversion to delimited text."""

import contextlib
import csv
import datetime
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from eegjax.core.errors import InputError
from eegjax.data import limits
from eegjax.data.options import ReadOptions
from eegjax.data.readers.table import Table, open_table

_MAX_UNPACKED_BYTES = 2**29


@contextlib.contextmanager
def open_event_table(file: Path, options: ReadOptions) -> Iterator[Table]:
    """Yield the table in the text `file`, or in the first non-empty sheet if `file` is a workbook."""
    if file.suffix.lower() != ".xlsx":
        yield open_table(file, options)
        return
    with tempfile.TemporaryDirectory() as directory:
        with Path(directory, "sheet.csv").open("w", encoding="utf-8", newline="") as stream:
            csv.writer(stream, delimiter="\t", lineterminator="\n").writerows(_read_rows(file))
        yield open_table(Path(directory, "sheet.csv"), ReadOptions())


def _read_rows(file: Path) -> list[list[str]]:
    import openpyxl

    if not zipfile.is_zipfile(file):
        raise InputError("The file is empty, truncated or not an Excel workbook: expected a ZIP archive.")
    with zipfile.ZipFile(file) as archive:
        limits.check_count("bytes when unpacked", sum(m.file_size for m in archive.infolist()), _MAX_UNPACKED_BYTES)
    with contextlib.closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            formatted = (list(map(_format_cell, row)) for row in sheet.iter_rows(values_only=True))
            if rows := [cells for cells in formatted if any(cells)]:
                width = max(index + 1 for row in rows for index, cell in enumerate(row) if cell)
                first = min(index for row in rows for index, cell in enumerate(row) if cell)
                return [[*row, *[""] * width][first:width] for row in rows]
    raise InputError("The workbook is empty: at least one sheet must contain a value.")


def _format_cell(value: Any) -> str:
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    return "" if value is None else " ".join(str(value).split())
