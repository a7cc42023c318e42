"""The generators of Kabra, Truong and Chang, "Improving motor imagery classification using generative models and
artificial EEG signals": three GANs for wavelet images that share their networks, and a VAE for raw trials.

The paper specifies the layer types and the losses. The sizes and settings are ours, as docs/generators.md explains.
"""

from eegjax.generative.convolutional.architecture import register_architecture
from eegjax.generative.convolutional.networks import ConvLayer, ConvSpec
from eegjax.generative.gan import Gan
from eegjax.generative.vae import Vae


@register_architecture("wavelet")
def build_wavelet_spec(n_channels: int, n_freqs: int, n_times: int) -> ConvSpec:
    """Return the GAN networks, for images of frequency by time with one feature map for each EEG channel."""
    return ConvSpec(
        shape=(n_freqs, n_times, n_channels),
        # Generator: a dense layer, then twice layer norm, leaky ReLU and a transposed convolution.
        dense_features=32,
        generator_layers=tuple(ConvLayer(features, kernel=(4, 8), strides=(2, 4)) for features in (16, n_channels)),
        generator_norm="layer",
        # Critic: twice convolution, batch norm and leaky ReLU, then the output layer.
        critic_layers=tuple(ConvLayer(features, kernel=(4, 8), strides=(2, 4)) for features in (16, 32)),
        critic_norm="batch",
    )


@register_architecture("temporal_spatial")
def build_temporal_spatial_spec(n_channels: int, n_freqs: int, n_times: int) -> ConvSpec:
    """Return the VAE networks, which have leaky ReLU activations and no normalization."""
    return ConvSpec(
        shape=(n_channels, n_times, 1),
        # Decoder: a dense layer, then a spatial and a temporal transposed convolution.
        dense_features=16,
        generator_layers=(
            ConvLayer(8, kernel=(n_channels, 4), strides=(1, 2)),
            ConvLayer(1, kernel=(1, 24), strides=(1, 4)),
        ),
        generator_norm="none",
        # Encoder: a temporal and a spatial convolution, then a dense layer for the mean and log variance.
        critic_layers=(
            ConvLayer(8, kernel=(1, 24), strides=(1, 4)),
            ConvLayer(16, kernel=(n_channels, 4), strides=(1, 2)),
        ),
        critic_norm="none",
    )


DCGAN = Gan(
    architecture="wavelet", latent=100, n_freqs=20, per_class=True, focus=0,
    # The critic D minimises -log D(x) - log(1 - D(G(z))), and the generator G minimises -log D(G(z)).
    loss="logistic", constraint="none", instance_noise=0.0, shrinkage=0.0,
    learning_rate=2e-4, beta1=0.5, beta2=0.999, annealing=0.9, critic_rate=1.0, gain=5.0, critic_gain=5.0,
    steps=500, batch_size=8, critic_steps=1, averaging=0.98,
)  # fmt: skip

WGAN = Gan(
    architecture="wavelet", latent=100, n_freqs=20, per_class=True, focus=0,
    # D minimises D(G(z)) - D(x), with its weights clipped to ±0.01. G minimises -D(G(z)).
    loss="wasserstein", constraint="clip", clip=0.01, instance_noise=0.0, shrinkage=0.0,
    learning_rate=5e-5, beta1=0.0, beta2=0.999, annealing=0.9, critic_rate=1.0, gain=40.0, critic_gain=1.0,
    steps=150, batch_size=4, critic_steps=5, averaging=0.98,
)  # fmt: skip

WGAN_GP = Gan(
    architecture="wavelet", latent=100, n_freqs=20, per_class=True, focus=0,
    # D minimises D(G(z)) - D(x) + 10 (|grad D| - 1)^2, with layer norm instead of batch norm. G minimises -D(G(z)).
    loss="wasserstein", constraint="penalty", penalty=10.0, instance_noise=0.0, shrinkage=0.0,
    learning_rate=1e-4, beta1=0.0, beta2=0.999, annealing=0.9, critic_rate=1.0, gain=20.0, critic_gain=10.0,
    steps=150, batch_size=4, critic_steps=5, averaging=0.98,
)  # fmt: skip

VAE = Vae(
    architecture="temporal_spatial", latent=64, per_class=True, focus=48, fmax=32.0, noise=0.6,
    # The encoder and the decoder minimise -log p(x | z) + KL(q(z | x) || p(z)).
    kl_weight=1.0, kl_warmup=0.5, fitted_prior=True, shrinkage=0.0,
    learning_rate=1e-3, beta1=0.9, beta2=0.999, annealing=0.9, gain=1.0, critic_gain=1.0,
    steps=600, batch_size=8, averaging=0.98,
)  # fmt: skip
