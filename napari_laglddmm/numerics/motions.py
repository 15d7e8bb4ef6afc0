"""Translations, rotations and strains, as generators of affine maps."""

import math
from itertools import combinations, combinations_with_replacement

import numpy as np

from napari_laglddmm.numerics.compiled.control import Variable, filled, runs, steps
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.simd import vector_kernel
from napari_laglddmm.numerics.compiled.symbols import Index, Lanes
from napari_laglddmm.numerics.grids import Grid, affine_matrix

_THIN_CELLS = 3
_SERIES_TERMS = 12


def generators(grid: Grid, kind: str, along: int | None = None) -> Array:
    """Return motions about the grid's centre that each move its points by about one cell.

    With `along`, only their parts along that axis of the grid are kept.
    """
    ndim, cell = grid.ndim, grid.cell_volume ** (1 / grid.ndim)
    radii = np.ptp(grid.corners, axis=0) / np.sqrt(12)
    unit = np.eye(ndim + 1)
    motions = [cell * np.outer(unit[i], unit[-1]) for i in range(ndim)]
    rotations = (
        [(pair, -1) for pair in combinations(range(ndim), 2)] if kind != "translation" else []
    )
    strains = [(pair, 1) for pair in combinations_with_replacement(range(ndim), 2)]
    strains = strains if kind == "affine" else []
    for (i, j), sign in rotations + strains:
        motion = np.outer(unit[i], unit[j]) + sign * np.outer(unit[j], unit[i])
        motions.append(motion * cell / np.linalg.norm(motion[:-1, :-1] * radii))
    # So few slices cannot show a stretch across them, and squashing them would raise the overlap.
    for axis in np.flatnonzero(np.array(grid.shape) <= _THIN_CELLS):
        normal = np.append(grid.to_world[:-1, axis] / grid.spacing[axis], 0)
        motions = [m - normal @ m @ normal * np.outer(normal, normal) for m in motions]
    centring = affine_matrix(np.ones(ndim), -grid.centre)
    return (np.eye(ndim + 1) if along is None else onto_axis(grid, along)) @ motions @ centring


def onto_axis(grid: Grid, axis: int) -> Array:
    """Return the matrix that keeps a displacement's part along one axis of a grid."""
    return np.outer(grid.to_world[:, axis], np.append(grid.to_index[axis, :-1], 0))


def exponential(motion: Array) -> Array:
    """Return the matrix exponential. SciPy's wakes the threads of BLAS, and takes a millisecond."""
    squarings = max(math.frexp(4 * np.abs(motion).sum(0).max())[1], 0)
    part, total = np.ascontiguousarray(motion / 2**squarings, float), np.eye(len(motion))
    _exponentiate(part, squarings, np.empty_like(total), total)
    return total


@vector_kernel
def _exponentiate(motion: Memory, squarings: Index, product: Memory, total: Memory) -> None:
    """Turn `total` from the identity into the series, by Horner's rule, and square that."""
    n = motion.shape[0]

    def multiply_total(factor: Memory, divisor: Lanes | float) -> None:
        for i in steps(0, n):
            for at in runs(0, n):
                row = Variable(filled(0))
                for k in steps(0, n):
                    row.value += total[k, at] * factor[i, k]
                product[i, at] = row.value / divisor
        for at in runs(0, n * n):
            total.flat[at] = product.flat[at]

    for later in steps(0, _SERIES_TERMS):
        multiply_total(motion, _SERIES_TERMS - later.as_float())
        for i in steps(0, n):
            total[i, i] += 1.0
    for _ in steps(0, squarings):
        multiply_total(total, 1.0)


def exponential_slope(motion: Array, change: Array) -> Array:
    """Return the derivative of `exponential` at `motion` along `change`."""
    n, size = len(motion), np.abs(change).max() or 1.0
    both = np.zeros((2 * n, 2 * n))
    both[:n, :n], both[n:, n:], both[:n, n:] = motion, motion, change / size
    return size * exponential(both)[:n, n:]
