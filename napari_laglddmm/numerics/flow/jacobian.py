"""The Jacobian determinant of a map that is known on a grid."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_laglddmm.numerics.compiled.control import Variable, filled, in_run, runs, steps
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.recycling import recycled
from napari_laglddmm.numerics.compiled.simd import vector_kernel
from napari_laglddmm.numerics.compiled.symbols import DOUBLE, Index, Lanes, weighted_sum
from napari_laglddmm.numerics.compiled.threads import run_blocks
from napari_laglddmm.numerics.support import Support


class Determinants(NamedTuple):
    """The determinants, the least and the greatest, and how many are not above zero."""

    values: Array
    low: float
    high: float
    folds: int


def determinants(
    points: Array, shape: tuple[int, ...], scale: float = 1.0, support: Support | None = None
) -> Determinants:
    """Return `scale * det(d points / d index)`, by central differences, one-sided at the border.

    Beyond a `support` it is taken to be 1.
    """
    out, rows = recycled((len(points),), points.dtype), len(points) // shape[-1]
    spans = np.tile([0, shape[-1]], (rows, 1)) if support is None else support.spans.reshape(-1, 2)
    if support is not None:
        out.fill(1)
    of_rows = partial(_determinants, points, shape, spans, scale, out)
    lows, highs, folds = zip(*run_blocks(of_rows, rows, 1.5 * shape[-1]), strict=True)
    return Determinants(out.reshape(shape), min(lows), max(highs), int(sum(folds)))


@vector_kernel
def _determinants(
    points: Memory,
    shape: list[Index],
    spans: Memory,
    scale: Lanes,
    out: Memory,
    start: Index,
    stop: Index,
) -> tuple[Lanes, Lanes, Lanes]:
    low, high, folds = (Variable(filled(value)) for value in (np.inf, -np.inf, 0))
    *_, rows, length = shape
    for row in steps(start, stop):
        outer = [(row // rows, shape[0], rows * length)] * (len(shape) - 2)
        outer.append((row % rows, rows, length))
        # A row's first cell, its inner ones, and its last each have their own neighbours.
        for part in steps(0, 3):
            first = (part < 2).choose(part, (length - 1).maximum(1))
            end = (part < 2).choose((part * (length - 1)).maximum(1), length)
            axes = [*outer, (first, length, Index.of(1))]
            moves = [(i.minimum(1), (n - i - 1).minimum(1), stride) for i, n, stride in axes]
            factor = (
                scale
                / Index.of(math.prod(back + on for back, on, _ in moves)).maximum(1).as_float()
            )
            for at in runs(first.maximum(spans[row, 0]), end.minimum(spans[row, 1])):
                p, edges = row * length + at, []
                for back, on, stride in moves:
                    ends = (
                        points.points(q, len(shape)) for q in (p + on * stride, p - back * stride)
                    )
                    edges.append([a - b for a, b in zip(*ends, strict=True)])
                out[p] = value = _determinant(edges) * factor
                low.value = in_run(at, value, np.inf).minimum(low.value)
                high.value = in_run(at, value, -np.inf).maximum(high.value)
                folds.value += in_run(at, (-value).where_less(0.0, 0.0, 1.0))
    return (
        low.value.folded(Lanes.minimum),
        high.value.folded(Lanes.maximum),
        folds.value.to(DOUBLE).folded(),
    )


def _determinant(rows: list[list[Lanes]]) -> Lanes:
    if len(rows) == 2:
        return rows[0][0] * rows[1][1] - rows[0][1] * rows[1][0]
    others = ([[row[(i + 1) % 3], row[(i + 2) % 3]] for row in rows[1:]] for i in range(3))
    return weighted_sum(rows[0], [_determinant(minor) for minor in others])
