"""Measure the score that `auto` retains under the standard artifacts, with its guard and with alternative repairs.

    pip install meegkit
    python -m benchmarks.robustness [--tasks speller p300] [--workdir runs/short]

The tasks are the five with a short calibration and a population. All rows get the same corrupted trials. Scores are
cached per subject, so the command resumes after an interruption. The populations are shared with
`short_calibration`.
"""

import argparse
import copy
import dataclasses
import json
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
from meegkit.asr import ASR

import eegjax
from benchmarks.short_tasks import SHORT_TASKS, ShortTask
from benchmarks.timing import format_table
from eegjax.data import Trials
from eegjax.evaluation.faults import FURTHER, STANDARD, faulted, hit_channels, share_kept

MAX_TRIALS = 700
"""The number of evenly spaced test trials per subject. Only the P300 task has more."""
GUARD, NO_GUARD, SPLINES = "The guard", "No guard", "MNE's splines, told the bad channel"
CUTOFFS = {"meegkit's ASR, cutoff 5": 5, "meegkit's ASR, cutoff 20": 20}
ASR_SECONDS = 0.5
CHANNEL_NAMES = {"bci_iv_2b": ["C3", "Cz", "C4"]}
"""Channel names for the files that do not store any."""


def interpolate_bad_channels(trials: Trials, bad: np.ndarray) -> np.ndarray:
    x, info = trials.x.copy(), mne.create_info(list(trials.ch_names), trials.sfreq, "eeg")
    info.set_montage("colin27_1005", match_case=False, verbose="error")
    for pattern in np.unique(bad, axis=0):
        # Interpolating the identity yields MNE's interpolation matrix.
        probe = mne.EvokedArray(np.eye(len(pattern)), info, verbose="error")
        probe.info["bads"] = [name for name, is_bad in zip(info.ch_names, pattern, strict=True) if is_bad]
        rows = (bad == pattern).all(axis=1)
        x[rows] = probe.interpolate_bads(origin=(0, 0, 0.04), verbose="error").data @ x[rows]
    return x


def fit_asr(calibration: Trials, cutoff: float) -> Callable[[np.ndarray], np.ndarray]:
    def normalize(x: np.ndarray) -> np.ndarray:
        return (x - x.mean(axis=-1, keepdims=True)).astype(float) / calibration.x.std(axis=-1).mean()

    asr = ASR(sfreq=calibration.sfreq, cutoff=cutoff)
    asr.fit(np.concatenate(normalize(calibration.x), axis=-1))

    def clean_trial(trial: np.ndarray) -> np.ndarray:
        fresh_asr = copy.deepcopy(asr)  # ASR is stateful across calls.
        chunks = np.array_split(trial, round(calibration.duration / ASR_SECONDS), axis=-1)
        return np.concatenate([fresh_asr.transform(chunk).real for chunk in chunks], axis=-1)

    return lambda x: np.float32(calibration.x.std(axis=-1).mean() * np.array([clean_trial(t) for t in normalize(x)]))


