"""A simulated speller whose SSVEP is phase-locked to the trial onset."""

import numpy as np

from eegjax import data

FREQUENCIES_HZ = {name: 9.0 + 0.5 * index for index, name in enumerate("fedcba")}


def simulate_speller(per_class, seed=0, jitter=0.0, duration=1.0):
    """Return `per_class` trials of each class. `jitter` is the range of the random phase, in cycles."""
    rng, times = np.random.default_rng(seed), np.arange(round(128 * duration)) / 128
    index = np.tile(np.arange(len(FREQUENCIES_HZ)), per_class)
    cycles = (
        np.array([*FREQUENCIES_HZ.values()])[index, None] * times
        + index[:, None] / 4
        + jitter * rng.random((len(index), 1))
    )
    wave = np.sin(2 * np.pi * cycles) + 0.5 * np.sin(4 * np.pi * cycles)
    x = rng.normal(size=(len(index), 4, len(times))) + np.array([1.0, 0.8, 0.4, 0.0])[:, None] * wave[:, None]
    return data.from_arrays(x, np.array([*FREQUENCIES_HZ])[index], 128.0)
