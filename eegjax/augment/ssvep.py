"""SSVEP augmentations that use each class's stimulus frequency. Trials of a class without a stimulus are unchanged."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from eegjax.augment.contract import Batch, Key, Labels, Rate, augmentation, check_name_count
from eegjax.augment.crops import slice_windows
from eegjax.augment.templates import compute_class_means
from eegjax.core import random
from eegjax.core.errors import InputError, make_name_error
from eegjax.core.options import Names, NonNegative, Number, Positive, check_below_nyquist

_LANCZOS_RADIUS = 3


def _validate_label_map(number: Number, label: str, value: Any) -> dict[str, float]:
    if not isinstance(value, Mapping) or not value:
        raise InputError(f"{label} must be a map from label to number, such as {{'a': 10.0}}; got {value!r}.")
    return {str(name): number(f"Each of {label}", item) for name, item in value.items()}


type Frequencies = Annotated[Mapping[Any, float], partial(_validate_label_map, Number(0))]
type Phases = Annotated[Mapping[Any, float], partial(_validate_label_map, Number())]
type Harmonics = Annotated[int, Number(1, 32, integer=True)]
type Amplitudes = Complex[Array, "classes channels harmonics"]


def _order_by_class(label: str, values: Mapping[str, float], class_names: Sequence[str]) -> np.ndarray:
    for name in values:
        if name not in class_names:
            raise make_name_error(f"class in {label}:", name, class_names)
    return np.array([values.get(name, 0.0) for name in class_names])


def _get_frequencies(caller: str, by_label: Frequencies, class_names: Names, y: Labels, sfreq: float) -> np.ndarray:
    check_name_count(f"class_names of {caller}", class_names, y.shape[1])
    freqs = _order_by_class(f"frequencies of {caller}", by_label, class_names)
    check_below_nyquist(f"Each of frequencies of {caller}", freqs.max(), sfreq)
    return freqs


def _compute_onset(latency: float, sfreq: float, n_times: int) -> int:
    return min(round(latency * sfreq), n_times // 2)


def _fit_sines(
    means: Batch, freqs: np.ndarray, sfreq: float, harmonics: int, latency: float
) -> tuple[Amplitudes, Complex[np.ndarray, "classes harmonics times"]]:
    """Return `amplitudes, references` whose product's real part fits `means` after `latency`, the phase origin."""
    n_times = means.shape[-1]
    harmonic_freqs = np.outer(freqs, np.arange(1, harmonics + 1))[..., None]
    is_valid = (harmonic_freqs > 0) & (harmonic_freqs < sfreq / 2)
    references = np.exp(2j * np.pi * harmonic_freqs * (np.arange(n_times) / sfreq - latency)) * is_valid
    onset = _compute_onset(latency, sfreq, n_times)
    design = np.concatenate([references.real, -references.imag], axis=1)[..., onset:]
    inverse = np.linalg.pinv(design - design.mean(axis=-1, keepdims=True), rcond=1e-2)
    fitted = (means - means.mean(axis=-1, keepdims=True))[..., onset:] @ inverse.astype(np.float32)
    return fitted[..., :harmonics] + 1j * fitted[..., harmonics:], references.astype(np.complex64)


def _sample_noisy_templates(key: Key, x: Batch, y: Labels, templates: Batch, freqs: np.ndarray, noise: float) -> Batch:
    label = y.argmax(axis=-1)
    new = templates[label] + noise * templates.std(axis=-1, keepdims=True)[label] * random.normal(key, x.shape)
    return jnp.where(jnp.asarray(freqs > 0)[label, None, None], new + x.mean(axis=-1, keepdims=True), x)


@augmentation
def same(
    key: Key,
    x: Batch,
    y: Labels,
    *,
    sfreq: Positive,
    frequencies: Frequencies,
    class_names: Names,
    harmonics: Harmonics = 5,
    noise: NonNegative = 0.05,
    latency: NonNegative = 0.14,
) -> tuple[Batch, Labels]:
    """Replace each SSVEP trial by its class mean projected onto the stimulus harmonics, plus white noise.

    The projection is `T Y' (Y Y')^-1 Y`, where `T` is the class's mean in the batch and `Y` holds the sines and cosines
    of its stimulus. Each trial keeps its offsets. The defaults of `harmonics` and `noise` follow the authors' code.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` whose stimulus is phase-locked to the trial's start.
        y: One-hot or soft labels `(trials, classes)`. The class of a soft label is its argmax.
        sfreq: The sampling rate in hertz.
        frequencies: The stimulus frequency in hertz by label, matched as strings. Omitted classes are unchanged.
        class_names: The label of each column of `y`.
        harmonics: The number of harmonics in `Y`. Those at or above half the sampling rate are omitted.
        noise: The noise's SD, as a fraction of the fitted channel's.
        latency: Seconds before the response begins, which the fit excludes: at most half the trial.

    Returns:
        The new trials, float32 and of the shape of `x`, and `y` unchanged.

    Raises:
        InputError: If `frequencies` names an unknown class, or a frequency is not below half the sampling rate.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> ssvep = np.sin(2 * np.pi * 10 * np.arange(500) / 250)
        >>> x = ssvep + np.random.default_rng(0).normal(size=(1, 1, 500))
        >>> new, _ = augment.same(jax.random.key(0), x, [[1]], sfreq=250, frequencies={"a": 10}, class_names=["a"])
        >>> bool(np.std(new - ssvep) < np.std(x - ssvep) / 4)  # most of the noise is removed
        True

    References:
        - Luo et al. 2022, "Data augmentation of SSVEPs using source aliasing matrix estimation for brain-computer
          interfaces".
    """
    freqs = _get_frequencies("same", frequencies, class_names, y, sfreq)
    amplitudes, references = _fit_sines(compute_class_means(x, y)[0], freqs, sfreq, harmonics, latency)
    return _sample_noisy_templates(key, x, y, (amplitudes @ references).real, freqs, noise), y


