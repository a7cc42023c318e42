"""Print the measurements that test_devices.py checks. Virtual devices need a new process with `XLA_FLAGS` set."""

import json
import threading
from unittest import mock

import jax
import numpy as np

import eegjax
from eegjax.study.scheduler import run_tasks
from eegjax.training import classifier
from eegjax.training.devices import select_batch_devices

X, Y = np.random.default_rng(0).normal(size=(40, 3, 64)), (np.arange(40) % 3 == 0).astype(int)
TINY_SETTINGS = {"model": {"name": "fcnet", "hidden": []}, "sfreq": 64.0, "steps": 2, "validation_fraction": 0.3}


def fit_weights(devices, **options):
    settings = {"sfreq": 64.0, "optimizer": "sgd", "schedule": "constant", "learning_rate": 0.01} | options
    fitted = eegjax.EEGClassifier(devices=devices, **settings).fit(X, Y)
    return np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(fitted.decoder_.predictor.variables)])


def measure_update_error(**options):
    """Return the difference between the weights from one and four devices, relative to the size of the update."""
    one, four = fit_weights([0], **options), fit_weights([0, 1, 2, 3], **options)
    return float(np.abs(four - one).max() / np.abs(one - fit_weights([0], **options | {"learning_rate": 0.0})).max())


def record_device_ids(function):
    """Return the IDs of the devices that initialise, validate and predict while `function` runs."""
    device_ids = set()

    def wrap_function(wrapped):
        def record_call(*arguments):
            result = wrapped(*arguments)
            device_ids.update(device.id for leaf in jax.tree.leaves(result) for device in leaf.devices())
            return result

        return record_call

    spies = {name: wrap_function(getattr(classifier, name)) for name in ("_initialize_module", "_predict_batch")}
    with mock.patch.multiple(classifier, **spies):
        function()
    return sorted(device_ids)


def fit_and_predict(**options):
    eegjax.EEGClassifier(**TINY_SETTINGS, **options).fit(X, Y).predict(X)


def fit_through_scheduler():
    run_tasks([(None, 1)], lambda task, runtime: fit_and_predict(), [(jax.devices()[3],)], threading.Event(), False)


if __name__ == "__main__":
    results = {
        "device_ids": [
            record_device_ids(lambda: fit_and_predict(devices=[3])),
            record_device_ids(fit_through_scheduler),
        ],
        "deterministic": measure_update_error(
            model={"name": "shallow_convnet", "dropout": 0.0}, steps=1, batch_size=16
        ),
        "random_and_uneven": measure_update_error(
            model="eegnet", augment=["mixup", "gaussian_noise"], steps=5, batch_size=18
        ),
        "device_counts": [len(select_batch_devices(jax.devices(), size)) for size in (16, 18, 7)],
    }
    print(json.dumps(results))
