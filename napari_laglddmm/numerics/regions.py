"""Boxes of cells, as tuples of slices."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_laglddmm.numerics.compiled.control import Variable, filled, in_run, runs
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.simd import vector_kernel
from napari_laglddmm.numerics.compiled.symbols import LANES, Lanes

Region = tuple[slice, ...]
# The usual side of a dask chunk, in 2D and in 3D.
CHUNK_SIDE = {2: 1024, 3: 128}


def grown(region: Region, margin: int | Sequence[int] | Array, shape: tuple[int, ...]) -> Region:
    """Return `region` widened by `margin` cells, as far as `shape` allows."""
    return tuple(
        slice(max(part.start - int(extra), 0), min(part.stop + int(extra), n))
        for part, extra, n in zip(region, np.broadcast_to(margin, len(shape)), shape, strict=True)
    )


def within(region: Region, outer: Region) -> Region:
    """Return the slices that take `region` from an array that holds `outer`."""
    return tuple(
        slice(part.start - around.start, part.stop - around.start)
        for part, around in zip(region, outer, strict=True)
    )


def last_axes(region: Iterable[slice]) -> Any:
    """Return the index that takes `region` from an array's last axes."""
    return (..., *region)


def shared_region(first: Region, second: Region) -> Region:
    """Return the cells that two overlapping regions share."""
    return tuple(
        slice(max(a.start, b.start), min(a.stop, b.stop))
        for a, b in zip(first, second, strict=True)
    )


def bounding_region(points: Array, margin: ArrayLike, shape: tuple[int, ...]) -> Region:
    """Return the cells within `margin` of the points' box: at least one an axis, inside `shape`."""
    low, high = np.empty((2, LANES), points.dtype)
    _bounds(np.ascontiguousarray(points), low, high)
    last = np.array(shape) - 1
    first = np.clip(np.floor(low[: len(shape)] - margin), 0, last)
    final = np.clip(np.ceil(high[: len(shape)] + margin), first, last)
    return tuple(slice(int(a), int(b) + 1) for a, b in zip(first, final, strict=True))


@vector_kernel
def _bounds(points: Memory, low: Memory, high: Memory) -> None:
    least, most = Variable(filled(np.inf)), Variable(filled(-np.inf))
    for at in runs(0, points.size):
        least.value = in_run(at, points.flat[at], np.inf).minimum(least.value)
        most.value = in_run(at, points.flat[at], -np.inf).maximum(most.value)
    low.store(0, least.value.folded(Lanes.minimum, LANES))
    high.store(0, most.value.folded(Lanes.maximum, LANES))
