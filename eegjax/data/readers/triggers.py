"""Extraction of events from trigger channels, whose port lines may idle high, settle late or overlap."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

import numpy as np

from eegjax.core.errors import OptionError
from eegjax.data.names import format_list
from eegjax.data.options import ReadOptions
from eegjax.data.readers.errors import make_choice_error
from eegjax.data.recording import Events, Note, Recording

_TRIGGER_NAME = re.compile(
    r"(markers?|trig(gers?)?|trg|events?|stim?|status|mkr)[ _]?(channel|ch|code|id|hardware)?[ _]?\d*", re.IGNORECASE
)
_COMPOSITE_CHANNELS = ("sti 014", "sti101", "markervalueint")
"""Channels that contain a superset of the events in the device's other trigger channels."""
_MIN_IDLE_FRACTION = 0.75
_LOW_BYTE = 0xFF


def find_trigger_channels(names: Sequence[str], is_stim: Sequence[bool], options: ReadOptions) -> list[int]:
    """Return the indices of the channels in `options.labels` or, if it is unset, those with a trigger type or name."""
    keys = [name.casefold() for name in names]
    if options.labels:
        requested = options.labels.casefold()
        parts = [requested] if requested in keys else [part.strip() for part in requested.split(",")]
        if not set(parts) <= set(keys):
            raise make_choice_error("labels", options.labels, "channel", names, 300)
        return [keys.index(part) for part in parts]
    return [i for i, key in enumerate(keys) if is_stim[i] or key in _COMPOSITE_CHANNELS or _TRIGGER_NAME.fullmatch(key)]


def add_triggers(recording: Recording, channels: Mapping[str, np.ndarray], options: ReadOptions) -> None:
    """Set the events of `recording` from the trigger `channels`, unless its annotations match `options` better."""
    decoded = {}
    for name, values in channels.items():
        notes: list[Note] = []
        if (codes := _convert_to_codes(values)) is None and options.labels:
            raise OptionError(f"labels={name} must be a channel of codes or pulses; got a continuous signal.", "labels")
        if codes is not None and len((result := decode_port_events(codes, options, notes))[0]):
            decoded[name] = (*result, notes)
    if not options.labels and (composite := [name for name in decoded if name.casefold() in _COMPOSITE_CHANNELS]):
        decoded = {composite[0]: decoded[composite[0]]}
    if not decoded:
        if options.labels:
            recording.events = Events.from_labels()
        return
    events, aliases = _merge_events({name: item for name, (item, _, _) in decoded.items()})
    aliases |= {raw: code for _, item, _ in decoded.values() for raw, code in item.items()}
    requested, annotated = set(options.events or ()), set(recording.events.label.tolist())
    prefers_triggers = requested & {*events.label.tolist(), *aliases} and not requested & annotated
    if options.labels or not annotated or prefers_triggers:
        recording.events, recording.aliases = dataclasses.replace(events, duration=0 * events.duration), aliases
        recording.notes += [note for _, _, notes in decoded.values() for note in notes]
        if len(decoded) > 1 and not options.labels:
            text = f"The events are from {format_list(decoded)}; data.labels can select a subset."
            recording.notes.append(Note(text))
    elif not annotated <= decoded.keys():
        text = f"The events are from annotations; data.labels={','.join(decoded)} selects the triggers instead."
        recording.notes.append(Note(text))


def _convert_to_codes(values: np.ndarray) -> np.ndarray | None:
    """Return `values` as integer codes, as 0 and 1 for an analogue pulse channel, or None for any other signal."""
    values = np.nan_to_num(np.asarray(values, float), posinf=0, neginf=0)
    if 0 < np.abs(values).max() < 0.5 and np.count_nonzero(np.diff(values)) < 0.5 * len(values):
        values = values * 1e6  # Codes that were stored as microvolts.
    codes = np.rint(values).astype(np.int64)
    if codes.any() and np.count_nonzero(np.diff(codes)) < 0.5 * len(codes) and np.abs(values - codes).mean() < 0.1:
        return codes
    if values.min() == values.max():
        return codes
    level = (values - values.min()) / np.ptp(values)
    if np.mean(np.abs(level - 0.5) < 0.25) > 0.02:
        return None
    return ((level > 0.5) ^ (np.median(level) > 0.5)).astype(np.int64)


def decode_port_events(codes: np.ndarray, options: ReadOptions, notes: list[Note]) -> tuple[Events, dict[str, str]]:
    """Return one event per change of `codes`, and a mapping from the stored values to the event labels."""
    starts = np.flatnonzero(np.diff(codes, prepend=codes[0] - 1))
    lengths = np.diff(starts, append=len(codes))
    values = _remove_idle_level(codes[starts], lengths, notes)
    renamed = set(zip(codes[starts][values != 0].tolist(), values[values != 0].tolist(), strict=True))
    settled = ~_is_settling(values, lengths)
    if count := int(np.sum(~settled)):
        notes.append(Note("one-sample step(s) between trigger codes were ignored as settling transients.", count))
        starts, values = starts[settled], values[settled]
    is_new = np.diff(values, prepend=values[0] - 1) != 0
    starts, values = starts[is_new], values[is_new]
    labels = _resolve_overlaps(values, options, notes)
    durations, is_active = np.diff(starts, append=len(codes)), labels != 0
    events = Events.from_labels(labels[is_active], starts[is_active], durations[is_active])
    return events, {str(raw): str(code) for raw, code in renamed if raw != code}


