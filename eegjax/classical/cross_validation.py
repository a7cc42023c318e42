"""Inner cross-validation of classical base models. Every step that reads labels is repeated in each fold."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from eegjax.classical.base_model import BaseModelSpec
from eegjax.classical.linear import calibrate_scores
from eegjax.classical.predictor import FittedBaseModel
from eegjax.classical.primitives import Labels, Scores, compute_balanced_weights
from eegjax.classical.stimuli import Frequencies, compute_detection_spectrum, resolve_class_frequencies
from eegjax.core.digests import to_canonical_json
from eegjax.core.errors import InputError
from eegjax.data import Trials
from eegjax.data.splits import Split, make_inner_folds

MAX_FOLDS = 4


@dataclass(frozen=True, eq=False)
class Folds:
    """`fold` is the index of the fold that holds each trial out, or -1 for the only trial of a class."""

    splits: list[Split]
    fold: np.ndarray
    description: str

    @property
    def validated(self) -> np.ndarray:
        return self.fold >= 0


def make_validation_folds(trials: Trials) -> Folds | None:
    """Split by subject, session or consecutive block. Return None if `trials` are too few or too similar."""
    try:
        splits, description = make_inner_folds(trials, MAX_FOLDS)
    except InputError:
        return None
    fold = np.full(len(trials), -1)
    for index, split in enumerate(splits):
        fold[split.test] = index
    return Folds(splits, fold, description)


class InnerCrossValidator:
    """Cached held-out scores of base models on one subject's trials, which must include every class.

    `window`, in seconds from the first sample, crops `self.trials` and is the default for specs without a window.
    Without folds, the held-out scores have no rows.
    """

    def __init__(self, trials: Trials, frequencies: Frequencies, window: tuple[float, float] | None = None) -> None:
        self._uncropped, self.window = trials, window or (0.0, trials.duration)
        self.trials, self.frequencies = self.crop_trials(), frequencies
        self.folds: Any = make_validation_folds(trials)
        self.y: Labels = trials.y[self.folds.validated] if self.folds else trials.y[:0]
        self.get_spectrum = functools.cache(lambda: compute_detection_spectrum(self.trials))
        self._screened: dict[str, Scores] = {}
        self._scores: dict[str, Scores] = {}
        self._stimuli: dict[tuple[bool, int | None], tuple[float, ...]] = {}
        # Single-entry (key, value) caches. Both steps read no label, so folds and consecutive specs share them.
        self._preprocessed: tuple[Any, Any] = (None, None)
        self._prepared: tuple[Any, Any] = (None, None)

    def with_trials(self, trials: Trials) -> Self:
        return type(self)(trials, self.frequencies)

    def crop_trials(self, spec: BaseModelSpec | None = None) -> Trials:
        start, end = (round(seconds * self._uncropped.sfreq) for seconds in (spec and spec.window) or self.window)
        return dataclasses.replace(self._uncropped, x=self._uncropped.x[..., start:end])

    def resolve_stimuli(self, response_type: str, fold: int | None = None) -> tuple[float, ...]:
        """Return each class's frequency, detected in all trials or in the training trials of `fold`."""
        key = response_type == "locked", None if isinstance(self.frequencies, Mapping) else fold
        if key not in self._stimuli:
            rows = self._get_training_rows(fold)
            spectrum = None if isinstance(self.frequencies, Mapping) else self.get_spectrum()[rows]
            self._stimuli[key] = resolve_class_frequencies(self.frequencies, self.trials.select(rows), key[0], spectrum)
        return self._stimuli[key]

    def fit_model(self, spec: BaseModelSpec, fold: int | None = None) -> FittedBaseModel:
        spec = spec.with_stimuli(self.resolve_stimuli(spec.response_type, fold)) if spec.needs_stimuli else spec
        return self._fit_rows(spec, self._get_training_rows(fold))

    def get_scores(self, spec: BaseModelSpec) -> Scores:
        """Return the held-out scores of the validated trials, computing them on first use."""
        if (key := _make_cache_key(spec)) not in self._scores:
            is_validated = self.folds is not None
            self._scores[key] = self._cross_validate(spec) if is_validated else self._allocate_scores()[:0]
        return self._scores[key]

    def set_scores(self, spec: BaseModelSpec, scores: Scores) -> None:
        self._scores[_make_cache_key(spec)] = scores

    def mark_screened(self, spec: BaseModelSpec) -> BaseModelSpec:
        """Validate `spec`, and record it as evaluated regardless of the labels, which matters for the p-value."""
        self._screened[_make_cache_key(spec)] = self.get_scores(spec)
        return spec

    def compute_trial_losses(self, scores: Scores, rows: Any = slice(None)) -> np.ndarray:
        """Return the log loss of each of `rows`, after temperature scaling."""
        from scipy.special import log_softmax

        y = self.y[rows]
        return -log_softmax(calibrate_scores(scores[rows], y), axis=1)[np.arange(len(y)), y]

    def compute_loss(self, spec: BaseModelSpec) -> float:
        return float(compute_balanced_weights(self.y) @ self.compute_trial_losses(self.get_scores(spec)))

    def _get_training_rows(self, fold: int | None) -> Any:
        return slice(None) if fold is None else self.folds.splits[fold].train

    def _allocate_scores(self) -> Scores:
        return np.zeros((len(self.trials), len(self.trials.class_names)))

    def _cross_validate(self, spec: BaseModelSpec) -> Scores:
        scores = self._allocate_scores()
        for fold, split in enumerate(self.folds.splits):
            scores[split.test] = self._score_rows(spec, self.fit_model(spec, fold), split.test)
        return scores[self.folds.validated]

    def _score_rows(self, spec: BaseModelSpec, fitted: FittedBaseModel, rows: Any) -> Scores:
        """Score `rows` from the prepared trials that the preceding `_fit_rows` cached."""
        return fitted.method.compute_scores(fitted.state, self._prepared[1][rows])

    def _fit_rows(self, spec: BaseModelSpec, rows: Any) -> FittedBaseModel:
        trials, basis = self.crop_trials(spec), spec.prior.basis
        key = spec.preprocessing, spec.window, basis is not None and basis.tobytes()
        if self._preprocessed[0] != key:
            self._preprocessed = key, spec.preprocessing.fit_pipeline(trials, basis)
        (pipeline, x), method = self._preprocessed[1], spec.build_method(trials)
        if self._prepared[0] != (prepared_key := (key, getattr(method, "preparation_key", method))):
            self._prepared = prepared_key, method.prepare_trials(x.astype(float))
        state = method.fit(self._prepared[1][rows], self.trials.y[rows], **spec.get_fit_options())
        return FittedBaseModel(pipeline, method, state)


def _make_cache_key(spec: BaseModelSpec) -> str:
    preprocessing = dataclasses.astuple(spec.preprocessing)
    return to_canonical_json([spec.model, preprocessing, spec.augment, spec.window, spec.source, spec.response_type])
