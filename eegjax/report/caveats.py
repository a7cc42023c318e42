"""Warnings that may change the conclusion, and limits on its generality. Both are shown below the verdict."""

from collections import defaultdict

import numpy as np

from eegjax.evaluation import statistics
from eegjax.evaluation.strength import MAX_ADDED_RMS
from eegjax.report.context import ReportContext
from eegjax.report.formatting import format_count, format_subjects, join_with_and, quote_name
from eegjax.report.reliance import collect_importance_warnings
from eegjax.report.robustness import collect_artifact_warnings
from eegjax.study.records import RunRecord


def collect_warnings(context: ReportContext) -> list[str]:
    study, findings = context.study, context.findings
    warnings = []
    if findings.scores and all(mean.estimate.low <= findings.chance for mean in findings.scores.values()):
        reference = findings.reference.estimate if findings.reference else None
        if not reference or reference.low <= findings.chance:
            advice = "Check the labels, the time window and the number of steps."
            warnings.append(f"No arm is clearly above chance. {advice}")
        # Compare the arms' means, since their intervals also include the variance between training runs.
        elif all(mean.estimate.value < reference.low for mean in findings.scores.values()):
            advice = "Try more steps or another model."
            warnings.append(f"The classical reference is clearly above chance, but no arm is. {advice}")
    if study.failures:
        arms = list(dict.fromkeys(quote_name(failure.arm) for failure in study.failures))
        warnings.append(
            f"{format_count(len(study.failures), 'run')} failed, in {join_with_and(arms)}. "
            "Each gain uses only the runs that both arms finished, which can flatter an arm that fails."
        )
    if study.metric in ("auc", "kappa") and any(np.ptp(run.y_true) == 0 for run in study.runs):
        warnings.append(f"Some test sets hold one class only. Their {context.metric_name} counts as chance.")
    for arm, runs in context.runs.items():
        if undecoded := [run for run in runs if _has_no_signal(run, is_baseline=arm not in findings.comparisons)]:
            subjects = list(dict.fromkeys(run.subject for run in undecoded))
            count = f"{len(undecoded)} of {format_count(len(runs), 'run')} ({format_subjects(subjects)})"
            warning = f"{quote_name(arm)} found nothing to decode in the training trials of {count}."
            if "choice" in undecoded[0].details:
                warning += " Few trials can hide a real signal, but there the choice of decoder is a guess."
            warnings.append(warning)
    if repaired := {run.subject: run.details["repairs"] for run in study.runs if "repairs" in run.details}:
        first = next(iter(repaired))
        repaired_subjects = f"{format_count(len(repaired), 'subject')} ({join_with_and(list(repaired))})"
        scope = f" of {repaired_subjects}" if len(context.subjects) > 1 else ""
        example = f"In {first}: " * (len(repaired) > 1) + " ".join(repaired[first])
        warnings.append(f"The guard found artifacts in the training trials{scope}. {example}")
    fits = defaultdict(list)
    for generator in study.generators:
        fits[generator.name].append(generator.judgement.get("warnings") or [])
    for name, fit_warnings in fits.items():
        if flagged := [texts for texts in fit_warnings if texts]:
            fraction = f"{len(flagged)} of {format_count(len(fit_warnings), 'fit')}"
            warnings.append(f"The generator {quote_name(name)} drew a warning in {fraction}. {' '.join(flagged[0])}")
    artifact_arms = {arm.name for arm in study.arms if arm.trained_faults}  # Large by design.
    if excessive := [e for e in study.examples if (e.added or 0) > MAX_ADDED_RMS and e.arm not in artifact_arms]:
        arms = [f"{quote_name(example.arm)} ({example.added:.1f} times)" for example in excessive]
        warnings.append(
            f"The augmentation drowns the signal in {join_with_and(arms)}: what it adds is larger than the trial "
            "itself. Lower its strength. A sigma that is written out for amplitude_perturbation is absolute, unless "
            "relative=True."
        )
    return [*warnings, *collect_importance_warnings(context), *collect_artifact_warnings(context), *study.notes]


def _has_no_signal(run: RunRecord, is_baseline: bool) -> bool:
    """Return whether model selection found no signal. A choice shared by several arms counts for the baseline only."""
    keys = ("auto", "choice") if is_baseline else ("auto",)
    return any(run.details.get(key, {}).get("found_nothing") for key in keys)


def collect_limits(context: ReportContext) -> list[str]:
    findings, limits = context.findings, []
    if len(findings.scores) > 1:
        limits.append("The best arm's own score is optimistic, since it was picked on the test trials.")
    if cropping := [quote_name(arm) for arm, c in findings.comparisons.items() if context.differs_in_cropping(c)]:
        limits.append(
            f"The gain of {join_with_and(cropping)} is not the augmentation's alone: a decoder that takes crops "
            "combines several windows of each test trial, and a network also has a smaller head."
        )
    on_trials = [quote_name(arm) for arm, c in findings.comparisons.items() if c.gain.across == "trials"]
    n = len(context.subjects)
    if 0 < n < statistics.MIN_SUBJECTS:
        limits.append(
            f"With {format_count(n, 'subject')} the test runs across test trials, so the result holds for "
            f"{'this subject' if n == 1 else 'these subjects'} only. "
            f"A claim about subjects in general takes at least {statistics.MIN_SUBJECTS}."
        )
    elif on_trials:
        limits.append(
            f"Too few subjects finished in {join_with_and(on_trials)} to test across them. "
            "There the test runs across test trials, and holds for those subjects only."
        )
    if (on_trials or (context.study.pooled and findings.comparisons)) and context.seed_count == 1:
        limits.append(
            "One seed cannot show how much trainings vary, so the intervals allow a fixed amount for it. "
            "Measure it with --config.num_seeds=3."
        )
    return limits
