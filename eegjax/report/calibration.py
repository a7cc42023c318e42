"""Figures and tables of a calibration study: score against trials per class and minutes of recording."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from eegjax.evaluation.statistics import Estimate
from eegjax.evaluation.transfer_rate import matrix_accuracy
from eegjax.report import figures
from eegjax.report.context import ReportContext, Section
from eegjax.report.figures import BLACK, COLORS, GRAY, LegendKey, Panel
from eegjax.report.formatting import capitalize_first, format_count, format_score, quote_name
from eegjax.report.letters import TypedLetters
from eegjax.report.tables import compute_accuracy, compute_mean_bit_rate
from eegjax.study import calibration_reduction
from eegjax.study.calibration_reduction import CalibrationReduction, estimate_reductions, group_arms_by_family
from eegjax.study.comparisons import BASELINE_FAMILY
from eegjax.study.records import ArmRecord, RunRecord


class Curves:
    """The arms of a calibration study, grouped into learning curves, with conversions to the report's units."""

    def __init__(self, context: ReportContext) -> None:
        self.context, self.metadata = context, context.study.calibration
        self.families, self.savings = group_arms_by_family(context.study), estimate_reductions(context.study)
        self.baseline_arms = self.families[BASELINE_FAMILY]
        self.letters, rare = TypedLetters.from_context(context), self.metadata["rare_class"]
        self.unit = "trials a class" if rare is None else f"{quote_name(rare)} trials"

    @cached_property
    def full_context(self) -> ReportContext:
        """The context of the study restricted to the arms that use all training trials."""
        study = self.context.study
        full_arms = {arms[-1].name: dataclasses.replace(arms[-1], family=None) for arms in self.families.values()}
        runs = [run for run in study.runs if run.arm in full_arms]
        return ReportContext(dataclasses.replace(study, arms=list(full_arms.values()), runs=runs))

    def get_size(self, arm: ArmRecord) -> float:
        return self.metadata["per_class"][arm.name]

    def to_minutes(self, size: float) -> float:
        seconds = self.metadata["trial_seconds"] + (0 if self.metadata["overlapping"] else self.metadata["pause"])
        return size * self.metadata["trials_per_size"] * seconds / 60

    def describe_size(self, size: float) -> str:
        unit = self.unit.replace("trials a", "trial a").removesuffix("s" * (self.metadata["rare_class"] is not None))
        number = format_number(size)
        return f"{number} {unit if number == '1' else self.unit} ({self.format_duration(size)})"

    def format_duration(self, size: float) -> str:
        minutes = self.to_minutes(size)
        return f"{format_number(60 * minutes)} seconds" if minutes < 0.2 else f"{_format_minutes(minutes)} minutes"

    def get_estimate(self, arm: ArmRecord) -> Estimate | None:
        mean = self.context.findings.scores.get(arm.name)
        return mean.estimate if mean else None

    @cached_property
    def bits(self) -> dict[str, float]:
        """Each arm's mean bits per minute. Empty unless a trial is a selection or a speller flash."""
        if self.letters:
            return {arm: float(values[self.repetitions - 1]) for arm, values in self.letters.bits.items()}
        trial_seconds, pause = self.metadata["trial_seconds"], self.metadata["pause"]
        if side := self.metadata["matrix_side"]:
            choices, seconds = side**2, 2 * side * self.repetitions * trial_seconds + pause
        elif self.metadata["rare_class"] is None and not self.metadata["overlapping"]:
            choices, seconds = len(self.context.study.class_names), trial_seconds + pause
        else:
            return {}
        accuracy = self._estimate_letter_accuracy if side else compute_accuracy
        arms = self.context.runs.items()
        return {arm: compute_mean_bit_rate(runs, choices, seconds, accuracy) for arm, runs in arms if runs}

    def _estimate_letter_accuracy(self, run: RunRecord) -> float:
        target, side = self.context.study.class_names.index(self.metadata["rare_class"]), self.metadata["matrix_side"]
        return matrix_accuracy(run.y_true == target, run.proba[:, target], side, self.repetitions)

    @property
    def repetitions(self) -> int:
        configured = self.metadata["repetitions"]
        return min(configured, self.letters.repetition_count) if self.letters else configured

    @property
    def pause_note(self) -> str:
        source = "the recording's own" if self.metadata.get("pause_is_own") else "--config.calibration.pause"
        return f"a pause of {self.metadata['pause']:.3g} s ({source})"

    @property
    def repetition_note(self) -> str:
        repetitions = format_count(self.repetitions, "repetition")
        return f"{repetitions} (--config.calibration.repetitions) and {self.pause_note}"

    @property
    def duration_note(self) -> str:
        seconds = self.metadata["trial_seconds"]
        if self.metadata["overlapping"]:
            return f"The trials overlap, so each counts {seconds:.2f} s, the time to the next; breaks are not counted."
        return f"Minutes count each trial's {seconds:.3g} s and {self.pause_note}."

    def build_table(self, format_cell: Callable[[ArmRecord], str]) -> list[list[str]]:
        """Return a header and one row per size, with one column per curve formatted by `format_cell`."""
        rows = [[self.unit, "minutes", *self.families]]
        for arms in zip(*self.families.values(), strict=True):
            size = self.get_size(arms[0])
            rows.append([format_number(size), _format_minutes(self.to_minutes(size)), *map(format_cell, arms)])
        return rows

    def format_arm_score(self, arm: ArmRecord) -> str:
        return format_score(estimate.value) if (estimate := self.get_estimate(arm)) else "n/a"

    def format_bit_rate(self, arm: ArmRecord) -> str:
        return format_score(self.bits.get(arm.name), 1)


