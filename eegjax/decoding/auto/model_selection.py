"""Model selection among base models, including augmented ones and networks, on one subject's inner folds."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from eegjax.classical.base_model import BaseModelSpec
from eegjax.classical.cross_validation import InnerCrossValidator
from eegjax.classical.predictor import FittedBaseModel
from eegjax.classical.primitives import Scores, compute_balanced_weights
from eegjax.classical.stimuli import Frequencies
from eegjax.data import Trials
from eegjax.decoding.auto.ensemble import Candidate
from eegjax.decoding.auto.scoring import run_permutation_test
from eegjax.decoding.auto.summary import describe_member
from eegjax.decoding.base_training import fit_base_model
from eegjax.training import Interrupted, Runtime

MIN_TRIALS_PER_CLASS = 6  # With fewer trials in the median class, validation is too noisy for model selection.


class ModelSelector(InnerCrossValidator):
    """Adds seeded, interruptible training and statistical comparisons to the classical cross-validation."""

    def __init__(
        self, trials: Trials, frequencies: Frequencies, seed: int = 0, runtime: Runtime = Runtime(), **options: Any
    ) -> None:
        super().__init__(trials, frequencies, **options)
        self.seed, self.runtime = seed, runtime

    def with_trials(self, trials: Trials) -> Self:
        return type(self)(trials, self.frequencies, self.seed, self.runtime)

    @property
    def is_few_shot(self) -> bool:
        counts = np.bincount(self.trials.y)
        return self.folds is None or bool(np.sort(counts)[(len(counts) - 1) // 2] < MIN_TRIALS_PER_CLASS)

    @property
    def unscreened_scores(self) -> list[Scores]:
        return [scores for key, scores in self._scores.items() if key not in self._screened]

    @property
    def fold_indices(self) -> np.ndarray:
        return self.folds.fold[self.folds.validated]

    def fit_candidate(self, spec: BaseModelSpec) -> Candidate:
        held_out, fitted = self.get_scores(spec), self.fit_model(spec)
        return Candidate(fitted, held_out, describe_member(spec, fitted))

    def compute_p_value(self, selected: Sequence[Scores] = (), n_alternatives: int = 1) -> float | None:
        """Return `run_permutation_test` of the screened and the `selected` scores, or None without folds."""
        screened = list(self._screened.values())
        return self.folds and run_permutation_test(screened, self.y, self.fold_indices, selected, n_alternatives)

    def compute_improvement_z(self, scores: Scores, baseline: Scores, rows: Any = slice(None)) -> float:
        """Return by how many standard errors the loss of `scores` is below that of `baseline`."""
        differences = self.compute_trial_losses(baseline, rows) - self.compute_trial_losses(scores, rows)
        weights = compute_balanced_weights(self.y[rows])
        mean = weights @ differences
        # The offset suppresses the consistent but negligible difference between two error-free decoders.
        return float(mean / (np.linalg.norm(weights * (differences - mean)) + 0.002))

    def select_best(self, default: BaseModelSpec, alternatives: Iterable[BaseModelSpec]) -> BaseModelSpec:
        """Return the best alternative that beats `default` by two standard errors, or else `default`.

        No alternative is evaluated if `default` makes no error.
        """
        if np.array_equal((baseline := self.get_scores(default)).argmax(axis=1), self.y):
            return default
        better = [spec for spec in alternatives if self.compute_improvement_z(self.get_scores(spec), baseline) > 2]
        return min(better, key=self.compute_loss, default=default)

    def _cross_validate(self, spec: BaseModelSpec) -> Scores:
        if not spec.train:
            return super()._cross_validate(spec)
        # Before fine-tuning, the pre-trained network has seen no label of this subject. Folds would cost seconds.
        fitted = fit_base_model(spec, self.trials, self.seed, self.runtime, labelled=False)
        return self._score_rows(spec, fitted, self.folds.validated)

    def _score_rows(self, spec: BaseModelSpec, fitted: FittedBaseModel, rows: Any) -> Scores:
        if _can_share_preparation(spec):
            return super()._score_rows(spec, fitted, rows)
        return fitted.compute_scores(self.crop_trials(spec).x[rows])

    def _fit_rows(self, spec: BaseModelSpec, rows: Any) -> FittedBaseModel:
        if self.runtime.stopping:
            raise Interrupted
        if _can_share_preparation(spec):
            return super()._fit_rows(spec, rows)
        return fit_base_model(spec, self.crop_trials(spec).select(rows), self.seed, self.runtime)


def _can_share_preparation(spec: BaseModelSpec) -> bool:
    return not (spec.train or spec.augment or spec.source == "synthetic")
