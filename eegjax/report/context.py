"""State shared by all sections: the template environment, the comparison results and the order of the arms."""

import functools
import inspect
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from eegjax.evaluation.metrics import METRICS, chance_threshold
from eegjax.report import formatting
from eegjax.report.figures import BLACK, COLORS
from eegjax.study.comparisons import Comparison, collect_test_labels, compare
from eegjax.study.records import RunRecord, StudyRecord
from eegjax.study.robustness import Robustness

if TYPE_CHECKING:
    import jinja2


@dataclass(frozen=True)
class Section:
    """A section of the page. `template` names a file in templates/, which is rendered with `variables`."""

    anchor: str
    title: str
    template: str
    variables: dict[str, Any]

    def render_html(self) -> str:
        return render_template(self.template, **self.variables)


def render_template(template: str, **variables: Any) -> str:
    from markupsafe import Markup

    return Markup(_create_environment().get_template(template).render(variables))


@functools.cache
def _create_environment() -> "jinja2.Environment":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("eegjax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(inspect.getmembers(formatting, inspect.isfunction), mark_up_flags=_mark_up_flags)
    return environment


def _mark_up_flags(text: str) -> str:
    """Convert `text` to HTML in which each command-line flag is a code element without line breaks."""
    from markupsafe import Markup

    parts = re.split(r"(?<![\w-])(--[a-z][\w.]*\w(?:=[^\s)]*[^\s.,;)])?)", text)
    flag = Markup('<code class="flag">{}</code>')
    return Markup().join(flag.format(part) if index % 2 else part for index, part in enumerate(parts))


class ReportContext:
    def __init__(self, study: StudyRecord) -> None:
        self.study = study
        self.findings = compare(study)
        self.metric_name = METRICS[study.metric]
        self.subjects = list(self.findings.chance_by_subject)
        self.runs: dict[str, list[RunRecord]] = defaultdict(list)
        for run in study.runs:
            self.runs[run.arm].append(run)

    @cached_property
    def test_labels(self) -> dict[str, np.ndarray]:
        return collect_test_labels(self.study)

    @cached_property
    def thresholds(self) -> dict[str, float]:
        """The score that each subject must exceed to be significantly above chance."""
        return {name: chance_threshold(self.study.metric, labels) for name, labels in self.test_labels.items()}

    @cached_property
    def robustness(self) -> Robustness:
        return Robustness(self.study, self.findings)

    @cached_property
    def is_robustness_study(self) -> bool:
        settings = (self.study.config.get("config") or {}).get("faults") or {}
        return bool(settings.get("headline") and self.robustness.results)

    @cached_property
    def ranked_comparisons(self) -> list[Comparison]:
        """The comparisons with the verdict "helps" first, then by descending gain."""
        return sorted(self.findings.comparisons.values(), key=lambda c: (c.verdict != "helps", -c.gain.estimate.value))

    @cached_property
    def featured_arms(self) -> list[str]:
        """The scored arms in display order: the top comparison's baseline and arm, the best arm, then by score."""
        scores = self.findings.scores
        leading = [name for top in self.ranked_comparisons[:1] for name in (top.baseline, top.arm)]
        by_score = sorted(scores, key=lambda arm: (arm != self.findings.best, -scores[arm].estimate.value))
        return list(dict.fromkeys([*leading, *by_score]))

    @cached_property
    def colors(self) -> dict[str, str]:
        """The colors of the first arms. The palette is limited to stay legible; other arms are drawn faintly."""
        return dict(zip(self.featured_arms, (BLACK, *COLORS), strict=False))

    @cached_property
    def fold_count(self) -> int:
        """The maximum number of folds per subject, which is 1 for leave-one-subject-out."""
        per_subject = Counter(subject for subject, _ in {(run.subject, run.fold) for run in self.study.runs})
        return max(per_subject.values(), default=0)

    @cached_property
    def seed_count(self) -> int:
        return len({run.seed for run in self.study.runs})

    def format_verdict(self, comparison: Comparison) -> str:
        """Return the verdict for display. "helps" is qualified if the baseline is below the classical reference."""
        is_weak = comparison.verdict == "helps" and comparison.baseline in self.findings.weak_baselines
        return "beats a weak baseline" if is_weak else comparison.verdict

    def get_tone(self, comparison: Comparison) -> str:
        return comparison.verdict if self.format_verdict(comparison) == comparison.verdict else "cannot tell"

    def differs_in_cropping(self, comparison: Comparison) -> bool:
        """Return whether the arm crops its trials to a shape that its baseline does not use."""
        shapes = {e.arm: e.after.shape for e in self.study.examples if e.after.shape != e.before.shape}
        return comparison.arm in shapes and shapes[comparison.arm] != shapes.get(comparison.baseline)

    def format_run_label(self, run: RunRecord) -> str:
        """Label `run` with its arm, and with its subject, fold and seed where the study has several."""
        parts = [run.arm, f"subject {run.subject}" * (len(self.subjects) > 1)]
        parts += [f"fold {run.fold}" * (self.fold_count > 1), f"seed {run.seed}" * (self.seed_count > 1)]
        return ", ".join(filter(None, parts))
