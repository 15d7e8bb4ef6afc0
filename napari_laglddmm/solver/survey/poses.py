"""The turns and scales that are searched, in rounds from the likely to the unlikely."""

import math
from functools import cache
from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from napari_laglddmm.numerics.compiled.kernels import Array

Pose = tuple[float, Array]
"""A scale and an orthogonal matrix."""

_TURNS = {2: 48, 3: 700}
SMALL_TURN = np.radians(35)
_SCALES = {2: 2.0 ** (np.arange(-5, 6) / 5), 3: 2.0 ** (np.arange(-2, 3) * 0.4)}


@cache
def rounds(ndim: int, motion: str, mirror: bool) -> list[list[Pose]]:
    """Return small turns at any scale and exchanges of axes, other turns, and then the rest."""
    identity = np.eye(ndim)
    if motion == "translation":
        return [[(1.0, identity)]]
    scales = [s for s in _SCALES[ndim] if s != 1 and motion == "affine"]
    turns = _turns(ndim)
    is_small = np.trace(turns, axis1=1, axis2=2) >= ndim - 2 + 2 * np.cos(SMALL_TURN)
    large = turns[~is_small]
    if mirror:
        large = np.concatenate([large, turns * np.append(np.ones(ndim - 1), -1)])
    # Near-symmetric objects match wrongly too, so the first round has the turns that show this.
    first = [*product([1.0, *scales], turns[is_small]), *product([1.0], large[_are_whole(large)])]
    oblique = list(product([1.0], large[~_are_whole(large)]))
    return list(filter(None, [first, oblique, list(product(scales, large))]))


def whole_turns(ndim: int) -> Array:
    """Return all the turns that are searched in 2D, and the exchanges of axes in 3D."""
    return _turns(ndim)[_are_whole(_turns(ndim))]


def _are_whole(turns: Array) -> Array:
    return np.isclose(turns, turns.round()).all((1, 2)) | (turns.shape[1] == 2)


def turn_angle(linear: Array) -> float:
    """Return the angle of the turn nearest to a linear map. A mirror counts as a half turn."""
    if np.linalg.det(linear) < 0:
        return np.pi
    left, _, right = np.linalg.svd(linear)
    return math.acos(min(max((np.trace(left @ right) - len(linear) + 2) / 2, -1), 1))


@cache
def _turns(ndim: int) -> Array:
    """Return turns that are evenly spread, with the identity and the exchanges of axes."""
    share = np.arange(_TURNS[ndim]) / _TURNS[ndim]
    if ndim == 2:
        return Rotation.from_rotvec(np.outer(2 * np.pi * share, [0, 0, 1])).as_matrix()[:, :2, :2]
    # A super-Fibonacci spiral of quaternions (Alexa, 2022).
    first, second = (
        2 * np.pi * np.outer([2**-0.5, 1 / 1.533751168755204], np.arange(len(share)) + 0.5)
    )
    inner, outer = np.sqrt(share), np.sqrt(1 - share)
    spiral = Rotation.from_quat(
        np.transpose(
            [
                inner * np.sin(first),
                inner * np.cos(first),
                outer * np.sin(second),
                outer * np.cos(second),
            ]
        )
    )
    # Slabs are turned in their own plane, and are too thin for the spiral's gaps.
    about_axes = [angle * axis for axis in np.eye(3) for angle in range(15, 360, 15) if angle % 90]
    groups = Rotation.create_group("O"), Rotation.from_rotvec(about_axes, degrees=True), spiral
    return Rotation.concatenate(groups).as_matrix()
