"""The documented label comparisons, for every label type."""

import numpy as np
import pytest
from sklearn.metrics import accuracy_score

import eegjax
from eegjax import EEGClassifier

LABEL_PAIRS = [
    (769, 770),
    (-1, 1),
    (2, 10),
    (0.0, 1.0),
    (False, True),
    ("left", "right"),
    ("1", "2"),
    ("01", "02"),
    ("1", "a"),
]


@pytest.mark.parametrize("labels", LABEL_PAIRS, ids=str)
@pytest.mark.parametrize("fitted_on", ["trials", "original", "text"])
def test_predictions_compare_equal_to_labels_of_any_type(tmp_path, rhythms, labels, fitted_on):
    arrays = rhythms(1, 2)
    index = np.arange(32) % 2
    index[-4:] ^= 1  # Flip four labels, so that the expected score is neither 0 nor 1.
    y = np.array(labels)[index]
    trials = eegjax.data.from_arrays(arrays["x"], y, 64.0)
    train, test = trials.select(slice(16)), trials.select(slice(16, None))
    fit_args = {"trials": (train,), "original": (train.x, y[:16]), "text": (train.x, train.labels)}[fitted_on]
    clf = EEGClassifier("tangent_space", sfreq=64.0).fit(*fit_args)
    clf.save(tmp_path)
    assert clf.score(test.x, test.labels) == clf.score(test.x, y[16:]) == clf.score(test) == 0.75
    assert clf.score(test, sample_weight=np.arange(16) < 12) == 1
    for predicted in (clf.predict(test), eegjax.load(tmp_path).predict(test)):
        assert (predicted == test.labels).tolist() == (test.labels == predicted).tolist() == [True] * 12 + [False] * 4
        assert np.sum(predicted != test.labels) == 4


def test_integer_codes_are_predicted_as_integers_and_stored_as_text(rhythms):
    y = 769 + np.arange(16) % 2
    trials = eegjax.data.from_arrays(rhythms(1, 1)["x"], y, 64.0)
    clf = EEGClassifier("tangent_space").fit(trials)
    assert accuracy_score(y, clf.predict(trials)) == 1
    assert trials.labels[:2].tolist() == ["769", "770"]
    assert (trials.labels == "769").sum() == (trials.labels == 769).sum() == (trials.labels == 769.0).sum() == 8
    assert type(trials.labels == 769) is np.ndarray
    assert (trials.labels[:, None] == clf.classes_).sum(axis=0).tolist() == [8, 8]
    with pytest.warns(UserWarning, match="None of the labels 0, 1 is among the classes 769, 770"):
        clf.score(trials.x, trials.y)


@pytest.mark.parametrize(("source_type", "target_type"), [(int, float), (float, int), (float, str)])
def test_integer_labels_match_population_across_dtypes(tmp_path, source_type, target_type):
    trials = eegjax.simulate("p300", n_sessions=1, n_trials=30, n_channels=4, effect=3.0)
    sources, target = trials.select(trials.subject != "sim3"), trials.select(trials.subject == "sim3")
    eegjax.EEGPopulation(paradigm="p300", steps=2).fit(sources, sources.y.astype(source_type)).save(tmp_path)
    population, y = eegjax.load(tmp_path), target.y.astype(target_type)
    assert EEGClassifier("toeplitz_lda").fit(target, y, pretrain=population).predict(target).dtype.kind == y.dtype.kind
    assert set(eegjax.EEGSynthesizer("population").fit(target, y, pretrain=population).sample(1)[1]) == set(y)