@augmentation
def ms_same(
    key: Key,
    x: Batch,
    y: Labels,
    *,
    sfreq: Positive,
    frequencies: Frequencies,
    class_names: Names,
    phases: Phases | None = None,
    reach: NonNegative = 1.25,
    harmonics: Harmonics = 5,
    noise: NonNegative = 0.05,
    latency: NonNegative = 0.14,
) -> tuple[Batch, Labels]:
    """Apply `same` with each harmonic's spatial pattern shared among stimuli of nearby frequencies.

    This pools the estimates of a speller's neighbouring targets, which matters most with one trial per class. The
    authors share among a fixed number of neighbours, 12 in their code, and require the phases.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)` whose stimulus is phase-locked to the trial's start.
        y: One-hot or soft labels `(trials, classes)`. The class of a soft label is its argmax.
        sfreq: The sampling rate in hertz.
        frequencies: The stimulus frequency in hertz by label, matched as strings. Omitted classes are unchanged.
        class_names: The label of each column of `y`.
        phases: Radians for each label: its stimulus's phase at the trial's start. Without them, each harmonic's phase
            is estimated from the batch, along the pattern that the classes share.
        reach: Stimuli up to this many hertz apart share their fit.
        harmonics: The number of harmonics to fit. Those at or above half the sampling rate are omitted.
        noise: The SD of the white noise that is added, as a fraction of the fitted channel's.
        latency: Seconds from the stimulus to the response. The fit excludes them, and `phases` apply after them.

    Returns:
        The new trials, float32 and of the shape of `x`, and `y` unchanged.

    Raises:
        InputError: If a class is unknown, `phases` lacks an SSVEP class, or a frequency is not below `sfreq / 2`.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> time = np.arange(250) / 250
        >>> x = np.array([[np.sin(2 * np.pi * 10 * time)], [3 * np.sin(2 * np.pi * 11 * time)]])
        >>> stimuli = {"class_names": ["a", "b"], "frequencies": {"a": 10, "b": 11}, "phases": {"a": 0, "b": 0}}
        >>> new, _ = augment.ms_same(jax.random.key(0), x, np.eye(2), sfreq=250, noise=0, latency=0, **stimuli)
        >>> np.asarray(new).max(axis=-1).round(1).tolist()  # the amplitudes 1 and 3 are pooled
        [[2.0], [2.0]]

    References:
        - Luo et al. 2023, "Almost free of calibration for SSVEP-based brain-computer interfaces".
    """
    freqs = _get_frequencies("ms_same", frequencies, class_names, y, sfreq)
    means, sizes = compute_class_means(x, y)
    amplitudes, references = _fit_sines(means, freqs, sfreq, harmonics, latency)
    if phases is None:
        angles = _estimate_phases(amplitudes, (means - (amplitudes @ references).real) * (freqs > 0)[:, None, None])
    else:
        if missing := [name for name, f in zip(class_names, freqs, strict=True) if f and name not in phases]:
            raise InputError(f"phases of ms_same lacks the classes {', '.join(missing)}. Pass all phases, or none.")
        radians = _order_by_class("phases of ms_same", phases, class_names)
        angles = jnp.asarray(np.outer(radians, np.arange(1, harmonics + 1)), jnp.float32)
    phasors = jnp.exp(1j * angles)[:, None]
    is_neighbour = np.abs(freqs[:, None] - freqs) <= reach + 1e-9
    weights = (is_neighbour[..., None] & references.any(axis=-1)) * sizes[:, None]
    weights = weights / jnp.maximum(weights.sum(axis=1, keepdims=True), 1)
    shared = jnp.einsum("kjh,jch->kch", weights, amplitudes / phasors) * phasors
    return _sample_noisy_templates(key, x, y, (shared @ references).real, freqs, noise), y


