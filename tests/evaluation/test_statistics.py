import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from eegjax.evaluation import statistics


def make_sample(differences):
    """Build a `Sample` from the score differences `(seeds, trials)`."""
    differences = np.atleast_2d(differences).astype(float)
    jackknife = (differences.sum(1, keepdims=True) - differences) / (differences.shape[1] - 1)
    influence = np.array([statistics.trial_influence(row) for row in jackknife])
    return statistics.Sample(differences.mean(), differences.mean(1), influence.mean(0), influence)


def get_width(estimate):
    return estimate.high - estimate.low


@given(st.integers(0, 999), st.integers(2, 30))
def test_across_subjects_equals_scipy(seed, n):
    values = np.random.default_rng(seed).normal(0.03, 0.05, n)
    expected, actual = stats.ttest_1samp(values, 0), statistics.across_subjects(values)
    assert (actual.low, actual.high, actual.p_value) == pytest.approx(
        (*expected.confidence_interval(), expected.pvalue)
    )


def test_equal_differences_below_resolution_are_not_significant():
    assert statistics.across_subjects(np.full(5, 1 / 64), resolution=1 / 32).p_value > 0.05


def test_zero_difference_has_p_value_one():
    assert statistics.across_subjects(np.zeros(6)).p_value == 1
    assert statistics.across_trials([make_sample(np.zeros((2, 10)))]).p_value == 1


def test_across_trials_without_training_variance_equals_paired_t_test():
    differences = np.random.default_rng(0).choice([-1, 0, 1], 2000, p=[0.1, 0.77, 0.13])
    expected, actual = (
        stats.ttest_1samp(differences, 0),
        statistics.across_trials([make_sample(differences)], networks=0),
    )
    assert (actual.low, actual.high) == pytest.approx(tuple(expected.confidence_interval()), abs=1e-4)


def test_repeated_seeds_do_not_narrow_trial_interval():
    differences = np.random.default_rng(0).choice([-1, 0, 1], 40)
    once, repeated = make_sample(differences), make_sample([differences] * 50)
    assert get_width(statistics.across_trials([repeated])) > 0.98 * get_width(
        statistics.across_trials([once], networks=0)
    )


def test_seed_variance_widens_interval():
    gains = (np.arange(1000) < np.array([[200, 200, 200], [0, 50, 550]])[..., None]).astype(int)
    agreeing, disagreeing = (statistics.across_trials([make_sample(by_seed)]) for by_seed in gains)
    assert agreeing.value == pytest.approx(disagreeing.value)
    assert agreeing.p_value < 0.01 and disagreeing.p_value > 0.2


@pytest.mark.parametrize("n_trials", [2, 3, 4])
def test_few_agreeing_trials_are_not_significant(n_trials):
    assert stats.binomtest(n_trials, n_trials).pvalue > 0.05
    assert statistics.across_trials([make_sample(np.ones(n_trials))]).p_value > 0.05


def test_holm_matches_reference_values():
    assert statistics.holm([0.01, 0.04, 0.03, 0.005, 0.9]) == pytest.approx([0.04, 0.09, 0.09, 0.025, 0.9])
    assert statistics.holm([0.6, 0.7]) == pytest.approx([1, 1])
    assert len(statistics.holm([])) == 0


@pytest.mark.parametrize(
    ("gain", "p", "verdict"), [(0.1, 0.04, "helps"), (-0.1, 0.04, "hurts"), (0.3, 0.06, "cannot tell")]
)
def test_verdict_depends_on_sign_and_p_value(gain, p, verdict):
    assert statistics.verdict(gain, p) == verdict


@given(st.lists(st.integers(-4, 4), min_size=2, max_size=9))
def test_sign_flip_matches_scipy_with_ties(steps):
    expected = stats.permutation_test((np.array(steps),), np.sum, permutation_type="samples").pvalue
    assert statistics.sign_flip(np.array(steps) / 30) == pytest.approx(expected)


@pytest.mark.parametrize(("subjects", "tolerance"), [(32, 1e-9), (60, 0.01)])
def test_sign_flip_equals_sign_test_for_equal_magnitudes(subjects, tolerance):
    n_positive = subjects // 2 + 5
    gains = np.repeat([0.1, -0.1], [n_positive, subjects - n_positive])
    assert statistics.sign_flip(gains) == pytest.approx(stats.binomtest(n_positive, subjects).pvalue, abs=tolerance)
