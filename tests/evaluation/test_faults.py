"""Each simulated artifact against its definition, measured on the signal that it adds."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import periodogram
from scipy.spatial.transform import Rotation

import eegjax
from eegjax import augment
from eegjax.augment.session_artifacts import compute_sensor_options
from eegjax.core.errors import InputError
from eegjax.data import from_arrays
from eegjax.decoding.recipe import Recipe, prepare_recipe
from eegjax.evaluation import faults
from eegjax.evaluation.faults import FURTHER, STANDARD, faulted, hit_channels, kinds_in, share_kept
from eegjax.frontend.montage import compute_directions
from eegjax.signal import fit_pipeline

NAMES = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
SFREQ, N_TIMES = 250.0, 250
CLEAN = from_arrays(
    np.random.default_rng(0).normal(scale=7, size=(40, 19, N_TIMES)), [0, 1] * 20, SFREQ, ch_names=NAMES
)
X, SPREAD = CLEAN.x, np.median(CLEAN.x.std(axis=-1))
POINTS = np.array(list(compute_directions(NAMES).values()))


def compute_change(kind, strength=1.0):
    return (faulted(CLEAN, kind, strength).x - X) / SPREAD


def make_trials(x):
    return dataclasses.replace(CLEAN, x=np.broadcast_to(x, X.shape).astype(np.float32))


@pytest.mark.parametrize("kind", STANDARD + FURTHER)
def test_artifact_scales_with_strength_and_is_seeded(kind):
    smooth = make_trials(X.cumsum(axis=-1))  # On white noise, all shifts cause an equal change.
    sizes = [np.std(faulted(smooth, kind, strength).x - smooth.x) for strength in (0, 0.5, 1, 2)]
    assert sizes[0] == 0 and sizes[1] > 0 and sizes[2] > 1.2 * sizes[1] and sizes[3] > 1.2 * sizes[2]
    assert_array_equal(faulted(CLEAN, kind, seed=3).x, faulted(CLEAN, kind, seed=3).x)
    assert not np.array_equal(faulted(CLEAN, kind, seed=3).x, faulted(CLEAN, kind, seed=4).x)


@pytest.mark.parametrize("kind", STANDARD + FURTHER)
def test_artifact_supports_unnamed_channels_offsets_and_low_sfreq(kind):
    trials = from_arrays(X[:6, :2, :30] + 4000, [0, 1] * 3, 25.0)
    corrupted = faulted(trials, kind).x
    assert np.isfinite(corrupted).all() and not np.allclose(corrupted, trials.x, rtol=0, atol=0.1)


@pytest.mark.parametrize(
    ("kind", "strength", "count"), [("flat", 1, 2), ("flat", 2, 4), ("loose", 2, 2), ("pop", 1, 2)]
)
def test_corrupted_channels_are_resampled_per_trial(kind, strength, count):
    hit = hit_channels(CLEAN, kind, strength)
    assert_array_equal(hit, compute_change(kind, strength).any(axis=-1))
    assert set(hit.sum(axis=1)) == {count} and len(np.unique(hit, axis=0)) > 30


def test_flat_zeroes_channel_and_fractional_strength_zeroes_segment():
    assert not faulted(CLEAN, "flat").x[hit_channels(CLEAN, "flat")].any()
    assert set(np.count_nonzero(compute_change("flat", 0.25), axis=(1, 2))) == {N_TIMES // 2}


def test_loose_adds_pink_and_line_noise_to_attenuated_signal():
    added = (faulted(CLEAN, "loose").x - 0.3 * X)[hit_channels(CLEAN, "loose")] / SPREAD
    power = periodogram(added, SFREQ)[1].mean(axis=0)
    assert power[50] == pytest.approx(5**2 / 2, rel=0.05)
    assert power.sum() - power[50] == pytest.approx(5**2, rel=0.02)
    assert np.polyfit(np.log(np.arange(1, 45)), np.log(power[1:45]), 1)[0] == pytest.approx(-1, abs=0.15)


def test_pop_is_exponentially_decaying_step():
    pops = compute_change("pop")[hit_channels(CLEAN, "pop")]
    delay = np.arange(N_TIMES) - np.abs(pops).argmax(axis=-1, keepdims=True)
    assert_allclose(np.abs(pops), 20 * np.exp(-delay / SFREQ / 0.2) * (delay >= 0), atol=1e-3)
    assert set(np.sign(pops.sum(axis=-1))) == {-1, 1}


def test_muscle_has_two_peripheral_band_limited_sources():
    bursts = compute_change("muscle")
    assert set(bursts.any(axis=1).sum(axis=-1)) == {100}
    assert set(np.linalg.matrix_rank(bursts, tol=1e-2)) == {2}
    power = periodogram(bursts, SFREQ)[1].mean(axis=(0, 1))
    assert power[15:101].sum() > 0.97 * power.sum()
    sizes = bursts.std(axis=-1) / np.sqrt(0.4)
    assert sizes.max(axis=1).min() > 4.8 and sizes.max() < 8
    assert sizes[:, NAMES.index("Cz")].mean() == pytest.approx(5 * np.sqrt(2) * np.exp(-2), rel=0.25)


def test_gain_and_delay_stay_within_bounds():
    decibels = 20 * np.log10(faulted(CLEAN, "gain").x.std(axis=-1) / X.std(axis=-1))
    assert_allclose([decibels.min(), decibels.max()], [-3, 3], atol=0.05)
    peaks = faulted(make_trials(np.arange(N_TIMES) == 100), "late").x.argmax(axis=-1)
    assert np.abs(peaks - 100).max() in (7, 8) and (peaks == peaks[:, :1]).all()


def test_cap_rotates_seven_degrees_about_random_axis():
    """A field equal to the electrode coordinates reveals the displacement of each electrode."""
    moved = faulted(make_trials(np.pad(POINTS, ((0, 0), (0, N_TIMES - 3)))), "cap").x[..., :3]
    rotations = Rotation.concatenate([Rotation.align_vectors(points, POINTS)[0] for points in moved])
    assert_allclose(np.degrees(rotations.magnitude()), 7, atol=0.5)
    assert (np.abs(rotations.as_rotvec(degrees=True)).max(axis=0) > 6).all()
    rotated = augment.sensor_rotation(jax.random.key(0), np.tile(POINTS, (40, 1, 1)), ch_names=NAMES, axis="any")
    angles = [np.degrees(Rotation.align_vectors(points, POINTS)[0].magnitude()) for points in np.asarray(rotated)]
    assert min(angles) < 3 and 12 < max(angles) < 15.5


def test_bridge_averages_adjacent_channels():
    for before, after in zip(X, faulted(CLEAN, "bridge").x, strict=True):
        pairs = np.argwhere(np.triu((after[:, None] == after).all(axis=-1), 1))
        assert len(pairs) == 2
        assert_allclose(after[pairs[:, 0]], before[pairs].mean(axis=1), atol=1e-5)
        assert np.prod(POINTS[pairs], axis=1).sum(axis=-1).min() > np.cos(np.radians(50))


def test_trial_count_changes_neither_samples_nor_compilation():
    expected = faulted(CLEAN, "gain").x
    before = faults._corrupt_block._cache_size()
    for count in (1, 33):
        assert_array_equal(faulted(CLEAN.select(slice(count)), "gain").x, expected[:count])
    assert faults._corrupt_block._cache_size() == before
    assert len(faulted(CLEAN.select(slice(0)), "gain")) == 0


def test_session_faults_samples_only_requested_kinds():
    x = np.tile(X[:, :3, :50], (10, 1, 1))
    corrupted = augment.session_faults(
        jax.random.key(0), x, sfreq=SFREQ, kinds="pop,gain", clean=0.4, overlap=0.5, limit=None
    )
    n_changed = np.any(corrupted != x, axis=-1).sum(axis=1)
    assert_allclose(np.bincount(n_changed) / len(x), [0.4, 0.15, 0, 0.45], atol=0.06)


def test_session_faults_limits_perturbation_amplitude():
    options = {"sfreq": SFREQ, "kinds": "pop", "clean": 0, "strength": 10, "limit": 0.5}
    added = np.asarray(augment.session_faults(jax.random.key(0), X, **options)) - X
    assert_allclose(np.sqrt(added.var(axis=-1).mean(axis=-1)), 0.5 * SPREAD, rtol=1e-3)


BAND = {"name": "bandpass", "fmin": 15, "fmax": 40}


@pytest.mark.parametrize(
    "steps",
    [
        ["rereference", BAND, "whiten"],
        [{"name": "pick_channels", "channels": NAMES[3:9]}, {"name": "standardize", "center": "training"}],
        [{"name": "pca", "n_components": 5}, "align", "notch"],
    ],
)
def test_session_faults_commutes_with_linear_preprocessing(steps):
    trials = make_trials(np.random.default_rng(1).normal(size=(19, 19)) @ X)
    pipeline, x = fit_pipeline(steps, trials.x, sfreq=SFREQ, ch_names=NAMES)
    spec = {"name": "session_faults", "kinds": "muscle", "clean": 0, "limit": None}
    after_pipeline = augment.build(spec, sfreq=SFREQ, shape=x.shape[1:], pipeline=pipeline, recorded=trials)
    before_pipeline = augment.build(spec, sfreq=SFREQ, shape=X.shape[1:], ch_names=NAMES)
    key, y = jax.random.key(0), np.ones((len(x), 1))
    expected = pipeline(before_pipeline(key, trials.x, y)[0])
    assert np.std(after_pipeline(key, x, y)[0] - expected) < 0.15 * np.std(
        expected - x
    )  # Filters differ at a trial's edges.


def test_recipe_passes_mixing_matrix_to_session_faults():
    prepared = prepare_recipe(Recipe("csp_mlp", ["whiten"], ["session_faults"]), CLEAN)
    assert_allclose(prepared.policy.chain.steps[0].arrays["mixing"], prepared.pipeline.steps[0][1]["matrix"], atol=1e-6)


def test_nonlinear_preprocessing_gives_no_sensor_options():
    pipeline, _ = fit_pipeline("exponential_standardize", X, sfreq=SFREQ)
    assert compute_sensor_options(pipeline, CLEAN, np.arange(3.0)) == {}


@pytest.mark.parametrize("model", ["csp_mlp", "tangent_space"])
def test_session_faults_trains_decoder_without_channel_names(model, rhythms):
    trials = rhythms(sfreq=64.0)
    classifier = eegjax.EEGClassifier(model, augment="session_faults", sfreq=64.0, steps=3)
    assert np.isfinite(classifier.fit(trials["x"], trials["y"]).predict_proba(trials["x"])).all()


@pytest.mark.parametrize(
    ("specs", "kinds"),
    [
        (None, ""),
        ("session_faults", " ".join(STANDARD)),
        ([augment.eye_blink, lambda key, x: x, {"name": "session_faults", "kinds": "pop,lost"}], "blink pop lost"),
        (
            {"name": "one_of", "choices": [["sensor_rotation"], {"name": "chain", "steps": "muscle_burst"}]},
            "cap muscle",
        ),
        ("trivial_augment", "flat gain late"),
        ([{"name": "time_shift", "probability": 0}, {"name": "channel_dropout", "rate": 0}], ""),
    ],
)
def test_kinds_in_returns_simulated_artifact_kinds(specs, kinds):
    assert kinds_in(specs) == set(kinds.split())


def test_share_kept_is_retained_above_chance_fraction():
    assert share_kept(0.85, {"flat": 0.25, "pop": 0.85}, 0.25) == pytest.approx(0.5)
    assert np.isnan(share_kept(0.5, [0.6], 0.5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: faulted(CLEAN, "lose"), "Did you mean 'loose'"),
        (lambda: faulted(CLEAN, "flat", -1), "strength"),
        (lambda: hit_channels(CLEAN, "muscle"), "single channels"),
        (lambda: augment.session_faults(jax.random.key(0), X, sfreq=SFREQ, kinds=["wet"]), "artifact kind"),
        (lambda: augment.muscle_burst(jax.random.key(0), X, sfreq=SFREQ, ch_names=["Cz"]), "19 names"),
    ],
)
def test_invalid_arguments_raise_input_error(call, message):
    with pytest.raises(InputError, match=message):
        call()
