"""Measure what augmentation, transfer learning and the generator add to a short calibration, against the peers.

    python -m benchmarks.short_calibration [--peer-python PATH] [--tasks speller p300] [--workdir runs/short]

PATH is a Python with MetaBCI and toeplitzlda. Scores are cached per subject, so an interrupted run resumes.
"""

import argparse
import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import eegjax
from benchmarks import short_peers
from benchmarks.short_tasks import SHORT_TASKS, ShortTask
from benchmarks.timing import format_table
from eegjax.data import Trials, concatenate, from_arrays
from eegjax.decoding.transfer.subjects import select_complete_subjects
from eegjax.evaluation.statistics import across_subjects

Decode = Callable[[Trials, Trials], np.ndarray | None]
"""Maps calibration and test trials to the class scores of the test trials."""

SYNTHETIC_PER_REAL, MIN_SYNTHETIC = 16, 100
SINGLE = ("single", "augmented", "single, others", "generator")
GAINS = {
    "Augmentation": ("augmented", "single"),
    "The others' real trials": ("single, others", "single"),
    "The generator's trials": ("generator", "single"),
    "The generator, over the real trials": ("generator", "single, others"),
    "The population, to `auto`": ("`auto`, with the others", "`auto`, alone"),
}


def build_decoders(task: ShortTask, sources: Trials, population: Any) -> dict[str, Decode]:
    auto, single = {"name": "auto", **task.paradigm_options}, {"name": task.standard_decoder, **task.paradigm_options}

    def make_decoder(model: dict[str, Any], pretrain: Any = None, **options: Any) -> Decode:
        make_classifier = partial(eegjax.EEGClassifier, model, **options)
        return lambda train, test: make_classifier().fit(train, pretrain=pretrain).predict_proba(test)

    def decode_with_generator(train: Trials, test: Trials) -> np.ndarray:
        count = max(MIN_SYNTHETIC, SYNTHETIC_PER_REAL * np.bincount(train.y).min())
        x, y = eegjax.EEGSynthesizer("population").fit(train, pretrain=population).sample(count)
        real, synthetic = (from_arrays(x, y.astype(str), train.sfreq) for x, y in ((train.x, train.labels), (x, y)))
        fitted = eegjax.EEGClassifier(single).fit(concatenate([real, synthetic]))
        return fitted.predict_proba(test.x)

    return {
        "`auto`, alone": make_decoder(auto),
        "`auto`, with the others": make_decoder(auto, population),
        "The population, without labels": lambda train, test: population.adapt(train).predict_proba(test),
        "single": make_decoder(single),
        "augmented": make_decoder(single, augment=task.augmentation, copies=1),
        "single, others": make_decoder(single, sources),
        "generator": decode_with_generator,
    }


def score_subject(task: ShortTask, trials: Trials, sources: Trials, cache: Path, peer: str | None) -> dict[str, float]:
    """Return one subject's score for every decoder."""
    masks, population = task.masks(trials), task.load_population(sources, cache)
    peers: dict[str, Decode] = {}
    if task.standard_decoder != "etrca":
        peers["pyRiemann"] = partial(short_peers.predict_with_pyriemann, task)
    if peer:
        peers["MetaBCI or toeplitzlda"] = partial(short_peers.predict_with_paradigm_peer, peer, task)
    short = build_decoders(task, sources, population)
    short |= {f"{name}, alone": decode for name, decode in peers.items()}
    if "pyRiemann" in peers:
        short["pyRiemann, with the others"] = partial(peers["pyRiemann"], sources=select_complete_subjects(sources))
    long = {f"{name}, four times the trials": decode for name, decode in peers.items()}
    long["`auto` with the others, four times the trials"] = short["`auto`, with the others"]
    if task.standard_decoder in ("etrca", "toeplitz_lda"):
        long["`auto` alone, four times the trials"] = short["`auto`, alone"]

    def score_decoder(decode: Decode, splits: list[tuple[np.ndarray, np.ndarray]]) -> float:
        split_scores = []
        for train, test in splits:
            if (proba := decode(trials.select(train), trials.select(test))) is None:
                return np.nan
            split_scores.append(task.compute_score(trials.y[test], proba))
        return float(np.mean(split_scores))

    scores = {name: score_decoder(decode, [(masks.short, masks.test)]) for name, decode in short.items()}
    return scores | {name: score_decoder(decode, masks.long) for name, decode in long.items()}


def build_column(name: str, workdir: Path, peer_python: str | None) -> dict[str, np.ndarray]:
    subjects = []
    for subject, trials, sources in SHORT_TASKS[name].iterate_subjects():
        if not (file := workdir / f"{name}-{subject}.json").exists():
            scores = score_subject(SHORT_TASKS[name], trials, sources, file.with_suffix(""), peer_python)
            file.write_text(json.dumps(scores))
        subjects.append(json.loads(file.read_text()))
    return {row: np.array([scores.get(row, np.nan) for scores in subjects]) for row in subjects[0]}


def format_gain(scores: dict[str, np.ndarray], first: str, second: str) -> str:
    estimate = across_subjects(scores[first] - scores[second])
    return f"{estimate.value:+.3f} ({estimate.low:+.2f} to {estimate.high:+.2f})"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tasks", nargs="+", choices=list(SHORT_TASKS), default=list(SHORT_TASKS))
    parser.add_argument("--workdir", type=Path, default=Path("runs/short"))
    parser.add_argument("--peer-python")
    args = parser.parse_args(argv)
    args.workdir.mkdir(parents=True, exist_ok=True)
    columns = [build_column(name, args.workdir, args.peer_python) for name in args.tasks]

    def format_means(row: str) -> list[str]:
        return [f"{column[row].mean():.3f}" if np.isfinite(column.get(row, np.nan)).all() else "" for column in columns]

    rows = [row for row in dict.fromkeys(row for column in columns for row in column) if row not in SINGLE]
    print(format_table(["", *args.tasks], [[row, *format_means(row)] for row in rows]), end="\n\n")
    gains = [[label, *(format_gain(column, *pair) for column in columns)] for label, pair in GAINS.items()]
    print(format_table(["", *args.tasks], [["The single decoder, plain", *format_means("single")], *gains]))


if __name__ == "__main__":
    main()
