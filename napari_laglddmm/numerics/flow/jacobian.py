"""The Jacobian determinant of a map that is known on a grid."""

from functools import partial
from typing import NamedTuple

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array, kernel
from napari_laglddmm.numerics.compiled.simd import lane, load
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
    volume, flat = (1, *shape)[-3:], len(shape) == 2
    if support is None:
        out, spans = (
            np.empty(len(points), points.dtype),
            np.tile([0, volume[2]], (volume[0] * volume[1], 1)),
        )
    else:
        out, spans = np.ones(len(points), points.dtype), support.spans.reshape(-1, 2)
    of_rows = partial(_determinants, points, volume, spans, flat, scale, out)
    blocks = run_blocks(of_rows, len(spans), 4 * volume[2])
    lows, highs, folds = zip(*blocks, strict=True)
    return Determinants(out.reshape(shape), min(lows), max(highs), sum(folds))


@kernel
def _determinants(
    points: Array,
    shape: tuple[int, ...],
    spans: Array,
    flat: bool,
    scale: float,
    out: Array,
    start: int,
    stop: int,
) -> tuple[float, float, int]:
    planes, rows, length = shape
    low, high, folds = np.inf, -np.inf, 0
    for row in range(start, stop):
        i, j = row // rows, row % rows
        below, above = min(i, 1), min(planes - 1 - i, 1)
        before, after = min(j, 1), min(rows - 1 - j, 1)
        row_scale = scale / (max(below + above, 1) * (before + after))
        for k in range(spans[row, 0], spans[row, 1]):
            p, left, right = row * length + k, min(k, 1), min(length - 1 - k, 1)
            a = load(points, p + above * rows * length) - load(points, p - below * rows * length)
            b = load(points, p + after * length) - load(points, p - before * length)
            c = load(points, p + right) - load(points, p - left)
            det = lane(b, 0) * lane(c, 1) - lane(b, 1) * lane(c, 0)
            if not flat:
                det *= lane(a, 2)
                det += lane(a, 0) * (lane(b, 1) * lane(c, 2) - lane(b, 2) * lane(c, 1))
                det += lane(a, 1) * (lane(b, 2) * lane(c, 0) - lane(b, 0) * lane(c, 2))
            value = det * row_scale * (0.5 if left + right == 2 else 1.0)
            low, high, folds = min(low, value), max(high, value), folds + (not value > 0)
            out[np.uint64(p)] = value
    return low, high, folds
