"""Augmentations for other libraries: a resampler for imbalanced-learn, and a collate function for PyTorch.

Neither library is imported.
"""

import sys
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator

from eegjax.augment.building import build
from eegjax.augment.forks import check_fork_safety
from eegjax.augment.policy import Policy, append_copies
from eegjax.core.errors import InputError
from eegjax.core.options import Count, Names, Number, validate_value
from eegjax.core.specs import check_options
from eegjax.data.names import to_text_array
from eegjax.signal.pipeline import validate_trials

__all__ = ["Collate", "Resampler"]

_validate_seed = Number(0, 2**32 - 1, integer=True)


class Resampler(BaseEstimator):
    """Append augmented copies of the training trials, as a step of an imbalanced-learn pipeline.

    Such a pipeline resamples only in `fit`, so test trials are unchanged. A mixed copy gets its soft label's argmax.

    Args:
        augment: Augmentations, as `eegjax.augment.build` takes them. They must keep the trials' length.
        sfreq: The trials' sampling rate in hertz.
        copies: The number of augmented copies of each trial to append.
        balance: Whether to oversample each class to the size of the largest, ignoring `copies`.
        ch_names: The name of each channel, for the steps that need electrode names.
        frequencies: The stimulus frequency in hertz by label, for the SSVEP steps.
        positions: `(x, y, z)` by channel name, as in `Trials.positions`.
        random_state: The random seed.

    Attributes:
        sample_indices_: The source index in `x` of each trial that `fit_resample` returned. Use them as the groups of
            any later split, so that a trial and its copies are in the same fold.

    Examples:
        >>> import numpy as np
        >>> from eegjax.augment.adapters import Resampler
        >>> x, y = np.random.default_rng(0).normal(size=(4, 3, 100)), ["no", "no", "no", "yes"]
        >>> Resampler("time_shift", sfreq=100, balance=True).fit_resample(x, y)[1].tolist()
        ['no', 'no', 'no', 'yes', 'yes', 'yes']
    """

    def __init__(
        self,
        augment: Any,
        *,
        sfreq: float,
        copies: int = 1,
        balance: bool = False,
        ch_names: Sequence[str] | None = None,
        frequencies: Mapping[Any, float] | None = None,
        positions: Mapping[str, Sequence[float]] | None = None,
        random_state: int = 0,
    ) -> None:
        self.augment = augment
        self.sfreq = sfreq
        self.copies = copies
        self.balance = balance
        self.ch_names = ch_names
        self.frequencies = frequencies
        self.positions = positions
        self.random_state = random_state

    def fit(self, x: Any, y: Any) -> Self:
        """Validate the options against `x` and `y`. No parameters are fitted.

        Args:
            x: `(trials, channels, times)`.
            y: A label for each trial.

        Returns:
            The resampler.
        """
        self._build_policy(validate_trials("x", x), np.asarray(y))
        return self

    def fit_resample(self, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """Append augmented copies to the training set `x`, `y`.

        Args:
            x: `(trials, channels, times)`.
            y: A label for each trial: numbers or strings.

        Returns:
            The trials followed by their copies, and the labels of all. A float64 `x` keeps its dtype.

        Raises:
            InputError: If the shapes or options are invalid, or a step crops.
        """
        trials, labels = validate_trials("x", x), np.asarray(y)
        policy, seed = self._build_policy(trials, labels), _validate_seed("random_state", self.random_state)
        classes, indices, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        balance = validate_value("balance", bool, self.balance)
        copies = -(-sizes.max() // sizes.min()) - 1 if balance else self.copies
        all_x, all_y = append_copies(jax.random.key(seed), policy, trials, np.eye(len(classes))[indices], copies)
        rows, indices = np.arange(len(all_x)), all_y.argmax(axis=1)
        if balance:  # Ordered by copy, then randomly, so that all trials of a class are used about equally often.
            order = np.lexsort((np.random.default_rng(seed).random(len(rows)), rows // len(trials)))
            rows = np.sort(np.hstack([order[indices[order] == k][: sizes.max()] for k in range(len(classes))]))
        self.sample_indices_ = rows % len(trials)
        return np.concatenate([np.asarray(x), all_x[rows[len(trials) :]]]), classes[indices[rows]]

    def _build_policy(self, x: np.ndarray, y: np.ndarray) -> Policy:
        check_fork_safety()
        if y.shape != (len(x),):
            raise InputError(f"y must hold a label for each of the {len(x)} trials; got shape {y.shape}.")
        metadata = {name: getattr(self, name) for name in ("sfreq", "ch_names", "frequencies", "positions")}
        policy = build(self.augment, shape=x.shape[1:], class_names=to_text_array(np.unique(y)).tolist(), **metadata)
        if policy.views.length:
            raise InputError(f"Resampler cannot crop: test trials keep their length. Got augment={self.augment!r}.")
        return policy


class Collate:
    """Stack and augment a batch, as the `collate_fn` of a PyTorch `DataLoader`.

    Each batch gets a new random key. In a worker, the key also depends on the worker's seed, which PyTorch renews for
    each epoch. Workers must be started with "spawn" once the main process has used JAX.

    Args:
        augment: Augmentations, as `eegjax.augment.build` takes them.
        sfreq: The trials' sampling rate in hertz.
        classes: The number of classes, or the name of each in the order of their indices.
        soft_labels: Whether to return labels as `(trials, classes)`, which `cross_entropy` accepts and `mixup` needs.
            Otherwise they are class indices: the argmax of each soft label.
        seed: The random seed.
        **metadata: `ch_names`, `frequencies` or `positions`, as in `eegjax.augment.build`.

    Examples:
        >>> import numpy as np
        >>> from eegjax.augment.adapters import Collate
        >>> collate = Collate(["random_crop", "mixup"], sfreq=100, classes=2, soft_labels=True)
        >>> x, y = collate([(np.ones((3, 200)), 0), (np.zeros((3, 200)), 1)])
        >>> tuple(x.shape), tuple(y.shape)
        ((2, 3, 100), (2, 2))
    """

    def __init__(
        self,
        augment: Any,
        *,
        sfreq: float,
        classes: int | Sequence[str],
        soft_labels: bool = False,
        seed: int = 0,
        **metadata: Any,
    ) -> None:
        check_options("collate function", "Collate", metadata, ["ch_names", "frequencies", "positions"])
        names = range(validate_value("classes", Count, classes)) if np.ndim(classes) == 0 else classes
        class_names = validate_value("classes", Names, names)
        self._metadata: dict[str, Any] = metadata | {"sfreq": sfreq, "class_names": class_names}
        self._augment, self._seed = augment, _validate_seed("seed", seed)
        self._soft_labels = validate_value("soft_labels", bool, soft_labels)
        self._policies: dict[tuple[int, ...], Policy] = {}
        self._n_batches = 0

    def __getstate__(self) -> dict[str, Any]:
        """Omit the cached policies, whose user-defined functions may be unpicklable. Each worker rebuilds them."""
        return vars(self) | {"_policies": {}}

    def __call__(self, items: Sequence[Sequence[Any]]) -> tuple[Any, ...]:
        """Collate `items` into one augmented batch.

        Args:
            items: For each trial, its signal `(channels, times)`, its class index, and any extra fields.

        Returns:
            Float32 trials, their labels, and the extra fields as PyTorch collates them. All are tensors, or NumPy
                arrays in a program that has not imported PyTorch.

        Raises:
            InputError: If `items` or the options are invalid, or this is a forked worker in which JAX would deadlock.
        """
        check_fork_safety()
        if not len(items) or not all(isinstance(item, tuple | list) and len(item) >= 2 for item in items):
            raise InputError(f"items of Collate must be tuples (trial, class index, ...); got {items!r:.60}.")
        signals, labels, *extra_fields = zip(*items, strict=True)
        x, n_classes = validate_trials("items", [np.asarray(s) for s in signals]), len(self._metadata["class_names"])
        index = np.ravel([np.asarray(label) for label in labels])
        if len(index) != len(x) or not np.isin(index, range(n_classes)).all():
            raise InputError(f"Each label must be a class index from 0 to {n_classes - 1}; got {index.tolist()!r:.60}.")
        if x.shape[1:] not in self._policies:
            self._policies[x.shape[1:]] = build(self._augment, shape=x.shape[1:], **self._metadata)
        torch = sys.modules.get("torch")
        worker = torch.utils.data.get_worker_info() if torch else None
        entropy = np.random.SeedSequence([self._seed, worker.seed if worker else 0, self._n_batches]).generate_state(2)
        self._n_batches += 1
        key = jax.random.wrap_key_data(jax.device_put(entropy), impl="threefry2x32")
        x, y = map(np.array, self._policies[x.shape[1:]](key, x, np.eye(n_classes)[index.astype(int)]))
        y = y if self._soft_labels else y.argmax(axis=1).astype(np.int64)
        if torch is None:
            return x, y, *map(np.array, extra_fields)
        return torch.from_numpy(x), torch.from_numpy(y), *map(torch.utils.data.default_collate, extra_fields)
