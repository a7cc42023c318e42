"""The classical reference: the standard decoder of the specified or detected paradigm."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eegjax.classical.cross_validation import InnerCrossValidator
from eegjax.classical.paradigm import Paradigm, detect_paradigm
from eegjax.classical.predictor import ClassicalPredictor, FittedBaseModel
from eegjax.classical.primitives import Labels, Scores, Signals, fit_projection, remove_mean
from eegjax.classical.registry import DECODERS, ClassicalMethod
from eegjax.classical.stimuli import check_frequencies, check_hints
from eegjax.core.errors import InputError
from eegjax.core.serialization import State
from eegjax.data import from_arrays
from eegjax.frontend.windows import Views

_STANDARD_DECODERS = {"imagery": ("filter_bank", 32), "ssvep": ("narrow_bands", 16), "p300": ("xdawn", 64)}
"""Each paradigm's decoder, and its maximum number of components."""
_MIN_SAMPLES = 8
_MIN_DETECTION_SAMPLES = 32
_MAX_NARROW_BANDS = 5  # More classes indicate a speller, whose stimuli are too closely spaced for 1 Hz bands.
_MIN_TRIALS_FOR_MEANS = 4
_STORED_FIELDS = ("paradigm", "sfreq", "n_classes", "classes", "projection", "fitted", "speller", "stimuli")


@dataclass(frozen=True, eq=False)
class ClassicalDecoder:
    """The standard decoder of a paradigm, as fitted by `fit_reference`.

    Attributes:
        paradigm: "imagery", "ssvep" or "p300", as specified or detected.
        sfreq: The trials' sampling rate in hertz.
        n_classes: The number of columns of the probabilities.
        classes: The class indices that had training trials. All other classes get probability 0.
        projection: `(components, channels)`, which reduces many channels to their principal components.
        fitted: The method's fitted arrays.
        speller: "fbcca", "etrca" or "tdca", if the trials require a speller decoder.
        stimuli: For a speller decoder, the frequency in Hz of each of `classes`.
    """

    paradigm: str
    sfreq: float
    n_classes: int
    classes: np.ndarray
    projection: np.ndarray
    fitted: State
    speller: str | None = None
    stimuli: Sequence[float] = ()

    @property
    def description(self) -> str:
        """A one-line description of the method, as the report shows it."""
        n_components, n_channels = self.projection.shape
        reduced = f"{n_components} principal components, " if n_components < n_channels else ""
        method = _build_method(self.paradigm, self.sfreq, self.stimuli, self.speller)
        return reduced + method.describe_model(self.fitted)

    @property
    def frequencies(self) -> list[float] | None:
        """The specified or detected stimulus frequencies. None unless the paradigm is SSVEP."""
        return sorted(set(self.stimuli) - {0.0}) if self.speller else self.fitted.get("frequencies")

    def refit(self, x: Signals, y: Labels) -> "ClassicalDecoder":
        """Fit a new decoder of the same type and frequencies to other trials.

        Args:
            x: `(trials, channels, times)` at the same sampling rate.
            y: A class index for each trial, below `n_classes`.

        Returns:
            The new decoder.
        """
        if not self.speller:
            return _fit_decoder(x, y, self.sfreq, self.n_classes, self.paradigm, self.frequencies)
        stimuli = dict(zip(self.classes.tolist(), self.stimuli, strict=True))
        frequencies = tuple(stimuli.get(label, 0.0) for label in np.unique(y).tolist())
        return _fit_decoder(x, y, self.sfreq, self.n_classes, self.paradigm, frequencies, self.speller)

    def predict_proba(self, x: Signals) -> Scores:
        """Predict each trial independently. The class priors are equal, and the probabilities are not calibrated.

        Args:
            x: `(trials, channels, times)`, with the channels, rate, length and unit of the training trials.

        Returns:
            Probabilities `(trials, n_classes)`.

        Raises:
            InputError: If the number of channels differs.
        """
        if np.ndim(x) != 3 or x.shape[1] != self.projection.shape[1]:
            raise InputError(f"x must have shape (trials, {self.projection.shape[1]}, times); got {np.shape(x)}.")
        method = _build_method(self.paradigm, self.sfreq, self.stimuli, self.speller)
        model = FittedBaseModel(lambda x: self.projection @ remove_mean(x), method, self.fitted)
        return ClassicalPredictor(lambda x, _: x, Views(), model, self.classes, self.n_classes).predict_proba(x)

    def to_state(self) -> State:
        """Serialize the decoder.

        Returns:
            The fields as JSON values and arrays, for `from_state`.
        """
        return {key: getattr(self, key) for key in _STORED_FIELDS}

    @classmethod
    def from_state(cls, state: State) -> "ClassicalDecoder":
        """Rebuild a stored decoder.

        Args:
            state: The result of `to_state`.

        Returns:
            A decoder that predicts as the stored one did.
        """
        return cls(**state)


