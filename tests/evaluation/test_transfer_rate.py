import numpy as np
import pytest
from scipy import integrate, special, stats

from eegjax.evaluation.transfer_rate import bits_per_minute, letters_right, matrix_accuracy


@pytest.mark.parametrize(("accuracy", "choices"), [(0.9, 2), (0.8, 12), (1.0, 40)])
def test_bit_rate_equals_mutual_information_for_uniform_errors(accuracy, choices):
    outcomes = [accuracy, *[(1 - accuracy) / (choices - 1)] * (choices - 1)]
    expected = np.log2(choices) - stats.entropy(outcomes, base=2)
    assert bits_per_minute(accuracy, choices, 2.0) == pytest.approx(30 * expected)


def test_bit_rate_is_zero_below_chance():
    assert bits_per_minute(0.1, 2, 1.0) == 0


@pytest.mark.parametrize(("distance", "repetitions"), [(0.0, 3), (1.0, 1), (1.0, 5)])
def test_matrix_accuracy_matches_gaussian_model(distance, repetitions):
    is_target = np.arange(60_000) % 6 == 0
    proba = special.expit(np.random.default_rng(0).normal(distance * is_target))
    separation = distance * np.sqrt(repetitions)
    row_accuracy = integrate.quad(lambda z: stats.norm.pdf(z - separation) * stats.norm.cdf(z) ** 5, -9, 12)[0]
    assert matrix_accuracy(is_target, proba, 6, repetitions) == pytest.approx(row_accuracy**2, abs=0.03)


@pytest.mark.parametrize(("rows", "columns"), [(6, 6), (3, 5), (7, 0)])
def test_letters_right_matches_per_letter_evidence_sums(rows, columns):
    rng, letter_codes = np.random.default_rng(0), [{r, rows + c} for r in range(rows) for c in range(columns)]
    letter_codes = letter_codes or [{row} for row in range(rows)]
    targets, n_codes = [0, len(letter_codes) - 1, *rng.integers(len(letter_codes), size=10)], rows + columns
    code = np.concatenate([rng.permutation(n_codes) for _ in range(12 * 4)])
    letter = np.arange(len(code)) // (4 * n_codes)
    is_target = np.array([flash in letter_codes[targets[number]] for flash, number in zip(code, letter, strict=True)])
    odds = rng.normal(is_target.astype(float))
    evidence = odds[:, None] * [[flash in codes for codes in letter_codes] for flash in code]
    decoded = evidence.reshape(12, 4, n_codes, -1).sum(axis=2).cumsum(axis=1).argmax(axis=2)
    is_correct, choices = letters_right(is_target, 1 / (1 + np.exp(-odds)), code, letter)
    assert choices == len(letter_codes) and 0.1 < is_correct.mean() < 0.9
    np.testing.assert_array_equal(is_correct, decoded == np.array(targets)[:, None])
