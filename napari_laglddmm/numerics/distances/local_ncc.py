"""Normalised cross-correlation in a window around each cell."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, ClassVar

import numpy as np
from scipy.ndimage import uniform_filter

from napari_laglddmm.numerics.compiled.caching import cached_property
from napari_laglddmm.numerics.compiled.control import (
    Variable,
    add_lanes,
    double_total,
    filled,
    in_run,
    runs,
    steps,
    when,
)
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.recycling import recycled
from napari_laglddmm.numerics.compiled.simd import aligned_zeros, vector_kernel
from napari_laglddmm.numerics.compiled.symbols import WIDEST, Index, Lanes, summed
from napari_laglddmm.numerics.distances.base import BuiltinDistance, ImageLevel, Mismatch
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

# With so many arrays in use at once, the processor does not read ahead by itself.
_AHEAD = 256
Arrays = tuple[Array, ...]


class LocalNcc(BuiltinDistance):
    """`sum(w (1 - c^2)) / 2`, with `c^2 = (|cov| + a b)^2 / ((var u + a^2) (var R + b^2))`.

    The floors `a^2` and `b^2` follow each image's contrast nearby, and its noise. With `a b` in the
    numerator, equal images are an exact minimum. Cells count within a window by their weight.
    """

    weakest_alpha: ClassVar = {2: 0.3, 3: 0.06}
    is_local = ignores_background = True

    def compare(self, warped: Array, level: ImageLevel) -> Mismatch:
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
        first, second, of_sum = map(nearby, (*images, self.template + self.reference))
        unexplained = 1 - np.minimum(
            (of_sum - first - second) ** 2 / (4 * first * second + 1e-30), 1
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
        self._run(_describe_windows, as_planes(self.reference), floor_r, *known)
        return floor_u, floor_r, *known

    def _run(
        self, function: Callable[..., Any], *arrays: Any, keeps_planes: bool = False
    ) -> list[Any]:
        weight, ndim = as_planes(self.weight), self.weight.ndim
        side, (_, rows, length) = 2 * RADIUS[ndim] + 1, weight.shape

        def of_planes(*planes: int) -> Any:
            line = np.zeros((3, length + side + WIDEST), weight.dtype)
            ring = aligned_zeros((side, 3, length + -length % WIDEST), weight.dtype)
            kept = [recycled((side, 3, rows, length), weight.dtype)] * keeps_planes
            return function(
                (weight, self._support.boxes, line, ring), *arrays, *kept, *planes, ndim=ndim
            )

        return self._support.run(of_planes, 4, has_rims=True)

    def mismatch(self, image: Array) -> Mismatch:
        known, gradient = (
            (*map(as_planes, (image, self.reference)), *self._windows),
            recycled(image.shape, image.dtype),
        )
        value = sum(self._run(_correlate, known, as_planes(gradient), keeps_planes=True))

        @cache
        def stiffness() -> Array:
            self._run(_stiffness, known, as_planes(out := np.zeros(image.shape, image.dtype)))
            return out

        def hessian(change: Array) -> Array:
            # Each window weighs the change, less its mean there, by the inverse variance.
            total = partial(_window_sum, 2 * RADIUS[image.ndim] + 1)
            means = total(self.weight * change) / np.maximum(total(self.weight), 1e-6)
            return self.weight * (total(stiffness()) * change - total(stiffness() * means))

        return Mismatch(value / 2, lambda: gradient, hessian)


def _window_sum(side: int, values: Array) -> Array:
    return uniform_filter(values, side, mode="constant") * side**values.ndim


class _Sums:
    """Sums three quantities over the windows of one plane's box, row by row, within the cache."""

    def __init__(self, room: list[Memory], ndim: int) -> None:
        self.weight, self._boxes, self._line, self._ring = room
        self.radius = RADIUS[ndim]
        self.side = 2 * self.radius + 1
        self._across = self.radius * (ndim - 2)  # A one-row plane has no rows above or below.

    def of(
        self, i: Index, through_planes: Callable[[Index, Index], list[Lanes]]
    ) -> Iterator[tuple[Index, Index, list[Lanes]]]:
        """Loop over plane `i`'s rows and runs, with their sums. The caller sums across planes."""
        top, bottom, left, right = (self._boxes[i, n] for n in range(4))
        (_, rows, length), line, ring = self.weight.shape, self._line, self._ring
        radius, across = self.radius, self._across
        for j in steps(top - across, bottom + across):
            row, exists = j.maximum(0).minimum(rows - 1), ((j >= 0) & (j < rows)).as_float()
            for at in runs((left - radius).maximum(0), (right + radius).minimum(length)):
                for q, total in enumerate(through_planes(row, at)):
                    line[q, at + radius] = total * exists
            slot = (j + across) % (2 * across + 1)
            for at in runs(left, right, is_padded=True):
                for q in range(3):
                    ring[slot, q, at - left] = summed(line[q, at + tap] for tap in range(self.side))
            with when(j >= top + across):
                for at in runs(left, right):
                    slots = range(2 * across + 1)
                    yield (
                        j - across,
                        at,
                        [summed(ring[s, q, at - left] for s in slots) for q in range(3)],
                    )

    def moments(
        self, i: Index, x: Memory, y: Memory | None
    ) -> Iterator[tuple[Index, Index, list[Lanes]]]:
        """Loop likewise, with the sums of `w x`, of `w x^2`, and of `w x y` or else of `w`."""
        planes = self.weight.shape[0]
        nears = [i + tap for tap in range(-self.radius, self.radius + 1)]
        known = [
            (n.maximum(0).minimum(planes - 1), ((n >= 0) & (n < planes)).as_float()) for n in nears
        ]

        def through_planes(j: Index, at: Index) -> list[Lanes]:
            terms = []
            for array in (self.weight, x, *([y] if y else [])):
                array.prefetch((nears[-1], j, at + _AHEAD))
            for near, exists in known:
                w, value = self.weight[near, j, at] * exists, x[near, j, at]
                terms.append(
                    (w * value, w * value * value, w if y is None else w * value * y[near, j, at])
                )
            return [summed(each) for each in zip(*terms, strict=True)]

        return self.of(i, through_planes)


