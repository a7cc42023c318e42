"""The recipe of a decoder, and its validation against training trials."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import flax.linen as nn
import numpy as np

from eegjax import augment, models, signal
from eegjax.classical.registry import DECODERS, check_decoder_options
from eegjax.classical.stimuli import check_frequencies, resolve_label_frequencies
from eegjax.core.errors import InputError, make_name_error
from eegjax.core.serialization import State
from eegjax.core.specs import Spec, parse_spec, to_spec_list
from eegjax.core.user_code import import_user_code, is_code, is_user_code, register_code
from eegjax.data import Trials
from eegjax.training.classifier import Architecture, TrainSettings


@dataclass(frozen=True)
class Recipe:
    """The model, preprocessing, augmentation and training settings of a decoder.

    A component is a name, or a dict of its `name` and its options.

    Attributes:
        model: A network, a classical decoder, or your own scikit-learn classifier.
        preprocess: Transforms, in order. They are fitted on the training trials.
        augment: Augmentations, in order. They are applied to preprocessed trials.
        train: The steps, the optimizer and early stopping.
        frequencies: Stimulus frequencies in Hz by label, the default for augmentations that need them.
    """

    model: Spec = "shallow_convnet"
    preprocess: Sequence[Spec] = ("standardize",)
    augment: Sequence[Spec] = ()
    train: TrainSettings = field(default_factory=TrainSettings)
    frequencies: dict[str, float] | None = None

    def __post_init__(self) -> None:
        # Replace a model object by its import name.
        name, options = parse_spec("model", self.model)
        if is_user_code(name):
            options = {key: register_code(value) if is_code(value) else value for key, value in options.items()}
            object.__setattr__(self, "model", {"name": name, **options} if options else name)

    @property
    def is_classical(self) -> bool:
        """Whether the model is a decoder without a network."""
        name = parse_spec("model", self.model)[0]
        return isinstance(name, str) and name in DECODERS

    @property
    def is_estimator(self) -> bool:
        """Whether the model is user code other than a Flax module, and therefore a scikit-learn classifier."""
        name = parse_spec("model", self.model)[0]
        if not is_user_code(name):
            return False
        try:
            model = import_user_code(name)
        except InputError:  # `prepare` reports the error.
            return False
        return not issubclass(model if isinstance(model, type) else type(model), nn.Module)


@dataclass(frozen=True)
class PreparedRecipe:
    pipeline: signal.Pipeline
    x: np.ndarray  # The training trials, preprocessed.
    policy: augment.Policy
    architecture: Architecture  # Only meaningful if the model is a network.

    @property
    def input_shape(self) -> tuple[int, int]:
        return self.x.shape[1], self.policy.n_times


def fit_preprocessing(steps: Sequence[Spec], trials: Trials) -> tuple[signal.Pipeline, np.ndarray]:
    metadata: State = {"sfreq": trials.sfreq, "ch_names": trials.ch_names, "subject": trials.subject}
    return signal.fit_pipeline(to_spec_list(steps), trials.x, trials.y, **metadata)


def prepare_recipe(recipe: Recipe, trials: Trials) -> PreparedRecipe:
    """Fit the preprocessing and build the augmentations. Raise `InputError` if `recipe` does not suit `trials`."""
    present = np.unique(trials.y)
    if len(present) < 2:
        names = ", ".join(repr(trials.class_names[index]) for index in present)
        raise InputError(f"The training trials hold only one class ({names}); y must have at least two classes.")
    pipeline, x = fit_preprocessing(recipe.preprocess, trials)
    policy = augment.build(
        to_spec_list(recipe.augment),
        sfreq=pipeline.sfreq,
        shape=x.shape[1:],
        ch_names=pipeline.ch_names,
        class_names=trials.class_names,
        frequencies=recipe.frequencies or _resolve_decoder_frequencies(recipe, trials),
        positions=trials.positions,
        pipeline=pipeline,
        recorded=trials,
    )
    architecture = Architecture.from_spec(recipe.model, len(trials.class_names), policy.sfreq)
    prepared = PreparedRecipe(pipeline, x, policy, architecture)
    if recipe.is_classical:
        check_frequencies(check_decoder_options(*parse_spec("model", recipe.model)).get("frequencies"), policy.sfreq)
    elif not recipe.is_estimator:
        _check_network(prepared.architecture, prepared.input_shape)
    return prepared


def _resolve_decoder_frequencies(recipe: Recipe, trials: Trials) -> dict[str, float] | None:
    """Return a classical SSVEP decoder's specified or detected frequencies, for the augmentations that need them."""
    if not (recipe.is_classical and recipe.augment):
        return None
    options = check_decoder_options(*parse_spec("model", recipe.model))
    return resolve_label_frequencies(options["frequencies"], trials) if "frequencies" in options else None


@functools.lru_cache(maxsize=256)
def _check_network(architecture: Architecture, shape: tuple[int, int]) -> None:
    name = parse_spec("model", architecture.spec)[0]
    if not is_user_code(name) and not (isinstance(name, str) and name in models.MODELS):
        raise make_name_error("model", name, ["auto", "single", *models.MODELS, *DECODERS])
    models.check_input(architecture.build_local_module(), shape=shape)


SUPPLEMENT_USES = ("mix", "pretrain", "alone")


@dataclass(frozen=True)
class Supplement:
    """Additional training trials: mixed with the real ones, used for pre-training, or used instead of them.

    Attributes:
        use: `mix`, `pretrain` or `alone`.
        make: Maps the training trials, without any validation trials, to the additional trials.
        on_features: Whether `make` accepts and returns preprocessed trials.
    """

    use: str
    make: Callable[[Trials], Trials]
    on_features: bool = False


def replace_signals(trials: Trials, x: np.ndarray, sfreq: float, ch_names: Sequence[str] | None = None) -> Trials:
    names = ch_names or [f"component {row + 1}" for row in range(x.shape[1])]
    return dataclasses.replace(trials, x=x, sfreq=sfreq, ch_names=tuple(names), unit=None)


def to_feature_trials(trials: Trials, prepared: PreparedRecipe) -> Trials:
    return replace_signals(trials, prepared.x, prepared.pipeline.sfreq, prepared.pipeline.ch_names)


def make_extra_trials(supplement: Supplement, trials: Trials, prepared: PreparedRecipe) -> Trials:
    if supplement.on_features:
        return supplement.make(to_feature_trials(trials, prepared))
    extra = supplement.make(trials)
    return to_feature_trials(extra, dataclasses.replace(prepared, x=prepared.pipeline(extra.x, extra.subject)))
