"""The rotations and scales that are searched, in rounds from the likely to the unlikely."""

from functools import cache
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
    poses: dict[float, Array]
    """For each scale, a stack of orthogonal matrices."""
    is_fine: bool = False


@cache
def rounds(ndim: int, mirror: bool) -> list[Round]:
    """Return the rounds. The first has the mirror images even if they may not be chosen.

    It also has all other poses at which a symmetric object would match wrongly.
    """
    rotations = _in_space() if ndim == 3 else _in_plane(_CIRCLE)
    sizes, coarsest = 2 ** np.linspace(-1, 1, _SIZES[ndim]), SCALES[ndim][0]
    is_small = rotation_angles(rotations) < _SMALL_ANGLE
    large = np.concatenate([rotations[~is_small], rotations * np.append(np.ones(ndim - 1), -1)])
    exchanges = large if ndim == 2 else large[np.isclose(large, large.round()).all((1, 2))]
    allowed = large if mirror else large[np.linalg.det(large) > 0]
    first = Round(coarsest, dict.fromkeys(sizes, rotations[is_small]))
    first.poses[1] = np.concatenate([first.poses[1], exchanges])
    last = Round(coarsest, dict.fromkeys(sizes[sizes != 1], allowed))
    if ndim == 3:
        later = first, Round(coarsest, {1: allowed}), last
        return [first, *(each._replace(is_fine=True) for each in later)]
    # Unlike modalities may share only fine detail. That takes finer steps, over a smaller range.
    return [first, _near(SCALES[2][-2], 1), _near(SCALES[2][-1], 1 / 3), last]


def _near(cells: int, reach: float) -> Round:
    angles = reach * _SMALL_ANGLE * np.linspace(-1, 1, _NEAR_ANGLES)
    sizes = 2 ** (reach * np.linspace(-0.5, 0.5, _NEAR_SIZES))
    return Round(cells, dict.fromkeys(sizes, _in_plane(angles)))


def nearest_rotation(linear: Array) -> Array:
    left, _, right = np.linalg.svd(linear)
    return np.asarray(left @ right)


def nearest_rigid(matrix: Array, centre: Array, linear: Array | None = None) -> Array:
    """Return the map with the nearest rotation, or with `linear`, that moves `centre` alike."""
    linear = nearest_rotation(matrix[:-1, :-1]) if linear is None else linear
    return affine_matrix(linear, apply_affine(matrix, centre) - linear @ centre)


def rotation_angles(linear: Array) -> Array:
    """Return the angle of the rotation nearest to each linear map. A mirror's is 180 degrees."""
    cosines = (np.einsum("...ii", nearest_rotation(linear)) - linear.shape[-1] + 2) / 2
    return np.where(np.linalg.det(linear) > 0, np.arccos(cosines.clip(-1, 1)), np.pi)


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
