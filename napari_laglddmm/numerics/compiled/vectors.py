"""Arithmetic on long vectors, on our threads and not on those of BLAS, which would compete."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from napari_laglddmm.numerics.compiled.control import Variable, filled, runs, steps
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.recycling import recycled
from napari_laglddmm.numerics.compiled.simd import vector_kernel
from napari_laglddmm.numerics.compiled.symbols import DOUBLE, Index, Lanes, weighted_sum
from napari_laglddmm.numerics.compiled.threads import block_count, run_blocks, run_rows

_NANOSECONDS = 0.4
# So many values stay in the fastest cache. Long vectors are taken in such chunks.
_CACHED = 2048


def _elementwise(function: Callable[..., Any], *arrays: Array) -> list[Any]:
    flat = [array.ravel() for array in arrays]
    if block_count(len(flat[0]), _NANOSECONDS) == 1:  # Small levels call this very often.
        return [function(*flat)]
    return run_rows(function, *flat, nanoseconds=_NANOSECONDS)


def dot(a: Array, b: Array) -> float:
    """Return the inner product, summed in double precision."""
    return float(sum(_elementwise(_dot, a, b)))


def distance(a: Array, b: Array) -> float:
    """Return the length of `a - b`."""
    difference = add_scaled(a, -1.0, b)
    return math.sqrt(dot(difference, difference))


def dots(vectors: Array, rows: Sequence[int], a: Array, b: Array) -> Array:
    """Return the (2, n) inner products of `a` and of `b` with some rows of `vectors`."""
    arrays = vectors, np.array(rows, np.int64), a.reshape(-1), b.reshape(-1)

    def of_block(start: int, stop: int) -> Array:
        out = np.zeros((2, len(rows)))
        _two_dots(*arrays, out, start, stop)
        return out

    return reduce(np.add, run_blocks(of_block, a.size, _NANOSECONDS * len(rows) / 2))


def combine(weights: Sequence[float], first: Array, vectors: Array, rows: Sequence[int]) -> Array:
    """Return the weighted sum of `first` and some rows of `vectors`."""
    out = recycled(first.shape, first.dtype)
    factors, flat = np.array(weights, out.dtype), (first.reshape(-1), out.reshape(-1))
    of_block = partial(_combine, vectors, np.array(rows, np.int64), factors, *flat)
    run_blocks(of_block, out.size, _NANOSECONDS * len(weights) / 2)
    return out


def add_scaled(a: Array, scale: float, b: Array, out: Array | None = None) -> Array:
    """Return `a + scale * b`."""
    out = recycled(a.shape, a.dtype) if out is None else out
    _elementwise(partial(_blend, 1.0, float(scale)), a, b, out)
    return out


def accumulate(total: Array, scale: float, term: Array, keep: float = 1.0) -> Array:
    """Set `total` to `keep * total + scale * term`, and return it."""
    _elementwise(partial(_blend, float(keep), float(scale)), total, term, total)
    return total


def multiply(a: Array, b: Array) -> Array:
    """Return `a * b` for arrays of one shape."""
    out = recycled(a.shape, a.dtype)
    _elementwise(np.multiply, a, b, out)
    return out


def row_dots(a: Array, b: Array) -> Array:
    """Return the inner product of each pair of (n, 4) rows."""
    out = np.empty(len(a), a.dtype)
    run_rows(_row_dots, a, b, out, nanoseconds=2)
    return out


def moments(vectors: Array, scales: Array, points: Array) -> Array:
    """Return the (3, 4) sum of `scales * outer(vectors, points)`, the points' last lane being 1."""

    def of_block(*block: Array) -> Array:
        _moments(*block, total := np.empty((3, 4)))
        return total

    return reduce(np.add, run_rows(of_block, vectors, scales, points, nanoseconds=1.5))


@vector_kernel
def _dot(a: Memory, b: Memory) -> Lanes:
    total = Variable(filled(0).to(DOUBLE))
    for at in runs(0, a.size):
        total.value += a[at].to(DOUBLE) * b[at].to(DOUBLE)
    return total.value.folded()


@vector_kernel
def _two_dots(
    vectors: Memory, rows: Memory, a: Memory, b: Memory, out: Memory, start: Index, stop: Index
) -> None:
    for chunk in steps(start, stop, _CACHED):
        for n in steps(0, rows.size):
            vector, sums = vectors[rows[n]], (Variable(filled(0)), Variable(filled(0)))
            for at in runs(chunk, (chunk + _CACHED).minimum(stop)):
                for total, other in zip(sums, (a, b), strict=True):
                    total.value += vector[at] * other[at]
            for which, total in enumerate(sums):
                out[which, n] += total.value.folded().to(DOUBLE)


@vector_kernel
def _combine(
    vectors: Memory,
    rows: Memory,
    weights: Memory,
    first: Memory,
    out: Memory,
    start: Index,
    stop: Index,
) -> None:
    for at in runs(start, stop):
        total = Variable(first[at] * weights[0])
        for n in steps(0, rows.size):
            total.value += vectors[rows[n], at] * weights[n + 1]
        out[at] = total.value


@vector_kernel
def _blend(of_a: Lanes, of_b: Lanes, a: Memory, b: Memory, out: Memory) -> None:
    for at in runs(0, a.size):
        out[at] = a[at] * of_a + b[at].to(a.element) * of_b


@vector_kernel
def _row_dots(a: Memory, b: Memory, out: Memory) -> None:
    for at in runs(0, out.size):
        out[at] = weighted_sum(a.points(at, 3), b.points(at, 3))


@vector_kernel
def _moments(vectors: Memory, scales: Memory, points: Memory, out: Memory) -> None:
    sums = [[Variable(filled(0)) for _ in range(4)] for _ in range(3)]
    for at in runs(0, scales.size):
        point = [*points.points(at, 3), 1.0]
        for row, part in zip(sums, vectors.points(at, 3), strict=True):
            for total, coordinate in zip(row, point, strict=True):
                total.value += part * scales[at] * coordinate
    for i, j in np.ndindex(3, 4):
        out[i, j] = sums[i][j].value.to(DOUBLE).folded()
