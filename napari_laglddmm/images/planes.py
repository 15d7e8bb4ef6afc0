"""Volumes one voxel thick, and 2D images that stand in for them."""

import numpy as np

from napari_laglddmm.images.image import Image, grid_of, with_data
from napari_laglddmm.numerics.grids import Grid


def flat_axis(grid: Grid) -> int | None:
    """Return the axis along which a volume is one voxel thick, if there is one."""
    return grid.shape.index(1) if grid.ndim == 3 and 1 in grid.shape else None


def with_axes_of(image: Image, other: Grid) -> Image:
    """Add or drop an axis of length 1, where that gives `image` as many axes as `other`."""
    grid, leading = grid_of(image), len(image.stack_axes)
    if other.ndim == 2 and (axis := flat_axis(grid)) is not None:
        affine = np.delete(np.delete(grid.to_world, axis, 1), grid.nearest_world_axes()[axis], 0)
        return with_data(
            image, [level.squeeze(leading + axis) for level in image.pyramid], affine=affine
        )
    if grid.ndim == 2 and (axis := flat_axis(other)) is not None:
        world_axis = other.nearest_world_axes()[axis]
        affine = np.insert(
            np.insert(grid.to_world, axis, 0, 1), world_axis, other.to_world[world_axis], 0
        )
        return with_data(
            image, [np.expand_dims(level, leading + axis) for level in image.pyramid], affine=affine
        )
    return image
