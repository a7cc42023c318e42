"""The convolutional `GeneratorArchitecture`, and the registration of its layer specifications."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from eegjax.core.serialization import State
from eegjax.generative.convolutional.networks import ConvCritic, ConvEncoder, ConvGenerator, ConvSpec
from eegjax.generative.method import Context, GeneratorArchitecture, Task
from eegjax.models import Compute

type SpecBuilder = Callable[[int, int, int], ConvSpec]
"""Takes `n_channels`, `n_freqs` and `n_times`."""
SPEC_BUILDERS: dict[str, SpecBuilder] = {}
"""By the option `architecture`. The modules of `generative.papers` fill it when `generative` is imported."""


def register_architecture(name: str) -> Callable[[SpecBuilder], SpecBuilder]:
    return lambda builder: SPEC_BUILDERS.setdefault(name, builder)


@dataclass(frozen=True)
class ConvArchitecture(GeneratorArchitecture):
    """Networks on standardised rows. Wavelet images are square-rooted first, which reduces their skew."""

    task: Task
    name: str
    n_freqs: int
    gain: float = 1.0
    critic_gain: float = 1.0
    critic_units: int = 600
    noise_shape = (0,)

    @property
    def spec(self) -> ConvSpec:
        spec = SPEC_BUILDERS[self.name](self.task.n_channels // self.n_freqs, self.n_freqs, self.task.n_times)
        return dataclasses.replace(spec, gain=self.gain, critic_gain=self.critic_gain, hidden_units=self.critic_units)

    def count_dense_weights(self, latent_size: int) -> int:
        """Estimate the parameter count of the dense layers, which grows with the trial size."""
        spec, n_values = self.spec, math.prod(self.spec.shape[:2])
        upsampling = math.prod(math.prod(layer.strides) for layer in spec.generator_layers)
        downsampling = math.prod(math.prod(layer.strides) for layer in spec.critic_layers) * (2 if spec.max_pool else 1)
        critic_weights = spec.critic_layers[-1].features / downsampling * spec.hidden_units * spec.has_hidden_layer
        return round(n_values * (latent_size * spec.dense_features / upsampling + critic_weights))

    def encode(self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, State, Context]:
        use_sqrt = self.name == "wavelet" and bool(x.min() >= 0)
        x = np.sqrt(x) if use_sqrt else x
        offset, scale = x.mean(axis=(0, 2), dtype=np.float64)[:, None], x.std(axis=(0, 2), dtype=np.float64)[:, None]
        standardized = ((x - offset) / np.where(scale > 0, scale, 1.0)).astype(np.float32)
        n_rows, n_times, n_features = self.spec.shape
        images = standardized.reshape(-1, n_features, n_rows, n_times).transpose(0, 2, 3, 1)
        return np.ascontiguousarray(images), {"offset": offset, "scale": scale, "rooted": use_sqrt}, {}

    def decode(self, features: np.ndarray, codec_state: State, rng: np.random.Generator) -> np.ndarray:
        x = features.transpose(0, 3, 1, 2).reshape(len(features), -1, self.task.n_times)
        x = x * codec_state["scale"] + codec_state["offset"]
        return (np.maximum(x, 0) ** 2 if codec_state["rooted"] else x).astype(np.float32)

    def build_generator(self, compute: Compute) -> ConvGenerator:
        return ConvGenerator(self.spec, self.task.n_classes, compute)

    def build_critic(self, compute: Compute) -> ConvCritic:
        return ConvCritic(self.spec, self.task.n_classes, self.spec.critic_norm, compute)

    def build_encoder(self, latent_size: int, compute: Compute) -> ConvEncoder:
        return ConvEncoder(self.spec, self.task.n_classes, latent_size, compute)
