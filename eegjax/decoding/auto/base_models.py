"""The base models, classical and network, for each response type, and their augmentations."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from eegjax.augment.montage import find_mirror_channels, find_mirror_classes
from eegjax.classical.base_model import BaseModelSpec, PreprocessingSpec, build_default_specs
from eegjax.core.errors import InputError
from eegjax.core.serialization import State
from eegjax.core.specs import Spec
from eegjax.data import Trials
from eegjax.decoding.base_training import build_recipe
from eegjax.training.classifier import TrainSettings

_AUGMENTATION_LIMITS = {"etrca": 3, "denoised_templates": 100, "tangent_space": 10}
"""From this many trials per class, the base model scores higher without augmentation."""
_POOLED_WEIGHT_DECAY = 0.3
_SUSTAINED_BANDS = {"theta": (4.0, 8.0), "alpha": (8.0, 13.0), "beta": (13.0, 30.0), "gamma": (30.0, 45.0)}
_SUSTAINED_PENALTY = 16.0  # Eight times the default, because source weights only partly generalise.
STANDARD_NAME, CORRECTED_NAME = "plain_tangent+others", "tangent_space+shares"
_build_spec = BaseModelSpec.from_decoder


def build_screening_specs(frequencies: tuple[float, ...] | None) -> list[BaseModelSpec]:
    """Return classical base models of every response type that need neither a prior nor per-class frequencies."""
    band_power = PreprocessingSpec(100, 64, fmin=2)
    bands = ((4, 8), (8, 11), (10, 13), (12, 16), (16, 22), (20, 26), (26, 34))
    over_time = {"bands": bands, "windows": ((0.1, 0.4), (0.35, 0.7), (0.65, 1.0)), "inverse_penalty": 0.03}
    return [
        _build_spec("filter_bank").replace(preprocessing=PreprocessingSpec(100, 24, fmin=2)),
        _build_spec("csp_tangent", **over_time).replace(name="bands_over_time", preprocessing=band_power),
        _build_spec("csp_tangent").replace(name="mu_and_beta", preprocessing=band_power),
        _build_spec("line_power", frequencies=frequencies),
        _build_spec("line_power", frequencies=frequencies, joint=True).replace(name="line_power_lda"),
        _build_spec("narrow_bands", frequencies=frequencies),
        _build_spec("locked_templates"),
        _build_spec("denoised_templates"),
        _build_spec("toeplitz_lda").replace(preprocessing=PreprocessingSpec(100, 16)),
        _build_spec("xdawn"),
    ]


def build_population_specs(
    response_type: str, stimuli: Sequence[float], trials: Trials, steps: int
) -> list[BaseModelSpec]:
    """Return the base models with a prior, then subject-specific ones as a fallback against negative transfer."""
    defaults = [spec.with_stimuli(stimuli) for spec in build_default_specs(response_type, trials)]
    primary, secondary = (spec.replace(name=f"{spec.name}+others", source="others") for spec in defaults[:2])
    if response_type == "rhythm":
        primary = primary.replace(model=primary.model | {"class_shares": "halfway"})
    weight = 0.8 * primary.ensemble_weight if response_type == "locked" else 0.8
    specs = [primary.replace(ensemble_weight=weight, unlabelled_weight=0.8)]
    specs += [secondary] if response_type in ("rhythm", "locked") else []
    network = build_network_specs(response_type, trials, stimuli)[0].replace(source="others", ensemble_weight=0.2)
    train = build_recipe(network, steps=steps, weight_decay=_POOLED_WEIGHT_DECAY).train
    # Whitening on class-imbalanced trials would hide a band-power difference, so that network needs labels.
    specs.append(network.replace(train=train, unlabelled_weight=0.2 * (response_type != "rhythm")))
    specs += [spec.replace(ensemble_weight=0.1 * spec.ensemble_weight) for spec in defaults]
    return specs + _build_sustained_specs(response_type, trials)


def add_imbalance_correction(primary: BaseModelSpec) -> BaseModelSpec:
    """Return the variant of a motor imagery population's `primary` member for class-imbalanced unlabelled trials."""
    return primary.replace(name=CORRECTED_NAME, model=primary.model | {"class_shares": "estimated"})


def is_sustained_state(spec: BaseModelSpec) -> bool:
    return spec.model["name"] == "plain_tangent"


def _build_sustained_specs(response_type: str, trials: Trials) -> list[BaseModelSpec]:
    """Return the base models for states without an onset, which get weight only if validation selects them.

    Such data may be misdetected: strong alpha resembles an SSVEP, and short trials default to the ERP type.
    """
    standard = _build_spec("plain_tangent", 0.0, penalty=_SUSTAINED_PENALTY).replace(
        name=STANDARD_NAME, source="others", unlabelled_weight=0.4, preprocessing=PreprocessingSpec(100, 64, fmin=2)
    )
    bands = _SUSTAINED_BANDS.items() if response_type != "locked" else ()
    preprocessing = standard.preprocessing if trials.x.shape[1] <= 24 else PreprocessingSpec(100, 24, fmin=2)
    return [standard] + [
        standard.replace(name=f"{name}+others", model=standard.model | {"bands": (band,)}, preprocessing=preprocessing)
        for name, band in bands
        if band[0] < 0.4 * trials.sfreq
    ]


