"""Translations, turns and strains, as generators of affine maps."""

import math
from itertools import combinations, combinations_with_replacement

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array, kernel
from napari_laglddmm.numerics.grids import Grid, affine_matrix

_THIN_CELLS = 3
_SERIES_TERMS = 12


def generators(grid: Grid, kind: str) -> Array:
    """Return motions about the grid's centre that each move its points by about one cell."""
    ndim, cell = grid.ndim, grid.cell_volume ** (1 / grid.ndim)
    radii = np.ptp(grid.corners, axis=0) / np.sqrt(12)
    unit = np.eye(ndim + 1)
    motions = [cell * np.outer(unit[i], unit[-1]) for i in range(ndim)]
    turns = [(pair, -1) for pair in combinations(range(ndim), 2)] if kind != "translation" else []
    strains = [(pair, 1) for pair in combinations_with_replacement(range(ndim), 2)]
    strains = strains if kind == "affine" else []
    for (i, j), sign in turns + strains:
        motion = np.outer(unit[i], unit[j]) + sign * np.outer(unit[j], unit[i])
        motions.append(motion * cell / np.linalg.norm(motion[:-1, :-1] * radii))
    # So few slices cannot show a stretch across them, and squashing them would raise the overlap.
    for axis in np.flatnonzero(np.array(grid.shape) <= _THIN_CELLS):
        normal = np.append(grid.to_world[:-1, axis] / grid.spacing[axis], 0)
        motions = [m - normal @ m @ normal * np.outer(normal, normal) for m in motions]
    centring = affine_matrix(np.ones(ndim), -grid.centre)
    return np.array(motions) @ centring


def exponential(motion: Array) -> Array:
    """Return the matrix exponential. SciPy's wakes the threads of BLAS, and takes a millisecond."""
    squarings = max(math.frexp(4 * np.abs(motion).sum(0).max())[1], 0)
    total = identity = np.eye(len(motion))
    for order in range(_SERIES_TERMS, 0, -1):
        total = identity + motion @ total / (order * 2**squarings)
    return np.linalg.matrix_power(total, 2**squarings)


def exponential_slope(motion: Array, change: Array) -> Array:
    """Return the derivative of `exponential` at `motion` along `change`."""
    n, size = len(motion), np.abs(change).max() or 1.0
    both = np.kron(np.eye(2), motion)
    both[:n, n:] = change / size
    return size * exponential(both)[:n, n:]


def normal_equations(
    slopes: Array, scales: Array, misses: Array, points: Array
) -> tuple[Array, Array]:
    """Return `J'J` and `J' misses` for an affine map's entries.

    `slopes` are (channels, n, 4), their `scales` and `misses` (channels, n), and `points` (n, d).
    """
    ndim = points.shape[1]
    lifted = np.ones((ndim + 1, len(points)), slopes.dtype)
    lifted[:-1] = points.T
    rows = np.empty((ndim * (ndim + 1) + 1, *misses.shape), slopes.dtype)
    _fill_jacobian(slopes, scales, lifted, rows)
    rows[-1] = misses
    products = np.empty((len(rows), len(rows)))
    _row_products(rows.reshape(len(rows), -1), products)
    return products[:-1, :-1], products[:-1, -1]


@kernel
def _fill_jacobian(slopes: Array, scales: Array, lifted: Array, rows: Array) -> None:
    for c in range(len(slopes)):
        for i in range(len(lifted) - 1):
            scaled = rows[(i + 1) * len(lifted) - 1, c]
            for p in range(len(scaled)):
                scaled[p] = slopes[c, p, i] * scales[c, p]
            for j in range(len(lifted) - 1):
                row = rows[i * len(lifted) + j, c]
                for p in range(len(scaled)):
                    row[p] = scaled[p] * lifted[j, p]


@kernel
def _row_products(rows: Array, out: Array) -> None:
    for i in range(len(rows)):
        for j in range(i, len(rows)):
            total = rows.dtype.type(0)
            for p in range(rows.shape[1]):
                total += rows[i, p] * rows[j, p]
            out[i, j] = out[j, i] = total
