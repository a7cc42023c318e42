"""`--mode=check`: run the same computations on the attached devices and on the CPU, and compare and time them."""

import contextlib
import dataclasses
import functools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from eegjax import augment, generative, models
from eegjax.cli.arguments import Arguments
from eegjax.cli.output import FAILURE
from eegjax.core.errors import DivergedError, InputError
from eegjax.generative.neural import NeuralMethod
from eegjax.generative.registry import ALIASES
from eegjax.signal.fourier import stft
from eegjax.signal.morlet import morlet_transform
from eegjax.training import Interrupted, Runtime, classifier
from eegjax.training.devices import select_batch_devices, use_compilation_cache, use_devices
from eegjax.training.hardware import describe_devices, detect_unused_accelerator
from eegjax.training.loop import TrainingTask, train_vectorized

SFREQ = 128.0
CHANNELS: tuple[str, ...] = ("Fz", "FC3", "FCz", "FC4", "C5", "C3", "Cz", "C4", "C6", "CP3", "CPz", "CP4")
CHANNELS += ("P3", "Pz", "P4", "Oz", "F3", "F4", "O1", "O2")  # wavelet_cnn needs a multiple of 20 rows.
SHAPE = (64, len(CHANNELS), 256)
NETWORKS = tuple(models.MODELS)
VALUE_RTOL = 2e-4
"""Above the rounding of float32, and below that of TF32 or bfloat16."""
UPDATE_RTOLS = {"float32": 1e-3, "tensorfloat32": 5e-2, "bfloat16": 0.2}
LOSS_RTOL = 1e-2
"""The tolerance for generator losses, since Adam amplifies rounding errors."""
COMPARED_STEPS = 3
GROUP_SIZE = 4
VECTORIZED_NETWORK_COUNT = 2
TIMED_SECONDS = 0.3

type Devices = tuple[Any, ...]


class Measurement(NamedTuple):
    values: np.ndarray
    seconds: float


class Probe(NamedTuple):
    name: str
    measure: Callable[[Devices], Measurement]
    rtol: float
    devices: Devices
    reference: Callable[[Devices], Measurement] | None = None
    """The computation to run on the CPU, if it differs from `measure`."""


def run_command(arguments: Arguments) -> int:
    if arguments.overrides:
        raise InputError(f"--mode=check takes no config keys; got --config.{next(iter(arguments.overrides))}.")
    return 0 if check_devices(functools.partial(print, flush=True)) else FAILURE


def check_devices(show: Callable[[str], object] = print, selection: slice = slice(None)) -> bool:
    """Compare the attached devices' results with the CPU's, and time both.

    Args:
        show: Called with each line of the table as soon as it is computed.
        selection: The rows to check, so that several processes can divide them.

    Returns:
        Whether all results are within tolerance, and no accelerator is unused.
    """
    use_compilation_cache()
    try:
        cpu = tuple(jax.local_devices(backend="cpu")[:1])
    except RuntimeError:
        platforms = jax.config.values["jax_platforms"]
        raise InputError(f"--mode=check needs JAX_PLATFORMS to be unset or include 'cpu'; got {platforms!r}.") from None
    show(f"{describe_devices()} jax {jax.__version__}. Simulated trials: {' by '.join(map(str, SHAPE))}.")
    show(f"\n{'':<42}{'Error':>9}{'Limit':>9}{'Device, ms':>12}{'CPU, ms':>10}")
    failed = []
    run_cached = functools.cache(_run_measurement)
    for probe in list(list_probes(tuple(jax.local_devices())))[selection]:
        try:
            expected = run_cached(probe.reference or probe.measure, cpu)
            actual = run_cached(probe.measure, probe.devices)
        except Exception as error:  # Report any error as a failed row, and continue with the next probe.
            passed, row = False, f"FAILED: {type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
        else:
            residual = np.linalg.norm(actual.values - expected.values) / np.linalg.norm(expected.values)
            passed = bool(residual <= probe.rtol)
            row = f"{residual:>9.1e}{probe.rtol:>9.0e}{1e3 * actual.seconds:>12.1f}{1e3 * expected.seconds:>10.1f}"
            row += "" if passed else "  DIFFERS"
        failed += [] if passed else [probe.name]
        show(f"{probe.name:<42}{row}")
    show(f"\nThese do not match the CPU: {'; '.join(failed)}." if failed else "\nAll results match the CPU's.")
    if unused := detect_unused_accelerator():
        show(unused)
    elif jax.default_backend() == "cpu":
        show("JAX has only the CPU here, so no GPU or TPU was checked.")
    return not failed and not unused


