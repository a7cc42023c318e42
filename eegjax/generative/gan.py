"""GAN training: the logistic loss, and the Wasserstein loss with weight clipping or a gradient penalty."""

from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
from flax.traverse_util import path_aware_map
from jaxtyping import Array

from eegjax.core import random
from eegjax.core.options import BelowOne, NonNegative, Positive, Proportion, Size
from eegjax.generative.losses import GanLoss, critic_loss, generator_loss, gradient_penalty
from eegjax.generative.method import Batch, Context, GeneratorArchitecture, Steps, Task
from eegjax.generative.neural import LatentModel, init_generator, sample_sharded_normal
from eegjax.generative.train_state import Hyper, TrainState, apply_gradients, compute_learning_rate, create_train_state
from eegjax.models import Compute
from eegjax.training import Shard

type Constraint = Literal["none", "clip", "penalty"]


@dataclass(frozen=True)
class CriticTrainer:
    architecture: GeneratorArchitecture
    loss: GanLoss
    constraint: Constraint

    def init_state(self, key: Array, batch: Batch, context: Context) -> TrainState:
        return create_train_state(self._build_critic(Compute()).init(key, batch["x"], batch["y"], context)["params"])

    def _build_critic(self, compute: Compute) -> Any:
        module = self.architecture.build_critic(compute)
        # Batch norm couples the scores of a batch, but the penalty needs the gradient of each trial's score alone.
        if self.constraint == "penalty" and getattr(module, "norm", None) == "batch":
            return module.clone(norm="layer")
        return module

    def apply(self, params: Any, x: Array, y: Array, hyper: Hyper, shard: Shard) -> Any:
        return self._build_critic(shard.compute).apply({"params": params}, x, y, hyper["context"])

    def apply_jointly(self, params: Any, real: Array, fake: Array, y: Array, hyper: Hyper, shard: Shard) -> Any:
        """Return `(scores, hidden)` for `real` and for `fake`, from one concatenated batch."""
        # Separate batch statistics would equalise their power in every filter, and EEG classes differ in power.
        outputs = self.apply(params, jnp.concatenate([real, fake]), jnp.tile(y, 2), hyper, shard)
        return [output[: len(y)] for output in outputs], [output[len(y) :] for output in outputs]

    def apply_to_pair(self, params: Any, real: Array, fake: Array, y: Array, hyper: Hyper, shard: Shard) -> Any:
        """Return the result of `apply_jointly`. Without batch norm, use two calls, so that XLA drops an unused one."""
        if getattr(self._build_critic(shard.compute), "norm", None) == "batch":
            return self.apply_jointly(params, real, fake, y, hyper, shard)
        return self.apply(params, real, y, hyper, shard), self.apply(params, fake, y, hyper, shard)

    def update_state(
        self, critic: TrainState, real: Array, fake: Array, y: Array, key: Array, hyper: Hyper, shard: Shard
    ) -> tuple[TrainState, dict[str, Array]]:
        def compute_loss(params: Any) -> tuple[Array, dict[str, Array]]:
            (real_scores, _), (fake_scores, _) = self.apply_jointly(params, real, fake, y, hyper, shard)
            loss = critic_loss(self.loss, real_scores, fake_scores)
            if self.constraint != "penalty":
                return loss, {"critic_loss": loss}
            mix = shard.take(jax.random.uniform(key, (len(y) * shard.count,)))
            penalty = gradient_penalty(lambda x: self.apply(params, x, y, hyper, shard)[0].sum(axis=1), real, fake, mix)
            n_patches = real_scores.shape[1]
            return loss * n_patches + hyper["penalty"] * penalty, {"critic_loss": loss, "gradient_penalty": penalty}

        gradients, metrics = shard.mean(jax.grad(compute_loss, has_aux=True)(critic["params"]))
        critic = apply_gradients(critic, gradients, hyper, hyper["learning_rate"] * hyper["critic_rate"])

        def constrain_weight(path: tuple[Any, ...], weight: Array) -> Array:
            # With weight decay the readout tracks the generator's current errors. Without it, training oscillates.
            if any(name.endswith("readout") for name in path):
                weight = weight * (1 - hyper["forgetting"])
            return jnp.clip(weight, -hyper["clip"], hyper["clip"]) if self.constraint == "clip" else weight

        return critic | {"params": path_aware_map(constrain_weight, critic["params"])}, metrics


