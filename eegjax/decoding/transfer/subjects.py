"""Select the source subjects that transfer learning can use."""

import dataclasses
import warnings
from collections import Counter

import numpy as np

from eegjax.classical.stimuli import Frequencies
from eegjax.data import Trials
from eegjax.data.leakage import find_duplicate_sources, find_linked_subjects
from eegjax.data.names import format_list, sort_unique_names
from eegjax.decoding.trial_checks import check_trials, select_classes


def select_complete_subjects(trials: Trials) -> list[Trials]:
    """Return each subject that has every class. If none has, return all `trials` as one, if they have every class."""
    subjects = [trials.select(trials.subject == name) for name in dict.fromkeys(trials.subject.tolist())]
    complete = [subset for subset in [*subjects, trials] if len(np.unique(subset.y)) == len(trials.class_names)]
    return complete[:-1] or complete


def remove_duplicates(trials: Trials) -> tuple[Trials, int]:
    """Return `trials` without duplicates, and the number removed. Subjects that share a recording get one name.

    Otherwise, cross-subject validation would test on training trials.
    """
    source = find_duplicate_sources(trials)
    if not (is_copy := source != np.arange(len(trials))).any():
        return trials, 0
    pairs = Counter(zip(trials.subject[is_copy].tolist(), trials.subject[source[is_copy]].tolist(), strict=True))
    linked = {name: sort_unique_names(find_linked_subjects(name, pairs)) for name in set(trials.subject.tolist())}
    groups = [group for group in sorted(set(linked.values())) if len(group) > 1]
    notes = "".join(f" The subjects {format_list(group)} share a recording, so they count as one." for group in groups)
    warnings.warn(f"{is_copy.sum()} trial(s) are copies of other trials, and were removed.{notes}", stacklevel=3)
    subject = np.array([linked[name][0] for name in trials.subject.tolist()])
    return dataclasses.replace(trials, subject=subject).select(~is_copy), int(is_copy.sum())


def select_source_subjects(trials: Trials, frequencies: Frequencies) -> list[Trials]:
    return select_usable_subjects(remove_duplicates(trials)[0], frequencies)


def select_usable_subjects(trials: Trials, frequencies: Frequencies) -> list[Trials]:
    """Return the trials of each subject that has every class and is not flat."""
    labelled = select_classes(trials, trials.class_names)
    subjects = [subject for subject in select_complete_subjects(labelled) if np.ptp(subject.x, axis=-1).any()]
    if subjects:
        check_trials(subjects[0], frequencies)
        if excluded := set(labelled.subject.tolist()).difference(*(each.subject.tolist() for each in subjects)):
            names = format_list(sorted(excluded))
            warnings.warn(f"Left out of the population, as flat or lacking a class: subject(s) {names}.", stacklevel=2)
    return subjects
