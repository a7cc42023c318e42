"""Binary formats, generated from their specifications."""

import datetime
import struct
import sys

import edfio
import mne
import numpy as np
import pytest
from scipy.io import savemat

from eegjax import InputError, data

COUNTS = np.random.default_rng(3).integers(-300, 300, (3, 1000))
NAMES, ONSETS, CODES = ("C3", "Cz", "C4"), [100, 400, 700], [1, 2, 1]
MARKERS = np.zeros(1000, int)
for onset, code in zip(ONSETS, CODES, strict=True):
    MARKERS[onset : onset + 4] = code
EXPECTED = np.stack([COUNTS[:, onset : onset + 50] for onset in ONSETS]) * 0.5


def write_neuroscan(path, width=2, n_times=1000):
    header, first = bytearray(900 + 75 * 3), 900 + 75 * 3
    header[:11] = b"Version 3.0"
    struct.pack_into("<H4xH", header, 370, 3, 100)
    struct.pack_into("<i18xi", header, 864, n_times, first + COUNTS.size * width)
    for index, name in enumerate(NAMES):
        struct.pack_into("<10s9xff32xf8xf", header, 900 + 75 * index, name.encode(), index, index**2, 204.8, 0.5)
    rows = [
        struct.pack("<HBBi", c, 0, 0, first + (onset + 1) * 3 * width) for onset, c in zip(ONSETS, CODES, strict=True)
    ]
    path.write_bytes(header + COUNTS.T.astype(f"<i{width}").tobytes() + struct.pack("<Bii", 1, 24, 0) + b"".join(rows))


def write_egi(path, version=4):
    scale = (0, 0) if version == 4 else (12, 2048)
    header = struct.pack(">i6hi5hih", version, 2020, 1, 2, 3, 4, 5, 0, 100, 3, 1, *scale, 1000, 2) + b"stm1stm2"
    rows = np.vstack([COUNTS * (0.5 if version == 4 else 1), MARKERS == 1, MARKERS == 2])
    path.write_bytes(header + rows.T.astype(">f4" if version == 4 else ">i2").tobytes())


def write_bci2000(path, states=None, rate="100Hz"):
    states = states or {"StimulusCode": MARKERS}
    lines = ["[ State Vector Definition ]", *(f"{name} 8 0 {byte} 0" for byte, name in enumerate(states))]
    lines += ["[ Parameter Definition ]", f"Source int SamplingRate= {rate}", "Source list ChannelNames= 3 C3 Cz C4 %"]
    lines += ["Source floatlist SourceChOffset= 3 7 7 7 0", "Source floatlist SourceChGain= 3 0.5 0.5muV 5e-4mV 1"]
    first = f"BCI2000V= 1.1 HeaderLen= 600 SourceCh= 3 StatevectorLen= {len(states)} DataFormat= int16"
    samples = np.ascontiguousarray(COUNTS.T + 7, "<i2").view(np.uint8)
    frames = np.column_stack([samples, *states.values()]).astype(np.uint8)
    path.write_bytes("\r\n".join([first, *lines, ""]).ljust(598).encode() + b"\r\n" + frames.tobytes())


def write_nedf(path, n_motion=3):
    channels = "".join(f"<Channel{index}>{name}</Channel{index}>" for index, name in enumerate(NAMES))
    header = (
        f"<nedf><NumberOfChannelsOfAccelerometer>{n_motion}</NumberOfChannelsOfAccelerometer>"
        "<NEDFversion>1.4</NEDFversion><EEGSettings><TotalNumberOfChannels>3</TotalNumberOfChannels>"
        "<EEGSamplingRate>100</EEGSamplingRate><NumberOfRecordsOfEEG>1000</NumberOfRecordsOfEEG>"
        f"<EEGMontage>{channels}</EEGMontage></EEGSettings></nedf>"
    )
    counts = np.ascontiguousarray(np.rint(COUNTS.T * 0.5e-6 * 6 * 8388607 / 2.4), ">i4")
    samples = counts.view(np.uint8).reshape(1000, 3, 4)[..., 1:].reshape(1000, 9)
    rows = np.hstack([samples, MARKERS.astype(">i4").view(np.uint8).reshape(1000, 4)])
    path.write_bytes(
        header.encode().ljust(10240, b"\0") + np.pad(rows.reshape(200, -1), ((0, 0), (2 * n_motion, 0))).tobytes()
    )