def _run_measurement(measure: Callable[[Devices], Measurement], devices: Devices) -> Measurement:
    with use_devices(devices):
        return measure(devices)


def list_probes(devices: Devices) -> Iterator[Probe]:
    """Yield probes for the registered methods on `devices[0]`, prediction on each other device, and a shared batch."""
    first = devices[:1]
    wavelets = functools.partial(morlet_transform, sfreq=SFREQ, freqs=(10.0, 20.0))
    for name, transform in (("stft", functools.partial(stft, window=64)), ("morlet_transform", wavelets)):
        yield Probe(name, functools.partial(_measure_transform, jax.jit(transform)), VALUE_RTOL, first)
    for name in augment.AUGMENTATIONS:
        yield Probe(name, functools.partial(_measure_augmentation, name), VALUE_RTOL, first)
    predictions = {name: functools.partial(_measure_prediction, name) for name in NETWORKS}
    updates = {name: functools.partial(_measure_update, name, "float32") for name in NETWORKS}
    for name in NETWORKS:
        yield Probe(f"{name}: prediction", predictions[name], VALUE_RTOL, first)
        yield Probe(f"{name}: training step", updates[name], UPDATE_RTOLS["float32"], first)
    for name in NETWORKS[:VECTORIZED_NETWORK_COUNT]:
        sequential = functools.partial(updates[name], run_count=GROUP_SIZE)
        vectorized = functools.partial(sequential, group_size=GROUP_SIZE)
        yield Probe(f"{name}: step in a stack of {GROUP_SIZE}", vectorized, UPDATE_RTOLS["float32"], first, sequential)
    name = NETWORKS[0]
    for dtype in (dtype for dtype in UPDATE_RTOLS if dtype != "float32"):
        rounded = functools.partial(_measure_update, name, dtype)
        yield Probe(f"{name}: step in {dtype}", rounded, UPDATE_RTOLS[dtype], first, updates[name])
    for generator in _select_generators():
        yield Probe(f"{generator}: training step", functools.partial(_measure_losses, generator), LOSS_RTOL, first)
        yield Probe(f"{generator}: sampling", functools.partial(_measure_sampling, generator), VALUE_RTOL, first)
    for index, device in enumerate(devices[1:], 1):
        yield Probe(f"{name}: prediction, device {index}", predictions[name], VALUE_RTOL, (device,))
    if len(batch_devices := select_batch_devices(devices, SHAPE[0])) > 1:
        yield Probe(
            f"{name}: step on {len(batch_devices)} devices", updates[name], UPDATE_RTOLS["float32"], batch_devices
        )


def _select_generators() -> list[str]:
    """Return one neural generator per class and architecture, to limit compilation. The rest run in NumPy."""
    neural = {
        name: m for name, m in generative.GENERATORS.items() if isinstance(m, NeuralMethod) and name not in ALIASES
    }
    return list({(type(m), getattr(m, "architecture", None)): name for name, m in neural.items()}.values())


def _simulate_trials() -> tuple[np.ndarray, np.ndarray]:
    """Simulate trials with spatially correlated noise and one oscillation frequency per class."""
    rng, y = np.random.default_rng(0), np.arange(SHAPE[0], dtype=np.int32) % 2
    mixing = 0.7 ** np.abs(np.subtract.outer(*2 * [np.arange(SHAPE[1])]))
    oscillation = np.sin(2 * np.pi * (10 + 3 * y[:, None, None]) * np.arange(SHAPE[2]) / SFREQ)
    return (mixing @ rng.standard_normal(SHAPE) / 2 + oscillation * rng.random((SHAPE[1], 1))).astype(np.float32), y


def _time_function(function: Callable[[], Any]) -> Measurement:
    values, seconds = np.asarray(function()), []
    for _ in range(3):
        start_time = time.perf_counter()
        jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start_time)
    return Measurement(values, min(seconds))


def _measure_transform(transform: Callable[..., Any], devices: Devices) -> Measurement:
    x = jax.device_put(_simulate_trials()[0])
    return _time_function(lambda: transform(x))


def _build_policy(name: str) -> augment.Policy:
    classes: dict[str, Any] = {"class_names": ("left", "right"), "frequencies": {"left": 10.0, "right": 13.0}}
    options = {"recording": _simulate_trials()[0][::-1]} if name == "recorded_artefacts" else {}
    spec = {"name": name, "probability": 1.0, **options}
    return augment.build(spec, sfreq=SFREQ, shape=SHAPE[1:], ch_names=CHANNELS, **classes)