def score_subject(task: ShortTask, subject_trials: Trials, population: Any, seed: int) -> dict[str, Any]:
    def fit_decoder(trials: Trials, guard: bool) -> Any:
        model = {"name": "auto", **task.paradigm_options}
        return eegjax.EEGClassifier(model, guard=guard).fit(trials, pretrain=population).decoder_

    def score_unguarded(x: np.ndarray) -> float:
        return task.compute_score(test.y, unguarded.predict_proba(x, filtered=True))

    masks = task.masks(subject_trials)
    calibration, test = subject_trials.select(masks.short), subject_trials.select(masks.test)
    test = test.select(np.unique(np.linspace(0, len(test) - 1, MAX_TRIALS).astype(int)))
    named_test = dataclasses.replace(test, ch_names=tuple(CHANNEL_NAMES.get(task.task.directory, test.ch_names)))
    guarded, unguarded = fit_decoder(calibration, True), fit_decoder(calibration, False)
    peers = {row: fit_asr(calibration, cutoff) for row, cutoff in CUTOFFS.items()}
    scores: dict[str, Any] = {row: {} for row in (GUARD, NO_GUARD, SPLINES, *CUTOFFS, "excess", "named", "accused")}
    for kind in ("clean", *STANDARD, *FURTHER):
        trials = named_test if kind == "clean" else faulted(named_test, kind, seed=seed)
        proba, quality = guarded.assess(trials.x, filtered=True)
        scores[GUARD][kind] = task.compute_score(test.y, proba)
        scores[NO_GUARD][kind] = scores[SPLINES][kind] = score_unguarded(trials.x)
        if kind in FURTHER:
            continue
        scores["excess"][kind] = float(proba.max(axis=1).mean() - np.mean(proba.argmax(axis=1) == test.y))
        for row, asr in peers.items():
            scores[row][kind] = score_unguarded(asr(trials.x))
        is_channel_artifact = kind in ("flat", "loose", "pop")
        corrupted = hit_channels(named_test, kind, seed=seed) if is_channel_artifact else quality.bad_channels & False
        if corrupted.any():
            scores[SPLINES][kind] = score_unguarded(interpolate_bad_channels(trials, corrupted))
        if kind in ("clean", "flat", "loose"):
            scores["accused"][kind] = float(quality.bad_channels[~corrupted].mean())
            scores["named"] |= {kind: float(quality.bad_channels[corrupted].mean())} if corrupted.any() else {}
    with_outlier = calibration.x.copy()
    with_outlier[0, 0, with_outlier.shape[-1] // 2] += 1000 * np.median(with_outlier.std(axis=-1))
    decoder = fit_decoder(dataclasses.replace(calibration, x=with_outlier), True)
    scores["wild"] = {"clean": task.compute_score(test.y, decoder.assess(test)[0])}
    return scores | {"chance": {"clean": 0.5 if task.task.metric == "auc" else 1 / len(subject_trials.class_names)}}


def build_column(name: str, workdir: Path) -> dict[str, str]:
    task, subjects = SHORT_TASKS[name], []
    for seed, (subject, subject_trials, source_trials) in enumerate(task.iterate_subjects()):
        if not (file := workdir / f"{name}-{subject}-faults.json").exists():
            population = task.load_population(source_trials, workdir / f"{name}-{subject}")
            file.write_text(json.dumps(score_subject(task, subject_trials, population, seed)))
        subjects.append(json.loads(file.read_text()))
    mean = {row: {kind: np.mean([s[row][kind] for s in subjects]) for kind in subjects[0][row]} for row in subjects[0]}

    def format_retained(row: str, kinds: Sequence[str]) -> str:
        return f"{share_kept(mean[row]['clean'], [mean[row][kind] for kind in kinds], mean['chance']['clean']):.3f}"

    return {
        **{f"Share kept: {row}": format_retained(row, STANDARD) for row in (GUARD, NO_GUARD, SPLINES, *CUTOFFS)},
        **{f"Share kept, further artifacts: {row}": format_retained(row, FURTHER) for row in (GUARD, NO_GUARD)},
        **{f"{kind}: with / without": f"{mean[GUARD][kind]:.3f} / {mean[NO_GUARD][kind]:.3f}" for kind in mean[GUARD]},
        "Clean, after one outlier in calibration": f"{mean['wild']['clean']:.3f}",
        "Confidence less accuracy, under artifacts": f"{np.mean([mean['excess'][kind] for kind in STANDARD]):+.3f}",
        "The same, under the worst artifact": f"{max((mean['excess'][kind] for kind in STANDARD), key=abs):+.3f}",
        "Flat and loose channels named": f"{np.mean([*mean['named'].values()]):.1%}",
        "Clean channels named": f"{max(mean['accused'].values()):.1%}",
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tasks", nargs="+", choices=list(SHORT_TASKS), default=list(SHORT_TASKS))
    parser.add_argument("--workdir", type=Path, default=Path("runs/short"))
    args = parser.parse_args(argv)
    args.workdir.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings(action="ignore"):
        columns = [build_column(name, args.workdir) for name in args.tasks]
    print(format_table(["", *args.tasks], [[row, *(cells[row] for cells in columns)] for row in columns[0]]))


if __name__ == "__main__":
    main()
