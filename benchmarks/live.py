"""Benchmark the live decoder on public recordings: causal filters, stopping, self-paced commands, letters, adaptation.

    python -m benchmarks.live [--parts stop self_paced ...] [--workdir runs/live]
    python -m benchmarks.live --time        # on an idle machine

Each subject's metrics are cached, so the command resumes after an interruption. --rotated swaps calibration
and test, for development.
"""

import argparse
import dataclasses
import json
import string
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score

import eegjax
from benchmarks.short_tasks import SHORT_TASKS, mask_sessions
from benchmarks.tasks import get_data_directory
from eegjax.classical.primitives import compute_within_class_indices
from eegjax.data import Trials
from eegjax.data.recording import Events
from eegjax.evaluation.transfer_rate import bits_per_minute
from eegjax.live.replay import Playback, read_playbacks, run_replay
from eegjax.live.scoring import FALSE_POSITIVE, WRONG, score_replay

GRID = np.array(list(string.ascii_uppercase + "123456789_")).reshape(6, 6)
GROUPS = {code + 1: lit.tolist() for code, lit in enumerate([*GRID.T, *GRID])}
P300 = {"tmin": 0.0, "tmax": 0.8, "fmin": 1.0, "fmax": 30.0}
Metrics = dict[str, Any]
Source = tuple[str | Path, dict[str, Any]]
Measurements = Iterator[tuple[str, Callable[[], Metrics]]]


def make_classifier(**options: Any) -> Any:
    return eegjax.EEGClassifier({"name": "auto", "quick": True, **options})


def concatenate_trials(trials: Trials, x: np.ndarray | None = None) -> Playback:
    x = trials.x if x is None else x
    events = Events.from_labels(trials.labels, np.arange(len(x)) * x.shape[-1])
    return Playback("trials", np.concatenate(x, axis=1), trials.sfreq, events, is_continuous=False)


def order_pair(rotated: bool, *pair: Any) -> tuple[Any, ...]:
    return pair[::-1] if rotated else pair


def generate_ssvep_files(rotated: bool) -> Iterator[tuple[str, tuple[Path, ...]]]:
    """Yield each subject's first and last file, omitting the file that duplicates another subject's."""
    for directory in sorted(Path(get_data_directory("ssvep_exo")).glob("subject*")):
        files = [f for f in sorted(directory.glob("*_raw.fif")) if "15.33.08" not in f.name or "3" in directory.name]
        yield directory.name, order_pair(rotated, files[0], files[-1])


def generate_speller_splits(rotated: bool, tmax: float) -> Iterator[tuple[str, Trials, Trials]]:
    """Yield each subject's two calibration blocks, and the trials of the other three in random order."""
    trials = eegjax.read(get_data_directory("ssvep_jfpm"), tmin=0.0, tmax=tmax)
    for name in np.unique(trials.subject):
        subject_trials = trials.select(trials.subject == name)
        is_first = mask_sessions(subject_trials, *((3, 4) if rotated else (0, 1)))
        test_rows = np.random.default_rng(0).permutation(np.flatnonzero(~is_first))
        yield name, subject_trials.select(is_first), subject_trials.select(test_rows)


def benchmark_causal(rotated: bool) -> Measurements:
    """Compare a zero-phase decoder, offline and streamed, with a decoder fitted for streaming."""

    def measure_subject(train: Source, test: Source, read_options: dict[str, Any], **options: Any) -> Metrics:
        offline = make_classifier(**options).fit(eegjax.read(train[0], **read_options, **train[1]))
        live = eegjax.LiveDecoder(make_classifier(**options)).fit(train[0], reading=read_options | train[1])
        trials = eegjax.read(test[0], **read_options, **test[1])
        recordings = list(read_playbacks(test[0], live.decoder_, test[1]))

        def predict_streamed(decoder: Any, size: int) -> np.ndarray:
            return np.array([d.probabilities for item in recordings for d in run_replay(decoder, item, size).decisions])

        def compute_score(proba: np.ndarray) -> float:
            is_auc = options["paradigm"] == "p300"
            return roc_auc_score(trials.y, proba[:, 1]) if is_auc else float(np.mean(proba.argmax(1) == trials.y))

        offline_proba = offline.predict_proba(trials)
        buffered, stream_proba = predict_streamed(eegjax.LiveDecoder(offline), 10), predict_streamed(live, 1000)
        return {
            "zero-phase": compute_score(offline_proba),
            "streamed": compute_score(buffered),
            "fitted for the stream": compute_score(stream_proba),
            "labels as predict's": float(np.mean(offline_proba.argmax(1) == buffered.argmax(1))),
            "chunks of 1 as of 1,000": float(np.mean((predict_streamed(live, 1) == stream_proba).all(axis=1))),
        }

    for name, (first, last) in generate_ssvep_files(rotated):
        read_options, hint = (
            {"tmin": 0.0, "tmax": 5.0, "fmin": 5.0, "fmax": 45.0},
            SHORT_TASKS["flicker"].paradigm_options,
        )
        parts = (first, {}), (last, {})
        yield f"flicker {name}", partial(measure_subject, *parts, read_options, paradigm="ssvep", **hint)
    for name in ("S001", "S002", "S007"):
        directory, read_options = get_data_directory("eegmmidb"), {"tmin": 0.0, "tmax": 4.0, "fmin": 7.0, "fmax": 30.0}
        read_options |= {"events": "T1,T2"}
        for run in (4, 8, 12):
            training_runs = [str(other) for other in (4, 8, 12) if other != run]
            parts = [(directory, {"subjects": name, "runs": runs}) for runs in (training_runs, [str(run)])]
            yield f"imagery {name}-{run}", partial(measure_subject, *parts, read_options, paradigm="imagery")
    for file in sorted(Path(get_data_directory("p300_speller")).glob("*.mat")):
        parts = [(file, {"sessions": part}) for part in order_pair(rotated, "train", "test")]
        yield f"p300 {file.stem}", partial(measure_subject, *parts, P300, paradigm="p300")


