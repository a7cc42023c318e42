"""Electrode directions on a sphere, and spherical spline interpolation between montages."""

import functools
import re
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from eegjax.core.errors import InputError
from eegjax.data.montages import montage_positions
from eegjax.data.names import format_list, to_channel_key

type Positions = Mapping[str, Sequence[float]] | None

N_HARMONICS = 20
_SPLINE_STIFFNESS = 4
_SPLINE_RIDGE = 1e-5
_ESTIMATE_RIDGE = 1e-4
_SAME_POSITION_COSINE = np.cos(np.radians(3))
_MIN_NEIGHBOUR_COSINE = np.cos(np.radians(45))
_MIN_SOURCE_POSITIONS = 3
_STANDARD_MONTAGE = "standard_1005"


def _fit_sphere_centre(points: Float[np.ndarray, "electrodes 3"]) -> np.ndarray:
    return np.linalg.lstsq(np.column_stack([2 * points, np.ones(len(points))]), (points**2).sum(axis=1))[0][:3]


@functools.cache
def _compute_standard_centre() -> np.ndarray:
    return _fit_sphere_centre(np.array(list(montage_positions(_STANDARD_MONTAGE).values())))


def has_lettered_names(ch_names: Sequence[str]) -> bool:
    """Return whether names are bank labels like BioSemi's A1, A2, ... B1, in which C3 is not the 10-20 C3."""
    keys, standard = set(map(to_channel_key, ch_names)), montage_positions(_STANDARD_MONTAGE)
    lettered = {key for key in keys if re.fullmatch(r"[a-h][0-9]{1,2}", key)}
    # Sleep recordings call their eye channels E1 and E2.
    return len(lettered.difference(standard, ("e1", "e2"))) > len(keys.intersection(standard) - lettered)


def compute_directions(ch_names: Sequence[str], positions: Positions = None) -> dict[int, np.ndarray]:
    """Return unit vectors from the head's centre by channel index, from `positions` or else from 10-05 names."""
    by_key: Mapping[str, Sequence[float]] = positions or {}
    if not by_key and not has_lettered_names(ch_names):
        by_key = montage_positions(_STANDARD_MONTAGE)
    points = {index: np.array(by_key[key]) for index, key in enumerate(map(to_channel_key, ch_names)) if key in by_key}
    if not points:
        return {}
    cloud = np.array(list(points.values()))
    # A few electrodes, or a local patch, do not determine the centre.
    spans_head = len(cloud) >= 16 and np.linalg.svd(cloud - cloud.mean(axis=0))[1][1] > 0.03 * np.sqrt(len(cloud))
    centre = _fit_sphere_centre(cloud) if positions and spans_head else _compute_standard_centre()
    return {index: (point - centre) / np.linalg.norm(point - centre) for index, point in points.items()}


def evaluate_spline_kernel(cosines: np.ndarray) -> np.ndarray:
    """Evaluate the spherical spline kernel (Perrin et al. 1989) at `cosines`."""
    degree = np.arange(1.0, N_HARMONICS + 1)
    weights = (2 * degree + 1) / (4 * np.pi * (degree * (degree + 1)) ** _SPLINE_STIFFNESS)
    return np.polynomial.legendre.legval(cosines, np.append(0.0, weights))


def compute_spline_weights(
    points: np.ndarray, ridge: float = _SPLINE_RIDGE
) -> Float[np.ndarray, "electrodes+1 electrodes"]:
    """Return the matrix from electrode values to spline coefficients; its last row gives the constant term."""
    system = np.pad(evaluate_spline_kernel(points @ points.T) + ridge * np.eye(len(points)), (0, 1), constant_values=1)
    system[-1, -1] = 0
    return np.linalg.inv(system)[:, :-1]


def build_interpolation(
    source_names: Sequence[str],
    target_names: Sequence[str],
    source_positions: Positions = None,
    target_positions: Positions = None,
) -> tuple[Float[np.ndarray, "target source"], list[str]]:
    """Return the matrix from source to target channels, and the names of the interpolated channels.

    A target channel is matched by name, else by position (within 3 degrees), else interpolated by spherical splines.
    """
    matrix = np.zeros((len(target_names), len(source_names)))
    by_name = {to_channel_key(name): column for column, name in enumerate(source_names)}
    if has_lettered_names(source_names) != has_lettered_names(target_names):
        by_name = {}
    for row, name in enumerate(target_names):
        if to_channel_key(name) in by_name:
            matrix[row, by_name[to_channel_key(name)]] = 1
    missing = np.flatnonzero(~matrix.any(axis=1)).tolist()
    if not missing:
        return matrix, []
    source = compute_directions(source_names, source_positions)
    target = compute_directions(target_names, target_positions)
    columns, points = list(source), np.array(list(source.values())).reshape(-1, 3)
    nearest = {row: np.max(points @ target[row], initial=-1) for row in missing if row in target}
    if len(missing) == len(target_names) and max(nearest.values(), default=-1) < _MIN_NEIGHBOUR_COSINE:
        raise InputError(
            f"No channel can be matched: {format_list(source_names)} share no name with {format_list(target_names)}, "
            "and no known position is within 45 degrees. Use 10-20 names, or set montage."
        )
    if unlocated := [target_names[row] for row in missing if row not in target or len(source) < _MIN_SOURCE_POSITIONS]:
        raise InputError(
            f"Cannot interpolate the missing channels {format_list(unlocated)}: that requires their positions, and "
            f"those of {_MIN_SOURCE_POSITIONS} of {format_list(source_names)}. Use 10-20 names, or set montage."
        )
    weights, estimated = compute_spline_weights(points, _ESTIMATE_RIDGE), []
    for row in missing:
        cosines = points @ target[row]
        if nearest[row] > _SAME_POSITION_COSINE:
            matrix[row, columns[cosines.argmax()]] = 1
        else:
            matrix[row, columns] = np.append(evaluate_spline_kernel(cosines), 1) @ weights
            estimated.append(target_names[row])
    return matrix, estimated
