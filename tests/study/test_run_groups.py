"""A study gives the same results with and without vectorized run groups."""

import gc
import json
import os
import signal
import subprocess
import sys
import time
import types
import weakref
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import eegjax
from eegjax.study import run_groups
from eegjax.study.config import resolve_config
from eegjax.study.directory import get_directory_name
from eegjax.study.plan import Plan
from eegjax.study.results import load_study
from eegjax.training import loop, vectorized_runs

# Use SGD, because Adam amplifies the rounding errors of tiny gradients.
TRAIN = {"steps": 12, "batch_size": 16, "optimizer": "sgd", "learning_rate": 0.01}
QUIET = {"explain": [], "save_models": False, "devices": {"runs_per_device": 1, "stack": 1, "data_megabytes": 1}}


def set_group_size(config, group_size):
    return config | {"devices": config["devices"] | {"stack": group_size}}


def assert_studies_close(actual, reference):
    assert [(run.arm, run.subject, run.fold, run.seed) for run in actual.runs] == [
        (run.arm, run.subject, run.fold, run.seed) for run in reference.runs
    ]
    for run, other in zip(actual.runs, reference.runs, strict=True):
        np.testing.assert_allclose(run.proba, other.proba, atol=1e-4)
        jax.tree.map(lambda *both: np.testing.assert_allclose(*both, atol=1e-4), run.curves, other.curves)


@pytest.fixture(scope="module")
def config(tmp_path_factory, tiny_config, rhythms):
    """A config with two subjects, folds, seeds and noise levels, one classical arm, and unequal trial counts."""
    arrays = {name: value[6:] if np.size(value) > 3 else value for name, value in rhythms().items()}
    arms = [{"name": "none", "model": "tangent_space"}, *eegjax.sweep("gaussian_noise", "sigma", [0.1, 0.5])]
    values = {"arms": arms, "num_seeds": 2, "protocol": {"name": "kfold", "folds": 2}, "train": TRAIN}
    return tiny_config(tmp_path_factory.mktemp("data") / "x.npz", arrays, **values, **QUIET)


@pytest.fixture(scope="module")
def reference(tmp_path_factory, config, study):
    actual = study(config, tmp_path_factory.mktemp("separate"))
    # The curves must differ, or a run with another run's trials, seed or noise level would pass.
    assert pdist([run.curves["loss"][:, 1] for run in actual.runs if run.arm != "none"], "chebyshev").min() > 1e-3
    return actual


@pytest.fixture
def trained_groups(monkeypatch):
    """For each run group: its task count, its size, and the number of tasks in memory."""
    recorded, live_tasks = [], weakref.WeakSet()

    def record_group(tasks, group_size):
        live_tasks.update(tasks)
        recorded.append((len(tasks), group_size, len(live_tasks)))
        return loop.train_vectorized(tasks, group_size)

    monkeypatch.setattr(vectorized_runs, "train_vectorized", record_group)
    return recorded