def _estimate_phases(amplitudes: Amplitudes, residuals: Batch) -> Float[Array, "classes harmonics"]:
    """Return each class's phase along the dominant noise-whitened spatial pattern, up to a common offset."""
    residuals = residuals - residuals.mean(axis=-1, keepdims=True)
    scale = jnp.maximum(residuals.std(), 1e-3 * jnp.abs(amplitudes).max()) + 1e-30
    noise = jnp.einsum("kct,kdt->cd", residuals / scale, residuals / scale) / residuals[:, 0].size
    patterns = amplitudes.transpose(2, 0, 1) / scale
    overlaps = patterns @ jnp.linalg.inv(noise + 1e-2 * jnp.eye(len(noise))) @ patterns.conj().mT
    return jnp.angle(jnp.linalg.eigh(overlaps)[1][..., -1]).T


@augmentation
def phase_locked_shift(
    key: Key,
    x: Batch,
    y: Labels,
    *,
    sfreq: Positive,
    frequencies: Frequencies,
    class_names: Names,
    magnitude: Rate = 1.0,
    latency: NonNegative = 0.14,
) -> tuple[Batch, Labels]:
    """Advance each SSVEP trial by an integer number of stimulus periods, which preserves the response's phase.

    Only the noise shifts. Mai et al. crop additional windows from a longer recording. Here the length is preserved:
    samples past the end wrap back by an integer number of periods. Sub-sample shifts use Lanczos interpolation.

    Args:
        key: One random key, such as `jax.random.key(0)`.
        x: A batch `(trials, channels, times)`, in any unit.
        y: One-hot or soft labels `(trials, classes)`. The class of a soft label is its argmax.
        sfreq: The sampling rate in hertz.
        frequencies: The stimulus frequency in hertz by label, matched as strings. Omitted classes are unchanged.
        class_names: The label of each column of `y`.
        magnitude: The longest shift, as a fraction of the periods in the trial. 0 is the identity.
        latency: Seconds before the response begins, which are not shifted: at most half the trial.

    Returns:
        The new trials, float32 and of the shape of `x`, and `y` unchanged.

    Raises:
        InputError: If `frequencies` names an unknown class, or a frequency is not below half the sampling rate.

    Examples:
        >>> import jax, numpy as np
        >>> from eegjax import augment
        >>> x = np.tile(np.sin(2 * np.pi * 10 * np.arange(100) / 100), (4, 1, 1))
        >>> stimuli = {"class_names": ["a"], "frequencies": {"a": 10}}
        >>> new, _ = augment.phase_locked_shift(jax.random.key(0), x, np.ones((4, 1)), sfreq=100, **stimuli)
        >>> np.allclose(new, x, atol=1e-3)  # a response without noise is unchanged
        True

    References:
        - Mai et al. 2023, "Phase-locked time-shift data augmentation method for SSVEP brain-computer interfaces".
    """
    freqs = _get_frequencies("phase_locked_shift", frequencies, class_names, y, sfreq)
    last, onset = x.shape[-1] - 1, _compute_onset(latency, sfreq, x.shape[-1])
    label, times = y.argmax(axis=-1)[:, None, None], jnp.arange(last + 1)
    n_periods = jnp.asarray(np.floor((last - onset) * freqs / sfreq), jnp.float32)[label]
    period = jnp.asarray(sfreq / np.where(freqs > 0, freqs, 1), jnp.float32)[label]
    steps = jnp.floor(magnitude * n_periods * random.uniform(key, label.shape))
    wraps = times + steps * period > last
    source = times + period * jnp.where(wraps, steps - n_periods, steps)
    # A trial has two shifts, before and after it wraps, so two windows hold all the samples that are needed.
    margin = last + 2 * _LANCZOS_RADIUS + 1
    padded = jnp.pad(x, ((0, 0), (0, 0), (margin, margin)), mode="edge")
    shifts = [jnp.round(period * count).astype(jnp.int32) for count in (steps - n_periods, steps)]
    wrapped, direct = (slice_windows(padded, margin + shift.ravel() - _LANCZOS_RADIUS, margin) for shift in shifts)
    spans = [np.s_[..., start : start + last + 1] for start in range(2 * _LANCZOS_RADIUS + 1)]
    taps = [jnp.where(wraps, wrapped[span], direct[span]) for span in spans]
    rounded_up = jnp.floor(source) < times + jnp.where(wraps, shifts[0], shifts[1])
    # A period is rarely an integer number of samples, and linear interpolation would attenuate the harmonics.
    shifted, total = jnp.zeros_like(x), jnp.zeros_like(source)
    for tap in range(1 - _LANCZOS_RADIUS, _LANCZOS_RADIUS + 1):
        index = jnp.floor(source).astype(jnp.int32) + tap
        weight = jnp.sinc(source - index) * jnp.sinc((source - index) / _LANCZOS_RADIUS)
        shifted += weight * jnp.where(rounded_up, taps[_LANCZOS_RADIUS + tap - 1], taps[_LANCZOS_RADIUS + tap])
        total += weight
    return jnp.where((steps > 0) & (times >= onset), shifted / total, x), y
