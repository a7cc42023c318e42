"""The exit statuses of the command, and the messages that several modes print."""

import contextlib
import sys
import warnings
from collections.abc import Iterator

FAILURE, USAGE_ERROR, INTERRUPTED = 1, 2, 130


def report_error(message: str, exit_status: int) -> int:
    print(f"eegjax: {message}", file=sys.stderr)
    return exit_status


@contextlib.contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield a list that receives the warnings on a normal exit, so that an error is printed without them."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield messages
    messages += [str(warning.message) for warning in caught]


def print_summary(notes: list[str], *lines: str) -> None:
    print(*(f"Note: {note}" for note in dict.fromkeys(notes)), *lines, sep="\n")
