"""Translations, turns and strains, as generators of affine maps."""

from itertools import combinations, combinations_with_replacement

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, affine_matrix

_THIN_CELLS = 3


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
