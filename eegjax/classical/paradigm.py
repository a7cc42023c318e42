"""Detect the paradigm from the user's options, from heuristics on the trials, and from held-out likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eegjax.classical.base_model import BaseModelSpec, build_default_specs
from eegjax.classical.cross_validation import InnerCrossValidator
from eegjax.classical.frequency_detection import MIN_PROMINENCE, detect_frequencies, is_uncertain
from eegjax.classical.primitives import compute_balanced_weights, compute_within_class_indices
from eegjax.classical.ssvep_phase_locked import compute_locking_p_value
from eegjax.classical.stimuli import compute_detection_spectrum, resolve_class_frequencies
from eegjax.core.serialization import State
from eegjax.data import Trials, concatenate
from eegjax.signal.responses import MAX_SOURCE_SUBJECTS

RESPONSE_TYPES = {
    "rhythm": "changes in the power of rhythms, as in motor imagery",
    "flicker": "narrow lines in the spectrum, as in SSVEP",
    "locked": "flicker whose phase is locked to the start of the trial, as in an SSVEP speller",
    "evoked": "a waveform locked to the start of the trial, as in the P300",
}
"""Motor imagery, SSVEP, phase-locked SSVEP and ERP. Saved models store both the keys and the descriptions."""
SSVEP_TYPES = ("flicker", "locked")
MIN_SAMPLES = 16
_TYPES_BY_PARADIGM = {None: tuple(RESPONSE_TYPES), "imagery": ("rhythm",), "ssvep": SSVEP_TYPES, "p300": ("evoked",)}
_MAX_ERP_SECONDS = 1.6  # Shorter trials default to the ERP response type.
_MAX_ERP_CLASSES, _MAX_IMAGERY_CLASSES = 4, 7
_MIN_RESOLVED_CYCLES = 1.25
"""The phase difference that two stimuli must accumulate within a trial to be separable by frequency alone."""
_STRICT_LOCKING_ALPHA, _LENIENT_LOCKING_ALPHA = 0.01, 0.1
_LIKELIHOOD_MARGIN = 4.0  # The held-out log-likelihood gain needed to override the heuristic default.
_MAX_TRIALS, _MIN_TRIALS_PER_SUBJECT, _MAX_POOLED_PER_CLASS = 400, 96, 12


@dataclass(frozen=True)
class Paradigm:
    response_type: str
    stimuli: Sequence[float]  # Each class's frequency in Hz, or 0 without a stimulus.
    uncertain_stimuli: Sequence[float] = ()  # The detected frequencies that may be wrong.
    n_alternatives: int = 1  # The number of response types among which the labels selected.

    def to_details(self) -> State:
        return {
            "family": "flicker" if self.response_type == "locked" else self.response_type,
            "phase_locked": self.response_type == "locked",
            "family_text": RESPONSE_TYPES[self.response_type],
            "stimuli": list(self.stimuli),
            "frequencies": sorted({round(frequency, 2) for frequency in self.stimuli if frequency}) or None,
            "doubtful_frequencies": sorted({round(frequency, 2) for frequency in self.uncertain_stimuli}),
        }


def format_frequencies(details: State) -> str:
    """Format `details["frequencies"]`, with a question mark after each uncertain one."""
    uncertain = details.get("doubtful_frequencies", ())
    text = ", ".join(f"{frequency:g}{'?' * (frequency in uncertain)}" for frequency in details["frequencies"])
    return f"{text} Hz" + " (? marks a doubtful one: give frequencies to settle it)" * bool(uncertain)


def detect_paradigm(validators: Sequence[InnerCrossValidator], paradigm: str | None) -> Paradigm:
    """Detect the response type within `paradigm`, from one validator per subject.

    Heuristics select a default. Another type replaces it only if its held-out likelihood is higher by a margin.
    """
    validators, frequencies = validators[:MAX_SOURCE_SUBJECTS], validators[0].frequencies
    types = _TYPES_BY_PARADIGM[paradigm or ("ssvep" if frequencies else None)]
    no_stimuli, n_alternatives = (0.0,) * len(validators[0].trials.class_names), len(types)
    if n_alternatives == 1:
        return Paradigm(types[0], no_stimuli)
    # Pooling subjects reveals peaks that are too weak in any single one.
    subjects = [validator.trials for validator in validators]
    subsets = [trials.select(compute_within_class_indices(trials.y) < _MAX_POOLED_PER_CLASS) for trials in subjects]
    pooled = validators[0].trials if len(validators) == 1 else concatenate(subsets)
    spectrum = validators[0].get_spectrum() if len(validators) == 1 else compute_detection_spectrum(pooled)
    stimuli = {name: resolve_class_frequencies(frequencies, pooled, name == "locked", spectrum) for name in SSVEP_TYPES}
    detected, prominence = detect_frequencies(spectrum, pooled.y)
    strong_peaks, is_short = detected[prominence > 2 * MIN_PROMINENCE], pooled.duration < _MAX_ERP_SECONDS
    # Band-power and ERP decoders also decode a strong SSVEP, so strong peaks at distinct frequencies take precedence.
    types = SSVEP_TYPES if len(strong_peaks) > 1 and np.ptp(strong_peaks) > 2 / pooled.duration else types
    default = "evoked" if is_short else "rhythm"
    is_speller = len(no_stimuli) > (_MAX_ERP_CLASSES if is_short else _MAX_IMAGERY_CLASSES)
    ssvep_type = "locked" if _is_phase_locked(validators, stimuli["flicker"]) else "flicker"
    likelihoods = _compute_log_likelihoods(validators, types, is_screening=len(types) == n_alternatives)
    margin = _LIKELIHOOD_MARGIN * np.sqrt(len(validators))
    ssvep_type = max(SSVEP_TYPES, key=lambda name: likelihoods[name] + margin * (name == ssvep_type))
    default = ssvep_type if is_speller or len(strong_peaks) or default not in types else default
    candidates = [name for name in types if name not in SSVEP_TYPES or name == ssvep_type]
    best = max(candidates, key=lambda name: likelihoods[name] + margin * (name == default))
    if best not in SSVEP_TYPES:
        return Paradigm(best, no_stimuli, (), n_alternatives)
    uncertain = is_uncertain(detected, prominence) & (np.array(stimuli[best]) > 0) & (not frequencies)
    return Paradigm(best, stimuli[best], detected[uncertain].tolist(), n_alternatives)


def _compute_log_likelihoods(
    validators: Sequence[InnerCrossValidator], response_types: Sequence[str], is_screening: bool
) -> dict[str, float]:
    """Return each response type's held-out log-likelihood, summed over the subjects."""
    likelihoods = dict.fromkeys(response_types, 0.0)
    max_trials = max(_MIN_TRIALS_PER_SUBJECT, _MAX_TRIALS // len(validators))
    for validator in (_subsample_trials(each, max_trials) for each in validators):
        if validator.folds and validator.trials.x.shape[-1] >= MIN_SAMPLES:
            effective_trials = 1 / np.sum(compute_balanced_weights(validator.y) ** 2)
            for name in response_types:
                probes = _build_probes(name, validator.trials)
                probes = list(map(validator.mark_screened, probes)) if is_screening else probes
                likelihoods[name] -= effective_trials * min(map(validator.compute_loss, probes))
    return likelihoods


def _build_probes(response_type: str, trials: Trials) -> list[BaseModelSpec]:
    """Return the specs that test for `response_type`. `locked_templates` tolerates misdetected frequencies."""
    best = max(build_default_specs(response_type, trials), key=lambda spec: spec.ensemble_weight)
    return [best, BaseModelSpec.from_decoder("locked_templates")] if response_type == "locked" else [best]


def _subsample_trials(validator: InnerCrossValidator, max_trials: int) -> InnerCrossValidator:
    if len(y := validator.trials.y) <= max_trials:
        return validator
    counts = np.bincount(y)
    strides = -(-counts // max(2, max_trials // len(counts)))
    return validator.with_trials(validator.trials.select(compute_within_class_indices(y) % strides[y] == 0))


def _is_phase_locked(validators: Sequence[InnerCrossValidator], stimuli: Sequence[float]) -> bool:
    trials, spec = validators[0].trials, BaseModelSpec.from_decoder("known_lines").with_stimuli(stimuli)

    def compute_p_value(subject: Trials) -> float:
        pipeline, x = spec.preprocessing.fit_pipeline(subject)
        return compute_locking_p_value(x, subject.y, stimuli, pipeline.sfreq)

    p_value = np.median([compute_p_value(_subsample_trials(each, _MAX_TRIALS).trials) for each in validators])
    min_spacing = np.diff(np.sort([frequency for frequency in stimuli if frequency])).min(initial=np.inf)
    if p_value < _STRICT_LOCKING_ALPHA or min_spacing * trials.duration >= _MIN_RESOLVED_CYCLES:
        return bool(p_value < _STRICT_LOCKING_ALPHA)
    if np.bincount(trials.y).max() > 1:
        return bool(p_value < _LENIENT_LOCKING_ALPHA)
    # One weak trial per class cannot show locking, but such closely spaced stimuli are useless without it.
    cca = validators[0].fit_model(BaseModelSpec.from_decoder("fbcca").with_stimuli(stimuli))
    return bool(np.mean(cca.compute_scores(trials.x).argmax(axis=1) == trials.y) < 0.9)
