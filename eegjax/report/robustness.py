"""Robustness to simulated artifacts: summary sentences, tables, and one plot per artifact."""

import numpy as np

from eegjax.report import figures, formatting
from eegjax.report.context import ReportContext, Section
from eegjax.report.figures import GRAY, LIGHT_GRAY, LegendKey, Panel
from eegjax.report.formatting import format_mean, format_percent, format_score, join_with_and, quote_name
from eegjax.report.scores import AxisScale
from eegjax.study.comparisons import Comparison
from eegjax.study.records import RunRecord
from eegjax.study.robustness import CLEAN, MIN_RETAINED_FRACTION, Group, RobustnessResult

ARTIFACT_NAMES = {
    "flat": "a lead comes off",
    "loose": "a loose electrode",
    "pop": "a contact jumps",
    "muscle": "a clenched jaw",
    "gain": "impedances change",
    "cap": "a turned cap",
    "late": "a marker that is off",
    "bridge": "bridged electrodes",
    "limit": "an amplifier at its limit",
    "blink": "a blink",
    "lost": "lost samples",
}
GROUP_TITLES: dict[Group, str] = {
    "standard": "The standard artifacts",
    "trained": "Artifacts that it was trained on",
    "unseen": "Artifacts that it never saw",
}


def describe_robustness(context: ReportContext) -> list[str]:
    """Describe the baseline's retained fraction, the arms that change it, and their gains on unseen artifacts."""
    standard = context.robustness.get_results("standard")
    if not standard:
        return []
    baseline = next(iter(standard.values()))
    # The clean score differs from the arm's main score if it was computed on a subset; the text must state that.
    clean_score, strength = format_mean(baseline.clean), context.robustness.strength
    is_subset = clean_score != format_mean(context.findings.scores[baseline.arm])
    text = f"Under {formatting.format_count(len(context.robustness.standard), 'simulated artifact')} of a real session"
    text += f" at strength {strength:g}" * (strength != 1)
    text += f", {quote_name(baseline.arm)} goes from {clean_score} to {format_mean(baseline.score)}"
    text += " (on a sample of the test trials and seeds)" * is_subset
    if baseline.retained_fraction:
        text += f", and keeps {format_percent(baseline.retained_fraction.value)} of its lead over chance"
        text += f" (95% interval {formatting.format_percent_interval(baseline.retained_fraction)})"
    scores = {kind: _get_mean_score(context, baseline.arm, kind, strength) for kind in baseline.kinds}
    worst = min(scores, key=scores.__getitem__)
    if len(scores) > 1 and baseline.retained_fraction and baseline.retained_fraction.high < 1:
        text += f". It scores least, {format_score(scores[worst])}, under {quote_name(worst)} ({ARTIFACT_NAMES[worst]})"
    return [f"{text}.", *(_describe_gain(context, *pair) for pair in _select_significant(context)[:3])]


def build_robustness_headline(context: ReportContext) -> tuple[str, str] | None:
    """Return the tone and the headline of a robustness study, or None without results under artifacts."""
    standard = context.robustness.get_results("standard")
    if not standard:
        return None
    helping = [(result, c) for result, c in _select_significant(context) if c.verdict == "helps"]
    if not helping:
        baseline = next(iter(standard.values()))
        name = quote_name(baseline.arm)
        if baseline.retained_fraction is None:
            return "cannot tell", f"This study cannot tell what survives: {name} is not clearly above chance."
        retained = f"{format_percent(baseline.retained_fraction.value)} of its lead over chance"
        return "cannot tell", f"Under artifacts {name} keeps {retained}, and no arm is shown to do better."
    best, comparison = max(helping, key=lambda pair: pair[0].score.estimate.value)
    baseline = standard[comparison.baseline]
    text, name = f"{quote_name(best.arm)} helps under artifacts", quote_name(baseline.arm)
    if best.retained_fraction and baseline.retained_fraction:
        retained = f"{format_percent(best.retained_fraction.value)} of its lead over chance"
        baseline_retained = format_percent(baseline.retained_fraction.value)
        return "helps", f"{text}: it keeps {retained}, where {name} keeps {baseline_retained}."
    return "helps", f"{text}: it scores {format_mean(best.score)}, where {name} scores {format_mean(baseline.score)}."


def _select_significant(context: ReportContext) -> list[tuple[RobustnessResult, Comparison]]:
    """Return the results under the standard artifacts with the verdict "helps" or "hurts", by descending gain."""
    results = context.robustness.get_results("standard").values()
    pairs = [(result, c) for result in results if (c := result.comparison) and c.verdict != "cannot tell"]
    return sorted(pairs, key=lambda pair: -pair[1].gain.estimate.value)


def _format_gain(comparison: Comparison) -> str:
    gain = formatting.format_signed(comparison.gain.estimate.value)
    return f"{gain} against {quote_name(comparison.baseline)} ({formatting.format_test(comparison)})"


def _describe_gain(context: ReportContext, result: RobustnessResult, comparison: Comparison) -> str:
    text = f"Under these artifacts {quote_name(result.arm)} {comparison.verdict}: {_format_gain(comparison)}."
    if not (trained := count_trained_kinds(context, result)):
        return text
    text += f" It was trained on {'them' if trained == len(result.kinds) else f'{trained} of them'}"
    unseen = context.robustness.get_results("unseen").get(result.arm)
    if unseen is None or unseen.comparison is None:
        return f"{text}, and was not compared on any kind that it never saw."
    verdict, kinds = unseen.comparison.verdict, formatting.format_count(len(unseen.kinds), "kind")
    outcome = "the study cannot tell" if verdict == "cannot tell" else f"it {verdict}"
    return f"{text}. Under {kinds} that it never saw, {outcome}: {_format_gain(unseen.comparison)}."


