"""Train a recipe's network, and predict with it."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import numpy as np

from eegjax import augment, signal
from eegjax.classical.predictor import PREDICTION_CHUNK_SIZE
from eegjax.core.errors import InputError
from eegjax.core.serialization import State
from eegjax.data import Trials
from eegjax.data.splits import make_inner_holdout
from eegjax.decoding.recipe import Recipe, Supplement, make_extra_trials, prepare_recipe
from eegjax.training import Curves, EarlyStopping, Runtime, classifier, train
from eegjax.training.classifier import Architecture, ClassifierStep, TrainSettings


@dataclass(frozen=True, eq=False)
class Network:
    """A trained network with its fitted preprocessing, as `fit_network` returns it.

    Attributes:
        pipeline: The preprocessing.
        views: The test-time crops, if it was trained on crops, and how their probabilities are combined.
        architecture: The network's name and options, its number of classes, and the rate of its input in hertz.
        variables: Flax's `params`, and any `batch_stats`, as NumPy arrays.
        curves: For each metric of the training, `(points, 2)` rows of step and value.
        details: `pretrain_steps`, if it was pre-trained.
    """

    pipeline: signal.Pipeline
    views: augment.Views
    architecture: Architecture
    variables: Any
    curves: Curves = field(default_factory=dict)
    details: State = field(default_factory=dict)

    def predict_proba(self, x: np.ndarray, subject: np.ndarray | None = None) -> np.ndarray:
        """Preprocess trials and predict them. The probabilities of a trial's test-time crops are combined.

        Args:
            x: `(trials, channels, times)`, with the channels, rate and unit of the training trials.
            subject: `(trials,)`, for preprocessing that is fitted per subject. None treats all trials as one subject.

        Returns:
            Probabilities `(trials, classes)`.
        """
        if self.pipeline.uses_test_trials:
            return self.predict_features(self.pipeline(x, subject))
        parts = [slice(start, start + PREDICTION_CHUNK_SIZE) for start in range(0, len(x), PREDICTION_CHUNK_SIZE)]
        features = (self.pipeline(x[part], None if subject is None else subject[part]) for part in parts)
        return np.concatenate([self.predict_features(part) for part in features])

    def predict_features(self, x: np.ndarray) -> np.ndarray:
        """Predict trials that are already preprocessed.

        Args:
            x: `(trials, features, times)`, as `pipeline` returns them.

        Returns:
            Probabilities `(trials, classes)`.
        """
        proba = []
        for start in range(0, len(x), classifier.PREDICTION_BATCH_SIZE):
            crops = np.asarray(self.views(x[start : start + classifier.PREDICTION_BATCH_SIZE]))
            scores = classifier.predict_proba(self.architecture, self.variables, crops.reshape(-1, *crops.shape[2:]))
            proba.append(np.asarray(self.views.combine(scores.reshape(*crops.shape[:2], -1))))
        return np.concatenate(proba)

    def to_state(self) -> State:
        """Serialize the network, without its curves and details.

        Returns:
            Nested dicts of JSON values and arrays.
        """
        return {
            "model": self.architecture.spec,
            "n_classes": self.architecture.n_classes,
            "model_sfreq": self.architecture.sfreq,
            "preprocessing": self.pipeline.to_state(),
            "views": self.views.to_state(),
            "variables": self.variables,
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild a saved network.

        Args:
            state: The result of `to_state`.

        Returns:
            A network that predicts as the saved one did.
        """
        return cls(
            signal.Pipeline.from_state(state["preprocessing"]),
            augment.Views.from_state(state["views"]),
            Architecture.from_spec(state["model"], state["n_classes"], state["model_sfreq"]),
            state["variables"],
        )


