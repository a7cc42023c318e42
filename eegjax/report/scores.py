"""Dot plots of gains and scores. They are drawn in HTML, so that long names wrap on narrow screens."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from eegjax.evaluation import statistics
from eegjax.report.context import ReportContext, Section


@dataclass(frozen=True)
class AxisScale:
    ticks: list[float]

    @classmethod
    def from_values(cls, values: Iterable[float]) -> "AxisScale":
        """Create a scale of at most five round ticks that enclose `values`."""
        low, high = min(values := list(values)), max(values)
        for step in (0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1.0):
            first, last = math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9)
            if last - first <= 4:
                break
        return cls([round(index * step, 2) for index in range(min(first, last - 1), last + 1)])

    def format_position(self, value: float) -> str:
        """Return the position of `value` as a CSS percentage."""
        fraction = (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0])
        return f"{100 * min(max(fraction, 0), 1):.1f}%"


def build_gains_section(context: ReportContext) -> Section | None:
    comparisons = list(context.findings.comparisons.values())
    if not comparisons:
        return None
    ends = [end for c in comparisons for end in (c.gain.estimate.low, c.gain.estimate.high)]
    subject_gains = [gain for c in comparisons for gain in c.gain.by_subject.values()]
    variables = {
        "context": context,
        "comparisons": comparisons,
        "scale": AxisScale.from_values([0.0, *ends, *subject_gains]),
        "baselines": {comparison.baseline for comparison in comparisons},
        "across": sorted({comparison.gain.across for comparison in comparisons}),
        "lost_to_correction": any(c.gain.estimate.p_value < statistics.ALPHA <= c.corrected_p for c in comparisons),
    }
    return Section("gains", "Gains", "gains.html", variables)


def build_scores_section(context: ReportContext) -> Section | None:
    findings = context.findings
    if not findings.scores:
        return None
    means = [*findings.scores.values(), *filter(None, [findings.reference])]
    values = [value for mean in means for value in (mean.estimate.low, mean.estimate.high, *mean.by_subject.values())]
    decoders: dict[str, dict[str, None]] = {}
    for run in context.study.references:
        decoders.setdefault(run.arm, {})[run.subject] = None
    variables = {
        "context": context,
        "findings": findings,
        "scale": AxisScale.from_values([*values, *findings.chance_by_subject.values()]),
        "decoders": decoders,
        "highlighted": context.featured_arms[:2],
    }
    return Section("scores", "Scores", "scores.html", variables)
