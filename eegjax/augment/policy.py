"""Policies: trees of augmentations, as JAX pytrees whose leaves are the strengths and probabilities."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from eegjax.augment.contract import Batch, Key, Labels
from eegjax.augment.forks import check_fork_safety
from eegjax.core import random
from eegjax.core.errors import InputError
from eegjax.core.options import Number, get_parameters
from eegjax.core.precision import use_full_precision
from eegjax.frontend.windows import Views

type Node = StepNode | Chain | OneOf
type Copy = int | Array
type Examples = tuple[Batch, Labels]
_STATIC = {"static": True}


def _select_trials(key: Key, copy: Copy, probability: ArrayLike, new: Examples, old: Examples) -> Examples:
    # Negative key indices, because a node derives its children's keys from the non-negative ones.
    is_selected = random.uniform(random.derive_key(key, -1 - copy), (len(new[0]), 1)) < probability
    return jnp.where(is_selected[..., None], new[0], old[0]), jnp.where(is_selected, new[1], old[1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StepNode:
    """One augmentation in a policy. For a crop, a trial that is not selected gets its centre window."""

    probability: ArrayLike
    strengths: dict[str, Any]
    function: Callable[..., Any] = field(metadata=_STATIC)
    options: tuple[tuple[str, Any], ...] = field(metadata=_STATIC)
    views: Views = field(metadata=_STATIC)
    arrays: dict[str, Any] = field(default_factory=dict)
    offline_probability: ArrayLike | None = None
    """Replaces `probability` in `append_copies`, for a function that uses all trials of a class."""

    def augment_batch(self, key: Key, x: Batch, y: Labels, copy: Copy) -> Examples:
        """Apply `function` to every trial, ignoring `probability`."""
        options = dict(self.options) | self.strengths | self.arrays
        # A function that coordinates its copies gets the same key for all of them.
        if "copy" in get_parameters(self.function):
            key, options = random.derive_key(key, 0), options | {"copy": copy}
        else:
            key = random.derive_key(key, copy)
        x, y = self.function(key, x, y, **options) if _needs_labels(self) else (self.function(key, x, **options), y)
        return jnp.asarray(x, jnp.float32), jnp.asarray(y, jnp.float32)

    def __call__(self, key: Key, x: Batch, y: Labels, copy: Copy) -> Examples:
        def crop_centre() -> Examples:
            span = ((self.views.length or x.shape[-1]) - 1) * self.views.step + 1
            start = (x.shape[-1] - span) // 2
            return x[..., start : start + span : self.views.step], y

        def apply_branch() -> Examples:
            return _select_trials(key, copy, self.probability, self.augment_batch(key, x, y, copy), crop_centre())

        def skip_branch() -> Examples:
            # A branch that returns its input makes XLA copy the batch twice, whichever branch is taken.
            trials, labels = crop_centre()
            return jnp.where(is_enabled, 0, trials), labels

        is_enabled = jnp.asarray(self.probability) > 0
        # The branch also keeps XLA from fusing one step's gather into the next step, which would then not vectorise.
        return jax.lax.cond(is_enabled, apply_branch, skip_branch)


def _is_step(node: Any) -> bool:
    return isinstance(node, StepNode)


def _needs_labels(root: Node) -> bool:
    nodes = jax.tree.leaves(root, is_leaf=_is_step)
    return any(_is_step(node) and "y" in get_parameters(node.function) for node in nodes)


def _scale_strengths(root: Node, factor: Array) -> Node:
    def scale_step(step: StepNode) -> StepNode:
        return dataclasses.replace(step, strengths={name: factor * value for name, value in step.strengths.items()})

    return jax.tree.map(lambda node: scale_step(node) if _is_step(node) else node, root, is_leaf=_is_step)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chain:
    """Augmentations applied in sequence."""

    probability: ArrayLike | None
    """None applies it to every trial: a chain that changes the length cannot return its input instead."""
    steps: tuple[Node, ...]

    def __call__(self, key: Key, x: Batch, y: Labels, copy: Copy) -> Examples:
        result = x, y
        for index, step in enumerate(self.steps):
            result = step(random.derive_key(key, index), *result, copy)
        return result if self.probability is None else _select_trials(key, copy, self.probability, result, (x, y))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OneOf:
    """One random choice per trial; with `random_strength`, at a uniformly drawn fraction of its strength."""

    probability: ArrayLike
    choices: tuple[Node, ...]
    random_strength: bool = field(metadata=_STATIC)

    def __call__(self, key: Key, x: Batch, y: Labels, copy: Copy) -> Examples:
        # Randomly partition the trials into one group per choice, so that each is augmented once, not by every choice.
        n_trials, n_choices = len(x), len(self.choices)
        size = -(-n_trials // n_choices)
        node_key = random.derive_key(random.derive_key(key, n_choices), copy)
        permutation = jnp.argsort(random.uniform(node_key, (n_choices * size,)))
        groups = (permutation % n_trials).reshape(n_choices, size)
        factors = random.uniform(node_key, (n_choices, size), stream=1)
        branches = [functools.partial(self._augment_group, choice, x, y, copy) for choice in self.choices]
        # A loop, because XLA would fuse a concatenation and all its operands into one scalar kernel.
        results = jax.lax.map(
            lambda item: jax.lax.switch(item[0], branches, random.derive_key(key, item[0]), *item[1:]),
            (jnp.arange(n_choices), groups, factors),
        )
        inverse = jnp.argsort(permutation)[:n_trials]
        new_x, new_y = (jax.lax.collapse(result, 0, 2)[inverse] for result in results)
        return _select_trials(key, copy, self.probability, (new_x, new_y), (x, y))

    def _augment_group(
        self, choice: Node, x: Batch, y: Labels, copy: Copy, key: Key, group: Array, factors: Array
    ) -> Examples:
        if _needs_labels(choice):  # It may mix trials, so it receives the entire batch, at one strength.
            x, y = (_scale_strengths(choice, factors[0]) if self.random_strength else choice)(key, x, y, copy)
            return x[group], y[group]
        if not self.random_strength:
            return choice(key, x[group], y[group], copy)

        def augment_trial(index: Array, trial: Array, factor: Array) -> Array:
            return _scale_strengths(choice, factor)(random.derive_key(key, index), trial[None], y[:1], copy)[0][0]

        return jax.vmap(augment_trial)(jnp.arange(len(group)), x[group], factors), y[group]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Policy:
    """A validated chain of augmentations for trials of one shape, as returned by `build`.

    It is a JAX pytree whose leaves are the strengths, probabilities and array options. So it can be an argument of a
    jitted train step, and a new strength causes no recompilation.

    Attributes:
        chain: The tree of steps.
        input_shape: `(channels, times)` of an input trial.
        n_times: The number of samples in an output trial: fewer after a crop.
        sfreq: The output sampling rate in hertz: lower after `subsample`.
        views: The fixed test-time crops that replace its random crops.
    """

    chain: Chain
    input_shape: tuple[int, int] = field(metadata=_STATIC)
    n_times: int = field(metadata=_STATIC)
    sfreq: float = field(metadata=_STATIC)
    views: Views = field(metadata=_STATIC)

    def __call__(self, key: Key, x: Any, y: Any, copy: Copy = 0) -> tuple[Batch, Labels]:
        """Augment a batch. Random draws are independent between trials.

        Args:
            key: One random key. Pass a new one for each batch.
            x: A batch `(trials, channels, times)` of `input_shape`.
            y: One-hot or soft labels `(trials, classes)`.
            copy: The index of this copy of the batch. Under one key each copy gets different draws, and those of
                `mu_sigma`, `sequential_crop` and `subsample` complement each other.

        Returns:
            The trials `(trials, channels, n_times)` and their soft labels, both float32.

        Raises:
            InputError: If `x` or `y` has another shape.
        """
        check_fork_safety()
        if np.shape(x)[1:] != self.input_shape or not len(x):
            raise InputError(f"x must be a batch of trials {self.input_shape}, as passed to build; got {np.shape(x)}.")
        if np.ndim(y) != 2 or len(y) != len(x):
            raise InputError(f"y must be soft labels ({len(x)}, classes), as from jax.nn.one_hot; got {np.shape(y)}.")
        return _apply_chain(self.chain, key, _to_float32(x), _to_float32(y), copy)


def _to_float32(values: Any) -> Array:
    """Skip `jnp.asarray` for a float32 `jax.Array`: its overhead is significant next to a cheap augmentation."""
    is_converted = isinstance(values, jax.Array) and values.dtype == np.float32
    return values if is_converted else jnp.asarray(values, jnp.float32)


@jax.jit
@use_full_precision()
def _apply_chain(chain: Chain, key: Key, x: Batch, y: Labels, copy: Copy) -> Examples:
    return chain(key, x, y, copy)


MAX_APPENDED_BYTES = 8 * 2**30
_BLOCK_TRIALS = 128
_MAX_BLOCK_BYTES = 2**28


def _prepare_offline_policy(policy: Policy, x: np.ndarray) -> tuple[Policy, int]:
    """Return `policy` with each node's `offline_probability` in effect, and the number of trials per block."""
    nodes, tree = jax.tree.flatten(policy, is_leaf=_is_step)
    indices = [index for index, node in enumerate(nodes) if getattr(node, "offline_probability", None) is not None]
    if not indices or not len(x):
        return policy, _BLOCK_TRIALS
    for index in indices:
        nodes[index] = dataclasses.replace(nodes[index], probability=nodes[index].offline_probability)
    n_blocks = -(-x.nbytes // _MAX_BLOCK_BYTES)
    return jax.tree.unflatten(tree, nodes), -(-len(x) // n_blocks)


def append_copies(key: Key, policy: Policy, x: Any, y: Any, copies: int) -> tuple[np.ndarray, np.ndarray]:
    """Enlarge a training set once, before training, with augmented copies of every trial.

    Copies of `mu_sigma` come in pairs, `x + n` and `x - n`, and those of `sequential_crop` and `subsample` cycle
    through all crop positions. Class means are those of all trials, up to 256 MiB of them at a time.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        policy: The result of `build` for these trials.
        x: The training trials `(trials, channels, times)`.
        y: One-hot or soft labels `(trials, classes)`.
        copies: The number of augmented copies of each trial.

    Returns:
        Float32 NumPy arrays of the trials and of their soft labels. The originals come first, then each copy of them
            all in the same order. A policy that shortens trials returns only the copies.

    Raises:
        InputError: If the shapes do not match `policy`, or the result would take over 8 GiB.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> x, y = np.random.default_rng(0).normal(size=(4, 3, 50)), np.eye(2)[[0, 0, 1, 1]]
        >>> policy = augment.build("mu_sigma", sfreq=100, shape=x.shape[1:])
        >>> more_x, more_y = augment.append_copies(jax.random.key(0), policy, x, y, copies=2)
        >>> more_x.shape, more_y.shape
        ((12, 3, 50), (12, 2))
        >>> np.allclose(more_x[4:8] + more_x[8:], 2 * x, atol=1e-5)
        True
    """
    check_fork_safety()
    keeps_originals = policy.views.length is None
    copies = int(Number(0 if keeps_originals else 1, integer=True)("copies", copies))
    x, y = np.asarray(x, np.float32), np.asarray(y, np.float32)
    n_trials, n_parts = len(x), copies + keeps_originals
    shape = (n_parts, n_trials, policy.input_shape[0], policy.n_times)
    if (size := 4 * n_parts * n_trials * shape[2] * shape[3]) > MAX_APPENDED_BYTES:
        raise InputError(
            f"copies={copies} would take {size / 2**30:.0f} GiB, above the limit of {MAX_APPENDED_BYTES >> 30} GiB. "
            "Reduce copies, or augment inside the train step."
        )
    if x.shape[1:] != policy.input_shape or y.ndim != 2 or len(y) != n_trials:
        raise InputError(
            f"x must be trials of {policy.input_shape} and y their soft labels (trials, classes); "
            f"got {x.shape} and {y.shape}."
        )
    all_x, all_y = np.empty(shape, np.float32), np.empty((n_parts, *y.shape), np.float32)
    if keeps_originals:
        all_x[0], all_y[0] = x, y
    # Fixed-size blocks compile once for any trial count. Shuffling lets mixup mix classes even if `x` is sorted.
    order = np.random.default_rng(np.asarray(jax.random.key_data(key))).permutation(n_trials)
    policy, block_trials = _prepare_offline_policy(policy, x)
    for start in range(0, n_trials, block_trials):
        block = order[np.arange(start, start + block_trials) % n_trials]
        rows, block_key = order[start : start + block_trials], random.derive_key(key, start)
        block_x, block_y = jnp.asarray(x[block]), jnp.asarray(y[block])
        for copy in range(copies):
            new_x, new_y = policy(block_key, block_x, block_y, copy)
            all_x[copy + keeps_originals, rows] = np.asarray(new_x)[: len(rows)]
            all_y[copy + keeps_originals, rows] = np.asarray(new_y)[: len(rows)]
    return all_x.reshape(-1, *shape[2:]), all_y.reshape(-1, y.shape[1])