def write_ahdr(path):
    channels = "".join(f"Ch{index + 1}={name},,0.5,uV\n" for index, name in enumerate(NAMES))
    path.write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nDataFile=a.eeg\nMarkerFile=a.amrk\n"
        "DataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=3\nSamplingInterval=10000\n"
        f"[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\n{channels}"
    )
    markers = "".join(
        f"Mk{i}=Stimulus,S{c},{onset + 1},1,0\n" for i, (onset, c) in enumerate(zip(ONSETS, CODES, strict=True))
    )
    path.with_suffix(".amrk").write_text(
        f"Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n{markers}"
    )
    path.with_suffix(".eeg").write_bytes(np.vstack([COUNTS, MARKERS]).T.astype("<i2").tobytes())


def write_ant(path):
    pyeep = pytest.importorskip("antio.libeep").pyeep
    channels = pyeep.create_channel_info()
    for name in NAMES:
        pyeep.add_channel(channels, name, "ref", "uV")
    file = pyeep.write_cnt(str(path), 100, channels, 0)
    pyeep.add_samples(file, (COUNTS.T * 0.5).ravel().tolist(), 3)
    pyeep.close(file)
    path.with_name("a_events.csv").write_text("sample,label\n100,1\n400,2\n700,1\n")


WRITERS = {
    "Neuroscan": ("a.cnt", write_neuroscan),
    "Neuroscan, 32 bits": ("a.CNT", lambda path: write_neuroscan(path, 4)),
    "Neuroscan, 16 bits undeclared": ("a.cnt", lambda path: write_neuroscan(path, 2, 0)),
    "Neuroscan, 32 bits undeclared": ("a.cnt", lambda path: write_neuroscan(path, 4, 77)),
    "ANT": ("a.cnt", write_ant),
    "EGI": ("a.raw", write_egi),
    "EGI, counts": ("a.raw", lambda path: write_egi(path, 2)),
    "BCI2000": ("a.dat", write_bci2000),
    "Neuroelectrics": ("a.nedf", write_nedf),
    "Neuroelectrics, no accelerometer": ("a.nedf", lambda path: write_nedf(path, 0)),
    "ahdr": ("a.ahdr", write_ahdr),
}


