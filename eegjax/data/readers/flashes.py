"""Speller flash events: the stimulus code, the target flag and the letter index of each flash."""

import re
from collections.abc import Iterable

import numpy as np

from eegjax.data.names import to_text_array
from eegjax.data.options import ReadOptions
from eegjax.data.recording import Events, Note, Recording

STATES = ("StimulusCode", "StimulusType", "PhaseInSequence")
_PAUSE_RATIO = 3.0
"""An interval between flashes is a pause if it exceeds the median interval by this factor."""
_IN_SEQUENCE = 2
"""The value of BCI2000's PhaseInSequence during the flashes of a letter."""


def find_speller_states(names: Iterable[str], options: ReadOptions) -> list[str]:
    """Return the BCI2000 states among `names` for `set_from_states`, or [] if `options` selects other events."""

    def normalize_name(name: str) -> str:
        return re.sub("[_ ]", "", name.rpartition(".")[2].casefold())

    by_key = {normalize_name(name): name for name in names}
    states = [by_key[normalize_name(state)] for state in STATES if normalize_name(state) in by_key]
    selects_codes = any(map(str.isdecimal, options.events or ()))
    by_type = normalize_name(options.labels) == "stimulustype" if options.labels else not selects_codes
    return states if by_type and {"stimuluscode", "stimulustype"} <= by_key.keys() else []


def set_from_states(recording: Recording, *states: np.ndarray) -> bool:
    if are_flashes := set_flashes(recording, *states):
        recording.notes.append(Note("The classes are from StimulusType; data.labels=StimulusCode selects the codes."))
    return are_flashes


def set_flashes(
    recording: Recording, codes: np.ndarray, is_target: np.ndarray, phase: np.ndarray | None = None
) -> bool:
    """Set "target" and "nontarget" events and return True if `codes` and `is_target` are valid speller channels."""
    starts = np.flatnonzero((np.diff(codes, prepend=0) != 0) & (codes != 0))
    is_flag = np.isin(is_target, (0, 1)).all() and codes[np.diff(is_target, prepend=0) > 0].all()
    if not is_flag or len(np.unique(codes[starts])) < 3 or not 0 < is_target[starts].sum() < len(starts):
        return False
    flash_codes, targets = codes[starts], is_target[starts] == 1
    if phase is not None and (phase[starts] == _IN_SEQUENCE).all() and (phase != _IN_SEQUENCE).any():
        letter = np.unique(np.cumsum(np.diff(phase, prepend=0) != 0)[starts], return_inverse=True)[1]
    else:
        letter = _segment_letters(starts, flash_codes)
        if len(np.unique([letter, flash_codes, targets], axis=1).T) > len(np.unique([letter, flash_codes], axis=1).T):
            text = "The target changes between flashes without a pause, so the letter segmentation may be wrong."
            recording.notes.append(Note(text))
    labels = np.where(targets, "target", "nontarget")
    recording.events = Events.from_labels(labels, starts, code=to_text_array(flash_codes), letter=letter)
    recording.aliases = {"1": "target", "0": "nontarget"}
    return True


def _segment_letters(starts: np.ndarray, flash_codes: np.ndarray) -> np.ndarray:
    intervals = np.diff(starts)
    is_pause = intervals > _PAUSE_RATIO * np.median(intervals)
    lengths = np.diff(np.flatnonzero([True, *is_pause, True]))
    if is_pause.any() and np.median(lengths) <= len(np.unique(flash_codes)):
        # Some spellers pause after each flash sequence, and for longer after each letter.
        is_longer = intervals > 1.5 * np.median(intervals[is_pause])
        is_pause = is_longer if is_longer.any() else is_pause
    return np.cumsum([0, *is_pause], dtype=np.int64)
