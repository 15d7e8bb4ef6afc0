"""A map that is known on a lattice of nodes, and linear between them, applied to an image.

The kernels go row by row: they blend four rows of nodes into a line, place the row's cells along
it, and sample the spline there. No array of the cells' positions is ever made.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_laglddmm.numerics.compiled.control import Variable, cut_short, runs, steps, when
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.recycling import recycled
from napari_laglddmm.numerics.compiled.simd import vector_kernel
from napari_laglddmm.numerics.compiled.symbols import LANES, Index, Lanes, constant, weighted_sum
from napari_laglddmm.numerics.compiled.threads import run_blocks
from napari_laglddmm.numerics.grids import Grid, affine_matrix
from napari_laglddmm.numerics.interpolation.spline_kernels import GATHERED, Stencil, places_for
from napari_laglddmm.numerics.interpolation.splines import SplineGrid
from napari_laglddmm.numerics.regions import Region
from napari_laglddmm.numerics.support import Support, as_planes

# With one node to a velocity cell, the interpolation blurs the detail that such cells can hold.
_NODES_PER_CELL = 1.3
# In cells of the image. A gap below the first saves too little.
_LEAST_GAP, _WIDEST_GAP = 1.2, 2.5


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
            lowers.append(np.clip(np.floor(positions), 0, count - 2).astype(np.int32))
            shares.append((positions - lowers[-1]).astype(table.dtype))
        if image.ndim == 2:
            lowers.insert(1, np.zeros(1, np.int32))
            shares.insert(1, np.zeros(1, table.dtype))
        lengths = np.diff(support.spans)[..., 0]
        offsets = lengths.cumsum().reshape(lengths.shape) - lengths - support.spans[..., 0]
        # A whole run may be read from a row's last cell on.
        padded = [(*each[:2], np.pad(each[2], (0, GATHERED), "edge")) for each in (lowers, shares)]
        self._layout = *padded, support.spans, offsets
        self._ndim = image.ndim
        self._firsts = tuple(
            np.searchsorted(lower, np.arange(-1, count + 1))
            for lower, count in zip(lowers, self._nodes, strict=True)
        )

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
        support, splines, nodes = self._support, self._splines, ends.reshape(*self._nodes, LANES)
        image = recycled(support.shape, ends.dtype)
        slopes = recycled((self._ndim, support.size), ends.dtype)

        def of_planes(*planes: int) -> None:
            inputs = self._layout, nodes, self._line(), splines.layout, self._table
            _sample(
                *inputs,
                places_for(support.shape[-1], image.dtype),
                as_planes(image),
                slopes,
                *planes,
                width=splines.width,
            )

        support.run(of_planes, splines.nanoseconds / 2)
        return image, slopes

    def change(self, slopes: Array, moves: Array) -> Array:
        """Return the derivative of the image as the nodes go along `moves`."""
        out, nodes = np.zeros(self._support.shape, moves.dtype), moves.reshape(*self._nodes, LANES)

        def of_planes(*planes: int) -> None:
            _change(
                self._layout, nodes, self._line(), slopes, as_planes(out), *planes, ndim=self._ndim
            )

        self._support.run(of_planes, 2)
        return out

    def forces(self, slopes: Array, residual: Array) -> Array:
        """Apply the transpose of `change`."""
        out, length = recycled((*self._nodes, LANES), slopes.dtype), self._support.shape[-1]

        def of_planes(*planes: int) -> None:
            room = (np.zeros((LANES, length), out.dtype), np.empty((length, LANES), out.dtype))
            inputs = self._layout, self._firsts, slopes, as_planes(residual)
            _spread(*inputs, room, out, *planes, ndim=self._ndim)

        run_blocks(of_planes, len(out), 2 * self._support.size / len(out))
        return out.reshape(-1, LANES)

    def _line(self) -> Array:
        return np.empty((self._nodes[2], LANES), self._table.dtype)


class _Layout:
    """For each of three axes, each cell's lower node and its share of the way to the next.

    A cell's slopes lie at its row's offset plus its column.
    """

    def __init__(
        self, lowers: list[Memory], shares: list[Memory], spans: Memory, offsets: Memory
    ) -> None:
        self.lowers, self.shares, self.spans, self.offsets = lowers, shares, spans, offsets

    def row(
        self, nodes: Memory, line: Memory, i: Index, j: Index, ndim: int
    ) -> Iterator[tuple[Index, list[Lanes]]]:
        """Loop over the runs of a row's span, with the nodes' vectors interpolated there."""
        first, end = self.spans[i, j, 0], self.spans[i, j, 1]
        (planes, rows, columns), (down, across, along) = self.lowers, self.shares
        with when(first < end):
            around = [
                [nodes[planes[i] + a, rows[j] + b].flat for b in range(ndim - 1)] for a in (0, 1)
            ]
            for at in runs(columns[first] * LANES, (columns[end - 1] + 2) * LANES):
                near, far = (_blend([row[at] for row in pair], across[j]) for pair in around)
                line.flat[at] = _blend([near, far], down[i])
            for at in runs(first, end, GATHERED, is_padded=True):
                offsets = [column * LANES for column in columns.each(at)]
                left, right = (line.gather(side, offsets) for side in (0, LANES))
                yield at, [_blend([left[axis], right[axis]], along[at]) for axis in range(ndim)]


def _blend(ends: list[Lanes], share: Lanes) -> Lanes:
    return ends[0] if len(ends) == 1 else ends[0] + (ends[1] - ends[0]) * share


@vector_kernel
def _sample(
    lattice: list[Any],
    ends: Memory,
    line: Memory,
    spline: list[Any],
    table: Memory,
    places: list[Memory],
    image: Memory,
    slopes: Memory,
    start: Index,
    stop: Index,
    *,
    width: int,
) -> None:
    layout, stencil = _Layout(*lattice), Stencil(spline, width)
    for i in steps(start, stop):
        for at in runs(0, image[i].size):
            image[i].flat[at] = 0.0
        for j in steps(0, image.shape[1]):
            first, end, offset = layout.spans[i, j, 0], layout.spans[i, j, 1], layout.offsets[i, j]
            for at, points in layout.row(ends, line, i, j, stencil.ndim):
                stencil.note(places, at - first, points)
            for at in runs(first, end, GATHERED, is_padded=True):
                cell = cut_short(at, end)
                image[i, j, cell], gradient = stencil.sample(table, places, at - first)
                for axis, slope in enumerate(gradient):
                    slopes[axis, offset + cell] = slope


@vector_kernel
def _change(
    lattice: list[Any],
    moves: Memory,
    line: Memory,
    slopes: Memory,
    out: Memory,
    start: Index,
    stop: Index,
    *,
    ndim: int,
) -> None:
    layout = _Layout(*lattice)
    for i in steps(start, stop):
        for j in steps(0, out.shape[1]):
            for whole, move in layout.row(moves, line, i, j, ndim):
                at = cut_short(whole, layout.spans[i, j, 1])
                gradient = [slopes[axis, layout.offsets[i, j] + at] for axis in range(ndim)]
                out[i, j, at] = weighted_sum(gradient, move)


@vector_kernel
def _spread(
    lattice: list[Any],
    firsts: list[Memory],
    slopes: Memory,
    residual: Memory,
    room: list[Memory],
    out: Memory,
    start: Index,
    stop: Index,
    *,
    ndim: int,
) -> None:
    """Each row of nodes sums the rows of cells around it, and then each node its part of that."""
    layout, (sums, line), length = _Layout(*lattice), room, residual.shape[2]

    def cells_around(axis: int, node: Index) -> Iterator[tuple[Index, Lanes]]:
        for cell in steps(firsts[axis][node], firsts[axis][node + 2]):
            share = layout.shares[axis][cell]
            yield cell, abs((cell >= firsts[axis][node + 1]).as_float() - share)

    for a in steps(start, stop):
        for b in steps(0, out.shape[1]):
            first, end = Variable(length), Variable(Index.of(0))
            for i, down in cells_around(0, a):
                for j, across in cells_around(1, b):
                    left, right = layout.spans[i, j, 0], layout.spans[i, j, 1]
                    first.value = first.value.minimum((left < right).choose(left, length))
                    end.value = end.value.maximum(right)
                    for at in runs(left, right):
                        pull = residual[i, j, at] * (down * across)
                        for axis in range(ndim):
                            sums[axis, at] += pull * slopes[axis, layout.offsets[i, j] + at]
            for at in runs(0, out[a, b].size):
                out[a, b].flat[at] = 0.0
            with when(first.value < end.value):
                for at in runs(0, length):
                    line.set_points(at, [sums[axis, at] for axis in range(ndim)])
                    for axis in range(ndim):
                        sums[axis, at] = 0.0
                columns = layout.lowers[2]
                for node in steps(columns[first.value], columns[end.value - 1] + 2):
                    total = Variable(constant([0] * LANES))
                    for k, along in cells_around(2, node):
                        total.value += line.load(k * LANES) * along
                    out[a, b].store(node * LANES, total.value)
