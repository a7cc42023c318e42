import dataclasses
import pickle

import mne
import numpy as np
import pytest
from scipy.sparse import issparse
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

import eegjax
from eegjax import EEGClassifier, EEGSynthesizer, InputError

FAST_PARAMS = {"sfreq": 64.0, "steps": 40, "batch_size": 16}


@pytest.fixture(scope="module")
def xy(rhythms):
    arrays = rhythms()
    return arrays["x"], arrays["y"]


@pytest.fixture(scope="module")
def epochs(xy):
    events = np.column_stack([64 * np.arange(64), np.zeros(64, int), np.where(xy[1] == "left", 7, 3)])
    info = mne.create_info(["C3", "Cz", "C4"], 64.0, "eeg")
    return mne.EpochsArray(1e-6 * xy[0], info, events, event_id={"left": 7, "right": 3}, verbose="error")


def convert_table(table):
    """Convert each row of a scikit-learn test table to a trial. The shape is fixed, to avoid recompilation."""
    if issparse(table):
        return table
    table = np.asarray(table)
    if table.ndim != 2 or not table.size:
        return table
    columns = np.arange(32) % table.shape[1]
    return table[:, None, columns]


class TabularClassifier(EEGClassifier):
    def fit(self, X, y=None):
        super().fit(convert_table(X), y)
        self.columns_ = np.asarray(X).shape[1]
        return self

    def predict_proba(self, X, subject=None, filtered=False):
        proba = super().predict_proba(convert_table(X))
        if np.asarray(X).shape[1] != self.columns_:
            raise ValueError(f"X must have {self.columns_} columns, as in fit; got {np.asarray(X).shape[1]}.")
        return proba

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True
        return tags


class TabularSynthesizer(EEGSynthesizer):
    def fit(self, X, y=None):
        return super().fit(convert_table(X), y)

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True
        return tags


def get_expected_failures(estimator):
    feature_count_checks = ["check_n_features_in", "check_n_features_in_after_fitting"]
    small_input_checks = (
        ["check_fit2d_1sample", "check_fit2d_1feature"] if isinstance(estimator, EEGSynthesizer) else []
    )
    reasons = dict.fromkeys(feature_count_checks, "n_features_in_ counts channels, not table columns")
    return reasons | dict.fromkeys(small_input_checks, "too few trials for a generator")


@parametrize_with_checks(
    [
        TabularClassifier({"name": "csp_mlp", "hidden": [16]}, preprocess=None, **FAST_PARAMS | {"steps": 100}),
        TabularSynthesizer("cross_spectrum", 64.0),
    ],
    expected_failed_checks=get_expected_failures,
)
def test_estimators_pass_sklearn_checks(estimator, check):
    check(estimator)


def test_fit_is_invariant_to_unit(xy):
    x, y = xy
    proba = [
        EEGClassifier(**FAST_PARAMS).fit(scale * x[:32], y[:32]).predict_proba(scale * x[32:]) for scale in (1, 1e-6)
    ]
    np.testing.assert_allclose(*proba, atol=1e-3)


def test_predict_converts_volts_and_warns_on_other_scales(xy):
    fitted = EEGClassifier(**FAST_PARAMS).fit(*xy)
    with pytest.warns(UserWarning, match="converted from volts to microvolts"):
        np.testing.assert_allclose(fitted.predict_proba(1e-6 * xy[0]), fitted.predict_proba(xy[0]), atol=1e-4)
    with pytest.warns(UserWarning, match="Is the unit the same"):
        fitted.predict(1e-3 * xy[0])


def test_predict_rejects_mismatched_shape(xy):
    fitted = EEGClassifier(**FAST_PARAMS).fit(*xy)
    for x, message in [(xy[0][:, :2], "3 channels"), (xy[0][:, :, :50], "50 samples"), (xy[0][0], "shape")]:
        with pytest.raises(InputError, match=message):
            fitted.predict(x)


@pytest.mark.parametrize("classes", [[-1, 5], [769, 770], ["rest", "=go"], [False, True]])
def test_label_types_survive_save_and_pickle(tmp_path, xy, classes):
    y = np.array(classes)[(xy[1] == "left").astype(int)]
    fitted = EEGClassifier(**FAST_PARAMS).fit(xy[0], y)
    fitted.save(tmp_path / "decoder")
    for decoder in (fitted, eegjax.load(tmp_path / "decoder"), pickle.loads(pickle.dumps(fitted))):
        assert decoder.predict(xy[0]).tolist() == y.tolist()


def test_save_rejects_directory_with_unrelated_files(tmp_path, xy):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(InputError, match="something other than a saved model"):
        EEGClassifier(**FAST_PARAMS).fit(*xy).save(tmp_path)
    assert (tmp_path / "thesis.tex").read_text() == "mine"


def test_crop_averaging_is_independent_of_batch(xy):
    fitted = EEGClassifier(augment=["random_crop", "segment_recombination"], **FAST_PARAMS).fit(*xy)
    proba = fitted.predict_proba(xy[0])
    assert fitted.score(*xy) > 0.9
    np.testing.assert_allclose(fitted.predict_proba(xy[0][[9, 2]]), proba[[9, 2]], atol=1e-6)


