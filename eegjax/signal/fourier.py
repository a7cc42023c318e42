"""The short-time Fourier transform in JAX, equal to `scipy.signal.stft` and `istft` at their defaults.

`compute_grouped_stft` and `invert_grouped_stft` are faster forms. XLA's CPU FFT is single-threaded, so there they use
radix-2 steps and matrix products for short windows. These yield interleaved groups of bins, which are never merged.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from eegjax.core.fusion import block_fusion
from eegjax.core.options import Number
from eegjax.core.precision import exact_einsum

_MAX_MATMUL_WINDOW = 256
"""The cost of the matrix products is quadratic in the window length, so the FFT is faster for longer windows."""
_MIN_MATMUL_LENGTH = 64


def build_hann_window(length: int) -> np.ndarray:
    """Return the periodic Hann window of `length` samples."""
    return np.hanning(length + 1)[:-1] if length > 1 else np.ones(1)


def _pad_last_axis(x: Array, before: int, after: int) -> Array:
    """Zero-pad by concatenation, which on a CPU copies entire rows, whereas `jnp.pad` tests each index."""
    head, tail = (jnp.zeros((*x.shape[:-1], length), x.dtype) for length in (before, after))
    return jnp.concatenate([head, x, tail], axis=-1)


def _compute_framing(window: int, n_times: int) -> tuple[int, int, int]:
    """Return the effective window length, the hop and the number of frames."""
    window = min(int(Number(1, integer=True)("window (in samples)", window)), n_times)
    hop = window - window // 2
    return window, hop, 1 + -(-(n_times - window % 2) // hop)


def _split_half_frames(x: Array, window: int) -> Float[Array, "... halves hop"]:
    """Pad `x` and split it into half frames. Frame m consists of the halves m and m + 1."""
    window, hop, n_frames = _compute_framing(window, x.shape[-1])
    padded = _pad_last_axis(x, window // 2, (n_frames + 1) * hop - x.shape[-1] - window // 2)
    return padded.reshape(*x.shape[:-1], n_frames + 1, hop)


def _compute_synthesis_gain(window: int) -> np.ndarray:
    """Return the weights that multiply an inverted frame before overlap-add."""
    taper, hop = build_hann_window(window), window - window // 2
    squares = np.pad(taper**2, (0, window % 2))
    # Every output sample is covered by two frames, so the overlap weights repeat with each hop.
    overlap = np.tile(squares[:hop] + squares[hop:], 2)[:window]
    return np.pad(taper * taper.sum() / overlap, (0, window % 2)).astype(np.float32)


def stft(x: Float[ArrayLike, "... times"], window: int = 256) -> Complex[Array, "... frames freqs"]:
    """Compute the short-time Fourier transform, with a Hann window `w` and frames that overlap by half.

    `Z[m, k] = Σₙ x[m·hop + n - window // 2] w[n] exp(-2πi kn / window) / Σₙ w[n]`, with zeros beyond both ends. It
    equals `scipy.signal.stft` at its defaults, with the last two axes swapped, and works under `jit` and `grad`.

    Args:
        x: Real signals `(..., times)`.
        window: A frame's length in samples, limited to the signal's.

    Returns:
        Complex coefficients `(..., frames, window // 2 + 1)`. A sine of amplitude A gives `|Z| = A / 2`.

    Examples:
        >>> import numpy as np
        >>> from eegjax import signal
        >>> z = np.asarray(signal.stft(6 * np.sin(2 * np.pi * 8 * np.arange(256) / 64), window=64))
        >>> z.shape, round(float(abs(z[4, 8])), 3)
        ((9, 33), 3.0)
    """
    x = jnp.asarray(x)
    window, hop, n_frames = _compute_framing(window, x.shape[-1])
    halves = _split_half_frames(x, window)
    # Gathering the halves fuses with the taper into one pass.
    pairs = halves.at[..., np.add.outer(np.arange(n_frames), [0, 1]), :].get(mode="promise_in_bounds")
    taper = np.pad(build_hann_window(window), (0, 2 * hop - window)).reshape(2, hop)
    frames = pairs * (taper / taper.sum()).astype(np.float32)
    return jnp.fft.rfft(frames.reshape(*x.shape[:-1], n_frames, 2 * hop)[..., :window])


def istft(z: Complex[Array, "... frames freqs"], n_times: int, window: int = 256) -> Float[Array, "... times"]:
    """Compute the signal whose STFT is nearest to `z` by least squares: the exact inverse of `stft`, for any length.

    Args:
        z: Complex coefficients `(..., frames, freqs)`, as returned by `stft`.
        n_times: The length of the signal passed to `stft`.
        window: The `window` passed to `stft`.

    Returns:
        Real signals `(..., n_times)`.

    References:
        - Griffin and Lim 1984, "Signal estimation from modified short-time Fourier transform".
    """
    window, hop, n_frames = _compute_framing(window, n_times)
    gain = _compute_synthesis_gain(window)
    frames = _pad_last_axis(jnp.fft.irfft(z, window), 0, window % 2)
    hops = frames[..., 1:, :hop] * gain[:hop] + frames[..., :-1, hop:] * gain[hop:]
    signal = hops.reshape(*z.shape[:-2], (n_frames - 1) * hop)
    if window % 2:  # The first frame's centre is then the last sample of its rising half.
        signal = jnp.concatenate([frames[..., 0, hop - 1 : hop] * gain[hop - 1], signal], axis=-1)
    return signal[..., :n_times]


class BinGroup(NamedTuple):
    """The real and imaginary `parts` of the STFT at the frequency indices `bins`."""

    parts: Float[Array, "... frames 2 bins"]
    bins: Int[np.ndarray, " bins"]


def compute_grouped_stft(x: Float[Array, "... times"], window: int) -> list[BinGroup]:
    """Return the coefficients of `stft(x, window)` in groups that together hold each bin once."""
    window, hop, _ = _compute_framing(window, x.shape[-1])
    if not _uses_matmul(window):
        z = stft(x, window)
        return [BinGroup(jnp.stack([z.real, z.imag], axis=-2), np.arange(z.shape[-1]))]
    halves, taper = _split_half_frames(x, window), (build_hann_window(window) / hop).astype(np.float32)
    return _compute_radix2_dft(halves[..., :-1, :] * taper[:hop], halves[..., 1:, :] * taper[hop:], window)


def invert_grouped_stft(groups: Sequence[BinGroup], n_times: int, window: int) -> Float[Array, "... times"]:
    """Return the `istft` of `groups`, which are ordered as `compute_grouped_stft` returns them."""
    window, hop, _ = _compute_framing(window, n_times)
    if not _uses_matmul(window):
        parts = groups[0].parts
        return istft(jax.lax.complex(parts[..., 0, :], parts[..., 1, :]), n_times, window)
    (first, second), gain = _invert_radix2_dft(groups, hop, window), _compute_synthesis_gain(window)
    hops = first[..., 1:, :] * gain[:hop] + second[..., :-1, :] * gain[hop:]
    return block_fusion(hops).reshape(*hops.shape[:-2], -1)[..., :n_times]


def scale_phasors(group: BinGroup, amplitudes: Float[Array, "... frames bins"]) -> BinGroup:
    """Return `amplitudes · exp(i angle(Z))` for the coefficients `Z` of `group`. As in NumPy, `angle(0)` is 0."""
    power = group.parts[..., 0, :] ** 2 + group.parts[..., 1, :] ** 2
    gain = block_fusion(amplitudes * jax.lax.rsqrt(jnp.where(power > 0, power, 1)))
    parts = jnp.where(power[..., None, :] > 0, group.parts, np.eye(2, 1, dtype=np.float32))
    return BinGroup(parts * gain[..., None, :], group.bins)


def _uses_matmul(window: int) -> bool:
    return window % 2 == 0 and window <= _MAX_MATMUL_WINDOW and jax.default_backend() == "cpu"


def _compute_radix2_dft(first: Array, second: Array, window: int) -> list[BinGroup]:
    """Transform the two halves of each frame: even bins depend only on their sum, odd bins on their difference."""
    total, length = first + second, first.shape[-1]
    bins = np.arange(0, window // 2 + 1, window // (2 * length))
    if length > _MIN_MATMUL_LENGTH and length % 2 == 0:
        even = _compute_radix2_dft(total[..., : length // 2], total[..., length // 2 :], window)
    else:
        even = [_compute_dft(total, bins[::2], window)]
    return [*even, _compute_dft(first - second, bins[1::2], window)]


def _invert_radix2_dft(groups: Sequence[BinGroup], length: int, window: int) -> tuple[Array, Array]:
    """Return the two halves of each frame, each `length` samples long."""
    if len(groups) > 2:
        even = jnp.concatenate(_invert_radix2_dft(groups[:-1], length // 2, window), -1)
    else:
        even = _invert_dft(groups[0], length, window)
    odd = _invert_dft(groups[-1], length, window)
    return even + odd, even - odd


def _build_dft_matrix(length: int, bins: np.ndarray, window: int) -> np.ndarray:
    phase = 2 * np.pi / window * np.outer(np.arange(length), bins)
    return np.hstack([np.cos(phase), -np.sin(phase)]).astype(np.float32)


def _compute_dft(samples: Array, bins: np.ndarray, window: int) -> BinGroup:
    parts = exact_einsum("...n,nk->...k", block_fusion(samples), _build_dft_matrix(samples.shape[-1], bins, window))
    return BinGroup(parts.reshape(*parts.shape[:-1], 2, -1), bins)


def _invert_dft(group: BinGroup, length: int, window: int) -> Array:
    # Each bin other than 0 Hz and Nyquist counts twice, for its negative frequency.
    weights = np.tile(np.where(2 * group.bins % window, 2, 1) / window, 2).astype(np.float32)
    matrix = np.ascontiguousarray((_build_dft_matrix(length, group.bins, window) * weights).T)
    return exact_einsum("...k,kn->...n", block_fusion(group.parts).reshape(*group.parts.shape[:-2], -1), matrix)
