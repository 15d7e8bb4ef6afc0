"""How much memory a registration takes, and reading images at a resolution that fits."""

import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from napari_laglddmm.numerics.blocks import Array, single_threaded
from napari_laglddmm.numerics.errors import InputError
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.resampling import coarsen
from napari_laglddmm.registration.image import Image, computed, grid_of, is_lazy
from napari_laglddmm.registration.settings import Settings

# Single-precision bytes, from the peaks that benchmarks/large.py prints.
_BYTES_PER_VOXEL = {"intensity": 125, "mass": 160}
_EXTRA_BYTES_PER_VOXEL = {"mi": 95, "ngf": 70}
_BYTES_PER_UNKNOWN = 115
_MOST_VOXELS_TO_AVERAGE = 2**31
_VOXELS_PER_READ = 2**25
_SHORTEST_AXIS_TO_HALVE = 16
_LUMINANCE = np.array([0.2126, 0.7152, 0.0722], np.float32)


def gigabytes_needed(shape: tuple[int, ...], settings: Settings) -> float:
    """Estimate the solver's peak memory for images of this shape."""
    voxels, ndim = math.prod(shape), len(shape)
    unknowns = ndim * (settings.time_intervals + 1) * voxels / settings.velocity_shrink**ndim
    per_voxel = _BYTES_PER_VOXEL[settings.model] + _EXTRA_BYTES_PER_VOXEL.get(settings.distance, 0)
    single = per_voxel * voxels + _BYTES_PER_UNKNOWN * unknowns
    return single * np.dtype(settings.precision).itemsize / 4e9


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


def grid_within_budget(grid: Grid, settings: Settings) -> Grid:
    """Return the finest halving of `grid` on which the solver fits its budget."""
    return shrunk_until(
        grid, lambda smaller: gigabytes_needed(smaller.shape, settings) <= settings.memory_gb
    )


def pyramid_level(image: Image, wanted: Grid) -> int:
    """Return the coarsest pyramid level that is as fine as `wanted`, but for rounding."""
    levels = range(len(image.pyramid))
    return max(
        i for i in levels if i == 0 or (np.array(grid_of(image, i).shape) + 1 >= wanted.shape).all()
    )


def check_readable(image: Image, wanted: Grid, settings: Settings, role: str) -> None:
    """Refuse at once an image that would have to be read whole and is far too large for that."""
    stored = grid_of(image, pyramid_level(image, wanted))
    if stored.size > max(_MOST_VOXELS_TO_AVERAGE, 2 * wanted.size) and is_lazy(image.data):
        raise InputError(
            f"The {role} {stored.shape} needs "
            f"{gigabytes_needed(stored.shape, settings):,.0f} GB of "
            f"memory, the budget is {settings.memory_gb:g} GB, and it has no coarser level. Pass a "
            "pyramid: write_image(image, 'name.ome.zarr') makes one."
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
    means = lazy.map_blocks(
        _block_means,
        tuple(factors),
        image.rgb,
        dtype,
        chunks=[
            tuple(n // int(f) for n in sizes)
            for sizes, f in zip(lazy.chunks, factors, strict=False)
        ],
        drop_axis=[grid.ndim] if image.rgb else [],
        meta=np.empty((0,) * grid.ndim, dtype),
    )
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
