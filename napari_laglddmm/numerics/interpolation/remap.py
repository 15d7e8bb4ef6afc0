"""Conservative remapping: the mass model's delivered image.

Each source cell is cut into as many pieces as its stretched size calls for. A piece is a small
box with the density of a limited linear reconstruction, and gives each target cell the part of
its mass that it overlaps. So mass is kept, nothing moves at rest, and expansion leaves no holes.
"""

import math
from typing import Any

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array, kernel
from napari_laglddmm.numerics.compiled.simd import lane, load

# Pieces along one target cell. With 3, a rotated lattice of pieces ripples by under 1%.
_PIECES_PER_CELL = 2.9
_MOST_PIECES = 256


def remap(masses: Array, corners: Array, shape: tuple[int, ...]) -> Array:
    """Return the mass that lands in each cell of `shape`.

    `corners` holds the corners of the source cells, in C order, in the target's index space.
    """
    flat = masses.ndim == 2
    masses = np.ascontiguousarray(masses, np.float64).reshape(*masses.shape[:2], -1)
    out = np.zeros([n + 2 for n in (*shape, 1)[:3]])
    _remap(masses, corners, flat, out)
    return out[1:-1, 1:-1, 1:-1].reshape(shape)


@kernel
def _limited_slope(before: float, here: float, after: float) -> float:
    """Return the monotonised central slope, which makes no new extremum."""
    if (here - before) * (after - here) <= 0:
        return 0.0
    size = min(abs(after - before) / 2, 2 * abs(here - before), 2 * abs(after - here))
    return math.copysign(size, after - before)


@kernel
def _pieces(edge: Any) -> int:
    length = math.sqrt(lane(edge, 0) ** 2 + lane(edge, 1) ** 2 + lane(edge, 2) ** 2)
    return max(math.ceil(min(_PIECES_PER_CELL * length, _MOST_PIECES)), 1)


@kernel
def _split(centre: float, width: float) -> tuple[int, float]:
    """Return the first cell that a box touches, counting the rim, and its share in the next."""
    low = centre - width / 2 + 1.5
    cell = math.floor(low)
    return cell, max(low + width - cell - 1, 0.0) / width


@kernel
def _width(sides: tuple[Any, Any, Any], axis: int) -> float:
    """Return a box's longest side as seen along `axis`. Any other width would give moiré."""
    a, b, c = sides
    return float(min(max(abs(lane(a, axis)), abs(lane(b, axis)), abs(lane(c, axis)), 1e-12), 1.0))


@kernel
def _add_piece(out: Array, centre: Any, sides: tuple[Any, Any, Any], mass: float) -> None:
    i, a = _split(lane(centre, 0), _width(sides, 0))
    j, b = _split(lane(centre, 1), _width(sides, 1))
    k, c = _split(lane(centre, 2), _width(sides, 2))
    if 0 <= i < out.shape[0] - 1 and 0 <= j < out.shape[1] - 1 and 0 <= k < out.shape[2] - 1:
        for di in range(2):
            for dj in range(2):
                share = mass * (a if di else 1 - a) * (b if dj else 1 - b)
                out[i + di, j + dj, k] += share * (1 - c)
                out[i + di, j + dj, k + 1] += share * c


@kernel
def _remap(masses: Any, corners: Array, flat: bool, out: Array) -> None:
    n0, n1, n2 = masses.shape
    up = 0 if flat else 1
    right = n2 + up
    down = (n1 + 1) * right
    for i, j, k in np.ndindex(n0, n1, n2):
        mass = masses[i, j, k]
        if mass == 0:
            continue
        s0 = _limited_slope(masses[max(i - 1, 0), j, k], mass, masses[min(i + 1, n0 - 1), j, k])
        s1 = _limited_slope(masses[i, max(j - 1, 0), k], mass, masses[i, min(j + 1, n1 - 1), k])
        s2 = _limited_slope(masses[i, j, max(k - 1, 0)], mass, masses[i, j, min(k + 1, n2 - 1)])
        same_sign = min(1.0, 2 * abs(mass) / (abs(s0) + abs(s1) + abs(s2) + 1e-300))

        # The cell's map is origin + a e0 + b e1 + c e2 + ab e01 + ac e02 + bc e12 + abc e012.
        p = i * down + j * right + k
        origin = load(corners, p)
        e0, e1 = load(corners, p + down) - origin, load(corners, p + right) - origin
        e2 = load(corners, p + up) - origin
        e01 = load(corners, p + down + right) - origin - e0 - e1
        e02 = load(corners, p + down + up) - origin - e0 - e2
        e12 = load(corners, p + right + up) - origin - e1 - e2
        e012 = load(corners, p + down + right + up) - origin - e0 - e1 - e2 - e01 - e02 - e12
        m0, m1, m2 = _pieces(e0), _pieces(e1), _pieces(e2)
        for piece0, piece1, piece2 in np.ndindex(m0, m1, m2):
            a, b, c = (piece0 + 0.5) / m0, (piece1 + 0.5) / m1, (piece2 + 0.5) / m2
            along0 = e0 + e01 * b + (e02 + e012 * b) * c
            side0 = along0 * (1 / m0)
            side1 = (e1 + e01 * a + (e12 + e012 * a) * c) * (1 / m1)
            side2 = (e2 + e02 * a + (e12 + e012 * a) * b) * (1 / m2)
            centre = origin + along0 * a + e1 * b + (e2 + e12 * b) * c
            density = mass + same_sign * (s0 * (a - 0.5) + s1 * (b - 0.5) + s2 * (c - 0.5))
            _add_piece(out, centre, (side0, side1, side2), density / (m0 * m1 * m2))
