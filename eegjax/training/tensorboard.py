"""Training curves for TensorBoard."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Self

import numpy as np

POINTS_PER_CURVE = 100


class CurveWriter:
    """Writes about `POINTS_PER_CURVE` points of each curve to `directory`, or nothing if that is None."""

    def __init__(self, directory: Path | None, steps: int, first_step: int) -> None:
        self._step_interval = max(1, steps // POINTS_PER_CURVE)
        self._file = None
        if directory is not None:
            from tensorboardX.event_file_writer import EventsWriter
            from tensorboardX.proto.event_pb2 import Event, SessionLog

            # SummaryWriter writes from a background thread, and hangs if the disk is full.
            directory.mkdir(parents=True, exist_ok=True)
            self._file = EventsWriter(str(directory / "events"))
            # Hides the points that a killed run wrote after its last checkpoint.
            self._file.write_event(Event(step=first_step + 1, session_log=SessionLog(status=SessionLog.START)))

    def write_points(self, points: Mapping[str, np.ndarray]) -> None:
        if self._file is None:
            return
        from tensorboardX.proto.event_pb2 import Event
        from tensorboardX.summary import scalar

        for name, rows in points.items():
            for step, value in rows if name.startswith("validation") else rows[rows[:, 0] % self._step_interval == 0]:
                self._file.write_event(Event(wall_time=time.time(), step=int(step), summary=scalar(name, value)))
        self._file.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._file is not None:
            self._file.close()
