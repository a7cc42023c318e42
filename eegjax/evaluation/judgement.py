"""The result of `judge`, and the warnings derived from it."""

import math
from dataclasses import asdict, dataclass, fields

import numpy as np

from eegjax.core.serialization import State

COPY_DISTANCE = 0.6
"""The distance to a training trial below which a trial is a copy, relative to the distance between real trials."""
MAX_COPIED_FRACTION = 0.1
MIN_DIVERSITY = 0.5
MIN_CHANNEL_FRACTION = 0.2
MAX_SPECTRUM_ERROR_DB = 10.0
MIN_MARGIN_FRACTION = 0.25


@dataclass(frozen=True)
class Judgement:
    """The result of `eegjax.judge`. Read `warnings` first.

    Scores are balanced accuracies on the held-out real trials, and NaN where no decoder could be trained.

    Attributes:
        decoder: A description of the classical decoder that all scores use.
        chance: 1 over the number of classes.
        real_score: The score of that decoder trained on the real training trials.
        synthetic_score: Its score when trained on the synthetic trials alone.
        baseline_score: Its score when trained on as many trials from `cross_spectrum`, the generator with no network.
        advantages: Each held-out trial's contribution to `synthetic_score - baseline_score`.
        score_error: The standard error of a score at chance.
        synthetic_auc: The AUC of a classifier that separates synthetic from training trials; 0.5 is chance.
        held_out_auc: The same for held-out real trials, as a reference.
        diversity: The distance between synthetic trials of a class over that between real ones, for the worst class.
        neighbour_diversity: The same for nearest neighbours.
        real_channels: The effective number of independent channels in a real trial.
        synthetic_channels: The same in a synthetic trial.
        spectrum_error: The synthetic trials' mean absolute difference from the training trials' spectrum, in decibels.
        held_out_spectrum_error: The same for held-out real trials, as a reference.
        synthetic_distances: From each synthetic trial examined to the nearest training trial, shifts included. It is
            0 for a copy, and about 1 for real trials.
        held_out_distances: The same for held-out real trials.
        plots: The data of the figures, under "real" and "synthetic".
    """

    decoder: str
    chance: float
    real_score: float
    synthetic_score: float
    baseline_score: float
    advantages: np.ndarray
    score_error: float
    synthetic_auc: float
    held_out_auc: float
    diversity: float
    neighbour_diversity: float
    real_channels: float
    synthetic_channels: float
    spectrum_error: float
    held_out_spectrum_error: float
    synthetic_distances: np.ndarray
    held_out_distances: np.ndarray
    plots: State

    @property
    def margin_share(self) -> float:
        """The above-chance score of synthetic trials relative to that of real trials. NaN if those are at chance."""
        margin = self.real_score - self.chance
        return (self.synthetic_score - self.chance) / margin if margin > self.score_error else math.nan

    @property
    def copied_share(self) -> float:
        """The fraction of `synthetic_distances` below 0.6, which count as copies of a training trial."""
        return float(np.mean(self.synthetic_distances < COPY_DISTANCE))

    @property
    def copying(self) -> bool:
        """Whether `copied_share` is at least 0.1 above that of the held-out trials, which is capped at 0.1."""
        # A few real trials are that close through a shared artifact. A larger fraction indicates leakage.
        real_fraction = min(float(np.mean(self.held_out_distances < COPY_DISTANCE)), MAX_COPIED_FRACTION)
        return self.copied_share >= MAX_COPIED_FRACTION + real_fraction

    @property
    def collapsed(self) -> bool:
        """Whether `diversity` is below 0.5, or `neighbour_diversity` is and the trials are not copies."""
        # Copies of a few training trials also repeat, and are reported as copying instead.
        repeats = self.neighbour_diversity < MIN_DIVERSITY and not self.copying
        return self.diversity < MIN_DIVERSITY or repeats

    @property
    def channel_collapsed(self) -> bool:
        """Whether `synthetic_channels - 1` is below a fifth of `real_channels - 1`."""
        extra_channels = self.real_channels - 1
        return extra_channels > 0.05 and self.synthetic_channels - 1 < MIN_CHANNEL_FRACTION * extra_channels

    @property
    def wrong_spectrum(self) -> bool:
        """Whether `spectrum_error` is above 10 dB, and above twice the held-out trials'."""
        return self.spectrum_error > max(MAX_SPECTRUM_ERROR_DB, 2 * self.held_out_spectrum_error)

    @property
    def uninformative(self) -> bool:
        """Whether `margin_share` is below 0.25, and `synthetic_score` is over 4 standard errors below `real_score`."""
        return self.margin_share < MIN_MARGIN_FRACTION and self.real_score - self.synthetic_score > 4 * self.score_error

    @property
    def findings(self) -> dict[str, str]:
        """The explanation of each detected failure mode, by its short name."""
        findings = {}
        if self.collapsed:
            findings["Collapse across trials"] = (
                "the synthetic trials of a class are nearly alike, or repeat a few patterns. They differ "
                f"{min(self.diversity, self.neighbour_diversity):.0%} as much as real trials do."
            )
        if self.channel_collapsed:
            findings["Collapse across channels"] = (
                "the channels of a synthetic trial carry nearly the same signal. They amount to "
                f"{self.synthetic_channels:.1f} independent ones, against {self.real_channels:.1f} in a real trial."
            )
        if self.copying:
            findings["Copying"] = (
                f"{self.copied_share:.0%} of the synthetic trials examined are near copies of a training trial, "
                "perhaps shifted or rescaled. They add nothing new, and sharing them shares the recording."
            )
        if self.wrong_spectrum:
            findings["Wrong spectrum"] = (
                f"the synthetic trials' power is {self.spectrum_error:.0f} dB off the real trials', on average over "
                "frequencies. They are noise, or in another unit."
            )
        if self.uninformative:
            findings["No class information"] = (
                f"a decoder trained on the synthetic trials scores {self.synthetic_score:.2f} on real ones, against "
                f"{self.real_score:.2f} when trained on real trials. Chance is {self.chance:.2f}."
            )
        return findings

    @property
    def warnings(self) -> list[str]:
        """One message for each of `findings`. Empty if no failure mode was detected."""
        return [f"{name}: {explanation}" for name, explanation in self.findings.items()]

    def __repr__(self) -> str:
        return (
            f"Judgement(trained on synthetic {self.synthetic_score:.3f}, on real {self.real_score:.3f}, "
            f"on cross_spectrum {self.baseline_score:.3f}, "
            f"real-or-synthetic AUC {self.synthetic_auc:.2f}, diversity {self.diversity:.2f}, "
            f"copies {self.copied_share:.0%}, warnings {list(self.findings)})"
        )

    def to_state(self) -> State:
        """Serialize the result for a run directory.

        Returns:
            The fields and the `warnings`, as JSON-compatible values and arrays, with None for NaN.
        """
        state = {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in asdict(self).items()}
        return state | {"warnings": self.warnings}

    @classmethod
    def from_state(cls, state: State) -> "Judgement":
        """Restore a serialized result.

        Args:
            state: The result of `to_state`.

        Returns:
            The judgement, with NaN where None was stored.
        """
        values: State = {name: math.nan if value is None else value for name, value in state.items()}
        return cls(**{field.name: values[field.name] for field in fields(cls)})
