"""A vectorized run gives the result of a separate run, regardless of the other runs in its group."""

import dataclasses
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from eegjax.core.errors import DivergedError
from eegjax.training import EarlyStopping, Interrupted, Runtime, Shard, classifier, loop, train, vectorized_runs
from eegjax.training.program import estimate_step_bytes


@dataclasses.dataclass(frozen=True)
class TrackMean:
    convolves: bool = False
    calls_back: bool = False

    def __call__(self, mean, batch, key, index, rate, shard):
        x = jax.vmap(lambda row: jnp.convolve(row, jnp.ones(1)))(batch["x"]) if self.convolves else batch["x"]
        x = jax.pure_callback(np.abs, x, x) if self.calls_back else x
        error = x.mean(0) + 0.1 * jax.random.normal(key, mean.shape) / (1 + index) - mean
        return mean + rate * error, {"loss": jnp.sum(error**2)}


def fit_mean(runtime, seed, step=None, size=4, rate=0.05, steps=60, target=None):
    """Train on data whose values and trial count depend on `seed`. Return the result or the divergence message."""
    data = {"x": np.random.default_rng(seed).normal(3, 1, (20 + 7 * seed, size)).astype(np.float32)}
    stopping = target and EarlyStopping(lambda mean: float(abs(mean.mean() - target)), every=4 + seed, patience=2)
    options = {"steps": steps, "batch_size": 8, "seed": seed, "runtime": runtime, "early_stopping": stopping}
    try:
        return train(step or TrackMean(), np.zeros(size, np.float32), data, np.float32(rate), **options)
    except DivergedError as error:
        return str(error)


def fit_cases(cases, group_size, **runtime):
    results = {}

    def build_fit(seed):
        return lambda runtime: results.update({seed: fit_mean(runtime.child(str(seed)), seed, **cases[seed])})

    vectorized_runs.run_vectorized([build_fit(seed) for seed in range(len(cases))], Runtime(**runtime), group_size)
    return results


def assert_matches_separate_runs(results, cases):
    def assert_leaf_close(actual, expected):
        assert actual == (expected if isinstance(expected, str) else pytest.approx(expected, rel=1e-4, abs=1e-6))

    jax.tree.map(assert_leaf_close, results, fit_cases(cases, 1))


@pytest.fixture
def groups(monkeypatch):
    """The task count and group size of each attempted run group."""
    recorded = []

    def record_group(tasks, group_size):
        recorded.append((len(tasks), group_size))
        return loop.train_vectorized(tasks, group_size)

    monkeypatch.setattr(vectorized_runs, "train_vectorized", record_group)
    return recorded


MIXED = [{"rate": 50.0}, {}, {"rate": 0.2, "steps": 25}, {"target": 1.0}, {"target": 2.5}, {"steps": 0}]


@pytest.mark.parametrize(("convolves", "device_bytes"), [(False, None), (True, None), (False, 20 * 16)])
def test_divergence_early_stopping_and_completion_do_not_affect_other_runs(groups, convolves, device_bytes):
    cases = [case | {"step": TrackMean(convolves)} for case in MIXED]
    results = fit_cases(cases, 8, device_bytes=device_bytes)
    assert groups == [(6, 8)]
    assert "loss became inf" in results[0]
    assert len(results[3][1]["loss"]) < len(results[4][1]["loss"]) < 60
    assert_matches_separate_runs(results, cases)


def test_interrupted_group_resumes_with_runs_at_different_steps(tmp_path):
    stop, step_counts = threading.Event(), []

    def record_steps(steps):
        step_counts.append(steps)
        if sum(step_counts) > 60:
            stop.set()

    with pytest.raises(Interrupted):
        fit_cases(MIXED[:4], 8, checkpoint_dir=tmp_path, stop=stop, progress=record_steps)
    saved = [int(path.name) for path in tmp_path.glob("[123]/*")]
    assert len(saved) == 3
    step_counts.clear()
    assert_matches_separate_runs(fit_cases(MIXED, 8, checkpoint_dir=tmp_path, progress=step_counts.append), MIXED)
    assert step_counts[1:6] == [*saved, 0, 0]


