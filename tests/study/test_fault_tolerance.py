"""Interrupted, multi-device and multi-host studies in real processes give the results of one uninterrupted run."""

import errno
import signal
import socket
import time

import numpy as np
import pytest

from eegjax import cli
from eegjax.study import jobs, results
from eegjax.study.results import load_study
from eegjax.training import checkpoints

FOUR_DEVICES = "--xla_force_host_platform_device_count=4"
CHECKPOINT = "checkpoints/**/[0-9]*/checkpoint.json"
FINISHED = "runs/*/*/fold*/run.json"


@pytest.fixture(scope="module")
def config(tmp_path_factory, tiny_config, rhythms):
    arrays = rhythms(n_subjects=3)
    arrays["x"] += np.random.default_rng(1).normal(0, 5, arrays["x"].shape)  # Makes scores differ by run.
    values = {"train": {"steps": 300, "batch_size": 16}, "checkpoint_seconds": 0.0}
    return tiny_config(tmp_path_factory.mktemp("data") / "x.npz", arrays, **values)


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory, config, study):
    directory = tmp_path_factory.mktemp("uninterrupted")
    study(config | {"checkpoint_seconds": 100.0}, directory)
    return directory


def wait_for_files(process, directory, pattern, count=1):
    deadline = time.monotonic() + 600
    while time.monotonic() < deadline:
        assert process.poll() is None, process.stdout.read()
        try:
            if len(list(directory.glob(pattern))) >= count:
                return
        except FileNotFoundError:  # The study renamed a directory during the glob.
            pass
        time.sleep(0.01)
    pytest.fail(f"{pattern} never appeared")


def wait_for_exit(process, status=0):
    output = process.communicate(timeout=600)[0]
    assert process.returncode == status, output
    return output


def assert_predictions_close(directory, uninterrupted, tolerance):
    runs, expected = load_study(directory).runs, load_study(uninterrupted).runs
    assert len(runs) == len(expected) == 6
    for run, other in zip(runs, expected, strict=True):
        np.testing.assert_allclose(run.proba, other.proba, atol=tolerance)


def test_repeated_sigkill_does_not_change_results(tmp_path, config, uninterrupted, launch):
    directory = tmp_path / "run"
    for pattern, count in [(CHECKPOINT, 1), (FINISHED, 1), (FINISHED, 3)]:
        process = launch(config, directory)
        wait_for_files(process, directory, pattern, count)
        process.kill()
        wait_for_exit(process, -signal.SIGKILL)
    assert len(list(directory.glob(FINISHED))) < 6
    wait_for_exit(launch(config, directory))
    assert (directory / "results.csv").read_text() == (uninterrupted / "results.csv").read_text()
    assert_predictions_close(directory, uninterrupted, 0)
    assert not list(directory.rglob(".partial-*"))


def test_sigkill_during_generator_training_does_not_change_results(
    tmp_path, tiny_config, rhythms, launch, study, monkeypatch
):
    arms = ["none", {"name": "vae", "synthetic": {"generator": "vae"}}]
    values = {"arms": arms, "generator_steps": 1000, "explain": [], "train": {"steps": 10, "batch_size": 16}}
    config = tiny_config(tmp_path / "x.npz", rhythms(n_subjects=1), **values)
    process = launch(config, tmp_path / "run", "--config.checkpoint_seconds=0")
    wait_for_files(process, tmp_path / "run", "checkpoints/*/[0-9]*/checkpoint.json")
    process.kill()
    wait_for_exit(process, -signal.SIGKILL)
    assert not list((tmp_path / "run").glob("generators/*"))
    restored, restore = [], checkpoints._read_checkpoint
    monkeypatch.setattr(checkpoints, "_read_checkpoint", lambda *args: restored.append(restore(*args)) or restored[-1])
    monkeypatch.setattr(jobs, "evaluate_generator", lambda *_: None)
    resumed, expected = study(config, tmp_path / "run"), study(config, tmp_path / "expected")
    assert any(progress.step > 0 and "generator" in progress.state for progress in restored)
    assert len(resumed.runs) == 2
    for run, other in zip(resumed.runs, expected.runs, strict=True):
        np.testing.assert_array_equal(run.proba, other.proba)


