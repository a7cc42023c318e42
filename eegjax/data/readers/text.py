"""Reader for CSV, TSV and other delimited text with one row per sample, from headsets and spreadsheets."""

import re
from pathlib import Path

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data import limits
from eegjax.data.names import format_list, sort_unique_names, to_channel_key
from eegjax.data.options import MICROVOLTS_PER, ReadOptions, normalize_unit
from eegjax.data.readers import boards, channel_rows, clock, devices, sd_card, text_events
from eegjax.data.readers.column_roles import find_group_columns, find_marker_columns, find_time_column, is_time_name
from eegjax.data.readers.columns import Columns, read_columns
from eegjax.data.readers.markers import is_marker_channel
from eegjax.data.readers.table import MIN_SAMPLES, Table, open_table
from eegjax.data.readers.text_files import AXES_HINT, NotATableError
from eegjax.data.readers.trial_rows import find_sample_columns, read_trial_rows
from eegjax.data.recording import Note, Recording
from eegjax.data.sensors import COUNTER_OR_CLOCK, TRIGGER, find_non_eeg_columns

_DECLARED_RATE = re.compile(
    r"(?:sampl\w*[ _]?(?:rate|freq\w*)|\b(?:srate|sfreq|fs|sampling(?=:))\b)[^\d\n]{0,12}"
    r"(\d+(?:\.\d+|,\d{1,2}\b)?) ?(k(?=hz))?",
    re.IGNORECASE,
)
_NAME_WITH_UNIT = re.compile(r"(.+?)[ _]*(?:[(\[] *(\w+) *[)\]]|[ _/](\w?V))")
_UNNAMED = re.compile(r"column \d+")
_DECLARED_UNIT = re.compile(r"(?i)units?[ \"]*[=:,;\t][\s=:,;\"]*(\w+)")
_OUTLIER_RATIO = 15
_MAX_TYPICAL_COLUMNS = 140
_MIN_EEG_SFREQ = 20


def _detect_layout(table: Table, options: ReadOptions) -> tuple[devices.Device, list[str]]:
    """Return the device that wrote `table` and the column names."""
    device = devices.detect_device(table)
    names = device.infer_columns(table) if device.infer_columns else table.header or [""] * table.width
    if "" in names and device.infer_columns and len(options.ch_names or ()) > names.count("") and device.unit != "nV":
        # ch_names has more channels than the detected device, so the detection is discarded.
        device, names = devices.Device(), [""] * table.width
    prefix = "column" if table.header is None else "unnamed"
    return device, [name or f"{prefix} {index + 1}" for index, name in enumerate(names)]


def read_text(path: Path, options: ReadOptions) -> Recording:
    if channel_rows.has_channel_rows(options):
        with channel_rows.transpose_file(path, options) as transposed:
            return _read_table(open_table(transposed, options), options)
    if sd_card.is_sd_file(path):
        return sd_card.read_sd_file(path, options)
    return _read_table(open_table(path, options), options)


def _read_table(table: Table, options: ReadOptions) -> Recording:
    device, names = _detect_layout(table, options)
    if find_sample_columns(names):
        return read_trial_rows(table, names, options)
    if not options.axes and table.width > max(_MAX_TYPICAL_COLUMNS, 2 * len(table.head)) and len(table.head) < 300:
        raise InputError(f"The table has {table.width:,} columns but only {len(table.head)} rows. {AXES_HINT}")
    limits.check_count("columns", table.width, limits.MAX_CHANNELS)
    ignored = set(devices.match_columns(device.ignored, names))
    groups = find_group_columns(names, ignored)
    time = find_time_column(table, names, options, ignored)
    if time is None:
        options.refuse(("time_unit",), "the table has no time column (see data.time_column)")
    markers = find_marker_columns(table, names, options, {time, *ignored, *groups.values()})
    if not options.labels:
        markers = list(dict.fromkeys([*devices.match_columns(device.marker, names), *markers]))
    states = text_events.find_speller_columns(names, options)
    markers = list(dict.fromkeys([*markers, *states]))
    event_times = text_events.find_event_time_columns(names, markers)
    requested = {to_channel_key(name) for name in options.channels or ()}
    excluded = _find_excluded_columns(table, names, {time, *markers, *groups.values()}, ignored, requested)
    signals = [i for i in range(table.width) if i not in {time, *markers, *groups.values(), *excluded}]
    if not signals or len(table.head) < 2:
        raise NotATableError(f"Expected at least one numeric signal column; got the columns {format_list(names)}.")
    counters = devices.match_columns(device.counter, names) if time is None and not options.time_column else []
    counter = counters[0] if counters else None
    texts = sorted({*markers, *event_times, *groups.values()})
    columns = read_columns(table, names, signals, counter if time is None else time, texts)
    row_events = text_events.extract_event_rows(columns, markers)
    if columns.signal.shape[1] < 2:
        raise NotATableError(f"The table must have at least 2 rows of samples; got {columns.signal.shape[1]}.")

    recording = Recording(columns.signal, _parse_sampling_rate(table, columns) or device.sfreq)
    recording.notes += table.get_notes(options)
    if columns.is_truncated:
        recording.notes.append(Note("The last line is truncated and was dropped."))
    if device.infer_columns and not table.preamble:
        recording.notes.append(Note(f"The file has no header and was read in the layout of {device.name}."))
    recording.excluded_channels = {names[index]: reason for index, reason in excluded.items()}
    signals, markers = _classify_by_content(recording, columns, names, signals, markers, requested)
    if table.header is None and not device.name and not options.channels:
        recording.notes += _check_outlier_columns(recording.signal)
    _set_names_and_unit(recording, [names[index] for index in signals], _parse_unit(table) or device.unit)
    used = text_events.set_events(recording, columns, names, markers, groups, row_events, options)
    if states:
        text_events.set_speller_events(recording, columns, states)
    recording.excluded_channels |= {names[index]: TRIGGER for index in markers if index not in used}
    if time is not None:
        _set_times(recording, columns.times, names[time], table.is_numeric(time), device, options)
    elif counter is not None and (sfreq := options.sfreq or recording.sfreq or options.default_sfreq):
        clock.set_clock_from_counter(recording, columns.times, sfreq)
    if device.name == "BrainFlow":
        boards.resolve_brainflow_board(recording, names, options)
    if event_times:
        text_events.set_openvibe_events(recording, table, columns, used[0], event_times, options)
    return recording


