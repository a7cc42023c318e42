import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from eegjax.generative import fit_generator
from eegjax.generative.method import Task
from eegjax.generative.phase_locking import is_phase_locked
from eegjax.generative.spectral.architecture import SpectralArchitecture
from eegjax.generative.spectral.bands import Bands
from eegjax.generative.spectral.networks import NoiseShaper
from eegjax.generative.whitening import sample_complex_noise, whiten_trials

TIME = np.arange(256) / 128


def sample_baseline(x, count=300):
    return fit_generator("cross_spectrum", x, np.zeros(len(x), int), sfreq=128, n_classes=1).sample(count)[0]


@given(st.integers(1, 12), st.integers(8, 90), st.floats(1, 2000), st.sampled_from([1e-12, 1.0, 1e6]))
def test_encode_decode_round_trips(n_channels, n_times, sfreq, unit):
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(4, n_channels, n_times)).cumsum(axis=-1) * unit).astype(np.float32)
    architecture = SpectralArchitecture(
        Bands.from_task(Task(n_channels, n_times, sfreq, 1), fmax=sfreq, band_width=1.0, n_sources=8)
    )
    features, codec_state, _ = architecture.encode(x, np.zeros(4, int), rng)
    np.testing.assert_allclose(architecture.decode(features, codec_state, rng), x, atol=0.01 * x.std())


def test_whitening_flattens_spectrum_and_decorrelates_channels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 3)) @ signal.lfilter([1], [1, -0.95], rng.normal(size=(100, 3, 256)))
    white = whiten_trials(x, 128.0, rng)[1][..., 1:-1]
    for part in np.array_split(white, 4, axis=-1):
        np.testing.assert_allclose(np.cov(part.real.transpose(1, 0, 2).reshape(3, -1)), np.eye(3), atol=0.2)


def test_power_above_fmax_is_preserved():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 2, 256)) + 2 * np.sin(2 * np.pi * (50 * TIME + rng.random((60, 1, 1))))
    architecture = SpectralArchitecture(Bands.from_task(Task(2, 256, 128.0, 1), fmax=30.0, band_width=1.0, n_sources=8))
    features, codec_state, _ = architecture.encode(x, np.zeros(60, int), rng)
    real, decoded = (
        signal.welch(v, 128, nperseg=32)[1].mean(axis=(0, 1))
        for v in (x, architecture.decode(features, codec_state, rng))
    )
    np.testing.assert_allclose(np.log2(decoded / real), 0, atol=1.1)


def test_nll_matches_generator_distribution():
    rng = np.random.default_rng(0)
    bands = Bands(Task(3, 12, 6.0, 2), n_bands=2, n_bins=3, n_sources=2)
    size, shaper = np.prod(bands.shape), NoiseShaper(bands)
    context = {"axes": rng.normal(size=(2, 2, 3, 2)), "locked": np.ones((2, 2, 3, 1, 1))}
    probes = np.eye(size + 1, size).reshape(-1, *bands.shape)
    latent, y = np.tile(rng.normal(size=4), (size + 1, 1)), np.ones(size + 1, int)
    shapes = jax.eval_shape(shaper.init, jax.random.key(0), latent, probes, y, context)
    variables = jax.tree.map(lambda leaf: 0.2 * rng.normal(size=leaf.shape), shapes)
    x = rng.normal(size=probes.shape)

    @jax.jit
    def apply_network(variables, probes, x, latent, y, context):
        nll = shaper.apply(variables, x, latent, y, context, method="compute_nll")
        return shaper.apply(variables, latent, probes, y, context).reshape(size + 1, size), nll

    responses, nll = jax.device_get(apply_network(variables, probes, x, latent, y, context))
    matrix = responses[:-1] - responses[-1]
    expected = -stats.multivariate_normal(responses[-1], matrix.T @ matrix).logpdf(x.reshape(-1, size))
    np.testing.assert_allclose(nll + size / 2 * np.log(2 * np.pi), expected, rtol=1e-3)


def test_phase_locking_detects_only_constant_phase_peak():
    rng = np.random.default_rng(0)
    spectra = sample_complex_noise(rng, (12, 4, 200))
    spectra[..., 50] += 3
    spectra[..., 120] += 3 * np.exp(2j * np.pi * np.arange(12) / 12)[:, None]
    locked = np.flatnonzero(is_phase_locked(spectra))
    assert 50 in locked and np.abs(locked - 50).max() <= 4


def test_baseline_preserves_complex_cross_spectrum():
    rng = np.random.default_rng(0)
    source = signal.sosfilt(signal.butter(2, [8, 14], "band", fs=128, output="sos"), rng.normal(size=(40, 400)))
    x = np.stack([source[:, -256:], 3 * source[:, -259:-3]], axis=1) + 0.1 * rng.normal(size=(40, 2, 256))
    real, synthetic = (signal.csd(v[:, 0], v[:, 1], 128, nperseg=32)[1].mean(axis=0) for v in (x, sample_baseline(x)))
    np.testing.assert_allclose(synthetic, real, atol=0.1 * np.abs(real).max())


@pytest.mark.parametrize("kind", ["band-passed", "pure rhythm", "drifting"])
def test_baseline_preserves_signal_amplitude(kind):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(40, 3, 768))
    x = {
        "band-passed": signal.sosfiltfilt(signal.butter(6, [7, 25], "band", fs=128, output="sos"), noise)[..., 256:512],
        "pure rhythm": noise[..., :256] + 10 * np.sin(2 * np.pi * (10.3 * TIME + rng.random((40, 3, 1)))),
        "drifting": noise.cumsum(axis=-1)[..., :256],
    }[kind]
    synthetic = sample_baseline(x)
    assert synthetic.std() == pytest.approx(x.std(), rel=0.1)
    assert np.diff(synthetic).std() == pytest.approx(np.diff(x).std(), rel=0.1)


def test_baseline_preserves_flat_channel_and_average_reference():
    x = np.random.default_rng(0).normal(size=(20, 4, 256))
    x[:, :3] -= x[:, :3].mean(axis=1, keepdims=True)
    x[:, 3] = 5
    synthetic = sample_baseline(x, 20)
    assert (synthetic[:, 3] == 5).all()
    assert synthetic[:, :3].sum(axis=1).std() < 0.01
