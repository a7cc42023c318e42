"""Conversion of a target subject's channels, sampling rate and window to those of the source subjects."""

import dataclasses
import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np

from eegjax.core.errors import InputError
from eegjax.core.serialization import State
from eegjax.data import Trials
from eegjax.data.names import format_list
from eegjax.frontend.input_spec import InputSpec, has_names
from eegjax.frontend.montage import build_interpolation


@dataclass(frozen=True, eq=False)
class Conversion:
    """A channel mapping `matrix`, followed by a temporal conversion from `source` to `target`."""

    matrix: np.ndarray
    source: InputSpec
    target: InputSpec

    @classmethod
    def from_trials(cls, trials: Trials, target: InputSpec, warning_prefix: str = "") -> Self:
        """Create the conversion of `trials` to `target`, and warn of each change, with `warning_prefix` prepended."""
        notes = []
        if has_names(trials.ch_names) and has_names(target.channels):
            positions = trials.positions, target.positions
            matrix, estimated = build_interpolation(trials.ch_names, target.channels, *positions)
            if estimated:
                notes.append(f"The channels {format_list(estimated)} are missing, and were interpolated by position.")
        elif len(trials.ch_names) == len(target.channels):
            matrix = np.eye(len(target.channels))
        else:
            raise InputError(
                f"No channel can be matched: the target has {len(target.channels)} channels "
                f"({format_list(target.channels)}) and the trials have {len(trials.ch_names)}. Set ch_names for both."
            )
        if not np.isclose(trials.sfreq, target.sfreq):
            notes.append(f"The trials were resampled from {trials.sfreq:g} to {target.sfreq:g} Hz.")
        for note in notes:
            warnings.warn(warning_prefix + note, stacklevel=4)
        return cls(matrix.astype(np.float32), InputSpec.from_trials(trials), target)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.target.convert_time_axis(dataclasses.replace(self.source.wrap_array(x), x=self.matrix @ x))

    def convert_trials(self, trials: Trials) -> Trials:
        target = self.target
        trials = dataclasses.replace(trials, x=self(trials.x), sfreq=target.sfreq, tmin=target.tmin)
        return dataclasses.replace(trials, ch_names=tuple(target.channels), positions=target.positions)

    def to_state(self) -> State:
        return {"matrix": self.matrix, "source": self.source.to_state(), "target": self.target.to_state()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(state["matrix"], InputSpec.from_state(state["source"]), InputSpec.from_state(state["target"]))
