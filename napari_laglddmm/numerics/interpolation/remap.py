"""Conservative remapping: the mass model's delivered image.

Each source cell is cut into as many pieces as its stretched size calls for. A piece is a small
box with the density of a limited linear reconstruction, and gives each target cell the part of
its mass that it overlaps. So mass is kept, nothing moves at rest, and expansion leaves no holes.
"""

import math
from typing import Any

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array, kernel

# Pieces along one target cell. With 3, a rotated lattice of pieces ripples by under 1%.
_PIECES_PER_CELL = 2.9
_MOST_PIECES = 256
_Terms = tuple[float, ...]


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
def _trilinear(corners: Array, p: int, strides: tuple[int, ...], axis: Any) -> _Terms:
    """Return one coordinate of a cell's map, as its factors of a, b, c, ab, ac, bc, abc and 1."""
    down, right, up = strides
    origin = corners[p, axis]
    e0, e1 = corners[p + down, axis] - origin, corners[p + right, axis] - origin
    e2 = corners[p + up, axis] - origin
    e01 = corners[p + down + right, axis] - origin - e0 - e1
    e02 = corners[p + down + up, axis] - origin - e0 - e2
    e12 = corners[p + right + up, axis] - origin - e1 - e2
    e012 = corners[p + down + right + up, axis] - origin - e0 - e1 - e2 - e01 - e02 - e12
    return e0, e1, e2, e01, e02, e12, e012, origin


@kernel
def _pieces(x: float, y: float, z: float) -> int:
    length = math.sqrt(x**2 + y**2 + z**2)
    return max(math.ceil(min(_PIECES_PER_CELL * length, _MOST_PIECES)), 1)


@kernel
def _split(terms: _Terms, place: _Terms, size: _Terms) -> tuple[int, float]:
    """Along one axis, return a piece's first cell, counting the rim, and its share in the next."""
    (e0, e1, e2, e01, e02, e12, e012, origin), (a, b, c) = terms, place
    along0 = e0 + e01 * b + (e02 + e012 * b) * c
    along1 = e1 + e01 * a + (e12 + e012 * a) * c
    along2 = e2 + e02 * a + (e12 + e012 * a) * b
    # Its longest side as seen along the axis. Any other width would give moiré.
    longest = max(abs(along0) * size[0], abs(along1) * size[1], abs(along2) * size[2])
    width = min(max(longest, 1e-12), 1.0)
    low = origin + along0 * a + e1 * b + (e2 + e12 * b) * c - width / 2 + 1.5
    cell = math.floor(low)
    return cell, max(low + width - cell - 1, 0.0) / width


@kernel
def _add_piece(out: Array, splits: tuple[tuple[int, float], ...], mass: float) -> None:
    (i, a), (j, b), (k, c) = splits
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

        p, strides = i * down + j * right + k, (down, right, up)
        x, y = (
            _trilinear(corners, p, strides, np.int64(0)),
            _trilinear(corners, p, strides, np.int64(1)),
        )
        z = _trilinear(corners, p, strides, np.int64(2))
        m0, m1, m2 = _pieces(x[0], y[0], z[0]), _pieces(x[1], y[1], z[1]), _pieces(x[2], y[2], z[2])
        size = 1 / m0, 1 / m1, 1 / m2
        for piece0, piece1, piece2 in np.ndindex(m0, m1, m2):
            a, b, c = place = (piece0 + 0.5) / m0, (piece1 + 0.5) / m1, (piece2 + 0.5) / m2
            splits = _split(x, place, size), _split(y, place, size), _split(z, place, size)
            density = mass + same_sign * (s0 * (a - 0.5) + s1 * (b - 0.5) + s2 * (c - 0.5))
            _add_piece(out, splits, density / (m0 * m1 * m2))
