import csv
import errno
import math
import os
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

import eegjax
from eegjax.training.devices import use_compilation_cache

ROOT = Path(__file__).parents[1]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# Hypothesis also draws constants from imported modules, which would make examples depend on the test order.
providers.is_local_module_file = lambda path: False
os.environ.setdefault("EEGJAX_CACHE", str(ROOT / ".eegjax_cache"))
os.environ.setdefault("MPLBACKEND", "Agg")
# Tests run in parallel, and idle XLA and BLAS threads would busy-wait on the other workers' cores.
for variable in ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
use_compilation_cache()


@pytest.fixture(scope="session")
def real_data():
    """The directory of public recordings. CI requires it; elsewhere, tests that use it are skipped."""
    directory = os.environ.get("EEGJAX_TEST_DATA")
    if directory and Path(directory).is_dir():
        return Path(directory)
    if os.environ.get("EEGJAX_REQUIRE_ALL_TESTS"):
        pytest.fail("EEGJAX_TEST_DATA is not a directory")
    pytest.skip("set EEGJAX_TEST_DATA to a directory of the public recordings")


@pytest.fixture(scope="session")
def rhythms():
    """A factory for the arrays of a separable .npz: class "left" has 10 Hz on C3, and "right" has it on C4."""

    def make_arrays(n_subjects=2, n_sessions=2, n_trials=16, seed=0, sfreq=64.0):
        rng = np.random.default_rng(seed)
        count, time = n_subjects * n_sessions * n_trials, np.arange(round(sfreq)) / sfreq
        y = np.arange(count) % 2
        x = rng.normal(size=(count, 3, len(time)))
        x[np.arange(count), 2 * y] += 3 * np.sin(2 * np.pi * (10 * time + rng.random((count, 1))))
        return {
            "x": x.astype(np.float32),
            "y": np.array(["left", "right"])[y],
            "sfreq": sfreq,
            "ch_names": ["C3", "Cz", "C4"],
            "subject": np.arange(count) // (n_sessions * n_trials) + 1,
            "session": np.arange(count) // n_trials % n_sessions + 1,
        }

    return make_arrays


@pytest.fixture(scope="session")
def tiny_config():
    """A factory that saves `arrays` at `path` and returns a fast config for them."""

    def make_config(path, arrays, **values):
        np.savez(path, **arrays)
        return {
            "data": {"path": str(path)},
            "model": "shallow_convnet",
            "preprocess": ["whiten"],
            "train": {"steps": 40, "batch_size": 16},
            "arms": ["none", "gaussian_noise"],
            "num_seeds": 1,
            "reference": {"enabled": False},
            "faults": {"enabled": False},
            "paper_figures": False,
            **values,
        }

    return make_config


@pytest.fixture(scope="session")
def study():
    """A function that runs a study without rendering its report."""
    from eegjax.study.run import execute_study

    return lambda config, workdir: execute_study(config, workdir, lambda *_: None, show_progress=False)


@pytest.fixture(scope="session")
def launch():
    """A function that starts `launch.py` in a subprocess. A dict `config` is written to a file next to `workdir`."""
    started = []

    def start_process(config, workdir, *flags, xla_flags="", first=""):
        if isinstance(config, dict):
            file = workdir.with_suffix(".py")
            file.write_text(f"def get_config():\n    return {config!r}\n")
            config = file
        program = (
            ["-c", f"{first}; import sys, eegjax.cli; sys.exit(eegjax.cli.main())"] if first else [ROOT / "launch.py"]
        )
        command = [sys.executable, *program, f"--config={config}", f"--workdir={workdir}", *flags]
        environment = os.environ | {"XLA_FLAGS": xla_flags, "PYTHONPATH": str(Path(eegjax.__file__).parents[1])}
        started.append(
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment)
        )
        return started[-1]

    yield start_process
    for process in started:
        process.kill()


@pytest.fixture
def bucket(monkeypatch):
    """Make directory renames fail, as on a mounted bucket. After `remaining_renames` renames, simulate a kill."""
    mount = types.SimpleNamespace(refuses=os.path.isdir, remaining_renames=math.inf)

    def wrap_rename(rename):
        def rename_or_fail(source, target, **options):
            if mount.refuses(source):
                raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP))
            mount.remaining_renames -= 1
            if mount.remaining_renames < 0:
                raise KeyboardInterrupt
            rename(source, target, **options)

        return rename_or_fail

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, wrap_rename(getattr(os, name)))
    return mount


@pytest.fixture(scope="session")
def csv_rows():
    return lambda path: list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))
