"""Separable resampling of arrays that cover the same domain."""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_laglddmm.numerics.compiled.control import Variable, filled, runs, steps
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.simd import vector_kernel
from napari_laglddmm.numerics.compiled.symbols import Index, constant
from napari_laglddmm.numerics.compiled.threads import run_blocks, run_rows

# For each new cell, the old cells it reads and their weights: two arrays of shape (new, taps).
Taps = tuple[Array, Array]
_ROWS = 4


def coarsen(values: Array, shape: tuple[int, ...]) -> Array:
    """Return the mean over each new cell: the block mean, where the sizes divide."""
    return _separable(values, shape, _overlap_taps)


def interpolate(values: Array, shape: tuple[int, ...]) -> Array:
    """Interpolate the last axes linearly to `shape`."""
    return _separable(values, shape, _linear_taps)


def blur(values: Array, side_weight: ArrayLike) -> Array:
    """Convolve each axis with `(w, 1 - 2 w, w)`, repeating the edge.

    With several `w`, those are for the last axes.
    """
    weights = np.broadcast_to(side_weight, np.shape(side_weight) or values.ndim)
    for axis, w in enumerate(weights, values.ndim - len(weights)):
        values = _convolved(values, axis, [1 - 2 * w, w], repeats_edge=True)
    return values


def gaussian(values: Array, widths: Array) -> Array:
    """Convolve the last axes with Gaussians cut off at three widths. Outside, values are zero."""
    for axis, width in enumerate(widths, values.ndim - len(widths)):
        if radius := int(3 * width + 0.5):
            half = np.exp(-0.5 * (np.arange(radius + 1) / width) ** 2)
            values = _convolved(values, axis, half / (2 * half.sum() - 1), repeats_edge=False)
    return values


def _convolved(values: Array, axis: int, half: Iterable[float], repeats_edge: bool) -> Array:
    """`half` is a symmetric filter from its middle on."""
    taps = _filter_taps(values.shape[axis], tuple(half), repeats_edge, values.dtype)
    return _along(values, axis, taps)


@lru_cache(256)
def _filter_taps(n: int, half: tuple[float, ...], repeats_edge: bool, dtype: np.dtype[Any]) -> Taps:
    cells = np.add.outer(np.arange(n), np.arange(1 - len(half), len(half)))
    weights = np.append(half[:0:-1], half) * (repeats_edge | ((cells >= 0) & (cells < n)))
    return cells.clip(0, n - 1), weights.astype(dtype)


def fill_gaps(values: Array, known: Array) -> Array:
    """Continue `values` smoothly into the cells that are not `known`, leaving no edge there."""
    weight = known.astype(values.dtype)
    return _fill(np.where(known, values, 0).astype(values.dtype), weight)


def _fill(weighted: Array, weight: Array) -> Array:
    if weight.min() > 0 or weight.size == 1:
        return weighted / weight
    half = tuple(-(-n // 2) for n in weight.shape)
    coarse = interpolate(_fill(coarsen(weighted, half), coarsen(weight, half)), weight.shape)
    return np.divide(weighted, weight, out=coarse, where=weight > 0)


def _overlap_taps(old: int, new: int) -> Taps:
    edges = np.arange(new + 1) * old / new
    count = old // new if old % new == 0 else old // new + 2
    cells = np.floor(edges[:-1]).astype(int)[:, None] + np.arange(count)
    overlap = np.minimum(cells + 1, edges[1:, None]) - np.maximum(cells, edges[:-1, None])
    return cells, np.maximum(overlap, 0) * new / old


def _linear_taps(old: int, new: int) -> Taps:
    position = (np.arange(new) + 0.5) * old / new - 0.5
    lower = np.floor(position)
    return lower.astype(int)[:, None] + [0, 1], np.stack(
        [1 - position + lower, position - lower], 1
    )


def _separable(values: Array, shape: tuple[int, ...], taps: Callable[[int, int], Taps]) -> Array:
    axes = list(enumerate(shape, values.ndim - len(shape)))
    # The last axis is the slow one, so it is taken while the array is small.
    for axis, new in reversed(axes) if shape[-1] > values.shape[-1] else axes:
        if new != values.shape[axis]:
            values = _along(values, axis, _ready(taps, values.shape[axis], new, values.dtype))
    return values


@lru_cache(256)
def _ready(taps: Callable[[int, int], Taps], old: int, new: int, dtype: np.dtype[Any]) -> Taps:
    cells, weights = taps(old, new)
    return np.clip(cells, 0, old - 1), weights.astype(dtype)


def _along(values: Array, axis: int, taps: Taps) -> Array:
    before, old, after = values.shape[:axis], values.shape[axis], values.shape[axis + 1 :]
    cells, weights = taps
    source = np.require(values, requirements=["C", "W"]).reshape(math.prod(before), old, -1)
    out = np.empty((len(source), len(cells), source.shape[2]), values.dtype)
    if source.shape[2] > 1:
        of_block, count = (
            partial(_combine_rows, source, cells, weights, out),
            out.size // out.shape[2],
        )
        run_blocks(of_block, count, (2 + source.shape[2] / 8) * cells.shape[1])
    else:
        run_rows(
            partial(_combine_within_rows, cells, weights), source, out, nanoseconds=cells.size / 2
        )
    return out.reshape(*before, len(cells), *after)


@vector_kernel
def _combine_rows(
    source: Memory, cells: Memory, weights: Memory, out: Memory, start: Index, stop: Index
) -> None:
    for row in steps(start, stop):
        outer, i = row // cells.shape[0], row % cells.shape[0]
        for at in runs(0, out.shape[2]):
            total = Variable(filled(0))
            for tap in steps(0, cells.shape[1]):
                total.value += source[outer, cells[i, tap], at] * weights[i, tap]
            out[outer, i, at] = total.value


@vector_kernel
def _combine_within_rows(cells: Memory, weights: Memory, source: Memory, out: Memory) -> None:
    """Several rows share each tap's index and weight."""
    for first in steps(0, out.shape[0], _ROWS):
        rows = [(first + n).minimum(out.shape[0] - 1) for n in range(_ROWS)]
        for i in steps(0, cells.shape[0]):
            totals = [Variable(constant([0])) for _ in rows]
            for tap in steps(0, cells.shape[1]):
                for row, total in zip(rows, totals, strict=True):
                    total.value += source[row].flat[cells[i, tap]] * weights[i, tap]
            for row, total in zip(rows, totals, strict=True):
                out[row].flat[i] = total.value


def nearby_variance(image: Array, weight: Array, side: int, passes: int) -> Array:
    """Return the variance within blocks of `side` cells, averaged over neighbouring blocks."""
    blocks = tuple(-(-n // side) for n in image.shape)
    weighted = weight * image
    count, first, second = (coarsen(a, blocks) for a in (weight, weighted, weighted * image))
    spread = np.maximum(second - first**2 / np.maximum(count, 1e-6), 0)
    for _ in range(passes):
        spread, count = blur(spread, 1 / 3), blur(count, 1 / 3)
    return spread / np.maximum(count, 1e-6)


def slopes_of(values: Array) -> Array:
    """Return the central differences along each axis."""
    axes = enumerate(values.shape)
    return np.array([np.gradient(values, axis=i) if n > 1 else 0 * values for i, n in axes])
