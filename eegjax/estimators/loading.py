"""Load a saved model of any kind."""

from pathlib import Path
from typing import Any

from eegjax.core.serialization import State
from eegjax.saved.loading import restore_from_state, restore_model


def load(folder: str | Path, *, trust_code: bool = False) -> Any:
    """Load a saved decoder, generator or population. Nothing is unpickled.

    Args:
        folder: A directory from a `save` method or the command, as under a study's `models/`, or its `model.json`.
        trust_code: Whether a model that names a user-defined network or transform may import, and so run, that code.

    Returns:
        A `Decoder` (`predict`, `predict_proba`), a `LiveDecoder` (`start` too), a `Synthesizer` (`sample`) or a
            `Population` (`adapt`, `calibrate`).

    Raises:
        InputError: If `folder` contains no model, or one that is corrupt, is from a later release, or names code
            without `trust_code`.

    Examples:
        >>> import eegjax
        >>> trials = eegjax.simulate("imagery", n_subjects=1)
        >>> clf = eegjax.EEGClassifier("tangent_space").fit(trials)
        >>> clf.save("my_decoder")
        >>> decoder = eegjax.load("my_decoder")
        >>> decoder.predict(trials).tolist() == clf.predict(trials).tolist()
        True
    """
    return restore_model(Path(folder).expanduser(), trust_code, _restore_with_live_rule)


def _restore_with_live_rule(state: State) -> Any:
    if "live" not in state:
        return restore_from_state(state)
    from eegjax.estimators.live import LiveDecoder

    return LiveDecoder.from_state(state)
