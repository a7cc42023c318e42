"""A diffusion model with few-step sampling.

Trials are noised as x_t = cos(t) x + sin(t) noise for t up to pi / 2, and the network predicts the velocity
dx_t / dt (Salimans and Ho 2022, Progressive distillation for fast sampling of diffusion models). On whitened trials
that velocity is small, so a few sampling steps suffice.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eegjax.core.options import Size
from eegjax.core.serialization import State
from eegjax.generative.method import Batch, Context, Task
from eegjax.generative.neural import NeuralMethod, sample_sharded_normal
from eegjax.generative.spectral.networks import BandDenoiser
from eegjax.generative.train_state import Hyper, apply_gradients, compute_learning_rate, create_train_state
from eegjax.training import Shard


def compute_noise_angle(progress: Array) -> Array:
    """Map `progress` in [0, 1] to t, with small steps at both ends, where very weak and very strong rhythms form."""
    return jnp.pi / 4 * (1 - jnp.cos(jnp.pi * progress))


def integrate_velocity(velocity: Callable[[Array, Array], Array], noise: Array, steps: Any) -> Array:
    """Integrate `velocity(x, t)` from t = pi / 2 to 0 by the midpoint rule."""

    def apply_midpoint_step(index: Array, x: Array) -> Array:
        start, stop = compute_noise_angle(1 - index / steps), compute_noise_angle(1 - (index + 1) / steps)
        halfway = x + (stop - start) / 2 * velocity(x, start)
        return x + (stop - start) * velocity(halfway, (start + stop) / 2)

    return jax.lax.fori_loop(0, steps, apply_midpoint_step, noise)


@dataclass(frozen=True)
class DiffusionStep:
    denoiser: BandDenoiser

    def init_state(self, key: Array, batch: Batch, context: Context) -> Any:
        variables = self.denoiser.init(key, batch["x"], jnp.ones(len(batch["y"])), batch["y"], context)
        return {"generator": create_train_state(variables["params"], averaged=True)}

    def __call__(self, state: Any, batch: Batch, key: Array, index: Array, hyper: Hyper, shard: Shard) -> Any:
        angle_key, noise_key = jax.random.split(key)
        x, y, size = shard.take(batch["x"]), shard.take(batch["y"]), len(batch["y"])
        # Stratified sampling of t over the batch reduces the gradient variance.
        t = shard.take(compute_noise_angle((jnp.arange(size) + jax.random.uniform(angle_key)) / size))
        noise = sample_sharded_normal(noise_key, x.shape[1:], batch, shard)
        cos, sin = (f(t).reshape(-1, 1, 1, 1, 1) for f in (jnp.cos, jnp.sin))

        def compute_loss(params: Any) -> Array:
            velocity: Any = self.denoiser.apply({"params": params}, cos * x + sin * noise, t, y, hyper["context"])
            return jnp.mean((velocity - (cos * noise - sin * x)) ** 2)

        loss, gradients = shard.mean(jax.value_and_grad(compute_loss)(state["generator"]["params"]))
        generator = apply_gradients(state["generator"], gradients, hyper, compute_learning_rate(hyper, index))
        return {"generator": generator}, {"loss": loss}


@dataclass(frozen=True)
class Diffusion(NeuralMethod):
    sampling_steps: Size = 8

    def build_model_step(self, task: Task) -> DiffusionStep:
        return DiffusionStep(BandDenoiser(self.build_architecture(task).bands))

    def sample_features(self, model: State, y: np.ndarray, task: Task, rng: np.random.Generator) -> Array:
        denoiser = self.build_model_step(task).denoiser
        noise = rng.standard_normal((len(y), *denoiser.bands.shape), np.float32)
        return _denoise_batch(denoiser, model["params"], noise, y, model["context"], self.sampling_steps)


@functools.partial(jax.jit, static_argnums=0)
def _denoise_batch(denoiser: BandDenoiser, params: Any, noise: Array, y: Array, context: Context, steps: Any) -> Any:
    def predict_velocity(x: Array, t: Array) -> Any:
        return denoiser.apply({"params": params}, x, jnp.full(len(x), t), y, context)

    return integrate_velocity(predict_velocity, noise, steps)
