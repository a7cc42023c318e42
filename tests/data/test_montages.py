import json

import mne
import numpy as np
import pytest

from eegjax import InputError, data


def apply_montage(raw, montage="biosemi64"):
    return {name.lower(): xyz for name, xyz in raw.set_montage(montage).get_montage().get_positions()["ch_pos"].items()}


@pytest.mark.parametrize("name", ["standard_1020", "standard_1005", "BioSemi64", "easycap-M1"])
def test_montage_positions_use_head_frame(name):
    positions = data.montage_positions(name)
    assert positions["c3"][0] < -0.05 < 0.05 < positions["c4"][0] < 0.1
    assert positions["oz"][1] < -0.05 < 0.05 < positions["fpz"][1]
    assert 0.09 < positions["cz"][2] < 0.16


def test_file_positions_are_preserved(make_raw, tmp_path):
    raw = make_raw()
    assert data.read(raw).positions is None
    expected = apply_montage(raw)
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    trials = data.read(tmp_path / "a_raw.fif")
    np.testing.assert_allclose([trials.positions[key] for key in expected], list(expected.values()), atol=1e-6)
    assert trials.select([0]).positions == trials.positions
    assert trials.pick_channels(["EEG C4-REF"]).positions == {"c4": trials.positions["c4"]}
    assert data.concatenate([data.read(make_raw()), trials]).positions == trials.positions


def test_biosemi_labels_map_by_channel_order(make_raw):
    lettered = data.read(make_raw(["A1", "A13", "B18", "Nose"]), montage="biosemi64")
    expected = apply_montage(make_raw(["Fp1", "C3", "C4"]))
    np.testing.assert_allclose(list(lettered.positions.values()), list(expected.values()), atol=1e-6)
    assert "no position for Nose" in " ".join(lettered.notes)
    assert set(data.read(make_raw(["C3", "C4", "A1"]), montage="biosemi64").positions) == {"c3", "c4"}


@pytest.mark.parametrize(
    ("montage", "message"), [("biosemi65", "biosemi64"), ("EGI_256", "contains none of the channels C3, Cz, C4")]
)
def test_invalid_montage_is_rejected(make_raw, montage, message):
    with pytest.raises(InputError, match=message):
        data.read(make_raw(), montage=montage)


@pytest.mark.parametrize(("frame", "c3"), [("CapTrak", "-70\t0\t60"), ("EEGLAB", "0\t70\t60"), ("Other", "1\t2\t3")])
def test_bids_electrode_positions_are_converted_to_head_frame(make_raw, tmp_path, frame, c3):
    mne.export.export_raw(tmp_path / "sub-1_task-a_eeg.edf", make_raw(), verbose="error")
    rows = f"name\tx\ty\tz\nC3\t{c3}\nCz\t0\t0\t95\nC4\tn/a\tn/a\tn/a\n"
    (tmp_path / f"sub-1_space-{frame}_electrodes.tsv").write_text(rows)
    (tmp_path / f"sub-1_space-{frame}_coordsystem.json").write_text(json.dumps({"EEGCoordinateSystem": frame}))
    expected = None if frame == "Other" else {"c3": pytest.approx((-0.07, 0, 0.06)), "cz": pytest.approx((0, 0, 0.095))}
    assert data.read(tmp_path).positions == expected
