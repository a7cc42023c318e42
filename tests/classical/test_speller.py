import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import eigh
from scipy.special import softmax
from sklearn.cross_decomposition import CCA

from benchmarks.short_tasks import SPELLER_HZ
from benchmarks.spellers import predict_with_decoders
from eegjax.classical.speller import TDCA, EnsembleTRCA, FilterBankCCA
from eegjax.core.errors import InputError
from eegjax.core.serialization import load_state, save_state

parametrize_decoders = pytest.mark.parametrize("method_class", [FilterBankCCA, EnsembleTRCA, TDCA])
FREQUENCIES_HZ = (9.0, 11.0, 13.0)


def simulate_ssvep(stimuli=FREQUENCIES_HZ, repeats=3, sfreq=128.0, n_channels=4, noise=1.0, seed=0):
    rng = np.random.default_rng(seed)
    y = np.tile(np.arange(len(stimuli)), repeats)
    waves = np.sin(2 * np.pi * np.array(stimuli)[y, None, None] * np.arange(round(1.5 * sfreq)) / sfreq)
    gains = rng.uniform(0.5, 1.5, (n_channels, 1))
    return gains * waves + noise * rng.normal(size=(len(y), n_channels, waves.shape[-1])), y


def assert_proportional(actual, expected, rtol=1e-4):
    assert_allclose(actual / np.abs(actual).max(), expected / np.abs(expected).max(), atol=rtol)


def test_fbcca_matches_sklearn_cca():
    x, _ = simulate_ssvep(repeats=1)
    method, bank = (
        FilterBankCCA(128.0, FREQUENCIES_HZ, bands=2, harmonics=2),
        EnsembleTRCA(128.0, FREQUENCIES_HZ, bands=2).prepare_trials(x),
    )
    angles, expected = 2 * np.pi * np.arange(bank.shape[-1]) / 128, np.zeros((3, 3))
    for trial, label, band in np.ndindex(3, 3, 2):
        sines = np.array([wave(h * FREQUENCIES_HZ[label] * angles) for h in (1, 2) for wave in (np.sin, np.cos)])
        u, v = CCA(1, max_iter=5000, tol=1e-10).fit_transform(bank[trial, band].T, sines.T)
        expected[trial, label] += ((band + 1) ** -1.25 + 0.25) * np.corrcoef(u.T, v.T)[0, 1] ** 2
    assert_proportional(method.prepare_trials(x), expected, 1e-3)


def test_etrca_matches_paper_formula():
    (x, y), method = simulate_ssvep(), EnsembleTRCA(128.0, FREQUENCIES_HZ, bands=1)
    prepared = method.prepare_trials(x)
    classes, filters = [prepared[y == label, 0] for label in range(3)], []
    for class_x in classes:
        between = sum(a @ b.T for a, b in itertools.permutations(class_x, 2))
        filters.append(eigh(between, sum(a @ a.T for a in class_x))[1][:, -1])
    expected = [
        [np.corrcoef(np.ravel(filters @ trial), np.ravel(filters @ class_x.mean(axis=0)))[0, 1] for class_x in classes]
        for trial in prepared[:, 0]
    ]
    assert_proportional(method.compute_scores(method.fit(prepared, y), prepared), np.array(expected))


def test_tdca_matches_paper_formula_up_to_component_weights():
    (x, y), method = (
        simulate_ssvep(),
        TDCA(128.0, FREQUENCIES_HZ, bands=1, harmonics=1, delay=0.0, components=2, shrinkage=0.0),
    )
    prepared = method.prepare_trials(x)
    trials, angles = prepared[:, 0], 2 * np.pi * np.arange(prepared.shape[-1]) / 128

    def append_projection(trial, label):
        sines = np.array([np.sin(FREQUENCIES_HZ[label] * angles), np.cos(FREQUENCIES_HZ[label] * angles)])
        sines -= sines.mean(axis=1, keepdims=True)
        return np.hstack([trial, trial @ np.linalg.pinv(sines) @ sines])

    extended = np.array(list(map(append_projection, trials, y)))
    means = np.array([extended[y == label].mean(axis=0) for label in range(3)])
    between, within = np.hstack(means - means.mean(axis=0)), np.hstack(extended - means[y])
    gains, axes = eigh(between @ between.T, within @ within.T)
    filters = (axes / np.linalg.norm(axes, axis=0)).T[:-3:-1]
    expected = [
        [
            np.corrcoef(np.ravel(filters @ append_projection(trial, k)), np.ravel(filters @ means[k]))[0, 1]
            for k in range(3)
        ]
        for trial in trials
    ]
    state = method.fit(prepared, y)
    lengths = np.linalg.norm(state["filters"], axis=-1, keepdims=True)
    assert_allclose(np.abs(np.sum(state["filters"] / lengths * filters, axis=-1)), 1, atol=1e-6)
    unweighted = state | {name: state[name] / lengths for name in ("filters", "templates")}
    assert_proportional(method.compute_scores(unweighted, prepared), np.array(expected))
    # Unlike in the paper, each component's weight at equal noise is the square root of its Fisher ratio.
    noise = np.sum((state["filters"][0] @ within) ** 2, axis=1)
    assert_proportional(noise, gains[:-3:-1])


