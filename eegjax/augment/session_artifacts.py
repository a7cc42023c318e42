"""The artifact kinds by their short names, and a random mixture of them that accounts for the preprocessing."""

import functools
from collections.abc import Sequence
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eegjax.augment import artifacts
from eegjax.augment.contract import ArrayOption, Batch, Key, Strength, augmentation
from eegjax.augment.montage import PositionsOption, get_directions_or_ring
from eegjax.augment.noise import compute_channel_sd
from eegjax.augment.spatial import channel_dropout, rotate_sensors
from eegjax.augment.temporal import amplitude_scale, time_shift
from eegjax.core import random
from eegjax.core.errors import InputError, make_name_error
from eegjax.core.options import Names, Positive, Proportion, get_parameters, validate_value
from eegjax.data.trials import Trials
from eegjax.signal import TRANSFORMS, Pipeline

STANDARD = ("flat", "loose", "pop", "muscle", "gain", "cap", "late")
FURTHER = ("bridge", "limit", "blink", "lost")
ARTIFACT_FUNCTIONS: dict[str, Any] = {
    "loose": artifacts.loose_electrode,
    "pop": artifacts.electrode_pop,
    "muscle": artifacts.muscle_burst,
    "bridge": artifacts.bridged_electrodes,
    "limit": artifacts.amplifier_limit,
    "blink": artifacts.eye_blink,
    "lost": artifacts.lost_samples,
}
"""The kinds that have a dedicated function. The others are settings of more general augmentations."""
_SPATIAL_STEPS = ("standardize", "whiten", "pca", "csp", "pick_channels", "rereference")
_FILTER_STEPS = ("bandpass", "bandstop", "notch")
_IGNORED_STEPS = ("resample", "window", "moving_average")
"""They process all channels identically, and artifacts are generated at the final rate and length."""
_MAX_SPREAD_TRIALS = 256


def validate_kinds(label: str, value: Any) -> tuple[str, ...]:
    kinds = validate_value(label, Names, value)
    for kind in kinds:
        if kind not in STANDARD + FURTHER:
            raise make_name_error("artifact kind", kind, STANDARD + FURTHER)
    return tuple(dict.fromkeys(kinds))


def apply_artifact(kind: str, key: Key, x: Batch, strength: float | Array, **context: Any) -> Batch:
    """Apply the artifact `kind` to every trial. `context` holds `sfreq`, `ch_names`, `positions` and `spread`."""
    n_trials, n_channels, _ = x.shape
    if kind == "flat":
        rate = strength * artifacts.count_affected_electrodes(n_channels) / n_channels
        return channel_dropout(key, x, rate=rate, exact=True)
    if kind == "gain":
        return amplitude_scale(key, x, max_db=3 * strength)
    if kind == "late":
        return time_shift(key, x, sfreq=context["sfreq"], max_shift=0.03 * strength)
    if kind == "cap":
        directions = get_directions_or_ring(n_channels, context["ch_names"], context["positions"])
        return rotate_sensors(key, x, directions, jnp.full(n_trials, 7 / 360 * strength))
    function = ARTIFACT_FUNCTIONS[kind]
    options = {name: context[name] for name in context.keys() & get_parameters(function)}
    return function(key, x, strength=strength, **options)


