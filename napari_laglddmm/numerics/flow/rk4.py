"""RK4 kernels (Algorithm 1): the characteristics, and their exact tangent and reverse sweeps.

Particles go in tiles, stage by stage. Each stage alternates between arithmetic on four particles
at once and short loops of gathers, whose latencies then overlap. The cells that one tile passes
through are the only scratch: `dy/dv` is not formed here.

Stage `s` reads the velocity at time node `nodes[s]`, plus `blends[s]` of the way to the next.
Beyond its outer cells the velocity stays constant.
"""

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array, kernel
from napari_laglddmm.numerics.compiled.simd import (
    GROUP,
    aligned_rows,
    inside,
    lane,
    load,
    load_group,
    locate,
    store,
)
from napari_laglddmm.numerics.flow.velocity_stencil import (
    gradient_transposed,
    spread_force,
    velocity_at,
    velocity_change,
)

TILE = 64
STAGE_TIMES = (0.0, 0.5, 0.5, 1.0)
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
# How far along a stage's slope the next stage starts. The last starts the next step instead.
_REACH = (0.5, 0.5, 1.0, 0.0)

# The tiles of the work array.
_SLOPE, _SUM, CARRIED, _STAGE = (i * TILE for i in range(4))

# field, strides, nodes per time, largest indices, nodes, blends, signed step
Sweep = tuple[Array, tuple[int, ...], int, Array, Array, Array, float]
# work, then for each stage: points, their cells, and their positions in those
Scratch = tuple[Array, Array, Array, Array]
# some planes of the gradient, its nodes per time, and the node at which it starts
Slab = tuple[Array, int, int]


def scratch(stages: int, dtype: np.dtype[np.floating]) -> Scratch:
    """Return the scratch that one thread needs."""
    rows = (stages + 1) * TILE
    room = aligned_rows(2 * rows + 4 * TILE, dtype)
    path, fractions, work = room[:rows], room[rows : 2 * rows], room[2 * rows :]
    return work, path, np.zeros(rows, np.uint32), fractions


@kernel
def record_path(sweep: Sweep, memory: Scratch, count: int) -> None:
    """Advance the first `count` rows of the path, keeping each stage in the next tile."""
    field, strides, span, limits, nodes, blends, dt = sweep
    work, path, cells, fractions = memory
    last = load(limits, 0)
    for p in range(0, count, GROUP):
        locate(fractions, cells, p, load_group(path, p), last, strides)
    for s in range(len(nodes)):
        stage, first, blend, here = s & 3, nodes[s] * span, blends[s], s * TILE
        for p in range(count):
            node = first + cells[np.uint64(here + p)]
            slope = velocity_at(field, node, strides, fractions, here + p)
            if blend:
                later = velocity_at(field, node + span, strides, fractions, here + p)
                slope = slope + (later - slope) * blend
            store(work, _SLOPE + p, slope)
        weight, reach = dt * _WEIGHTS[stage], dt * _REACH[stage]
        for p in range(0, count, GROUP):
            slopes = load_group(work, _SLOPE + p)
            total = slopes * weight + load_group(work, _SUM + p) if stage else slopes * weight
            points = load_group(path, here - stage * TILE + p) + (
                total if stage == 3 else slopes * reach
            )
            store(work, _SUM + p, total)
            store(path, here + TILE + p, points)
            locate(fractions, cells, here + TILE + p, points, last, strides)


@kernel
def trace(sweep: Sweep, memory: Scratch, starts: Array, ends: Array) -> None:
    """Write the end point of each characteristic."""
    path = memory[1]
    final = len(path) - TILE
    for tile in range(0, len(starts), TILE):
        count = min(TILE, len(starts) - tile)
        for p in range(count):
            store(path, p, load(starts, tile + p))
        record_path(sweep, memory, count)
        for p in range(count):
            store(ends, tile + p, load(path, final + p))


@kernel
def trace_some(sweep: Sweep, memory: Scratch, starts: Array, ends: Array, which: Array) -> None:
    """Do the same for some of the rows."""
    path = memory[1]
    final = len(path) - TILE
    for tile in range(0, len(which), TILE):
        count = min(TILE, len(which) - tile)
        for p in range(count):
            store(path, p, load(starts, which[np.uint64(tile + p)]))
        record_path(sweep, memory, count)
        for p in range(count):
            store(ends, which[np.uint64(tile + p)], load(path, final + p))


