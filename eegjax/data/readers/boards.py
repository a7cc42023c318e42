"""Content-based column detection for devices that write no column names, in text files, arrays and streams.

Each `infer_*_columns` function takes the first samples as `head`, of shape (columns, samples). It returns one name per
column, with "" for an electrode, or [] if the layout does not match.
"""

from collections.abc import Sequence

import numpy as np

from eegjax.data.names import default_channel_names
from eegjax.data.options import ReadOptions
from eegjax.data.recording import Note, Recording

_HEAD_SAMPLES = 400
"""The number of samples used for layout detection."""
ACCELEROMETER = ["Accel X", "Accel Y", "Accel Z"]
_GYROSCOPE = ["Gyro X", "Gyro Y", "Gyro Z"]
_MAX_ACCELERATION_G = 16


def number_names(name: str, count: int) -> list[str]:
    return [f"{name} {index + 1}" for index in range(count)]


_CYTON_AUXILIARY = [*ACCELEROMETER, *number_names("Other", 7), *number_names("Analog", 3)]
_GALEA_EXG = [*number_names("EMG", 4), *number_names("EOG", 2), "EMG 5", "EMG 6"]
_GANGLION = [*ACCELEROMETER, *number_names("Resistance", 5)]


def _make_layout(electrodes: int, *auxiliary: str) -> list[str]:
    return ["Package", *[""] * electrodes, *auxiliary]


_ANT_NEURO = [
    _make_layout(electrodes, *number_names("Bipolar aux", bipolar), *number_names("Resistance", 2), "Trigger")
    for electrodes, bipolar in ((8, 0), (16, 0), (24, 4), (32, 0), (32, 24), (64, 0), (64, 24))
]
# The columns before the timestamp, from BrainFlow's board descriptions. Among layouts of equal width, the one with more
# electrodes comes first.
_BRAINFLOW = (
    *_ANT_NEURO,
    _make_layout(8, *_CYTON_AUXILIARY),  # Cyton
    _make_layout(16, *_CYTON_AUXILIARY),  # Cyton with Daisy
    _make_layout(8, *_CYTON_AUXILIARY, "Battery"),  # NTL
    _make_layout(4, *_GANGLION),
    _make_layout(4, *_CYTON_AUXILIARY, *_GANGLION[3:]),  # Ganglion over WiFi
    [*[""] * 8, *ACCELEROMETER, *_GYROSCOPE, "Battery", "Counter", "Validation"],  # Unicorn
    ["Package", *_GALEA_EXG, *[""] * 16, "Other 1", "Other 2"],  # Galea
    _make_layout(8, *ACCELEROMETER, *_GYROSCOPE, "Marker"),  # BrainAlive
    _make_layout(8, *number_names("Motion", 3), "Battery", "Other 1", "Other 2"),  # AAVAA
    _make_layout(8, *number_names("Other", 2)),  # Knight, BioListener
    _make_layout(8, *number_names("Other", 2), *number_names("Motion", 9)),  # Knight with its IMU
    _make_layout(8, "Other 1"),  # Crown, Notion, Explore
    _make_layout(4, *number_names("Resistance", 4), "Battery"),  # BrainBit
    _make_layout(4, "Aux"),  # Muse 2 and S
    _make_layout(32, "Other 1"),  # Explore+
    _make_layout(23, "ECG"),  # OB3000
    *map(_make_layout, (4, 8, 32, 128)),  # Muse 2016; PiEEG and Muse Athena; FreeEEG
)
_MAX_STEP_IN_VOLTS = 5e-3
"""The sample-to-sample difference of EEG is far above this value in microvolts and far below it in volts."""
_ATHENA_RATES = (253, 260)


def _is_counter(values: np.ndarray, min_fraction: float = 0.9, steps: tuple[int, ...] = (1,)) -> bool:
    return len(values) > 2 and bool(np.isin(np.diff(values), steps).mean() > min_fraction)


def _is_full_rate_signal(values: np.ndarray) -> bool:
    """Return whether `values` is no counter and changes at the EEG rate. Slower sensors repeat their values."""
    return bool(np.mean(np.diff(values) != 0) > 0.6) and not _is_counter(values)


def _compute_mean_step(rows: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.abs(np.diff(rows[:, : 10 * _HEAD_SAMPLES]))).mean(axis=1)


def _has_more_electrodes(head: np.ndarray, larger: list[str], smaller: list[str]) -> bool:
    """Return whether the columns that are electrodes only in the layout `larger` vary like the common electrodes."""
    common, extra = np.split(head[1 : 1 + larger.count("")], [smaller.count("")])
    median = np.median(_compute_mean_step(common))
    is_eeg = np.array([_is_full_rate_signal(row) for row in extra]) & (_compute_mean_step(extra) > median / 15)
    return bool(0 < median < _MAX_STEP_IN_VOLTS or np.mean(is_eeg) >= 0.5)


