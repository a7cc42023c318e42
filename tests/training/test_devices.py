import json
import os
import subprocess
import sys
import threading
import types
from pathlib import Path

import pytest

from eegjax.study.scheduler import run_tasks
from eegjax.training.devices import get_current_device, get_memory_budget


@pytest.fixture(scope="module")
def measurements():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4 --xla_backend_optimization_level=0"}
    process = subprocess.run(
        [sys.executable, Path(__file__).with_name("measure_four_devices.py")],
        env=os.environ | flags,
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stderr
    return json.loads(process.stdout)


def test_four_device_update_matches_single_device(measurements):
    assert measurements["deterministic"] < 1e-3


def test_four_device_update_matches_with_dropout_augmentation_and_uneven_batch(measurements):
    assert measurements["device_counts"] == [4, 3, 1]
    assert measurements["random_and_uneven"] < 1e-3


def test_run_initializes_validates_and_predicts_on_assigned_device(measurements):
    assert measurements["device_ids"] == [[3], [3]]


def test_memory_budgets_of_concurrent_runs_sum_to_quarter_of_device():
    accelerator, budgets = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 2**34}), []

    def record_budget(task, runtime):
        budgets.append(get_memory_budget(accelerator, runtime.sharing))

    run_tasks([(None, 1)] * 8, record_budget, [(get_current_device(),)] * 8, threading.Event(), False)
    assert sum(budgets) == 2**32
