"""The summary of a study's results, for the top of the page and for the terminal."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from eegjax.evaluation import statistics
from eegjax.report import formatting
from eegjax.report.caveats import collect_limits, collect_warnings
from eegjax.report.choices import describe_choices
from eegjax.report.context import ReportContext
from eegjax.report.formatting import format_mean, format_score, join_with_and, quote_name
from eegjax.report.robustness import build_robustness_headline, describe_robustness
from eegjax.report.sizes import describe_equivalent_sizes
from eegjax.study.comparisons import Comparison

MIN_GAIN = 0.02
"""The minimum gain of practical interest, used for the sample size estimate and the ceiling check."""


@dataclass(frozen=True)
class Summary:
    """`tone` is a verdict. `warnings` may change the conclusion, and `limits` restrict its generality."""

    tone: str
    headline: str
    sentences: list[str]
    warnings: list[str]
    limits: list[str]


def summarize_study(context: ReportContext) -> Summary:
    """Summarize the results on clean trials and under artifacts. A robustness study puts the latter first."""
    clean, sentences = _summarize_clean_trials(context), describe_robustness(context)
    if not (context.is_robustness_study and (primary := build_robustness_headline(context))):
        return replace(clean, sentences=[*clean.sentences, *sentences])
    sentences += [f"On clean trials: {clean.headline}", *describe_choices(context)]
    return replace(clean, tone=primary[0], headline=primary[1], sentences=sentences)


def _summarize_clean_trials(context: ReportContext) -> Summary:
    findings, ranked = context.findings, context.ranked_comparisons
    warnings, limits = collect_warnings(context), collect_limits(context)
    if findings.best is None:
        return Summary("cannot tell", "No run finished, so there is no result.", [], warnings, limits)
    if not ranked:
        best = findings.scores[findings.best].estimate
        headline = f"{quote_name(findings.best)} reaches a mean {context.metric_name} of {format_score(best.value)}."
        sentences = [
            f"The 95% interval is {formatting.format_interval(best)}. {_describe_references(context)}",
            "No arm has a finished baseline to compare with, so this study does not say what helps.",
            *describe_choices(context),
        ]
        return Summary("cannot tell", headline, sentences, warnings, limits)

    first = ranked[0]
    hurting = [comparison for comparison in ranked if comparison.verdict == "hurts"]
    if first.verdict == "helps":
        tone, primary, gain = context.get_tone(first), first, format_mean(first.gain)
        claim = "helps" if tone == "helps" else "beats that weak baseline"
        headline = f"{quote_name(first.arm)} {claim}{_format_scope(first)}: it raises {context.metric_name} by {gain}"
        verdicts = _describe_verdicts(context, ranked[1:], previous=context.format_verdict(first))
        sentences = [_describe_evidence(context, first, "It"), verdicts]
    elif all(_is_at_ceiling(context, comparison) for comparison in ranked):
        tone, primary = "cannot tell", first
        baseline_score = format_mean(findings.scores[first.baseline])
        headline = f"There is no room for a gain: {quote_name(first.baseline)} already scores {baseline_score}"
        sentences = [_describe_verdicts(context, hurting, previous="")]
    elif hurting:
        tone, primary = "hurts", hurting[-1]
        headline = f"No arm is shown to help, and {quote_name(primary.arm)} hurts{_format_scope(primary)}"
        verdicts = _describe_verdicts(context, [c for c in ranked if c is not primary], previous="hurts")
        sentences = [_describe_evidence(context, primary, "It"), verdicts]
    else:
        candidates = [comparison for comparison in ranked if not _is_at_ceiling(context, comparison)]
        first = candidates[0]
        tone, primary, is_only, name = "cannot tell", first, len(ranked) == 1, quote_name(first.arm)
        claim = "beats that weak baseline" if first.baseline in findings.weak_baselines else "helps"
        headline = f"This study cannot tell whether {name if is_only else 'any arm'} {claim}{_format_scope(first)}"
        headline += f", not even {name}" if _format_subject_interval(first) and not is_only else ""
        highest, arm = max((min(c.gain.estimate.high, _compute_headroom(context, c)), c.arm) for c in candidates)
        rank = "The most promising" if first.gain.estimate.value > 1e-9 else "No arm is ahead. The nearest"
        sentences = [_describe_evidence(context, first, "It" if is_only else f"{rank}, {name},")]
        if highest > 0:
            sentences.append(f"An effect is not ruled out: {quote_name(arm)} may gain up to {format_score(highest)}.")
    interval = _format_subject_interval(primary) if tone == "helps" or not _is_at_ceiling(context, primary) else ""
    headline = f"{_describe_weakness(context, primary.baseline)}{headline}{interval}."
    sentences += [*describe_sample_size(context), *describe_equivalent_sizes(context)[:1]]
    sentences += [_describe_best_arm(context), *describe_choices(context)]
    for baseline in findings.weak_baselines:
        advice = f"A gain over {quote_name(baseline)} may only make up for a model, band or window that does not suit."
        warnings.insert(0, _describe_weakness(context, baseline) * (baseline != primary.baseline) + advice)
    return Summary(tone, headline, list(filter(None, sentences)), warnings, limits)


def _compute_headroom(context: ReportContext, comparison: Comparison) -> float:
    """Return the distance from the baseline's score to 1."""
    return 1 - context.findings.scores[comparison.baseline].estimate.value


