"""Time and peak memory of reading one, and ten, one-hour recordings of 64 channels.

    python -m benchmarks.reading [--format=edf|fif|csv] [--minutes=60] [--sfreq=256]
    python -m benchmarks.reading --growth [--minutes=60]

The recordings are simulated noise with a 4 s trial every 8 s, read with a 1-40 Hz band-pass. Each measurement runs in
a separate process; memory is that process's peak resident size beyond what it held after a small warm-up read.
The allowance is three times the size of the trials plus one recording, both as float32.

With --growth, it reads a recording of 8 channels in each of several layouts, and one a tenth as long.
"""

import argparse
import multiprocessing
import os
import resource
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from eegjax import data

N_CHANNELS = 64
OPTIONS: dict[str, Any] = {"tmin": 0.0, "tmax": 4.0, "fmin": 1.0, "fmax": 40.0}
LAYOUTS = {
    "BrainFlow": "csv",
    "Neuroelectrics": "easy",
    "A row a trial and electrode": "csv",
    "g.tec array": "npy",
    "Trigger channel with buttons": "fif",
}


def write_recording(path: Path, seconds: int, sfreq: int) -> None:
    import mne

    microvolts = 10 * np.random.default_rng(0).standard_normal((N_CHANNELS, seconds * sfreq), np.float32)
    names = [f"E{index + 1}" for index in range(N_CHANNELS)]
    onsets = np.arange(2, seconds - 4, 8)
    codes = 1 + np.arange(len(onsets)) % 2
    if path.suffix == ".csv":
        markers = np.zeros(seconds * sfreq)
        markers[onsets * sfreq] = codes
        table = np.column_stack([np.arange(len(markers)) / sfreq, microvolts.T, markers])
        header, formats = ",".join(["time", *names, "marker"]), ["%.4f", *["%.2f"] * N_CHANNELS, "%d"]
        np.savetxt(path, table, formats, ",", header=header, comments="")
        return
    raw = mne.io.RawArray(microvolts * 1e-6, mne.create_info(names, sfreq, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(onsets, 4, codes.astype(str)))
    (raw.save if path.suffix == ".fif" else raw.export)(path, verbose="error")


def write_layout(directory: Path, layout: str, seconds: int, sfreq: int = 250) -> Path:
    """Write noise with a cue every 8 s. Timestamps have per-packet jitter, and one packet in 500 is dropped."""
    import mne

    rng, index = np.random.default_rng(0), np.arange(seconds * sfreq)
    eeg = 10 * rng.standard_normal((8, len(index)))
    cues = np.where(index % (8 * sfreq) // 25 == 1, 1 + index // (8 * sfreq) % 2, 0)
    stamps = 1.7e9 + index / sfreq + rng.exponential(0.005, len(index))[index // 10]
    path = directory / f"{seconds}.{LAYOUTS[layout]}"
    if layout == "BrainFlow":
        table = np.vstack([index % 256, eeg, np.zeros((13, len(index))), stamps, cues]).T
        np.savetxt(path, table[index // 10 % 500 != 499], "%.3f", "\t")
    elif layout == "Neuroelectrics":
        np.savetxt(path, np.vstack([1e3 * eeg, cues, 1e3 * stamps]).T, "%d", "\t")
    elif layout == "A row a trial and electrode":
        rows = eeg.reshape(-1, 4 * sfreq)
        trial, electrode = np.divmod(np.arange(len(rows)), 8)
        header = "Condition,Trial,Electrode," + ",".join(f"Time{sample + 1}" for sample in range(4 * sfreq))
        np.savetxt(path, np.column_stack([trial % 2, trial, electrode, rows]), "%.2f", ",", header=header, comments="")
    elif layout == "g.tec array":
        np.save(path, np.vstack([index / sfreq, eeg, cues]))
    else:
        buttons = 128 * (index % (8 * sfreq) // 5 == 7)
        info = mne.create_info(9, sfreq, ["eeg"] * 8 + ["stim"])
        mne.io.RawArray(np.vstack([eeg * 1e-6, cues + buttons]), info, verbose="error").save(path, verbose="error")
    return path


def measure_growth(seconds: int) -> None:
    def time_read(path: Path) -> float:
        start = time.process_time()
        data.read(path, default_sfreq=250, **OPTIONS)
        return time.process_time() - start

    print(f"| Layout | CPU seconds, {seconds / 600:g} min | {seconds / 60:g} min | Ratio |\n|---|---|---|---|")
    for layout in LAYOUTS:
        with tempfile.TemporaryDirectory() as temp_directory:
            paths = [write_layout(Path(temp_directory), layout, length // 8 * 8) for length in (seconds // 10, seconds)]
            short, long = (min(time_read(path) for _ in range(2)) for path in paths)
        print(f"| {layout} | {short:.2f} | {long:.2f} | {long / short:.1f} |")


def get_peak_memory() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def measure_read(path: Path, warm_up: Path) -> tuple[float, int, int]:
    """Return the CPU seconds, the peak memory in bytes, and the size of the trials in bytes."""
    data.read(warm_up, **OPTIONS)
    before, start = get_peak_memory(), time.process_time()
    trials = data.read(path, **OPTIONS)
    return time.process_time() - start, get_peak_memory() - before, trials.x.nbytes


def run_in_subprocess(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--format", choices=("edf", "fif", "csv"), default="edf")
    parser.add_argument("--minutes", type=int, default=60)
    parser.add_argument("--sfreq", type=int, default=256)
    parser.add_argument("--growth", action="store_true")
    args = parser.parse_args()
    if args.growth:
        measure_growth(60 * args.minutes)
        return
    recording_bytes = 4 * N_CHANNELS * 60 * args.minutes * args.sfreq

    with tempfile.TemporaryDirectory() as temp_directory:
        warm_up, directory = Path(temp_directory, f"small.{args.format}"), Path(temp_directory, "ten")
        first, *copies = (directory / f"subject{number + 1}.{args.format}" for number in range(10))
        directory.mkdir()
        run_in_subprocess(write_recording, warm_up, 16, args.sfreq)
        run_in_subprocess(write_recording, first, 60 * args.minutes, args.sfreq)
        for copy in copies:
            try:
                os.link(first, copy)
            except OSError:
                shutil.copyfile(first, copy)
        paths = {1: first, 10: directory}
        results = {count: run_in_subprocess(measure_read, path, warm_up) for count, path in paths.items()}

    print(f"{args.minutes} min, {N_CHANNELS} channels, {args.sfreq} Hz, {args.format}, simulated\n")
    print("| Recordings | CPU seconds | Peak MB | Trials kept, MB | Allowance, MB |\n|---|---|---|---|---|")
    for count, (seconds, peak, size) in results.items():
        allowance = 3 * size + recording_bytes
        print(f"| {count} | {seconds:.1f} | {peak / 1e6:.0f} | {size / 1e6:.0f} | {allowance / 1e6:.0f} |")
    print(f"\nTen recordings take {results[10][0] / results[1][0]:.1f} times as long as one.")


if __name__ == "__main__":
    main()
