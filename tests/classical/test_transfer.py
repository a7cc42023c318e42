import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from pyriemann.transfer import MDWM, encode_domains
from scipy.linalg import fractional_matrix_power, logm
from scipy.signal import butter, sosfiltfilt
from sklearn.covariance import ledoit_wolf_shrinkage
from sklearn.linear_model import LogisticRegression

from eegjax.classical.linear import fit_logistic_with_prior
from eegjax.classical.primitives import softmax
from eegjax.classical.recentred import PlainTangent, RecentredTangent, WeightedMeanDistance
from eegjax.classical.ssvep_phase_locked import LockedResponse, compute_locking_p_value
from eegjax.classical.stimuli import check_frequencies, resolve_class_frequencies
from eegjax.classical.toeplitz import ToeplitzLDA
from eegjax.core.errors import InputError
from eegjax.data import from_arrays, read

FREQUENCIES_HZ = tuple(9 + 0.5 * step for step in range(8))


def simulate_imagery(seed, count=24):
    """Return trials whose class 1 doubles the first source, with channel gains that depend on `seed`."""
    rng, y = np.random.default_rng(seed), np.arange(count) % 2
    x = rng.normal(size=(count, 3, 160))
    x[y == 1, 0] *= 2
    return rng.uniform(0.5, 2, (3, 1)) * x, y


def simulate_ssvep(seed, repeats, locked=True, amplitude=0.4):
    rng, y = np.random.default_rng(seed), np.tile(np.arange(len(FREQUENCIES_HZ)), repeats)
    phases = 0.0 if locked else rng.random((len(y), 1, 1))
    waves = np.sin(2 * np.pi * (np.array(FREQUENCIES_HZ)[y, None, None] * (np.arange(128) / 128 - 0.13) + phases))
    return amplitude * np.array([[1.0], [0.5], [-0.5]]) * waves + rng.normal(size=(len(y), 3, 128)), y


def recentre_covariances(state, prepared):
    return (state["whitener"] @ (prepared + state["floor"]) @ state["whitener"])[:, 0, 0]


def test_toeplitz_lda_matches_paper_formula():
    rng, y = np.random.default_rng(0), np.arange(40) % 2
    x = np.cumsum(rng.normal(size=(40, 2, 6)), axis=2) + y[:, None, None]
    means = np.stack([x[y == label].mean(axis=0) for label in (0, 1)])
    flat = (x - means[y]).reshape(40, -1)
    blocks, averaged = (flat.T @ flat / 40).reshape(2, 6, 2, 6), np.zeros((2, 6, 2, 6))
    for first, second in np.ndindex(6, 6):
        lag = second - first
        averaged[:, first, :, second] = np.diagonal(blocks, lag, 1, 3).mean(axis=-1) * (1 - abs(lag) / 6)
    covariance, shrinkage = averaged.reshape(12, 12), ledoit_wolf_shrinkage(flat / flat.std(axis=0))
    covariance = (1 - shrinkage) * covariance + shrinkage * np.diag(covariance.diagonal())
    weights = ToeplitzLDA(50.0, robust=False).fit(x, y)["weights"]
    assert_allclose(weights @ [-1, 1], np.linalg.solve(covariance, (means[1] - means[0]).ravel()), rtol=1e-3)


def test_mdwm_matches_pyriemann():
    method = WeightedMeanDistance(80.0, own_weight=0.3)
    (target, y), *sources = [(method.prepare_trials(x), y) for x, y in map(simulate_imagery, range(3))]
    summaries = [method.compute_subject_statistics(*subject) for subject in sources]
    state = method.fit(target, y, method.fit_prior(summaries))
    covariances = [
        recentre_covariances(state, target),
        *(recentre_covariances(s, x) for s, (x, _) in zip(summaries, sources, strict=True)),
    ]
    labelled = encode_domains(np.concatenate(covariances), np.tile(y, 3), np.repeat(["own", "a", "b"], len(y)))
    reference = MDWM(domain_tradeoff=0.3, target_domain="own").fit(*labelled)
    assert_allclose(np.sqrt(-method.compute_scores(state, target)), reference.transform(covariances[0]), rtol=0.02)


def test_tangent_vectors_equal_matrix_logarithm_at_subject_mean():
    method, (x, y) = RecentredTangent(80.0, windows=((0.0, 1.0),)), simulate_imagery(0)
    prepared = method.prepare_trials(x)
    mean = prepared[:, 0, 0].mean(axis=0)
    floor = 0.01 * np.trace(mean) / 3 * np.eye(3)
    whitener = fractional_matrix_power(mean + floor, -0.5)
    vectors = np.stack([logm(whitener @ (target + floor) @ whitener).ravel() for target in prepared[:, 0, 0]])
    assert_allclose(
        np.linalg.norm(method.compute_subject_statistics(prepared, y)["vectors"][:, 0, 0], axis=1),
        np.linalg.norm(vectors, axis=1),
        1e-4,
    )


