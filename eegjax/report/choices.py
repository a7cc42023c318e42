"""The paradigm, band, window and decoder that the study selected on each fold's training trials."""

from collections import Counter

from eegjax.core.digests import compute_digest
from eegjax.core.serialization import State
from eegjax.decoding.single import describe_band, describe_window
from eegjax.report.context import ReportContext, Section
from eegjax.report.formatting import format_count, join_with_and
from eegjax.study.choices import PARADIGM_NAMES
from eegjax.study.records import RunRecord


def build_choices_section(context: ReportContext) -> Section | None:
    choices = _list_distinct_choices(context)
    show_arm, show_fold = len({run.arm for run, _ in choices}) > 1, context.fold_count > 1
    rows = [
        {
            **choice,
            "label": ", ".join([run.arm] * show_arm + [run.subject] + [f"fold {run.fold}"] * show_fold),
            "paradigm": PARADIGM_NAMES[choice["paradigm"]],
            "band": describe_band(choice),
            "window": describe_window(choice),
        }
        for run, choice in choices
    ]
    variables = {"rows": rows, "validation": list(dict.fromkeys(filter(None, (row["validation"] for row in rows))))}
    return Section("choices", "What the study chose", "choices.html", variables) if rows else None


def describe_choices(context: ReportContext) -> list[str]:
    """Summarize the choices for the verdict and the terminal."""
    choices = [choice for _, choice in _list_distinct_choices(context)]
    if not choices:
        return []
    paradigms = _format_counts([PARADIGM_NAMES[choice["paradigm"]] for choice in choices], "; ")
    decoders = _format_counts([choice["decoder"] for choice in choices], ", ")
    settings = {f"{describe_band(choice)}, {describe_window(choice)}" for choice in choices}
    setting = f", at {settings.pop()}" if len(settings) == 1 else "; the report lists each band and window"
    source = "the training trials" if len(choices) == 1 else f"{format_count(len(choices), 'set')} of training trials"
    return [f"In {source} the study found {paradigms}. It chose {decoders}{setting}."]


def _format_counts(names: list[str], separator: str) -> str:
    counts = Counter(names).most_common()
    if len(counts) == 1:
        return names[0]
    parts = [f"{name} ({number})" for name, number in counts]
    return join_with_and(parts) if separator == ", " else separator.join(parts)


def _list_distinct_choices(context: ReportContext) -> list[tuple[RunRecord, State]]:
    """Return each distinct choice with its first run. Arms and seeds with the same training trials share one."""
    first: dict[tuple[str, int, str], tuple[RunRecord, State]] = {}
    for run in context.study.runs:
        if choice := run.details.get("choice"):
            first.setdefault((run.subject, run.fold, compute_digest(choice)), (run, choice))
    return list(first.values())
