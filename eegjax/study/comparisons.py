"""Each arm's mean score and its difference from its baseline, with confidence intervals and paired tests."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from eegjax.core.errors import InputError
from eegjax.evaluation import metrics, statistics
from eegjax.evaluation.statistics import EquivalentSize, Estimate, Verdict, equivalent_size
from eegjax.study.records import ArmRecord, RunRecord, StudyRecord

BASELINE_FAMILY = "none"
REFERENCE = "classical reference"
LARGE_DEFICIT = 0.15
MIN_DEFICIT = 0.05
"""The minimum deficit to the reference at which a baseline is reported as weak, however significant it is."""


@dataclass(frozen=True)
class Mean:
    """A mean score or score difference. Folds and seeds are averaged per subject, and subjects have equal weight."""

    estimate: Estimate
    by_subject: dict[str, float]
    n_runs: int
    across: Literal["subjects", "trials"]
    """The sampling unit of the interval and the test. With "trials", they apply to these subjects only."""
    across_subjects: Estimate | None = None
    """The estimate with subjects as the sampling unit, for any subject count; None for one subject."""


@dataclass(frozen=True)
class Comparison:
    """The paired comparison of an arm with its baseline, on the runs that both completed."""

    arm: str
    baseline: str
    gain: Mean
    corrected_p: float
    verdict: Verdict


@dataclass(frozen=True)
class EquivalentSampleSize:
    """The equivalent sample size of an arm with `train_size` real trials, on a baseline curve over `size_range`."""

    arm: str
    train_size: int
    equivalent: EquivalentSize
    size_range: tuple[int, int]


@dataclass(frozen=True)
class ComparisonResults:
    """The result of `compare`. Arms without a completed run have no score; unpaired arms have no comparison."""

    scores: dict[str, Mean]
    comparisons: dict[str, Comparison]
    reference: Mean | None
    chance: float
    chance_by_subject: dict[str, float]
    best: str | None
    """The arm with the highest score. That score is biased upward, since the arm was selected on the test set."""
    worth: list[EquivalentSampleSize]
    weak_baselines: dict[str, Mean] = field(default_factory=dict)
    """The baselines that score clearly below the classical reference, with the reference's margin."""


def compare(study: StudyRecord) -> ComparisonResults:
    """Score every arm in the study's metric, and test it against its baseline with Holm's correction."""
    runs, pooled = _group_runs_by_arm(study), study.pooled
    scores = {arm: average_scores(arm_runs, study.metric, networks=1, pooled=pooled) for arm, arm_runs in runs.items()}
    pairs = [(arm.name, arm.baseline) for arm in study.arms if arm.baseline in runs and arm.baseline != arm.name]
    gains = {pair: gain for pair in pairs if (gain := average_gain(runs.get(pair[0], {}), runs[pair[1]], pooled))}
    comparisons = {comparison.arm: comparison for comparison in build_comparisons(gains).values()}
    references = _index_runs(study.references, study.metric)
    chance = _compute_chance_levels(study)
    return ComparisonResults(
        scores=scores,
        comparisons=comparisons,
        reference=average_scores(references, study.metric, networks=0, pooled=False) if references else None,
        chance=float(np.mean(list(chance.values()))) if chance else np.nan,
        chance_by_subject=chance,
        best=_find_best_arm(runs) if runs else None,
        worth=_estimate_equivalent_sizes(study.arms, runs, pooled),
        weak_baselines={
            arm: margin
            for arm in dict.fromkeys(c.baseline for c in comparisons.values())
            if (margin := _find_reference_margin(references, runs[arm], pooled))
        },
    )


def compare_with_reference(study: StudyRecord) -> list[Comparison]:
    """Compare the classical reference with each arm that has as many training trials, as one Holm family."""
    references, gains = _index_runs(study.references, study.metric), {}
    for arm, runs in _group_runs_by_arm(study).items():
        if terms := [(run, reference) for reference, run in _pair_with_reference(references, runs)]:
            gains[arm] = _average_differences(terms, 1, study.pooled)
    return list(build_comparisons({(arm, REFERENCE): gain for arm, gain in gains.items()}).values())