def fit_network(
    recipe: Recipe,
    trials: Trials,
    *,
    seed: int,
    runtime: Runtime = Runtime(),
    pretrain: Trials | None = None,
    supplement: Supplement | None = None,
    start: Any = None,
    weights: np.ndarray | None = None,
) -> Network:
    """Fit a recipe's preprocessing and train its network. `EEGClassifier` does this for arrays.

    Args:
        recipe: Its model must be a network.
        trials: The training trials, of at least two classes.
        seed: Sets the initial weights, the batches, dropout, augmentation and the validation split.
        runtime: The devices, checkpoints and progress reports.
        pretrain: Trials with the same layout and classes to train on first, for `train.pretrain_fraction` of the
            recipe's steps. They replace `supplement`.
        supplement: Additional trials made from the training trials. Pre-training on them uses the same fraction.
        start: Another `Network`'s `variables` to start from, instead of random weights.
        weights: `(trials,)`, each trial's weight in the loss. They replace class balancing.

    Returns:
        The trained network.

    Raises:
        InputError: The recipe names an unknown component, or does not suit the trials.
        DivergedError: The loss or the weights stopped being finite.
        Interrupted: `runtime.stop` was set.

    Examples:
        >>> import numpy as np
        >>> from eegjax.data import from_arrays
        >>> from eegjax.decoding import Recipe, TrainSettings, fit_network
        >>> y = np.arange(20) % 2
        >>> x = np.random.default_rng(0).normal(size=(20, 2, 16)) + 3 * y[:, None, None]
        >>> recipe = Recipe({"name": "fcnet", "hidden": []}, train=TrainSettings(steps=100, batch_size=8))
        >>> network = fit_network(recipe, from_arrays(x, y, 64.0), seed=0)
        >>> network.predict_proba(x[:4]).argmax(1).tolist()
        [0, 1, 0, 1]
    """
    settings = recipe.train
    if pretrain is not None:
        supplement = Supplement("pretrain", lambda _: pretrain)
    one_hot = np.eye(len(trials.class_names), dtype=np.float32)
    y = one_hot[trials.y]
    if weights is not None:
        settings = dataclasses.replace(settings, balance_classes=False)
        y = y * (weights / weights.mean()).astype(np.float32)[:, None]
    train_rows, test_rows = _split_validation_rows(trials, settings, seed)
    validation = None
    if test_rows is not None:
        trials, y, validation = trials.select(train_rows), y[train_rows], trials.select(test_rows)
    prepared = prepare_recipe(recipe, trials)
    variables = start or classifier.initialize_variables(prepared.architecture, prepared.input_shape, seed)
    network = Network(prepared.pipeline, prepared.policy.views, prepared.architecture, variables)
    x, steps = prepared.x, settings.steps
    if supplement is not None:
        extra = make_extra_trials(supplement, trials, prepared)
        extra_x, extra_y = extra.x, one_hot[extra.y]
        if supplement.use == "pretrain":
            n_steps = round(settings.pretrain_fraction * steps)
            child = runtime.child("pretraining")
            network = _train_network(network, prepared.policy, extra_x, extra_y, settings, n_steps, seed, child)
            network, steps = dataclasses.replace(network, details={"pretrain_steps": n_steps}), steps - n_steps
        elif supplement.use == "mix":
            x, y = np.concatenate([x, extra_x]), np.concatenate([y, extra_y])
        else:
            x, y = extra_x, extra_y
    early_stopping = None if validation is None else _build_early_stopping(network, validation, settings)
    return _train_network(network, prepared.policy, x, y, settings, steps, seed, runtime, early_stopping)


def _split_validation_rows(trials: Trials, settings: TrainSettings, seed: int) -> tuple[Any, np.ndarray | None]:
    if not settings.validation_fraction:
        return slice(None), None
    try:
        split = make_inner_holdout(trials, settings.validation_fraction, seed)
    except InputError as error:
        fraction = settings.validation_fraction
        raise InputError(f"Set train.validation_fraction to 0 instead of {fraction}: {error}.") from error
    return split.train, split.test


def hold_out_validation(trials: Trials, settings: TrainSettings, seed: int) -> tuple[Trials, Trials | None]:
    train_rows, test_rows = _split_validation_rows(trials, settings, seed)
    return trials.select(train_rows), None if test_rows is None else trials.select(test_rows)


def _train_network(
    network: Network,
    policy: augment.Policy,
    x: np.ndarray,
    y_soft: np.ndarray,
    settings: TrainSettings,
    steps: int,
    seed: int,
    runtime: Runtime,
    early_stopping: EarlyStopping | None = None,
) -> Network:
    hyper = classifier.build_hyperparameters(settings, steps, None if settings.copies else policy, y_soft)
    if settings.copies:
        x, y_soft = map(np.asarray, augment.append_copies(jax.random.key(seed), policy, x, y_soft, settings.copies))
    step = ClassifierStep(network.architecture, settings.optimizer)
    options: State = {"steps": steps, "batch_size": settings.batch_size, "seed": seed, "runtime": runtime}
    initial = step.init_state(network.variables)
    state, curves = train(step, initial, {"x": x, "y": y_soft}, hyper, early_stopping=early_stopping, **options)
    offset = np.array([network.details.get("pretrain_steps", 0), 0])
    curves = {key: np.concatenate([network.curves.get(key, rows[:0]), rows + offset]) for key, rows in curves.items()}
    return dataclasses.replace(network, variables=state["variables"], curves=curves or network.curves)


def _build_early_stopping(network: Network, validation: Trials, settings: TrainSettings) -> EarlyStopping:
    x = network.pipeline(validation.x, validation.subject)
    y_soft = np.eye(network.architecture.n_classes)[validation.y]
    weights = classifier.class_weights(y_soft, settings.balance_classes)[validation.y]

    def compute_loss(state: Any) -> float:
        proba = dataclasses.replace(network, variables=state["variables"]).predict_features(x)
        return float(np.average(-np.log(np.maximum((proba * y_soft).sum(1), 1e-4)), weights=weights))

    return EarlyStopping(compute_loss, settings.validate_every, settings.patience)
