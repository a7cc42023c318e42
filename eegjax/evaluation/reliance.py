"""Permutation importance of channels, bands and time windows, from a decoder's probabilities on held-out trials.

A part of a trial is replaced by the same part of a donor trial, once of the same class and once of another. The effect
is the difference in the probability of the true class. Both trials are equally out of distribution, so only class
information contributes. This is the method of Breiman, "Random Forests" (2001), with a same-class control.
"""

import dataclasses
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from eegjax.core.errors import InputError
from eegjax.core.serialization import State
from eegjax.data import Trials
from eegjax.data.montages import Position, montage_positions
from eegjax.data.names import to_channel_key

__all__ = ["Reliance"]

BAND_EDGES = (0.0, 4.0, 8.0, 13.0, 20.0, 30.0, 45.0)
TIME_WINDOWS = 8
CUE_SECONDS = 0.5
_SUSTAINED_SECONDS = 1.5
"""Without a paradigm, longer trials are assumed to be motor imagery or SSVEP."""
_FRONTAL_NAME = re.compile(r"(fp|af[pf]?|f|n)(z|\d+h?)|.*eog.*")
_FRONT_METRES = 0.055
_MIN_Z_SCORE = 2.5
_EFFECT_FIELDS = ("whole", "channels", "bands", "times")
_MIN_ALARM_FRACTION = 1 / 3
_MIN_STANDARD_FRACTION = 0.75
_FULL_DRAW_CHANNELS = 24
"""Above this channel count, the draws per channel fall to as few as half, because they dominate the run time."""


@dataclass(frozen=True, eq=False)
class Reliance:
    """The result of `eegjax.explain`: each part's effect on the probability of the true class.

    Every effect is a pair `(effect, standard error)`, and the arrays have a row for each part.

    Attributes:
        whole: The effect of the entire trial: 0 for a decoder at chance, and 1 for a correct and certain one.
        ch_names: The channel of each row of `channels`.
        channels: `(channels, 2)`.
        band_edges: In hertz; one more than there are bands.
        bands: `(bands, 2)`.
        time_edges: In seconds after the event; one more than there are windows.
        times: `(windows, 2)`.
        suspects: For "front" (of the head) and "cue", where they apply: the effects of that part and of its complement.
        positions: `(channels, 3)` in metres in MNE's head frame; NaN where unknown.
    """

    whole: np.ndarray
    ch_names: list[str]
    channels: np.ndarray
    band_edges: np.ndarray
    bands: np.ndarray
    time_edges: np.ndarray
    times: np.ndarray
    suspects: dict[str, np.ndarray]
    positions: np.ndarray

    @property
    def decodes(self) -> bool:
        """Whether the decoder is significantly above chance on these trials. If not, the effects are noise."""
        return _is_significant(self.whole)

    @property
    def alarms(self) -> dict[str, str]:
        """A warning for each of `suspects` whose effect is significant and at least a third of the total."""
        return self.alarms_among(1)

    def alarms_among(self, n_subjects: int) -> dict[str, str]:
        """Return `alarms` for one of several subjects, with a Bonferroni correction.

        Args:
            n_subjects: The number of subjects tested. The significance level is divided by it.

        Returns:
            A warning for each suspect part that passes the stricter test.
        """
        alarms, min_z = {}, -scipy.special.ndtri(scipy.special.ndtr(-_MIN_Z_SCORE) / n_subjects)
        for name, (part, rest) in self.suspects.items():
            fraction = part[0] / max(part[0] + max(rest[0], 0), 1e-12)
            if self.decodes and _is_significant(part, min_z) and fraction >= _MIN_ALARM_FRACTION:
                alarms[name] = _ALARMS[name].format(fraction=fraction)
        return alarms

    @property
    def warnings(self) -> list[str]:
        """The messages of `alarms`, each with a remedy. Empty if there is no alarm."""
        return list(self.alarms.values())

    def to_state(self) -> State:
        """Serialize the effects for a run directory.

        Returns:
            The fields by name, as JSON-compatible values and arrays.
        """
        return dataclasses.asdict(self)

    @classmethod
    def mean(cls, parts: Sequence[Self]) -> Self:
        """Average the effects of several subjects, assuming independent errors.

        Args:
            parts: One for each subject, all with the same channels, bands and times.

        Returns:
            The mean effects with their standard errors, and the `suspects` common to all subjects.
        """

        def average_effects(effects: list[np.ndarray]) -> np.ndarray:
            value, error = np.moveaxis(np.array(effects), -1, 0)
            return np.stack([value.mean(axis=0), np.linalg.norm(error, axis=0) / len(effects)], axis=-1)

        means = {name: average_effects([getattr(part, name) for part in parts]) for name in _EFFECT_FIELDS}
        shared = [name for name in parts[0].suspects if all(name in part.suspects for part in parts)]
        suspects = {name: average_effects([part.suspects[name] for part in parts]) for name in shared}
        return dataclasses.replace(parts[0], suspects=suspects, **means)  # type: ignore[arg-type]


