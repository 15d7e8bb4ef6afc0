"""Tensor-product B-splines at scattered points: gathering from a table, depositing into one.

A spline's `width` is its count of taps: 2 linear, 3 quadratic, 4 cubic.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_laglddmm.numerics.compiled.control import cut_short, runs, steps
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.points import locate, mapped, times_matrix
from napari_laglddmm.numerics.compiled.simd import aligned_zeros, per_thread, vector_kernel
from napari_laglddmm.numerics.compiled.symbols import LANES, WIDEST, Index, Lanes, weighted_sum

_TILE = 64
# Wider gathers run out of registers.
GATHERED = 8


class Stencil:
    """A table's strides, its last position along each axis, and the matrix from points to it."""

    def __init__(self, layout: list[Any], width: int) -> None:
        strides, lasts, matrix = layout
        self.ndim, self.width, self.matrix = len(strides), width, matrix
        self.strides, self._lasts = strides, [last.as_float() for last in lasts]

    def locate(self, points: Sequence[Lanes]) -> tuple[Lanes, list[Lanes]]:
        """Return the points' cells, and their fractions of the way across those."""
        return locate(mapped(self.matrix, points), self._lasts, self.strides)

    def note(self, places: list[Memory], at: Index, points: Sequence[Lanes]) -> None:
        """Keep where a run of points lies. In a loop of its own, this holds up no reads."""
        places[0][at], fractions = self.locate(points)
        for axis, fraction in enumerate(fractions):
            places[1][axis, at] = fraction

    def sample(self, table: Memory, places: list[Memory], at: Index) -> tuple[Lanes, list[Lanes]]:
        """Return the spline's value at noted points, and its gradient with respect to them."""
        offsets = places[0].each(at)
        axes = [_weights(places[1][axis, at], self.width) for axis in range(self.ndim)]

        def summed(first: Index, axis: int) -> list[Lanes]:
            """Return the value and the derivatives, over this axis and the later ones."""
            if axis == self.ndim - 1:
                taps = [[tap] for tap in table.gather(first, offsets)[: self.width]]
            else:
                taps = [summed(first + self.strides[axis] * n, axis + 1) for n in range(self.width)]
            (values, *later), (weights, slopes) = zip(*taps, strict=True), axes[axis]
            pairs = (weights, values), (slopes, values), *((weights, each) for each in later)
            return [weighted_sum(*pair) for pair in pairs]

        value, *gradient = summed(Index.of(0), 0)
        return value, times_matrix(self.matrix, gradient, transposed=True)


def _weights(t: Lanes, width: int) -> tuple[list[Any], list[Any]]:
    """Return each tap's weight at a fraction of the way across a cell, and its derivative."""
    s = 1 - t
    if width == 2:
        return [s, t], [Lanes(t.like(-1)), Lanes(t.like(1))]
    first, last = s * s * 0.5, t * t * 0.5
    if width == 3:
        return [first, s * t + 0.5, last], [-s, s - t, t]
    second, third = last * (t - 2) + 2 / 3, first * (s - 2) + 2 / 3
    weights = [first * s * (1 / 3), second, third, last * t * (1 / 3)]
    return weights, [-first, last * 3 - t * 2, s * 2 - first * 3, last]


@per_thread
def places_for(count: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """Return room to note so many points."""
    count += -count % WIDEST
    return np.zeros(count, np.int32), aligned_zeros((3, count), dtype)


@vector_kernel
def gather(
    table: Memory,
    layout: list[Any],
    places: list[Memory],
    points: Memory,
    values: Memory,
    *,
    width: int,
    slopes: bool,
) -> None:
    """Write the spline's value at each point. With `slopes`, the gradient overwrites the point."""
    stencil, tile = Stencil(layout, width), places[0].size
    for first in steps(0, values.size, tile):
        count = (values.size - first).minimum(tile)
        for at in runs(0, count, is_padded=True):
            stencil.note(
                places, at, points.points(cut_short(first + at, values.size), stencil.ndim)
            )
        for at in runs(0, count, GATHERED, is_padded=True):
            row = cut_short(first + at, values.size)
            values[row], gradient = stencil.sample(table, places, at)
            if slopes:
                points.set_points(row, gradient)


@per_thread
def scratch(dtype: DTypeLike) -> tuple[Array, Array]:
    """Return one thread's room for a tile's cells, and for its weights and their changes."""
    return np.zeros(_TILE, np.int32), aligned_zeros((2, 3, LANES, _TILE), dtype)


@vector_kernel
def deposit(
    room: list[Memory],
    slab: Memory,
    start: Index,
    layout: list[Any],
    points: Memory,
    masses: Memory,
    moves: Memory | None = None,
    *,
    width: int,
) -> None:
    """Add each point's mass to the slab, which holds the table from element `start` on.

    With `moves`, add the derivative of that as the points go along them.
    """
    stencil, (cells, factors) = Stencil(layout, width), room
    *outer, inner = range(stencil.ndim)
    orders = range(1 if moves is None else 2)
    for first in steps(0, masses.size, _TILE):
        for at in runs(0, _TILE, is_padded=True):
            row = cut_short(first + at, masses.size)
            cells[at], fractions = stencil.locate(points.points(row, stencil.ndim))
            axes = [_weights(fraction, width) for fraction in fractions]
            if moves is not None:
                move = times_matrix(stencil.matrix, moves.points(row, stencil.ndim))
                axes = [
                    (w, [s * m for s in slopes]) for (w, slopes), m in zip(axes, move, strict=True)
                ]
            for order in orders:
                factors[order, inner].set_points(at, [w * masses[row] for w in axes[inner][order]])
                for axis, tap in product(outer, range(width)):
                    factors[order, axis, tap, at] = axes[axis][order][tap]
        for p in steps(0, (masses.size - first).minimum(_TILE)):
            shares = [
                (cells[p] - start, [factors[order, inner].load(p * LANES) for order in orders])
            ]
            for axis in outer:
                taps = [[factors[order, axis, tap, p] for order in orders] for tap in range(width)]
                shares = [
                    (offset + stencil.strides[axis] * n, _product(share, tap))
                    for offset, share in shares
                    for n, tap in enumerate(taps)
                ]
            for offset, share in shares:
                slab.add(offset, share[-1])


def _product(a: list[Lanes], b: list[Lanes]) -> list[Lanes]:
    """Multiply two values, each of which may be followed by its change."""
    return [a[0] * b[0]] if len(a) == 1 else [a[0] * b[0], a[0] * b[1] + a[1] * b[0]]