@pytest.mark.filterwarnings("ignore:The checkpoint")
def test_study_resumes_without_directory_rename_support(tmp_path, config, uninterrupted, study, bucket):
    config = config | {"devices": {"runs_per_device": 1}}
    bucket.remaining_renames = 30
    with pytest.raises(KeyboardInterrupt):
        study(config, tmp_path)
    assert list(tmp_path.glob(CHECKPOINT))
    bucket.remaining_renames = np.inf
    (tmp_path / "runs/none/3/fold0-seed0").mkdir(parents=True)  # The remains of an interrupted save.
    study(config | {"checkpoint_seconds": 100.0}, tmp_path)
    assert_predictions_close(tmp_path, uninterrupted, 0)


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM])
def test_signal_saves_checkpoint_and_exits(tmp_path, config, launch, signal_number):
    directory = tmp_path / "run"
    process = launch(config, directory, "--config.train.steps=1000000", "--config.checkpoint_seconds=1000")
    wait_for_files(process, directory, "tensorboard/*/*/*/events*")
    time.sleep(0.2)
    process.send_signal(signal_number)
    output = wait_for_exit(process, 130)
    assert "Run the same command" in output
    assert "Traceback" not in output
    assert list(directory.glob(CHECKPOINT))


def test_full_disk_reports_error_and_retains_completed_runs(tmp_path, config, uninterrupted, monkeypatch, capsys):
    saved, save_state = [], results.save_state

    def save_until_disk_full(*arguments):
        saved.append(arguments)
        if len(saved) > 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        save_state(*arguments)

    (tmp_path / "c.py").write_text(f"def get_config():\n    return {config | {'checkpoint_seconds': 100.0}!r}\n")
    command = [f"--config={tmp_path / 'c.py'}", f"--workdir={tmp_path / 'run'}"]
    with monkeypatch.context() as patch:
        patch.setattr(results, "save_state", save_until_disk_full)
        assert cli.main(command) == 1
    assert "The disk is full" in capsys.readouterr().err
    assert len(load_study(tmp_path / "run").runs) == 2
    assert cli.main(command) == 0
    assert_predictions_close(tmp_path / "run", uninterrupted, 0)


@pytest.mark.parametrize(("mode", "tolerance"), [("runs", 1e-6), ("batch", 1e-2)])
def test_four_devices_match_single_device_results(tmp_path, config, uninterrupted, launch, mode, tolerance):
    flags = [f"--config.devices.mode={mode}", "--config.checkpoint_seconds=100"]
    wait_for_exit(launch(config, tmp_path / "run", *flags, xla_flags=FOUR_DEVICES))
    assert_predictions_close(tmp_path / "run", uninterrupted, tolerance)


def test_two_hosts_retain_completed_runs_after_sigkill(tmp_path, config, uninterrupted, launch):
    def start_hosts(**options):
        with socket.create_server(("127.0.0.1", 0)) as server:
            flags = [f"--coordinator=127.0.0.1:{server.getsockname()[1]}", "--num_processes=2"]
        flags.append("--config.devices.runs_per_device=1")
        return [launch(config, tmp_path / "run", *flags, f"--process_id={number}", **options) for number in (0, 1)]

    first, second = start_hosts(first="from eegjax.training import distributed; distributed.HEARTBEAT_SECONDS = 10")
    wait_for_files(second, tmp_path / "run", FINISHED, 2)
    second.kill()
    finished = {file: file.stat().st_mtime_ns for file in (tmp_path / "run").glob(FINISHED)}
    for process in (first, second):
        process.communicate(timeout=300)  # The first host exits without being killed.
        assert process.returncode != 0
    outputs = [wait_for_exit(process) for process in start_hosts()]
    assert all(file.stat().st_mtime_ns == written for file, written in finished.items())
    assert ["Report:" in output for output in outputs] == [True, False]
    assert_predictions_close(tmp_path / "run", uninterrupted, 1e-6)
