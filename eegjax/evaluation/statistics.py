"""Confidence intervals and tests for scores, score differences and equivalent sample sizes. See docs/report.md."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy
from jaxtyping import Float

from eegjax.core.errors import InputError

__all__ = [
    "EquivalentSize",
    "Estimate",
    "Sample",
    "across_subjects",
    "across_trials",
    "effect_size",
    "equivalent_size",
    "holm",
    "sign_flip",
    "subjects_needed",
    "trial_influence",
    "verdict",
]

ALPHA = 0.05
POWER = 0.8
MIN_SUBJECTS = 5
"""With fewer subjects, a t-test across subjects has almost no power, so the test runs across trials."""
ASSUMED_TRAINING_SD = 0.05
"""The prior standard deviation of a network's true score between training runs."""
MAX_EXACT_SUBJECTS = 32
_N_RANDOM_FLIPS = 19_999
_PRIOR_DOF = 3
"""The degrees of freedom of the prior `ASSUMED_TRAINING_SD`."""

type Verdict = Literal["helps", "hurts", "cannot tell"]


@dataclass(frozen=True)
class Estimate:
    """A score or a score difference, with its uncertainty.

    Attributes:
        value: The mean over the subjects.
        low: The lower end of its 95% interval.
        high: The upper end.
        p_value: Two-sided, against zero, and not corrected for other comparisons.
    """

    value: float
    low: float
    high: float
    p_value: float


@dataclass(frozen=True)
class Sample:
    """One subject's score, or difference of scores, in the form that `across_trials` takes.

    Attributes:
        value: The mean over the subject's runs.
        by_seed: `(seeds,)`, the mean over each seed's folds.
        influence: `(trials,)`, each test trial's `trial_influence`, averaged as `value` is.
        influence_by_seed: `(seeds, trials)`, the same averaged as `by_seed` is.
    """

    value: float
    by_seed: Float[np.ndarray, " seeds"]
    influence: Float[np.ndarray, " trials"]
    influence_by_seed: Float[np.ndarray, "seeds trials"]


def trial_influence(left_out: Float[np.ndarray, " trials"]) -> Float[np.ndarray, " trials"]:
    """Compute the jackknife influence of each trial on a score: `(mean(s) - s[i]) · sqrt(1 - 1 / n)`.

    Args:
        left_out: `s`, the score without each of the `n` trials, as from `metrics.leave_one_out`.

    Returns:
        `(trials,)`, whose squares sum to the score's jackknife variance.
    """
    return (left_out.mean() - left_out) * np.sqrt(1 - 1 / len(left_out))


def across_subjects(
    values: Float[np.ndarray, " subjects"],
    *,
    resolution: float = 0.0,
    by_seed: Float[np.ndarray, " seeds"] | None = None,
    networks: int = 2,
) -> Estimate:
    """Test a mean over subjects against zero by Student's t, which generalises to new subjects of the population.

    Args:
        values: One score, or one paired difference of scores, for each of two or more subjects.
        resolution: The step by which one trial moves a score. Subjects can agree exactly by chance, so their standard
            deviation counts as at least half a step.
        by_seed: Each seed's mean over the subjects. Pass it if all subjects share one network: its training variance
            then does not average out, and is added.
        networks: With `by_seed`, how many trained networks go into a value: 2 for a difference, 1 for a score.

    Returns:
        The mean, its 95% interval and its p-value.

    Examples:
        >>> from eegjax.evaluation import statistics
        >>> gain = statistics.across_subjects([0.02, 0.05, 0.01, 0.04, 0.03])
        >>> print(f"{gain.value:.3f} ({gain.low:.3f} to {gain.high:.3f}), p = {gain.p_value:.3f}")
        0.030 (0.010 to 0.050), p = 0.013
    """
    parts = [(max(np.var(values, ddof=1), resolution**2 / 4) / len(values), len(values) - 1.0)]
    if by_seed is not None:
        observed = np.var(by_seed, ddof=1) if len(by_seed) > 1 else 0.0
        variance, dof = _regularize_variance(float(observed), len(by_seed) - 1, networks)
        parts.append((variance / len(by_seed), dof))
    return _compute_t_interval(float(np.mean(values)), parts)