def _is_at_ceiling(context: ReportContext, comparison: Comparison) -> bool:
    return _compute_headroom(context, comparison) < MIN_GAIN


def _format_scope(comparison: Comparison) -> str:
    return formatting.format_scope(comparison.gain.across, len(comparison.gain.by_subject))


def _format_subject_interval(comparison: Comparison) -> str:
    interval = comparison.gain.across_subjects if _format_scope(comparison) else None
    return f" (95% interval across subjects {formatting.format_gain_interval(interval)})" if interval else ""


def _describe_weakness(context: ReportContext, baseline: str) -> str:
    findings = context.findings
    if baseline not in findings.weak_baselines or not findings.reference:
        return ""
    scores = f"{format_mean(findings.scores[baseline])} against {format_mean(findings.reference)}"
    return f"The baseline {quote_name(baseline)} is clearly below the classical reference, at {scores}. "


def describe_sample_size(context: ReportContext) -> list[str]:
    """Estimate the number of subjects needed to decide the top comparison whose verdict is "cannot tell"."""
    from scipy.special import stdtrit

    undecided = [comparison for comparison in context.ranked_comparisons if comparison.verdict == "cannot tell"]
    comparison = next((c for c in undecided if not _is_at_ceiling(context, c)), None)
    if comparison is None:
        advice = "To see whether an arm shortens the calibration, train on fewer trials: --config.train_sizes=0.25,0.5"
        return [advice] if undecided else []
    gains, estimate = np.array(list(comparison.gain.by_subject.values())), comparison.gain.estimate
    if comparison.gain.across == "subjects" and max(-estimate.low, estimate.high) < MIN_GAIN:
        effect = f"any effect of {quote_name(comparison.arm)} below {format_score(MIN_GAIN)}"
        return [f"More subjects would add little: the interval already puts {effect}."]
    spread = float(np.std(gains, ddof=1)) if len(gains) > 1 else 0.0
    # The sample SD can be small by chance, so the SD implied by the interval is a lower bound.
    t_quantile = stdtrit(len(gains) - 1, 0.975) if comparison.gain.across == "subjects" else 2.0
    spread = max(spread, (estimate.high - estimate.low) / 2 / t_quantile * np.sqrt(len(gains)))
    size = max(abs(estimate.value), MIN_GAIN)
    required = statistics.subjects_needed(size, spread, len(context.ranked_comparisons))
    amount = "Over 1,000" if required is None else f"About {max(required, len(gains) + 1)}"
    return [
        f"{amount} subjects would settle whether {quote_name(comparison.arm)} changes {context.metric_name} by as much "
        f"as {format_score(size)}. That rests on the spread seen here, so take it as a rough guide."
    ]


def _describe_evidence(context: ReportContext, comparison: Comparison, prefix: str) -> str:
    arm_score, baseline = (context.findings.scores[arm] for arm in (comparison.arm, comparison.baseline))
    gain, name = comparison.gain.estimate, quote_name(comparison.baseline)
    if arm_score.n_runs == baseline.n_runs == comparison.gain.n_runs:
        claim = f"scores {format_mean(arm_score)} against {format_mean(baseline)} for {name}, a difference of"
    else:
        claim = f"differs from {name}, on the runs that both finished, by"
    text = f"{prefix} {claim} {formatting.format_signed(gain.value)} ({formatting.format_test(comparison)})."
    gains = np.array(list(comparison.gain.by_subject.values()))
    return f"{text} It is ahead in {np.sum(gains > 1e-9)} of {len(gains)} subjects." if len(gains) > 1 else text


def _describe_verdicts(context: ReportContext, comparisons: list[Comparison], previous: str) -> str:
    names: dict[str, list[str]] = defaultdict(list)
    for comparison in comparisons:
        names[context.format_verdict(comparison)].append(quote_name(comparison.arm))
    sentences = []
    for verdict, arms in names.items():
        if verdict != "cannot tell":
            verb = verdict if len(arms) == 1 else re.sub(r"s\b", "", verdict, count=1)
            sentences.append(f"{join_with_and(arms)} {verb}{' too' * (verdict == previous)}.")
    if names["cannot tell"]:
        sentences.append(f"The data cannot tell for {join_with_and(names['cannot tell'])}.")
    return " ".join(sentences)


def _describe_references(context: ReportContext) -> str:
    chance = format_score(context.findings.chance)
    if reference := context.findings.reference:
        return f"The classical reference scores {format_mean(reference)}, and chance is {chance}."
    return f"Chance is {chance}."


def _describe_best_arm(context: ReportContext) -> str:
    best, scores = context.findings.best or "", context.findings.scores
    value = format_mean(scores[best])
    tied_arms = [quote_name(arm) for arm, mean in scores.items() if format_mean(mean) == value]
    if len(tied_arms) > 1:
        return f"{join_with_and(tied_arms)} share the best score, {value}. {_describe_references(context)}"
    return f"The best arm is {quote_name(best)}, at {value}. {_describe_references(context)}"
