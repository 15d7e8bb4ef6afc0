"""Arithmetic on long vectors, on dask's threads and not on those of BLAS, which would compete."""

import numpy as np

from napari_laglddmm.numerics.blocks import Array, kernel, run_rows

_NANOSECONDS = 0.7


def dot(a: Array, b: Array) -> float:
    """Return the inner product, summed in double precision."""
    return float(sum(run_rows(_dot, a.reshape(-1), b.reshape(-1), nanoseconds=_NANOSECONDS)))


def add_scaled(a: Array, scale: float, b: Array, out: Array | None = None) -> Array:
    """Return `a + scale * b`. `out` may be `a` or `b`."""
    out = np.empty(a.shape, a.dtype) if out is None else out
    factor = a.dtype.type(scale)
    flat = (array.reshape(-1) for array in (a, b, out))
    run_rows(lambda *block: _add_scaled(factor, *block), *flat, nanoseconds=_NANOSECONDS)
    return out


def multiply(a: Array, b: Array) -> Array:
    """Return `a * b` for arrays of one shape."""
    out = np.empty(a.shape, a.dtype)
    run_rows(np.multiply, *(array.reshape(-1) for array in (a, b, out)), nanoseconds=_NANOSECONDS)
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
def _add_scaled(scale: float, a: Array, b: Array, out: Array) -> None:
    for i in range(len(a)):
        out[i] = a[i] + scale * b[i]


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
