"""The options of the model `auto`."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from eegjax.classical import check_hints
from eegjax.classical.stimuli import Frequencies, check_frequencies
from eegjax.core.options import Number, get_field_types, validate_fields


@dataclass(frozen=True)
class AutoOptions:
    """The options of the model `auto`, as in `{"name": "auto", "paradigm": "p300"}`.

    Attributes:
        budget: The total training steps of all networks.
        paradigm: "imagery", "ssvep" or "p300", which selects the networks. None detects it from the trials.
        frequencies: The stimulus frequencies in Hz, which imply SSVEP: a list, or a map from label to frequency that
            omits a rest class. None detects them.
        classical: Whether classical members take part in the prediction. They screen the data either way.
        priors: "training" uses the class proportions of the training trials as priors. "equal" uses uniform priors.
        subject: The target subject. The trials of the other subjects then become a population.
        quick: Use the few-shot ensemble regardless of the number of trials. It trains no network from scratch.
        augment: Whether the few-shot ensemble augments the subject's trials: for every member that supports it (True),
            for none (False), or where it has helped in benchmarks (None).
    """

    budget: Annotated[int, Number(1, 10**7, integer=True)] = 6000
    paradigm: str | None = None
    frequencies: Frequencies = None
    classical: bool = True
    priors: Literal["training", "equal"] = "training"
    subject: str | None = None
    quick: bool = False
    augment: bool | None = None


def check_options(options: Mapping[str, Any] | None) -> AutoOptions:
    """Check the options of the model `auto`, and fill in the defaults.

    Args:
        options: Values by field name of `AutoOptions`, or None.

    Returns:
        All the options.

    Raises:
        InputError: For an unknown option or an invalid value.
    """
    parsed = AutoOptions(**validate_fields("model", "auto", get_field_types(AutoOptions), options or {}))
    subject = None if parsed.subject is None else str(parsed.subject)
    check_hints(parsed.paradigm, None)
    return dataclasses.replace(parsed, frequencies=check_frequencies(parsed.frequencies), subject=subject)
