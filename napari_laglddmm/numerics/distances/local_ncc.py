"""Normalised cross-correlation in a window around each cell."""

from typing import ClassVar

import numpy as np
from scipy.ndimage import uniform_filter

from napari_laglddmm.numerics.compiled.kernels import Array, kernel
from napari_laglddmm.numerics.compiled.threads import run_blocks
from napari_laglddmm.numerics.distances.base import Distance, Mismatch

# A 2D window holds fewer cells, so it is wider and needs more contrast before it is trusted.
RADIUS = {2: 3, 3: 2}
VARIANCE_FLOOR = {2: 1e-2, 3: 1e-3}

# The offsets of a window along one axis. Its length is known when compiling, so loops unroll.
Taps = tuple[int, ...]
Span = tuple[int, ...]
Images = tuple[Array, Array, Array]


class LocalNcc(Distance):
    """`sum(w (1 - c^2)) / 2`, with `c^2 = (|cov| + e)^2 / ((var u + e) (var R + e))`.

    With the floor `e` above the line as well as below, equal images are an exact minimum.
    """

    weakest_alpha: ClassVar = {2: 0.3, 3: 0.06}

    def __call__(self, image: Array) -> Mismatch:
        # A 2D image is a stack of one-row planes.
        shape = (len(image), -1, image.shape[-1])
        u, r, weight = (array.reshape(shape) for array in (image, self.reference, self.weight))
        factors = np.empty((3, *u.shape), u.dtype)
        taps = tuple(range(2 * RADIUS[image.ndim] + 1))
        cost = 10.0 * u[0].size
        shares = (1 / _window_sum(np.ones(u.shape[2]), taps)).astype(u.dtype)

        def scratch() -> Array:
            return np.empty(
                (6, (u.shape[1] + len(taps) - 1) * (u.shape[2] + len(taps) - 1)), u.dtype
            )

        floor = u.dtype.type(VARIANCE_FLOOR[image.ndim])

        def correlate(*planes: int) -> float:
            return _correlate(taps, (u, r, weight), (shares, floor), factors, scratch(), planes)

        value = sum(run_blocks(correlate, len(u), cost))

        def gradient() -> Array:
            out = np.empty_like(u)
            run_blocks(
                lambda *part: _differentiate(taps, (u, r, factors), out, scratch(), part),
                len(u),
                cost,
            )
            return out.reshape(image.shape)

        def hessian(change: Array) -> Array:
            # Each window weighs the change, less its mean there, by the inverse variance.
            stiffness = factors[0].reshape(image.shape)
            means = _window_sum(change, taps) / _window_sum(np.ones_like(change), taps)
            return _window_sum(stiffness, taps) * change - _window_sum(stiffness * means, taps)

        return Mismatch(value / 2, gradient, hessian)


def _window_sum(values: Array, taps: Taps) -> Array:
    return uniform_filter(values, len(taps), mode="constant") * len(taps) ** values.ndim


@kernel
def _sum_in_plane(taps: Taps, plane: Array, spare: Array, rows: int, width: int) -> None:
    """Turn a flat plane with a rim of zeros into window sums, each at its window's first cell."""
    count, step = rows * width, np.uint64(width)
    for i in range(np.uint64(count)):
        total = plane[i]
        for tap in range(1, len(taps)):
            total += plane[i + np.uint64(tap) * step]
        spare[i] = total
    for i in range(count - len(taps) + 1):
        total = spare[i]
        for tap in range(1, len(taps)):
            total += spare[i + tap]
        plane[i] = total


@kernel
def _clear(planes: Array, count: int) -> None:
    for which in range(count):
        for i in range(planes.shape[1]):
            planes[which, i] = 0


@kernel
def _cells_in_window(radius: int, index: int, length: int) -> int:
    return min(index + radius + 1, length) - max(index - radius, 0)


@kernel
def _correlate(
    taps: Taps, images: Images, window: tuple[Array, float], factors: Array, sums: Array, part: Span
) -> float:
    """Return twice the distance of some planes, and write the factors that its gradient sums."""
    (u, r, weight), (along_row, floor) = images, window
    planes, rows, length = u.shape
    radius = len(taps) // 2
    width, one = length + 2 * radius, u.dtype.type(1)
    total = 0.0
    for i in range(part[0], part[1]):
        _clear(sums, 5)
        for j in range(rows):
            first = np.uint64((j + radius) * width + radius)
            for near in range(max(i - radius, 0), min(i + radius + 1, planes)):
                for k in range(np.uint64(length)):
                    a, b = u[near, j, k], r[near, j, k]
                    sums[0, first + k] += a
                    sums[1, first + k] += b
                    sums[2, first + k] += a * a
                    sums[3, first + k] += b * b
                    sums[4, first + k] += a * b
        for moment in range(5):
            _sum_in_plane(taps, sums[moment], sums[5], rows, width)
        for j in range(rows):
            first = np.uint64(j * width)
            across = u.dtype.type(
                1 / (_cells_in_window(radius, i, planes) * _cells_in_window(radius, j, rows))
            )
            row_total = u.dtype.type(0)
            for k in range(np.uint64(length)):
                share = across * along_row[k]
                mean_u, mean_r = sums[0, first + k] * share, sums[1, first + k] * share
                over_u = one / (sums[2, first + k] * share - mean_u * mean_u + floor)
                over_r = one / (sums[3, first + k] * share - mean_r * mean_r + floor)
                covariance = sums[4, first + k] * share - mean_u * mean_r
                covariance += floor if covariance >= 0 else -floor
                slope = covariance * over_u * over_r
                row_total += weight[i, j, k] * (one - covariance * slope)
                on_r = weight[i, j, k] * share * slope
                on_u = on_r * covariance * over_u
                factors[0, i, j, k], factors[1, i, j, k] = on_u, on_r
                factors[2, i, j, k] = on_r * mean_r - on_u * mean_u
            total += row_total
    return total


@kernel
def _differentiate(taps: Taps, images: Images, out: Array, sums: Array, part: Span) -> None:
    u, r, factors = images
    planes, rows, length = u.shape
    radius = len(taps) // 2
    width = length + 2 * radius
    for i in range(part[0], part[1]):
        _clear(sums, 3)
        for which in range(3):
            for j in range(rows):
                first = np.uint64((j + radius) * width + radius)
                for near in range(max(i - radius, 0), min(i + radius + 1, planes)):
                    for k in range(np.uint64(length)):
                        sums[which, first + k] += factors[which, near, j, k]
            _sum_in_plane(taps, sums[which], sums[5], rows, width)
        for j in range(rows):
            first = np.uint64(j * width)
            for k in range(np.uint64(length)):
                pull = u[i, j, k] * sums[0, first + k] - r[i, j, k] * sums[1, first + k]
                out[i, j, k] = pull + sums[2, first + k]
