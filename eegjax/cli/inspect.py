"""`--mode=inspect`: print the channels, sampling rate and events of a recording."""

from eegjax import data
from eegjax.cli.arguments import Arguments


def run_command(arguments: Arguments) -> int:
    read_options = arguments.resolve_config()["data"]
    print(data.inspect(arguments.pop_source_path(read_options), **read_options))
    return 0
