"""The signal quality that artifact detection reports, as arrays and as text."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from eegjax.data.names import format_list
from eegjax.frontend.artifacts.clean_model import CleanSignalModel
from eegjax.frontend.artifacts.repair import RepairedTrial
from eegjax.frontend.artifacts.time_frequency import flatten_bins

__all__ = ["Quality"]

_MIN_CLEAN_FRACTION = 0.97
_MAX_PERMUTED_CHANNELS = 64


@dataclass(frozen=True, eq=False)
class Quality:
    """The bad channels and unusable trials in a batch, with the reasons. A decoder's `check` returns it.

    Attributes:
        bad_channels: Booleans `(trials, channels)`: flat, missing, noisy, bridged or saturated.
        usable: Booleans `(trials,)`. An unusable trial has lost over half of its signal, and its prediction is a guess.
        kept: `(trials,)`, the fraction of each trial's signal that artifact repair left unchanged, from 0 to 1.
        faults: For each trial, the artifact type of each bad channel, by channel name.
        remarks: For each trial, the other repaired artifacts, such as "a burst" or "a late marker".
    """

    bad_channels: np.ndarray
    usable: np.ndarray
    kept: np.ndarray
    faults: list[dict[str, str]]
    remarks: list[list[str]]

    @property
    def reasons(self) -> list[str]:
        """A short description of each trial's artifacts; "" for a clean trial."""
        descriptions = ([f"{name} is {artifact}" for name, artifact in artifacts.items()] for artifacts in self.faults)
        return ["; ".join([*channels, *remarks]) for channels, remarks in zip(descriptions, self.remarks, strict=True)]

    def __str__(self) -> str:
        counts = Counter((name, artifact) for artifacts in self.faults for name, artifact in artifacts.items())
        lines = [f"{self.usable.sum()} of {len(self.usable)} trials are usable."]
        lines += [f"{name} is {artifact} in {count}." for (name, artifact), count in counts.most_common()]
        remarks = Counter(itertools.chain(*self.remarks))
        return "\n".join([*lines, *(f"{count} had {remark}." for remark, count in remarks.most_common())])


def build_quality(repairs: Mapping[int, RepairedTrial], n_trials: int, ch_names: Sequence[str]) -> Quality:
    is_bad, is_usable = np.zeros((n_trials, len(ch_names)), bool), np.ones(n_trials, bool)
    faults: list[dict[str, str]] = [{} for _ in range(n_trials)]
    quality = Quality(is_bad, is_usable, np.ones(n_trials), faults, remarks=[[] for _ in range(n_trials)])
    for row, repair in repairs.items():
        quality.bad_channels[row, list(repair.channel_artifacts)] = True
        quality.usable[row], quality.kept[row] = repair.is_usable, repair.retained_fraction
        quality.faults[row].update({ch_names[c]: artifact for c, artifact in sorted(repair.channel_artifacts.items())})
        quality.remarks[row] += repair.remarks
    return quality


def format_bad_channels(quality: Quality) -> str:
    """Format the bad channels of usable trials, as in "flat: C3; noisy: Cz, Pz". Return "" if there are none."""
    by_artifact: dict[str, Counter[str]] = {}
    for artifacts in itertools.compress(quality.faults, quality.usable):
        for name, artifact in artifacts.items():
            by_artifact.setdefault(artifact, Counter())[name] += 1
    channel_lists = {artifact: format_list(dict(names.most_common()), 24) for artifact, names in by_artifact.items()}
    return "; ".join(f"{artifact}: {channel_list}" for artifact, channel_list in channel_lists.items())


def format_quality_warning(quality: Quality) -> str:
    """Return a warning for `quality`, or "". It has no counts, so that Python deduplicates it in a loop."""
    if not (any(quality.faults) or any(quality.remarks)):
        return ""
    sentences = []
    if channels := format_bad_channels(quality):
        sentences.append(f"The decoder excluded bad channels ({channels}).")
    elif np.mean(quality.kept < _MIN_CLEAN_FRACTION) > 0.5 and quality.usable.all():
        sentences.append("Most trials contain artifacts, which were removed.")
    if not quality.usable.all():
        names = {name: None for artifacts in itertools.compress(quality.faults, ~quality.usable) for name in artifacts}
        details = f" (bad: {format_list(names, 24)})" if names else ""
        sentences.append(f"Some trials are unusable{details}, and get a guess.")
    return " ".join([*sentences, "check() lists the trials."]) if sentences else ""


def infer_channel_order(model: CleanSignalModel, x: np.ndarray) -> list[int] | None:
    """Return a channel permutation of `x` that fits the calibration much better than the identity, or None."""
    n_channels = x.shape[1]
    if not 2 < n_channels <= _MAX_PERMUTED_CHANNELS:
        return None
    bands = model.split_bands(model.decompose_signal(model.normalize_signal(x[:: 1 + len(x) // 16])))
    eeg_bands = [flatten_bins(bands[index]) for index in np.flatnonzero(model.is_eeg_band)]
    grams = np.array([np.median(band @ band.mT, axis=0) for band in eeg_bands], float)
    values = grams / (grams.trace(axis1=1, axis2=2)[:, None, None] + 1e-30)
    precisions = model.precisions[model.is_eeg_band]

    def compute_cost(order: np.ndarray) -> float:
        return float(np.sum(precisions * values[:, order][:, :, order]))

    def improve_order(order: np.ndarray) -> np.ndarray:
        """Swap the best pair of channels greedily until the cost stops decreasing."""
        for _ in range(2 * n_channels):
            permuted = values[:, order][:, :, order]
            cross = np.sum(precisions @ permuted, axis=0)
            diagonals = [m.diagonal(axis1=1, axis2=2) for m in (precisions, permuted)]
            gaps = [d[:, None] + d[..., None] - 2 * m for d, m in zip(diagonals, (precisions, permuted), strict=True)]
            change = 2 * (cross + cross.T - np.add.outer(cross.diagonal(), cross.diagonal()))
            change += np.sum(gaps[0] * gaps[1], axis=0)
            pair = list(np.unravel_index(change.argmin(), change.shape))
            if change.min() > -1e-9:
                break
            order[pair] = order[pair[::-1]]
        return order

    identity = np.arange(n_channels)
    best = min((improve_order(start.copy()) for start in (identity, identity[::-1])), key=compute_cost)
    return best.tolist() if compute_cost(best) < 0.6 * compute_cost(identity) else None
