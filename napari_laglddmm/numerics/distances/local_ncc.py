"""Normalised cross-correlation in a window around each cell."""

from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from scipy.ndimage import uniform_filter

from napari_laglddmm.numerics.compiled.kernels import Array, kernel
from napari_laglddmm.numerics.compiled.threads import run_blocks
from napari_laglddmm.numerics.distances.base import Distance, Mismatch
from napari_laglddmm.numerics.interpolation.resampling import interpolate, nearby_variance

# A 2D window holds fewer cells, so it is wider and needs more contrast before it is trusted.
RADIUS = {2: 3, 3: 2}
# The floor as a share of the variance nearby: where the images agree there, and where they do not.
_FLOOR_PER_SIGNAL = {2: (1.0, 1.0), 3: (0.12, 1.0)}
# Contrast is averaged over about three windows in every direction.
_NEARBY_PASSES = 4
# Well above the rounding of a variance in single precision.
_LEAST_FLOOR = 1e-5

# The offsets of a window along one axis. Its length is known when compiling, so loops unroll.
Taps = tuple[int, ...]
Span = tuple[int, ...]
Arrays = tuple[Array, ...]


class LocalNcc(Distance):
    """`sum(w (1 - c^2)) / 2`, with `c^2 = (|cov| + a b)^2 / ((var u + a^2) (var R + b^2))`.

    The floors `a^2` and `b^2` follow each image's contrast nearby, and its noise. With `a b` above
    the line, equal images are an exact minimum. Cells count within a window by their weight.
    """

    weakest_alpha: ClassVar = {2: 0.3, 3: 0.06}
    is_local = True

    @cached_property
    def _floors(self) -> Arrays:
        ndim, images = self.weight.ndim, (self.template, self.reference)
        nearby = partial(
            nearby_variance, weight=self.weight, side=2 * RADIUS[ndim] + 1, passes=_NEARBY_PASSES
        )
        first, second, summed = map(nearby, (*images, self.template + self.reference))
        unexplained = 1 - np.minimum(
            (summed - first - second) ** 2 / (4 * first * second + 1e-30), 1
        )
        share = np.interp(unexplained**2, (0, 1), _FLOOR_PER_SIGNAL[ndim])
        floors = (
            share * variance + noise + _LEAST_FLOOR
            for variance, noise in zip((first, second), self.noise, strict=True)
        )
        return tuple(
            interpolate(np.sqrt(floor).astype(first.dtype), self.weight.shape) for floor in floors
        )

    def __call__(self, image: Array) -> Mismatch:
        # A 2D image is a stack of one-row planes.
        shape = (len(image), -1, image.shape[-1])
        arrays = tuple(
            a.reshape(shape) for a in (image, self.reference, self.weight, *self._floors)
        )
        u, r, weight = arrays[:3]
        factors = np.empty((3, *u.shape), u.dtype)
        taps = tuple(range(2 * RADIUS[image.ndim] + 1))
        cost = 10.0 * u[0].size
        padded = (u.shape[1] + len(taps) - 1) * (u.shape[2] + len(taps) - 1)

        def correlate(*part: int) -> float:
            return _correlate(taps, arrays, factors, np.empty((7, padded), u.dtype), part)

        def gradient() -> Array:
            out = np.empty_like(u)

            def differentiate(*part: int) -> None:
                _differentiate(
                    taps, (u, r, weight, out), factors, np.empty((4, padded), u.dtype), part
                )

            run_blocks(differentiate, len(u), cost)
            return out.reshape(image.shape)

        def hessian(change: Array) -> Array:
            # Each window weighs the change, less its mean there, by the inverse variance.
            stiffness, total = factors[0].reshape(image.shape), partial(_window_sum, len(taps))
            means = total(self.weight * change) / np.maximum(total(self.weight), 1e-6)
            return self.weight * (total(stiffness) * change - total(stiffness * means))

        return Mismatch(sum(run_blocks(correlate, len(u), cost)) / 2, gradient, hessian)


def _window_sum(side: int, values: Array) -> Array:
    return uniform_filter(values, side, mode="constant") * side**values.ndim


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
def _correlate(taps: Taps, arrays: Arrays, factors: Array, sums: Array, part: Span) -> float:
    """Return twice the distance of some planes, and write the factors that its gradient sums."""
    u, r, weight, floor_u, floor_r = arrays
    planes, rows, length = u.shape
    radius = len(taps) // 2
    width, one, tiny = length + 2 * radius, u.dtype.type(1), u.dtype.type(1e-6)
    total = 0.0
    for i in range(part[0], part[1]):
        _clear(sums, 6)
        for j in range(rows):
            first = np.uint64((j + radius) * width + radius)
            for near in range(max(i - radius, 0), min(i + radius + 1, planes)):
                for k in range(np.uint64(length)):
                    w, a = weight[near, j, k], u[near, j, k]
                    sums[0, first + k] += w * a
                    sums[2, first + k] += w * a * a
                    sums[5, first + k] += w
                for k in range(np.uint64(length)):
                    b = weight[near, j, k] * r[near, j, k]
                    sums[1, first + k] += b
                    sums[3, first + k] += b * r[near, j, k]
                    sums[4, first + k] += b * u[near, j, k]
        for moment in range(6):
            _sum_in_plane(taps, sums[moment], sums[6], rows, width)
        for j in range(rows):
            first = np.uint64(j * width)
            row_total = u.dtype.type(0)
            for k in range(np.uint64(length)):
                share = one / max(sums[5, first + k], tiny)
                a, b = floor_u[i, j, k], floor_r[i, j, k]
                mean_u, mean_r = sums[0, first + k] * share, sums[1, first + k] * share
                over_u = one / (sums[2, first + k] * share - mean_u * mean_u + a * a)
                over_r = one / (sums[3, first + k] * share - mean_r * mean_r + b * b)
                covariance = sums[4, first + k] * share - mean_u * mean_r
                covariance += a * b if covariance >= 0 else -a * b
                slope = covariance * over_u * over_r
                row_total += weight[i, j, k] * (one - covariance * slope)
                on_r = weight[i, j, k] * share * slope
                on_u = on_r * covariance * over_u
                factors[0, i, j, k], factors[1, i, j, k] = on_u, on_r
                factors[2, i, j, k] = on_r * mean_r - on_u * mean_u
            total += row_total
    return total


@kernel
def _differentiate(taps: Taps, arrays: Arrays, factors: Array, sums: Array, part: Span) -> None:
    u, r, weight, out = arrays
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
            _sum_in_plane(taps, sums[which], sums[3], rows, width)
        for j in range(rows):
            first = np.uint64(j * width)
            for k in range(np.uint64(length)):
                pull = u[i, j, k] * sums[0, first + k] - r[i, j, k] * sums[1, first + k]
                out[i, j, k] = weight[i, j, k] * (pull + sums[2, first + k])
