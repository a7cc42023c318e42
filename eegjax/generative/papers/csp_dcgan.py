"""The DCGAN of Khoyani et al., "Motor imagery brain activity recognition through data augmentation using DC-GANs and
Mu-Sigma", for CSP components. The paper specifies no layer or setting: all are ours, as docs/generators.md explains.
"""

from eegjax.generative.convolutional.architecture import register_architecture
from eegjax.generative.convolutional.networks import ConvLayer, ConvSpec
from eegjax.generative.gan import Gan


@register_architecture("dcgan")
def build_dcgan_spec(n_channels: int, n_freqs: int, n_times: int) -> ConvSpec:
    return ConvSpec(
        shape=(1, n_times, n_channels),
        # Generator: a dense layer, then three times layer norm, leaky ReLU and a transposed convolution.
        dense_features=64,
        generator_layers=tuple(ConvLayer(features, kernel=(1, 8), strides=(1, 2)) for features in (32, 16, n_channels)),
        generator_norm="layer",
        # Critic: three times convolution, batch norm and leaky ReLU, then the output layer.
        critic_layers=tuple(ConvLayer(features, kernel=(1, 8), strides=(1, 2)) for features in (16, 32, 64)),
        critic_norm="batch",
    )


DCGAN = Gan(
    architecture="dcgan", latent=100, per_class=True, focus=48, fmax=32.0, noise=0.6,
    # The critic D minimises -log D(x) - log(1 - D(G(z))), and the generator G minimises -log D(G(z)).
    loss="logistic", constraint="none", instance_noise=0.0, shrinkage=0.0,
    learning_rate=2e-4, beta1=0.5, beta2=0.999, annealing=0.9, critic_rate=1.0, gain=3.0, critic_gain=3.0,
    steps=1000, batch_size=8, critic_steps=1, averaging=0.98,
)  # fmt: skip
