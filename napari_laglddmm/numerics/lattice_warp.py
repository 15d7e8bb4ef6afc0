"""Warping frames by maps that are known on a coarse lattice, and gathering forces on that lattice.

The lattice's outer nodes lie on the corners of the frames' domain. Between them all is linear.
Every call takes several frames, since threads lose much time at each return to Python.
"""

from typing import Any

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array, kernel

_Taps = tuple[Array, ...]


class Lattice:
    """The nodes over frames of `shape`. The kernels take a plane for a volume of one slice."""

    def __init__(self, shape: tuple[int, ...], nodes: tuple[int, ...]) -> None:
        self._nodes, self._volume, self._solid = nodes, (1, *shape)[-3:], (1, *nodes)[-3:]
        sides = zip(self._volume, self._solid, strict=True)
        places = [(np.arange(n) + 0.5) * (m - 1) / n for n, m in sides]
        self._cells = tuple(each.astype(np.int64) for each in places)
        self._shares = tuple((each % 1).astype(np.float32) for each in places)

    def warp(self, frames: Array, places: Array) -> Array:
        """Read the frames at the (n, d, *nodes) indices `places`. Outside a frame is NaN."""
        (count, ndim), width = places.shape[:2], self._volume[2]
        out = np.empty((count, *self._volume), np.float32)
        lines = np.empty((count, ndim, *self._solid[:2], width), np.float32)
        rows = np.ascontiguousarray(places, np.float32).reshape(-1, self._solid[2])
        _spread_along_rows(rows, self._cells[2], self._shares[2], lines.reshape(-1, width))
        scratch = np.empty((3, width), np.float32), np.empty(width, np.int32)
        _warp_each(frames.reshape(count, -1), lines, self._cells, self._shares, *scratch, out)
        return out.reshape(frames.shape)

    def gather(self, frames: Array, factors: Array) -> Array:
        """Share each frame times each of the (k, *shape) `factors` among the nodes.

        This is the transpose of interpolating from the nodes. It gives (n, k, *nodes).
        """
        lines = np.empty((*self._solid[:2], self._volume[2]), np.float32)
        out = np.zeros((len(frames), len(factors), *self._solid), np.float32)
        frames, factors = (each.reshape(-1, *self._volume) for each in (frames, factors))
        _gather_each(frames, factors, self._cells, self._shares, lines, out)
        return out.reshape(*out.shape[:2], *self._nodes)


def subtract(warped: Array, fixed: Array, weight: Array, gains: Array) -> Array:
    """Make each warped frame its difference from its gain times `fixed`, and 0 where it is NaN.

    Return (4, n) weighted sums over the other cells: of the frame times `fixed`, of the squares of
    each, and of 1.
    """
    sums, rows = np.empty((4, len(warped))), warped.reshape(len(warped), -1)
    _subtract(rows, fixed.ravel(), weight.ravel(), gains.astype(np.float32), sums)
    return sums


@kernel
def _subtract(frames: Array, fixed: Array, weight: Array, gains: Array, sums: Array) -> None:
    zero = np.float32(0)
    for n in range(len(frames)):
        warped, gain = frames[n], gains[n]
        cross, first, second, total = zero, zero, zero, zero
        for p in range(len(warped)):
            own, other, share = warped[p], fixed[p], weight[p]
            is_known = own == own
            value, share = own if is_known else zero, share if is_known else zero
            cross += share * value * other
            first += share * value * value
            second += share * other * other
            total += share
            warped[p] = value - gain * other if is_known else zero
        sums[0, n], sums[1, n], sums[2, n], sums[3, n] = cross, first, second, total


@kernel
def _warp_each(
    frames: Array,
    lines: Array,
    cells: _Taps,
    shares: _Taps,
    within: Array,
    first: Array,
    out: Array,
) -> None:
    for n in range(len(frames)):
        _warp(frames[n], lines[n], cells, shares, within, first, out[n])


@kernel
def _spread_along_rows(places: Array, cells: Array, shares: Array, lines: Array) -> None:
    for line in range(len(places)):
        for x in range(len(cells)):
            k = np.uint64(cells[x])
            low, high = places[line, k], places[line, k + np.uint64(1)]
            lines[line, x] = low + shares[x] * (high - low)


@kernel
def _warp(
    image: Array, lines: Array, cells: _Taps, shares: _Taps, within: Array, first: Array, out: Array
) -> None:
    """Each row is done in short loops, so that all but the reading run on vectors."""
    ndim, zero, one, half = len(lines), np.float32(0), np.float32(1), np.float32(0.5)
    depth, height, width = out.shape
    strides = height * width * (depth > 1), width * (height > 1), 1 * (width > 1)
    dz, dy, dx = np.uint32(strides[0]), np.uint32(strides[1]), np.uint32(strides[2])
    for z in range(depth):
        i, s = cells[0][z], shares[0][z]
        above = min(i + 1, lines.shape[1] - 1)
        for y in range(height):
            j, t = cells[1][y], shares[1][y]
            for x in range(width):
                first[x], out[z, y, x] = 0, zero
            for c in range(ndim):
                axis = c + 3 - ndim
                end, stride = np.float32(out.shape[axis] - 1), np.int32(strides[axis])
                last = max(end - one, zero)
                for x in range(width):
                    low = (one - t) * lines[c, i, j, x] + t * lines[c, i, j + 1, x]
                    high = (one - t) * lines[c, above, j, x] + t * lines[c, above, j + 1, x]
                    place = low + s * (high - low)
                    is_inside = (place >= -half) & (place <= end + half)
                    out[z, y, x] += zero if is_inside else np.float32(np.nan)
                    place = min(place, end) if place > zero else zero
                    cell = np.int32(min(place, last))
                    within[axis, x] = place - np.float32(cell)
                    first[x] += cell * stride
            for x in range(width):
                p, v, w = np.uint32(first[x]), within[1, x], within[2, x]
                value = _bilinear(image, p, dy, dx, v, w)
                if depth > 1:
                    value += within[0, x] * (_bilinear(image, p + dz, dy, dx, v, w) - value)
                out[z, y, x] += value


@kernel
def _bilinear(image: Array, p: Any, dy: Any, dx: Any, v: float, w: float) -> float:
    low = image[p] + w * (image[p + dx] - image[p])
    high = image[p + dy] + w * (image[p + dy + dx] - image[p + dy])
    return low + v * (high - low)


@kernel
def _gather_each(
    frames: Array, factors: Array, cells: _Taps, shares: _Taps, lines: Array, out: Array
) -> None:
    for n in range(len(frames)):
        for c in range(len(factors)):
            _gather(frames[n], factors[c], cells, shares, lines, out[n, c])


@kernel
def _gather(
    values: Array, factor: Array, cells: _Taps, shares: _Taps, lines: Array, out: Array
) -> None:
    one = np.float32(1)
    lines.fill(0)
    for z in range(values.shape[0]):
        for side in range(min(2, len(out))):
            i, s = cells[0][z] + side, shares[0][z] if side else one - shares[0][z]
            for y in range(values.shape[1]):
                j, t = cells[1][y], shares[1][y]
                for x in range(values.shape[2]):
                    force = s * values[z, y, x] * factor[z, y, x]
                    lines[i, j, x] += (one - t) * force
                    lines[i, j + 1, x] += t * force
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            for x in range(values.shape[2]):
                k, force = np.uint64(cells[2][x]), lines[i, j, x]
                out[i, j, k] += (one - shares[2][x]) * force
                out[i, j, k + np.uint64(1)] += shares[2][x] * force
