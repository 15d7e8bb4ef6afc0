"""Values on a grid that are computed region by region: whole, or as dask chunks."""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.threads import run_blocks, single_threaded
from napari_laglddmm.numerics.flow.jacobian import determinants
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.regions import CHUNK_SIDE, Region, grown, last_axes, within
from napari_laglddmm.transforms.maps import Map, trace_cells

_CELLS_PER_SLAB = 2**19


@dataclass(frozen=True)
class Field:
    """Values on a grid that can be computed for any region. Leading axes come whole."""

    compute: Callable[[Region], Array]
    grid: Grid
    leading: tuple[int, ...]
    dtype: np.dtype[Any]

    def whole(self) -> Array:
        """Compute everything, in slabs that keep the scratch small."""
        shape = self.grid.shape
        out = np.empty(self.leading + shape, self.dtype)
        plane = math.prod(shape[1:])

        def fill(start: int, stop: int) -> None:
            slabs = -(-(stop - start) // max(_CELLS_PER_SLAB // plane, 16))
            for first, last in pairwise(
                start + (stop - start) * i // slabs for i in range(slabs + 1)
            ):
                region = (slice(first, last), *self.grid.whole[1:])
                out[last_axes(region)] = self.compute(region)

        run_blocks(fill, shape[0], 60.0 * plane)
        return out

    def lazy(self, chunks: tuple[int, ...] | None = None) -> da.Array:
        """Return a dask array whose chunks are computed on request."""
        chunks = chunks or (CHUNK_SIDE[self.grid.ndim],) * self.grid.ndim
        sizes = da.core.normalize_chunks(
            self.leading + tuple(chunks), self.leading + self.grid.shape
        )
        # napari caches chunks by name, and hashing the inputs would read them.
        name = f"laglddmm-{uuid.uuid4().hex}"
        # One node holds the inputs, so a cluster is sent them once and not with each chunk.
        shared = dask.delayed(self, name=f"{name}-inputs", traverse=False)
        meta = np.empty((0,) * len(sizes), self.dtype)
        return da.map_blocks(_chunk, shared, chunks=sizes, dtype=self.dtype, meta=meta, name=name)


def _chunk(field: Field, block_info: Any = None) -> Array:
    bounds = block_info[None]["array-location"][len(field.leading) :]
    with single_threaded():
        return field.compute(tuple(slice(*pair) for pair in bounds))


def jacobian_field(maps: tuple[Map, ...], grid: Grid) -> Field:
    """Return the determinant of the chain's derivative in world space."""
    return Field(partial(_jacobian, maps, grid), grid, (), np.dtype(np.float32))


def _jacobian(maps: tuple[Map, ...], grid: Grid, region: Region) -> Array:
    halo = grown(region, 1, grid.shape)
    halo = tuple(slice(-1, 2) if n == 1 else part for part, n in zip(halo, grid.shape, strict=True))
    part = grid.cropped(halo)
    # A mirror image is no fold.
    sign = math.prod(each.handedness for each in maps)
    places = trace_cells(maps, part, grid.to_index)
    return determinants(places, part.shape, float(sign)).values[within(region, halo)]


def displacement_field(maps: tuple[Map, ...], grid: Grid) -> Field:
    """Return how far the chain moves each cell centre, as (d, *shape) world lengths."""
    return Field(partial(_displacement, maps, grid), grid, (grid.ndim,), np.dtype(np.float64))


def _displacement(maps: tuple[Map, ...], grid: Grid, region: Region) -> Array:
    part, identity = grid.cropped(region), np.eye(grid.ndim + 1)
    moves = trace_cells(maps, part, identity, np.float64) - part.points(identity, np.float64)
    return moves[:, : grid.ndim].T.reshape(grid.ndim, *part.shape)
