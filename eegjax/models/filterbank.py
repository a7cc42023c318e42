"""A learned filter bank with a log-variance head."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegjax.core.errors import InputError
from eegjax.core.options import BelowOne, Positive, Size
from eegjax.core.precision import exact_einsum
from eegjax.models.base import Classifier
from eegjax.models.layers import BatchNorm, Dense, Dropout
from eegjax.models.ops.convolution import extract_frames


class FilterBankNet(Classifier):
    """Log-variances of spatial filters in bands whose centres and widths are learned.

    Band j weighs the cross-spectrum S(f) of each window by a Gaussian g_j, so `C_j = sum_f g_j(f) S(f)`, and its
    features are `log(w' C_j w)` for `depth` spatial filters w. Batch norm, dropout and a linear layer follow. These are
    the features of filter-bank CSP, trained end to end and with no convolution to compute.

    Attributes:
        n_classes: The number of logits.
        sfreq: The sampling rate in hertz, which converts durations to samples.
        compute: The implementation and precision of the matrix products.
        bands: The number of bands.
        depth: The spatial filters of each.
        fmin: The low end, in hertz, of the range over which the bands start evenly spaced.
        fmax: Its high end in hertz, or half the sampling rate if that is lower.
        window: The seconds of a window. Windows overlap by about half, and each has its own features.
        dropout: The dropout rate of the features.

    References:
        Ang, Chin, Zhang and Guan 2008, "Filter bank common spatial pattern (FBCSP) in brain-computer interface".
    """

    bands: Size = 12
    depth: Size = 4
    fmin: Positive = 5.0
    fmax: Positive = 35.0
    window: Positive = 1.0
    dropout: BelowOne = 0.5

    @nn.nowrap
    def check_input(self, n_channels: int, n_times: int) -> None:
        if self.fmin >= min(self.fmax, self.sfreq / 2):
            raise InputError(
                f"The option 'fmin' of the model 'filterbank_net' must be below fmax ({self.fmax:g} Hz) and half the "
                f"sampling rate ({self.sfreq / 2:g} Hz); got {self.fmin:g}."
            )

    @nn.compact
    def __call__(self, x: Float[Array, "batch channels times"], train: bool = False) -> Float[Array, "batch classes"]:
        batch, channels, _ = x.shape
        freqs, spectra = self._compute_spectra(x)
        max_frequency = min(self.fmax, self.sfreq / 2)
        spacing = (max_frequency - self.fmin) / self.bands
        shift = self.param("shift", nn.initializers.zeros, (self.bands,))
        width = spacing / 2 * jnp.exp(self.param("log_width", nn.initializers.zeros, (self.bands,)))
        offsets = freqs[:, None] - (self.fmin + spacing * (np.arange(self.bands) + 0.5 + shift))
        spatial = self.param("spatial", nn.initializers.normal(0.1), (self.bands * self.depth, channels))
        outer = (spatial[:, :, None] * spatial[:, None]).reshape(self.bands, self.depth, -1)
        real, imaginary = (part[..., :, None] * part[..., None, :] for part in spectra)
        cross = (real + imaginary).reshape(len(freqs), -1)
        gains = jax.nn.softmax(-0.5 * (offsets / width) ** 2, axis=0)
        # Where channels correlate, a variance is a small difference of large terms. So only the head is rounded.
        covariances = exact_einsum("fj,fn->jn", gains, cross).reshape(self.bands, -1, channels**2)
        variances = exact_einsum("jnq,jdq->jnd", covariances, outer)
        features = jnp.log(jnp.maximum(variances, 0) + 1e-6).swapaxes(0, 1)
        features = BatchNorm(self.compute)(features.reshape(batch, -1, self.bands * self.depth), train)
        features = Dropout(self.dropout, self.compute)(features, train)
        return Dense(self.n_classes, self.compute, name="head")(features.reshape(batch, -1))

    @nn.nowrap
    def _compute_spectra(self, x: Array) -> tuple[np.ndarray, Float[Array, "2 freqs windows channels"]]:
        """Return the frequencies near the bands, and the real and imaginary spectra of all windows of `x` at them."""
        n_times = x.shape[-1]
        length = self.samples(self.window, n_times)
        count = 1 + round(2 * (n_times - length) / length)
        hop = max(1, (n_times - length) // (count - 1)) if count > 1 else length
        windows = extract_frames(x, 2, length=length, hop=hop, count=count).swapaxes(1, 2)
        freqs = np.fft.rfftfreq(length, 1 / self.sfreq)
        margin = max(2.0, self.sfreq / length)
        freqs = freqs[(freqs >= self.fmin - margin) & (freqs <= self.fmax + margin)]
        angles = 2 * np.pi * np.outer(freqs, np.arange(length)) / self.sfreq
        taper = np.sin(np.pi * (np.arange(length) + 0.5) / length) / np.sqrt(length)
        basis = jnp.asarray(np.stack([np.cos(angles), np.sin(angles)]) * taper, jnp.float32)
        return freqs, exact_einsum("pft,nct->pfnc", basis, windows.reshape(-1, x.shape[1], length))
