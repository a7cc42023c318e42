import mne
import numpy as np
import pytest

from eegjax.core.errors import InputError
from eegjax.data.montages import locate_channels
from eegjax.frontend.montage import build_interpolation, compute_directions, has_lettered_names

CAP = mne.channels.make_standard_montage("biosemi64").ch_names
LETTERED = [f"{bank}{number}" for bank in "AB" for number in range(1, 33)]


def make_smooth_field(names):
    points = np.array(list(compute_directions(names).values()))
    return 2 + points @ [1.0, -2.0, 0.5] + points[:, 0] * points[:, 1]


def test_channels_match_by_name_in_any_case_and_order():
    matrix, estimated = build_interpolation(["cz", "C4..", "C3", "other"], ["C3", "Cz", "C4"])
    assert matrix.argmax(axis=1).tolist() == [2, 0, 1] and matrix.sum() == 3 and not estimated


def test_interpolation_recovers_smooth_field():
    source = [name for name in CAP if name not in ("C3", "POz")]
    matrix, estimated = build_interpolation(source, CAP)
    assert sorted(estimated) == ["C3", "POz"]
    np.testing.assert_allclose(matrix @ make_smooth_field(source), make_smooth_field(CAP), atol=0.05)


def test_lettered_names_match_by_position():
    assert has_lettered_names(LETTERED) and not has_lettered_names(["A1", "A2", "C3", "C4"])
    target = ["C3", "Cz", "Oz"]
    matrix, _ = build_interpolation(
        LETTERED, target, locate_channels(LETTERED, "biosemi64"), locate_channels(target, "biosemi64")
    )
    assert [CAP[column] for column in matrix.argmax(axis=1)] == target


@pytest.mark.parametrize("source", [["one", "two", "three"], ["Fp1", "Fp2", "Fpz"], [*LETTERED, "C3"]])
def test_unmatched_channels_are_rejected(source):
    with pytest.raises(InputError, match="No channel can be matched"):
        build_interpolation(source, ["O1", "Oz", "PO3"])
