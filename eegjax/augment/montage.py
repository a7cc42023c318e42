"""Electrode geometry from channel names and positions: mirror pairs, and interpolation for a rotated cap."""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from jaxtyping import Float

from eegjax.core.errors import InputError, make_name_error
from eegjax.data.montages import Position, locate_channels, parse_positions
from eegjax.data.names import format_list, to_channel_key
from eegjax.frontend import montage as splines
from eegjax.frontend.montage import N_HARMONICS, Positions, compute_directions, has_lettered_names

_LATERAL_SITE = re.compile(r"([acfimopt]{1,3})([1-9]|10)(h?)")
_LETTERED_SITE = re.compile(r"[a-h][0-9]{1,3}")
_MIRROR_TOLERANCE = np.cos(np.radians(12))
"""A cap that was digitised on a head is symmetric to about two centimetres."""
_MIN_POSITIONS = 3
_MONTAGE_HINT = "Set the montage, as in montage='biosemi128' (in a study, --config.data.montage=biosemi128)."


def _validate_positions(label: str, value: Any) -> dict[str, Position]:
    try:
        points = np.array(list(value.values()), float).reshape(len(value), 3)
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"{label} must map each channel's name to its (x, y, z); got {value!r:.80}.") from None
    return parse_positions(map(str, value), points) or {}


type PositionsOption = Annotated[Mapping[str, Sequence[float]], _validate_positions]
type Directions = dict[int, np.ndarray]


def _resolve_positions(caller: str, ch_names: Sequence[str], positions: Positions, montage: str | None) -> Positions:
    """Return the positions of `montage`, else `positions`. Raise if bank-numbered channels (A1 to D32) have none."""
    positions = locate_channels(ch_names, montage) if montage else positions
    if has_lettered_names(ch_names):
        lettered = [name for name in ch_names if _LETTERED_SITE.fullmatch(to_channel_key(name))]
        if missing := [name for name in lettered if to_channel_key(name) not in (positions or {})]:
            raise InputError(
                f"{caller} has no positions for the channels {format_list(missing, 6)}, whose names are electrode bank "
                f"numbers, not 10-20 names. {_MONTAGE_HINT}"
            )
    return positions


def find_mirror_channels(ch_names: Sequence[str], positions: Positions = None, montage: str | None = None) -> list[int]:
    """Return the index of each channel's mirror image: by 10-20 name, or by position if the names are not 10-20."""
    positions = _resolve_positions("channel_symmetry", ch_names, positions, montage)
    points = compute_directions(ch_names, positions) if positions else {}
    sites = [_LATERAL_SITE.fullmatch(to_channel_key(name)) for name in ch_names]
    sides = [(1 - 2 * (int(site[2]) % 2)) * points[row][0] for row, site in enumerate(sites) if site and row in points]
    by_name = not points or (any(sites) and not has_lettered_names(ch_names) and min(sides, default=1) > 0)
    mirror = _match_mirrors_by_name(ch_names) if by_name else _match_mirrors_by_position(len(ch_names), points)
    if -1 in mirror:
        raise InputError(
            f"channel_symmetry finds no mirror image of the channel {ch_names[mirror.index(-1)]!r}. "
            "Drop that channel with the preprocessing step pick_channels."
        )
    if mirror == list(range(len(ch_names))):
        raise InputError(
            "channel_symmetry needs 10-20 pairs such as C3 and C4, or the positions of electrodes on both sides; "
            f"got {format_list(ch_names)}. {_MONTAGE_HINT}"
        )
    return mirror


def _match_mirrors_by_name(ch_names: Sequence[str]) -> list[int]:
    """Pair each odd-numbered (left) site with the next even-numbered (right) one. -1 marks a missing partner."""
    sites = [to_channel_key(name) for name in ch_names]
    mirror = list(range(len(sites)))
    for index, site in enumerate(sites):
        if match := _LATERAL_SITE.fullmatch(site):
            number = int(match[2])
            partner = f"{match[1]}{number + 1 if number % 2 else number - 1}{match[3]}"
            mirror[index] = sites.index(partner) if partner in sites else -1
    return mirror


def _match_mirrors_by_position(n_channels: int, points: Mapping[int, np.ndarray]) -> list[int]:
    """Pair mirror positions, closest first. Midline channels and those without a position map to themselves."""
    rows, vectors = list(points), np.array(list(points.values()))
    mirror = [-1 if row in points else row for row in range(n_channels)]
    cosines = np.triu((vectors * [-1, 1, 1]) @ vectors.T)
    for first, second in sorted(np.argwhere(cosines > _MIRROR_TOLERANCE).tolist(), key=lambda pair: -cosines[*pair]):
        if mirror[rows[first]] == mirror[rows[second]] == -1:
            mirror[rows[first]], mirror[rows[second]] = rows[second], rows[first]
    return mirror


