"""The base class of the estimators: input validation, devices and checkpoints."""

import contextlib
import dataclasses
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.multiclass import check_classification_targets
from tqdm import tqdm

from eegjax import data
from eegjax.core.atomic import to_local_path
from eegjax.core.digests import compute_digest
from eegjax.core.errors import InputError
from eegjax.core.user_code import compute_code_digests
from eegjax.data import Trials
from eegjax.estimators.inputs import to_label_array, to_trials, validate_array
from eegjax.frontend.input_spec import format_labels, parse_class_names
from eegjax.saved.population import Population
from eegjax.training import Runtime
from eegjax.training.devices import select_local_devices, use_compilation_cache, use_devices
from eegjax.training.hardware import describe_devices, warn_of_unused_accelerator

ASSUMED_SFREQ = 250.0
_UNHASHED_PARAMS = ("devices", "checkpoint_dir", "verbose")


class TrialEstimator(BaseEstimator):
    """An estimator of arrays `(trials, channels, times)`, `Trials` or MNE `Epochs`."""

    sfreq: float | None
    ch_names: Sequence[str] | None
    devices: Sequence[int] | None
    checkpoint_dir: str | Path | None
    verbose: bool

    def _validate_trials(self, x: Any, y: Any, **groups: Any) -> Trials:
        trials = to_trials(x)
        if trials is None:
            if self.sfreq is None:
                warnings.warn(f"sfreq was not given, so {ASSUMED_SFREQ:g} Hz is assumed.", stacklevel=3)
            sfreq = ASSUMED_SFREQ if self.sfreq is None else self.sfreq
            trials = data.from_arrays(validate_array(x), None, sfreq, self.ch_names)
        elif self.sfreq is not None and not np.isclose(self.sfreq, trials.sfreq):
            raise InputError(f"sfreq must be None or the rate of the trials, {trials.sfreq:g} Hz; got {self.sfreq:g}.")
        if y is None and (trials.y < 0).any():
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        y = np.array(parse_class_names(trials.class_names))[trials.y] if y is None else to_label_array(y)
        with warnings.catch_warnings():  # One trial per class is valid input.
            warnings.filterwarnings("ignore", "The number of unique classes")
            check_classification_targets(y)
        groups = {name: np.asarray(values).astype(str) for name, values in groups.items() if values is not None}
        for name, values in {"y": y, **groups}.items():
            if values.shape != (len(trials),):
                raise InputError(f"{name} must have shape ({len(trials)},), one value per trial; got {values.shape}.")
        self.classes_, indices = np.unique(y, return_inverse=True)
        self.n_features_in_ = trials.x.shape[1]
        return dataclasses.replace(trials, y=indices, class_names=format_labels(self.classes_), **groups)

    @contextlib.contextmanager
    def _open_runtime(
        self, trials: Trials, steps: int | None, dtype: str = "float32", extra_inputs: Sequence[Any] = ()
    ) -> Iterator[Runtime]:
        use_compilation_cache()
        warn_of_unused_accelerator()
        checkpoint_dir = None
        if self.checkpoint_dir is not None:
            # A checkpoint is resumed only by a fit with identical parameters and inputs.
            params = {key: value for key, value in self.get_params().items() if key not in _UNHASHED_PARAMS}
            settings = {key: repr(value) for key, value in params.items()}
            content = [settings, compute_code_digests(params), *map(_select_hashed_fields, [trials, *extra_inputs])]
            checkpoint_dir = to_local_path(self.checkpoint_dir, "checkpoint_dir") / compute_digest(content)
        if self.verbose:
            print(describe_devices(), file=sys.stderr)
        devices = select_local_devices(self.devices)
        with use_devices(devices), tqdm(total=steps, desc="Training", unit="step", disable=not self.verbose) as bar:
            yield Runtime(devices, dtype, checkpoint_dir=checkpoint_dir, progress=bar.update)

    def _use_devices(self) -> contextlib.AbstractContextManager[Any]:
        """Select `devices`, or the default device if the estimator was unpickled on a machine that lacks them."""
        with contextlib.suppress(InputError):
            return use_devices(select_local_devices(self.devices))
        return contextlib.nullcontext()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array, tags.target_tags.required = False, True, True
        return tags


def _select_hashed_fields(value: Any) -> Any:
    """Return the parts of the fit input `value` that affect the result."""
    if isinstance(value, Trials):
        return [value.x, value.y, value.sfreq, value.ch_names, value.class_names, value.subject, value.session]
    return value.model.to_state() if isinstance(value, Population) else value
