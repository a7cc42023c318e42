"""Fixed test-time crops, for a decoder that was trained on random crops."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from eegjax.core.errors import InputError
from eegjax.core.serialization import State

MAX_VIEWS = 64


def make_even_indices(last: int, count: int) -> tuple[int, ...]:
    """Return up to `count` evenly spaced integers from 0 to `last`, or the midpoint if `count` is 1."""
    indices = np.linspace(0, last, count) if count > 1 else np.array([last // 2])
    return tuple(np.unique(indices.round().astype(int)).tolist())


@dataclass(frozen=True)
class Views:
    """The fixed test-time crops of a trial, for a decoder trained on crops. The default is the whole trial.

    Attributes:
        starts: Each window's first sample.
        length: The samples in a window, or None for the whole trial.
        step: The stride in samples within a window.
        vote: Whether the windows vote. Otherwise their probabilities are averaged.

    Examples:
        >>> import numpy as np
        >>> from eegjax.augment import Views
        >>> views = Views(starts=(0, 2), length=3)
        >>> views(np.arange(5).reshape(1, 1, 5)).tolist()
        [[[[0, 1, 2]], [[2, 3, 4]]]]
        >>> views.combine([[[1.0, 0.0], [0.5, 0.5]]]).tolist()
        [[0.75, 0.25]]
    """

    starts: tuple[int, ...] = (0,)
    length: int | None = None
    step: int = 1
    vote: bool = False

    def __len__(self) -> int:
        return len(self.starts)

    def __call__(self, x: Float[np.ndarray, "trials channels times"]) -> Float[np.ndarray, "trials views channels _"]:
        """Extract the windows from each trial.

        Args:
            x: Whole trials `(trials, channels, times)`.

        Returns:
            A NumPy array `(trials, windows, channels, length)`.

        Raises:
            InputError: If the trials end before the last window does.
        """
        x = np.asarray(x)
        if self.length is None:
            return x[:, None]
        span = (self.length - 1) * self.step + 1
        if x.shape[-1] < max(self.starts) + span:
            raise InputError(f"The crops need trials of {max(self.starts) + span} samples; got {x.shape[-1]}.")
        return np.stack([x[..., start : start + span : self.step] for start in self.starts], axis=1)

    def combine(self, proba: Float[np.ndarray, "trials views classes"]) -> Float[np.ndarray, "trials classes"]:
        """Aggregate the windows' predictions into one per trial.

        Args:
            proba: Probabilities `(trials, windows, classes)`.

        Returns:
            Probabilities `(trials, classes)`: the mean over the windows or, with `vote`, each class's fraction of the
                votes, where the mean adds half a vote to break ties.
        """
        proba = np.asarray(proba)
        mean = proba.mean(axis=1)
        if not self.vote:
            return mean
        votes = np.eye(proba.shape[-1], dtype=proba.dtype)[proba.argmax(axis=-1)].sum(axis=1)
        return (votes + mean / 2) / (proba.shape[1] + 0.5)

    def then(self, inner: "Views") -> "Views":
        """Compose these windows with those of a later crop.

        Args:
            inner: Crops within one window of `self`.

        Returns:
            The `inner` crops of every window, in samples of the whole trial, evenly subsampled to at most 64.
        """
        if inner.length is None:
            return self
        starts = sorted({outer + self.step * start for outer in self.starts for start in inner.starts})
        selected = tuple(starts[index] for index in make_even_indices(len(starts) - 1, min(len(starts), MAX_VIEWS)))
        return Views(selected, inner.length, self.step * inner.step, self.vote or inner.vote)

    def to_state(self) -> State:
        """Serialize the windows for a saved model.

        Returns:
            The fields as JSON-compatible values, for `from_state`.
        """
        return {"starts": list(self.starts), "length": self.length, "step": self.step, "vote": self.vote}

    @classmethod
    def from_state(cls, state: State) -> "Views":
        """Rebuild the windows of a saved model.

        Args:
            state: The result of `to_state`.

        Returns:
            Windows equal to those that were saved.
        """
        return cls(tuple(state["starts"]), state["length"], state["step"], state["vote"])
