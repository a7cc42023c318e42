"""Networks for oscillatory signals. They learn the power over channels, time and bands; phase comes from noise."""

import math

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from eegjax.generative.method import Context
from eegjax.generative.spectral import bands as band_ops
from eegjax.generative.spectral.bands import Bands, Coefficients, Filters

type Labels = Int[Array, " trials"]

HIDDEN_UNITS = 32
MAX_LOG_GAIN = 6.0


class Layer(nn.Module):
    """A dense layer with weights of order 1, so that it can share a learning rate with the gain tables."""

    features: int
    gain: float = 1.0
    zero_init: bool = False

    @nn.compact
    def __call__(self, x: Float[Array, "trials ..."]) -> Float[Array, "trials features"]:
        x = x.reshape(len(x), -1)
        init = nn.initializers.zeros if self.zero_init else nn.initializers.normal(1.0)
        kernel = self.param("kernel", init, (x.shape[1], self.features))
        return x @ kernel * (self.gain / math.sqrt(x.shape[1]))


class ClassTable(nn.Module):
    """A learned array for each class."""

    n_classes: int
    shape: tuple[int, ...]

    @nn.compact
    def __call__(self, y: Labels) -> Array:
        table = self.param("table", nn.initializers.zeros, (self.n_classes, math.prod(self.shape)))
        # Use a matrix product, because the gradient of indexing is a slow scatter.
        return (jax.nn.one_hot(y, self.n_classes) @ table).reshape(len(y), *self.shape)


class SpatialFilters(nn.Module):
    """Complex orthonormal filters for each band. Their phases are the lags between channels."""

    @nn.compact
    def __call__(self, context: Context) -> Filters:
        axes = context["axes"]
        offset = self.param("turn", nn.initializers.zeros, axes.shape)
        return band_ops.orthonormalize_filters(axes + offset / math.sqrt(axes.shape[2]))


class Gains(nn.Module):
    """Maps a class and a trial code to the log gains of the sources and channels, and the phase-locked mean."""

    bands: Bands

    @nn.compact
    def __call__(self, code: Float[Array, "trials code"], y: Labels, context: Context) -> tuple[Array, Array, Array]:
        bands, n_classes = self.bands, self.bands.task.n_classes
        per_band, per_bin = (bands.n_bands, 1, bands.n_sources), (bands.n_bands, bands.n_bins, bands.n_sources)
        hidden = nn.gelu(Layer(HIDDEN_UNITS)(code) + ClassTable(n_classes, (HIDDEN_UNITS,))(y))
        hidden = jnp.concatenate([code, hidden], axis=1)

        def project_code(shape: tuple[int, ...], gain: float) -> Array:
            return Layer(math.prod(shape), gain, zero_init=True)(hidden).reshape(-1, *shape)

        class_gains = ClassTable(n_classes, per_band, name="class_bands")(y)
        # A single bin may have a peak but no notch: few trials give chance notches, which would occupy the filters.
        class_bins = ClassTable(n_classes, per_bin, name="class_bins")(y)
        class_gains += (nn.softplus(3 * class_bins - 2) - nn.softplus(-2.0)) / 2
        sources = self.param("bands", nn.initializers.zeros, per_band) + project_code(per_band, 0.04)
        class_scale = 1 + project_code((1, 1, 1), 0.1)
        sources += self.param("bins", nn.initializers.zeros, per_bin) / 2 + class_scale * class_gains

        knots, _, n_channels = bands.coarse_shape
        envelope = self.param("envelope", nn.initializers.zeros, bands.coarse_shape) / 2
        envelope += ClassTable(n_classes, bands.coarse_shape, name="class_envelope")(y) / 2
        detail = project_code(bands.coarse_shape, 0.15)
        envelope += detail + project_code((knots, 1, 1), 0.3) + project_code((1, 1, n_channels), 0.3)

        locked = context["locked"][y]
        evoked = 2 * locked * ClassTable(n_classes, bands.shape, name="evoked")(y)
        return _clip_log_gain(sources), bands.interpolate_map(_clip_log_gain(envelope)), evoked


def _clip_log_gain(log_gain: Array) -> Array:
    return jnp.where(jnp.abs(log_gain) < MAX_LOG_GAIN, log_gain, jnp.sign(log_gain) * MAX_LOG_GAIN)


class NoiseShaper(nn.Module):
    """x = m + (I + U (exp(g) - 1) U*) F exp(d) noise, in each band.

    d is the log gain of each channel over time, F is the DFT, U is the matrix of spatial filters, g is the
    log gain of their sources at each frequency, and m is the phase-locked response. d and g depend on the class
    and the latent vector. At initialization it is the identity.
    """

    bands: Bands

    def setup(self) -> None:
        self.gains, self.filters = Gains(self.bands), SpatialFilters()

    def __call__(self, latent: Array, noise: Coefficients, y: Labels, context: Context) -> Coefficients:
        sources, envelope, evoked = self.gains(latent, y, context)
        x = self.bands.to_frequency(noise * jnp.exp(envelope)[..., None, :])
        return evoked + x + _scale_sources(x, jnp.exp(sources) - 1, self.filters(context))

    def compute_nll(self, x: Coefficients, latent: Array, y: Labels, context: Context) -> Float[Array, " trials"]:
        """Return -log p(x | latent, class), up to a constant.

        This Whittle likelihood depends on power and not on phase, so rhythms do not average out as under a squared
        error.
        """
        sources, envelope, evoked = self.gains(latent, y, context)
        x = x - evoked
        x = self.bands.to_time(x + _scale_sources(x, jnp.exp(-sources) - 1, self.filters(context)))
        axes = (1, 2, 3)
        normalized_power = band_ops.compute_power(x) * jnp.exp(-2 * envelope)
        return jnp.sum(normalized_power + 2 * envelope, axes) + 2 * jnp.sum(sources, axes)