def format_number(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{round(value, 1):g}"


def _format_minutes(minutes: float) -> str:
    return f"{minutes:.2g}" if minutes < 1 else f"{minutes:.1f}"


def format_saving(value: float) -> str:
    return f"{value:.0%}" if value >= 0.005 else "none"


def format_saving_interval(saving: CalibrationReduction) -> str:
    return " to ".join(dict.fromkeys([format_saving(saving.low), format_saving(saving.high)]))


def build_curves_section(curves: Curves) -> Section | None:
    if not curves.context.findings.scores:
        return None
    variables = {
        "curves": curves,
        "panels": [_plot_scores(curves, by_minutes) for by_minutes in (False, True)],
        "table": curves.build_table(curves.format_arm_score),
        "intervals": [list(map(curves.get_estimate, arms)) for arms in zip(*curves.families.values(), strict=True)],
    }
    title = f"{capitalize_first(curves.context.metric_name)} by length of calibration"
    return Section("curves", title, "curves.html", variables)


def build_savings_section(curves: Curves) -> Section | None:
    """Build the section on calibration reduction, or return None if the baseline is at chance."""
    if not curves.savings or is_at_chance(curves, curves.baseline_arms[-1]):
        return None
    rows = [
        {
            "family": saving.family,
            "needed": curves.describe_size(saving.required_size)
            if math.isfinite(saving.required_size)
            else "does not get there",
            "baseline_needed": curves.describe_size(saving.baseline_size),
            "value": format_saving(saving.value),
            "interval": format_saving_interval(saving),
        }
        for saving in curves.savings
    ]
    variables = {"rows": rows, "top_saving": curves.savings[0], "tolerance": calibration_reduction.TOLERANCE}
    return Section("savings", "Savings", "savings.html", variables)


def is_at_chance(curves: Curves, arm: ArmRecord) -> bool:
    estimate = curves.get_estimate(arm)
    return estimate is None or estimate.low <= curves.context.findings.chance


def build_bits_section(curves: Curves) -> Section | None:
    if not curves.bits:
        return None
    axes, metadata = figures.create_axes("Minutes of recording", "Bits a minute"), curves.metadata
    for (family, arms), color in zip(curves.families.items(), _assign_colors(curves), strict=True):
        scored = [arm for arm in arms if arm.name in curves.bits]
        points = [(curves.to_minutes(curves.get_size(arm)), curves.bits[arm.name]) for arm in scored]
        axes.plot(*zip(*points, strict=True), "o-", color=color, markersize=3.5, label=family)
    axes.set(xlim=(0, None), ylim=(0, None))
    if letters := curves.letters:
        method = f"Each test letter is one of {letters.choices}, and is typed from its own flashes, with "
        method += f"{curves.repetition_note}."
    elif side := metadata["matrix_side"]:
        method = (
            f"One flash in {side} is a target, so this is taken for a speller of {side} rows and {side} columns, with "
            f"{curves.repetition_note} between characters. The share of right characters is an estimate from the "
            "held-out flashes, as if they were independent."
        )
    else:
        classes, seconds = len(curves.context.study.class_names), metadata["trial_seconds"] + metadata["pause"]
        method = f"Each trial selects one of {classes} choices, and takes {seconds:.3g} s with its pause."
    panel = Panel("", axes, "Bits a minute against minutes of calibration", _build_legend(curves))
    variables = {"panel": panel, "table": curves.build_table(curves.format_bit_rate), "method": method}
    return Section("bits", "Bits a minute", "bits.html", variables)


def build_letters_section(curves: Curves) -> Section | None:
    """Build the section on letter accuracy, from the longest calibration of each curve."""
    if not (letters := curves.letters):
        return None
    axes = figures.create_axes("Repetitions", "Share of letters right")
    repetitions = np.arange(1, letters.repetition_count + 1)
    full_arms = {family: arms[-1].name for family, arms in curves.families.items() if arms[-1].name in letters.accuracy}
    for family, color in zip(curves.families, _assign_colors(curves), strict=True):
        if family in full_arms:
            axes.plot(repetitions, letters.accuracy[full_arms[family]], "o-", color=color, markersize=3.5, label=family)
    axes.set(xlim=(0, None), ylim=(0, 1.02))
    axes.locator_params(axis="x", integer=True)
    columns = [(letters.accuracy[arm], letters.bits[arm]) for arm in full_arms.values()]
    cells = [[f"{accuracy[n - 1]:.2f} ({bits[n - 1]:.0f})" for accuracy, bits in columns] for n in repetitions]
    rows = [[str(n), *row] for n, row in zip(repetitions, cells, strict=True)]
    panel = Panel("", axes, "Letters right against repetitions", _build_legend(curves))
    method = f"The bits a minute are in brackets, with {curves.pause_note}. Each decoder had all training trials."
    variables = {"panel": panel, "table": [["repetitions", *full_arms], *rows], "method": method}
    return Section("letters", "Letters right", "bits.html", variables)


def _assign_colors(curves: Curves) -> list[str]:
    colors = itertools.cycle(COLORS)
    return [BLACK if family == BASELINE_FAMILY else next(colors) for family in curves.families]


def _build_legend(curves: Curves) -> list[LegendKey]:
    return list(map(LegendKey, curves.families, _assign_colors(curves)))


def _plot_scores(curves: Curves, by_minutes: bool) -> Panel:
    from matplotlib.transforms import offset_copy

    context, label = curves.context, "Minutes of recording" if by_minutes else capitalize_first(curves.unit)
    axes, legend = figures.create_axes(label, capitalize_first(context.metric_name), height=3.1), _build_legend(curves)
    for index, (arms, color) in enumerate(zip(curves.families.values(), _assign_colors(curves), strict=True)):
        points = [(curves.get_size(arm), e.value, e.low, e.high) for arm in arms if (e := curves.get_estimate(arm))]
        sizes, values, low, high = np.array(points).reshape(-1, 4).T
        x = [curves.to_minutes(size) for size in sizes] if by_minutes else sizes
        [line] = axes.plot(x, values, "o-", color=color, markersize=3.5)
        # Offset the curves horizontally so that their intervals do not overlap.
        shift = (index - (len(curves.families) - 1) / 2) * 2.5
        offset = offset_copy(axes.transData, axes.get_figure(root=True), shift, units="points")
        axes.vlines(x, low, high, color=color, linewidth=1, alpha=0.6).set_transform(offset)
        line.set_transform(offset)
    if curves.savings and not is_at_chance(curves, curves.baseline_arms[-1]):
        axes.axhline(curves.savings[0].level, color=BLACK, linestyle=":", linewidth=1)
        legend.append(LegendKey("level to reach", BLACK, "dotted"))
    # Omit a chance line far below the curves, since it would compress the y axis.
    low, high = axes.get_ylim()
    if context.findings.chance > low - (high - low) / 4:
        axes.axhline(context.findings.chance, color=GRAY, linestyle="--", linewidth=1)
        legend.append(LegendKey("chance", GRAY, "dashed"))
    if by_minutes:
        axes.set_xlim(left=-0.04 * axes.get_xlim()[1])
    else:
        ticks = [float(format_number(curves.get_size(arm)).replace(",", "")) for arm in curves.baseline_arms]
        figures.set_value_ticks(axes, ticks)
    return Panel("", axes, f"Mean {context.metric_name} against {label.lower()}", legend)
