import numpy as np
import pytest

import eegjax
from eegjax import LiveDecoder


def decode_trials(clf, x, adapt=True):
    session = LiveDecoder(clf, adapt=adapt).start()
    decisions = session.push(np.concatenate(x, axis=1), [(row * x.shape[2], None) for row in range(len(x))])
    return session.adaptation, np.array([decision.label for decision in decisions])


def test_adaptation_recovers_channel_gains(clf, simulate_recording, cut_trials):
    signal, cues, _ = simulate_recording(["left", "right"] * 12, seed=1)
    gains = np.array([2.0, 1.0, 0.5, 1.4])
    np.testing.assert_allclose(
        decode_trials(clf, cut_trials(signal, cues) * gains[:, None])[0].gains * gains, 1, atol=0.15
    )


def test_single_class_run_does_not_trigger_adaptation(clf, simulate_recording, cut_trials):
    signal, cues, labels = simulate_recording(["left"] * 20 + ["right"] * 4, seed=1)
    adaptation, predicted = decode_trials(clf, cut_trials(signal, cues))
    assert adaptation.gains.tolist() == [1.0] * 4 and adaptation.mixing is None
    assert predicted.tolist() == labels.tolist()


def test_adaptation_inverts_channel_crosstalk(clf, simulate_recording, cut_trials):
    signal, cues, labels = simulate_recording(["left", "right"] * 26, seed=1)
    crosstalk = (np.eye(4) + 0.25 * (1 - np.eye(4))).astype(np.float32)
    adaptation, predicted = decode_trials(clf, crosstalk @ cut_trials(signal, cues))
    np.testing.assert_allclose((adaptation.mixing * adaptation.gains) @ crosstalk, np.eye(4), atol=0.15)
    assert predicted[12:].tolist() == labels[12:].tolist()


def test_adaptation_recovers_constant_latency_on_real_ssvep(real_data):
    trials = eegjax.read(real_data / "ssvep_jfpm", subjects="07", tmin=0.0, tmax=0.8)
    is_first = np.isin(trials.session, np.unique(trials.session)[:2])
    x, y = trials.x[~is_first], trials.labels[~is_first]
    clf = eegjax.EEGClassifier("locked_response", sfreq=256.0).fit(trials.x[is_first, :, 6:], trials.labels[is_first])
    adaptation, predicted = decode_trials(clf, x[..., :-6])
    assert adaptation.delay == pytest.approx(6 / 256, abs=0.004)
    assert np.mean(predicted[12:] == y[12:]) > 0.9
    assert decode_trials(clf, x[..., 6:])[0].delay == 0