def _find_excluded_columns(
    table: Table, names: list[str], assigned: set[int | None], ignored: set[int], requested: set[str]
) -> dict[int, str]:
    """Return the reason for the exclusion of each non-signal column, by column index."""
    reasons, excluded = find_non_eeg_columns(names), {}
    for index, name in enumerate(names):
        if index in assigned:
            continue
        if index in ignored or is_time_name(name):
            excluded[index] = reasons.get(name, COUNTER_OR_CLOCK)
        elif name in reasons and to_channel_key(name) not in requested:
            excluded[index] = reasons[name]
        elif not table.is_numeric(index):
            excluded[index] = "not numbers"
    return excluded


def _parse_sampling_rate(table: Table, columns: Columns) -> float | None:
    preamble = table.preamble
    if table.path.suffix.lower() == ".easy":
        preamble = devices.read_easy_info(table)
        declared = re.search(r"Number of records of EEG:\s*(\d+)", preamble)
        is_short = declared and len(columns.times) < 0.99 * int(declared[1])
        if columns.is_truncated or is_short or (columns.times.size and columns.times[-1] < columns.times[0]):
            raise InputError("The file is truncated: it ends mid-line or has fewer rows than its .info file declares.")
    match = _DECLARED_RATE.search(preamble) or re.search(r"(?i)Time:? ?(\d+) ?(k)?Hz", " ".join(table.header or ()))
    return float(match[1].replace(",", ".")) * (1000 if match[2] else 1) if match else None


def _parse_unit(table: Table) -> str | None:
    units = set(map(normalize_unit, _DECLARED_UNIT.findall(table.preamble))) - {None}
    return units.pop() if len(units) == 1 else None


def _classify_by_content(
    recording: Recording, columns: Columns, names: list[str], signals: list[int], markers: list[int], keep: set[str]
) -> tuple[list[int], list[int]]:
    """Remove counter, clock and marker columns, detected by value, and return the signal and marker indices."""
    retained: list[int] = []
    detected = []
    for row, index in enumerate(signals):
        values = columns.signal[row]
        steps = np.diff(values[:100_000])
        is_eligible = to_channel_key(names[index]) not in keep and len(values) >= MIN_SAMPLES
        is_electrode = re.fullmatch(r"(?i)[a-z]{1,3}(\d\d?|z)|(eeg|exg|ch).*", names[index]) is not None
        if is_eligible and not is_electrode and (np.mean(steps == 1) > 0.9 or ((steps >= 0).all() and values[0] > 1e9)):
            recording.excluded_channels[names[index]] = COUNTER_OR_CLOCK
        elif is_eligible and not is_electrode and not markers and is_marker_channel(values):
            levels, codes = np.unique(values, return_inverse=True)
            columns.texts[index] = codes, np.array(["" if np.isnan(level) else str(int(level)) for level in levels])
            detected.append(index)
        else:
            columns.signal[len(retained)] = values
            retained.append(index)
    if detected:
        marker_list = format_list(names[index] for index in detected)
        recording.notes.append(Note(f"Read as markers (few integer values): {marker_list}."))
    if not retained:
        raise NotATableError(f"Expected at least one numeric signal column; got the columns {format_list(names)}.")
    recording.signal = columns.signal[: len(retained)]
    return retained, markers or detected


