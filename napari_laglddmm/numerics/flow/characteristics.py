"""The characteristics of a velocity (equation 2.4), and their derivatives in that velocity."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from napari_laglddmm.numerics.compiled.caching import cached_property
from napari_laglddmm.numerics.compiled.control import runs, steps
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.recycling import recycled
from napari_laglddmm.numerics.compiled.simd import vector_kernel
from napari_laglddmm.numerics.compiled.symbols import LANES, Index
from napari_laglddmm.numerics.compiled.threads import run_blocks, run_rows
from napari_laglddmm.numerics.compiled.vectors import row_dots
from napari_laglddmm.numerics.flow import rk4
from napari_laglddmm.numerics.grids import to_lanes
from napari_laglddmm.numerics.regions import bounding_region

BACKWARD = (1.0, 0.0)
FORWARD = (0.0, 1.0)
_ALL = np.empty(0, np.uint32)
# Some planes of a gradient's nodes for each time, and the node at which they start.
Slab = tuple[Array, int]


class Velocity:
    """A velocity of shape `(time nodes, d, *cells)`, in cells per unit time.

    Points are (n, 4) rows in the index space of those cells. Each axis needs two cells.
    """

    def __init__(self, values: Array) -> None:
        self.values = np.ascontiguousarray(values)
        self.cells: tuple[int, ...] = values.shape[2:]

    @cached_property
    def interleaved(self) -> Array:
        """The values with each node's components side by side, as the kernels read them."""
        planar = self.values.reshape(*self.values.shape[:2], -1)
        rows = recycled((len(planar), planar.shape[2], LANES), planar.dtype)
        of_block = partial(_interleave, planar, rows, ndim=len(self.cells))
        run_blocks(of_block, planar.shape[2], len(planar))
        return rows

    @cached_property
    def reach(self) -> int:
        """How many cells a particle can travel along the first axis."""
        component = self.values[:, 0]
        return math.ceil(max(component.max(), -component.min()))


