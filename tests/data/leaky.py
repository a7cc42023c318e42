"""Noise trials with data leakage that lets a decoder score above chance. Each generator returns .npz arrays."""

import numpy as np


def make_sliding_windows(n_long=20, per_long=5, step=32, length=128, sfreq=128.0, seed=0):
    """Return shuffled windows of long trials, and the index of each window's source trial."""
    rng = np.random.default_rng(seed)
    long = rng.normal(size=(n_long, 4, length + step * (per_long - 1)))
    origin, window_index = np.divmod(rng.permutation(n_long * per_long), per_long)
    x = np.stack([long[trial, :, step * k : step * k + length] for trial, k in zip(origin, window_index, strict=True)])
    return {"x": x, "y": origin % 2, "sfreq": sfreq}, origin


def make_duplicate_export(group="session"):
    x = np.random.default_rng(0).normal(0, 10, (24, 4, 128))
    return {"x": np.r_[x, np.round(3 * x)], "y": np.arange(48) % 2, "sfreq": 128.0, group: np.repeat([1, 2], 24)}


def make_overlapping_epochs(count=200, length=102):
    """Return overlapping epochs of one recording with events every 0.15 to 0.3 s, and their onsets."""
    rng = np.random.default_rng(0)
    onsets = np.cumsum(rng.integers(20, 40, count))
    signal = rng.normal(size=(4, onsets[-1] + length))
    x = np.stack([signal[:, onset : onset + length] for onset in onsets])
    return {"x": x, "y": (rng.random(count) < 0.2).astype(int), "sfreq": 128.0}, onsets


def make_drifting_trials(y):
    x = np.random.default_rng(0).normal(size=(len(y), 4, 128)) * np.linspace(1, 1.3, len(y))[:, None, None]
    return {"x": x, "y": y, "sfreq": 128.0}
