"""File readers, one per format, with the signature `reader(path, options) -> Recording`."""

import contextlib
import dataclasses
import importlib
import io
import re
from pathlib import Path

from eegjax.core.errors import InputError
from eegjax.data.names import format_list, sort_unique_names, to_text_array
from eegjax.data.options import FORMAT_SPECIFIC_OPTIONS, ReadOptions
from eegjax.data.readers import bids, matlab, numpy_files, text
from eegjax.data.readers.errors import translate_errors
from eegjax.data.readers.event_tables import attach_events, find_event_table, has_sidecar_labels
from eegjax.data.readers.other_vendors import UnknownFormatError
from eegjax.data.readers.sidecars import TABLE_EXTENSIONS, find_sibling, has_only_annotations, is_events_name
from eegjax.data.recording import Recording


@dataclasses.dataclass(frozen=True)
class Format:
    name: str
    module: str
    function: str
    """The name of the reader function in `module`, which is imported on first use."""
    options: tuple[str, ...] = ()
    """The format-specific options (`FORMAT_SPECIFIC_OPTIONS`) that the reader supports in addition to `labels`."""
    signature: bytes | None = None
    """A regular expression for the first bytes, for extensions that other programs also use."""


_ARRAY_OPTIONS = ("signal", "axes")
_EVENT_TABLE_OPTIONS = ("onset_unit", "decimal", "encoding")
_TEXT_FORMAT = Format("text", "text", "read_text", ("axes", "time_column", "time_unit", "decimal", "encoding"))
_GENERIC_MNE_FORMAT = Format("the expected", "other_vendors", "read_with_mne")
_FORMATS = {
    ".npz": Format("NumPy", "numpy_files", "read_npz", _ARRAY_OPTIONS),
    ".npy": Format("NumPy", "numpy_files", "read_npy", _ARRAY_OPTIONS),
    ".mat": Format("MATLAB", "matlab", "read_mat", _ARRAY_OPTIONS),
    **dict.fromkeys((".fif", ".fif.gz"), Format("FIF", "vendor", "read_fif")),
    ".edf": Format("EDF", "edf", "read_edf", ("encoding",)),
    ".bdf": Format("BDF", "edf", "read_edf", ("encoding",)),
    ".gdf": Format("GDF", "edf", "read_gdf"),
    **dict.fromkeys((".vhdr", ".ahdr"), Format("BrainVision", "brainvision", "read_brainvision", ("encoding",))),
    ".set": Format("EEGLAB", "eeglab", "read_eeglab"),
    ".xdf": Format("XDF", "xdf", "read_xdf", ("signal",)),
    ".cnt": Format("Neuroscan or ANT", "other_vendors", "read_cnt"),
    ".dat": Format("BCI2000", "bci2000", "read_bci2000", signature=rb"BCI2000V=|HeaderLen="),
    ".raw": Format("EGI", "other_vendors", "read_egi", signature=rb"\x00{3}[\x02-\x07]"),
    ".nedf": Format("Neuroelectrics", "other_vendors", "read_nedf"),
    ".eeg": dataclasses.replace(_GENERIC_MNE_FORMAT, name="Nihon Kohden", signature=rb"(EEG|QI|DAE)-\d{3}"),
    **dict.fromkeys((".mff", ".cdt", ".lay"), _GENERIC_MNE_FORMAT),
    **dict.fromkeys((*TABLE_EXTENSIONS, ".easy"), _TEXT_FORMAT),
}
EXTENSIONS = tuple(_FORMATS)
DIRECTORY_EXTENSIONS = (".mff", ".ds", ".mefd")
"""The extensions of directories that contain a single recording."""
_METADATA_FILE_NAME = re.compile(
    r"(readme|licen[cs]e|changes|sha\d+sums|participants|predictions).*\.(txt|csv|tsv)"
    r"|(.*[_-])?(channels|electrodes|scans|sessions|meta|intervalmarker)\.(csv|tsv)|.*[_-](ica|cov|ave|proj|trans|fwd|inv)\.fif"
    r"|.*\.md\.[eb]df",  # Emotiv's motion data.
    re.IGNORECASE,
)
# MNE loads the continuation files of a split FIF file automatically.
_FIF_CONTINUATION = re.compile(r"(.*(?:raw|epo|eeg))-\d+\.fif|.*_split-0*(?:[2-9]|[1-9]\d+)_\w+\.fif", re.IGNORECASE)
MAIN_EXTENSIONS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".amrk": ".ahdr", ".fdt": ".set"}


def _get_extension(path: Path) -> str:
    return ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


def _detect_format(path: Path) -> Format | None:
    file_format = _FORMATS.get(_get_extension(path))
    if file_format is None or file_format.signature is None:
        return file_format
    with contextlib.suppress(OSError), path.open("rb") if path.is_file() else io.BytesIO() as stream:
        return file_format if re.match(file_format.signature, stream.read(16)) else None
    return file_format  # `read_file` reports the OSError.


