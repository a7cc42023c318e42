"""The section on synthetic trials: quality metrics, and each generator's gain over the baseline generator."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eegjax.core.serialization import State
from eegjax.evaluation import statistics
from eegjax.evaluation.judgement import Judgement
from eegjax.evaluation.statistics import Estimate
from eegjax.report import figures
from eegjax.report.context import Section
from eegjax.report.figures import Panel
from eegjax.report.generator_figures import PLOT_SPECS, judgement_figure
from eegjax.study.records import GeneratorRecord, StudyRecord

__all__ = ["judgement_figure", "section"]

BASELINE = "cross_spectrum"
MAX_PLOTTED_GENERATORS = 7
METRIC_NAMES: tuple[str, ...] = ("real_score", "synthetic_score", "baseline_score", "chance", "score_error")
METRIC_NAMES += ("synthetic_auc", "held_out_auc", "diversity", "copied_share", "synthetic_channels", "real_channels")
VERDICT_LABELS = {"helps": "beats it", "hurts": "loses to it", "cannot tell": "cannot tell"}


@dataclass(frozen=True)
class Fit:
    record: GeneratorRecord
    judgement: Judgement


@dataclass(frozen=True)
class GeneratorSummary:
    """All fits of one generator. Means weight the subjects equally."""

    name: str
    fits: list[Fit]

    @property
    def by_subject(self) -> dict[str, list[Fit]]:
        groups = defaultdict(list)
        for fit in self.fits:
            groups[fit.record.subject].append(fit)
        return dict(groups)

    @property
    def subject_means(self) -> dict[str, dict[str, float]]:
        return {
            subject: {name: _average_finite([getattr(fit.judgement, name) for fit in fits]) for name in METRIC_NAMES}
            for subject, fits in self.by_subject.items()
        }

    @property
    def means(self) -> dict[str, float]:
        rows = list(self.subject_means.values())
        return {name: _average_finite([row[name] for row in rows]) for name in METRIC_NAMES}

    @property
    def margin_fraction(self) -> float:
        means = self.means
        margin = means["real_score"] - means["chance"]
        is_clear = margin > means["score_error"] / math.sqrt(len(self.by_subject))
        return (means["synthetic_score"] - means["chance"]) / margin if is_clear else math.nan

    @property
    def findings(self) -> dict[str, list[Fit]]:
        """The fits that triggered each warning."""
        flagged = defaultdict(list)
        for fit in self.fits:
            for kind in fit.judgement.findings:
                flagged[kind].append(fit)
        return dict(flagged)

    @property
    def example(self) -> Fit:
        """The first fit with a warning, or else the first fit. It is never selected by score."""
        return next((fit for fit in self.fits if fit.judgement.findings), self.fits[0])

    def estimate_gain(self) -> Estimate | None:
        """Estimate the gain over the baseline, paired by trial. Return None for the baseline, or without its score."""
        groups = [[f for f in fits if math.isfinite(f.judgement.baseline_score)] for fits in self.by_subject.values()]
        samples = [_compute_subject_gain(fits) for fits in groups if fits]
        if self.name.startswith(BASELINE) or not samples:
            return None
        if len(samples) < statistics.MIN_SUBJECTS:
            return statistics.across_trials(samples)
        resolution = 1 / max(len(sample.influence) for sample in samples)
        return statistics.across_subjects(np.array([sample.value for sample in samples]), resolution=resolution)


def _average_finite(values: Sequence[float]) -> float:
    finite = [value for value in values if math.isfinite(value)]
    return float(np.mean(finite)) if finite else math.nan


def _compute_subject_gain(fits: list[Fit]) -> statistics.Sample:
    """Compute one subject's gain. Seeds share their held-out trials, so each trial counts once."""
    by_fold = defaultdict(list)
    for fit in fits:
        by_fold[fit.record.fold].append(fit.judgement.advantages)
    folds = [np.mean(parts, axis=0) / len(by_fold) for parts in by_fold.values()]
    value, influence = float(sum(map(np.sum, folds))), np.concatenate([parts - parts.mean() for parts in folds])
    return statistics.Sample(value, np.array([value]), influence, influence[None])


def collect_designs(study: StudyRecord) -> dict[str, State]:
    """Return each generator's architecture and loss. Run directories of the first release do not store them."""
    return {record.name: record.judgement["design"] for record in study.generators if "design" in record.judgement}


def _plot_judgement(judgement: Judgement) -> list[Panel]:
    panels = []
    for spec in PLOT_SPECS:
        axes = figures.create_axes(spec.xlabel, spec.ylabel, left=0.7)
        keys = spec.draw(axes, judgement)
        panels.append(Panel(spec.title, axes, spec.title, keys))
    return panels


def section(study: StudyRecord) -> Section | None:
    """Build the report's section on synthetic trials.

    Args:
        study: A record whose `generators` hold the results of `eegjax.judge`.

    Returns:
        The section, or None if the study has no generator.
    """
    fits = defaultdict(list)
    for record in study.generators:
        fits[record.name].append(Fit(record, Judgement.from_state(record.judgement)))
    if not fits:
        return None
    summaries = [GeneratorSummary(name, group) for name, group in fits.items()]
    gains = {summary.name: gain for summary in summaries if (gain := summary.estimate_gain()) is not None}
    corrected = statistics.holm([gain.p_value for gain in gains.values()])
    verdicts = {name: statistics.verdict(gains[name].value, p) for name, p in zip(gains, corrected, strict=True)}
    plotted = sorted(summaries, key=lambda summary: (not summary.findings, summary.name.startswith(BASELINE)))
    variables = {
        "summaries": summaries,
        "designs": collect_designs(study),
        "gains": gains,
        "verdicts": verdicts,
        "verdict_labels": VERDICT_LABELS,
        "winners": [name for name, verdict in verdicts.items() if verdict == "helps"],
        "decoders": list(dict.fromkeys(fit.judgement.decoder for summary in summaries for fit in summary.fits)),
        "plots": [
            (summary, _plot_judgement(summary.example.judgement)) for summary in plotted[:MAX_PLOTTED_GENERATORS]
        ],
        "simulated": study.simulated,
    }
    return Section("generators", "Synthetic trials", "generators.html", variables)
