"""Runge-Kutta kernels (Algorithm 1): the characteristics, and their tangent and reverse sweeps.

Particles go in tiles, stage by stage, so that the reads of several runs overlap. The cells that one
tile passes through are the only scratch: `dy/dv` is not formed here. Beyond its outer cells the
velocity stays constant.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from napari_laglddmm.numerics.compiled.control import Variable, filled, runs, steps, when
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.points import locate
from napari_laglddmm.numerics.compiled.simd import aligned_zeros, per_thread, vector_kernel
from napari_laglddmm.numerics.compiled.symbols import LANES, Index, Lanes, weighted_sum
from napari_laglddmm.numerics.flow.velocity_stencil import (
    Vector,
    corner_pairs,
    interpolated,
    spread_force,
)

TILE = 64


class Method(NamedTuple):
    """Each stage's time in a step, its weight, and how far along its slope the next starts."""

    times: tuple[float, ...]
    weights: tuple[float, ...]
    reaches: tuple[float, ...]


RK4 = Method((0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6), (0.5, 0.5, 1.0, 0.0))
MIDPOINT = Method((0.0, 0.5), (0.0, 1.0), (0.5, 0.0))


@per_thread
def scratch(stages: int, ndim: int, dtype: np.dtype[Any]) -> tuple[Array, ...]:
    """Return the room that one thread needs for a tile: see `Tile`."""
    of_stage, planes = stages + 1, (LANES, TILE)
    blocks = aligned_zeros((11 + of_stage * (3 + ndim), *planes), dtype)
    fractions, inside, forces = blocks[11 : 11 + 3 * of_stage].reshape(3, of_stage, *planes)
    slopes = blocks[11 + 3 * of_stage :].reshape(of_stage, ndim, TILE, LANES)
    rows, found = blocks[0].reshape(TILE, LANES), blocks[3:11].reshape(2, 4, TILE, LANES)
    return (
        rows,
        blocks[1:3],
        found,
        np.zeros((of_stage, TILE), np.int32),
        fractions,
        inside,
        forces,
        slopes,
    )


class Sweep:
    """A velocity, and the stages that pass through it. `Flow` makes the arguments."""

    def __init__(self, field: Memory, cells: list[Index], nodes: Memory, factors: Memory) -> None:
        self.field, self.ndim, self.stages = field, len(cells), nodes.shape[0]
        self.strides = [cells[1] * cells[2], cells[2]] if self.ndim == 3 else [cells[1]]
        self.strides.append(Index.of(1))
        self.lasts = [(n - 1).as_float() for n in cells]
        self._nodes, self._factors = nodes, factors

    def factors(self, stage: Index) -> list[Lanes]:
        """Return its weight and its reach, both times the step, and 1 if it ends a step."""
        return [self._factors[stage, column] for column in (1, 2, 3)]

    def time_nodes(self, stage: Index) -> Iterator[tuple[Index, Index, Lanes]]:
        """Loop over the one or two time nodes that a stage reads: a count, the node, its share."""
        blend = self._factors[stage, 0]
        for later in steps(0, blend.is_positive() + 1):
            yield later, self._nodes[stage] + later, abs((1 - later.as_float()) - blend)

    def read(
        self,
        field: Memory,
        stage: Index,
        cells: Memory,
        fractions: Memory,
        found: Memory,
        slopes: Memory | None = None,
    ) -> Memory:
        """Return a field's rows at a tile's points and a stage's time, and write its `slopes`."""
        targets = [
            found[0, 0],
            *(() if slopes is None else (slopes[axis] for axis in range(self.ndim))),
        ]
        for later, node, share in self.time_nodes(stage):
            own = [target.or_else(later, found[1, n]) for n, target in enumerate(targets)]
            pairs = corner_pairs(field[node], self.strides)
            for p in steps(0, TILE):
                rows = interpolated(pairs, cells[p], self.vector(fractions, p))
                for target, row in zip(own, rows, strict=False):
                    target.store(p * LANES, row)
            with when(later):
                for at in runs(0, TILE * LANES, is_padded=True):
                    for first, second in zip(targets, own, strict=True):
                        first.flat[at] += (second.flat[at] - first.flat[at]) * share
        return targets[0]

    def variables(self) -> list[Variable]:
        return [Variable(filled(0)) for _ in range(self.ndim)]

    def vector(self, planes: Memory, at: Index) -> Vector:
        return [planes[axis, at] for axis in range(self.ndim)]


