"""The base classes of the neural generators: shared options, fitting, and sampling in fixed-size batches."""

import abc
import dataclasses
import functools
import math
import operator
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eegjax.core.errors import InputError
from eegjax.core.options import BelowOne, Positive, Proportion, Size
from eegjax.core.serialization import State
from eegjax.generative.convolutional.architecture import ConvArchitecture
from eegjax.generative.convolutional.frequency_selective import FrequencySelective, resample_task
from eegjax.generative.method import Batch, Context, GeneratorArchitecture, Steps, Task
from eegjax.generative.per_class import ModelStep, PerClassStep, select_class_context, stack_classes
from eegjax.generative.spectral.architecture import SpectralArchitecture
from eegjax.generative.spectral.bands import Bands
from eegjax.generative.train_state import Hyper, create_train_state, get_averaged_params
from eegjax.models import Compute, light_key
from eegjax.training import Curves, Runtime, Shard, train
from eegjax.training.devices import compile_unoptimized, get_local_compute

SAMPLE_BATCH_SIZE = 32
MAX_WEIGHTS = 100_000_000


@dataclass(frozen=True)
class NeuralMethod(abc.ABC):
    """A `Method` that trains a network. docs/generators.md describes the options."""

    steps: Steps = 300
    batch_size: Size = 16
    learning_rate: Positive = 0.03
    annealing: Proportion = 0.9
    beta1: BelowOne = 0.8
    beta2: BelowOne = 0.99
    averaging: BelowOne = 0.98
    shrinkage: Proportion = 0.2
    per_class: bool = False
    fmax: Positive = 64.0
    band_width: Positive = 1.0
    n_sources: Size = 8

    @abc.abstractmethod
    def build_model_step(self, task: Task) -> ModelStep: ...

    @abc.abstractmethod
    def sample_features(self, model: State, y: np.ndarray, task: Task, rng: np.random.Generator) -> Array:
        """Sample the features of one synthetic trial for each label in `y`."""

    def build_architecture(self, task: Task) -> Any:
        return SpectralArchitecture(Bands.from_task(task, self.fmax, self.band_width, self.n_sources))

    @property
    def total_steps(self) -> int:
        return self.steps

    def check(self, task: Task) -> None:
        self.build_architecture(task)

    def training_steps(self, n_classes: int) -> int:
        return self.total_steps

    def build_step(self, task: Task) -> ModelStep:
        if self.per_class:
            return PerClassStep(self.build_model_step(dataclasses.replace(task, n_classes=1)), task.n_classes)
        return self.build_model_step(task)

    def prepare_inputs(self, x: np.ndarray, y: np.ndarray, task: Task, seed: int) -> tuple[State, State, Hyper]:
        """Return the training data, the decoding state and the hyperparameters. All classes share one scaling."""
        features, codec_state, context = self.build_architecture(task).encode(x, y, np.random.default_rng(seed))
        data = stack_classes(features, y, task.n_classes) if self.per_class else {"x": features, "y": y}
        return data, codec_state, self.build_hyperparameters(context, len(data["y"]))

    def fit(self, x: np.ndarray, y: np.ndarray, task: Task, seed: int, runtime: Runtime) -> tuple[State, Curves]:
        step, (data, codec_state, hyper) = self.build_step(task), self.prepare_inputs(x, y, task, seed)
        context, batch = hyper["context"], {name: array[:2] for name, array in data.items()}
        state = jax.device_get(_init_state(step, np.uint32(seed), batch, context))
        curves: Curves = {}
        if self.total_steps:
            state, curves = train(
                step, state, data, hyper, steps=self.total_steps, batch_size=self.batch_size, seed=seed, runtime=runtime
            )
        if not self.per_class:
            return {"models": [_extract_model(state, codec_state, context)]}, curves
        models = []
        for label in range(task.n_classes):
            class_state = jax.tree.map(operator.itemgetter(label), state)
            models.append(_extract_model(class_state, codec_state, select_class_context(context, label)))
        return {"models": models}, curves

    def build_hyperparameters(self, context: Context, n_trials: int) -> Hyper:
        numbers = {name: value for name, value in dataclasses.asdict(self).items() if not isinstance(value, str)}
        numbers |= {"total_steps": self.total_steps, "n_trials": n_trials}
        return {name: np.float32(value) for name, value in numbers.items()} | {"context": context}

    def sample(self, fitted: State, label: int, count: int, task: Task, rng: np.random.Generator) -> np.ndarray:
        model = fitted["models"][label if self.per_class else 0]
        if self.per_class:
            task, label = dataclasses.replace(task, n_classes=1), 0
        y = np.full(SAMPLE_BATCH_SIZE, label, np.int32)
        batches = [self.sample_features(model, y, task, rng) for _ in range(0, count, SAMPLE_BATCH_SIZE)]
        return self.build_architecture(task).decode(np.concatenate(batches)[:count], model["coding"], rng)


