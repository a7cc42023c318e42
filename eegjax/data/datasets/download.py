"""Atomic, verified downloads with retries."""

import logging
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

from eegjax.core.atomic import to_local_path, write_atomically
from eegjax.core.errors import InputError
from eegjax.version import __version__

RETRY_DELAY_SECONDS = (1.0, 4.0)
_TIMEOUT_SECONDS = 30
# Some hosts reject the default User-Agent of HTTP libraries.
_HEADERS = {"User-Agent": f"eegjax/{__version__}"}
CERTIFICATE_ERROR_MESSAGE = (
    "the server was reached, but its certificate could not be verified. Behind a proxy that inspects traffic, name "
    "your organisation's certificates in REQUESTS_CA_BUNDLE; otherwise update certifi and check the computer's date"
)
_TRANSIENT_STATUSES = (408, 429, 500, 502, 503, 504)


def get_cache_directory() -> Path:
    """Return the data set cache: $EEGJAX_DATA_DIR, or else a directory in the user's cache."""
    import pooch

    return to_local_path(os.environ.get("EEGJAX_DATA_DIR") or pooch.os_cache("eegjax") / "datasets", "EEGJAX_DATA_DIR")


def download_file(url: str, target: Path, sha256: str | None, validate: Callable[[Path], object]) -> None:
    """Download `url` to `target`, unless it exists. `validate` must raise InputError for an invalid file."""
    import requests

    if target.exists():
        return
    for delay in (*RETRY_DELAY_SECONDS, None):
        try:
            with write_atomically(target) as temporary_path:
                _fetch_file(url, temporary_path, sha256)
                validate(temporary_path)
            return
        except (OSError, InputError) as error:
            cause, is_transient = str(error).rstrip("."), True
            if isinstance(error, requests.HTTPError) and error.response is not None:
                cause = f"the server answered {error.response.status_code} {error.response.reason}"
                is_transient = error.response.status_code in _TRANSIENT_STATUSES
            elif is_certificate_error(error):
                cause, is_transient = CERTIFICATE_ERROR_MESSAGE, False
            elif isinstance(error, requests.RequestException):
                cause = "the server could not be reached, or the connection broke"
            if delay is None or not is_transient:
                raise InputError(
                    f"The download failed: {cause}. Fetch {url} by other means and save it as {target}, "
                    "or set --config.data.path to a directory that contains the data set."
                ) from error
            time.sleep(delay)


def is_certificate_error(error: BaseException) -> bool:
    """Return whether `error` is a TLS certificate failure. Libraries wrap it differently, but keep its text."""
    return "certificate verify failed" in str(error).lower() or "doesn't match" in str(error)


def _fetch_file(url: str, file: Path, sha256: str | None) -> None:
    import pooch

    logging.getLogger(__name__).info("Downloading %s", url)
    client = pooch.HTTPDownloader(sys.stderr is not None, chunk_size=2**16, timeout=_TIMEOUT_SECONDS, headers=_HEADERS)
    client(url, str(file), None)
    with file.open("rb") as stream:
        if stream.read(512).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
            raise InputError("the server sent a web page instead of the file")
    if sha256 and pooch.file_hash(str(file)) != sha256:
        raise InputError(f"the file does not match its published SHA-256 checksum, {sha256}")