def count_trained_kinds(context: ReportContext, result: RobustnessResult) -> int:
    """Count the artifact kinds in `result` that its arm was trained on."""
    [arm] = [arm for arm in context.robustness.arms if arm.name == result.arm]
    return len(set(arm.trained_faults) & set(result.kinds))


def describe_kinds(context: ReportContext, result: RobustnessResult) -> str:
    if result.group != "standard":
        return "trained on" if result.group == "trained" else "never seen"
    return f"standard, trained on {trained}" if (trained := count_trained_kinds(context, result)) else "standard"


def build_robustness_table(context: ReportContext) -> list[list[str]]:
    """Return the rows of the terminal's robustness table, or an empty list if no artifacts were scored."""
    rows = [["under artifacts", "kinds", context.metric_name, "kept", "95% interval", "gain", "p (Holm)", "verdict"]]
    for group in GROUP_TITLES:
        for result in context.robustness.get_results(group).values():
            row = [result.arm, describe_kinds(context, result), format_mean(result.score)]
            retained = result.retained_fraction
            row.append(format_percent(retained.value) if retained else "n/a")
            row.append(formatting.format_percent_interval(retained) if retained else "")
            if comparison := result.comparison:
                gain = formatting.format_signed(comparison.gain.estimate.value)
                row += [gain, formatting.format_p_value(comparison.corrected_p), comparison.verdict]
            rows.append(row)
    return rows if len(rows) > 1 else []


def collect_artifact_warnings(context: ReportContext) -> list[str]:
    unanswered: dict[str, dict[str, None]] = {}
    for run in context.study.runs:
        for (kind, _), number in zip(run.faults.get("conditions", []), run.faults.get("unanswered", []), strict=True):
            if number:
                unanswered.setdefault(run.arm, {})[quote_name(kind)] = None
    template = "{} gave no answer for some trials under the artifact {}. They count as guesses."
    return [template.format(quote_name(arm), join_with_and(list(kinds))) for arm, kinds in unanswered.items()]


def _get_mean_score(context: ReportContext, arm: str, kind: str, strength: float) -> float:
    mean = context.robustness.compute_score(arm, (kind, strength))
    return mean.estimate.value if mean else np.nan


def _build_legend(context: ReportContext) -> list[LegendKey]:
    arms = context.robustness.arms
    keys = [LegendKey(arm.name, context.colors[arm.name]) for arm in arms if arm.name in context.colors]
    keys += [LegendKey("trained on this artifact", GRAY, "dashed")] * any(arm.trained_faults for arm in arms)
    return [*keys, LegendKey("chance", GRAY, "dotted")]


def _plot_artifact(context: ReportContext, kind: str) -> Panel:
    """Plot each arm's score against the strength of the artifact `kind`, dashed if the arm was trained on it."""
    axes = figures.create_axes("Strength", formatting.capitalize_first(context.metric_name), height=2.7)
    strengths, arms = context.robustness.strengths, context.robustness.arms
    means = [_get_mean_score(context, arm.name, *CLEAN) for arm in arms]
    for arm, clean_score in zip(arms, means, strict=True):
        values = [clean_score, *(_get_mean_score(context, arm.name, kind, size) for size in strengths)]
        style = "o--" if kind in arm.trained_faults else "o-"
        axes.plot([0, *strengths], values, style, color=context.colors.get(arm.name, LIGHT_GRAY), markersize=3)
    axes.axhline(context.findings.chance, color=GRAY, linestyle=":", linewidth=1)
    low, high = min(context.findings.chance, *means), max(context.findings.chance, *means)
    axes.set_ylim(min(axes.get_ylim()[0], low - 0.03), max(axes.get_ylim()[1], high + 0.03))
    axes.set_xticks([0, *strengths], [f"{size:g}" for size in [0, *strengths]])
    alt = f"Mean {context.metric_name} against the strength of the artifact {kind}"
    return Panel(f"{kind}: {ARTIFACT_NAMES[kind]}", axes, alt)


def build_robustness_section(context: ReportContext) -> Section | None:
    robustness = context.robustness
    if not robustness.results:
        return None
    fractions = [result.retained_fraction for result in robustness.results if result.retained_fraction]
    ends = [end for fraction in fractions for end in (fraction.low, fraction.high)]
    groups = {title: results for group, title in GROUP_TITLES.items() if (results := robustness.get_results(group))}
    conditions = [CLEAN, *((kind, robustness.strength) for kind in robustness.kinds)]
    variables = {
        "context": context,
        "robustness": robustness,
        "groups": groups,
        "count_trained_kinds": count_trained_kinds,
        "scale": AxisScale.from_values(np.clip([0.8, 1.0, *ends], 0, 1.25)),
        "panels": [_plot_artifact(context, kind) for kind in robustness.kinds if len(robustness.strengths) > 1],
        "legend_keys": _build_legend(context),
        "descriptions": ARTIFACT_NAMES,
        "by_kind": {c[0]: [_get_mean_score(context, arm.name, *c) for arm in robustness.arms] for c in conditions},
        "seed_count": len({run.seed for run in context.study.runs if run.faults}),
        "min_retained": MIN_RETAINED_FRACTION,
        "max_trials": max((len(run.faults["rows"]) for run in context.study.runs if _is_subsampled(run)), default=0),
    }
    return Section("faults", "Robustness to artifacts", "robustness.html", variables)


def _is_subsampled(run: RunRecord) -> bool:
    return bool(run.faults) and len(run.faults["rows"]) < len(run.y_true)
