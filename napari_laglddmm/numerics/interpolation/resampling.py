"""Separable resampling of arrays that cover the same domain."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from napari_laglddmm.numerics.compiled.kernels import Array, kernel
from napari_laglddmm.numerics.compiled.threads import run_blocks

# For each new cell, the old cells it reads and their weights: two arrays of shape (new, taps).
Taps = tuple[Array, Array]


def coarsen(values: Array, shape: tuple[int, ...]) -> Array:
    """Return the mean over each new cell: the block mean, where the sizes divide."""
    return _separable(values, shape, _overlap_taps)


def interpolate(values: Array, shape: tuple[int, ...]) -> Array:
    """Interpolate the last axes linearly to `shape`."""
    return _separable(values, shape, _linear_taps)


def blur(values: Array, side_weight: ArrayLike) -> Array:
    """Convolve each axis with `(w, 1 - 2 w, w)`, repeating the edge. `w` may differ by axis."""
    for axis, w in enumerate(np.broadcast_to(side_weight, values.ndim)):
        n = values.shape[axis]
        weights = np.tile([w, 1 - 2 * w, w], (n, 1))
        values = _along(values, axis, (np.arange(n)[:, None] + [-1, 0, 1], weights))
    return values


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
    place = (np.arange(new) + 0.5) * old / new - 0.5
    lower = np.floor(place)
    return lower.astype(int)[:, None] + [0, 1], np.stack([1 - place + lower, place - lower], 1)


def _separable(values: Array, shape: tuple[int, ...], taps: Callable[[int, int], Taps]) -> Array:
    for axis, new in enumerate(shape, values.ndim - len(shape)):
        if new != values.shape[axis]:
            values = _along(values, axis, taps(values.shape[axis], new))
    return values


def _along(values: Array, axis: int, taps: Taps) -> Array:
    before, old, after = values.shape[:axis], values.shape[axis], values.shape[axis + 1 :]
    cells, weights = np.clip(taps[0], 0, old - 1).astype(np.uint64), taps[1].astype(values.dtype)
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
        for i in range(max(start - outer * new, 0), min(stop - outer * new, new)):
            if source.shape[2] == 1:
                total = weights[i, 0] * source[outer, cells[i, 0], 0]
                for tap in range(1, taps):
                    total += weights[i, tap] * source[outer, cells[i, tap], 0]
                out[outer, i, 0] = total
                continue
            for tap in range(taps):
                weight, cell = weights[i, tap], cells[i, tap]
                for k in range(source.shape[2]):
                    term = weight * source[outer, cell, k]
                    out[outer, i, k] = out[outer, i, k] + term if tap else term


def nearby_variance(image: Array, weight: Array, side: int, passes: int) -> Array:
    """Return the variance within blocks of `side` cells, averaged over neighbouring blocks."""
    blocks = tuple(-(-n // side) for n in image.shape)
    weighted = weight * image
    count, first, second = (coarsen(a, blocks) for a in (weight, weighted, weighted * image))
    spread = np.maximum(second - first**2 / np.maximum(count, 1e-6), 0)
    for _ in range(passes):
        spread, count = blur(spread, 1 / 3), blur(count, 1 / 3)
    return spread / np.maximum(count, 1e-6)
