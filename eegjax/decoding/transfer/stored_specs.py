"""The stored format of a population's base models."""

from collections.abc import Sequence

from eegjax.classical.base_model import BaseModelSpec, PreprocessingSpec, TransferPrior
from eegjax.classical.registry import deserialize_method, serialize_method
from eegjax.core.serialization import State
from eegjax.decoding.network import Network
from eegjax.training.classifier import TrainSettings

# Stored key to field name, in stored order.
_SPEC_FIELDS = {
    **{"name": "name", "model": "model", "view": "preprocessing", "family": "response_type"},
    **{"gain": "ensemble_weight", "unlabelled_gain": "unlabelled_weight", "augment": "augment", "train": "train"},
    **{"stimuli": "stimuli", "window": "window", "source": "source"},
}
_PRIOR_FIELDS = {"basis": "basis", "prior": "parameters"}
_PREPROCESSING_FIELDS = {"rate": "max_sfreq", "max_channels": "max_channels", "fmin": "fmin", "fmax": "fmax"}
_PREPROCESSING_FIELDS |= {"skip": "skip_fraction", "whiten": "whiten"}


def serialize_spec(spec: BaseModelSpec) -> State:
    state = {key: getattr(spec, field) for key, field in _SPEC_FIELDS.items()}
    state |= {key: getattr(spec.prior, field) for key, field in _PRIOR_FIELDS.items()}
    state["view"] = {key: getattr(spec.preprocessing, field) for key, field in _PREPROCESSING_FIELDS.items()}
    # The fields of `TrainSettings` are public config keys.
    return state | {"train": vars(spec.train), "prior": state["prior"].to_state()} if spec.train else state


def deserialize_spec(state: State) -> BaseModelSpec:
    """Rebuild a spec. A key that an older format lacks takes its field's default."""
    preprocessing = {_PREPROCESSING_FIELDS[key]: value for key, value in state["view"].items()}
    state = state | {"view": PreprocessingSpec(**preprocessing)}
    if state["train"]:
        state |= {"train": TrainSettings(**state["train"]), "prior": Network.from_state(state["prior"])}
    prior = TransferPrior(**{field: state.pop(key, None) for key, field in _PRIOR_FIELDS.items()})
    return BaseModelSpec(**{_SPEC_FIELDS[key]: value for key, value in state.items()}, prior=prior)


def migrate_format_1(part: State, response_type: str, stimuli: Sequence[float]) -> State:
    """Convert an entry of `parts` in format version 1, classical or network, to the current format."""
    state = {key: value for key, value in part.items() if key not in ("method", "network", "augment_below")}
    if "network" in part:
        return state | {"family": response_type, "prior": part["network"]}
    model = serialize_method(deserialize_method(part["method"]))
    model = {key: value for key, value in model.items() if key not in ("sfreq", "stimuli")}
    return state | {"model": model, "family": response_type, "train": None, "stimuli": stimuli}
