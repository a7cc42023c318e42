"""The DCGAN, WGAN-GP and VAE of Nik Aznan et al. 2019, "Simulating brain signals", for SSVEP trials.

The paper and its code specify the layers, latent sizes, losses, Adam settings and critic schedule. The other settings
are ours, and docs/generators.md explains them. The critic's dense layer has 64 units here and 600 in the paper.
"""

from eegjax.generative.convolutional.architecture import register_architecture
from eegjax.generative.convolutional.networks import ConvLayer, ConvSpec
from eegjax.generative.gan import Gan
from eegjax.generative.vae import Vae


@register_architecture("ssvep")
def build_ssvep_spec(n_channels: int, n_freqs: int, n_times: int) -> ConvSpec:
    """Return the 1-D networks. For 1500 samples, the generator's dense layer outputs 16 features by 40 samples."""
    return ConvSpec(
        shape=(1, n_times, n_channels),
        # Generator: a dense layer, then three times leaky ReLU and a transposed convolution.
        dense_features=16,
        generator_layers=(
            ConvLayer(16, kernel=(1, 22), strides=(1, 4)),
            ConvLayer(16, kernel=(1, 18), strides=(1, 2)),
            ConvLayer(n_channels, kernel=(1, 16), strides=(1, 4)),
        ),
        generator_norm="none",
        # Critic: convolution, batch norm, leaky ReLU, max pooling, a hidden dense layer and the output layer.
        # The VAE's encoder is the same without the hidden dense layer.
        critic_layers=(ConvLayer(16, kernel=(1, 10), strides=(1, 2)),),
        critic_norm="batch",
        max_pool=True,
        has_hidden_layer=True,
    )


DCGAN = Gan(
    architecture="ssvep", latent=64, critic_units=64, per_class=True, focus=40, fmax=48.0, noise=0.9,
    # The critic D minimises -log D(x) - log(1 - D(G(z))), and the generator G minimises -log D(G(z)).
    loss="logistic", constraint="none", instance_noise=1.5, shrinkage=0.0,
    learning_rate=1e-4, beta1=0.5, beta2=0.999, annealing=1.0, critic_rate=1.0, gain=30.0, critic_gain=60.0,
    steps=1400, batch_size=8, critic_steps=1, averaging=0.99,
)  # fmt: skip

WGAN_GP = Gan(
    architecture="ssvep", latent=64, critic_units=64, per_class=True, focus=40, fmax=48.0, noise=0.9,
    # D minimises D(G(z)) - D(x) + 10 (|grad D| - 1)^2, with layer norm instead of batch norm. G minimises -D(G(z)).
    loss="wasserstein", constraint="penalty", penalty=10.0, instance_noise=0.7, shrinkage=0.0,
    learning_rate=1e-4, beta1=0.1, beta2=0.999, annealing=0.9, critic_rate=1.0, gain=60.0, critic_gain=30.0,
    steps=250, batch_size=4, warmup_steps=100, warmup_critic_steps=25, critic_steps=5, averaging=0.97,
)  # fmt: skip

VAE = Vae(
    # The encoder's pooling discards the phase at half of `fmax`, which must therefore exceed the stimulus frequencies.
    architecture="ssvep", latent=16, critic_units=64, per_class=True, focus=40, fmax=96.0, noise=0.9,
    # The encoder and the decoder minimise -log p(x | z) + KL(q(z | x) || p(z)).
    kl_weight=1.0, kl_warmup=0.5, fitted_prior=True, shrinkage=0.0,
    learning_rate=1e-4, beta1=0.1, beta2=0.999, annealing=0.9, gain=17.0, critic_gain=17.0,
    steps=900, batch_size=8, averaging=0.99,
)  # fmt: skip
