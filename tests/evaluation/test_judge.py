import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from eegjax.core.errors import InputError
from eegjax.core.serialization import load_state, save_state
from eegjax.evaluation.fidelity import compute_distances, compute_effective_rank
from eegjax.evaluation.judge import Judgement, judge

SFREQ = 64.0
MIXING = np.eye(4) + 0.3


def simulate_trials(seed, count=40):
    """Return red noise with a 10 Hz rhythm on the first or the last channel, depending on the class."""
    rng = np.random.default_rng(seed)
    y = np.arange(count) % 2
    x = signal.lfilter([1], [1, -0.8], rng.normal(size=(count, 4, 128)))
    x[np.arange(count), 3 * y] += 2 * np.sin(2 * np.pi * (10 * np.arange(128) / SFREQ + rng.random((count, 1))))
    return MIXING @ x, y


(TRAIN, Y), HELD_OUT, (INDEPENDENT, _) = simulate_trials(0), simulate_trials(1, 60), simulate_trials(2)
NOISE = np.random.default_rng(3).normal(size=TRAIN.shape) * TRAIN.std()
SHIFTED = np.array([np.roll(trial, 3 * index + 5, axis=-1) for index, trial in enumerate(TRAIN)])


def run_judge(x, y=Y, train=TRAIN, held_out=HELD_OUT, **options):
    return judge(train, Y, x, y, *held_out, **{"sfreq": SFREQ, "paradigm": "imagery"} | options)


def test_independent_samples_pass_all_checks():
    result = run_judge(INDEPENDENT)
    assert result.warnings == []
    assert result.real_score > 0.9 and result.margin_share > 0.85 and result.baseline_score > 0.85
    assert result.advantages.sum() == pytest.approx(result.synthetic_score - result.baseline_score)
    assert result.synthetic_auc == pytest.approx(0.5, abs=0.2)
    assert result.diversity == pytest.approx(1, abs=0.15)
    assert np.median(result.synthetic_distances) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("x", "finding"),
    [
        pytest.param(INDEPENDENT[Y] + 0.1 * NOISE, "Collapse across trials", id="one trial per class"),
        pytest.param(
            INDEPENDENT[np.arange(40) % 8] + 0.1 * NOISE, "Collapse across trials", id="four trials per class"
        ),
        pytest.param(
            INDEPENDENT[:, :1] * np.arange(1, 5)[:, None] / 2 + 0.03 * NOISE, "Collapse across channels", id="channels"
        ),
        pytest.param(TRAIN, "Copying", id="exact copies"),
        pytest.param(TRAIN[np.arange(40) % 12] + 0.3 * NOISE, "Copying", id="noisy copies of a few"),
        pytest.param(-1.3 * SHIFTED + 0.1 * NOISE, "Copying", id="shifted copies"),
        pytest.param(np.concatenate([TRAIN[:10], INDEPENDENT[10:]]), "Copying", id="a quarter copied"),
        pytest.param(INDEPENDENT * 1e-6, "Wrong spectrum", id="another unit"),
    ],
)
def test_each_failure_mode_triggers_only_its_finding(x, finding):
    result = run_judge(x)
    assert set(result.findings) - {"No class information"} == {finding}
    assert result.warnings[0].startswith(finding)


def test_swapped_labels_report_no_class_information():
    assert list(run_judge(INDEPENDENT, 1 - Y).findings) == ["No class information"]


def test_white_noise_has_high_separability_auc():
    assert run_judge(NOISE).synthetic_auc > 0.95


def test_constant_output_is_reported_as_collapse():
    result = run_judge(np.zeros_like(TRAIN))
    assert result.collapsed and result.channel_collapsed and not result.copying


def test_shared_line_noise_does_not_affect_copy_detection():
    line_noise = 30 * np.sin(2 * np.pi * 25 * np.arange(128) / SFREQ)
    noisy_sets = {"train": TRAIN + line_noise, "held_out": (HELD_OUT[0] + line_noise, HELD_OUT[1])}
    assert run_judge(INDEPENDENT + line_noise, **noisy_sets).warnings == []
    assert run_judge(TRAIN + line_noise + 0.1 * NOISE, **noisy_sets).copying


def test_copies_are_detected_under_added_drift():
    drifts = 30 * np.random.default_rng(4).normal(size=(3, 40, 4, 1)) * np.linspace(-1, 1, 128)
    assert run_judge(TRAIN + drifts[0], train=TRAIN + drifts[1], held_out=(INDEPENDENT + drifts[2], Y)).copying


