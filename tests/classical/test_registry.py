import dataclasses

import pytest

from eegjax.classical import DECODERS


@pytest.mark.parametrize("name", DECODERS)
def test_stored_options_match_decoder_fields(name):
    fields = [field.name for field in dataclasses.fields(DECODERS[name].method_class)]
    assert fields == ["sfreq", *DECODERS[name].stored_options]
