"""Atomic writes of files and directories, and removal of the temporary paths that killed writers leave."""

import contextlib
import errno
import os
import re
import shutil
import socket
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from eegjax.core.digests import compute_digest
from eegjax.core.errors import InputError

_TEMPORARY_PREFIX = ".partial-"
_TEMPORARY_NAME = re.compile(
    r"\.partial-[0-9a-f]{8}(?:\.(?P<host>\w+)\.(?P<pid>\d{1,9}))?(?P<backup>\.old)?(?:-(?P<name>.+))?"
)  # Older releases wrote no host or pid.
_MAX_AGE_SECONDS = 24 * 3600
"""The age at which a temporary path counts as abandoned, if its writer process cannot be queried."""
_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://?(.*)")
"""One slash matches, because `Path` drops the second. A scheme has at least two letters, unlike a drive."""
_RENAME_ERRNOS = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EPERM, errno.EXDEV, errno.EMFILE)
"""The error codes of mounts that cannot rename a directory. gcsfuse returns EMFILE."""


def to_local_path(path: str | os.PathLike[str], label: str = "The path") -> Path:
    """Return `path` with `~` expanded. Reject a URL, which `Path` would treat as a directory named `gs:`."""
    if url := _URL.match(os.fspath(path)):
        raise InputError(
            f"{label} {url[1]}://{url[2]} is a URL, but must be a local path. Mount the bucket (for example, "
            "gcsfuse --implicit-dirs BUCKET /mnt/bucket) and pass a path in it, such as /mnt/bucket/run."
        )
    return Path(path).expanduser()


@contextlib.contextmanager
def write_atomically(path: Path, suffix: str = "") -> Iterator[Path]:
    """Yield a temporary path for a file or directory, and rename it to `path` if the block succeeds.

    Where directories cannot be renamed, a directory is complete once its JSON file exists: see `has_state`.
    """
    to_local_path(path).parent.mkdir(parents=True, exist_ok=True)
    # NumPy and MNE require the file extension, so the name ends in that of `path`, or in `suffix` (a link's name).
    temporary = path.with_name(f"{_make_temporary_prefix()}-{suffix or path.name}")
    try:
        yield temporary
        for file in temporary.rglob("*") if temporary.is_dir() else [temporary]:
            if file.is_file():
                with file.open("rb+") as stream:
                    os.fsync(stream.fileno())
        if temporary.is_dir():
            _replace_directory(temporary, path)
        else:
            temporary.replace(path)
    finally:
        _remove_path(temporary)


def _make_temporary_prefix() -> str:
    return f"{_TEMPORARY_PREFIX}{uuid.uuid4().hex[:8]}.{_hash_hostname()}.{os.getpid()}"


def _hash_hostname() -> str:
    return compute_digest(socket.gethostname())[:6]


def remove_abandoned_temporaries(path: Path) -> None:
    """Delete abandoned temporary paths in the parent of `path`, and restore a backup whose original is missing.

    Unlike a run directory, the parent has no lock, so the temporary paths of running processes are retained.
    """
    for entry in path.parent.glob(f"{_TEMPORARY_PREFIX}*"):
        if not (match := _TEMPORARY_NAME.fullmatch(entry.name)):
            continue
        with contextlib.suppress(OSError):
            if match["host"] == _hash_hostname() and os.name == "posix":
                is_abandoned = not _is_running(int(match["pid"]))
            else:
                # Renaming a directory to its backup name updates ctime, but not mtime.
                age = time.time() - (entry.stat().st_ctime if match["backup"] else entry.stat().st_mtime)
                is_abandoned = age > _MAX_AGE_SECONDS or (not match["host"] and match["name"] == path.name)
            if is_abandoned and match["backup"] and not entry.with_name(match["name"]).exists():
                entry.replace(entry.with_name(match["name"]))
            elif is_abandoned:
                _remove_path(entry)


def _is_running(pid: int) -> bool:
    try:
        os.kill(pid, 0)  # Signal 0 only tests for existence.
    except ProcessLookupError:
        return False
    return True


def _replace_directory(temporary: Path, directory: Path) -> None:
    # Rename the existing directory first, so that a killed process never leaves it partly deleted.
    backup = directory.with_name(f"{_make_temporary_prefix()}.old-{directory.name}")
    try:
        if directory.is_dir():
            directory.replace(backup)
        temporary.replace(directory)
    except OSError as error:
        if error.errno not in _RENAME_ERRNOS:
            raise
        _move_files(temporary, directory)
    _remove_path(backup)


def _move_files(temporary: Path, directory: Path) -> None:
    """Move the files one by one. The old JSON is deleted first and the new one moved last, to match the arrays."""
    headers = list(temporary.glob("*.json"))
    for header in headers:
        (directory / header.name).unlink(missing_ok=True)
    directory.mkdir(exist_ok=True)
    for old in list(directory.iterdir()):
        _remove_path(old)
    for file in sorted((file for file in temporary.rglob("*") if file.is_file()), key=headers.__contains__):
        target = directory / file.relative_to(temporary)
        target.parent.mkdir(parents=True, exist_ok=True)
        file.replace(target)


def check_writable(directory: Path) -> None:
    """Raise `InputError` if `directory` does not support atomic writes. Call it before training."""
    probe = directory / _make_temporary_prefix()
    try:
        for text in ("new", "replaced"):
            write_text(probe, text)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(
            f"Cannot write a file and rename it in {directory}: {error.strerror}. Use a directory that allows both: "
            "on a local disk, a network file system, or a bucket whose mount can rename files."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            probe.unlink()


def _remove_path(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def remove_partial_files(directory: Path) -> None:
    """Delete all temporary paths below `directory`."""
    for path in list(directory.rglob(f"{_TEMPORARY_PREFIX}*")):
        _remove_path(path)


def write_text(path: Path, text: str) -> None:
    with write_atomically(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")
