"""The directions of an image's gradient, which do not depend on its brightness or contrast.

With `n` the normalised gradient, the signed channels are `n` itself. The orientation channels are
the traceless part of `n n'`, which is the same for `-n`: in 2D, the square of `n` as a complex
number. Arrays have the image's axes first, and may have one more for a batch of images.
"""

import math
from functools import cache
from itertools import combinations

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array

_ROUNDING = 1e-5


class Directions:
    """The channels of `values`, between its cells. `weight` is from `between`.

    Gradients well below `edge` have no direction to speak of. It is their mean length by default.
    """

    def __init__(
        self, values: Array, spacing: Array, weight: Array, edge: float | None = None
    ) -> None:
        self._scales = (spacing.min() / spacing / 2 ** (len(spacing) - 1)).tolist()
        gradient = _gradient(values, self._scales)
        squared = np.einsum("i...,i...->...", gradient, gradient)
        if edge is None:
            mean = float((weight * np.sqrt(squared)).sum() / (weight.sum() + 1e-6))
            edge = mean + _ROUNDING * float(np.abs(values).max(initial=0)) + 1e-12
        self.edge, self._inverse_length = edge, 1 / np.sqrt(squared + edge**2)
        self.normals = n = gradient * self._inverse_length
        mixed = [2 * n[i] * n[j] for i, j in combinations(range(len(n)), 2)]
        diagonal = np.einsum("ci,i...->c...", _contrasts(len(n)), n * n)
        self.channels = np.concatenate([n, mixed, diagonal])

    def pull_back(self, by_channels: Array) -> Array:
        """Turn a derivative with respect to the channels into one with respect to the values."""
        n, ndim = self.normals, len(self.normals)
        diagonal = np.einsum("ci,c...->i...", _contrasts(ndim), by_channels[1 - ndim :])
        by_normals = by_channels[:ndim] + 2 * n * diagonal
        for mixed, (i, j) in zip(by_channels[ndim:], combinations(range(ndim), 2), strict=False):
            by_normals[i] += 2 * mixed * n[j]
            by_normals[j] += 2 * mixed * n[i]
        by_normals -= n * np.einsum("i...,i...->...", n, by_normals)
        return _gradient_transposed(by_normals * self._inverse_length, self._scales)


def by_kind(products: Array, ndim: int) -> Array:
    """Sum over the signed channels, and over those of orientation."""
    return np.array([products[:ndim].sum(0), products[ndim:].sum(0)])


def between(values: Array, ndim: int, combine: np.ufunc = np.minimum) -> Array:
    """Combine the cells around each gradient. Its weight is the least of theirs."""
    for axis in range(ndim):
        values = combine(*_neighbours(values, axis))
    return values


@cache
def _contrasts(ndim: int) -> Array:
    """Return orthogonal rows that sum to zero, as long as the mixed channels are."""
    rows = [[1, -1, 0], [1 / math.sqrt(3), 1 / math.sqrt(3), -2 / math.sqrt(3)]]
    return np.array(rows, np.float32)[: ndim - 1, :ndim]


def _neighbours(values: Array, axis: int) -> tuple[Array, Array]:
    before = (slice(None),) * axis
    return values[(*before, slice(1, None))], values[(*before, slice(-1))]


def _gradient(values: Array, scales: list[float]) -> Array:
    """Take the difference along each axis, summed over both neighbours along the others."""
    summed, parts = values, list[Array]()
    for axis, scale in enumerate(scales):
        parts = [np.add(*_neighbours(part, axis)) for part in parts]
        parts.append(scale * np.subtract(*_neighbours(summed, axis)))
        summed = np.add(*_neighbours(summed, axis))
    return np.array(parts)


def _gradient_transposed(field: Array, scales: list[float]) -> Array:
    def spread(values: Array, axis: int, lower_sign: int) -> Array:
        out = np.zeros([n + (i == axis) for i, n in enumerate(values.shape)], values.dtype)
        upper, lower = _neighbours(out, axis)
        upper += values
        lower += lower_sign * values
        return out

    summed, parts = np.zeros_like(field[0]), list(field)
    for axis, scale in reversed(list(enumerate(scales))):
        summed = spread(summed, axis, 1) + spread(scale * parts.pop(), axis, -1)
        parts = [spread(part, axis, 1) for part in parts]
    return summed
