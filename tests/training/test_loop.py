import dataclasses
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegjax.core.errors import DivergedError, NewerFormatError
from eegjax.training import EarlyStopping, Interrupted, Runtime, train
from eegjax.training.loop import TrainingTask, choose_steps_per_dispatch, compute_batch_indices, compute_buffer_capacity

DATA = {"x": np.random.default_rng(0).normal(3, 1, (50, 4)).astype(np.float32)}


@dataclasses.dataclass(frozen=True)
class TrackMean:
    noise: float = 0.1
    convolves: bool = False

    def __call__(self, state, batch, key, index, hyper, shard):
        x = jax.vmap(lambda row: jnp.convolve(row, jnp.ones(1)))(batch["x"]) if self.convolves else batch["x"]
        error = x.mean(0) + self.noise * jax.random.normal(key, (4,)) - state["mean"]
        return {"mean": state["mean"] + hyper * error}, {"loss": jnp.sum(error**2)}


def run_training(steps=300, rate=0.05, step=None, seed=0, early_stopping=None, **runtime):
    state = {"mean": np.zeros(4, np.float32)}
    options = {"batch_size": 8, "seed": seed, "runtime": Runtime(**runtime), "early_stopping": early_stopping}
    return train(step or TrackMean(), state, DATA, np.float32(rate), steps=steps, **options)


def interrupt_training(directory, after, **options):
    stop, step_counts = threading.Event(), []

    def record_steps(steps):
        step_counts.append(steps)
        if sum(step_counts) >= after:
            stop.set()

    with pytest.raises(Interrupted):
        run_training(checkpoint_dir=directory, stop=stop, progress=record_steps, **options)
    return sum(step_counts)


def assert_trees_equal(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.mark.parametrize("convolves", [False, True])
def test_loop_matches_numpy_reference(convolves):
    expected = np.zeros(4)
    for rows in compute_batch_indices(50, 8, 0, 0, 150):
        expected += 0.05 * (DATA["x"][rows].mean(0) - expected)
    state, curves = run_training(150, step=TrackMean(0.0, convolves))
    np.testing.assert_allclose(state["mean"], expected, rtol=1e-5)
    np.testing.assert_array_equal(curves["loss"][:, 0], np.arange(1, 151))


@pytest.mark.parametrize(("step_seconds", "steps"), [(1 / 1024, 512), (1 / 32, 32), (1 / 4, 8), (60, 1)])
def test_dispatch_targets_half_second_or_two_seconds_for_slow_steps(step_seconds, steps):
    assert choose_steps_per_dispatch(step_seconds) == steps


def test_result_depends_only_on_seed():
    assert_trees_equal(run_training(), run_training())
    assert not np.array_equal(run_training()[0]["mean"], run_training(seed=1)[0]["mean"])


def test_streaming_matches_resident_data():
    assert_trees_equal(run_training(device_bytes=20 * 16), run_training())


@pytest.mark.parametrize(("megabytes", "streams"), [(60, False), (65, False), (100, False), (101, True)])
def test_only_data_above_device_bytes_is_streamed(megabytes, streams):
    data = {"x": np.broadcast_to(np.float32(0), (megabytes, 2**18))}
    capacity, is_streamed = compute_buffer_capacity(
        [TrainingTask(TrackMean(), {}, data, 0, 1, 8, 0, Runtime(device_bytes=100 << 20))]
    )
    assert is_streamed == streams
    assert capacity <= 100
    assert streams or capacity >= megabytes


@given(st.integers(1, 40), st.integers(1, 20), st.integers(0, 30))
def test_each_epoch_is_permutation_and_independent_of_resume_step(n_trials, batch_size, first):
    all_indices = compute_batch_indices(n_trials, batch_size, 7, 0, first + n_trials)
    epochs = all_indices[:n_trials].reshape(batch_size, n_trials)
    np.testing.assert_array_equal(np.sort(epochs), np.tile(np.arange(n_trials), (batch_size, 1)))
    np.testing.assert_array_equal(compute_batch_indices(n_trials, batch_size, 7, first, n_trials), all_indices[first:])


def test_interrupted_training_resumes_from_checkpoint(tmp_path):
    completed_steps, reported = interrupt_training(tmp_path, 100), []
    assert_trees_equal(run_training(checkpoint_dir=tmp_path, progress=reported.append), run_training())
    assert reported[0] == completed_steps
    assert sum(reported) == 300


def test_corrupt_checkpoint_falls_back_to_previous(tmp_path):
    first, second = interrupt_training(tmp_path, 1), interrupt_training(tmp_path, 100)
    for file in (tmp_path / str(second) / "orbax").rglob("*"):
        if file.is_file():
            file.write_bytes(file.read_bytes()[:20])
    reported = []
    with pytest.warns(UserWarning, match="corrupt"):
        assert_trees_equal(run_training(checkpoint_dir=tmp_path, progress=reported.append), run_training())
    assert reported[0] == first


def test_newer_checkpoint_format_raises_and_is_not_deleted(tmp_path):
    header = tmp_path / str(interrupt_training(tmp_path, 1)) / "checkpoint.json"
    header.write_text('{"format_version": 99}')
    with pytest.raises(NewerFormatError):
        run_training(checkpoint_dir=tmp_path)
    assert header.exists()


def test_early_stopping_preserves_best_state_across_resume(tmp_path):
    stopping = EarlyStopping(lambda state: float(abs(state["mean"].mean() - 1.2)), every=10, patience=3)
    state, curves = run_training(early_stopping=stopping)
    assert curves["validation_loss"][:, 0].tolist() == [10, 20, 30, 40]
    assert_trees_equal(state, run_training(10)[0])
    interrupt_training(tmp_path, 20, early_stopping=stopping)
    assert_trees_equal(run_training(early_stopping=stopping, checkpoint_dir=tmp_path), (state, curves))


def test_infinite_loss_raises_diverged_error():
    with pytest.raises(DivergedError, match=r"loss became inf at step \d+"):
        run_training(rate=50.0)


def test_tensorboard_events_contain_loss_curve(tmp_path):
    from tensorboardX.proto.event_pb2 import Event

    _, curves = run_training(200, log_dir=tmp_path)
    (file,) = tmp_path.glob("events.out.tfevents.*")
    content, logged = file.read_bytes(), {}
    while content:
        size = int.from_bytes(content[:8], "little")
        event, content = Event.FromString(content[12 : 12 + size]), content[16 + size :]
        logged.update((event.step, value.simple_value) for value in event.summary.value if value.tag == "loss")
    assert logged == dict(curves["loss"][1::2].tolist())
