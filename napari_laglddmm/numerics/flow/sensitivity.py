"""The derivative of the end points in the velocity, kept for the many products of one PCG solve.

An end point moves by a sum over RK4's stages: a small matrix times the change of the velocity
where the particle then was. With those positions and matrices at hand, nothing is traced again.
"""

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array, kernel
from napari_laglddmm.numerics.compiled.simd import (
    GROUP,
    LANES,
    aligned_rows,
    lane,
    load,
    load_group,
    store,
)
from napari_laglddmm.numerics.compiled.threads import run_blocks
from napari_laglddmm.numerics.compiled.vectors import row_dots
from napari_laglddmm.numerics.flow import rk4
from napari_laglddmm.numerics.flow.characteristics import Flow, Velocity
from napari_laglddmm.numerics.flow.rk4 import TILE, Scratch, Slab, Sweep
from napari_laglddmm.numerics.flow.velocity_stencil import velocity_at

_MOST_BYTES = 2**26
# For each tile: its stages' cells, their positions in those, and each vector's force on each stage.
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
        moves = np.zeros_like(self._starts)

        def of_tiles(*ends: int) -> None:
            work = aligned_rows((1 + self._count) * TILE, moves.dtype)
            _tangent(flow.sweep, record, change, work, moves, ends)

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
            forces = aligned_rows(flow.stages * TILE, scales.dtype)
            ends = rows.start // TILE, rows.stop // TILE
            _adjoint(flow.sweep, record, vectors, scales, forces, slab, ends)

        return flow.gathered(into, self._starts, flow.nanoseconds)

    def _recorded(self) -> Record:
        flow, starts = self._flow, self._starts
        tiles, rows, dtype = -(-len(starts) // TILE), flow.stages * TILE, starts.dtype
        record = (
            np.empty((tiles, rows), np.uint32),
            np.empty((tiles, rows, LANES), dtype),
            np.empty((tiles, self._count, rows, LANES), dtype),
        )
        axes = np.eye(self._count, LANES, dtype=dtype)[:, None]
        vectors = np.repeat(axes, len(starts), 1) if self._along is None else self._along[None]

        def of_tiles(*ends: int) -> None:
            _record(flow.sweep, flow.scratch(), starts, vectors, record, ends)

        run_blocks(of_tiles, tiles, TILE * flow.nanoseconds * (1 + self._count))
        return record


@kernel
def _record(
    sweep: Sweep,
    memory: Scratch,
    starts: Array,
    vectors: Array,
    record: Record,
    ends: tuple[int, ...],
) -> None:
    (work, path, cells, fractions), (kept_cells, kept_fractions, forces) = memory, record
    for tile in range(ends[0], ends[1]):
        first, count = tile * TILE, min(TILE, len(starts) - tile * TILE)
        for p in range(count):
            store(path, p, load(starts, first + p))
        rk4.record_path(sweep, memory, count)
        for row in range(kept_cells.shape[1]):
            kept_cells[tile, row] = cells[row]
            store(kept_fractions, tile * kept_cells.shape[1] + row, load(fractions, row))
        for k in range(len(vectors)):
            for p in range(count):
                store(work, rk4.CARRIED + p, load(vectors, k * len(starts) + first + p))
            rk4.pull_back(sweep, memory, count, forces[tile, k])


@kernel
def _tangent(
    sweep: Sweep, record: Record, change: Array, work: Array, moves: Array, ends: tuple[int, ...]
) -> None:
    (_, strides, span, limits, nodes, blends, _), vectors = sweep, record[2].shape[1]
    for tile in range(ends[0], ends[1]):
        cells, fractions, forces = record[0][tile], record[1][tile], record[2][tile]
        count = min(TILE, len(moves) - tile * TILE)
        for row in range(TILE, len(work)):
            store(work, row, load(limits, 0) * 0.0)
        for s in range(len(nodes)):
            first, blend, here = nodes[s] * span, blends[s], s * TILE
            for p in range(count):
                node = first + cells[np.uint64(here + p)]
                value = velocity_at(change, node, strides, fractions, here + p)
                if blend:
                    later = velocity_at(change, node + span, strides, fractions, here + p)
                    value = value + (later - value) * blend
                store(work, p, value)
            for k in range(vectors):
                for p in range(0, count, GROUP):
                    term = load_group(work, p) * load_group(forces, k * len(cells) + here + p)
                    store(work, (k + 1) * TILE + p, load_group(work, (k + 1) * TILE + p) + term)
        for k in range(vectors):
            for p in range(count):
                terms = load(work, (k + 1) * TILE + p)
                moves[tile * TILE + p, k] = lane(terms, 0) + lane(terms, 1) + lane(terms, 2)


@kernel
def _adjoint(
    sweep: Sweep,
    record: Record,
    vectors: Array,
    scales: Array,
    total: Array,
    slab: Slab,
    ends: tuple[int, ...],
) -> None:
    for tile in range(ends[0], ends[1]):
        cells, fractions, forces = record[0][tile], record[1][tile], record[2][tile]
        count = min(TILE, len(scales) - tile * TILE)
        for k in range(len(forces)):
            for here in range(0, len(cells), TILE):
                for p in range(count):
                    row = np.uint64(tile * TILE + p)
                    force = load(forces, k * len(cells) + here + p) * (
                        vectors[row, k] * scales[row]
                    )
                    store(total, here + p, force + load(total, here + p) if k else force)
        rk4.spread(sweep, (cells, fractions), count, total, slab)
