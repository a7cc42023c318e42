"""Errors shared by the readers."""

import contextlib
import re
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from eegjax.core.errors import InputError, OptionError
from eegjax.data.names import format_list


def make_choice_error(option: str, value: str, kind: str, allowed: Iterable[object], limit: int = 12) -> OptionError:
    """Return the error for `option=value` matching no `kind` in the file. It lists up to `limit` of `allowed`."""
    return OptionError(f"{option}={value!r} matches no {kind}. Allowed: {format_list(allowed, limit)}.", option)


@contextlib.contextmanager
def translate_errors(format_name: str) -> Iterator[None]:
    """Convert any exception from the parser of `format_name` to an InputError, and suppress its warnings."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError("The file does not fit into memory.") from error
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"The file cannot be read: {error}") from error
    except Exception as error:
        if missing := re.search(r"No module named '(\w+)|pip install ([\w-]+)", str(error)):
            raise InputError(f"The reader requires a package: pip install {missing[1] or missing[2]}") from error
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise InputError(f"The file is corrupt, truncated or not in {format_name} format ({cause}).") from error