@parametrize_decoders
@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.sampled_from([64.0, 100.0, 500.0]), st.integers(1, 3), st.sampled_from([1e-6, 1e3]), st.integers(0, 99))
def test_decodes_any_sfreq_and_unit_with_rest_class_and_dependent_channels(method_class, sfreq, repeats, unit, seed):
    x, y = simulate_ssvep((0.0, *FREQUENCIES_HZ), repeats + 5, sfreq, noise=0.3, seed=seed)
    x = unit * np.concatenate([x, x[:, :1] - x[:, 1:2], 0 * x[:, :1] + 7], axis=1)
    method, n = method_class(sfreq, (0.0, *FREQUENCIES_HZ)), 4 * repeats
    prepared = method.prepare_trials(x)
    is_correct = method.compute_scores(method.fit(prepared[:n], y[:n]), prepared[n:]).argmax(axis=1) == y[n:]
    assert is_correct[y[n:] > 0].all() and is_correct[y[n:] == 0].mean() >= 0.6


@parametrize_decoders
def test_flat_trials_give_equal_scores_and_state_is_serializable(method_class, tmp_path):
    method, y = method_class(128.0, FREQUENCIES_HZ), np.arange(3)
    prepared = method.prepare_trials(np.zeros((3, 1, 128)))
    save_state(tmp_path, method.fit(prepared, y), "state")
    state = load_state(tmp_path, "state")
    assert_allclose(method.compute_scores(state, prepared), 0)
    assert "3 bands" in method.describe_model(state)


@pytest.mark.parametrize("method_class", [EnsembleTRCA, TDCA])
def test_prior_keeps_eight_best_subjects_of_any_montage(method_class):
    method = method_class(128.0, FREQUENCIES_HZ)
    subjects = [simulate_ssvep(n_channels=6, noise=30.0 if seed < 2 else 0.5, seed=seed) for seed in range(10)]
    summaries = [method.compute_subject_statistics(method.prepare_trials(x), y) for x, y in subjects]
    prior = method.fit_prior(summaries)
    assert {id(means) for means in prior["means"]} == {id(summary["means"]) for summary in summaries[2:]}
    x, y = simulate_ssvep(seed=10)
    with_prior, without_prior = (method.fit(method.prepare_trials(x), y, each) for each in (prior, None))
    assert not np.allclose(with_prior["templates"], without_prior["templates"])
    with pytest.raises(InputError, match="at least as long"):
        method.fit(method.prepare_trials(np.tile(x, 2)), y, prior)


@pytest.mark.parametrize(("stimuli", "message"), [((0.0, 0.0), "needs frequencies"), ((9.0, 70.0), "below 64 Hz")])
def test_rejects_invalid_stimuli(stimuli, message):
    with pytest.raises(InputError, match=message):
        TDCA(128.0, stimuli)


def test_real_speller_benefits_from_transfer_and_has_moderate_confidence(real_data):
    subjects = [dict(np.load(file)) for file in sorted((real_data / "ssvep_jfpm").glob("*.npz"))]
    x, y, block = (np.stack([subject[item] for subject in subjects]) for item in ("x", "y", "session"))
    scores = {
        name: np.mean(p == y[block != 1]) for name, p in predict_with_decoders(x[..., :192], y, block == 1).items()
    }
    assert scores["eTRCA"] > 0.6 and scores["TDCA"] > 0.5 and scores["eTRCA, with the others"] > 0.78
    for method in (EnsembleTRCA(256.0, SPELLER_HZ), TDCA(256.0, SPELLER_HZ)):
        prepared, train = method.prepare_trials(x[0, ..., :192]), block[0] != 5
        proba = softmax(method.compute_scores(method.fit(prepared[train], y[0, train]), prepared[~train]), axis=1)
        assert np.mean(proba.argmax(axis=1) == y[0, ~train]) > 0.7 and 0.5 < proba.max(axis=1).mean() < 0.999