def build_comparisons[Key: tuple[str, ...]](gains: Mapping[Key, Mean]) -> dict[Key, Comparison]:
    """Apply Holm's correction to `gains` as one family. Each key starts with the arm and its baseline."""
    corrected = statistics.holm([gain.estimate.p_value for gain in gains.values()]).tolist()
    return {
        key: Comparison(key[0], key[1], gain, p, statistics.verdict(gain.estimate.value, p))
        for (key, gain), p in zip(gains.items(), corrected, strict=True)
    }


def select_best_arm(study: StudyRecord) -> str:
    """Return the arm with the highest mean score among those with the most completed runs; the first on a tie."""
    if not (runs := _group_runs_by_arm(study)):
        raise InputError("Cannot select the best arm: study.runs must contain a completed run; got none.")
    return _find_best_arm(runs)


class ScoredRun:
    """A run and its score. Its jackknife is computed only if the test runs across trials."""

    def __init__(self, metric: str, run: RunRecord) -> None:
        self.metric, self.run = metric, run
        self.value = metrics.score(metric, run.y_true, run.proba)

    @cached_property
    def influence(self) -> np.ndarray:
        return statistics.trial_influence(metrics.leave_one_out(self.metric, self.run.y_true, self.run.proba))


type Runs = dict[tuple[str, int, int], ScoredRun]
"""One arm's runs, by subject, fold and seed."""
_Term = tuple[ScoredRun, ScoredRun | None]
"""A run, and the baseline run to subtract from it, if any."""


def _index_runs(runs: Iterable[RunRecord], metric: str) -> Runs:
    return {(run.subject, run.fold, run.seed): ScoredRun(metric, run) for run in runs}


def _group_runs_by_arm(study: StudyRecord) -> dict[str, Runs]:
    metrics.check_metric(study.metric)
    grouped: dict[str, list[RunRecord]] = {arm.name: [] for arm in study.arms}
    for run in study.runs:
        if run.arm in grouped:
            grouped[run.arm].append(run)
    return {arm: _index_runs(runs, study.metric) for arm, runs in grouped.items() if runs}


def average_scores(runs: Runs, metric: str, *, networks: int, pooled: bool) -> Mean:
    mean = average_terms([(run, None) for run in runs.values()], networks, pooled)
    return _clip_intervals(mean, -1.0 if metric == "kappa" else 0.0, 1.0)


def average_gain(runs: Runs, baseline: Runs, pooled: bool) -> Mean | None:
    terms = [(run, baseline[key]) for key, run in runs.items() if key in baseline]
    return _average_differences(terms, 2, pooled) if terms else None


def _average_differences(terms: Sequence[_Term], networks: int, pooled: bool) -> Mean:
    limit = 2.0 if terms[0][0].metric == "kappa" else 1.0
    return _clip_intervals(average_terms(terms, networks, pooled), -limit, limit)


def _pair_with_reference(references: Runs, runs: Runs) -> list[tuple[ScoredRun, ScoredRun]]:
    """Pair each run with its fold's reference run, for all seeds. Skip runs with fewer training trials."""
    by_fold = {key[:2]: reference for key, reference in references.items()}
    return [
        (ScoredRun(run.metric, replace(reference.run, seed=run.run.seed)), run)
        for key, run in runs.items()
        if (reference := by_fold.get(key[:2])) and reference.run.n_train <= run.run.n_train
    ]


def _find_reference_margin(references: Runs, runs: Runs, pooled: bool) -> Mean | None:
    if not (terms := _pair_with_reference(references, runs)):
        return None
    margin = average_terms(terms, 1, pooled)
    is_significant = margin.estimate.low > 0 and margin.estimate.value >= MIN_DEFICIT
    # The test assumes a large training variance, so also flag a deficit beyond the reference's interval.
    score = average_terms([(reference, None) for reference, _ in terms], 0, False).estimate
    return margin if is_significant or margin.estimate.value >= max(LARGE_DEFICIT, score.value - score.low) else None


def _clip_intervals(mean: Mean, minimum: float, maximum: float) -> Mean:
    def clip_estimate(estimate: Estimate) -> Estimate:
        return replace(estimate, low=max(estimate.low, minimum), high=min(estimate.high, maximum))

    overall = mean.across_subjects and clip_estimate(mean.across_subjects)
    return replace(mean, estimate=clip_estimate(mean.estimate), across_subjects=overall)