def resolve_brainflow_board(recording: Recording, columns: Sequence[str], options: ReadOptions) -> None:
    """Set the unit and auxiliary channels that the column count leaves ambiguous. Requires the sampling rate."""
    width = columns.index("Timestamp")
    electrodes = recording.signal[1:9] if len(recording.signal) == len(columns) else recording.signal[:8]
    is_ant_neuro = width in map(len, _ANT_NEURO)
    if is_ant_neuro and 0 < np.median(_compute_mean_step(electrodes)) < _MAX_STEP_IN_VOLTS and not options.unit:
        recording.unit = "V"
        recording.notes.append(Note("The column count matches an ANT Neuro board, which BrainFlow stores in volts."))
    sfreq = options.sfreq or recording.sfreq or 0
    is_athena = width == len(_make_layout(8)) and _ATHENA_RATES[0] < sfreq < _ATHENA_RATES[1]
    if is_athena and len(options.ch_names or ()) != 8:
        recording.ch_names = recording.ch_names or default_channel_names(8)
        recording.auxiliary |= dict.fromkeys(default_channel_names(8)[4:], "a spare input of a Muse S Athena")


def infer_brainflow_columns(head: np.ndarray) -> list[str]:
    """Match the BrainFlow layout: a counter, the board channels, Unix time and, except in early versions, a marker."""
    time_rows = [i for i in (len(head) - 2, len(head) - 1) if i > 1 and np.mean(np.abs(head[i] - 2e9) < 1e9) > 0.9]
    if not time_rows:
        return []
    count = time_rows[0]
    layouts = [columns for columns in _BRAINFLOW if len(columns) == count] or [[]]
    names = layouts[0] if len(layouts) == 1 or _has_more_electrodes(head, *layouts) else layouts[1]
    if ACCELEROMETER[0] in names and np.median(np.abs(head[names.index(ACCELEROMETER[0])])) > _MAX_ACCELERATION_G:
        names = []
    if not _is_counter(head[names.index("Counter") if "Counter" in names else 0], 0.8, (0, 1, 2)):
        return []
    if not names:
        last = max((index for index in range(1, count) if _is_full_rate_signal(head[index])), default=count - 1)
        names = ["Package", *[""] * last, *number_names("Other", count - 1 - last)]
    return [*names, "Timestamp", "Marker"][: len(head)]


def infer_unicorn_columns(head: np.ndarray) -> list[str]:
    """Match the Unicorn layout: 8 electrodes, motion, and optional counter, battery, validation, delay and trigger."""
    if not 11 <= len(head) <= 19:
        return []
    head = head[:, ~np.isnan(head).any(axis=0)]
    if head.shape[1] < 3:
        return []
    first = next((i for i in range(8, len(head)) if _is_counter(head[i]) or _is_battery(head[i])), 0)
    is_in_g = np.abs(head[8:11]).max() <= _MAX_ACCELERATION_G
    motion = {8: [], 11: ACCELEROMETER if is_in_g else _GYROSCOPE, 14: ACCELEROMETER + _GYROSCOPE}.get(first)
    if motion is None:
        return []
    status: list[str] = []
    for values in head[first:]:
        n_remaining = len(head) - first - len(status)
        matches = {
            "Counter": _is_counter(values),
            "Battery": _is_battery(values) and "Validation" not in status,
            "Validation": np.isin(values, (0, 1)).all() and np.median(values) == 1,
            "DT": n_remaining == 2 or np.mean(np.diff(values) != 0) > 0.05 or np.median(values) == 4,
            "Trigger": n_remaining == 1 and (values % 1 == 0).all(),
        }
        if not (name := next((name for name, is_match in matches.items() if is_match and name not in status), "")):
            return []
        status.append(name)
    # Any table may have a counter and a constant column, so three indicators are required.
    n_indicators = len({"Counter", "Battery", "Validation"} & set(status)) + (len(motion) == 6 and is_in_g)
    return [*[""] * 8, *motion, *status] if n_indicators >= 3 else []


def _is_battery(values: np.ndarray) -> bool:
    return 1 < values.min() <= values.max() <= 100 and len(np.unique(values)) <= 3


def infer_sd_card_columns(head: np.ndarray) -> list[str]:
    """Match the OpenBCI GUI's conversion of an SD card file, whose accelerometer is missing or zero in most rows."""
    if len(head) not in (12, 20) or not _is_counter(head[0]):
        return []
    motion = np.nan_to_num(head[-3:])
    if np.abs(motion).max() > 4 or np.mean(np.diff(motion) == 0) <= 0.5:
        return []
    return ["Sample Index", *[""] * (len(head) - 4), *ACCELEROMETER]


def infer_channel_names(head: np.ndarray) -> tuple[str, tuple[str, ...]] | None:
    """Return the device name and the channel names of an unnamed array or stream, or None if no layout matches."""
    for device, infer_columns in (("BrainFlow", infer_brainflow_columns), ("Unicorn", infer_unicorn_columns)):
        if names := infer_columns(np.asarray(head[:, :_HEAD_SAMPLES], float)):
            numbers = iter(range(1, len(names) + 1))
            return device, tuple(name or f"ch{next(numbers)}" for name in names)
    return None
