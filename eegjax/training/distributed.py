"""Multi-host studies with `jax.distributed`. The hosts communicate only through a shared directory."""

import contextlib
import dataclasses
import re
import threading
import time
import uuid
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Self

import jax

from eegjax.core.errors import HostError, InputError
from eegjax.core.serialization import State, read_json, write_json
from eegjax.training.runtime import Interrupted, Runtime

HEARTBEAT_SECONDS = 60
STARTUP_TIMEOUT_SECONDS = 300
SHUTDOWN_TIMEOUT_SECONDS = 120
SYNC_SECONDS = 5.0
POLL_SECONDS = 0.5
_RESUME_HINT = "Finished runs are saved: run the same command on all hosts to resume."


def join_hosts(
    coordinator: str | None = None,
    num_processes: int | None = None,
    process_id: int | None = None,
    local_devices: str | None = None,
) -> int:
    """Initialise `jax.distributed` and return the process index. Slurm or a TPU pod supplies omitted arguments.

    `local_devices` lists this process's GPUs, as "0,1" or "all". The default is one GPU under Slurm, otherwise all.
    """
    device_ids = None if local_devices is None else _parse_device_ids(local_devices)
    is_set = [value is not None for value in (coordinator, num_processes, process_id)]
    if any(is_set) and not all(is_set):
        raise InputError(
            "--coordinator, --num_processes and --process_id must be set together; "
            f"got {coordinator!r}, {num_processes} and {process_id}."
        )
    if num_processes is not None and process_id is not None and not 0 <= process_id < num_processes:
        raise InputError(f"--process_id must be from 0 to {num_processes - 1}; got {process_id}.")
    # JAX's own handler would swallow the SIGTERM on which a study saves and exits.
    jax.config.update("jax_enable_preemption_service", False)
    host, _, port = (coordinator or "").rpartition(":")
    try:
        jax.distributed.initialize(
            coordinator,
            num_processes,
            process_id,
            local_device_ids=device_ids,
            # Processes on one machine need no externally reachable port.
            coordinator_bind_address=f"{host}:{port}" if host in ("127.0.0.1", "localhost") else None,
            cluster_detection_method="deactivate" if all(is_set) else None,
            heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
            initialization_timeout=STARTUP_TIMEOUT_SECONDS,
            shutdown_timeout_seconds=SHUTDOWN_TIMEOUT_SECONDS,
        )
    except ValueError as error:
        raise InputError(
            f"Cannot detect the cluster's hosts ({error}). Set --coordinator, --num_processes and --process_id."
        ) from error
    return jax.process_index()


def _parse_device_ids(text: str) -> list[int]:
    if text.strip().lower() == "all":
        return []  # Unlike None, this keeps JAX from selecting one GPU by the task's index.
    if not re.fullmatch(r" *[0-9]{1,4} *(, *[0-9]{1,4} *)*", text):
        raise InputError(f"--local_devices must be 'all' or zero-based GPU indices such as 0,1; got {text!r}.")
    return list(dict.fromkeys(map(int, text.split(","))))