def find_mirror_classes(class_names: Sequence[str], swap: Sequence[Sequence[str]] | None) -> list[int]:
    """Return each class's index after mirroring: by the pairs in `swap`, or by "left" and "right" in `class_names`."""
    names = list(class_names)
    mirror = list(range(len(names)))
    for pair in _find_left_right_pairs(names) if swap is None else swap:
        for name in pair:
            if name not in names:
                raise make_name_error("class in swap of channel_symmetry:", name, names)
        first, second = (names.index(name) for name in pair)
        mirror[first], mirror[second] = second, first
    if sorted(mirror) != list(range(len(names))):
        raise InputError(f"swap of channel_symmetry must name each class at most once; got {swap!r}.")
    return mirror


def _find_left_right_pairs(names: list[str]) -> list[tuple[str, str]]:
    lowered = {name.lower(): name for name in names}
    lateral = [name for name in lowered if "left" in name or "right" in name]
    pairs = [(name, name.replace("left", "right")) for name in lateral if "left" in name]
    if not lateral or sorted(name for pair in pairs for name in pair) != sorted(lateral):
        raise InputError(
            f"channel_symmetry cannot pair the classes {', '.join(names)} as left and right. List the pairs, "
            "as in swap=[['1', '2']], or pass swap=[] if mirroring preserves every label."
        )
    return [(lowered[left], lowered[right]) for left, right in pairs]


def get_rotation_directions(ch_names: Sequence[str], montage: str | None, positions: Positions) -> Directions:
    """Return the unit direction, by row, of each channel whose position `sensor_rotation` can determine."""
    by_row = compute_directions(ch_names, _resolve_positions("sensor_rotation", ch_names, positions, montage))
    if len(by_row) < _MIN_POSITIONS and not montage:
        by_row = compute_directions(ch_names)
    if len(by_row) < _MIN_POSITIONS:
        raise InputError(
            f"sensor_rotation needs at least {_MIN_POSITIONS} channels with a 10-20 name or a position; "
            f"got {format_list(ch_names)}. {_MONTAGE_HINT}"
        )
    return by_row


def get_directions_or_ring(n_channels: int, ch_names: Sequence[str] | None, positions: Positions) -> Directions:
    """Return the known unit directions by row. With too few, arrange all channels on a ring, by index."""
    if ch_names is not None and len(ch_names) != n_channels:
        raise InputError(f"ch_names must hold {n_channels} names; got {len(ch_names)}.")
    by_row = max(compute_directions(ch_names or (), positions), compute_directions(ch_names or ()), key=len)
    return by_row if len(by_row) >= min(_MIN_POSITIONS, n_channels) else dict(enumerate(_build_ring(n_channels)))


def get_all_directions(n_channels: int, ch_names: Sequence[str] | None, positions: Positions) -> np.ndarray:
    """Return `(channels, 3)` unit directions, using the ring for channels without a known position."""
    by_row = get_directions_or_ring(n_channels, ch_names, positions)
    return np.array([by_row.get(row, point) for row, point in enumerate(_build_ring(n_channels))])


def _build_ring(n_channels: int) -> Float[np.ndarray, "channels 3"]:
    """Return evenly spaced unit directions at 45° elevation, clockwise from the front."""
    angles = 2 * np.pi * np.arange(n_channels) / n_channels
    return np.column_stack([np.sin(angles), np.cos(angles), np.ones(n_channels)]) / np.sqrt(2)


@functools.cache
def compute_spline_series() -> Float[np.ndarray, " degrees"]:
    """Return the Legendre coefficients of the spherical spline kernel."""
    nodes = np.cos(np.linspace(0, np.pi, 64))
    return np.polynomial.legendre.legfit(nodes, splines.evaluate_spline_kernel(nodes), N_HARMONICS)


@functools.lru_cache(maxsize=16)
def compute_rotation_series(
    ch_names: tuple[str, ...], axis: str, montage: str | None, positions: Any = None
) -> Float[np.ndarray, "terms to from"]:
    """Return the interpolation matrix for a cap rotated by θ, as coefficients of `cos kθ`, then of `sin kθ`.

    Spherical splines (Perrin et al. 1989) of degree n are trigonometric polynomials of degree n in θ, so the series is
    exact. Its constant term is omitted. Channels without a position get zeros.
    """
    from scipy.spatial.transform import Rotation

    by_row = get_rotation_directions(ch_names, montage, positions)
    rows, points = list(by_row), np.array(list(by_row.values()))
    weights = splines.compute_spline_weights(points)[:-1]
    angles = np.linspace(0, 2 * np.pi, 2 * N_HARMONICS + 1, endpoint=False)
    rotated = points @ Rotation.from_euler(axis, angles[:, None]).as_matrix().swapaxes(1, 2)
    spectrum = np.fft.rfft(splines.evaluate_spline_kernel(rotated @ points.T) @ weights, axis=0)[1:] * 2 / len(angles)
    series = np.zeros((2 * N_HARMONICS, len(ch_names), len(ch_names)), np.float32)
    series[np.ix_(range(len(series)), rows, rows)] = np.concatenate([spectrum.real, -spectrum.imag])
    return series
