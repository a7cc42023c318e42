"""Statistics tables, shared by the page and the CSV and LaTeX output."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eegjax.evaluation import metrics, statistics
from eegjax.evaluation.transfer_rate import bits_per_minute
from eegjax.report import formatting
from eegjax.report.context import ReportContext, Section
from eegjax.report.formatting import format_gain_interval, format_p_value, format_percent, format_score, format_signed
from eegjax.report.robustness import describe_kinds
from eegjax.study.comparisons import REFERENCE, Mean, compare_with_reference
from eegjax.study.records import RunRecord


@dataclass(frozen=True)
class Column:
    """`key` is the CSV header. `formatter` is None for a text column. An `Estimate` cell represents its interval."""

    key: str
    title: str
    formatter: Callable[[Any], str] | None = None

    def format_cell(self, value: Any) -> str:
        return "" if value is None else (self.formatter or str)(value)


@dataclass(frozen=True)
class ResultTable:
    name: str
    caption: str
    columns: list[Column]
    rows: list[list[Any]]
    """A missing value is None."""

    @classmethod
    def from_rows(cls, name: str, caption: str, columns: Sequence[Column], rows: list[list[Any]]) -> "ResultTable":
        """Build a table without the columns whose values are all None."""
        used = [i for i in range(len(columns)) if any(row[i] is not None for row in rows)]
        return cls(name, caption, [columns[i] for i in used], [[row[i] for i in used] for row in rows])

    @property
    def formatted_rows(self) -> list[list[str]]:
        return [list(map(Column.format_cell, self.columns, row)) for row in self.rows]


_ARM, _VERDICT = Column("arm", "Arm"), Column("verdict", "Verdict")
_SD, _HOLM = Column("sd", "SD", format_score), Column("p_holm", "p, Holm", format_p_value)


def build_tables(context: ReportContext, bits: dict[str, float] | None = None) -> list[ResultTable]:
    """Return the non-empty tables. `bits`, if given, replaces the bit rates computed from the study's accuracies."""
    tables = [_build_summary_table(context, bits or _compute_bit_rates(context)), _build_comparisons_table(context)]
    tables += [_build_subjects_table(context), _build_artifacts_table(context)]
    return [table for table in tables if table.rows]


def build_statistics_section(context: ReportContext) -> Section | None:
    tables = [table for table in build_tables(context) if table.name in ("summary", "comparisons")]
    return Section("statistics", "Statistics", "statistics.html", {"tables": tables}) if tables else None


def list_mean_scores(context: ReportContext) -> list[tuple[str, Mean]]:
    reference = context.findings.reference
    return [*context.findings.scores.items(), *([(REFERENCE, reference)] if reference else [])]


def _compute_sd(mean: Mean) -> float | None:
    return float(np.std(list(mean.by_subject.values()), ddof=1)) if len(mean.by_subject) > 1 else None


def _compute_bit_rates(context: ReportContext) -> dict[str, float]:
    study = context.study
    if not study.selection_seconds:
        return {}
    selection = len(study.class_names), study.selection_seconds
    groups = {**context.runs, REFERENCE: study.references}
    return {name: compute_mean_bit_rate(runs, *selection) for name, runs in groups.items() if runs}


def compute_accuracy(run: RunRecord) -> float:
    return metrics.score("accuracy", run.y_true, run.proba)


def compute_mean_bit_rate(
    runs: list[RunRecord], choices: int, seconds: float, accuracy: Callable[[RunRecord], float] = compute_accuracy
) -> float:
    """Compute bits per minute from each subject's mean `accuracy`, and average over the subjects."""
    by_subject = defaultdict(list)
    for run in runs:
        by_subject[run.subject].append(accuracy(run))
    return float(np.mean([bits_per_minute(float(np.mean(values)), choices, seconds) for values in by_subject.values()]))


def _build_summary_table(context: ReportContext, bits: dict[str, float]) -> ResultTable:
    name, thresholds = context.metric_name, context.thresholds
    columns = [
        *(_ARM, Column("subjects", "Subjects", str)),
        Column(context.study.metric, formatting.capitalize_first(name), format_score),
        *(_SD, Column("interval", "95% interval", formatting.format_interval)),
        Column("above_chance", "Above chance", str),
        Column("bits_per_minute", "Bits a minute", lambda value: format_score(value, 1)),
    ]
    rows = []
    for arm, mean in list_mean_scores(context):
        above_chance = sum(value > thresholds[subject] + 1e-9 for subject, value in mean.by_subject.items())
        row = [arm, len(mean.by_subject), mean.estimate.value, _compute_sd(mean), mean.estimate]
        rows.append([*row, above_chance, bits.get(arm)])
    caption = (
        f"Mean {name} of each arm, with the standard deviation across subjects. Chance is "
        f"{format_score(context.findings.chance)}. Above chance counts the subjects who exceed their own threshold."
    )
    if bits and not context.study.calibration:
        seconds = context.study.selection_seconds
        caption += f" Bits a minute are Wolpaw's, at {seconds:.3g} s a selection with its pause."
    return ResultTable.from_rows("summary", caption, columns, rows)