@dataclass(frozen=True)
class GanStep:
    """Updates the critic on every batch, and the generator on the batches that `is_generator_step` selects."""

    critic_trainer: CriticTrainer
    latent_size: int
    has_schedule: bool
    has_instance_noise: bool

    def init_state(self, key: Array, batch: Batch, context: Context) -> Any:
        (generator_key, critic_key), architecture = jax.random.split(key), self.critic_trainer.architecture
        generator = init_generator(architecture, self.latent_size, generator_key, batch["y"], context)
        critic = self.critic_trainer.init_state(critic_key, batch, context)
        return {"generator": generator, "critic": critic, "generator_loss": jnp.zeros((), jnp.float32)}

    def __call__(self, state: Any, batch: Batch, key: Array, index: Array, hyper: Hyper, shard: Shard) -> Any:
        trainer, architecture, context = self.critic_trainer, self.critic_trainer.architecture, hyper["context"]
        latent_key, noise_key, critic_key = jax.random.split(key, 3)
        real = architecture.augment_batch(random.derive_key(key, 0), batch["x"], batch["y"], context)
        real, y = shard.take(real), shard.take(batch["y"])
        latent = sample_sharded_normal(latent_key, (self.latent_size,), batch, shard)
        noise = sample_sharded_normal(noise_key, architecture.noise_shape, batch, shard)

        def generate_batch(params: Any) -> Any:
            return architecture.build_generator(shard.compute).apply({"params": params}, latent, noise, y, context)

        # One forward pass of the generator serves both updates.
        fake, backpropagate = jax.vjp(generate_batch, state["generator"]["params"])
        if self.has_instance_noise:
            # Few trials span only a subspace, by which the critic could identify them for any generator.
            offsets = hyper["instance_noise"] * random.normal(random.derive_key(key, 1), (2, *batch["x"].shape))
            real, fake = real + shard.take(offsets[0]), fake + shard.take(offsets[1])
        critic, metrics = trainer.update_state(state["critic"], real, fake, y, critic_key, hyper, shard)

        def compute_loss(x: Array) -> Array:
            return generator_loss(trainer.loss, trainer.apply_to_pair(critic["params"], real, x, y, hyper, shard)[1][0])

        def update_generator() -> tuple[TrainState, Array]:
            loss, output_gradient = jax.value_and_grad(compute_loss)(fake)
            gradients, loss = shard.mean((backpropagate(output_gradient)[0], loss))
            return apply_gradients(state["generator"], gradients, hyper, compute_learning_rate(hyper, index)), loss

        if self.has_schedule:
            unchanged = state["generator"], state["generator_loss"]
            generator, loss = jax.lax.cond(is_generator_step(index, hyper), update_generator, lambda: unchanged)
        else:
            generator, loss = update_generator()
        return {"generator": generator, "critic": critic, "generator_loss": loss}, metrics | {"generator_loss": loss}


def is_generator_step(index: Array, hyper: Hyper) -> Array:
    """Return whether the generator is updated after the critic update with the zero-based `index`."""
    warmup, early, late = (jnp.int32(hyper[name]) for name in ("warmup_steps", "warmup_critic_steps", "critic_steps"))
    count = index + 1
    return jnp.where(count <= warmup * early, count % early, (count - warmup * early) % late) == 0


@dataclass(frozen=True)
class Gan(LatentModel):
    """The options of a GAN. `steps` counts generator updates, each of which follows `critic_steps` critic updates."""

    beta1: BelowOne = 0.5
    loss: GanLoss = "logistic"
    constraint: Constraint = "none"
    penalty: NonNegative = 10.0
    clip: Positive = 0.5
    critic_rate: Positive = 2.0
    forgetting: Proportion = 0.1
    instance_noise: NonNegative = 0.0
    critic_steps: Size = 1
    warmup_steps: Steps = 0
    warmup_critic_steps: Size = 25

    @property
    def total_steps(self) -> int:
        warmup = min(self.warmup_steps, self.steps)
        return warmup * self.warmup_critic_steps + (self.steps - warmup) * self.critic_steps

    def build_model_step(self, task: Task) -> GanStep:
        critic_trainer = CriticTrainer(self.build_architecture(task), self.loss, self.constraint)
        has_schedule = self.critic_steps > 1 or self.warmup_steps > 0
        return GanStep(critic_trainer, self.latent, has_schedule, has_instance_noise=self.instance_noise > 0)
