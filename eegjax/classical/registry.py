"""The registry of classical decoders.

A decoder has three stages. `prepare_trials` processes each trial independently and without labels, so folds can share
its result. `fit` returns a dict of arrays. `compute_scores` returns log-probabilities up to a constant.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

from eegjax.classical.erp import DenoisedTemplates, XdawnTangent
from eegjax.classical.motor_imagery import BandTangent, FilterBankTangent
from eegjax.classical.primitives import Labels, Scores, Signals
from eegjax.classical.recentred import PlainTangent, RecentredTangent, WeightedMeanDistance
from eegjax.classical.speller import TDCA, EnsembleTRCA, FilterBankCCA
from eegjax.classical.ssvep import KnownLines, LinePower, LockedTemplates, NarrowBandDistance
from eegjax.classical.ssvep_phase_locked import LockedResponse
from eegjax.classical.stimuli import check_frequencies
from eegjax.classical.toeplitz import ToeplitzLDA
from eegjax.core.errors import make_name_error
from eegjax.core.options import get_field_types, to_hashable, validate_fields
from eegjax.core.serialization import State


class ClassicalMethod(Protocol):
    """A frozen dataclass of `sfreq` and options. A field `stimuli` receives each class's frequency.

    Labels are consecutive from 0. The result of `prepare_trials` can be indexed by trial.
    """

    def prepare_trials(self, x: Signals) -> Any: ...

    def fit(self, prepared: Any, y: Labels) -> State: ...

    def compute_scores(self, state: State, prepared: Any) -> Scores: ...

    def describe_model(self, state: State) -> str: ...


@runtime_checkable
class TransferMethod(ClassicalMethod, Protocol):
    """A method whose `fit` accepts a prior, which is pooled from the statistics of each source subject."""

    def compute_subject_statistics(self, prepared: Any, y: Labels) -> State: ...

    def fit_prior(self, statistics: Sequence[State]) -> State: ...

    def fit(self, prepared: Any, y: Any, prior: State | None = None) -> State: ...


class DecoderEntry(NamedTuple):
    method_class: Any
    response_type: str  # A key of `paradigm.RESPONSE_TYPES`.
    max_sfreq: float  # Trials with a higher sampling rate are resampled to this one.
    max_channels: int  # Trials with more channels are reduced to this many principal components.
    stored_options: tuple[str, ...] = ()
    """The keys that a saved model holds after `name` and `sfreq`. They are also the public option names."""


_BANK = ("stimuli", "bands", "harmonics", "latency", "fmax", "shrinkage")
_BLOCKS = ("bands", "windows")
DECODERS = {
    "fbcca": DecoderEntry(FilterBankCCA, "flicker", 256, 16, _BANK),
    "etrca": DecoderEntry(EnsembleTRCA, "locked", 256, 16, _BANK),
    "tdca": DecoderEntry(TDCA, "locked", 256, 16, (*_BANK, "delay", "components")),
    "locked_response": DecoderEntry(LockedResponse, "locked", 200, 12, ("stimuli", "latency")),
    "locked_templates": DecoderEntry(LockedTemplates, "locked", 200, 12),
    "known_lines": DecoderEntry(KnownLines, "flicker", 200, 12, ("stimuli",)),
    "line_power": DecoderEntry(LinePower, "flicker", 200, 12, ("frequencies", "joint")),
    "narrow_bands": DecoderEntry(NarrowBandDistance, "flicker", 200, 12, ("frequencies", "max_rows")),
    "toeplitz_lda": DecoderEntry(ToeplitzLDA, "evoked", 100, 32, ("fmin", "fmax", "robust")),
    "denoised_templates": DecoderEntry(DenoisedTemplates, "evoked", 100, 16, ("fmax",)),
    "xdawn": DecoderEntry(XdawnTangent, "evoked", 100, 32, ("n_filters",)),
    "tangent_space": DecoderEntry(RecentredTangent, "rhythm", 80, 32, (*_BLOCKS, "penalty", "class_shares")),
    "plain_tangent": DecoderEntry(PlainTangent, "rhythm", 100, 64, ("bands", "penalty")),
    "mdwm": DecoderEntry(WeightedMeanDistance, "rhythm", 80, 32, (*_BLOCKS, "own_weight")),
    "filter_bank": DecoderEntry(FilterBankTangent, "rhythm", 100, 24),
    "csp_tangent": DecoderEntry(BandTangent, "rhythm", 100, 64, (*_BLOCKS, "inverse_penalty", "patterns_per_class")),
}
"""The classical decoders, by the name that `model` accepts and that saved models store."""
_NAMES = {entry.method_class: name for name, entry in DECODERS.items()}
_FORMAT_1_NAMES = {
    **{"FilterBankCCA": "fbcca", "EnsembleTRCA": "etrca", "TDCA": "tdca", "LockedResponse": "locked_response"},
    **{"LockedTemplates": "locked_templates", "KnownLines": "known_lines", "LinePower": "line_power"},
    **{"NarrowBandDistance": "narrow_bands", "ToeplitzLDA": "toeplitz_lda", "DenoisedTemplates": "denoised_templates"},
    **{"XdawnTangent": "xdawn", "RecentredTangent": "tangent_space", "WeightedMeanDistance": "mdwm"},
    **{"FilterBankTangent": "filter_bank", "BandTangent": "csp_tangent"},
}


def has_option(name: str, option: str) -> bool:
    return name in DECODERS and option in get_field_types(DECODERS[name].method_class)


def check_decoder_options(name: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Validate the `options` of the decoder `name`. The field `stimuli` is exposed as the option `frequencies`."""
    types = get_field_types(DECODERS[name].method_class)
    types = {"frequencies" if key == "stimuli" else key: kind for key, kind in types.items() if key != "sfreq"}
    remaining = {key: value for key, value in options.items() if key != "frequencies" or key not in types}
    frequencies = {"frequencies": check_frequencies(options.get("frequencies"))} if "frequencies" in types else {}
    return validate_fields("model", name, types, remaining) | frequencies


def serialize_method(method: ClassicalMethod) -> State:
    name = _NAMES[type(method)]
    return {"name": name} | {key: getattr(method, key) for key in ("sfreq", *DECODERS[name].stored_options)}


def deserialize_method(state: State) -> ClassicalMethod:
    options = {key: to_hashable(value) for key, value in state.items() if key != "name"}
    if (name := _FORMAT_1_NAMES.get(state["name"], state["name"])) not in DECODERS:
        raise make_name_error("classical decoder", name, DECODERS)
    return DECODERS[name].method_class(**options)
