from hypothesis import given
from hypothesis import strategies as st

from eegjax.core.digests import sanitize_name


@given(st.text(), st.sampled_from(["../", "/", " ", ".", "--", "\\"]))
def test_sanitized_directory_names_are_valid_and_unique(text, prefix):
    names = sanitize_name(text), sanitize_name(prefix + text)
    assert names[0] != names[1]
    assert all(name.isascii() and not name.startswith(".") and not set(name) & set("/\\ :*") for name in names)
