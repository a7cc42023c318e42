import numpy as np
import pytest

from eegjax import InputError
from eegjax.core.serialization import load_state, save_state


def test_state_round_trips(tmp_path):
    save_state(tmp_path / "s", {"a": [1, {"b": np.arange(3.0)}], "c": np.float32(0.5), "d": None}, "state")
    state = load_state(tmp_path / "s", "state")
    np.testing.assert_array_equal(state["a"][1].pop("b"), [0, 1, 2])
    assert state == {"a": [1, {}], "c": 0.5, "d": None}


def test_load_state_rejects_pickled_arrays(tmp_path):
    save_state(tmp_path / "s", {"a": np.zeros(1)}, "state")
    np.savez(tmp_path / "s" / "arrays.npz", a0=np.array([{}], object))
    with pytest.raises(InputError, match="corrupt"):
        load_state(tmp_path / "s", "state")
