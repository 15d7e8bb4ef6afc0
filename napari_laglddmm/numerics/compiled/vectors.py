"""Arithmetic on long vectors, on our threads and not on those of BLAS, which would compete."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array, kernel
from napari_laglddmm.numerics.compiled.threads import block_count, run_blocks, run_rows

_NANOSECONDS = 0.5
CACHED = 2048
"""So many values stay in the fastest cache. Long vectors are taken in such chunks."""


def _elementwise(function: Callable[..., Any], *arrays: Array) -> list[Any]:
    flat = [array.ravel() for array in arrays]
    if block_count(len(flat[0]), _NANOSECONDS) == 1:  # Small levels call this very often.
        return [function(*flat)]
    return run_rows(function, *flat, nanoseconds=_NANOSECONDS)


def dot(a: Array, b: Array) -> float:
    """Return the inner product, summed in double precision."""
    return float(sum(_elementwise(_dot, a, b)))


def dots(vectors: Array, rows: Sequence[int], a: Array, b: Array) -> Array:
    """Return the (2, n) inner products of `a` and of `b` with some rows of `vectors`."""
    arrays = vectors, np.array(rows, np.int64), a.reshape(-1), b.reshape(-1)

    def of_block(start: int, stop: int) -> Array:
        out = np.zeros((2, len(rows)))
        _two_dots(*arrays, out, start, stop)
        return out

    return np.sum(run_blocks(of_block, a.size, _NANOSECONDS * len(rows) / 2), axis=0)


def combine(weights: Sequence[float], first: Array, vectors: Array, rows: Sequence[int]) -> Array:
    """Return the weighted sum of `first` and some rows of `vectors`."""
    out = np.empty(first.shape, first.dtype)
    factors, flat = np.array(weights, out.dtype), (first.reshape(-1), out.reshape(-1))
    of_block = partial(_combine, vectors, np.array(rows, np.int64), factors, *flat)
    run_blocks(of_block, out.size, _NANOSECONDS * len(weights) / 2)
    return out


def add_scaled(a: Array, scale: float, b: Array, out: Array | None = None) -> Array:
    """Return `a + scale * b`."""
    out, factor = np.empty(a.shape, a.dtype) if out is None else out, a.dtype.type(scale)
    _elementwise(partial(_add_scaled, factor), a, b, out)
    return out


def accumulate(total: Array, scale: float, term: Array, keep: float = 1.0) -> Array:
    """Set `total` to `keep * total + scale * term`, and return it."""
    factors = total.dtype.type(keep), total.dtype.type(scale)
    _elementwise(partial(_accumulate, *factors), total, term)
    return total


def multiply(a: Array, b: Array) -> Array:
    """Return `a * b` for arrays of one shape."""
    out = np.empty(a.shape, a.dtype)
    _elementwise(np.multiply, a, b, out)
    return out


def row_dots(a: Array, b: Array) -> Array:
    """Return the inner product of each pair of (n, 4) rows."""
    out = np.empty(len(a), a.dtype)
    run_rows(_row_dots, a, b, out, nanoseconds=2)
    return out


@kernel
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += np.float64(a[i]) * np.float64(b[i])
    return total


@kernel
def _two_dots(
    vectors: Array, rows: Array, a: Array, b: Array, out: Array, start: int, stop: int
) -> None:
    for chunk in range(start, stop, CACHED):
        for n, row in enumerate(rows):
            with_a = with_b = a.dtype.type(0)
            for i in range(np.uint64(chunk), np.uint64(min(chunk + CACHED, stop))):
                with_a += vectors[row, i] * a[i]
                with_b += vectors[row, i] * b[i]
            out[0, n] += with_a
            out[1, n] += with_b


@kernel
def _combine(
    vectors: Array, rows: Array, weights: Array, first: Array, out: Array, start: int, stop: int
) -> None:
    for chunk in range(start, stop, CACHED):
        begin, end, weight = np.uint64(chunk), np.uint64(min(chunk + CACHED, stop)), weights[0]
        for i in range(begin, end):
            out[i] = weight * first[i]
        for n, row in enumerate(rows):
            weight = weights[n + 1]
            for i in range(begin, end):
                out[i] += weight * vectors[row, i]


@kernel
def _add_scaled(scale: float, a: Array, b: Array, out: Array) -> None:
    for i in range(len(a)):
        out[i] = a[i] + scale * b[i]


@kernel
def _accumulate(keep: float, scale: float, total: Array, term: Array) -> None:
    # Not `_add_scaled` in place: LLVM drops its vector code where two arguments overlap.
    for i in range(len(total)):
        total[i] = keep * total[i] + scale * term[i]


@kernel
def _row_dots(a: Array, b: Array, out: Array) -> None:
    for i in range(len(a)):
        out[i] = a[i, 0] * b[i, 0] + a[i, 1] * b[i, 1] + a[i, 2] * b[i, 2]


def moments(vectors: Array, scales: Array, points: Array) -> Array:
    """Return the (4, 4) sum of `scales * outer(vectors, points)`, the points' last lane being 1."""

    def of_block(*block: Array) -> Array:
        total = np.zeros((4, 4))
        _add_moments(total, *block)
        return total

    return np.sum(run_rows(of_block, vectors, scales, points, nanoseconds=4), axis=0)


@kernel
def _add_moments(total: Array, vectors: Array, scales: Array, points: Array) -> None:
    for p in range(len(points)):
        for i in range(3):
            force = np.float64(vectors[p, i] * scales[p])
            for j in range(3):
                total[i, j] += force * points[p, j]
            total[i, 3] += force
