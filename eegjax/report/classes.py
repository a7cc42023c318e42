"""The section with all metrics, confusion matrices and ROC curves."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from eegjax.evaluation import metrics
from eegjax.report import figures
from eegjax.report.context import ReportContext, Section
from eegjax.report.figures import GRAY, LegendKey, Panel
from eegjax.study.comparisons import REFERENCE
from eegjax.study.records import RunRecord

MAX_CLASSES_IN_TABLE = 8
"""A larger confusion matrix is drawn as an image without numbers, for the first two arms only."""
_MAX_EXPANDED_MATRICES = 6


@dataclass(frozen=True)
class Confusion:
    """`fractions` has one row per true class, which sums to 1, or to 0 for a class without test trials."""

    arm: str
    fractions: np.ndarray
    per_class: dict[str, np.ndarray]


def build_classes_section(context: ReportContext) -> Section | None:
    if not context.featured_arms:
        return None
    study = context.study
    rows = [(arm.name, _average_scores(runs)) for arm in study.arms if (runs := context.runs.get(arm.name))]
    matrices = [_compute_confusion(arm, context.runs[arm]) for arm in context.featured_arms]
    as_tables = len(study.class_names) <= MAX_CLASSES_IN_TABLE
    variables = {
        "metric": study.metric,
        "metrics": metrics.METRICS,
        "rows": rows,
        "reference": _average_scores(study.references) if study.references else None,
        "class_names": study.class_names,
        "numbered": len(study.class_names) * max(map(len, study.class_names)) > 24,
        "matrices": matrices[:_MAX_EXPANDED_MATRICES] if as_tables else [],
        "more_matrices": matrices[_MAX_EXPANDED_MATRICES:] if as_tables else [],
        "matrix_panels": [] if as_tables else [_plot_confusion(matrix) for matrix in matrices[:2]],
        "detailed": matrices[:2],
        "roc": _plot_roc(context),
    }
    return Section("classes", "Errors by class", "classes.html", variables)


def _weight_runs(runs: list[RunRecord]) -> list[float]:
    """Return weights that give each subject the same total, as in the verdict."""
    per_subject = Counter(run.subject for run in runs)
    return [1 / per_subject[run.subject] for run in runs]


def _average_scores(runs: list[RunRecord]) -> dict[str, float]:
    table = [metrics.scores(run.y_true, run.proba) for run in runs]
    means = np.average([[row[name] for name in metrics.METRICS] for row in table], axis=0, weights=_weight_runs(runs))
    return dict(zip(metrics.METRICS, means.tolist(), strict=True))


def _compute_confusion(arm: str, runs: list[RunRecord]) -> Confusion:
    counts = np.sum([metrics.confusion(run.y_true, run.proba) for run in runs], axis=0)
    totals = counts.sum(1)
    per_class = {name: np.where(totals > 0, values, np.nan) for name, values in metrics.class_scores(counts).items()}
    return Confusion(arm, counts / np.maximum(totals, 1)[:, None], per_class)


def _plot_confusion(matrix: Confusion) -> Panel:
    axes = figures.create_axes("Predicted class, by number", "True class, by number", height=3.2)
    edge = len(matrix.fractions) + 0.5
    image = axes.imshow(matrix.fractions, cmap="Blues", vmin=0, extent=(0.5, edge, edge, 0.5), interpolation="nearest")
    axes.grid(False)
    axes.locator_params(integer=True)
    axes.figure.colorbar(image, ax=axes, format=lambda fraction, _: f"{fraction:.0%}")
    return Panel(matrix.arm, axes, f"Confusion matrix of {matrix.arm}", raster=True)


def _plot_roc(context: ReportContext) -> Panel:
    rates = np.linspace(0, 1, 101)
    axes = figures.create_axes("False positive rate", "True positive rate", height=3.3)
    axes.plot([0, 1], [0, 1], color=GRAY, linestyle="--", linewidth=0.9)
    lines = [(LegendKey(arm, color), context.runs[arm]) for arm, color in context.colors.items()]
    if context.study.references:
        lines.append((LegendKey(REFERENCE, GRAY, "dotted"), context.study.references))
    for key, runs in lines:
        curve = np.average([metrics.mean_roc(run.y_true, run.proba, rates) for run in runs], 0, _weight_runs(runs))
        axes.plot([0, *rates], [0, *curve], color=key.color, linestyle=key.line_style, linewidth=1.3)
    axes.set(xlim=(-0.01, 1.01), ylim=(-0.01, 1.01))
    return Panel("", axes, "ROC curves", [*(key for key, _ in lines), LegendKey("chance", GRAY, "dashed")])
