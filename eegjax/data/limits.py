"""Size limits, far above real recordings. Readers check header values against them before allocating."""

import math
from collections.abc import Iterable

from eegjax.core.errors import InputError

MAX_VALUES = 2**32
"""Per array: 16 GiB as float32, or 18 hours of 64 channels at 1 kHz."""
MAX_CHANNELS = 4096
MAX_EVENTS = 2_000_000
MAX_SFREQ = 1e6
MAX_TEXT_BYTES = 16 * 2**30
MAX_LINE_CHARACTERS = 2**20
MAX_FILES = 200_000


def check_shape(description: str, shape: Iterable[int]) -> None:
    sizes = [int(size) for size in shape]
    if math.prod(sizes) > MAX_VALUES:
        raise InputError(f"{description} has {' x '.join(map(str, sizes))} values; the limit is {MAX_VALUES:,}.")


def check_count(description: str, count: float, limit: float) -> None:
    if count > limit:
        raise InputError(f"The recording has {count:,.0f} {description}; the limit is {limit:,.0f}.")