def _check_outlier_columns(signal: np.ndarray) -> list[Note]:
    """Return a note if unnamed columns vary far less or far more than the first four."""
    steps = np.nanmean(np.abs(np.diff(signal[:, :100_000])), axis=1)
    median = np.median(steps[:4])
    if not (outliers := np.flatnonzero((steps > _OUTLIER_RATIO * median) | (_OUTLIER_RATIO * steps < median))).size:
        return []
    text = f"The unnamed columns {format_list(f'ch{row + 1}' for row in outliers)} differ in scale from the first four."
    return [Note(f"{text} If they are not EEG, select the electrodes with data.channels.")]


def _set_names_and_unit(recording: Recording, names: list[str], file_unit: str | None) -> None:
    recording.unit = file_unit
    if any(_UNNAMED.fullmatch(name) for name in names):
        numbers = iter(range(1, len(names) + 1))
        named = tuple(f"ch{next(numbers)}" if _UNNAMED.fullmatch(name) else name for name in names)
        recording.ch_names = None if all(map(_UNNAMED.fullmatch, names)) else named
        return
    matches = [_NAME_WITH_UNIT.fullmatch(name) for name in names]
    units = [match and normalize_unit(match[2] or match[3]) for match in matches]
    parsed_names = zip(names, matches, units, strict=True)
    recording.ch_names = tuple(match[1] if match and unit else name for name, match, unit in parsed_names)
    if declared := [unit for unit in units if unit]:
        recording.unit = declared[0]
        for row, unit in enumerate(units):
            recording.signal[row] *= MICROVOLTS_PER[unit or declared[0]] / MICROVOLTS_PER[declared[0]]


def _set_times(
    recording: Recording, times: np.ndarray, name: str, is_numeric: bool, device: devices.Device, options: ReadOptions
) -> None:
    valid = np.flatnonzero(np.isfinite(times))
    if len(valid) < 2:
        raise InputError(f"Time column {name!r} has fewer than 2 valid values. Set --config.data.time_column=none.")
    if len(valid) < len(times):
        times = np.interp(np.arange(len(times)), valid, times[valid])
    if not is_numeric:
        times = np.unwrap(times, period=3600 if times.max() <= 3600 else 24 * 3600)
    is_unix = 1e9 < times[0] < 4e9
    if (not is_numeric or is_unix) and device.min_sfreq * (step := clock.estimate_step(times)) > 1:
        raise InputError(
            f"The sampling rate is {1 / step:.2g} Hz; continuous EEG requires at least {device.min_sfreq:g} Hz. In "
            "Mind Monitor, set the recording interval to Constant."
        )
    sfreq = options.sfreq or recording.sfreq
    unit = (options.time_unit or clock.parse_time_unit(name)) if is_numeric else "s"
    unit = unit or clock.infer_time_unit(times, sfreq, name)
    if unit == "samples" and not sfreq:
        return
    recording.clock_unit = 1 / sfreq if unit == "samples" and sfreq else clock.SECONDS_PER[unit]
    clock.set_clock(recording, times * recording.clock_unit, sfreq)
    if (rate := options.sfreq or recording.sfreq or 0) < _MIN_EEG_SFREQ:
        recording.notes.append(Note(f"The sampling rate of {rate:.3g} Hz is too low for EEG. Rows may be summaries."))


def read_subjects(path: Path, options: ReadOptions) -> tuple[str, ...]:
    if channel_rows.has_channel_rows(options):
        return ()
    table = open_table(path, options)
    names = table.header or []
    if (column := find_group_columns(names).get("subject")) is None:
        return ()
    return sort_unique_names(read_columns(table, names, [], None, [column]).texts[column][1])


def is_non_recording(path: Path, options: ReadOptions) -> bool:
    """Return whether a text file contains prose, a small metadata table or the data of a non-EEG sensor."""
    is_txt = path.suffix.lower() == ".txt"
    try:
        if channel_rows.has_channel_rows(options):
            return not channel_rows.read_channel_rows(path, options)
        if sd_card.is_sd_file(path):
            return False
        table = open_table(path, options)
    except InputError:
        return is_txt  # A corrupt CSV file must raise an error and not be skipped.
    numeric = [column for column in range(table.width) if table.is_numeric(column)]
    if (names := table.header) and not options.channels:
        auxiliary = find_non_eeg_columns(names)
        if len(numeric) > 1 and all(names[column] in auxiliary or is_time_name(names[column]) for column in numeric):
            return not find_sample_columns(names)
    if len(numeric) > _MAX_TYPICAL_COLUMNS:
        return False
    has_times = any(map(is_time_name, table.header or ())) and len(numeric) > 1
    is_short = len(table.head) < MIN_SAMPLES and not has_times
    return is_short or (3 * len(numeric) < table.width and not has_times) or not numeric
