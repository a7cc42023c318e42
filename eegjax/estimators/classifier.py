"""The scikit-learn classifier of EEG trials."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_consistent_length, check_is_fitted

from eegjax.core.errors import InputError
from eegjax.core.options import validate_value
from eegjax.core.specs import Spec, format_spec, parse_spec, to_spec_list
from eegjax.data import Trials
from eegjax.data.names import format_list, sort_unique_names
from eegjax.decoding import single
from eegjax.decoding.artifact_repair import RepairingPredictor
from eegjax.decoding.fitting import fit_predictor
from eegjax.decoding.recipe import Recipe
from eegjax.decoding.trial_checks import check_amplitude_range, check_distinct_trials
from eegjax.estimators import inputs
from eegjax.estimators.base import TrialEstimator
from eegjax.estimators.population import resolve_pretrain
from eegjax.frontend.artifacts.calibration import repair_calibration
from eegjax.frontend.input_conversion import apply_array_metadata
from eegjax.frontend.input_spec import InputSpec, format_labels
from eegjax.frontend.quality import Quality
from eegjax.saved.decoder import Decoder
from eegjax.saved.population import Population
from eegjax.saved.synthesizer import check_seed
from eegjax.saved.training_hashes import compute_trial_hashes
from eegjax.training.classifier import TrainSettings


class EEGClassifier(ClassifierMixin, TrialEstimator):
    """A scikit-learn classifier of EEG trials: a decoder with its preprocessing and augmentation.

    It accepts volts or microvolts, and works in `Pipeline`, `cross_val_score` and `GridSearchCV`. `model`, and each
    step of `augment` and `preprocess`, is a name or `{"name": ..., **options}` in seconds and hertz. The training
    settings are those of `config.train`; of these, a classical decoder reads only `copies`, and "auto" none.

    Args:
        model: A network in `eegjax.models.MODELS`, a classical decoder in `eegjax.classical.DECODERS`, "single", which
            selects the best of those, or "auto", an ensemble that selects its own preprocessing and
            augmentation. The last two take paradigm options, as in
            `{"name": "auto", "frequencies": [10, 12]}`: see `eegjax.decoding.auto.AutoOptions`.
        augment: One of `eegjax.augment.AUGMENTATIONS`, or a list to chain. Only training trials are augmented.
        sfreq: The sampling rate of an array, in hertz. `Trials` and `Epochs` contain it. If it is None for an
            array, `fit` warns and assumes 250 Hz.
        steps: The number of training steps of a network.
        batch_size: The number of trials in a batch.
        seed: The seed of the initial weights, the batch order and the augmentations.
        preprocess: One of `eegjax.signal.TRANSFORMS`, a list to chain, or None. It is fitted on the training trials and
            runs before `augment`. "auto" ignores it.
        ch_names: The channel names of an array, for steps that need electrode positions and to match new recordings.
        learning_rate: The optimizer's step size; under the cosine schedule, its peak.
        schedule: "cosine" warms up over the first 5% of the steps, then decays to zero. "constant" does neither.
        optimizer: "adamw", "adam" or "sgd".
        weight_decay: "adamw" decouples it from the gradient; "adam" and "sgd" add it to the gradient, as PyTorch does.
        label_smoothing: The fraction of each label that is distributed uniformly over the classes, in [0, 1).
        balance_classes: Whether every class has the same total weight in the loss, regardless of its trial count.
        copies: If positive, append this many augmented copies of each trial once, instead of augmenting at each step.
            A classical decoder always appends: for 0 it uses 4, or 1 for `same` and `ms_same`.
        validation_fraction: If positive, hold out this fraction of the training trials, stop early on their loss, and
            restore the best weights.
        validate_every: The number of steps between evaluations of the validation loss.
        patience: The number of evaluations without improvement after which training stops.
        pretrain_fraction: The fraction of `steps` that trains on the trials of `pretrain`, if any.
        devices: The indices of the local devices that split each batch. By default only the first.
        dtype: The precision of a network's matrix products in training: "float32", "tensorfloat32" or "bfloat16".
        checkpoint_dir: A directory from which an interrupted fit resumes, if its parameters and trials are the same.
        verbose: Whether to print the devices and show a progress bar.
        guard: Whether to repair artifacts, in the training trials and at prediction. Clean trials are not modified.

    Attributes:
        classes_ (numpy.ndarray): The labels as they were passed, in the order of the probabilities' columns.
        decoder_ (eegjax.saved.Decoder): The model that `save` writes and `eegjax.load` returns.
        curves_ (dict): A network's loss and accuracy in training, each as rows of (step, value).
        summary_ (str): A description of the fit. For "auto", its results and the contribution of each member.
        details_ (dict): The results of the fit, as built-in Python values.
        n_features_in_ (int): The number of channels.

    Examples:
        A network. On real data, use at least the default `steps`:

        >>> import eegjax
        >>> trials = eegjax.simulate("imagery", n_subjects=1, effect=2.0)
        >>> x, y = trials.x, trials.labels
        >>> clf = eegjax.EEGClassifier("shallow_convnet", augment="gaussian_noise", sfreq=trials.sfreq, steps=10)
        >>> clf.fit(x[:60], y[:60]).predict_proba(x[60:]).shape
        (60, 2)
        >>> clf.classes_.tolist()
        ['left_hand', 'right_hand']

        A classical decoder, trained on the first simulated session and tested on the second:

        >>> clf = eegjax.EEGClassifier("tangent_space", sfreq=trials.sfreq).fit(x[:60], y[:60])
        >>> clf.score(x[60:], y[60:]) > 0.8
        True
    """

    def __init__(
        self,
        model: Spec = "shallow_convnet",
        augment: Spec | Sequence[Spec] | None = None,
        sfreq: float | None = None,
        steps: int = TrainSettings.steps,
        batch_size: int = TrainSettings.batch_size,
        seed: int = 0,
        *,
        preprocess: Spec | Sequence[Spec] | None = "standardize",
        ch_names: Sequence[str] | None = None,
        learning_rate: float = TrainSettings.learning_rate,
        schedule: str = TrainSettings.schedule,
        optimizer: str = TrainSettings.optimizer,
        weight_decay: float = TrainSettings.weight_decay,
        label_smoothing: float = TrainSettings.label_smoothing,
        balance_classes: bool = TrainSettings.balance_classes,
        copies: int = TrainSettings.copies,
        validation_fraction: float = TrainSettings.validation_fraction,
        validate_every: int = TrainSettings.validate_every,
        patience: int = TrainSettings.patience,
        pretrain_fraction: float = TrainSettings.pretrain_fraction,
        devices: Sequence[int] | None = None,
        dtype: str = "float32",
        checkpoint_dir: str | Path | None = None,
        verbose: bool = False,
        guard: bool = True,
    ) -> None:
        self.model = model
        self.augment = augment
        self.sfreq = sfreq
        self.steps = steps
        self.batch_size = batch_size
        self.seed = seed
        self.preprocess = preprocess
        self.ch_names = ch_names
        self.learning_rate = learning_rate
        self.schedule = schedule
        self.optimizer = optimizer
        self.weight_decay = weight_decay
        self.label_smoothing = label_smoothing
        self.balance_classes = balance_classes
        self.copies = copies
        self.validation_fraction = validation_fraction
        self.validate_every = validate_every
        self.patience = patience
        self.pretrain_fraction = pretrain_fraction
        self.devices = devices
        self.dtype = dtype
        self.checkpoint_dir = checkpoint_dir
        self.verbose = verbose
        self.guard = guard

    def fit(
        self,
        X: Any,
        y: Any = None,
        session: Any = None,
        subject: Any = None,
        pretrain: Any = None,
        sample_weight: Any = None,
        filtered: bool | None = None,
        tmin: float | None = None,
    ) -> Self:
        """Fit the preprocessing and the decoder to `X`, replacing any earlier fit.

        Args:
            X: An array `(trials, channels, times)` in any unit, `Trials` or MNE `Epochs`.
            y: A label or a one-hot row for each trial. Optional for `Trials` and `Epochs`.
            session: The session of each trial. Inner validation does not split a session.
            subject: The subject of each trial, which is not split either. The alignment steps also use it.
            pretrain: Source subjects for transfer learning: their `Trials`, or a fitted or loaded population.
            sample_weight: A weight for each trial, replacing `balance_classes`. 0 excludes a trial. Only networks
                accept other unequal weights.
            filtered: For an array and a population, whether `X` is already filtered, as in `Population.adapt`.
            tmin: For an array and a population, the start time of `X` in seconds, as in `Population.adapt`.

        Returns:
            The estimator itself.

        Raises:
            InputError: If the trials contain NaN, have one class or are all identical, or a name or option is invalid
                for them.
            DivergedError: If a network's loss becomes NaN or infinite.
        """
        settings = TrainSettings(**{f.name: getattr(self, f.name) for f in dataclasses.fields(TrainSettings)})
        recipe = Recipe(self.model, to_spec_list(self.preprocess), to_spec_list(self.augment), settings)
        (name, options), seed = parse_spec("model", self.model), check_seed(self.seed)
        if name == "auto" and recipe.augment:
            raise InputError(f"augment must be None, since 'auto' selects its own augmentation; got {self.augment!r}.")
        trials = self._validate_trials(X, y, session=session, subject=subject)
        trials, weights = inputs.apply_sample_weight(trials, sample_weight)
        trial_hashes = compute_trial_hashes(trials.x)
        notes: list[str] = []
        if validate_value("guard", bool, self.guard):
            trials, is_retained, notes = repair_calibration(trials)
            weights = None if weights is None else weights[is_retained]
        is_array, sources, conversion = not inputs.has_start_time(X), resolve_pretrain(pretrain), None
        layout = InputSpec.from_trials(trials, self.classes_.tolist(), not is_array)
        if isinstance(sources, Trials):
            sources = repair_calibration(sources)[0] if self.guard else sources
            sources = inputs.convert_source_trials(sources, trials, is_array)
        if sources is not None and (sources if isinstance(sources, Trials) else sources.layout).simulated:
            layout = dataclasses.replace(layout, simulated=True)
        steps = None if name in ("auto", single.NAME) or recipe.is_classical else self.steps
        predictor: Any
        with self._open_runtime(trials, steps, self.dtype, [sources, weights]) as runtime:
            check_distinct_trials(trials)
            check_amplitude_range(trials)
            if not isinstance(sources, Population):
                predictor = fit_predictor(recipe, trials, seed=seed, runtime=runtime, pretrain=sources, weights=weights)
            elif recipe.augment or weights is not None:
                invalid = f"augment={self.augment!r}" if recipe.augment else "unequal sample_weight"
                raise InputError(f"With a population, augment must be None and sample_weight uniform; got {invalid}.")
            else:
                target = apply_array_metadata(trials, sources.layout, filtered, tmin, True) if is_array else trials
                predictor, conversion = sources.calibrate(target, name, options, seed=seed, runtime=runtime)
        description = f"Decoder {format_spec(self.model)}, fitted on {len(trials)} trials."
        guard = RepairingPredictor.from_predictor(predictor, trials, notes) if self.guard else None
        self.decoder_ = Decoder(predictor, layout, description, conversion=conversion, guard=guard, seen=trial_hashes)
        self.curves_, self.details_ = getattr(predictor, "curves", {}), predictor.details
        self.summary_ = predictor.summary() if hasattr(predictor, "summary") else description
        if "choice" in self.details_:
            self.summary_ = single.summarise_choice(self.details_["choice"])
        self.summary_ = "\n".join([self.summary_, *notes])
        return self

    def predict_proba(self, X: Any, subject: Any = None, filtered: bool | None = None) -> np.ndarray:
        """Predict the class probabilities of each trial.

        Args:
            X: An array `(trials, channels, times)` as in `fit`, `Trials` or MNE `Epochs`. The last two are
                converted to the training trials' channels, filters, rate and window.
            subject: For an array, one name or one for each trial. Only the alignment steps read it.
            filtered: Whether an array, such as `trials.x`, has already passed the filters of the training trials. By
                default it is treated as unfiltered, with a warning if it appears filtered.

        Returns:
            Probabilities `(trials, classes)`, in the order of `classes_`.

        Raises:
            InputError: If too many channels are missing, or the trials do not cover the decoder's window.
        """
        check_is_fitted(self, "decoder_")
        with self._use_devices():
            return self.decoder_.predict_proba(inputs.to_decoder_input(X), subject=subject, filtered=filtered)

    def predict(self, X: Any, subject: Any = None, filtered: bool | None = None) -> np.ndarray:
        """Predict the most probable label of each trial.

        Args:
            X: An array `(trials, channels, times)` as in `fit`, `Trials` or MNE `Epochs`.
            subject: For an array, one name or one for each trial. Only the alignment steps read it.
            filtered: Whether an array has already passed the filters of the training trials.

        Returns:
            Labels `(trials,)`, of the type passed to `fit`. One-hot rows are returned as column indices.
        """
        proba = self.predict_proba(X, subject, filtered)
        return self.classes_[proba.argmax(axis=1)]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Compute the accuracy on the labelled trials. Labels are compared as strings, so 769 equals "769".

        Args:
            X: An array `(trials, channels, times)` as in `fit`, `Trials` or MNE `Epochs`.
            y: A label or a one-hot row for each trial. Optional for `Trials` and `Epochs`.
            sample_weight: A weight for each trial.

        Returns:
            The fraction of correct predictions.

        Raises:
            InputError: If there are no labels.
        """
        predicted = self.predict(X)
        if y is None and (trials := inputs.to_trials(X)) is not None:
            y = trials.labels
        if y is None or not (is_labelled := (truth := inputs.to_label_array(y)).astype(str) != "").any():
            raise InputError("score requires labels in y or in X; got none.")
        check_consistent_length(truth, predicted, sample_weight)
        if truth.dtype.kind in "biuf" and predicted.dtype.kind in "biuf":
            is_correct, is_known = truth == predicted, np.isin(truth, self.classes_)
        else:
            truth = np.array(format_labels(truth))
            is_correct, is_known = truth == format_labels(predicted), np.isin(truth, format_labels(self.classes_))
        if not is_known.any():
            labels, classes = format_list(sort_unique_names(truth[is_labelled])), format_list(self.classes_)
            warnings.warn(f"None of the labels {labels} is among the classes {classes}.", stacklevel=2)
        weights = None if sample_weight is None else np.asarray(sample_weight)[is_labelled]
        return float(np.average(is_correct[is_labelled], weights=weights))

    def check(self, X: Any, filtered: bool | None = None) -> Quality:
        """Detect bad channels and unusable trials. Each trial is compared independently with the training trials.

        Args:
            X: An array `(trials, channels, times)` as in `fit`, `Trials` or MNE `Epochs`.
            filtered: Whether an array has already passed the filters of the training trials.

        Returns:
            `bad_channels` `(trials, channels)`, `usable` `(trials,)` and the `reasons`. Print it for a summary.

        Raises:
            InputError: If the classifier was fitted with `guard=False`.
        """
        check_is_fitted(self, "decoder_")
        with self._use_devices():
            return self.decoder_.check(inputs.to_decoder_input(X), filtered=filtered)

    def save(self, folder: str | Path) -> None:
        """Save the fitted decoder for `eegjax.load` and `--mode=predict`. Nothing is pickled.

        Args:
            folder: The output directory, created if missing. It may contain only a saved decoder, to be replaced.
        """
        check_is_fitted(self, "decoder_")
        self.decoder_.save(folder)