def build_network_specs(response_type: str, trials: Trials, stimuli: Sequence[float] = ()) -> list[BaseModelSpec]:
    """Return the networks for `response_type`, the most reliable first."""
    duration, recombination = trials.duration, "segment_recombination"

    def build_spec(name: str, options: State, step: Spec, rate: float, decay: float, batch: int = 32) -> BaseModelSpec:
        train = TrainSettings(batch_size=batch, learning_rate=rate, weight_decay=decay)
        return BaseModelSpec(name, {"name": name, **options}, preprocessing, response_type, augment=[step], train=train)

    if response_type == "rhythm":
        preprocessing = PreprocessingSpec(80, 16, 3, 36, whiten=True)
        shallow = {"filters": 16, "kernel": 0.4, "pool": max(0.4, duration / 5), "pool_stride": max(0.2, duration / 10)}
        primary = build_spec("shallow_convnet", shallow, recombination, 0.01, 1.0)
        return [primary, build_spec("eegnet", {}, recombination, 0.01, 0.1)]
    if response_type == "flicker":
        # There are only two band options, so that subjects share compiled code.
        sfreq, fmin, fmax = (100, 7, 46) if all(7.5 < f < 45 for f in stimuli if f) else (160, 4, 74)
        preprocessing = PreprocessingSpec(sfreq, 12, fmin, fmax, skip_fraction=0.1, whiten=True)
        short, long = ({"name": "random_crop", "duration": min(seconds, 0.7 * duration)} for seconds in (1.5, 2.0))
        shallow = {"filters": 24, "kernel": 0.5, "pool": 1.0, "pool_stride": 0.5}
        bank = {"bands": round(sfreq / 5), "fmin": min(fmin + 1, trials.sfreq / 8), "fmax": sfreq * 0.46, "window": 2.0}
        primary = build_spec("shallow_convnet", shallow, short, 0.005, 0.01)
        return [primary, build_spec("filterbank_net", bank, long, 0.03, 0.5)]
    if response_type == "locked":
        preprocessing = PreprocessingSpec(128, 12, 6, 58, whiten=True)
        options = {"filters": 16, "kernel": 0.1, "pool": 0.008}
        return [build_spec("amplitude_convnet", options, recombination, 0.01, 1.0)]
    scale = max(1.0, duration / 1.5)  # Longer trials hold slower ERPs.
    preprocessing = PreprocessingSpec(64 / scale, 16, 0.5 / scale, 24 / scale, whiten=True)
    small = {"filters": 8, "kernel": 0.15 * scale, "pool": 0.05 * scale}
    eegnet = {"filters": 4, "kernel": 0.25 * scale, "second_kernel": 0.25 * scale, "second_pool": 0.0625 * scale}
    shift = {"name": "time_shift", "max_shift": 0.025 * duration}
    primary = build_spec("amplitude_convnet", small, recombination, 0.01, 2.0, 64)
    return [primary, build_spec("eegnet", {**eegnet, "dropout": 0.4}, shift, 0.01, 1.0, 64)]


def set_augmentation(spec: BaseModelSpec, trials: Trials, enabled: bool | None = None) -> BaseModelSpec:
    """Return `spec` with the augmentation of its response type. `enabled=None` applies `_AUGMENTATION_LIMITS`.

    Additive noise does not help a linear decoder. `locked_response` already pools stimuli as msSAME does, and scores
    lower with both.
    """
    if spec.train:
        return spec.replace(augment=()) if enabled is False else spec
    can_mirror = spec.response_type == "rhythm" and bool(mirror_hemispheres(trials))
    if enabled is None:
        is_below_limit = np.bincount(trials.y).min() < _AUGMENTATION_LIMITS.get(spec.name, 0)
        enabled = is_below_limit and (can_mirror or spec.response_type != "rhythm")
    if not enabled or spec.model["name"] == "locked_response":
        return spec.replace(augment=())
    if spec.response_type == "locked":
        return spec.replace(augment=["ms_same"])
    shift = {"name": "time_shift", "max_shift": trials.duration / (32 if spec.response_type == "evoked" else 16)}
    return spec.replace(augment=[{"name": "channel_symmetry", "probability": 1.0} if can_mirror else shift])


def mirror_hemispheres(trials: Trials) -> list[Trials]:
    """Return `[trials]` with left and right swapped, or `[]` if the channel and class names define no such swap."""
    try:
        channels = find_mirror_channels(trials.ch_names, trials.positions)
        classes = find_mirror_classes(trials.class_names, None)
    except InputError:
        return []
    return [dataclasses.replace(trials, x=trials.x[:, channels], y=np.array(classes)[trials.y])]
