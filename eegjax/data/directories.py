"""Discovery of the recordings in a directory, excluding sidecars and unrelated files."""

import os
import re
from pathlib import Path

from eegjax.core.errors import InputError
from eegjax.data import limits, readers
from eegjax.data.names import format_list, natural_key
from eegjax.data.options import ReadOptions
from eegjax.data.recording import Note

_HIDDEN = (".", "~$", "__MACOSX", "__pycache__", "$RECYCLE.BIN")
_BIDS_EXTRAS = {"derivatives", "sourcedata", "code", "stimuli", "phenotype"}
_VENDOR_SUFFIXES = (".easy", ".nedf", ".cnt", ".mff", ".raw", ".dat", ".cdt", ".eeg", ".lay")
_BIDS_RECORDING = re.compile(r"sub-.+_i?eeg\.\w+", re.IGNORECASE)


def find_recordings(root: Path, options: ReadOptions, notes: list[Note]) -> list[Path]:
    """Return the recordings below `root` in natural order, and append the skipped files to `notes`."""
    all_files = _list_files(root)
    files = [file for file in all_files if readers.is_supported(file)]
    if (root / "dataset_description.json").exists():
        files = [file for file in files if _BIDS_RECORDING.fullmatch(file.name)] or files
    if options.files:
        # fnmatch would interpret brackets in a file name as a pattern.
        wildcards = "|".join(re.escape(text).replace(r"\*", ".*").replace(r"\?", ".") for text in options.files)
        matching = [file for file in files if re.search(wildcards, file.relative_to(root).as_posix(), re.IGNORECASE)]
        if files and not matching:
            file_list = format_list(file.name for file in files)
            raise InputError(f"files={format_list(options.files)} matches none of {file_list}.")
        files = matching
    events_path = Path(options.events_file).expanduser().resolve() if options.events_file else None
    files = [file for file in files if not readers.is_sidecar_file(file) and file.resolve() != events_path]
    recordings = [file for file in files if not readers.is_non_recording(file, options)]
    if non_recordings := [file.name for file in sorted(set(files) - set(recordings))]:
        notes.append(Note(f"Skipped, since they hold no signal: {format_list(non_recordings, 5)}."))
    recordings = _drop_converted_originals(recordings, notes)
    main_files = {(file.parent, file.suffix.lower()) for file in all_files}
    main_files |= {(directory, ".vhdr") for directory, suffix in main_files if suffix == ".ahdr"}
    main_suffixes = {file: readers.MAIN_EXTENSIONS.get(file.suffix.lower()) for file in all_files}
    parts = [file for file in all_files if main_suffixes[file] and not readers.is_supported(file)]
    if orphans := [file.name for file in parts if (file.parent, main_suffixes[file]) not in main_files]:
        notes.append(Note(f"Skipped, since their .vhdr or .set file is missing: {format_list(orphans, 5)}."))
    binary_files = (file for file in all_files if file.suffix.lower() in (".dat", ".raw") and file.is_file())
    if truncated := [file.name for file in binary_files if file.stat().st_size < 16]:
        notes.append(Note(f"Skipped, since they are empty or truncated: {format_list(truncated, 5)}."))
    if not recordings:
        raise InputError(
            f"{root} contains no recording; its files are {format_list((file.name for file in all_files), 5)}. The "
            f"supported extensions are {format_list(readers.EXTENSIONS, 30)}."
        )
    return recordings


def _drop_converted_originals(files: list[Path], notes: list[Note]) -> list[Path]:
    """Drop each vendor file that has a converted copy, such as name.cnt beside name.set."""

    def get_rank(file: Path) -> int:
        return _VENDOR_SUFFIXES.index(file.suffix.lower()) if file.suffix.lower() in _VENDOR_SUFFIXES else -1

    best_rank = {file.with_suffix(""): get_rank(file) for file in sorted(files, key=get_rank, reverse=True)}
    if duplicates := [file.name for file in files if get_rank(file) > best_rank[file.with_suffix("")]]:
        notes.append(Note(f"Skipped, since a recording of the same name is read: {format_list(duplicates, 5)}."))
    return [file for file in files if get_rank(file) == best_rank[file.with_suffix("")]]


def _list_files(root: Path) -> list[Path]:
    def raise_error(error: OSError) -> None:
        raise error

    files: list[Path] = []
    visited = set()
    for directory, subdirectories, names in os.walk(root, followlinks=True, onerror=raise_error):
        real_path = os.path.realpath(directory)
        is_study_output = "config.json" in names and ("results.csv" in names or "models" in subdirectories)
        if real_path in visited or (is_study_output and Path(directory) != root):
            subdirectories.clear()
            continue
        visited.add(real_path)
        skipped = _BIDS_EXTRAS if "dataset_description.json" in names else set()
        names += [name for name in subdirectories if name.lower().endswith(readers.DIRECTORY_EXTENSIONS)]
        skipped = {*skipped, *names}
        subdirectories[:] = sorted(name for name in set(subdirectories) - skipped if not name.startswith(_HIDDEN))
        files += [Path(directory, name) for name in names if not name.startswith(_HIDDEN)]
        if len(files) + len(visited) > limits.MAX_FILES:
            raise InputError(f"{root} exceeds the limit of {limits.MAX_FILES:,} files. Set path to a subdirectory.")
    return sorted(files, key=lambda file: natural_key(file.as_posix()))
