"""Validation of binary headers against the file size, before MNE allocates memory or accepts a truncated file."""

import gzip
import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data import limits

_FIF_FILE_ID, _FIF_BLOCK_START, _FIF_BLOCK_END, _FIF_EPOCHS_BLOCK = 100, 104, 105, 373
_MNE_SCALES = {b"uV": 1e-6, b"\xb5V": 1e-6, b"\x83\xcaV": 1e-6, b"mV": 1e-3}
_GDF_UNITS = {4275: "uV", 4274: "mV"}
_GDF_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 8, 8: 8, 16: 4, 17: 8}


@dataclass(frozen=True)
class EdfHeader:
    labels: list[str]
    units: list[str]
    samples_per_record: list[int]
    record_seconds: float
    n_records: int
    sample_bytes: int
    is_discontinuous: bool
    scales: list[float]
    """The factor that MNE applies to each channel: 1 for the many unit spellings that it does not recognize."""


def read_first_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as stream:
        return stream.read(count)


def check_size(path: Path, expected_bytes: int) -> None:
    if (size := path.stat().st_size) < expected_bytes:
        raise InputError(f"{path.name} is truncated: expected {expected_bytes:,} bytes, got {size:,}.")


def read_edf_header(path: Path) -> EdfHeader:
    """Read and validate the header of the EDF or BDF file at `path`."""
    with path.open("rb") as stream:
        fixed = stream.read(256)
        is_bdf = fixed.startswith(b"\xffBIOSEMI")
        if not is_bdf and fixed[:8].strip(b" \0") != b"0":
            raise InputError(f"The file is not EDF or BDF: expected version '0' or 'BIOSEMI', got {fixed[:8]!r}.")
        check_size(path, 256)
        n_records, seconds, n_channels = (_parse_number(fixed[a:b]) for a, b in ((236, 244), (244, 252), (252, 256)))
        n_channels, n_records = int(n_channels), int(n_records)
        limits.check_count("channels", n_channels, limits.MAX_CHANNELS)
        if n_channels < 1:
            raise InputError(f"The channel count in the header must be at least 1; got {n_channels}.")
        check_size(path, 256 * (n_channels + 1))
        table = stream.read(256 * n_channels)

    def slice_field(offset: int, width: int) -> list[bytes]:
        return [table[offset * n_channels + width * i :][:width] for i in range(n_channels)]

    def decode_unit(raw: bytes) -> str:
        return raw.replace(b"\xc2\xb5", b"u").replace(b"\xce\xbc", b"u").replace(b"\x83\xca", b"u").decode("latin-1")

    samples = [int(_parse_number(raw)) for raw in slice_field(216, 8)]
    width = 3 if is_bdf else 2
    limits.check_shape("The signal", (n_channels, max(n_records, 1) * max(samples)))
    # An interrupted recorder leaves n_records at -1; at least one record is still required.
    check_size(path, 256 * (n_channels + 1) + max(n_records, 1) * sum(samples) * width)
    labels = [raw.decode("latin-1").strip() for raw in slice_field(0, 16)]
    units = [decode_unit(raw).strip(" \0") for raw in slice_field(96, 8)]
    scales = [_MNE_SCALES.get(raw.strip(), 1.0) for raw in slice_field(96, 8)]
    return EdfHeader(labels, units, samples, seconds, n_records, width, fixed[195:197] == b"+D", scales)


def _parse_number(raw: bytes) -> float:
    try:
        return float(raw.split(b"\0")[0].replace(b",", b"."))
    except ValueError:
        raise InputError(f"The header is corrupt: expected a number, got {raw.decode('latin-1')!r}.") from None


def check_gdf(path: Path) -> str:
    """Validate the size of a GDF file, and return the unit from which MNE converts most of its channels to volts."""
    with path.open("rb") as stream:
        fixed = stream.read(256)
        if not fixed.startswith(b"GDF"):
            raise InputError(f"The file is not GDF: expected the signature b'GDF', got {fixed[:3]!r}.")
        check_size(path, 256)
        is_first_version = _parse_number(fixed[4:8]) < 1.9
        (n_records,) = struct.unpack_from("<q", fixed, 236)
        (count,) = struct.unpack_from("<I" if is_first_version else "<H", fixed, 252)
        (length,) = struct.unpack_from("<q" if is_first_version else "<H", fixed, 184)
        limits.check_count("channels", count, limits.MAX_CHANNELS)
        check_size(path, 256 * (count + 1))
        channels = stream.read(256 * count)
        if is_first_version:
            units = ["uV" if channels[96 * count + 8 * i :].startswith(b"uV") else "V" for i in range(count)]
        else:
            units = [_GDF_UNITS.get(code, "V") for code in np.frombuffer(channels, "<u2", count, 102 * count).tolist()]
        samples, types = np.frombuffer(channels, "<u4", 2 * count, 216 * count).reshape(2, -1).tolist()
        limits.check_shape("The signal", (count, n_records * max(samples, default=0)))
        record = sum(n * _GDF_TYPE_BYTES.get(type_code, 1) for n, type_code in zip(samples, types, strict=True))
        end = length * (1 if is_first_version else 256) + max(n_records, 0) * record
        check_size(path, end)
        stream.seek(end)
        if len(table := stream.read(8)) == 8:
            n_events = int.from_bytes(table[4:] if _parse_number(fixed[4:8]) < 1.94 else table[1:4], "little")
            check_size(path, end + 8 + n_events * (12 if table[0] == 3 else 6))
    return max(sorted(set(units)), key=units.count, default="V")


def has_fif_epochs(path: Path) -> bool:
    """Return whether a FIF file contains epochs. Check every tag, because MNE silently accepts a truncated file."""
    depth, has_epochs, position = 0, False, 0
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as stream:
        while len(tag := stream.read(16)) == 16 or position == 0:
            kind, _, size, next_position = struct.unpack(">iIii", tag.ljust(16, b"\0"))
            if (position == 0 and kind != _FIF_FILE_ID) or size < 0:
                raise InputError(f"The file is not FIF, or is corrupt: invalid tag at byte {position:,}.")
            depth += (kind == _FIF_BLOCK_START) - (kind == _FIF_BLOCK_END)
            has_epochs |= kind == _FIF_BLOCK_START and int.from_bytes(stream.read(4), "big") == _FIF_EPOCHS_BLOCK
            if next_position < 0 or 0 < next_position <= position:
                break
            position = next_position or position + 16 + size
            limits.check_count("bytes", position, 8 * limits.MAX_VALUES)
            stream.seek(position)
    if depth > 0 or position <= 36:
        raise InputError("The file is truncated: it ends inside a FIF block.")
    return has_epochs
