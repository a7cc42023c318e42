"""The information transfer rate of a decoder, and the character accuracy of a P300 speller."""

import numpy as np
import scipy

__all__ = ["bits_per_minute", "letters_right", "matrix_accuracy"]

_N_SIMULATIONS = 1000


def bits_per_minute(accuracy: float, choices: int, seconds: float) -> float:
    """Compute the information transfer rate for equally likely choices, as in a speller.

    A selection carries `log2(N) + P log2(P) + (1 - P) log2((1 - P) / (N - 1))` bits, and none at or below chance.

    Args:
        accuracy: P, the fraction of correct selections.
        choices: N, the number of equally likely choices.
        seconds: The time for one selection, pauses included.

    Returns:
        Bits per minute.

    Examples:
        >>> from eegjax.evaluation.transfer_rate import bits_per_minute
        >>> round(bits_per_minute(1.0, choices=4, seconds=2.0)), bits_per_minute(0.25, choices=4, seconds=2.0)
        (60, 0.0)

    References:
        - Wolpaw et al. 2002, "Brain-computer interfaces for communication and control".
    """
    if accuracy <= 1 / choices:
        return 0.0
    error_term = scipy.special.xlogy(1 - accuracy, (1 - accuracy) / (choices - 1))
    nats = np.log(choices) + scipy.special.xlogy(accuracy, accuracy) + error_term
    return float(nats / np.log(2) * 60 / seconds)


def matrix_accuracy(is_target: np.ndarray, proba: np.ndarray, side: int, repetitions: int) -> float:
    """Estimate the character accuracy of a row-and-column speller, assuming independent flashes.

    Args:
        is_target: `(flashes,)`, whether each held-out flash contained the target character.
        proba: `(flashes,)`, the decoder's target probability.
        side: The number of rows, and of columns.
        repetitions: How often each row and column flashes. Their log odds are summed.

    Returns:
        The probability that the target row and the target column both have the highest sum.
    """
    if is_target.all() or not is_target.any():
        return 1 / side**2
    rng, odds = np.random.default_rng(0), scipy.special.logit(np.clip(proba.astype(float), 1e-12, 1 - 1e-12))
    target = rng.choice(odds[is_target], (_N_SIMULATIONS, repetitions)).sum(axis=1)
    nontarget = np.sort(rng.choice(odds[~is_target], (_N_SIMULATIONS * side, repetitions)).sum(axis=1))
    quantiles = (np.searchsorted(nontarget, target) + np.searchsorted(nontarget, target, "right")) / 2 / len(nontarget)
    return float(np.mean(quantiles ** (side - 1)) ** 2)


def letters_right(
    is_target: np.ndarray, proba: np.ndarray, code: np.ndarray, letter: np.ndarray
) -> tuple[np.ndarray, int]:
    """Compute whether each letter of a speller is decoded correctly after each number of repetitions.

    The codes are interpreted as rows and columns in either order, or as single letters if only one code is a target.

    Args:
        is_target: `(flashes,)` in recording order, whether each contained the target letter.
        proba: `(flashes,)`, the decoder's target probability.
        code: `(flashes,)`, the stimulus code, numbered from 0.
        letter: `(flashes,)`, the letter index of each flash. A letter with at most half of its flashes is skipped.

    Returns:
        `(letters, repetitions)` of booleans, and the number of choices: 0 if the codes fit neither layout.
    """
    odds, n_codes = scipy.special.logit(np.clip(proba.astype(float), 1e-12, 1 - 1e-12)), code.max() + 1
    letters = [[(letter == index) & (code == value) for value in range(n_codes)] for index in np.unique(letter)]
    rounds = np.array([min(map(np.count_nonzero, masks)) for masks in letters])
    letters = [masks for masks, count in zip(letters, rounds, strict=True) if 2 * count > rounds.max()]
    if not letters:
        return np.zeros((0, 0), bool), 0
    n_repetitions = rounds[2 * rounds > rounds.max()].min()
    sums = np.cumsum([[odds[rows][:n_repetitions] for rows in masks] for masks in letters], axis=2)
    is_target_code = np.array([[is_target[rows].any() for rows in masks] for masks in letters])
    for split in sorted(range(1, n_codes + 1), key=lambda split: abs(2 * split - n_codes)):
        parts = [part for part in np.split(np.arange(n_codes), [split]) if part.size]
        if all((is_target_code[:, part].sum(axis=1) == 1).all() for part in parts):
            hits = [sums[:, part].argmax(axis=1) == is_target_code[:, part].argmax(axis=1)[:, None] for part in parts]
            return np.all(hits, axis=0), int(np.prod([part.size for part in parts]))
    return np.zeros((0, 0), bool), 0
