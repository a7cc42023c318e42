"""Time a training step of each network through `EEGClassifier.fit`, beside braindecode's.

    python -m benchmarks.steps --peer-python PEER/bin/python [--only eegnet] [--channels 3] [--rounds 3]

A step's time is the difference between a long and a short fit, over the difference in steps. It includes
batch sampling and the optimizer, but not preprocessing or compilation, which is reported separately and not cached.
"""

import argparse
import dataclasses
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

import eegjax
from benchmarks import timing
from benchmarks.timing import (
    Spread,
    compute_speedup,
    count_threads,
    format_table,
    format_target_status,
    run_peer,
    time_call,
)
from eegjax import models

N_CLASSES = 4
SHORT_FIT = 2
SECONDS_PER_CASE = 3.0
"""Longer than a dispatch of the training loop, so that its cost counts."""


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    peer: str
    shape: tuple[int, int, int] = (64, 22, 1000)
    sfreq: float = 250.0
    target: float | None = None

    def time_fit(self, steps: int) -> float:
        x = np.random.default_rng(0).standard_normal((2 * self.shape[0], *self.shape[1:]), np.float32)
        classifier = eegjax.EEGClassifier(model=self.name, sfreq=self.sfreq, steps=steps, batch_size=self.shape[0])
        return time_call(lambda: classifier.fit(x, np.arange(len(x)) % N_CLASSES))

    def time_step(self, steps: int) -> float:
        short = min(self.time_fit(SHORT_FIT) for _ in range(2))
        return (self.time_fit(SHORT_FIT + steps) - short) / steps

    def count_matmul_flops(self) -> int:
        """Count the floating-point operations in the matrix products of one step."""
        module = models.build(self.name, n_classes=N_CLASSES, sfreq=self.sfreq)
        key, x = jax.random.key(0), jax.ShapeDtypeStruct(self.shape, jnp.float32)
        variables = jax.eval_shape(module.init, key, x)

        def compute_loss(params: Any, state: Any, x: jax.Array) -> jax.Array:
            merged = {**state, "params": params}
            return module.apply(merged, x, train=True, rngs={"dropout": key}, mutable=["batch_stats"])[0].sum()

        return _count_matmul_flops(jax.make_jaxpr(jax.grad(compute_loss))(variables["params"], variables, x).jaxpr)


# braindecode's sizes are in samples. Ours equal them at 250 Hz, except for EEGNet at its authors' 128 Hz.
CASES = (
    Case("shallow_convnet", "ShallowFBCSPNet"),
    Case("eegnet", "EEGNet"),
    Case("eegnet", "EEGNet", sfreq=128.0),
    Case("atcnet", "ATCNet"),
    Case("deep4net", "Deep4Net", target=8.0),
    Case("conformer", "EEGConformer", target=7.0),
    Case("tcformer", "TCFormer", target=8.0),
    Case("simple_conv", "EEGSimpleConv", target=8.0),
    Case("lstm", "LSTM", target=1.2),
    Case("shallow_convnet", "ShallowFBCSPNet", (64, 3, 1000)),
    Case("eegnet", "EEGNet", (64, 3, 500), 128.0, target=7.0),
    Case("tcformer", "TCFormer", (64, 3, 1000)),
    Case("shallow_convnet", "ShallowFBCSPNet", (32, 8, 512)),
)


def _count_matmul_flops(jaxpr: Jaxpr) -> int:
    total = 0
    for equation in jaxpr.eqns:
        if equation.primitive is jax.lax.dot_general_p:
            (summed, _), _ = equation.params["dimension_numbers"]
            total += 2 * equation.outvars[0].aval.size * math.prod(equation.invars[0].aval.shape[i] for i in summed)
        total += equation.params.get("length", 1) * sum(map(_count_matmul_flops, jaxprs_in_params(equation.params)))
    return total


def measure_matmul_rate(size: int = 1536) -> float:
    """Measure the FLOP/s of a `size` x `size` float32 matrix product."""
    matrix, square = jnp.ones((size, size)), jax.jit(lambda a: a @ a)
    return 2 * size**3 / min(timing.time_repeatedly(lambda: square(matrix).block_until_ready(), repeats=10))


def measure_cases(cases: Sequence[Case], rounds: int, peer_python: Path | None) -> str:
    """Time `cases` in eegjax and in the peer, interleaved, and return the table."""
    rate = measure_matmul_rate()
    compile_seconds = [case.time_fit(SHORT_FIT) - case.time_fit(SHORT_FIT) for case in cases]
    lengths = [max(4, round(SECONDS_PER_CASE / max(case.time_step(4), 2e-3))) for case in cases]
    request = json.dumps([[case.peer, *case.shape, case.sfreq] for case in cases])
    ours, theirs = [], []
    for _ in range(rounds):
        ours.append([case.time_step(steps) for case, steps in zip(cases, lengths, strict=True)])
        if peer_python:
            theirs.append(run_peer(peer_python, Path(__file__).with_name("steps_peer.py"), request))

    rows = []
    for i, case in enumerate(cases):
        our, their = [1e3 * times[i] for times in ours], [1e3 * times[i] for times in theirs]
        utilization = case.count_matmul_flops() / (Spread.from_values(our).median / 1e3) / rate
        versus = [f"{Spread.from_values(their):.0f}", f"{compute_speedup(our, their):.1f}"] if their else ["", ""]
        description = [case.name, " x ".join(map(str, case.shape)), f"{case.sfreq:g}"]
        status = format_target_status(compute_speedup(our, their), case.target) if their and case.target else ""
        row = [*description, f"{Spread.from_values(our):.1f}", *versus]
        rows.append([*row, f"{compile_seconds[i]:.1f}", f"{utilization:.0%}", status])
    header = ["Network", "Batch", "Hz", "eegjax, ms", "Peer, ms", "Times faster", "Compile, s", "Of product rate"]
    method = f"Median (range) of {rounds} rounds on {count_threads()} cores. Matrix products: {rate / 1e9:.0f} GFLOP/s."
    return f"{format_table([*header, 'Target'], rows)}\n\n{method}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--peer-python", type=Path, help="a Python with torch and braindecode; else only ours is timed")
    parser.add_argument("--only", nargs="+", choices=sorted({case.name for case in CASES}))
    parser.add_argument("--channels", nargs="+", type=int, help="only the rows with these numbers of channels")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args(argv)
    if args.rounds < 1:
        parser.error(f"--rounds must be at least 1; got {args.rounds}")
    if args.peer_python and not args.peer_python.is_file():
        parser.error(f"--peer-python must be an existing file; got {args.peer_python}")
    cases = [case for case in CASES if not args.only or case.name in args.only]
    cases = [case for case in cases if not args.channels or case.shape[1] in args.channels]
    if not cases:
        parser.error(f"--channels must match a case of the networks in --only; got {args.channels}")
    was_cached = jax.config.jax_enable_compilation_cache
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        print(measure_cases(cases, args.rounds, args.peer_python))
    finally:
        jax.config.update("jax_enable_compilation_cache", was_cached)


if __name__ == "__main__":
    main()
