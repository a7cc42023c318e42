"""Counter-based pseudorandom numbers and keys. They are not cryptographically secure.

On a CPU, `jax.random` and `jnp.sin` run scalar loops that cost more than an augmentation does, and each call site
compiles to a loop of its own. These forms fuse with their consumer and vectorise.

There are two hashes: `_mix_bits` for augmentations, and `_finalize_murmur3` for initial weights and dropout.
Either would serve both, but seeded results and the samples of saved generators depend on each.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

type Shape = tuple[int, ...]


def _mix_bits(word: Array) -> Array:
    """Apply a bijection of 32-bit words in which each input bit flips about half of the output bits."""
    word = (word ^ (word >> 16)) * np.uint32(0x21F0AAAD)
    word = (word ^ (word >> 15)) * np.uint32(0x735A2D97)
    return word ^ (word >> 15)


@jax.jit
def derive_key(key: PRNGKeyArray, index: ArrayLike) -> PRNGKeyArray:
    """Derive an independent key for each `index`, as `jax.random.fold_in` does."""
    salt = _mix_bits(jnp.asarray(index).astype(jnp.uint32) + np.uint32(0x9E3779B9))
    words = _mix_bits(jax.random.key_data(key)[-2:] + salt * np.array([1, 0x7F4A7C15], np.uint32))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _make_counter(shape: Shape) -> Array:
    return jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)


def _sample_bits(key: PRNGKeyArray, counter: Array, stream: int) -> Array:
    words = jax.random.key_data(derive_key(key, ~stream))
    return _mix_bits(_mix_bits(counter + words[0]) ^ words[1])


def _to_unit_interval(bits: Array, width: int) -> Array:
    return (bits.astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-width


def uniform(key: PRNGKeyArray, shape: Shape, stream: int = 0) -> Array:
    """Sample uniformly from the open interval (0, 1). Different values of `stream` give independent samples."""
    return _to_unit_interval(_sample_bits(key, _make_counter(shape), stream) >> 9, 23)


def sample_symmetric(key: PRNGKeyArray, shape: Shape, stream: int = 0) -> Array:
    """Sample uniformly from (-1, 1)."""
    return 2 * uniform(key, shape, stream) - 1


def integers(key: PRNGKeyArray, shape: Shape, count: ArrayLike, stream: int = 0) -> Array:
    """Sample integers uniformly from 0 to `count - 1`."""
    return (uniform(key, shape, stream) * count).astype(jnp.int32)


def normal(key: PRNGKeyArray, shape: Shape) -> Array:
    return sample_normal_at(key, _make_counter(shape))


def sample_normal_at(key: PRNGKeyArray, indices: UInt32[Array, "..."]) -> Array:
    """Sample the standard normal sequence of `key` at `indices`, by Box-Muller: 22 bits of radius, 10 of angle."""
    bits = _sample_bits(key, indices, 0)
    radius = jnp.sqrt(-2 * jnp.log(_to_unit_interval(bits >> 10, 22)))
    return radius * _approximate_sin(np.pi * (_to_unit_interval(bits & 1023, 10) - 0.5))


def sample_symmetric_beta(key: PRNGKeyArray, shape: Shape, alpha: ArrayLike) -> Array:
    """Sample Beta(alpha, alpha) without rejection, by Bailey's polar form of Student's t. Uses streams 0 and 1."""
    exponent = jnp.minimum(-jnp.log(uniform(key, shape)) / alpha, 60.0)
    t = jnp.sqrt(jnp.expm1(exponent)) * sin_2pi(uniform(key, shape, 1))
    return jnp.clip(0.5 + 0.5 * t / jnp.sqrt(1 + t**2), 0, 1)


def _approximate_sin(angle: Array) -> Array:
    """Evaluate the Taylor series of the sine, which reaches float32 precision within ±π/2."""
    square, series = angle * angle, jnp.float32(-1 / math.factorial(11))
    for order in (9, 7, 5, 3, 1):
        series = series * square + (-1) ** (order // 2) / math.factorial(order)
    return angle * series


def sin_2pi(cycles: Array) -> Array:
    cycles = cycles - jnp.floor(cycles + 0.5)
    return _approximate_sin(2 * np.pi * jnp.where(jnp.abs(cycles) > 0.25, jnp.copysign(0.5, cycles) - cycles, cycles))


def cos_2pi(cycles: Array) -> Array:
    return sin_2pi(cycles + 0.25)


def _finalize_murmur3(bits: Array) -> Array:
    """Apply the finalizer of MurmurHash3, in which each input bit flips about half of the output bits."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def hash_bits(words: UInt32[Array, " words"], counter: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """Return 32 random bits for each element of `counter`, from the key data `words`."""
    return _finalize_murmur3(_finalize_murmur3(counter + words[0]) ^ words[-1])


def _fold_in(words: Array, data: Array | int) -> Array:
    salts = np.array([0x9E3779B9, 0x7F4A7C15], np.uint32)
    return _finalize_murmur3(words ^ _finalize_murmur3(jnp.asarray(data, jnp.uint32)[..., None] + salts))


def _generate_bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    bits = hash_bits(words, _make_counter(shape)).astype(f"uint{width}")
    return bits if width <= 32 else bits << 32 | hash_bits(words, ~_make_counter(shape))


_FAST_PRNG = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _fold_in(jnp.zeros(2, jnp.uint32), seed.astype(jnp.uint32)),
    split=lambda words, shape: _fold_in(words, ~_make_counter(shape)),
    random_bits=_generate_bits,
    fold_in=_fold_in,
    name="eegjax_light",
    tag="light",
)


def light_key(key: Array) -> Array:
    """Derive a key for `module.init` or dropout that compiles several times faster than JAX's default key type.

    Args:
        key: One random key, such as `jax.random.key(0)`.

    Returns:
        A key determined by `key` that works with `jax.random`. Its samples differ from those of `key`.
    """
    words = jax.random.key_data(key)
    # `jax.random.key(seed)` contains the unhashed seed, so both words are mixed with each other first.
    mixed = _fold_in(_fold_in(words[-2:], words[-2]), words[-1])
    return jax.random.wrap_key_data(mixed, impl=_FAST_PRNG)  # type: ignore[arg-type]
