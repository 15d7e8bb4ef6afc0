"""A transform as the displacement field or the matrix that ITK and ANTs read."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.header import to_itk_world
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.io.files import PathLike
from napari_laglddmm.io.formats.itk.access import sitk, writable, write_itk
from napari_laglddmm.io.formats.itk.images import to_itk
from napari_laglddmm.io.formats.orientation import reversed_axes
from napari_laglddmm.io.images import read_image
from napari_laglddmm.io.outputs import atomic
from napari_laglddmm.numerics.grids import Grid, affine_matrix
from napari_laglddmm.transforms.fields import displacement_field
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.itk import FIELD_SUFFIXES, MATRIX_SUFFIXES, MOST_FIELD_VOXELS
from napari_laglddmm.transforms.itk.completeness import is_complete
from napari_laglddmm.transforms.linear import matrix_of
from napari_laglddmm.transforms.maps import AffineMap, Map


def export_field(geometry: Geometry, path: PathLike) -> None:
    """Write the displacement from each target voxel to its place in the source."""
    suffix = next((s for s in FIELD_SUFFIXES if str(path).lower().endswith(s)), None)
    if suffix is None:
        raise InputError(
            "A displacement field is written as "
            f"{', '.join(FIELD_SUFFIXES)}, and a matrix as {' or '.join(MATRIX_SUFFIXES)}, "
            f"not as {Path(path).name}."
        )
    target, ndim = geometry.target, geometry.target.grid.ndim
    grid = _orthogonal(target.grid.moved(to_itk_world(target.world, ndim)))
    if grid.size > MOST_FIELD_VOXELS:
        raise InputError(
            f"A field of shape {grid.shape} is too large to "
            "write whole. Save the transform instead."
        )
    moves = displacement_field(_between_itk_worlds(geometry), grid).whole()
    with atomic(path) as scratch:
        write_itk(to_itk(np.moveaxis(moves[::-1], 0, -1), grid), scratch, suffix, read_image)


def export_matrix(geometry: Geometry, path: PathLike) -> None:
    """Write the affine map from the target's points to the source's."""
    plain = replace(geometry.source, unit=None)
    forward = matrix_of(Geometry(plain, plain, _between_itk_worlds(geometry), None))
    if forward is None:
        raise InputError(
            f"This transform bends, so {Path(path).name} cannot hold it. Write it as a "
            f"displacement field ({', '.join(FIELD_SUFFIXES)}), or register with motion='affine'."
        )
    matrix = reversed_axes(np.linalg.inv(forward))
    affine = sitk.AffineTransform(matrix[:-1, :-1].ravel().tolist(), matrix[:-1, -1].tolist())
    with atomic(path) as scratch, writable(scratch, scratch.suffix.lower()) as name:
        sitk.WriteTransform(affine, name)
        if not is_complete(Path(name)):
            raise RuntimeError("Its end is missing.")


def _between_itk_worlds(geometry: Geometry) -> tuple[Map, ...]:
    """ITK knows no units, so each image's world keeps the numbers that ITK reads from its file."""
    ndim = geometry.target.grid.ndim
    into, out_of = (
        to_itk_world(space.world, ndim)
        * np.append(np.full(ndim, unit_factor(geometry.unit, space.unit)), 1)
        for space in (geometry.target, geometry.source)
    )
    return AffineMap(np.linalg.inv(into)), *geometry.maps, AffineMap(out_of)


def _orthogonal(grid: Grid) -> Grid:
    """Return the grid, or if it is sheared, which ITK refuses, an upright one that covers it."""
    directions = grid.to_world[:-1, :-1] / grid.spacing
    if np.allclose(directions.T @ directions, np.eye(grid.ndim), atol=1e-4):
        return grid
    cell = grid.spacing.min()
    shape = np.ceil(np.ptp(grid.corners, axis=0) / cell).astype(int) + 1
    return Grid(tuple(shape.tolist()), affine_matrix(np.full(grid.ndim, cell), grid.corners.min(0)))
