"""Loading of a public data set's recordings through its TFDS builder and cache."""

import contextlib
import functools
import hashlib
import importlib.metadata
import importlib.util
import io
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from eegjax.core.digests import compute_digest
from eegjax.core.errors import InputError
from eegjax.core.specs import check_options
from eegjax.data import readers
from eegjax.data.datasets.download import get_cache_directory
from eegjax.data.datasets.files import DataFile, list_local_files, list_published_files, read_recording
from eegjax.data.datasets.registry import PublicDataSet
from eegjax.data.names import matches_any_name
from eegjax.data.options import ReadOptions
from eegjax.data.readers.physionet import get_event_class_names
from eegjax.data.recording import Recording
from eegjax.data.source import Entry, select_entries
from eegjax.version import __version__

_MAX_CACHED_FILE_BYTES = 2**28
"""A TFDS example is a protocol buffer, which cannot exceed 2 GiB."""


def list_public_entries(data_set: PublicDataSet, directory: Path | None, options: ReadOptions) -> list[Entry]:
    """Return an entry per selected file. A subject's files are downloaded when one of them is first read."""
    settings = options.dataset_options or {}
    check_options("dataset", data_set.name, settings, ["mirror"])
    mirror = settings.get("mirror")
    files = list_local_files(data_set, directory, options) if directory else list_published_files(data_set, mirror)
    if data_set.default_runs and not options.runs:
        files = [file for file in files if matches_any_name(file.entities.run, data_set.default_runs)] or files
    by_subject: dict[str, list[DataFile]] = {}

    @functools.cache
    def load_examples(subject: str) -> Sequence[Any] | None:
        return _build_examples(data_set, by_subject[subject])

    def read_entry(file: DataFile) -> Recording:
        if (examples := load_examples(file.entities.subject)) is None:
            return read_recording(data_set, file)
        from eegjax.data.datasets.builders import to_recording

        return to_recording(examples[by_subject[file.entities.subject].index(file)])

    entries = {
        Entry(
            name=file.name,
            read=functools.partial(read_entry, file),
            entities=file.entities,
            subjects=readers.read_subject_names(file.path, options) if file.path.suffix == ".npy" else (),
            has_groups=readers.can_contain_groups(file.path),
            meanings=get_event_class_names(file.path),
        ): file
        for file in files
    }
    selected = select_entries(list(entries), options)
    for entry in selected:
        by_subject.setdefault(entry.entities.subject, []).append(entries[entry])
    return selected


def _build_examples(data_set: PublicDataSet, files: list[DataFile]) -> Sequence[Any] | None:
    """Build one subject's TFDS examples. Return None if a file is too large or array_record is unavailable."""
    is_large = any(file.path.exists() and file.path.stat().st_size > _MAX_CACHED_FILE_BYTES for file in files)
    if is_large or importlib.util.find_spec("array_record") is None:
        return None
    import tensorflow_datasets as tfds
    from filelock import FileLock

    from eegjax.data.datasets.builders import BUILDERS, SPLIT, FileListConfig

    versions = [__version__, _get_reader_versions(), *([file.name, _get_file_version(file)] for file in files)]
    name = f"{files[0].entities.subject}_{compute_digest(versions)}"
    root = get_cache_directory() / "tfds"
    try:
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(root / f"{data_set.name}_{name}.lock"), _silence_tfds(tfds):
            config = FileListConfig(name=name, files=tuple(files))
            builder = BUILDERS[data_set.name](config=config, data_dir=root, file_format="array_record")
            builder.download_and_prepare()
    except OSError as error:
        message = f"Cannot write the cache in {root}: {error}. Set EEGJAX_DATA_DIR to a writable directory."
        raise InputError(message) from error
    return builder.as_data_source(SPLIT)


@contextlib.contextmanager
def _silence_tfds(tfds: Any) -> Iterator[None]:
    """Suppress TFDS's progress output, and its warning about configs that are not built in."""
    logger = logging.getLogger("absl")
    level = logger.level
    logger.setLevel(logging.ERROR)
    tfds.disable_progress_bar()
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            yield
    finally:
        tfds.enable_progress_bar()
        logger.setLevel(level)


@functools.cache
def _get_reader_versions() -> list[str]:
    """Return the cache key of the readers: a hash of `eegjax.data`, and the parser libraries' versions."""
    source = b"".join(file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py")))
    return [hashlib.sha256(source).hexdigest(), *map(importlib.metadata.version, ("mne", "pymatreader"))]


def _get_file_version(file: DataFile) -> Any:
    """Return the cache key of a local file: the size and mtime of it and of its potential sidecars."""
    if file.url:
        return None
    label_directories = [parent / name for parent in file.path.parents[:2] for name in ("true_labels", "labels")]
    directories = filter(Path.is_dir, [file.path.parent, *label_directories])
    neighbours = [path for directory in directories for path in sorted(directory.iterdir()) if path.is_file()]
    return [[str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns] for path in neighbours]
