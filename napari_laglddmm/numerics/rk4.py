"""RK4 kernels: the characteristics, and their exact tangent and reverse sweeps.

Particles go in tiles, stage by stage, so that the latencies of neighbours overlap. The stage
points of one tile are the only scratch; `dy/dv` is never formed.

Stage `s` reads the velocity at time node `nodes[s]`, plus `blends[s]` of the way to the next.
"""

from typing import Any

from napari_laglddmm.numerics.blocks import Array, kernel
from napari_laglddmm.numerics.simd import lane, load, store
from napari_laglddmm.numerics.velocity_stencil import pull_and_spread, velocity_at, velocity_change

TILE = 32
STAGE_TIMES = (0.0, 0.5, 0.5, 1.0)
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
# How far along a stage's slope the next stage starts. The last starts the next step instead.
_REACH = (0.5, 0.5, 1.0, 0.0)

# field, strides, nodes per time, largest indices, nodes, blends, signed step
Sweep = tuple[Array, tuple[int, ...], int, Array, Array, Array, float]


@kernel
def _record_path(sweep: Sweep, path: Array, sums: Array, count: int) -> None:
    """Advance the first `count` rows of `path`, keeping each stage's points in the next tile."""
    field, strides, span, limits, nodes, blends, dt = sweep
    last = load(limits, 0)
    for s in range(len(nodes)):
        stage, first, blend = s & 3, nodes[s] * span, blends[s]
        weight, reach = dt * _WEIGHTS[stage], dt * _REACH[stage]
        for p in range(count):
            point = load(path, s * TILE + p)
            slope = velocity_at(field, first, strides, last, point)
            if blend:
                later = velocity_at(field, first + span, strides, last, point)
                slope = slope + (later - slope) * blend
            total = slope * weight + load(sums, p) if stage else slope * weight
            store(sums, p, total)
            move = total if stage == 3 else slope * reach
            store(path, (s + 1) * TILE + p, load(path, (s - stage) * TILE + p) + move)


@kernel
def trace(sweep: Sweep, path: Array, work: Array, starts: Array, ends: Array) -> None:
    """Write the end point of each characteristic."""
    final = len(path) - TILE
    for first in range(0, len(starts), TILE):
        count = min(TILE, len(starts) - first)
        for p in range(count):
            store(path, p, load(starts, first + p))
        _record_path(sweep, path, work, count)
        for p in range(count):
            store(ends, first + p, load(path, final + p))


@kernel
def tangent(sweep: Sweep, path: Array, work: Array, direction: Array, starts: Array, moves: Array) -> None:
    """Write how each end point moves as the velocity changes by `direction`."""
    field, strides, span, limits, nodes, blends, dt = sweep
    last = load(limits, 0)
    for tile in range(0, len(starts), TILE):
        count = min(TILE, len(starts) - tile)
        for p in range(count):
            store(path, p, load(starts, tile + p))
            store(moves, tile + p, last - last)
            store(work, TILE + p, last - last)
        _record_path(sweep, path, work, count)
        for s in range(len(nodes)):
            stage, first, blend = s & 3, nodes[s] * span, blends[s]
            weight, reach = dt * _WEIGHTS[stage], dt * _REACH[stage]
            for p in range(count):
                point, move = load(path, s * TILE + p), load(work, TILE + p)
                slope = velocity_at(direction, first, strides, last, point)
                slope = slope + velocity_change(field, first, strides, last, point, move)
                if blend:
                    later = velocity_at(direction, first + span, strides, last, point)
                    later = later + velocity_change(field, first + span, strides, last, point, move)
                    slope = slope + (later - slope) * blend
                total = slope * weight + load(work, p) if stage else slope * weight
                store(work, p, total)
                move = load(moves, tile + p) + (total if stage == 3 else slope * reach)
                store(work, TILE + p, move)
                if stage == 3:
                    store(moves, tile + p, move)


@kernel
def _reverse_tile(sweep: Sweep, path: Array, work: Array, count: int, slab: tuple[Array, int, int]) -> None:
    """Carry the forces in the second tile of `work` back along the recorded path."""
    field, strides, span, limits, nodes, blends, dt = sweep
    gradient, slab_span, slab_start = slab
    last = load(limits, 0)
    for s in range(len(nodes) - 1, -1, -1):
        stage, first, blend = s & 3, nodes[s] * span, blends[s]
        target = nodes[s] * slab_span - slab_start
        weight, reach = dt * _WEIGHTS[stage], dt * _REACH[stage]
        for p in range(count):
            point, at_step_end = load(path, s * TILE + p), load(work, TILE + p)
            force = at_step_end * weight
            if stage < 3:
                force = force + load(work, 2 * TILE + p) * reach
            later = force * blend
            pull = pull_and_spread(field, first, strides, last, point, force - later, gradient, target)
            if blend:
                pull = pull + pull_and_spread(
                    field, first + span, strides, last, point, later, gradient, target + slab_span
                )
            store(work, 2 * TILE + p, pull)
            total = pull + (at_step_end if stage == 3 else load(work, p))
            store(work, p if stage else TILE + p, total)


@kernel
def _is_zero(force: Any) -> bool:
    return bool(abs(lane(force, 0)) + abs(lane(force, 1)) + abs(lane(force, 2)) == 0)


@kernel
def reverse(
    sweep: Sweep,
    path: Array,
    work: Array,
    slab: tuple[Array, int, int],
    starts: Array,
    vectors: Array,
    scales: Array,
) -> None:
    """Add the gradient of `sum(scales * vectors * ends)` to the slab, skipping idle particles."""
    count = 0
    for p in range(len(starts)):
        force = load(vectors, p) * scales[p]
        if not _is_zero(force):
            store(path, count, load(starts, p))
            store(work, TILE + count, force)
            count += 1
        if count == TILE or p == len(starts) - 1:
            _record_path(sweep, path, work, count)
            _reverse_tile(sweep, path, work, count, slab)
            count = 0
