"""A map that is known on a lattice of nodes, and linear between them, applied to an image.

The kernels go row by row: they blend four rows of nodes into a line, place the row's cells along
it, and sample the spline there. No array of the cells' positions is ever made.
"""

import math
from functools import partial
from itertools import pairwise

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array, kernel
from napari_laglddmm.numerics.compiled.simd import (
    GROUP,
    LANES,
    aligned_rows,
    lane,
    linear,
    load,
    load_group,
    locate,
    store,
)
from napari_laglddmm.numerics.compiled.threads import run_tasks
from napari_laglddmm.numerics.grids import Grid, affine_matrix
from napari_laglddmm.numerics.interpolation.spline_kernels import Stencil, slope_and_value
from napari_laglddmm.numerics.interpolation.splines import SplineGrid
from napari_laglddmm.numerics.regions import Region
from napari_laglddmm.numerics.support import Support, as_planes

# With one node to a velocity cell, the interpolation blurs the detail that such cells can hold.
_NODES_PER_CELL = 1.3
# In cells of the image. A gap below the first saves too little.
_LEAST_GAP, _WIDEST_GAP = 1.2, 2.5

# For each of three axes: each cell's lower node, and its share of the way to the next. Then the
# strides between nodes along the first two, and the support's spans and offsets.
Layout = tuple[tuple[Array, ...], tuple[Array, ...], tuple[int, int], Array, Array]


def lattice_for(image: Grid, region: Region, velocity: Grid) -> Grid:
    """Return nodes that cover a region of the image, as close as the velocity's cells ask."""
    gaps = np.minimum(velocity.spacing / image.spacing / _NODES_PER_CELL, _WIDEST_GAP)
    lengths = np.array([max(part.stop - part.start - 1, 1) for part in region])
    counts = np.ceil(lengths / np.where(gaps < _LEAST_GAP, 1, gaps)).astype(int)
    placed = affine_matrix(lengths / counts, [part.start for part in region])
    return Grid(tuple((counts + 1).tolist()), image.to_world @ placed)


class LatticeSampler:
    """Samples a spline at the cells of `support`, given where the lattice's nodes have gone."""

    def __init__(
        self, splines: SplineGrid, table: Array, image: Grid, nodes: Grid, support: Support
    ) -> None:
        self._splines, self._table, self._support = splines, table, support
        self._nodes = (nodes.shape[0], math.prod(nodes.shape[1:-1]), nodes.shape[-1])
        to_nodes, lowers, shares = nodes.to_index @ image.to_world, [], []
        for axis, (n, count) in enumerate(zip(image.shape, nodes.shape, strict=True)):
            positions = (to_nodes[axis, axis] * np.arange(n) + to_nodes[axis, -1]).round(9)
            lowers.append(np.clip(np.floor(positions), 0, count - 2).astype(np.uint32))
            shares.append((positions - lowers[-1]).astype(table.dtype))
        if image.ndim == 2:
            lowers.insert(1, np.zeros(1, np.uint32))
            shares.insert(1, np.zeros(1, table.dtype))
        strides = self._nodes[1] * self._nodes[2], self._nodes[2] * (image.ndim - 2)
        self._layout: Layout = tuple(lowers), tuple(shares), strides, support.spans, support.offsets

    def nodes_in_use(self) -> Array:
        """Return which nodes a cell of the support is interpolated from."""
        (planes, rows, columns), spans = self._layout[0], self._support.spans
        i, j = np.nonzero(spans[..., 1])
        first, last = np.full((2, *self._nodes[:2]), [[[self._nodes[2]]], [[-1]]])
        for a, b in np.ndindex(2, min(self._nodes[1], 2)):
            np.minimum.at(first, (planes[i] + a, rows[j] + b), columns[spans[i, j, 0]])
            np.maximum.at(last, (planes[i] + a, rows[j] + b), columns[spans[i, j, 1] - 1] + 1)
        along = np.arange(self._nodes[2])
        return (first[..., None] <= along) & (along <= last[..., None])

    def sample(self, ends: Array) -> tuple[Array, Array]:
        """Return the image, which is 0 beyond the support, and the slopes within that."""
        support, stencil = self._support, self._splines.stencil
        image, slopes = (
            np.zeros(support.shape, ends.dtype),
            np.empty((support.size, LANES), ends.dtype),
        )

        def of_planes(*planes: int) -> None:
            room = support.shape[-1] + GROUP
            scratch = self._line(), aligned_rows(room, ends.dtype), np.empty(room, np.uint32)
            outputs = as_planes(image), slopes
            _sample(self._layout, stencil, self._table, ends, scratch, outputs, planes)

        support.run(of_planes, self._splines.nanoseconds / 2)
        return image, slopes

    def change(self, slopes: Array, moves: Array) -> Array:
        """Return the derivative of the image as the nodes go along `moves`."""
        out, frame = np.zeros(self._support.shape, moves.dtype), self._splines.stencil[2]

        def of_planes(*planes: int) -> None:
            _change(self._layout, frame, (slopes, moves), self._line(), as_planes(out), planes)

        self._support.run(of_planes, 3)
        return out

    def forces(self, slopes: Array, residual: Array) -> Array:
        """Apply the transpose of `change`."""
        out, lower = np.zeros((math.prod(self._nodes), LANES), slopes.dtype), self._layout[0][0]
        # Each task owns some planes of nodes, and visits all the cells that touch them.
        inner = (lower[min(cut, len(lower) - 1)] for cut in self._support.cuts(3)[1:-1])
        owned = [0, *inner, self._nodes[0]]
        arrays = self._layout, self._splines.stencil[2], slopes, as_planes(residual)
        run_tasks(
            [
                partial(_spread, *arrays, self._line(), out, (int(a), int(b)))
                for a, b in pairwise(owned)
            ]
        )
        return out

    def _line(self) -> Array:
        return aligned_rows(self._nodes[2], self._table.dtype)


