"""Exception classes, and the error for an unknown name."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Invalid input or options. The message states the correction.

    It is a `ValueError`. The command prints the message alone and exits with status 2.
    """


class OptionError(InputError):
    """Read options that are invalid for one file, but may be valid for another."""

    def __init__(self, message: str, *options: str) -> None:
        super().__init__(message)
        self.options = options


class NoLabelsError(InputError):
    """Unlabelled trials were passed to an operation that requires labels."""


class NewerFormatError(InputError):
    """The file has a newer format version than this release reads. It must not be discarded as corrupt."""


class DivergedError(RuntimeError):
    """A loss became NaN or infinite; a lower learning rate may prevent it. In a study, only that run fails."""


class HostError(RuntimeError):
    """Another host of a distributed study has stopped, or has made no progress within the timeout."""


def make_name_error(kind: str, name: object, allowed: Iterable[str]) -> InputError:
    """Build the error for a `name` that is not in `allowed`, suggesting the closest match."""
    names = sorted(allowed)
    nearest = difflib.get_close_matches(str(name), names, n=1)
    suggestion = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{suggestion} Allowed: {', '.join(names) or 'none'}.")
