"""Run the config in `argv[1]` in both device modes. Virtual devices need a new process with `XLA_FLAGS` set."""

import json
import sys

import jax

from eegjax.study.run import execute_study
from eegjax.training import loop, vectorized_runs

events = []


def train_and_report(tasks, group_size):
    """Train `tasks`, and print the group size, the device count and the compilation count."""
    events.clear()
    results = loop.train_vectorized(tasks, group_size)
    print(json.dumps([group_size, len(tasks[0].devices), sum("backend_compile" in event for event in events)]))
    return results


if __name__ == "__main__":
    config = json.loads(sys.argv[1])
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    for mode, size in (("batch", 16), ("runs", 8)):
        vectorized_runs.train_vectorized = train_and_report if mode == "batch" else loop.train_vectorized
        execute_study(
            config | {"devices": config["devices"] | {"mode": mode, "stack": size}}, mode, lambda *_: None, False
        )
