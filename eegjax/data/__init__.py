"""The `Trials` container and its sources: files, directories, public data sets and a simulator."""

from eegjax.data.filtering import filter_trials, resample_trials
from eegjax.data.inspection import inspect
from eegjax.data.montages import montage_positions
from eegjax.data.names import default_channel_names, natural_key
from eegjax.data.options import OPTION_TYPES, ReadOptions
from eegjax.data.reading import open_source, read
from eegjax.data.simulator import simulate
from eegjax.data.source import Source
from eegjax.data.trials import UNLABELLED, Trials, concatenate, from_arrays, trial_digests
from eegjax.data.writing import write

__all__ = [
    "OPTION_TYPES",
    "UNLABELLED",
    "ReadOptions",
    "Source",
    "Trials",
    "concatenate",
    "default_channel_names",
    "filter_trials",
    "from_arrays",
    "inspect",
    "montage_positions",
    "natural_key",
    "open_source",
    "read",
    "resample_trials",
    "simulate",
    "trial_digests",
    "write",
]