def fit_reference(
    x: Signals,
    y: Labels,
    *,
    sfreq: float,
    n_classes: int,
    paradigm: str | None = None,
    frequencies: Any = None,
    class_names: Sequence[str] | None = None,
) -> ClassicalDecoder:
    """Fit the standard decoder for these trials, which a study reports as the baseline beside its arms.

    - Motor imagery: covariances in five bands, tangent space, shrunk LDA.
    - P300: xDAWN covariances, tangent space, logistic regression.
    - SSVEP: covariances of 1 Hz bands at the stimuli, minimum distance to the class means. Phase-locked trials get
      TDCA, or ensemble TRCA with one trial per class. Otherwise it is filter-bank CCA with over five classes, or if
      `frequencies` is set and a class has under four trials.

    Args:
        x: `(trials, channels, times)`, in any unit.
        y: A class index from 0 for each trial.
        sfreq: The sampling rate in hertz.
        n_classes: The number of columns of the probabilities.
        paradigm: "imagery", "ssvep" or "p300". Without it, `frequencies` imply SSVEP; without either, it is detected
            as in the model `auto`.
        frequencies: The stimulus frequencies in Hz, unordered or as a map from label to frequency. None detects them.
        class_names: The label of each class index, for such a map. By default the number itself.

    Returns:
        The fitted decoder.

    Raises:
        InputError: If the trials hold NaN or infinity, have under 8 samples, or are of one class.

    Examples:
        >>> import eegjax
        >>> trials = eegjax.simulate("imagery", n_subjects=1, effect=2.0)
        >>> x, y, sfreq = trials.x, trials.y, trials.sfreq
        >>> decoder = eegjax.classical.fit_reference(x[:40], y[:40], sfreq=sfreq, n_classes=2, paradigm="imagery")
        >>> bool((decoder.predict_proba(x[40:]).argmax(axis=1) == y[40:]).mean() > 0.8)
        True

    References:
        - Barachant et al. 2012, "Multiclass brain-computer interface classification by Riemannian geometry".
        - Barachant and Congedo 2014, "A plug&play P300 BCI using information geometry".
        - Kalunga et al. 2016, "Online SSVEP-based BCI using Riemannian geometry".
        - Liu et al. 2021, "Improving the performance of individually calibrated SSVEP-BCI by task-discriminant
          component analysis".
        - Nakanishi et al. 2018, "Enhancing detection of SSVEPs for a high-speed brain speller using task-related
          component analysis".
        - Chen et al. 2015, "Filter bank canonical correlation analysis for implementing a high-speed SSVEP-based
          brain-computer interface".
    """
    specified = check_hints(paradigm, frequencies, sfreq)
    if np.ndim(x) != 3 or len(x) != len(y) or x.shape[-1] < _MIN_SAMPLES:
        raise InputError(f"x must have shape ({len(y)}, channels, {_MIN_SAMPLES} or more times); got {np.shape(x)}.")
    if not np.isfinite(x).all():
        raise InputError("x must be finite; got NaN or infinite values. Drop or repair those trials.")
    classes, indices = np.unique(y, return_inverse=True)
    if len(classes) < 2 or classes[0] < 0 or classes[-1] >= n_classes:
        raise InputError(f"y must hold two or more of the labels 0 to {n_classes - 1}; got {classes.tolist()}.")

    names = tuple(str(class_names[label] if class_names else label) for label in classes)
    trials = dataclasses.replace(from_arrays(x, None, sfreq), y=indices, class_names=names)
    if trials.x.shape[-1] < _MIN_DETECTION_SAMPLES or not np.ptp(x, axis=-1).any():
        return _fit_decoder(x, y, sfreq, n_classes, paradigm or ("ssvep" if specified else "p300"), specified)
    detected = detect_paradigm([InnerCrossValidator(trials, check_frequencies(frequencies))], paradigm)
    if speller := _select_speller_decoder(detected, np.bincount(indices), has_frequencies=bool(specified)):
        return _fit_decoder(x, y, sfreq, n_classes, "ssvep", detected.stimuli, speller)
    paradigm = {"rhythm": "imagery", "evoked": "p300"}.get(detected.response_type, "ssvep")
    return _fit_decoder(x, y, sfreq, n_classes, paradigm, specified)


def _select_speller_decoder(paradigm: Paradigm, counts: np.ndarray, has_frequencies: bool) -> str | None:
    """Select a template method for phase-locked SSVEP, CCA if class means are unreliable, and otherwise None."""
    if paradigm.response_type == "locked":
        return "tdca" if counts.min() > 1 else "etrca"
    lacks_means = len(counts) > _MAX_NARROW_BANDS or (has_frequencies and counts.min() < _MIN_TRIALS_FOR_MEANS)
    return "fbcca" if paradigm.response_type == "flicker" and lacks_means else None


def _fit_decoder(
    x: Signals, y: Labels, sfreq: float, n_classes: int, paradigm: str, frequencies: Any, speller: str | None = None
) -> ClassicalDecoder:
    classes, y = np.unique(y, return_inverse=True)
    method = _build_method(paradigm, sfreq, frequencies, speller)
    max_channels = _STANDARD_DECODERS[paradigm][1]
    if paradigm == "p300":  # xDAWN overfits when it has many channels and few trials.
        max_channels = int(np.clip(len(x) // 4, 16, max_channels))
    projection = fit_projection(x, max_channels)
    fitted = method.fit(method.prepare_trials(projection @ remove_mean(x)), y)
    stimuli = list(frequencies) if speller else []
    return ClassicalDecoder(paradigm, float(sfreq), int(n_classes), classes, projection, fitted, speller, stimuli)


def _build_method(paradigm: str, sfreq: float, frequencies: Any = None, speller: str | None = None) -> ClassicalMethod:
    if speller:
        return DECODERS[speller].method_class(sfreq, tuple(frequencies))
    kind = DECODERS[_STANDARD_DECODERS[paradigm][0]].method_class
    return kind(sfreq, tuple(frequencies or ()) or None) if paradigm == "ssvep" else kind(sfreq)
