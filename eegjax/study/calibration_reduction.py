"""The reduction in calibration trials that an arm achieves, with its interval. See docs/calibration.md."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.random import Generator

from eegjax.evaluation import metrics, statistics
from eegjax.study.comparisons import BASELINE_FAMILY
from eegjax.study.records import ArmRecord, RunRecord, StudyRecord

DRAWS = 2000
TOLERANCE = 0.01
"""A score within this margin of the full calibration's reaches it. Otherwise noise on a plateau is a reduction."""


@dataclass(frozen=True)
class CalibrationReduction:
    """The trials per class that the arms of `family`, and the baseline arms, require to reach the target score.

    `value` is 1 minus their ratio, and `low` to `high` its 95% interval. Nothing is extrapolated: a curve that never
    reaches the target has size `inf` and value `-inf`, and one that starts above it has the smallest size.
    """

    family: str
    level: float
    required_size: float
    baseline_size: float
    value: float
    low: float
    high: float
    across: Literal["subjects", "trials"]
    """The resampling unit. With "trials" (and repeats), the interval applies to these subjects only."""


def group_arms_by_family(study: StudyRecord) -> dict[str, list[ArmRecord]]:
    """Group the arms of `study` by `family`, each group ordered from the smallest calibration to the full one."""
    families = defaultdict(list)
    for arm in study.arms:
        families[arm.family or arm.name].append(arm)
    return dict(families)


def estimate_reductions(study: StudyRecord) -> list[CalibrationReduction]:
    """Compare each family with the baseline on the repeats that both completed, sorted by descending lower bound."""
    families = group_arms_by_family(study)
    runs: dict[tuple[str, int, int], dict[str, RunRecord]] = defaultdict(dict)
    for run in study.runs:
        runs[run.subject, run.fold, run.seed][run.arm] = run
    baseline_arms, reductions = families.pop(BASELINE_FAMILY), []
    sizes = np.array([study.calibration["per_class"][arm.name] for arm in baseline_arms])
    for family, arms in families.items():
        names, subjects = [arm.name for arm in [*baseline_arms, *arms]], defaultdict(list)
        for (subject, *_), arm_runs in runs.items():
            if arm_runs.keys() >= set(names):
                subjects[subject].append([arm_runs[name] for name in names])
        if subjects and len(sizes) > 1:
            reductions.append(_estimate_reduction(family, sizes, list(subjects.values()), study.metric))
    return sorted(reductions, key=lambda reduction: (-max(reduction.low, 0), -reduction.value))


def _estimate_reduction(
    family: str, sizes: np.ndarray, subjects: list[list[list[RunRecord]]], metric: str
) -> CalibrationReduction:
    """Bootstrap one reduction. `subjects[i][repeat]` lists the baseline's run at each size, then the family's."""
    from scipy.special import ndtr, stdtrit

    rng, count, tail = np.random.default_rng(0), len(subjects), statistics.ALPHA / 2
    scores = [np.array([[metrics.score(metric, r.y_true, r.proba) for r in row] for row in runs]) for runs in subjects]
    means = np.array([table.mean(axis=0) for table in scores])
    if by_subject := count >= statistics.MIN_SUBJECTS:
        resampled = means[rng.integers(count, size=(DRAWS, count))].mean(axis=1)
        # The bootstrap underestimates the variance of few subjects, so widen the percentiles by Student's t.
        tail = ndtr(np.sqrt(count / (count - 1)) * stdtrit(count - 1, tail))
    else:
        resampled = np.mean([_resample_runs(*pair, metric, rng) for pair in zip(subjects, scores, strict=True)], axis=0)
    level, baseline_size, required_size = _find_crossings(sizes, means.mean(axis=0))
    ratios = [size / base for _, base, size in (_find_crossings(sizes, curves) for curves in resampled)]
    min_ratio, max_ratio = np.quantile(ratios, tail, method="lower"), np.quantile(ratios, 1 - tail, method="higher")
    value = 1 - required_size / baseline_size
    low, high = float(min(1 - max_ratio, value)), float(max(1 - min_ratio, value))
    return CalibrationReduction(
        family, level, required_size, baseline_size, value, low, high, "subjects" if by_subject else "trials"
    )


def _resample_runs(runs: list[list[RunRecord]], scores: np.ndarray, metric: str, rng: Generator) -> np.ndarray:
    """Return one subject's mean scores, `(draws, arms)`, with the repeats and the test trials resampled."""
    ids = np.unique(np.concatenate([row[0].trial_ids for row in runs]))
    influence = np.zeros((len(ids), scores.shape[1]))
    for row in runs:
        for column, run in enumerate(row):
            jackknife = metrics.leave_one_out(metric, run.y_true, run.proba)
            rows = np.searchsorted(ids, run.trial_ids)
            influence[rows, column] += statistics.trial_influence(jackknife) / len(scores)
    by_repeat = scores[rng.integers(len(scores), size=(DRAWS, len(scores)))].mean(axis=1)
    return by_repeat + rng.standard_normal((DRAWS, len(ids)), np.float32) @ influence


def _find_crossings(sizes: np.ndarray, curves: np.ndarray) -> tuple[float, float, float]:
    """Return the full baseline's score less the tolerance, and the sizes at which the two `curves` first reach it."""
    from scipy.optimize import isotonic_regression

    baseline, candidate = (isotonic_regression(curve).x for curve in curves.reshape(2, -1))
    level = float(baseline[-1] - TOLERANCE)
    return level, _find_size(level, sizes, baseline), _find_size(level, sizes, candidate)


def _find_size(level: float, sizes: np.ndarray, scores: np.ndarray) -> float:
    upper_index = int(np.searchsorted(scores, level))
    if upper_index in (0, len(sizes)):
        return np.inf if upper_index else float(sizes[0])
    segment = slice(upper_index - 1, upper_index + 1)
    return float(np.exp(np.interp(level, scores[segment], np.log(sizes[segment]))))
