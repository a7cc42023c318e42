"""Headset text files, generated in the vendors' layouts."""

import re

import numpy as np
import openpyxl
import pytest

from eegjax import InputError, data

N_SAMPLES = 750
INDEX = np.arange(N_SAMPLES)
RNG = np.random.default_rng(2)
EEG = np.round(30 * RNG.standard_normal((20, N_SAMPLES)), 2)
MOTION = np.round(RNG.uniform(-1, 1, (6, N_SAMPLES)), 3)
ONSETS, LABELS = [100, 300, 500], ["1", "2", "1"]
MARKERS = np.zeros(N_SAMPLES, int)
MARKERS[ONSETS] = 1, 2, 1
SPARSE = np.where(MARKERS, MARKERS.astype(str), "")
UNIX = np.round(1.7e9 + INDEX / 250, 4)
ONES = np.ones(N_SAMPLES, int)


def format_table(*columns, head="", delimiter=","):
    return head + "".join(delimiter.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def format_mind_monitor():
    head = "TimeStamp,Alpha_TP9,RAW_TP9,RAW_AF7,RAW_AF8,RAW_TP10,AUX_RIGHT,HSI_TP9,Battery,Elements\n"
    times = [f"2024-01-02 09:00:{index / 250:06.3f}" for index in INDEX]
    rows = format_table(times, MOTION[0], *EEG[:5], ONES, 80 * ONES).splitlines(keepends=True)
    for sample, name in [
        (500, "1"),
        (500, "/muse/elements/blink"),
        (300, "2"),
        (100, "1"),
        (0, "/muse/event/connected"),
    ]:
        rows.insert(sample, f"{times[sample]},,,,,,,,,{name}\n")
    return head + "".join(rows)


def format_openvibe():
    ids, dates, durations = ([""] * N_SAMPLES for _ in range(3))
    for sample, label in zip(ONSETS, LABELS, strict=True):
        row = sample // 32 * 32
        ids[row], dates[row], durations[row] = f"781:{label}", f"{row / 250}:{sample / 250}", "0:0"
    head = "Time:250Hz,Epoch,C3,C4,Event Id,Event Date,Event Duration\n"
    return format_table(INDEX / 250, INDEX // 32, *EEG[:2], ids, dates, durations, head=head)


def format_sd_card(count):
    motion = [",0.004,0.91,0.4" * int(index % 10 == 8) for index in INDEX]
    return "".join(a + b + "\n" for a, b in zip(format_table(INDEX % 256, *EEG[:count]).split(), motion, strict=True))


def format_brainflow(count, *auxiliary):
    return format_table(INDEX % 256, *EEG[:count], *auxiliary, UNIX, MARKERS, delimiter="\t")


UNICORN = [*EEG[:8], *MOTION, 86.7 * ONES, INDEX + 1, ONES]
RECORDER = [*UNICORN[:14], INDEX + 1, 100 * ONES, ONES, INDEX % 3 * 4, MARKERS]
RECORDER_HEADER = (
    "".join(f"EEG {n + 1}," for n in range(8)) + "ACC X,ACC Y,ACC Z,GYR X,GYR Y,GYR Z,CNT,BAT,VALID,DT,STATUS\n"
)
EMOTIV = "title:a, sampling:250, labels:COUNTER AF3 F7 RAW_CQ GYROX MARKER SYNC TIME_STAMP_s TIME_STAMP_ms, chan:9\n"
EMOTIV_PRO = (
    "title:a, sampling rate:eeg_250;mot_64\n"
    "Timestamp,EEG.Counter,EEG.AF3,EEG.T7,EEG.RawCq,MarkerIndex,MarkerType,MarkerValueInt,CQ.AF3,EQ.AF3,POW.AF3.Theta\n"
)
IS_MARKED = np.where(MARKERS, "1", "")
CUES = "onset,label\n0.4,1\n1.2,2\n2,1\n"
# By layout: the electrode count, and the file contents by file name.
LAYOUTS = {
    "Cyton": (8, {"a.csv": format_brainflow(8, *MOTION, *MOTION, 192 * ONES)}),
    "Daisy": (16, {"a.csv": format_brainflow(16, *MOTION, *MOTION, 192 * ONES)}),
    "Ganglion": (4, {"a.csv": format_brainflow(4, *MOTION, ONES, ONES)}),
    "another BrainFlow board": (4, {"a.csv": format_brainflow(4, *MOTION[:4, INDEX // 25], 90 * ONES)}),
    "Unicorn through BrainFlow": (8, {"a.csv": format_table(*UNICORN, UNIX, MARKERS, delimiter="\t")}),
    "Unicorn": (8, {"a.csv": format_table(*UNICORN, MARKERS)}),
    "Unicorn Recorder": (8, {"a.csv": format_table(*RECORDER)}),
    "Unicorn Recorder without motion": (8, {"a.csv": format_table(*RECORDER[:8], *RECORDER[14:17], MARKERS)}),
    "Unicorn Recorder with a header": (8, {"a.csv": format_table(*RECORDER, head=RECORDER_HEADER)}),
    "unknown board with Ganglion's column count": (12, {"a.csv": format_brainflow(12)}),
    "SD card": (8, {"a.csv": format_sd_card(8), "a_events.csv": CUES}),
    "SD card with Daisy": (16, {"a.csv": format_sd_card(16), "a_events.csv": CUES}),
    "Mind Monitor": (4, {"a.csv": format_mind_monitor()}),
    "OpenViBE": (2, {"a.csv": format_openvibe()}),
    "Emotiv": (
        2,
        {"a.csv": format_table(INDEX % 128, *EEG[:4], MARKERS, ONES, INDEX // 250, INDEX % 250 * 4, head=EMOTIV)},
    ),
    "EmotivPRO": (
        2,
        {
            "a.csv": format_table(
                UNIX, INDEX % 128, *EEG[:3], IS_MARKED, IS_MARKED, SPARSE, *MOTION[:3], head=EMOTIV_PRO
            ),
            "a_intervalMarker.csv": "latency,duration,type,marker_value,key,timestamp,marker_id\n1,0,a,1,-1,5,1\n",
        },
    ),
    "EmotivPRO with hardware triggers": (
        2,
        {
            "a.csv": format_table(
                UNIX,
                INDEX % 128,
                1.0 * MARKERS,
                *EEG[:2],
                [""] * N_SAMPLES,
                head="Timestamp,EEG.Counter,EEG.MarkerHardware,EEG.AF3,EEG.T7,MarkerValueInt\n",
            )
        },
    ),
    "DSI": (
        3,
        {
            "a.csv": format_table(
                INDEX / 250,
                *EEG[:6] / 1e3,
                MARKERS,
                0 * ONES,
                INDEX % 256,
                head="# Sensor_Data_Units =,mV,,\nTime,P3,C3,F3,CM,X3,X1,Trigger,ADC_Status,ADC_Sequence\n",
            )
        },
    ),
    "Mentalab": (
        2,
        {
            "a_ExG.csv": format_table(5000 + INDEX / 250, *EEG[:2], head="TimeStamp,ch1,ch2\n"),
            "a_ORN.csv": format_table(5000 + INDEX / 20, *MOTION, head="TimeStamp,ax,ay,az,gx,gy,gz\n"),
            "a_Marker.csv": "TimeStamp,Code\n5000.4,1\n5001.2,2\n5002,1\n",
            "a_Meta.csv": "TimeOffset,Device,sr,adcMask,ExGUnits\n1,Explore,250,11,uV\n",
        },
    ),
    "Enobio": (
        20,
        {
            "a.easy": format_table(
                *np.rint(EEG * 1e3).astype(int), *MOTION[:3], MARKERS, 1700000000000 + 4 * INDEX, delimiter="\t"
            )
        },
    ),
}


def write_layout(directory, layout):
    for name, content in LAYOUTS[layout][1].items():
        (directory / name).write_text(content)
    return directory / next(iter(LAYOUTS[layout][1]))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_device_layout_yields_electrodes_and_events(tmp_path, layout):
    write_layout(tmp_path, layout)
    options = {"events": "1,2"} if layout == "OpenViBE" else {"sfreq": 250} if "SD" in layout else {}
    trials = data.read(tmp_path, tmax=0.4, **options)
    np.testing.assert_allclose(
        trials.x, [EEG[: LAYOUTS[layout][0], onset : onset + 100] for onset in ONSETS], atol=1e-4
    )
    assert (trials.labels.tolist(), trials.sfreq, trials.unit) == (LABELS, 250, None if layout == "OpenViBE" else "uV")


@pytest.mark.parametrize("layout", ["Cyton", "Unicorn Recorder"])
def test_device_layout_is_detected_in_array(tmp_path, layout):
    rows = np.loadtxt(LAYOUTS[layout][1]["a.csv"].replace(",", " ").splitlines()).T
    np.save(tmp_path / "a.npy", rows)
    for options in ({}, {"labels": len(rows), "ch_names": "Fz,C3,Cz,C4,Pz,PO7,Oz,PO8"}):
        trials = data.read(tmp_path, tmax=0.4, default_sfreq=250, **options)
        np.testing.assert_allclose(trials.x, [EEG[:8, onset : onset + 100] for onset in ONSETS], atol=1e-4)
        assert trials.labels.tolist() == LABELS


def test_unnamed_columns_with_outlier_scale_add_note(tmp_path):
    (tmp_path / "a.csv").write_text(format_table(*EEG[:8], *MOTION[:3], MARKERS))
    assert "ch9, ch10, ch11 differ in scale" in " ".join(data.read(tmp_path, sfreq=250, tmax=0.4).notes)


def test_marker_column_with_sensor_name_yields_labels(tmp_path):
    (tmp_path / "a.csv").write_text(format_table(*EEG[:3], MARKERS, head="C3,C4,Light,eyeDetection\n"))
    trials = data.read(tmp_path, sfreq=250, tmax=0.4)
    assert (trials.ch_names, trials.labels.tolist()) == (("C3", "C4"), LABELS)


@pytest.mark.parametrize("layout", ["Mind Monitor", "EmotivPRO", "Unicorn Recorder with a header", "SD card"])
@pytest.mark.parametrize("transform", [str.lower, str.upper, lambda content: content.replace("\n", ",\n")])
def test_layout_detection_ignores_case_and_trailing_commas(tmp_path, layout, transform):
    path = write_layout(tmp_path, layout)
    path.write_text(transform(path.read_text()))
    trials = data.read(path, tmax=0.4, sfreq=250)
    np.testing.assert_allclose(
        trials.x, [EEG[: LAYOUTS[layout][0], onset : onset + 100] for onset in ONSETS], atol=1e-4
    )
    assert trials.labels.tolist() == LABELS


@pytest.mark.parametrize("layout", ["Cyton", "Unicorn", "Emotiv"])
def test_corrupt_number_in_headerless_file_raises_error(tmp_path, layout):
    content = write_layout(tmp_path, layout).read_text()
    for corrupt in (content.replace(str(EEG[0, 0]), "#REF!", 1), re.sub(r"-(\d+\.\d+)", r"(\1)", content)):
        (tmp_path / "a.csv").write_text(corrupt)
        with pytest.raises(InputError, match=r"Line \d+.*is not a number"):
            data.read(tmp_path / "a.csv", tmax=0.4)


def test_unit_row_accepts_non_voltage_units(tmp_path):
    head = "C3,C4,Battery,Gyro X,marker\nuV,uV,%,deg/s,-\n"
    (tmp_path / "a.csv").write_text(format_table(*EEG[:2], 80 * ONES, MOTION[0], MARKERS, head=head))
    trials = data.read(tmp_path, sfreq=250, tmax=0.4)
    assert (trials.ch_names, trials.unit, trials.labels.tolist()) == (("C3", "C4"), "uV", LABELS)


def test_inspect_lists_excluded_columns_with_reasons(tmp_path):
    report = " ".join(data.inspect(write_layout(tmp_path, "Cyton"), channels="ch1,ch2").split())
    assert "in the layout of BrainFlow" in report
    assert "(a motion sensor): Accel X, Accel Y, Accel Z." in report
    assert "(not in data.channels): ch3, ch4, ch5, ch6, ch7, ch8." in report
    assert "Other 7" in report


def test_sample_counter_detects_lost_samples(tmp_path):
    rows = write_layout(tmp_path, "SD card").read_text().splitlines(keepends=True)
    (tmp_path / "a.csv").write_text("".join(rows[:320] + rows[330:]))
    trials = data.read(tmp_path, sfreq=250, tmax=0.4)
    np.testing.assert_allclose(trials.x, [EEG[:8, 100:200], EEG[:8, 500:600]], atol=1e-4)


def test_easy_reader_uses_info_sidecar(tmp_path):
    content = write_layout(tmp_path, "Enobio").read_text()
    names = "".join(f"\tChannel {index + 1}: E{index}\n" for index in range(20))
    (tmp_path / "a.info").write_text(
        f"Number of records of EEG: {N_SAMPLES}\nEEG sampling rate: 250 Samples/s\n{names}"
    )
    (tmp_path / "a.nedf").write_text("the same recording")
    assert data.read(tmp_path, tmax=0.4).ch_names[:2] == ("E0", "E1")
    for length in (20, len(content) // 2, content.index("\n", 5000) + 1, len(content) - 5):
        (tmp_path / "a.easy").write_text(content[:length])
        with pytest.raises(InputError, match=r"a.easy.*truncated"):
            data.read(tmp_path, tmax=0.4)


@pytest.mark.parametrize("count", [8, 16])
def test_hexadecimal_sd_card_file_is_decoded(tmp_path, count):
    counts = np.rint(EEG[:count] * 24 * (2**23 - 1) / 4.5e6).astype(int) % 2**24
    rows = [f"{sample % 256:02X}" + "".join(f",{value:06X}" for value in counts[:, sample]) for sample in INDEX]
    rows = [row + ",0010,FF20,1F40" * (sample % 10 == 0) for sample, row in enumerate(rows)]
    rows[320] = rows[320][:30]
    footer = ["%STOP AT", "0000C350", "%Total time mS:", "00000BB8", "%block, uS", "0000012A,00000FFF", *rows[:9]]
    (tmp_path / "OBCI_01.TXT").write_text("\n".join(["%START AT", "000001F4", *rows, *footer]) + "\0" * 2**21)
    (tmp_path / "OBCI_01_events.csv").write_text(CUES)
    trials = data.read(tmp_path, tmax=0.4)
    np.testing.assert_allclose(trials.x, [EEG[:count, 100:200], EEG[:count, 500:600]], atol=0.012)
    for expected in ("default of 24 was assumed", "250 Hz was assumed", "1 line(s) are truncated"):
        assert expected in " ".join(trials.notes)
    (tmp_path / "OBCI_01.TXT").write_text("\n".join([*rows, "%SamplingFreq:", "001F4"]))
    assert data.read(tmp_path, tmax=0.1).sfreq == 500


@pytest.mark.parametrize("variant", ["a.csv", "a.npy"])
@pytest.mark.parametrize(
    ("rate", "columns", "count"),
    [
        (500, [*EEG[:8] / 1e6, *[0 * ONES] * 3], 8),  # ANT Neuro, in volts
        (500, [*EEG[:16] / 1e6, *[0 * ONES] * 3], 16),
        (125, [*EEG[:8], 0 * ONES, 0 * ONES, *MOTION, *EEG[8:11]], 8),  # Knight with IMU, same width as above
        (256, EEG[:8], 4),  # Muse S Athena
        (250, EEG[:8], 8),  # PiEEG
        (256, [*EEG[:8], MOTION[0]], 8),  # Crown
    ],
)
def test_brainflow_board_is_detected_from_columns(tmp_path, variant, rate, columns, count):
    rows = np.array([INDEX % 256, *columns, 1.7e9 + INDEX / rate, MARKERS])
    np.save(tmp_path / "a.npy", rows)
    np.savetxt(tmp_path / "a.csv", rows.T, "%.9f", "\t")
    trials = data.read(tmp_path / variant, tmax=50 / rate)
    np.testing.assert_allclose(trials.x, [EEG[:count, sample : sample + 50] for sample in ONSETS], atol=1e-3)
    assert (trials.labels.tolist(), trials.sfreq, trials.unit) == (LABELS, rate, "uV")


TIMESTAMP_FORMATS = {
    "date and time": lambda seconds: f"2024-01-02 09:{seconds // 60:02.0f}:{seconds % 60:06.3f}",
    "truncated by spreadsheet": lambda seconds: (
        f"{(seconds + 3599) // 60 % 60:02.0f}:{(seconds + 3599) % 60 // 0.1 / 10:04.1f}"
    ),
    "Unix": lambda seconds: 1.7e9 + seconds,
}


@pytest.mark.parametrize("variant", TIMESTAMP_FORMATS)
def test_mind_monitor_rejects_low_sampling_rate(tmp_path, variant):
    def write_recording(rate, repeats=1):
        timestamps = [TIMESTAMP_FORMATS[variant](sample / rate) for sample in range(repeats * N_SAMPLES)]
        head = "TimeStamp,RAW_TP9,RAW_AF7,RAW_AF8,RAW_TP10\n"
        (tmp_path / "a.csv").write_text(format_table(timestamps, *np.tile(EEG[:4], repeats), head=head))

    for rate, options in ((1, {}), (2, {"sfreq": 256})):
        write_recording(rate)
        with pytest.raises(InputError, match=f"rate is {rate} Hz.*Constant"):
            data.read(tmp_path / "a.csv", tmax=10, require_labels=False, **options)
    write_recording(256, 10)
    trials = data.read(tmp_path / "a.csv", tmax=1, require_labels=False)
    assert (len(trials), trials.sfreq) == (29, 256)


@pytest.mark.parametrize("start", [0, 1, 12, 250, 450])
def test_marker_column_missing_from_header_is_detected(tmp_path, start):
    rows = format_table(UNIX, *EEG[:5]).split()
    rows[start:] = format_table(rows[start:], MARKERS[start:]).split()
    (tmp_path / "a.csv").write_text("timestamps,TP9,AF7,AF8,TP10,Right AUX\n" + format_table(rows))
    trials = data.read(tmp_path, tmax=0.4)
    np.testing.assert_allclose(
        trials.x, [EEG[:4, onset : onset + 100] for onset in ONSETS if onset >= start], atol=1e-4
    )
    if start == 12:
        (tmp_path / "a.csv").write_text(
            "timestamps,TP9,AF7,AF8,TP10,AUX\n" + format_table([*rows[:12], "# hm", *rows[12:]])
        )
        with pytest.raises(InputError, match="Line 14 interrupts"):
            data.read(tmp_path, tmax=0.4)
    rows[600] = rows[600].partition(",")[2]
    (tmp_path / "a.csv").write_text("timestamps,TP9,AF7,AF8,TP10,Right AUX\n" + format_table(rows))
    with pytest.raises(InputError, match="Line 602 has 6 cells"):
        data.read(tmp_path, tmax=0.4)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("named", [False, True])
def test_channel_per_row_text_is_transposed(tmp_path, delimiter, named):
    rows = [["time", *INDEX / 250], ["C3", *EEG[0]], ["C4", *EEG[1]], ["marker", *MARKERS]]
    content = "".join(delimiter.join(map(str, row[1 - named :])) + "\n" for row in rows)
    (tmp_path / "a.txt").write_text("Monday\n" + (content.replace(".", ",") if delimiter == ";" else content))
    trials = data.read(tmp_path, tmax=0.4, axes="channels,times")
    np.testing.assert_allclose(trials.x, [EEG[:2, sample : sample + 100] for sample in ONSETS], atol=1e-4)
    assert (trials.labels.tolist(), trials.ch_names) == (LABELS, ("C3", "C4") if named else ("ch1", "ch2"))
    with pytest.raises(InputError, match="axes=channels,times"):
        data.read(tmp_path, tmax=0.4)
    (tmp_path / "a.txt").write_text("#DIV/0!" + content[content.index(delimiter) :])
    if not named:
        with pytest.raises(InputError, match=r"DIV/0.*is not a number"):
            data.read(tmp_path, tmax=0.4, axes="channels,times", sfreq=250)
    (tmp_path / "a.txt").write_text(content[:-100])
    with pytest.raises(InputError, match="Line 4 has fewer samples"):
        data.read(tmp_path, tmax=0.4, axes="channels,times")


@pytest.mark.parametrize(("corner", "prefix"), [("channel", ""), ("", ""), ("electrode", "V")])
def test_channel_per_row_text_skips_index_header(tmp_path, corner, prefix):
    rows = [[corner, *(f"{prefix}{sample}" for sample in INDEX)], ["C3", *EEG[0]], ["C4", *EEG[1]]]
    (tmp_path / "a.csv").write_text(format_table(*zip(*rows, strict=True)))
    trials = data.read(tmp_path, sfreq=250, tmax=3, axes="channels,times", require_labels=False)
    np.testing.assert_allclose(trials.x, [EEG[:2]], atol=1e-4)
    assert trials.ch_names == ("C3", "C4")


def test_quoted_cell_supports_line_break(tmp_path):
    comments = np.where(INDEX % 300 == 2, '"moved,\n\n1,2,3, said ""sorry""\nagain"', "")
    labels = np.where(MARKERS == 1, '"left\nhand"', SPARSE)
    (tmp_path / "a.csv").write_text(
        format_table(*EEG[:2], labels, comments, head='"C3\n(uV)","C4\n(uV)",marker,comment\n')
    )
    trials = data.read(tmp_path, sfreq=250, tmax=0.4)
    np.testing.assert_allclose(trials.x, [EEG[:2, sample : sample + 100] for sample in ONSETS], atol=1e-4)
    assert (trials.labels.tolist(), trials.ch_names) == (["left hand", "2", "left hand"], ("C3", "C4"))


@pytest.mark.parametrize("by_electrode", [False, True])
def test_trial_per_row_table_yields_epochs(tmp_path, by_electrode):
    x = EEG[:12, :40].reshape(6, 2, 40)
    keys = sorted(np.ndindex(6, 2), key=lambda key: key[::-1] if by_electrode else key)
    head = "ParticipantID,Condition,Trial,Electrode," + ",".join(f"Time{i + 1}" for i in range(40)) + "\n"
    rows = [f"{t // 3 + 1}.0,{t % 2}.0,{t % 3}.0,{c + 1}.0,{','.join(map(str, x[t, c]))}\n" for t, c in keys]
    (tmp_path / "a.csv").write_text(head + "".join(rows))
    trials = data.read(tmp_path, sfreq=100, ch_names="Cz,Pz")
    np.testing.assert_allclose(trials.x, x, atol=1e-4)
    assert (trials.y.tolist(), trials.subject.tolist(), trials.ch_names) == ([0, 1] * 3, [*"111222"], ("Cz", "Pz"))
    for content, message in (("".join(rows[:-1]), "lacks one of the electrodes"), ("".join(rows)[:-30], "truncated")):
        (tmp_path / "a.csv").write_text(head + content)
        with pytest.raises(InputError, match=message):
            data.read(tmp_path / "a.csv", sfreq=100)


def test_events_are_read_from_workbook(tmp_path):
    path, book = write_layout(tmp_path, "Unicorn"), openpyxl.Workbook()
    for row in ([], [None, "Cues"], [None, "Onset (s)", "Label"], [None, 0.4, "left, slow"], [None, 2, 3.0]):
        book.active.append(row)
    book.save(tmp_path / "a_events.xlsx")
    trials = data.read(path, tmax=0.4)
    np.testing.assert_allclose(trials.x, [EEG[:8, 100:200], EEG[:8, 500:600]], atol=1e-4)
    assert trials.labels.tolist() == ["left, slow", "3"]
    for length in (0, 2000):
        (tmp_path / "partial.xlsx").write_bytes((tmp_path / "a_events.xlsx").read_bytes()[:length])
        with pytest.raises(InputError, match=r"partial.xlsx.*empty, truncated"):
            data.read(path, tmax=0.4, events_file=tmp_path / "partial.xlsx")


def test_constant_label_column_is_skipped(tmp_path):
    path = write_layout(tmp_path, "Unicorn")
    (tmp_path / "a_events.tsv").write_text("onset\ttrial_type\tvalue\n0.4\tSTATUS\tface\n2\tSTATUS\thouse\n")
    assert data.read(path, tmax=0.4).labels.tolist() == ["face", "house"]
    assert data.read(path, tmax=0.4, events="STATUS").labels.tolist() == ["STATUS"] * 2


@pytest.mark.parametrize(
    ("names", "is_noted"),
    [(("Left", "left"), True), (("left_hand", "left hand."), True), (("-1", "1"), False), (("CS+", "CS-"), False),
     (("9.25Hz", "92.5Hz"), False)],
)  # fmt: skip
def test_near_duplicate_class_names_add_note(tmp_path, names, is_noted):
    x = EEG[:4].reshape(2, 2, -1)
    for index, name in enumerate(names):
        np.savez(tmp_path / f"day{index}.npz", x=x + index, y=[name] * 2, sfreq=250)
    for notes in (data.read(tmp_path).notes, data.from_arrays(x, names, 250).notes, [data.inspect(tmp_path)]):
        assert ("letter case or punctuation" in " ".join(notes)) == is_noted
