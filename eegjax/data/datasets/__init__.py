"""Lookup of data sets by name."""

import inspect
from pathlib import Path

from eegjax.core.errors import InputError, make_name_error
from eegjax.core.specs import check_options
from eegjax.data.datasets.moabb_sets import list_moabb_entries
from eegjax.data.datasets.public import list_public_entries
from eegjax.data.datasets.registry import DATA_SETS
from eegjax.data.options import FORMAT_SPECIFIC_OPTIONS, ReadOptions
from eegjax.data.recording import Events, Recording
from eegjax.data.simulator import simulate
from eegjax.data.source import Entry


def list_dataset_entries(directory: Path | None, options: ReadOptions) -> list[Entry]:
    """Return the entries of `options.dataset`, read from `directory` if it is not None."""
    name = options.dataset or ""
    options.refuse((*FORMAT_SPECIFIC_OPTIONS, "events_file"), f"dataset={name} has a fixed file format")
    if name.lower().startswith("moabb:"):
        return list_moabb_entries(name.partition(":")[2], directory, options)
    if name.lower() in DATA_SETS:
        return list_public_entries(DATA_SETS[name.lower()], directory, options)
    if name.lower() != "simulated":
        raise make_name_error("dataset", name, [*DATA_SETS, "simulated", "moabb:<Name>"])
    if directory is not None:
        raise InputError(f"path must be unset with dataset=simulated, which reads no files; got {directory}.")
    return _list_simulated_entries(options)


def _list_simulated_entries(options: ReadOptions) -> list[Entry]:
    settings = options.dataset_options or {}
    check_options("dataset", "simulated", settings, inspect.signature(simulate).parameters)
    trials = simulate(**settings)

    def read_recording() -> Recording:
        events = Events.from_labels(trials.labels, subject=trials.subject, session=trials.session)
        return Recording(trials.x.copy(), trials.sfreq, trials.ch_names, events, "uV", simulated=True)

    return [Entry("simulated", read_recording, subjects=tuple(dict.fromkeys(trials.subject.tolist())), has_groups=True)]
