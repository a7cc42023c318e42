"""A chain of transforms, fitted on training trials and saved with the decoder."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eegjax.core.errors import InputError, make_name_error
from eegjax.core.options import Number, check_required, get_option_parameters, get_parameters, validate_value
from eegjax.core.serialization import State
from eegjax.core.specs import Spec, check_options, parse_spec, to_spec_list
from eegjax.core.user_code import import_user_code, is_user_code
from eegjax.signal.fitting import FitInput, FitResult, Signals
from eegjax.signal.registry import TRANSFORMS, Transform

_BLOCK_VALUES = 2**20


@dataclass(frozen=True, eq=False)
class Pipeline:
    """Preprocessing steps as `fit_pipeline` fitted them. Call it to transform further trials.

    Attributes:
        steps: Each step's name and fitted parameters.
        input_shape: `(channels, times)` of an input trial.
        sfreq: The output's sampling rate in hertz.
        ch_names: The output's channels, or None where they had no names or have become components.
    """

    steps: tuple[tuple[str, State], ...]
    input_shape: tuple[int, ...]
    sfreq: float
    ch_names: tuple[str, ...] | None

    @property
    def uses_test_trials(self) -> bool:
        """Whether a trial's output depends on the other trials of the same call."""
        return any(name == "align_with_test_trials" for name, _ in self.steps)

    def __call__(self, x: Signals, subject: Any = None) -> Signals:
        """Transform trials as the training trials were.

        Args:
            x: `(trials, channels, times)`, in the unit and at the rate of the training trials.
            subject: One name, or one for each trial. Only the alignment steps read it.

        Returns:
            Float32 trials, with the channels and samples that the last step returns.

        Raises:
            InputError: If the trials have another shape, or hold NaN or infinity.
        """
        return apply_pipelines([self], x, subject)[0]

    def to_state(self) -> State:
        """Serialise the fitted steps for a saved model.

        Returns:
            JSON-compatible values and arrays, for `from_state`.
        """
        return {
            "steps": [{"name": name, "arguments": arguments} for name, arguments in self.steps],
            "input_shape": list(self.input_shape),
            "sfreq": self.sfreq,
            "ch_names": None if self.ch_names is None else list(self.ch_names),
        }

    @classmethod
    def from_state(cls, state: State) -> "Pipeline":
        """Rebuild the pipeline of a saved model. A step that names user code imports it.

        Args:
            state: The result of `to_state`.

        Returns:
            A pipeline that transforms as the saved one did.
        """
        steps = tuple((step["name"], step["arguments"]) for step in state["steps"])
        for name, _ in steps:
            _get_transform(name)
        ch_names = None if state["ch_names"] is None else tuple(state["ch_names"])
        return cls(steps, tuple(state["input_shape"]), state["sfreq"], ch_names)


def apply_pipelines(pipelines: Sequence[Pipeline], x: Signals, subject: Any = None) -> list[Signals]:
    """Return each pipeline's output for `x`. A common prefix of steps is applied once, and its output is shared."""
    x = validate_trials("x", x)
    for pipeline in pipelines:
        if x.shape[1:] != pipeline.input_shape:
            raise InputError(f"x must have the fitted (channels, times) = {pipeline.input_shape}; got {x.shape[1:]}.")
    subject, paths = _broadcast_subjects(subject, len(x)), _compute_step_ids(tuple(pipelines))
    outputs: dict[tuple[int, ...], Signals] = {(): x}
    for pipeline, path in zip(pipelines, paths, strict=True):
        for depth, step in enumerate(pipeline.steps):
            if path[: depth + 1] not in outputs:
                outputs[path[: depth + 1]] = _apply_step(*step, outputs[path[:depth]], subject)
            if depth and sum(other[:depth] == path[:depth] for other in paths) == 1:
                del outputs[path[:depth]]
    return [outputs[path] for path in paths]


@functools.lru_cache(maxsize=32)
def _compute_step_ids(pipelines: tuple[Pipeline, ...]) -> list[tuple[int, ...]]:
    """Return an integer ID for each step of each pipeline. Equal steps get equal IDs."""
    steps = [step for pipeline in pipelines for step in pipeline.steps]
    ids = (next(n for n, other in enumerate(steps) if other is step or _are_steps_equal(other, step)) for step in steps)
    return [tuple(itertools.islice(ids, len(pipeline.steps))) for pipeline in pipelines]


def _are_steps_equal(first: tuple[str, State], second: tuple[str, State]) -> bool:
    (name, arguments), (second_name, second_arguments) = first, second
    is_comparable = name == second_name and not is_user_code(name) and arguments.keys() == second_arguments.keys()
    return is_comparable and all(np.array_equal(value, second_arguments[key]) for key, value in arguments.items())


