"""Continuous image models, and their transpose: particle-in-cell deposition."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import solveh_banded

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.recycling import recycled
from napari_laglddmm.numerics.compiled.symbols import LANES
from napari_laglddmm.numerics.compiled.threads import element_strides, run_rows
from napari_laglddmm.numerics.grids import affine_matrix, move_points
from napari_laglddmm.numerics.interpolation import spline_kernels
from napari_laglddmm.numerics.regions import bounding_region

LINEAR, QUADRATIC, CUBIC = 2, 3, 4
_TILE = 256
Outside = Literal["zero", "edge"]


class SplineGrid:
    """The B-splines of `width` taps on a grid, seen from points that `to_index` maps onto it.

    Tables have a rim as wide as the stencil, so the kernels need no bounds checks.
    """

    def __init__(
        self, shape: tuple[int, ...], width: int, to_index: Array, dtype: DTypeLike
    ) -> None:
        ndim = len(shape)
        self.width, self._dtype = width, dtype
        self._padded = tuple(n + 2 * width for n in shape)
        self._inner = (slice(width, -width),) * ndim
        self._to_table = affine_matrix(np.ones(ndim), width / 2 + 1) @ to_index
        # Points are clamped to where the slope is zero. A linear spline has its kink a cell before.
        lasts = tuple(n - width + (width == LINEAR) for n in self._padded)
        self.layout = element_strides(self._padded), lasts, self._to_table.astype(dtype, order="C")
        self.nanoseconds = 1.0 * width ** (ndim - 1)

    def table(self, coefficients: Array, outside: Outside) -> Array:
        """Return the coefficients as `gather` reads them."""
        flat = np.zeros(math.prod(self._padded) + LANES, self._dtype)
        table = flat[:-LANES].reshape(self._padded)
        table[self._inner] = coefficients
        if outside == "edge":
            for axis in range(table.ndim):
                along = np.moveaxis(table, axis, 0)
                along[: self.width] = along[self.width]
                along[-self.width :] = along[-self.width - 1]
        return flat

    def gather(self, table: Array, points: Array) -> tuple[Array, Array]:
        """Return the spline's values and gradients. The gradients overwrite `points`."""
        return self._read(table, points, slopes=True), points

    def values(self, table: Array, points: Array) -> Array:
        """Return the spline's values alone."""
        return self._read(table, points, slopes=False)

    def _read(self, table: Array, points: Array, slopes: bool) -> Array:
        values = recycled((len(points),), self._dtype)

        def of_block(*block: Array) -> None:
            places = spline_kernels.places_for(_TILE, table.dtype)
            spline_kernels.gather(
                table, self.layout, places, *block, width=self.width, slopes=slopes
            )

        run_rows(of_block, points, values, nanoseconds=self.nanoseconds)
        return values

    def deposit(self, points: Array, masses: Array) -> Array:
        """Share each point's mass among the cells. What lands outside is dropped."""
        return self._scatter(points, masses)

    def deposit_change(self, points: Array, masses: Array, moves: Array) -> Array:
        """Return the derivative of `deposit` as the points go along `moves`."""
        return self._scatter(points, masses, moves)

    def _scatter(self, points: Array, *loads: Array) -> Array:
        plane = math.prod(self._padded[1:])

        def into_slab(block: Array, *rest: Array) -> tuple[slice, Array]:
            rows = slice(0, self._padded[0])
            if len(block) < len(points):
                positions = move_points(self._to_table, block.copy())
                cells = tuple(n - self.width + 1 for n in self._padded)
                rows = bounding_region(positions, 1, cells)[0]
                rows = slice(rows.start, rows.stop + self.width - 1)
            slab = np.zeros((rows.stop - rows.start) * plane + LANES, self._dtype)
            place = spline_kernels.scratch(slab.dtype), slab, rows.start * plane, self.layout
            spline_kernels.deposit(*place, block, *rest, width=self.width)
            return rows, slab[:-LANES].reshape(-1, *self._padded[1:])

        table = np.zeros(self._padded, self._dtype)
        for rows, slab in run_rows(
            into_slab, points, *loads, nanoseconds=4 * self.nanoseconds, has_rims=True
        ):
            table[rows] += slab
        return np.ascontiguousarray(table[self._inner])


def smoothing_spline(values: Array, theta: float) -> Array:
    """Return the cubic B-spline coefficients `6 (P P + theta W)^-1 P f`, axis by axis."""
    coefficients = values.astype(np.float64)
    for axis, n in enumerate(values.shape):
        lines = np.moveaxis(coefficients, axis, 0)
        right = 4 * lines
        right[1:] += lines[:-1]
        right[:-1] += lines[1:]
        # The diagonals of P P and of W, the outermost first.
        bands = np.outer(np.array([0, 1, 8, 18]) + theta * np.array([6, 0, -54, 96]), np.ones(n))
        bands[-1, 0] -= 1
        bands[-1, -1] -= 1
        solved = solveh_banded(bands[-n:], 6 * right.reshape(n, -1))
        coefficients = np.moveaxis(solved.reshape(lines.shape), 0, axis)
    # Exact zeros in the tails let the reverse sweep skip the particles that end there.
    negligible = np.abs(coefficients) < np.finfo(values.dtype).eps * np.abs(coefficients).max()
    return np.where(negligible, 0, coefficients).astype(values.dtype)


def linear_reader(values: Array, dtype: DTypeLike) -> Callable[[Array], Array]:
    """Return what interpolates `values` at (n, 4) indices of this type."""
    splines = SplineGrid(values.shape, LINEAR, np.eye(values.ndim + 1), dtype)
    return partial(splines.values, splines.table(values, "edge"))


def sample_linear(values: Array, points: Array) -> Array:
    """Interpolate `values` at (n, 4) indices."""
    return linear_reader(values, points.dtype)(points)