def benchmark_stop(rotated: bool) -> Measurements:
    def measure_subject(train: Trials, test: Trials) -> Metrics:
        live = eegjax.LiveDecoder(make_classifier(**SHORT_TASKS["speller"].paradigm_options), stop=0.9).fit(train)
        score = score_replay(live, [run_replay(live, concatenate_trials(test))])
        metrics = {"right": score.accuracy, "seconds": float(np.mean(score.delays)), "bits": score.transfer_rate}
        for decoder in (*live._rule().decoders, live.decoder_):
            accuracy = np.mean(decoder.assess(test.x[..., : decoder.layout.n_times])[0].argmax(1) == test.y)
            seconds = decoder.layout.duration
            metrics[f"bits at {seconds:.2f} s"] = bits_per_minute(accuracy, 12, seconds + score.pause)
        return metrics

    for name, train, test in generate_speller_splits(rotated, 2.0):
        yield f"speller {name}", partial(measure_subject, train, test)


def benchmark_self_paced(rotated: bool) -> Measurements:
    def measure_subject(first: Path, last: Path) -> Metrics:
        live = eegjax.LiveDecoder(
            make_classifier(**SHORT_TASKS["flicker"].paradigm_options), idle=1, false_per_minute=1.0
        )
        live.fit(first, reading={"tmin": 0.0, "tmax": 5.0})
        score = score_replay(live, [run_replay(live, playback) for playback in read_playbacks(last, live.decoder_, {})])
        metrics = {"hit": score.accuracy, "wrong": score.counts[WRONG] / score.labelled_count, "window": live.window_}
        metrics |= {"false": score.counts[FALSE_POSITIVE], "minutes of rest": score.rest_seconds / 60}
        return metrics | {"false a minute": score.false_per_minute, "seconds": float(np.mean(score.delays or [5.0]))}

    for name, files in generate_ssvep_files(rotated):
        yield f"flicker {name}", partial(measure_subject, *files)


def benchmark_letters(rotated: bool) -> Measurements:
    def measure_subject(file: Path) -> Metrics:
        train, test = order_pair(rotated, "train", "test")
        live = eegjax.LiveDecoder(make_classifier(paradigm="p300", quick=False), groups=GROUPS, stop=0.95)
        live.fit(file, reading=P300 | {"sessions": train})
        (playback,) = read_playbacks(file, live.decoder_, {"sessions": test})
        score = score_replay(live, [run_replay(live, playback)])
        metrics = {"right": score.accuracy, "seconds": float(np.mean(score.selection_seconds))}
        metrics |= {"pause": score.pause, "bits": score.transfer_rate}
        # The fixed numbers of repetitions add up the same decoder's log-odds.
        flashes = run_replay(eegjax.LiveDecoder(live.decoder_), playback).decisions
        odds, events = np.array([np.diff(np.log(d.probabilities))[0] for d in flashes]), playback.events
        flashed = np.array([np.isin(GRID.ravel(), GROUPS[int(code)]) for code in events.code])
        sums = np.cumsum((odds[:, None] * flashed).reshape(score.labelled_count, -1, 12, 36).sum(axis=2), axis=1)
        interval = np.median(np.diff(events.onset)) / playback.sfreq
        for count, accuracy in enumerate(
            np.equal(GRID.ravel()[sums.argmax(axis=2)].T, score.expected_labels).mean(axis=1), 1
        ):
            metrics[f"right at {count}"] = accuracy
            metrics[f"bits at {count}"] = bits_per_minute(accuracy, 36, 12 * count * interval + score.pause)
        return metrics

    for file in sorted(Path(get_data_directory("p300_speller")).glob("*.mat")):
        yield f"p300 {file.stem}", partial(measure_subject, file)


