"""Augmentations as pure functions `f(key, x, *, options)`, and policies that chain them."""

from eegjax.augment.artifacts import (
    amplifier_limit,
    bridged_electrodes,
    electrode_pop,
    eye_blink,
    loose_electrode,
    lost_samples,
    muscle_burst,
)
from eegjax.augment.building import build
from eegjax.augment.contract import Rate, Span, Strength, augmentation
from eegjax.augment.crops import random_crop, random_windows, sequential_crop, subsample
from eegjax.augment.mixing import mixup, segment_recombination
from eegjax.augment.noise import gaussian_noise, mu_sigma, pink_noise
from eegjax.augment.policy import Policy, append_copies
from eegjax.augment.recorded_artifacts import load_artefacts, recorded_artefacts
from eegjax.augment.registry import AUGMENTATIONS, COMBINATORS
from eegjax.augment.session_artifacts import session_faults
from eegjax.augment.spatial import (
    band_rotation,
    channel_dropout,
    channel_rereference,
    channel_shuffle,
    channel_symmetry,
    sensor_rotation,
)
from eegjax.augment.spectral import amplitude_perturbation, bandstop, fourier_surrogate, frequency_shift
from eegjax.augment.ssvep import ms_same, phase_locked_shift, same
from eegjax.augment.templates import class_average, least_squares_transfer, map_onto, noise_swap
from eegjax.augment.temporal import (
    amplitude_scale,
    mask_segments,
    sign_flip,
    smooth_time_mask,
    time_reverse,
    time_shift,
)
from eegjax.frontend.windows import Views

__all__ = [
    "AUGMENTATIONS",
    "COMBINATORS",
    "Policy",
    "Rate",
    "Span",
    "Strength",
    "Views",
    "amplifier_limit",
    "amplitude_perturbation",
    "amplitude_scale",
    "append_copies",
    "augmentation",
    "band_rotation",
    "bandstop",
    "bridged_electrodes",
    "build",
    "channel_dropout",
    "channel_rereference",
    "channel_shuffle",
    "channel_symmetry",
    "class_average",
    "electrode_pop",
    "eye_blink",
    "fourier_surrogate",
    "frequency_shift",
    "gaussian_noise",
    "least_squares_transfer",
    "load_artefacts",
    "loose_electrode",
    "lost_samples",
    "map_onto",
    "mask_segments",
    "mixup",
    "ms_same",
    "mu_sigma",
    "muscle_burst",
    "noise_swap",
    "phase_locked_shift",
    "pink_noise",
    "random_crop",
    "random_windows",
    "recorded_artefacts",
    "same",
    "segment_recombination",
    "sensor_rotation",
    "sequential_crop",
    "session_faults",
    "sign_flip",
    "smooth_time_mask",
    "subsample",
    "time_reverse",
    "time_shift",
]
