"""Convolutional networks on whitened trials, restricted to the frequencies at which the classes differ.

An SSVEP is a thousandth of a raw trial's values, and a class may have eight trials, which a critic memorises before it
finds the spectral peak. The whitening and the frequencies are the same for all classes, so an untrained network
generates the same noise for each.
"""

from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, Int

from eegjax.core import random
from eegjax.core.serialization import State
from eegjax.generative.convolutional.architecture import ConvArchitecture
from eegjax.generative.convolutional.networks import ConvCritic, ConvEncoder, ConvGenerator, NormKind
from eegjax.generative.method import Context, GeneratorArchitecture, Task
from eegjax.generative.phase_locking import is_phase_locked
from eegjax.generative.whitening import Spectra, Whitener, sample_complex_noise, whiten_trials
from eegjax.models import Compute

type Coefficients = Float[Array, "trials channels 2 frequencies"]
"""The real and imaginary parts at the selected frequencies. For a median trial they are standard normal."""

BURST_HZ = 3.0
MAX_BAND_POWER = 1.5
LOCKING_ALPHA = 0.1
MIN_POWER_LIMIT = 0.1


def resample_task(task: Task, fmax: float) -> Task:
    """Return `task` resampled to twice `fmax`, which is the input of the networks."""
    n_bins = min(max(4, int(fmax * task.n_times / task.sfreq)), task.n_times // 2)
    return Task(task.n_channels, 2 * n_bins, task.sfreq * 2 * n_bins / task.n_times, task.n_classes)


@dataclass(frozen=True)
class FrequencySelective(GeneratorArchitecture):
    """The features are `Coefficients`, and the networks of `inner` operate in the time domain."""

    task: Task
    inner: ConvArchitecture
    n_selected: int
    noise: float

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.task.n_channels, 2, self.n_selected

    def encode(self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, State, Context]:
        n_times = self.inner.task.n_times
        whitener, spectra = whiten_trials(x, self.task.sfreq, rng)
        burst_bins = 1 + round(BURST_HZ * self.task.n_times / self.task.sfreq)
        spectra = _attenuate_bursts(spectra[..., : n_times // 2], burst_bins)
        contrast = _compute_class_contrast(spectra[..., 1:], y)
        selected = np.sort(1 + np.argsort(-contrast, kind="stable")[: self.n_selected])
        classes = [spectra[y == label] for label in range(self.task.n_classes)]
        masks = [np.maximum(is_phase_locked(trials), _has_locked_source(trials)) for trials in classes]
        means = np.array([trials.mean(axis=0) * mask for trials, mask in zip(classes, masks, strict=True)])
        max_power = max(np.mean(np.abs(trials[..., selected]) ** 2) / 2 for trials in classes)
        angles = 2 * np.pi * np.outer(selected, np.arange(n_times)) / n_times
        waves = np.array([np.cos(angles), -np.sin(angles)], np.float32)
        power_limit = np.float32(max(max_power - self.noise**2, MIN_POWER_LIMIT))
        context = {"waves": waves, "locked": _stack_real_imag(means[..., selected]), "ceiling": power_limit}
        return _stack_real_imag(spectra[..., selected]), {"whitener": whitener.to_state(), "passed": selected}, context

    def decode(self, features: np.ndarray, codec_state: State, rng: np.random.Generator) -> np.ndarray:
        spectra = sample_complex_noise(rng, (len(features), self.task.n_channels, self.task.n_times // 2 + 1))
        spectra[..., codec_state["passed"]] = features[:, :, 0] + 1j * features[:, :, 1]
        return Whitener(**codec_state["whitener"]).unwhiten_spectra(spectra)

    def augment_batch(self, key: jax.Array, x: Coefficients, y: jax.Array, context: Context) -> Coefficients:
        """Randomise the phase of the non-phase-locked part at each frequency, equally on all channels."""
        cycles = random.uniform(key, (len(x), 1, self.n_selected))
        cos, sin, mean = random.cos_2pi(cycles), random.sin_2pi(cycles), jnp.asarray(context["locked"])[y]
        real, imaginary = jnp.unstack(x - mean, axis=2)
        return mean + jnp.stack([cos * real - sin * imaginary, sin * real + cos * imaginary], axis=2)

    def build_generator(self, compute: Compute) -> nn.Module:
        return FilteredGenerator(self.inner.build_generator(compute), self.noise)

    def build_critic(self, compute: Compute) -> nn.Module:
        critic = self.inner.build_critic(compute)
        return TimeDomainAdapter(critic, critic.norm)

    def build_encoder(self, latent_size: int, compute: Compute) -> nn.Module:
        return TimeDomainAdapter(self.inner.build_encoder(latent_size, compute))


class FilteredGenerator(nn.Module):
    """The network output at the selected frequencies, plus white noise with standard deviation `noise`.

    A latent vector of 16 or 64 elements cannot encode the background activity of a trial as well as its class.
    """

    network: ConvGenerator
    noise: float

    def __call__(self, latent: Array, noise: Array | None, y: Array, context: Context) -> Coefficients:
        images = self.network(latent, None, y, context)
        signals = images.swapaxes(1, 2).reshape(len(images), images.shape[2], -1)
        selected = jnp.einsum("ntc,pft->ncpf", signals, context["waves"]) * np.sqrt(2 / signals.shape[1])
        # Limit the power to that of the strongest class: a critic that normalises its input barely detects gain drift.
        selected *= jax.lax.rsqrt(1 + jnp.mean(selected**2, axis=(1, 2, 3), keepdims=True) / context["ceiling"])
        return selected if noise is None else selected + self.noise * noise

    def compute_nll(self, x: Coefficients, latent: Array, y: Array, context: Context) -> Float[Array, " trials"]:
        """Return -log p under the added white noise, up to a constant."""
        return jnp.sum((x - self(latent, None, y, context)) ** 2, axis=(1, 2, 3)) / (2 * self.noise**2)


class TimeDomainAdapter(nn.Module):
    """Converts coefficients to time-domain signals of about unit variance for a critic or an encoder."""

    network: ConvCritic | ConvEncoder
    norm: NormKind | None = None
    """Overrides the `norm` of a critic."""

    @nn.compact
    def __call__(self, x: Coefficients, y: Array, context: Context) -> Any:
        signals = jnp.einsum("ncpf,pft->ntc", x, context["waves"]) / np.sqrt(x.shape[-1])
        n_rows, n_times, n_features = self.network.spec.shape
        network = self.network.clone(norm=self.norm, parent=self, name="critic") if self.norm else self.network
        return network(signals.reshape(-1, n_times, n_rows, n_features).swapaxes(1, 2), y, context)


def _stack_real_imag(spectra: Spectra) -> np.ndarray:
    return np.stack([spectra.real, spectra.imag], axis=2).astype(np.float32)


def _attenuate_bursts(spectra: Spectra, n_bins: int) -> Spectra:
    """Attenuate a trial where its mean power over channels and `n_bins` bins is high, as in an artifact."""
    level = scipy.ndimage.uniform_filter1d(np.mean(np.abs(spectra) ** 2, axis=1, keepdims=True) / 2, n_bins)
    return spectra / np.sqrt(np.maximum(level / MAX_BAND_POWER, 1))


def _has_locked_source(spectra: Spectra) -> Bool[np.ndarray, " frequencies"]:
    """Return whether the strongest source at each frequency has a constant phase over the trials of a class.

    Under the null hypothesis, the fraction of its power in its mean follows Beta(1, trials - 1). The test is lenient,
    because four trials give little statistical power and a false negative removes the class information.
    """
    weights = np.linalg.svd(spectra.transpose(2, 0, 1), full_matrices=False)[0][..., 0]
    fraction = np.abs(weights.sum(axis=1)) ** 2 / len(spectra)
    return np.maximum(1 - fraction, 0) ** (len(spectra) - 1) < LOCKING_ALPHA


def _compute_class_contrast(spectra: Spectra, y: Int[np.ndarray, " trials"]) -> Float[np.ndarray, " frequencies"]:
    """Compute the largest power excess of any class over the class mean, in any spatial direction."""
    classes = [spectra[y == label].transpose(2, 1, 0) for label in np.unique(y)]
    cross = np.array([trials @ trials.conj().swapaxes(1, 2) / trials.shape[-1] for trials in classes])
    excess = np.linalg.eigvalsh(cross - cross.mean(axis=0) * (len(classes) > 1))[..., -1].max(axis=0)
    return excess + scipy.ndimage.uniform_filter1d(excess, 3)
