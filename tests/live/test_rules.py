import numpy as np
import pytest

import eegjax
from eegjax import InputError, LiveDecoder
from eegjax.data import from_arrays
from eegjax.live.fitting import _estimate_threshold

GROUPS = {1: "AB", 2: "CD", 3: "AC", 4: "BD"}


def save_and_load(live, directory):
    live.save(directory / "model")
    return eegjax.load(directory / "model")


def test_dynamic_stopping_decides_early_at_target_accuracy(
    simulate_recording, cut_trials, make_classifier, push_signal, tmp_path
):
    signal, cues, labels = simulate_recording(["left", "right"] * 16, seconds=1.0, amplitude=1.5)
    live = save_and_load(LiveDecoder(make_classifier(), stop=0.9).fit(cut_trials(signal, cues, 64), labels), tmp_path)
    signal, cues, labels = simulate_recording(["left", "right"] * 30, seed=1, seconds=1.0, amplitude=1.5)
    decisions = push_signal(live, signal, cues)
    lengths = np.array([d.sample - d.cue for d in decisions])
    assert np.mean([d.label for d in decisions] == labels) >= 0.9
    assert lengths.mean() < 48 and lengths.max() <= 64 and len(set(lengths)) > 2
    assert all(d.probabilities.max() >= 0.9 for d, length in zip(decisions, lengths, strict=True) if length < 64)


def test_dynamic_stopping_uses_full_window_on_noise(make_classifier, push_signal):
    rng = np.random.default_rng(0)
    live = LiveDecoder(make_classifier(), stop=0.9).fit(rng.normal(size=(40, 4, 32)), np.arange(40) % 2)
    decisions = push_signal(live, rng.normal(size=(4, 32 * 30)), np.arange(30) * 32)
    assert np.mean([d.sample - d.cue == 32 for d in decisions]) > 0.9


@pytest.fixture(scope="module")
def self_paced(simulate_recording, cut_trials, make_classifier, tmp_path_factory):
    signal, cues, labels = simulate_recording(["left", "rest", "right"] * 8, seconds=3.0)
    live = LiveDecoder(make_classifier(), idle="rest", false_per_minute=1.0).fit(cut_trials(signal, cues, 192), labels)
    return save_and_load(live, tmp_path_factory.mktemp("self_paced"))


def test_self_paced_rule_emits_each_command_once_with_few_false_positives(self_paced, simulate_recording, push_signal):
    signal, cues, labels = simulate_recording(["left", "right", "right", "left"], seed=1, seconds=3.0, pause=3.0)
    decisions = push_signal(self_paced, signal)
    assert [d.label for d in decisions] == labels.tolist()
    assert all(cue < d.sample <= cue + 192 and d.cue is None for d, cue in zip(decisions, cues, strict=True))
    assert [d.sample for d in push_signal(self_paced, signal, size=7)] == [d.sample for d in decisions]
    assert len(push_signal(self_paced, simulate_recording(["rest"] * 20, seed=2)[0])) <= 2
    assert "held-out rest" in self_paced.summary_


def test_unusable_signal_emits_no_command(self_paced, simulate_recording, push_signal):
    signal = simulate_recording(["left"] * 3, seed=1, seconds=3.0)[0]
    signal[1:] = 0
    assert push_signal(self_paced, signal) == []


def test_threshold_matches_requested_crossing_rate():
    noise = np.convolve(np.random.default_rng(0).normal(size=600_000), np.hanning(16), "valid")
    level = _estimate_threshold(noise[:30_000].reshape(-1, 20), 0.2, 0.5)
    crossings = np.sum((noise[:-1] < level) & (noise[1:] >= level))
    assert crossings / (len(noise) * 0.2 / 60) == pytest.approx(0.5, rel=0.25)