class HostCoordinator:
    """Coordinates the hosts of a study through one status file per host in the study's directory.

    `jax.distributed` terminates all hosts when one crashes. This class detects an unshared directory, a different
    command, a stopped host and a hung host. With a single host, it writes nothing and never waits.

    Args:
        directory: The study's directory.
        stop: Set when another host has stopped, so that this host saves a checkpoint and exits too.
        timeout_seconds: The maximum duration of a wait during which no other host makes progress.
        process: This host's `(process_index, process_count)`. By default, JAX's.
    """

    def __init__(
        self, directory: Path, stop: threading.Event, timeout_seconds: float, process: tuple[int, int] | None = None
    ) -> None:
        self._directory, self._stop, self._timeout_seconds = directory, stop, timeout_seconds
        self._index, count = process or (jax.process_index(), jax.process_count())
        self._peers = [index for index in range(count) if index != self._index]
        self._status: State = {"token": uuid.uuid4().hex, "seen": [], "progress": 0, "reached": [], "stopped": None}
        self._written_status: State = {}
        self._stop_reason: str | None = None
        self._statuses: dict[int, State] = {}
        self._sync_lock, self._exit_event = threading.Lock(), threading.Event()
        self._heartbeat_thread = threading.Thread(target=self._send_heartbeats, daemon=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, error: BaseException | None, traceback: object) -> None:
        self._exit_event.set()
        if error is None or not self._peers:
            return
        stop_reason = self._stop_reason
        self._status["stopped"] = "it was interrupted" if isinstance(error, Interrupted) else str(error) or repr(error)
        with contextlib.suppress(OSError):
            self._sync_status()
        if stop_reason and isinstance(error, Interrupted):
            raise HostError(f"{stop_reason} This host saved its checkpoints. {_RESUME_HINT}") from None

    def verify_hosts(self, study_digest: str) -> None:
        """Check that all hosts share the directory and have the same `study_digest`, then start the heartbeat."""
        if not self._peers:
            return
        self._status["study"], seconds = study_digest, min(self._timeout_seconds, STARTUP_TIMEOUT_SECONDS)
        deadline = time.monotonic() + seconds
        if not self._poll_until(lambda: len(self._statuses) == len(self._peers), lambda: time.monotonic() > deadline):
            missing = ", ".join(str(index) for index in self._peers if index not in self._statuses)
            raise InputError(
                f"Host {missing} wrote no status file to {self._directory} within {seconds:g} s. All hosts need the "
                "same --workdir, on a network file system or a mounted bucket that caches no metadata."
            )
        if mismatched := [index for index, state in self._statuses.items() if state["study"] != study_digest]:
            raise InputError(f"Host {mismatched[0]} has different config, data or code. Run one command on all hosts.")
        self._heartbeat_thread.start()

    def track_progress[Task](self, run: Callable[[Task, Runtime], None]) -> Callable[[Task, Runtime], None]:
        """Wrap `run` so that its steps and its completion count as progress in this host's status file."""

        def run_tracked(task: Task, runtime: Runtime) -> None:
            def report_progress(steps: int) -> None:
                self._status["progress"] += 1
                if runtime.progress:
                    runtime.progress(steps)

            run(task, dataclasses.replace(runtime, progress=report_progress))
            self._status["progress"] += 1

        return run_tracked

    def announce_stage(self, stage: str) -> None:
        """Publish that this host has reached `stage`, which releases the hosts that wait for it."""
        self._status["reached"] = [*self._status["reached"], stage]
        self._sync_status()

    def wait_for_first_host(self, stage: str) -> None:
        self.wait_until(lambda: stage in self._statuses[0]["reached"], f"the first host's {stage}")

    def wait_until(self, is_ready: Callable[[], bool], description: str) -> None:
        """Block until `is_ready()`. Raise `HostError` with `description` if no other host progresses in time."""
        statuses, last_change = self._statuses, time.monotonic()

        def has_timed_out() -> bool:
            nonlocal statuses, last_change
            if statuses != self._statuses:
                statuses, last_change = self._statuses, time.monotonic()
            return not self._peers or time.monotonic() - last_change > self._timeout_seconds

        if not self._poll_until(is_ready, has_timed_out):
            raise HostError(
                f"Timed out waiting for {description}: no other host has made progress for "
                f"{self._timeout_seconds / 60:g} minutes (devices.wait_minutes). {_RESUME_HINT}"
                if self._peers
                else f"Finished runs were removed from {self._directory} during the study. Run the command again."
            )

    def _poll_until(self, is_ready: Callable[[], bool], has_timed_out: Callable[[], bool]) -> bool:
        while not is_ready():
            if has_timed_out():
                return False
            if self._stop.wait(POLL_SECONDS):
                raise Interrupted
            self._sync_status()
        return True

    def _send_heartbeats(self) -> None:
        while not self._exit_event.wait(SYNC_SECONDS):
            with contextlib.suppress(OSError):  # A full disk also fails the training runs, which report it.
                self._sync_status()

    def _sync_status(self) -> None:
        """Read the other hosts' status files, and write this host's if its status has changed."""
        if not self._peers:
            return
        with self._sync_lock:
            states = {}
            for index in self._peers:
                with contextlib.suppress(InputError):
                    states[index] = read_json(self._directory / f".host-{index}.json")
            # A file belongs to this launch, and is not stale, once it lists this host's token.
            current = {index: state for index, state in states.items() if self._status["token"] in state["seen"]}
            self._statuses = self._statuses | current
            self._status["seen"] = sorted({*self._status["seen"], *(state["token"] for state in states.values())})
            if (status := dict(self._status)) != self._written_status:
                write_json(self._directory / f".host-{self._index}.json", status)
                self._written_status = status
            for index, state in self._statuses.items():
                if state["stopped"] and not self._stop.is_set():
                    self._stop_reason = f"Host {index} stopped: {state['stopped'].rstrip('.')}."
                    self._stop.set()


def select_host_tasks[Task](tasks: Sequence[Task], group: Callable[[Task], Hashable]) -> list[Task]:
    """Select this host's `tasks` round-robin. Tasks with the same `group(task)` go to the same host."""
    group_indices = {key: index for index, key in enumerate(dict.fromkeys(map(group, tasks)))}
    return [task for task in tasks if group_indices[group(task)] % jax.process_count() == jax.process_index()]
