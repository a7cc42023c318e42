"""The interface of a generative method, and the interface of the networks that GANs and VAEs train."""

from dataclasses import dataclass
from typing import Annotated, Any, Protocol

import flax.linen as nn
import jax
import numpy as np

from eegjax.core.options import Number
from eegjax.core.serialization import State
from eegjax.models import Compute
from eegjax.training import Curves, Runtime


@dataclass(frozen=True)
class Task:
    """The sizes that determine a generator's shapes. The trial count is excluded, so it causes no recompilation."""

    n_channels: int
    n_times: int
    sfreq: float
    n_classes: int


class Method(Protocol):
    """A generative method: a frozen dataclass whose fields are its options."""

    def check(self, task: Task) -> None:
        """Raise `InputError` if the options are invalid for `task`."""

    def training_steps(self, n_classes: int) -> int:
        """Return the number of steps that `fit` reports to the runtime."""

    def fit(self, x: np.ndarray, y: np.ndarray, task: Task, seed: int, runtime: Runtime) -> tuple[State, Curves]:
        """Return the state that `sample` takes, as JSON-compatible values and arrays, and the training curves."""

    def sample(self, fitted: State, label: int, count: int, task: Task, rng: np.random.Generator) -> np.ndarray:
        """Sample `(count, channels, times)` trials of the class `label`."""


type Steps = Annotated[int, Number(0, 10**8, integer=True)]
type Batch = dict[str, jax.Array]
type Context = dict[str, Any]
"""Non-trainable network inputs that are fitted in closed form. "locked" has one row per class."""


class GeneratorArchitecture(Protocol):
    """Builds networks and their input features. It is hashable, and equal instances share compiled code."""

    @property
    def noise_shape(self) -> tuple[int, ...]:
        """The shape of the white noise that the generator takes for one trial, in addition to the latent vector."""

    def encode(self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, State, Context]:
        """Return the features of the training trials, the state that `decode` takes, and the `Context`."""

    def decode(self, features: np.ndarray, codec_state: State, rng: np.random.Generator) -> np.ndarray:
        """Convert `features` to `(trials, channels, times)` in the unit of the input."""

    def augment_batch(self, key: jax.Array, x: jax.Array, y: jax.Array, context: Context) -> jax.Array:
        """Return a randomly augmented batch of features for one training step. The default is the identity."""
        return x

    def build_generator(self, compute: Compute) -> nn.Module:
        """Build `(latent, noise, y, context) -> features`, with the method `compute_nll(x, latent, y, context)`."""

    def build_critic(self, compute: Compute) -> nn.Module:
        """Build `(features, y, context) -> (scores, hidden)`, with a score for each trial and patch."""

    def build_encoder(self, latent_size: int, compute: Compute) -> nn.Module:
        """Build `(features, y, context) -> (mean, log_variance)` of the latent vector."""
