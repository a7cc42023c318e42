"""Selection of the events that become trials, and their class names."""

from collections.abc import Mapping

import numpy as np

from eegjax.data.recording import Events, Recording

_MIN_TRIAL_SECONDS = 0.25
"""A shorter event is a trigger pulse, whose duration is not the trial's."""


def _to_key(label: str) -> str:
    return "".join(label.casefold().split())


def match_events(recording: Recording, requested: Mapping[str, str]) -> dict[str, list[str]]:
    """Map each `requested` event to the labels that match it: exactly, or else ignoring case and spaces."""
    present = set(recording.events.label.tolist()) - {""}
    matches = {}
    for event in requested:
        name = event if event in present else recording.aliases.get(event, event)
        # BrainVision markers read "Stimulus/S  1", and users know them as "S1".
        similar = [label for label in present if _to_key(name) in (_to_key(label), _to_key(label.rpartition("/")[2]))]
        if labels := [name] if name in present else [label for label in similar if label not in requested]:
            matches[event] = labels
    return matches


def choose_events(recording: Recording, requested: Mapping[str, str] | None) -> tuple[np.ndarray, np.ndarray]:
    """Return each event's class name under the mapping `requested`, and a mask of the events that are trials."""
    labels = recording.events.label
    if requested is None:
        return labels, np.ones(len(labels), bool)
    matches = match_events(recording, requested)
    classes = {label: requested[event] for event in matches for label in matches[event]}
    renamed = np.array([classes.get(label, "") for label in labels.tolist()], dtype=str)
    return renamed, (renamed != "") | (labels == "")


def infer_trial_duration(events: Events, sfreq: float) -> float | None:
    """Return the smallest per-class median event duration in seconds, or None if events have no duration."""
    medians = [np.median(events.duration[events.label == label]) for label in set(events.label.tolist())]
    seconds = float(np.floor(min(medians, default=0))) / sfreq
    return seconds if seconds >= _MIN_TRIAL_SECONDS else None
