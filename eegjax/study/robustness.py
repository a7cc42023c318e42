"""Robustness to artifacts: each arm's score, retained fraction and difference from its baseline."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from eegjax.evaluation.faults import STANDARD, share_kept
from eegjax.evaluation.statistics import Estimate
from eegjax.study import comparisons
from eegjax.study.comparisons import Comparison, ComparisonResults, Mean, Runs, ScoredRun
from eegjax.study.records import ArmRecord, RunRecord, StudyRecord

MIN_RETAINED_FRACTION = 0.9
CLEAN = ("clean", 0.0)

type Condition = tuple[str, float]
"""An artifact kind and its strength."""
type Group = Literal["standard", "trained", "unseen"]


@dataclass(frozen=True)
class RobustnessResult:
    """The results of one arm for one group of artifacts, averaged over its `kinds`."""

    arm: str
    group: Group
    kinds: list[str]
    clean: Mean
    """The score on the same trials without artifacts."""
    score: Mean
    retained_fraction: Estimate | None
    """The fraction of the above-chance score that is retained; None unless `clean` is clearly above chance."""
    comparison: Comparison | None = None

    @property
    def verdict(self) -> str:
        if self.retained_fraction and self.retained_fraction.low >= MIN_RETAINED_FRACTION:
            return "survives"
        return "loses" if self.retained_fraction and self.retained_fraction.high < 1 else "cannot tell"


def split_by_condition(run: RunRecord) -> dict[Condition, RunRecord]:
    """Return `run` for each artifact condition and for `CLEAN`, on the same trials; empty without artifacts."""
    if not run.faults:
        return {}
    rows = run.faults["rows"]
    part = dataclasses.replace(run, trial_ids=run.trial_ids[rows], y_true=run.y_true[rows], proba=run.proba[rows])
    pairs = zip(run.faults["conditions"], np.exp(run.faults["log_proba"].astype(float)), strict=True)
    return {CLEAN: part} | {(kind, size): dataclasses.replace(part, proba=proba) for (kind, size), proba in pairs}


class _WeightedSum(ScoredRun):
    """A weighted sum of scores on the same trials."""

    def __init__(self, parts: Sequence[tuple[float, ScoredRun]], offset: float = 0.0) -> None:
        self.parts, self.metric, self.run = parts, parts[0][1].metric, parts[0][1].run
        self.value = offset + sum(weight * part.value for weight, part in parts)

    @cached_property
    def influence(self) -> np.ndarray:
        return np.sum([weight * part.influence for weight, part in self.parts], axis=0)


class Robustness:
    """The results of a study on test trials with artifacts. They are empty if it scored no such trials."""

    def __init__(self, study: StudyRecord, clean_results: ComparisonResults) -> None:
        self._study, self._clean_results = study, clean_results
        self._scored: dict[str, dict[Condition, Runs]] = defaultdict(lambda: defaultdict(dict))
        for run in study.runs:
            for condition, part in split_by_condition(run).items():
                self._scored[run.arm][condition][run.subject, run.fold, run.seed] = ScoredRun(study.metric, part)
        self.arms = [arm for arm in study.arms if arm.name in self._scored]
        conditions = [condition for scored in self._scored.values() for condition in scored if condition != CLEAN]
        self.kinds = list(dict.fromkeys(kind for kind, _ in conditions))
        self.strengths = sorted({strength for _, strength in conditions})
        self.strength = min(self.strengths, key=lambda strength: abs(strength - 1), default=1.0)
        """The strength nearest to 1, at which arms are compared."""
        self.standard = [kind for kind in self.kinds if kind in STANDARD] or self.kinds

    def compute_score(self, arm: str, condition: Condition) -> Mean | None:
        runs = self._scored[arm].get(condition)
        return self._average_runs(runs) if runs else None

    @cached_property
    def results(self) -> list[RobustnessResult]:
        """The result for each arm and group. Their comparisons form one Holm family, apart from the clean ones."""
        entries, gains = [], {}
        for arm in self.arms:
            for group, kinds in self._group_kinds(arm).items():
                if not (runs := self._average_kinds(arm.name, kinds)):
                    continue
                baseline_runs = self._average_kinds(arm.baseline, kinds) if arm.baseline else {}
                if arm.baseline and (gain := comparisons.average_gain(runs, baseline_runs, self._study.pooled)):
                    gains[arm.name, arm.baseline, group] = gain
                clean = {key: self._scored[arm.name][CLEAN][key] for key in runs}
                scores = self._average_runs(clean), self._average_runs(runs)
                retained_fraction = self._estimate_ratio(clean, runs, *scores)
                entries.append(RobustnessResult(arm.name, group, kinds, *scores, retained_fraction))
        corrected = comparisons.build_comparisons(gains)
        compared = {(arm, group): comparison for (arm, _, group), comparison in corrected.items()}
        return [dataclasses.replace(entry, comparison=compared.get((entry.arm, entry.group))) for entry in entries]

    def get_results(self, group: Group) -> dict[str, RobustnessResult]:
        return {entry.arm: entry for entry in self.results if entry.group == group}

    def _group_kinds(self, arm: ArmRecord) -> dict[Group, list[str]]:
        """Group the artifact kinds for `arm`. If it trained on none, the non-standard kinds are "unseen"."""
        trained = [kind for kind in self.kinds if kind in arm.trained_faults]
        unseen = [kind for kind in self.kinds if kind not in (trained or self.standard)]
        groups: dict[Group, list[str]] = {"trained": trained, "unseen": unseen}
        extra_groups = {group: kinds for group, kinds in groups.items() if kinds and kinds != self.standard}
        return {"standard": self.standard, **extra_groups}

    def _average_kinds(self, arm: str, kinds: Sequence[str]) -> Runs:
        """Average each run's scores over `kinds`. Skip runs that lack a kind, which an arm added later may cause."""
        by_kind = [self._scored.get(arm, {}).get((kind, self.strength), {}) for kind in kinds]
        keys = [key for key in by_kind[0] if all(key in runs for runs in by_kind)]
        return {key: _WeightedSum([(1 / len(by_kind), runs[key]) for runs in by_kind]) for key in keys}

    def _average_runs(self, runs: Runs) -> Mean:
        return comparisons.average_scores(runs, self._study.metric, networks=1, pooled=self._study.pooled)

    def _estimate_ratio(self, clean_runs: Runs, runs: Runs, clean: Mean, score: Mean) -> Estimate | None:
        """Estimate the retained fraction, a ratio of means, with an interval from its residuals (delta method)."""
        chances = self._clean_results.chance_by_subject
        chance = float(np.mean([chances[subject] for subject in clean.by_subject]))
        if clean.estimate.low <= chance:
            return None
        ratio, margin = share_kept(clean.estimate.value, [score.estimate.value], chance), clean.estimate.value - chance
        residuals = [
            (_WeightedSum([(1, run), (-ratio, clean_runs[key])], (ratio - 1) * chances[key[0]]), None)
            for key, run in runs.items()
        ]
        error = comparisons.average_terms(residuals, 1, self._study.pooled).estimate
        return Estimate(ratio, ratio + error.low / margin, ratio + error.high / margin, np.nan)
