"""The generator contract, and the signal properties that the default generators must learn."""

import functools
import threading

import numpy as np
import pytest
from scipy import signal

from eegjax.core.errors import DivergedError, InputError
from eegjax.core.serialization import load_state, save_state
from eegjax.evaluation.judge import judge
from eegjax.generative import GENERATORS, Generator, check_generator, fit_generator, training_steps
from eegjax.generative.design import describe_design
from eegjax.training import Interrupted, Runtime

DEFAULTS = ["dcgan", "wgan", "wgan_gp", "vae", "vae_gan", "diffusion", "cross_spectrum"]
SFREQ, VOLTS = 32.0, 1e-5
TIME = np.arange(63) / SFREQ
ERP = 2.5 * np.exp(-(((TIME - 0.6) / 0.1) ** 2))


def simulate_trials(seed=0, count=60):
    """Simulate random-phase 6 Hz on channel 0 for class 0, 11 Hz on channel 2 for class 1, and an ERP for class 2."""
    rng = np.random.default_rng(seed)
    y = np.arange(count) % 3
    x = rng.normal(size=(count, 3, len(TIME))) + 0.5 * rng.normal(size=(count, 1, len(TIME)))
    for label, channel, frequency in [(0, 0, 6), (1, 2, 11)]:
        x[y == label, channel] += 2 * np.sin(2 * np.pi * (frequency * TIME + rng.random((count // 3, 1))))
    x[y == 2, 1] += ERP
    return ((x + 7) * VOLTS).astype(np.float32), y


def simulate_images():
    x, y = simulate_trials()
    return np.repeat(np.abs(x - x.mean()), 5, axis=1) * np.tile(np.arange(1, 6, dtype=np.float32), 3)[:, None], y


def fit_spec(spec, data=simulate_trials, **options):
    return fit_generator(spec, *data(), sfreq=SFREQ, n_classes=3, **options)


@functools.cache
def get_fitted(name):
    if name in DEFAULTS:
        return fit_spec(name)
    spec = {"name": name, "steps": 2, "batch_size": 4}
    return fit_spec(spec | {"n_freqs": 5}, simulate_images) if name.startswith("wavelet") else fit_spec(spec)


def compute_band_power(x, frequency):
    freqs, power = signal.periodogram(x, SFREQ)
    return power[..., np.abs(freqs - frequency) < 0.75].mean(axis=(0, 2))


@pytest.mark.parametrize("name", [*DEFAULTS, "wavelet_dcgan", "cnn_vae"])
def test_samples_are_seeded_and_equal_after_reload(name, tmp_path):
    generator, (real, _) = get_fitted(name), simulate_images() if name.startswith("wavelet") else simulate_trials()
    x, y = generator.sample(5, seed=1)
    assert x.shape == (15, *real.shape[1:]) and x.dtype == np.float32
    assert y.tolist() == [0] * 5 + [1] * 5 + [2] * 5
    assert 0.5 < x.mean() / real.mean() < 2 and x.min() >= 0
    assert not np.allclose(x, generator.sample(5, seed=2)[0], atol=1e-3 * VOLTS)
    save_state(tmp_path / "saved", generator.to_state(), "model")
    np.testing.assert_array_equal(Generator.from_state(load_state(tmp_path / "saved", "model")).sample(5, 1)[0], x)


@pytest.mark.parametrize("name", DEFAULTS)
def test_defaults_learn_rhythms_and_evoked_responses(name):
    (x, y), (real, real_y) = get_fitted(name).sample(64), simulate_trials()
    assert x.std() == pytest.approx(real.std(), rel=0.2)
    for label, channel, frequency in [(0, 0, 6), (1, 2, 11)]:
        in_class, out_of_class = (
            compute_band_power(x[y == label], frequency),
            compute_band_power(x[y != label], frequency),
        )
        assert 0.5 < in_class[channel] / compute_band_power(real[real_y == label], frequency)[channel] < 2
        assert in_class[channel] > 4 * max(out_of_class[channel], in_class[2 - channel])
    evoked = (x[y == 2, 1].mean(axis=0) - x[y != 2, 1].mean(axis=0)) / VOLTS
    assert evoked @ ERP / (ERP @ ERP) == pytest.approx(1, abs=0.4)
    assert judge(real, real_y, x, y, *simulate_trials(1), sfreq=SFREQ, frequencies=[6, 11]).warnings == []


@pytest.mark.parametrize("name", ["vae", "conv_gan"])
def test_untrained_network_is_class_independent(name):
    x, y = fit_spec({"name": name, "steps": 0}).sample(200)
    assert compute_band_power(x[y == 0], 6)[0] == pytest.approx(compute_band_power(x[y == 1], 6)[0], rel=0.35)
    assert np.abs(x[y == 2, 1].mean(axis=0) - x[y == 0, 1].mean(axis=0)).max() < 0.6 * VOLTS


@pytest.mark.parametrize(
    ("name", "architecture", "loss"),
    [
        ("dcgan", "with no convolution", "logistic GAN loss"),
        ("spectral_wgan", "with no convolution", "Wasserstein loss with clipped weights"),
        ("conv_vae", "three transposed convolutions", "evidence lower bound"),
        ("ssvep_wgan_gp", "one for each class", "with a gradient penalty"),
        ("cross_spectrum", "with no network", "closed form"),
    ],
)
def test_design_describes_architecture_and_loss(name, architecture, loss):
    design = describe_design(GENERATORS[name])
    assert architecture in design["architecture"] and loss in design["loss"]


def test_stored_size_is_independent_of_trial_count(tmp_path):
    sizes = []
    for count in (30, 90):
        generator = fit_spec({"name": "vae", "steps": 1}, functools.partial(simulate_trials, 0, count))
        save_state(tmp_path / str(count), generator.to_state(), "model")
        sizes.append((tmp_path / str(count) / "arrays.npz").stat().st_size)
    assert sizes[0] == sizes[1]


def test_resumed_fit_equals_uninterrupted_fit(tmp_path):
    stop, reported = threading.Event(), []

    def record_progress(steps):
        reported.append(steps)
        if steps:
            stop.set()

    with pytest.raises(Interrupted):
        fit_spec("dcgan", runtime=Runtime(checkpoint_dir=tmp_path, stop=stop, progress=record_progress))
    n_completed, reported = sum(reported), []
    resumed = fit_spec("dcgan", runtime=Runtime(checkpoint_dir=tmp_path, progress=reported.append))
    assert reported[0] == n_completed > 0 and sum(reported) == training_steps("dcgan", 3)
    np.testing.assert_array_equal(resumed.sample(2)[0], get_fitted("dcgan").sample(2)[0])


def test_divergence_error_includes_generator_name():
    with pytest.raises(DivergedError, match="'vae' diverged"):
        fit_spec({"name": "vae", "learning_rate": 1e30})


def test_counts_may_differ_by_class_and_exceed_batch_size():
    x, y = get_fitted("vae").sample([0, 70, 1])
    assert np.bincount(y).tolist() == [0, 70, 1]
    assert len(np.unique(x[:, 0, 0])) == 71


@pytest.mark.parametrize("count", [0, -1, 2.5, "3", None, True, [1, 2], 10**12])
def test_sample_rejects_invalid_count(count):
    with pytest.raises(InputError, match="count"):
        get_fitted("cross_spectrum").sample(count)


@pytest.mark.parametrize(
    ("spec", "shape", "counts", "message"),
    [
        ("vae", (3, 64), {"left": 9, "right": 1}, "class 'right' has 1 training trial,"),
        ("cross_spectrum", (3, 64), [9, 0], "class 1 has 0 training trials"),
        ("vae", (3, 4), [9, 9], "8 samples"),
        ("wgangp", (3, 64), [9, 9], "Did you mean 'wgan_gp'"),
        ({"name": "vae", "stepz": 1}, (3, 64), [9, 9], "Did you mean 'steps'"),
        ({"name": "vae", "steps": -1}, (3, 64), [9, 9], "'steps' .* an integer"),
        ({"name": "dcgan", "learning_rate": float("nan")}, (3, 64), [9, 9], "'learning_rate'"),
        ({"name": "dcgan", "loss": "hinge"}, (3, 64), [9, 9], "one of 'logistic'"),
        ({"name": "dcgan", "per_class": "no"}, (3, 64), [9, 9], "True or False"),
        ("wavelet_wgan_gp", (22, 64), [9, 9], "n_freqs=20 must divide the 22 rows"),
        ({"name": "ssvep_dcgan", "critic_units": 600}, (3, 100_000), [9, 9], "weights"),
    ],
)
def test_check_generator_rejects_invalid_specs(spec, shape, counts, message):
    with pytest.raises(InputError, match=message):
        check_generator(spec, shape, counts, SFREQ)


def test_fit_rejects_invalid_trials():
    x, y = simulate_trials()
    for bad_x, bad_y, message in [(x[0], y, "x must be"), (x * np.nan, y, "NaN"), (x, y - 1, "from 0 to 2")]:
        with pytest.raises(InputError, match=message):
            fit_generator("vae", bad_x, bad_y, sfreq=SFREQ, n_classes=3)


def test_custom_generator_requires_allow_user_code(tmp_path):
    source = tmp_path / "mine.py"
    source.write_text("from eegjax.generative.cross_spectrum import CrossSpectrum\ninstance = CrossSpectrum(False)\n")
    state = fit_spec(f"{source}:instance").to_state()
    with pytest.raises(InputError, match="allow_user_code"):
        Generator.from_state(state)
    assert Generator.from_state(state, allow_user_code=True).method.evoked is False