def _build_comparisons_table(context: ReportContext) -> ResultTable:
    columns = [
        *(_ARM, Column("against", "Against"), Column("gain", "Gain", format_signed), _SD),
        Column("interval", "95% interval", format_gain_interval),
        Column("cohens_dz", "Cohen's dz", lambda value: f"{value:+z.2f}"),
        *(Column("p_t", "p, t-test", format_p_value), _HOLM, Column("p_sign_flip", "p, sign flip", format_p_value)),
        _VERDICT,
    ]
    verdicts = [(c, context.format_verdict(c)) for c in context.findings.comparisons.values()]
    for comparison in compare_with_reference(context.study):
        verdicts.append((comparison, {"helps": "better", "hurts": "worse"}.get(comparison.verdict, comparison.verdict)))
    rows = []
    for comparison, verdict in verdicts:
        gain, gains = comparison.gain.estimate, np.array(list(comparison.gain.by_subject.values()))
        size = statistics.effect_size(gains)
        row = [comparison.arm, comparison.baseline, gain.value, _compute_sd(comparison.gain), gain]
        row += [size if np.isfinite(size) else None, gain.p_value, comparison.corrected_p]
        rows.append([*row, statistics.sign_flip(gains) if len(gains) > 1 else None, verdict])
    across = " or ".join(sorted({{"trials": "test trials"}.get(c.gain.across, "subjects") for c, _ in verdicts}))
    caption = f"Paired differences in {context.metric_name}. The t-test and its interval run across {across}."
    if len(context.subjects) > 1:
        caption += " The SD, Cohen's dz (the mean gain over its SD) and the uncorrected sign-flip test"
        caption += " are across subjects."
    families = ", with the comparisons against the reference as a family of their own" * bool(context.study.references)
    caption += f" The verdict follows Holm's correction{families}."
    return ResultTable.from_rows("comparisons", caption, columns, rows)


def _build_subjects_table(context: ReportContext) -> ResultTable:
    means, chances = list_mean_scores(context), context.findings.chance_by_subject
    columns = [
        *(Column("subject", "Subject"), Column("n_test", "Test trials", str)),
        *(Column("chance", "Chance", format_score), Column("threshold", "Threshold", format_score)),
        *(Column(arm, arm, format_score) for arm, _ in means),
    ]
    rows = []
    for subject in context.subjects:
        row = [subject, len(context.test_labels[subject]), chances[subject], context.thresholds[subject]]
        rows.append([*row, *(mean.by_subject.get(subject) for _, mean in means)])
    caption = (
        f"Each subject's {context.metric_name}, averaged over folds and seeds. Guessing exceeds the threshold at most "
        "one time in twenty."
    )
    return ResultTable.from_rows("subjects", caption, columns, rows)


def _build_artifacts_table(context: ReportContext) -> ResultTable:
    columns = [
        *(_ARM, Column("faults", "Artifacts"), Column("clean", "Clean", format_score)),
        *(Column("under_faults", "With artifacts", format_score), Column("share_kept", "Kept", format_percent)),
        *(Column("share_interval", "95% interval", formatting.format_percent_interval), Column("against", "Against")),
        *(Column("gain", "Gain", format_signed), Column("gain_interval", "95% interval", format_gain_interval)),
        *(_HOLM, _VERDICT),
    ]
    rows = []
    for result in context.robustness.results:
        row = [result.arm, describe_kinds(context, result), result.clean.estimate.value, result.score.estimate.value]
        row += [result.retained_fraction and result.retained_fraction.value, result.retained_fraction]
        c = result.comparison
        row += [c.baseline, c.gain.estimate.value, c.gain.estimate, c.corrected_p, c.verdict] if c else [None] * 5
        rows.append(row)
    caption = (
        f"Mean {context.metric_name} on test trials with simulated artifacts. Kept is the share of the lead over "
        "chance that is left. The gain is that in the score with artifacts."
    )
    return ResultTable.from_rows("faults", caption, columns, rows)