def test_tasks_are_grouped_by_shape_with_halved_sizes(groups):
    cases = [{}, {"size": 5}, {}, {}, {"size": 6}, {"size": 5}, {}]
    assert_matches_separate_runs(fit_cases(cases, 7), cases)
    assert groups == [(4, 4), (2, 2), (1, 1)]


def test_fit_can_submit_two_tasks_or_none(groups):
    def fit_twice(runtime):
        fit_mean(runtime, 0)
        fit_mean(runtime, 1)

    vectorized_runs.run_vectorized(
        [fit_twice, lambda runtime: None, fit_twice, lambda runtime: fit_mean(runtime, 2)], Runtime(), 4
    )
    assert groups == [(3, 4), (2, 2)]


def test_fit_error_terminates_waiting_threads():
    def raise_disk_error(runtime):
        raise OSError("full")

    threads = threading.active_count()
    with pytest.raises(OSError, match="full"):
        vectorized_runs.run_vectorized([lambda runtime: fit_mean(runtime, 0), raise_disk_error], Runtime(), 2)
    assert threading.active_count() == threads


def test_failed_group_size_is_halved_and_cached(groups, caplog):
    cases = [{"step": TrackMean(calls_back=True)}] * 3
    assert_matches_separate_runs(fit_cases(cases, 3), cases)
    fit_cases(cases, 3)
    assert groups == [(3, 3), (2, 2), *[(1, 1)] * 6]
    assert "A vectorized group of 3 runs failed" in caplog.text


def test_group_uses_at_most_half_of_device_memory(groups, monkeypatch):
    accelerator, get_memory_budget = (
        types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 10 * 2**20}),
        vectorized_runs.get_memory_budget,
    )
    monkeypatch.setattr(
        vectorized_runs, "get_memory_budget", lambda device, sharing: get_memory_budget(accelerator, sharing)
    )
    fit_cases([{}] * 8, 8, device_bytes=2**20)
    fit_cases([{}] * 4, 4, device_bytes=2**20, sharing=2)
    assert groups == [(4, 4), (4, 4), (2, 2), (2, 2)]


def test_pending_tasks_are_trained_at_host_memory_limit(groups, monkeypatch):
    monkeypatch.setattr(vectorized_runs, "MAX_HOST_BYTES", 2 * 3 * (20 + 1) * 16)
    vectorized_runs.run_vectorized([lambda runtime: fit_mean(runtime, 0)] * 8, Runtime(), 8)
    assert groups == [(4, 4), (4, 4)]


def test_step_memory_estimate_approximates_compiler_analysis():
    x, y = np.zeros((32, 8, 256), np.float32), np.eye(2, dtype=np.float32)[np.arange(32) % 2]
    step = classifier.ClassifierStep(classifier.Architecture.from_spec("shallow_convnet", 2, 128.0), "adamw")
    state = step.init_state(jax.eval_shape(step.architecture.build_local_module().init, jax.random.key(0), x))
    arguments = state, {"x": x, "y": y}, classifier.build_hyperparameters(classifier.TrainSettings(), 2, None, y)
    on_device = jax.vmap(
        lambda state, batch, hyper: step(state, batch, jax.random.key(0), 0, hyper, Shard(on_cpu=False)),
        in_axes=None,
        axis_name="batch",
        axis_size=1,
    )
    analysis = jax.jit(on_device).lower(*arguments).compile().memory_analysis()
    compiled = analysis.temp_size_in_bytes + analysis.argument_size_in_bytes + analysis.output_size_in_bytes
    assert 0.7 < estimate_step_bytes(step, *arguments, Shard(on_cpu=False)) / compiled < 5
