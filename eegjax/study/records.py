"""The results of a study as data records. A report is built from these alone."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any, ClassVar, Self

import numpy as np

from eegjax.core.serialization import State


@dataclass(frozen=True)
class StoredRecord:
    STORED_KEYS: ClassVar[tuple[str, ...]]
    """The key of each field in files and digests, in field order. A field may be renamed; its key must not change."""

    def to_state(self) -> State:
        return dict(zip(self.STORED_KEYS, asdict(self).values(), strict=True))

    @classmethod
    def from_state(cls, state: State) -> Self:
        pairs = zip(cls.STORED_KEYS, fields(cls), strict=True)
        return cls(**{attribute.name: state[key] for key, attribute in pairs if key in state})


@dataclass(frozen=True)
class ArmRecord(StoredRecord):
    """One arm. It is compared with `baseline`, which is None for an arm that is only a baseline."""

    STORED_KEYS = (
        *("name", "baseline", "description", "sweep", "sweep_value"),
        *("train_size", "family", "trained_faults", "settings"),
    )
    name: str
    baseline: str | None
    description: str
    sweep: str | None = None
    """The name of the sweep that this arm belongs to, such as "sigma"."""
    sweep_value: float | None = None
    train_size: int | None = None
    """Set when the arm trains on only this many real trials."""
    family: str | None = None
    """The learning curve: equal for the arms that differ only in `train_size`. The baseline's is "none"."""
    trained_faults: Sequence[str] = field(default=(), hash=False)
    """The artifact kinds that its augmentation simulates."""
    settings: State = field(default_factory=dict, hash=False)
    """Its `model`, `preprocess`, `augment`, `synthetic`, `train` and `guard`, with the study's defaults applied."""


@dataclass(frozen=True)
class RunRecord(StoredRecord):
    """One trained decoder's predictions for one subject's test trials."""

    STORED_KEYS = (
        *("arm", "subject", "fold", "seed", "n_train", "trial_ids"),
        *("y_true", "proba", "curves", "details", "faults"),
    )
    arm: str
    subject: str
    fold: int
    seed: int
    n_train: int
    trial_ids: np.ndarray
    """The indices of the test trials within the subject, equal in every arm and seed."""
    y_true: np.ndarray
    proba: np.ndarray
    curves: dict[str, np.ndarray] = field(default_factory=dict)
    """`loss`, `accuracy` and, with a validation split, `validation_loss`: rows of (step, value)."""
    details: State = field(default_factory=dict)
    """`auto` and `search` hold their selections; `pretrain_steps` is the step at which fine-tuning started."""
    faults: State = field(default_factory=dict)
    """`log_proba` is `(conditions, rows, classes)`, for `conditions` of (kind, strength) on `rows` of the test trials.
    `unanswered` counts, for each condition, the trials that the decoder rejected."""


@dataclass(frozen=True)
class Failure(StoredRecord):
    STORED_KEYS = ("arm", "subject", "fold", "seed", "message")
    arm: str
    subject: str
    fold: int
    seed: int
    message: str


@dataclass(frozen=True)
class Example(StoredRecord):
    """A preprocessed training trial, `(channels, times)`, before and after an arm's augmentation."""

    STORED_KEYS = ("arm", "before", "after", "sfreq", "ch_names", "sfreq_after", "change", "added")
    arm: str
    before: np.ndarray
    after: np.ndarray
    sfreq: float
    ch_names: list[str]
    sfreq_after: float
    change: float | None = None
    added: float | None = None
    """`change` and `added` measure the augmentation's strength over several trials; see `evaluation.strength`."""


@dataclass(frozen=True)
class GeneratorRecord(StoredRecord):
    """The quality metrics of one generator, as returned by `Judgement.to_state`."""

    STORED_KEYS = ("name", "subject", "fold", "seed", "judgement")
    name: str
    subject: str
    fold: int
    seed: int
    judgement: State


@dataclass(frozen=True)
class StudyRecord(StoredRecord):
    STORED_KEYS = (
        *("title", "data_name", "simulated", "protocol", "metric", "class_names", "ch_names", "sfreq", "arms", "runs"),
        *("pooled", "references", "failures", "notes", "examples", "generators", "models", "config", "sides"),
        *("calibration", "window", "selection_seconds"),
    )
    title: str
    data_name: str
    simulated: bool
    protocol: str
    """A description of the train/test splits."""
    metric: str
    """The column of results.csv on which arms are compared."""
    class_names: list[str]
    ch_names: list[str]
    sfreq: float
    arms: list[ArmRecord]
    runs: list[RunRecord]
    pooled: bool = False
    """Whether one decoder is tested on all subjects, so that its training variance does not average out."""
    references: list[RunRecord] = field(default_factory=list)
    """The classical decoder's runs; `arm` describes the decoder."""
    failures: list[Failure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """Warnings for the report: duplicates, dropped trials, alignment on test trials."""
    examples: list[Example] = field(default_factory=list)
    generators: list[GeneratorRecord] = field(default_factory=list)
    models: dict[str, str] = field(default_factory=dict)
    """The description of each saved decoder and generator, by its path relative to the run directory."""
    config: dict[str, Any] = field(default_factory=dict)
    """The content of config.json: `config`, `versions`, `data_fingerprint`."""
    sides: dict[str, str] = field(default_factory=dict)
    """The training and test sessions of each subject whose split is by session."""
    calibration: State = field(default_factory=dict)
    """The result of `Calibration.build_summary` in a calibration-size study."""
    window: Sequence[float] = ()
    """A trial's start and end, in seconds after its event."""
    selection_seconds: float | None = None
    """The duration of a trial plus its pause, if each trial is one selection among equally likely classes."""
