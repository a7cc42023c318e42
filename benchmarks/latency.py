"""Time one trial through a saved `auto` decoder, as an online BCI would call it.

    python -m benchmarks.latency [--only imagery] [--keep DIRECTORY]

A decoder is fitted with the default settings to the first subject of each task in $EEGJAX_TEST_DATA, saved and loaded.
It then gets that subject's test trials one by one, as arrays. The first call compiles, and is reported separately.
"""

import argparse
import dataclasses
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy.signal import butter, sosfiltfilt
from sklearn.linear_model import LogisticRegression

import eegjax
from benchmarks.short_tasks import SHORT_TASKS, mask_sessions
from benchmarks.tasks import TASKS, get_data_options
from benchmarks.timing import compute_speedup, count_threads, format_table, time_call
from eegjax import data

CALLS = 100
TARGET_MS = 20
BANDS = ((8, 13), (13, 30))

PreparedCase = tuple[Callable[[], eegjax.EEGClassifier], np.ndarray]
"""A function that fits the decoder, and the trials to time it on."""


def prepare_full_calibration(name: str) -> PreparedCase:
    source = data.open_source(**get_data_options(TASKS[name]))
    trials = source.load(source.subjects[0])
    test = mask_sessions(trials, -1)
    return lambda: eegjax.EEGClassifier("auto").fit(trials.select(~test)), trials.x[test]


def prepare_short_calibration(name: str) -> PreparedCase:
    task = SHORT_TASKS[name]
    _, trials, source_trials = next(task.iterate_subjects())
    masks = task.masks(trials)

    def fit_decoder() -> eegjax.EEGClassifier:
        population = eegjax.EEGPopulation(**task.paradigm_options).fit(source_trials)
        return eegjax.EEGClassifier({"name": "auto", **task.paradigm_options}).fit(
            trials.select(masks.short), pretrain=population
        )

    return fit_decoder, trials.x[masks.test]


CASES = dict.fromkeys(TASKS, prepare_full_calibration) | {"speller": prepare_short_calibration}


def measure_guard_overhead(decoder: Any, x: np.ndarray) -> str:
    """Return the relative latency that the guard adds on trials without artifacts."""
    calls = [decoder.predict_proba, dataclasses.replace(decoder, guard=None).predict_proba]
    clean = x[[not reason for reason in decoder.check(x).reasons]][:20, None]
    rounds = [[time_call(lambda call=call: list(map(call, clean))) for call in calls] for _ in range(15)]
    return f"{np.median(np.divide(*np.transpose(rounds))) - 1:.0%}"


def measure_latency(name: str, directory: Path) -> list[str]:
    fit_decoder, x = CASES[name](name)
    if not directory.exists():
        fit_decoder().save(directory)
    jax.clear_caches()
    decoder = eegjax.load(directory)
    first, *later_calls = (time_call(lambda i=i: decoder.predict_proba(x[i % len(x)][None])) for i in range(1 + CALLS))
    median, p95 = 1e3 * np.percentile(later_calls, [50, 95])
    overhead = measure_guard_overhead(decoder, x)
    status = f"{TARGET_MS} ms {'met' if median <= TARGET_MS else 'MISSED'}"
    return [name, " x ".join(map(str, x.shape[1:])), f"{first:.1f}", f"{median:.1f}", f"{p95:.1f}", overhead, status]


def compare_with_pyriemann(directory: Path) -> str:
    """Time a quick `auto` on 21 channels against two SciPy bands, a tangent space and logistic regression."""
    _, trials, _ = next(SHORT_TASKS["imagery21"].iterate_subjects())
    x, y = trials.x[:30], trials.y[:30]
    filters = [butter(4, band, "band", fs=trials.sfreq, output="sos") for band in BANDS]
    eegjax.EEGClassifier({"name": "auto", "quick": True}, sfreq=trials.sfreq).fit(x, y).save(directory)
    covariances, decoder = Covariances("oas"), eegjax.load(directory)
    spaces = [TangentSpace().fit(covariances.transform(sosfiltfilt(sections, x))) for sections in filters]

    def extract_features(x: np.ndarray) -> np.ndarray:
        pairs = zip(filters, spaces, strict=True)
        return np.hstack([space.transform(covariances.transform(sosfiltfilt(sos, x))) for sos, space in pairs])

    head, test_trials = LogisticRegression().fit(extract_features(x), y), trials.x[30:, None]
    calls = [decoder.predict_proba, lambda trial: head.predict_proba(extract_features(trial))]
    rounds = [[time_call(lambda call=call: list(map(call, test_trials))) for call in calls] for _ in range(31)]
    ours, theirs = np.transpose(rounds[1:]) / len(test_trials)
    times = f"{1e3 * np.median(ours):.2f} ms, pyRiemann {1e3 * np.median(theirs):.2f} ms"
    np.save(trial := directory.with_suffix(".npy"), test_trials[0])
    script = f"import eegjax, numpy; eegjax.load({str(directory)!r}).predict(numpy.load({str(trial)!r}))"
    start = time_call(lambda: subprocess.run([sys.executable, "-c", script], check=True, capture_output=True))
    ratio, overhead = compute_speedup(ours, theirs), measure_guard_overhead(decoder, trials.x[30:])
    summary = f"Quick auto: {times}; {ratio:.1f} times faster."
    return f"{summary} The guard adds {overhead}. A new process takes {start:.1f} s."


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="*", choices=list(CASES), default=list(CASES))
    parser.add_argument("--keep", type=Path, help="cache the decoders in this directory")
    args = parser.parse_args(argv)
    warnings.simplefilter("ignore")  # Real trials trigger artifact warnings.
    jax.config.update("jax_enable_compilation_cache", False)
    with tempfile.TemporaryDirectory() as temp_directory:
        rows = [measure_latency(name, (args.keep or Path(temp_directory)) / name) for name in args.only]
        print(compare_with_pyriemann(Path(temp_directory, "quick")), end="\n\n")
    header = ["Task", "Trial", "First call, s", "Median, ms", "95th percentile, ms", "Guard adds", "Target"]
    print(format_table(header, rows))
    print(f"\n{CALLS} calls after the first, on {count_threads()} cores.")


if __name__ == "__main__":
    main()
