"""The output of `--mode=predict`: the table's columns, the notes and the scores."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from eegjax.data import Trials
from eegjax.data.names import format_list, sort_unique_names
from eegjax.data.trials import encode_labels
from eegjax.evaluation import metrics
from eegjax.evaluation.balance import select_metric
from eegjax.frontend.quality import Quality
from eegjax.saved.decoder import Decoder
from eegjax.saved.training_hashes import find_training_duplicates

HEADER_START = "trial,label,p_"


def build_columns(decoder: Decoder, trials: Trials, proba: np.ndarray, quality: Quality) -> dict[str, Any]:
    names = decoder.layout.class_names
    table: dict[str, Any] = {"trial": range(len(trials)), "label": np.array(names)[proba.argmax(axis=1)]}
    table |= {f"p_{name}": [f"{value:.8g}" for value in column] for name, column in zip(names, proba.T, strict=True)}
    if decoder.guard:
        table |= {"quality": quality.kept.round(3), "usable": quality.usable.astype(int), "faults": quality.reasons}
    if trials.onset is not None:
        # An onset is ambiguous without the recording that it refers to.
        groups = {name: vars(trials)[name] for name in ("subject", "session", "run")}
        table |= {name: values for name, values in groups.items() if len(set(values)) > 1}
        if any("the trials are consecutive" in note for note in trials.notes):
            sfreq = trials.source_sfreq or trials.sfreq
            table["time"] = _format_seconds(trials.onset + round(trials.tmin * sfreq) / sfreq)
        if "time" not in table or (trials.y >= 0).any():
            table["onset"] = _format_seconds(trials.onset)
    return table | {name: vars(trials)[name] for name in ("code", "letter") if vars(trials)[name] is not None}


def _format_seconds(values: np.ndarray) -> list[Any]:
    return ["" if np.isnan(value) else round(value, 6) for value in values.tolist()]


def get_notes(trials: Trials) -> list[str]:
    """Return the reader's notes, except the warning about overlapping trials, which only matters for splits."""
    return [note for note in trials.notes if "overlap the next one" not in note]


def format_scores(decoder: Decoder, trials: Trials, proba: np.ndarray) -> Iterator[str]:
    """Yield the score lines, separately for new trials and for the decoder's training trials."""
    y, is_training = encode_labels(trials.labels, decoder.layout.class_names), _find_training_trials(decoder, trials)
    if (new := (y >= 0) & ~is_training).any():
        yield _format_score(y[new], proba[new], "new labelled" if is_training.any() else "labelled")
    if is_training.any():
        yield (
            f"{is_training.sum()} of these {len(trials)} trials are the decoder's own calibration trials. "
            "It was fitted to them, so they do not show how well it works."
        )
    if (training := (y >= 0) & is_training).any():
        yield _format_score(y[training], proba[training], "calibration")
    if (unknown := (y < 0) & (trials.y >= 0)).any():
        labels = format_list(sort_unique_names(trials.labels[unknown]))
        yield f"{unknown.sum()} trial(s) were not scored, since their labels are not the decoder's: {labels}."


def _find_training_trials(decoder: Decoder, trials: Trials) -> np.ndarray:
    if decoder.seen is None:
        return np.zeros(len(trials), bool)
    with warnings.catch_warnings(action="ignore"):  # The prediction has already issued them.
        padded = decoder.layout.pad_missing_channels(trials)[0]
        return find_training_duplicates(decoder.seen, decoder.layout.convert_trials(padded))


def _format_score(y: np.ndarray, proba: np.ndarray, kind: str) -> str:
    metric = select_metric(np.unique(y, return_counts=True)[1].tolist())
    if metric == "auc" and proba.shape[1] > 2:
        metric = "balanced_accuracy"
    name = metrics.METRICS[metric]
    line = f"{name[0].upper()}{name[1:]} on the {len(y)} {kind} trials: {metrics.score(metric, y, proba):.3f}."
    if metric == "auc":
        line += f" Balanced accuracy: {metrics.score('balanced_accuracy', y, proba):.3f}."
    return line + f" Chance is {metrics.chance(metric, y):.3g}." * (metric != "accuracy")
