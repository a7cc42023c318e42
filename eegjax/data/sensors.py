"""Classification of channels as EEG electrodes or auxiliary signals, by name."""

import re
from collections.abc import Sequence

TRIGGER = "a trigger or marker"
MOTION = "a motion sensor"
COUNTER_OR_CLOCK = "a counter or clock"
_SENSOR_OR_LABEL = "another sensor or a score"
"""In a table, a column with such a name may hold the class labels."""
# The patterns match whole words, so that TP9 and "Trigeminal" remain electrodes. The first match wins.
_SIGNAL_TYPES = {
    "an eye, heart or muscle signal": r"[hvlr]?eog[a-z]*|[hv]eo[lrud]?|[lr]oc(a(?=\d))?|e[12]-[am][12]|e[ck]g[lr]?"
    r"|emg[a-z]*|chin|[lr]?legs?|[lr]at|tibialis",
    MOTION: r"(acc(el|eleration|elerometer)?|gyr(o|oscope)?|mag(netometer)?)[xyz]?|[xyz]_dir|gravity|mot|motion"
    r"|quat(ernion)?",
    "another body signal": r"ppg|bvp|plet(h[a-z]*)?|pr|h\.?r|bpm|ibi|heart ?(rate)?|a?bp|s[ap] ?o2|osat"
    r"|ox(imetry)?|gsr|eda|scl|temp(erature)?|resp(iration)?|(et)?co2|(air|c)?flow|nasal|cannula|therm(istor)?|ptaf"
    r"|pulse ?(rate|ox|wave)|cpap|snor(e|ing)|thor(ax)?|abd(o|omen)?|chest|effort",
    "a measure of contact or quality": r"impedance|resistance|quality|(raw)?cq|eq|hsi|head ?band ?on|rssi"
    r"|saturation(flag)?",
    "the device's state": r"batt?(ery[a-z]*)?|valid(ation)?|interpolated|flag|high ?bit ?flex|fw ?buffer ?size"
    r"|sampling rate",
    "a value derived from the EEG": r"^(pow|pm|mc|fe)(?=\.)|bursts|suppr",
    TRIGGER: r"status|trig(ger)?s?|trg|din(?=\d)|stim?|marker[a-z]*|mark|mkr|events?|sync|photic|photo(diode)?",
    COUNTER_OR_CLOCK: r"counter|cnt|dt|time ?stamps?|time_stamp|clock|sample ?number",
    "a spare input": r"aux(iliary)?|analog|digital|ergo?|dc(?= ?\d)|\$a",
    _SENSOR_OR_LABEL: r"eye|position|activity|pressure|light|sound|audio|mic|stimulus|attention|meditation|hypnogram",
}
_PATTERNS = {kind: re.compile(rf"(?<![a-z])({text})(?![a-z])") for kind, text in _SIGNAL_TYPES.items()}
_TABLE_METADATA = re.compile(
    r"(?<![a-z])(count|index|idx|packet|package|seq(uence)?|not used|unused|other|unnamed|samples?|frame|row|id|nr"
    r"|serial|date|comments?|notes?)(?![a-z])"
)
_SCALP = re.compile(r"(fp|af|f|ft|fc|t|c|tp|cp|p|po|o|i|a|m|cb)(\d\d?h?|z)")
# Wearable Sensing's common-mode sensor, and the unused inputs of its devices and of clinical amplifiers.
_CAP_AUXILIARY = re.compile(r"(?:eeg |pol )?(cm|x\d)(?:[ :(-].*)?")
# Emotiv and Mind Monitor mark the raw signal among their band powers.
_RAW = re.compile(r"eeg\.|raw[_ ]", re.IGNORECASE)


def _split_camel_case(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).casefold()


def is_scalp_name(name: str) -> bool:
    """Return whether `name` contains a label of the 10-20 system or its extensions: "C3", "POL T1", "Fpz-Cz"."""
    return any(_SCALP.fullmatch(word) for word in re.split(r"[ _.:-]", name.casefold()))


def find_non_eeg_channels(names: Sequence[str]) -> dict[str, str]:
    """Map each of `names` that denotes a non-EEG channel to its signal type."""
    lower = {name.casefold() for name in names}
    signal_types = {}
    for name in names:
        text = _split_camel_case(name)
        if kind := next((kind for kind, pattern in _PATTERNS.items() if pattern.search(text)), None):
            signal_types[name] = kind
        elif name[-1:] in "xyzXYZ" and {name[:-1].casefold() + axis for axis in "xyz"} <= lower:
            signal_types[name] = MOTION
        elif text == "pulse" and any(map(is_scalp_name, names)):  # Elsewhere it may be a generator's test signal.
            signal_types[name] = "another body signal"
        elif (match := _CAP_AUXILIARY.fullmatch(text)) and sum(map(is_scalp_name, set(names) - {name})) > 2:
            signal_types[name] = "a common-mode sensor" if match[1] == "cm" else "a spare input"
    return signal_types


def find_non_eeg_columns(names: Sequence[str]) -> dict[str, str]:
    """Extend `find_non_eeg_channels` to table columns, which include counters, comments and derived values."""
    signal_types = {name: "bookkeeping" for name in names if _TABLE_METADATA.search(_split_camel_case(name))}
    signal_types |= {name: kind for name, kind in find_non_eeg_channels(names).items() if kind != _SENSOR_OR_LABEL}
    if len(raw := {name for name in names if _RAW.match(name)} - signal_types.keys()) > 1:
        return {name: "not marked as raw EEG" for name in names if name not in raw} | signal_types
    return signal_types
