"""Loading of NumPy and MATLAB arrays after validation of their sizes. Pickled data is always rejected."""

import math
import struct
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data import limits
from eegjax.data.readers.headers import check_size, read_first_bytes


def read_npy_header(stream: IO[bytes], size: int, name: str) -> tuple[tuple[int, ...], np.dtype]:
    magic = stream.read(8)
    if magic[:6] != b"\x93NUMPY":
        is_pickle = magic.startswith(b"\x80")
        raise InputError(f"{name} is {'a pickle, which can execute code, and ' * is_pickle}not a NumPy array.")
    read_header = np.lib.format.read_array_header_1_0 if magic[6] == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(
            f"{name} contains pickled Python objects, which can execute code and are never loaded. Save np.asarray(x, "
            "dtype='float32') for numbers and np.asarray(y, dtype=str) for strings."
        )
    limits.check_shape(name, (*shape, dtype.itemsize // 8) if dtype.itemsize > 8 else shape)
    if size < (expected_bytes := stream.tell() + math.prod(shape) * dtype.itemsize):
        raise InputError(f"{name} is truncated: expected {expected_bytes:,} bytes, got {size:,}.")
    return shape, dtype


def load_npy(path: Path) -> np.ndarray:
    with path.open("rb") as stream:
        read_npy_header(stream, path.stat().st_size, path.name)
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)


def load_npz(path: Path, predicate: Callable[[str], bool] = lambda name: True) -> dict[str, np.ndarray]:
    if not zipfile.is_zipfile(path):
        magic = read_first_bytes(path, 2)
        cause = {b"PK": "truncated", b"\x93N": "an .npy file; rename it"}.get(magic, "not an .npz archive")
        warning = "a pickle, which can execute code, and " if magic.startswith(b"\x80") else ""
        raise InputError(f"The file is {warning}{cause}.")
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        members = [m for m in archive.infolist() if m.filename.endswith(".npy") and predicate(m.filename[:-4])]
        limits.check_count("bytes when unpacked", sum(m.file_size for m in members), 8 * limits.MAX_VALUES)
        for member in members:
            with archive.open(member) as stream:
                read_npy_header(stream, member.file_size, f"The array {member.filename[:-4]!r}")
                stream.seek(0)
                arrays[member.filename[:-4]] = np.lib.format.read_array(stream, allow_pickle=False)
    return arrays


def load_mat(path: Path, names: list[str] | None = None) -> dict[str, Any]:
    """Validate the sizes in a MATLAB file and load the variables `names` (default: all) as arrays, lists and dicts."""
    import pymatreader

    available = read_variable_names(path)
    selected = [name for name in available if names is None or name in names]
    if not selected:
        return {}
    content = pymatreader.read_mat(path, variable_names=selected)
    return {name: value for name, value in content.items() if not name.startswith("__")}


def read_variable_names(path: Path) -> list[str]:
    """Return the variable names in the headers of a MATLAB file. Raise InputError if it is truncated or too large."""
    with path.open("rb") as stream:
        header = stream.read(128)
        if header[126:128] not in (b"IM", b"MI"):
            cause = "truncated" if header.startswith(b"MATLAB") else "not a MATLAB file of version 5 to 7.3"
            raise InputError(f"{path.name} is {cause}.")
        order = "<" if header[126:128] == b"IM" else ">"
        if struct.unpack(f"{order}H", header[124:126])[0] >= 0x200:
            return _read_hdf5_names(path)
        from scipy.io import whosmat

        variables = whosmat(path)
        for name, shape, _ in variables:
            limits.check_shape(f"The variable {name!r}", shape)
        while tag := stream.read(8):
            end = stream.tell() + struct.unpack(f"{order}II", tag)[1]
            check_size(path, end)
            stream.seek(end)
    return [name for name, _, _ in variables]


def _read_hdf5_names(path: Path) -> list[str]:
    import h5py

    with h5py.File(path, "r") as file:
        # Exceptions do not propagate through h5py's visitor, so the links are collected first.
        links: list[tuple[str, Any]] = []
        file.visititems_links(lambda name, link: links.append((name, link)))
        sizes = []
        for name, link in links:
            item = file[name] if isinstance(link, h5py.HardLink) else None
            if item is None or (isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)):
                raise InputError(f"Variable {name!r} is an HDF5 link to other data, which MATLAB never writes.")
            if isinstance(item, h5py.Dataset):
                sizes.append(item.size or 0)
        limits.check_count("values", sum(sizes), limits.MAX_VALUES)
        return [name for name in file if not name.startswith("#")]


def flatten_structs(content: Any, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Yield each array in `content` with its dotted path, such as "EEG.data". Equal-shape cells form one array."""
    if isinstance(content, dict):
        for name, value in content.items():
            yield from flatten_structs(value, f"{prefix}.{name}" if prefix else name)
    elif isinstance(content, list) and content and all(isinstance(item, dict) for item in content):
        for index, item in enumerate(content, start=1):
            yield from flatten_structs(item, f"{prefix}{{{index}}}")
    elif not isinstance(content, list) or len({np.shape(item) for item in content if not isinstance(item, list)}) == 1:
        try:
            array = np.asarray(content)
        except ValueError:
            return
        if array.dtype.kind in "fiubUS" and array.size:
            yield prefix, array
