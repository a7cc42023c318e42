"""`Trials`: labelled EEG windows, and functions that create, check and concatenate them."""

import dataclasses
import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data import names as naming
from eegjax.data.montages import select_positions
from eegjax.data.names import format_list, sort_unique_names, to_channel_key, to_text_array
from eegjax.data.options import parse_positive_number

UNLABELLED = -1
"""The value of `Trials.y` for a trial without a label."""
OPTIONAL_PER_TRIAL: dict[str, Any] = {"is_test": False, "onset": np.nan, "code": "", "letter": -1}
"""The optional per-trial fields, with the fill value for trials that lack them."""
_CODE = re.compile(r"-?[0-9]+(\.[0-9]+)?|True|False")


class CodeLabels(np.ndarray):
    """String labels that compare equal to numbers: a decoder predicts 769 for a file's label "769"."""

    def __eq__(self, other: Any) -> Any:
        values = np.asarray(other)
        return np.asarray(self) == (values if values.dtype.kind == "U" else to_text_array(values).reshape(values.shape))

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


@dataclass(frozen=True, eq=False)
class Trials:
    """Equal-length EEG windows with their labels and metadata.

    `eegjax.read`, `eegjax.simulate` and `eegjax.data.from_arrays` create and validate them. Methods return new
    `Trials`, which may share arrays with the original.

    Attributes:
        x: Float32 `(trials, channels, times)`, in microvolts if `unit` says so.
        y: `(trials,)` of indices into `class_names`; -1 for a trial without a label.
        sfreq: The sampling rate in hertz.
        ch_names: The name of each channel.
        class_names: The labels as text.
        subject: `(trials,)` of strings: each trial's subject.
        session: `(trials,)` of strings: each trial's session.
        run: `(trials,)` of strings: each trial's run within its session.
        is_test: `(trials,)` of booleans: the data set's predefined split, if any.
        unit: "uV" if the file states a unit; None if the values are unscaled.
        tmin: The seconds from the event to a trial's first sample.
        band: The cutoffs in hertz of the band-pass applied while reading; None for an open side.
        notch: The frequency in hertz of the notch applied while reading, if any.
        simulated: Whether the trials are simulated, or were read from a file that says it is synthetic.
        notes: Messages about data that was dropped, guessed or suspicious while reading.
        source_sfreq: The sampling rate before resampling; that of the first file, if they differ.
        positions: Each electrode's `(x, y, z)` under its name in lower case, in metres in MNE's head frame: the file's
            own, or those of `montage`.
        onset: `(trials,)` of seconds from the recording's first sample to each event. None for epoched files, and NaN
            where their trials are concatenated with others.
        code: For speller flashes, `(trials,)` of strings: the flashed row, column or stimulus; "" for other trials.
        letter: For speller flashes, `(trials,)` of letter indices from 0, unique across recordings; otherwise -1.

    Examples:
        >>> import eegjax
        >>> trials = eegjax.simulate("imagery", n_subjects=2, n_trials=10)
        >>> trials.select(trials.subject == "sim1").pick_channels(["C3", "C4"])
        Trials(20 simulated trials, 2 channels, 3 s at 128 Hz; classes: left_hand, right_hand)
    """

    x: np.ndarray
    y: np.ndarray
    sfreq: float
    ch_names: tuple[str, ...]
    class_names: tuple[str, ...]
    subject: np.ndarray
    session: np.ndarray
    run: np.ndarray
    is_test: np.ndarray | None = None
    unit: str | None = None
    tmin: float = 0.0
    band: tuple[float | None, float | None] = (None, None)
    notch: float | None = None
    simulated: bool = False
    notes: tuple[str, ...] = ()
    source_sfreq: float | None = None
    positions: Mapping[str, tuple[float, float, float]] | None = None
    onset: np.ndarray | None = None
    code: np.ndarray | None = None
    letter: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return (
            f"Trials({len(self)} {'simulated ' * self.simulated}trials, {len(self.ch_names)} channels, "
            f"{self.duration:g} s at {self.sfreq:g} Hz; classes: {format_list(self.class_names)})"
        )

    @property
    def duration(self) -> float:
        """The length of a trial in seconds."""
        return self.x.shape[-1] / self.sfreq

    @property
    def labels(self) -> np.ndarray:
        """Each trial's class name; "" where it has none. In `==` and `!=`, the name "769" equals 769."""
        labels = np.array([*self.class_names, ""])[self.y]
        return labels.view(CodeLabels) if any(map(_CODE.fullmatch, self.class_names)) else labels

    def select(self, index: Any) -> "Trials":
        """Select trials by index. `class_names` is unchanged, even if a class loses all its trials.

        Args:
            index: A mask, a slice or an array of indices for the first axis.

        Returns:
            Those trials with their labels, subjects, sessions and runs.
        """
        fields = ("x", "y", "subject", "session", "run", *OPTIONAL_PER_TRIAL)
        picked = {name: getattr(self, name)[index] for name in fields if getattr(self, name) is not None}
        return dataclasses.replace(self, **picked)

    def with_classes(self, names: Sequence[str]) -> "Trials":
        """Re-encode `y` against reordered or additional class names. No trial changes its label.

        Args:
            names: The new `class_names`.

        Returns:
            The same trials, with `y` indexing `names`.

        Raises:
            InputError: If a trial's label is not among `names`.
        """
        labels = self.labels
        if unknown := sort_unique_names(set(labels.tolist()) - {*names, ""}):
            raise InputError(f"The labels {format_list(unknown)} are not among {format_list(names)}.")
        return dataclasses.replace(self, y=encode_labels(labels, names), class_names=tuple(names))

    def pick_channels(self, names: Sequence[str]) -> "Trials":
        """Keep the named channels.

        Args:
            names: Matched ignoring case and padding: "C3" matches "c3.." and "EEG C3-REF".

        Returns:
            The trials with these channels, in the given order and spelling.

        Raises:
            InputError: If a channel is missing or named twice.
        """
        indices = naming.find_channel_indices(self.ch_names, names)
        x = self.x if indices == list(range(len(self.ch_names))) else np.take(self.x, indices, axis=1)
        return dataclasses.replace(self, x=x, ch_names=tuple(names), positions=select_positions(names, self.positions))