@vector_kernel
def _describe_windows(
    room: list[Memory],
    r: Memory,
    floor_r: Memory,
    share: Memory,
    mean_r: Memory,
    over_r: Memory,
    start: Index,
    stop: Index,
    *,
    ndim: int,
) -> None:
    """Write one over the weight, the reference's mean, and one over its variance with its floor."""
    for i in steps(start, stop):
        for j, at, (first, second, weight) in _Sums(room, ndim).moments(i, r, None):
            share[i, j, at] = part = 1 / weight.maximum(1e-6)
            mean_r[i, j, at] = mean = first * part
            over_r[i, j, at] = 1 / (
                second * part - mean * mean + floor_r[i, j, at] * floor_r[i, j, at]
            )


def _compared(
    sums: _Sums, known: list[Memory], i: Index
) -> Iterator[tuple[Index, Index, Lanes, list[Lanes]]]:
    """Loop over a plane's windows, with twice their distance and the factors of its gradient.

    Those multiply a cell's `u`, its `-R`, and 1.
    """
    u, r, *windows = known
    for j, at, (first, second, mixed) in sums.moments(i, u, r):
        floor_u, floor_r, share, mean_r, over_r, w = (a[i, j, at] for a in (*windows, sums.weight))
        for array in windows:
            array.prefetch((i, j, at + _AHEAD))
        mean_u, both = first * share, floor_u * floor_r
        over_u = 1 / (second * share - mean_u * mean_u + floor_u * floor_u)
        covariance = mixed * share - mean_u * mean_r
        covariance += covariance.where_less(0.0, -both, both)
        slope = covariance * over_u * over_r
        on_r = w * share * slope
        on_u = on_r * covariance * over_u
        yield j, at, w * (1 - covariance * slope), [on_u, on_r, on_r * mean_r - on_u * mean_u]


@vector_kernel
def _correlate(
    room: list[Memory],
    known: list[Memory],
    gradient: Memory,
    factors: Memory,
    start: Index,
    stop: Index,
    *,
    ndim: int,
) -> Lanes:
    """Return twice the distance of some planes, and write its gradient there.

    The gradient follows a window's radius behind, so only a window's planes of factors are kept.
    """
    sums, total, (u, r, *_) = _Sums(room, ndim), double_total(), known

    def through_planes(j: Index, at: Index) -> list[Lanes]:
        return [summed(factors[slot, q, j, at] for slot in range(sums.side)) for q in range(3)]

    for i in steps(start - sums.radius, stop + sums.radius):
        newest, of_plane = factors[(i + sums.radius) % sums.side], Variable(filled(0))
        _clear(newest)
        with when((i >= 0) & (i < u.shape[0])):
            for j, at, distance, found in _compared(sums, known, i):
                of_plane.value += in_run(at, distance)
                for q, factor in enumerate(found):
                    newest[q, j, at] = factor
        with when((i >= start) & (i < stop)):
            add_lanes(total, of_plane.value)
        with when((done := i - sums.radius) >= start):
            _clear(gradient[done])
            for j, at, (on_u, on_r, on_one) in sums.of(done, through_planes):
                slope = u[done, j, at] * on_u - r[done, j, at] * on_r + on_one
                gradient[done, j, at] = sums.weight[done, j, at] * slope
    return total.value


@vector_kernel
def _stiffness(
    room: list[Memory], known: list[Memory], out: Memory, start: Index, stop: Index, *, ndim: int
) -> None:
    for i in steps(start, stop):
        for j, at, _, (on_u, *_) in _compared(_Sums(room, ndim), known, i):
            out[i, j, at] = on_u


def _clear(array: Memory) -> None:
    for at in runs(0, array.size):
        array.flat[at] = 0.0
