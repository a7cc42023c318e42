"""Calibration trials, filtered as a live session filters its stream."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from eegjax import data
from eegjax.data import Trials
from eegjax.data.filtering import interpolate_non_finite
from eegjax.data.recording import Recording
from eegjax.data.source import Entry, RecordingEpochs, Source
from eegjax.frontend.input_spec import InputSpec
from eegjax.live.windowing import StreamWindow


@dataclass(frozen=True, eq=False)
class LiveCalibration:
    """Labelled trials that can be cropped to any length, with the filtering of a live session."""

    trials: Trials
    raw: np.ndarray | None = None
    """The unfiltered samples of each trial, preceded by the filter's context. None without a recording."""

    @classmethod
    def from_recording(cls, recording: Any, read_options: Mapping[str, Any]) -> Self:
        opened = data.open_source(recording, **read_options)
        source = _RawCapturingSource(opened.name, opened.entries, opened.options, notes=opened.notes)
        source.raw = {}
        trials = source.load_all()
        parts = [source.raw.get(entry) for entry in source.entries if entry in source.raw]
        # If files differ in sampling rate or channel order, or contain other subjects, the offline filtering stays.
        formats = {part and (part[0], part[1].shape[1:]) for part in parts}
        if len(formats) > 1 or None in formats or sum(len(part[1]) for part in parts if part) != len(trials):
            return cls(trials)
        calibration = cls(trials, np.concatenate([part[1] for part in parts if part]))
        return dataclasses.replace(calibration, trials=calibration.crop_trials(0, trials.x.shape[-1]))

    def crop_trials(self, start: int, n_times: int) -> Trials:
        """Return `n_times` samples of each trial from `start`. Both count samples at the trials' rate."""
        cropped = dataclasses.replace(self.trials, x=self.trials.x[..., start : start + n_times])
        if self.raw is None:
            return cropped
        window = _create_window(cropped)
        size = window.context + window.length
        first = min(round(start * window.sfreq / self.trials.sfreq), self.raw.shape[-1] - size)
        return dataclasses.replace(cropped, x=window.filter_samples(self.raw[..., first : first + size]))


def _create_window(trials: Trials) -> StreamWindow:
    layout = InputSpec.from_trials(trials)
    return StreamWindow.from_layout(layout, layout.source_sfreq)


class _RawCapturingSource(Source):
    """A source that stores the channel names and unfiltered trials of each entry in `raw`."""

    raw: dict[Entry, tuple[tuple[str, ...], np.ndarray] | None]

    def cut(self, entry: Entry, recording: Recording) -> RecordingEpochs:
        signal = None if recording.is_epoched else recording.signal.copy()
        epochs = super().cut(entry, recording)
        if (trials := epochs.trials) is None:
            return epochs
        self.raw[entry] = None
        if signal is not None and trials.onset is not None:
            interpolate_non_finite(signal)
            window, parts = _create_window(trials), []
            for start in np.rint(trials.onset * window.sfreq).astype(int) + window.offset:
                first = max([0, start - window.context, *(sample for sample in recording.breaks if sample <= start)])
                parts.append(window.pad_context(signal[:, first : min(start + window.length, signal.shape[1])]))
            self.raw[entry] = trials.ch_names, np.stack(parts)
        return epochs
