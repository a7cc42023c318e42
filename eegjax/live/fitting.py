"""Fit the parameters of the decision rules on held-out calibration trials."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from eegjax import data
from eegjax.classical.cross_validation import make_validation_folds
from eegjax.classical.primitives import compute_within_class_indices, softmax
from eegjax.core.errors import InputError
from eegjax.core.serialization import State
from eegjax.data import Trials
from eegjax.decoding.auto.stacking import refit_weights
from eegjax.live.calibration import LiveCalibration
from eegjax.live.rules import average_over_dwell, compute_log_odds, compute_log_proba, find_best_command
from eegjax.saved.decoder import Decoder

type FitFunction = Callable[[Trials], Decoder]
type LabelledScores = tuple[np.ndarray, np.ndarray]

_MIN_WINDOW_SECONDS, _MIN_WINDOW_FRACTION, _MIN_WINDOW_SAMPLES, _LENGTH_RATIO = 0.3, 1 / 6, 16, 1.22
_UNVALIDATED_SCALE = 0.5
_MAX_SOURCE_SUBJECTS, _MAX_SOURCE_TRIALS = 4, 100
_WINDOW_FRACTIONS, _REACTION_FRACTION = (0.3, 0.4), 0.15
"""Fractions of a calibration trial: the candidate window lengths, and the subject's reaction time."""
_HOP_SECONDS, _DWELL_COUNTS = 0.2, (8, 10)
_MIN_LOG_ODDS = 0.3
"""The minimum threshold at one false command per minute. Rest is usually less separable in a later session."""
_FLASH_DISCOUNT = 0.7
"""Discounts the held-out evidence of a flash, since flashes overlap in time and later runs differ."""
_REPEAT_TRIAL_LENGTHS = 1.4
"""The repeat interval. A command that is held for one trial and released slowly is emitted once."""
_MIN_REST_SECONDS = 10.0
REST_HINT = (
    "Record a minute or more of the subject's state between commands, with the stimuli running, as trials of a "
    "separate class, and pass its label as idle."
)


@dataclass(frozen=True, eq=False)
class FittedRule:
    decoders: list[Decoder]
    """The decoders of windows shorter than a trial, the shortest first."""
    settings: State
    """The rule's parameters, under their keys in `model.json`."""
    summary: str


def _list_folds(trials: Trials) -> list[tuple[np.ndarray, np.ndarray]]:
    folds = make_validation_folds(trials)
    return [(split.train, split.test) for split in (folds.splits if folds else ())]


def _predict_out_of_fold(decoder: Decoder, trials: Trials, fit: FitFunction) -> LabelledScores:
    """Return out-of-fold log-probabilities and their labels. Both are empty if `trials` are too few to split."""
    ensemble: Any = decoder.predictor
    if hasattr(ensemble, "candidates") and len(ensemble.setting.classes) == len(trials.class_names):
        # The model "auto" already has out-of-fold scores.
        order = np.argsort(ensemble.setting.classes)
        logits = ensemble.blend(np.stack([candidate.held_out for candidate in ensemble.candidates]))
        return (logits + np.log(ensemble.setting.priors))[:, order], ensemble.setting.classes[ensemble.setting.y]
    scores, y = [np.zeros((0, len(trials.class_names)))], [trials.y[:0]]
    for train, test in _list_folds(trials):
        scores.append(compute_log_proba(fit(trials.select(train)).assess(trials.select(test))[0]))
        y.append(trials.y[test])
    return np.concatenate(scores), np.concatenate(y)


def _fit_inverse_temperature(scores: np.ndarray, y: np.ndarray, initial: float, ridge: float) -> float:
    centred = (scores - scores.max(axis=1, keepdims=True)).clip(-60)
    return max(float(refit_weights(centred[None], y, np.array([initial]), ridge)[0]), 0.01 * initial)


