"""Construction of a validated policy from augmentation specs."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eegjax.augment import registry
from eegjax.augment.contract import DATA_ARGS, is_array_option, is_traced_option, validate_option
from eegjax.augment.policy import Chain, Node, OneOf, Policy, StepNode
from eegjax.augment.registry import AUGMENTATIONS, COMBINATORS, BatchMetadata, Options, RegistryEntry
from eegjax.core.errors import InputError, make_name_error
from eegjax.core.options import Number, check_required, get_option_parameters, get_parameters
from eegjax.core.specs import Spec, check_options, parse_spec, to_spec_list
from eegjax.core.user_code import import_user_code, is_user_code
from eegjax.data.trials import Trials
from eegjax.frontend.windows import Views
from eegjax.signal import Pipeline

_METADATA_OPTIONS = ("sfreq", "ch_names", "class_names")
_OVERRIDABLE_METADATA_OPTIONS = ("frequencies", "positions")


def build(
    specs: Spec | Iterable[Spec] | None,
    *,
    sfreq: float,
    shape: Sequence[int],
    ch_names: Sequence[str] | None = None,
    class_names: Sequence[str] | None = None,
    frequencies: Mapping[Any, float] | None = None,
    positions: Mapping[str, Sequence[float]] | None = None,
    pipeline: Pipeline | None = None,
    recorded: Trials | None = None,
) -> Policy:
    """Build a policy from the names and options of augmentations, and validate it against `shape`.

    Each step also takes `probability`, the fraction of trials that it changes. Times are in seconds, frequencies in
    hertz. Three more names combine steps: "chain" applies its `steps` in order, "one_of" applies one of its `choices`
    to each trial, and "trivial_augment" does so at a uniformly drawn fraction of the choice's strength.

    Args:
        specs: One step, a list of steps in order, or None for no change. A step is a name in `AUGMENTATIONS`, a dict of
            `name` and options, a function `f(key, x, ...)`, or one named as "file.py:function".
        sfreq: The trials' sampling rate in hertz.
        shape: `(channels, times)` of one trial.
        ch_names: The name of each channel, for the steps that need electrode names.
        class_names: The label of each column of `y`, for the steps that need class names.
        frequencies: The stimulus frequency in hertz by label, for the SSVEP steps that do not set this option.
        positions: `(x, y, z)` by channel name, as in `Trials.positions`, for the steps that do not set this option.
        pipeline: The preprocessing already applied to the trials. `session_faults` then acts as if applied before it.
        recorded: The training trials before `pipeline`. Pass both or neither.

    Returns:
        The policy. Call it as `policy(key, x, y)`.

    Raises:
        InputError: For an unknown name or option, or a value that is invalid for these trials.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> steps = [{"name": "random_crop", "duration": 2.0}, {"name": "sign_flip", "probability": 0.3}]
        >>> policy = augment.build(steps, sfreq=128, shape=(8, 512))
        >>> x, y = policy(jax.random.key(0), np.ones((4, 8, 512)), np.eye(4))
        >>> x.shape, policy.views.starts
        ((4, 8, 256), (0, 64, 128, 192, 256))

    References:
        - Müller and Hutter 2021, "TrivialAugment: tuning-free yet state-of-the-art data augmentation".
    """
    if len(shape) != 2 or min(shape) < 1:
        raise InputError(f"shape must be one trial's (channels, times); got {tuple(shape)}.")
    if (pipeline is None) != (recorded is None):
        raise InputError("pipeline and recorded (its training trials) must be passed together; got only one of them.")
    sfreq = Number(0, above_low=True)("sfreq", sfreq)
    n_channels, n_times = map(int, shape)
    batch = BatchMetadata(n_channels, n_times, sfreq, ch_names, class_names, frequencies, positions, pipeline, recorded)
    chain, views = _build_chain(specs, 1.0, batch)
    output = batch.apply_views(views)
    root = dataclasses.replace(chain, probability=None)
    return Policy(root, (n_channels, n_times), output.n_times, output.sfreq, views)


def _build_node(spec: Any, metadata: BatchMetadata) -> tuple[Node, Views]:
    if isinstance(spec, list | tuple):
        return _build_chain(spec, 1.0, metadata)
    name, options = (spec, {}) if callable(spec) else parse_spec("augmentation", spec)
    entry = None if name in COMBINATORS else _get_entry(name)
    label = getattr(name, "__name__", str(name))
    uses_default = "probability" not in options
    probability = options.pop("probability", entry.probability if entry else 1.0)
    probability = Number(0, 1)(f"probability of {label}", probability)
    if entry:
        node, views = _build_step(label, entry, probability, options, metadata)
    else:
        node, views = _build_combinator(name, probability, options, metadata)
    if entry and entry.uses_classes and isinstance(node, StepNode):
        # `append_copies` retains the originals, so an unchanged copy would only be a duplicate.
        node = dataclasses.replace(node, offline_probability=np.float32(1.0 if uses_default else probability))
    # A crop with probability 0 must not shorten the trials.
    return (Chain(None, ()), Views()) if views.length and not probability else (node, views)


def _get_entry(name: Any) -> RegistryEntry:
    if isinstance(name, str) and name in AUGMENTATIONS:
        return AUGMENTATIONS[name]
    if not callable(name) and not is_user_code(name):
        raise make_name_error("augmentation", name, [*AUGMENTATIONS, *COMBINATORS])
    function = name if callable(name) else import_user_code(name)
    if not callable(function) or len(get_parameters(function)) < 2:
        raise InputError(f"The augmentation {name!r} must be a function f(key, x, ...) or f(key, x, y, ...).")
    return next((entry for entry in AUGMENTATIONS.values() if entry.function is function), RegistryEntry(function))


def _build_combinator(name: str, probability: float, options: Options, metadata: BatchMetadata) -> tuple[Node, Views]:
    children_option = "steps" if name == "chain" else "choices"
    check_options("augmentation", name, options, [children_option, "probability"])
    if name != "trivial_augment" and children_option not in options:
        raise InputError(f"{name} needs the option {children_option!r}, a list of augmentations.")
    if name == "chain":
        return _build_chain(options[children_option], probability, metadata)
    default_choices = registry.build_trivial_choices(metadata.n_times / metadata.sfreq)
    specs = to_spec_list(options.get(children_option, default_choices))
    if not specs:
        raise InputError(f"choices of {name} must hold at least one augmentation; got an empty list.")
    choices, views = zip(*(_build_node(spec, metadata) for spec in specs), strict=True)
    if any(view.length for view in views):
        raise InputError(f"choices of {name} must keep the trial's length; got a crop. Put it before or after {name}.")
    return OneOf(np.float32(probability), choices, random_strength=name == "trivial_augment"), Views()


def _build_chain(specs: Any, probability: float, metadata: BatchMetadata) -> tuple[Chain, Views]:
    steps, views = [], Views()
    for spec in to_spec_list(specs):
        step, step_views = _build_node(spec, metadata.apply_views(views))
        steps.append(step)
        views = views.then(step_views)
    if views.length and 0 < probability < 1:
        raise InputError(f"probability of a chain that crops must be 0 or 1; got {probability:g}. Set it on the steps.")
    return Chain(None if views.length else np.float32(probability), tuple(steps)), views


def _build_step(
    name: str, entry: RegistryEntry, probability: float, config: Options, metadata: BatchMetadata
) -> tuple[Node, Views]:
    parameters = get_option_parameters(entry.function, 2, config)
    accepted = {option: p for option, p in parameters.items() if option not in DATA_ARGS}
    settable = {option: p for option, p in accepted.items() if option not in _METADATA_OPTIONS}
    check_options("augmentation", name, config, [*settable, *entry.config_options, "probability"])
    for option in _OVERRIDABLE_METADATA_OPTIONS:
        parameter, value = accepted.get(option), getattr(metadata, option)
        has_no_default = parameter is not None and (parameter.default is None or parameter.default is parameter.empty)
        if has_no_default and value is not None and config.get(option) is None:
            config = config | {option: value}
    is_built_in = entry in AUGMENTATIONS.values()
    if is_built_in and "frequencies" in accepted and config.get("frequencies") is None:
        raise InputError(
            f"{name} needs frequencies, a map from each SSVEP class to hertz, "
            f"as in {{'name': {name!r}, 'frequencies': {{'a': 10.0, 'b': 12.0}}}}."
        )
    check_required(name, settable, config)
    if entry.from_config:
        config = entry.from_config(config, metadata)
    values = {option: p.default for option, p in accepted.items() if p.default is not p.empty} | config
    for option in accepted.keys() - settable.keys() - config.keys():
        if getattr(metadata, option) is not None:
            values[option] = getattr(metadata, option)
        elif option not in values:
            hint = ", and no preprocessing that mixes channels into components" if option == "ch_names" else ""
            raise InputError(f"{name} needs the trials' {option}{hint}.")
    values = {key: validate_option(f"{key} of {name}", accepted[key], values[key]) for key in sorted(values)}
    arrays = {option: value for option, value in values.items() if is_array_option(accepted[option])}
    strengths = {option: value for option, value in values.items() if is_traced_option(accepted[option])}
    options = tuple((option, value) for option, value in values.items() if option not in strengths | arrays)
    views = entry.build_views(metadata.n_times, **dict(options)) if entry.build_views else Views()
    step = StepNode(probability, strengths, entry.function, options, views, arrays)
    _check_output_shapes(name, step, metadata, is_built_in)
    return jax.tree.map(np.float32, step), views


def _check_output_shapes(name: str, step: StepNode, metadata: BatchMetadata, is_built_in: bool) -> None:
    """Trace `step` with `jax.eval_shape`, so that invalid options or output shapes raise before training."""
    x = jax.ShapeDtypeStruct((2, metadata.n_channels, metadata.n_times), jnp.float32)
    y = jax.ShapeDtypeStruct((2, 2 if metadata.class_names is None else len(metadata.class_names)), jnp.float32)
    key = jax.ShapeDtypeStruct((2,), jnp.uint32)
    try:
        new_x, new_y = jax.eval_shape(lambda key, x, y: step.augment_batch(key, x, y, 0), key, x, y)
        shapes = new_x.shape, new_y.shape
    except Exception as error:
        if is_built_in or isinstance(error, InputError):
            raise
        reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise InputError(
            f"The augmentation {name!r} failed under jit ({reason}). Write it with jax.numpy, "
            "as f(key, x) that returns x, or f(key, x, y) that returns both."
        ) from error
    expected = (*x.shape[:2], step.views.length or metadata.n_times), y.shape
    if shapes != expected:
        raise InputError(f"The augmentation {name!r} must keep the shapes of x and y, {expected}; got {shapes}.")
