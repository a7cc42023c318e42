"""Measure the leakage from fitting CSP on test trials for Khoyani et al.'s networks. eegjax never fits on test trials.

    python -m benchmarks.csp_leak [--readings samples power]

Each of 14 subjects trains on two runs of PhysioNet's motor imagery and is tested on the third. With shuffled labels
there is no signal, so any accuracy above 0.5 is due to leakage.
"""

import argparse
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import eegjax
from benchmarks.tasks import get_data_directory
from benchmarks.timing import format_table
from eegjax.data import Trials, natural_key
from eegjax.evaluation.statistics import across_subjects
from eegjax.signal import fit_pipeline

FEATURES = {"samples": ("papers/csp_mu_sigma_gan", ("csp_mlp", "csp_cnn")), "power": ("papers/csp_power", ("csp_mlp",))}
"""Maps each kind of network input to its config and the networks to evaluate."""
CHANNEL_COUNTS = (21, 64)


def compute_accuracy(trials: Trials, y: np.ndarray, model: str, config: Any, *, leaks: bool) -> float:
    is_test = trials.session == max(trials.session, key=natural_key)
    is_fitted = ~is_test | leaks
    pipeline, _ = fit_pipeline(config.preprocess, trials.x[is_fitted], y[is_fitted], sfreq=trials.sfreq)
    x = pipeline(trials.x)
    classifier = eegjax.EEGClassifier(model, sfreq=trials.sfreq, preprocess=None, **config.train.to_dict())
    return float(classifier.fit(x[~is_test], y[~is_test]).score(x[is_test], y[is_test]))


def format_mean(scores: list[float]) -> str:
    mean = across_subjects(np.array(scores), resolution=1 / 15, by_seed=None, networks=1)
    return f"{mean.value:.3f} ({mean.low:.2f} to {min(mean.high, 1):.2f})"


def generate_rows(variant: str) -> Iterator[list[str]]:
    name, networks = FEATURES[variant]
    config = eegjax.load_config(name)
    window = {key: config.data[key] for key in ("tmin", "tmax", "max_sfreq")}
    all_trials = eegjax.read(get_data_directory("eegmmidb_trials"), **window)
    for n_channels in CHANNEL_COUNTS:
        trials = all_trials.pick_channels(all_trials.ch_names[:n_channels])
        subjects = [trials.select(trials.subject == name) for name in np.unique(trials.subject)]
        true_labels = [subject.y for subject in subjects]
        shuffled = [np.random.default_rng(seed).permutation(y) for seed, y in enumerate(true_labels)]
        for model in networks:
            scores = [
                [compute_accuracy(*pair, model, config, leaks=leaks) for pair in zip(subjects, labels, strict=True)]
                for labels, leaks in ((true_labels, False), (true_labels, True), (shuffled, True))
            ]
            yield [f"`{model}` on {variant}, {n_channels} channels", *map(format_mean, scores)]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--readings", nargs="+", choices=list(FEATURES), default=list(FEATURES))
    rows = [row for variant in parser.parse_args(argv).readings for row in generate_rows(variant)]
    print(format_table(["CSP fitted on", "Training trials", "All trials", "All, with shuffled labels"], rows))


if __name__ == "__main__":
    main()