def average_terms(terms: Sequence[_Term], networks: int, pooled: bool) -> Mean:
    subjects = _group_terms(terms, "subject")
    by_subject = {str(subject): _average_value(group) for subject, group in subjects.items()}
    overall = None
    if len(subjects) > 1:
        max_trials = max(len(_collect_trial_ids(group)) for group in subjects.values())
        by_seed = np.array(list(map(_average_value, _group_terms(terms, "seed").values()))) if pooled else None
        values = np.array(list(by_subject.values()))
        overall = statistics.across_subjects(values, resolution=1 / max_trials, by_seed=by_seed, networks=networks)
    if overall and len(subjects) >= statistics.MIN_SUBJECTS:
        return Mean(overall, by_subject, len(terms), "subjects", overall)
    estimate = statistics.across_trials(list(map(_build_sample, subjects.values())), networks=networks, shared=pooled)
    return Mean(estimate, by_subject, len(terms), "trials", overall)


def _group_terms(terms: Sequence[_Term], by: str) -> dict[str | int, list[_Term]]:
    groups = defaultdict(list)
    for term in terms:
        groups[getattr(term[0].run, by)].append(term)
    return groups


def _average_value(terms: Sequence[_Term]) -> float:
    return sum(run.value - (baseline.value if baseline else 0.0) for run, baseline in terms) / len(terms)


def _collect_trial_ids(terms: Sequence[_Term]) -> np.ndarray:
    return np.unique(np.concatenate([scored.run.trial_ids for term in terms for scored in term if scored]))


def _build_sample(terms: Sequence[_Term]) -> statistics.Sample:
    ids = _collect_trial_ids(terms)

    def compute_influence(subset: Sequence[_Term]) -> np.ndarray:
        total = np.zeros(len(ids))
        for term in subset:
            for scored, sign in zip(term, (1, -1), strict=True):
                if scored:
                    np.add.at(total, np.searchsorted(ids, scored.run.trial_ids), sign * scored.influence)
        return total / len(subset)

    seeds = _group_terms(terms, "seed").values()
    return statistics.Sample(
        value=_average_value(terms),
        by_seed=np.array([_average_value(group) for group in seeds]),
        influence=compute_influence(terms),
        influence_by_seed=np.array([compute_influence(group) for group in seeds]),
    )


def _find_best_arm(runs: Mapping[str, Runs]) -> str:
    def compute_rank(arm: str) -> tuple[int, float]:
        # Rank by run count first, so that an arm cannot win by failing on low-scoring subjects.
        subjects = _group_terms([(run, None) for run in runs[arm].values()], "subject")
        return len(runs[arm]), round(float(np.mean([_average_value(terms) for terms in subjects.values()])), 12)

    return max(runs, key=compute_rank)


def collect_test_labels(study: StudyRecord) -> dict[str, np.ndarray]:
    """Return each subject's test labels over all folds. A trial that is tested in several folds counts once."""
    labels: dict[str, dict[int, int]] = defaultdict(dict)
    for run in {(run.subject, run.fold): run for run in [*study.runs, *study.references]}.values():
        labels[run.subject].update(zip(run.trial_ids.tolist(), run.y_true.tolist(), strict=True))
    return {subject: np.array(list(by_trial.values())) for subject, by_trial in labels.items()}


def _compute_chance_levels(study: StudyRecord) -> dict[str, float]:
    # Pool the folds: in a small fold, rounding alone creates a majority class.
    return {subject: metrics.chance(study.metric, labels) for subject, labels in collect_test_labels(study).items()}


def _estimate_equivalent_sizes(
    arms: Sequence[ArmRecord], runs: Mapping[str, Runs], pooled: bool
) -> list[EquivalentSampleSize]:
    sized = [(arm, arm.train_size) for arm in arms if arm.train_size and arm.family and arm.name in runs]
    baseline_arms = dict(sorted((size, arm.name) for arm, size in sized if arm.family == BASELINE_FAMILY))
    results = []
    for arm, train_size in (pair for pair in sized if pair[0].family != BASELINE_FAMILY):
        differences = {size: average_gain(runs[arm.name], runs[name], pooled) for size, name in baseline_arms.items()}
        estimates = {size: difference.estimate for size, difference in differences.items() if difference}
        if len(estimates) > 1:
            equivalent = equivalent_size(list(estimates), list(estimates.values()))
            results.append(EquivalentSampleSize(arm.name, train_size, equivalent, (min(estimates), max(estimates))))
    return results
