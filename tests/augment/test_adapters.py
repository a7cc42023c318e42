import pickle
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone

from eegjax.augment.adapters import Collate, Resampler
from eegjax.core.errors import InputError

X = np.random.default_rng(0).normal(size=(10, 4, 64))
LABELS = np.array(["left"] * 7 + ["right"] * 3)
ITEMS = [(trial, row % 2, f"trial {row}") for row, trial in enumerate(X)]
FLIP = {"name": "sign_flip", "probability": 1}


def test_resampler_preserves_trials_and_appends_copies():
    resampler = clone(Resampler(FLIP, sfreq=64, copies=2))
    x, y = resampler.fit_resample(X, LABELS)
    assert_array_equal(x, [*X, *np.float32(-X), *np.float32(-X)])
    assert_array_equal(y, LABELS[resampler.sample_indices_])


def test_resampler_balance_oversamples_minority_class_evenly():
    resampler = Resampler(FLIP, sfreq=64, balance=True)
    x, y = resampler.fit_resample(X, LABELS)
    added_indices = resampler.sample_indices_[10:]
    assert y.tolist() == [*LABELS, *["right"] * 4]
    assert sorted(np.bincount(added_indices)[7:]) == [1, 1, 2]
    assert_array_equal(x, [*X, *np.float32(-X[added_indices])])
    assert len(resampler.fit_resample(X[4:], LABELS[4:])[0]) == 6


def test_resampler_swaps_left_right_labels_by_name():
    mirror = {"name": "channel_symmetry", "probability": 1}
    y = Resampler(mirror, sfreq=64, ch_names=["C3", "C4", "Cz", "Pz"]).fit_resample(X, LABELS)[1]
    assert (y[10:] != LABELS).all()


def test_collate_augments_batch_and_passes_extra_fields():
    x, y, names = Collate(FLIP, sfreq=64, classes=2)(ITEMS)
    assert_array_equal(x, np.float32(-X))
    assert (y.tolist(), y.dtype, names[3]) == ([0, 1] * 5, np.int64, "trial 3")
    soft = Collate("mixup", sfreq=64, classes=["a", "b"], soft_labels=True)(ITEMS)[1]
    assert soft.shape == (10, 2) and ((soft > 0) & (soft < 1)).any()


def test_collate_randomness_differs_by_batch_worker_and_epoch(monkeypatch):
    collate = Collate("gaussian_noise", sfreq=64, classes=2)
    pickled = pickle.dumps(collate)
    first = collate(ITEMS)[0]
    assert_array_equal(pickle.loads(pickled)(ITEMS)[0], first)
    batches = [first, collate(ITEMS)[0]]
    for seed in (2**62, 2**62 + 1):  # Mocks PyTorch, which assigns such a seed to each worker in each epoch.
        data = SimpleNamespace(get_worker_info=lambda seed=seed: SimpleNamespace(seed=seed), default_collate=list)
        monkeypatch.setitem(
            sys.modules, "torch", SimpleNamespace(utils=SimpleNamespace(data=data), from_numpy=np.array)
        )
        batches.append(pickle.loads(pickled)(ITEMS)[0])
    assert len(np.unique(batches, axis=0)) == 4


@pytest.mark.parametrize(
    ("invalid_call", "message"),
    [
        (lambda: Resampler("random_crop", sfreq=64).fit_resample(X, LABELS), "cannot crop"),
        (lambda: Resampler(FLIP, sfreq=64).fit_resample(X[:, 0], LABELS), r"\(trials, channels, times\)"),
        (lambda: Resampler(FLIP, sfreq=64).fit(X, LABELS[1:]), "a label for each"),
        (lambda: Resampler(FLIP, sfreq=64).fit_resample(X * np.nan, LABELS), "NaN"),
        (lambda: Collate(FLIP, sfreq=64, classes=2)([(X[0], -1)]), "class index from 0 to 1"),
        (lambda: Collate(FLIP, sfreq=64, classes=2)([(X[0], 0), (X[0, :2], 1)]), "one shape"),
        (lambda: Collate(FLIP, sfreq=64, classes=2)(list(X)), "must be tuples"),
        (lambda: Collate(FLIP, sfreq=64, classes=2, channels=["Cz"]), "ch_names"),
    ],
)
def test_adapters_reject_invalid_input(invalid_call, message):
    with pytest.raises(InputError, match=message):
        invalid_call()


FORK_SCRIPT = """
import multiprocessing, jax, numpy as np
from eegjax import augment
from eegjax.augment.adapters import Collate

def collate_batch():
    return Collate("sign_flip", sfreq=64, classes=2)([(np.ones((2, 8)), 0)])[0].shape

def augment_with_new_key():
    return augment.sign_flip(jax.random.fold_in(jax.random.key(0), 1), np.ones((2, 8))).shape

def run_in_fork(function):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(pool.apply_async(function).get(60))
        except ValueError as error:
            print(error)

run_in_fork(collate_batch)
print(collate_batch())
run_in_fork(collate_batch)
run_in_fork(augment_with_new_key)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks safely.")
def test_forked_worker_raises_only_if_parent_used_jax():
    process = subprocess.run([sys.executable, "-c", FORK_SCRIPT], capture_output=True, text=True, check=True)
    lines = process.stdout.split("\n")
    assert lines[:2] == ["(1, 2, 8)"] * 2
    assert "multiprocessing_context='spawn'" in lines[2] and lines[3] == lines[2]