def _scale_sources(x: Coefficients, weights: Array, filters: Filters) -> Coefficients:
    return band_ops.to_channels(band_ops.to_sources(x, filters) * weights[..., None, :], filters)


class BandCritic(nn.Module):
    """Scores each narrow band, each broad band and the entire trial separately, from spatially filtered log powers.

    A single score would immediately separate tens of real trials from synthetic ones, and give no useful gradient.
    """

    bands: Bands

    @nn.compact
    def __call__(self, x: Coefficients, y: Labels, context: Context) -> tuple[Float[Array, "trials patches"], Array]:
        n_classes = self.bands.task.n_classes

        def apply_readout(name: str, features: Array) -> Array:
            """Return one score for each index along axis 1 of `features`."""
            shape, axes = features.shape[1:], tuple(range(2, features.ndim))
            weights = self.param(f"{name}_readout", nn.initializers.zeros, shape)
            weights += ClassTable(n_classes, shape, name=f"{name}_class_readout")(y)
            return jnp.sum(weights * features, axes) / math.sqrt(math.prod(shape[1:]))

        source_power = band_ops.compute_power(band_ops.to_sources(x, SpatialFilters()(context)))
        band_power = band_ops.to_log_power(source_power.mean(axis=2))
        coarse = self.bands.compute_coarse_log_power(x)
        narrow = apply_readout("bands", _append_magnitude(band_power))
        narrow += apply_readout("bins", band_ops.to_log_power(source_power, 1.0))
        narrow += apply_readout("evoked", x * context["locked"][y])
        summary = _summarize_map(coarse)
        hidden = nn.leaky_relu(Layer(HIDDEN_UNITS)(summary) + ClassTable(n_classes, (HIDDEN_UNITS,))(y), 0.2)
        trial_score = apply_readout("whole", jnp.concatenate([hidden, _append_magnitude(summary)], axis=1)[:, None])
        scores = jnp.concatenate([narrow, apply_readout("coarse", _append_magnitude(coarse)), trial_score], axis=1)
        scores += ClassTable(n_classes, scores.shape[1:], name="offsets")(y)
        return scores, jnp.concatenate([band_power.reshape(len(x), -1), hidden], axis=1)


def _summarize_map(coarse: Array) -> Array:
    return jnp.concatenate([coarse.mean(axis=(1, 2)), coarse.mean(axis=(2, 3))], axis=1)


def _append_magnitude(features: Array) -> Array:
    """Append the smoothed magnitude of each feature, so that a linear readout can measure their variance."""
    return jnp.concatenate([features, jnp.sqrt(1 + features**2) - 1], axis=-1)


class BandEncoder(nn.Module):
    """Infers the latent vector from a trial's coarse log powers."""

    bands: Bands
    latent_size: int

    @nn.compact
    def __call__(self, x: Coefficients, y: Labels, context: Context) -> tuple[Array, Array]:
        coarse = self.bands.compute_coarse_log_power(x)
        hidden = nn.gelu(Layer(HIDDEN_UNITS)(coarse) + ClassTable(self.bands.task.n_classes, (HIDDEN_UNITS,))(y))
        return Layer(self.latent_size)(hidden), Layer(self.latent_size, zero_init=True)(hidden) - 2


class BandDenoiser(nn.Module):
    """Predicts the velocity of x_t = cos(t) x + sin(t) noise, by Wiener filters whose gains depend on x_t."""

    bands: Bands

    @nn.compact
    def __call__(self, x: Coefficients, t: Float[Array, " trials"], y: Labels, context: Context) -> Coefficients:
        time_embedding = jnp.cos(t[:, None] * jnp.arange(0, 8, 2))
        summary = _summarize_map(self.bands.compute_coarse_log_power(x))
        code = jnp.concatenate([time_embedding, Layer(HIDDEN_UNITS // 2)(summary)], axis=1)
        sources, envelope, evoked = Gains(self.bands)(code, y, context)
        cos, sin = (f(t)[:, None, None, None] for f in (jnp.cos, jnp.sin))

        def compute_velocity_gain(log_gain: Array) -> Array:
            """Return velocity / x, which is exact for a Gaussian with standard deviation `exp(log_gain)`."""
            variance = jnp.exp(2 * log_gain)
            return cos * sin * (1 - variance) / (cos**2 * variance + sin**2)

        x = x - cos[..., None] * evoked
        channel_term = self.bands.to_frequency(self.bands.to_time(x) * compute_velocity_gain(envelope)[..., None, :])
        source_term = _scale_sources(x, compute_velocity_gain(sources), SpatialFilters()(context))
        return channel_term + source_term - sin[..., None] * evoked
