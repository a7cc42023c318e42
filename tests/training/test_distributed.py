"""Host coordination and its timeouts, with threads as hosts. tests/study/test_fault_tolerance.py uses processes."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from eegjax import cli
from eegjax.core.errors import HostError, InputError
from eegjax.training import Interrupted, Runtime, distributed


@pytest.fixture(autouse=True)
def short_intervals(monkeypatch):
    monkeypatch.setattr(distributed, "POLL_SECONDS", 0.01)
    monkeypatch.setattr(distributed, "SYNC_SECONDS", 0.01)


def run_hosts(directories, *functions, studies="aa", timeout_seconds=60):
    """Run each of `functions` as one of two hosts, and return each host's exception or None."""

    def run_host(index):
        stop = threading.Event()
        with distributed.HostCoordinator(directories[index], stop, timeout_seconds, (index, 2)) as coordinator:
            coordinator.verify_hosts(studies[index])
            functions[index](coordinator, stop)

    with ThreadPoolExecutor(2) as pool:
        return [future.exception(120) for future in [pool.submit(run_host, index) for index in range(len(functions))]]


def do_nothing(coordinator, stop):
    pass


def wait_for_report(coordinator, stop):
    coordinator.wait_for_first_host("report")


def announce_report(coordinator, stop):
    coordinator.announce_stage("report")


def test_unshared_directory_raises_input_error(tmp_path):
    errors = run_hosts([tmp_path / "a", tmp_path / "b"], do_nothing, do_nothing, timeout_seconds=0.1)
    assert all(isinstance(error, InputError) and "same --workdir" in str(error) for error in errors)


def test_stale_status_files_are_ignored(tmp_path):
    assert run_hosts([tmp_path] * 2, announce_report, wait_for_report) == [None, None]
    assert "Host 1 wrote no status file" in str(run_hosts([tmp_path], do_nothing, timeout_seconds=0.1)[0])
    assert run_hosts([tmp_path] * 2, announce_report, wait_for_report) == [None, None]


def test_mismatched_study_digests_raise_error(tmp_path):
    assert all(
        "different config" in str(error) for error in run_hosts([tmp_path] * 2, do_nothing, do_nothing, studies="ab")
    )


def test_wait_times_out_when_peer_hangs(tmp_path):
    error = run_hosts([tmp_path] * 2, lambda coordinator, stop: stop.wait(60), wait_for_report, timeout_seconds=1)[1]
    assert isinstance(error, HostError)
    assert "Timed out waiting for the first host's report" in str(error)


def test_peer_progress_resets_timeout(tmp_path):
    def run_training(task, runtime):
        for _ in range(30):
            time.sleep(0.1)
            runtime.progress(1)

    def train_and_announce(coordinator, stop):
        coordinator.track_progress(run_training)(None, Runtime())
        announce_report(coordinator, stop)

    assert run_hosts([tmp_path] * 2, train_and_announce, wait_for_report, timeout_seconds=2) == [None, None]


def test_host_failure_stops_peer_with_reason(tmp_path):
    def raise_disk_error(coordinator, stop):
        raise OSError("Its disk is full")

    def run_training(coordinator, stop):
        assert stop.wait(60)
        raise Interrupted

    error = run_hosts([tmp_path] * 2, raise_disk_error, run_training)[1]
    assert isinstance(error, HostError)
    assert "Host 0 stopped: Its disk is full." in str(error)


@pytest.mark.parametrize(
    ("flags", "ids"),
    [
        (["--distributed"], None),
        (["--distributed", "--local_devices=all"], []),
        (["--coordinator=127.0.0.1:1", "--num_processes=2", "--process_id=1", "--local_devices=2, 3"], [2, 3]),
    ],
)
def test_cli_passes_local_device_ids_to_jax(monkeypatch, flags, ids):
    received_ids = []

    def record_initialization(*_, local_device_ids, **__):
        received_ids.append(local_device_ids)
        raise KeyboardInterrupt

    monkeypatch.setattr(distributed.jax.distributed, "initialize", record_initialization)
    monkeypatch.setattr(distributed.jax.config, "update", lambda *_: None)
    assert cli.main(["--config=quickstart", *flags]) == cli.INTERRUPTED
    assert received_ids == [ids]


@pytest.mark.parametrize("flags", [["--distributed", "--local_devices=first"], ["--local_devices=0"]])
def test_invalid_local_devices_flag_is_rejected(monkeypatch, capsys, flags):
    monkeypatch.setattr(
        distributed.jax.distributed, "initialize", lambda *_, **__: pytest.fail("initialize was called")
    )
    assert cli.main(["--config=quickstart", *flags]) == cli.USAGE_ERROR
    assert "--local_devices" in capsys.readouterr().err
