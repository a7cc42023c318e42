"""The summary that is printed at the end of a study."""

import textwrap

from eegjax.evaluation.metrics import METRICS
from eegjax.report import formatting
from eegjax.report.calibration import Curves
from eegjax.report.calibration_verdict import summarize_calibration
from eegjax.report.choices import describe_choices
from eegjax.report.context import ReportContext
from eegjax.report.generators import collect_designs
from eegjax.report.robustness import build_robustness_table, describe_robustness
from eegjax.report.sizes import describe_equivalent_sizes
from eegjax.report.verdict import describe_sample_size, summarize_study
from eegjax.study.records import StudyRecord

_BULLET_WRAPPER = textwrap.TextWrapper(
    width=100, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
)


def terminal_summary(study: StudyRecord) -> str:
    """Format a study's results as the text that the command prints on completion.

    Args:
        study: The result of `eegjax.run_study` or `eegjax.make_report`.

    Returns:
        The verdict, a table of each arm's score, gain, interval and corrected p-value, and the caveats. A study of
            calibration has a table of its curves instead.
    """
    context = ReportContext(study)
    if study.calibration:
        summary = summarize_calibration(curves := Curves(context))
        table, remarks = _align_columns(curves.build_table(curves.format_arm_score)), summary.sentences
    else:
        summary, table = summarize_study(context), _format_score_table(context)
        table += ["", *_align_columns(rows)] if (rows := build_robustness_table(context)) else []
        remarks = [*describe_choices(context), *describe_sample_size(context), *describe_equivalent_sizes(context)]
        remarks = summary.sentences if context.is_robustness_study else [*remarks, *describe_robustness(context)]
    generators = [f"{name} is {d['architecture']}. Loss: {d['loss']}." for name, d in collect_designs(study).items()]
    lines = ["SIMULATED DATA: this says nothing about real EEG."] if study.simulated else []
    lines += [formatting.sanitize_text(summary.headline), "", *table, ""]
    for remark in [*remarks, *generators, *summary.warnings, *summary.limits]:
        lines += _BULLET_WRAPPER.wrap(formatting.sanitize_text(remark))
    return "\n".join(lines).rstrip()


def _format_score_table(context: ReportContext) -> list[str]:
    study, findings = context.study, context.findings
    rows = [["arm", METRICS[study.metric], "against", "gain", "95% interval", "p (Holm)", "verdict"]]
    for arm in study.arms:
        mean, comparison = findings.scores.get(arm.name), findings.comparisons.get(arm.name)
        row = [arm.name, formatting.format_mean(mean) if mean else "no run finished"]
        if comparison:
            gain = comparison.gain.estimate
            row += [comparison.baseline, formatting.format_signed(gain.value), formatting.format_gain_interval(gain)]
            row += [formatting.format_p_value(comparison.corrected_p), context.format_verdict(comparison)]
        rows.append(row)
    if findings.reference:
        rows.append(["(classical reference)", formatting.format_mean(findings.reference)])
    if findings.scores:
        rows.append(["(chance)", formatting.format_score(findings.chance)])
    return _align_columns(rows)


def _align_columns(rows: list[list[str]]) -> list[str]:
    cells = [[formatting.sanitize_text(cell) for cell in row] for row in rows]
    widths = [max(len(row[column]) for row in cells if column < len(row)) for column in range(max(map(len, cells[1:])))]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=False)).rstrip() for row in cells]
