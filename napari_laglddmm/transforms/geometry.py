"""A chain of maps between two spaces, and carrying an `Image` from one to the other."""

import math
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, grid_of, in_unit, is_lazy, with_data, with_header
from napari_laglddmm.images.planes import with_axes_of
from napari_laglddmm.images.space import Space
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.regions import CHUNK_SIDE
from napari_laglddmm.transforms.maps import AffineMap, Map
from napari_laglddmm.transforms.warping import Resampling, Warp

_MOST_CHUNKS_TO_FOLLOW = 512
_RUN_VALUES = 2**20
# An output is lazy if it has more values than this, and so many times more than its input.
MOST_VALUES_IN_MEMORY, _MOST_GROWTH = 2**25, 8
# A chunk of a coarser output reads at most so many times its own side of a lazy input.
_MOST_SHRINKING = 4


@dataclass(frozen=True)
class Geometry:
    """Two spaces, and the chain of maps from the target's world to the source's, in `unit`."""

    source: Space
    target: Space
    maps: tuple[Map, ...]
    unit: str | None


def warp_image(
    geometry: Geometry,
    image: Image,
    method: Resampling,
    fill: float | None = None,
    dtype: DTypeLike | None = None,
    *,
    onto: Grid | None = None,
    lazy: bool | None = None,
    chunks: tuple[int, ...] | None = None,
) -> Image:
    """Carry `image` into the target space, onto a grid of it if one is given."""
    placed = with_axes_of(
        image if image.unit else with_data(image, image.pyramid, unit=geometry.source.unit),
        geometry.source.grid,
    )
    source = grid_of(in_unit(placed, geometry.unit))
    if source.ndim != geometry.source.grid.ndim:
        raise InputError(
            f"The transform is {geometry.source.grid.ndim}D, "
            f"but the image of shape {image.data.shape} "
            f"is {source.ndim}D. If its first axis holds frames, "
            "give it a spacing for the others only."
        )
    onto = onto or output_grid(geometry, source)
    data: Any = placed.data
    own = image.data.dtype.newbyteorder("=")
    keeps_dtype = method == "nearest" or image.rgb or own == np.float64
    warp = Warp(
        maps=geometry.maps,
        data=np.moveaxis(data, -1, 0) if image.rgb else data,
        source=source,
        target=Space(onto, geometry.target.unit).in_unit(geometry.unit),
        method=method,
        dtype=np.dtype(dtype if dtype is not None else own if keeps_dtype else np.float32),
        fill=fill,
    )
    if lazy is None:
        values = image.data.size // source.size * onto.size
        is_huge = values > max(MOST_VALUES_IN_MEMORY, _MOST_GROWTH * image.data.size)
        lazy = is_huge or is_lazy(image.data)
    if lazy or chunks:
        data = _in_runs(warp, chunks or _chunks_for(placed, warp), bool(placed.stack_axes))
    else:
        data = warp.whole()
    data = np.moveaxis(data, 0, -1) if image.rgb else data
    moved = with_data(image, data, affine=onto.to_world, unit=geometry.target.unit)
    world, is_labels = geometry.target.world, method == "nearest"
    # The image's orientation says nothing about the target's.
    return with_header(
        moved, world=world, is_labels=is_labels, is_anatomical=False, may_lack_geometry=False
    )


def _in_runs(warp: Warp, chunks: tuple[int, ...] | None, has_frames: bool) -> Any:
    """Warp lazily. A chunk holds a few frames, which share the tracing of their points."""
    cells = math.prod(np.minimum(chunks or CHUNK_SIDE[warp.target.ndim], warp.target.shape))
    step = max(_RUN_VALUES // (cells * math.prod(warp.data.shape[1 : -warp.source.ndim])), 1)
    if not has_frames or step >= len(warp.data):
        return warp.field.lazy(chunks)
    runs = (warp.data[start : start + step] for start in range(0, len(warp.data), step))
    return da.concatenate([replace(warp, data=run).field.lazy(chunks) for run in runs])


def _chunks_for(image: Image, warp: Warp) -> tuple[int, ...] | None:
    """Follow the input's own chunks, where they are neither large nor very many."""
    if not is_lazy(image.data):
        return None
    ndim = warp.target.ndim
    shrinking = (warp.target.cell_volume / warp.source.cell_volume) ** (1 / ndim)
    if shrinking > _MOST_SHRINKING:
        return (math.ceil(CHUNK_SIDE[ndim] * _MOST_SHRINKING / shrinking),) * ndim
    sides, usual = (
        image.data.chunksize[len(image.stack_axes) :][: len(image.spacing)],
        CHUNK_SIDE[len(image.spacing)],
    )
    few = image.data.npartitions <= _MOST_CHUNKS_TO_FOLLOW
    return tuple(sides) if few and max(sides) <= usual else None


def output_grid(geometry: Geometry, source: Grid) -> Grid:
    """Return the target's grid, at the image's own resolution if that is not the template's."""
    template, target = (
        geometry.source.in_unit(geometry.unit),
        geometry.target.in_unit(geometry.unit),
    )

    def along_world(grid: Grid) -> Array:
        return grid.spacing[np.argsort(grid.nearest_world_axes())]

    if np.allclose(along_world(source), along_world(template), rtol=1e-3, atol=0):
        return geometry.target.grid
    spacing = along_world(source)[target.nearest_world_axes()]
    return geometry.target.grid.resized(np.maximum(np.round(target.extent / spacing), 1))


def straight_length(geometry: Geometry) -> float:
    """Return over how many of the source's pixels a bend cannot hide between two samples."""
    cells = [part.grid.spacing.min() for part in geometry.maps if not isinstance(part, AffineMap)]
    return float(min(cells, default=np.inf) / geometry.source.in_unit(geometry.unit).spacing.max())
