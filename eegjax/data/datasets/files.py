"""The files of a public data set, either local or to be downloaded."""

import dataclasses
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data import readers
from eegjax.data.datasets.download import download_file, get_cache_directory
from eegjax.data.datasets.registry import PublicDataSet
from eegjax.data.directories import find_recordings
from eegjax.data.entities import RecordingEntities, parse_path_entities
from eegjax.data.names import format_list
from eegjax.data.options import ReadOptions
from eegjax.data.recording import Note, Recording
from eegjax.data.source import prefix_error

_FORMATS = (r".*\.gdf", r"[AB]\d\d[TE]\.mat", r".*_slice\.mat", r".*\.npy")
"""The file formats of one recording, in order of preference: the closest to the original first."""


@dataclass(frozen=True)
class DataFile:
    name: str
    path: Path
    entities: RecordingEntities
    url: str | None = None
    """The download URL; None for a user's local copy."""


def list_published_files(data_set: PublicDataSet, mirror: str | None = None) -> list[DataFile]:
    """Return the published files, with their paths in the cache."""
    root, url = get_cache_directory() / "downloads" / data_set.name, mirror or data_set.url
    if url is None:
        if root.is_dir():
            return list_local_files(data_set, root, ReadOptions())
        raise InputError(
            f"{data_set.name} must be downloaded manually from {data_set.homepage}. Put {format_list(data_set.files)} "
            f"and their true_labels files into {root}, or into the directory given as --config.data.path."
        )
    paths = [root / name for name in data_set.files]
    path_entities = zip(data_set.files, paths, _parse_entities(data_set, root, paths), strict=True)
    return [DataFile(name, path, entities, f"{url.rstrip('/')}/{name}") for name, path, entities in path_entities]


def list_local_files(data_set: PublicDataSet, directory: Path, options: ReadOptions) -> list[DataFile]:
    """Return the data set's files in `directory`, in a single format per subject."""
    if not directory.is_dir():
        raise InputError(f"path must be a directory that contains dataset={data_set.name}; got {directory}.")
    recordings = find_recordings(directory, options, [])
    matching = [path for path in recordings if re.fullmatch(data_set.local_names, path.name, re.IGNORECASE)]
    paths = [path for path in matching if not any(part in path.name for part in data_set.excluded_names)]
    if not paths:
        raise InputError(f"{directory} contains no file of {data_set.name}, such as {data_set.files[0]}.")

    def get_format_rank(file: DataFile) -> int:
        return next((rank for rank, name in enumerate(_FORMATS) if re.fullmatch(name, file.path.name, re.I)), 1)

    all_entities = _parse_entities(data_set, directory, paths)
    files = [DataFile(p.relative_to(directory).as_posix(), p, e) for p, e in zip(paths, all_entities, strict=True)]
    files = [file for file in files if file.path.suffix.lower() != ".npy"] or files
    best_rank = {f.entities.subject: get_format_rank(f) for f in sorted(files, key=get_format_rank, reverse=True)}
    return [file for file in files if get_format_rank(file) == best_rank[file.entities.subject]]


def _parse_entities(data_set: PublicDataSet, root: Path, paths: list[Path]) -> list[RecordingEntities]:
    # The exoskeleton's "runs" are its sessions.
    is_zenodo = data_set.name == "ssvep_exo" and all("_run" in path.name for path in paths)
    return parse_path_entities(root, paths, ReadOptions(session_pattern=r"_(run\d)_" if is_zenodo else None))


def read_recording(data_set: PublicDataSet, file: DataFile) -> Recording:
    """Read `file`, downloading it if necessary, and apply the data set's class names and defaults."""
    published = f"{file.entities.subject}/{file.path.name}"
    checksum = data_set.get_checksum(published)
    try:
        if file.url:
            download_file(file.url, file.path, checksum, lambda path: readers.read_file(path, ReadOptions()))
        recording = readers.read_file(file.path, ReadOptions())
    except InputError as error:
        raise prefix_error(file.name, error) from error.__cause__
    if checksum:
        import pooch

        if pooch.file_hash(str(file.path)) != checksum:
            recording.notes.append(Note("A file differs from the published one: its SHA-256 checksum does not match."))

    defaults = dict(data_set.defaults)
    rate, names = defaults.pop("sfreq", None), defaults.pop("ch_names", ())
    recording.sfreq = recording.sfreq or rate
    if recording.ch_names is None and len(names) == recording.signal.shape[-2]:
        recording.ch_names = names
    recording.defaults = {**recording.defaults, **defaults}
    renamed = data_set.class_names
    labels = np.array([renamed.get(label, label) for label in recording.events.label.tolist()], dtype=str)
    recording.events = dataclasses.replace(recording.events, label=labels)
    recording.aliases = {**{alias: renamed.get(name, name) for alias, name in recording.aliases.items()}, **renamed}
    return recording