def across_trials(samples: Sequence[Sample], *, networks: int = 2, shared: bool = False) -> Estimate:
    """Test the mean of a fixed set of subjects against zero, if they are too few for `across_subjects`.

    The variance is the sum of a trial term and a training term. The first is the jackknife over trials, in which a
    trial counts once for any number of seeds. The second is the variance between seeds that the trials do not explain;
    a small estimate of it is shrunk towards an SD of 0.05 per network. The degrees of freedom are Satterthwaite's.

    Args:
        samples: One for each subject.
        networks: 2 for a difference, 1 for a score, and 0 for a decoder without randomness.
        shared: Whether all subjects share one network, so that its training variance does not average out.

    Returns:
        The mean, its 95% interval and its p-value.

    Examples:
        One subject, and a classical decoder that classified 80 of 100 trials correctly:

        >>> import numpy as np
        >>> from eegjax.evaluation import metrics, statistics
        >>> y, proba = np.repeat([0, 1], [80, 20]), np.tile([1.0, 0.0], (100, 1))
        >>> influence = statistics.trial_influence(metrics.leave_one_out("accuracy", y, proba))
        >>> sample = statistics.Sample(0.8, np.array([0.8]), influence, influence[None])
        >>> score = statistics.across_trials([sample], networks=0)
        >>> print(f"{score.low:.2f} to {score.high:.2f}")
        0.72 to 0.88

    References:
        - Satterthwaite 1946, "An approximate distribution of estimates of variance components".
    """
    n = len(samples)
    # A pseudocount of two trials keeps the variance above zero when a few trials all agree.
    variances = [(np.sum(s.influence**2) + 2 / len(s.influence) ** 2) / n**2 for s in samples]
    parts = [(variance, max(len(s.influence) - 1.0, 1)) for variance, s in zip(variances, samples, strict=True)]
    if networks:
        variance, dof = _regularize_variance(*_estimate_seed_variance(samples, shared), networks)
        per_subject = variance * np.mean([1 / len(sample.by_seed) for sample in samples])
        parts.append((per_subject / (1 if shared else n), dof))
    return _compute_t_interval(float(np.mean([s.value for s in samples])), parts)


def holm(p_values: Sequence[float]) -> Float[np.ndarray, " tests"]:
    """Correct p-values for multiple comparisons by Holm's method, which controls the family-wise error rate.

    The k-th smallest of m is multiplied by `m - k + 1`, and raised to the one before it if that is larger.

    Args:
        p_values: One for each comparison.

    Returns:
        The corrected p-values in input order, at most 1.

    Examples:
        >>> from eegjax.evaluation import statistics
        >>> statistics.holm([0.04, 0.01, 0.03]).round(2).tolist()
        [0.06, 0.03, 0.06]

    References:
        - Holm 1979, "A simple sequentially rejective multiple test procedure".
    """
    order = np.argsort(p_values)
    corrected = np.empty(len(order))
    corrected[order] = np.maximum.accumulate(np.asarray(p_values)[order] * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1.0)


def effect_size(gains: Float[np.ndarray, " subjects"]) -> float:
    """Standardise a paired difference: Cohen's dz, the mean gain over the gains' standard deviation.

    Args:
        gains: One difference of scores for each subject.

    Returns:
        The effect size. NaN with one subject, or if all gains are equal.

    Examples:
        >>> from eegjax.evaluation import statistics
        >>> round(statistics.effect_size([0.01, 0.03, 0.05]), 2)
        1.5
    """
    return float(np.mean(gains) / np.std(gains, ddof=1)) if np.ptp(gains) > 1e-12 else np.nan


