"""Arithmetic on long vectors, on dask's threads and not on those of BLAS, which would compete."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array, kernel
from napari_laglddmm.numerics.compiled.threads import run_rows

_NANOSECONDS = 0.5


def _elementwise(function: Callable[..., Any], *arrays: Array) -> list[Any]:
    return run_rows(function, *(array.reshape(-1) for array in arrays), nanoseconds=_NANOSECONDS)


def dot(a: Array, b: Array) -> float:
    """Return the inner product, summed in double precision."""
    return float(sum(_elementwise(_dot, a, b)))


def dots(vectors: Sequence[Array], a: Array, b: Array) -> Array:
    """Return the (2, n) inner products of `a` and of `b` with each vector."""

    def of_block(a: Array, b: Array, *parts: Array) -> Array:
        return np.reshape([_two_dots(part, a, b) for part in parts], (-1, 2)).T

    flat = (array.reshape(-1) for array in (a, b, *vectors))
    return np.sum(run_rows(of_block, *flat, nanoseconds=_NANOSECONDS * len(vectors)), axis=0)


def combine(weights: Sequence[float], vectors: Sequence[Array]) -> Array:
    """Return the weighted sum of the vectors."""
    out = np.empty(vectors[0].shape, vectors[0].dtype)
    one, *factors = np.array([1, *weights], out.dtype)

    def of_block(total: Array, *parts: Array) -> None:
        np.multiply(parts[0], factors[0], out=total)
        for factor, part in zip(factors[1:], parts[1:], strict=True):
            _accumulate(one, factor, total, part)

    flat = (array.reshape(-1) for array in (out, *vectors))
    run_rows(of_block, *flat, nanoseconds=_NANOSECONDS * len(vectors))
    return out


def add_scaled(a: Array, scale: float, b: Array) -> Array:
    """Return `a + scale * b`."""
    out, factor = np.empty(a.shape, a.dtype), a.dtype.type(scale)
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
def _two_dots(vector: Array, a: Array, b: Array) -> tuple[float, float]:
    with_a = with_b = 0.0
    for i in range(len(vector)):
        with_a += np.float64(vector[i]) * np.float64(a[i])
        with_b += np.float64(vector[i]) * np.float64(b[i])
    return with_a, with_b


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
