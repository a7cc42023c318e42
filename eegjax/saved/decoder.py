"""The saved decoder: a network, classical decoder or ensemble, with the input conversion for new recordings."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from eegjax import data, decoding
from eegjax.classical.predictor import ClassicalPredictor, Predictor
from eegjax.core.errors import InputError
from eegjax.core.serialization import State
from eegjax.data import Trials
from eegjax.data.names import format_list
from eegjax.decoding.artifact_repair import RepairingPredictor
from eegjax.decoding.auto.ensemble import Ensemble
from eegjax.frontend import input_conversion
from eegjax.frontend.conversion import Conversion
from eegjax.frontend.input_spec import InputSpec, find_outlier_trials, has_names
from eegjax.frontend.quality import Quality, build_quality, format_quality_warning, infer_channel_order
from eegjax.saved.directory import save_model

_JAX_FREE_KINDS: dict[str, Any] = {"classical": ClassicalPredictor, "auto": Ensemble}


@dataclass(frozen=True, eq=False)
class Decoder:
    """A fitted decoder with the metadata to read and convert new recordings. `eegjax.load` returns it.

    Attributes:
        predictor: The network, classical decoder or ensemble, with its preprocessing.
        layout: The channels, rate, window, filters, unit and classes of the training trials.
        description: A text description of the model and its training data.
        reading: The options that the training files were read with.
        conversion: For a predictor that came from a population, the conversion from the subject's channels, rate and
            window to the population's.
        guard: The artifact repair that precedes the predictor. None if it was fitted with `guard=False`.
        seen: A 40-byte hash of each labelled training trial, by which `--mode=predict` scores those trials separately.
            None if they are not known.
    """

    predictor: Predictor
    layout: InputSpec
    description: str
    reading: Mapping[str, Any] = field(default_factory=dict)
    conversion: Conversion | None = None
    guard: RepairingPredictor | None = None
    seen: np.ndarray | None = None

    @property
    def classes_(self) -> np.ndarray:
        """The labels as they were written in training, in the order of the probabilities' columns."""
        return np.array(self.layout.classes)

    def read(self, source: Any, **options: Any) -> Trials:
        """Read a recording, labelled or not, with the window, filters, events and rate of the training files.

        Args:
            source: A file, a directory or an MNE object.
            **options: Those of `eegjax.read`. They take precedence over the training files'.

        Returns:
            The trials at the decoder's rate, including those that the file marks as rejected.
        """
        return input_conversion.read_with_training_options(source, self.layout, self.reading, options)

    def predict_proba(
        self,
        x: Any,
        *,
        sfreq: float | None = None,
        subject: Any = None,
        filtered: bool | None = None,
        tmin: float | None = None,
    ) -> np.ndarray:
        """Return each class's probability for each trial.

        Channels are picked by name where both sides have names. The trials are then filtered, resampled and cut as the
        training trials were. Amplitudes that are off by a factor of a million are converted between volts and
        microvolts, with a warning. The guard repairs artifacts and missing channels, and one warning lists them.

        Args:
            x: An array `(trials, channels, times)`, `Trials`, an MNE object or a path.
            sfreq: The rate in hertz of an array or a file that states none. By default an array has the decoder's rate
                or that of its training files, whichever matches its length.
            subject: For an array, one name or one for each trial. Only the alignment steps read it.
            filtered: Whether an array, such as `trials.x`, has already been through the filters that the training files
                were read with. By default it is treated as raw, with a warning if it looks filtered.
            tmin: The seconds from the event to an array's first sample. By default the training trials', with a warning
                if the array is longer than they were.

        Returns:
            Probabilities `(trials, classes)`, in the order of `classes_`.

        Raises:
            InputError: If the trials do not cover the decoder's window, or lack over half of its channels. Without a
                guard, no channel may be missing.
        """
        proba, quality = self.assess(x, sfreq=sfreq, subject=subject, filtered=filtered, tmin=tmin)
        if warning := format_quality_warning(quality):
            warnings.warn(warning, stacklevel=2)
        return proba

    def check(self, x: Any, **options: Any) -> Quality:
        """Report the bad channels and trials, with reasons. Each trial is compared with the calibration data only.

        Args:
            x: An array `(trials, channels, times)`, `Trials`, an MNE object or a path.
            **options: `sfreq`, `subject`, `filtered` and `tmin`, as in `predict_proba`.

        Returns:
            `bad_channels` `(trials, channels)` in the decoder's order, `usable` `(trials,)` and the `reasons`.

        Raises:
            InputError: If the decoder has no guard.
        """
        if self.guard is None:
            raise InputError("check needs a decoder fitted with guard=True; this decoder has no guard. Fit it again.")
        return self.assess(x, **options)[1]

    def assess(
        self,
        x: Any,
        *,
        sfreq: float | None = None,
        subject: Any = None,
        filtered: bool | None = None,
        tmin: float | None = None,
    ) -> tuple[np.ndarray, Quality]:
        """Return the results of `predict_proba` and `check` in one pass, without a warning about artifacts.

        Args:
            x: An array `(trials, channels, times)`, `Trials`, an MNE object or a path.
            sfreq: As in `predict_proba`.
            subject: As in `predict_proba`.
            filtered: As in `predict_proba`.
            tmin: As in `predict_proba`.

        Returns:
            The probabilities and the quality. Without a guard, every trial is reported as clean.
        """
        if input_conversion.is_array(x):
            rate = sfreq or (self.layout.infer_sfreq(np.shape(x)[2]) if np.ndim(x) == 3 else self.layout.sfreq)
            trials = data.from_arrays(x, None, rate, subject=subject)
            x = input_conversion.apply_array_metadata(trials, self.layout, filtered, tmin, False)
        else:
            x = x if isinstance(x, Trials) else self.read(x, **({} if sfreq is None else {"sfreq": sfreq}))
            x = input_conversion.mark_filtered(x, self.layout) if filtered else x
        names = self.layout.channels
        if self.guard is None:
            return self._predict_without_repair(x), build_quality({}, len(x), names)
        x, missing = self.layout.pad_missing_channels(x)
        signals = self.layout.convert_trials(x)
        proba, quality = self.guard.predict_with_quality(self.predictor, self.conversion, signals, x.subject, names)
        for artifacts in quality.faults if missing else ():
            artifacts.update(dict.fromkeys(missing, "missing"))
        may_be_reordered = not (has_names(x.ch_names) and has_names(names)) and not quality.bad_channels.all()
        is_mostly_flagged = sum(map(any, zip(quality.faults, quality.remarks, strict=True))) > len(x) / 2
        clean_model = self.guard.guard.clean_model
        if may_be_reordered and is_mostly_flagged and (order := infer_channel_order(clean_model, signals)):
            warnings.warn(
                f"The channels look reordered: the array fits the calibration far better as x[:, {order}]. "
                f"The decoder takes them as {format_list(names, 64)}.",
                stacklevel=3,
            )
        return proba, quality

    def _predict_without_repair(self, trials: Trials) -> np.ndarray:
        signals = self.layout.convert_trials(trials)
        if (outliers := find_outlier_trials(signals, self.layout.amplitude)).size:
            warnings.warn(
                f"Trial(s) {format_list(outliers)} (counted from 0) hold values up to "
                f"{np.abs(signals[outliers]).max():.3g}, outside the range of EEG. They get uniform probabilities.",
                stacklevel=4,
            )
            signals = signals.copy()
            signals[outliers] = 0
        signals = self.conversion(signals) if self.conversion else signals
        proba = np.array(self.predictor.predict_proba(signals, trials.subject), np.float64)
        proba[outliers] = 1
        return proba / proba.sum(axis=1, keepdims=True)

    def predict(self, x: Any, **options: Any) -> np.ndarray:
        """Return the most probable label of each trial.

        Args:
            x: An array `(trials, channels, times)`, `Trials`, an MNE object or a path.
            **options: `sfreq`, `subject`, `filtered` and `tmin`, as in `predict_proba`.

        Returns:
            `(trials,)` of the labels in `classes_`.
        """
        return self.classes_[self.predict_proba(x, **options).argmax(axis=1)]

    def save(self, folder: str | Path) -> None:
        """Write the decoder as `model.json` and `arrays.npz`, which `eegjax.load` opens. Nothing is pickled.

        Args:
            folder: The output directory. It is created if necessary, and a decoder in it is replaced.

        Raises:
            InputError: If the directory holds anything but a saved decoder.
        """
        kind = next((name for name, known in _JAX_FREE_KINDS.items() if isinstance(self.predictor, known)), "network")
        reading = input_conversion.select_reusable_options(self.reading)
        header: State = {"kind": kind, "description": self.description, **self.layout.to_state(), "reading": reading}
        state = self.predictor.to_state()
        header["conversion"] = self.conversion and self.conversion.to_state()
        header["guard"] = self.guard and self.guard.to_state()
        header["seen"] = self.seen
        header["preprocessing"] = state.pop("preprocessing", None)
        save_model(Path(folder).expanduser(), header | {"predictor": state})

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild a decoder from the contents of its directory. `eegjax.load` calls this.

        Args:
            state: The directory's `model.json`, with its arrays inserted.

        Returns:
            A decoder that predicts as the saved one did.
        """
        kind: Any = decoding.Network if state["kind"] == "network" else _JAX_FREE_KINDS[state["kind"]]
        predictor = kind.from_state({**state["predictor"], "preprocessing": state["preprocessing"]})
        conversion = Conversion.from_state(state["conversion"]) if state.get("conversion") else None
        guard = RepairingPredictor.from_state(predictor, state["guard"]) if state.get("guard") else None
        layout = InputSpec.from_state(state)
        layout.check_classes(state["predictor"].get("n_classes") or predictor.setting.n_classes)
        return cls(predictor, layout, state["description"], state["reading"], conversion, guard, state.get("seen"))