def test_copies_are_detected_when_held_out_equals_train():
    assert run_judge(SHIFTED, held_out=(TRAIN, Y)).copying


def test_wavelet_images_are_evaluated_per_channel():
    def to_images(x):
        power = np.abs(signal.stft(x, nperseg=16, noverlap=14)[2][:, :, 1:6])
        return power.reshape(len(x), 20, -1)

    options = {
        "train": to_images(TRAIN),
        "held_out": (to_images(HELD_OUT[0]), HELD_OUT[1]),
        "sfreq": 32.0,
        "n_freqs": 5,
    }
    assert run_judge(to_images(INDEPENDENT), **options, paradigm=None).warnings == []
    assert run_judge(to_images(INDEPENDENT[:, [0, 0, 0, 0]]), **options).channel_collapsed
    assert run_judge(to_images(TRAIN), **options).copying


def test_later_real_session_triggers_no_warning(real_data):
    from eegjax.data import read

    trials = read(real_data / "ssvep_exo" / "subject03", tmin=0.0, tmax=5.0)
    first, last = (trials.select(trials.session == session) for session in sorted(set(trials.session)))
    options = {"sfreq": trials.sfreq, "frequencies": [13, 17, 21]}
    assert judge(first.x, first.y, last.x[::2], last.y[::2], last.x[1::2], last.y[1::2], **options).warnings == []
    assert list(judge(first.x, first.y, np.roll(first.x, 200, -1), first.y, last.x, last.y, **options).findings) == [
        "Copying"
    ]


def test_shared_slow_artifact_is_not_reported_as_copying(real_data):
    from eegjax.data import read
    from eegjax.generative import fit_generator

    trials = read(real_data / "ssvep_exo" / "subject01", tmin=0.0, tmax=5.0)
    first, last = (trials.select(trials.session == session) for session in sorted(set(trials.session)))
    x, y = fit_generator("cross_spectrum", first.x, first.y, sfreq=trials.sfreq, n_classes=4).sample(25)
    assert not judge(first.x, first.y, x, y, last.x, last.y, sfreq=trials.sfreq, frequencies=[13, 17, 21]).copying


def test_single_class_result_with_string_label_round_trips(tmp_path):
    labels = np.array(["rest"] * 40)
    result = judge(TRAIN, labels, SHIFTED, labels, INDEPENDENT, labels, sfreq=SFREQ)
    save_state(tmp_path / "saved", result.to_state(), "judgement")
    loaded = Judgement.from_state(load_state(tmp_path / "saved", "judgement"))
    assert loaded.copying and loaded.warnings == result.warnings and math.isnan(loaded.synthetic_score)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": INDEPENDENT[:, :3]}, "synthetic_x has trials of shape"),
        ({"x": INDEPENDENT[0]}, "synthetic_x must be"),
        ({"x": INDEPENDENT * np.inf}, "NaN or infinite"),
        ({"x": INDEPENDENT, "y": Y + 1}, r"synthetic_y has the labels \[2\]"),
        ({"x": INDEPENDENT, "y": 0 * Y}, "has 0 of class 1"),
        ({"x": INDEPENDENT, "sfreq": 0}, "sfreq"),
        ({"x": INDEPENDENT, "n_freqs": 3}, "n_freqs"),
    ],
)
def test_invalid_input_raises_input_error(options, message):
    with pytest.raises(InputError, match=message):
        run_judge(**options)


@given(st.integers(8, 40), st.integers(1, 3), st.integers(0, 100))
def test_distances_match_exhaustive_lag_search(n_times, n_channels, seed):
    first, second = np.random.default_rng(seed).choice([-2.0, -1.0, 1.0, 2.0], size=(2, n_channels, n_times))

    def compute_cosine(a, b, lag):
        a, b = a[:, lag:].ravel(), b[:, : n_times - lag].ravel()
        return abs(a @ b) / np.linalg.norm(a) / np.linalg.norm(b)

    best = max(
        max(compute_cosine(first, second, lag), compute_cosine(second, first, lag)) for lag in range(n_times // 2 + 1)
    )
    assert compute_distances(first[None], second[None])[0, 0] ** 2 == pytest.approx(1 - best, abs=1e-5)


def test_effective_rank_counts_independent_signals():
    sources = np.random.default_rng(0).normal(size=(3, 3, 5000))
    assert compute_effective_rank(sources[:, [0, 0, 1, 1, 2, 2]]) == pytest.approx(3, abs=0.01)
