"""Normalised cross-correlation in a window around each cell."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar

import numpy as np
from scipy.ndimage import uniform_filter

from napari_laglddmm.numerics.compiled.caching import cached_property
from napari_laglddmm.numerics.compiled.kernels import Array, kernel
from napari_laglddmm.numerics.distances.base import Distance, ImageLevel, Mismatch
from napari_laglddmm.numerics.interpolation.resampling import interpolate, nearby_variance
from napari_laglddmm.numerics.support import Support, as_planes

# A 2D window holds fewer cells, so it is wider and needs more contrast before it is trusted.
RADIUS = {2: 3, 3: 2}
# The floor as a share of the variance nearby: where the images agree there, and where they do not.
_FLOOR_PER_SIGNAL = {2: (1.0, 1.0), 3: (0.12, 1.0)}
# Contrast is averaged over about three windows in every direction.
_NEARBY_PASSES = 4
# Well above the rounding of a variance in single precision.
_LEAST_FLOOR = 1e-5

# A window's offsets along a row and across rows. Their counts are compiled in, so loops unroll.
Window = tuple[tuple[int, ...], tuple[int, ...]]
Span = tuple[int, ...]
# A plain True or False would have the kernel compiled once for each.
Flag = np.bool_
Arrays = tuple[Array, ...]


class LocalNcc(Distance):
    """`sum(w (1 - c^2)) / 2`, with `c^2 = (|cov| + a b)^2 / ((var u + a^2) (var R + b^2))`.

    The floors `a^2` and `b^2` follow each image's contrast nearby, and its noise. With `a b` in the
    numerator, equal images are an exact minimum. Cells count within a window by their weight.
    """

    weakest_alpha: ClassVar = {2: 0.3, 3: 0.06}
    is_local = ignores_background = True

    def __call__(self, warped: Array, level: ImageLevel) -> Mismatch:
        return level.once(_Windows).mismatch(warped)


class _Windows:
    """The windows of one level."""

    def __init__(self, level: ImageLevel) -> None:
        # Not the level itself, which holds this: a cycle would keep both after their use.
        self.reference, self.weight = level.reference, level.weight
        self.template, self.noise = level.template, level.noise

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

    @cached_property
    def _support(self) -> Support:
        return Support(self.weight > 0)

    @cached_property
    def _windows(self) -> Arrays:
        """What each window holds apart from the moving image: see `_describe_windows`."""
        known = np.zeros((3, *as_planes(self.weight).shape), self.weight.dtype)
        floor_u, floor_r = map(as_planes, self._floors())
        arrays = (as_planes(self.weight), as_planes(self.reference), floor_u, floor_r, *known)
        self._run(_describe_windows, arrays)
        return arrays[2:]

    def _run(self, function: Callable[..., float], arrays: Arrays) -> float:
        taps, (_, rows, length) = tuple(range(2 * RADIUS[self.weight.ndim] + 1)), arrays[0].shape
        # A one-row plane needs no rim of rows.
        across = taps if self.weight.ndim == 3 else taps[:1]
        room = (rows + len(across) - 1) * (length + len(taps) - 1) + len(taps)

        def of_planes(*planes: int) -> float:
            sums = np.empty((6, room), self.weight.dtype)
            return function((taps, across), self._support.boxes, arrays, sums, planes)

        return sum(self._support.run(of_planes, 3))

    def mismatch(self, image: Array) -> Mismatch:
        images = tuple(map(as_planes, (self.weight, self.reference, image)))
        factors = tuple(np.zeros((3, *images[0].shape), image.dtype))
        value = self._run(_correlate, (*images, *self._windows, *factors))

        def gradient() -> Array:
            out = np.zeros(image.shape, image.dtype)
            self._run(_differentiate, (*images, *factors, as_planes(out)))
            return out

        def hessian(change: Array) -> Array:
            # Each window weighs the change, less its mean there, by the inverse variance.
            stiffness = factors[0].reshape(image.shape)
            total = partial(_window_sum, 2 * RADIUS[image.ndim] + 1)
            means = total(self.weight * change) / np.maximum(total(self.weight), 1e-6)
            return self.weight * (total(stiffness) * change - total(stiffness * means))

        return Mismatch(value / 2, gradient, hessian)


def _window_sum(side: int, values: Array) -> Array:
    return uniform_filter(values, side, mode="constant") * side**values.ndim


# Each kernel takes the box of one plane at a time. It sums three quantities over the planes of the
# window into rows 0 to 2 of `sums`, within a rim as wide as the window, and then sums within those.


@kernel
def _clear(window: Window, box: Array, sums: Array) -> tuple[int, int]:
    """Empty the sums of a box with its rim, and return the width and the height of that."""
    width, height = box[3] - box[2] + len(window[0]) - 1, box[1] - box[0] + len(window[1]) - 1
    for which in range(3):
        for p in range(width * height + len(window[0])):
            sums[which, p] = 0
    return width, height


@kernel
def _reach(window: Window, box: Array, shape: Span, j: int) -> tuple[int, int, int, int]:
    """Return the image's row for row `j` of the sums, its start in each, and its length."""
    radius, row = len(window[0]) // 2, box[0] + j - len(window[1]) // 2
    first, end = max(box[2] - radius, 0), min(box[3] + radius, shape[2])
    start = j * (box[3] - box[2] + 2 * radius) + first - (box[2] - radius)
    return row, first, start, (end - first) * (0 <= row < shape[1])


