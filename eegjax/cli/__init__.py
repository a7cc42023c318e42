"""The `eegjax` command. Each mode is a module with a `run_command` function, imported only when it is selected."""

import errno
import importlib
import logging as python_logging
import sys
import warnings
from collections.abc import Sequence

from absl import logging

import eegjax
from eegjax.cli.arguments import MODES as MODES
from eegjax.cli.arguments import USAGE, Arguments, define_flags
from eegjax.cli.output import FAILURE, INTERRUPTED, USAGE_ERROR, report_error
from eegjax.core.errors import HostError, InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the arguments `argv`, and return its exit status."""
    argv, flags = list(sys.argv[1:] if argv is None else argv), define_flags()
    if not argv or {"--help", "-h", "--helpfull"} & set(argv):
        print(USAGE, *(f"  --{name:<16} {flags[name].help}" for name in flags), sep="\n")
        return 0 if argv else USAGE_ERROR
    try:
        arguments = Arguments.from_argv(argv, flags)
        if flags.version:
            print(f"eegjax {eegjax.__version__}")
            return 0
        arguments.reject_urls()
        _configure_logging()
        return importlib.import_module(f"eegjax.cli.{flags.mode}").run_command(arguments)
    except InputError as error:
        return report_error(str(error), USAGE_ERROR)
    except HostError as error:
        return report_error(str(error), FAILURE)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            return report_error("The disk is full. Finished runs are saved: free space and rerun the command.", FAILURE)
        if error.strerror is None:
            raise
        return report_error(f"{error.strerror}: {error.filename}" if error.filename else error.strerror, USAGE_ERROR)
    except KeyboardInterrupt:
        return report_error("Stopped.", INTERRUPTED)


def _configure_logging() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    logging.get_absl_logger().propagate = False  # orbax logs every operation to this logger.
    logging.get_absl_logger().handlers = [python_logging.NullHandler()]
    logger = python_logging.getLogger("eegjax")
    logger.handlers, logger.propagate = [python_logging.StreamHandler(sys.stderr)], False
    logger.setLevel(python_logging.INFO)