@augmentation
def session_faults(
    key: Key,
    x: Batch,
    *,
    sfreq: Positive,
    kinds: Annotated[Sequence[str], validate_kinds] = STANDARD,
    strength: Strength = 1.0,
    clean: Proportion = 0.75,
    overlap: Proportion = 0.1,
    limit: Positive | None = 1.5,
    ch_names: Names | None = None,
    positions: PositionsOption | None = None,
    spread: ArrayOption | None = None,
    mixing: ArrayOption | None = None,
    unmixing: ArrayOption | None = None,
    response: ArrayOption | None = None,
) -> Batch:
    """Corrupt trials with a random mixture of the artifacts of a real session, and leave a fraction of them clean.

    A corrupted trial gets one of `kinds`, and possibly others too, each at 0.5 to 1.5 times `strength`.

    Real artifacts precede the preprocessing. With a `pipeline`, `build` sets `mixing`, `unmixing`, `response` and
    `spread`, so that artifacts are generated at the electrodes and then preprocessed.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` or one trial `(channels, times)`, in any unit.
        sfreq: The sampling rate in hertz.
        kinds: Any of the standard "flat", "loose", "pop", "muscle", "gain", "cap" and "late", and the additional
            "bridge", "limit", "blink" and "lost".
        strength: 1 is each artifact's standard strength. 0 is the identity.
        clean: Each trial's probability of remaining unchanged.
        overlap: The probability of each other kind in a corrupted trial.
        limit: The largest RMS of a trial's change, as a multiple of the spread of `x`; a larger one is scaled down.
            None is no limit: a few very large artifacts may then dominate a decoder's training.
        ch_names: The name of each channel. Channels without a known position are arranged on a ring, by index.
        positions: `(x, y, z)` by channel name, as in `Trials.positions`.
        spread: The amplitude unit. By default, the median over trials and channels of a channel's SD in `x`.
        mixing: The `(channels, electrodes)` map from the recording, which `ch_names` and `spread` then describe.
        unmixing: Its pseudo-inverse, to save computing it.
        response: The gain of the filters applied to `x`, at each frequency of its real FFT.

    Returns:
        A float32 array of the shape of `x`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> x = np.random.default_rng(0).normal(size=(400, 8, 64)).astype("float32")
        >>> new = augment.session_faults(jax.random.key(0), x, sfreq=128, kinds=["flat", "pop"], clean=0.7)
        >>> round(float(np.mean(np.all(new == x, axis=(1, 2)))), 1)
        0.7
    """
    _check_shapes(x, mixing, unmixing, response)
    recorded = x if mixing is None else (jnp.linalg.pinv(mixing) if unmixing is None else unmixing) @ x
    context: dict[str, Any] = {"sfreq": sfreq, "ch_names": ch_names, "positions": positions}
    context["spread"] = artifacts.resolve_spread(recorded, spread)
    shape = len(x), len(kinds)
    is_first = random.integers(key, (len(x), 1), len(kinds)) == jnp.arange(len(kinds))
    is_drawn = (is_first | (random.uniform(key, shape, 1) < overlap)) & (random.uniform(key, (len(x), 1), 2) > clean)
    strengths = strength * (0.5 + random.uniform(key, shape, 3))

    # One trial at a time, so that only the selected artifacts are computed.
    def corrupt_trial(item: tuple[Array, ...]) -> Array:
        index, trial, drawn, trial_strengths = item
        for kind_index, kind in enumerate(kinds):
            kind_key = random.derive_key(key, index * len(kinds) + kind_index)
            corrupt = functools.partial(apply_artifact, kind, kind_key, strength=trial_strengths[kind_index], **context)
            trial = jax.lax.cond(drawn[kind_index], corrupt, lambda unchanged: unchanged, trial)
        return trial[0]

    change = jax.lax.map(corrupt_trial, (jnp.arange(len(x)), recorded[:, None], is_drawn, strengths)) - recorded
    if mixing is not None:
        change = mixing @ change
    if response is not None:
        change = jnp.fft.irfft(jnp.fft.rfft(change) * response, x.shape[-1])
    if limit is not None:
        max_rms = limit * artifacts.resolve_spread(x, spread if mixing is None else None)
        rms = jnp.sqrt(jnp.mean(compute_channel_sd(change) ** 2, axis=1, keepdims=True))
        change *= jnp.where(rms > max_rms, max_rms / rms, 1)
    return jnp.where(is_drawn.any(axis=1)[:, None, None], x + change, x)


def _check_shapes(x: Batch, mixing: Any, unmixing: Any, response: Any) -> None:
    shape = x.shape[1], *(x.shape[1:2] if mixing is None else mixing.shape[-1:])
    expected = {"mixing": shape, "unmixing": shape[::-1], "response": (x.shape[-1] // 2 + 1,)}
    for (name, expected_shape), array in zip(expected.items(), (mixing, unmixing, response), strict=True):
        if array is not None and array.shape != expected_shape:
            raise InputError(f"{name} of session_faults must have the shape {expected_shape}; got {array.shape}.")


def compute_sensor_options(pipeline: Pipeline, recorded: Trials, frequencies: np.ndarray) -> dict[str, Any]:
    """Return options that make `session_faults` act as if applied before `pipeline`; `{}` if a step is nonlinear."""
    from scipy.signal import sosfreqz

    mixing, response, sfreq = np.eye(len(recorded.ch_names)), np.ones(len(frequencies)), recorded.sfreq
    for name, arguments in pipeline.steps:
        if name in _FILTER_STEPS:
            response *= np.abs(sosfreqz(arguments["sections"], frequencies, fs=sfreq)[1]) ** 2
        elif name.removesuffix("_with_test_trials") == "align":
            mixing, response[0] = arguments["pooled"] @ mixing, 0
        elif name in _SPATIAL_STEPS:
            # One probe trial [+1, -1] per electrode. The difference cancels any offset that the step subtracts.
            probes = TRANSFORMS[name].apply(mixing.T[..., None] * [1, -1], **arguments)
            mixing = (probes[..., 0] - probes[..., 1]).T / 2
            response[0] *= arguments.get("offset", 0) is not None
        elif name not in _IGNORED_STEPS:
            return {}
        sfreq = arguments["target"] if name == "resample" else sfreq
    sample = recorded.x[:: -(-len(recorded) // _MAX_SPREAD_TRIALS)]
    return {
        "mixing": mixing,
        "unmixing": np.linalg.pinv(mixing, rcond=1e-6),
        "response": response,
        "ch_names": recorded.ch_names,
        "spread": np.median(sample.std(axis=-1, dtype=float)),
    }
