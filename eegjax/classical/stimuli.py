"""Validate the options `paradigm` and `frequencies`, and resolve each class's stimulus frequency."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eegjax.classical import frequency_detection
from eegjax.classical.frequency_detection import Spectrum, compute_whitened_spectrum, detect_frequencies, has_peak
from eegjax.classical.primitives import fit_projection, remove_mean
from eegjax.core.errors import InputError, make_name_error
from eegjax.data import Trials
from eegjax.data.names import format_list, to_text

PARADIGMS = ("imagery", "ssvep", "p300")
"""The allowed values of the option `paradigm`."""
type Frequencies = tuple[float, ...] | dict[str, float] | None
"""Stimulus frequencies in Hz, unordered or by label. A rest class is omitted."""


def check_frequencies(frequencies: Any, sfreq: float = np.inf) -> Frequencies:
    """Validate and normalise `frequencies`, which may also be text such as "13,17" or "left=13,right=17"."""
    parsed: Any = frequencies.split(",") if isinstance(frequencies, str) else frequencies
    if parsed is None:
        return None
    if isinstance(parsed, list | tuple) and parsed and all("=" in str(item) for item in parsed):
        parsed = dict(str(item).rsplit("=", 1) for item in parsed)
    is_map = hasattr(parsed, "items")
    try:
        values = np.array([value for _, value in parsed.items()] if is_map else parsed, float).ravel()
        labels = [to_text(label) for label, _ in parsed.items()] if is_map else []
        mapping = dict(zip(labels, values.tolist(), strict=is_map))
    except (TypeError, ValueError):
        raise InputError(
            f"frequencies must be numbers in hertz, such as [13, 17] or {{'a': 13, 'b': 17}}; got {frequencies!r}."
        ) from None
    if not np.all((values > 0) & (values < sfreq / 2)):
        raise InputError(f"frequencies must be above 0 and below half the sampling rate; got {frequencies!r}.")
    return mapping or tuple(np.unique(values).tolist()) or None


def to_sorted_frequencies(frequencies: Frequencies) -> tuple[float, ...] | None:
    return tuple(sorted(set(frequencies.values()))) if isinstance(frequencies, Mapping) else frequencies


def check_labels(frequencies: Frequencies, class_names: Sequence[str]) -> None:
    """Raise `InputError` if the map `frequencies` both has unknown labels and omits some of `class_names`."""
    if not isinstance(frequencies, Mapping):
        return
    missing = [name for name in class_names if name not in frequencies]
    if (unknown := [name for name in frequencies if name not in class_names]) and missing:
        raise InputError(
            f"frequencies has the labels {format_list(unknown)}, which no trial has, and omits {format_list(missing)}. "
            f"The classes are {format_list(class_names, 40)}."
        )


def check_hints(paradigm: str | None, frequencies: Any, sfreq: float = np.inf) -> tuple[float, ...] | None:
    """Validate the paradigm and the stimulus frequencies, before any trial is read.

    Args:
        paradigm: One of `PARADIGMS`, or None.
        frequencies: In Hz: a list, a map from label to frequency, text such as "13,17" or "left=13,right=17", or None.
        sfreq: The sampling rate in hertz, if it is known.

    Returns:
        The distinct frequencies in ascending order, or None if none is given.

    Raises:
        InputError: If the paradigm is unknown, or a frequency is not between 0 and half the sampling rate.
    """
    if paradigm is not None and paradigm not in PARADIGMS:
        raise make_name_error("paradigm", paradigm, PARADIGMS)
    return to_sorted_frequencies(check_frequencies(frequencies, sfreq))


def compute_detection_spectrum(trials: Trials) -> Spectrum:
    """Compute the label-independent spectrum in which stimulus frequencies are detected."""
    return compute_whitened_spectrum(fit_projection(trials.x, 12) @ remove_mean(trials.x), trials.sfreq)


def resolve_class_frequencies(
    frequencies: Frequencies, trials: Trials, no_rest_class: bool = False, spectrum: Spectrum | None = None
) -> tuple[float, ...]:
    """Return each class's frequency in Hz, and 0 for a rest class. Every class must have trials.

    With `no_rest_class`, only `frequencies` can imply a rest class. That suits template methods: a rest
    template is merely flat, whereas a weak stimulus that is detected as rest loses its whole class.
    """
    from scipy.optimize import linear_sum_assignment

    if isinstance(frequencies, Mapping):
        check_labels(frequencies, trials.class_names)
        return tuple(frequencies.get(name, 0.0) for name in trials.class_names)
    spectrum = spectrum or compute_detection_spectrum(trials)
    if frequencies is None or len(frequencies) + 1 < len(trials.class_names):
        detected, prominence = detect_frequencies(spectrum, trials.y, frequencies)
        return tuple((detected * (has_peak(prominence) | (no_rest_class and not frequencies))).tolist())
    scores = frequency_detection.score_frequencies(spectrum, trials.y, frequencies)
    classes, indices = linear_sum_assignment(scores, maximize=True)
    stimuli = np.zeros(len(trials.class_names))
    stimuli[classes] = np.array(frequencies)[indices]
    return tuple(stimuli.tolist())


def map_labels_to_frequencies(stimuli: Sequence[float], trials: Trials) -> dict[str, float]:
    return {name: frequency for name, frequency in zip(trials.class_names, stimuli, strict=False) if frequency}


def resolve_label_frequencies(
    frequencies: Frequencies, trials: Trials, no_rest_class: bool = False
) -> dict[str, float]:
    """Return the frequency in Hz for each label that has both trials and a stimulus."""
    present = trials.with_classes([trials.class_names[index] for index in np.unique(trials.y)])
    return map_labels_to_frequencies(resolve_class_frequencies(frequencies, present, no_rest_class), present)