def _remove_idle_level(values: np.ndarray, lengths: np.ndarray, notes: list[Note]) -> np.ndarray:
    """Return `values` with the idle level replaced by 0 and the bits that idle high masked out."""
    levels, index = np.unique(values, return_inverse=True)
    fractions = np.bincount(index, lengths) / lengths.sum()
    idle = int(levels[fractions.argmax()])
    common_bits = int(np.bitwise_and.reduce(levels[levels != 0]))
    # Unconnected inputs pull an entire byte high, which no sequence of codes does throughout.
    is_pulled_up = common_bits & 0xFF00 == 0xFF00
    if fractions[levels == 0].sum() > 0.02 or idle == 0 or not (fractions.max() > _MIN_IDLE_FRACTION or is_pulled_up):
        return values
    if fractions.max() <= _MIN_IDLE_FRACTION:
        high = idle = common_bits & ~_LOW_BYTE
    elif common_bits == idle and abs(idle) > 1:
        high = idle
    else:
        # A button press pulls an idle-high line low, which must yield a separate code.
        high = idle & ~_LOW_BYTE if common_bits > _LOW_BYTE else 0
    if len(levels) > 1:
        masked = f"; the bits of {high} were masked out of the codes" * bool(high)
        notes.append(Note(f"The trigger idles at {idle}, which was read as no event{masked}."))
    return np.where((values == idle) | (values == 0), 0, values ^ high)


def _is_settling(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return a mask of the one-sample runs that are transitions to or from a longer code."""
    is_brief = (lengths == 1) & (values != 0)
    index, last = np.arange(len(values)), len(values)
    previous = np.maximum.accumulate(np.where(is_brief, -1, index))
    following = np.minimum.accumulate(np.where(is_brief, last, index)[::-1])[::-1]
    before, after = np.append(values, 0)[previous], np.append(values, 0)[following]
    is_mixture = (values & ~(before | after) == 0) | ((values - before) * np.sign(values - after) < 0)
    return is_brief & is_mixture & (before != after) & (following - previous <= 3)


def _resolve_overlaps(values: np.ndarray, options: ReadOptions, notes: list[Note]) -> np.ndarray:
    """Return the code of each run, or 0 for the remainder after one of two overlapping codes ends."""
    padded = np.concatenate([[0], values, [0, 0]])
    before, after = padded[:-3], padded[2:-1]
    added = values ^ before
    is_superimposed = (before > 0) & (added > 0) & (values & before == before) & ((after == before) | (after == added))
    upper, lower = np.maximum(added, before), np.minimum(added, before)
    lowest_bit = upper & -upper
    # Buttons use higher bits than cues. A channel that never idles may instead encode states: 1, 5, 1, 5.
    is_disjoint = (lowest_bit > lower) & (lowest_bit >= (4 if np.mean(values == 0) > 0.1 else 64))
    is_isolated = (np.append(0, before[:-1]) == 0) & (padded[3:] == 0)
    overlaps = np.flatnonzero(is_superimposed & (is_disjoint | is_isolated))
    labels = values.copy()
    known_codes = {*values[before == 0].tolist(), *(int(e) for e in options.events or () if e.isdecimal())}
    for index in overlaps.tolist():
        labels[index] = added[index] if is_disjoint[index] and values[index] not in known_codes else values[index]
    labels[overlaps + 1] = 0
    if overlaps.size:
        text = "trigger(s) overlap another, as button presses do. The return to the held code is not an event."
        notes.append(Note(text, overlaps.size))
    return labels


def _merge_events(by_channel: Mapping[str, Events]) -> tuple[Events, dict[str, str]]:
    """Merge the events of several channels in onset order. Return the events and the aliases of their labels."""
    distinct = {(e.onset.tobytes(), e.label.tobytes()): name for name, e in reversed(list(by_channel.items()))}
    channels = {name: events for name, events in by_channel.items() if name in distinct.values()}
    codes = {name: set(events.label.tolist()) for name, events in channels.items()}
    are_single_bits = len(channels) > 1 and all(len(values) == 1 for values in codes.values())
    are_unique = len(set().union(*codes.values())) == sum(map(len, codes.values()))
    if are_unique:
        labels, aliases = [events.label for events in channels.values()], {}
    elif are_single_bits:
        labels = [np.full(len(events), name) for name, events in channels.items()]
        aliases = {str(2**bit): name for bit, name in enumerate(channels)}
    else:
        labels = [np.char.add(f"{name}:", events.label) for name, events in channels.items()]
        aliases = {code: f"{name}:{code}" for name in reversed(channels) for code in codes[name]}
    onsets = np.concatenate([events.onset for events in channels.values()])
    order = np.argsort(onsets, kind="stable")
    onsets, texts = onsets[order], np.concatenate(labels)[order].tolist()
    if are_single_bits:
        # Lines that rise simultaneously form one code.
        firsts = np.flatnonzero(np.diff(onsets, prepend=-2) > 1)
        texts = ["+".join(sorted(texts[a:b])) for a, b in zip(firsts, [*firsts[1:], len(texts)], strict=True)]
        onsets = onsets[firsts]
    return Events.from_labels(texts, onsets), aliases
