import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn import metrics as sk

from eegjax.core.errors import InputError
from eegjax.evaluation import metrics

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:y_pred contains classes")


def make_predictions(seed, n_classes, n_present, n_trials):
    """Return labels and quantized probabilities, which contain ties."""
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.r_[np.arange(n_present), np.arange(n_present), rng.integers(n_present, size=n_trials)])
    odds = rng.integers(1, 5, (len(y), n_classes)) + np.eye(n_classes)[y]
    return y, odds / odds.sum(1, keepdims=True)


cases = st.builds(
    lambda seed, present, missing, n: make_predictions(seed, present + missing, present, n),
    st.integers(0, 999),
    st.integers(2, 5),
    st.integers(0, 2),
    st.integers(0, 20),
)


@given(cases)
def test_scores_equal_scikit_learn(case):
    y, proba = case
    predicted, present = proba.argmax(1), np.unique(y)
    precision, recall, f1, _ = sk.precision_recall_fscore_support(
        y, predicted, labels=present, average="macro", zero_division=0
    )
    assert metrics.scores(y, proba) == pytest.approx(
        {
            "accuracy": sk.accuracy_score(y, predicted),
            "balanced_accuracy": sk.balanced_accuracy_score(y, predicted),
            "kappa": sk.cohen_kappa_score(y, predicted),
            "precision": precision,
            "recall": recall,
            "f1": f1,
            "auc": np.mean([sk.roc_auc_score(y == label, proba[:, label]) for label in present]),
        }
    )
    assert np.array_equal(metrics.confusion(y, proba), sk.confusion_matrix(y, predicted, labels=range(proba.shape[1])))


@given(cases, st.sampled_from(list(metrics.METRICS)))
def test_leave_one_out_equals_scoring_without_each_trial(case, metric):
    y, proba = case
    expected = [metrics.score(metric, np.delete(y, trial), np.delete(proba, trial, 0)) for trial in range(len(y))]
    assert metrics.leave_one_out(metric, y, proba) == pytest.approx(expected)


@given(cases)
def test_area_under_mean_roc_equals_auc(case):
    rates = np.linspace(0, 1, 2001)
    assert np.trapezoid(metrics.mean_roc(*case, rates), rates) == pytest.approx(metrics.score("auc", *case), abs=1e-3)


@pytest.mark.parametrize("n_trials", [1, 4])
def test_single_class_gives_finite_scores(n_trials):
    y, proba = np.ones(n_trials, int), np.tile([0.2, 0.7, 0.1], (n_trials, 1))
    assert metrics.scores(y, proba) == dict.fromkeys(metrics.METRICS, 1.0) | {"kappa": 0.0, "auc": 0.5}
    assert all(np.isfinite(metrics.leave_one_out(metric, y, proba)).all() for metric in metrics.METRICS)


@pytest.mark.parametrize("metric", ["accuracy", "balanced_accuracy", "kappa", "recall", "auc"])
def test_chance_level_equals_majority_class_score(metric):
    y = np.repeat([0, 1, 2], [70, 20, 10])
    assert metrics.chance(metric, y) == pytest.approx(metrics.score(metric, y, np.tile([0.5, 0.3, 0.2], (100, 1))))


@pytest.mark.parametrize(
    ("y", "proba", "message"),
    [
        ([0, 1], [[0.5, 0.5]], "shape"),
        ([], np.zeros((0, 2)), "at least one trial"),
        ([-1], [[0.5, 0.5]], "from 0 to 1"),
        (["left"], [[0.5, 0.5]], "integers"),
        ([0], [[np.nan, 0.5]], "finite"),
    ],
)
def test_scores_rejects_invalid_input(y, proba, message):
    with pytest.raises(InputError, match=message):
        metrics.scores(y, proba)


def test_score_rejects_unknown_metric():
    with pytest.raises(InputError, match="Did you mean 'accuracy'"):
        metrics.score("acuracy", [0], [[1.0, 0.0]])


@pytest.mark.parametrize("counts", [(6, 6), (30, 10), (20, 20, 20, 20), (2000, 400)])
def test_accuracy_threshold_equals_binomial_quantile(counts):
    y, n = np.repeat(np.arange(len(counts)), counts), sum(counts)
    assert metrics.chance_threshold("accuracy", y) == pytest.approx(stats.binom.ppf(0.95, n, max(counts) / n) / n)


@pytest.mark.parametrize("metric", ["auc", "balanced_accuracy", "kappa", "f1"])
@pytest.mark.parametrize("counts", [(150, 30), (40, 40, 25)])
def test_chance_threshold_has_five_percent_false_positive_rate(metric, counts):
    y, rng = np.repeat(np.arange(len(counts)), counts), np.random.default_rng(1)
    random_scores = [metrics.score(metric, y, rng.dirichlet(np.ones(len(counts)), len(y))) for _ in range(1000)]
    assert 0.025 < np.mean(np.array(random_scores) > metrics.chance_threshold(metric, y)) < 0.075