def _predict_source_subjects(sources: Sequence[Trials], seconds: float, fit: FitFunction) -> LabelledScores:
    """Return held-out log-probabilities and labels of `sources`, each calibrated on one trial per class."""
    scores, y = [], []
    for source in sources:
        trials = LiveCalibration(source).crop_trials(0, round(seconds * source.sfreq))
        indices = compute_within_class_indices(trials.y)
        test = trials.select((indices > 0) & (indices <= _MAX_SOURCE_TRIALS // len(trials.class_names)))
        scores.append(compute_log_proba(fit(trials.select(indices == 0)).assess(test)[0]))
        y.append(test.y)
    return np.concatenate(scores), np.concatenate(y)


def fit_stopping_rule(
    calibration: LiveCalibration,
    full_decoder: Decoder,
    fit: FitFunction,
    stop: float,
    sources: Sequence[Trials],
    fit_source: FitFunction,
) -> FittedRule:
    """Fit a decoder per window length, with temperature scaling on held-out trials or, lacking those, on `sources`."""
    trials, n_times = calibration.trials, calibration.trials.x.shape[-1]
    min_length = max(_MIN_WINDOW_SECONDS * trials.sfreq, _MIN_WINDOW_FRACTION * n_times, _MIN_WINDOW_SAMPLES)
    count = max(0, round(math.log(n_times / min_length, _LENGTH_RATIO)))
    lengths = np.geomspace(min_length, n_times, count + 1).round().astype(int)[:-1].tolist()
    crops = [calibration.crop_trials(0, length) for length in lengths]
    decoders = [fit(crop) for crop in crops]
    pairs = [*zip(decoders, crops, strict=True), (full_decoder, trials)]
    stages = [_predict_out_of_fold(decoder, crop, fit) for decoder, crop in pairs]
    durations = [decoder.layout.duration for decoder, _ in pairs]
    summary = f"It decides at {stop:.0%} confidence, after {durations[0]:.2g} to {durations[-1]:.2g} s. "
    sources = [source for source in sources if np.bincount(source.y).min() > 1][:_MAX_SOURCE_SUBJECTS]
    if uses_sources := bool(sources) and not all(len(y) for _, y in stages):
        stages = [_predict_source_subjects(sources, duration, fit_source) for duration in durations]
    if not all(len(y) for _, y in stages):
        message = "Too few trials to validate stop, so early stopping is conservative. Record two or more per class."
        warnings.warn(message, stacklevel=3)
        return FittedRule(decoders, {"scales": [_UNVALIDATED_SCALE] * len(lengths) + [1.0]}, summary + message)
    all_scores, all_y = map(np.concatenate, zip(*stages, strict=True))
    pooled_scale = _fit_inverse_temperature(all_scores, all_y, 1.0, 0.05)
    scales = [_fit_inverse_temperature(scores, y, pooled_scale, 2.0) for scores, y in stages]
    if all(np.array_equal(y, stages[0][1]) for _, y in stages):
        proba, y = np.stack([softmax(s * scores) for s, (scores, _) in zip(scales, stages, strict=True)]), stages[0][1]
        is_confident = proba.max(axis=2) >= stop
        stage = np.where(is_confident.any(axis=0), is_confident.argmax(axis=0), len(lengths))
        accuracy = np.mean(proba[stage, np.arange(len(y))].argmax(axis=1) == y)
        summary += f"Of {len(y)} held-out trials{' of other subjects' * uses_sources}, "
        summary += f"{accuracy:.0%} were correct, after {np.take(durations, stage).mean():.2g} s."
        summary += " Even full trials are below stop: record more or longer ones." * bool(accuracy < stop - 0.05)
    # The folds' decoders had fewer trials, and the estimation error falls with the square root of the trial count.
    fraction = np.mean([len(train) for train, _ in _list_folds(trials)] or [len(trials)]) / len(trials)
    return FittedRule(decoders, {"scales": [scale / math.sqrt(fraction) for scale in scales]}, summary.strip())


def create_default_speller_rule(decoder: Decoder, target_index: int) -> FittedRule:
    """Return a rule that needs no fit: it uses the decoder's log-odds minus the prior log-odds of a target."""
    metadata = getattr(decoder.predictor, "setting", None)
    priors = None if metadata is None else metadata.priors[np.argsort(metadata.classes)]
    settings = {"scale": 1.0, "bias": 0.0 if priors is None else -float(compute_log_odds(priors)[target_index])}
    return FittedRule([], settings, "It accumulates flashes into letters, with the decoder's uncalibrated log-odds.")


def fit_speller_rule(trials: Trials, decoder: Decoder, fit: FitFunction, target_index: int) -> FittedRule:
    """Fit the affine map from the log-odds of a flash to its log-likelihood ratio."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import roc_auc_score

    scores, y = _predict_out_of_fold(decoder, trials, fit)
    if len(np.unique(is_target := y == target_index)) < 2:
        raise InputError(f"groups needs enough flashes to cross-validate; got {len(trials)}. Record several letters.")
    log_odds = compute_log_odds(softmax(scores))[:, target_index]
    std = float(log_odds.std()) + 1e-9
    regression = LogisticRegression(class_weight="balanced").fit(log_odds[:, None] / std, is_target)
    slope, intercept = max(float(regression.coef_[0, 0]), 0.01) / std, float(regression.intercept_[0])
    auc = roc_auc_score(is_target, log_odds)
    summary = f"It accumulates flashes into letters. {len(y)} held-out flashes had an AUC of {auc:.2f}."
    return FittedRule([], {"scale": _FLASH_DISCOUNT * slope, "bias": _FLASH_DISCOUNT * intercept}, summary)


def check_rest_duration(trials: Trials, idle_index: int) -> None:
    count = int(np.sum(trials.y == idle_index))
    if count < 2 or count * trials.duration < _MIN_REST_SECONDS:
        raise InputError(
            f"The idle class must have at least 2 trials and {_MIN_REST_SECONDS:g} s in total to fit a threshold; got "
            f"{count} trial(s) and {count * trials.duration:.0f} s. {REST_HINT}"
        )


def fit_self_paced_rule(
    calibration: LiveCalibration, fit: FitFunction, idle_index: int, false_per_minute: float
) -> FittedRule:
    """Select the window length, dwell count and threshold with the best held-out utility at `false_per_minute`."""
    from scipy.special import expit
    from scipy.stats import chi2

    trials, candidates = calibration.trials, []
    n_times, y = trials.x.shape[-1], trials.y
    hop = max(1, round(min(_HOP_SECONDS, trials.duration / 20) * trials.sfreq))
    if not (folds := _list_folds(trials)) or np.bincount(y).min() < 2:
        raise InputError(f"idle needs at least 2 trials per class to cross-validate; got {np.bincount(y).tolist()}.")
    lengths = (min(max(round(fraction * n_times), _MIN_WINDOW_SAMPLES), n_times) for fraction in _WINDOW_FRACTIONS)
    for length in dict.fromkeys(lengths):
        first = min(round(_REACTION_FRACTION * n_times), n_times - length)
        starts = np.linspace(first, n_times - length, -((first - n_times) // length))
        crops = [calibration.crop_trials(int(start), length) for start in starts]
        windows = [calibration.crop_trials(start, length) for start in range(0, n_times - length + 1, hop)]
        log_proba = np.zeros((len(y), len(windows), len(trials.class_names)))
        for train, test in folds:
            decoder = fit(data.concatenate([crop.select(train) for crop in crops]))
            proba = decoder.assess(data.concatenate([window.select(test) for window in windows]))[0]
            log_proba[test] = compute_log_proba(proba).reshape(len(windows), len(test), -1).swapaxes(0, 1)
        for dwell in sorted({min(count, max(1, len(windows) // 2)) for count in _DWELL_COUNTS}):
            proba = average_over_dwell(np.lib.stride_tricks.sliding_window_view(log_proba, dwell, 1).swapaxes(2, 3))
            point = _OperatingPoint.from_proba(proba, y, idle_index, false_per_minute, hop / trials.sfreq)
            candidates.append(((point.hit_rate - 2 * point.error_rate, -length, -dwell), dwell, point, crops))
    _, dwell, best, crops = max(candidates, key=lambda candidate: candidate[0])
    decoder, repeat_seconds = fit(data.concatenate(crops)), _REPEAT_TRIAL_LENGTHS * trials.duration
    settings = {"threshold": best.threshold, "dwell": dwell, "hop": hop / trials.sfreq, "repeat": repeat_seconds}
    upper_bound = chi2.ppf(0.95, 2 * best.false_count + 2) / 2 / (best.rest_seconds / 60)
    summary = (
        f"It decodes the last {decoder.layout.duration:.2g} s every {settings['hop']:.2g} s, and emits the most "
        f"probable command at {expit(best.threshold):.0%} confidence over {dwell} windows. Of the held-out commands, "
        f"{best.hit_rate:.0%} were hits and {best.error_rate:.0%} wrong. The threshold is extrapolated to "
        f"{false_per_minute:g} false command(s) per minute from {best.rest_seconds:.0f} s of held-out rest, which gave "
        f"{best.false_count}. That count alone bounds the rate at {upper_bound:.1f} per minute (95%). More rest "
        "tightens the bound."
    )
    return FittedRule([decoder], settings, summary)


@dataclass(frozen=True)
class _OperatingPoint:
    threshold: float
    hit_rate: float
    error_rate: float
    false_count: int
    rest_seconds: float

    @classmethod
    def from_proba(cls, proba: np.ndarray, y: np.ndarray, idle: int, false_per_minute: float, hop: float) -> Self:
        """Evaluate the dwell-averaged `proba` `(trials, windows, classes)`, whose windows are `hop` seconds apart."""
        best, log_odds = find_best_command(proba, idle)
        rest, min_threshold = log_odds[y == idle], _MIN_LOG_ODDS * (1 - math.log(false_per_minute))
        threshold = max(_estimate_threshold(rest, hop, false_per_minute), min_threshold)
        is_command = (log_odds >= threshold) & (best != idle)
        commands = np.where(is_command.any(axis=1), best[np.arange(len(y)), is_command.argmax(axis=1)], idle)
        expected, actual = y[y != idle], commands[y != idle]
        hit_rate = float(np.mean(actual == expected))
        error_rate = float(np.mean((actual != expected) & (actual != idle)))
        return cls(threshold, hit_rate, error_rate, int(np.sum(commands[y == idle] != idle)), rest.size * hop)


def _estimate_threshold(rest: np.ndarray, hop: float, crossings_per_minute: float) -> float:
    """Return the level that the log-odds `rest` `(trials, windows)` cross upwards at `crossings_per_minute`.

    A calibration has too little rest to count rare crossings, so this applies Rice's formula for a Gaussian process.
    """
    std = rest.std() + 1e-9
    rms_step = np.sqrt(np.mean(np.diff(rest, axis=1) ** 2)) if rest.shape[1] > 1 else np.sqrt(2) * std
    mean_crossing_rate = 60 * rms_step / (2 * np.pi * std * hop)
    return float(rest.mean() + std * math.sqrt(2 * math.log(max(mean_crossing_rate / crossings_per_minute, 1.0))))
