"""The registry of augmentations, by the names that configs use."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from eegjax.augment import artifacts, crops, mixing, noise, spatial, spectral, ssvep, templates, temporal
from eegjax.augment.recorded_artifacts import load_artefacts, recorded_artefacts
from eegjax.augment.session_artifacts import compute_sensor_options, session_faults
from eegjax.core.options import Number, to_samples
from eegjax.data.trials import Trials
from eegjax.frontend.windows import Views
from eegjax.signal import Pipeline

type Options = dict[str, Any]


@dataclass(frozen=True)
class BatchMetadata:
    """The shape and metadata of the trials at the input of one policy node."""

    n_channels: int
    n_times: int
    sfreq: float
    ch_names: Sequence[str] | None
    class_names: Sequence[str] | None
    frequencies: Mapping[Any, float] | None
    positions: Mapping[str, Sequence[float]] | None
    pipeline: Pipeline | None
    recorded: Trials | None

    def apply_views(self, views: Views) -> "BatchMetadata":
        return dataclasses.replace(self, n_times=views.length or self.n_times, sfreq=self.sfreq / views.step)


class RegistryEntry(NamedTuple):
    function: Callable[..., Any]
    probability: float = 1.0
    """The default. It is 0.5 if no output resembles the input, since the decoder must also train on original trials."""
    build_views: Callable[..., Views] | None = None
    """For a function that shortens trials: `build_views(n_times, **options)`."""
    from_config: Callable[[Options, BatchMetadata], Options] | None = None
    """Converts a config's options into the function's keyword arguments."""
    uses_classes: bool = False
    """Whether it uses all trials of a class. `append_copies` then passes the full set, by default at probability 1."""
    config_options: tuple[str, ...] = ()
    """Options that only `from_config` reads."""


def _resolve_perturbation_options(options: Options, metadata: BatchMetadata) -> Options:
    """Convert `window` to samples. Without `sigma` and `mean`, use relative noise, which is valid in every unit."""
    label, sfreq, n_times = "window of amplitude_perturbation", metadata.sfreq, metadata.n_times
    if options.get("window") is None:
        # The power of two nearest to a second, for a fast FFT, but at most half the trial.
        window = 2 ** int(math.log2(max(1, min(math.sqrt(2) * sfreq, n_times / 2))))
    else:
        window = to_samples(label, Number(0, above_low=True)(label, options["window"]), sfreq, n_times, minimum=2)
    is_relative = options.get("relative", not options.keys() & {"sigma", "mean"})
    return ({"sigma": 0.5, "relative": True} if is_relative else {}) | options | {"window": window}


_RECORDING_OPTIONS = ("recording_sfreq", "recording_channels")


def _resolve_recording_options(options: Options, metadata: BatchMetadata) -> Options:
    load_options = {name: options[name] for name in options.keys() & _RECORDING_OPTIONS}
    load_options |= {name: getattr(metadata, name) for name in ("sfreq", "n_channels", "ch_names", "positions")}
    recording = load_artefacts(options["recording"], **load_options)
    return {name: value for name, value in options.items() if name not in _RECORDING_OPTIONS} | {"recording": recording}


def _resolve_session_options(options: Options, metadata: BatchMetadata) -> Options:
    if metadata.pipeline is None or metadata.recorded is None or options.get("mixing") is not None:
        return options
    freqs = np.fft.rfftfreq(metadata.n_times, 1 / metadata.sfreq)
    defaults = compute_sensor_options(metadata.pipeline, metadata.recorded, freqs)
    return options | {name: value for name, value in defaults.items() if options.get(name) is None}


AUGMENTATIONS = {
    "gaussian_noise": RegistryEntry(noise.gaussian_noise),
    "pink_noise": RegistryEntry(noise.pink_noise),
    "mu_sigma": RegistryEntry(noise.mu_sigma),
    "amplitude_perturbation": RegistryEntry(spectral.amplitude_perturbation, from_config=_resolve_perturbation_options),
    "fourier_surrogate": RegistryEntry(spectral.fourier_surrogate, probability=0.5),
    "frequency_shift": RegistryEntry(spectral.frequency_shift),
    "bandstop": RegistryEntry(spectral.bandstop),
    "time_reverse": RegistryEntry(temporal.time_reverse, probability=0.5),
    "sign_flip": RegistryEntry(temporal.sign_flip, probability=0.5),
    "amplitude_scale": RegistryEntry(temporal.amplitude_scale),
    "time_shift": RegistryEntry(temporal.time_shift),
    "smooth_time_mask": RegistryEntry(temporal.smooth_time_mask),
    "mask_segments": RegistryEntry(temporal.mask_segments),
    "channel_dropout": RegistryEntry(spatial.channel_dropout),
    "channel_shuffle": RegistryEntry(spatial.channel_shuffle),
    "channel_rereference": RegistryEntry(spatial.channel_rereference, probability=0.5),
    "channel_symmetry": RegistryEntry(spatial.channel_symmetry, probability=0.5),
    "sensor_rotation": RegistryEntry(spatial.sensor_rotation),
    "band_rotation": RegistryEntry(spatial.band_rotation),
    "loose_electrode": RegistryEntry(artifacts.loose_electrode, probability=0.5),
    "electrode_pop": RegistryEntry(artifacts.electrode_pop, probability=0.5),
    "muscle_burst": RegistryEntry(artifacts.muscle_burst, probability=0.5),
    "eye_blink": RegistryEntry(artifacts.eye_blink, probability=0.5),
    "bridged_electrodes": RegistryEntry(artifacts.bridged_electrodes, probability=0.5),
    "amplifier_limit": RegistryEntry(artifacts.amplifier_limit, probability=0.5),
    "lost_samples": RegistryEntry(artifacts.lost_samples, probability=0.5),
    "recorded_artefacts": RegistryEntry(
        recorded_artefacts, probability=0.5, from_config=_resolve_recording_options, config_options=_RECORDING_OPTIONS
    ),
    "session_faults": RegistryEntry(session_faults, from_config=_resolve_session_options),
    "segment_recombination": RegistryEntry(mixing.segment_recombination, probability=0.5),
    "mixup": RegistryEntry(mixing.mixup),
    "class_average": RegistryEntry(templates.class_average, probability=0.5, uses_classes=True),
    "noise_swap": RegistryEntry(templates.noise_swap, probability=0.5, uses_classes=True),
    "least_squares_transfer": RegistryEntry(templates.least_squares_transfer, probability=0.5, uses_classes=True),
    "same": RegistryEntry(ssvep.same, probability=0.5, uses_classes=True),
    "ms_same": RegistryEntry(ssvep.ms_same, probability=0.5, uses_classes=True),
    "phase_locked_shift": RegistryEntry(ssvep.phase_locked_shift),
    "random_crop": RegistryEntry(crops.random_crop, build_views=crops.build_random_crop_views),
    "random_windows": RegistryEntry(crops.random_windows, build_views=crops.build_random_windows_views),
    "sequential_crop": RegistryEntry(crops.sequential_crop, build_views=crops.build_sequential_crop_views),
    "subsample": RegistryEntry(crops.subsample, build_views=crops.build_subsample_views),
}
"""Each augmentation that a config can name, with its function and its default `probability`."""

COMBINATORS = ("chain", "one_of", "trivial_augment")
"""The names that combine augmentations. `build` explains them."""


def build_trivial_choices(duration: float) -> list[Options]:
    """Return the default choices of `trivial_augment`, at full strength, for `duration` seconds. None needs names."""
    return [
        {"name": "chain", "steps": []},
        {"name": "gaussian_noise", "sigma": 0.5},
        {"name": "amplitude_scale", "max_db": 6.0},
        {"name": "time_shift", "max_shift": duration / 10},
        {"name": "smooth_time_mask", "duration": duration / 2},
        {"name": "channel_dropout", "rate": 0.4},
        {"name": "fourier_surrogate", "magnitude": 1.0, "probability": 1.0},
        {"name": "frequency_shift", "max_shift": 1.0},
    ]
