"""Coarser grids, and reading an image at a coarser resolution."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from napari_laglddmm.images.image import Image, computed, grid_of, is_lazy, single_frame
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.threads import single_threaded
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.resampling import coarsen

_VOXELS_PER_READ = 2**25
_SHORTEST_AXIS_TO_HALVE = 16
_LUMINANCE = np.array([0.2126, 0.7152, 0.0722], np.float32)


def axes_to_halve(grid: Grid) -> Array:
    """Choose the finest axes that are long enough, so that cells tend toward cubes."""
    long_enough = np.array(grid.shape) >= _SHORTEST_AXIS_TO_HALVE
    finest = grid.spacing[long_enough].min(initial=np.inf)
    return long_enough & (grid.spacing < 1.45 * finest)


def halved(grid: Grid, axes: Array) -> Grid:
    """Return the same domain with half as many cells along `axes`."""
    return grid.resized(np.where(axes, -(-np.array(grid.shape) // 2), grid.shape))


def shrunk_until(grid: Grid, fits: Callable[[Grid], bool]) -> Grid:
    """Halve the grid until it fits, or can be halved no more."""
    while not fits(grid) and (axes := axes_to_halve(grid)).any():
        grid = halved(grid, axes)
    return grid


def at_most(grid: Grid, cells: int) -> Grid:
    """Halve the grid until it has no more than `cells`."""
    return shrunk_until(grid, lambda smaller: smaller.size <= cells)


def pyramid_level(image: Image, wanted: Grid) -> int:
    """Return the coarsest pyramid level that is as fine as `wanted`, but for rounding."""
    levels = range(len(image.pyramid))
    return max(
        i for i in levels if i == 0 or (np.array(grid_of(image, i).shape) + 1 >= wanted.shape).all()
    )


def read_grey(
    image: Image, wanted: Grid, dtype: Any, checkpoint: Callable[[], None] = lambda: None
) -> tuple[Array, Grid]:
    """Return one frame's brightness at about the resolution of `wanted`, and its exact grid."""
    level = pyramid_level(image, wanted)
    data, grid = image.pyramid[level], grid_of(image, level)
    factors = np.maximum(np.round(np.array(grid.shape) / wanted.shape), 1).astype(int)
    if (factors == 1).all():
        return grey(computed(data), image.rgb, dtype), grid

    shape = tuple((grid.shape // factors).tolist())
    kept = tuple(slice(0, n) for n in shape * factors)
    lazy = data if is_lazy(data) else da.from_array(data, chunks=128, name=False)
    sides = [
        int(max(side // factor, 1) * factor)
        for side, factor in zip(lazy.chunksize, factors, strict=False)
    ]
    lazy = lazy[kept].rechunk((*sides, *[-1] * image.rgb))
    chunks = [tuple(n // int(f) for n in ns) for ns, f in zip(lazy.chunks, factors, strict=False)]
    average = partial(_block_means, factors=tuple(factors), rgb=image.rgb, dtype=dtype)
    meta, colour = np.empty((0,) * grid.ndim, dtype), [grid.ndim] * image.rgb
    means = lazy.map_blocks(average, chunks=chunks, drop_axis=colour, meta=meta)
    rows = max(_VOXELS_PER_READ // (sides[0] * math.prod(grid.shape[1:])), 1)
    slabs = []
    for first in range(0, means.numblocks[0], rows):
        checkpoint()
        slabs.append(computed(means.blocks[first : first + rows]))
    return np.concatenate(slabs), grid.cropped(kept).resized(shape)


def _block_means(block: Array, factors: tuple[int, ...], rgb: bool, dtype: Any) -> Array:
    values = grey(block, rgb, dtype)
    with single_threaded():
        return coarsen(
            values, tuple(n // factor for n, factor in zip(values.shape, factors, strict=True))
        )


def grey(values: Array, rgb: bool, dtype: Any) -> Array:
    """Return the values as floats, and colour as its luminance."""
    with np.errstate(over="ignore", invalid="ignore"):
        if rgb:
            values = np.einsum("...c,c->...", values[..., :3].astype(dtype), _LUMINANCE)
        return np.asarray(values, dtype)


def small_copy(image: Image, cells: int) -> Image:
    """Return the image's brightness in memory, averaged down to at most `cells`."""
    values, grid = read_grey(single_frame(image), at_most(grid_of(image), cells), np.float32)
    return Image(values, affine=grid.to_world, unit=image.unit, rgb=False)
