"""Normalization, ordering and matching of channel, class and subject names."""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from eegjax.core.errors import InputError, OptionError

_NUMBER = re.compile(r"[+-]?[0-9]{1,15}(\.[0-9]+)?")


def natural_key(text: str) -> tuple[Any, ...]:
    """Make a sort key under which "s2" precedes "s10" and "-1" precedes "0". Classes and subjects are in this order.

    Args:
        text: A name or a number.

    Returns:
        A key that sorts numbers first, by value, and then other names, ignoring case.
    """
    text = str(text)
    if _NUMBER.fullmatch(text):
        return (0, float(text), text)
    parts = re.split(r"([0-9]{1,30})", text.casefold())
    return (1, [int(part) if index % 2 else part for index, part in enumerate(parts)], text)


def sort_unique_names(texts: Iterable[str]) -> tuple[str, ...]:
    """Return the distinct `texts`, sorted by `natural_key`."""
    return tuple(sorted({str(text) for text in texts}, key=natural_key))


def to_text(value: Any) -> str:
    """Convert a label to a normalized string: 2.0 becomes "2", and None or NaN becomes ""."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", errors="replace")
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(int(value)) if float(value).is_integer() else str(value)
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()


def to_text_array(values: Any) -> np.ndarray:
    return np.array([to_text(value) for value in np.ravel(values)], dtype=str)


def format_list(texts: Iterable[Any], limit: int = 12) -> str:
    """Join `texts` with commas for a message, truncated after `limit` items."""
    items = [str(text)[:80] for text in texts]
    suffix = f" and {len(items) - limit} more" if len(items) > limit else ""
    return (", ".join(items[:limit]) or "none") + suffix


def matches_any_name(text: str, requested: Iterable[str]) -> bool:
    """Return whether `text` matches one of `requested` by name or by number: "4" matches "R04"."""
    numbers = re.findall(r"[0-9]{1,15}", text)
    for name in requested:
        bare = re.sub(r"^(sub|ses|run)-", "", name)
        if text.casefold() in (name.casefold(), bare.casefold()):
            return True
        if re.fullmatch(r"[0-9]{1,15}", bare) and len(numbers) == 1 and int(numbers[0]) == int(bare):
            return True
    return False


@functools.lru_cache(maxsize=64)
def default_channel_names(count: int) -> tuple[str, ...]:
    """Return placeholder channel names. A decoder matches such channels by index only.

    Args:
        count: The number of channels.

    Returns:
        "ch1", "ch2" and so on.
    """
    return tuple(f"ch{index + 1}" for index in range(count))


def clean_channel_names(names: Iterable[Any]) -> tuple[str, ...]:
    """Strip the padding from `names` ("C3.." becomes "C3"), and add suffixes to duplicates."""
    counts: Counter[str] = Counter()
    cleaned = []
    for index, name in enumerate(names):
        text = to_text(name).rstrip(". \0") or f"ch{index + 1}"
        counts[text] += 1
        cleaned.append(text if counts[text] == 1 else f"{text}-{counts[text]}")
    return tuple(cleaned)


def to_channel_key(name: str) -> str:
    """Return the canonical form of a channel name: "EEG C3-REF", "c3.." and "C3" all give "c3"."""
    return re.sub(r"^eeg[ :._-]+|-ref$", "", name.casefold().strip(". ")).replace(" ", "")


def find_channel_indices(available: Sequence[str], requested: Sequence[str]) -> list[int]:
    """Return the index in `available` of each `requested` channel, ignoring case and padding."""
    exact = {name: index for index, name in enumerate(available)}
    by_key = {to_channel_key(name): index for index, name in reversed(list(enumerate(available)))}
    indices = [exact.get(name, by_key.get(to_channel_key(name), -1)) for name in requested]
    if missing := [name for name, index in zip(requested, indices, strict=True) if index < 0]:
        raise OptionError(
            f"Missing channels: {format_list(missing, 64)}. The data has {format_list(available, 64)}.", "channels"
        )
    if len(set(indices)) < len(indices):
        raise InputError(f"channels must not contain duplicates; got {format_list(requested, 64)}.")
    return indices


def describe_similar_classes(names: Iterable[str]) -> list[str]:
    """Return a warning for each set of class names that differ only in case, punctuation or character width."""
    by_key: dict[str, list[str]] = {}
    for name in sort_unique_names(names):
        normalized = unicodedata.normalize("NFKC", name).casefold()
        # Signs and separators within a number are significant: -1 and 1, CS+ and CS-, 9.25 and 92.5.
        key = "".join(re.findall(r"^-(?=\d)|-$|(?<=\d)[\W_](?=\d)|[^\W_]|[+<>=]", normalized))
        by_key.setdefault(key or name, []).append(name)
    return [
        f"The classes {format_list(map(repr, similar))} differ only in width, letter case or punctuation. If they are "
        f"equal, merge them, as in data.events={similar[0]}={similar[0]},{similar[1]}={similar[0]}."
        for similar in by_key.values()
        if len(similar) > 1
    ]
