"""Maps a run of points inside a vector kernel, and finds the cells that they lie in."""

from collections.abc import Sequence

from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.symbols import Index, Lanes, weighted_sum


def locate(
    points: Sequence[Lanes], lasts: Sequence[Lanes], strides: Sequence[Index]
) -> tuple[Lanes, list[Lanes]]:
    """Clamp points to [0, last], and return their cells' offsets and their fractions across those.

    NaN is clamped to 0, so the cell is always safe to read.
    """
    indices, fractions = [], []
    for point, last in zip(points, lasts, strict=True):
        clamped = point.maximum(0.0).minimum(last)
        index, whole = clamped.minimum(last - 1.0).split()
        indices.append(index)
        fractions.append(clamped - whole)
    return weighted_sum(indices[:-1], strides[:-1]) + indices[-1], fractions


def times_matrix(matrix: Memory, vector: Sequence[Lanes], transposed: bool = False) -> list[Lanes]:
    """Multiply by the linear part of a homogeneous matrix."""
    axes = range(len(vector))
    rows = ([matrix[j, i] if transposed else matrix[i, j] for j in axes] for i in axes)
    return [weighted_sum(row, vector) for row in rows]


def mapped(matrix: Memory, points: Sequence[Lanes]) -> list[Lanes]:
    """Apply a homogeneous matrix."""
    return [x + matrix[i, len(points)] for i, x in enumerate(times_matrix(matrix, points))]
