"""Fitting, sampling and serialization of generators."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

import numpy as np
from jaxtyping import Int

from eegjax.core.errors import DivergedError, InputError
from eegjax.core.options import Number
from eegjax.core.precision import use_full_precision
from eegjax.core.serialization import State
from eegjax.core.specs import Spec, parse_spec
from eegjax.core.user_code import is_user_code
from eegjax.generative.design import describe_design
from eegjax.generative.method import Method, Task
from eegjax.generative.registry import build_method
from eegjax.signal.fitting import Signals
from eegjax.training import Curves, Runtime

MIN_TRIALS_PER_CLASS = 4
MIN_TIMES = 8
MAX_SAMPLE_BYTES = 8 * 2**30
TRIALS_PER_CALL = 64
_validate_seed = Number(0, 2**32 - 1, integer=True)


@dataclass(frozen=True)
class Generator:
    """A fitted generator, as `fit_generator` returns it.

    Attributes:
        spec: The name, with the options that the caller specified.
        method: The generative method, as a dataclass of all options.
        task: The channels, samples, rate in hertz and classes of its trials.
        fitted: The weights and scaling, as JSON-compatible values and arrays.
        non_negative: Whether no training value was below zero, as in wavelet images. If so, samples are clipped at 0.
        curves: Each loss in training, as rows of (step, value).
    """

    spec: Spec
    method: Method
    task: Task
    fitted: State
    non_negative: bool
    curves: Curves

    @property
    def name(self) -> str:
        """The generator name in `spec`."""
        return parse_spec("generator", self.spec)[0]

    @property
    def design(self) -> dict[str, str]:
        """Descriptions of the "architecture" and the "loss" for a methods section."""
        return describe_design(self.method)

    @use_full_precision()
    def sample(self, count_per_class: int | Sequence[int], seed: int = 0) -> tuple[Signals, Int[np.ndarray, " trials"]]:
        """Sample synthetic trials, deterministically for each `seed`.

        Args:
            count_per_class: One number, or one for each class. The trials may take up to 8 GiB in all.
            seed: From 0 to 2**32 - 1.

        Returns:
            Trials `(trials, channels, times)` in the training trials' unit, sorted by class, and their labels.

        Raises:
            DivergedError: If a value is not finite.
        """
        counts = self._validate_counts(count_per_class)
        seed = _validate_seed("seed", seed)
        y = np.repeat(np.arange(self.task.n_classes), counts)
        x = np.empty((len(y), self.task.n_channels, self.task.n_times), np.float32)
        for label, stop in enumerate(np.cumsum(counts)):
            rng = np.random.default_rng([seed, label])
            for start in range(stop - counts[label], stop, TRIALS_PER_CALL):
                count = min(TRIALS_PER_CALL, stop - start)
                x[start : start + count] = self.method.sample(self.fitted, label, int(count), self.task, rng)
        if not np.isfinite(x).all():
            raise DivergedError(f"the generator {self.name!r} produced non-finite samples. Lower its learning_rate.")
        return (np.maximum(x, 0, out=x) if self.non_negative else x), y

    def _validate_counts(self, count_per_class: int | Sequence[int]) -> list[int]:
        n_classes = self.task.n_classes
        requested = np.asarray(count_per_class, dtype=object)
        if requested.shape not in ((), (n_classes,)):
            raise InputError(f"count must be one integer, or {n_classes} (one per class); got {count_per_class!r}.")
        validate_count = Number(1 if requested.ndim == 0 else 0, integer=True)
        counts = [validate_count("count", count) for count in np.broadcast_to(requested, n_classes)]
        max_trials = MAX_SAMPLE_BYTES // (4 * self.task.n_channels * self.task.n_times)
        if sum(counts) > max_trials:
            raise InputError(
                f"count must total at most {max_trials} trials ({MAX_SAMPLE_BYTES >> 30} GiB); got {sum(counts)}. "
                "Sample in several calls, with a different seed for each."
            )
        return counts

    def to_state(self) -> State:
        """Serialize the generator.

        Returns:
            JSON-compatible values and arrays that `from_state` accepts.
        """
        return {
            "spec": self.spec if isinstance(self.spec, str) else dict(self.spec),
            # Store all options, so that a later change of a default does not affect this generator.
            "options": asdict(self.method),  # type: ignore[call-overload]
            "task": asdict(self.task),
            "fitted": self.fitted,
            "non_negative": self.non_negative,
            "curves": self.curves,
        }

    @classmethod
    def from_state(cls, state: State, *, allow_user_code: bool = False) -> "Generator":
        """Restore a generator from the result of `to_state`, of this release or an earlier one.

        Args:
            state: The serialized generator.
            allow_user_code: Whether a state that names a `file.py:name` may import and run it.

        Returns:
            A generator with the same samples as the stored one.
        """
        name = parse_spec("generator", state["spec"])[0]
        if is_user_code(name) and not allow_user_code:
            raise InputError(f"This generator runs the code {name!r}. If you trust it, pass allow_user_code=True.")
        method = build_method({**state["options"], "name": name}, stored=True)
        task = Task(**state["task"])
        return cls(state["spec"], method, task, state["fitted"], state["non_negative"], state["curves"])


def check_generator(
    spec: Spec, shape: Sequence[int], class_counts: Sequence[int] | Mapping[str, int] | np.ndarray, sfreq: float
) -> None:
    """Validate a generator spec for trials of `shape`, without training.

    Args:
        spec: A name in `GENERATORS`, or `{"name": ..., **options}`.
        shape: A trial's `(channels, times)`.
        class_counts: The training trials of each class, in order or by the class's name. Each needs 4.
        sfreq: The sampling rate in hertz.

    Raises:
        InputError: If the spec is invalid, or the trials are too few or too short.
    """
    method, name = build_method(spec), parse_spec("generator", spec)[0]
    counts = dict(class_counts) if isinstance(class_counts, Mapping) else dict(enumerate(class_counts))
    for label, count in counts.items():
        if count < MIN_TRIALS_PER_CLASS:
            raise InputError(
                f"Too few trials for the generator {name!r}: class {label!r} has {count} training "
                f"trial{'' if count == 1 else 's'}, and each class needs at least {MIN_TRIALS_PER_CLASS}."
            )
    n_channels, n_times = shape
    if n_channels < 1 or n_times < MIN_TIMES:
        raise InputError(
            f"The generator {name!r} needs trials of at least 1 channel by {MIN_TIMES} samples; "
            f"got {n_channels} by {n_times}."
        )
    sfreq = Number(1e-6)("sfreq", sfreq)
    method.check(Task(n_channels, n_times, sfreq, len(counts)))


def training_steps(spec: Spec, n_classes: int) -> int:
    """Count the steps of a fit, for a progress bar.

    Args:
        spec: A name in `GENERATORS`, or `{"name": ..., **options}`.
        n_classes: The number of classes.

    Returns:
        The number of steps that a fit reports to `Runtime.progress`: critic updates for a GAN, and 0 without a network.
    """
    return build_method(spec).training_steps(n_classes)


@use_full_precision()
def fit_generator(
    spec: Spec,
    x: Signals,
    y: Int[np.ndarray, " trials"],
    *,
    sfreq: float,
    n_classes: int,
    seed: int = 0,
    runtime: Runtime = Runtime(),
) -> Generator:
    """Fit a generator to training trials.

    Args:
        spec: A name in `GENERATORS`, or `{"name": ..., **options}`.
        x: `(trials, channels, times)`, in any unit.
        y: Each trial's class, from 0 to `n_classes - 1`.
        sfreq: The sampling rate in hertz.
        n_classes: The number of classes. Each needs 4 trials.
        seed: Fixes the initial weights, the batches and the noise.
        runtime: The devices, and where checkpoints and progress go.

    Returns:
        The fitted generator.

    Raises:
        InputError: If the trials or options are invalid.
        DivergedError: If a loss becomes NaN or infinite.

    Examples:
        >>> import eegjax
        >>> from eegjax.generative import fit_generator
        >>> trials = eegjax.simulate("imagery", n_subjects=1)
        >>> generator = fit_generator("cross_spectrum", trials.x, trials.y, sfreq=trials.sfreq, n_classes=2)
        >>> generator.sample([2, 1])[1].tolist()
        [0, 0, 1]
    """
    x, y = np.asarray(x, np.float32), np.asarray(y)
    if x.ndim != 3 or y.shape != x.shape[:1]:
        raise InputError(f"x must be (trials, channels, times) and y (trials,); got {x.shape} and {y.shape}.")
    if not np.isfinite(x).all():
        raise InputError("x must be finite; got NaN or infinite values. Drop or repair those trials.")
    n_classes = Number(1, integer=True)("n_classes", n_classes)
    if y.dtype.kind not in "iu" or ((y < 0) | (y >= n_classes)).any():
        raise InputError(f"y must contain integers from 0 to {n_classes - 1}; got {np.unique(y)[:10].tolist()}.")
    y, seed = y.astype(np.int32), _validate_seed("seed", seed)
    check_generator(spec, x.shape[1:], np.bincount(y, minlength=n_classes), sfreq)
    method, task = build_method(spec), Task(x.shape[1], x.shape[2], float(sfreq), n_classes)
    try:
        fitted, curves = method.fit(x, y, task, seed, runtime)
    except DivergedError as error:
        raise DivergedError(f"the generator {parse_spec('generator', spec)[0]!r} diverged: {error}") from error
    return Generator(spec, method, task, fitted, bool(x.min() >= 0), curves)
