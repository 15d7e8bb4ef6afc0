"""The Jacobian determinant of a map that is known on a grid."""

from typing import NamedTuple

import numpy as np

from napari_laglddmm.numerics.blocks import Array, kernel, run_blocks
from napari_laglddmm.numerics.simd import lane, load


class JacobianRange(NamedTuple):
    """The least and the greatest determinant, and how many are not above zero."""

    low: float
    high: float
    folds: int


def determinants(points: Array, shape: tuple[int, ...], scale: float) -> Array:
    """Return `scale * det(d points / d index)`, by central differences, one-sided at the border."""
    out = np.empty(shape, points.dtype)
    _run(points, shape, scale, out.reshape(-1))
    return out


def determinant_range(points: Array, shape: tuple[int, ...], scale: float) -> JacobianRange:
    """Return the range of `determinants` without storing them."""
    lows, highs, folds = zip(*_run(points, shape, scale, np.empty(0, points.dtype)), strict=True)
    return JacobianRange(float(min(lows)), float(max(highs)), sum(folds))


def _run(points: Array, shape: tuple[int, ...], scale: float, out: Array) -> list[tuple[float, float, int]]:
    volume = (1, *shape)[-3:]
    return run_blocks(
        lambda start, stop: _determinants(points, volume, len(shape) == 2, scale, out, start, stop),
        volume[0] * volume[1],
        4 * volume[2],
    )


@kernel
def _determinants(
    points: Array, shape: tuple[int, int, int], flat: bool, scale: float, out: Array, start: int, stop: int
) -> tuple[float, float, int]:
    planes, rows, length = shape
    low, high, folds = np.inf, -np.inf, 0
    for row in range(start, stop):
        i, j = row // rows, row % rows
        below, above = min(i, 1), min(planes - 1 - i, 1)
        before, after = min(j, 1), min(rows - 1 - j, 1)
        row_scale = scale / (max(below + above, 1) * (before + after))
        for k in range(length):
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
            if len(out):
                out[p] = value
    return low, high, folds
