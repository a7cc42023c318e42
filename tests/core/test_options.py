from typing import Literal

import pytest

from eegjax.core.errors import InputError
from eegjax.core.options import Count, Positive, Ranges, Size, validate_value

type Side = Literal["left", "right"]
type Duration = Positive


@pytest.mark.parametrize(
    ("annotation", "valid", "invalid"),
    [
        (Positive, 0.5, 0),
        (Duration, 0.5, -1),
        (Positive | None, None, -1),
        (Count, 2, 2.5),
        (tuple[Size, ...], (8, 16), (8, 0)),
        (Side, "left", "up"),
        (Ranges, ((1.0, 2.0),), ((2.0, 1.0),)),
    ],
)
def test_validation_resolves_type_aliases(annotation, valid, invalid):
    assert validate_value("option", annotation, valid) == valid
    with pytest.raises(InputError, match="option must be"):
        validate_value("option", annotation, invalid)
