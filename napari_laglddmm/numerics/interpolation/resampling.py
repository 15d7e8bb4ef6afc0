"""Separable resampling of arrays that cover the same domain."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_laglddmm.numerics.compiled.kernels import Array, kernel
from napari_laglddmm.numerics.compiled.threads import run_blocks
from napari_laglddmm.numerics.compiled.vectors import CACHED

# For each new cell, the old cells it reads and their weights: two arrays of shape (new, taps).
Taps = tuple[Array, Array]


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


def _convolved(values: Array, axis: int, half: ArrayLike, repeats_edge: bool) -> Array:
    """`half` is a symmetric filter from its middle on."""
    source = np.require(values, requirements=["C", "W"]).reshape(math.prod(values.shape[:axis]), -1)
    out, weights = np.empty_like(source), np.asarray(half, values.dtype)
    step = source.shape[1] // values.shape[axis]

    def of_block(start: int, stop: int) -> None:
        _convolve(source, weights, step, np.bool_(repeats_edge), out, start, stop)

    run_blocks(of_block, source.size, len(weights) / 2)
    return out.reshape(values.shape)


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
    return np.clip(cells, 0, old - 1).astype(np.uint64), weights.astype(dtype)


def _along(values: Array, axis: int, taps: Taps) -> Array:
    before, old, after = values.shape[:axis], values.shape[axis], values.shape[axis + 1 :]
    cells, weights = taps
    source = np.require(values, requirements=["C", "W"]).reshape(math.prod(before), old, -1)
    out = np.empty((len(source), len(cells), source.shape[2]), values.dtype)
    cost = (2 + source.shape[2] / 4) * cells.shape[1]
    run_blocks(partial(_combine, source, cells, weights, out), len(source) * len(cells), cost)
    return out.reshape(*before, len(cells), *after)


@kernel
def _combine(
    source: Array, cells: Array, weights: Array, out: Array, start: int, stop: int
) -> None:
    new, taps = cells.shape
    for outer in range(start // new, -(-stop // new)):
        first, last = max(start - outer * new, 0), min(stop - outer * new, new)
        if source.shape[2] == 1:
            line, result = source[outer].reshape(-1), out[outer].reshape(-1)
            for tap in range(taps):
                for p in range(np.uint64(first), np.uint64(last)):
                    term = weights[p, tap] * line[cells[p, tap]]
                    result[p] = result[p] + term if tap else term
            continue
        for i in range(first, last):
            for tap in range(taps):
                weight, cell = weights[i, tap], cells[i, tap]
                for k in range(source.shape[2]):
                    term = weight * source[outer, cell, k]
                    out[outer, i, k] = out[outer, i, k] + term if tap else term


@kernel
def _convolve(
    source: Array, half: Array, step: int, repeats_edge: np.bool_, out: Array, start: int, stop: int
) -> None:
    """Neighbours along the axis lie `step` apart in a row, so each tap is a shifted run."""
    length = source.shape[1]
    for row in range(start // length, -(-stop // length)):
        line, result = source[row], out[row]
        for first in range(max(start - row * length, 0), min(stop - row * length, length), CACHED):
            end = min(first + CACHED, stop - row * length, length)
            for p in range(np.uint64(first), np.uint64(end)):
                result[p] = half[0] * line[p]
            for tap in range(1, len(half)):
                shift, weight = min(tap * step, length), half[tap]
                for p in range(np.uint64(max(first, shift)), np.uint64(end)):
                    result[p] += weight * line[p - np.uint64(shift)]
                for p in range(np.uint64(first), np.uint64(min(end, length - shift))):
                    result[p] += weight * line[p + np.uint64(shift)]
            # Only for a filter of three taps.
            for p in range(first, min(end, step) * repeats_edge):
                result[p] += half[1] * line[p]
            for p in range(max(first, length - step), end * repeats_edge):
                result[p] += half[1] * line[p]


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
