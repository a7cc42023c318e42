"""The HTML page: the summary, the non-empty sections, and the settings that reproduce the study."""

import dataclasses
import json
import shlex
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from eegjax.core.atomic import write_text
from eegjax.report import (
    auto,
    calibration,
    choices,
    classes,
    examples,
    figures,
    reliance,
    robustness,
    scores,
    sizes,
    sweeps,
    tables,
    training,
)
from eegjax.report.calibration_verdict import summarize_calibration
from eegjax.report.context import ReportContext, Section, render_template
from eegjax.report.formatting import format_range
from eegjax.report.verdict import Summary, summarize_study
from eegjax.study.directory import get_directory_name
from eegjax.study.records import StudyRecord


def build_failures_section(context: ReportContext) -> Section | None:
    failures = context.study.failures
    return Section("failures", "Failed runs", "failures.html", {"failures": failures}) if failures else None


def build_models_section(context: ReportContext) -> Section | None:
    # The best arm's decoders come first, so that the example command names one of them.
    best = f"models/{get_directory_name(context.findings.best or '')}"
    models = dict(sorted(context.study.models.items(), key=lambda item: not f"{item[0]}--".startswith(f"{best}--")))
    generators = [path for path in models if PurePosixPath(path).name.startswith("generator--")]
    decoders = [path for path in models if path not in generators]
    variables = {
        "models": list(models.items()),
        "decoder": shlex.quote(decoders[0]) if decoders else None,
        "generator": shlex.quote(generators[0]) if generators else None,
    }
    return Section("models", "Saved models", "models.html", variables) if models else None


def build_setup_section(context: ReportContext) -> Section:
    study = context.study
    variables = {
        "study": study,
        "n_train": format_range([run.n_train for run in study.runs]),
        "n_test": format_range([len(run.y_true) for run in study.runs]),
        "versions": study.config.get("versions") or {},
        "fingerprint": study.config.get("data_fingerprint"),
        "config": "\n".join(_format_config_lines(study.config.get("config") or {})),
    }
    return Section("setup", "Set-up", "setup.html", variables)


def _format_config_lines(config: Mapping[str, Any]) -> Iterator[str]:
    """Yield one line per config key and per arm, omitting options that are None."""
    for key, value in config.items():
        if isinstance(value, Mapping):
            value = {name: option for name, option in value.items() if option is not None}
        if isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
            yield f"{key}:"
            yield from (f"  - {json.dumps(item, ensure_ascii=False, default=str)}" for item in value)
        elif value is not None:
            yield f"{key}: {json.dumps(value, ensure_ascii=False, default=str)}"


def _build_generators_section(context: ReportContext) -> Section | None:
    if not context.study.generators:
        return None
    from eegjax.report.generators import section

    return section(context.study)


SECTION_BUILDERS: tuple[Callable[[ReportContext], Section | None], ...] = (
    scores.build_gains_section,
    robustness.build_robustness_section,
    sizes.build_sizes_section,
    sweeps.build_sweeps_section,
    scores.build_scores_section,
    tables.build_statistics_section,
    choices.build_choices_section,
    auto.build_auto_section,
    sweeps.build_search_section,
    reliance.build_importance_section,
    classes.build_classes_section,
    training.build_training_section,
    examples.build_examples_section,
    _build_generators_section,
    build_failures_section,
    build_models_section,
    build_setup_section,
)


def _build_calibration_sections(curves: calibration.Curves) -> Iterator[Section | None]:
    """Yield the sections of a calibration study, where curves replace the per-arm sections for its dozens of arms."""
    yield from (calibration.build_curves_section(curves), calibration.build_savings_section(curves))
    yield from (calibration.build_bits_section(curves), calibration.build_letters_section(curves))
    yield scores.build_gains_section(curves.context)
    for build in (scores.build_scores_section, robustness.build_robustness_section, auto.build_auto_section):
        if section := build(curves.full_context):
            yield dataclasses.replace(section, title=f"{section.title}, with all trials")
    yield from (build_failures_section(curves.context), build_models_section(curves.full_context))
    yield build_setup_section(curves.context)


@dataclasses.dataclass(frozen=True)
class ReportContents:
    """The input of the page and the paper. `bits` holds each arm's bits per minute in a calibration study."""

    context: ReportContext
    summary: Summary
    sections: list[Section]
    bits: dict[str, float]


def build_contents(study: StudyRecord) -> ReportContents:
    context = ReportContext(study)
    with figures.use_style():
        if study.calibration:
            curves = calibration.Curves(context)
            sections = list(filter(None, _build_calibration_sections(curves)))
            return ReportContents(context, summarize_calibration(curves), sections, curves.bits)
        sections = [section for build in SECTION_BUILDERS if (section := build(context))]
    sections.sort(key=lambda section: not (section.anchor == "faults" and context.is_robustness_study))
    return ReportContents(context, summarize_study(context), sections, {})


def write_report(study: StudyRecord, path: Path | str) -> None:
    """Write a study's report as one HTML file, without scripts or external resources.

    Args:
        study: The result of `eegjax.run_study` or `eegjax.make_report`.
        path: The output file. An existing file is overwritten.
    """
    write_page(build_contents(study), Path(path))


def write_page(contents: ReportContents, path: Path) -> None:
    page = render_template("page.html", context=contents.context, summary=contents.summary, sections=contents.sections)
    # A file name that is not valid UTF-8 contains lone surrogates, which cannot be encoded.
    write_text(path, page.encode(errors="replace").decode())
