"""Inference of the sampling rate of an array from its length."""

import dataclasses

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from eegjax import InputError, data
from eegjax.frontend.input_spec import InputSpec

TRIALS = data.from_arrays(np.random.default_rng(0).standard_normal((2, 1, 8)), [0, 1], 100.0)


@given(n_times=st.integers(8, 5000), sfreq=st.floats(10, 2000), factor=st.sampled_from([1, 2, 4]))
@example(n_times=201, sfreq=100.0, factor=1)  # 201 / 100 * 100 is not 201.
def test_length_determines_model_or_source_sfreq(n_times, sfreq, factor):
    spec = dataclasses.replace(InputSpec.from_trials(TRIALS), n_times=n_times, sfreq=sfreq, source_sfreq=factor * sfreq)
    assert spec.infer_sfreq(n_times) == sfreq
    assert spec.infer_sfreq(factor * n_times) == factor * sfreq
    with pytest.raises(InputError, match="pass it as sfreq"):
        spec.infer_sfreq(n_times - 1)