class Flow:
    """RK4 characteristics of a velocity between two times."""

    def __init__(
        self,
        velocity: Velocity,
        steps: int,
        times: tuple[float, float],
        method: rk4.Method = rk4.RK4,
    ) -> None:
        self.velocity, self._steps, self._times, values = velocity, steps, times, velocity.values
        nodes, factors = _stages(method, steps, *times, len(values), values.dtype)
        self.sweep = velocity.interleaved, velocity.cells, nodes, factors
        self.stages = len(nodes)
        self.nanoseconds = 2.0 * (len(nodes) + np.count_nonzero(factors[:, 0]))

    def rough(self) -> "Flow":
        """Return the flow under the midpoint rule, whose sweeps cost half. One step stays RK4."""
        is_too_rough = self._steps == 1
        return self if is_too_rough else Flow(self.velocity, self._steps, self._times, rk4.MIDPOINT)

    def ends(self, starts: Array, out: Array | None = None) -> Array:
        """Return where the particles end. `out` may be `starts` itself."""
        ends = recycled(starts.shape, starts.dtype) if out is None else out
        run_rows(
            lambda *block: rk4.trace(self.sweep, self.scratch(), *block, _ALL),
            starts,
            ends,
            nanoseconds=self.nanoseconds,
        )
        return ends

    def ends_of(self, which: Array, starts: Array) -> Array:
        """Return where some of the particles end. The other rows hold nothing of use."""
        ends = recycled(starts.shape, starts.dtype)
        run_rows(
            lambda block: rk4.trace(self.sweep, self.scratch(), starts, ends, block),
            which,
            nanoseconds=self.nanoseconds,
        )
        return ends

    def tangent(self, starts: Array, direction: Velocity) -> Array:
        """Return `d ends / d velocity` times `direction`."""
        moves, change = np.empty_like(starts), direction.interleaved
        run_rows(
            lambda *block: rk4.tangent(self.sweep, self.scratch(), change, *block),
            starts,
            moves,
            nanoseconds=3 * self.nanoseconds,
        )
        return moves

    def adjoint(
        self, starts: Array, vectors: Array, scales: Array, add_to: Array | None = None
    ) -> Array:
        """Return the transpose of `d ends / d velocity` times the forces `scales * vectors`."""

        def into(slab: Slab, rows: slice) -> None:
            parts = starts[rows], vectors[rows], scales[rows]
            rk4.reverse(self.sweep, self.scratch(), slab, *parts)

        return self.gathered(into, starts, 3 * self.nanoseconds, add_to)

    def gathered(
        self,
        spread: Callable[[Slab, slice], None],
        starts: Array,
        nanoseconds: float,
        add_to: Array | None = None,
    ) -> Array:
        """Return the sum of what `spread` puts on the nodes, for each block of whole tiles."""
        values, cells = self.velocity.values, self.velocity.cells
        if not len(starts):
            return np.zeros(values.shape, values.dtype) if add_to is None else add_to
        plane = math.prod(cells[1:])

        def of_tiles(first: int, end: int) -> Slab:
            # A private slab, as thick as the block's particles can travel: no races, little memory.
            block, rows = slice(first * rk4.TILE, end * rk4.TILE), slice(0, cells[0])
            if len(starts[block]) < max(len(starts), plane):
                rows = bounding_region(starts[block], self.velocity.reach + 2, cells)[0]
                rows = slice(min(rows.start, cells[0] - 2), max(rows.stop, 2))
            nodes = recycled((len(values), (rows.stop - rows.start) * plane, LANES), values.dtype)
            nodes.fill(0)
            spread(slab := (nodes, rows.start * plane), block)
            return slab

        slabs = run_blocks(
            of_tiles, -(-len(starts) // rk4.TILE), rk4.TILE * nanoseconds, has_rims=True
        )
        gradient = recycled(values.shape, values.dtype) if add_to is None else add_to
        planar = gradient.reshape(*values.shape[:2], -1)

        def collect(start: int, stop: int) -> None:
            if add_to is None:
                planar[..., start:stop] = 0
            for nodes, first in slabs:
                shared = max(start, first), min(stop, first + nodes.shape[1])
                _add_slab(planar, nodes, first, *shared, ndim=len(cells))

        run_blocks(collect, planar.shape[2], 3 * len(values))
        return gradient

    def scratch(self) -> tuple[Array, ...]:
        return rk4.scratch(self.stages, len(self.velocity.cells), self.velocity.values.dtype)


@lru_cache(64)
def _stages(
    method: rk4.Method, steps: int, start: float, end: float, time_nodes: int, dtype: np.dtype[Any]
) -> tuple[Array, Array]:
    """Return each stage's time node. Then its share of the way to the next, and its `factors`."""
    dt = (end - start) / steps
    times = start + dt * np.add.outer(np.arange(steps), method.times).ravel()
    position = np.clip(times, 0, 1) * (time_nodes - 1)
    nodes = np.floor(position + 1e-9)
    blends = np.where(position - nodes > 1e-9, position - nodes, 0)
    of_step = [*dt * np.array([method.weights, method.reaches]), np.equal(method.reaches, 0)]
    return nodes.astype(np.int64), np.stack([blends, *np.tile(of_step, steps)], 1).astype(dtype)


def integration_error(velocity: Velocity, steps: int, points: Array, voxel: Array) -> float:
    """Return the 99th percentile, in voxels, of the error of the flow from (n, d) `points`.

    It is the larger of the miss after going there and back, and the move on halving the step.
    `voxel` is a voxel's size in velocity cells.
    """
    starts = to_lanes(points, velocity.values.dtype)
    there = Flow(velocity, steps, BACKWARD).ends(starts)
    round_trip = Flow(velocity, steps, FORWARD).ends(there) - starts
    refined = Flow(velocity, 2 * steps, BACKWARD).ends(starts) - there
    factors, rank = to_lanes([1 / voxel], starts.dtype), round(0.99 * (len(starts) - 1))
    misses = (miss * factors for miss in (round_trip, refined))
    return math.sqrt(np.max([np.partition(row_dots(each, each), rank)[rank] for each in misses]))


@vector_kernel
def _interleave(planar: Memory, rows: Memory, start: Index, stop: Index, *, ndim: int) -> None:
    for t in steps(0, planar.shape[0]):
        for at in runs(start, stop):
            rows[t].set_points(at, [planar[t, axis, at] for axis in range(ndim)])


@vector_kernel
def _add_slab(
    planar: Memory, slab: Memory, first: Index, start: Index, stop: Index, *, ndim: int
) -> None:
    for t in steps(0, planar.shape[0]):
        for at in runs(start, stop):
            for axis, part in enumerate(slab[t].points(at - first, ndim)):
                planar[t, axis, at] += part
