"""A transform as the displacement field that ITK and ANTs read."""

from pathlib import Path

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.header import to_itk_world
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.io.files import PathLike
from napari_laglddmm.io.formats.itk import to_itk, write_itk
from napari_laglddmm.io.outputs import atomic
from napari_laglddmm.numerics.grids import Grid, affine_matrix
from napari_laglddmm.transforms.fields import displacement_field
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.itk import FIELD_SUFFIXES, MOST_FIELD_VOXELS
from napari_laglddmm.transforms.maps import AffineMap


def export_field(geometry: Geometry, path: PathLike) -> None:
    """Write the displacement from each target voxel to its place in the source."""
    suffix = next((s for s in FIELD_SUFFIXES if str(path).lower().endswith(s)), None)
    if suffix is None:
        raise InputError(
            "A displacement field is written as "
            f"{', '.join(FIELD_SUFFIXES)}, not as {Path(path).name}."
        )
    source, target, ndim = geometry.source, geometry.target, geometry.target.grid.ndim
    grid = _orthogonal(target.grid.moved(to_itk_world(target.world, ndim)))
    if grid.size > MOST_FIELD_VOXELS:
        raise InputError(
            f"A field of shape {grid.shape} is too large to "
            "write whole. Save the transform instead."
        )
    # ITK knows no units, so each image's world keeps the numbers that ITK reads from its file.
    into, out_of = (
        to_itk_world(space.world, ndim)
        * np.append(np.full(ndim, unit_factor(geometry.unit, space.unit)), 1)
        for space in (target, source)
    )
    maps = (AffineMap(np.linalg.inv(into)), *geometry.maps, AffineMap(out_of))
    moves = displacement_field(maps, grid).whole()
    with atomic(path) as scratch:
        write_itk(to_itk(np.moveaxis(moves[::-1], 0, -1), grid), scratch, suffix)


def _orthogonal(grid: Grid) -> Grid:
    """Return the grid, or if it is sheared, which ITK refuses, an upright one that covers it."""
    directions = grid.to_world[:-1, :-1] / grid.spacing
    if np.allclose(directions.T @ directions, np.eye(grid.ndim), atol=1e-4):
        return grid
    cell = grid.spacing.min()
    shape = np.ceil(np.ptp(grid.corners, axis=0) / cell).astype(int) + 1
    return Grid(tuple(shape.tolist()), affine_matrix(np.full(grid.ndim, cell), grid.corners.min(0)))
