"""The command's study, report and explanation features, as functions for scripts and notebooks."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.core.errors import InputError
from eegjax.core.options import Number
from eegjax.data import Trials
from eegjax.data.names import to_text_array
from eegjax.evaluation.reliance import Reliance, compute_permutation_importance
from eegjax.study.directory import RunDirectory
from eegjax.study.records import StudyRecord


def run_study(
    config: Mapping[str, Any] | Any,
    workdir: str | Path,
    *,
    progress: bool = True,
    flags: Mapping[str, str] | None = None,
) -> StudyRecord:
    """Compare augmentations as the command does: train each arm for each subject, fold and seed, and report.

    A second call with the same `config` and `workdir` trains only the pending runs. A run that diverges is recorded as
    failed, and the others continue. If a shipped config has changed since the study started, the stored values apply.

    Args:
        config: From `default_config` or `load_config`, or a dict of the keys that differ from the defaults.
        workdir: The run directory. It receives `config.json`, `results.csv`, `report.html` and `models/`.
        progress: Whether to show a progress bar.
        flags: The command's `--config.*` flags, as in `{"train.steps": "100"}`. They override `config`.

    Returns:
        The record of the study. Its `runs` hold each decoder's `y_true` and `proba` on its test trials, and
            `eegjax.report.terminal_summary` formats its verdict.

    Raises:
        InputError: If the config or the data is invalid, or `workdir` contains a conflicting study.

    Examples:
        A minimal study that takes seconds. `eegjax.load_config("quickstart")` is a full-size one.

        >>> import eegjax
        >>> config = eegjax.default_config()
        >>> config.data.dataset, config.data.dataset_options = "simulated", {"n_subjects": 1, "n_trials": 20}
        >>> config.model, config.arms, config.num_seeds = "tangent_space", ["none", "gaussian_noise"], 1
        >>> config.reference.enabled, config.explain = False, []
        >>> study = eegjax.run_study(config, "runs/a", progress=False)
        >>> [(run.arm, run.proba.shape) for run in study.runs]
        [('none', (20, 2)), ('gaussian_noise', (20, 2))]
        >>> print(eegjax.report.terminal_summary(study))
        SIMULATED DATA: this says nothing about real EEG.
        ...
    """
    from eegjax.study.run import execute_study

    return execute_study(config, workdir, _write_report, progress, flags)


def make_report(workdir: str | Path) -> StudyRecord:
    """Regenerate `results.csv` and `report.html` from the completed runs, without training.

    It requires only `workdir`, not the data, and accepts an incomplete study.

    Args:
        workdir: The run directory that `run_study` or the command wrote.

    Returns:
        The record of the finished runs, as from `run_study`.

    Raises:
        InputError: If `workdir` contains no study.

    Examples:
        >>> import eegjax
        >>> study = eegjax.make_report("runs/a")  # doctest: +SKIP
    """
    from eegjax.study.results import load_study, write_results

    directory = RunDirectory(workdir)
    study = load_study(directory.path)
    write_results(study, directory.results)
    _write_report(study, directory)
    return study


def _write_report(study: StudyRecord, directory: RunDirectory) -> None:
    from eegjax.report.paper.writing import write_page_and_paper

    write_page_and_paper(study, directory)


def explain(decoder: Any, trials: Trials, *, paradigm: str | None = None, draws: int = 64, seed: int = 0) -> Reliance:
    """Compute the permutation importance of channels, frequency bands and time windows for `decoder`.

    A part of a trial is replaced by the same part of another trial, once from the same class (the control) and once
    from a different class. The part's effect is the difference in the probability of the true class between the two.

    Args:
        decoder: Anything whose `predict_proba` takes `(trials, channels, times)`: a fitted `EEGClassifier`, a loaded
            decoder, a scikit-learn pipeline. Its columns follow its `classes_`, or else `trials.class_names`.
        trials: Labelled trials that it was not trained on, from `eegjax.read` or `eegjax.data.from_arrays`.
        paradigm: "imagery", "ssvep" or "p300". The warnings are for the first two; without a paradigm, for trials of
            1.5 s or more.
        draws: The number of permuted trial pairs per part. More draws take longer and reduce the standard errors.
        seed: The random seed of the draws.

    Returns:
        The effects of `channels`, `bands` and `times` with their standard errors, and `warnings` if the decision
            depends on frontal channels or on the cue onset.

    Raises:
        InputError: If the decoder has no `predict_proba`, or lacks a class of the trials.

    Examples:
        Simulated motor imagery modulates the mu rhythm:

        >>> import eegjax
        >>> trials = eegjax.simulate("imagery", n_subjects=1, n_channels=4, effect=2.0)
        >>> clf = eegjax.EEGClassifier("tangent_space").fit(trials.select(trials.session == "1"))
        >>> importance = eegjax.explain(clf, trials.select(trials.session == "2"), draws=16)
        >>> best = importance.bands[:, 0].argmax()
        >>> importance.band_edges[best : best + 2].tolist()
        [8.0, 13.0]

    References:
        - Breiman 2001, "Random forests".
    """
    from eegjax.classical import check_hints
    from eegjax.saved.decoder import Decoder

    if not callable(getattr(decoder, "predict_proba", None)):
        raise InputError(f"decoder must have a predict_proba method; got {type(decoder).__name__}.")
    if not isinstance(trials, Trials):
        raise InputError(f"trials must be Trials, from eegjax.read or eegjax.data.from_arrays; got {type(trials)}.")
    check_hints(paradigm, None)
    classes = to_text_array(getattr(decoder, "classes_", trials.class_names)).tolist()
    # A decoder that was fitted on `trials.y` has class indices as `classes_`.
    if set(trials.class_names) <= set(classes) or classes != [str(n) for n in range(len(trials.class_names))]:
        trials = trials.with_classes(classes)
    is_native = isinstance(getattr(decoder, "decoder_", decoder), Decoder)

    def predict_proba(x: np.ndarray) -> np.ndarray:
        # `Trials` pass the channels, sampling rate and filters to an eegjax decoder.
        inputs = dataclasses.replace(trials.select(np.zeros(len(x), int)), x=x) if is_native else x
        proba = np.asarray(decoder.predict_proba(inputs))
        if proba.shape != (len(x), len(classes)):
            raise InputError(f"predict_proba must return the shape {len(x), len(classes)}; got {proba.shape}.")
        return proba

    draws = int(Number(len(classes), integer=True)("draws", draws))
    return compute_permutation_importance(predict_proba, trials, paradigm=paradigm, draws=draws, seed=seed)
