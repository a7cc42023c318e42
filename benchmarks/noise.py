"""Measure the false positive rate of `auto`'s class-difference test on white noise.

    python -m benchmarks.noise [--fits 200] [--shapes 3x5 12x3 2x10]

A shape is CLASSESxTRIALS_PER_CLASS. From six trials per class, `auto` trains networks too, here on a small budget.
"""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks.timing import format_table
from eegjax.data import from_arrays
from eegjax.decoding.auto import fit_auto

CHANNELS, SFREQ, SAMPLES, BUDGET = 4, 128.0, 128, 10


def build_paradigm_options(n_classes: int) -> dict[str, dict[str, Any]]:
    frequencies = (9 + 0.5 * np.arange(n_classes)).tolist()
    paradigms = {name: {"paradigm": name} for name in ("imagery", "ssvep", "p300")}
    frequency_options = {"list": {"frequencies": frequencies}, "map": {"frequencies": dict(enumerate(frequencies))}}
    return {"none": {}, **paradigms, **frequency_options}


def detects_difference(n_classes: int, per_class: int, options: dict[str, Any], seed: int) -> bool:
    x = np.random.default_rng(seed).normal(size=(n_classes * per_class, CHANNELS, SAMPLES))
    fitted = fit_auto(from_arrays(x, np.arange(len(x)) % n_classes, SFREQ), {"budget": BUDGET, **options})
    return not fitted.summary().startswith("Found nothing")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fits", type=int, default=200)
    parser.add_argument("--shapes", nargs="+", default=["3x5", "12x3", "2x10"])
    args, rows = parser.parse_args(argv), []
    for shape in args.shapes:
        n_classes, per_class = map(int, shape.split("x"))
        rates = (
            np.mean([detects_difference(n_classes, per_class, options, seed) for seed in range(args.fits)])
            for options in build_paradigm_options(n_classes).values()
        )
        rows.append([shape, *(f"{rate:.1%}" for rate in rates)])
    print(format_table(["Shape", *build_paradigm_options(2)], rows))


if __name__ == "__main__":
    main()
