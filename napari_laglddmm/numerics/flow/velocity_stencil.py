"""Linear interpolation of a velocity at one point: its value, its slopes, its transpose.

A field is a C-ordered array of nodes, four lanes each, and `strides` are counted in nodes. A point
is given by the first corner of its cell, and by its fractions of the way across that. Two corners
that are neighbours along the last axis are read as one vector.
"""

from collections.abc import Sequence
from itertools import product

from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.symbols import LANES, Index, Lanes, weighted_sum

Vector = list[Lanes]


def corner_pairs(field: Memory, strides: Sequence[Index]) -> list[Memory]:
    """Return the field as seen from each pair of a cell's corners."""
    corners = product((0, 1), repeat=len(strides) - 1)
    return [field.after(weighted_sum(corner, strides[:-1]) * LANES) for corner in corners]


def _halves(values: list[Lanes]) -> list[tuple[Lanes, Lanes]]:
    """Pair the corners that differ along the first axis not yet interpolated."""
    if len(values) == 1:
        return [(values[0].pick(range(LANES)), values[0].pick(range(LANES, 2 * LANES)))]
    return list(zip(values[: len(values) // 2], values[len(values) // 2 :], strict=True))


def interpolated(pairs: list[Memory], node: Index, fractions: Vector) -> list[Lanes]:
    """Return the velocity as a row of four, followed by its derivative along each axis."""
    parts = [[pair.load(node * LANES, 2 * LANES) for pair in pairs]]
    for fraction in fractions:
        rises = [high - low for low, high in _halves(parts[0])]
        parts = [[low + (high - low) * fraction for low, high in _halves(part)] for part in parts]
        parts.append(rises)
    return [row for (row,) in parts]


def spread_force(pairs: list[Memory], node: Index, fractions: Vector, force: Lanes) -> None:
    """Share one point's force, a row of four, among its cell's corners."""
    *outer, inner = fractions
    upper = force * inner
    shares = [(force - upper).pick(range(2 * LANES), upper)]
    for fraction in outer:
        shares = [part for share in shares for part in (share - share * fraction, share * fraction)]
    for pair, share in zip(pairs, shares, strict=True):
        pair.add(node * LANES, share)