def encode_labels(labels: np.ndarray, class_names: Sequence[str]) -> np.ndarray:
    """Return each label's index in `class_names`, or UNLABELLED."""
    index = {name: position for position, name in enumerate(class_names)}
    return np.array([index.get(label, UNLABELLED) for label in labels.tolist()], dtype=np.int64)


def from_arrays(
    x: Any,
    y: Any,
    sfreq: float,
    ch_names: Sequence[str] | None = None,
    subject: Any = None,
    session: Any = None,
    *,
    run: Any = None,
    is_test: Any = None,
) -> Trials:
    """Create validated `Trials` from arrays. The values are converted to float32, and have no unit.

    Args:
        x: `(trials, channels, times)`.
        y: A label of any type for each trial, or None for unlabelled trials. Labels become text, in natural order.
        sfreq: The sampling rate in hertz.
        ch_names: The name of each channel. By default "ch1", "ch2" and so on.
        subject: One name, or one for each trial. By default "1".
        session: One session name, or one for each trial. By default "1".
        run: One run name, or one for each trial. By default "1".
        is_test: A boolean for each trial, if the data set has a predefined split.

    Returns:
        The trials, which start at 0 s.

    Raises:
        InputError: If `x` is not three-dimensional, real and finite, or another argument's length does not fit it.

    Examples:
        >>> import numpy as np
        >>> from eegjax import data
        >>> trials = data.from_arrays(np.zeros((3, 2, 500)), [10, 9, 10], sfreq=250)
        >>> trials.class_names, trials.y.tolist(), trials.duration
        (('9', '10'), [1, 0, 1], 2.0)
    """
    try:
        if np.iscomplexobj(x):
            raise ValueError("it is complex")
        with np.errstate(over="ignore"):
            x = np.asarray(x, dtype=np.float32)
    except (TypeError, ValueError) as error:
        raise InputError(f"x must be an array of real numbers, (trials, channels, times): {error}") from error
    if x.ndim != 3 or 0 in x.shape:
        raise InputError(f"x must have the shape (trials, channels, times), none of them 0; got {x.shape}.")
    if (non_finite := np.flatnonzero(~np.isfinite(x).all(axis=(1, 2)))).size:
        trial_list = format_list(non_finite)
        raise InputError(f"x contains NaN or infinite values, in trials {trial_list}. Remove or repair them.")
    if y is not None and np.size(y) != len(x):
        raise InputError(f"y must hold one label for each of the {len(x)} trials; got the shape {np.shape(y)}.")
    names = naming.default_channel_names(x.shape[1]) if ch_names is None else naming.clean_channel_names(ch_names)
    if len(names) != x.shape[1]:
        raise InputError(f"ch_names has {len(names)} names, but x has {x.shape[1]} channels.")
    labels = broadcast_texts("y", "" if y is None else y, len(x))
    class_names = sort_unique_names(labels[labels != ""])
    return Trials(
        x=x,
        y=encode_labels(labels, class_names),
        sfreq=parse_positive_number("sfreq", sfreq),
        ch_names=names,
        class_names=class_names,
        subject=broadcast_texts("subject", "1" if subject is None else subject, len(x)),
        session=broadcast_texts("session", "1" if session is None else session, len(x)),
        run=broadcast_texts("run", "1" if run is None else run, len(x)),
        is_test=None if is_test is None else broadcast_flags("is_test", is_test, len(x)),
        notes=tuple(naming.describe_similar_classes(class_names)),
    )


def broadcast_texts(name: str, values: Any, count: int) -> np.ndarray:
    """Return `count` strings from a scalar or from `count` values. `name` is used in the error message."""
    if isinstance(values, str) and values in ("", "1"):  # Fast path for the defaults, to cut live decoding latency.
        return np.array([values] * count, str)
    texts = to_text_array(values)
    if len(texts) not in (1, count):
        raise InputError(f"{name} has {len(texts)} values, but there are {count} trials.")
    return texts if len(texts) == count else np.repeat(texts, count)


