"""The estimator for transfer learning from source subjects."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from sklearn.utils.validation import check_is_fitted

from eegjax.core.errors import InputError
from eegjax.core.options import validate_value
from eegjax.data import Trials
from eegjax.decoding.auto.fit import POPULATION_STEPS
from eegjax.decoding.network import TrainSettings
from eegjax.estimators.base import TrialEstimator
from eegjax.estimators.inputs import has_start_time, to_trials
from eegjax.saved.decoder import Decoder
from eegjax.saved.population import Population
from eegjax.saved.synthesizer import check_seed


class EEGPopulation(TrialEstimator):
    """Pretrains on source subjects once, so that a new subject needs few trials or no labels.

    It aligns each subject, trains classical decoders and a network on all of them, and weights the decoders by their
    scores on held-out subjects. Pass it to `EEGClassifier.fit` as `pretrain`, or call `adapt`. The labels of a new
    subject are matched to its classes as strings.

    Args:
        frequencies: For SSVEP, a map from label to hertz, omitting classes without a stimulus. None detects them.
        paradigm: "imagery", "ssvep" or "p300". None detects it.
        seed: The random seed. Equal seeds give equal populations.
        steps: The number of training steps of the network.
        generator: Whether to fit the generator immediately, so that `auto` can use its trials if they improve the
            score. Otherwise it is fitted on first use, or, for small trials, when the population is saved.
        sfreq: The sampling rate of an array, in hertz. `Trials` and `Epochs` contain it.
        ch_names: The channel names of an array. Without names, a new subject must have identical channels.
        devices: The indices of the local devices that split each batch. By default only the first.
        checkpoint_dir: A directory from which an interrupted fit resumes, if its parameters and trials are the same.
        verbose: Whether to print the devices and show a progress bar.

    Attributes:
        classes_ (numpy.ndarray): The labels as they were passed.
        population_ (eegjax.saved.Population): The model that `save` writes and `eegjax.load` returns.
        summary_ (str): The results of cross-subject validation, including whether transfer learning helps.
        details_ (dict): The same results as built-in Python values.
        n_features_in_ (int): The number of channels.

    Examples:
        Pretrain on two simulated subjects and decode a third. On real data, use the default `steps`.

        >>> import eegjax
        >>> trials = eegjax.simulate("p300", n_sessions=1, n_trials=30, n_channels=4, effect=3.0)
        >>> sources, target = trials.select(trials.subject != "sim3"), trials.select(trials.subject == "sim3")
        >>> population = eegjax.EEGPopulation(paradigm="p300", steps=2).fit(sources)
        >>> population.adapt(target.x).predict_proba(target.x).shape  # without labels
        (30, 2)
        >>> clf = eegjax.EEGClassifier("toeplitz_lda").fit(target.select(slice(10)), pretrain=population)
        >>> clf.predict(target.x[10:]).shape  # after a calibration of ten trials
        (20,)
    """

    def __init__(
        self,
        frequencies: Any = None,
        paradigm: str | None = None,
        seed: int = 0,
        *,
        steps: int = POPULATION_STEPS,
        generator: bool = False,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        devices: Sequence[int] | None = None,
        checkpoint_dir: str | Path | None = None,
        verbose: bool = False,
    ) -> None:
        self.frequencies = frequencies
        self.paradigm = paradigm
        self.seed = seed
        self.steps = steps
        self.generator = generator
        self.sfreq = sfreq
        self.ch_names = ch_names
        self.devices = devices
        self.checkpoint_dir = checkpoint_dir
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, subject: Any = None, session: Any = None) -> Self:
        """Fit to the labelled trials of several subjects. A subject who lacks a class is excluded, with a warning.

        Duplicate trials count once, and subjects who share a recording count as one, also with a warning.

        Args:
            X: `Trials` of several subjects, or an array `(trials, channels, times)` in any unit.
            y: A label or a one-hot row for each trial. Optional for `Trials`.
            subject: The subject of each trial. Optional for `Trials`.
            session: The session of each trial. Optional for `Trials`.

        Returns:
            The estimator itself.

        Raises:
            InputError: If fewer than two subjects have every class.
        """
        trials = self._validate_trials(X, y, subject=subject, session=session)
        paradigm, steps = {"frequencies": self.frequencies, "paradigm": self.paradigm}, TrainSettings(self.steps).steps
        with self._open_runtime(trials, None) as runtime:
            generator = validate_value("generator", bool, self.generator)
            options = {"classes": self.classes_.tolist(), "generator": generator}
            seed = check_seed(self.seed)
            fitted = Population.fit(trials, paradigm, steps=steps, seed=seed, runtime=runtime, **options)
        layout = dataclasses.replace(fitted.layout, timed=has_start_time(X))
        self.population_ = dataclasses.replace(fitted, layout=layout)
        self.details_, self.summary_ = fitted.details_, fitted.summary_
        return self

    def adapt(self, X: Any, **options: Any) -> Decoder:
        """Create a decoder for a new subject from unlabelled trials.

        Args:
            X: An array `(trials, channels, times)`, `Trials`, an MNE object or a file. Labels are ignored, and the
                classes need not be balanced.
            **options: `sfreq`, `ch_names`, `filtered` and `tmin` of an array, as in `Population.adapt`.

        Returns:
            A `Decoder` of trials in the format of `X`, with `predict`, `predict_proba` and `save`.
        """
        check_is_fitted(self, "population_")
        return self.population_.adapt(X, **options)

    def save(self, folder: str | Path) -> None:
        """Save the population for `eegjax.load` and `--mode=calibrate`. `Population.save` lists what it discloses.

        Args:
            folder: The output directory, created if missing. It may contain only a saved population, to be replaced.
        """
        check_is_fitted(self, "population_")
        self.population_.save(folder)


def resolve_pretrain(pretrain: Any) -> Trials | Population | None:
    if isinstance(pretrain, EEGPopulation):
        if not hasattr(pretrain, "population_"):
            raise InputError("pretrain is an EEGPopulation that has not been fitted. Call pretrain.fit first.")
        return pretrain.population_
    sources = pretrain if pretrain is None or isinstance(pretrain, Population) else to_trials(pretrain)
    if sources is None and pretrain is not None:
        raise InputError(f"pretrain must be Trials, or a fitted or loaded population; got {type(pretrain).__name__}.")
    return sources
