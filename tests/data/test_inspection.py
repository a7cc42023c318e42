import shlex

import mne
import numpy as np
import pytest

from eegjax import data


def collapse_whitespace(report):
    return " ".join(report.split())


def test_clean_recording_has_no_signal_warning(make_raw):
    report = collapse_whitespace(data.inspect(make_raw(), tmax=2))
    for fact in ("3: C3, Cz, C4", "100 Hz", "Unit: uV", "20.0 s", "left (2), right (2)"):
        assert fact in report
    assert report.count(" - ") == 1
    assert "Classes with under 5 trials" in report


@pytest.mark.parametrize(
    ("change", "options", "warning"),
    [
        (lambda x: x * [[1], [0], [1]], {}, "Flat channels: Cz."),
        (lambda x: np.minimum(x, [[1], [1], [5e-6]]), {}, "of the time): C4."),
        (lambda x: x * 1e6, {}, "implausible for EEG: typically above"),
        (lambda x: x, {"unit": "uV"}, "implausible for EEG: typically below"),
        (lambda x: x, {"tmax": 5}, "3 trial(s) overlap"),
        (lambda x: x, {"tmin": -3, "tmax": 1}, "1 trial(s) run off"),
        (lambda x: np.tile(x[:, :400], 5), {}, "3 trial(s) are duplicates"),
        (lambda x: np.where(np.arange(2000) == 250, np.nan, x), {}, "1 trial(s) hold NaN"),
        (lambda x: x, {"events": "left,rihgt"}, "no event rihgt"),
    ],
)
def test_signal_and_event_problems_are_reported(make_raw, change, options, warning):
    raw = make_raw().apply_function(change, channel_wise=False, verbose="error")
    assert warning in collapse_whitespace(data.inspect(raw, **options))


def test_suggested_command_reads_directory(tmp_path, make_raw):
    directory = tmp_path / "it's $(mine) [1]"
    directory.mkdir()
    make_raw(duration=0).save(directory / "s1_raw.fif", verbose="error")
    make_raw(("C3", "C4"), sfreq=200, duration=0).save(directory / "s2_raw.fif", verbose="error")
    program, config, *flags, workdir = shlex.split(
        data.inspect(directory, events={"left": "a,b", "right": "c"}).splitlines()[-1]
    )
    assert (program, config, workdir) == ("eegjax", "--config=custom", "--workdir=runs/study")
    trials = data.read(**dict(flag.removeprefix("--config.data.").split("=", 1) for flag in flags))
    assert (trials.x.shape, trials.class_names) == ((8, 2, 400), ("a,b", "c"))


def test_missing_events_suggest_events_file(tmp_path, make_raw):
    make_raw().set_annotations(None).save(tmp_path / "a_raw.fif", verbose="error")
    report = collapse_whitespace(data.inspect(tmp_path / "a_raw.fif"))
    assert "Events: none" in report
    assert "events_file" in report


def test_control_characters_in_names_are_not_printed(make_raw):
    assert "\x1b" not in data.inspect(make_raw().set_annotations(mne.Annotations([1], 1, ["\x1b[2Jgone"])))
