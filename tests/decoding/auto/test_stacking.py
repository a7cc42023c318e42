import numpy as np
from scipy.special import expit, softmax

from eegjax.decoding.auto.stacking import fit_stacking_weights


def simulate_scores(n_trials, separations, rare_fraction=0.5, seed=0):
    """Return independent Gaussian scores, the labels, and the true log-likelihood ratio."""
    rng = np.random.default_rng(seed)
    y = (np.arange(n_trials) < rare_fraction * n_trials).astype(int)
    evidence = rng.normal(size=(len(separations), n_trials)) + np.outer(separations, y - 0.5)
    return np.stack([np.zeros_like(evidence), evidence], axis=-1), y, np.asarray(separations) @ evidence


def test_recovers_true_probabilities_from_miscalibrated_members_with_class_imbalance():
    scores, y, log_ratio = simulate_scores(6000, [1.5, 0.8, 0.0], rare_fraction=0.2)
    scores = scores * np.array([100, 0.01, 5])[:, None, None] + np.array([0, 30]) * np.array([1, 0, 0])[:, None, None]
    stacking, _ = fit_stacking_weights(scores, y)
    assert np.abs(softmax(stacking(scores), axis=1)[:, 1] - expit(log_ratio)).mean() < 0.025
    assert stacking.fractions[0] > stacking.fractions[1] > 0.2
    assert stacking.fractions[2] < 0.02


def test_correlated_members_get_equal_weights():
    scores, y, _ = simulate_scores(32, [2.5])
    near_copies = scores + 0.1 * np.random.default_rng(1).normal(size=(3, 32, 2))
    np.testing.assert_allclose(fit_stacking_weights(near_copies, y)[0].fractions, 1 / 3, atol=0.1)


def test_uninformative_members_give_near_chance_probabilities():
    test_scores = simulate_scores(500, [0.0] * 8, seed=99)[0]
    stackings = [fit_stacking_weights(*simulate_scores(40, [0.0] * 8, seed=seed)[:2])[0] for seed in range(20)]
    assert np.mean([softmax(stacking(test_scores), axis=1).max(axis=1) for stacking in stackings]) < 0.57


def test_few_error_free_trials_give_bounded_confidence():
    scores, y, _ = simulate_scores(8, [20.0])
    assert 0.7 < softmax(fit_stacking_weights(scores, y)[0](scores), axis=1).max(axis=1).mean() < 0.97
