import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import butter, sosfiltfilt

import eegjax
from eegjax import InputError, LiveDecoder
from eegjax.live.calibration import LiveCalibration

READ_OPTIONS = {"tmin": 0.25, "tmax": 2.0, "fmin": 2.0, "fmax": 14.0, "resample": 32.0}


def to_tuples(decisions):
    return [(d.label, d.cue, d.sample, d.probabilities.tolist()) for d in decisions]


@pytest.fixture(scope="module")
def session_data(simulate_recording):
    return simulate_recording(["left", "right", "right", "left"] * 2, seed=1)


@pytest.fixture(scope="module")
def filtered_decoder(simulate_recording, make_raw):
    raw = make_raw(*simulate_recording(["left", "right"] * 12))
    return LiveDecoder(eegjax.EEGClassifier("tangent_space")).fit(raw, reading=READ_OPTIONS)


def test_session_probabilities_match_predict_proba(clf, session_data, push_signal, cut_trials):
    signal, cues, labels = session_data
    decisions = push_signal(LiveDecoder(clf), signal, cues)
    assert [(d.label, d.cue, d.sample) for d in decisions] == list(zip(labels, cues, cues + 128, strict=True))
    np.testing.assert_allclose(
        [d.probabilities for d in decisions], clf.predict_proba(cut_trials(signal, cues)), atol=1e-5
    )


@settings(max_examples=8)
@given(size=st.integers(1, 2000), lag=st.integers(-300, 600))
def test_decisions_are_independent_of_chunk_size_and_cue_lag(filtered_decoder, session_data, push_signal, size, lag):
    signal, cues, _ = session_data
    assert to_tuples(push_signal(filtered_decoder, signal, cues, size, lag)) == to_tuples(
        push_signal(filtered_decoder, signal, cues)
    )


def test_decisions_are_causal(filtered_decoder, session_data, push_signal):
    signal, cues, _ = session_data
    decisions, changed = push_signal(filtered_decoder, signal, cues, 5000), signal.copy()
    changed[:, decisions[3].sample :] *= -9
    assert to_tuples(push_signal(filtered_decoder, changed, cues, 5000))[:4] == to_tuples(decisions)[:4]
    changed[0, decisions[3].sample - 1] += 1
    assert to_tuples(push_signal(filtered_decoder, changed, cues, 5000))[3] != to_tuples(decisions)[3]


def test_calibration_windows_match_session_windows(filtered_decoder, session_data, push_signal, make_raw):
    signal, cues, labels = session_data
    trials = LiveCalibration.from_recording(make_raw(*session_data), READ_OPTIONS).trials
    decisions = push_signal(filtered_decoder, signal, cues)
    assert [d.label for d in decisions] == labels.tolist()
    np.testing.assert_allclose([d.probabilities for d in decisions], filtered_decoder.predict_proba(trials), atol=1e-4)


def test_stream_filter_matches_scipy_with_reflection_padding(session_data, make_raw):
    signal, cues, _ = session_data
    x = LiveCalibration.from_recording(make_raw(*session_data), {"tmin": 0, "tmax": 2, "fmin": 2, "fmax": 14}).trials.x
    past = signal[:, : cues[4] + 128].astype(float)
    expected = sosfiltfilt(butter(4, [2, 14], "band", fs=64, output="sos"), past, padtype="even", padlen=400)
    np.testing.assert_allclose(x[4], expected[:, -128:], atol=0.02)


def test_session_continues_after_rejecting_invalid_input(clf, session_data):
    signal, cues, labels = session_data
    session = LiveDecoder(clf).start()
    for chunk in (signal.T, signal[0], [[1], [1, 2]], "text", signal[None]):
        with pytest.raises(InputError, match="4 channels, samples"):
            session.push(chunk, [(cues[0], None)])
    for invalid_cues in ([5], [(1.5, None)], [(np.nan, None)], 7):
        with pytest.raises(InputError, match="cue"):
            session.push(signal, invalid_cues)
    assert session.push(signal) == []
    with pytest.warns(UserWarning, match="too old"):
        decisions = session.push(signal[:, :0], [(cues[0], None), (cues[-1], None)])
    assert [(d.label, d.cue) for d in decisions] == [(labels[-1], cues[-1])]
    assert (session.counts["late cues"], session.counts["refused cues"]) == (1, 1)


@pytest.mark.parametrize("fixture_name", ["clf", "filtered_decoder"])
def test_quality_reports_lost_samples_and_flat_channels(fixture_name, request, session_data):
    signal, cues, labels = session_data[0].copy(), *session_data[1:]
    signal[:, cues[0] + 40 : cues[0] + 46] = np.nan
    signal[3, cues[1] : cues[1] + 128] = np.inf
    signal[:, cues[2] + 20 : cues[2] + 128] = np.nan
    signal[1, cues[4] : cues[4] + 128] = 0
    session = LiveDecoder(request.getfixturevalue(fixture_name)).start()
    decisions = session.push(signal, [(cue, None) for cue in cues])
    assert [d.quality.usable[0] for d in decisions] == [True, True, False, *[True] * 5]
    assert "lost samples" in decisions[0].quality.reasons[0]
    assert (decisions[1].quality.faults[0]["Pz"], decisions[4].quality.faults[0]["Cz"]) == ("missing", "flat")
    assert all(d.label == label for d, label in zip(decisions, labels, strict=True) if d.quality.usable[0])
    assert session.counts["lost samples"] == 6 + 128 + 108


def test_volts_are_converted_with_single_warning(clf, session_data, push_signal):
    signal, cues, labels = session_data
    with pytest.warns(UserWarning, match="volts to microvolts") as caught:
        assert [d.label for d in push_signal(LiveDecoder(clf), signal * 1e-6, cues)] == labels.tolist()
    assert len(caught) == 1


def test_session_memory_is_bounded(clf, session_data):
    signal, cues, _ = session_data
    session, sizes = LiveDecoder(clf).start(), []
    tracemalloc.start()
    for repetition in range(12):
        session.push(signal, [(cue + repetition * signal.shape[1], None) for cue in cues])
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[3] < signal.nbytes


def test_loaded_decoder_reproduces_decisions_without_jax(filtered_decoder, session_data, push_signal, tmp_path):
    signal, cues, labels = session_data
    filtered_decoder.save(tmp_path / "live")
    assert to_tuples(push_signal(eegjax.load(tmp_path / "live"), signal, cues)) == to_tuples(
        push_signal(filtered_decoder, signal, cues)
    )
    np.save(tmp_path / "signal.npy", signal)
    script = (
        "import sys, numpy, eegjax; live = eegjax.load('live'); assert isinstance(live, eegjax.LiveDecoder);"
        f"print(live.start().push(numpy.load('signal.npy'), [({cues[1]}, None)])[0].label, 'jax' in sys.modules)"
    )
    script = f"import os; os.chdir({str(tmp_path)!r}); {script}"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert result.stdout.split() == [labels[1], "False"]
