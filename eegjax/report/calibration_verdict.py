"""The summary of a calibration study: by how much the calibration can be shortened."""

import math

from eegjax.evaluation import statistics
from eegjax.report import formatting
from eegjax.report.calibration import Curves, format_number, format_saving, format_saving_interval, is_at_chance
from eegjax.report.caveats import collect_warnings
from eegjax.report.formatting import format_count, format_gain_interval, format_signed, join_with_and, quote_name
from eegjax.report.sizes import format_size_per_class
from eegjax.report.verdict import Summary
from eegjax.study.comparisons import BASELINE_FAMILY

_CURVE_NAMES = {"augmented": "augmentation", "others": "other subjects", "both": "other subjects and augmentation"}


def summarize_calibration(curves: Curves) -> Summary:
    tone, headline = _build_headline(curves)
    describers = (_describe_shortest, _describe_longest, _describe_bit_rates, _describe_losses)
    sentences = [describe(curves) for describe in describers if curves.context.findings.scores]
    return Summary(tone, headline, list(filter(None, sentences)), _collect_warnings(curves), _collect_limits(curves))


def _describe_curve(family: str) -> str:
    return f"with {_CURVE_NAMES.get(family, quote_name(family))}"


def _build_headline(curves: Curves) -> tuple[str, str]:
    name, first, full = curves.context.metric_name, curves.baseline_arms[0], curves.baseline_arms[-1]
    full_score = curves.format_arm_score(full)
    if len(curves.baseline_arms) < 2:
        return "cannot tell", "One trial a class is left to train on, so there is no shorter calibration to try."
    if not curves.savings:
        return "cannot tell", "No arm has finished beside the plain one at every size, so no saving can be stated."
    if is_at_chance(curves, full):
        above = [quote_name(family) for family, arms in curves.families.items() if not is_at_chance(curves, arms[-1])]
        return "cannot tell", (
            f"No saving can be stated: even the full plain calibration, at {full_score}, cannot be told "
            f"from chance.{f' With all trials, {join_with_and(above)} can.' if above else ''}"
        )
    top, smallest = curves.savings[0], curves.get_size(first)
    scope = formatting.format_scope(top.across, len(curves.context.subjects))
    if top.baseline_size <= smallest:
        return "cannot tell", (
            f"There is nothing to save: the plain curve is flat. Its {name} is {curves.format_arm_score(first)} "
            f"with {curves.describe_size(smallest)}, and {full_score} with {format_number(curves.get_size(full))}."
        )
    if format_saving(top.value) == "none":
        upper = format_saving(max(saving.high for saving in curves.savings))
        caveat = f" A saving of up to {upper} is not ruled out." if upper != "none" else ""
        return "cannot tell", (
            f"No saving{scope}: no arm reaches the {name} of a full plain calibration sooner than "
            f"plain training does, with {curves.describe_size(top.baseline_size)}.{caveat}"
        )
    verb = "reaches" if format_number(top.required_size) == "1" else "reach"
    baseline = f"{format_number(top.baseline_size)} ({curves.format_duration(top.baseline_size)})"
    claim = f"{_describe_curve(top.family)}, {curves.describe_size(top.required_size)} {verb} what {baseline} do "
    claim += "without" if top.family == "augmented" else "alone"
    claim += f": a saving of {'at least ' * (top.required_size <= smallest)}{format_saving(top.value)}"
    interval = f"(95% interval: {format_saving_interval(top)})"
    if format_saving(top.low) == "none":
        headline = f"This study cannot tell whether the calibration can be shorter. At face value, {claim} {interval}."
        return "cannot tell", headline
    return "helps", f"{formatting.capitalize_first(claim)}{scope} {interval}."