def test_classifier_supports_pipeline_and_grid_search(xy):
    pipeline = make_pipeline(FunctionTransformer(np.negative), EEGClassifier(**FAST_PARAMS))
    assert cross_val_score(pipeline, *xy, cv=2).min() > 0.9
    grid = GridSearchCV(pipeline, {"eegclassifier__learning_rate": [0.0, 3e-3]}, cv=2, scoring="neg_log_loss").fit(*xy)
    assert grid.best_params_ == {"eegclassifier__learning_rate": 3e-3}


def test_epochs_supply_sfreq_channels_and_labels(xy, epochs):
    classifier = EEGClassifier(steps=40, batch_size=16)
    reordered = epochs.copy().reorder_channels(["C4", "Cz", "C3"])
    assert clone(classifier).fit(epochs).predict(reordered).tolist() == list(xy[1])
    assert cross_val_score(classifier, epochs, epochs.events[:, 2], cv=2).min() > 0.9
    with pytest.raises(InputError, match="64 Hz"):
        EEGClassifier(sfreq=250.0).fit(epochs)


def test_synthetic_trials_keep_input_unit(xy, epochs):
    from_epochs, _ = EEGSynthesizer("cross_spectrum").fit(epochs).sample(20)
    from_volts, _ = EEGSynthesizer("cross_spectrum", 64.0).fit(1e-6 * xy[0], xy[1]).sample(20)
    assert from_volts.std() == pytest.approx(1e-6 * xy[0].std(), rel=0.2)
    np.testing.assert_allclose(from_epochs, from_volts, atol=1e-9)


def test_one_hot_labels_equal_column_indices(xy):
    numbers = (xy[1] == "left").astype(int)
    by_rows, by_numbers = (EEGClassifier(**FAST_PARAMS).fit(xy[0], y) for y in (np.eye(2)[numbers], numbers))
    np.testing.assert_array_equal(by_rows.predict_proba(xy[0]), by_numbers.predict_proba(xy[0]))
    with pytest.raises(InputError, match="one-hot"):
        EEGClassifier(**FAST_PARAMS).fit(xy[0], np.ones((64, 2)))


def test_sample_weight_resolves_conflicting_labels(xy):
    x, y = np.concatenate([xy[0], xy[0]]), np.concatenate([xy[1], xy[1][::-1]])
    weights = np.repeat([1.0, 0.05], 64)
    assert EEGClassifier(**FAST_PARAMS).fit(x, y, sample_weight=weights).score(*xy) > 0.9
    assert EEGClassifier(**FAST_PARAMS).fit(x, y, sample_weight=weights[::-1]).score(*xy) < 0.1
    assert EEGClassifier("mdwm", sfreq=64.0).fit(x, y, sample_weight=weights == 1).score(*xy) > 0.9
    for invalid_weights in (-weights, weights[1:], 0 * weights, np.nan * weights):
        with pytest.raises(InputError, match="sample_weight"):
            EEGClassifier(**FAST_PARAMS).fit(x, y, sample_weight=invalid_weights)


def test_checkpoint_is_not_reused_for_different_pretrain(xy, tmp_path):
    target, first = (eegjax.data.from_arrays(xy[0][rows], xy[1][rows], 64.0) for rows in (slice(8), slice(8, None)))
    second = dataclasses.replace(first, y=1 - first.y)
    EEGClassifier(checkpoint_dir=tmp_path, **FAST_PARAMS).fit(target, pretrain=first)
    resumed = EEGClassifier(checkpoint_dir=tmp_path, **FAST_PARAMS).fit(target, pretrain=second)
    fresh = EEGClassifier(**FAST_PARAMS).fit(target, pretrain=second)
    np.testing.assert_allclose(resumed.predict_proba(xy[0]), fresh.predict_proba(xy[0]), atol=1e-6)


def test_predict_detects_mismatched_start_time(epochs, tmp_path):
    EEGClassifier("mdwm").fit(epochs).save(tmp_path / "decoder")
    with pytest.raises(InputError, match=r"needs 0 to 1 s.*cover -0.25 to 0.75 s"):
        eegjax.load(tmp_path / "decoder").predict(epochs.copy().shift_time(-0.25))
    with pytest.warns(UserWarning, match="start at -0.25 s"):
        EEGClassifier("mdwm", sfreq=64.0).fit(epochs.get_data(), epochs.events[:, 2]).predict(
            epochs.copy().shift_time(-0.25)
        )


def test_filtered_flag_skips_training_filters(epochs):
    trials = eegjax.read(epochs, fmin=9, fmax=11)
    fitted = EEGClassifier("mdwm").fit(trials)
    np.testing.assert_array_equal(fitted.predict_proba(trials.x, filtered=True), fitted.predict_proba(trials))
    assert not np.allclose(fitted.predict_proba(trials.x), fitted.predict_proba(trials), atol=0)
