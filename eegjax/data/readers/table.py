"""Layout detection for delimited text: delimiter, decimal mark, preamble, header and rows of varying length."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from eegjax.core.errors import InputError
from eegjax.data.names import to_text
from eegjax.data.options import ReadOptions, normalize_unit
from eegjax.data.readers import text_files
from eegjax.data.readers.text_files import BLANK_CHARACTERS, COMMENT, NotATableError, read_numbered_lines
from eegjax.data.recording import Note

MISSING = ("", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None")
_HEAD_LINES = 400
MIN_SAMPLES = 16
_TAIL_BYTES = 2**14
# Accounting negatives, (1.5) and 1.5-, also match, so that they raise an error and do not make the column text.
_NUMBER = re.compile(
    r"[+\-\u2212\uff0d]?(\d+([.,' \xa0\u202f\u2019\uff0e]\d+)*\.?|[.,]\d+)([eE][+-]?\d+)?|[+-]?[iI]nf"
    r"|\(\d+[.,]\d+\)|\d+[.,]\d+-"
)
_OTHER_UNIT = re.compile(r"(?i)|[-%]|m?s(ec)?|m?g|hz|bpm|k?ohms?|a\.?u\.?|\u00b0c|(deg|rad|mm?|\u00b0)/s.{0,2}|counts?")
_CORRUPT_NUMBER = re.compile(r"#[A-Z/0]+[!?]|#+|.* -?\d+[.,]\d+")
_AMBIGUOUS_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_ASCII_SIGNS = str.maketrans("\u2212\uff0d\uff0e", "--.")


@dataclass(frozen=True)
class Table:
    """The layout of a text file, inferred from its first lines."""

    path: Path
    encoding: str
    delimiter: str
    """A space represents any run of whitespace."""
    decimal: str
    preamble: str
    header: list[str] | None
    first_line: int
    head: list[list[str]]
    """The first data rows, with `width` cells each."""
    width: int
    min_cells: int
    """The minimum cell count of a row: `width - 1` if the writer omits an empty last cell."""
    max_cells: int
    """The maximum cell count of a row: above `width` if the writer appends delimiters."""
    optional_cells: int = 0
    """The number of trailing cells that a row may omit as a group."""
    late_column: tuple[int, str] | None = None
    """For a final marker column without a header: its first line number, and the cell value for earlier lines."""

    def get_notes(self, options: ReadOptions) -> list[Note]:
        """Return a note for each assumption made about the encoding and the columns."""
        is_legacy = self.encoding == "utf-8" and not options.encoding and not text_files.is_valid_utf8(self.path)
        notes = [Note("Text that is not Unicode was read as Windows-1252 (see data.encoding).")] * is_legacy
        return notes + [Note("The last column has no name, and was read as markers.")] * bool(self.late_column)

    def is_numeric(self, column: int) -> bool:
        """Return whether most non-missing cells of `column` in the first rows are numbers."""
        return _is_mostly_numeric([row[column] for row in self.head])

    def read_lines(self) -> Iterator[tuple[int, str]]:
        """Yield the line number and text of each data line. Only the last line can lack a newline."""
        lines = read_numbered_lines(self.path, self.encoding, skip_comments=True)
        return itertools.dropwhile(lambda item: item[0] < self.first_line, lines)

    def parse_row(self, number: int, line: str) -> list[str] | None:
        """Split `line` into `width` cells. Return None for a truncated last line."""
        cells = _split_line(line, self.delimiter)
        if self.late_column and number < self.late_column[0]:
            cells = [*_trim_row(cells), self.late_column[1]]
        if self.optional_cells and self.width - self.optional_cells in (len(cells), len(_trim_row(cells))):
            return [*cells, *[""] * self.optional_cells][: self.width]
        if len(cells) < self.min_cells and not line.endswith("\n"):
            return None
        # An extra cell may have shifted a sample into a last column that is often empty.
        is_shifted = len(cells) > self.max_cells and cells[self.width - 1] and not all(row[-1] for row in self.head)
        if len(cells) < self.min_cells or any(cells[self.width :]) or is_shifted:
            raise InputError(f"Line {number} has {len(cells)} cells; expected {self.width}: {line.strip()[:80]!r}.")
        return [*cells, ""][: self.width]

    def parse_cell(self, cell: str, line: int, column: str) -> float:
        """Convert `cell` to a float, or NaN if it is missing. `line` and `column` are named in the error."""
        if cell in MISSING:
            return float("nan")
        if (value := parse_number(cell, self.decimal)) is None:
            expected = f"a number with the decimal mark {self.decimal!r}"
            raise InputError(f"Line {line}, column {column!r}: {cell[:40]!r} is not {expected}.")
        return value

    def parse_label(self, cell: str) -> str:
        """Convert `cell` to a label: "2.0" and "2,0" become "2", and other text is unchanged."""
        pattern = rf"[+-]?\d+[.\uff0e{self.decimal}][0\uff10]*|[+-]?\d([.,]\d+)?[eE][+-]\d\d|[+\u2212]\d+"
        value = parse_number(cell.replace(",", "."), ".") if re.fullmatch(pattern, cell) else None
        return to_text(value) if value is not None else "" if cell in MISSING[:-1] else to_text(cell)


def parse_number(cell: str, decimal: str) -> float | None:
    """Convert `cell` to a float, or None. Thousands separators are accepted if they cannot be a decimal mark."""
    cell = cell.translate(_ASCII_SIGNS)
    grouping = "," if decimal == "." else "."
    if re.fullmatch(rf"[+-]?\d{{1,3}}([{grouping}' \xa0\u202f\u2019]\d{{3}})+([{decimal}]\d+)?", cell):
        if _AMBIGUOUS_THOUSANDS.fullmatch(cell) or re.match(r"[+-]?0", cell):
            return None
        cell = re.sub(rf"[{grouping}' \xa0\u202f\u2019]", "", cell)
    try:
        return None if grouping in cell or "_" in cell else float(cell.replace(decimal, "."))
    except ValueError:
        return None


def _split_line(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line.rstrip("\n")
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True) if '"' in line else None
    cells = next(reader) if reader else line.split(delimiter)
    return [cell.replace("\xa0", " ").strip().strip("\ufeff") for cell in cells]


def _is_mostly_numeric(cells: list[str]) -> bool:
    present = [cell for cell in cells if cell not in MISSING]
    return 2 * sum(_NUMBER.fullmatch(cell) is not None for cell in present) > len(present)


def detect_delimiter(lines: list[str]) -> str:
    """Return the delimiter that splits `lines` into rows of equal width whose cells contain no other delimiter."""

    def score_delimiter(delimiter: str) -> tuple[bool, float]:
        rows = [_split_line(line, delimiter) for line in lines]
        cells = [cell for row in rows for cell in row if cell not in MISSING]
        numbers = [cell for cell in cells if _NUMBER.fullmatch(cell) and " " not in cell]
        splits = 2 * sum(len(row) > 1 for row in rows) > len(rows)
        if splits and delimiter in "\t;|":
            return True, 2.0 if numbers or not any("," in cell for cell in cells) else 0.0
        # A date and a time, split at their space, must not outscore the commas around them.
        return splits and (bool(numbers) or delimiter == ","), len(numbers) / max(len(cells), 1)

    best = max("\t;|, ", key=score_delimiter)
    return best if score_delimiter(best)[0] else ","


def _detect_decimal_mark(cells: list[str], delimiter: str) -> str:
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell) and re.search("[.,]", cell)]
    votes = Counter(re.findall("[.,]", cell)[-1] for cell in numbers if not _AMBIGUOUS_THOUSANDS.fullmatch(cell))
    if votes:
        return votes.most_common(1)[0][0]
    if commas := [cell for cell in numbers if "," in cell]:
        if delimiter != ";":
            raise InputError(f"The comma in {commas[0]!r} is ambiguous. Set --config.data.decimal to comma or point.")
        return ","
    return "," if delimiter == ";" and not numbers else "."


def open_table(path: Path, options: ReadOptions) -> Table:
    """Infer the layout of the text file at `path` from its first lines."""
    encoding = text_files.detect_encoding(path, options.encoding)
    lines = list(itertools.islice(read_numbered_lines(path, encoding), _HEAD_LINES))
    if not lines:
        raise InputError("The file is empty.")
    if lines[0][1].lstrip().lower().startswith(("<!doctype", "<html", "<?xml")):
        raise NotATableError("The file is not a text table: it is a web page (HTML or XML).")
    complete = lines if lines[-1][1].endswith("\n") or len(lines) < 3 else lines[:-1]
    body = [line for _, line in complete if not COMMENT.match(line)] or [""]
    body = body[len(body) // 2 :]
    delimiter = detect_delimiter(body[-40:])
    sample = [_split_line(line, delimiter) for line in body]
    modal = Counter(len(row) for row in reversed(sample)).most_common(1)[0][0]
    # A motion sensor with a lower rate than the EEG fills its three cells in only some rows.
    lengths = Counter(len(_trim_row(row)) for row in sample)
    max_length = max(lengths)
    has_two_lengths = lengths.keys() == {max_length, max_length - 3}
    optional = 3 if has_two_lengths and min(lengths.values()) > 1 and max_length > 7 else 0
    max_cells = modal + optional
    modal = min(modal, max_length - optional) if optional else modal
    sample = [row for row in sample if len(row) >= modal]
    numeric = [column for column in range(modal) if _is_mostly_numeric([row[column] for row in sample])]
    dense = [column for column in numeric if 2 * sum(row[column] != "" for row in sample) > len(sample)]

    def is_data(row: list[str]) -> bool:
        if len(row) < modal or 2 * sum(row[column] != "" for column in dense) <= len(dense):
            return False
        return all(row[column] in MISSING or _NUMBER.fullmatch(row[column]) for column in dense)

    rows = [_split_line(line.lstrip("#%") if COMMENT.match(line) else line, delimiter) for _, line in lines]
    uncommented = (index for index, (_, line) in enumerate(lines) if not COMMENT.match(line))
    start = next((index for index in uncommented if not dense or is_data(rows[index])), None)
    if start is None:
        raise NotATableError(f"Expected numeric rows in the first {_HEAD_LINES} lines; got no rows of numbers.")
    header, start, n_preamble = _find_header(rows, start, modal, dense)
    detached = [row for row in rows[:n_preamble] if len(row) >= modal - 1 > 1 and all(map(_NUMBER.fullmatch, row))]
    if header is None and len(detached) > 2:
        raise InputError(f"Line {lines[n_preamble - 1][0]} interrupts the first numeric rows. Delete it.")
    data = [row for row, (_, line) in zip(rows[start:], complete[start:], strict=False) if not COMMENT.match(line)]
    data = data or rows[start:]
    if not data:
        raise NotATableError("Expected at least one data row; got no rows below the header.")
    max_used = max(len(_trim_row(row)) for row in data)
    width = min(max_used, modal + max(optional, 1)) if header is None else len(_trim_row(header))
    late = header and _find_late_column(path, encoding, delimiter, lines[start][0], data, width)
    if header and late:
        header, width, modal = [*header[:width], "Marker"], width + 1, width + 1
    elif header is not None and sum(len(_trim_row(row)) == width + 1 for row in data) > 0.9 * len(data):
        # R writes no header cell for its row numbers.
        header, width = ["row", *header] if len(header) == width else header, width + 1
    head = [[*row, *[""] * width][:width] for row in data]
    decimal = {"comma": ",", "point": "."}.get(options.decimal or "")
    return Table(
        path=path,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal or _detect_decimal_mark([cell for row in head for cell in row[:64]], delimiter),
        preamble="".join(line for _, line in lines[:n_preamble]),
        header=header and header[:width],
        first_line=lines[start][0],
        head=head,
        width=width,
        min_cells=width - 1 if modal == width - 1 else width,
        max_cells=max(width, max_cells, len(header or ())),
        optional_cells=optional if width == max_length else 0,
        late_column=late or None,
    )


def _find_late_column(
    path: Path, encoding: str, delimiter: str, first_line: int, head: list[list[str]], width: int
) -> tuple[int, str] | None:
    """Return `Table.late_column`. muse-lsl writes the header and first rows before it resolves the marker stream."""
    with path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - _TAIL_BYTES, 0) // 4 * 4)
        tail = stream.read().decode("latin-1").replace("\0", "").splitlines()[1:-1]
    rows = [_trim_row(_split_line(line, delimiter)) for line in tail[-MIN_SAMPLES:] if line.strip(BLANK_CHARACTERS)]
    if len(rows) < 3 or any(len(row) != width + 1 or not re.fullmatch(r"-?\d+([.,]0*)?", row[-1]) for row in rows):
        return None
    if len(_trim_row(head[0])) > width and not re.search("[.,:]", head[-1][0]):
        return None  # The unnamed cell may instead be the first one, as with R's row numbers.
    lines = (item for item in read_numbered_lines(path, encoding, True) if item[0] >= first_line)
    start = next((number for number, line in lines if len(_trim_row(_split_line(line, delimiter))) > width), None)
    idles_at_zero = any(not row[-1].strip("0.,") for row in rows)
    return (start, "0" * idles_at_zero) if start else None


def _trim_row(row: list[str]) -> list[str]:
    return row[: max((index + 1 for index, cell in enumerate(row) if cell), default=0)]


def _find_header(rows: list[list[str]], start: int, width: int, dense: list[int]) -> tuple[list[str] | None, int, int]:
    """Return the header, the index of the first data row, and the number of rows above the header."""
    if not dense:
        return rows[start], start + 1, start
    integers = [cell for cell in rows[start] if cell.isdecimal()]
    if len(integers) >= max(width - 1, 3) and integers == [str(n) for n in range(len(integers))] and start == 0:
        return None, 1, 0  # pandas writes 0, 1, 2, ... as the header of unnamed columns.

    def is_full(row: list[str]) -> bool:
        return 2 * sum(cell != "" for cell in row) > width and len(row) >= width - 1

    def is_text(row: list[str]) -> bool:
        return is_full(row) and not any(_NUMBER.fullmatch(cell) for cell in row)

    def is_event(row: list[str]) -> bool:
        return not is_full(row) and len(_trim_row(row)) >= width and row[0][:1].isdigit()

    def is_corrupt(row: list[str]) -> bool:
        return not is_text(row) or any(_CORRUPT_NUMBER.fullmatch(row[c]) for c in dense if c < len(row))

    def is_sample_row(row: list[str]) -> bool:
        """Return whether `row` is numeric and not increasing, unlike a header of channel numbers or times."""
        values = [parse_number(cell.replace(",", "."), ".") for cell in row if _NUMBER.fullmatch(cell)]
        is_increasing = all(a is not None and b is not None and a < b for a, b in itertools.pairwise(values))
        return len(values) > 0.7 * width and len(row) >= width and not is_increasing

    # Rows with only a time and an event may precede the first sample.
    first = start
    while first > 0 and is_event(rows[first - 1]):
        first -= 1
    if 0 < first < start and is_text(rows[first - 1]):
        return rows[first - 1], first, first - 1
    # A corrupt first row is data, not a header, if a valid header precedes it.
    while start > 1 and is_full(row := rows[start - 1]) and is_corrupt(row) and any(map(is_text, rows[: start - 1])):
        start -= 1
    if start > 1 and is_text(rows[start - 2]):
        units = [cell.strip("()[]") for cell in rows[start - 1]]
        if any(units) and all(normalize_unit(unit) or _OTHER_UNIT.fullmatch(unit) for unit in units):
            pairs = itertools.zip_longest(rows[start - 2], units, fillvalue="")
            return [f"{name} ({unit})" if unit.strip("-") else name for name, unit in pairs], start, start - 2
    while start > 0 and is_sample_row(rows[start - 1]):
        start -= 1
    if start > 0 and is_full(rows[start - 1]):
        return rows[start - 1], start, start - 1
    return None, start, start
