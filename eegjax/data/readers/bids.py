"""BIDS sidecar tables: channels, electrodes and events."""

import json
from collections import Counter
from pathlib import Path

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data.montages import parse_positions
from eegjax.data.names import to_channel_key
from eegjax.data.options import MICROVOLTS_PER, ReadOptions, normalize_unit
from eegjax.data.readers.table import open_table, parse_number
from eegjax.data.recording import Note, Recording
from eegjax.data.sensors import find_non_eeg_channels

_DIRECTORY_LEVELS = 4
"""The data type, session, subject and dataset directories."""
_X_ANTERIOR_TO_HEAD = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
_TO_HEAD = {"captrak": np.eye(3), **dict.fromkeys(("ctf", "eeglab", "eeglab-hj"), _X_ANTERIOR_TO_HEAD)}


def find_sidecar(path: Path, suffix: str, extension: str = ".tsv") -> Path | None:
    """Return the nearest `*_<suffix><extension>` file whose entities all occur in the name of `path`, or None."""
    if not path.name.lower().startswith("sub-"):
        return None
    entities = set(path.stem.lower().split("_"))
    for directory in path.absolute().parents[:_DIRECTORY_LEVELS]:
        name_parts = {file: file.name.lower().split("_") for file in directory.iterdir()}
        candidates = {file: parts for file, (*parts, last) in name_parts.items() if last == suffix + extension}
        required = {file: {p for p in parts if not p.startswith("space-")} for file, parts in candidates.items()}
        if matches := [file for file in candidates if required[file] <= entities]:
            return max(matches, key=lambda file: len(name_parts[file]))
        if not directory.name.lower().startswith(("eeg", "ieeg", "ses-", "sub-")):
            break
    return None


def _read_rows(file: Path | None) -> list[dict[str, str]]:
    if file is None:
        return []
    table = open_table(file, ReadOptions(decimal="point"))
    names = [name.lower() for name in table.header or ()]
    return [dict(zip(names, table.parse_row(number, line) or (), strict=False)) for number, line in table.read_lines()]


def mark_channels(path: Path, recording: Recording) -> None:
    """Mark the bad and non-EEG channels of channels.tsv, and apply its units if `recording` has no unit."""
    units = {}
    for row in _read_rows(find_sidecar(path, "channels")):
        if unit := normalize_unit(row.get("units")):
            units[to_channel_key(row["name"])] = unit
        if row.get("type", "EEG").upper() not in ("EEG", "ECOG", "SEEG", "DBS", "N/A"):
            recording.auxiliary[row["name"]] = f"of the type {row['type']} in channels.tsv"
        elif row.get("status") == "bad":
            recording.auxiliary[row["name"]] = "marked as bad in channels.tsv"
    channel_units = [units.get(to_channel_key(name)) for name in recording.ch_names or ()]
    auxiliary = {*recording.auxiliary, *find_non_eeg_channels(recording.ch_names or ())}
    electrodes = [units.get(to_channel_key(name)) for name in recording.ch_names or () if name not in auxiliary]
    if recording.unit is None and electrodes and all(electrodes):
        recording.unit = common = str(Counter(electrodes).most_common(1)[0][0])
        gains = [MICROVOLTS_PER[unit or common] / MICROVOLTS_PER[common] for unit in channel_units]
        recording.signal *= np.array(gains, np.float32)[:, None]
        recording.notes.append(Note(f"The recording has no unit; {common} from channels.tsv was used."))


def load_electrode_positions(path: Path, recording: Recording) -> None:
    """Set the positions of `recording` from electrodes.tsv if its coordinate system is head-based."""
    if (file := find_sidecar(path, "electrodes")) is None:
        return
    system = file.with_name(file.name[: -len("electrodes.tsv")] + "coordsystem.json")
    try:
        frame = json.loads(system.read_bytes())["EEGCoordinateSystem"].lower()
        rows = _read_rows(file)
        points = np.array([[parse_number(row[axis], ".") for axis in "xyz"] for row in rows], float)
        positions = parse_positions([row["name"] for row in rows], points @ _TO_HEAD[frame])
    except (OSError, ValueError, LookupError, TypeError, AttributeError, InputError):
        # Positions are optional, so invalid ones must not prevent reading the recording.
        recording.notes.append(Note("electrodes.tsv is not used: it is corrupt or not in a known head frame."))
    else:
        recording.positions = positions or recording.positions
