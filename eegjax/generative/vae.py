"""Training of a variational autoencoder, optionally with a critic (VAE-GAN)."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eegjax.core import random
from eegjax.core.options import NonNegative, Positive, Proportion
from eegjax.core.serialization import State
from eegjax.generative.gan import CriticTrainer
from eegjax.generative.losses import generator_loss, kl_from_standard_normal
from eegjax.generative.method import Batch, Context, GeneratorArchitecture, Steps, Task
from eegjax.generative.neural import LatentModel, init_generator, sample_sharded_normal
from eegjax.generative.train_state import Hyper, apply_gradients, compute_learning_rate, create_train_state
from eegjax.models import Compute
from eegjax.training import Shard


@dataclass(frozen=True)
class VaeStep:
    """Minimises -log p(x | z) + KL(q(z | x) || p(z)), divided by the number of values in a trial.

    With a critic it is a VAE-GAN (Larsen et al. 2016, Autoencoding beyond pixels using a learned similarity metric),
    which adds a reconstruction loss in the critic's hidden layer, and a GAN loss on reconstructions and prior samples.
    """

    architecture: GeneratorArchitecture
    latent_size: int
    n_classes: int
    critic_trainer: CriticTrainer | None = None

    def init_state(self, key: Array, batch: Batch, context: Context) -> Any:
        generator_key, encoder_key, critic_key = jax.random.split(key, 3)
        encoder = self.architecture.build_encoder(self.latent_size, Compute())
        state: State = {
            "generator": init_generator(self.architecture, self.latent_size, generator_key, batch["y"], context),
            "encoder": create_train_state(encoder.init(encoder_key, batch["x"], batch["y"], context)["params"]),
            "statistics": jnp.zeros((self.n_classes, self.latent_size + 1, self.latent_size + 1)),
        }
        if self.critic_trainer is not None:
            state["critic"] = self.critic_trainer.init_state(critic_key, batch, context)
        return state

    def __call__(self, state: Any, batch: Batch, key: Array, index: Array, hyper: Hyper, shard: Shard) -> Any:
        latent_key, noise_key, critic_key = jax.random.split(key, 3)
        x = self.architecture.augment_batch(random.derive_key(key, 0), batch["x"], batch["y"], hyper["context"])
        x, y, context = shard.take(x), shard.take(batch["y"]), hyper["context"]
        encoder: Any = self.architecture.build_encoder(self.latent_size, shard.compute)
        decoder: Any = self.architecture.build_generator(shard.compute)
        unit_normal = sample_sharded_normal(latent_key, (self.latent_size,), batch, shard)
        kl_weight = hyper["kl_weight"] * jnp.minimum(1, (index + 1) / (hyper["kl_warmup"] * hyper["total_steps"] + 1))

        def compute_loss(params: Any) -> tuple[Array, Any]:
            mean, log_variance = encoder.apply({"params": params["encoder"]}, x, y, context)
            latent = mean + jnp.exp(log_variance / 2) * unit_normal
            nll = decoder.apply({"params": params["generator"]}, x, latent, y, context, method="compute_nll")
            metrics = {"reconstruction": nll.mean() / x[0].size}
            metrics["kl"] = kl_from_standard_normal(mean, log_variance).mean()
            loss = metrics["reconstruction"] + kl_weight * metrics["kl"] / x[0].size
            if self.critic_trainer is None:
                return loss, (metrics, latent, None)
            # Even rows are reconstructions, and odd rows are sampled from the prior.
            is_reconstruction = shard.take(jnp.arange(len(batch["y"])) % 2 == 0)[:, None]
            noise = sample_sharded_normal(noise_key, self.architecture.noise_shape, batch, shard)
            mixed = jnp.where(is_reconstruction, latent, unit_normal)
            fake = decoder.apply({"params": params["generator"]}, mixed, noise, y, context)
            outputs = self.critic_trainer.apply_to_pair(state["critic"]["params"], x, fake, y, hyper, shard)
            (_, real_hidden), (scores, hidden) = outputs
            metrics["generator_loss"] = generator_loss("logistic", scores)
            metrics["similarity"] = 2 * jnp.mean(is_reconstruction * (hidden - real_hidden) ** 2)
            loss += hyper["adversarial_weight"] * metrics["generator_loss"]
            return loss + hyper["similarity_weight"] * metrics["similarity"], (metrics, latent, fake)

        names = ("encoder", "generator")
        params = {name: state[name]["params"] for name in names}
        gradients, (metrics, latent, fake) = jax.grad(compute_loss, has_aux=True)(params)
        moments = _compute_class_moments(latent, y, self.n_classes)
        gradients, metrics, moments = shard.mean((gradients, metrics, moments))
        updated: dict[str, Any] = {"statistics": hyper["averaging"] * state["statistics"] + moments}
        rate = compute_learning_rate(hyper, index)
        updated |= {name: apply_gradients(state[name], gradients[name], hyper, rate) for name in names}
        if self.critic_trainer is None:
            return updated, metrics
        critic, critic_metrics = self.critic_trainer.update_state(state["critic"], x, fake, y, critic_key, hyper, shard)
        return updated | {"critic": critic}, metrics | critic_metrics


def _compute_class_moments(latent: Array, y: Array, n_classes: int) -> Array:
    """Average the outer products of (1, z) by class. They contain its proportion, mean and second moment."""
    extended = jnp.pad(latent, ((0, 0), (1, 0)), constant_values=1)
    return jnp.einsum("nk,ni,nj->kij", jax.nn.one_hot(y, n_classes), extended, extended) / len(y)


@dataclass(frozen=True)
class Vae(LatentModel):
    steps: Steps = 200
    kl_weight: NonNegative = 4.0
    kl_warmup: Proportion = 0.2
    fitted_prior: bool = True

    def build_model_step(self, task: Task) -> VaeStep:
        return VaeStep(self.build_architecture(task), self.latent, task.n_classes)

    def sample_latent(self, model: State, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """With `fitted_prior`, sample from a Gaussian with the mean code of each class and the pooled covariance.

        Tens of trials do not cover the prior, and their codes depend on the class. A sample from the prior could
        therefore lie in the latent region of another class.
        """
        unit_normal, moments = super().sample_latent(model, y, rng), model["statistics"].astype(np.float64)
        priors = moments[:, 0, 0]
        if not self.fitted_prior or not priors.any():
            return unit_normal
        means = moments[:, 0, 1:] / np.maximum(priors, 1e-30)[:, None]
        values, vectors = np.linalg.eigh((moments[:, 1:, 1:].sum(axis=0) - priors * means.T @ means) / priors.sum())
        return (means[y] + unit_normal @ (vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)).astype(np.float32)


@dataclass(frozen=True)
class VaeGan(Vae):
    adversarial_weight: NonNegative = 0.5
    similarity_weight: NonNegative = 0.05
    critic_rate: Positive = 2.0
    forgetting: Proportion = 0.1

    def build_model_step(self, task: Task) -> VaeStep:
        architecture = self.build_architecture(task)
        return VaeStep(architecture, self.latent, task.n_classes, CriticTrainer(architecture, "logistic", "none"))