def is_supported(path: Path) -> bool:
    """Return whether `path` is read as part of a directory. An explicitly named file of any extension goes to MNE."""
    return _detect_format(path) is not None


def can_contain_groups(path: Path) -> bool:
    return _get_extension(path) in (".npz", ".npy", ".mat", ".gdf", *TABLE_EXTENSIONS)


def read_file(path: Path, options: ReadOptions) -> Recording:
    """Read the recording at `path`, including the events in its sidecar files."""
    extension, detected_format = _get_extension(path), _detect_format(path)
    if extension in MAIN_EXTENSIONS and not detected_format:
        main_names = [path.stem + MAIN_EXTENSIONS[extension], *[f"{path.stem}.ahdr"] * (extension == ".eeg")]
        if main_file := find_sibling(path, main_names):
            return read_file(main_file, options)
        if path.stat().st_size:
            raise InputError(f"The file is not a complete recording: its main file {main_names[0]} is missing.")
    if path.name.lower().endswith(("-eve.fif", "_eve.fif")):
        raise InputError("The file contains only events. Pass the path of the corresponding recording.")
    file_format = detected_format or _GENERIC_MNE_FORMAT
    reader = getattr(importlib.import_module(f"{__name__}.{file_format.module}"), file_format.function)
    with translate_errors(file_format.name):
        is_directory_format = path.is_dir() and extension in DIRECTORY_EXTENSIONS
        if not is_directory_format and (not path.is_file() or path.stat().st_size == 0):
            raise InputError("The file is empty." if path.is_file() else "The path is not a regular file.")
        # Curry shares the extension of BCI2000.
        if not detected_format and extension in _FORMATS and not find_sibling(path, [f"{path.stem}.dap"]):
            raise InputError(
                f"The file is truncated or not in {_FORMATS[extension].name} format: the file signature does not "
                "match. If it is a text table, change its extension to .txt."
            )
        supported = ("labels", *file_format.options, *(_EVENT_TABLE_OPTIONS if find_event_table(path, options) else ()))
        unsupported = [name for name in FORMAT_SPECIFIC_OPTIONS if name not in supported]
        options.refuse(unsupported, f"it does not apply to {extension} files")
        # The array readers load the labels from the sidecar file themselves.
        labels_in_sidecar = file_format.options != _ARRAY_OPTIONS and has_sidecar_labels(path, options)
        try:
            recording = reader(path, dataclasses.replace(options, labels=None) if labels_in_sidecar else options)
        except UnknownFormatError:
            raise InputError(
                f"The extension {extension!r} is not supported by eegjax ({format_list(EXTENSIONS, 40)}) or by MNE. "
                "Export a workbook sheet as CSV."
            ) from None
        recording.sfreq = recording.sfreq or options.default_sfreq
        bids.mark_channels(path, recording)
        bids.load_electrode_positions(path, recording)
        attach_events(path, recording, options)
    return recording


def read_subject_names(path: Path, options: ReadOptions) -> tuple[str, ...]:
    """Return the subject names stored in the file at `path`, without loading its signal."""
    extension = _get_extension(path)
    # `read_file` reports the error of a corrupt file.
    with contextlib.suppress(InputError), translate_errors(extension):
        if extension in TABLE_EXTENSIONS and path.is_file():
            return text.read_subjects(path, options)
        if extension in (".npz", ".npy", ".mat") and path.is_file():
            arrays = (matlab if extension == ".mat" else numpy_files).read_subjects(path)
            return sort_unique_names(name for array in arrays for name in to_text_array(array))
    return ()


def is_sidecar_file(path: Path) -> bool:
    """Return whether `path` is a sidecar, metadata or continuation file of a recording."""
    extension = _get_extension(path)
    if is_events_name(path) or _METADATA_FILE_NAME.fullmatch(path.name):
        return True
    if match := _FIF_CONTINUATION.fullmatch(path.name):
        return match[1] is None or path.with_name(f"{match[1]}.fif").exists()
    with contextlib.suppress(InputError), translate_errors(extension):
        if extension in (".edf", ".bdf") and path.is_file():
            return has_only_annotations(path)
        if extension in (".npy", ".mat") and path.is_file():
            return matlab.has_only_labels(path) if extension == ".mat" else numpy_files.is_sidecar(path)
    return False


def is_non_recording(path: Path, options: ReadOptions) -> bool:
    """Return whether `path` has the extension of a text recording but other content."""
    with contextlib.suppress(InputError), translate_errors("text"):
        return _get_extension(path) in TABLE_EXTENSIONS and path.is_file() and text.is_non_recording(path, options)
    return False
