"""`--mode=pretrain`: fit a population to the subjects of a directory, a file or a data set, and save it."""

import dataclasses
import shlex
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from eegjax import data
from eegjax.cli.arguments import PARADIGM_FLAGS, Arguments, merge_model_options
from eegjax.cli.output import collect_warnings, print_summary
from eegjax.core.errors import InputError
from eegjax.data.datasets.registry import DATA_SETS
from eegjax.decoding.auto import check_options
from eegjax.estimators import EEGPopulation
from eegjax.saved.directory import check_destination
from eegjax.saved.population import PRIVACY_NOTICE
from eegjax.study.trial_index import TrialIndex


def run_command(arguments: Arguments) -> int:
    paradigm_keys = [f"{section}.{name}" for section in ("reference", "model") for name in PARADIGM_FLAGS]
    flags, config = arguments.flags, arguments.resolve_config(*paradigm_keys, "train.steps", "seed")
    params = merge_model_options(config) | {"seed": config["seed"] if flags.seed is None else flags.seed}
    if "train.steps" in arguments.overrides:
        params["steps"] = config["train"]["steps"]
    source, output = arguments.pop_source_path(config["data"]), arguments.get_path("output")
    estimator = EEGPopulation(**params, generator=flags.generator, verbose=sys.stderr.isatty())
    check_options({"frequencies": estimator.frequencies, "paradigm": estimator.paradigm})
    check_destination(output, "population", source)
    # The index excludes duplicate trials, which would leak between the folds of cross-subject validation.
    index = TrialIndex({"path": source and str(source), "dataset": None, **config["data"]})
    if len(index.subjects) < 2:
        raise InputError(
            f"A population needs at least two subjects, and {index.name} holds one subject only. Set --input to a "
            "directory with a file or subdirectory per subject, or set --config.data.subject_pattern."
        )
    trials = data.concatenate(
        [index.load_trials(name, np.arange(len(index.get_labels(name)))) for name in index.subjects]
    )
    with collect_warnings() as notes:
        population = estimator.fit(trials).population_
    dataclasses.replace(population, reading=_expand_dataset_options(config["data"], trials)).save(output)
    print_summary(
        [*index.notes, *notes],
        f"{population.summary_}\n\nWhat the saved population reveals about its subjects: {PRIVACY_NOTICE}\n",
        f"Saved the population in {output}. To calibrate a subject:",
        f"  eegjax --mode=calibrate --model={shlex.quote(str(output))} --input=FILE --output=DECODER",
    )
    return 0


def _expand_dataset_options(options: Mapping[str, Any], trials: data.Trials) -> dict[str, Any]:
    """Add a public data set's rate and class names to `options`, since a new subject's file is read without it."""
    if (dataset := DATA_SETS.get(str(options.get("dataset")).lower())) is None:
        return dict(options)
    requested_events = data.ReadOptions(events=options.get("events")).events or {}
    events = {name: name for name in trials.class_names} | requested_events
    events |= {code: events[name] for code, name in dataset.class_names.items() if name in events}
    return {**options, "events": events, "sfreq": options.get("sfreq") or dataset.defaults.get("sfreq")}
