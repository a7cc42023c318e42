"""Restore a model of any kind from its directory."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from eegjax.core.errors import InputError
from eegjax.core.serialization import State
from eegjax.saved.decoder import Decoder
from eegjax.saved.directory import load_model


def restore_from_state(state: State) -> Any:
    """Return a `Decoder`, `Synthesizer` or `Population`. The last two import JAX, so they are imported on demand."""
    if state["kind"] == "generator":
        from eegjax.saved.synthesizer import Synthesizer

        return Synthesizer.from_state(state)
    if state["kind"] == "population":
        from eegjax.saved.population import Population

        return Population.from_state(state)
    return Decoder.from_state(state)


def restore_model(directory: Path, trust_code: bool, restore: Callable[[State], Any] = restore_from_state) -> Any:
    """Return `restore` of the state in `directory`. A state with missing or mistyped keys raises `InputError`."""
    state = load_model(directory, trust_code)
    try:
        return restore(state)
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise InputError(f"The model.json in {directory} is corrupt: {error!r}.") from error
