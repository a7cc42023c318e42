"""The sections on parameter sweeps and hyperparameter searches."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from eegjax.core.digests import compute_digest
from eegjax.core.serialization import State
from eegjax.evaluation.metrics import METRICS
from eegjax.report import figures
from eegjax.report.context import ReportContext, Section
from eegjax.report.figures import BLACK, COLORS, GRAY, LegendKey, Panel
from eegjax.report.formatting import capitalize_first, sanitize_text

type Points = list[tuple[float, str]]
"""The swept values in ascending order, each with the name of its arm."""


def build_sweeps_section(context: ReportContext) -> Section | None:
    sweeps: dict[str, Points] = defaultdict(list)
    for arm in context.study.arms:
        if arm.sweep and arm.sweep_value is not None and arm.name in context.findings.scores:
            sweeps[arm.sweep].append((arm.sweep_value, arm.name))
    plottable = {name: sorted(points) for name, points in sweeps.items() if len(points) > 1}
    plots = [plot(context, *sweep) for sweep in plottable.items() for plot in (_plot_scores, _plot_gains)]
    panels = [panel for panel in plots if panel]
    return Section("sweeps", "Sweeps", "sweeps.html", {"panels": panels}) if panels else None


def _plot_scores(context: ReportContext, name: str, points: Points) -> Panel:
    findings = context.findings
    values, means = [value for value, _ in points], [findings.scores[arm] for _, arm in points]
    axes = figures.create_axes(sanitize_text(name), capitalize_first(context.metric_name))
    legend = [LegendKey("mean", COLORS[0])]
    if 1 < len(context.subjects) <= 20:
        by_subject = [[mean.by_subject.get(subject, np.nan) for subject in context.subjects] for mean in means]
        axes.plot(values, by_subject, color="#b9d5e8", linewidth=0.8)
        legend.append(LegendKey("each subject", "#b9d5e8"))
    axes.plot(values, [mean.estimate.value for mean in means], "o-", color=COLORS[0], markersize=4)
    baselines = {findings.comparisons[arm].baseline for _, arm in points if arm in findings.comparisons}
    if len(baselines) == 1:
        (baseline,) = baselines
        axes.axhline(findings.scores[baseline].estimate.value, color=BLACK, linestyle="--", linewidth=1.1)
        legend.append(LegendKey(baseline, BLACK, "dashed"))
    figures.set_value_ticks(axes, values)
    return Panel(f"{name}: score", axes, f"Mean {context.metric_name} against {name}", legend)


def _plot_gains(context: ReportContext, name: str, points: Points) -> Panel | None:
    comparisons = context.findings.comparisons
    gains = [(value, comparisons[arm].gain.estimate) for value, arm in points if arm in comparisons]
    if len(gains) < 2:
        return None
    values, middle, low, high = np.array([(value, gain.value, gain.low, gain.high) for value, gain in gains]).T
    axes = figures.create_axes(sanitize_text(name), f"Gain in {context.metric_name}", left=0.72)
    axes.axhline(0, color=GRAY, linewidth=1)
    axes.vlines(values, low, high, color=COLORS[0], linewidth=1.1)
    axes.plot(values, middle, "o-", color=COLORS[0], markersize=4)
    figures.set_value_ticks(axes, values.tolist())
    legend = [LegendKey("gain over the baseline, with 95% interval", COLORS[0])]
    return Panel(f"{name}: gain", axes, f"Gain against {name}", legend)


_STATE_KEYS = {"pruned": LegendKey("stopped early", "#a9b1bd"), "complete": LegendKey("trained in full", COLORS[0])}
_MAX_SEARCH_PLOTS = 4


def build_search_section(context: ReportContext) -> Section | None:
    searches: dict[tuple[str, ...], dict[str, Any]] = {}
    for run in context.study.runs:
        if not (search := run.details.get("search")):
            continue
        # Seeds that share one search show it once.
        key = (run.arm, run.subject, str(run.fold), compute_digest(search))
        if key not in searches:
            searches[key] = {
                "label": context.format_run_label(run),
                "metric": METRICS.get(search["metric"], search["metric"]),
                "best": search["best"],
                "trials": search["trials"],
                "names": list(dict.fromkeys(name for trial in search["trials"] for name in trial["params"])),
                "states": Counter(trial["state"] for trial in search["trials"]),
            }
    distinct = list(searches.values())
    variables = {"searches": distinct, "panels": [_plot_search(search) for search in distinct[:_MAX_SEARCH_PLOTS]]}
    return Section("search", "Search", "search.html", variables) if distinct else None


def _plot_search(search: State) -> Panel:
    axes = figures.create_axes("Search trial", sanitize_text(f"Inner {search['metric']}"))
    for state, key in _STATE_KEYS.items():
        trials = [trial for trial in search["trials"] if trial["state"] == state and trial["score"] is not None]
        axes.plot([t["number"] for t in trials], [t["score"] for t in trials], "o", color=key.color, markersize=4.5)
    axes.locator_params("x", integer=True)
    alt = "Inner validation score of each search trial"
    return Panel(search["label"], axes, alt, [*_STATE_KEYS.values()])
