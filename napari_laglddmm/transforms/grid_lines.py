"""Pictures of a map's deformed grid, on a slice or through a volume."""

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, affine_matrix
from napari_laglddmm.numerics.interpolation.resampling import interpolate
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.maps import trace_cells

_LINES, _DRAFT_PIXELS = 20, 3


def slice_grid(grid: Grid, axis: int | None, index: float, pixels: int) -> Grid:
    """Return slice `index` along `axis`, or the whole grid, in square cells, `pixels` a side."""
    if axis is not None:
        shift = affine_matrix(np.ones(grid.ndim), np.eye(grid.ndim)[axis] * index)
        grid = Grid((*grid.shape[:axis], 1, *grid.shape[axis + 1 :]), grid.to_world @ shift)
    shown = np.arange(grid.ndim) != axis
    cells = np.maximum(np.round(grid.extent * pixels / grid.extent[shown].max()), 2)
    return grid.resized(np.where(shown, cells, 1))


def grid_lines(geometry: Geometry, canvas: Grid, width: float = 1.0, draft: bool = False) -> Array:
    """Draw the template's regular grid, carried onto `canvas`, as coverage from 0 to 1.

    Coverage ends `width` pixels from a line. A `draft` traces every third pixel only.
    In a volume, `canvas` is a slice, and the planes that cut it are drawn as lines.
    """
    target = geometry.target.grid
    axes = [axis for axis, n in enumerate(canvas.shape) if n > 1]
    side = target.extent[axes].max() / _LINES
    # The squares are upright in the reference's frame, whatever the template's is.
    centred = (
        affine_matrix(np.ones(target.ndim), -(np.array(target.shape) - 1) / 2) @ target.to_index
    )
    in_squares = affine_matrix(target.spacing / side) @ centred
    pixels = _DRAFT_PIXELS if draft else 1
    traced = canvas.resized(
        np.maximum(np.array(canvas.shape) // pixels, np.minimum(canvas.shape, 2))
    )
    places = trace_cells(geometry.maps, traced, in_squares).reshape(*traced.shape, -1)
    families = []
    for axis in axes:
        place = np.ascontiguousarray(places[..., axis])
        slope = np.sqrt(sum(part**2 for part in np.gradient(place, axis=axes)))
        reach = interpolate(slope * (width / pixels) + 1e-9, canvas.shape)
        place = interpolate(place, canvas.shape)
        families.append(np.clip(1.1 - np.abs(place - np.rint(place)) / reach, 0, 1))
    return np.maximum(*families)
