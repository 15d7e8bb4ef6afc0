"""The characteristics of a velocity (equation 2.4), and their derivatives in that velocity."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from napari_laglddmm.numerics.compiled.caching import cached_property
from napari_laglddmm.numerics.compiled.kernels import Array, kernel
from napari_laglddmm.numerics.compiled.simd import LANES, aligned_rows
from napari_laglddmm.numerics.compiled.threads import element_strides, run_blocks, run_rows
from napari_laglddmm.numerics.flow import rk4
from napari_laglddmm.numerics.grids import to_lanes
from napari_laglddmm.numerics.regions import bounding_region

BACKWARD = (1.0, 0.0)
FORWARD = (0.0, 1.0)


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
        rows = np.empty((len(planar), planar.shape[2], LANES), planar.dtype)
        run_blocks(lambda a, b: _interleave(planar, rows, a, b), planar.shape[2], 3 * len(planar))
        return rows

    @cached_property
    def reach(self) -> int:
        """How many cells a particle can travel along the first axis."""
        component = self.values[:, 0]
        return math.ceil(max(component.max(), -component.min()))


class Flow:
    """RK4 characteristics of a velocity between two times."""

    def __init__(self, velocity: Velocity, steps: int, times: tuple[float, float]) -> None:
        self.velocity = velocity
        values, cells = velocity.values, velocity.cells
        nodes, blends, dt = _stages(steps, *times, len(values), values.dtype)
        limits = np.ones((1, LANES), values.dtype)
        limits[0, : len(cells)] = np.array(cells) - 1
        field = velocity.interleaved, element_strides(cells), math.prod(cells), limits
        self.sweep: rk4.Sweep = (*field, nodes, blends, dt)
        self.stages = len(nodes)
        self.nanoseconds = 3.0 * (len(nodes) + np.count_nonzero(blends))

    def ends(self, starts: Array, out: Array | None = None) -> Array:
        """Return where the particles end. `out` may be `starts` itself."""
        ends = np.empty_like(starts) if out is None else out
        run_rows(
            lambda *block: rk4.trace(self.sweep, self.scratch(), *block),
            starts,
            ends,
            nanoseconds=self.nanoseconds,
        )
        return ends

    def ends_of(self, which: Array, starts: Array) -> Array:
        """Return where some of the particles end. The other rows hold nothing of use."""
        ends = np.empty_like(starts)
        run_rows(
            lambda block: rk4.trace_some(self.sweep, self.scratch(), starts, ends, block),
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

        def into(slab: rk4.Slab, rows: slice) -> None:
            forces = aligned_rows(self.stages * rk4.TILE, starts.dtype)
            parts = starts[rows], vectors[rows], scales[rows]
            rk4.reverse(self.sweep, self.scratch(), forces, slab, *parts)

        return self.gathered(into, starts, 3 * self.nanoseconds, add_to)

    def gathered(
        self,
        spread: Callable[[rk4.Slab, slice], None],
        starts: Array,
        nanoseconds: float,
        add_to: Array | None = None,
    ) -> Array:
        """Return the sum of what `spread` puts on the nodes, for each block of whole tiles."""
        values, cells = self.velocity.values, self.velocity.cells
        gradient = np.zeros(values.shape, values.dtype) if add_to is None else add_to
        if not len(starts):
            return gradient
        plane, reach = math.prod(cells[1:]), self.velocity.reach

        def of_tiles(first: int, end: int) -> tuple[int, Array]:
            # A private slab, as thick as the block's particles can travel: no races, little memory.
            block, rows = slice(first * rk4.TILE, end * rk4.TILE), slice(0, cells[0])
            if len(starts[block]) < max(len(starts), plane):
                rows = bounding_region(starts[block], reach + 2, cells)[0]
                rows = slice(min(rows.start, cells[0] - 2), max(rows.stop, 2))
            slab = np.zeros((len(values), (rows.stop - rows.start) * plane, LANES), values.dtype)
            spread((slab, slab.shape[1], rows.start * plane), block)
            return rows.start * plane, slab

        slabs = run_blocks(of_tiles, -(-len(starts) // rk4.TILE), rk4.TILE * nanoseconds)
        planar = gradient.reshape(*values.shape[:2], -1)

        def collect(start: int, stop: int) -> None:
            for first, slab in slabs:
                _add_slab(planar, slab, first, max(start, first), min(stop, first + slab.shape[1]))

        run_blocks(collect, planar.shape[2], 4 * len(values))
        return gradient

    def scratch(self) -> rk4.Scratch:
        return rk4.scratch(self.stages, self.velocity.values.dtype)


@lru_cache(64)
def _stages(
    steps: int, start: float, end: float, time_nodes: int, dtype: np.dtype[Any]
) -> tuple[Array, Array, float]:
    """Return each stage's time node, its share of the way to the next, and the step."""
    dt = (end - start) / steps
    times = start + dt * np.add.outer(np.arange(steps), rk4.STAGE_TIMES).ravel()
    position = np.clip(times, 0, 1) * (time_nodes - 1)
    nodes = np.floor(position + 1e-9)
    blends = np.where(position - nodes > 1e-9, position - nodes, 0)
    return nodes.astype(np.int64), blends.astype(dtype), dt


def integration_error(velocity: Velocity, steps: int, points: Array, voxel: Array) -> float:
    """Return the 99th percentile, in voxels, of the error of the flow from (n, d) `points`.

    It is the larger of the miss after going there and back, and the move on halving the step.
    `voxel` is a voxel's size in velocity cells.
    """
    starts = to_lanes(points, velocity.values.dtype)
    there = Flow(velocity, steps, BACKWARD).ends(starts)
    round_trip = Flow(velocity, steps, FORWARD).ends(there) - starts
    refined = Flow(velocity, 2 * steps, BACKWARD).ends(starts) - there
    misses = np.stack([round_trip, refined])[..., : len(voxel)] / voxel
    return float(np.percentile(np.sqrt((misses**2).sum(-1)), 99, axis=1).max())


@kernel
def _interleave(planar: Array, rows: Array, start: int, stop: int) -> None:
    for t in range(len(planar)):
        for i in range(np.uint64(start), np.uint64(stop)):
            for c in range(LANES):
                rows[t, i, c] = planar[t, c, i] if c < planar.shape[1] else 0


@kernel
def _add_slab(planar: Array, slab: Array, first: int, start: int, stop: int) -> None:
    for t in range(len(planar)):
        for i in range(start, stop):
            for c in range(planar.shape[1]):
                planar[t, c, np.uint64(i)] += slab[t, np.uint64(i - first), c]
