"""Time a study of 256 runs from a cold start, beside a loop over the same runs in braindecode.

Our time is that of the whole command with an empty compilation cache. The peer is given standardized trials, and only
trains and predicts. Its runs are independent and equal in size, so it runs one subject's, and their time is multiplied
by the number of subjects. Its imports and its first run count once.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import eegjax
from benchmarks.gpu.settings import PEER_SCRIPT, Settings
from benchmarks.study import BARE, time_cold_study
from benchmarks.timing import run_peer

ARMS = ("none", "gaussian_noise", "segment_recombination", "smooth_time_mask")
TRIAL_SIZES = {"n_channels": 3, "duration": 4.0, "sfreq": 125.0}
"""Those of `benchmarks.study`, whose network, batch size and steps this uses too."""


def time_study(settings: Settings) -> bool:
    subject_count, seed_count, step_count, trial_count = (1, 1, 2, 8) if settings.is_tiny else (16, 4, 500, 300)
    arms = ARMS[:1] if settings.is_tiny else ARMS
    run_count = subject_count * seed_count * len(arms)
    header = [f"{run_count} runs of {step_count} steps", "Seconds", "Runs per minute", "Accuracy, first subject"]
    append_row = settings.start_table("study", header)

    def append_result(name: str, elapsed: float, accuracy: float) -> None:
        append_row([name, f"{elapsed:.1f}", f"{60 * run_count / elapsed:.0f}", f"{accuracy:.3f}"])

    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        trials = write_subjects(scratch / "data", subject_count, trial_count)
        config = build_config(scratch / "data", arms, seed_count, step_count)
        append_result("eegjax, defaults", *_run_eegjax(config, scratch / "defaults"))
        if not settings.is_tiny:
            append_result("eegjax, without the optional outputs", *_run_eegjax(config | BARE, scratch / "bare"))
        if settings.peer_python:
            is_test = trials.session == trials.session[-1]
            pipeline, _ = eegjax.signal.fit_pipeline("standardize", trials.x[~is_test], sfreq=trials.sfreq)
            np.savez(scratch / "peer.npz", x=pipeline(trials.x), y=trials.y, is_test=is_test)
            arguments = "study", scratch / "peer.npz", step_count, seed_count, *arms
            startup_seconds, subject_seconds, accuracy = run_peer(settings.peer_python, PEER_SCRIPT, *arguments)
            append_result("braindecode, eager", startup_seconds + subject_count * subject_seconds, accuracy)
    return True


def write_subjects(directory: Path, subject_count: int, trial_count: int) -> eegjax.Trials:
    """Write a file of two simulated sessions for each subject, and return the first subject's trials."""
    trials = eegjax.simulate("imagery", n_subjects=subject_count, n_trials=trial_count, **TRIAL_SIZES)
    directory.mkdir()
    for subject in np.unique(trials.subject):
        eegjax.data.write(directory / f"sub-{subject}.npz", trials.select(trials.subject == subject))
    return trials.select(trials.subject == trials.subject[0])


def build_config(data_directory: Path, arms: tuple[str, ...], seed_count: int, step_count: int) -> dict[str, Any]:
    train = {"steps": step_count, "batch_size": 64}
    return {
        "data": {"path": str(data_directory)},
        "model": "eegnet",
        "train": train,
        "arms": list(arms),
        "num_seeds": seed_count,
    }


def _run_eegjax(config: dict[str, Any], workdir: Path) -> tuple[float, float]:
    """Return the command's seconds, and the first subject's mean accuracy."""
    elapsed, rows = time_cold_study(config, workdir)
    return elapsed, float(np.mean([float(row["accuracy"]) for row in rows if row["subject"] == rows[0]["subject"]]))
