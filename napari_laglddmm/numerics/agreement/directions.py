"""The directions of an image's gradient, which do not depend on its brightness or contrast.

With `n` the normalised gradient, the signed channels are `n` itself. The orientation channels are
the traceless part of `n n'`, which is the same for `-n`: in 2D, the square of `n` as a complex
number. Arrays have the image's axes first, and may have one more for a batch of images.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np

from napari_laglddmm.numerics.compiled.control import Variable, filled, runs, steps
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.simd import vector_kernel
from napari_laglddmm.numerics.compiled.symbols import Index, Lanes, summed, weighted_sum

_ROUNDING = 1e-5
# Orthogonal rows that sum to zero, as long as the mixed channels are.
_CONTRASTS: dict[int, list[tuple[float, ...]]] = {
    2: [(1.0, -1.0)],
    3: [(1.0, -1.0, 0.0), (3**-0.5, 3**-0.5, -2 * 3**-0.5)],
}


class Directions:
    """The `normals` of `values`, between its cells. `weight` is from `between`.

    Gradients well below `edge` have no direction to speak of. It is their mean length by default.
    """

    def __init__(
        self, values: Array, spacing: Array, weight: Array, edge: float | None = None
    ) -> None:
        ndim, lengths, self._shape = len(spacing), spacing.tolist(), values.shape
        scales = tuple(min(lengths) / length / 2 ** (ndim - 1) for length in lengths)
        self._cells = values.shape[:ndim], math.prod(values.shape[ndim:]), scales
        self.normals = np.empty((ndim, *weight.shape), values.dtype)
        self._inverse_lengths = np.empty(weight.size, values.dtype)
        flat = self._flat = self.normals.reshape(ndim, -1)
        own = np.ravel(weight).astype(values.dtype, copy=False)
        total, count, largest = _gradients(values.ravel(), self._cells, own, flat)
        self.edge = total / (count + 1e-6) + _ROUNDING * largest + 1e-12 if edge is None else edge
        _normalise(flat, self.edge**2, self._inverse_lengths, ndim=ndim)

    def channels(self, weight: Array) -> Array:
        """Return the weighted channels, followed by the weighted squared length of the normals."""
        ndim = len(self._flat)
        out = np.empty((ndim * (ndim + 3) // 2, *weight.shape), self._flat.dtype)
        _weighted_channels(self._flat, weight.ravel(), out.reshape(len(out), -1), ndim=ndim)
        return out

    def pull_back(self, by_normals: Array) -> Array:
        """Turn a derivative with respect to the normals into one with respect to the values."""
        out, given = np.zeros(self._shape, self._flat.dtype), by_normals.reshape(self._flat.shape)
        _pull_back(self._flat, self._inverse_lengths, given, self._cells, out.ravel())
        return out


def channels_of(n: Sequence[Lanes]) -> list[Lanes]:
    """Return the signed channels, and then those of orientation."""
    mixed, squares = [2 * a * b for a, b in combinations(n, 2)], [a * a for a in n]
    return [*n, *mixed, *(weighted_sum(row, squares) for row in _CONTRASTS[len(n)])]


def channels_transposed(n: Sequence[Lanes], by_channels: Sequence[Lanes]) -> list[Lanes]:
    """Turn a derivative with respect to the channels into one with respect to the normals."""
    ndim, columns = len(n), zip(*_CONTRASTS[len(n)], strict=True)
    by_squares = [weighted_sum(column, by_channels[1 - ndim :]) for column in columns]
    by_normals = [by_channels[i] + 2 * n[i] * by_squares[i] for i in range(ndim)]
    for mixed, (i, j) in zip(by_channels[ndim:], combinations(range(ndim), 2), strict=False):
        by_normals[i] += 2 * mixed * n[j]
        by_normals[j] += 2 * mixed * n[i]
    return by_normals


def between(values: Array, ndim: int, combine: np.ufunc = np.minimum) -> Array:
    """Combine the cells around each gradient. Its weight is the least of theirs."""
    for axis in range(ndim):
        values = combine(*_neighbours(values, axis))
    return values


def _neighbours(values: Array, axis: int) -> tuple[Array, Array]:
    before = (slice(None),) * axis
    return values[(*before, slice(1, None))], values[(*before, slice(-1))]


def _stencils(
    shape: list[Index], batch: Index
) -> Iterator[tuple[Index, dict[tuple[int, ...], Index]]]:
    """Loop over the runs of gradients, with the cells at each of their corners."""
    *outer, length = shape
    strides = [math.prod(shape[axis + 1 :], start=batch) for axis in range(len(shape))]
    rows, count = outer[-1] - 1, (length - 1) * batch
    for row in steps(0, math.prod(n - 1 for n in outer)):
        first = weighted_sum((row // rows, row % rows)[-len(outer) :], strides[:-1])
        for at in runs(0, count):
            corners = product((0, 1), repeat=len(shape))
            yield row * count + at, {c: first + weighted_sum(c, strides) + at for c in corners}


@vector_kernel
def _gradients(
    values: Memory, cells: list[Any], weight: Memory, out: Memory
) -> tuple[Lanes, Lanes, Lanes]:
    """Take the difference along each axis, summed over both neighbours along the others.

    Return the weighted sum of the gradients' lengths, the summed weight, and the largest value.
    """
    shape, batch, scales = cells
    lengths, count, largest = (Variable(filled(0)) for _ in range(3))
    for at, corners in _stencils(shape, batch):
        around, gradient = {corner: values[cell] for corner, cell in corners.items()}, []
        for axis, scale in enumerate(scales):
            low, high = ([v for c, v in around.items() if c[axis] == side] for side in (0, 1))
            gradient.append(summed(b - a for a, b in zip(low, high, strict=True)) * scale)
            out[axis, at] = gradient[-1]
        lengths.value += weight[at] * weighted_sum(gradient, gradient).sqrt()
        count.value += weight[at]
    for at in runs(0, values.size):
        largest.value = abs(values[at]).maximum(largest.value)
    return lengths.value.folded(), count.value.folded(), largest.value.folded(Lanes.maximum)


@vector_kernel
def _normalise(gradients: Memory, floor: Lanes, inverse_lengths: Memory, *, ndim: int) -> None:
    for at in runs(0, inverse_lengths.size):
        gradient = [gradients[axis, at] for axis in range(ndim)]
        inverse_lengths[at] = inverse = 1 / (weighted_sum(gradient, gradient) + floor).sqrt()
        for axis, part in enumerate(gradient):
            gradients[axis, at] = part * inverse


@vector_kernel
def _weighted_channels(normals: Memory, weight: Memory, out: Memory, *, ndim: int) -> None:
    for at in runs(0, weight.size):
        n = [normals[axis, at] for axis in range(ndim)]
        for number, channel in enumerate([*channels_of(n), weighted_sum(n, n)]):
            out[number, at] = channel * weight[at]


@vector_kernel
def _pull_back(
    normals: Memory, inverse_lengths: Memory, by_normals: Memory, cells: list[Any], out: Memory
) -> None:
    shape, batch, scales = cells
    for at, corners in _stencils(shape, batch):
        n, given = (
            [each[axis, at] for axis in range(len(shape))] for each in (normals, by_normals)
        )
        along = weighted_sum(n, given)
        parts = zip(given, n, scales, strict=True)
        by_gradient = [
            (part - unit * along) * (inverse_lengths[at] * scale) for part, unit, scale in parts
        ]
        for corner, cell in corners.items():
            out[cell] += weighted_sum([2 * side - 1 for side in corner], by_gradient)
