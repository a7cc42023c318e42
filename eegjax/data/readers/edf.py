"""EDF, BDF and GDF readers, based on MNE."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data.names import format_list
from eegjax.data.options import MICROVOLTS_PER, ReadOptions, normalize_unit
from eegjax.data.readers import clock, competition, edf_annotations
from eegjax.data.readers.headers import EdfHeader, check_gdf, read_edf_header
from eegjax.data.readers.vendor import from_mne
from eegjax.data.recording import Note, Recording
from eegjax.data.sensors import find_non_eeg_channels, is_scalp_name


def read_edf(path: Path, options: ReadOptions) -> Recording:
    import mne

    header = read_edf_header(path)
    is_bdf = header.sample_bytes == 3
    if is_bdf != (path.suffix.lower() == ".bdf"):
        raise InputError(f"The file content requires the extension {'.bdf' if is_bdf else '.edf'}; got {path.suffix}.")
    signals = [index for index, label in enumerate(header.labels) if label not in edf_annotations.ANNOTATION_LABELS]
    if not signals:
        raise InputError("The file has only annotations. Pass it as --config.data.events_file with the recording.")
    rates = Counter(header.samples_per_record[index] for index in signals)

    def open_raw(**settings: Any) -> Any:
        # MNE truncates the codes of a trigger channel, which in EDF may be scaled to 0.9999.
        settings |= {"stim_channel": "auto" if is_bdf else None, "verbose": "error"}
        reader = mne.io.read_raw_bdf if is_bdf else mne.io.read_raw_edf
        try:
            return reader(path, encoding=options.encoding or "utf8", **settings)
        except Exception as error:
            if not isinstance(error.__cause__, UnicodeDecodeError):
                raise
            return reader(path, encoding="latin1", **settings)

    # MNE upsamples every channel to the highest rate, which is exact only with preload=True.
    raw = open_raw(preload=len(rates) > 1)
    index_of = dict(zip(raw.ch_names, signals, strict=True))
    is_stim = dict(zip(raw.ch_names, (kind == "stim" for kind in raw.get_channel_types()), strict=True))
    scales = {name: 1.0 if is_stim[name] else header.scales[index] for name, index in index_of.items()}

    def get_trigger_codes(name: str, values: np.ndarray) -> np.ndarray:
        if header.samples_per_record[index_of[name]] < max(rates) and not is_stim[name]:
            # Band-limited upsampling would cause ringing at the steps between codes.
            original = open_raw(include=[header.labels[index_of[name]]]).get_data()[0]
            values = original[np.arange(len(values)) * len(original) // len(values)]
        return values / scales[name]

    units = {name: normalize_unit(header.units[index]) for name, index in index_of.items()}
    auxiliary = find_non_eeg_channels(raw.ch_names)
    electrodes = [name for name in raw.ch_names if name not in auxiliary and not is_stim[name]]
    unit_counts = Counter(units[name] for name in electrodes if units[name])
    unit = unit_counts.most_common(1)[0][0] if unit_counts else None
    gains = [MICROVOLTS_PER[source] / MICROVOLTS_PER[unit] if source and unit else 1.0 for source in units.values()]
    timestamps = _align_annotations(raw, path, header, options) if header.is_discontinuous else None
    recording = from_mne(raw, options, unit, np.array(gains) / list(scales.values()), get_trigger_codes)
    recording.clock = timestamps
    header_units = {name: header.units[index_of[name]] for name in electrodes}
    recording.auxiliary = _find_auxiliary_channels(header_units, bool(unit), is_bdf) | recording.auxiliary
    if not unit and not options.unit and (unknown := sorted(set(header_units.values()) - {""})):
        text = f"The header unit {format_list(map(repr, unknown))} is not a known voltage unit (see data.unit)."
        recording.notes.append(Note(text))
    if len(rates) > 1:
        upsampled = [header.labels[index] for index in signals if header.samples_per_record[index] < max(rates)]
        recording.notes.append(Note(f"Channels upsampled from a lower sampling rate: {format_list(upsampled)}."))
    return recording


def _find_auxiliary_channels(units: dict[str, str], has_volts: bool, is_bdf: bool) -> dict[str, str]:
    """Return the non-EEG channels with reasons, detected by their `units` and the naming of the other channels."""
    reasons = {}
    typed = [name for name in units if re.match(r"EEG[ :]", name)]
    external = [name for name in units if re.fullmatch(r"EXG\d", name)]
    scalp = [name for name in units if is_scalp_name(name) and normalize_unit(units[name])]
    for name, unit in units.items():
        if has_volts and unit and not normalize_unit(unit):
            reasons[name] = f"measured in {unit}"
        elif not unit and len(scalp) > 1 and not is_scalp_name(name):
            reasons[name] = "without a unit, unlike the electrodes"
        elif len(typed) >= max(2, len(units) / 4) and name not in typed and not is_scalp_name(name):
            reasons[name] = "not labelled EEG, unlike the electrodes"
        elif is_bdf and name in external and len(units) > 2 * len(external):
            reasons[name] = "an external input, usually for the eyes or mastoids"
    return reasons


def _align_annotations(raw: Any, path: Path, header: EdfHeader, options: ReadOptions) -> np.ndarray | None:
    """Align the annotations of `raw` with its samples, which MNE concatenates across pauses. Return the timestamps."""
    import mne

    starts, sfreq = edf_annotations.read_record_starts(path, header), raw.info["sfreq"]
    if starts is None:
        return None
    pauses = np.diff(starts) - header.record_seconds
    if (pauses < -1 / sfreq).any():
        raise InputError("The file is corrupt: its data records overlap in time or are not in order.")
    if not (resumed := np.flatnonzero(pauses > max(0.5 / sfreq, 1e-3)) + 1).size:
        return None
    timestamps = (starts[:, None] + np.arange(round(header.record_seconds * sfreq)) / sfreq).ravel()[: raw.n_times]
    annotations = edf_annotations.read_annotations(path, header, options)
    onsets = clock.find_nearest_samples(timestamps, annotations.onset, sfreq) / sfreq
    is_valid = (onsets >= 0) & (onsets < raw.n_times / sfreq)
    labels = annotations.description[is_valid].tolist()
    aligned = mne.Annotations(onsets[is_valid], annotations.duration[is_valid], labels)
    aligned.append(resumed * header.record_seconds, 0, "boundary")
    raw.set_annotations(aligned, verbose="error")
    return timestamps


def read_gdf(path: Path, options: ReadOptions) -> Recording:
    import mne

    unit = check_gdf(path)
    return competition.from_gdf(path, from_mne(mne.io.read_raw_gdf(path, verbose="error"), options, unit), options)