def test_plain_tangent_matches_recentred_pyriemann():
    method, subjects = PlainTangent(80.0), list(map(simulate_imagery, range(3)))
    (target, _), *sources = [(method.prepare_trials(x), y) for x, y in subjects]
    actual = softmax(
        method.compute_scores(
            method.fit(target, None, method.fit_prior([method.compute_subject_statistics(*p) for p in sources])), target
        )
    )
    band = butter(4, (8, 30), "band", fs=80, output="sos")
    vectors = [TangentSpace().fit_transform(Covariances("oas").transform(sosfiltfilt(band, x))) for x, _ in subjects]
    reference = LogisticRegression().fit(np.vstack(vectors[1:]), np.concatenate([y for _, y in subjects[1:]]))
    assert_allclose(actual, reference.predict_proba(vectors[0]), atol=0.02)


def test_logistic_with_zero_prior_matches_sklearn():
    rng, y = np.random.default_rng(0), np.repeat([0, 1, 2], 20)
    features = rng.normal(size=(60, 4)) + np.eye(4)[y]
    features -= features.mean(axis=0)
    reference = LogisticRegression(alpha=2.0, tol=1e-8).fit(features, y)
    assert_allclose(fit_logistic_with_prior(features, y, 2.0)["weights"], reference.coef_.T, atol=0.02)


@pytest.mark.parametrize("method_class", [RecentredTangent, PlainTangent, WeightedMeanDistance])
def test_prior_decodes_unlabelled_subject_with_different_gains(method_class):
    method = method_class(80.0)
    (target, y), *sources = [(method.prepare_trials(x), y) for x, y in map(simulate_imagery, range(4))]
    state = method.fit(
        target, None, method.fit_prior([method.compute_subject_statistics(*subject) for subject in sources])
    )
    assert np.mean(method.compute_scores(state, target).argmax(axis=1) == y) > 0.9


def test_locked_response_beats_single_trial_templates():
    method, actual, baseline = LockedResponse(128.0, FREQUENCIES_HZ), [], []
    for seed in range(4):
        (x, y), (test, labels) = simulate_ssvep(seed, 1), simulate_ssvep(seed + 10, 8)
        actual.append(
            method.compute_scores(method.fit(method.prepare_trials(x), y), method.prepare_trials(test)).argmax(axis=1)
            == labels
        )
        baseline.append(np.tensordot(test, x, ((1, 2), (1, 2))).argmax(axis=1) == labels)
    assert np.mean(actual) > np.mean(baseline) + 0.2


@pytest.mark.parametrize("repeats", [1, 3])
def test_locking_test_separates_locked_from_random_phase(repeats):
    locked, unlocked = (
        np.array(
            [
                compute_locking_p_value(*simulate_ssvep(seed, repeats, is_locked, 0.8), FREQUENCIES_HZ, 128.0)
                for seed in range(10)
            ]
        )
        for is_locked in (True, False)
    )
    assert np.all(locked <= 0.01)
    assert np.sum(unlocked <= 0.01) <= 1


def test_locking_test_classifies_real_ssvep_datasets(real_data):
    speller = read(sorted((real_data / "ssvep_jfpm").glob("*.npz"))[1], tmin=0, tmax=1)
    unlocked = read(next((real_data / "ssvep_exo" / "subject04").glob("*_raw.fif")), tmin=0.0, tmax=5.0)
    frequencies = [9.25 + 2 * (label % 3) + 0.5 * (label // 3) for label in range(12)]
    assert compute_locking_p_value(speller.x, speller.y, frequencies, 256.0) < 1e-4
    assert compute_locking_p_value(unlocked.x, unlocked.y, [0, 13, 21, 17], 256.0) > 0.01


@pytest.mark.parametrize("frequencies", [{0: 9, 2: 13.5}, {"0": "9", "2": 13.5}, "0=9,2=13.5", ["0=9", "2=13.5"]])
def test_frequency_map_omits_rest_class(frequencies):
    trials = from_arrays(np.ones((3, 1, 64)), [0, 1, 2], 64.0)
    assert resolve_class_frequencies(check_frequencies(frequencies), trials) == (9, 0, 13.5)


def test_rejects_frequency_map_with_unknown_labels():
    trials = from_arrays(np.ones((2, 1, 64)), [1, 2], 64.0)
    with pytest.raises(InputError, match="which no trial has"):
        resolve_class_frequencies(check_frequencies({0: 9, 1: 11}), trials)
