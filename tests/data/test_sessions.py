import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegjax.data.sessions import order_sessions


@pytest.mark.parametrize(
    "names",
    [
        "train test",
        "training_1 training_2 evaluation_1",
        "T E",
        "A01T A01E",
        "01T 02T 03T 04E 05E",
        "0train 1test",
        "pre post followup",
        "preTest postTest",
        "calibration online",
        "first second third fourth",
        "day1_morning day1_evening day2_morning",
        "s2 s9 s10",
        "28-01-2024 03-02-2024 01-03-2024",
        "30.12.2023 02.01.2024",
        "12-30-2023 01-02-2024",
        "ben_20231230 anna_20240102",
        "28Jan2024 3Feb2024",
        "rec-2012.07.06-19.02.16 rec-2012.07.06-19.06.14",
        "2024-01-05_pre 2024-01-05_post",
    ],
)
def test_dates_numbers_and_keywords_determine_order(names):
    assert order_sessions(reversed(names.split())) == (tuple(names.split()), False)


@pytest.mark.parametrize("names", ["blue red", "02-01-2024 01-02-2024", "train other test", "eval test"])
def test_ambiguous_names_set_is_guess(names):
    assert order_sessions(names.split()) == (tuple(names.split()), True)


@given(st.lists(st.text("0123-. aTEjanpre٣²", max_size=12), max_size=5))
def test_order_is_independent_of_input_order(names):
    assert sorted(order_sessions(names).names) == sorted(set(names))
    assert order_sessions(names) == order_sessions(names[::-1])
