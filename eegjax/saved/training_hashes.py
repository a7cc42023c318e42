"""Hashes by which a decoder recognises its training trials without storing them.

Each is an exact hash plus 256 sign bits of the signal's slope at fixed samples. The sign bits are robust to another
machine's rounding, to another unit, and to filtering the trial instead of the continuous recording.
"""

import numpy as np

from eegjax.data.trials import trial_digests

_HASH_BYTES = 8
_BITS = 256
_MAX_DISTANCE = 24  # Unrelated trials differ in about half of their bits.
_MIN_SPACING = 40
_BLOCK_SIZE = 256


def compute_trial_hashes(x: np.ndarray) -> np.ndarray:
    """Return `(trials, 40)` bytes. The sampled indices avoid the filter transients at the ends of a trial."""
    n_channels, n_times = x.shape[1:]
    channels = np.arange(_BITS) % n_channels
    times = n_times // 8 + np.arange(_BITS) * (3 * n_times // 4) // _BITS
    signs = np.packbits(x[:, channels, np.minimum(times + 1, n_times - 1)] > x[:, channels, times], axis=1)
    return np.hstack([trial_digests(x).astype("<u8")[:, None].view(np.uint8), signs])


def find_training_duplicates(training_hashes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return whether each trial of `x`, in the decoder's layout, matches one of `training_hashes`."""
    hashes, signs = np.hsplit(training_hashes, [_HASH_BYTES])
    query_hashes, query_signs = np.hsplit(compute_trial_hashes(x), [_HASH_BYTES])
    is_match = np.isin(query_hashes.copy().view("<u8"), hashes.copy().view("<u8"))[:, 0]
    # Strong line noise makes the sign bits of distinct trials similar, so a match must be much closer than they are.
    spacing = np.quantile(_compute_distances(signs[:_BLOCK_SIZE], signs, rank=1), 0.25) if len(signs) > 1 else 0
    if spacing >= _MIN_SPACING:
        is_match |= _compute_distances(query_signs, signs, rank=0) <= min(_MAX_DISTANCE, spacing / 4)
    return is_match


def _compute_distances(queries: np.ndarray, references: np.ndarray, rank: int) -> np.ndarray:
    """Return each query's Hamming distance to its nearest reference, or with `rank=1` to its second nearest."""
    rows, columns = (2 * np.unpackbits(part, axis=1).astype(np.float32) - 1 for part in (queries, references))
    blocks = ((_BITS - rows[start : start + _BLOCK_SIZE] @ columns.T) / 2 for start in range(0, len(rows), _BLOCK_SIZE))
    return np.concatenate([np.partition(block, rank, axis=1)[:, rank] for block in blocks])
