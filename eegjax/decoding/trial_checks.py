"""Validate training trials, and select their classes."""

from collections.abc import Sequence

import numpy as np

from eegjax.classical.paradigm import MIN_SAMPLES
from eegjax.classical.stimuli import Frequencies, check_frequencies, check_labels
from eegjax.core.errors import InputError
from eegjax.data import Trials
from eegjax.data.names import format_list
from eegjax.frontend.input_spec import InputSpec, find_outlier_trials


def check_trials(trials: Trials, frequencies: Frequencies) -> None:
    check_labels(check_frequencies(frequencies, trials.sfreq), trials.class_names)
    if len(names := get_present_classes(trials)) < 2:
        raise InputError(f"'auto' needs trials of at least two classes; got the classes {names}.")
    if trials.x.shape[-1] < MIN_SAMPLES:
        raise InputError(f"'auto' needs trials of at least {MIN_SAMPLES} samples; got {trials.x.shape[-1]}.")
    check_signal(trials)


def check_signal(trials: Trials) -> None:
    """Reject flat or identical trials, which a decoder would fit without an error and then predict at chance level."""
    if not any(np.ptp(trial, axis=-1).any() for trial in trials.x):
        raise InputError(f"Every channel of all {len(trials)} training trials is flat; x must vary over time.")
    check_distinct_trials(trials)


def check_distinct_trials(trials: Trials) -> None:
    """Reject identical trials. This check suffices for a network, which can decode the offset of a flat trial."""
    if len(trials) > 1 and all(np.array_equal(trial, trials.x[0]) for trial in trials.x[1:]):
        problem = "identical" if np.ptp(trials.x[0], axis=-1).any() else "flat and identical"
        raise InputError(f"All {len(trials)} training trials are {problem}; x must vary between trials.")


def check_amplitude_range(trials: Trials) -> None:
    if (outliers := find_outlier_trials(trials.x, InputSpec.from_trials(trials).amplitude)).size:
        raise InputError(
            f"The training trial(s) {format_list(outliers)} (counted from 0) hold values up to "
            f"{np.abs(trials.x[outliers]).max():.3g}, outside the range of EEG. Remove them, or set guard=True."
        )


def get_present_classes(trials: Trials) -> list[str]:
    return [trials.class_names[index] for index in np.unique(trials.y[trials.y >= 0])]


def select_classes(trials: Trials, names: Sequence[str]) -> Trials:
    mask = np.isin(trials.labels, names)
    return (trials if mask.all() else trials.select(mask)).with_classes(names)