@kernel
def tangent(sweep: Sweep, memory: Scratch, direction: Array, starts: Array, moves: Array) -> None:
    """Write how each end point moves as the velocity changes by `direction`."""
    field, strides, span, limits, nodes, blends, dt = sweep
    work, path, cells, fractions = memory
    last = load(limits, 0)
    for tile in range(0, len(starts), TILE):
        count = min(TILE, len(starts) - tile)
        for p in range(count):
            store(path, p, load(starts, tile + p))
            store(work, CARRIED + p, last - last)
            store(work, _STAGE + p, last - last)
        record_path(sweep, memory, count)
        for s in range(len(nodes)):
            stage, first, blend, here = s & 3, nodes[s] * span, blends[s], s * TILE
            for p in range(count):
                node, row = first + cells[np.uint64(here + p)], here + p
                slope = velocity_change(
                    field, direction, node, strides, fractions, row, work, _STAGE + p
                )
                if blend:
                    later = velocity_change(
                        field, direction, node + span, strides, fractions, row, work, _STAGE + p
                    )
                    slope = slope + (later - slope) * blend
                store(work, _SLOPE + p, slope)
            weight, reach = dt * _WEIGHTS[stage], dt * _REACH[stage]
            for p in range(0, count, GROUP):
                slopes = load_group(work, _SLOPE + p)
                total = slopes * weight + load_group(work, _SUM + p) if stage else slopes * weight
                move = load_group(work, CARRIED + p) + (total if stage == 3 else slopes * reach)
                store(work, CARRIED + p if stage == 3 else _SUM + p, move if stage == 3 else total)
                store(work, _STAGE + p, move * inside(load_group(path, here + TILE + p), last))
        for p in range(count):
            store(moves, tile + p, load(work, CARRIED + p))


@kernel
def pull_back(sweep: Sweep, memory: Scratch, count: int, forces: Array) -> None:
    """Carry the forces on a tile's end points back along its path, and write each stage's."""
    field, strides, span, limits, nodes, blends, dt = sweep
    work, path, cells, fractions = memory
    last, final = load(limits, 0), (len(nodes) - 1) * TILE
    for p in range(0, count, GROUP):
        store(forces, final + p, load_group(work, CARRIED + p) * (dt * _WEIGHTS[3]))
    for s in range(len(nodes) - 1, 0, -1):
        stage, first, blend, here = s & 3, nodes[s] * span, blends[s], s * TILE
        for p in range(count):
            node, force = first + cells[np.uint64(here + p)], load(forces, here + p)
            on_point = gradient_transposed(field, node, strides, fractions, here + p, force)
            if blend:
                later = gradient_transposed(field, node + span, strides, fractions, here + p, force)
                on_point = on_point + (later - on_point) * blend
            store(work, _SLOPE + p, on_point)
        weight, reach = dt * _WEIGHTS[(s - 1) & 3], dt * _REACH[(s - 1) & 3]
        for p in range(0, count, GROUP):
            on_points = load_group(work, _SLOPE + p) * inside(load_group(path, here + p), last)
            total = on_points + load_group(work, CARRIED + p if stage == 3 else _SUM + p)
            store(work, _SUM + p if stage else CARRIED + p, total)
            store(
                forces, here - TILE + p, load_group(work, CARRIED + p) * weight + on_points * reach
            )


@kernel
def spread(
    sweep: Sweep, positions: tuple[Array, Array], count: int, forces: Array, slab: Slab
) -> None:
    """Share the forces on a tile's stages among the velocity's nodes."""
    _, strides, _, _, nodes, blends, _ = sweep
    (cells, fractions), (gradient, slab_span, slab_start) = positions, slab
    for s in range(len(nodes)):
        target, blend, here = nodes[s] * slab_span - slab_start, blends[s], s * TILE
        for visit in range(TILE):
            # Neighbours add to the same nodes, and would wait for each other if taken in order.
            p = (visit & 7) * (TILE // 8) + (visit >> 3)
            if p >= count:
                continue
            cell, force = cells[np.uint64(here + p)], load(forces, here + p)
            if blend:
                later = force * blend
                force = force - later
                spread_force(
                    gradient, target + slab_span + cell, strides, fractions, here + p, later
                )
            spread_force(gradient, target + cell, strides, fractions, here + p, force)


@kernel
def reverse(
    sweep: Sweep,
    memory: Scratch,
    forces: Array,
    slab: Slab,
    starts: Array,
    vectors: Array,
    scales: Array,
) -> None:
    """Add the gradient of `sum(scales * vectors * ends)` to the slab, skipping idle particles."""
    work, path, cells, fractions = memory
    count = 0
    for p in range(len(starts)):
        force = load(vectors, p) * scales[p]
        if abs(lane(force, 0)) + abs(lane(force, 1)) + abs(lane(force, 2)) != 0:
            store(path, count, load(starts, p))
            store(work, CARRIED + count, force)
            count += 1
        if count == TILE or p == len(starts) - 1:
            record_path(sweep, memory, count)
            pull_back(sweep, memory, count, forces)
            spread(sweep, (cells, fractions), count, forces, slab)
            count = 0