def sign_flip(gains: Float[np.ndarray, " subjects"]) -> float:
    """Test a paired difference without assuming a normal distribution, by flipping the sign of each subject's gain.

    It is exact for up to 32 subjects. For more it takes 19,999 random flips, which are the same on every call.

    Args:
        gains: One difference of scores for each subject.

    Returns:
        The two-sided p-value: the fraction of all flips whose mean is as far from zero. With `n` subjects it cannot be
            below `2 / 2**n`, so it takes six to reach 0.05.

    Examples:
        >>> from eegjax.evaluation import statistics
        >>> statistics.sign_flip([0.02, 0.05, 0.01, 0.04, 0.03])
        0.0625
    """
    gains = np.asarray(gains, float)
    # The tolerance covers rounding differences between equal sums.
    threshold = abs(gains.sum()) - 1e-9 * np.abs(gains).sum()
    if threshold <= 0:
        return 1.0
    if len(gains) > MAX_EXACT_SUBJECTS:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_N_RANDOM_FLIPS, len(gains)))
        return float((1 + np.sum(np.abs(signs @ gains) >= threshold)) / (1 + _N_RANDOM_FLIPS))
    first, second = map(_enumerate_signed_sums, np.array_split(gains, 2))
    n_extreme = np.searchsorted(np.sort(second), -threshold - first, "right").sum()
    return float(2 * n_extreme / 2 ** len(gains))


def _enumerate_signed_sums(values: np.ndarray) -> np.ndarray:
    sums = np.zeros(1)
    for value in values:
        sums = np.concatenate([sums + value, sums - value])
    return sums


def verdict(difference: float, corrected_p: float) -> Verdict:
    """Classify a comparison as "helps", "hurts" or "cannot tell".

    Args:
        difference: The arm's score minus its baseline's.
        corrected_p: Its p-value after `holm`.

    Returns:
        "helps" or "hurts", by the sign, if the p-value is below 0.05, and otherwise "cannot tell".
    """
    if corrected_p < ALPHA:
        return "helps" if difference > 0 else "hurts"
    return "cannot tell"


def subjects_needed(gain: float, spread: float, comparisons: int = 1) -> int | None:
    """Estimate the number of subjects at which a study detects `gain` with a power of 0.8.

    It is the smallest `n` ≥ 5 with `|gain| · sqrt(n) ≥ (t(1 - 0.025 / comparisons) + t(0.8)) ·
    spread`, where `t` is Student's quantile at `n - 1` degrees of freedom.

    Args:
        gain: The true mean gain, in the score's unit.
        spread: The standard deviation of the subjects' gains.
        comparisons: How many comparisons the study corrects for.

    Returns:
        The number of subjects, or None if it is over a thousand.

    Examples:
        >>> from eegjax.evaluation import statistics
        >>> statistics.subjects_needed(gain=0.02, spread=0.04)
        34
    """
    n = np.arange(MIN_SUBJECTS, 1001)
    margin = scipy.special.stdtrit(n - 1, 1 - ALPHA / 2 / comparisons) + scipy.special.stdtrit(n - 1, POWER)
    sufficient = n[abs(gain) * np.sqrt(n) >= margin * spread]
    return int(sufficient[0]) if len(sufficient) else None


def _estimate_seed_variance(samples: Sequence[Sample], shared: bool) -> tuple[float, int]:
    """Estimate the variance between training runs that the trials do not explain, and its degrees of freedom."""
    repeated = [sample for sample in samples if len(sample.by_seed) > 1]
    if repeated:
        dof = [len(sample.by_seed) - 1 for sample in repeated]
        excess = [np.var(s.by_seed, ddof=1) - np.var(s.influence_by_seed, 0, ddof=1).sum() for s in repeated]
        return float(np.average(excess, weights=dof)), max(dof) if shared else sum(dof)
    if len(samples) > 1 and not shared:
        # With one seed, subjects are the only repeats. Their true differences are included, which is conservative.
        explained = np.mean([np.sum(sample.influence**2) for sample in samples])
        return float(np.var([sample.value for sample in samples], ddof=1) - explained), len(samples) - 1
    return 0.0, 0