def tile_runs() -> Iterator[Index]:
    return runs(0, TILE, is_padded=True)


def store(planes: Memory, at: Index, vector: Vector) -> None:
    for axis, part in enumerate(vector):
        planes[axis, at] = part


class Tile(NamedTuple):
    """The particles that are under way. From `cells` on, the fields have a part for each stage."""

    rows: Memory
    """Points or vectors on their way in or out."""
    state: Memory
    """Where the step began, and how far its stages have moved."""
    found: Memory
    """What was read at each time node."""
    cells: Memory
    fractions: Memory
    inside: Memory
    """Along each axis, 0 beyond the outer cells and otherwise 1."""
    forces: Memory
    slopes: Memory
    """The velocity's derivative along each axis."""

    def fill(self, count: Index, row_of: Callable[[Index], Lanes]) -> None:
        """Take in `count` rows. The last fills the rest, which so stays among the same cells."""
        for p in steps(0, TILE):
            self.rows.store(p * LANES, row_of(p.minimum(count - 1)))


def _integrate(
    sweep: Sweep,
    tile: Tile,
    arrive: Callable[[Index, Index, Vector], None],
    slopes_at: Callable[[Index], Callable[[Index], Vector]],
) -> None:
    """Advance the tile's rows through all stages. `arrive` is told where each stage starts."""
    began, moved = tile.state[0], tile.state[1]
    for at in tile_runs():
        store(began, at, starts := tile.rows.points(at, sweep.ndim))
        store(moved, at, [filled(0)] * sweep.ndim)
        arrive(Index.of(0), at, starts)
    for stage in steps(0, sweep.stages):
        (weight, reach, ends_step), slopes = sweep.factors(stage), slopes_at(stage)
        for at in tile_runs():
            points = []
            for axis, slope in enumerate(slopes(at)):
                total = moved[axis, at] + slope * weight
                start = began[axis, at] + total * ends_step
                began[axis, at], moved[axis, at] = start, total - total * ends_step
                points.append(start + slope * reach)
            arrive(stage + 1, at, points)
    for at in tile_runs():
        tile.rows.set_points(at, sweep.vector(began, at))


def advance(sweep: Sweep, tile: Tile, records: bool) -> None:
    """Carry the tile's rows along the velocity. If it `records`, keep what each stage met."""

    def arrive(stage: Index, at: Index, points: Vector) -> None:
        slot = stage if records else 0
        tile.cells[slot, at], fractions = locate(points, sweep.lasts, sweep.strides)
        store(tile.fractions[slot], at, fractions)
        if records:
            ends = zip(points, sweep.lasts, strict=True)
            inside = [x.where_less(0.0, 0.0, x.where_less(last, 1.0, 0.0)) for x, last in ends]
            store(tile.inside[stage], at, inside)

    def velocity(stage: Index) -> Callable[[Index], Vector]:
        slot, slopes = (stage, tile.slopes[stage]) if records else (0, None)
        rows = sweep.read(
            sweep.field, stage, tile.cells[slot], tile.fractions[slot], tile.found, slopes
        )
        return lambda at: rows.points(at, sweep.ndim)

    _integrate(sweep, tile, arrive, velocity)


def pull_back(
    sweep: Sweep, tile: Tile, at: Index, on_end: Vector, keep: Callable[[Index, Vector], None]
) -> None:
    """Carry the forces on a run of end points back along their path, and `keep` each stage's."""
    on_step, pending, on_next = (
        [Variable(part) for part in on_end],
        sweep.variables(),
        sweep.variables(),
    )
    for back in steps(0, sweep.stages):
        stage, force = sweep.stages - back - 1, []
        weight, reach, ends_step = sweep.factors(stage)
        for axis in range(sweep.ndim):
            on_step[axis].value += pending[axis].value * ends_step
            pending[axis].value *= 1 - ends_step
            force.append(on_step[axis].value * weight + on_next[axis].value * reach)
        keep(stage, force)
        for axis in range(sweep.ndim):
            slope = tile.slopes[stage, axis].points(at, sweep.ndim)
            on_next[axis].value = weighted_sum(slope, force) * tile.inside[stage, axis, at]
            pending[axis].value += on_next[axis].value


