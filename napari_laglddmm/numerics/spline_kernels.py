"""Tensor-product B-splines at scattered points: gathering from a table, depositing into one.

`taps` is a tuple whose length is the spline's width: 2 linear, 3 quadratic, 4 cubic. `frame` holds
the map from points to the table (rows 0 to 3), its transpose (4 to 6) and the largest place (7).
"""

from itertools import product

from napari_laglddmm.numerics.blocks import Array, kernel
from napari_laglddmm.numerics.simd import (
    Index,
    Lanes,
    Memory,
    lane,
    lane_sums,
    linear,
    load,
    store,
    unrolled,
)

# Each tap's weight as a polynomial in the place within the cell, highest power first.
_POLYNOMIALS = {
    2: [(-1, 1, 0, 0), (1, 0, 0, 0)],
    3: [(1 / 2, -1, 1 / 2, 0), (-1, 1, 0, 0), (1 / 2, 1 / 2, 0, 0)],
    4: [(-1 / 6, 1 / 2, -1 / 2, 1 / 6), (1 / 2, -1, 1 / 2, 0), (-1 / 2, 0, 1 / 2, 0), (1 / 6, 2 / 3, 1 / 6, 0)],
}

# strides, taps, frame
Stencil = tuple[tuple[int, ...], tuple[int, ...], Array]


def _locate(
    strides: list[Index], width: int, place: Lanes
) -> tuple[list[Index], list[Lanes], list[Lanes]]:
    """Return where each row of the stencil starts, each axis's weights, and their derivatives."""
    corner, offset = place.floor_and_offset(strides)
    fraction = place - corner
    weights, slopes = [], []
    for axis in range(len(strides)):
        slope, second, *rest = (place.constant(row) for row in _POLYNOMIALS[width])
        weight = slope * fraction[axis] + second
        for coefficient in rest:
            slope = slope * fraction[axis] + weight
            weight = weight * fraction[axis] + coefficient
        weights.append(weight)
        slopes.append(slope)
    rows = []
    for steps in product(range(width), repeat=len(strides) - 1):
        row = offset
        for step, stride in zip(steps, strides, strict=False):
            row = row + stride * step
        rows.append(row)
    return rows, weights, slopes


def _contract(rows: list[Lanes], weights: Lanes, width: int) -> list[Lanes]:
    """Sum over the first axis that is left."""
    size = len(rows) // width
    sums = [row * weights[0] for row in rows[:size]]
    for tap in range(1, width):
        sums = [total + rows[tap * size + i] * weights[tap] for i, total in enumerate(sums)]
    return sums


@unrolled
def _clamp(point: Lanes, upper: Lanes) -> Lanes:
    return point.clamp(upper)


@unrolled
def _slope_and_value(table: Memory, strides: list[Index], taps: list[Index], place: Lanes) -> Lanes:
    """Return the gradient in the first lanes and the value in the last."""
    starts, weights, slopes = _locate(strides, len(taps), place)
    rows = [table.load(start) for start in starts]
    partials: list[list[Lanes]] = []
    for axis in range(len(strides) - 1):
        partials = [_contract(partial, weights[axis], len(taps)) for partial in partials]
        partials.append(_contract(rows, slopes[axis], len(taps)))
        rows = _contract(rows, weights[axis], len(taps))
    terms = [partial[0] * weights[-1] for partial in partials] + [rows[0] * slopes[-1]]
    terms += [place.constant([0.0] * 4)] * (3 - len(terms))
    return lane_sums([*terms, rows[0] * weights[-1]])


@unrolled
def _add_mass(
    table: Memory, shift: Index, strides: list[Index], taps: list[Index], place: Lanes, mass: Lanes
) -> None:
    starts, weights, _ = _locate(strides, len(taps), place)
    rows = [weights[-1] * mass]
    for axis in range(len(strides) - 1):
        rows = [row * weights[axis][tap] for row in rows for tap in range(len(taps))]
    for start, row in zip(starts, rows, strict=True):
        table.add(start + shift, row)


@unrolled
def _add_mass_change(
    table: Memory, shift: Index, strides: list[Index], taps: list[Index], place: Lanes, move: Lanes
) -> None:
    starts, weights, slopes = _locate(strides, len(taps), place)
    rows = [(weights[-1], slopes[-1] * move[len(strides) - 1])]
    for axis in range(len(strides) - 1):
        weight, change = weights[axis], slopes[axis] * move[axis]
        rows = [
            (row * weight[tap], row_change * weight[tap] + row * change[tap])
            for row, row_change in rows
            for tap in range(len(taps))
        ]
    for start, (_, row_change) in zip(starts, rows, strict=True):
        table.add(start + shift, row_change)


@kernel
def gather(table: Array, stencil: Stencil, points: Array, values: Array, slopes: Array) -> None:
    """Write the spline's value and gradient at each point. `slopes` may be `points` itself."""
    strides, taps, frame = stencil
    for p in range(len(points)):
        place = _clamp(linear(frame, 0, load(points, p)) + load(frame, 3), load(frame, 7))
        both = _slope_and_value(table, strides, taps, place)
        values[p] = lane(both, 3)
        store(slopes, p, linear(frame, 4, both))


@kernel
def deposit(slab: Array, start: int, stencil: Stencil, points: Array, masses: Array) -> None:
    """Add each point's mass to the slab, which holds the table from element `start` on."""
    strides, taps, frame = stencil
    for p in range(len(points)):
        place = _clamp(linear(frame, 0, load(points, p)) + load(frame, 3), load(frame, 7))
        _add_mass(slab, -start, strides, taps, place, masses[p])


@kernel
def deposit_change(
    slab: Array, start: int, stencil: Stencil, points: Array, masses: Array, moves: Array
) -> None:
    """Add the derivative of `deposit` as the points go along `moves`."""
    strides, taps, frame = stencil
    for p in range(len(points)):
        place = _clamp(linear(frame, 0, load(points, p)) + load(frame, 3), load(frame, 7))
        move = linear(frame, 0, load(moves, p)) * masses[p]
        _add_mass_change(slab, -start, strides, taps, place, move)