def broadcast_flags(name: str, values: Any, count: int) -> np.ndarray:
    texts = np.char.lower(broadcast_texts(name, values, count))
    if invalid := set(texts.tolist()) - {"true", "false", "1", "0"}:
        raise InputError(f"{name} must be true or false (1 or 0) for each trial; got {format_list(sorted(invalid))}.")
    return np.isin(texts, ("true", "1"))


def check_compatible(first: Trials, other: Trials, first_name: str, other_name: str) -> None:
    """Raise InputError if the rates, channels or time windows differ, naming the option that aligns them."""
    if not np.isclose(first.sfreq, other.sfreq, rtol=1e-6):
        raise InputError(
            f"The rates differ: {first.sfreq:g} Hz in {first_name}, {other.sfreq:g} Hz in {other_name}. "
            f"Set --config.data.resample={min(first.sfreq, other.sfreq):g}."
        )
    first_keys, other_keys = ({to_channel_key(name) for name in part.ch_names} for part in (first, other))
    if first_keys != other_keys or len(first.ch_names) != len(other.ch_names):
        shared = [name for name in first.ch_names if to_channel_key(name) in other_keys]
        shared_keys = first_keys & other_keys
        extra = [name for name in first.ch_names + other.ch_names if to_channel_key(name) not in shared_keys]
        raise InputError(
            f"The channels differ: {format_list(extra)} are in only one of {first_name} and {other_name}. "
            f"Select common ones with --config.data.channels; they share {format_list(shared, 64)}."
        )
    if first.x.shape[-1] != other.x.shape[-1] or abs(first.tmin - other.tmin) > 1 / first.sfreq:
        raise InputError(
            f"The trials differ in time window: {first.tmin:g} to {first.tmin + first.duration:g} s in {first_name}, "
            f"{other.tmin:g} to {other.tmin + other.duration:g} s in {other_name}. "
            "Set --config.data.tmin and --config.data.tmax."
        )


def concatenate(parts: Sequence[Trials]) -> Trials:
    """Concatenate trials that have the same channels, sampling rate and time window.

    Args:
        parts: One or more `Trials`. Their channels may be in any order.

    Returns:
        All trials in order, with the first part's channel order and the union of the classes. Each electrode position
            comes from the first part that has it. Letter indices are offset to stay unique.

    Raises:
        InputError: If the channels, rates or windows differ. The message names the option that aligns them.
    """
    if not parts:
        raise InputError("parts must contain at least one Trials object; got none.")
    first = parts[0]
    if len(parts) == 1:
        return first
    for index, part in enumerate(parts[1:], start=2):
        check_compatible(first, part, "part 1", f"part {index}")
    class_names = first.class_names
    if any(part.class_names != class_names for part in parts):
        class_names = sort_unique_names(name for part in parts for name in part.class_names)
    optional: dict[str, Any] = {name: _concatenate_field(parts, name) for name in OPTIONAL_PER_TRIAL}
    return dataclasses.replace(
        first,
        x=np.concatenate([part.pick_channels(first.ch_names).x for part in parts]),
        y=np.concatenate([encode_labels(part.labels, class_names) for part in parts]),
        class_names=class_names,
        subject=np.concatenate([part.subject for part in parts]),
        session=np.concatenate([part.session for part in parts]),
        run=np.concatenate([part.run for part in parts]),
        **optional,
        unit=first.unit if all(part.unit == first.unit for part in parts) else None,
        simulated=any(part.simulated for part in parts),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        positions={key: xyz for part in parts[::-1] for key, xyz in (part.positions or {}).items()} or None,
    )


def _concatenate_field(parts: Sequence[Trials], name: str) -> np.ndarray | None:
    if all(getattr(part, name) is None for part in parts):
        return None
    fill_value = OPTIONAL_PER_TRIAL[name]
    filled = [np.full(len(part), fill_value) if getattr(part, name) is None else getattr(part, name) for part in parts]
    return concatenate_letter_indices(filled) if name == "letter" else np.concatenate(filled)


def concatenate_letter_indices(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Concatenate letter indices, offsetting each part above the preceding ones."""
    joined, next_index = [], 0
    for letters in parts:
        if (valid := letters[letters >= 0]).size:
            shift = max(next_index - valid.min(), 0)
            next_index = valid.max() + shift + 1
            joined.append(np.where(letters < 0, letters, letters + shift))
        else:
            joined.append(letters)
    return np.concatenate(joined)


def trial_digests(x: np.ndarray) -> np.ndarray:
    """Hash each trial, to find exact duplicates such as a test trial among the training ones.

    Args:
        x: `(trials, channels, times)`, compared as float32.

    Returns:
        `(trials,)` of uint64, equal for trials with identical samples.
    """
    # Adding zero turns -0.0 into 0.0.
    digests = (hashlib.sha256((np.asarray(trial, np.float32) + np.float32(0)).tobytes()).digest() for trial in x)
    return np.array([int.from_bytes(digest[:8], "little") for digest in digests], dtype=np.uint64)