@kernel
def _blend_line(layout: Layout, frame: Array, nodes: Array, i: int, j: int, line: Array) -> None:
    """Blend the nodes around a row of cells, and turn them into the axes of the spline's table."""
    lower, share, (plane, row), spans, _ = layout
    first, down, across = lower[0][i] * plane + lower[1][j] * row, share[0][i], share[1][j]
    for m in range(lower[2][spans[i, j, 0]], lower[2][spans[i, j, 1] - 1] + 2):
        near, far = load(nodes, first + m), load(nodes, first + plane + m)
        near = near + (load(nodes, first + row + m) - near) * across
        far = far + (load(nodes, first + plane + row + m) - far) * across
        store(line, m, linear(frame, 0, near + (far - near) * down))


@kernel
def _sample(
    layout: Layout,
    stencil: Stencil,
    table: Array,
    ends: Array,
    scratch: tuple[Array, Array, Array],
    outputs: tuple[Array, Array],
    planes: tuple[int, ...],
) -> None:
    (_, _, lower), (_, _, share), _, spans, offsets = layout
    (strides, taps, frame), (line, positions, cells), (image, slopes) = stencil, scratch, outputs
    origin, last = load(frame, 3), load(frame, 7)
    for i in range(planes[0], planes[1]):
        done = offsets[i]
        for j in range(spans.shape[1]):
            if not spans[i, j, 1]:
                continue
            first, count = np.uint64(spans[i, j, 0]), np.uint64(spans[i, j, 1] - spans[i, j, 0])
            _blend_line(layout, frame, ends, i, j, line)
            for k in range(count):
                left, m = load(line, lower[first + k]), lower[first + k] + 1
                store(positions, k, left + (load(line, m) - left) * share[first + k] + origin)
            for p in range(0, np.int64(count), GROUP):
                locate(positions, cells, p, load_group(positions, p), last, strides)
            for k in range(count):
                both = slope_and_value(table, cells[k], strides, taps, positions, k)
                store(slopes, done + np.int64(k), both)
                image[i, j, first + k] = lane(both, 3)
            done += np.int64(count)


@kernel
def _change(
    layout: Layout,
    frame: Array,
    arrays: tuple[Array, Array],
    line: Array,
    out: Array,
    planes: tuple[int, ...],
) -> None:
    ((_, _, lower), (_, _, share), _, spans, offsets), (slopes, moves) = layout, arrays
    for i in range(planes[0], planes[1]):
        done = offsets[i]
        for j in range(spans.shape[1]):
            if not spans[i, j, 1]:
                continue
            _blend_line(layout, frame, moves, i, j, line)
            for k in range(np.uint64(spans[i, j, 0]), np.uint64(spans[i, j, 1])):
                left = load(line, lower[k])
                terms = (left + (load(line, lower[k] + 1) - left) * share[k]) * load(slopes, done)
                out[i, j, k] = lane(terms, 0) + lane(terms, 1) + lane(terms, 2)
                done += 1


@kernel
def _spread(
    layout: Layout,
    frame: Array,
    slopes: Array,
    residual: Array,
    line: Array,
    out: Array,
    owned: tuple[int, int],
) -> None:
    lower, share, (plane, row), spans, offsets = layout
    zero = load(frame, 0) * 0.0
    for i in range(len(spans)):
        if not owned[0] - 1 <= lower[0][i] < owned[1]:
            continue
        done = offsets[i]
        for j in range(spans.shape[1]):
            if not spans[i, j, 1]:
                continue
            begin, end = lower[2][spans[i, j, 0]], lower[2][spans[i, j, 1] - 1] + 2
            for m in range(begin, end):
                store(line, m, zero)
            for k in range(np.uint64(spans[i, j, 0]), np.uint64(spans[i, j, 1])):
                force, m = load(slopes, done) * residual[i, j, k], lower[2][k]
                right = force * share[2][k]
                store(line, m, load(line, m) + (force - right))
                store(line, m + 1, load(line, m + 1) + right)
                done += 1
            for m in range(begin, end):
                store(line, m, linear(frame, 4, load(line, m)))
            for a in range(max(owned[0] - lower[0][i], 0), min(owned[1] - lower[0][i], 2)):
                for b in range(2):
                    weight = (share[0][i] if a else 1 - share[0][i]) * (
                        share[1][j] if b else 1 - share[1][j]
                    )
                    first = (lower[0][i] + a) * plane + (lower[1][j] + b) * row
                    for m in range(begin, end if weight else begin):
                        store(out, first + m, load(out, first + m) + load(line, m) * weight)