def _describe_shortest(curves: Curves) -> str:
    family = curves.savings[0].family if curves.savings else BASELINE_FAMILY
    baseline, other = curves.baseline_arms[0], curves.families[family][0]
    size = curves.describe_size(curves.get_size(baseline))
    text = f"With {size}, {curves.context.metric_name} is {curves.format_arm_score(baseline)} plain"
    comparison = curves.context.findings.comparisons.get(other.name)
    if comparison is None or comparison.baseline != baseline.name:
        return f"{text}."
    gain = comparison.gain.estimate
    difference = f"a difference of {format_signed(gain.value)}, 95% interval {format_gain_interval(gain)}"
    text += f", and {curves.format_arm_score(other)} {_describe_curve(family)} ({difference})."
    # If the curves saturate, the reduction at the full score does not represent the smallest size.
    equivalence = next((item for item in curves.context.findings.worth if item.arm == other.name), None)
    if equivalence is None or gain.value <= 0 or is_at_chance(curves, other):
        return text
    size, interval = format_size_per_class(equivalence, curves.metadata["trials_per_size"])
    return f"{text} Plain training needs {size} {curves.unit} for that (95% interval: {interval})."


def _describe_longest(curves: Curves) -> str:
    findings, full = curves.context.findings, curves.baseline_arms[-1]
    parts = [f"{curves.format_arm_score(full)} plain"]
    if curves.savings:
        family = curves.savings[0].family
        parts.append(f"{curves.format_arm_score(curves.families[family][-1])} {_describe_curve(family)}")
    if findings.reference:
        parts.append(f"{formatting.format_mean(findings.reference)} for the classical reference")
    size = curves.describe_size(curves.get_size(full))
    return f"With all {size}, it is {join_with_and(parts)}. Chance is {formatting.format_score(findings.chance)}."


def _describe_bit_rates(curves: Curves) -> str:
    is_multiclass = curves.metadata["matrix_side"] or len(curves.context.study.class_names) > 2
    if not (curves.bits and curves.savings and is_multiclass):
        return ""
    family = curves.savings[0].family
    baseline, other = (
        f"from {curves.format_bit_rate(arms[0])} to {curves.format_bit_rate(arms[-1])}"
        for arms in (curves.baseline_arms, curves.families[family])
    )
    text = f"From the shortest calibration to the full one, bits a minute go {baseline} plain, and {other}"
    is_estimate = bool(curves.metadata["matrix_side"]) and not curves.letters
    caveat = " That is an estimate from single flashes, and likely too high." * is_estimate
    return f"{text} {_describe_curve(family)}.{caveat}"


def _describe_losses(curves: Curves) -> str:
    hurting = {arm for arm, comparison in curves.context.findings.comparisons.items() if comparison.verdict == "hurts"}
    return " ".join(
        f"{quote_name(family)} hurts at {sizes} of {format_count(len(arms), 'size')}."
        for family, arms in curves.families.items()
        if (sizes := sum(arm.name in hurting for arm in arms))
    )


def _collect_warnings(curves: Curves) -> list[str]:
    full, warnings = curves.full_context, []
    if full.findings.weak_baselines.get(BASELINE_FAMILY):
        warnings.append(
            "The plain decoder is clearly below the classical reference, so a saving may only make up for its weakness."
        )
    fits = [run.details["auto"] for run in full.study.runs if "auto" in run.details]
    if not curves.metadata["has_frequencies"] and 2 * sum(fit["family"] == "flicker" for fit in fits) > len(fits):
        warnings.append(
            "The trials hold an SSVEP, whose frequencies a short calibration may not reveal. That favours the arms "
            "with other subjects. Give them: --frequencies=LABEL=HERTZ,LABEL=HERTZ."
        )
    return [*warnings, *collect_warnings(full)]


def _collect_limits(curves: Curves) -> list[str]:
    limits, n = [curves.duration_note], len(curves.context.subjects)
    if curves.metadata["rare_class"] is not None:
        limits.append(f"Sizes count the {curves.unit}. The other classes keep their natural share.")
    if len(curves.savings) > 1 and math.isfinite(curves.savings[0].value) and curves.savings[0].value > 0:
        limits.append(f"The saving is the surest of {len(curves.savings)}, so it is a little optimistic.")
    if 0 < n < statistics.MIN_SUBJECTS:
        limits.append(
            f"With {format_count(n, 'subject')}, too few to resample, the intervals come from test trials and "
            f"rotations, and hold for {'this subject' if n == 1 else 'these subjects'} only. "
            f"A claim about subjects in general takes at least {statistics.MIN_SUBJECTS}."
        )
    return limits
