"""Files and objects read through MNE."""

import struct

import edfio
import mne
import numpy as np
import pytest
from scipy.io import savemat

from eegjax import data
from eegjax.core.errors import InputError


def extract_windows(raw, starts, length):
    return np.stack([raw.get_data()[:, start : start + length] for start in starts]) * 1e6


def test_raw_is_epoched_at_annotations_without_mutation(make_raw):
    raw = make_raw(first_samp=123)
    before = raw.get_data()
    trials = data.read(raw, tmin=-0.5, tmax=1, events="left=a,RIGHT=a")
    np.testing.assert_allclose(trials.x, extract_windows(raw, [150, 550, 950, 1350], 150), rtol=1e-6)
    assert (trials.class_names, trials.unit, trials.tmin) == (("a",), "uV", -0.5)
    data.read(raw, fmin=5)
    np.testing.assert_array_equal(raw.get_data(), before)


def test_event_file_onsets_include_first_sample_offset(tmp_path, make_raw):
    raw = make_raw(first_samp=1000).set_annotations(None)
    raw.save(tmp_path / "a_raw.fif.gz", verbose="error")
    mne.write_events(tmp_path / "a-eve.fif", np.array([[1100, 0, 5], [1500, 0, 6], [2950, 0, 5]]), verbose="error")
    with pytest.raises(InputError, match=r"no duration.*tmax"):
        data.read(tmp_path)
    trials = data.read(tmp_path, tmax=1)
    np.testing.assert_allclose(trials.x, extract_windows(raw, [100, 500], 100), rtol=1e-6)
    assert "run off an end" in trials.notes[0]


def test_stim_channel_yields_events_and_is_excluded(noise):
    volts = noise(3, 1000).astype(float) * 1e-6
    volts[2] = 0
    volts[2, 100:110], volts[2, 110:120], volts[2, 500] = 3, 2, 65281
    raw = mne.io.RawArray(volts, mne.create_info(["Cz", "eye", "T"], 100, ["eeg", "eog", "stim"]), verbose="error")
    trials = data.read(raw, tmax=1)
    assert (trials.labels.tolist(), trials.ch_names) == (["3", "2", "65281"], ("Cz",))
    np.testing.assert_allclose(trials.x, extract_windows(raw, [100, 110, 500], 100)[:, :1], rtol=1e-6)
    assert data.read(raw, tmax=1, channels="eye,cz").ch_names == ("eye", "Cz")


def test_epochs_are_cropped_relative_to_event(tmp_path, make_raw):
    raw = make_raw()
    epochs = mne.Epochs(raw, tmin=-0.5, tmax=1.5, baseline=None, verbose="error")
    epochs.copy().save(tmp_path / "any name.fif", verbose="error")
    for source in (epochs, tmp_path / "any name.fif"):
        trials = data.read(source, tmin=0, tmax=1)
        np.testing.assert_allclose(trials.x, extract_windows(raw, [200, 600, 1000, 1400], 100), rtol=1e-6)
        assert trials.labels.tolist() == ["left", "right"] * 2
    with pytest.raises(InputError, match=r"tmax=3 s does not fit the stored trials, which span -0.5 to 1.51"):
        data.read(epochs, tmax=3)


def test_bad_spans_and_boundaries_exclude_trials(make_raw):
    raw = make_raw()
    raw.annotations.append([3, 11], [0.1, 0], ["BAD_blink", "boundary"])
    raw.apply_function(lambda row: row + 0.01 * (np.arange(2000) >= 1100), verbose="error")
    assert data.read(raw).labels.tolist() == ["right", "right"]
    retained = data.read(raw, rejected="keep", fmin=0.2)
    assert len(retained) == 3
    assert np.abs(retained.x).max() < 60, "the step at the boundary must not cause filter ringing in the trials"
    assert "1 trial(s) are marked as rejected and were kept" in " ".join(retained.notes)


def test_nan_affects_only_containing_trial(make_raw):
    raw = make_raw()
    clean = data.read(raw, fmin=5)
    raw[1, 650:652] = np.nan
    with pytest.raises(InputError, match=r"1 of its 4 trials hold NaN.*nan=drop"):
        data.read(raw, fmin=5)
    np.testing.assert_allclose(data.read(raw, fmin=5, nan="drop").x, clean.x[[0, 2, 3]], atol=1e-3)
    assert np.isfinite(data.read(raw, nan="keep").x[1]).all()


def test_recording_without_events_yields_consecutive_windows(make_raw):
    raw = make_raw().set_annotations(None)
    with pytest.raises(InputError, match="no events or labels"):
        data.read(raw, tmax=3)
    trials = data.read(raw, tmin=1, tmax=4, events="left", require_labels=False)
    np.testing.assert_allclose(trials.x, extract_windows(raw, range(0, 1800, 300), 300), rtol=1e-6)
    assert (trials.y == data.UNLABELLED).all()


@pytest.mark.parametrize(("unit", "factor"), [("uV", 1), ("UV", 1), ("mV", 1e3), ("V", 1e6), ("nV", 1e-3), ("", None)])
def test_edf_units_are_converted_to_microvolts(tmp_path, noise, unit, factor):
    values = noise(500).astype(float)
    signals = [
        edfio.EdfSignal(values, 100, label="Cz", physical_dimension=unit),
        edfio.EdfSignal(values[:50], 10, label="Resp"),
    ]
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(1, 1, "a")]).write(tmp_path / "a.EDF")
    trials = data.read(tmp_path / "a.EDF")
    assert trials.unit == ("uV" if factor else None)
    np.testing.assert_allclose(trials.x[0, 0] / (factor or 1), values[100:200], atol=0.01)
    np.testing.assert_allclose(data.read(tmp_path / "a.EDF", unit="mV").x[0, 0] / 1e3, values[100:200], atol=0.01)


