"""Formatting of numbers, intervals and lists for the report."""

import math
from collections.abc import Sequence
from typing import Any

from eegjax.evaluation.statistics import Estimate
from eegjax.study.comparisons import Comparison, Mean


def format_score(value: float | None, digits: int = 3) -> str:
    return "n/a" if value is None or not math.isfinite(value) else f"{value:z.{digits}f}"


def format_mean(mean: Mean) -> str:
    return format_score(mean.estimate.value)


def format_signed(value: float | None) -> str:
    return "n/a" if value is None or not math.isfinite(value) else f"{value:+z.3f}"


def format_interval(estimate: Estimate) -> str:
    return f"{format_score(estimate.low)} to {format_score(estimate.high)}"


def format_gain_interval(estimate: Estimate) -> str:
    return f"{format_signed(estimate.low)} to {format_signed(estimate.high)}"


def format_percent(fraction: float) -> str:
    return f"{fraction:z.0%}"


def format_percent_interval(estimate: Estimate) -> str:
    return f"{format_percent(estimate.low)} to {format_percent(estimate.high)}"


def format_p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else f"{p:.3f}" if p < 0.1 else f"{p:.2f}"


def format_p_relation(p: float) -> str:
    """Format the text that follows "p" in a sentence: "< 0.001" or "= 0.042"."""
    return "< 0.001" if p < 0.001 else f"= {format_p_value(p)}"


def format_test(comparison: Comparison) -> str:
    interval, p = format_gain_interval(comparison.gain.estimate), format_p_relation(comparison.corrected_p)
    return f"95% interval {interval}; corrected p {p}"


def format_scope(across: str, n: int) -> str:
    """Return the qualifier for a test across the trials of `n` subjects, which does not generalize to others."""
    return "" if across == "subjects" else " in this subject" if n == 1 else f" in these {n} subjects"


def format_count(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def format_range(counts: Sequence[int]) -> str:
    low, high = min(counts, default=0), max(counts, default=0)
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def join_with_and(names: Sequence[str], limit: int = 4) -> str:
    """Join `names` as "a, b and c", or as "a, b and 7 more" if there are more than `limit`."""
    items = [*names[: limit - 1], f"{len(names) - limit + 1} more"] if len(names) > limit else list(names)
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else "".join(items)


def quote_name(name: str) -> str:
    return f'"{name}"'


def capitalize_first(text: str) -> str:
    return text[:1].upper() + text[1:]


def sanitize_text(text: str) -> str:
    """Replace non-printable characters, which could control a terminal or invalidate an SVG file, by spaces."""
    return "".join(character if character.isprintable() else " " for character in text)


def format_setting(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def format_subjects(names: Sequence[str]) -> str:
    return f"{'subjects' if len(names) > 1 else 'subject'} {join_with_and(names)}"
