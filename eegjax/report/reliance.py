"""The section on permutation importance by channel, band and time."""

import itertools

import numpy as np

from eegjax.evaluation.reliance import Reliance
from eegjax.report import figures
from eegjax.report.context import ReportContext, Section
from eegjax.report.figures import BLACK, COLORS, GRAY, Panel
from eegjax.report.formatting import format_subjects, quote_name, sanitize_text

_MAX_BARS = 12
_MAX_LABELS = 8
_HEAD_CENTER = np.array([0.0, 0.012, 0.04])
_EFFECT_LABEL = "Effect on the true class"


def build_importance_section(context: ReportContext) -> Section | None:
    items = []
    for arm, by_subject in _load_importances(context).items():
        mean = Reliance.mean(list(by_subject.values()))
        bands = [f"{low:g}-{high:g}" for low, high in itertools.pairwise(mean.band_edges)]
        panels = [_plot_scalp(mean), _plot_channels(mean)]
        panels += [_plot_bars("Bands", "Hz", bands, mean.bands), _plot_times(mean)]
        items.append({"arm": arm, "mean": mean, "subjects": len(by_subject), "panels": list(filter(None, panels))})
    variables = {"items": items, "warnings": collect_importance_warnings(context)}
    return Section("reliance", "What the decoder uses", "reliance.html", variables) if items else None


def collect_importance_warnings(context: ReportContext) -> list[str]:
    """Return the warnings for the mean over subjects, then those that are significant only in some subjects."""
    warnings = []
    for arm, by_subject in _load_importances(context).items():
        overall = Reliance.mean(list(by_subject.values())).alarms
        warnings += [f"In {quote_name(arm)}: {text}" for text in overall.values()]
        alarms = {subject: item.alarms_among(len(by_subject)) for subject, item in by_subject.items()}
        for name in sorted({name for item in alarms.values() for name in item} - set(overall)):
            flagged = [subject for subject, item in alarms.items() if name in item]
            text = Reliance.mean([by_subject[subject] for subject in flagged]).alarms.get(name)
            warnings.append(f"In {quote_name(arm)}, for {format_subjects(flagged)}: {text or alarms[flagged[0]][name]}")
    return warnings


def _load_importances(context: ReportContext) -> dict[str, dict[str, Reliance]]:
    by_arm: dict[str, dict[str, Reliance]] = {}
    for run in context.study.runs:
        if state := run.details.get("reliance"):
            by_arm.setdefault(run.arm, {})[run.subject] = Reliance(**state)
    return by_arm


def _plot_bars(title: str, xlabel: str, names: list[str], effects: np.ndarray) -> Panel:
    axes = figures.create_axes(xlabel, _EFFECT_LABEL, height=2.5, left=0.85)
    positions = np.arange(len(names))
    axes.bar(positions, effects[:, 0], yerr=2 * effects[:, 1], color=COLORS[0], ecolor=GRAY, error_kw={"linewidth": 1})
    labels = [sanitize_text(name)[:7] for name in names]
    axes.set_xticks(positions, labels, fontsize=7.2, rotation=45 * (len(names) > 8))
    axes.grid(visible=False, axis="x")
    alt = f"{title}: the largest effect is that of {names[effects[:, 0].argmax()]}"
    return Panel(title, axes, alt)


def _plot_channels(importance: Reliance) -> Panel:
    order = np.argsort(-importance.channels[:, 0], kind="stable")[:_MAX_BARS]
    title = "Channels" if len(order) == len(importance.ch_names) else f"The {len(order)} strongest channels"
    return _plot_bars(title, "", [importance.ch_names[index] for index in order], importance.channels[order])


def _plot_times(importance: Reliance) -> Panel:
    axes = figures.create_axes("Seconds after the event", _EFFECT_LABEL, height=2.5, left=0.85)
    widths, (effect, error) = np.diff(importance.time_edges), importance.times.T
    centers = importance.time_edges[:-1] + widths / 2
    axes.bar(centers, effect, 0.92 * widths, yerr=2 * error, color=COLORS[0], ecolor=GRAY, error_kw={"linewidth": 1})
    return Panel("Times", axes, f"Times: the largest effect is at {centers[effect.argmax()]:.2g} s")


def _plot_scalp(importance: Reliance) -> Panel | None:
    """Plot a scalp map seen from above, nose up, with one disc per electrode and no interpolation."""
    from matplotlib.figure import Figure

    located = np.flatnonzero(np.isfinite(importance.positions).all(axis=1))
    if len(located) < 2:
        return None
    x, y, z = (importance.positions[located] - _HEAD_CENTER).T
    radius, angle = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    x, y, effect = radius * np.cos(angle), radius * np.sin(angle), importance.channels[located, 0]
    figure = Figure(figsize=(figures.COLUMN_INCHES, 2.25))
    axes, theta, edge = figure.add_axes((0.02, 0.01, 0.72, 0.98)), np.linspace(0, 2 * np.pi, 90), max(1.15, *radius)
    axes.plot(edge * np.cos(theta), edge * np.sin(theta), color=GRAY, linewidth=1)
    axes.plot(edge * np.array([-0.12, 0, 0.12]), edge * np.array([0.99, 1.13, 0.99]), color=GRAY, linewidth=1)
    size, vmax = min(270, 5700 / len(located)), max(effect.max(), 2 * np.median(importance.channels[:, 1]), 1e-6)
    discs = axes.scatter(x, y, size, effect, cmap="Blues", vmin=0, vmax=vmax, edgecolors=GRAY, linewidths=0.4, zorder=3)
    for index in np.argsort(-effect)[: _MAX_LABELS if len(located) <= 32 else 0]:
        name = sanitize_text(importance.ch_names[located[index]])[:4]
        color = "white" if effect[index] > 0.6 * vmax else BLACK
        axes.text(x[index], y[index], name, fontsize=6, ha="center", va="center", color=color, zorder=4)
    axes.set(xlim=(-1.15 * edge, 1.15 * edge), ylim=(-1.1 * edge, 1.15 * edge), aspect="equal")
    axes.set_axis_off()
    figure.colorbar(discs, cax=figure.add_axes((0.78, 0.15, 0.035, 0.7))).ax.locator_params(nbins=4)
    strongest = importance.ch_names[located[effect.argmax()]]
    return Panel("On the scalp", figure, f"Scalp map, nose up: the largest effect is at {strongest}")
