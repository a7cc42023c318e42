"""Decoding of hardware trigger channels."""

import edfio
import mne
import numpy as np
import pytest

from eegjax import InputError, data

N_SAMPLES = 1000


def make_trigger(*steps, idle=0):
    """Return a channel with a run per (value, length) in `steps`. None skips to the next multiple of 100 samples."""
    values, position = np.full(N_SAMPLES, float(idle)), 100
    for step in steps:
        if step is None:
            position = (position // 100 + 1) * 100
        else:
            values[position : position + step[1]], position = step[0], position + step[1]
    return values


def read_events(channels, kind="stim", **options):
    """Return the (onset, label) of each trial. The value of the electrode equals its sample index."""
    info = mne.create_info(["Cz", *channels], 100, ["eeg", *[kind] * len(channels)])
    raw = mne.io.RawArray([np.arange(N_SAMPLES) * 1e-6, *channels.values()], info, verbose="error")
    trials = data.read(raw, tmax=0.1, **options)
    assert trials.ch_names == ("Cz",)
    return list(zip(np.rint(trials.x[:, 0, 0]).tolist(), trials.labels.tolist(), strict=True))


PORTS = {
    "a button during a cue": (make_trigger((1, 9), (129, 9), (1, 9), None, (2, 9)), {100: 1, 109: 128, 200: 2}),
    "a button that outlasts a cue": (
        make_trigger((1, 9), (129, 9), (128, 9), None, (2, 9)),
        {100: 1, 109: 128, 200: 2},
    ),
    "cues under a button": (make_trigger((64, 9), (65, 9), (64, 9), (66, 9), (64, 9)), {100: 64, 109: 1, 127: 2}),
    "a button on a low line": (make_trigger((1, 9), (3, 9), (1, 9), None, (1, 9)), {100: 1, 109: 3, 200: 1}),
    "codes that follow each other": (
        make_trigger(*[(1, 9), (3, 9)] * 2, (2, 9)),
        {100: 1, 109: 3, 118: 1, 127: 3, 136: 2},
    ),
    "settling up and down": (make_trigger((1, 1), (3, 9), (2, 1), None, (1, 9)), {101: 3, 200: 1}),
    "settling in two steps": (make_trigger((1, 1), (3, 1), (7, 9)), {102: 7}),
    "settling between codes": (make_trigger((1, 9), (3, 1), (2, 9)), {100: 1, 110: 2}),
    "pulses of one sample": (make_trigger((1, 1), (3, 1), None, (2, 1)), {100: 1, 101: 3, 200: 2}),
    "a byte that idles high": (make_trigger((65281, 5), None, (65282, 5), idle=65280), {100: 1, 200: 2}),
    "long codes under a high byte": (
        make_trigger((65281, 600), (65280, 50), (65282, 200), idle=65280),
        {100: 1, 750: 2},
    ),
    "a button that pulls a line low": (make_trigger((65281, 5), None, (65024, 5), idle=65280), {100: 1, 200: 256}),
    "one line that idles high": (make_trigger((129, 5), None, (130, 5), idle=128), {100: 1, 200: 2}),
    "a nonzero idle code": (make_trigger((1, 5), None, (2, 5), idle=255), {100: 1, 200: 2}),
}


@pytest.mark.parametrize("name", PORTS)
def test_single_port_is_decoded(name, tmp_path):
    values, expected = PORTS[name]
    assert read_events({"STI 014": values}) == [(sample, str(code)) for sample, code in expected.items()]
    table = np.column_stack([np.arange(N_SAMPLES) + 0.5, values])
    np.savetxt(tmp_path / "a.csv", table, "%g", ",", header="Cz,Trigger", comments="")
    trials = data.read(tmp_path / "a.csv", sfreq=100, tmax=0.1)
    assert dict(zip(trials.x[:, 0, 0] - 0.5, map(int, trials.labels), strict=True)) == expected


def test_stored_trigger_values_select_events():
    assert read_events({"T": PORTS["a byte that idles high"][0]}, events="65282=b") == [(200, "b")]
    assert read_events({"T": PORTS["a button during a cue"][0]}, events="129") == [(109, "129")]


def test_multiple_trigger_channels_are_merged():
    first, second = make_trigger((5, 5), None, None, (5, 5)), make_trigger(None, (5, 5), None, (5, 5))
    assert read_events({"A": first, "B": second}) == [(100, "A"), (200, "B"), (300, "A+B")]
    assert read_events({"A": first, "B": second}, labels="b") == [(200, "5"), (300, "5")]
    assert read_events({"A": first, "B": second, "STI101": make_trigger((7, 5))}) == [(100, "7")]
    assert read_events({"A": first, "copy": first}) == [(100, "5"), (300, "5")]
    cues, keys = make_trigger((1, 5), None, (2, 5)), make_trigger((0, 50), (1, 5))
    assert read_events({"cue": cues, "key": keys}) == [(100, "cue:1"), (150, "key:1"), (200, "cue:2")]
    assert read_events({"cue": cues, "key": keys}, events="1,2") == [(100, "1"), (200, "2")]


def test_labels_option_selects_trigger_channel(noise):
    pulses = make_trigger((3e-3, 5), None, (3e-3, 5)) + noise(N_SAMPLES) * 1e-6
    assert read_events({"diode": pulses}, "eeg", labels="diode") == [(100, "1"), (200, "1")]
    assert read_events({"Marker": make_trigger((2e-6, 5))}, "eeg") == [(100, "2")]
    with pytest.raises(InputError, match="got a continuous signal"):
        read_events({"C3": noise(N_SAMPLES) * 1e-6}, "eeg", labels="C3")
    with pytest.raises(InputError, match=r"labels='nope' matches no channel. Allowed: Cz, T"):
        read_events({"T": pulses}, labels="nope")


@pytest.mark.parametrize(("name", "unit", "step"), [("MARKER", "uV", 1), ("Trigger", "mV", 1), ("Event", "", 5)])
def test_edf_marker_channel_is_decoded_for_any_unit_and_rate(tmp_path, noise, name, unit, step):
    codes = make_trigger((1, 10), None, (1000, 10))[::step]
    marker = edfio.EdfSignal(codes, 100 / step, label=name, physical_dimension=unit, physical_range=(-1100, 1100))
    electrode = edfio.EdfSignal(np.arange(1000.0), 100, label="Cz", physical_dimension="uV")
    edfio.Edf([electrode, marker]).write(tmp_path / "a.edf")
    trials = data.read(tmp_path / "a.edf", tmax=0.1)
    assert (trials.labels.tolist(), trials.x[:, :, 0].round().tolist()) == (["1", "1000"], [[100], [200]])
