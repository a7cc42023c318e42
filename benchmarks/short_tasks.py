"""The five short-calibration tasks, with each subject's split into calibration and test trials."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import roc_auc_score

import eegjax
from benchmarks.tasks import Task, get_data_options
from eegjax.data import Trials, natural_key
from eegjax.data.trials import trial_digests

SPELLER_HZ = (9.25, 11.25, 13.25, 9.75, 11.75, 13.75, 10.25, 12.25, 14.25, 10.75, 12.75, 14.75)


class Masks(NamedTuple):
    short: np.ndarray
    test: np.ndarray
    long: list[tuple[np.ndarray, np.ndarray]]
    """Splits with four times as many calibration trials, as (calibration mask, test mask)."""


def mask_sessions(trials: Trials, *indices: int) -> np.ndarray:
    names = sorted(set(trials.session.tolist()), key=natural_key)
    return np.isin(trials.session, [names[index] for index in indices])


def mask_first_per_class(trials: Trials, candidates: np.ndarray, count: int) -> np.ndarray:
    rows = [np.flatnonzero(candidates & (trials.y == label))[:count] for label in np.unique(trials.y)]
    return np.isin(np.arange(len(trials)), np.concatenate(rows))


def split_by_first_session(count: int) -> Callable[[Trials], Masks]:
    """Calibrate on `count` trials per class of the first session. Long splits are leave-one-session-out."""

    def build_masks(trials: Trials) -> Masks:
        first = mask_sessions(trials, 0)
        test_masks = [trials.session == name for name in np.unique(trials.session[~first])]
        return Masks(mask_first_per_class(trials, first, count), ~first, [(~test, test) for test in test_masks])

    return build_masks


def split_by_sessions(count: int, calibration: int, *tests: int) -> Callable[[Trials], Masks]:
    def build_masks(trials: Trials) -> Masks:
        long, test = mask_sessions(trials, calibration), mask_sessions(trials, *tests)
        return Masks(mask_first_per_class(trials, long, count), test, [(long, test)])

    return build_masks


def split_by_test_flag(trials: Trials) -> Masks:
    test = np.asarray(trials.is_test)
    return Masks(~test & (np.cumsum(~test) <= np.sum(~test) // 4), test, [(~test, test)])


@dataclass(frozen=True)
class ShortTask:
    task: Task
    masks: Callable[[Trials], Masks]
    standard_decoder: str
    """The paradigm's standard decoder, used to compare augmentation, transfer learning and the generator."""
    augmentation: list[Any]
    frequencies: dict[str, float] | None = None
    n_channels: int | None = None

    @property
    def paradigm_options(self) -> dict[str, Any]:
        return {"frequencies": self.frequencies} if self.frequencies else {}

    def read_trials(self) -> Trials:
        """Read all subjects' trials, dropping the later copy of a duplicated session."""
        options = get_data_options(self.task)
        trials = eegjax.read(options.pop("path"), **options)
        trials = trials.select(np.sort(np.unique(trial_digests(trials.x), return_index=True)[1]))
        return trials.pick_channels(trials.ch_names[: self.n_channels])

    def iterate_subjects(self) -> Iterator[tuple[str, Trials, Trials]]:
        """Yield each subject's name, their trials, and the trials of all other subjects."""
        trials = self.read_trials()
        for name in dict.fromkeys(trials.subject.tolist()):
            yield name, trials.select(trials.subject == name), trials.select(trials.subject != name)

    def load_population(self, source_trials: Trials, directory: Path) -> Any:
        """Load the population cached in `directory`, fitting it to `source_trials` first if it is missing."""
        if not directory.exists():
            eegjax.EEGPopulation(**self.paradigm_options).fit(source_trials).save(directory)
        return eegjax.load(directory)

    def compute_score(self, y: np.ndarray, proba: np.ndarray) -> float:
        return float(roc_auc_score(y, proba[:, 1]) if self.task.metric == "auc" else np.mean(proba.argmax(1) == y))


SHORT_TASKS = {
    "speller": ShortTask(
        Task("ssvep_jfpm", {"tmin": 0.0, "tmax": 0.75}, "accuracy", "ssvep"),
        split_by_first_session(1),
        "etrca",
        ["ms_same"],
        {str(label): frequency for label, frequency in enumerate(SPELLER_HZ)},
    ),
    "flicker": ShortTask(
        Task("ssvep_exo", {"tmin": 0.0, "tmax": 5.0}, "accuracy", "ssvep"),
        split_by_sessions(2, 0, -1),
        "known_lines",
        [{"name": "time_shift", "max_shift": 0.3}],
        {"2": 13.0, "3": 21.0, "4": 17.0},
    ),
    "imagery3": ShortTask(
        Task("bci_iv_2b", {"sfreq": 250.0}, "accuracy", "imagery"),
        split_by_sessions(15, 2, 3, 4),
        "tangent_space",
        [{"name": "time_shift", "max_shift": 0.25}],
    ),
    "imagery21": ShortTask(
        Task("eegmmidb_trials", {"fmin": 7.0}, "accuracy", "imagery"),
        split_by_first_session(4),
        "tangent_space",
        [{"name": "channel_symmetry", "probability": 1.0}],
        n_channels=21,
    ),
    "p300": ShortTask(
        Task("p300_speller", {"tmin": 0.0, "tmax": 0.8, "fmin": 1.0, "fmax": 30.0}, "auc", "p300"),
        split_by_test_flag,
        "toeplitz_lda",
        [{"name": "time_shift", "max_shift": 0.025}],
    ),
}