def _extract_model(state: Any, codec_state: State, context: Context) -> State:
    params = get_averaged_params(state["generator"])
    return {"params": params, "coding": codec_state, "context": context, "statistics": state.get("statistics")}


@functools.partial(compile_unoptimized, static_argnums=(0,))
def _init_state(step: ModelStep, seed: Array, batch: Batch, context: Context) -> Any:
    return step.init_state(light_key(jax.random.key(seed)), batch, context)


@dataclass(frozen=True)
class LatentModel(NeuralMethod):
    """The base class of GANs and VAEs, which select an architecture and sample from latent vectors."""

    architecture: Literal["spectral", "ssvep", "dcgan", "wavelet", "temporal_spatial"] = "spectral"
    latent: Size = 16
    n_freqs: Size = 1
    gain: Positive = 1.0
    critic_gain: Positive = 1.0
    critic_units: Size = 600
    focus: Steps = 0
    noise: Positive = 0.9

    def build_architecture(self, task: Task) -> GeneratorArchitecture:
        if task.n_channels % self.n_freqs:
            raise InputError(
                f"The generator's n_freqs={self.n_freqs} must divide the {task.n_channels} rows of a wavelet image. "
                "Use the n_freqs of the cwt step."
            )
        if self.architecture == "spectral":
            return super().build_architecture(task)
        inner = self._build_conv_architecture(task)
        if not self.focus:
            return inner
        return FrequencySelective(task, inner, min(self.focus, inner.task.n_times // 2 - 1), self.noise)

    def _build_conv_architecture(self, task: Task) -> ConvArchitecture:
        input_task = resample_task(task, self.fmax) if self.focus else task
        n_freqs = self.n_freqs if self.architecture == "wavelet" else 1
        return ConvArchitecture(input_task, self.architecture, n_freqs, self.gain, self.critic_gain, self.critic_units)

    def check(self, task: Task) -> None:
        self.build_architecture(task)
        is_convolutional = self.architecture != "spectral"
        if is_convolutional and self._build_conv_architecture(task).count_dense_weights(self.latent) > MAX_WEIGHTS:
            raise InputError(
                f"Trials of {task.n_channels} rows by {task.n_times} samples exceed the limit of {MAX_WEIGHTS:,} "
                f"weights for architecture={self.architecture!r}. Resample or shorten them, or use a spectral one."
            )

    def sample_latent(self, model: State, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((len(y), self.latent), np.float32)

    def sample_features(self, model: State, y: np.ndarray, task: Task, rng: np.random.Generator) -> Array:
        architecture = self.build_architecture(task)
        latent = self.sample_latent(model, y, rng)
        noise = rng.standard_normal((len(y), *architecture.noise_shape), np.float32)
        return _generate_features(architecture, model["params"], latent, noise, y, model["context"])


@functools.partial(jax.jit, static_argnums=0)
def _generate_features(architecture: GeneratorArchitecture, params: Any, *inputs: Any) -> Any:
    return architecture.build_generator(get_local_compute()).apply({"params": params}, *inputs)


def init_generator(architecture: GeneratorArchitecture, latent_size: int, key: Array, y: Array, context: Any) -> State:
    inputs = jnp.zeros((len(y), latent_size)), jnp.zeros((len(y), *architecture.noise_shape)), y, context
    return create_train_state(architecture.build_generator(Compute()).init(key, *inputs)["params"], averaged=True)


def sample_sharded_normal(key: Array, shape: tuple[int, ...], batch: Batch, shard: Shard) -> Array:
    """Sample noise for the whole batch and return this device's rows, so the device count does not affect results."""
    size = len(batch["y"])
    # Sample a flat array: with five axes, the same values take several times as long to compile and to compute.
    return shard.take(jax.random.normal(key, (size * math.prod(shape),)).reshape(size, *shape))