_ALARMS = {
    "front": (
        "About {fraction:.0%} of the decision comes from the front of the head. For motor imagery or SSVEP that "
        "indicates eye or facial muscle artifacts. Exclude those channels (data.channels), or raise data.fmin to 7 Hz."
    ),
    "cue": (
        "About {fraction:.0%} of the decision comes from the moment of the cue, up to "
        f"{CUE_SECONDS:g} s after it. For motor imagery or SSVEP that indicates an ERP or an eye movement evoked "
        f"by the cue. Start the trials later (data.tmin={CUE_SECONDS:g})."
    ),
}


def compute_permutation_importance(
    predict_proba: Callable[[np.ndarray], np.ndarray],
    trials: Trials,
    *,
    paradigm: str | None = None,
    draws: int = 64,
    seed: int = 0,
) -> Reliance:
    """Compute the effects on `draws` pairs of perturbed trials. `trials.y` indexes the columns of `predict_proba`."""
    target, donor = _sample_pairs(trials.y, draws, np.random.default_rng(seed))
    x, y, (n_channels, n_times) = trials.x[target], trials.y[target], trials.x.shape[1:]
    difference = trials.x[donor] - x
    # Subtracting this baseline removes the variance due to trial difficulty from the standard errors.
    baseline = np.tile(np.asarray(predict_proba(x[:draws]))[np.arange(draws), y[:draws]], 2)

    def measure_change(change: np.ndarray, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        proba = np.asarray(predict_proba((x[rows] + change).astype(np.float32)))
        true_proba = proba[np.arange(len(proba)), y[rows]] - baseline[rows]
        return _estimate_effect(true_proba, y[rows], target[rows], donor[rows])

    def measure_masks(masks: Sequence[np.ndarray] | np.ndarray, n_pairs: int = draws) -> np.ndarray:
        rows = np.flatnonzero(np.arange(2 * draws) % draws < n_pairs)
        subset = difference[rows]
        return np.array([measure_change(subset * mask, rows) for mask in masks])

    channel_draws = max(draws * _FULL_DRAW_CHANNELS // n_channels, draws // 2, 2 * len(np.unique(y)))
    band_edges = np.array([*(edge for edge in BAND_EDGES if edge < 0.45 * trials.sfreq), trials.sfreq / 2])
    # Use the DCT, which unlike the DFT does not wrap the end of a trial onto its start.
    spectrum = scipy.fft.dct(difference)
    band = np.digitize(np.arange(n_times) * trials.sfreq / 2 / n_times, band_edges) - 1
    edges, samples = np.unique(np.linspace(0, n_times, TIME_WINDOWS + 1).round()), np.arange(n_times)
    positions, suspects = _get_positions(trials), {}
    if paradigm != "p300" and (paradigm or trials.duration >= _SUSTAINED_SECONDS):
        suspects["front"] = _is_frontal(trials.ch_names, positions)[:, None]
        if trials.tmin + trials.duration >= _SUSTAINED_SECONDS:
            suspects["cue"] = trials.tmin + samples / trials.sfreq < CUE_SECONDS
    return Reliance(
        whole=measure_change(difference),
        ch_names=list(trials.ch_names),
        channels=measure_masks(np.eye(n_channels, dtype=bool)[:, :, None], channel_draws),
        band_edges=band_edges,
        bands=np.array([measure_change(scipy.fft.idct(spectrum * (band == i))) for i in range(len(band_edges) - 1)]),
        time_edges=trials.tmin + edges / trials.sfreq,
        times=measure_masks([(start <= samples) & (samples < end) for start, end in itertools.pairwise(edges)]),
        suspects={name: measure_masks([mask, ~mask]) for name, mask in suspects.items() if mask.any()},
        positions=positions,
    )


def _estimate_effect(proba: np.ndarray, y: np.ndarray, target: np.ndarray, donor: np.ndarray) -> np.ndarray:
    """Compute the difference of the means of the two halves, and its standard error clustered by target or donor."""
    draws = len(proba) // 2
    sign, cell = np.repeat([1, -1], draws), 2 * y + np.repeat([0, 1], draws)
    residual = sign * (proba - np.bincount(cell, proba)[cell] / np.bincount(cell)[cell])
    variance = max(np.sum(np.bincount(trial, residual) ** 2) for trial in (target, donor))
    n_trials = len(np.unique(target))
    dof = n_trials - len(np.unique(y))
    # With one trial per class the error cannot be estimated, so use its upper bound for a probability.
    error = np.sqrt(variance * n_trials / dof) / draws if dof else np.sqrt(0.5 / n_trials)
    return np.array([sign @ proba / draws, error])


def _is_significant(effect: np.ndarray, min_z: float = _MIN_Z_SCORE) -> bool:
    return bool(effect[0] > max(min_z * effect[1], 1e-6))


def _sample_pairs(y: np.ndarray, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Sample target indices in class round-robin order, twice: with same-class donors, then other-class donors."""
    classes = [rng.permutation(np.flatnonzero(y == label)) for label in np.unique(y[y >= 0])]
    if len(classes) < 2:
        raise InputError(f"trials must have labels of at least two classes; got {len(classes)}.")
    target, same, other = [], [], []
    for draw in range(draws):
        cycle, index = divmod(draw, len(classes))
        members, other_members = classes[index], classes[(index + rng.integers(1, len(classes))) % len(classes)]
        target.append(members[cycle % len(members)])
        same.append(members[(cycle + rng.integers(1, max(len(members), 2))) % len(members)])
        other.append(rng.choice(other_members))
    return np.array(target + target), np.array(same + other)


def _get_positions(trials: Trials) -> np.ndarray:
    """Return the positions in `trials`, or else the standard positions if the channels have 10-20 names."""
    keys = [to_channel_key(name) for name in trials.ch_names]
    known: dict[str, Position] = dict(trials.positions or {})
    if not known and any(re.fullmatch(r"[a-z]{1,3}(z|\d+h?)", key) and not key.startswith("ch") for key in keys):
        standard = montage_positions("standard_1005")
        known = standard if np.mean([key in standard for key in keys]) >= _MIN_STANDARD_FRACTION else {}
    return np.array([known.get(key, (np.nan,) * 3) for key in keys])


def _is_frontal(ch_names: Sequence[str], positions: np.ndarray) -> np.ndarray:
    """Mask the channels in or anterior to the F row. 10-20 names take priority, as head coordinate frames differ."""
    keys = [to_channel_key(name) for name in ch_names]
    by_name = np.array([bool(_FRONTAL_NAME.fullmatch(key)) for key in keys])
    if np.isnan(positions).all():
        return by_name & np.array([not re.fullmatch(r"[fn]\d+", key) for key in keys])  # BioSemi has an F3 too.
    is_central = np.array([key.startswith(("fc", "ft")) for key in keys])
    return np.where(np.isnan(positions[:, 1]), by_name, (positions[:, 1] > _FRONT_METRES) & ~is_central)
