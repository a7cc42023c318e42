"""A user-defined scikit-learn classifier as a study's model."""

import subprocess
import sys

import numpy as np
import pytest
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import FixedThresholdClassifier, GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import eegjax
from eegjax import InputError
from eegjax.core.user_code import register_code
from eegjax.evaluation import metrics

USER_MODULE = """
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

def make(alpha=1.0):
    return make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression(alpha=alpha))

pipeline, number = make(), 3
"""


def build_tangent_pipeline(classifier):
    return make_pipeline(Covariances("oas"), TangentSpace(), classifier)


@pytest.fixture(scope="module")
def trials():
    return eegjax.simulate("imagery", n_subjects=1, n_trials=40, n_channels=4, duration=1.0, effect=0.7)


@pytest.fixture
def config(tmp_path, trials):
    eegjax.data.write(tmp_path / "x.npz", trials, synthetic=False)
    (tmp_path / "lab.py").write_text(USER_MODULE)
    shared = {"data": {"path": str(tmp_path / "x.npz")}, "num_seeds": 1, "reference": {"enabled": False}}
    shared |= {"faults": {"enabled": False}}
    return shared | {"preprocess": ["whiten"], "explain": [], "model": f"{tmp_path}/lab.py:pipeline"}


def split_sessions(trials):
    return trials.select(trials.session == "1"), trials.select(trials.session == "2")


def test_pipeline_matches_direct_fit_and_is_not_saved(config, tmp_path, study, trials):
    arms = [
        {"name": "option", "model": {"name": config["model"], "logisticregression__alpha": 10.0}},
        {"name": "function", "model": {"name": f"{tmp_path}/lab.py:make", "alpha": 10.0}},
        {"name": "object", "model": build_tangent_pipeline(LogisticRegression(alpha=10.0))},
    ]
    record = study(config | {"arms": arms, "refit": True}, tmp_path / "run")
    train, test = split_sessions(trials)
    for run, strength in zip(record.runs, (1.0, 10.0, 10.0, 10.0), strict=True):
        expected = (
            build_tangent_pipeline(LogisticRegression(alpha=strength)).fit(train.x, train.y).predict_proba(test.x)
        )
        np.testing.assert_allclose(run.proba, expected, atol=1e-7)
    assert not record.models
    assert {file.suffix for file in (tmp_path / "run").rglob("[!.]*") if file.is_file()} == {".json", ".npz", ".csv"}


@pytest.mark.parametrize(
    "classifier", [RidgeClassifier(), FixedThresholdClassifier(LogisticRegression(), threshold=0.6)]
)
def test_accuracy_uses_predict_and_auc_uses_decision_function(trials, classifier):
    (train, test), pipeline = split_sessions(trials), build_tangent_pipeline(classifier)
    clf = eegjax.EEGClassifier(pipeline, preprocess=None).fit(train)
    actual, expected = metrics.scores(test.y, clf.decoder_.predictor.predict_proba(test.x)), clone(pipeline)
    expected.fit(train.x, train.y)
    assert actual["accuracy"] == expected.score(test.x, test.y)
    assert actual["auc"] == pytest.approx(roc_auc_score(test.y, expected.decision_function(test.x)))
    assert not hasattr(pipeline[1], "reference_")


class Spy(ClassifierMixin, BaseEstimator):
    """A classifier with only `predict`, which records how many predicted trials were in its training set."""

    overlap_counts = []  # noqa: RUF012

    def __init__(self, fails=False):
        self.fails = fails

    def fit(self, x, y):
        if self.fails:
            raise KeyError("fit error")
        self.classes_, self.known_ = np.unique(y), set(np.abs(x[:, 0, 0]))
        return self

    def predict(self, x):
        self.overlap_counts.append(len(self.known_ & set(np.abs(x[:, 0, 0]))))
        return np.zeros(len(x), int)


@pytest.mark.parametrize("cv", [None, KFold(3, shuffle=True, random_state=0)])
def test_augmented_copies_share_inner_fold_with_original(trials, cv):
    Spy.overlap_counts.clear()
    clf = eegjax.EEGClassifier(GridSearchCV(Spy(), {"fails": [False]}, cv=cv), augment="sign_flip", preprocess=None)
    with pytest.warns(UserWarning, match="each copy stays with its trial"):
        clf.fit(trials)
    assert Spy.overlap_counts == [0] * (3 if cv else 5)


def test_internal_split_without_groups_warns(trials):
    from sklearn.ensemble import HistGradientBoostingClassifier

    model = build_tangent_pipeline(HistGradientBoostingClassifier(early_stopping=True, max_iter=2))
    with pytest.warns(UserWarning, match="holds trials out by itself.*early_stopping"):
        eegjax.EEGClassifier(model, augment="sign_flip").fit(trials)


def test_estimator_failure_affects_only_failing_arm_and_study_resumes(config, tmp_path, study, monkeypatch):
    def build_arms(fails=True):
        return [
            {"name": "broken", "model": Spy(fails)},
            {"name": "predict_only", "model": make_pipeline(FunctionTransformer(lambda x: -x), Spy())},
            {"name": "copies", "augment": ["sign_flip"], "synthetic": {"generator": "cross_spectrum"}},
        ]

    record = study(config | {"arms": build_arms()}, tmp_path / "run")
    assert [run.arm for run in record.runs] == ["none", "predict_only", "copies"]
    assert "failed to fit: KeyError: 'fit error'" in record.failures[0].message
    assert not np.allclose(record.runs[0].proba, record.runs[2].proba)
    monkeypatch.setattr("eegjax.study.jobs.JobRunner.run_job", None)
    assert len(study(config | {"arms": build_arms()}, tmp_path / "run").runs) == 3
    with pytest.raises(InputError, match="in the arm 'broken', model was"):
        study(config | {"arms": build_arms(fails=False)}, tmp_path / "run")


def test_non_classifier_is_rejected_before_training(config, tmp_path, study):
    with pytest.raises(InputError, match=r"a scikit-learn classifier.*got int"):
        study(config | {"model": f"{tmp_path}/lab.py:number"}, tmp_path / "run")


def test_object_name_is_stable_across_processes_and_distinct():
    expression = "GridSearchCV(Ridge(), {'alpha': [1, 2]}, cv=KFold(%d), scoring=functools.partial(len))"
    imports = "import functools; from sklearn.linear_model import Ridge"
    imports += "; from sklearn.model_selection import GridSearchCV, KFold"
    names = {}
    exec(imports, names)
    script = f"{imports}; from eegjax.core.user_code import register_code; print(register_code({expression % 3}))"
    subprocess_name = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.strip()
    assert register_code(eval(expression % 3, names)) == subprocess_name != register_code(eval(expression % 4, names))


def test_augmentation_and_preprocessing_accept_callables(config, tmp_path, study):
    arm = {"name": "custom", "augment": [lambda key, x: 2 * x], "preprocess": [lambda x: x[:, :2]]}
    baseline, augmented = study(config | {"arms": [arm]}, tmp_path / "run").runs
    assert not np.allclose(baseline.proba, augmented.proba)
