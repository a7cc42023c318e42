import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegjax.core.errors import InputError
from eegjax.evaluation.statistics import EquivalentSize, Estimate, equivalent_size

SIZES = [10, 20, 40, 80]


def make_estimates(values, margin=0.05):
    return [Estimate(value, value - margin, value + margin, 1.0) for value in values]


def test_log_linear_curve_is_inverted_exactly():
    size = equivalent_size(SIZES, make_estimates(0.1 * np.log2(30 / np.array(SIZES))))
    assert (size.value, size.low, size.high) == pytest.approx((30, 30 / 2**0.5, 30 * 2**0.5))


def test_size_outside_evaluated_range_is_infinite():
    above = equivalent_size(SIZES, make_estimates([0.3, 0.2, 0.1, 0.02]))
    assert above.value == above.high == np.inf and 40 < above.low < 80
    assert equivalent_size(SIZES, make_estimates([-0.1, -0.2, -0.3, -0.4])) == EquivalentSize(-np.inf, -np.inf, -np.inf)


def test_flat_curve_gives_unbounded_interval():
    size = equivalent_size(SIZES, make_estimates([0.01, -0.01, 0.01, -0.01]))
    assert (size.low, size.high) == (-np.inf, np.inf)


@given(st.lists(st.floats(-0.5, 0.5), min_size=4, max_size=4))
def test_interval_contains_estimate_for_any_curve(values):
    size = equivalent_size(SIZES, make_estimates(values))
    assert size.low <= size.value <= size.high
    assert np.isinf(size.value) or 9.99 < size.value < 80.01


@pytest.mark.parametrize("sizes", [[10], [20, 10], [0, 10]])
def test_invalid_sizes_are_rejected(sizes):
    with pytest.raises(InputError, match="increasing"):
        equivalent_size(sizes, make_estimates([0.1] * len(sizes)))
