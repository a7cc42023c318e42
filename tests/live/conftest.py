import mne
import numpy as np
import pytest

import eegjax

SFREQ, CH_NAMES = 64.0, ["C3", "Cz", "C4", "Pz"]


@pytest.fixture(scope="session")
def simulate_recording():
    """Return a factory of (signal with a DC offset, cues, labels). "left" is 10 Hz on C3, "right" on C4."""

    def simulate_signal(labels, seed=0, seconds=2.0, pause=1.0, amplitude=3.0):
        rng, length = np.random.default_rng(seed), round(seconds * SFREQ)
        cues = round(SFREQ) + np.arange(len(labels)) * round((seconds + pause) * SFREQ)
        signal = rng.normal(size=(4, cues[-1] + length + round(SFREQ))) + 0.7 * rng.normal(size=cues[-1] + length + 64)
        for cue, label in zip(cues, labels, strict=True):
            if label != "rest":
                wave = amplitude * np.sin(2 * np.pi * (10 * np.arange(length) / SFREQ + rng.random()))
                signal[2 * (label == "right"), cue : cue + length] += wave
        return (signal + 50).astype(np.float32), cues, np.array(labels)

    return simulate_signal


@pytest.fixture(scope="session")
def make_raw():
    def create_raw(signal, cues, labels):
        raw = mne.io.RawArray(signal * 1e-6, mne.create_info(CH_NAMES, SFREQ, "eeg"), verbose="error")
        return raw.set_annotations(mne.Annotations(cues / SFREQ, 0.0, labels))

    return create_raw


@pytest.fixture(scope="session")
def cut_trials():
    return lambda signal, cues, length=128: np.stack([signal[:, cue : cue + length] for cue in cues])


@pytest.fixture(scope="session")
def make_classifier():
    return lambda **options: eegjax.EEGClassifier("tangent_space", sfreq=SFREQ, ch_names=CH_NAMES, **options)


@pytest.fixture(scope="session")
def clf(simulate_recording, cut_trials, make_classifier):
    signal, cues, labels = simulate_recording(["left", "right"] * 12)
    return make_classifier().fit(cut_trials(signal, cues), labels)


@pytest.fixture(scope="session")
def push_signal():
    """Return a function that pushes a signal in chunks, delays each cue by `lag`, and asserts no decision is late."""

    def push_chunks(live, signal, cues=(), size=50, lag=0):
        session, decisions = live.start(), []
        cues = [cue if isinstance(cue, tuple) else (cue, None) for cue in cues]
        for first in range(0, signal.shape[1], size):
            due = [cue for cue in cues if first <= min(max(cue[0] + lag, 0), signal.shape[1] - 1) < first + size]
            new_decisions = session.push(signal[:, first : first + size], due)
            assert lag > 0 or all(first <= decision.sample <= first + size for decision in new_decisions)
            decisions += new_decisions
        return decisions

    return push_chunks
