"""The specification of a base model: one decoder with its preprocessing, used alone or as an ensemble member."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from eegjax import signal
from eegjax.classical.primitives import Signals
from eegjax.classical.registry import DECODERS, has_option
from eegjax.core.serialization import State
from eegjax.core.specs import Spec, parse_spec
from eegjax.data import Trials
from eegjax.signal.covariance import compute_mean_covariance

if TYPE_CHECKING:
    from eegjax.training.classifier import TrainSettings

_FINE_BANDS = ((7.0, 10.0), (9.0, 12.0), (11.0, 15.0), (15.0, 21.0), (20.0, 30.0))
_MAX_CHANNELS_FOR_FINE_BANDS = 8
_MAX_COVARIANCE_VALUES = 1_500_000
"""Limit on trials times channels squared. Thousands of trials get fewer components, which bounds time and memory."""
_MIN_SAMPLES = 32


@dataclass(frozen=True)
class PreprocessingSpec:
    """Upper limits on the sampling rate and the number of principal components, and an optional band."""

    max_sfreq: float
    max_channels: int
    fmin: float | None = None
    fmax: float | None = None
    skip_fraction: float = 0.0  # The fraction of the trial that is cropped from its start.
    whiten: bool = False

    def get_sfreq(self, trials: Trials) -> float:
        return min(trials.sfreq, max(self.max_sfreq, _MIN_SAMPLES / trials.duration))

    def with_frequencies(self, frequencies: Sequence[float]) -> Self:
        return dataclasses.replace(self, max_sfreq=max(self.max_sfreq, 2.5 * max(frequencies, default=0)))

    def build_steps(self, trials: Trials) -> list[Spec]:
        sfreq = self.get_sfreq(trials)
        specs: list[Spec] = [{"name": "resample", "sfreq": sfreq}] if sfreq < trials.sfreq else []
        fmin = self.fmin and min(self.fmin, sfreq / 8)
        fmax = self.fmax if self.fmax and self.fmax < 0.48 * sfreq else None
        if fmin or fmax:
            specs.append({"name": "bandpass", "fmin": fmin, "fmax": fmax, "order": 3})
        if self.skip_fraction:
            specs.append({"name": "window", "tmin": self.skip_fraction * trials.duration})
        return specs

    def fit_pipeline(self, trials: Trials, basis: np.ndarray | None = None) -> tuple[signal.Pipeline, Signals]:
        """Return the fitted pipeline and its unit-scale output. It reads no label, so the inner folds share it.

        For transfer learning, all subjects need the same components: pass the `basis` from `fit_shared_basis`.
        """
        first, x = signal.fit_pipeline([*self.build_steps(trials), "standardize"], trials.x, sfreq=trials.sfreq)
        steps = first.steps
        specs: list[Spec] = [{"name": "whiten", "shrinkage": 0.02}] if self.whiten else []
        max_channels = min(self.max_channels, max(16, math.isqrt(_MAX_COVARIANCE_VALUES // len(trials))))
        if basis is not None:
            steps, x = (*steps, ("pca", {"offset": None, "matrix": basis})), basis @ x
        elif x.shape[1] > max_channels:
            specs.insert(0, {"name": "pca", "n_components": max_channels})
        second, x = signal.fit_pipeline(specs, x, sfreq=first.sfreq)
        return dataclasses.replace(first, steps=steps + second.steps), x

    def fit_shared_basis(self, subjects: Sequence[Trials]) -> np.ndarray:
        """Return the principal axes of all `subjects`, or the identity if they have at most `max_channels`."""
        identity = np.eye(subjects[0].x.shape[1])
        if len(identity) <= self.max_channels:
            return identity
        unwhitened = dataclasses.replace(self, whiten=False)
        subsets = (trials.select(slice(None, None, 1 + len(trials) // 32)) for trials in subjects)
        outputs = (unwhitened.fit_pipeline(subset, identity)[1] for subset in subsets)
        covariance = sum(compute_mean_covariance(x.astype(float)) for x in outputs)
        return np.linalg.eigh(covariance)[1][:, ::-1][:, : self.max_channels].T


@dataclass(frozen=True, eq=False)
class TransferPrior:
    basis: np.ndarray | None = None  # The spatial components that all subjects share.
    parameters: Any = None  # What was pooled from the source subjects: a dict of arrays, or a `Network`.


@dataclass(frozen=True, eq=False)
class BaseModelSpec:
    """An unfitted base model. `decoding.base_training` fits it, and `decoding.transfer` fits its prior."""

    name: str
    model: dict[str, Any]  # The `name` and options of a classical decoder or a network.
    preprocessing: PreprocessingSpec
    response_type: str
    ensemble_weight: float = 1.0  # The initial factor on its scores, which validation adjusts.
    unlabelled_weight: float = 0.0  # The ensemble weight without target labels. 0 if the model needs labels.
    augment: Sequence[Spec] = ()
    train: "TrainSettings | None" = None  # None for a classical decoder.
    stimuli: Sequence[float] = ()  # Each class's frequency in Hz, once resolved.
    window: tuple[float, float] | None = None  # The crop to evaluate, in seconds from the first sample.
    source: str = "own"  # Extra data: "own" (none), "others" (a prior), or "synthetic" (generated trials).
    prior: TransferPrior = TransferPrior()

    @classmethod
    def from_decoder(cls, name: str, ensemble_weight: float = 1.0, /, **options: Any) -> Self:
        """Return the spec of `DECODERS[name]`, with the preprocessing limits of its registry entry."""
        entry = DECODERS[name]
        limits = PreprocessingSpec(entry.max_sfreq, entry.max_channels, fmin=3 if entry.max_sfreq > 100 else None)
        preprocessing = limits.with_frequencies(options.get("frequencies") or ())
        return cls(name, {"name": name, **options}, preprocessing, entry.response_type, ensemble_weight)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def replace_prior(self, **changes: Any) -> Self:
        return self.replace(prior=dataclasses.replace(self.prior, **changes))

    @property
    def needs_stimuli(self) -> bool:
        return not self.stimuli and has_option(self.model["name"], "stimuli")

    def with_stimuli(self, stimuli: Sequence[float]) -> Self:
        if not self.needs_stimuli:
            return self
        return self.replace(stimuli=tuple(stimuli), preprocessing=self.preprocessing.with_frequencies(stimuli))

    def build_method(self, trials: Trials) -> Any:
        """Return the `ClassicalMethod`, at the sampling rate that `trials` have after preprocessing."""
        name, options = parse_spec("model", self.model)
        options |= {"stimuli": tuple(self.stimuli)} if has_option(name, "stimuli") else {}
        return DECODERS[name].method_class(self.preprocessing.get_sfreq(trials), **options)

    def get_fit_options(self) -> State:
        """Return the keyword arguments that pass the prior, if there is one, to the method's `fit`."""
        return {"prior": self.prior.parameters} if self.source == "others" and self.prior.parameters is not None else {}


def build_default_specs(response_type: str, trials: Trials) -> list[BaseModelSpec]:
    """Return the few-shot base models of `response_type`, without augmentation. The first one accepts a prior."""
    build = BaseModelSpec.from_decoder
    if response_type == "locked":
        weights = {"locked_response": 0.65, "etrca": 0.4, "tdca": 0.05, "fbcca": 0.05}
        return [build(name, weight).replace(response_type=response_type) for name, weight in weights.items()]
    if response_type == "flicker":
        return [build("known_lines"), build("fbcca", 0.05)]
    if response_type == "evoked":
        return [build("toeplitz_lda", 0.15), build("denoised_templates", 0.6)]
    bands: State = {"bands": _FINE_BANDS} if trials.x.shape[1] <= _MAX_CHANNELS_FOR_FINE_BANDS else {}
    primary = build("tangent_space", **bands)
    # With identical preprocessing, each trial is resampled only once.
    return [primary, build("mdwm", 0.1), build("csp_tangent", 0.1).replace(preprocessing=primary.preprocessing)]
