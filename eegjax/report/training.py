"""Learning curves, averaged over an arm's runs."""

import numpy as np

from eegjax.report import figures
from eegjax.report.context import ReportContext, Section
from eegjax.report.figures import BLACK, COLORS, GRAY, LegendKey, Panel
from eegjax.study.records import RunRecord

_CURVE_TITLES = {"loss": "Training loss", "accuracy": "Training accuracy", "validation_loss": "Validation loss"}
_OVERFLOW_KEY = LegendKey("other arms", "#c9ced6")
_MAX_POINTS = 150


def build_training_section(context: ReportContext) -> Section | None:
    pretrained = [arm for arm in context.featured_arms if any(_get_pretrain_steps(run) for run in context.runs[arm])]
    from_scratch = [arm for arm in context.featured_arms if arm not in pretrained]
    panels = _plot_curves(context, from_scratch, context.colors, "Step")
    pretraining = []
    if pretrained:
        baselines = [arm.baseline for arm in context.study.arms if arm.name in pretrained]
        arms = list(dict.fromkeys([*(arm for arm in baselines if arm and arm in from_scratch), *pretrained]))
        shared = all(arm in context.colors for arm in arms)
        colors = context.colors if shared else dict(zip(arms, (BLACK, *COLORS), strict=False))
        pretraining = _plot_curves(context, arms, colors, "Steps since fine-tuning began")
    variables = {"panels": panels, "pretraining": pretraining}
    return Section("training", "Learning curves", "training.html", variables) if panels or pretraining else None


def compute_mean_curve(runs: list[RunRecord], name: str) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the steps since fine-tuning began and the mean of curve `name`, while at least half the runs continue."""
    runs = [run for run in runs if len(run.curves.get(name, ()))]
    curves = [np.asarray(run.curves[name], float) - [_get_pretrain_steps(run), 0] for run in runs]
    if not curves:
        return None
    steps = np.unique(np.concatenate([curve[:, 0] for curve in curves]))
    if len(steps) > _MAX_POINTS:
        steps = np.linspace(steps[0], steps[-1], _MAX_POINTS)
    values = np.array([np.interp(steps, curve[:, 0], curve[:, 1], left=np.nan, right=np.nan) for curve in curves])
    running = np.isfinite(values).sum(0)
    has_majority = (running > 0) & (2 * running >= running.max())
    return steps[has_majority], np.nanmean(values[:, has_majority], axis=0)


def _get_pretrain_steps(run: RunRecord) -> int:
    return run.details.get("pretrain_steps") or 0


def _plot_curves(context: ReportContext, arms: list[str], colors: dict[str, str], xlabel: str) -> list[Panel]:
    panels = []
    for name, title in _CURVE_TITLES.items():
        curves = {arm: curve for arm in arms if (curve := compute_mean_curve(context.runs[arm], name))}
        if not curves:
            continue
        axes = figures.create_axes(xlabel, title)
        for arm, (steps, values) in curves.items():
            color, width, zorder = (colors[arm], 1.4, 3) if arm in colors else (_OVERFLOW_KEY.color, 0.7, 2)
            axes.plot(steps, values, color=color, linewidth=width, zorder=zorder, marker="o" if len(steps) < 3 else "")
        if axes.dataLim.x0 < 0:
            axes.axvline(0, color=GRAY, linestyle="--", linewidth=1)
        legend = [LegendKey(arm, colors[arm]) for arm in curves if arm in colors]
        legend += [_OVERFLOW_KEY] if len(legend) < len(curves) else []
        panels.append(Panel("", axes, f"{title} of each arm, by step", legend))
    return panels
