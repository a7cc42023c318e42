"""Scores by training set size, and the equivalent sample size of each augmented arm."""

import itertools
import math
from collections import defaultdict

from eegjax.report import figures
from eegjax.report.context import ReportContext, Section
from eegjax.report.figures import BLACK, COLORS, GRAY, LegendKey, Panel
from eegjax.report.formatting import capitalize_first
from eegjax.study.comparisons import BASELINE_FAMILY, EquivalentSampleSize


def build_sizes_section(context: ReportContext) -> Section | None:
    families: dict[str, list[tuple[int, float]]] = defaultdict(list)
    for arm in context.study.arms:
        if arm.train_size and arm.family and (mean := context.findings.scores.get(arm.name)):
            families[arm.family].append((arm.train_size, mean.estimate.value))
    if all(len(points) < 2 for points in families.values()):
        return None
    axes = figures.create_axes("Real training trials", capitalize_first(context.metric_name))
    legend, colors = [], itertools.cycle(COLORS)
    for family, points in families.items():
        color = BLACK if family == BASELINE_FAMILY else next(colors)
        axes.plot(*zip(*sorted(points), strict=True), "o-", color=color, markersize=4)
        legend.append(LegendKey(family, color))
    axes.axhline(context.findings.chance, color=GRAY, linestyle="--", linewidth=1)
    figures.set_value_ticks(axes, [size for points in families.values() for size, _ in points])
    alt = f"Mean {context.metric_name} against the number of real training trials"
    panel = Panel("", axes, alt, [*legend, LegendKey("chance", GRAY, "dashed")])
    return Section("worth", "Worth in real trials", "sizes.html", {"curve": panel, "rows": _build_rows(context)})


def _build_rows(context: ReportContext) -> list[dict[str, str]]:
    """Format each augmented arm's equivalent sample size. Outside the tested sizes, only a bound is reported."""
    return [
        {
            "arm": result.arm,
            "size": f"{result.train_size:,}",
            "equivalent": _format_size(result, result.equivalent.value),
            "interval": _format_size_interval(result),
            "extra": _format_size_difference(result),
        }
        for result in context.findings.worth
    ]


def describe_equivalent_sizes(context: ReportContext) -> list[str]:
    """Describe each curve's equivalent size at its largest size with a finite estimate, or else at its smallest."""
    arm_families = {arm.name: arm.family for arm in context.study.arms}
    selected: dict[str | None, EquivalentSampleSize] = {}
    for result in sorted(context.findings.worth, key=lambda result: result.train_size):
        if arm_families[result.arm] not in selected or math.isfinite(result.equivalent.value):
            selected[arm_families[result.arm]] = result
    ranked = sorted(selected.items(), key=lambda item: -item[1].equivalent.value / item[1].train_size)
    return [
        f'With "{family}", {result.train_size:,} real trials do as well as '
        f"{_format_size(result, result.equivalent.value)} without it (95% interval: {_format_size_interval(result)})."
        for family, result in ranked
    ]


def format_size_per_class(result: EquivalentSampleSize, trials_per_size: float) -> tuple[str, str]:
    """Format the equivalent sample size and its interval in units of `trials_per_size` trials."""
    smallest, largest = (round(size / trials_per_size, 1) for size in result.size_range)

    def format_size(size: float) -> str:
        if math.isfinite(size):
            return f"{round(size / trials_per_size, 1):g}"
        return f"over {largest:g}" if size > 0 else f"under {smallest:g}"

    equivalent = result.equivalent
    interval = " to ".join(dict.fromkeys([format_size(equivalent.low), format_size(equivalent.high)]))
    return format_size(equivalent.value), interval


def _format_size(result: EquivalentSampleSize, size: float) -> str:
    smallest, largest = result.size_range
    return f"{size:,.0f}" if math.isfinite(size) else f"over {largest:,}" if size > 0 else f"under {smallest:,}"


def _format_size_interval(result: EquivalentSampleSize) -> str:
    low, high = _format_size(result, result.equivalent.low), _format_size(result, result.equivalent.high)
    return low if low == high else f"{low} to {high}"


def _format_size_difference(result: EquivalentSampleSize) -> str:
    size, (smallest, largest) = result.equivalent.value, result.size_range
    if math.isfinite(size):
        return f"{size - result.train_size:+z,.0f}"
    bound = (largest if size > 0 else smallest) - result.train_size
    return f"{'over' if size > 0 else 'under'} {bound:+,}" if bound else "off the curve"
