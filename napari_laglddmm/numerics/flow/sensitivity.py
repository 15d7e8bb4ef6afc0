"""The derivative of the end points in the velocity, kept for the many products of one PCG solve.

An end point moves by a sum over RK4's stages: a small matrix times the change of the velocity
where the particle then was. With those positions and matrices at hand, nothing is traced again.
"""

from typing import Any

import numpy as np

from napari_laglddmm.numerics.compiled.control import cut_short, filled, steps
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.recycling import recycled
from napari_laglddmm.numerics.compiled.simd import aligned_zeros, vector_kernel
from napari_laglddmm.numerics.compiled.symbols import LANES, Index, weighted_sum
from napari_laglddmm.numerics.compiled.threads import run_blocks
from napari_laglddmm.numerics.compiled.vectors import row_dots
from napari_laglddmm.numerics.flow import rk4
from napari_laglddmm.numerics.flow.characteristics import Flow, Slab, Velocity
from napari_laglddmm.numerics.flow.rk4 import TILE, Sweep, Tile, store, tile_runs

_MOST_BYTES = 2**26
# For each tile and stage: the cells, the fractions across those, and each vector's force.
Record = tuple[Array, Array, Array]


class Sensitivity:
    """How end points move with the velocity. With `along`, lane 0 has the move along that vector.

    If the record would be large, every product traces again.
    """

    def __init__(self, flow: Flow, starts: Array, along: Array | None = None) -> None:
        self._flow, self._starts, self._along = flow, starts, along
        self._count = len(flow.velocity.cells) if along is None else 1
        is_small = flow.stages * starts.nbytes * (1 + self._count) <= _MOST_BYTES
        self._record = self._recorded() if is_small else None

    def tangent(self, direction: Velocity) -> Array:
        """Return the (n, 4) moves as the velocity changes by `direction`."""
        flow, record, change = self._flow, self._record, direction.interleaved
        if record is None:
            moves = flow.tangent(self._starts, direction)
            if self._along is not None:
                moves[:, 0] = row_dots(self._along, moves)
            return moves
        moves, count = np.empty_like(self._starts), self._count

        def of_tiles(*ends: int) -> None:
            room = (
                aligned_zeros((2, 1, TILE, LANES), moves.dtype),
                aligned_zeros((count, TILE), moves.dtype),
            )
            _tangent(flow.sweep, record, room, change, moves, *ends, vectors=count)

        run_blocks(of_tiles, len(record[0]), TILE * flow.nanoseconds)
        return moves

    def adjoint(self, vectors: Array, scales: Array) -> Array:
        """Return the transpose of `tangent` times `scales * vectors`."""
        flow, record = self._flow, self._record
        if record is None:
            if self._along is not None:
                vectors, scales = self._along, vectors[:, 0] * scales
            return flow.adjoint(self._starts, vectors, scales)

        def into(slab: Slab, rows: slice) -> None:
            forces = aligned_zeros((flow.stages, TILE, LANES), scales.dtype)
            ends = rows.start // TILE, rows.stop // TILE
            _adjoint(flow.sweep, record, vectors, scales, forces, slab, *ends, vectors=self._count)

        return flow.gathered(into, self._starts, flow.nanoseconds)

    def _recorded(self) -> Record:
        flow, starts, ndim = self._flow, self._starts, len(self._flow.velocity.cells)
        tiles, dtype = -(-len(starts) // TILE), starts.dtype
        record = (
            recycled((tiles, flow.stages + 1, TILE), np.int32),
            recycled((tiles, flow.stages + 1, ndim, TILE), dtype),
            recycled((tiles, flow.stages, self._count, ndim, TILE), dtype),
        )
        axes = np.eye(self._count, LANES, dtype=dtype)[:, None]
        vectors = np.repeat(axes, len(starts), 1) if self._along is None else self._along[None]

        def of_tiles(*ends: int) -> None:
            _record(flow.sweep, flow.scratch(), starts, vectors, record, *ends)

        run_blocks(of_tiles, tiles, TILE * flow.nanoseconds * (1 + self._count))
        return record


@vector_kernel
def _record(
    flow: list[Any],
    room: list[Memory],
    starts: Memory,
    vectors: Memory,
    record: list[Memory],
    start: Index,
    stop: Index,
) -> None:
    sweep = Sweep(*flow)
    for number in steps(start, stop):
        cells, fractions, forces = (part[number] for part in record)
        tile, first = Tile(*room)._replace(cells=cells, fractions=fractions), number * TILE
        count = (starts.shape[0] - first).minimum(TILE)
        tile.fill(count, lambda p: starts.load((first + p) * LANES))
        rk4.advance(sweep, tile, records=True)
        for k in steps(0, vectors.shape[0]):
            tile.fill(count, lambda p: vectors[k].load((first + p) * LANES))
            for at in tile_runs():
                on_end = tile.rows.points(at, sweep.ndim)
                rk4.pull_back(
                    sweep, tile, at, on_end, lambda s, force: store(forces[s, k], at, force)
                )


@vector_kernel
def _tangent(
    flow: list[Any],
    record: list[Memory],
    room: list[Memory],
    change: Memory,
    moves: Memory,
    start: Index,
    stop: Index,
    *,
    vectors: int,
) -> None:
    sweep, (found, sums) = Sweep(*flow), room
    for number in steps(start, stop):
        cells, fractions, forces = (part[number] for part in record)
        for s in steps(0, sweep.stages):
            rows = sweep.read(change, s, cells[s], fractions[s], found)
            for at in tile_runs():
                for k in range(vectors):
                    sums[k, at] += weighted_sum(
                        sweep.vector(forces[s, k], at), rows.points(at, sweep.ndim)
                    )
        for at in tile_runs():
            moves.set_points(
                cut_short(at + number * TILE, moves.shape[0]), [sums[k, at] for k in range(vectors)]
            )
            store(sums, at, [filled(0)] * vectors)


@vector_kernel
def _adjoint(
    flow: list[Any],
    record: list[Memory],
    pulls: Memory,
    scales: Memory,
    totals: Memory,
    slab: list[Any],
    start: Index,
    stop: Index,
    *,
    vectors: int,
) -> None:
    sweep = Sweep(*flow)
    for number in steps(start, stop):
        cells, fractions, forces = (part[number] for part in record)
        for at in tile_runs():
            row = cut_short(at + number * TILE, scales.size)
            weights = [pull * scales[row] for pull in pulls.points(row, vectors)]
            for s in steps(0, sweep.stages):
                each = zip(*(sweep.vector(forces[s, k], at) for k in range(vectors)), strict=True)
                totals[s].set_points(at, [weighted_sum(weights, parts) for parts in each])
        rk4.spread(sweep, cells, fractions, totals, slab)
