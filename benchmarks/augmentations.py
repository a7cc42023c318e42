"""Time every augmentation, interleaved with braindecode, `torch.stft` and SciPy.

    python -m benchmarks.augmentations --peer-python PATH

Both sides get the same cores and augment every trial, random draws included. A policy (probability 1) is timed against
braindecode's transform, and the plain function against the STFT perturbation in torch and SciPy, both of which are
written in float32 and without angles. Without a peer, only SciPy is compared.
"""

import argparse
import contextlib
import functools
import json
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal

from benchmarks import timing
from eegjax import augment

SFREQ = 250.0
CH_NAMES = "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz".split()  # noqa: SIM905
NOT_IN_BRAINDECODE = {
    *("amplitude_perturbation", "pink_noise", "mu_sigma", "time_shift", "trivial_augment"),
    *("random_crop", "random_windows", "sequential_crop", "subsample"),
    *("same", "ms_same", "phase_locked_shift", "class_average", "noise_swap", "least_squares_transfer"),
    *("loose_electrode", "electrode_pop", "muscle_burst", "eye_blink", "bridged_electrodes", "amplifier_limit"),
    *("lost_samples", "recorded_artefacts", "session_faults"),
}
CALLS_PER_ROUND = 3
"""A round is the minimum over this many calls. A call longer than `SLOW_CALL_SECONDS` is not repeated."""
SLOW_CALL_SECONDS = 0.15

Timer = Callable[[], float]


class Case(NamedTuple):
    label: str
    ours: Callable[[], object]
    peer_name: str = ""
    time_peer: Timer | None = None
    target: float = 1.0


def perturb_with_scipy(x: np.ndarray, window: int, rng: np.random.Generator, sigma: float = 0.001) -> np.ndarray:
    z = signal.stft(x, nperseg=window)[2]
    z *= 1 + sigma * rng.standard_normal(z.shape, dtype=np.float32) / np.maximum(np.abs(z), 1e-30)
    return signal.istft(z, nperseg=window)[1][..., : x.shape[-1]]


def time_blocking_call(function: Callable[[], object], clock: str) -> float:
    start = getattr(time, clock)()
    jax.block_until_ready(function())
    return getattr(time, clock)() - start


def time_round(timer: Timer) -> float:
    first = timer()
    return first if first > SLOW_CALL_SECONDS else min(first, *(timer() for _ in range(CALLS_PER_ROUND - 1)))


@contextlib.contextmanager
def open_peer(python: str, shape: Sequence[int], clock: str) -> Iterator[Callable[[str], float]]:
    """Start one peer process for the whole run, since importing braindecode takes longer than most cases."""
    setup = json.dumps({"n_trials": shape[0], "n_times": shape[2], "sfreq": SFREQ, "ch_names": CH_NAMES})
    command = [python, str(Path(__file__).with_name("augmentations_peer.py")), setup, clock]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=timing.build_peer_environment(), text=True, **pipes) as process:

        def time_case(name: str) -> float:
            print(name, file=process.stdin, flush=True)
            if not (response := process.stdout.readline()):
                raise SystemExit(f"The peer exited at {name!r}. --peer-python={python} needs torch and braindecode.")
            return float(response)

        yield time_case


def generate_cases(x: np.ndarray, peer: Callable[[str], float] | None, clock: str) -> Iterator[Case]:
    key, batch, y = jax.random.key(0), jnp.asarray(x), jnp.eye(2)[np.arange(len(x)) % 2]
    for window in (256, 64):
        label = f"amplitude_perturbation, window {window}"
        ours = functools.partial(augment.amplitude_perturbation, key, batch, sigma=0.001, window=window)
        in_scipy = functools.partial(perturb_with_scipy, x, window, np.random.default_rng(0))
        yield Case(label, ours, "SciPy", functools.partial(time_blocking_call, in_scipy, clock), target=5.0)
        if peer:
            yield Case(label, ours, "torch.stft", functools.partial(peer, f"stft {window}"), target=3.0)
    context = {"sfreq": SFREQ, "shape": x.shape[1:], "ch_names": CH_NAMES, "class_names": ["left", "right"]}
    context["frequencies"] = {"left": 10.0, "right": 11.0}
    for name in [*augment.AUGMENTATIONS, "trivial_augment"]:
        required = {"recording": x} if name == "recorded_artefacts" else {}
        policy = augment.build({"name": name, "probability": 1.0, **required}, **context)
        ours = functools.partial(policy, key, batch, y)
        if peer and name not in NOT_IN_BRAINDECODE:
            yield Case(name, ours, "braindecode", functools.partial(peer, name))
        else:
            yield Case(name, ours)


def measure_case(case: Case, rounds: int, clock: str) -> list[str]:
    time_ours = functools.partial(time_blocking_call, case.ours, clock)
    first_call = time_ours()
    ours, theirs = [], []
    if case.time_peer:
        case.time_peer()
    for _ in range(rounds):
        ours.append(time_round(time_ours))
        if case.time_peer:
            theirs.append(time_round(case.time_peer))
    row = [case.label, f"{first_call:.2f}", f"{timing.Spread.from_values([1e3 * t for t in ours]):.1f}"]
    if not theirs:
        return [*row, "", "", "", ""]
    ratio = timing.compute_speedup(ours, theirs)
    status = timing.format_target_status(ratio, case.target)
    return [*row, case.peer_name, f"{1e3 * np.median(theirs):.1f}", f"{ratio:.1f}", status]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--peer-python", help="a Python that has torch and braindecode")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--trials", type=int, default=64)
    parser.add_argument("--only", default="", help="only the cases whose name contains this text")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine; pin to one core with taskset")
    args = parser.parse_args(argv)
    clock = "process_time" if args.cpu_time else "perf_counter"
    x = np.random.default_rng(0).standard_normal((args.trials, len(CH_NAMES), 1000), dtype=np.float32)
    with open_peer(args.peer_python, x.shape, clock) if args.peer_python else contextlib.nullcontext() as peer:
        selected = [case for case in generate_cases(x, peer, clock) if args.only in case.label]
        rows = [measure_case(case, args.rounds, clock) for case in selected]
    print(f"Batch {x.shape}, {timing.count_threads()} cores, {clock}; median (range) of {args.rounds} rounds.")
    header = ["Augmentation", "First call, s", "Ours, ms", "Against", "Theirs, ms", "Times faster", "Target"]
    print(timing.format_table(header, rows))


if __name__ == "__main__":
    main()
