"""The rotations and scales that are searched, in rounds from the likely to the unlikely."""

import math
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import affine_matrix, apply_affine
from napari_laglddmm.solver.agreement.measure import SCALES

_SMALL_ANGLE = np.radians(32)
_CIRCLE, _SPACE_ROTATIONS = np.linspace(0, 2 * np.pi, 48, endpoint=False), 700
# Sizes from half to double, in this many steps.
_SIZES = {2: 11, 3: 5}
_NEAR_ANGLES, _NEAR_SIZES = 17, 13


class Round(NamedTuple):
    cells: int
    poses: list[tuple[float, Array]]
    """Each is a scale and an orthogonal matrix."""
    is_fine: bool = False


@cache
def rounds(ndim: int, mirror: bool) -> list[Round]:
    """Return the rounds. The first has the mirror images even if they may not be chosen.

    It also has all other poses at which a symmetric object would match wrongly.
    """
    rotations = _in_space() if ndim == 3 else _in_plane(_CIRCLE)
    sizes, coarsest = 2 ** np.linspace(-1, 1, _SIZES[ndim]), SCALES[ndim][0]
    is_small = np.array([rotation_angle(each) < _SMALL_ANGLE for each in rotations])
    large = [*rotations[~is_small], *rotations * np.append(np.ones(ndim - 1), -1)]
    exchanges = [each for each in large if ndim == 2 or np.allclose(each, each.round())]
    allowed = [each for each in large if mirror or np.linalg.det(each) > 0]
    first = Round(coarsest, [*product(sizes, rotations[is_small]), *product([1.0], exchanges)])
    last = Round(coarsest, list(product(sizes[sizes != 1], allowed)))
    if ndim == 3:
        later = first, Round(coarsest, list(product([1.0], allowed))), last
        return [first, *(each._replace(is_fine=True) for each in later)]
    # Unlike modalities may share only fine detail. That takes finer steps, over a smaller range.
    return [first, _near(SCALES[2][-2], 1), _near(SCALES[2][-1], 1 / 3), last]


def _near(cells: int, reach: float) -> Round:
    angles = reach * _SMALL_ANGLE * np.linspace(-1, 1, _NEAR_ANGLES)
    sizes = 2 ** (reach * np.linspace(-0.5, 0.5, _NEAR_SIZES))
    return Round(cells, list(product(sizes, _in_plane(angles))))


def nearest_rotation(linear: Array) -> Array:
    left, _, right = np.linalg.svd(linear)
    return np.asarray(left @ right)


def nearest_rigid(matrix: Array, centre: Array, linear: Array | None = None) -> Array:
    """Return the map with the nearest rotation, or with `linear`, that moves `centre` alike."""
    linear = nearest_rotation(matrix[:-1, :-1]) if linear is None else linear
    return affine_matrix(linear, apply_affine(matrix, centre) - linear @ centre)


def rotation_angle(linear: Array) -> float:
    """Return the angle of the rotation nearest to a linear map. A mirror counts as 180 degrees."""
    cosine = (np.trace(nearest_rotation(linear)) - len(linear) + 2) / 2
    return math.acos(np.clip(cosine, -1, 1)) if np.linalg.det(linear) > 0 else np.pi


def _in_plane(angles: Array) -> Array:
    return Rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_matrix()[:, :2, :2]


def _in_space() -> Array:
    """Return the exchanges of axes, rotations about each axis, and rotations spread evenly."""
    # A super-Fibonacci spiral of quaternions (Alexa, 2022).
    steps = np.arange(_SPACE_ROTATIONS) + 0.5
    frequencies = np.repeat([2**-0.5, 1 / 1.533751168755204], 2)
    phases = 2 * np.pi * np.outer(steps, frequencies) + np.pi / 2 * np.array([0, 1, 0, 1])
    inner, outer = np.sqrt([steps / len(steps), 1 - steps / len(steps)])
    parts = np.transpose([inner, inner, outer, outer]) * np.sin(phases)
    # Slabs are rotated in their own plane, and are too thin for the spiral's gaps.
    angles = _CIRCLE[::2]
    about_axes = np.kron(np.eye(3), angles[np.abs(np.sin(2 * angles)) > 1e-6, None])
    spiral = Rotation.from_quat(parts)
    groups = Rotation.create_group("O"), Rotation.from_rotvec(about_axes), spiral
    return Rotation.concatenate(groups).as_matrix()
