"""Gap detection: delayed samples are never gaps, and lost samples always are."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from eegjax import data
from eegjax.data.readers.clock import estimate_step_and_gaps

N_SAMPLES, PACKET_SIZE = 7200, 12
INDEX = np.arange(N_SAMPLES)
JITTERS = {
    "none": lambda rng, size: 0,
    "each sample": lambda rng, size: rng.normal(0, size / 3, N_SAMPLES),
    "each packet": lambda rng, size: rng.exponential(size / 3, N_SAMPLES // PACKET_SIZE).repeat(PACKET_SIZE),
    "one timestamp per packet": lambda rng, size: (
        rng.uniform(0, size, N_SAMPLES // PACKET_SIZE).repeat(PACKET_SIZE) - INDEX % PACKET_SIZE
    ),
    "sawtooth": lambda rng, size: size * (1 - INDEX % 96 / 96),
    "packets in a queue": lambda rng, size: (
        np.maximum.accumulate(INDEX[::PACKET_SIZE] + rng.exponential(size / 3, N_SAMPLES // PACKET_SIZE)).repeat(
            PACKET_SIZE
        )
        - INDEX
    ),
    "delayed first packet": lambda rng, size: 10 * size * (INDEX < PACKET_SIZE),
    "a stall": lambda rng, size: np.where(INDEX >= 600, np.maximum(600 + 60 * size - INDEX, 0), 0),
}
RECORDING_STRATEGIES = {
    "jitter": st.sampled_from(list(JITTERS)),
    "size": st.floats(0.5, 4),
    "rate": st.sampled_from([128, 200, 256, 500]),
    "drift": st.floats(-2e-4, 2e-4),
    "seed": st.integers(0, 1000),
}


def make_timestamps(jitter, size, rate, drift, seed):
    return np.round(1.6e9 + (INDEX + JITTERS[jitter](np.random.default_rng(seed), size)) / rate * (1 + drift), 3)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(**RECORDING_STRATEGIES)
@example("sawtooth", 0.5, 200, -1e-4, 0)
@example("delayed first packet", 1.24, 128, 0.0, 0)
def test_jitter_produces_no_gap(jitter, size, rate, drift, seed):
    step, gaps = estimate_step_and_gaps(make_timestamps(jitter, size, rate, drift, seed))
    assert gaps.tolist() == []
    assert step * rate == pytest.approx(1, abs=1e-3)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(**RECORDING_STRATEGIES, packet=st.integers(100, 450), n_packets=st.sampled_from([1, 2, 5, 100]))
@example("sawtooth", 4.0, 128, 0.0, 0, 100, 1)
def test_packet_loss_produces_gap(jitter, size, rate, drift, seed, packet, n_packets):
    lost = np.s_[packet * PACKET_SIZE : (packet + n_packets) * PACKET_SIZE]
    step, gaps = estimate_step_and_gaps(np.delete(make_timestamps(jitter, size, rate, drift, seed), lost))
    assert lost.start in gaps
    assert np.abs(gaps - lost.start).max() < 96
    assert step * rate == pytest.approx(1, abs=1e-3)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    rate=RECORDING_STRATEGIES["rate"],
    drift=RECORDING_STRATEGIES["drift"],
    lost=st.sets(st.integers(1, N_SAMPLES // 5 - 2), max_size=60),
)
def test_single_sample_losses_are_detected_without_jitter(rate, drift, lost):
    lost = 5 * np.array(sorted(lost), int)
    _, gaps = estimate_step_and_gaps(np.delete(make_timestamps("none", 0, rate, drift, 0), lost))
    assert gaps.tolist() == (lost - np.arange(len(lost))).tolist()


def test_millisecond_rounding_of_slow_clock_produces_no_gap():
    seconds = np.delete(np.round(np.arange(60_000) * 1.0001e-3, 3), np.s_[22_000:22_005])
    assert estimate_step_and_gaps(seconds)[1].tolist() == [22_000]


def test_clock_reset_is_gap_but_outlier_timestamp_is_not():
    seconds = INDEX / 250
    seconds[[1000, 2000]] = 0, 99
    seconds[5000:] -= 7
    assert estimate_step_and_gaps(seconds)[1].tolist() == [5000]


def test_event_alignment_is_robust_to_stall(tmp_path):
    table = np.column_stack([make_timestamps("a stall", 2, 256, 0, 0), np.sin(INDEX), INDEX + 0.5])
    np.savetxt(tmp_path / "a.csv", table, "%.3f", ",", header="time,C3,C4", comments="")
    (tmp_path / "a_events.csv").write_text("onset,label\n1600000002.5,a\n1600000010,b\n")
    trials = data.read(tmp_path / "a.csv", tmax=1)
    assert (trials.x[:, 1, 0].tolist(), trials.notes) == ([640.5, 2560.5], ())
