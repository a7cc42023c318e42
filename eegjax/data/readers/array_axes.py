"""Inference of the axis order of an array, and transposition to the standard order."""

import numpy as np

from eegjax.core.errors import InputError, OptionError
from eegjax.data.options import ReadOptions
from eegjax.data.recording import Note

_MAX_INFERRED_CHANNELS = 256
_TRIAL_AXES = ("sessions", "blocks", "trials", "classes")
"""The axes that are flattened into trials, outermost first."""


def infer_axes(
    name: str,
    shape: tuple[int, ...],
    n_labels: int | None,
    ch_names: tuple[str, ...] | None,
    options: ReadOptions,
    notes: list[Note],
) -> tuple[str, ...]:
    def make_error(reason: str) -> InputError:
        example = "times,channels,trials" if len(shape) == 3 else "trials,times" if n_labels else "times,channels"
        return InputError(f"{name} has shape {shape}, and {reason}. Set the order, e.g. --config.data.axes={example}.")

    if len(shape) > 3:
        example = "--config.data.axes=channels,times,classes,blocks"
        raise InputError(f"axes is required for {name}, of shape {shape}. Set the stored order, e.g. {example}.")
    if len(shape) == 2:
        if n_labels is not None and n_labels != max(shape):
            raise make_error(f"its {n_labels} labels are not one per sample; trials require (trials, channels, times)")
        if (n_labels is not None and min(shape) > _MAX_INFERRED_CHANNELS) or shape[0] == shape[1]:
            raise make_error("either axis could be time")
        return ("channels", "times") if shape[0] < shape[1] else ("times", "channels")

    # The variable x has the documented axis order, which resolves ties.
    is_standard = name == "x"
    if n_labels is not None:
        candidates = [axis for axis in range(3) if shape[axis] == n_labels]
        # In x, a label count that matches the apparent channel or time axis is invalid input, not another order.
        matches_other_axis = n_labels == max(shape) or shape[1] == min(shape) == n_labels
        is_coincidence = is_standard and 0 not in candidates and matches_other_axis
        if not candidates or is_coincidence:
            hint = " If trials are not the first axis, set --config.data.axes." * bool(candidates)
            raise InputError(f"The {n_labels} labels do not match the trial count of {name}, of shape {shape}.{hint}")
        if len(candidates) > 1 and not (is_standard and 0 in candidates):
            raise make_error(f"more than one axis matches its {n_labels} labels")
        trials = candidates[0]
    else:
        known_names = ch_names or options.channels
        longest = int(np.argmax(shape))
        remaining = [i for i in range(3) if i != longest and not (known_names and shape[i] == len(known_names))]
        default = 2 if longest == 0 and shape[1] < shape[2] else 0
        trials = 0 if is_standard else remaining[0] if len(remaining) == 1 else default
        if not is_standard:
            notes.append(Note(f"Without labels, axis {trials} of {shape} was assumed to be trials (see data.axes)."))
    first, second = (axis for axis in range(3) if axis != trials)
    named = [axis for axis in (first, second) if ch_names and shape[axis] == len(ch_names)]
    if len(named) == 1:
        channels = named[0]
    elif is_standard and trials == 0 and (shape[1] < 4 * shape[2] or shape[1] <= 64):
        channels = 1
    elif max(shape[first], shape[second]) >= 2 * min(shape[first], shape[second]):
        channels = first if shape[first] < shape[second] else second
    else:
        raise make_error("the channel and time axes are too similar in length to distinguish")
    axes = tuple("trials" if axis == trials else "channels" if axis == channels else "times" for axis in range(3))
    if axes != ("trials", "channels", "times"):
        notes.append(Note(f"The axes were inferred as {', '.join(axes)} (see data.axes)."))
    return axes


def reorder_axes(signal: np.ndarray, axes: tuple[str, ...]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return `signal` as (channels, times) or (trials, channels, times), and each trial's index per trial axis."""
    if len(axes) != signal.ndim:
        hint = " Omit axes of length 1, which MATLAB files drop." * (len(axes) > signal.ndim)
        raise OptionError(f"axes must name the {signal.ndim} axes of {signal.shape}; got {len(axes)}.{hint}", "axes")
    if "channels" not in axes:
        signal, axes = signal[..., None], (*axes, "channels")
    outer = [axis for axis in _TRIAL_AXES if axis in axes]
    signal = signal.transpose([axes.index(axis) for axis in (*outer, "channels", "times")])
    indices = dict(zip(outer, np.indices(signal.shape[:-2]).reshape(len(outer), -1), strict=True)) if outer else {}
    signal = np.require(signal, np.float32, ["C", "W"])
    return (signal.reshape(-1, *signal.shape[-2:]) if outer else signal), indices