def simulate_flashes(word, seed, amplitude=1.0):
    rng, cues, labels = np.random.default_rng(seed), [], []
    signal = rng.normal(size=(4, 32 * 32 * len(word)))
    for letter_index, letter in enumerate(word):
        cues.append((1024 * letter_index, "next"))
        for flash_index, code in enumerate(np.concatenate([rng.permutation(4) + 1 for _ in range(8)])):
            cues.append((start := 1024 * letter_index + 32 * flash_index, code))
            labels.append(int(letter in GROUPS[code]))
            signal[:2, start : start + 32] += amplitude * labels[-1] * np.hanning(32)
    return signal, [*cues, (signal.shape[1], "next")], labels


@pytest.fixture(scope="module")
def speller():
    signal, _, labels = simulate_flashes("ADBC", 0)
    clf = eegjax.EEGClassifier("toeplitz_lda", sfreq=64.0)
    return LiveDecoder(clf, groups=GROUPS, target=1, stop=0.99).fit(np.stack(np.split(signal, 128, axis=1)), labels)


def test_speller_accumulates_flashes_and_stops_early(speller, push_signal, tmp_path):
    signal, cues, _ = simulate_flashes("CABBD", 1)
    decisions = push_signal(save_and_load(speller, tmp_path), signal, cues)
    assert [(d.label, d.cue) for d in decisions] == list(zip("CABBD", range(0, 5120, 1024), strict=True))
    assert np.mean([d.sample - d.cue for d in decisions]) < 700


def test_next_cue_decides_open_letter_by_bayes_rule(speller, push_signal):
    signal, cues, _ = simulate_flashes("D", 2, 0.2)
    uncalibrated = LiveDecoder(speller.decoder_, groups=GROUPS)
    (decision,) = push_signal(uncalibrated, signal, cues)
    proba = speller.predict_proba(np.stack(np.split(signal, 32, axis=1)))
    is_highlighted = np.array([[letter in GROUPS[code] for letter in uncalibrated.classes_] for _, code in cues[1:-1]])
    likelihoods = np.where(is_highlighted, proba[:, 1:], proba[:, :1]).prod(axis=0)
    np.testing.assert_allclose(decision.probabilities, likelihoods / likelihoods.sum(), atol=1e-3)
    assert decision.sample == 1024
    with pytest.warns(UserWarning, match="code 9"):
        uncalibrated.start().push(signal, [(0, 9)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stop": 1.5}, "stop must be"),
        ({"false_per_minute": 1}, "needs idle"),
        ({"idle": "rest", "stop": 0.9}, "stop and groups must be None when idle is set; got idle='rest', stop=0.9"),
        ({"idle": "rest"}, "Record a minute"),
        ({"groups": {1: "AB", 2: "ABC"}}, "same flashes"),
        ({"groups": GROUPS, "target": "yes"}, "target must be one of the classes left, right; got 'yes'"),
    ],
)
def test_fit_rejects_invalid_options(options, message, simulate_recording, cut_trials, make_classifier):
    signal, cues, labels = simulate_recording(["left", "right"] * 3)
    with pytest.raises(InputError, match=message):
        LiveDecoder(make_classifier(), **options).fit(cut_trials(signal, cues), labels)


def test_start_rejects_unfitted_rule(clf, make_classifier):
    for live in (LiveDecoder(clf, stop=0.9), LiveDecoder(make_classifier())):
        with pytest.raises(InputError, match="fit"):
            live.start()


def test_one_shot_stopping_is_validated_on_source_subjects(
    simulate_recording, cut_trials, make_classifier, push_signal
):
    subjects = [simulate_recording(["left", "right"] * 10, seed=seed) for seed in range(4)]
    x, y = np.concatenate([cut_trials(signal, cues) for signal, cues, _ in subjects[1:]]), np.tile(subjects[0][2], 3)
    sources = from_arrays(x, y, 64.0, make_classifier().ch_names, subject=np.repeat(list("abc"), 20))
    signal, cues, labels = subjects[0]
    live = LiveDecoder(make_classifier(), stop=0.9).fit(cut_trials(signal, cues[:2]), labels[:2], pretrain=sources)
    assert "54 held-out trials of other subjects" in live.summary_
    decisions = push_signal(live, signal, cues[2:])
    assert np.mean([d.label for d in decisions] == labels[2:]) >= 0.9
    assert np.mean([d.sample - d.cue for d in decisions]) < 100
