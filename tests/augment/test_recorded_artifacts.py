import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import detrend

from eegjax import augment
from eegjax.core.errors import InputError

KEY = jax.random.key(0)
ZEROS = np.zeros((8, 3, 100), np.float32)
NOISE = np.random.default_rng(0).normal(size=(3, 300))


def compute_added_artifacts(recording, ch_names=("C3", "Cz", "C4"), **options):
    spec = {"name": "recorded_artefacts", "recording": recording, "probability": 1, "spread": 1, **options}
    policy = augment.build(spec, sfreq=100, shape=(len(ch_names), 100), ch_names=ch_names)
    return np.asarray(policy(KEY, np.zeros((64, len(ch_names), 100)), np.ones((64, 1)))[0])


def test_adds_detrended_window_of_recording():
    windows = detrend(np.lib.stride_tricks.sliding_window_view(NOISE, 100, axis=-1)).swapaxes(0, 1)
    windows *= 5 / windows.std(axis=-1).max(axis=1)[:, None, None]
    distances = np.abs(compute_added_artifacts(1e-6 * (NOISE + 50))[:, None] - windows).max(axis=(2, 3))
    assert distances.min(axis=1).max() < 1e-3
    assert len(set(distances.argmin(axis=1))) > 40


def test_recording_file_is_resampled_matched_by_name_and_reloaded(tmp_path):
    for frequency in (7, 12):
        wave = np.sin(2 * np.pi * frequency * np.arange(2500) / 250)
        np.savez(tmp_path / "recording.npz", x=wave * [[1], [0], [0]], sfreq=250, ch_names=["C4", "Cz", "C3"])
        artifacts = compute_added_artifacts(str(tmp_path / "recording.npz"))
        assert not artifacts[:, :2].any()
        assert set(np.abs(np.fft.rfft(artifacts[:, 2])).argmax(axis=-1)) == {frequency}


def test_short_segment_gets_random_onset_and_flat_segment_adds_zero():
    artifacts = compute_added_artifacts(np.stack([NOISE[:, :20], np.ones((3, 20))]))
    assert set(np.count_nonzero(artifacts[:, 0], axis=-1)) == {0, 20}
    assert len(set((artifacts[:, 0] != 0).argmax(axis=-1))) > 10


def test_real_blinks_map_to_frontal_channels_of_other_montage(real_data):
    with np.load(real_data / "artefacts" / "facial.npz") as file:
        blinks, names = file["x"][file["y"] == "hardblink"], file["ch_names"]
    channel_sds = compute_added_artifacts(
        blinks, ("Fp1", "Fp2", "P3", "Oz"), recording_sfreq=256, recording_channels=names
    ).std(axis=(0, 2))
    assert channel_sds[:2].min() > 2 * channel_sds[2:].max()
    unnamed = compute_added_artifacts(real_data / "artefacts" / "blinks_and_clenches.npz", tuple("abcdefgh"))
    assert_allclose(unnamed.std(axis=-1).max(axis=1), 5, rtol=1e-3)


@pytest.mark.parametrize(
    ("invalid_call", "message"),
    [
        (lambda: compute_added_artifacts("missing.edf"), "does not exist"),
        (lambda: compute_added_artifacts(NOISE[:2]), "2 channels to the trials' 3"),
        (lambda: compute_added_artifacts(NOISE * np.nan), "finite"),
        (lambda: compute_added_artifacts(NOISE * 0), "flat"),
        (lambda: compute_added_artifacts(NOISE[0]), "got shape"),
        (lambda: compute_added_artifacts(NOISE, recording_channels=["Fz"]), "3 names"),
        (lambda: augment.build("recorded_artefacts", sfreq=100, shape=(3, 100)), "needs the option 'recording'"),
        (lambda: augment.recorded_artefacts(KEY, ZEROS, sfreq=100, recording=NOISE), "load_artefacts"),
    ],
)
def test_invalid_recording_raises_input_error(invalid_call, message):
    with pytest.raises(InputError, match=message):
        invalid_call()
