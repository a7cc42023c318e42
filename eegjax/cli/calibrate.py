"""`--mode=calibrate`: fit "auto" to one subject, or adapt a population without labels, and save the decoder."""

import dataclasses
import shlex
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from eegjax import data
from eegjax.cli.arguments import PARADIGM_FLAGS, Arguments, merge_model_options
from eegjax.cli.output import collect_warnings, print_summary
from eegjax.core.errors import InputError, NoLabelsError
from eegjax.data import Trials
from eegjax.data.names import format_list
from eegjax.decoding.auto import check_options
from eegjax.estimators import EEGClassifier, LiveDecoder
from eegjax.estimators.loading import load
from eegjax.saved import Decoder, Population
from eegjax.saved.directory import check_destination


def run_command(arguments: Arguments) -> int:
    config = arguments.resolve_config(*(f"reference.{name}" for name in PARADIGM_FLAGS), "model.*", "seed")
    flags, options = arguments.flags, config["data"]
    source, output = arguments.pop_source_path(options) or arguments.get_path("input"), arguments.get_path("output")
    live_options, model_options = arguments.parse_live_options(), merge_model_options(config)
    check_options(model_options)
    seed, verbose = config["seed"] if flags.seed is None else flags.seed, sys.stderr.isatty() and not flags.model
    classifier = EEGClassifier({**model_options, "name": "auto"}, seed=seed, verbose=verbose)
    live = LiveDecoder(classifier, **live_options) if live_options or flags.live else None
    population = _load_population(arguments.get_path("model"), flags.trust_code) if flags.model else None
    if population is None and flags.ignore_labels:
        raise InputError("--ignore_labels requires a population in --model; got no --model.")
    check_destination(output, "decoder", source)
    if population is None:
        trials = _read_labelled_trials(source, options)
    else:
        trials = read_subject_trials(population, source, options, check_classes=not flags.ignore_labels)
        options = {**{key: value for key, value in population.reading.items() if key != "channels"}, **options}
    if len(subjects := np.unique(trials.subject)) > 1:
        raise InputError(
            f"--input must contain one subject; {source} has the subjects {format_list(subjects)}. "
            "Select one with --config.data.subjects, or train on all with --mode=pretrain."
        )
    is_labelled = (trials.y >= 0) & (not flags.ignore_labels)
    if live and not is_labelled.any() and (live.idle is not None or (live.stop and not live.groups)):
        raise InputError(f"--stop and --idle require labelled trials; got none from {source}.")
    with collect_warnings() as notes:
        if population is not None and not is_labelled.any():
            decoder = population.adapt(trials)
            summary = f"{decoder.description}\n{_describe_unsupervised_score(population)}"
        elif live is None:
            classifier.fit(trials.select(is_labelled), pretrain=population)
            decoder, summary = classifier.decoder_, classifier.summary_
        else:
            live.fit(source, pretrain=population, reading=_infer_read_options(options, trials, population))
            decoder, summary = live.decoder_, live.summary_
    if is_labelled.any() and not is_labelled.all():
        notes.append(f"{np.sum(~is_labelled)} trial(s) have no label and were excluded.")
    decoder, model_flag = dataclasses.replace(decoder, reading=options), f"--model={shlex.quote(str(output))}"
    if live is None:
        decoder.save(output)
        usage = f"  eegjax --mode=predict {model_flag} --input=FILE --output=predictions.csv"
    else:
        (live if is_labelled.any() else LiveDecoder(decoder, **live_options)).save(output)
        usage = f"  eegjax --mode=replay {model_flag} --input=RECORDING --workdir=runs/replay"
    summary = "Simulated data. " * decoder.layout.simulated + summary
    print_summary([*trials.notes, *notes], summary, "", f"Saved the decoder in {output}. To use it:", usage)
    return 0


def read_subject_trials(
    population: Population, source: Path, options: Mapping[str, Any], check_classes: bool = True
) -> Trials:
    """Read `source` with the population's options. `check_classes` rejects a file whose labels are all unknown."""
    options = {"rejected": "drop", **options}
    trials = population.read(source, **options)
    events = options.get("events") or population.reading.get("events")
    may_have_labels = check_classes and events and (trials.y < 0).all()
    if may_have_labels and (labels := population.read(source, **{**options, "events": None}).class_names):
        raise InputError(
            f"The classes do not match: the population has {format_list(population.layout.classes, 40)}, and the "
            f"events of {source} are {format_list(labels, 40)}. Rename them with --config.data.events=EVENT=CLASS, "
            "or ignore them with --mode=calibrate --ignore_labels."
        )
    return trials


def _load_population(model: Path, trust_code: bool) -> Population:
    if not isinstance(population := load(model, trust_code=trust_code), Population):
        kind = "decoder" if isinstance(population, Decoder) else "generator"
        raise InputError(f"--model must be a population from --mode=pretrain, or be omitted; {model} holds a {kind}.")
    return population


def _read_labelled_trials(source: Path, options: Mapping[str, Any]) -> Trials:
    try:
        return data.read(source, **options)
    except NoLabelsError as error:
        raise InputError(f"{error} Calibration without labels requires a population in --model.") from error


def _infer_read_options(options: Mapping[str, Any], trials: Trials, population: Population | None) -> dict[str, Any]:
    """Return read options that reproduce `trials`. The population's may apply to another file format."""
    if population is None:
        return dict(options)
    inherited = {key: value for key, value in population.reading.items() if key not in ("events", "unit")}
    explicit = {key: value for key, value in options.items() if key not in inherited or value != inherited[key]}
    signal = {"fmin": trials.band[0], "fmax": trials.band[1], "notch": trials.notch, "sfreq": trials.source_sfreq}
    names = {"ch_names": options.get("ch_names"), "rejected": "drop"}
    return {"tmin": trials.tmin, "tmax": trials.tmin + trials.duration, **signal, **names, **explicit}


def _describe_unsupervised_score(population: Population) -> str:
    if (scores := population.details_["validation"]) is None:
        return "The population could not be validated, so its score without labels is unknown."
    return (
        f"On its held-out subjects, the population's {'AUC' if scores['metric'] == 'auc' else 'balanced accuracy'} "
        f"was {scores['without_labels']:.3f} without labels, and {scores['with_others']:.3f} with a few."
    )
