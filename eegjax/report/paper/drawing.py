"""Figure export: the page's matplotlib panels, and matplotlib versions of its HTML dot plots."""

import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from eegjax.evaluation.statistics import Estimate
from eegjax.report import figures
from eegjax.report.context import ReportContext, Section
from eegjax.report.figures import BLACK, COLORS, COLUMN_INCHES, GRAY, LegendKey, Panel
from eegjax.report.formatting import capitalize_first, sanitize_text
from eegjax.report.paper.font import use_font_subset
from eegjax.report.tables import list_mean_scores

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 300
_LABEL_CHARS, _LEGEND_CHARS, _LINE_INCHES = 20, 52, 0.16
_MAX_HEIGHT_INCHES = 8.0
_COMPACT: dict[str, Any] = {"fontsize": 7.5, "borderaxespad": 0, "columnspacing": 1.2, "labelspacing": 0.3}

type Row = tuple[str, Estimate, Sequence[float]]
"""A name, its mean with the interval, and each subject's value."""
type CaptionedFigure = tuple["Figure", str, list[LegendKey]]
"""A figure with its caption and legend."""


def collect_figures(context: ReportContext, sections: Sequence[Section]) -> Iterator[tuple[str, CaptionedFigure]]:
    """Yield each figure with the stem of its file name."""
    findings, metric = context.findings, context.metric_name
    marks = "Dots are means, bars 95% intervals" + ", and ticks single subjects" * (len(context.subjects) > 1)
    if rows := [(name, mean.estimate, list(mean.by_subject.values())) for name, mean in list_mean_scores(context)]:
        caption = f"{capitalize_first(metric)} of each arm. {marks}. The dashed line is chance."
        yield "scores", (_plot_intervals(rows, capitalize_first(metric), findings.chance), caption, [])
    if rows := [(c.arm, c.gain.estimate, list(c.gain.by_subject.values())) for c in findings.comparisons.values()]:
        caption = f"Each arm's gain over its baseline. {marks}."
        yield "gains", (_plot_intervals(rows, f"Gain in {metric}", 0), caption, [])
    standard = context.robustness.get_results("standard")
    if rows := [(arm, result.retained_fraction, []) for arm, result in standard.items() if result.retained_fraction]:
        caption = "The share of the lead over chance that each arm keeps under artifacts, with its 95% interval."
        yield "share-kept", (_plot_intervals(rows, "Share kept", 1), caption, [])
    for section in sections:
        for number, panel in enumerate(_find_panels(section.variables), 1):
            caption = f"{panel.alt}." if panel.title in panel.alt else f"{panel.title}. {panel.alt}."
            legend = panel.legend or section.variables.get("legend_keys", [])
            yield f"{section.anchor}-{number}", (panel.figure, caption, legend)


def _find_panels(node: Any) -> Iterator[Panel]:
    if isinstance(node, Panel):
        yield node
    elif isinstance(node, dict | list | tuple):
        for part in node.values() if isinstance(node, dict) else node:
            yield from _find_panels(part)


def _plot_intervals(rows: Sequence[Row], label: str, reference_x: float) -> "Figure":
    names = [_wrap_label(name, _LABEL_CHARS) for name, _, _ in rows]
    width, lines = max(len(part) for name in names for part in name), max(map(len, names))
    height = min(0.6 + len(rows) * (0.14 + _LINE_INCHES * lines), _MAX_HEIGHT_INCHES)
    axes = figures.create_axes(label, "", height=height, left=0.25 + 0.085 * width)
    axes.axvline(reference_x, color=GRAY, linestyle="--", linewidth=1)
    for index, (_, estimate, subjects) in enumerate(rows):
        if len(subjects) > 1:
            axes.plot(subjects, np.full(len(subjects), index + 0.25), "|", color=GRAY, markersize=4, alpha=0.7)
        axes.plot([estimate.low, estimate.high], [index, index], color=COLORS[0])
        axes.plot(estimate.value, index, "o", color=COLORS[0], markersize=4.5)
    axes.set_yticks(range(len(rows)), ["\n".join(name) for name in names], color=BLACK)
    axes.set_ylim(len(rows) - 0.4, -0.5)
    axes.locator_params("x", nbins=4)
    axes.grid(axis="y", visible=False)
    return figures.get_root_figure(axes)


def _wrap_label(name: str, width: int) -> list[str]:
    return textwrap.wrap(sanitize_text(name), width, max_lines=2, placeholder="...") or [""]


def save_figure(figure: "Figure", legend: Sequence[LegendKey], stem: Path, simulated: bool) -> None:
    """Save `figure` as `stem`.pdf and `stem`.png, one column wide, with `legend` below it."""
    from matplotlib.lines import Line2D
    from matplotlib.transforms import Bbox

    legend_height, height = 0.0, figure.get_figheight()
    if legend:
        labels = ["\n".join(_wrap_label(key.label, _LEGEND_CHARS - 7)) for key in legend]
        columns = max(1, min(len(labels), _LEGEND_CHARS // (max(map(len, labels)) + 7)))
        handles = [Line2D([], [], color=key.color, linestyle=cast("Any", key.line_style)) for key in legend]
        artist = figure.legend(handles, labels, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=columns, **_COMPACT)
        legend_height = artist.get_window_extent().height / figure.dpi + 0.03
    if simulated:  # The figure may be used without its caption.
        figure.text(0.995, 1, "simulated data", ha="right", va="bottom", fontsize=6.5, color=GRAY)
    box = Bbox([[0, -legend_height], [COLUMN_INCHES, height + 0.12 * simulated]])
    use_font_subset(figure)
    figure.savefig(stem.with_suffix(".pdf"), bbox_inches=box, dpi=_DPI, metadata={"CreationDate": None})
    figure.savefig(stem.with_suffix(".png"), bbox_inches=box, dpi=_DPI, pil_kwargs={"compress_level": 3})
