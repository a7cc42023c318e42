"""BrainVision reader (header, marker and data file), based on MNE."""

import itertools
import re
import shutil
import tempfile
from pathlib import Path, PureWindowsPath

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data import limits
from eegjax.data.options import ReadOptions
from eegjax.data.readers.headers import check_size
from eegjax.data.readers.sidecars import find_sibling
from eegjax.data.readers.text_files import detect_encoding, read_numbered_lines, read_text_file
from eegjax.data.readers.vendor import from_mne
from eegjax.data.recording import Recording

_SAMPLE_BYTES = {"INT_16": 2, "UINT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}
_MAX_HEADER_BYTES = 2**28


def _read_header_text(path: Path, options: ReadOptions) -> str:
    limits.check_count(f"bytes in {path.name}", path.stat().st_size, _MAX_HEADER_BYTES)
    text = read_text_file(path, options.encoding)
    if re.match(r"\s*Brain ?Vision", text, re.IGNORECASE):
        return text
    if not re.search(r"(?im)^\s*\[(Common|Marker) Infos\]", text):
        raise InputError(f"{path.name} is not a BrainVision file: no [Common Infos] or [Marker Infos] section.")
    # Third-party writers omit the first line and, in a marker file, everything before the markers.
    kind = "Header File" if path.suffix.lower().endswith("hdr") else "Marker File,"
    common = "" if re.search(r"(?im)^\s*\[Common Infos\]", text) else "[Common Infos]\n"
    lines = text.splitlines(keepends=True)
    sections = "".join(itertools.dropwhile(lambda line: not line.lstrip().startswith("["), lines))
    return f"Brain Vision Data Exchange {kind} Version 1.0\n{common}{sections.lstrip()}"


def _get_setting(header: str, name: str) -> str:
    match = re.search(rf"^{name}\s*=(.*)$", header, re.IGNORECASE | re.MULTILINE)
    return match[1].strip() if match else ""


def _find_part_file(path: Path, header: str, setting: str, extension: str) -> Path:
    # Users often rename the three files without updating the names in the header.
    name = PureWindowsPath(_get_setting(header, setting)).name or path.stem + extension
    if (file := find_sibling(path, [name, path.stem + extension])) is None:
        raise InputError(f"The {setting} {name} is missing. Put it in the directory of {path.name}.")
    return file


def _read_ascii_samples(data: Path, header: str, n_channels: int, options: ReadOptions) -> np.ndarray:
    """Read ASCII data as (times, channels). MNE supports neither one row per channel nor decimal commas."""
    skipped_lines, skipped_columns = (int(_get_setting(header, f"Skip{axis}") or 0) for axis in ("Lines", "Columns"))
    has_commas = _get_setting(header, "DecimalSymbol") == ","
    translation = str.maketrans(",;", ". " if has_commas else "  ")
    lines = read_numbered_lines(data, detect_encoding(data, options.encoding), max_length=limits.MAX_TEXT_BYTES)
    rows = []
    for number, line in lines:
        if number > skipped_lines:
            # A tab-delimited channel name may contain spaces.
            values = re.split("\t" if "\t" in line else r"[\s,;]+", line.strip(), maxsplit=skipped_columns or -1)[-1]
            try:
                rows.append(np.array(values.translate(translation).split(), np.float32))
            except ValueError as error:
                raise InputError(f"Line {number} of {data.name} contains a non-numeric value: {error}") from None
            if len(rows[-1]) != len(rows[0]):
                raise InputError(f"{data.name} is truncated or corrupt: line {number} must have {len(rows[0])} values.")
    samples = np.array(rows, ndmin=2)
    samples = samples.T if _get_setting(header, "DataOrientation").upper() == "VECTORIZED" else samples
    declared = int(_get_setting(header, "DataPoints") or 0)
    if samples.shape[1] != n_channels or len(samples) < declared:
        raise InputError(
            f"{data.name} is truncated or corrupt: expected {n_channels} channels of {declared or 'any number of'} "
            f"samples, got {samples.shape[1]} channels of {len(samples)} samples."
        )
    return samples


def _convert_to_binary_header(header: str) -> str:
    settings_pattern = r"(?im)^(DataFormat|DataOrientation|DataPoints|BinaryFormat)\s*=.*\n|^\[Binary Infos\].*\n"
    header = re.sub(settings_pattern, "", header)
    settings = (
        "[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Common Infos]\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED"
    )
    return re.sub(r"(?im)^\[Common Infos\].*$", settings, header)


def read_brainvision(path: Path, options: ReadOptions) -> Recording:
    import mne

    header = _read_header_text(path, options)
    data = _find_part_file(path, header, "DataFile", ".eeg")
    extension = path.suffix.lower()
    markers = ""
    if _get_setting(header, "MarkerFile"):
        markers = _read_header_text(_find_part_file(path, header, "MarkerFile", extension[:2] + "mrk"), options)
    # The data file of an .ahdr recording has one more channel than the header lists.
    n_channels = int(_get_setting(header, "NumberOfChannels")) + (extension == ".ahdr")
    limits.check_count("channels", n_channels, limits.MAX_CHANNELS)
    if _get_setting(header, "DataFormat").upper() == "BINARY":
        frame = n_channels * _SAMPLE_BYTES.get(_get_setting(header, "BinaryFormat").upper(), 1)
        positions = [int(position) for position in re.findall(r"^Mk\d+=[^,]*,[^,]*,(\d+)", markers, re.MULTILINE)]
        declared = int(_get_setting(header, "DataPoints") or 0)
        n_times = max(declared, max(positions, default=2) - 1, -(-data.stat().st_size // frame))
        limits.check_shape("The signal", (n_channels, n_times))
        check_size(data, n_times * frame)

    # MNE requires lower-case extensions, exact file names and a declared encoding, so it reads normalized copies.
    with tempfile.TemporaryDirectory() as temporary:
        directory = Path(temporary)
        if _get_setting(header, "DataFormat").upper() == "ASCII":
            _read_ascii_samples(data, header, n_channels, options).astype("<f4").tofile(directory / "a.eeg")
            header = _convert_to_binary_header(header)
        else:
            try:
                (directory / "a.eeg").symlink_to(data.resolve())
            except OSError:
                shutil.copyfile(data, directory / "a.eeg")
        for name, text in ((f"a{extension}", header), (f"a{extension[:2]}mrk", markers)):
            text = re.sub(r"(?im)^Codepage\s*=.*\n", "", text.lstrip())
            text = re.sub(r"(?im)^(\[Common Infos\]).*$", r"\1\nCodepage=UTF-8", text)
            text = re.sub(r"(?im)^DataFile\s*=.*$", "DataFile=a.eeg", text)
            text = re.sub(r"(?im)^MarkerFile\s*=.+$", f"MarkerFile=a{extension[:2]}mrk", text)
            (directory / name).write_text(text, "utf-8")
        return from_mne(mne.io.read_raw_brainvision(directory / f"a{extension}", verbose="error"), options, "uV")