def test_group_of_16_matches_separate_runs_with_one_compilation(tmp_path, config, reference, study, trained_groups):
    names = []

    def record_compilation(event, seconds, fun_name="", **_):
        names.extend([fun_name] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(record_compilation)
    actual = study(set_group_size(config, 16), tmp_path)
    jax.monitoring.unregister_event_duration_listener(record_compilation)
    assert trained_groups == [(16, 16, 16)]
    assert len(names) == 1
    assert_studies_close(actual, reference)
    assert len(list(tmp_path.glob("tensorboard/*/*/*/events.*"))) == 16


def test_groups_match_separate_runs_on_four_devices(tmp_path, config, reference):
    flags = "--xla_force_host_platform_device_count=4 --xla_backend_optimization_level=0"
    environment = os.environ | {"XLA_FLAGS": flags, "PYTHONPATH": str(Path(eegjax.__file__).parents[1])}
    command = [sys.executable, Path(__file__).with_name("run_on_four_devices.py"), json.dumps(config)]
    process = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    assert json.loads(process.stdout) == [16, 4, 1]  # Runs, devices and compilations.
    for mode in ("batch", "runs"):
        assert_studies_close(load_study(tmp_path / mode), reference)


def test_only_current_group_is_held_in_memory(tmp_path, config, study, trained_groups):
    gc.disable()  # Tasks that only the garbage collector would free count too.
    try:
        study(set_group_size(config, 8) | {"num_seeds": 3}, tmp_path)
    finally:
        gc.enable()
    assert trained_groups == [(8, 8, 8)] * 3


def test_group_supports_early_stopping_divergence_and_shared_generator(tmp_path, config, study, trained_groups):
    arms = [
        "none",
        {"name": "divergent", "train": {"learning_rate": 1e30}},
        {"name": "frozen", "train": {"learning_rate": 0.0}},
        *(
            {"name": f"synthetic {ratio}", "synthetic": {"generator": "cross_spectrum", "ratio": ratio}}
            for ratio in (1, 2)
        ),
    ]
    train = TRAIN | {"validation_fraction": 0.25, "validate_every": 2, "patience": 1}
    config = config | {"arms": arms, "train": train, "num_seeds": 1, "protocol": {}}
    config["data"] = config["data"] | {"subjects": [2]}
    actual, expected = study(set_group_size(config, 8), tmp_path / "stacked"), study(config, tmp_path / "separate")
    assert trained_groups == [(5, 5, 5)]
    assert [failure.arm for failure in actual.failures] == ["divergent"]
    assert len({len(run.curves["loss"]) for run in actual.runs}) > 1
    assert_studies_close(actual, expected)


def test_killed_group_resumes_from_checkpoints(tmp_path, config, reference, launch, study, monkeypatch):
    config, directory = set_group_size(config, 8), tmp_path / "run"
    # Checkpoint after every step, and kill the process when only some runs have a second checkpoint.
    first = "from eegjax.training import loop; loop.DISPATCH_SECONDS = 1e-9"
    process = launch(config | {"checkpoint_seconds": 0.0}, directory, first=first)
    while not (
        directory / "checkpoints" / get_directory_name("sigma=0.1") / "1/fold0-seed0/2/checkpoint.json"
    ).exists():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.01)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    restored, restore = [], loop.restore_checkpoint
    monkeypatch.setattr(
        loop, "restore_checkpoint", lambda *arguments: restored.append(restore(*arguments)) or restored[-1]
    )
    assert_studies_close(study(config, directory), reference)
    assert [progress is not None for progress in restored] == [True] * 8 + [False] * 8


def plan_group_sizes(config, platform="tpu", devices=1, **values):
    plan = Plan(resolve_config(config | {"devices": {}} | values))
    jobs = list(plan.iterate_jobs())
    groups = run_groups.plan_run_groups(plan, jobs, [(types.SimpleNamespace(platform=platform),)] * devices)
    assert sorted(jobs.index(job) for group, _ in groups for job in group) == list(range(len(jobs)))
    return [(len(group), group_size) for group, group_size in groups if group_size > 1]


def test_jobs_are_grouped_by_shape_only_on_accelerators(config, monkeypatch):
    assert plan_group_sizes(config) == [(16, 16)]
    assert plan_group_sizes(config, "cpu") == plan_group_sizes(config, devices=16) == []
    assert plan_group_sizes(config, devices=3) == [(6, 6), (6, 6), (4, 6)]
    arms = ["none", "time_shift", *eegjax.sweep("time_shift", "max_shift", [0, 0.2]), {"name": "auto", "model": "auto"}]
    actual = plan_group_sizes(config, arms=arms, reference={"enabled": True})
    assert actual == [(8, 8), (24, 24)]
    monkeypatch.setattr(run_groups, "MAX_HOST_BYTES", 4 * (3 * 16 + 16) * 3 * 64 * 4)
    assert plan_group_sizes(config) == [(4, 4)] * 4


def test_negative_group_size_is_rejected():
    with pytest.raises(eegjax.InputError, match=r"devices\.stack must be an integer from 0 to 256"):
        resolve_config({"devices": {"stack": -1}})