def test_discontinuous_edf_requires_ordered_records(tmp_path, make_raw):
    make_raw().export(tmp_path / "a.edf", verbose="error")
    content = (tmp_path / "a.edf").read_bytes().replace(b"EDF+C", b"EDF+D")
    (tmp_path / "a.edf").write_bytes(content)
    assert len(data.read(tmp_path / "a.edf")) == 4
    (tmp_path / "a.edf").write_bytes(content.replace(b"+19\x14\x14", b"+11\x14\x14"))
    with pytest.raises(InputError, match="not in order"):
        data.read(tmp_path / "a.edf")


@pytest.fixture
def brainvision(tmp_path, noise):
    values = noise(400, 2).round().astype("<i2")
    (tmp_path / "NEW.EEG").write_bytes(values.tobytes())
    header = (
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nDataFile=old.eeg\nMarkerFile=old.vmrk\n"
        "DataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=2\nSamplingInterval=10000\n"
        "[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\nCh1=C3,,0.5,µV\nCh2=C4,,0.5,µV\n"
    )
    (tmp_path / "New.VHDR").write_text(header, "cp1252")
    (tmp_path / "new.vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Common Infos]\nDataFile=old.eeg\n[Marker Infos]\n"
        "Mk1=New Segment,,1,1,0\nMk2=Stimulus,S  1,101,1,0\nMk3=Stimulus,S  2,251,1,0\n"
    )
    return tmp_path / "New.VHDR", values.T * 0.5


def test_brainvision_reader_resolves_renamed_files(brainvision):
    path, values = brainvision
    trials = data.read(path, tmax=1, events="S1=a,S2=b")
    np.testing.assert_allclose(trials.x, [values[:, 100:200], values[:, 250:350]], atol=1e-4)
    np.testing.assert_array_equal(data.read(path.with_name("NEW.EEG"), tmax=1).x, trials.x)
    path.with_name("NEW.EEG").write_bytes(bytes(400))
    with pytest.raises(InputError, match="truncated"):
        data.read(path, tmax=1)


@pytest.mark.parametrize(("name", "declared"), [("NEW.EEG", "old.eeg"), ("new.vmrk", "old.vmrk")])
def test_missing_brainvision_part_raises_error(brainvision, name, declared):
    brainvision[0].with_name(name).unlink()
    with pytest.raises(InputError, match=f"New.VHDR.*{declared} is missing"):
        data.read(brainvision[0], tmax=1)


def test_eeglab_requires_complete_fdt_file(tmp_path, noise):
    values = noise(2, 300)
    eeg = {
        "nbchan": 2, "pnts": 300, "trials": 1, "srate": 100.0, "xmin": 0.0, "xmax": 2.99, "data": "a.fdt",
        "chanlocs": np.rec.fromrecords([("C3",), ("C4",)], names="labels"),
        "event": np.rec.fromrecords([("go", 51.0), ("stop", 151.0)], names="type,latency"),
    }  # fmt: skip
    savemat(tmp_path / "a.set", {"EEG": eeg})
    with pytest.raises(InputError, match=r"a.fdt is missing"):
        data.read(tmp_path / "a.set", tmax=1)
    (tmp_path / "a.fdt").write_bytes(values.T.tobytes()[:-8])
    with pytest.raises(InputError, match="truncated"):
        data.read(tmp_path / "a.set", tmax=1)
    (tmp_path / "a.fdt").write_bytes(values.T.tobytes())
    np.testing.assert_allclose(data.read(tmp_path, tmax=1).x, [values[:, 50:150], values[:, 150:250]], rtol=1e-5)


def test_oversized_recording_is_rejected_from_header(tmp_path, make_raw, write_gdf):
    make_raw().export(tmp_path / "a.edf", verbose="error")
    write_gdf(tmp_path / "a.gdf", np.zeros((1, 250)), ["Cz"], [(1, 1)])
    for name, offset, field in (
        ("a.edf", 236, b"99999999"),
        ("a.edf", 252, b"9999"),
        ("a.gdf", 236, struct.pack("<q", 2**40)),
    ):
        content = bytearray((tmp_path / name).read_bytes())
        content[offset : offset + len(field)] = field
        (tmp_path / f"huge_{name}").write_bytes(content)
        with pytest.raises(InputError, match="the limit is"):
            data.read(tmp_path / f"huge_{name}")


def test_biosemi_status_bits_and_external_inputs_are_excluded(tmp_path, noise):
    status = np.full(500, 2**20)
    status[100:105] += 7
    status[300:] += 2**16
    signals = [edfio.BdfSignal(noise(500), 100, label=name, physical_dimension="uV") for name in ("A1", "A2", "EXG1")]
    full_range = (-(2**23), 2**23 - 1)
    edfio.Bdf([*signals, edfio.BdfSignal(status * 1.0, 100, label="Status", physical_range=full_range)]).write(
        tmp_path / "a.bdf"
    )
    trials = data.read(tmp_path / "a.bdf", tmax=1)
    assert (trials.labels.tolist(), trials.ch_names) == (["7"], ("A1", "A2"))
