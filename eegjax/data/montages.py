"""Electrode positions from a named montage or from a file, in metres in MNE's head frame."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from eegjax.core.errors import InputError, make_name_error
from eegjax.data.names import clean_channel_names, format_list, to_channel_key

type Position = tuple[float, float, float]
"""Coordinates towards the right ear, the nose and the top of the head."""

_LETTERED_CAPS = ("biosemi16", "biosemi32", "biosemi64")
"""MNE lists these caps under 10-20 names, in the order of BioSemi's labels A1 to A32, then B1 to B32."""
_HEAD_RADIUS = 0.09


def montage_positions(name: str) -> dict[str, Position]:
    """Return the electrode positions of one of MNE's built-in montages.

    Args:
        name: Such as "biosemi64" or "standard_1020", in any letter case.

    Returns:
        Each electrode's `(x, y, z)` under its name in lower case, in metres towards the right ear, the nose and the top
            of the head. BioSemi's caps of up to 64 electrodes list each twice, under its 10-20 name and as the
            amplifier names it (A1, A2 and so on).

    Raises:
        InputError: If MNE has no such montage.
    """
    named, lettered = _load_naming_schemes(name)
    return {**named, **lettered}


def locate_channels(ch_names: Sequence[str], montage: str) -> dict[str, Position]:
    """Return the positions of the channels in `ch_names` that `montage` contains."""
    keys = [to_channel_key(name) for name in ch_names]
    # Use one naming scheme for the whole cap: among 10-20 names, A1 and A2 are the earlobes.
    scheme = max(_load_naming_schemes(montage), key=lambda naming: sum(key in naming for key in keys))
    if not (positions := {key: scheme[key] for key in keys if key in scheme}):
        raise InputError(
            f"montage={montage} contains none of the channels {format_list(ch_names)}. Choose another montage, or "
            "name unnamed channels with --config.data.ch_names."
        )
    return positions


@functools.cache
def _load_naming_schemes(name: str) -> tuple[dict[str, Position], dict[str, Position]]:
    import mne

    builtin = {montage_name.casefold(): montage_name for montage_name in mne.channels.get_builtin_montages()}
    # MNE's colin27_1020 is widely known as standard_1020, and likewise for the other colin27 montages.
    builtin |= {key.replace("colin27_", "standard_"): value for key, value in builtin.items() if "colin27_" in key}
    if name.casefold() not in builtin:
        raise make_name_error("montage", name, builtin)
    montage = mne.channels.make_standard_montage(builtin[name.casefold()])
    native = montage.get_positions()["ch_pos"]
    to_head = mne.channels.compute_native_head_t(montage, verbose="error")
    points = [(x, y, z) for x, y, z in mne.transforms.apply_trans(to_head, np.array(list(native.values()))).tolist()]
    lettered = {f"{'ab'[i // 32]}{i % 32 + 1}": p for i, p in enumerate(points * (name.casefold() in _LETTERED_CAPS))}
    return dict(zip(map(to_channel_key, native), points, strict=True)), lettered


def parse_positions(names: Iterable[str], points: Any) -> dict[str, Position] | None:
    """Return a file's positions in metres by channel key, omitting unknown ones (zero or NaN)."""
    points = np.asarray(points, float).reshape(-1, 3)
    radii = np.linalg.norm(points, axis=1)
    known = np.isfinite(radii) & (radii > 0)
    if not known.any():
        return None
    # Files use metres, centimetres, millimetres or a unit sphere, often without stating the unit.
    points = points * 10 ** np.round(np.log10(_HEAD_RADIUS / np.median(radii[known])))
    rows = zip(clean_channel_names(names), points.tolist(), known, strict=True)
    return {to_channel_key(name): (x, y, z) for name, (x, y, z), is_known in rows if is_known}


def select_positions(ch_names: Iterable[str], positions: Mapping[str, Position] | None) -> dict[str, Position] | None:
    return {key: positions[key] for key in map(to_channel_key, ch_names) if positions and key in positions} or None
