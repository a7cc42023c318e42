"""EDF+ and BDF+ annotations: record start times of discontinuous files, and annotation-only files."""

import datetime
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.data.options import ReadOptions
from eegjax.data.readers.headers import EdfHeader, read_first_bytes

ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")


def _read_annotation_records(path: Path, header: EdfHeader) -> list[bytes]:
    """Return the bytes of the annotation channels of each data record."""
    edges = np.cumsum([0, *header.samples_per_record]) * header.sample_bytes
    header_bytes = 256 * (len(header.labels) + 1)
    spans = [(edges[i], edges[i + 1] - edges[i]) for i, label in enumerate(header.labels) if label in ANNOTATION_LABELS]
    count = (path.stat().st_size - header_bytes) // edges[-1]
    records = []
    with path.open("rb") as stream:
        for record in range(min(count, header.n_records) if header.n_records > 0 else count):
            parts = []
            for start, length in spans:
                stream.seek(header_bytes + record * edges[-1] + start)
                parts.append(stream.read(length))
            records.append(b"".join(parts))
    return records


def read_record_starts(path: Path, header: EdfHeader) -> np.ndarray | None:
    """Return each record's start in seconds after the first record, or None if any record has no timestamp."""
    matches = [re.match(rb"[+-][0-9.]+", record) for record in _read_annotation_records(path, header)]
    starts = np.array([float(match[0]) for match in matches if match])
    return starts - starts[0] if 0 < len(starts) == len(matches) else None


def read_annotations(path: Path, header: EdfHeader, options: ReadOptions) -> Any:
    """Return all annotations, in seconds after the first record. MNE's `Raw` drops those outside its samples."""
    import mne

    content = b"".join(_read_annotation_records(path, header))
    encoding = options.encoding or ("latin1" if "\ufffd" in content.decode("utf8", "replace") else "utf8")
    # MNE scans the entire file, and samples can match its annotation pattern, so it reads a copy without them.
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "a.edf").write_bytes(content)
        return mne.read_annotations(Path(directory, "a.edf"), encoding=encoding)


def read_start_time(path: Path) -> datetime.datetime | None:
    """Return the start time in the header of an EDF or BDF file, or None if it is invalid."""
    text = read_first_bytes(path, 184)[168:].decode("latin-1")
    try:
        return datetime.datetime.strptime(text, "%d.%m.%y%H.%M.%S")
    except ValueError:
        return None