@kernel
def _sum_in_plane(window: Window, sums: Array, width: int, height: int) -> None:
    """Turn the three flat planes into window sums, each at its window's first cell."""
    taps, across = window
    count, step = (height - len(across) + 1) * width, np.uint64(width)
    for which in range(3):
        plane, spare = sums[which], sums[3]
        for p in range(np.uint64(count)):
            total = plane[p]
            for tap in range(1, len(across)):
                total += plane[p + np.uint64(tap) * step]
            spare[p] = total
        for p in range(count - len(taps) + 1):
            total = spare[p]
            for tap in range(1, len(taps)):
                total += spare[p + tap]
            plane[p] = total


@kernel
def _sum_moments(
    window: Window, box: Array, i: int, weight: Array, x: Array, y: Array, sums: Array, plain: Flag
) -> int:
    """Sum `w x`, `w x^2`, and `w x y` or if `plain` just `w`. Return the width of a row of sums."""
    width, height = _clear(window, box, sums)
    radius, zero, one = len(window[0]) // 2, x.dtype.type(0), x.dtype.type(1)
    on_y, on_one = (zero, one) if plain else (one, zero)
    for j in range(height):
        row, column, start, length = _reach(window, box, x.shape, j)
        first, target = np.uint64(column), np.uint64(start)
        for near in range(max(i - radius, 0), min(i + radius + 1, len(x))):
            for k in range(np.uint64(length)):
                w, value = weight[near, row, first + k], x[near, row, first + k]
                sums[0, target + k] += w * value
                sums[1, target + k] += w * value * value
                sums[2, target + k] += w * (on_y * value * y[near, row, first + k] + on_one)
    _sum_in_plane(window, sums, width, height)
    return width


@kernel
def _describe_windows(
    window: Window, boxes: Array, arrays: Arrays, sums: Array, planes: Span
) -> float:
    """Write one over the weight, the reference's mean, and one over its variance with its floor."""
    weight, r, _, floor_r, share, mean_r, over_r = arrays
    one, tiny = r.dtype.type(1), r.dtype.type(1e-6)
    for i in range(planes[0], planes[1]):
        top, bottom, left, right = boxes[i]
        width = _sum_moments(window, boxes[i], i, weight, r, r, sums, np.bool_(True))
        for j in range(top, bottom):
            for k in range(left, right):
                p = (j - top) * width + k - left
                part = one / max(sums[2, p], tiny)
                mean, floor = sums[0, p] * part, floor_r[i, j, k]
                share[i, j, k], mean_r[i, j, k] = part, mean
                over_r[i, j, k] = one / (sums[1, p] * part - mean * mean + floor * floor)
    return 0.0


@kernel
def _correlate(window: Window, boxes: Array, arrays: Arrays, sums: Array, planes: Span) -> float:
    """Return twice the distance of some planes, and write the factors that its gradient sums."""
    weight, r, u, floor_u, floor_r, share, mean_r, over_r, of_u, of_r, of_one = arrays
    one, total = u.dtype.type(1), 0.0
    for i in range(planes[0], planes[1]):
        top, bottom, left, right = boxes[i]
        width = _sum_moments(window, boxes[i], i, weight, u, r, sums, np.bool_(False))
        first, length = np.uint64(left), np.uint64(right - left)
        for j in range(top, bottom):
            start, row_total = np.uint64((j - top) * width), u.dtype.type(0)
            for n in range(length):
                k, p = first + n, start + n
                a, part = floor_u[i, j, k], share[i, j, k]
                mean_u, both = sums[0, p] * part, a * floor_r[i, j, k]
                over_u = one / (sums[1, p] * part - mean_u * mean_u + a * a)
                covariance = sums[2, p] * part - mean_u * mean_r[i, j, k]
                covariance += both if covariance >= 0 else -both
                slope = covariance * over_u * over_r[i, j, k]
                row_total += weight[i, j, k] * (one - covariance * slope)
                on_r = weight[i, j, k] * part * slope
                on_u = on_r * covariance * over_u
                sums[3, n], sums[4, n], sums[5, n] = (
                    on_u,
                    on_r,
                    on_r * mean_r[i, j, k] - on_u * mean_u,
                )
            for n in range(length):
                of_u[i, j, first + n], of_r[i, j, first + n] = sums[3, n], sums[4, n]
                of_one[i, j, first + n] = sums[5, n]
            total += row_total
    return total


@kernel
def _differentiate(
    window: Window, boxes: Array, arrays: Arrays, sums: Array, planes: Span
) -> float:
    weight, r, u, of_u, of_r, of_one, out = arrays
    radius = len(window[0]) // 2
    for i in range(planes[0], planes[1]):
        top, bottom, left, right = boxes[i]
        width, height = _clear(window, boxes[i], sums)
        for j in range(height):
            row, column, start, length = _reach(window, boxes[i], u.shape, j)
            first, target = np.uint64(column), np.uint64(start)
            for near in range(max(i - radius, 0), min(i + radius + 1, len(u))):
                for k in range(np.uint64(length)):
                    sums[0, target + k] += of_u[near, row, first + k]
                    sums[1, target + k] += of_r[near, row, first + k]
                    sums[2, target + k] += of_one[near, row, first + k]
        _sum_in_plane(window, sums, width, height)
        for j in range(top, bottom):
            first, target = np.uint64(left), np.uint64((j - top) * width)
            for n in range(np.uint64(right - left)):
                m, p = first + n, target + n
                slope = u[i, j, m] * sums[0, p] - r[i, j, m] * sums[1, p] + sums[2, p]
                out[i, j, m] = weight[i, j, m] * slope
    return 0.0