def spread(sweep: Sweep, cells: Memory, fractions: Memory, forces: Memory, slab: list[Any]) -> None:
    """Share the forces on a tile's stages, which are rows of four, among the nodes of a slab."""
    gradient, first_node = slab
    for stage in steps(0, sweep.stages):
        for _, node, share in sweep.time_nodes(stage):
            pairs = corner_pairs(gradient[node].after(first_node * -LANES), sweep.strides)
            for visit in steps(0, TILE):
                # Neighbours add to the same nodes, and would wait for each other if taken in order.
                p = visit % 8 * (TILE // 8) + visit // 8
                place = cells[stage, p], sweep.vector(fractions[stage], p)
                force = forces[stage].load(p * LANES) * share
                spread_force(pairs, *place, force)


@vector_kernel
def trace(flow: list[Any], room: list[Memory], starts: Memory, ends: Memory, which: Memory) -> None:
    """Write the end points of some rows, or of all if `which` is empty."""
    sweep, tile, is_some = Sweep(*flow), Tile(*room), which.size > 0
    total = is_some.choose(which.size, starts.shape[0])

    def row(number: Index) -> Index:
        found = Variable(number)
        with when(is_some):
            found.value = which[number]
        return found.value * LANES

    for first in steps(0, total, TILE):
        count = (total - first).minimum(TILE)
        tile.fill(count, lambda p: starts.load(row(first + p)))
        advance(sweep, tile, records=False)
        for p in steps(0, count):
            ends.store(row(first + p), tile.rows.load(p * LANES))


@vector_kernel
def tangent(
    flow: list[Any], room: list[Memory], direction: Memory, starts: Memory, moves: Memory
) -> None:
    """Write how each end point moves as the velocity changes by `direction`."""
    sweep, tile, total = Sweep(*flow), Tile(*room), starts.shape[0]

    now = tile.forces[0]

    def change(stage: Index) -> Callable[[Index], Vector]:
        rows = sweep.read(direction, stage, tile.cells[stage], tile.fractions[stage], tile.found)

        def of_run(at: Index) -> Vector:
            move = [now[axis, at] * tile.inside[stage, axis, at] for axis in range(sweep.ndim)]
            slopes = [tile.slopes[stage, axis].points(at, sweep.ndim) for axis in range(sweep.ndim)]
            both = zip(rows.points(at, sweep.ndim), *slopes, strict=True)
            return [own + weighted_sum(row, move) for own, *row in both]

        return of_run

    for first in steps(0, total, TILE):
        count = (total - first).minimum(TILE)
        tile.fill(count, lambda p: starts.load((first + p) * LANES))
        advance(sweep, tile, records=True)
        for at in runs(0, TILE * LANES, is_padded=True):
            tile.rows.flat[at] = 0.0
        _integrate(sweep, tile, lambda _, at, move: store(now, at, move), change)
        for p in steps(0, count):
            moves.store((first + p) * LANES, tile.rows.load(p * LANES))


@vector_kernel
def reverse(
    flow: list[Any],
    room: list[Memory],
    slab: list[Any],
    starts: Memory,
    vectors: Memory,
    scales: Memory,
) -> None:
    """Add the gradient of `sum(scales * vectors * ends)` to the slab, skipping idle particles."""
    sweep, tile, count = Sweep(*flow), Tile(*room), Variable(Index.of(0))
    # Until they are pulled back, the forces on the end points wait after the last stage's.
    on_ends = tile.forces[sweep.stages]
    for p in steps(0, starts.shape[0]):
        force = vectors.load(p * LANES) * scales[p]
        with when(abs(force).folded().where_less(1e-37, 0.0, 1.0).is_positive()):
            tile.rows.store(count.value * LANES, starts.load(p * LANES))
            on_ends.store(count.value * LANES, force)
            count.value += 1
        with when(count.value >= (p + 1 < starts.shape[0]).choose(TILE, 1)):
            for rest in steps(count.value, TILE):
                tile.rows.store(rest * LANES, tile.rows.load(0))
                on_ends.store(rest * LANES, Lanes(force.like(0)))
            advance(sweep, tile, records=True)
            for at in tile_runs():
                on_end = on_ends.points(at, sweep.ndim)
                pull_back(sweep, tile, at, on_end, lambda s, f: tile.forces[s].set_points(at, f))
            spread(sweep, tile.cells, tile.fractions, tile.forces, slab)
            count.value = Index.of(0)
