"""Trial onsets, and the stimulus codes and letter indices of speller flashes."""

import numpy as np
import pytest
import scipy.io

from eegjax import data


def write_speller(path, round_pause=0, letter_pause=200):
    """Write 3 letters of 4 sequences of 6 flashes at 100 Hz in g.tec's layout. Return the flash onsets and codes."""
    rng = np.random.default_rng(0)
    index = np.arange(72)
    starts = 50 + 10 * index + round_pause * (index // 6) + letter_pause * (index // 24)
    codes = np.concatenate([rng.permutation(6) + 1 for _ in range(12)])
    rows = np.vstack([rng.normal(size=(3, 3000)), np.zeros((2, 3000))])
    for step in range(4):
        rows[3, starts + step], rows[4, starts + step] = codes, codes == index // 24 + 1
    scipy.io.savemat(path, {"data": rows, "fs": 100})
    return starts, codes


@pytest.mark.parametrize("round_pause", [0, 40])
def test_letters_are_segmented_at_pauses(tmp_path, round_pause):
    starts, codes = write_speller(tmp_path / "a.mat", round_pause)
    trials = data.read(tmp_path, tmin=-0.1, tmax=0.5, resample=50)
    np.testing.assert_allclose(trials.onset, starts / 100)
    assert trials.code.tolist() == [str(code) for code in codes]
    assert trials.letter.tolist() == [0] * 24 + [1] * 24 + [2] * 24
    assert "letter" not in " ".join(trials.notes)


def test_letters_without_pause_add_note(tmp_path):
    write_speller(tmp_path / "a.mat", letter_pause=0)
    assert "letter segmentation may be wrong" in " ".join(data.read(tmp_path, tmax=0.5).notes)


def test_flash_metadata_is_preserved_by_select_concatenate_and_write(tmp_path):
    write_speller(tmp_path / "a.mat")
    trials = data.read(tmp_path, tmax=0.5)
    without_flashes = data.from_arrays(trials.x[:1], ["target"], 100)
    assert without_flashes.onset is without_flashes.code is without_flashes.letter is None
    joined = data.concatenate([trials.select([0, 30]), without_flashes, trials.select([0, 1, 71])])
    data.write(tmp_path / "b.npz", joined)
    for actual in (joined, data.read(tmp_path / "b.npz")):
        assert actual.letter.tolist() == [0, 1, -1, 2, 2, 4]
        assert actual.code.tolist() == [*trials.code[[0, 30]], "", *trials.code[[0, 1, 71]]]
        np.testing.assert_array_equal(actual.onset, [*trials.onset[[0, 30]], np.nan, *trials.onset[[0, 1, 71]]])


def test_consecutive_windows_have_onsets(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.random.default_rng(0).normal(size=(3, 650)), sfreq=100)
    assert data.read(tmp_path, tmax=2, require_labels=False).onset.tolist() == [0, 2, 4]


def test_real_speller_letter_has_one_target_row_and_column(real_data):
    source = data.open_source(real_data / "p300_speller" / "s6.mat")
    events, _ = source.events_of(source.entries[0], source.open(source.entries[0]))
    trials = source.load_all()
    assert np.bincount(trials.letter).tolist() == [180] * 10
    for letter in range(10):
        target_codes = sorted(map(int, set(trials.code[(trials.letter == letter) & (trials.labels == "target")])))
        assert len(target_codes) == 2
        assert target_codes[0] <= 6 < target_codes[1]
    assert (events.code.tolist(), events.letter.tolist()) == (trials.code.tolist(), trials.letter.tolist())
    np.testing.assert_allclose(events.onset / 256, trials.onset)