def _measure_augmentation(name: str, devices: Devices) -> Measurement:
    policy, (x, y) = _build_policy(name), _simulate_trials()
    arguments = jax.device_put((jax.random.key(0), x, np.eye(2, dtype=np.float32)[y]))
    return _time_function(lambda: policy(*arguments)[0])


@functools.cache
def _initialize_network(name: str) -> tuple[classifier.Architecture, Any]:
    """Return the architecture and variables of `name`, initialised on the CPU so that all devices start equal."""
    architecture = classifier.Architecture.from_spec(name, 2, SFREQ)
    with use_devices(jax.local_devices(backend="cpu")):
        variables = classifier.initialize_variables(architecture, SHAPE[1:], 0)
        # Otherwise the max-norm constraint would dominate the first update, and mask gradient errors.
        params = jax.device_get(models.constrain(architecture.build_local_module(), variables["params"]))
    return architecture, variables | {"params": params}


def _measure_prediction(name: str, devices: Devices) -> Measurement:
    x = _simulate_trials()[0]
    proba, seconds = _time_function(lambda: classifier.predict_proba(*_initialize_network(name), x))
    return Measurement(np.log(proba[:, 0] / proba[:, 1]), seconds)


def _measure_update(name: str, dtype: str, devices: Devices, run_count: int = 1, group_size: int = 1) -> Measurement:
    """Measure the weight updates of `run_count` seeds, trained `group_size` at a time, and the step time per run.

    The optimizer is SGD, because Adam amplifies the rounding errors of tiny gradients.
    """
    (architecture, variables), (x, y) = _initialize_network(name), _simulate_trials()
    step, data = classifier.ClassifierStep(architecture, "sgd"), {"x": x, "y": np.eye(2, dtype=np.float32)[y]}
    settings = classifier.TrainSettings(learning_rate=0.01, schedule="constant", weight_decay=0.0)
    hyper = classifier.build_hyperparameters(settings, COMPARED_STEPS, None, data["y"])

    def train_group(steps: int, runtime: Runtime, first_seed: int = 0) -> list[Any]:
        state, silent = step.init_state(variables), dataclasses.replace(runtime, progress=None)
        tasks = [
            TrainingTask(step, state, data, hyper, steps, len(x), first_seed + index, silent if index else runtime)
            for index in range(group_size)
        ]
        trained = []
        for result in train_vectorized(tasks):
            if isinstance(result, DivergedError):
                raise result
            trained.append(result[0]["variables"]["params"])
        return trained

    runtime = Runtime(devices, dtype, device_bytes=2 * x.nbytes)
    trained = [
        params for seed in range(0, run_count, group_size) for params in train_group(COMPARED_STEPS, runtime, seed)
    ]
    changes = jax.tree.map(lambda new, old: (new - old).ravel(), trained, run_count * [variables["params"]])
    return Measurement(np.concatenate(jax.tree.leaves(changes)), _time_step(train_group, runtime) / group_size)


def _time_step(fit: Callable[[int, Runtime], Any], runtime: Runtime) -> float:
    """Measure the seconds per step of `fit` over `TIMED_SECONDS`, excluding the first dispatch."""
    stop, counts, times = threading.Event(), [], []

    def record_progress(steps: int) -> None:
        if steps:
            counts.append(steps)
            times.append(time.perf_counter())
        if len(times) > 1 and times[-1] - times[0] >= TIMED_SECONDS:
            stop.set()

    with contextlib.suppress(Interrupted):
        fit(10**6, dataclasses.replace(runtime, progress=record_progress, stop=stop))
    return (times[-1] - times[0]) / sum(counts[1:])


def _fit_generator(name: str, steps: int, runtime: Runtime) -> generative.Generator:
    spec = {"name": name, "steps": steps}
    return generative.fit_generator(spec, *_simulate_trials(), sfreq=SFREQ, n_classes=2, runtime=runtime)


def _measure_losses(name: str, devices: Devices) -> Measurement:
    curves = _fit_generator(name, COMPARED_STEPS, Runtime(devices)).curves
    losses = np.concatenate([curves[loss][:, 1] for loss in sorted(curves)])
    return Measurement(losses, _time_step(functools.partial(_fit_generator, name), Runtime(devices)))


def _measure_sampling(name: str, devices: Devices) -> Measurement:
    with use_devices(cpu := tuple(jax.local_devices(backend="cpu")[:1])):
        generator = _fit_generator(name, COMPARED_STEPS, Runtime(cpu))
    return _time_function(lambda: generator.sample(SHAPE[0] // 2)[0])
