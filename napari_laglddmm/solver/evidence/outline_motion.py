"""Tells whether the tissue just inside two outlines follows them.

It does if they are those of an object that has bent, and not if they are the edges of two views.
Under an affine map alone the two look alike: the interiors and the outlines ask for different ones.
"""

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import move_points, to_lanes
from napari_laglddmm.solver.evidence.agreement import MIDDLE_CELLS, DetailPair, scale_of
from napari_laglddmm.solver.evidence.field_of_view import FieldOfView

# The band that is compared reaches this many cells of detail beyond the rim that is left out.
_BAND_CELLS = 3.0
# The tissue lies deeper than the outline, and may share only a part of its motion.
_SHARES = (0.5, 1.0)
_LEAST_GAIN, _LEAST_CORRELATION = 0.005, 0.3


def interior_follows(
    interior: DetailPair, template: FieldOfView, reference: FieldOfView, matrix: Array
) -> bool:
    """Tell whether the band agrees better when it is moved as the outline is, beyond `matrix`."""
    cell = max(interior.reference.size / MIDDLE_CELLS[interior.ndim], reference.voxel)
    scale = scale_of(matrix)
    fixed, moving = interior.reference.at(cell), interior.template.at(cell * scale)
    grid = fixed.grid
    depth = reference.depth(grid) * reference.voxel
    band = (fixed.weight > 0.25) & (depth < reference.rim * reference.voxel + _BAND_CELLS * cell)
    if not band.any():
        return False
    gap = (depth - template.depth(grid.moved(matrix)) * template.voxel / scale)[band]
    inward = np.array(np.gradient(depth))[:, band].T / grid.spacing**2
    to_moving = moving.grid.to_index @ matrix @ grid.to_world
    cells, depths = np.argwhere(band), depth[band]
    own = _without_rings(fixed.channels[0][band], depths / cell)

    def correlation(share: float) -> float:
        places = move_points(to_moving, to_lanes(cells + share * gap[:, None] * inward, np.float32))
        other = _without_rings(moving.sample(0, places)[0], (depths + (share - 1) * gap) / cell)
        first, second = own * moving.sample(2, places)[0], other * fixed.weight[band]
        return abs(float(first @ second / (np.sqrt((first @ first) * (second @ second)) + 1)))

    return max(map(correlation, _SHARES)) > max(correlation(0) + _LEAST_GAIN, _LEAST_CORRELATION)


def _without_rings(values: Array, depths: Array) -> Array:
    """Take out what depends on the depth alone: a vignette moves with the edge of its view."""
    _, rings, counts = np.unique(np.round(4 * depths), return_inverse=True, return_counts=True)
    return values - (np.bincount(rings, values) / counts)[rings]
