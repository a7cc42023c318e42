"""Measure the above-chance score that each generator retains, on the three benchmark tasks and a dry-electrode set.

    python -m benchmarks.generators                     # SSVEP: every default generator, and the untrained control
    python -m benchmarks.generators --task imagery --generators spectral_gan conv_vae
    python -m benchmarks.generators --time              # only times a default fit on 32 trials of 8 by 1280

The classical decoder is trained on synthetic trials alone and tested on the later sessions.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.signal import welch

from benchmarks import tasks
from benchmarks.short_tasks import mask_first_per_class
from benchmarks.tasks import Task, get_data_options
from eegjax.data import Trials, natural_key, open_source
from eegjax.evaluation.judge import judge
from eegjax.generative import BASELINE, GENERATORS, fit_generator
from eegjax.report.generators import judgement_figure

NETWORKS = [name for name in GENERATORS if name.startswith("spectral_")]
CONTROLS = {"untrained": {"name": "spectral_gan", "steps": 0}, "untrained_conv": {"name": "ssvep_dcgan", "steps": 0}}
TASKS = tasks.TASKS | {"dry": Task("ssvep_dry", {"sfreq": 500.0}, "accuracy", "ssvep", [10.0, 12.0, 15.0, 30.0])}
TRIALS_PER_CLASS = {"ssvep": 50, "dry": 50, "imagery": 180, "p300": 200}
SESSIONS = {"ssvep": (slice(1), slice(-1, None)), "imagery": (slice(3), slice(3, 5)), "p300": (slice(1), slice(1, 2))}
STIMULI = {"2": 13.0, "3": 21.0, "4": 17.0}
COPIED_SESSION = ("7", "15.33.08")


def generate_splits(task: str) -> Iterator[tuple[str, Trials, Trials]]:
    """Yield each subject's name, training trials and test trials."""
    options = get_data_options(TASKS[task])
    source = open_source(options.pop("path"), **options)
    for subject in source.subjects:
        trials = source.load(subject)
        if task not in SESSIONS:
            is_train = mask_first_per_class(trials, np.ones(len(trials), bool), 5)
            yield subject, trials.select(is_train), trials.select(~is_train)
            continue
        sessions = sorted(set(trials.session), key=natural_key)
        sessions = [s for s in sessions if not (subject.endswith(COPIED_SESSION[0]) and COPIED_SESSION[1] in s)]
        train, test = (trials.select(np.isin(trials.session, sessions[part])) for part in SESSIONS[task])
        yield subject, train, test


def compute_class_effect(task: str, x: np.ndarray, y: np.ndarray, real: Trials) -> float:
    """Return in dB the SSVEP peaks over the bins 1.5-2 Hz away, or the motor imagery asymmetry at 8-30 Hz."""
    freqs, power = welch(x, real.sfreq, nperseg=min(x.shape[-1], round(2 * real.sfreq)))
    if task == "imagery":
        levels = 10 * np.log10(power[..., (freqs >= 8) & (freqs <= 30)].mean(axis=-1))
        asymmetry = levels[:, 0] - levels[:, -1]
        return float(asymmetry[y == 0].mean() - asymmetry[y == 1].mean())
    if task != "ssvep":
        return np.nan
    peaks = []
    for name, frequency_hz in STIMULI.items():
        levels = 10 * np.log10(power[y == real.class_names.index(name)].mean(axis=1)).mean(axis=0)
        distance = np.abs(freqs - frequency_hz)
        peaks.append(levels[distance.argmin()] - levels[(distance >= 1.5) & (distance <= 2)].mean())
    return float(np.mean(peaks))


def measure_generators(task: str, names: list[str], seed: int, figure_directory: Path | None) -> pd.DataFrame:
    rows = []
    for subject, train, test in generate_splits(task):
        for name in names:
            options = {"sfreq": train.sfreq, "n_classes": len(train.class_names), "seed": seed}
            generator = fit_generator(CONTROLS.get(name, name), train.x, train.y, **options)
            x, y = generator.sample(TRIALS_PER_CLASS[task], seed)
            options = {"paradigm": TASKS[task].paradigm, "frequencies": TASKS[task].frequencies, "sfreq": train.sfreq}
            judgement = judge(train.x, train.y, x, y, test.x, test.y, ch_names=train.ch_names, **options)
            rows.append(
                {
                    "generator": name,
                    "score": judgement.synthetic_score,
                    "real": judgement.real_score,
                    "chance": judgement.chance,
                    "effect_db": compute_class_effect(task, x, y, train),
                    "real_effect_db": compute_class_effect(task, train.x, train.y, train),
                    "diversity": judgement.diversity,
                    "auc": judgement.synthetic_auc,
                    "held_out_auc": judgement.held_out_auc,
                    "copies": judgement.copied_share,
                    "warnings": len(judgement.warnings),
                }
            )
            print(subject, name, judgement, flush=True)
            if figure_directory:
                figure_directory.mkdir(parents=True, exist_ok=True)
                judgement_figure(judgement).savefig(figure_directory / f"{task}-{subject}-{name}.png")
    return pd.DataFrame(rows)


def summarize_results(rows: pd.DataFrame) -> pd.DataFrame:
    groups = rows.groupby("generator", sort=False)
    table = groups.mean().assign(warnings=groups["warnings"].sum())
    table.insert(1, "margin_share", (table["score"] - table["chance"]) / (table["real"] - table["chance"]))
    return table.drop(columns="chance").round(3)


def time_fits(names: list[str]) -> None:
    """Time fitting and sampling on noise, since the time depends only on the shapes."""
    jax.config.update("jax_enable_compilation_cache", False)
    x, y = np.random.default_rng(0).standard_normal((32, 8, 1280), np.float32), np.arange(32) % 4
    print(f"{'generator':16}{'first fit, s':>14}{'later fits, s':>15}{'200 trials, s':>15}")
    for name in names:
        seconds = []
        for seed in range(2):
            started = time.perf_counter()
            generator = fit_generator(CONTROLS.get(name, name), x, y, sfreq=256.0, n_classes=4, seed=seed)
            fitted = time.perf_counter()
            generator.sample(50)
            seconds.append((fitted - started, time.perf_counter() - fitted))
        print(f"{name:16}{seconds[0][0]:14.1f}{seconds[1][0]:15.1f}{seconds[1][1]:15.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--task", choices=list(TASKS), default="ssvep")
    parser.add_argument("--generators", nargs="+")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figures", type=Path, help="the output directory for the figures")
    parser.add_argument("--time", action="store_true", help="time a fit, with and without compiling")
    args = parser.parse_args()
    if args.time:
        time_fits(args.generators or NETWORKS)
    else:
        names = args.generators or [*NETWORKS, BASELINE, *CONTROLS]
        print(summarize_results(measure_generators(args.task, names, args.seed, args.figures)).to_string())


if __name__ == "__main__":
    main()