def fit_pipeline(
    specs: Spec | Iterable[Spec] | None,
    x: Signals,
    y: np.ndarray | None = None,
    *,
    sfreq: float,
    ch_names: Sequence[str] | None = None,
    subject: Any = None,
) -> tuple[Pipeline, Signals]:
    """Fit preprocessing steps to training trials, each on the output of the one before.

    Args:
        specs: One step, a list of steps in order, or None for no change. A step is a name in `TRANSFORMS`, a dict of
            `name` and options in seconds and hertz, or a user function named as "file.py:function".
        x: The training trials `(trials, channels, times)`, in any unit.
        y: A class index for each trial. Only `csp` needs it.
        sfreq: The sampling rate in hertz.
        ch_names: The name of each channel, for the steps that name channels.
        subject: One name, or one for each trial. Only the alignment steps read it.

    Returns:
        The fitted pipeline, and the training trials as it transforms them.

    Raises:
        InputError: For an unknown step or option, an invalid option value, or NaN or infinity in `x`.

    Examples:
        >>> import numpy as np
        >>> from eegjax.signal import fit_pipeline
        >>> x = np.random.default_rng(0).normal(scale=20, size=(40, 4, 500))
        >>> pipeline, train = fit_pipeline([{"name": "resample", "sfreq": 125}, "standardize"], x[:30], sfreq=250)
        >>> round(float(train.std()), 2), pipeline(x[30:]).shape, pipeline.sfreq
        (1.0, (10, 4, 250), 125.0)
    """
    parsed = [_parse_step(spec) for spec in to_spec_list(specs)]
    x = validate_trials("x", x)
    if y is not None and np.shape(y) != (len(x),):
        raise InputError(f"y must hold one class index for each of the {len(x)} trials; got shape {np.shape(y)}.")
    if ch_names is not None and len(ch_names) != x.shape[1]:
        raise InputError(f"ch_names must name each of the {x.shape[1]} channels; got {len(ch_names)} names.")
    names = None if ch_names is None else tuple(map(str, ch_names))
    training = FitInput(x, y, Number(0, above_low=True)("sfreq", sfreq), names, _broadcast_subjects(subject, len(x)))
    steps = []
    for name, options in parsed:
        fitted = _get_transform(name).fit(training, **options)
        steps.append((name, fitted.arguments))
        output = _apply_step(name, fitted.arguments, training.x, training.subject)
        default_changes: State = {} if output.shape[1] == training.x.shape[1] else {"ch_names": None}
        training = dataclasses.replace(training, x=output, **(default_changes | fitted.changes))
    return Pipeline(tuple(steps), x.shape[1:], training.sfreq, training.ch_names), training.x


def _get_transform(name: str) -> Transform:
    if is_user_code(name):
        return _load_user_transform(name)
    if not isinstance(name, str) or name not in TRANSFORMS:
        raise make_name_error("preprocessing step", name, TRANSFORMS)
    return TRANSFORMS[name]


def _load_user_transform(name: str) -> Transform:
    """Wrap the user function `f(x, *, options)` as a stateless transform. It receives `sfreq` if it declares it."""
    function = import_user_code(name)
    if not callable(function):
        raise InputError(f"The preprocessing step {name!r} must be a function; got {type(function).__name__}.")

    def fit_options(training: FitInput, **options: Any) -> FitResult:
        return FitResult(options | ({"sfreq": training.sfreq} if "sfreq" in get_parameters(function) else {}))

    return Transform(fit_options, function)


def _parse_step(spec: Spec) -> tuple[str, dict[str, Any]]:
    name, options = parse_spec("preprocessing step", spec)
    transform = _get_transform(name)
    accepted = get_option_parameters(transform.apply if is_user_code(name) else transform.fit, 1, options)
    if is_user_code(name):
        accepted.pop("sfreq", None)
    check_options("preprocessing step", name, options, accepted)
    check_required(name, accepted, options)
    values = {key: validate_value(f"{key} of {name}", accepted[key].annotation, options[key]) for key in options}
    return name, values


def _apply_step(name: str, arguments: State, x: Signals, subject: np.ndarray | None) -> Signals:
    transform = _get_transform(name)
    if transform.needs_subject:
        return transform.apply(x, subject, **arguments).astype(np.float32)
    # In blocks, so that the float64 temporaries stay small. The user's function gets a copy that it may change.
    size = max(1, _BLOCK_VALUES // x[0].size)
    outputs = []
    for start in range(0, len(x), size):
        block = x[start : start + size].copy() if is_user_code(name) else x[start : start + size]
        output = np.asarray(transform.apply(block, **arguments), dtype=np.float32)
        if output.ndim != 3 or len(output) != len(block):
            raise InputError(f"{name} must return ({len(block)} trials, channels, times); got shape {output.shape}.")
        if not np.isfinite(output).all():
            raise InputError(f"The preprocessing step {name!r} returned NaN or infinite values.")
        outputs.append(output)
    return np.concatenate(outputs) if len(outputs) > 1 else np.ascontiguousarray(outputs[0])


def validate_trials(label: str, x: Any) -> Signals:
    """Return `x` as finite float32 `(trials, channels, times)`. `label` names the parameter in errors."""
    try:
        x = np.asarray(x, np.float32)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{label} must be trials of one shape, as numbers on the CPU: {error}") from error
    if x.ndim != 3 or not x.size:
        raise InputError(f"{label} must have the shape (trials, channels, times), none of them 0; got {x.shape}.")
    if not (finite := np.isfinite(x).all(axis=(1, 2))).all():
        raise InputError(f"{label} holds NaN or infinite values, first in trial {finite.argmin()}. Drop or fix them.")
    return x


def _broadcast_subjects(subject: Any, n_trials: int) -> np.ndarray | None:
    if subject is None:
        return None
    if np.shape(subject) not in ((), (n_trials,)):
        raise InputError(f"subject must be one name, or one for each of {n_trials} trials; got {np.shape(subject)}.")
    return np.broadcast_to(np.asarray(subject).astype(str), n_trials)