def _regularize_variance(observed: float, dof: int, networks: int) -> tuple[float, float]:
    """Combine the `observed` variance between training runs with the prior. Return it and its degrees of freedom.

    A few seeds often agree by chance, so an estimate below the prior is shrunk towards it. A larger estimate is
    unchanged, and gains fewer degrees of freedom from the prior the larger it is.
    """
    prior = networks * ASSUMED_TRAINING_SD**2
    if observed > prior:
        return observed, dof + _PRIOR_DOF * prior / observed
    total = dof + _PRIOR_DOF
    return (_PRIOR_DOF * prior + dof * max(observed, 0)) / total, total


def _compute_t_interval(value: float, parts: Sequence[tuple[float, float]]) -> Estimate:
    """Compute the t interval for a sum of (variance, degrees of freedom) parts, by Satterthwaite's approximation."""
    variance = sum(part for part, _ in parts)
    if variance == 0:
        return Estimate(value, value, value, float(value == 0))
    dof = 1 / sum((part / variance) ** 2 / part_dof for part, part_dof in parts)
    error = np.sqrt(variance)
    margin = float(scipy.special.stdtrit(dof, 1 - ALPHA / 2) * error)
    return Estimate(value, value - margin, value + margin, float(2 * scipy.special.stdtr(dof, -abs(value) / error)))


@dataclass(frozen=True)
class EquivalentSize:
    """The number of real trials at which unaugmented training reaches the score of an augmented arm.

    Nothing is extrapolated: `inf` means more than the largest size tried, and `-inf` for less than the smallest.

    Attributes:
        value: The estimate, in trials.
        low: The lower end of its 95% interval.
        high: The upper end.
    """

    value: float
    low: float
    high: float


def equivalent_size(sizes: Sequence[int], leads: Sequence[Estimate]) -> EquivalentSize:
    """Estimate the training size at which unaugmented training reaches the score of an augmented arm.

    `leads` is made non-increasing by isotonic regression, and interpolated linearly in the logarithm of the size. The
    interval spans all sizes that the paired test cannot distinguish from the arm.

    Args:
        sizes: Two or more increasing trial counts at which unaugmented training was evaluated.
        leads: The augmented arm's score minus the unaugmented score at each size.

    Returns:
        The size with its interval.

    Raises:
        InputError: If `sizes` is not increasing, or `leads` has another length.

    Examples:
        >>> from eegjax.evaluation.statistics import Estimate, equivalent_size
        >>> leads = [Estimate(0.1, 0.05, 0.15, 0.001), Estimate(-0.1, -0.15, -0.05, 0.001)]
        >>> size = equivalent_size([20, 80], leads)
        >>> round(size.value), round(size.low), round(size.high)
        (40, 28, 57)
    """
    if len(sizes) != len(leads) or len(sizes) < 2 or sizes[0] < 1 or np.any(np.diff(sizes) <= 0):
        raise InputError(f"sizes must be two or more increasing counts, one per item of leads; got {list(sizes)}.")
    log_sizes = np.log(sizes)
    monotonic = scipy.optimize.isotonic_regression([difference.value for difference in leads], increasing=False).x
    # If the difference is zero over a range of sizes, report the smallest.
    value = _find_first_zero(log_sizes, monotonic)
    low = _find_first_zero(log_sizes, np.array([difference.low for difference in leads]))
    high = -_find_first_zero(-log_sizes[::-1], -np.array([difference.high for difference in leads])[::-1])
    log_results = np.array([value, min(low, value), max(high, value)])
    return EquivalentSize(*np.where(np.isfinite(log_results), np.exp(log_results), log_results).tolist())


def _find_first_zero(x: np.ndarray, y: np.ndarray) -> float:
    """Return the first `x` at which the piecewise linear curve `y` falls to zero."""
    if np.all(y > 0):
        return np.inf
    index = int(np.argmax(y <= 0))
    if index == 0:
        return float(x[0]) if y[0] == 0 else -np.inf
    return float(x[index - 1] + (x[index] - x[index - 1]) * y[index - 1] / (y[index - 1] - y[index]))