@pytest.mark.parametrize("variant", WRITERS)
def test_readers_return_microvolts_and_reject_truncated_files(tmp_path, variant):
    name, write = WRITERS[variant]
    write(tmp_path / name)
    (tmp_path / "other.dat").write_text("not a recording")
    trials = data.read(tmp_path, tmax=0.5)
    np.testing.assert_allclose(trials.x, EXPECTED, atol=0.06)
    assert (trials.y.tolist(), trials.sfreq, trials.unit, trials.positions) == ([0, 1, 0], 100, "uV", None)
    assert trials.ch_names == (("E1", "E2", "E3") if "EGI" in variant else NAMES)
    file = tmp_path / ("a.eeg" if variant == "ahdr" else name)
    content = file.read_bytes()
    for length in (0, 3, 30, 700, len(content) // 2 + 1, len(content) - 3):
        file.write_bytes(content[:length])
        with pytest.raises(InputError, match=rf"{name}: .*(is empty|truncated)"):
            data.read(tmp_path / name, tmax=0.5)


def test_missing_antio_error_includes_install_command(tmp_path, monkeypatch):
    (tmp_path / "a.cnt").write_bytes(b"RIFF" + struct.pack("<I", 100) + b"CNT ".ljust(100))
    monkeypatch.setitem(sys.modules, "antio", None)
    with pytest.raises(InputError, match=r"pip install antio.*BrainVision"):
        data.read(tmp_path / "a.cnt")


def test_mff_reader_loads_events_and_rejects_truncation(tmp_path):
    from mffpy.bin_writer import BinWriter
    from mffpy.writer import Writer

    start, signal = datetime.datetime(2020, 1, 2, tzinfo=datetime.UTC), np.tile(COUNTS * 0.5, (11, 1))
    writer, samples = Writer(str(tmp_path / "a.mff")), BinWriter(100)
    samples.add_block(signal.astype(np.float32))
    writer.addxml("fileInfo", recordTime=start)
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    markers = [
        {"beginTime": start + datetime.timedelta(seconds=onset / 100), "duration": 1000, "code": f"stm{code}"}
        for onset, code in zip(ONSETS, CODES, strict=True)
    ]
    writer.addxml("eventTrack", filename="Events_a.xml", name="cues", trackType="EVNT", events=markers)
    writer.addbin(samples)
    writer.write()
    trials = data.read(tmp_path, tmax=0.5)
    np.testing.assert_allclose(trials.x[:, :3], EXPECTED, atol=1e-3)
    assert trials.labels.tolist() == ["stm1", "stm2", "stm1"]
    content = (tmp_path / "a.mff/signal1.bin").read_bytes()
    for length in (0, 30, len(content) // 2, len(content) - 3):
        (tmp_path / "a.mff/signal1.bin").write_bytes(content[:length])
        with pytest.raises(InputError, match=r"a.mff: .*truncated"):
            data.read(tmp_path, tmax=0.5)


def test_bci2000_events_come_from_states(tmp_path):
    flashes = np.where(np.arange(1000) % 100 < 5, np.arange(1000) // 100 % 5, 0)
    write_bci2000(tmp_path / "a.dat", {"StimulusCode": flashes, "StimulusType": flashes == 2, "TargetCode": MARKERS})
    assert data.read(tmp_path, tmax=0.5).labels.tolist() == ["nontarget", "target", "nontarget", "nontarget"] * 2
    assert data.read(tmp_path, tmax=0.5, labels="StimulusCode").labels.tolist() == [*"12341234"]
    write_bci2000(tmp_path / "a.dat", {"StimulusCode": 0 * MARKERS, "TargetCode": MARKERS})
    np.testing.assert_allclose(data.read(tmp_path, tmax=0.5).x, EXPECTED, atol=1e-4)


@pytest.mark.parametrize("rate", ["100", "0.1kHz", "1e2Hz", "0.1%20kHz"])
def test_bci2000_sampling_rate_units_are_parsed(tmp_path, rate):
    write_bci2000(tmp_path / "a.dat", rate=rate)
    assert data.read(tmp_path, tmax=0.5).sfreq == 100


@pytest.mark.parametrize("variant", ["columns", "struct", "segment per letter", "text"])
@pytest.mark.parametrize("labels", [None, "StimulusType"])
def test_bci2000_exports_preserve_all_flashes(tmp_path, variant, labels):
    sample = np.arange(1000)
    code = np.where((sample % 50 // 5 == 1) & (sample % 500 < 200), sample % 500 // 50 + 1, 0)
    signal, states = COUNTS.T * 0.5, {"StimulusCode": code, "StimulusType": 1 * (code == 2), "Flashing": 1 * (code > 0)}
    if variant == "text":
        rows = np.column_stack([signal, *states.values()])
        np.savetxt(tmp_path / "a.csv", rows, "%g", ",", header=",".join([*NAMES, *states]), comments="")
    elif variant == "segment per letter":
        savemat(
            tmp_path / "a.mat",
            {"Signal": signal.reshape(2, 500, 3), **{k: v.reshape(2, 500) for k, v in states.items()}},
        )
    else:
        savemat(tmp_path / "a.mat", {"signal": signal, **({"states": states} if variant == "struct" else states)})
    trials = data.read(tmp_path, sfreq=100, tmax=0.4, labels=labels)
    starts = [first + 5 + 50 * flash for first in (0, 500) for flash in range(4)]
    np.testing.assert_array_equal(trials.x, [signal[start : start + 40].T for start in starts])
    assert trials.labels.tolist() == ["nontarget", "target", "nontarget", "nontarget"] * 2
    assert (trials.code.tolist(), trials.letter.tolist()) == ([*"1234"] * 2, [0] * 4 + [1] * 4)


@pytest.mark.parametrize("orientation", ["VECTORIZED", "MULTIPLEXED"])
@pytest.mark.parametrize(("decimal", "delimiter", "named"), [(".", " ", True), (",", "\t", True), (".", " ", False)])
def test_brainvision_supports_ascii_data_and_headerless_marker_file(tmp_path, orientation, decimal, delimiter, named):
    is_by_channel = orientation == "VECTORIZED"
    rows = [[f"{value:.1f}".replace(".", decimal) for value in row] for row in (COUNTS if is_by_channel else COUNTS.T)]
    if named:
        rows = [[name, *row] for name, row in zip(NAMES, rows, strict=True)] if is_by_channel else [NAMES, *rows]
    content = "".join(delimiter.join(row) + "\r\n" for row in rows)
    (tmp_path / "a.dat").write_text(content)
    (tmp_path / "a.vhdr").write_text(
        "Brain Vision Data Exchange Header File Version 2.0\n[Common Infos]\nDataFile=a.dat\nMarkerFile=a.vmrk\n"
        f"DataFormat=ASCII\nDataOrientation={orientation}\nNumberOfChannels=3\nDataPoints=1000\nSamplingInterval=10000\n"
        f"[ASCII Infos]\nDecimalSymbol={decimal}\nSkipLines={int(named and not is_by_channel)}\n"
        f"SkipColumns={int(named and is_by_channel)}\n[Channel Infos]\n"
        + "".join(f"Ch{index + 1}={name},,0.5,uV\n" for index, name in enumerate(NAMES))
    )
    markers = [f"Mk{n + 1}=Stimulus,S  {CODES[n]},{onset + 1},1,0\n" for n, onset in enumerate(ONSETS)]
    (tmp_path / "a.vmrk").write_text("".join(["; exported\n[Marker Infos]\n", *markers]))
    np.testing.assert_allclose(data.read(tmp_path, tmax=0.5).x, EXPECTED, atol=1e-4)
    (tmp_path / "a.dat").write_text(content[:-200])
    with pytest.raises(InputError, match="truncated"):
        data.read(tmp_path, tmax=0.5)


def test_bci2000_letters_come_from_phase_state(tmp_path):
    sample = np.arange(1000)
    flashes = np.where(sample % 50 >= 45, sample // 50 % 4 + 1, 0) * (sample < 800)
    states = {
        "StimulusCode": flashes,
        "StimulusType": flashes == 2,
        "PhaseInSequence": np.where(sample % 400 < 9, 1, 2),
    }
    write_bci2000(tmp_path / "a.dat", states)
    for labels in (None, "StimulusCode"):
        trials = data.read(tmp_path, tmax=0.5, labels=labels)
        assert (trials.code.tolist(), trials.letter.tolist()) == ([*"1234"] * 4, [0] * 8 + [1] * 8)


def test_unknown_extension_is_delegated_to_mne(tmp_path):
    (tmp_path / "a.data").write_bytes(COUNTS.T.astype("<i2").tobytes())
    (tmp_path / "a.head").write_text(
        "elec_names=[C3,Cz,C4]\nsample_freq=100\nconversion_factor=0.5\nnum_channels=3\nnum_samples=1000\n"
        "start_ts=2020-01-02 03:04:05.000\nrec_id=1\nadm_id=1\npat_id=1\n"
    )
    trials = data.read(tmp_path / "a.data", tmax=1, require_labels=False)
    np.testing.assert_allclose(trials.x[1], COUNTS[:, 100:200] * 0.5, atol=1e-4)
    (tmp_path / "a.docx").write_text("words")
    with pytest.raises(InputError, match=r"'.docx' is not supported by eegjax.*or by MNE"):
        data.read(tmp_path / "a.docx")


def make_edf_signals(names=NAMES, unit="uV"):
    return [edfio.EdfSignal(COUNTS[i % 3] * 0.5, 100, label=n, physical_dimension=unit) for i, n in enumerate(names)]


def test_discontinuous_edf_annotations_align_with_samples(tmp_path):
    markers = [
        edfio.EdfAnnotation(sample, None, text)
        for sample, text in ((1, "a"), (4, "b"), (7.8, "across"), (9.25, "late"))
    ]
    edfio.Edf(make_edf_signals(), annotations=markers).write(tmp_path / "a.edf")
    content = (tmp_path / "a.edf").read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+9.25\x14", b"+29.5\x14")
    for second in (8, 9):
        start = content.index(b"+%d\x14\x14" % second)
        end = content.index(b"\0\0", start)
        content = content[: start + 1] + b"2" + content[start + 1 : end] + content[end + 1 :]
    (tmp_path / "a.edf").write_bytes(content)
    trials = data.read(tmp_path / "a.edf", tmax=0.5)
    np.testing.assert_allclose(trials.x, [*EXPECTED[:2], COUNTS[:, 950:] * 0.5], atol=0.01)
    assert trials.labels.tolist() == ["a", "b", "late"]
    assert "1 trial(s) span a gap" in " ".join(trials.notes)


def test_events_are_read_from_annotation_only_edf(tmp_path):
    edfio.Edf(make_edf_signals(), starttime=datetime.time(9)).write(tmp_path / "SC4001E0-PSG.edf")
    markers = [
        edfio.EdfAnnotation(onset / 100 - 1, 0.5, f"Stage {code}") for onset, code in zip(ONSETS, CODES, strict=True)
    ]
    edfio.Edf([], annotations=markers, starttime=datetime.time(9, 0, 1)).write(tmp_path / "SC4001EC-Hypnogram.edf")
    trials = data.read(tmp_path)
    np.testing.assert_allclose(trials.x, EXPECTED, atol=0.01)
    assert trials.class_names == ("Stage 1", "Stage 2")
    with pytest.raises(InputError, match=r"only annotations.*events_file"):
        data.read(tmp_path / "SC4001EC-Hypnogram.edf")


@pytest.mark.parametrize(
    ("electrodes", "auxiliary", "unit"),
    [
        (["EEG C3-Ref", "EEG C4-Ref", "POL T1"], ["SaO2 X9", "POL DC01", "POL $A1", "POL E", "EEG EKG1-REF"], "uV"),
        (["AF3", "F7"], ["CQ_AF3", "EQ_OVERALL", "HighBitFlex", "SaturationFlag", "TIME_STAMP_s", "Whatever"], ""),
        (["C3", "C4"], ["Pulse", "Belt"], "bpm"),
        (["C3-A2", "E1", "M1"], ["HEO", "VEOU", "E1-M2", "LLeg", "PR", "Pleth", "x_dir", "Pulse", "LIGHT"], "uV"),
    ],
)
def test_non_eeg_edf_channels_are_excluded_by_name(tmp_path, electrodes, auxiliary, unit):
    edfio.Edf(make_edf_signals(electrodes) + make_edf_signals(auxiliary, unit)).write(tmp_path / "a.edf")
    trials = data.read(tmp_path / "a.edf", tmax=1, require_labels=False)
    assert list(trials.ch_names) == electrodes
    assert all(name in " ".join(trials.notes) for name in auxiliary)


def write_xdf(path, *streams):
    """Write `streams`, each (name, type, rate, timestamps, rows) followed by optional (label, type) per channel."""

    def pack_chunk(tag, number, content):
        return struct.pack("<BIHI", 4, len(content) + 6, tag, number) + content

    content = b"XDF:"
    for number, (name, kind, rate, timestamps, rows, *descriptions) in enumerate(streams, start=1):
        is_text = rows.dtype.kind == "U"
        channels = "".join(f"<channel><label>{a}</label><type>{b}</type></channel>" for a, b in descriptions)
        header = (
            f"<info><name>{name}</name><type>{kind}</type><channel_count>{rows.shape[1]}</channel_count>"
            f"<nominal_srate>{rate}</nominal_srate><channel_format>{'string' if is_text else 'float32'}"
            f"</channel_format><desc><channels>{channels}</channels></desc></info>"
        )
        cells = [bytes([1, len(r[0])]) + r[0].encode() if is_text else r.astype("<f4").tobytes() for r in rows]
        samples = b"".join(
            struct.pack("<Bd", 8, timestamp) + cell for timestamp, cell in zip(timestamps, cells, strict=True)
        )
        content += pack_chunk(2, number, header.encode()) + pack_chunk(
            3, number, struct.pack("<BI", 4, len(rows)) + samples
        )
    path.write_bytes(content)
    return path


TIMESTAMPS = 50 + np.arange(1000) / 100
AMPLIFIER = ("amp", "EEG", 100, TIMESTAMPS, COUNTS.T * 0.5)
CUES = ("cues", "Markers", 0, TIMESTAMPS[ONSETS], np.array(CODES, str)[:, None])
RECEIVED = np.r_[:200, 230:1000]
STREAMS = {
    "string markers with a rate": [
        AMPLIFIER,
        ("cues", "Markers", 100, TIMESTAMPS[[*ONSETS, 720]], np.array([*"121x"])[:, None]),
    ],
    "numeric markers with a rate": [AMPLIFIER, ("cues", "Markers", 100, TIMESTAMPS[ONSETS], np.array(CODES)[:, None])],
    "a trigger line as a stream": [AMPLIFIER, ("port", "Trigger", 100, TIMESTAMPS, MARKERS[:, None])],
    "a trigger channel": [
        (*AMPLIFIER[:4], np.column_stack([AMPLIFIER[4], MARKERS]), *[(n, "EEG") for n in NAMES], ("In", "Marker"))
    ],
    "named fields": [
        AMPLIFIER,
        (
            *CUES[:4],
            np.column_stack([[0, 0, 0], CODES, [9, 7, 8]]),
            *[(n, "") for n in ("MarkerTime", "MarkerValue", "x")],
        ),
    ],
    "fields without names": [AMPLIFIER, (*CUES[:4], np.column_stack([TIMESTAMPS[ONSETS], CODES, TIMESTAMPS[ONSETS]]))],
    "a second stream on another clock": [AMPLIFIER, CUES, ("far", "Markers", 0, [1e9], np.array([["1"]]))],
    "an empty stream of the same name": [("amp", "EEG", 100, [], np.zeros((0, 3))), AMPLIFIER, CUES],
    "lost samples": [("amp", "EEG", 100, TIMESTAMPS[RECEIVED], AMPLIFIER[4][RECEIVED]), CUES],
    "jitter": [("amp", "EEG", 100, TIMESTAMPS + COUNTS[0] / 1e4, AMPLIFIER[4]), CUES],
}


@pytest.mark.parametrize("variant", STREAMS)
def test_xdf_stream_layouts_yield_expected_trials(tmp_path, variant):
    trials = data.read(write_xdf(tmp_path / "a.xdf", *STREAMS[variant]), tmax=0.5, events="1,2")
    np.testing.assert_array_equal(trials.x, EXPECTED)
    assert trials.labels.tolist() == [*"121"]


def test_truncated_xdf_is_read_up_to_last_complete_chunk(tmp_path):
    complete = write_xdf(tmp_path / "a.xdf", AMPLIFIER, CUES).read_bytes()
    partial_chunk = struct.pack("<BIHIBI", 4, 2111, 3, 1, 4, 100) + struct.pack("<Bd3f", 8, 60, 1, 1, 1) * 5
    for end in (partial_chunk[:1], partial_chunk[:3], partial_chunk[:9], partial_chunk, bytes(5000)):
        (tmp_path / "a.xdf").write_bytes(complete + end)
        trials = data.read(tmp_path, tmax=0.5)
        np.testing.assert_array_equal(trials.x, EXPECTED)
        assert f"last {len(end):,} bytes are invalid. The preceding 10.0 s were read" in " ".join(trials.notes)
    for length in (3000, len(complete) - 3):
        (tmp_path / "a.xdf").write_bytes(complete[:length])
        with pytest.raises(InputError, match="truncated"):
            data.read(tmp_path, tmax=0.5)


@pytest.mark.parametrize("shift", [-40, 1.7e9])
def test_xdf_marker_clock_mismatch_raises_error(tmp_path, shift):
    write_xdf(tmp_path / "a.xdf", AMPLIFIER, (*CUES[:3], CUES[3] + shift, CUES[4]))
    with pytest.raises(InputError, match="different clocks"):
        data.read(tmp_path, tmax=0.5)
    (tmp_path / "a_events.csv").write_text("onset,label\n1,a\n4,b\n7,a\n")
    np.testing.assert_array_equal(data.read(tmp_path, tmax=0.5).x, EXPECTED)


def test_unknown_edf_unit_is_taken_from_bids_channels(tmp_path):
    path = tmp_path / "sub-1_eeg.edf"
    edfio.Edf(
        make_edf_signals(unit="?V"), annotations=[edfio.EdfAnnotation(onset / 100, None, "a") for onset in ONSETS]
    ).write(path)
    trials = data.read(path, tmax=0.5)
    assert trials.unit is None
    assert "'?V' is not a known voltage unit" in " ".join(trials.notes)
    table = "name\ttype\tunits\nC3\tEEG\tmV\nCz\tEEG\t\u00b5V\nC4\tEEG\tmV\n"
    (tmp_path / "sub-1_channels.tsv").write_text(table, "utf-8")
    np.testing.assert_allclose(data.read(path, tmax=0.5).x / [[1e3], [1], [1e3]], EXPECTED, atol=0.01)
    edfio.Edf(make_edf_signals(), annotations=[edfio.EdfAnnotation(onset / 100, None, "a") for onset in ONSETS]).write(
        path
    )
    np.testing.assert_allclose(data.read(path, tmax=0.5).x, EXPECTED, atol=0.01)


def test_unnamed_unicorn_stream_is_detected(tmp_path):
    rows = np.vstack(
        [COUNTS, -COUNTS, COUNTS[:2], COUNTS / 300, COUNTS, 80 + 0 * MARKERS, range(1000), 1 + 0 * MARKERS]
    )
    trials = data.read(write_xdf(tmp_path / "a.xdf", ("UN-1", "Data", 100, TIMESTAMPS, rows.T), CUES), tmax=0.5)
    np.testing.assert_array_equal(trials.x, [rows[:8, onset : onset + 50] for onset in ONSETS])


def write_eeglab(path, variant):
    sides = ["left", "right", "left"]
    eeg = {"nbchan": 3, "srate": 100.0, "xmin": 0.0, "chanlocs": np.rec.fromarrays([NAMES], names="labels")}
    if variant == "continuous":
        rows = [("stim", onset + 1.0, side) for onset, side in zip(ONSETS, sides, strict=True)] + [("key", 800.0, "")]
        eeg |= {"pnts": 1000, "trials": 1, "data": COUNTS * 0.5}
        eeg["event"] = np.rec.fromrecords(rows, names="type,latency,side")
    else:
        eeg |= {"pnts": 50, "trials": 3, "xmax": 0.49, "data": EXPECTED.transpose(1, 2, 0)}
        eeg["event"] = np.rec.fromarrays(
            [["stim"] * 3, [1.0, 51, 101], sides, [1, 2, 3]], names="type,latency,side,epoch"
        )
        extra = "eventside" if variant == "epochs" else "eventother"
        eeg["epoch"] = np.rec.fromarrays([["stim"] * 3, [0.0] * 3, sides], names=f"eventtype,eventlatency,{extra}")
    savemat(path, {"EEG": eeg})
    return path


@pytest.mark.parametrize("variant", ["continuous", "epochs", "epochs with event-only field"])
def test_eeglab_labels_option_selects_event_field(tmp_path, variant):
    trials = data.read(write_eeglab(tmp_path / "a.set", variant), tmax=0.5, labels="side")
    np.testing.assert_allclose(trials.x, EXPECTED, atol=1e-4)
    assert trials.labels.tolist() == ["left", "right", "left"]


def write_epochs(path):
    data.write(path, data.from_arrays(EXPECTED, CODES, 100, NAMES))


FILES = {
    "a.set": lambda path: write_eeglab(path, "continuous"),
    "b.set": lambda path: write_eeglab(path, "epochs"),
    "a.edf": lambda path: edfio.Edf(make_edf_signals(), annotations=[edfio.EdfAnnotation(1, 1, "a")]).write(path),
    "a.xdf": lambda path: write_xdf(path, (*AMPLIFIER, *[(name, "EEG") for name in NAMES]), CUES),
    "a-epo.fif": write_epochs,
    "a.npz": write_epochs,
    "a.dat": write_bci2000,
    "a.cnt": write_neuroscan,
    "a.csv": lambda path: np.savetxt(path, np.vstack([COUNTS, MARKERS]).T, "%d", ",", header="C3,Cz,C4,marker"),
}
INVALID_OPTIONS = {"labels": "nope", "signal": "nope", "axes": "trials,times", "time_column": "nope", "time_unit": "ms",
         "onset_unit": "ms", "ch_names": "O1,Oz,O2"}  # fmt: skip


@pytest.mark.parametrize("name", FILES)
def test_inapplicable_option_raises_error(tmp_path, name):
    FILES[name](tmp_path / name)
    assert len(data.read(tmp_path / name, tmax=0.5, default_sfreq=100))
    for option, value in INVALID_OPTIONS.items():
        with pytest.raises(InputError, match=f"{name}: .*({option}|axis)"):
            data.read(tmp_path / name, tmax=0.5, default_sfreq=100, **{option: value})


def test_mne_objects_and_datasets_reject_file_options(make_raw):
    for source, options in ((make_raw(), {}), (None, {"dataset": "simulated"})):
        with pytest.raises(InputError, match=r"events_file=a.csv is not supported"):
            data.read(source, events_file="a.csv", **options)
    with pytest.raises(InputError, match="labels=side is not supported"):
        data.read(mne.Epochs(make_raw(), verbose="error"), labels="side")


def test_epoch_labels_are_read_from_events_file(tmp_path):
    write_epochs(tmp_path / "a-epo.fif")
    (tmp_path / "y.csv").write_text("label\na\na\nb\n")
    assert data.read(tmp_path / "a-epo.fif", events_file=tmp_path / "y.csv").labels.tolist() == [*"aab"]