def benchmark_adapt(rotated: bool) -> Measurements:
    """Measure second-half accuracy. "faulty" sessions have gain errors and a delay; "mixed" ones have crosstalk."""

    def measure_subject(train: Trials, test: Trials, seed: int, **options: Any) -> Metrics:
        shift, rng = round(0.023 * train.sfreq), np.random.default_rng(seed)
        clf = make_classifier(**options).fit(dataclasses.replace(train, x=train.x[..., shift:]))
        gains = 10 ** (rng.uniform(-6, 6, (train.x.shape[1], 1)) / 20)
        sessions = {"clean": test.x[..., shift:], "faulty": (gains * test.x[..., :-shift]).astype(np.float32)}
        crosstalk = rng.uniform(0, 0.6 / train.x.shape[1] ** 0.5, (train.x.shape[1],) * 2)
        mixing = np.eye(len(crosstalk)) + (crosstalk + crosstalk.T) / 2
        sessions["mixed"] = (mixing @ sessions["clean"]).astype(np.float32)
        in_runs = np.lexsort((test.y, compute_within_class_indices(test.y) // 20))

        def compute_correct(x: np.ndarray, adapt: bool, rows: Any = slice(None)) -> np.ndarray:
            run = run_replay(eegjax.LiveDecoder(clf, adapt=adapt), concatenate_trials(test.select(rows), x[rows]), 1000)
            return np.array([str(decision.label) for decision in run.decisions]) == test.labels[rows]

        metrics = {}
        for adapts, suffix in ((False, ""), (True, ", adapting")):
            metrics |= {name + suffix: compute_correct(x, adapts)[len(x) // 2 :].mean() for name, x in sessions.items()}
            metrics[f"in runs of a class{suffix}"] = compute_correct(sessions["clean"], adapts, in_runs).mean()
        return metrics

    for seed, (name, train, test) in enumerate(generate_speller_splits(rotated, 0.775)):
        yield f"speller {name}", partial(measure_subject, train, test, seed, **SHORT_TASKS["speller"].paradigm_options)
    for seed, (name, trials, _) in enumerate(SHORT_TASKS["imagery3"].iterate_subjects()):
        train, test = (trials.select(mask_sessions(trials, index)) for index in ((1, 0) if rotated else (2, 3)))
        yield f"imagery {name}", partial(measure_subject, train, test, seed, paradigm="imagery")


BENCHMARKS = (benchmark_stop, benchmark_self_paced, benchmark_letters, benchmark_adapt, benchmark_causal)
PARTS = {benchmark.__name__.removeprefix("benchmark_"): benchmark for benchmark in BENCHMARKS}


def time_chunks() -> None:
    """Time chunks of 64-channel EEG at 160 Hz through classical decoders."""
    read_options = {"tmin": 0.0, "tmax": 4.0, "fmin": 7.0, "fmax": 30.0, "subjects": "S007"}
    directory, commands = get_data_directory("eegmmidb"), {"events": "T1,T2"}
    rules: dict[str, Metrics] = {"cued": {}, "cued, adapting": {"adapt": True}, "stop": {"stop": 0.9}}
    for name, options in (rules | {"self-paced": {"idle": "T0"}}).items():
        events = {"events": "T0,T1,T2"} if "idle" in options else commands
        live = eegjax.LiveDecoder(make_classifier(paradigm="imagery"), **options)
        live.fit(directory, reading=read_options | events | {"runs": "4,8"})
        (playback,) = read_playbacks(directory, live.decoder_, {"subjects": "S007", "runs": "12"})
        times = 1000 * run_replay(live, playback).chunk_seconds
        print(name, "(median, 99th percentile, maximum):", *np.percentile(times, [50, 99, 100]).round(2), "ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--workdir", type=Path, default=Path("runs/live"))
    parser.add_argument("--rotated", action="store_true")
    parser.add_argument("--time", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if args.time:
        return time_chunks()
    args.workdir.mkdir(parents=True, exist_ok=True)
    for part in args.parts:
        by_task: dict[str, list[Metrics]] = {}
        for name, measure in PARTS[part](args.rotated):
            file = args.workdir / f"{part} {name}{' rotated' * args.rotated}.json"
            if not file.exists():
                file.write_text(json.dumps(measure()))
            by_task.setdefault(name.split()[0], []).append(json.loads(file.read_text()))
        for task, subjects in by_task.items():
            print(f"\n{part}, {task}: the mean, then each of {len(subjects)}")
            for key in subjects[0]:
                values = [subject[key] for subject in subjects]
                print(f"  {key:<26} {np.mean(values):8.3f}  |", *(f"{value:.3g}" for value in values), flush=True)
    return None


if __name__ == "__main__":
    main()
