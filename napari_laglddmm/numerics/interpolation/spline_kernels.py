"""Tensor-product B-splines at scattered points: gathering from a table, depositing into one.

`taps` is a tuple whose length is the spline's width: 2 linear, 3 quadratic, 4 cubic. `frame` holds
the map from points to the table (rows 0 to 3), its transpose (4 to 6) and the last position (7).
"""

from itertools import product

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array, kernel
from napari_laglddmm.numerics.compiled.simd import (
    GROUP,
    LANES,
    Index,
    Lanes,
    Memory,
    aligned_rows,
    lane,
    lane_sums,
    linear,
    load,
    load_group,
    locate,
    store,
    unrolled,
)

_TILE = 64
# Each tap's weight as a polynomial in the position within the cell, highest power first.
_POLYNOMIALS: dict[int, list[tuple[float, ...]]] = {
    2: [(-1, 1, 0, 0), (1, 0, 0, 0)],
    3: [(1 / 2, -1, 1 / 2, 0), (-1, 1, 0, 0), (1 / 2, 1 / 2, 0, 0)],
    4: [
        (-1 / 6, 1 / 2, -1 / 2, 1 / 6),
        (1 / 2, -1, 1 / 2, 0),
        (-1 / 2, 0, 1 / 2, 0),
        (1 / 6, 2 / 3, 1 / 6, 0),
    ],
}

# strides, taps, frame
Stencil = tuple[tuple[int, ...], tuple[int, ...], Array]
Scratch = tuple[Array, Array]


def scratch(like: Array) -> Scratch:
    """Return one thread's room for the cells of a tile of points, and their positions in those."""
    return np.zeros(_TILE, np.uint32), aligned_rows(_TILE, like.dtype)


def _weights(fractions: list[Lanes], width: int) -> tuple[list[Lanes], list[Lanes]]:
    """Return each axis's weights, one a lane, and their derivatives."""
    weights, slopes = [], []
    for fraction in fractions:
        slope, second, *rest = (fraction.constant(row) for row in _POLYNOMIALS[width])
        weight = slope * fraction + second
        for coefficient in rest:
            slope = slope * fraction + weight
            weight = weight * fraction + coefficient
        weights.append(weight)
        slopes.append(slope)
    return weights, slopes


def _row_starts(cell: Index, strides: list[Index], width: int) -> list[Index]:
    starts = []
    for steps in product(range(width), repeat=len(strides) - 1):
        start = cell
        for step, stride in zip(steps, strides, strict=False):
            start = start + stride * step
        starts.append(start)
    return starts


def _contract(rows: list[Lanes], weights: Lanes, width: int) -> list[Lanes]:
    """Sum over the first axis that is left."""
    size = len(rows) // width
    sums = [row * weights[0] for row in rows[:size]]
    for tap in range(1, width):
        sums = [total + rows[tap * size + i] * weights[tap] for i, total in enumerate(sums)]
    return sums


@unrolled
def slope_and_value(
    table: Memory,
    cell: Index,
    strides: list[Index],
    taps: list[Index],
    fractions: Memory,
    row: Index,
) -> Lanes:
    """Return the gradient in the first lanes and the value in the last."""
    weights, slopes = _weights(fractions.numbers(row, len(strides)), len(taps))
    rows = [table.load(start) for start in _row_starts(cell, strides, len(taps))]
    partials: list[list[Lanes]] = []
    for axis in range(len(strides) - 1):
        partials = [_contract(partial, weights[axis], len(taps)) for partial in partials]
        partials.append(_contract(rows, slopes[axis], len(taps)))
        rows = _contract(rows, weights[axis], len(taps))
    terms = [partial[0] * weights[-1] for partial in partials] + [rows[0] * slopes[-1]]
    terms += [rows[0].constant([0.0] * LANES)] * (3 - len(terms))
    return lane_sums([*terms, rows[0] * weights[-1]])


@unrolled
def _add_mass(
    table: Memory,
    cell: Index,
    strides: list[Index],
    taps: list[Index],
    fractions: Memory,
    row: Index,
    mass: Lanes,
) -> None:
    *outer, inner = _weights(fractions.numbers(row, len(strides)), len(taps))[0]
    shares = [inner * mass]
    for weight in outer:
        shares = [share * weight[tap] for share in shares for tap in range(len(taps))]
    for start, share in zip(_row_starts(cell, strides, len(taps)), shares, strict=True):
        table.add(start, share)


@unrolled
def _add_mass_change(
    table: Memory,
    cell: Index,
    strides: list[Index],
    taps: list[Index],
    fractions: Memory,
    row: Index,
    move: Lanes,
) -> None:
    weights, slopes = _weights(fractions.numbers(row, len(strides)), len(taps))
    shares = [(weights[-1], slopes[-1] * move[len(strides) - 1])]
    for axis in range(len(strides) - 1):
        weight, change = weights[axis], slopes[axis] * move[axis]
        shares = [
            (share * weight[tap], share_change * weight[tap] + share * change[tap])
            for share, share_change in shares
            for tap in range(len(taps))
        ]
    for start, (_, share_change) in zip(_row_starts(cell, strides, len(taps)), shares, strict=True):
        table.add(start, share_change)


@kernel
def _locate_tile(stencil: Stencil, points: Array, tile: int, cells: Array, fractions: Array) -> int:
    """Find the cells of a tile of points, and return how many points it has."""
    strides, _, frame = stencil
    count = min(_TILE, len(points) - tile)
    for p in range(count):
        store(fractions, p, linear(frame, 0, load(points, tile + p)) + load(frame, 3))
    for p in range(0, count, GROUP):
        locate(fractions, cells, p, load_group(fractions, p), load(frame, 7), strides)
    return count


@kernel
def gather(memory: Scratch, table: Array, stencil: Stencil, points: Array, values: Array) -> None:
    """Write the spline's value at each point, and overwrite the point with the gradient there."""
    strides, taps, frame = stencil
    cells, fractions = memory
    for tile in range(0, len(points), _TILE):
        count = _locate_tile(stencil, points, tile, cells, fractions)
        for p in range(count):
            store(points, tile + p, slope_and_value(table, cells[p], strides, taps, fractions, p))
        for p in range(tile, tile + count):
            both = load(points, p)
            values[np.uint64(p)] = lane(both, 3)
            store(points, p, linear(frame, 4, both))


@kernel
def deposit(
    memory: Scratch, slab: Array, start: int, stencil: Stencil, points: Array, masses: Array
) -> None:
    """Add each point's mass to the slab, which holds the table from element `start` on."""
    strides, taps, _ = stencil
    cells, fractions = memory
    for tile in range(0, len(points), _TILE):
        for p in range(_locate_tile(stencil, points, tile, cells, fractions)):
            _add_mass(slab, cells[p] - start, strides, taps, fractions, p, masses[tile + p])


@kernel
def deposit_change(
    memory: Scratch,
    slab: Array,
    start: int,
    stencil: Stencil,
    points: Array,
    masses: Array,
    moves: Array,
) -> None:
    """Add the derivative of `deposit` as the points go along `moves`."""
    strides, taps, frame = stencil
    cells, fractions = memory
    for tile in range(0, len(points), _TILE):
        for p in range(_locate_tile(stencil, points, tile, cells, fractions)):
            move = linear(frame, 0, load(moves, tile + p)) * masses[tile + p]
            _add_mass_change(slab, cells[p] - start, strides, taps, fractions, p, move)
