import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eegjax import data
from eegjax.core.errors import InputError

SIGNAL = np.round(30 * np.random.default_rng(1).standard_normal((600, 3)), 3)
MARKERS = {100: "öffnen", 250: "zu", 480: "öffnen"}
EXPECTED = np.stack([SIGNAL[start : start + 100].T for start in MARKERS]).astype(np.float32)


def make_rows(time=lambda index: f"{index / 100:.2f}", name="time", markers=MARKERS, idle=""):
    body = [[time(i), *(f"{v:.3f}" for v in SIGNAL[i]), markers.get(i, idle)] for i in range(600)]
    return [[name, "C3", "Cz", "C4", "marker"], *body]


def format_rows(table, delimiter=",", decimal=".", quote=""):
    return "".join(delimiter.join(quote + c.replace(".", decimal) + quote for c in row) + "\n" for row in table)


def assert_reads_expected(path, content, expected=("öffnen", "zu", "öffnen"), **options):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    trials = data.read(path, tmax=1, **options)
    np.testing.assert_array_equal(trials.x, EXPECTED)
    assert (trials.sfreq, tuple(trials.labels)) == (100, expected)
    return trials


CLEAN = format_rows(make_rows())
VARIANTS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "mixed encodings": CLEAN.encode().replace("ö".encode(), b"\xf6", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": format_rows(make_rows(), ";", ","),
    "semicolons": format_rows(make_rows(), ";"),
    "tabs": format_rows(make_rows(), "\t"),
    "tabs and decimal commas": format_rows(make_rows(), "\t", ","),
    "quoted": format_rows(make_rows(), quote='"'),
    "quoted decimal commas": format_rows(make_rows(), ",", ",", '"'),
    "padded": format_rows(make_rows(), " , "),
    "spaces": format_rows(make_rows(idle="0"), "   "),
    "empty rows": "\n" + CLEAN.replace("\n2.", "\n\n,,,,\n2.") + "\n\n",
    "title": "Study 12, Anna\nRecorded 2024-01-02\n\n" + CLEAN,
    "padded title": "Study 12,,,,\n,,,,\n" + CLEAN,
    "sep line": "sep=;\n" + format_rows(make_rows(), ";", ","),
    "commented header": "# " + CLEAN,
    "units row": CLEAN.replace("\n", "\ns,uV,uV,uV,\n", 1),
    "truncated last line": CLEAN + "6.00,1.2",
    "no last newline": CLEAN.rstrip("\n"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "empty marker omitted": CLEAN.replace(",\n", "\n"),
    "repeated header": CLEAN.replace("\n3.00,", "\ntime,C3,Cz,C4,marker\n3.00,"),
    "upper case": CLEAN.replace("time", "TIME").replace("marker", "MARKER"),
    "pandas index": format_rows([[str(i - 1) if i else "", *row] for i, row in enumerate(make_rows())]),
    "R row names": format_rows([[f'"{i}"', *row] if i else row for i, row in enumerate(make_rows(idle="0"))]),
    "minus sign": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "milliseconds": format_rows(make_rows(lambda i: str(10 * i))),
    "named milliseconds": format_rows(make_rows(lambda i: str(10 * i), "Time (ms)")),
    "unix seconds": format_rows(make_rows(lambda i: f"{1.7e9 + i / 100.02:.3f}", "timestamps")),
    "unix milliseconds in bursts": format_rows(
        make_rows(lambda i: str(1_700_000_000_000 + 60 * (i // 6)), "Timestamp")
    ),
    "clock past midnight": format_rows(
        make_rows(lambda i: str(np.datetime64("2024-01-02T23:59:57.000") + np.timedelta64(10 * i, "ms")))
    ),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_format_variants_yield_identical_trials(tmp_path, variant):
    assert assert_reads_expected(tmp_path / "My take [1].CSV", VARIANTS[variant]).ch_names == ("C3", "Cz", "C4")


@settings(max_examples=80)
@given(
    delimiter=st.sampled_from([",", ";", "\t", ", ", "|"]),
    decimal=st.sampled_from(".,"),
    quote=st.sampled_from(["", '"']),
    title=st.sampled_from(["", "EEG; Anna, 3\n", "# a\n# b\n", "2024\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\n\n"]),
    n_truncated=st.integers(0, 60),
    corruption=st.none()
    | st.tuples(
        st.integers(1, 600), st.integers(0, 3), st.sampled_from([None, "", "?", "#REF!", "1.2.3", "1\t2;3,4|5"])
    ),
)
def test_random_file_yields_correct_trials_or_specific_error(
    tmp_path_factory, delimiter, decimal, quote, title, encoding, newline, n_truncated, corruption
):
    table = make_rows()
    if corruption:
        row, column, cell = corruption
        table[row][column : column + 1] = [] if cell is None else [cell]
    content = (title + format_rows(table, delimiter, decimal, quote)).replace("\n", newline).encode(encoding)
    is_ambiguous = decimal in delimiter and not quote
    try:
        assert_reads_expected(tmp_path_factory.getbasetemp() / "any.csv", content[: len(content) - n_truncated])
    except InputError as error:
        assert corruption or is_ambiguous
        assert "any.csv" in str(error)
        assert "corrupt" not in str(error), "expected a specific cause, not the generic parser error"


def test_counter_sensor_and_auxiliary_columns_are_excluded(tmp_path):
    head = ["Not\xa0Used", "AccX", "gyro_y", "Right AUX", "Battery", "n"]
    table = [
        [*(head if not i else [str(i % 256), "0.1", "0.2", str(i % 7), "99", str(i)]), *row]
        for i, row in enumerate(make_rows())
    ]
    assert assert_reads_expected(tmp_path / "a.csv", format_rows(table)).ch_names == ("C3", "Cz", "C4")
    assert data.read(tmp_path / "a.csv", tmax=1, channels="Cz,right aux").ch_names == ("Cz", "Right AUX")


@pytest.mark.parametrize(
    ("markers", "idle", "labels"),
    [
        (("2.0", "-1", "2"), "0.0", ("2", "-1", "2")),
        (("0", "1", "0"), "", ("0", "1", "0")),
        (("0", "1", "0"), "-1", ("0", "1", "0")),
        (("007", "=1+1", '"a,b"'), "0", ("007", "=1+1", "a,b")),
    ],
)
def test_marker_text_is_preserved(tmp_path, markers, idle, labels):
    assert_reads_expected(
        tmp_path / "a.csv", format_rows(make_rows(markers=dict(zip(MARKERS, markers, strict=True)), idle=idle)), labels
    )


@pytest.mark.parametrize(
    ("header", "expected"),
    [("x,y,z,Cz", ("Cz",)), ("Cz,ax,ay,az", ("Cz",)), ("Alpha_TP9,RAW_TP9,RAW_AF7,Beta_AF7", ("RAW_TP9", "RAW_AF7"))],
)
def test_motion_and_band_power_columns_are_excluded(tmp_path, noise, header, expected):
    np.savetxt(tmp_path / "a.csv", noise(50, 4), delimiter=",", header=header, comments="")
    assert data.read(tmp_path / "a.csv", sfreq=100, tmax=0.5, require_labels=False).ch_names == expected


def test_legacy_openbci_file_without_header_is_detected(tmp_path):
    body = [[str(i % 256), *row[1:4], "0.0", "0.1", "0.9", "12:00:53.329"] for i, row in enumerate(make_rows()[1:])]
    (tmp_path / "a_events.csv").write_text("onset,label\n1,bad\n2.5,good\n4.8,bad\n")
    title = "%OpenBCI Raw EEG Data\n%Number of channels = 3\n%Sample Rate = 100.0 Hz\n%First Column = SampleIndex\n"
    assert (
        assert_reads_expected(tmp_path / "a.txt", title + format_rows(body, ", "), ("bad", "good", "bad")).unit == "uV"
    )


def test_non_unicode_text_adds_note_and_accepts_encoding_option(tmp_path):
    content = CLEAN.replace("öffnen", "лево").encode("cp1251")
    assert "data.encoding" in assert_reads_expected(tmp_path / "a.csv", content, ("ëåâî", "zu", "ëåâî")).notes[0]
    assert_reads_expected(tmp_path / "a.csv", content, ("лево", "zu", "лево"), encoding="cp1251")


def test_headerless_file_requires_time_column_or_rate(tmp_path):
    table = make_rows(markers=dict.fromkeys(MARKERS, "3"), idle="0")[1:]
    assert assert_reads_expected(
        tmp_path / "a.txt", format_rows(table, " "), ("3",) * 3, ch_names="a,b,c"
    ).ch_names == ("a", "b", "c")
    assert_reads_expected(
        tmp_path / "a.txt", "% Sample Rate = 100 Hz\n" + format_rows([row[1:] for row in table]), ("3",) * 3
    )
    with pytest.raises(InputError, match=r"data.sfreq"):
        assert_reads_expected(tmp_path / "a.txt", format_rows([row[1:] for row in table]))


def test_header_units_are_converted_to_microvolts(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN.replace("C3,Cz,C4", "C3 (mV),Cz [µV],C4_V"))
    trials = data.read(tmp_path / "a.csv", tmax=1)
    np.testing.assert_allclose(trials.x, EXPECTED * np.array([[1e3], [1], [1e6]]), rtol=1e-6)
    assert (trials.unit, trials.ch_names) == ("uV", ("C3", "Cz", "C4"))


def test_long_format_table_is_split_by_trial_column(tmp_path):
    table = [["subject", "trial", "time", "C3", "Cz", "C4", "label"]]
    table += [
        [f"p{i // 300}", str(i // 100), f"{i % 100 / 100}", *map(str, SIGNAL[i]), str(i // 200 % 2)] for i in range(600)
    ]
    (tmp_path / "a.csv").write_text(format_rows(table))
    trials = data.read(tmp_path / "a.csv")
    np.testing.assert_allclose(trials.x, SIGNAL.reshape(6, 100, 3).transpose(0, 2, 1), rtol=1e-6)
    assert (trials.y.tolist(), trials.subject.tolist()) == ([0, 0, 1, 1, 0, 0], ["p0"] * 3 + ["p1"] * 3)


@pytest.mark.parametrize(
    ("events", "options"),
    [
        ("onset,label\n1,öffnen\n2.5,zu\n4.8,öffnen\n", {}),
        ("Events\nTime (ms);Type\n1000;öffnen\n2500;zu\n4800;öffnen", {}),
        ("marker\tsample\nöffnen\t100\nzu\t250\nöffnen\t480\n", {}),
        ("timestamp;event\n501,0;öffnen\n502,5;zu\n504,8;öffnen\n", {}),
        ("1.0 öffnen\n2.5 zu\n4.8 öffnen\n", {}),
        ("latency,a,b\n100,x,öffnen\n250,x,zu\n480,x,öffnen\n", {"onset_unit": "samples", "labels": "b"}),
    ],
)
def test_events_are_read_from_sidecar_table(tmp_path, events, options):
    (tmp_path / "a_events.csv").write_text(events, "utf-8")
    assert_reads_expected(
        tmp_path / "a.csv", format_rows([row[:-1] for row in make_rows(lambda i: f"{500 + i / 100:.2f}")]), **options
    )
    assert len(data.read(tmp_path, tmax=1, **options)) == 3


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ("onset,label\n1000,a\n2500,b\n", "onset_unit"),
        ("onset,label\n1,left\n2,right\n3,le", "last line is truncated"),
        ("onset,label\n1,a\n2,b\nsoon,b\n3,a\n", "Line 4.*'soon'"),
        ("onset,duration,label\n#REF!,1,a\n2,1,b\n3,1,a\n4,1,b\n", "Line 2.*REF"),
        ("name,label\nx,a\n", "Expected an onset column"),
        (None, "does not exist"),
    ],
)
def test_invalid_event_table_raises_error(tmp_path, events, message):
    if events:
        (tmp_path / "cues.csv").write_text(events)
    with pytest.raises(InputError, match=f"a.csv.*cues.csv.*{message}"):
        assert_reads_expected(tmp_path / "a.csv", CLEAN, events_file=tmp_path / "cues.csv")


def test_gap_drops_spanning_trial_without_shifting_events(tmp_path):
    table = [row[:-1] for row in make_rows()]
    (tmp_path / "a.csv").write_text(format_rows(table[:300] + table[330:]))
    (tmp_path / "events.csv").write_text("onset,label\n1,a\n2.5,b\n4.8,a\n")
    trials = data.read(tmp_path / "a.csv", tmax=1)
    np.testing.assert_array_equal(trials.x, EXPECTED[[0, 2]])
    assert trials.sfreq == 100
    assert "span a gap" in " ".join(trials.notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("\n5.00,", "\n5.00,oops"), "Line 502, column 'C3': 'oops"),
        (CLEAN.replace("\n0.00,", "\n0.00,oops"), "Line 2, column 'C3': 'oops"),
        (CLEAN.replace("\n5.00,", "\n"), "Line 502 has 4 cells; expected 5"),
        (CLEAN.replace("\n2.00,", "\n2.00,7,"), "Line 202 has 6 cells; expected 5"),
        (CLEAN.replace("\n2.00,", "\n#REF!,"), "Line 202, column 'time'"),
        (format_rows(make_rows(str)), "Cannot infer the sampling rate"),
        ("time,C3\n", "no rows"),
        ("Dear diary,\ntoday I recorded.\n", "at least one numeric signal column"),
        ("a,b\n" + '"1,234","2,345"\n' * 30, "data.decimal"),
        ("1," * 2**20, "limit"),
    ],
    ids=range(10),
)
def test_invalid_text_error_states_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"a.csv.*{message}"):
        assert_reads_expected(tmp_path / "a.csv", content)
