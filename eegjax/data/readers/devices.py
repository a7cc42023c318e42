"""Registry of the device-specific layouts of text files that are not self-describing."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data.readers import boards
from eegjax.data.readers.sidecars import find_sibling
from eegjax.data.readers.table import Table, parse_number
from eegjax.data.readers.text_files import read_text_file

_MAX_COLUMNS = 131
"""The column count of BrainFlow's largest board."""
_BCI2000_STATES = (
    "flashing|running|recording|feedback|phaseinsequence|sourcetime|stimulus(type|time|begin|coderes)|resultcode"
    "|selected.*|(sample|trial|run)nr"
)


@dataclass(frozen=True)
class Device:
    """A device's text layout. The generic name rules classify its columns as electrodes, markers or auxiliary."""

    name: str = ""
    matches: Callable[[Table], object] = lambda table: True
    infer_columns: Callable[[Table], list[str]] | None = None
    """Returns the column names of a file without a header, with "" for an unnamed electrode."""
    unit: str | None = None
    sfreq: float | None = None
    ignored: str = ""
    """The columns with misleading names. This and the next two fields are patterns for `match_columns`."""
    counter: str = ""
    """The sample counter column, which reveals lost samples in a file without timestamps."""
    marker: str = ""
    """The event column, if the generic name rules do not identify it."""
    min_sfreq: float = 0.0
    """The sampling rate below which the rows are periodic snapshots and not continuous EEG."""


def match_columns(pattern: str, names: Iterable[str]) -> list[int]:
    """Return the indices of the `names` that match `pattern` after case folding and removal of non-alphanumerics."""
    keys = (re.sub(r"[\W_]", "", name).casefold() for name in names)
    return [index for index, key in enumerate(keys) if pattern and re.fullmatch(pattern, key)]


def _make_header_predicate(*patterns: str) -> Callable[[Table], bool]:
    return lambda table: all(match_columns(pattern, table.header or ()) for pattern in patterns)


def _make_headerless_device(name: str, infer_layout: Callable[[np.ndarray], list[str]], **fields: Any) -> Device:
    def infer_columns(table: Table) -> list[str]:
        if table.header is not None or table.width > _MAX_COLUMNS:
            return []
        rows = [[parse_number(cell, table.decimal) for cell in row] for row in table.head]
        return infer_layout(np.array(rows, float).T)

    return Device(name, infer_columns, infer_columns, "uV", **fields)


def _is_muse(table: Table) -> bool:
    """Return whether `table` has the four Muse electrodes and is not from a full cap, which also has them."""
    names = table.header or ()
    return len(match_columns("(raw)?(tp9|af7|af8|tp10)", names)) == 4 and not match_columns("(raw)?[cpo][z1-4]", names)


def _infer_legacy_openbci_columns(table: Table) -> list[str]:
    match = re.search(r"Number of channels = (\d+)", table.preamble)
    count = min(int(match[1]) if match else 16 if table.width >= 20 else 8 if table.width >= 12 else 4, table.width)
    names = ["Sample Index", *(f"EXG Channel {index}" for index in range(count))]
    return (names + boards.number_names("Other", table.width))[: table.width]


def _parse_emotiv_columns(table: Table) -> list[str]:
    match = re.search(r"labels:([^,;\t\"\n]+)", table.preamble)
    names = match[1].split() if match and table.header is None else []
    if names and not table.width <= len(names) <= table.max_cells:
        raise InputError(f"The 'labels:' field lists {len(names)} columns, but the rows have {table.width}.")
    return names[: table.width]


def read_easy_info(table: Table) -> str:
    """Return the text of the .info sidecar of a Neuroelectrics .easy file, or "" if there is none."""
    file = find_sibling(table.path, [f"{table.path.stem}.info"])
    return read_text_file(file) if file else ""


def _infer_easy_columns(table: Table) -> list[str]:
    names = re.findall(r"(?m)^\s*Channel \d+:[ \t]*(\S+)", read_easy_info(table))
    count = len(names) or next((n for n in (8, 20, 32) if table.width - n in (2, 3, 5, 6)), 0)
    extras = {2: [], 3: ["Aux"], 5: boards.ACCELEROMETER, 6: [*boards.ACCELEROMETER, "Aux"]}.get(table.width - count)
    if not count or extras is None or table.header is not None:
        raise InputError(
            f"Expected the .easy columns of {count or '8, 20 or 32'} electrodes; got {table.width} columns. The file "
            f"may be truncated, or its sidecar {table.path.stem}.info may be missing."
        )
    return [*(names or [""] * count), *extras, "Marker", "Timestamp (ms)"]


DEVICES = (
    Device("Neuroelectrics", lambda table: table.path.suffix.lower() == ".easy", _infer_easy_columns, "nV"),
    Device(
        "OpenBCI", lambda table: "OpenBCI" in table.preamble and not table.header, _infer_legacy_openbci_columns, "uV"
    ),
    Device("OpenBCI", lambda table: "OpenBCI" in table.preamble, unit="uV"),
    _make_headerless_device("BrainFlow", boards.infer_brainflow_columns),
    _make_headerless_device("Unicorn", boards.infer_unicorn_columns, sfreq=250.0, counter="counter"),
    _make_headerless_device("OpenBCI's SD card", boards.infer_sd_card_columns, counter="sampleindex"),
    Device(
        "Unicorn",
        _make_header_predicate("eeg1", "eeg8", "bat|batterylevel", "valid|validationindicator"),
        unit="uV",
        sfreq=250.0,
        counter="cnt|counter",
        marker="status",
    ),
    Device("Emotiv", _parse_emotiv_columns, _parse_emotiv_columns, "uV", ignored="timestamp(s|ms)?"),
    Device("EmotivPRO", _make_header_predicate("eegcounter"), unit="uV", ignored="markertype"),
    Device("OpenViBE", _make_header_predicate(r"time\d+k?hz", "epoch"), ignored="epoch"),
    Device("BCI2000", _make_header_predicate("stimuluscode"), ignored=_BCI2000_STATES),
    Device("Muse", _is_muse, unit="uV", min_sfreq=50.0),
    Device(
        "Mentalab",
        lambda table: table.path.stem.lower().endswith("_exg") and _make_header_predicate("time.*")(table),
        unit="uV",
    ),
    Device(),
)


def detect_device(table: Table) -> Device:
    """Return the first of `DEVICES` that matches `table`. The last entry matches any table and sets no defaults."""
    return next(device for device in DEVICES if device.matches(table))
